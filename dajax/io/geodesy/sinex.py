"""The Solution Independent Exchange format (SINEX): station coordinates, drift and eccentricities.

A station's position is that of its marker at a reference date, plus its velocity times the time
since, plus the eccentricity: the offset from the marker to the instrument. The ITRF adds
post-seismic deformation, t years after an earthquake, as terms A ln(1 + t / T) and
A (1 - exp(-t / T)) to the east, north and up.
"""

import dataclasses
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dajax._base.errors import InputError
from dajax.astro.measurements.stations import Station
from dajax.astro.time.epoch import Epoch
from dajax.io.collector import to_day
from dajax.io.file_format import DataKind, FileFormat, Hints
from dajax.io.source import Line, Source, quoted

_YEAR = 365.25 * 86400
_POSITION = ("STAX", "STAY", "STAZ")
_VELOCITY = ("VELX", "VELY", "VELZ")
# A post-seismic parameter is an amplitude or a time, then its law, then its axis (H is also up).
_POST_SEISMIC = re.compile(r"([AT])(LOG|EXP)_([ENUH])")
_DATE = r"\d{2,4}:\d{3}:\d{5}"
_ECCENTRICITY = re.compile(rf"(\S+) +(\S+) .*?({_DATE}) +({_DATE}) +(UNE|XYZ)(.*)")
# Large offsets fill their fields and touch. Each has four decimals, which shows where it ends.
_OFFSET = re.compile(r"[-+]?\d{0,9}\.(?:\d{4}(?=\d+\.)|\d{1,20}(?:[ED][-+]?\d\d?)?)")


class _SolutionKey(NamedTuple):
    """Identifies one solution for a station's position: its site, marker and number."""

    code: str
    point: str
    number: str


class _Offset(NamedTuple):
    """An eccentricity on the axes UNE (up, north, east) or XYZ, and its span in days."""

    start: float
    stop: float
    axes: str
    vector: list[float]


class _TermLabel(NamedTuple):
    """The fields that the two lines of a post-seismic term share. `date` is the earthquake's."""

    law: str
    axis: str
    solution: _SolutionKey
    date: str


class _Amplitude(NamedTuple):
    """The first line of a post-seismic term, which waits for the line of its relaxation time."""

    line: Line
    label: _TermLabel
    metres: float


class _Relaxation(NamedTuple):
    """One post-seismic term: `metres` along `axis`, from the day `start`, over `years`."""

    law: str
    axis: int
    start: float
    metres: float
    years: float

    def displacement(self, mjd: float) -> float:
        """Compute the displacement in metres at a modified Julian date."""
        elapsed = max(mjd - self.start, 0.0) * 86400 / _YEAR / self.years
        return self.metres * (math.log1p(elapsed) if self.law == "LOG" else -math.expm1(-elapsed))


