"""The header fields that CRD and CPF, the formats of laser ranging, have in common."""

import re

from dajax.io.source import Line


def read_version(line: Line) -> int:
    """Read the format version from an H1 record. An unknown one may place its fields otherwise."""
    version = line.integer(line.fields(3, "an H1 record")[2], "the format version")
    if version not in (1, 2):
        raise line.error(f"this is version {version} of the format, and dajax reads 1 and 2")
    return version


def target_aliases(name: str, ilrs_id: str, norad_id: str) -> dict[str, str]:
    """Map a target's numbers to its name. A number that is unknown is written as na, -1 or 0."""
    # Catalogues write a NORAD number without the zeros that pad it here.
    numbers = ilrs_id, norad_id.lstrip("0")
    return {number: name for number in numbers if re.match(r"0*[1-9]", number)}
