"""Two-line element sets (TLEs), each with or without a line above it that names its object."""

import functools
import re

from sgp4.api import WGS72, Satrec
from sgp4.io import compute_checksum

from dajax.astro.first_guess.element_sets import ElementSet, UnusableSet
from dajax.astro.time.epoch import Epoch
from dajax.astro.time.gregorian import JD_OF_MJD_ZERO
from dajax.io.file_format import FileFormat, Hints
from dajax.io.mean_elements import ELEMENT_SETS, check_theory, make_set, utc_epoch
from dajax.io.source import Line, Source, quoted

# An exponent of two digits takes the column of the sign.
_EXPONENTIAL = r"(?:[ +-][ \d]{5}[ +-]\d|\d{5}-\d\d)"
_ANGLE = r" [ \d]{3}\.\d{4}"
_COLUMNS = {
    "1": rf"1 .{{6}} .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [ +\-0]\.\d{{8}}"
    rf"( {_EXPONENTIAL}){{2}} [ \d] [ \d]{{4}}\d?",
    "2": rf"2 .{{5}}({_ANGLE}){{2}} [ \d]{{7}}({_ANGLE}){{2}} [ \d]\d\.\d{{8}}[ \d]{{5}}\d?",
}
_SIGNATURE = r"(1\s+[A-Z]?\d{1,5}[A-Z]\s|2\s+[A-Z]?\d{1,5}(\s+\d+[.,]\d{4}){2}\s+\d{7}\s)"


def parse(source: Source, start: Line, hints: Hints) -> list[ElementSet | UnusableSet]:
    """Read every TLE of a file. The last line of other text above a set is its name."""
    sets = []
    title = ""
    first = None
    for line in source.lines():
        kind = line.text[0] if re.match(r"[12]\s+[A-Z]?\d{1,5}[A-Z]?\s", line.text, re.I) else None
        if first is None and kind is None:
            title = line.text.removeprefix("0 ").strip()
        elif first is None and kind == "1":
            first = line
        elif first is not None and kind == "2":
            read = functools.partial(_from_lines, first, line)
            number = first.text[2:7].strip()
            designator = first.text[9:17].strip()
            sets.append(make_set(title, number, designator, read))
            title = ""
            first = None
        else:
            raise line.error(f"expected line {1 if first is None else 2} of an element set")
    if first is not None:
        raise source.cut_off("the last element set has no line 2")
    if not sets:
        raise start.error("expected line 1 of an element set")
    return sets


def _checked(line: Line) -> str:
    """Validate the columns and the checksum of a line, and return its text in capitals."""
    text = line.text.upper()
    if not re.fullmatch(_COLUMNS[text[0]], text, re.ASCII) or not text.isascii():
        raise line.error(
            f"{quoted(line.text)} does not fill the 69 columns of a two-line element set; copy it "
            "again, whole and with all its spaces"
        )
    total = compute_checksum(text)
    # The checksum is in the last column, and some sources leave it out.
    if text[68:] not in ("", str(total)):
        raise line.error(f"the checksum is {text[68]} and should be {total}; a digit has changed")
    return text


def _from_lines(first: Line, second: Line) -> tuple[Epoch, Satrec]:
    """Initialise SGP4 from the two lines of a set, and return it after the set's epoch."""
    upper = _checked(first)
    lower = _checked(second)
    if lower[2:7].strip() != upper[2:7].strip():
        raise second.error(f"this line is of object {lower[2:7]}, and line 1 of {upper[2:7]}")
    # The package reads one digit of an exponent, so 50000-10 is given to it as 05000-9.
    upper = re.sub(
        r"(?<= )(\d{5})-([1-9]\d)(?= )",
        lambda field: f" {round(int(field[1]) / 10 ** (int(field[2]) - 9)):05}-9",
        upper,
    )
    theory = Satrec.twoline2rv(upper, lower, WGS72)
    check_theory(first, theory, theory.ephtype)
    return utc_epoch(round(theory.jdsatepoch - JD_OF_MJD_ZERO), 86400 * theory.jdsatepochF), theory


FORMAT = FileFormat("TLE", ELEMENT_SETS, _SIGNATURE, parse)
