"""What the readers of TLEs and OMMs share: naming, checking and summarising element sets."""

import re
from collections.abc import Callable
from typing import Any

import erfa
from sgp4.alpha5 import to_alpha5
from sgp4.api import SGP4_ERRORS, Satrec

from dajax._base.errors import InputError, Note
from dajax.astro.first_guess.element_sets import (
    ElementSet,
    UnusableSet,
    catalogue_number,
    object_label,
    usable_sets,
)
from dajax.astro.time.epoch import Epoch
from dajax.astro.time.gregorian import JD_OF_MJD_ZERO
from dajax.astro.time.iers import leap_seconds
from dajax.io.file_format import DataKind
from dajax.io.source import Line, tidy

# Ephemeris types 0 to 3 have all stood for SGP4 and its parts. These are the other known types.
_OTHER_THEORIES = {4: "SGP4-XP", 6: "special perturbations"}


def make_set(
    title: str, written: str, designator: str, read: Callable[[], tuple[Epoch, Satrec]]
) -> ElementSet | UnusableSet:
    """Make an element set that is known by every spelling of its number and its designator.

    `written` is the catalogue number as the file has it. `read` gives the epoch and the initialised
    theory; if it raises an `InputError`, the set is unusable.
    """
    number = catalogue_number(written)
    names = [title, written.removesuffix(".0")]
    if number is not None:
        names += [str(number), to_alpha5(number) if number < 340_000 else ""]
    # A TLE writes the designator 1958-002B as 58002B.
    if match := re.fullmatch(r"(?:\d\d(?=\d\d-))?(\d\d)-?(\d{3}\s*[A-Z]*)", designator.upper()):
        century = "19" if match[1] >= "57" else "20"
        names += [match[1] + match[2], f"{century}{match[1]}-{match[2]}"]
    else:
        names.append(designator)
    names = tuple(dict.fromkeys(filter(None, map(tidy, names)))) or ("unnamed",)
    try:
        return ElementSet(names, number, *read())
    except InputError as error:
        return UnusableSet(names, number, error)


def utc_epoch(day: int, seconds: float) -> Epoch:
    """Make an instant from a UTC day and second, even before 1972, when UTC drifted from TAI."""
    if day >= leap_seconds()[0][0]:
        return Epoch.from_mjd(day, seconds)
    year, month, date, _ = erfa.jd2cal(JD_OF_MJD_ZERO, day)
    offset = erfa.dat(year, month, date, seconds / 86400) if year >= 1960 else 0.0
    return Epoch.from_mjd(day, seconds + offset, "TAI")


def check_theory(line: Line, theory: Satrec, ephemeris_type: float) -> None:
    """Refuse elements that are for another theory than SGP4, or that describe no orbit."""
    if ephemeris_type not in (0, 1, 2, 3):
        name = _OTHER_THEORIES.get(int(ephemeris_type), "another theory")
        raise line.error(
            f"these elements are of type {ephemeris_type:g}, for {name}, which SGP4 would "
            "misread; give a state"
        )
    if theory.error or not theory.no_kozai > 0:
        cause = SGP4_ERRORS.get(theory.error, "the mean motion is not above 0")
        raise line.error(f"these elements are no orbit: {cause}")


def _describe(found: list[ElementSet | UnusableSet]) -> dict[str, Any]:
    """Summarise a file of element sets: its objects, its span, and the sets that are left out."""
    sets, errors = usable_sets(found)
    epochs = Epoch.concatenate([one.epoch for one in sets])
    first, last = (sets[index] for index in epochs.argsort()[[0, -1]])
    scale = "UTC" if first.epoch >= "1972-01-01" else "TAI"
    return {
        "time_scale": scale,
        "frame": "TEME",
        "objects": sorted(set(map(object_label, found))),
        "records": len(found),
        "usable": {"element sets": len(sets)},
        "first": {"time": first.epoch.iso(scale), "object": object_label(first)},
        "last": {"time": last.epoch.iso(scale), "object": object_label(last)},
        "notes": [Note(f"a set is left out: {x}", "element_sets_left_out") for x in errors[:20]],
    }


ELEMENT_SETS = DataKind(
    "element sets", "give it as `guess`, or to `io.read_element_sets`", _describe
)
