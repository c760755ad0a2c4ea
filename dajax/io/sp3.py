"""SP3 a to d: precise orbits of navigation and geodetic satellites."""

import dataclasses
import re

import numpy as np

from dajax.astro import Ephemeris
from dajax.io.contents import Collector, Contents, Hints, Stamp, declared_scale
from dajax.io.source import Line, Source, quoted

SIGNATURE = r"#[a-d][pv ]\d{4} "

_INERTIAL = {"GCRF": "GCRF", "ICRF": "GCRF", "J2000": "EME2000", "EME00": "EME2000", "TEME": "TEME"}
_NO_CLOCK = 999999
_MANOEUVRE_COLUMN = 78


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Fields are found by spaces, not columns: some agencies' columns are shifted."""
    words = first.fields(7, "the first line of an SP3 file")
    promised = first.integer(words[6], "the number of epochs")
    # The frame follows the optional "data used" field, and precedes the orbit type.
    named = re.search(r"(\S+)\s+(FIT|EXT|BCT|HLM)\b", first.text, re.IGNORECASE)
    frame = named[1] if named else first.text[46:51].strip()
    body = _Body(source, _scale(source, hints), _INERTIAL.get(frame.upper(), "ITRF"))
    for line in source.lines(first.number + 1):
        body.read(line)
    body.check_whole(promised)
    contents = body.collector.finish("SP3", first.text[1].lower(), frame or None)
    return _with_velocities_checked(contents)


def _scale(source: Source, hints: Hints) -> str:
    line = source.find("%c")
    name = "".join(line.text.split()[3:4]) if line else ""
    if line and name.lower() not in ("", "ccc"):
        return declared_scale(line, name)
    if not hints.time_scale:
        source.note("no time scale is declared, so it is GPS, as in SP3-a")
    return hints.time_scale or "GPS"


class _Body:
    """The records below the header."""

    def __init__(self, source: Source, scale: str, frame: str) -> None:
        self.source, self.scale, self.frame = source, scale, frame
        self.collector = Collector(source)
        self.epoch: tuple[Line, Stamp] | None = None
        self.records_at_epoch: list[int] = []
        self.latest: dict[str, dict[str, object]] = {}
        self.last_z: list[str] = []
        self.ended = False

    def read(self, line: Line) -> None:
        text = line.text.upper()
        if text.startswith(("#", "+", "%", "/*")) and not self.ended:
            return
        if self.ended:
            if re.match(r"\* +\d{4} ", text):
                raise line.error("records follow the EOF line; give each SP3 file on its own")
        elif text.startswith("EOF"):
            self.ended = True
        elif text[0] == "*":
            *date, second = line.fields(7, "an epoch line")[1:7]
            calendar = (line.integer(word, "each part of the date") for word in date)
            self.epoch = line, (*calendar, line.real(second, "the second"))
            if not 0 <= self.epoch[1][-1] < 61:
                raise line.error(f"{quoted(second)} is not a second of a minute")
            self.records_at_epoch.append(0)
            self.latest = {}
        elif self.epoch and text[0] in "PV":
            self._vector(line, text, self.epoch)
        elif self.epoch and self.latest and text.startswith(("EP", "EV")):
            name = next(reversed(self.latest))
            self.collector.skip(*self.epoch, self.scale, name, "correlation records")
        else:
            raise line.error(f"{quoted(line.text)} is not an SP3 record that can stand here")

    def _vector(self, line: Line, text: str, epoch: tuple[Line, Stamp]) -> None:
        code = re.fullmatch(r"([A-Z ])([ \d]\d)", text[1:4])
        if not code:
            raise line.error(f"{quoted(text[1:4])} is not a satellite, such as G01 or L52")
        name = f"{code[1].strip() or 'G'}{int(code[2]):02}"
        # A large negative number fills its field and touches the one before it.
        numbers = line._replace(text=re.sub(r"(?<=\d)-", " -", text[4:]))
        words = numbers.fields(3, "a position or velocity record")
        x, y, z = (line.real(word, "a coordinate") for word in words[:3])
        self.records_at_epoch[-1] += 1
        self.last_z = [*self.last_z[-3:], words[2]]
        if text[0] == "V":
            if name not in self.latest:
                raise line.error(f"a velocity of {name} has no position before it")
            if x or y or z:
                self.latest[name]["velocities"] = (x / 10, y / 10, z / 10)
            return
        if name in self.latest:
            raise line.error(f"{name} has two positions at one epoch; an epoch line is missing")
        self.collector.records += 1
        if x or y or z:
            rows = self.collector.rows(Ephemeris, self.scale, object=name, frame=self.frame)
            self.latest[name] = rows.add(*epoch, positions=(1e3 * x, 1e3 * y, 1e3 * z))
        else:
            self.latest[name] = {}
            self.collector.skip(*epoch, self.scale, name, "positions marked as absent")
        if len(words) > 3 and "." in words[3] and line.real(words[3], "the clock") < _NO_CLOCK:
            self.collector.skip(*epoch, self.scale, name, "clock offsets")
        if text[_MANOEUVRE_COLUMN : _MANOEUVRE_COLUMN + 1] == "M":
            self.source.note(f"line {line.number} flags a manoeuvre of {name}")

    def check_whole(self, promised: int) -> None:
        """Real files lack the EOF line, or miscount their epochs, but a whole one not both."""
        counts = self.records_at_epoch
        sign = f"the header promises {promised} epochs, and there are {len(counts)}"
        if self.ended:
            if len(counts) != promised:
                self.source.note(sign)
            return
        if len(counts) < promised:
            raise self.source.cut_off(f"{sign} and no EOF line")
        if counts and counts[-1] < min(counts[:-1], default=1):
            raise self.source.cut_off("the last epoch is short of records, and EOF is missing")
        self.source.check_last_number(self.last_z)


def _with_velocities_checked(contents: Contents) -> Contents:
    """Some agencies write m/s or km/s where the standard says dm/s; the positions show which."""
    ephemerides = [series for series in contents.series if isinstance(series, Ephemeris)]
    ratios = [np.zeros(0)]
    for series in ephemerides:
        if series.velocities is not None:
            chords = np.linalg.norm(np.diff(series.positions, axis=0), axis=1)
            speeds = np.linalg.norm(series.velocities, axis=1)
            arcs = (speeds[1:] + speeds[:-1]) / 2 * (series.epochs[1:] - series.epochs[:-1])
            ratios.append(chords[arcs > 0] / arcs[arcs > 0])
    ratio = np.concatenate(ratios)
    # A chord is never longer than its arc, so coarse sampling cannot be mistaken for this.
    if not ratio.size or np.median(ratio) < 3:
        return contents
    factor, unit = (10, "m/s") if np.median(ratio) < 300 else (1e4, "km/s")
    series = tuple(
        e if e.velocities is None else dataclasses.replace(e, velocities=factor * e.velocities)
        for e in ephemerides
    )
    note = f"the velocities match the positions only as {unit}, not dm/s, and were read so"
    return dataclasses.replace(contents, series=series, notes=(*contents.notes, note))
