"""Mean elements for SGP4: two-line element sets (TLEs), and CCSDS Orbit Mean-elements Messages.

Mean elements are not a state, and mean something only to the theory that they were fitted with.
So they are propagated by the `sgp4` package, whose states are in the true-equator, mean-equinox
frame (TEME). An OMM may be KVN or XML, or the JSON and CSV that catalogues serve.
"""

import csv
import dataclasses
import json
import re
from collections.abc import Iterator
from os import PathLike

import numpy as np
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch
from dajax.io.source import Line, Source, fold, load, quoted
from dajax.io.xml_tree import Element, parse_xml

_EXPONENTIAL = r"[ +-][ \d]{5}[ +-]\d"
_ANGLE = r" [ \d]{3}\.\d{4}"
_TLE_COLUMNS = {
    "1": rf"1 .{{6}} .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [ +\-0]\.\d{{8}}"
    rf"( {_EXPONENTIAL}){{2}} [ \d] [ \d]{{4}}\d?",
    "2": rf"2 .{{5}}({_ANGLE}){{2}} [ \d]{{7}}({_ANGLE}){{2}} [ \d]\d\.\d{{8}}[ \d]{{5}}\d?",
}
_OMM_SIGN = re.compile(r"CCSDS_OMM_VERS|\bMEAN_MOTION\b", re.IGNORECASE)
# What SGP4 takes for granted, and the other ways of saying it.
_CONVENTIONS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "TLE"),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "CENTER_NAME": ("EARTH",),
}
_SGP4_XP = 4
_MJD_ZERO, _SGP4_DAY_ZERO = 2400000.5, 33281
_TURN_A_DAY = 2 * np.pi / 1440

_Keywords = dict[str, Line]


@dataclasses.dataclass(frozen=True, eq=False)
class ElementSet:
    """One satellite's mean elements at one instant.

    Attributes:
        names: Its name, catalogue number and international designator, where they are given.
        epoch: The instant of the elements.
    """

    names: tuple[str, ...]
    epoch: Epoch
    _theory: Satrec = dataclasses.field(repr=False)

    def propagate(self, epochs: Epoch) -> Ephemeris:
        """The states that SGP4 gives, which are good to kilometres within days of `epoch`.

        Args:
            epochs: The instants wanted.

        Returns:
            The states in TEME, in m and m/s.
        """
        epochs = Epoch.concatenate([epochs])
        results = [self._theory.sgp4_tsince(seconds / 60) for seconds in epochs - self.epoch]
        errors, positions, velocities = map(np.array, zip(*results, strict=True))
        if errors.any():
            raise InputError(
                f"SGP4 cannot carry the elements of {self.names[0]} from "
                f"{self.epoch.iso(digits=0)} to {epochs[errors != 0][0].iso(digits=0)} UTC "
                f"({SGP4_ERRORS[errors[errors != 0][0]]}); use a set from nearer that date"
            )
        return Ephemeris(self.names[0], epochs, 1e3 * positions, 1e3 * velocities, frame="TEME")


def read_element_sets(path: str | PathLike[str]) -> list[ElementSet]:
    """Read the TLEs or the OMMs in a file.

    Args:
        path: A file of one or many sets, for one or many satellites. A TLE may have a name line.

    Returns:
        The sets in the file's order; none if it is of another format.
    """
    source = load(path)
    if source.find(r"CCSDS_O[EP]M_VERS") and not source.find("CCSDS_OMM_VERS"):
        return []
    if _OMM_SIGN.search(source.text[:100_000]):
        return [_from_keywords(keywords) for keywords in _messages(source)]
    if source.find(r"1\s+[A-Z]?\d{1,5}[A-Z]\s|2\s+[A-Z]?\d{1,5}(\s+\d+[.,]\d{4}){2}\s+\d{7}\s"):
        return list(_two_line_sets(source))
    return []


def _two_line_sets(source: Source) -> Iterator[ElementSet]:
    title, first = "", None
    for line in source.lines():
        kind = line.text[0] if re.match(r"[12]\s+[A-Z]?\d{1,5}[A-Z]?\s", line.text, re.I) else None
        if first is None and kind is None:
            title = line.text.removeprefix("0 ").strip()
        elif first is None and kind == "1":
            first = _checked(line)
        elif first is not None and kind == "2":
            yield _from_lines(title, first, _checked(line))
            title, first = "", None
        else:
            raise line.error(f"expected line {1 if first is None else 2} of an element set")
    if first is not None:
        raise source.cut_off("the last element set has no line 2")


