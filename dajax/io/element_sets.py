"""Reading a file of element sets, whether they are TLEs or OMMs."""

import logging
from os import PathLike

from dajax.astro.first_guess.element_sets import ElementSet, usable_sets
from dajax.io.file_format import Hints
from dajax.io.mean_elements import ELEMENT_SETS
from dajax.io.reading import read_as


def read_element_sets(path: str | PathLike[str]) -> list[ElementSet]:
    """Read the TLEs or the OMMs in a file.

    Args:
        path: A file of one or many sets, for one or many satellites. A TLE may have a name line.

    Returns:
        The sets in the file's order. One that is damaged, or of another theory than SGP4, is left
        out with a warning. If none is left, an `InputError` names the cause.
    """
    found = read_as(path, Hints(), ELEMENT_SETS)
    sets, errors = usable_sets(found)
    if errors:
        message = "%d element sets are left out. The first: %s"
        logging.getLogger("dajax").warning(message, len(errors), errors[0])
    return sets
