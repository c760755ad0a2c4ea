"""The Consolidated laser Ranging Data format (CRD), versions 1 and 2.

It is a format of the International Laser Ranging Service. Normal points (record 11) and full-rate
ranges (record 10) give a two-way time of flight, at a second of the UTC day.
"""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.constants import speed_of_light

from dajax._base.errors import InputError
from dajax.astro.measurements.records import Tracking
from dajax.io import weather
from dajax.io.collector import Collector, to_day
from dajax.io.contents import RECORDS, Contents
from dajax.io.file_format import FileFormat, Hints
from dajax.io.source import Line, Source, quoted, to_number

_SIGNATURE = r"h1\s+crd\s"

_TIME_TAGS = {0: "receive", 1: "bounce", 2: "transmit"}
_TWO_WAY = 2
_UNFILTERED = "0"
_NOISE = "1"
_DAY = 86400
# Where a pass has no end, its first record of a type may precede its start by this many seconds.
_LEAD = 4 * 3600
# Normal points are dated within bins, so they may lie this far outside their pass.
_SLACK = 600
# The codes of H2 for UTC: as the US Naval Observatory, GPS and the BIPM keep it.
_UTC = (3, 4, 7)
_QUALITY_ALERTS = {"1": "suspect", "2": "poor or unknown"}
_TRANSPONDERS = ("3", "4")
# These records are skipped: comments, predictions, configuration, calibration and user-defined.
_DESCRIPTIVE = re.compile(r"00|H5|H9|C[1-7]|12|21|4[012]|60|9\d")


