"""The Solution Independent Exchange format (SINEX): station coordinates, drift and eccentricities.

A station's position is that of its marker at a reference date, plus its velocity times the time
since, plus the eccentricity: the offset from the marker to the instrument. The ITRF adds
post-seismic deformation, t years after an earthquake, as terms A ln(1 + t / T) and
A (1 - exp(-t / T)) to the east, north and up.
"""

import dataclasses
import datetime
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import NamedTuple

import numpy as np

from dajax._base.errors import InputError
from dajax.astro import Epoch, Station
from dajax.astro.time.epoch import as_instant
from dajax.io.source import Line, Source, load, quoted

SIGNATURE = r"%=SNX"

_YEAR = 365.25 * 86400
_POSITION = ("STAX", "STAY", "STAZ")
_VELOCITY = ("VELX", "VELY", "VELZ")
_POST_SEISMIC = re.compile(r"([AT])(LOG|EXP)_([ENUH])")
_DATE = r"\d{2,4}:\d{3}:\d{5}"
_ECCENTRICITY = re.compile(rf"(\S+) +(\S+) .*?({_DATE}) +({_DATE}) +(UNE|XYZ)(.*)")
# Large offsets fill their fields and touch. Each has four decimals, which shows where it ends.
_OFFSET = re.compile(r"[-+]?\d{0,9}\.(?:\d{4}(?=\d+\.)|\d{1,20}(?:[ED][-+]?\d\d?)?)")


class _Solution(NamedTuple):
    code: str
    point: str
    number: str


class _Offset(NamedTuple):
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
        elapsed = max(mjd - self.start, 0.0) * 86400 / _YEAR / self.years
        return self.metres * (math.log1p(elapsed) if self.law == "LOG" else -math.expm1(-elapsed))


def read_stations(*paths: str | PathLike[str], epoch: Epoch) -> dict[str, Station]:
    """Read the stations of SINEX files, as they stood on a date.

    Give the file of eccentricities with that of the positions: a telescope can be metres from its
    marker.

    Args:
        *paths: Files of positions and velocities, of eccentricities, or of post-seismic terms.
        epoch: The instant whose solution and eccentricity are taken.

    Returns:
        The stations by their codes. One whose eccentricities all end before `epoch`, or start after
        it, is left out.
    """
    return Network(load(path) for path in paths).at(as_instant(epoch, "epoch"))


class Network:
    """The station blocks of one or more SINEX files."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self.estimates: dict[_Solution, dict[str, tuple[Line, float]]] = defaultdict(dict)
        self.starts: dict[_Solution, float] = {}
        self.offsets: dict[tuple[str, str], list[_Offset]] = defaultdict(list)
        self.relaxations: dict[tuple[str, str], list[_Relaxation]] = defaultdict(list)
        # The other parameters of the solutions, such as the Earth's orientation, by their type.
        self.unused: Counter[str] = Counter()
        self._amplitude: tuple[Line, list[str]] | None = None
        for source in sources:
            for block, line in _blocks(source):
                if block == "SOLUTION/ESTIMATE":
                    self._estimate(line)
                elif block == "SOLUTION/EPOCHS":
                    words = line.fields(5, "a solution's span")
                    self.starts[_Solution(*words[:3])] = _day(line, words[4], -math.inf)
                elif block == "SITE/ECCENTRICITY":
                    self._offset(line)
            self._check_paired()

    def _estimate(self, line: Line) -> None:
        # A negative value may touch the constraint code before it.
        words = line._replace(text=re.sub(r"(?<= \d)-(?=[\d.])", " -", line.text)).fields(
            9, "an estimate"
        )
        if words[1] in _POSITION + _VELOCITY:
            if words[6] != ("M" if words[1] in _POSITION else "M/Y"):
                raise line.error(f"{words[1]} is in {quoted(words[6])}; use m and m/y")
            value = line.real(words[8], words[1])
            self.estimates[_Solution(*words[2:5])][words[1]] = line, value
        elif _POST_SEISMIC.fullmatch(words[1]):
            self._post_seismic(line, words)
        else:
            self.unused[words[1][:20]] += 1

    def _post_seismic(self, line: Line, words: list[str]) -> None:
        """A term is a line with its amplitude, then one with its relaxation time."""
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
        if self._amplitude:
            raise self._amplitude[0].error("this amplitude has no relaxation time after it")

    def _offset(self, line: Line) -> None:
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
        """The stations at `epoch`, as `read_stations` gives them."""
        day, seconds = epoch.mjd("UTC")
        mjd = float(day + seconds / 86400)

        def rank(solution: _Solution) -> tuple[bool, float]:
            start = self.starts.get(solution, -math.inf)
            return start <= mjd, -abs(mjd - start)

        # An earthquake or a move begins a new solution; the last to have begun holds.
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

    def _marker(self, solution: _Solution) -> Station:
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


def _blocks(source: Source) -> Iterator[tuple[str, Line]]:
    """Each data line, in capitals, with the name of its block."""
    first = source.find(SIGNATURE)
    if not first:
        raise InputError(f"{source.name} is not a SINEX file: no line starts with %=SNX")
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
    """The modified Julian date of year:day:second, in which all zeros leave a span open."""
    parts = re.fullmatch(r"(\d\d|[12]\d{3}|0000):(\d{3}):(\d{5})", word)
    if not parts:
        raise line.error(f"{quoted(word)} is not a SINEX date, yy:ddd:sssss")
    year, day, second = map(int, parts.groups())
    if not (year or day or second):
        return unbounded
    year += 0 if year > 99 else 2000 if year <= 50 else 1900
    return (datetime.date(year, 1, 1) - datetime.date(1858, 11, 18)).days + day + second / 86400
