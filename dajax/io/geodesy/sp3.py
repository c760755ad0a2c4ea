"""Standard Product 3 (SP3), versions a to d: precise orbits of navigation and geodetic satellites.

Positions are in kilometres and velocities in decimetres a second, at evenly spaced epochs.
"""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from dajax._base.errors import Note
from dajax.astro.geometry.frames import known_frame
from dajax.astro.measurements.records import Ephemeris
from dajax.io.collector import Collector, Stamp, declared_scale
from dajax.io.contents import RECORDS, Contents
from dajax.io.file_format import FileFormat, Hints
from dajax.io.geodesy.sp3_epochs import read_epochs
from dajax.io.source import Line, Source, quoted, to_number

# The first version had no letter, and then only a whole date tells the line from a comment.
_SIGNATURE = r"#([a-d][pv ]\d{4} | [pv ]\d{4}( +\d\d?){5}\.\d+ +\d)"

# The Earth-fixed frames of GLONASS, Galileo and BeiDou, which follow the ITRF to centimetres.
_GNSS_FRAMES = r"(PZ-?90|GTRF|CGCS|BDCS)[\d.]*"
_ORBIT_TYPES = {"EXT": "extrapolated or predicted (EXT)", "BCT": "a broadcast one (BCT)"}
# A missing clock value is written as 999999.999999, and some writers do so for a position too.
_ABSENT = 999999
# Columns of a position record, from 0.
_EXPONENTS = (slice(61, 63), slice(64, 66), slice(67, 69))
_MANOEUVRE = slice(78, 79)
_PREDICTED = slice(79, 80)
# The standard deviation that positions get by default, in millimetres.
_TYPICAL_STD = 1000
# Velocities in m/s are read 10 times too small, and those in km/s 10,000 times. These ratios of the
# true to the stated speed separate the three cases.
_RATIO_FOR_M_S = 3
_RATIO_FOR_KM_S = 300


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Read an SP3 file. Numbers are found by spaces, since some agencies shift their columns."""
    words = first._replace(text=first.text[3:]).fields(7, "the first line of an SP3 file")
    promised = first.integer(words[6], "the number of epochs")
    # The frame follows the optional "data used" field, and precedes the orbit type.
    named = re.search(r"(\S+)\s+(FIT|EXT|BCT|HLM)\b", first.text, re.IGNORECASE)
    # Without a known orbit type, the frame is read from its standard columns.
    label = named[1] if named else first.text[46:51].strip()
    frame = _frame(source, label, hints)
    lines = list(source.lines(first.number + 1))
    inside = itertools.takewhile(lambda line: line.text[:3].upper() != "EOF", lines)
    epochs = read_epochs(source, first, [line for line in inside if line.text[0] == "*"])
    body = _RecordReader(source, _scale(source, hints), frame, iter(epochs))
    for line in lines:
        body.read(line)
    body.check_whole(promised)
    origin = named and _ORBIT_TYPES.get(named[2].upper())
    if origin:
        source.note_record(
            first, f"the header says that the orbit is {origin}", body.collector.records
        )
    # The label of an Earth-fixed frame names its realisation. Any other label is an abbreviation.
    declared = label if frame == "ITRF" else frame
    contents = body.collector.finish("SP3", first.text[1].strip().lower() or None, declared or None)
    return _with_velocities_checked(contents)


def _frame(source: Source, label: str, hints: Hints) -> str:
    """Give the standard name of the frame, whose label is any five characters."""
    if frame := known_frame(label):
        return frame
    if re.fullmatch(_GNSS_FRAMES, label, re.IGNORECASE):
        return "ITRF"
    inertial = re.fullmatch(r"INERT\w*|ECI\w*", label, re.IGNORECASE)
    frame = hints.frame or ("GCRF" if inertial else "ITRF")
    advice = "" if hints.frame else "; else set `frame`"
    source.note(f"the frame {quoted(label)} is not known, and is taken as {frame}{advice}")
    return frame


def _scale(source: Source, hints: Hints) -> str:
    """Find the time scale: the header's, or else the user's, or else GPS time."""
    line = source.find("%c")
    # The scale is the fourth word of the first %c line, where "ccc" is the placeholder for none.
    name = "".join(line.text.split()[3:4]) if line else ""
    if line and name.lower() not in ("", "ccc"):
        return declared_scale(line, name)
    if not hints.time_scale:
        source.note("no time scale is declared, so it is GPS, as in SP3-a")
    return hints.time_scale or "GPS"


class _RecordReader:
    """Reads the lines after the first, one at a time, and collects their records."""

    def __init__(self, source: Source, scale: str, frame: str, stamps: Iterator[Stamp]) -> None:
        self.source = source
        self.scale = scale
        self.frame = frame
        self.stamps = stamps
        # Accuracies are in millimetres: powers of 2 in the header, and of `base` in a record.
        self.base = 0.0
        self.listed: list[str] = []
        self.exponents: list[float] = []
        self.collector = Collector(source)
        # The line and the time of the current epoch.
        self.epoch: tuple[Line, Stamp] | None = None
        self.records_at_epoch: list[int] = []
        # Each satellite's row at the current epoch, to which a velocity record may add.
        self.latest: dict[str, dict[str, object]] = {}
        # The last few z coordinates as written, whose digits show whether the file is cut off.
        self.last_z: list[str] = []
        self.ended = False

    def read(self, line: Line) -> None:
        """Read one line, whose first characters give its type."""
        text = line.text.upper()
        if text.startswith(("#", "+", "%", "/*")) and not self.ended:
            return self._header(text)
        if self.ended:
            if re.match(r"\* +\d{4} ", text):
                raise line.error("records follow the EOF line; give each SP3 file on its own")
        elif text.startswith("EOF"):
            self.ended = True
        elif text[0] == "*":
            self.epoch = line, next(self.stamps)
            self.records_at_epoch.append(0)
            self.latest = {}
        elif self.epoch and text[0] in "PV":
            self._vector(line, text, self.epoch)
        elif self.epoch and self.latest and text.startswith(("EP", "EV")):
            name = next(reversed(self.latest))
            self.collector.skip(*self.epoch, self.scale, name, "correlation records")
        else:
            raise line.error(f"{quoted(line.text)} is not an SP3 record that can stand here")

    def _header(self, text: str) -> None:
        """Read the list of satellites and their accuracies from a line of the header."""
        # A "+" line lists 17 satellites, and a "++" line their accuracies, in 3 columns each.
        slots = [text[start : start + 3] for start in range(9, 60, 3)]
        if text.startswith("++"):
            self.exponents += map(to_number, slots)
        elif text.startswith("+"):
            self.listed += map(_satellite, slots)
        elif text.startswith("%F") and not self.base:
            self.base = to_number("".join(text.split()[1:2]))

    @functools.cached_property
    def accuracy(self) -> dict[str, float]:
        """The header's exponent for each satellite, once the header has been read."""
        return dict(zip(self.listed, self.exponents, strict=False))

    def _vector(self, line: Line, text: str, epoch: tuple[Line, Stamp]) -> None:
        """Read a position or a velocity record."""
        if not (name := _satellite(text[1:4])):
            raise line.error(f"{quoted(text[1:4])} is not a satellite, such as G01 or L52")
        # A large negative number fills its field and touches the one before it.
        numbers = line._replace(text=re.sub(r"(?<=\d)-", " -", text[4:]))
        words = numbers.fields(3, "a position or velocity record")
        x, y, z = (line.real(word, "a coordinate") for word in words[:3])
        # Three zeros also mark a vector as absent.
        present = bool(x or y or z) and not 0 <= max(abs(x), abs(y), abs(z)) - _ABSENT < 1
        self.records_at_epoch[-1] += 1
        self.last_z = [*self.last_z[-3:], words[2]]
        if text[0] == "V":
            if name not in self.latest:
                raise line.error(f"a velocity of {name} has no position before it")
            if present:
                self.latest[name]["velocities"] = (x / 10, y / 10, z / 10)
            return
        if name in self.latest:
            raise line.error(f"{name} has two positions at one epoch; an epoch line is missing")
        self.collector.records += 1
        if present:
            self._note_flags(line, text, name)
            rows = self.collector.rows(Ephemeris, self.scale, object=name, frame=self.frame)
            self.latest[name] = rows.add(*epoch, positions=(1e3 * x, 1e3 * y, 1e3 * z))
        else:
            self.latest[name] = {}
            self.collector.skip(*epoch, self.scale, name, "positions marked as absent")
        # The clock has a decimal point, which tells it from the accuracy exponents that may follow.
        if len(words) > 3 and "." in words[3] and line.real(words[3], "the clock") < _ABSENT:
            self.collector.skip(*epoch, self.scale, name, "clock offsets")
        if text[_MANOEUVRE] == "M":
            self.source.note_record(line, f"a manoeuvre of {name} is flagged")

    def _note_flags(self, line: Line, text: str, name: str) -> None:
        """Add notes for a position that is predicted, or whose stated accuracy is poor."""
        if text[_PREDICTED] == "P":
            self.source.note_record(line, "positions flagged as predicted, not observed, are used")
        poor = self.accuracy.get(name, 0.0) > math.log2(_TYPICAL_STD)
        if self.base > 1 and text[_EXPONENTS[0].start :]:
            limit = math.log(_TYPICAL_STD, self.base)
            poor = poor or any(to_number(text[columns]) > limit for columns in _EXPONENTS)
        if poor:
            self.source.note_record(
                line, "positions whose stated accuracy is worse than 1 m are used"
            )

    def check_whole(self, promised: int) -> None:
        """Refuse a cut-off file. A complete one may lack EOF or miscount epochs, not both."""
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


@functools.lru_cache(maxsize=1000)
def _satellite(code: str) -> str:
    """Give a satellite's name, or an empty string. A code without a letter is of GPS."""
    parts = re.fullmatch(r"([A-Z ])([ \d]\d)", code)
    return f"{parts[1].strip() or 'G'}{int(parts[2]):02}" if parts else ""


def _with_velocities_checked(contents: Contents) -> Contents:
    """Rescale velocities that the positions show to be in m/s or km/s, and not in dm/s."""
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
    if not ratio.size or np.median(ratio) < _RATIO_FOR_M_S:
        return contents
    factor, unit = (10, "m/s") if np.median(ratio) < _RATIO_FOR_KM_S else (1e4, "km/s")
    series = tuple(
        e if e.velocities is None else dataclasses.replace(e, velocities=factor * e.velocities)
        for e in ephemerides
    )
    note = f"the velocities match the positions only as {unit}, not dm/s, and were read so"
    return dataclasses.replace(contents, series=series, notes=(*contents.notes, Note(note, "file")))


FORMAT = FileFormat("SP3", RECORDS, _SIGNATURE, parse)
