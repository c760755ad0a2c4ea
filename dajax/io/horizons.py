"""Vector tables of JPL's Horizons system, as its web page, its mail service and its API give them.

A table's header declares its centre, units, frame and time scale, and names its columns. The rows
lie between the lines $$SOE and $$EOE: one to a line with commas, or several lines each.
"""

import json
import math
import re
from collections.abc import Iterator

from dajax.astro.constants import ASTRONOMICAL_UNIT, DAY
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.gregorian import JD_OF_MJD_ZERO, MONTHS
from dajax.io.collector import Collector, Stamp, to_day
from dajax.io.contents import RECORDS, Contents
from dajax.io.file_format import FileFormat, Hints
from dajax.io.source import Line, Source, fold, quoted, to_number, without_controls

_SIGNATURE = r"""(?:target\s+body\s+name\s*:|\$\$SOE|.{0,200}"result"\s*:\s*".*\$\$SOE)"""

# The units of length and of time, in metres and seconds.
_UNITS = {"km-s": (1e3, 1.0), "km-d": (1e3, DAY), "au-d": (ASTRONOMICAL_UNIT, DAY)}
_SCALES = {"JDTDB": "TDB", "JDCT": "TDB", "JDTT": "TT", "JDUT": "UTC"}
_CENTERS = {"399": "EARTH", "301": "MOON", "10": "SUN", "3": "EARTH BARYCENTER"}
_CENTERS |= {"0": "SOLAR SYSTEM BARYCENTER"}
_STATE = ("X", "Y", "Z", "VX", "VY", "VZ")
# A row begins with a Julian date: its whole days, and its fraction.
_ROW = re.compile(r"(\d{6,8})(\.\d*)?\s*[=,]")
_DATE = re.compile(r"A\.D\.\s*(\d{4})-([a-z]{3})-(\d\d)\s+(\d\d):(\d\d):(\d\d(?:\.\d*)?)", re.I)


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Read every table of the file."""
    if '"result"' in first.text[:300]:
        source.text = _from_json(source, first)
    collector = Collector(source)
    header = []
    body = None
    for line in source.lines():
        marker = line.text.upper()
        if marker == "$$SOE":
            if body is not None:
                raise line.error("a table begins before the $$EOE that ends the last one")
            body = [line]
        elif marker == "$$EOE" and body is not None:
            _read_table(header, body, collector)
            header = []
            body = None
        else:
            (header if body is None else body).append(line)
    if body is not None:
        raise source.cut_off("the $$EOE that ends a Horizons table is missing")
    return collector.finish("Horizons", None, note_jumps=True)


def _from_json(source: Source, first: Line) -> str:
    """Extract the text of the tables from a JSON response of the API."""
    try:
        text = json.loads(source.text)["result"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise first.error("this answer of Horizons is not whole JSON; it may be cut off") from None
    source.note("line numbers count within the JSON's `result`")
    return without_controls(str(text))


def _read_table(header: list[Line], body: list[Line], collector: Collector) -> None:
    """Read the rows of one table, with the settings that its header declares."""
    settings = {}
    for line in header:
        key, colon, value = line.text.partition(":")
        if colon:
            settings[" ".join(fold(key).split())] = line._replace(
                text=value.partition("{")[0].strip()
            )

    def setting(key: str) -> Line:
        if key not in settings:
            raise body[0].error(
                f"this table's header lacks {key.capitalize()!r}; keep the whole header"
            )
        return settings[key]

    scale, columns = _columns(header, body[0])
    kind = setting("output type")
    if not fold(kind.text).startswith("geometric"):
        raise kind.error(
            f"these are {quoted(kind.text)}; ask for geometric ones, with VEC_CORR=NONE"
        )
    site = settings.get("center-site name")
    if site and fold(site.text) != "body center":
        raise site.error(f"the centre is a site, {quoted(site.text)}; ask for a body's, as 500@399")
    units = setting("output units")
    if fold(units.text) not in _UNITS:
        raise units.error(f"the units are {quoted(units.text)}; use KM-S, KM-D or AU-D")
    metres, seconds = _UNITS[fold(units.text)]
    name, code = _body(setting("target body name"))
    center, center_code = _body(setting("center body name"))
    if code:
        collector.aliases[code] = name
    fields = {"object": name, "center": _CENTERS.get(center_code, center.upper())}
    fields["frame"] = _frame(setting("reference frame"), settings.get("coordinate systm"))
    rows = collector.rows(Ephemeris, scale, body[0].number, **fields)
    for line, stamp, numbers in _rows(body[1:], columns):
        values = {"positions": [metres * numbers[key] for key in _STATE[:3]]}
        if set(_STATE[3:]) <= set(columns):
            values["velocities"] = [metres / seconds * numbers[key] for key in _STATE[3:]]
        rows.add(line, stamp, **values)
        collector.records += 1


def _columns(header: list[Line], start: Line) -> tuple[str, list[str]]:
    """Find the time scale, and the names of a row's fields after its Julian date."""
    names: list[str] = []
    # The names may take several lines just above the table. They are read upwards until the
    # first, which is that of the Julian date and gives its time scale.
    for line in reversed(header[-12:]):
        # Older tables leave the name of the calendar date's column blank.
        words = line.text.upper().strip("*, ").split("," if "," in line.text else None)
        names[:0] = [word.strip() for word in words]
        if names and names[0] in _SCALES:
            if set(_STATE[:3]) <= set(names):
                return _SCALES[names[0]], names[1:]
            break
    raise start.error("this table has no columns X, Y and Z; ask Horizons for a vector table")


