"""SINEX: station positions, their drift, and the offsets from marker to instrument."""

import dataclasses
import datetime
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from os import PathLike
from typing import NamedTuple

import numpy as np

from dajax._base.errors import InputError
from dajax.astro import Epoch, Station
from dajax.io.source import Line, Source, load, quoted

SIGNATURE = r"%=SNX"

_YEAR = 365.25 * 86400
_POSITION, _VELOCITY = ("STAX", "STAY", "STAZ"), ("VELX", "VELY", "VELZ")


class _Solution(NamedTuple):
    code: str
    point: str
    number: str


class _Offset(NamedTuple):
    start: float
    stop: float
    axes: str
    vector: list[float]


def read_stations(*paths: str | PathLike[str], epoch: Epoch) -> dict[str, Station]:
    """The stations of SINEX files by code, as they stood at `epoch`.

    Give the file of eccentricities with that of the positions: a telescope can be metres from its
    marker. A station whose eccentricities all end before `epoch`, or start after it, is left out.
    """
    return Network(load(path) for path in paths).at(epoch)


class Network:
    """The station blocks of one or more SINEX files."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self.estimates: dict[_Solution, dict[str, tuple[Line, float]]] = defaultdict(dict)
        self.starts: dict[_Solution, float] = {}
        self.offsets: dict[tuple[str, str], list[_Offset]] = defaultdict(list)
        for source in sources:
            for block, line in _blocks(source):
                if block == "SOLUTION/ESTIMATE":
                    self._estimate(line)
                elif block == "SOLUTION/EPOCHS":
                    words = line.fields(5, "a solution's span")
                    self.starts[_Solution(*words[:3])] = _day(line, words[4], -math.inf)
                elif block == "SITE/ECCENTRICITY":
                    self._offset(line)

    def _estimate(self, line: Line) -> None:
        words = line.fields(9, "an estimate")
        if words[1] in _POSITION + _VELOCITY:
            if words[6] != ("M" if words[1] in _POSITION else "M/Y"):
                raise line.error(f"{words[1]} is in {quoted(words[6])}; use m and m/y")
            value = line.real(words[8], words[1])
            self.estimates[_Solution(*words[2:5])][words[1]] = line, value

    def _offset(self, line: Line) -> None:
        code, point, _, _, start, stop, axes = line.fields(8, "an eccentricity")[:7]
        # Large offsets fill their fields and touch one another.
        numbers = re.findall(r"-?\d{0,9}\.\d{1,9}", line.text.split(maxsplit=7)[7])
        if axes not in ("UNE", "XYZ") or len(numbers) < 3:
            raise line.error("an eccentricity needs UNE or XYZ, and three numbers")
        span = _day(line, start, -math.inf), _day(line, stop, math.inf) + 1 / 86400
        self.offsets[code, point].append(_Offset(*span, axes, [float(n) for n in numbers[:3]]))

    def at(self, epoch: Epoch) -> dict[str, Station]:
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
