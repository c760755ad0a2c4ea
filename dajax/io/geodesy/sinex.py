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
        self._amplitude: tuple[Line, list[str]] | None = None

    def add(self, source: Source, first: Line) -> None:
        """Read the blocks of a file whose header is on the line `first`."""
        for block, line in _blocks(source, first):
            if block == "SOLUTION/ESTIMATE":
                self._estimate(line)
            elif block == "SOLUTION/EPOCHS":
                words = line.fields(5, "a solution's span")
                self.starts[_SolutionKey(*words[:3])] = _day(line, words[4], -math.inf)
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
        words = line._replace(text=re.sub(r"(?<= \d)-(?=[\d.])", " -", line.text)).fields(
            9, "an estimate"
        )
        if words[1] in _POSITION + _VELOCITY:
            if words[6] != ("M" if words[1] in _POSITION else "M/Y"):
                raise line.error(f"{words[1]} is in {quoted(words[6])}; use m and m/y")
            value = line.real(words[8], words[1])
            self.estimates[_SolutionKey(*words[2:5])][words[1]] = line, value
        elif _POST_SEISMIC.fullmatch(words[1]):
            self._post_seismic(line, words)
        else:
            self.unused[words[1][:20]] += 1

    def _post_seismic(self, line: Line, words: list[str]) -> None:
        """Store a post-seismic term, which is a line of amplitude and one of relaxation time."""
        if words[1][0] == "A":
            self._check_paired()
            self._amplitude = line, words
            return
        first, amplitude = self._amplitude or (line, [""] * 9)
        years = line.real(words[8], words[1])
        if [amplitude[1][1:], *amplitude[2:6]] != [words[1][1:], *words[2:6]] or years < 1e-9:
            raise line.error(f"{words[1]} must be positive, and follow its amplitude")
        law = words[1][1:4]
        axis = "ENU".index(words[1][-1].replace("H", "U"))
        metres = first.real(amplitude[8], amplitude[1])
        term = _Relaxation(law, axis, _day(line, words[5], math.inf), metres, years)
        # A file that is given twice must not move a station twice.
        if term not in self.relaxations[words[2], words[3]]:
            self.relaxations[words[2], words[3]].append(term)
        self._amplitude = None

    def _check_paired(self) -> None:
        """Refuse an amplitude that still lacks its relaxation time."""
        if self._amplitude:
            raise self._amplitude[0].error("this amplitude has no relaxation time after it")

    def _offset(self, line: Line) -> None:
        """Store one eccentricity."""
        fields = _ECCENTRICITY.match(line.text)
        numbers = _OFFSET.findall(fields[6]) if fields else []
        if not fields or len(numbers) < 3:
            raise line.error(
                "an eccentricity needs a site, two dates, UNE or XYZ, and three numbers"
            )
        code, point, start, stop, axes, _ = fields.groups()
        span = _day(line, start, -math.inf), _day(line, stop, math.inf) + 1 / 86400
        vector = [line.real(number, "an eccentricity") for number in numbers[:3]]
        self.offsets[code, point].append(_Offset(*span, axes, vector))

    def at(self, epoch: Epoch) -> dict[str, Station]:
        """Compute the stations at `epoch`, as `read_stations` gives them."""
        day, seconds = epoch.mjd("UTC")
        mjd = float(day + seconds / 86400)

        def rank(solution: _SolutionKey) -> tuple[bool, float]:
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
                _, _, axes, vector = max(valid)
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
    year += 0 if year > 99 else 2000 if year <= 50 else 1900
    return to_day(line, year) + day - 1 + second / 86400


STATIONS = DataKind("stations", "give it as `stations`, or to `io.read_stations`", Network.describe)
FORMAT = FileFormat("SINEX", STATIONS, "%=SNX", parse)