def _body(line: Line) -> tuple[str, str]:
    """Extract a body's name and number from text such as "Artemis II (spacecraft) (-1024)"."""
    code = re.search(r"\((-?\d+)\)$", line.text)
    return line.text.partition(" (")[0].strip() or line.text, code[1] if code else ""


def _frame(frame: Line, system: Line | None) -> str:
    """Give the standard name of the frame. Older tables name its plane on the line `system`."""
    words = fold(f"{frame.text} {system.text if system else ''}")
    if re.search(r"icrf|j2000", words) and not re.search(r"fk4|b1950|of date|body|node", words):
        return "ECLIPJ2000" if "ecliptic" in words else "ICRF"
    line = system or frame
    raise line.error(f"the frame is {quoted(line.text)}; ask for the ICRF or the ecliptic of J2000")


def _rows(lines: list[Line], columns: list[str]) -> Iterator[tuple[Line, Stamp, dict[str, float]]]:
    """Yield the first line, the time and the components of the state of each row."""
    starts = [i for i, line in enumerate(lines) if _ROW.match(line.text)]
    if lines and starts[:1] != [0]:
        raise lines[0].error(f"a row begins with a Julian date, not {quoted(lines[0].text)}")
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True):
        line = lines[start]
        if "," in line.text:  # the whole row is on one line
            words = [word.strip() for word in line.text.rstrip(", ").split(",")][1:]
            if stop > start + 1 or len(words) != len(columns):
                raise line.error(
                    f"this row has {len(words) + 1} fields, and the header {len(columns) + 1}"
                )
            fields = dict(zip(columns, words, strict=True))
        else:  # the values follow the date's line, with labels as in "X = 1.0" or without
            text = " ".join(other.text for other in lines[start + 1 : stop]).upper()
            fields = dict(reversed(re.findall(r"(\w+)\s*=\s*(\S+)", text)))
            numbers = [word for word in text.split() if not math.isnan(to_number(word))]
            fields = fields or dict(zip(columns[columns.index("X") :], numbers, strict=False))
        wanted = [key for key in _STATE if key in columns]
        if missing := [key for key in wanted if key not in fields]:
            raise line.error(f"this row lacks {missing[0]}; it may be cut off")
        yield line, _stamp(line), {key: line.real(fields[key], key) for key in wanted}


def _stamp(line: Line) -> Stamp:
    """Read a row's time from its calendar date, which is more precise, or its Julian date."""
    julian = _ROW.match(line.text)
    assert julian
    day, seconds = divmod((int(julian[1]) - JD_OF_MJD_ZERO) * DAY, DAY)
    seconds += DAY * float(f"0{julian[2] or ''}")
    date = _DATE.search(line.text)
    if date and fold(date[2]) in MONTHS:
        midnight = to_day(line, int(date[1]), MONTHS.index(fold(date[2])) + 1, int(date[3]))
        written = 3600 * int(date[4]) + 60 * int(date[5]) + float(date[6])
        apart = abs((midnight - day) * DAY + written - seconds)
        rounding = DAY * 10.0 ** -max(len(julian[2] or "") - 1, 0)
        # The two dates should differ by no more than the last digit of the Julian date.
        if apart > max(rounding, 1.0):
            raise line.error("this row's Julian date and its calendar date disagree")
        if apart <= rounding + 1e-4:
            return float(midnight), written
    return day + seconds // DAY, seconds % DAY


FORMAT = FileFormat("Horizons", RECORDS, _SIGNATURE, parse)
