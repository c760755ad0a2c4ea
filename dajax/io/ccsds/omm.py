"""CCSDS Orbit Mean-elements Messages (OMM, 502.0-B-3 section 4): mean elements for SGP4.

Beside the standard's KVN and XML, catalogues serve the same keywords as JSON and as CSV.
"""

import json
import re

import numpy as np
from sgp4.api import WGS72, Satrec

from dajax._base.errors import InputError
from dajax.astro.first_guess.element_sets import ElementSet, UnusableSet
from dajax.astro.time.epoch import Epoch
from dajax.io.ccsds import syntax as ccsds
from dajax.io.collector import to_epoch
from dajax.io.csv.cells import to_iso
from dajax.io.csv.table import CsvTable, Header, find_header
from dajax.io.file_format import FileFormat, Hints
from dajax.io.mean_elements import ELEMENT_SETS, check_theory, make_set, utc_epoch
from dajax.io.source import HEAD_LENGTH, Line, Source, fold, quoted

_NAMES = ("OBJECT_NAME", "NORAD_CAT_ID", "OBJECT_ID")
_ANGLES = ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")
_ELEMENTS = (*_ANGLES, "MEAN_MOTION", "ECCENTRICITY", "BSTAR")
_JSON_START = r"[\[{]\s*($|[{\"])"
_KVN_START = r"\w[\w -]*="
# The conventions that SGP4 assumes, each with its accepted spellings.
_CONVENTIONS = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "TLE"),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "CENTER_NAME": ("EARTH",),
}
# The keywords by their letters alone, since a spreadsheet's header may have "Mean Motion".
_KEYWORDS = {
    key.replace("_", ""): key
    for key in (*_NAMES, *_ANGLES, *_CONVENTIONS, "MEAN_MOTION", "EPHEMERIS_TYPE")
} | {"B*": "BSTAR"}
# SGP4 counts days from this modified Julian day, and takes the mean motion in radians a minute.
_SGP4_DAY_ZERO = 33281
_TURN_A_DAY = 2 * np.pi / 1440

_Keywords = dict[str, Line]


def parse(source: Source, first: Line, hints: Hints) -> list[ElementSet | UnusableSet]:
    """Read every OMM of a file, in any of the four encodings."""
    if re.match(_JSON_START, first.text):
        messages = _from_json(source, first)
    elif ccsds.is_xml(first) or re.match(_KVN_START, first.text, re.IGNORECASE):
        messages = _from_entries(source, first)
    else:
        messages = _from_table(source)
    if not any(messages):
        raise first.error("the file holds no TLE and no OMM below this line")
    return [_from_keywords(keywords) for keywords in messages]


def _find_start(source: Source) -> Line | None:
    """Find the line on which the first OMM begins. Only KVN and XML have a signature."""
    if start := source.find(ccsds.signature("OMM")):
        return start
    if not re.search(r"MEAN[ _-]?MOTION", source.text[:HEAD_LENGTH], re.IGNORECASE):
        return None
    if source.find(r"MEAN[ _-]?MOTION\s*="):  # KVN without the line of its version
        return source.find(_KVN_START)
    header = find_header(source, _names_elements)
    return source.find(_JSON_START) or (header and header.line)


def _names_elements(header: Header) -> bool:
    """Whether a table's header has the mean motion, and some other keyword of an OMM."""
    keys = {_heading(name)[0] for name in header.names}
    return "MEAN_MOTION" in keys and not keys.isdisjoint(("BSTAR", *_ANGLES))


def _from_entries(source: Source, first: Line) -> list[_Keywords]:
    """Read the messages of KVN or XML. A keyword that comes again begins the next message."""
    messages: list[_Keywords] = [{}]
    for word, line in ccsds.read_entries(source, first, "OMM"):
        key = _key(word)
        if key in messages[-1]:
            messages.append({})
        if key not in ("", "COMMENT"):
            messages[-1][key] = line
    return messages


def _from_table(source: Source) -> list[_Keywords]:
    """Read each row of a table as a message. A column's unit goes after each value, as in KVN."""
    header = find_header(source, _names_elements)
    assert header
    table = CsvTable(source, header)
    headings = [_heading(name) for name in table.names]
    units = table.take_units([i for i, (key, _) in enumerate(headings) if key in _ELEMENTS])
    table.check_width()
    messages: list[_Keywords] = [{} for _ in table.lines]
    for index, (key, unit) in enumerate(headings):
        unit = unit or units.get(index, "").strip("[]()- ")
        cells = table.column(index)
        texts = [cell.text for cell in cells]
        if key == "EPOCH":
            if fold(unit) not in ("", "utc"):
                raise header.line.error(f"EPOCH must be in UTC, not {quoted(unit)}")
            texts = to_iso(cells)  # a spreadsheet rewrites dates in its own form
        elif unit and key in _ELEMENTS:
            texts = [text and f"{text} [{unit}]" for text in texts]
        for message, cell, text in zip(messages, cells, texts, strict=True):
            message[key] = cell._replace(text=text)
    return messages


def _heading(name: str) -> tuple[str, str]:
    """Split the name of a column into its keyword and its unit, as in "Inclination (deg)"."""
    word, _, unit = fold(name).replace("(", "[").partition("[")
    return _key(word), unit.strip(")] ")


def _from_json(source: Source, start: Line) -> list[_Keywords]:
    """Read the messages of JSON, which is one object of keywords or a list of them."""
    try:
        found = json.loads(source.text.split("\n", start.number - 1)[-1])
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source.name} is not valid JSON: {error}") from None
    messages = found if isinstance(found, list) else [found]
    if not all(isinstance(message, dict) for message in messages):
        raise start.error("the JSON of an OMM is an object of keywords, or a list of them")
    return [
        {_key(k): start._replace(text=str(v).strip()) for k, v in message.items() if v is not None}
        for message in messages
    ]


def _key(word: str) -> str:
    """Give the standard spelling of a keyword."""
    word = fold(word).upper()
    return _KEYWORDS.get(re.sub(r"[\s_-]", "", word), word)


def _from_keywords(keywords: _Keywords) -> ElementSet | UnusableSet:
    """Make the element set of one message. A keyword without a value counts as absent."""
    if not keywords:
        raise InputError("an OMM in the file is empty")
    start = next(iter(keywords.values()))
    given = {key: line for key, line in keywords.items() if line.text}
    title, number, designator = (given[key].text if key in given else "" for key in _NAMES)
    return make_set(title, number, designator, lambda: _from_elements(given, start))


def _from_elements(given: _Keywords, start: Line) -> tuple[Epoch, Satrec]:
    """Initialise SGP4 from the keywords of a message, and return it after the set's epoch."""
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

    # On a scale without leap seconds, the text gives its own day and second, even before 1972.
    day, seconds = to_epoch(require("EPOCH"), "TAI").mjd("TAI")
    argument, inclination, anomaly, node = (np.radians(number(key, "deg")) for key in _ANGLES)
    motion = number("MEAN_MOTION", "rev/day") * _TURN_A_DAY
    eccentricity = number("ECCENTRICITY")
    theory = Satrec()
    days = float(day - _SGP4_DAY_ZERO + seconds / 86400)
    drag = number("BSTAR"), 0.0, 0.0  # SGP4 makes no use of the mean motion's derivatives
    theory.sgp4init(
        WGS72, "i", 0, days, *drag, eccentricity, argument, inclination, anomaly, motion, node
    )
    check_theory(start, theory, number("EPHEMERIS_TYPE", default=0.0))
    return utc_epoch(int(day), float(seconds)), theory


FORMAT = FileFormat("OMM", ELEMENT_SETS, _find_start, parse)
