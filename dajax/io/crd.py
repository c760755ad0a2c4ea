"""ILRS Consolidated laser Ranging Data, versions 1 and 2: normal points and full-rate ranges."""

import datetime
import math
import re
from dataclasses import dataclass, field

import numpy as np
from scipy.constants import speed_of_light

from dajax.astro import Tracking
from dajax.io.contents import Collector, Contents, Hints
from dajax.io.source import Line, Source, quoted, to_number

SIGNATURE = r"h1\s+crd\s"

_TIME_TAGS = {0: "receive", 1: "bounce", 2: "transmit"}
_TWO_WAY = 2
_NOISE = "1"
_DAY = 86400
# A record's time of day is placed in the 24 hours that start this long before its pass.
_LEAD = 4 * 3600
# Comments, predictions, configuration, supplements, calibration, statistics and users' own.
_DESCRIPTIVE = re.compile(r"00|H5|H9|C[1-7]|12|21|4[012]|50|60|9\d")


@dataclass
class _Pass:
    """From an H4 record to its H8."""

    station: str
    object: str
    day: int
    start: int
    refraction_applied: bool
    center_of_mass_applied: bool
    fault: str | None
    ranges: list[Line] = field(default_factory=list)
    weather: list[tuple[float, ...]] = field(default_factory=list)

    def stamp(self, line: Line) -> tuple[int, float]:
        seconds = line.real(line.fields(2, "a data record")[1], "the second of the day")
        if not 0 <= seconds < 2 * _DAY:
            raise line.error(f"{seconds:g} is not a second of the day")
        return self.day - math.floor((seconds - self.start + _LEAD) / _DAY), seconds

    def elapsed(self, line: Line) -> float:
        day, seconds = self.stamp(line)
        return (day - self.day) * _DAY + seconds


def parse(source: Source, first: Line, hints: Hints) -> Contents:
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
        elif _DESCRIPTIVE.fullmatch(record):
            continue
        elif current is None or record not in ("10", "11", "20", "30", "H8"):
            raise line.error(f"{quoted(line.text)} is not a CRD record that can stand here")
        elif record == "20":
            _read_weather(line, current)
        elif record == "30":
            collector.skip(line, current.stamp(line), "UTC", current.object, "pointing angles")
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
    if "H2" not in headers or "H3" not in headers:
        raise line.error("a pass needs an H2 (station) and an H3 (target) before its H4")
    # A station's name may be blank or have spaces, so its number is found by what follows it.
    pad = re.search(r"\s(\d{4})\s+\d{1,2}\s+\d{1,2}\s+\d", headers["H2"].text)
    if not pad:
        raise headers["H2"].error("an H2 record needs a name, a 4-digit pad number and 3 codes")
    name, ilrs_id, _, norad = headers["H3"].fields(5, "an H3 record")[1:5]
    name = name.lower()
    collector.aliases |= {ilrs_id: name, norad.lstrip("0"): name}
    words = line.fields(21, "an H4 record")
    year, month, day, hour, minute, second = (line.integer(w, "the start") for w in words[2:8])
    refraction, mass, _, delay, _, legs = (line.integer(w, "a flag") for w in words[15:21])
    try:
        mjd = (datetime.date(year, month, day) - datetime.date(1858, 11, 17)).days
        datetime.time(hour, minute, min(second, 59))
    except (ValueError, OverflowError):
        raise line.error("the start of the pass is not a date and a time") from None
    fault = None if delay else "ranges without the station's delay applied"
    fault = fault if legs == _TWO_WAY else "ranges that are not two-way"
    start = 3600 * hour + 60 * minute + second
    return _Pass(pad[1], name, mjd, start, bool(refraction), bool(mass), fault)


def _read_weather(line: Line, current: _Pass) -> None:
    hectopascals, kelvin, percent = map(to_number, line.fields(5, "a weather record")[2:5])
    if 300 < hectopascals < 1200 and 180 < kelvin < 340 and 0 <= percent < 110:
        current.weather.append((current.elapsed(line), 100 * hectopascals, kelvin, percent / 100))


def _close(current: _Pass, wavelengths: dict[str, float], collector: Collector) -> None:
    """Weather and configuration records may follow the ranges that they describe."""
    weather = np.transpose(sorted(current.weather))
    if current.ranges and not current.weather:
        collector.source.note(f"a pass of {current.station} has no plausible weather record")
    for line in current.ranges:
        record, _, flight, system, event, flag = line.fields(6, "a range record")[:6]
        distance = speed_of_light * line.real(flight, "the time of flight") / 2
        tag = _TIME_TAGS.get(line.integer(event, "the epoch event"))
        collector.records += 1
        fault = current.fault or (None if tag else "ranges that are not two-way")
        fault = fault or ("returns flagged as noise" if (record, flag) == ("10", _NOISE) else None)
        if fault:
            collector.skip(line, current.stamp(line), "UTC", current.object, fault)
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
        row = rows.add(line, current.stamp(line), values=[distance])
        if current.weather:
            row["weather"] = [np.interp(current.elapsed(line), weather[0], w) for w in weather[1:]]
