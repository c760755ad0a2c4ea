"""Mean elements for SGP4: two-line element sets (TLEs), and CCSDS Orbit Mean-elements Messages.

Mean elements are not a state, and mean something only to the theory that they were fitted with.
So they are propagated by the `sgp4` package, whose states are in the true-equator, mean-equinox
frame (TEME). An OMM may be KVN or XML, or the JSON and CSV that catalogues serve.
"""

import csv
import dataclasses
import functools
import json
import logging
import re
from collections.abc import Callable, Iterator
from os import PathLike
from typing import NamedTuple

import erfa
import numpy as np
from sgp4.alpha5 import from_alpha5, to_alpha5
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch
from dajax.astro.time.epoch import Date, as_epoch
from dajax.astro.time.iers import leap_seconds
from dajax.io.ccsds.xml_tree import Element, parse_xml
from dajax.io.source import Line, Source, fold, load, quoted

# An exponent of two digits takes the column of the sign.
_EXPONENTIAL = r"(?:[ +-][ \d]{5}[ +-]\d|\d{5}-\d\d)"
_ANGLE = r" [ \d]{3}\.\d{4}"
_TLE_COLUMNS = {
    "1": rf"1 .{{6}} .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [ +\-0]\.\d{{8}}"
    rf"( {_EXPONENTIAL}){{2}} [ \d] [ \d]{{4}}\d?",
    "2": rf"2 .{{5}}({_ANGLE}){{2}} [ \d]{{7}}({_ANGLE}){{2}} [ \d]\d\.\d{{8}}[ \d]{{5}}\d?",
}
_TLE_SIGN = r"1\s+[A-Z]?\d{1,5}[A-Z]\s|2\s+[A-Z]?\d{1,5}(\s+\d+[.,]\d{4}){2}\s+\d{7}\s"
_MEAN_MOTION = re.compile(r"\bMEAN[ _-]?MOTION\b", re.IGNORECASE)
_NAMES = ("OBJECT_NAME", "NORAD_CAT_ID", "OBJECT_ID")
_ANGLES = ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")
# What SGP4 takes for granted, and the other ways of saying it.
_CONVENTIONS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "TLE"),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "CENTER_NAME": ("EARTH",),
}
# The keywords, by their letters alone: a spreadsheet's header has "Mean Motion".
_KEYWORDS = {
    key.replace("_", ""): key
    for key in (*_NAMES, *_ANGLES, *_CONVENTIONS, "MEAN_MOTION", "EPHEMERIS_TYPE")
} | {"B*": "BSTAR"}
# The ephemeris types up to 3 have all stood for SGP4 and its parts.
_OTHER_THEORIES = {4: "SGP4-XP", 6: "special perturbations"}
_MOST_SAMPLES = 200_000
_MJD_ZERO = 2400000.5
_SGP4_DAY_ZERO = 33281
_TURN_A_DAY = 2 * np.pi / 1440

_Keywords = dict[str, Line]