class Network:
    """The station blocks of one or more SINEX files."""

    def __init__(self) -> None:
        self.estimates: dict[_SolutionKey, dict[str, tuple[Line, float]]] = defaultdict(dict)
        self.starts: dict[_SolutionKey, float] = {}
        self.offsets: dict[tuple[str, str], list[_Offset]] = defaultdict(list)
        self.relaxations: dict[tuple[str, str], list[_Relaxation]] = defaultdict(list)
        # The other parameters of the solutions, such as the Earth's orientation, by their type.
        self.unused: Counter[str] = Counter()
        self._amplitude: _Amplitude | None = None

    def add(self, source: Source, first: Line) -> None:
        """Read the blocks of a file whose header is on the line `first`."""
        for block, line in _blocks(source, first):
            if block == "SOLUTION/ESTIMATE":
                self._estimate(line)
            elif block == "SOLUTION/EPOCHS":
                code, point, number, _, start = line.fields(5, "a solution's span")[:5]
                self.starts[_SolutionKey(code, point, number)] = _day(line, start, -math.inf)
            elif block == "SITE/ECCENTRICITY":
                self._offset(line)
        self._check_paired()

    def describe(self) -> dict[str, Any]:
        """Summarise the stations, and count the entries of each kind."""
        codes = {key[0] for key in (*self.estimates, *self.offsets, *self.relaxations)}
        return {
            "stations": sorted(codes),
            "solutions": len(self.estimates),
            "eccentricities": sum(map(len, self.offsets.values())),
            "post_seismic_terms": sum(map(len, self.relaxations.values())),
            "unmodelled": dict(self.unused),
        }

    def _estimate(self, line: Line) -> None:
        """Store one estimated parameter: a coordinate, a velocity or a post-seismic term."""
        # A negative value may touch the constraint code before it.
        spaced = line._replace(text=re.sub(r"(?<= \d)-(?=[\d.])", " -", line.text))
        _, name, code, point, number, date, unit, _, value = spaced.fields(9, "an estimate")[:9]
        solution = _SolutionKey(code, point, number)
        if name in _POSITION + _VELOCITY:
            if unit != ("M" if name in _POSITION else "M/Y"):
                raise line.error(f"{name} is in {quoted(unit)}; use m and m/y")
            self.estimates[solution][name] = line, line.real(value, name)
        elif match := _POST_SEISMIC.fullmatch(name):
            part, law, axis = match.groups()
            label = _TermLabel(law, axis, solution, date)
            if part == "A":
                self._check_paired()
                self._amplitude = _Amplitude(line, label, line.real(value, name))
            else:
                self._add_relaxation(line, name, label, years=line.real(value, name))
        else:
            self.unused[name[:20]] += 1

    def _add_relaxation(self, line: Line, name: str, label: _TermLabel, years: float) -> None:
        """Store a post-seismic term, from its relaxation time and the amplitude before it."""
        if not self._amplitude or self._amplitude.label != label or years < 1e-9:
            raise line.error(f"{name} must be positive, and follow its amplitude")
        axis = "ENU".index(label.axis.replace("H", "U"))
        start = _day(line, label.date, unbounded=math.inf)
        term = _Relaxation(label.law, axis, start, self._amplitude.metres, years)
        # A file that is given twice must not move a station twice.
        terms = self.relaxations[label.solution.code, label.solution.point]
        if term not in terms:
            terms.append(term)
        self._amplitude = None

    def _check_paired(self) -> None:
        """Refuse an amplitude that still lacks its relaxation time."""
        if self._amplitude:
            raise self._amplitude.line.error("this amplitude has no relaxation time after it")

    def _offset(self, line: Line) -> None:
        """Store one eccentricity."""
        fields = _ECCENTRICITY.match(line.text)
        numbers = _OFFSET.findall(fields[6]) if fields else []
        if not fields or len(numbers) < 3:
            raise line.error(
                "an eccentricity needs a site, two dates, UNE or XYZ, and three numbers"
            )
        code, point, start, stop, axes, _ = fields.groups()
        # The span includes its last second.
        span = _day(line, start, -math.inf), _day(line, stop, math.inf) + 1 / 86400
        vector = [line.real(number, "an eccentricity") for number in numbers[:3]]
        self.offsets[code, point].append(_Offset(*span, axes, vector))

    def at(self, epoch: Epoch) -> dict[str, Station]:
        """Compute the stations at `epoch`, as `read_stations` gives them."""
        day, seconds = epoch.mjd("UTC")
        mjd = float(day + seconds / 86400)

        def rank(solution: _SolutionKey) -> tuple[bool, float]:
            """Rank the solutions that have begun above the others, and then the nearest highest."""
            start = self.starts.get(solution, -math.inf)
            return start <= mjd, -abs(mjd - start)

        # An earthquake or a move begins a new solution; the last to have begun applies.
        current = {solution.code: solution for solution in sorted(self.estimates, key=rank)}
        stations = {}
        for code, solution in sorted(current.items()):
            station = self._marker(solution)
            deformation = np.zeros(3)
            for term in self.relaxations.get((code, solution.point), ()):
                deformation[term.axis] += term.displacement(mjd)
            if deformation.any():
                moved = station.position + deformation @ station.axes
                station = dataclasses.replace(station, position=moved)
            offsets = self.offsets.get((code, solution.point), [])
            if valid := [offset for offset in offsets if offset.start <= mjd < offset.stop]:
                _, _, axes, vector = max(valid)  # the one that began last
                # A station's axes are east, north and up, which is the reverse of UNE.
                shift = np.flip(vector) @ station.axes if axes == "UNE" else vector
                stations[code] = dataclasses.replace(station, position=station.position + shift)
            elif not offsets:
                stations[code] = station
        return stations

    def _marker(self, solution: _SolutionKey) -> Station:
        """Make a station at the marker of one solution, with its velocity if it has one."""
        estimates = self.estimates[solution]
        line = next(iter(estimates.values()))[0]
        needed = _POSITION + (_VELOCITY if estimates.keys() & _VELOCITY else ())
        if missing := [key for key in needed if key not in estimates]:
            raise line.error(f"station {solution.code} lacks {', '.join(missing)}")
        values = np.array([estimates[key][1] for key in needed])
        # The sixth field of an estimate is the date at which the position holds.
        reference = _day(line, line.text.split()[5], math.nan)
        try:
            if len(values) == 3:
                return Station(solution.code, values)
            return Station(solution.code, values[:3], values[3:] / _YEAR, Epoch.from_mjd(reference))
        except InputError as error:
            raise line.error(str(error)) from None


def parse(source: Source, first: Line, hints: Hints) -> Network:
    """Read one SINEX file."""
    network = Network()
    network.add(source, first)
    return network


def _blocks(source: Source, first: Line) -> Iterator[tuple[str, Line]]:
    """Yield each data line, in capitals, after the name of its block."""
    block = ""
    for line in source.lines(first.number + 1):
        text = line.text.upper()
        if text.startswith("%ENDSNX"):
            return
        if title := re.match(r"([+-])([A-Z]+/[A-Z_]+)", text):
            block = title[2] if title[1] == "+" else ""
        elif text[0] != "*":
            yield block, line._replace(text=text)
    raise source.cut_off("the %ENDSNX line is missing")


def _day(line: Line, word: str, unbounded: float) -> float:
    """Convert year:day:second to a modified Julian date. All zeros give `unbounded`."""
    parts = re.fullmatch(r"(\d\d|[12]\d{3}|0000):(\d{3}):(\d{5})", word)
    if not parts:
        raise line.error(f"{quoted(word)} is not a SINEX date, yy:ddd:sssss")
    year, day, second = map(int, parts.groups())
    if not (year or day or second):
        return unbounded
    # The standard reads a year of two digits as one from 1951 to 2050.
    year += 0 if year > 99 else 2000 if year <= 50 else 1900
    return to_day(line, year) + day - 1 + second / 86400


STATIONS = DataKind("stations", "give it as `stations`, or to `io.read_stations`", Network.describe)
FORMAT = FileFormat("SINEX", STATIONS, "%=SNX", parse)