def _checked(line: Line) -> Line:
    """The fields of a TLE are known by their columns, and its last digit is a checksum."""
    text = line.text.upper()
    if not re.fullmatch(_TLE_COLUMNS[text[0]], text):
        raise line.error(
            f"{quoted(line.text)} does not fill the 69 columns of a two-line element set; copy it "
            "again, whole and with all its spaces"
        )
    total = sum(int(c) if c.isdigit() else c == "-" for c in text[:68]) % 10
    if text[68:] not in ("", str(total)):
        raise line.error(f"the checksum is {text[68]} and should be {total}; a digit has changed")
    return line._replace(text=text)


def _from_lines(title: str, first: Line, second: Line) -> ElementSet:
    number, designator = first.text[2:7].strip(), first.text[9:17].strip()
    if second.text[2:7].strip() != number:
        raise second.error(f"this line is of object {second.text[2:7]}, and line 1 of {number}")
    theory = Satrec.twoline2rv(first.text, second.text, WGS72)
    _check_theory(first, theory, theory.ephtype)
    epoch = Epoch.from_mjd(round(theory.jdsatepoch - _MJD_ZERO), 86400 * theory.jdsatepochF)
    century = "19" if designator[:2] >= "57" else "20"
    in_full = f"{century}{designator[:2]}-{designator[2:]}" if designator else ""
    names = title, number, number.lstrip("0"), designator, in_full
    return ElementSet(tuple(dict.fromkeys(filter(None, names))), epoch, theory)


def _messages(source: Source) -> list[_Keywords]:
    """Each OMM of the file, in whichever encoding, as its keywords."""
    if source.find("<"):
        segments = (
            s for omm in parse_xml(source).descendants("OMM") for s in omm.descendants("SEGMENT")
        )
        return [dict(_leaves(segment)) for segment in segments]
    if start := source.find(r"[\[{]\s*($|[{\"])"):
        return _from_json(source, start)
    if source.find(r"MEAN_MOTION\s*=|CCSDS_OMM_VERS\s*="):
        return _from_kvn(source)
    header, *rows = source.lines(next(x for x in source.lines() if _OMM_SIGN.search(x.text)).number)
    delimiter = max(",;\t|", key=header.text.count)
    keys, *table = csv.reader((line.text for line in (header, *rows)), delimiter=delimiter)
    messages = []
    for line, cells in zip(rows, table, strict=False):
        if not any(cells) or cells == keys:
            continue
        if len(cells) != len(keys):
            raise line.error(f"this row has {len(cells)} fields, and the header {len(keys)}")
        messages.append({_key(k): line._replace(text=v) for k, v in zip(keys, cells, strict=True)})
    return messages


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
    return fold(word).upper()


def _from_keywords(keywords: _Keywords) -> ElementSet:
    if not keywords:
        raise InputError("an OMM in the file is empty")
    start = next(iter(keywords.values()))
    given = {
        k: line._replace(text=line.text.strip())
        for k, line in keywords.items()
        if line.text.strip()
    }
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
        epoch = Epoch.parse(require("EPOCH").text)
    except InputError as error:
        raise given["EPOCH"].error(str(error)) if "EPOCH" in given else error from None
    day, seconds = epoch.mjd()
    argument, inclination, anomaly, node = (
        np.radians(number(key, "deg"))
        for key in ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")
    )
    motion, eccentricity = number("MEAN_MOTION", "rev/day") * _TURN_A_DAY, number("ECCENTRICITY")
    theory, days = Satrec(), float(day - _SGP4_DAY_ZERO + seconds / 86400)
    drag = number("BSTAR"), 0.0, 0.0  # SGP4 makes no use of the mean motion's derivatives
    theory.sgp4init(
        WGS72, "i", 0, days, *drag, eccentricity, argument, inclination, anomaly, motion, node
    )
    _check_theory(start, theory, number("EPHEMERIS_TYPE", default=0.0))
    names = [given[k].text for k in ("OBJECT_NAME", "NORAD_CAT_ID", "OBJECT_ID") if k in given]
    short = [re.sub(r"^\d\d(\d\d)-", r"\1", name) for name in names]
    return ElementSet(tuple(dict.fromkeys(names + short)) or ("unnamed",), epoch, theory)


def _check_theory(line: Line, theory: Satrec, ephemeris_type: float) -> None:
    if ephemeris_type == _SGP4_XP:
        raise line.error("these elements are for SGP4-XP, which SGP4 would misread; give a state")
    if theory.error or not theory.no_kozai > 0:
        cause = SGP4_ERRORS.get(theory.error, "the mean motion is not above 0")
        raise line.error(f"these elements are no orbit: {cause}")