@dataclasses.dataclass(frozen=True, eq=False)
class ElementSet:
    """One satellite's mean elements at one instant.

    Attributes:
        names: Its name, catalogue number and international designator, where they are given.
        number: Its catalogue number, if that is given.
        epoch: The instant of the elements.
    """

    names: tuple[str, ...]
    number: int | None
    epoch: Epoch
    _theory: Satrec = dataclasses.field(repr=False)

    def propagate(self, epochs: Epoch | Date) -> Ephemeris:
        """The states that SGP4 gives, which are good to kilometres within days of `epoch`.

        Args:
            epochs: The instants wanted.

        Returns:
            The states in TEME, in m and m/s. If the satellite decays on the way to any of them, an
            `InputError` is raised.
        """
        epochs = Epoch.concatenate([as_epoch(epochs, "epochs")])
        days = (epochs - self.epoch) / 86400
        # Some days after a decay SGP4 reports no error again, so each minute on the way is tried.
        first = days.min(initial=0)
        last = days.max(initial=0)
        count = min(int(1440 * (last - first)) + 2, _MOST_SAMPLES)
        tried = np.r_[days, np.linspace(first, last, count)]
        theory = self._theory
        errors, positions, velocities = theory.sgp4_array(
            np.full(len(tried), theory.jdsatepoch), theory.jdsatepochF + tried
        )
        if errors.any():
            failed = np.argmin(np.where(errors, np.abs(tried), np.inf))
            raise InputError(
                f"SGP4 cannot carry the elements of {self.names[0]} more than "
                f"{abs(tried[failed]):.1f} days from {self.epoch.iso('TAI')[:10]} "
                f"({SGP4_ERRORS[errors[failed]]}); use a set from nearer the date that is wanted"
            )
        states = 1e3 * np.hstack([positions, velocities])[: len(epochs)]
        return Ephemeris(self.names[0], epochs, states[:, :3], states[:, 3:], frame="TEME")


class Unusable(NamedTuple):
    """An element set that is damaged, or of another theory. It spoils no other in its file."""

    names: tuple[str, ...]
    number: int | None
    error: InputError


def read_element_sets(path: str | PathLike[str]) -> list[ElementSet]:
    """Read the TLEs or the OMMs in a file.

    Args:
        path: A file of one or many sets, for one or many satellites. A TLE may have a name line.

    Returns:
        The sets in the file's order. One that is damaged, or of another theory than SGP4, is left
        out with a warning. If none is left, an `InputError` names the cause.
    """
    found = find_element_sets(load(path))
    if not found:
        raise InputError(f"{path} holds no TLE and no OMM; `io.read` reads states and positions")
    unusable = [one for one in found if isinstance(one, Unusable)]
    if len(unusable) == len(found):
        raise unusable[0].error
    if unusable:
        message = "%d element sets are left out. The first: %s"
        logging.getLogger("dajax").warning(message, len(unusable), unusable[0].error)
    return [one for one in found if isinstance(one, ElementSet)]


def find_element_sets(source: Source) -> list[ElementSet | Unusable]:
    """Every element set of a file; none if it is of another format."""
    head = source.text[:100_000].upper()
    if source.find(r"CCSDS_O[EP]M_VERS") and not source.find("CCSDS_OMM_VERS"):
        return []
    # A table of states may have a column of the mean motion too, but none of SGP4's drag term.
    has_drag = "BSTAR" in head or "B*" in head
    if re.search(r"CCSDS_OMM_VERS|\bMEAN_MOTION\b", head) or (
        has_drag and _MEAN_MOTION.search(head)
    ):
        return [_from_keywords(keywords) for keywords in _messages(source)]
    return list(_two_line_sets(source)) if source.find(_TLE_SIGN) else []


def catalogue_number(name: str) -> int | None:
    """The number that a name spells, in digits or in Alpha-5, where A0001 is 100001."""
    name = name.strip().upper().removesuffix(".0")  # as a spreadsheet may write a whole number
    is_number = re.fullmatch(r"\d{1,9}|[A-HJ-NP-Z]\d{4}", name, re.ASCII)
    return from_alpha5(name) if is_number else None


def _identified(
    title: str, written: str, designator: str, read: Callable[[], tuple[Epoch, Satrec]]
) -> ElementSet | Unusable:
    """The set that `read` gives, under every spelling of its number and its designator."""
    number = catalogue_number(written)
    names = [title, written]
    if number is not None:
        names += [str(number), to_alpha5(number) if number < 340_000 else ""]
    if match := re.fullmatch(r"(?:\d\d(?=\d\d-))?(\d\d)-?(\d{3}\s*[A-Z]*)", designator.upper()):
        century = "19" if match[1] >= "57" else "20"
        names += [match[1] + match[2], f"{century}{match[1]}-{match[2]}"]
    else:
        names.append(designator)
    names = tuple(dict.fromkeys(filter(None, names))) or ("unnamed",)
    try:
        return ElementSet(names, number, *read())
    except InputError as error:
        return Unusable(names, number, error)