@dataclass
class _Pass:
    """The records from an H4 to its H8. Times are seconds from the start of `day`."""

    station: str
    object: str
    day: int
    start: int
    end: int | None
    refraction_applied: bool
    center_of_mass_applied: bool
    fault: str | None  # why none of its ranges can be modelled
    doubts: list[str]  # the file's own warnings about them
    ranges: list[Line] = field(default_factory=list)
    weather: list[tuple[float, ...]] = field(default_factory=list)
    latest: dict[str, float] = field(default_factory=dict)

    def date(self, line: Line) -> tuple[tuple[int, float], float]:
        """Date a record, which gives only a second of the day. Return its stamp and its time.

        Its day is the one that puts it in the pass, or nearest to it. Where that leaves a choice,
        the records of one type are in order of time.
        """
        record, word = line.fields(2, "a data record")[:2]
        seconds = line.real(word, "the second of the day")
        if not 0 <= seconds < 2 * _DAY:
            raise line.error(f"{seconds:g} is not a second of the day")
        latest = self.latest.get(record)
        if self.end is not None:
            span = self.start, self.end
        elif latest is None:
            span = self.start - _LEAD, self.start - _LEAD + _DAY
        else:
            span = min(self.start, latest) - _SLACK, max(self.start, latest) - _SLACK + _DAY

        def misfit(days: int) -> tuple[float, bool]:
            """How far outside the span the record would lie, and whether it is out of order."""
            time = seconds + days * _DAY
            outside = max(span[0] - time, time - span[1], 0)
            return outside, time < (self.start if latest is None else latest) - _SLACK

        days = min((0, 1, -1, 2, -2), key=misfit)
        time = seconds + days * _DAY
        self.latest[record] = time
        return (self.day + days, seconds), time


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Read a CRD file."""
    version = first.integer(first.fields(3, "an H1 record")[2], "the format version")
    collector = Collector(source)
    headers: dict[str, Line] = {}
    wavelengths: dict[str, float] = {}
    current = None
    for line in source.lines(first.number):
        record = line.text.split(maxsplit=1)[0].upper()
        if record in ("H1", "H2", "H3", "H4") and current:
            raise line.error(
                "a header comes before the H8 that ends the last pass, which is cut off"
            )
        if record in ("H1", "H2", "H3"):
            headers[record] = line
        elif record == "H4":
            current = _open(line, headers, collector)
        elif record == "C0":
            words = line.fields(4, "a C0 record")
            wavelengths[words[3].upper()] = 1e-9 * line.real(words[2], "the wavelength")
        elif record == "50":
            if current and line.text.split()[6:7] in (["4"], ["5"]):
                current.doubts.append(
                    "a pass's statistics say that its returns are unclear or absent"
                )
        elif _DESCRIPTIVE.fullmatch(record):
            continue
        elif current is None or record not in ("10", "11", "20", "30", "H8"):
            raise line.error(f"{quoted(line.text)} is not a CRD record that can stand here")
        elif record == "20":
            _read_weather(line, current)
        elif record == "30":
            collector.skip(line, current.date(line)[0], "UTC", current.object, "pointing angles")
        elif record == "H8":
            _close(current, wavelengths, collector)
            current = None
            headers.pop("H1", None)
        else:
            current.ranges.append(line)
    if current or "H1" in headers:
        raise source.cut_off("the last pass has no H8 record")
    return collector.finish("CRD", str(version))


def _open(line: Line, headers: dict[str, Line], collector: Collector) -> _Pass:
    """Start a pass from its H4 record and the latest H2 and H3."""
    if "H2" not in headers or "H3" not in headers:
        raise line.error("a pass needs an H2 (station) and an H3 (target) before its H4")
    # A station's name may be blank or have spaces, so its number is found by what follows it.
    pad = re.search(r"\s(\d{4})\s+\d{1,2}\s+\d{1,2}\s+(\d{1,2})", headers["H2"].text)
    if not pad:
        raise headers["H2"].error("an H2 record needs a name, a 4-digit pad number and 3 codes")
    target = headers["H3"].fields(5, "an H3 record")
    name = target[1].lower()
    collector.aliases |= {target[2]: name, target[4].lstrip("0"): name}
    words = line.fields(21, "an H4 record")
    start = _mjd_seconds(line, words[2:8])
    end = _mjd_seconds(line, words[8:14])
    if start is None:
        raise line.error("the start of the pass is not a date and a time")
    day = start // _DAY
    refraction, mass, _, delay, on_board, legs = (line.integer(w, "a flag") for w in words[15:21])
    faults = {
        "ranges that are not two-way": legs != _TWO_WAY,
        "ranges without the station's delay applied": not delay,
        "ranges without a transponder's delay applied": (
            "".join(target[6:7]) in _TRANSPONDERS and not on_board
        ),
    }
    alert = _QUALITY_ALERTS.get("".join(words[21:22]))
    doubts = {
        f"H4 gives the quality of a pass as {alert}": alert,
        f"H2 gives time scale {pad[2]}, which is read as UTC": int(pad[2]) not in _UTC,
        "H4 marks a pass as sampled engineering data": words[1] == "2",
    }
    return _Pass(
        station=pad[1],
        object=name,
        day=day,
        start=start - day * _DAY,
        end=None if end is None or end <= start else end - day * _DAY,
        refraction_applied=bool(refraction),
        center_of_mass_applied=bool(mass),
        fault=next((fault for fault, found in faults.items() if found), None),
        doubts=[doubt for doubt, found in doubts.items() if found],
    )


def _mjd_seconds(line: Line, words: list[str]) -> int | None:
    """Convert a date in H4 to seconds since MJD 0. One that is not given (-1 or "na") is None."""
    try:
        year, month, day, hour, minute, second = map(int, words)
        midnight = to_day(line, year, month, day)
    except (ValueError, OverflowError, InputError):
        return None
    if not (0 <= hour < 24 and 0 <= minute < 60 and second >= 0):
        return None
    return midnight * _DAY + 3600 * hour + 60 * minute + min(second, 59)


def _read_weather(line: Line, current: _Pass) -> None:
    """Store a weather record in its pass, if the values are plausible."""
    hectopascals, kelvin, percent = map(to_number, line.fields(5, "a weather record")[2:5])
    values = 100 * hectopascals, kelvin, percent / 100
    if all(weather.is_plausible(*entry) for entry in enumerate(values)):
        current.weather.append((current.date(line)[1], *values))


def _close(current: _Pass, wavelengths: dict[str, float], collector: Collector) -> None:
    """Add the ranges of a pass. This waits for its end, as weather records may follow them."""
    readings = np.transpose(sorted(current.weather))
    tally = collector.source.tally
    for line in current.ranges:
        record, _, flight, system, event, flag = line.fields(6, "a range record")[:6]
        distance = speed_of_light * line.real(flight, "the time of flight") / 2
        tag = _TIME_TAGS.get(line.integer(event, "the epoch event"))
        stamp, time = current.date(line)
        collector.records += 1
        fault = current.fault or (None if tag else "ranges that are not two-way")
        fault = fault or ("returns flagged as noise" if (record, flag) == ("10", _NOISE) else None)
        fault = fault or (None if distance > 0 else "ranges with no time of flight")
        if fault:
            collector.skip(line, stamp, "UTC", current.object, fault)
            continue
        if not 1e-7 < wavelengths.get(system.upper(), 0) < 2e-5:
            raise line.error(f"no C0 record gives a laser's wavelength for {quoted(system)}")
        rows = collector.rows(
            Tracking,
            "UTC",
            object=current.object,
            station=current.station,
            kind="range",
            time_tag=tag,
            wavelength=wavelengths[system.upper()],
            refraction_applied=current.refraction_applied,
            center_of_mass_applied=current.center_of_mass_applied,
        )
        row = rows.add(line, stamp, values=[distance])
        if current.weather:
            row["weather"] = [np.interp(time, readings[0], column) for column in readings[1:]]
        else:
            tally(line, f"a pass of {current.station} has no plausible weather record")
        for doubt in dict.fromkeys(current.doubts):
            tally(line, f"{doubt}; its ranges are used")
        if (record, flag) == ("10", _UNFILTERED):
            tally(line, "returns that are not flagged as either noise or data are used")
        if not current.start - _SLACK <= time <= (current.end or time) + _SLACK:
            tally(line, "a range lies outside the span of its pass, and takes the nearest day")


FORMAT = FileFormat("CRD", RECORDS, _SIGNATURE, parse)