def _two_line_sets(source: Source) -> Iterator[ElementSet | Unusable]:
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
            yield _identified(title, first.text[2:7].strip(), first.text[9:17].strip(), read)
            title = ""
            first = None
        else:
            raise line.error(f"expected line {1 if first is None else 2} of an element set")
    if first is not None:
        raise source.cut_off("the last element set has no line 2")


def _checked(line: Line) -> str:
    """The fields of a TLE are known by their columns, and its last digit is a checksum."""
    text = line.text.upper()
    if not re.fullmatch(_TLE_COLUMNS[text[0]], text, re.ASCII) or not text.isascii():
        raise line.error(
            f"{quoted(line.text)} does not fill the 69 columns of a two-line element set; copy it "
            "again, whole and with all its spaces"
        )
    total = sum(int(c) if c.isdigit() else c == "-" for c in text[:68]) % 10
    if text[68:] not in ("", str(total)):
        raise line.error(f"the checksum is {text[68]} and should be {total}; a digit has changed")
    return text


def _from_lines(first: Line, second: Line) -> tuple[Epoch, Satrec]:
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
    _check_theory(first, theory, theory.ephtype)
    return _from_utc(round(theory.jdsatepoch - _MJD_ZERO), 86400 * theory.jdsatepochF), theory


def _from_utc(day: int, seconds: float) -> Epoch:
    """An instant of UTC. Catalogues go back before 1972, when it drifted against atomic time."""
    if day >= leap_seconds()[0][0]:
        return Epoch.from_mjd(day, seconds)
    year, month, date, _ = erfa.jd2cal(_MJD_ZERO, day)
    offset = erfa.dat(year, month, date, seconds / 86400) if year >= 1960 else 0.0
    return Epoch.from_mjd(day, seconds + offset, "TAI")


def _messages(source: Source) -> list[_Keywords]:
    """Each OMM of the file, in whichever encoding, as its keywords."""
    if source.find("<"):
        segments = (
            s for omm in parse_xml(source).descendants("OMM") for s in omm.descendants("SEGMENT")
        )
        return [dict(_leaves(segment)) for segment in segments]
    if start := source.find(r"[\[{]\s*($|[{\"])"):
        return _from_json(source, start)
    if source.find(r"MEAN[ _-]?MOTION\s*=|CCSDS_OMM_VERS\s*="):
        return _from_kvn(source)
    start = next((x for x in source.lines() if _MEAN_MOTION.search(x.text)), None)
    if start is None:
        return []
    header, *rows = source.lines(start.number)
    delimiter = max(",;\t|", key=header.text.count)
    keys, *table = csv.reader((line.text for line in (header, *rows)), delimiter=delimiter)
    messages = []
    for line, cells in zip(rows, table, strict=False):
        if not any(cells) or cells == keys:
            continue
        if len(cells) != len(keys):
            raise line.error(f"this row has {len(cells)} fields, and the header {len(keys)}")
        messages.append(dict(_cell(k, v, line) for k, v in zip(keys, cells, strict=True)))
    return messages


def _cell(heading: str, value: str, line: Line) -> tuple[str, Line]:
    """A keyword and its value. A unit in the column's heading goes after the value, as in KVN."""
    name, _, unit = fold(heading).replace("(", "[").partition("[")
    unit = unit.strip(")] ")
    if _key(name) == "EPOCH" and unit.upper() == "UTC":
        unit = ""
    return _key(name), line._replace(text=f"{value} [{unit}]" if unit else value)


def _leaves(element: Element) -> Iterator[tuple[str, Line]]:
    for child in element.children:
        yield from _leaves(child) if child.children else [(child.tag, child.line)]


def _from_json(source: Source, start: Line) -> list[_Keywords]:
    try:
        found = json.loads(source.text.split("\n", start.number - 1)[-1])
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source.name} is not valid JSON: {error}") from None
    messages = found if isinstance(found, list) else [found]
    if not all(isinstance(message, dict) for message in messages):
        raise start.error("the JSON of an OMM is an object of keywords, or a list of them")
    return [
        {_key(k): start._replace(text=str(v)) for k, v in message.items() if v is not None}
        for message in messages
    ]


def _from_kvn(source: Source) -> list[_Keywords]:
    messages: list[_Keywords] = [{}]
    for line in source.lines():
        key, equals, value = line.text.partition("=")
        if equals and not _key(key).startswith("COMMENT"):
            if _key(key) in messages[-1]:
                messages.append({})
            messages[-1][_key(key)] = line._replace(text=value)
    return messages


def _key(word: str) -> str:
    word = fold(word).upper()
    return _KEYWORDS.get(re.sub(r"[\s_-]", "", word), word)


def _from_keywords(keywords: _Keywords) -> ElementSet | Unusable:
    if not keywords:
        raise InputError("an OMM in the file is empty")
    start = next(iter(keywords.values()))
    given = {
        k: line._replace(text=line.text.strip())
        for k, line in keywords.items()
        if line.text.strip()
    }
    title, number, designator = (given[key].text if key in given else "" for key in _NAMES)
    return _identified(title, number, designator, lambda: _from_elements(given, start))


def _from_elements(given: _Keywords, start: Line) -> tuple[Epoch, Satrec]:
    for key, choices in _CONVENTIONS.items():
        if key in given and _key(given[key].text) not in choices:
            raise given[key].error(
                f"{key} is {quoted(given[key].text)}; only elements with {choices[0]} can be "
                "propagated, so give a state instead"
            )

    def require(key: str) -> Line:
        if key not in given:
            raise start.error(f"the element set that starts here lacks {key}")
        return given[key]

    def number(key: str, unit: str = "", default: float | None = None) -> float:
        if default is not None and key not in given:
            return default
        word, _, written = require(key).text.partition("[")
        if unit and written and fold(written.rstrip("]")) != unit:
            raise given[key].error(f"{key} must be in {unit}, not {quoted(written.rstrip(']'))}")
        return given[key].real(word.strip().replace(",", "."), key)

    try:
        # Read on a scale without leap seconds, the text gives its own day and second.
        day, seconds = Epoch.parse(require("EPOCH").text, "TAI").mjd("TAI")
    except InputError as error:
        raise given["EPOCH"].error(str(error)) if "EPOCH" in given else error from None
    argument, inclination, anomaly, node = (np.radians(number(key, "deg")) for key in _ANGLES)
    motion = number("MEAN_MOTION", "rev/day") * _TURN_A_DAY
    eccentricity = number("ECCENTRICITY")
    theory = Satrec()
    days = float(day - _SGP4_DAY_ZERO + seconds / 86400)
    drag = number("BSTAR"), 0.0, 0.0  # SGP4 makes no use of the mean motion's derivatives
    theory.sgp4init(
        WGS72, "i", 0, days, *drag, eccentricity, argument, inclination, anomaly, motion, node
    )
    _check_theory(start, theory, number("EPHEMERIS_TYPE", default=0.0))
    return _from_utc(int(day), float(seconds)), theory


def _check_theory(line: Line, theory: Satrec, ephemeris_type: float) -> None:
    if ephemeris_type not in (0, 1, 2, 3):
        name = _OTHER_THEORIES.get(int(ephemeris_type), "another theory")
        raise line.error(
            f"these elements are of type {ephemeris_type:g}, for {name}, which SGP4 would "
            "misread; give a state"
        )
    if theory.error or not theory.no_kozai > 0:
        cause = SGP4_ERRORS.get(theory.error, "the mean motion is not above 0")
        raise line.error(f"these elements are no orbit: {cause}")
