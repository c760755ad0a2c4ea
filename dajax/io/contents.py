"""What a tracking file holds, and how a reader gathers it row by row."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch, Manoeuvre, Tracking
from dajax.astro.measurements.jumps import on_jumps
from dajax.astro.measurements.records import Refraction
from dajax.astro.time.epoch import time_scale
from dajax.io.source import Line, Source

UNNAMED = "unnamed"
_LONGEST_DELAY = 1e3
# The formats in which producers join one solution of an orbit to the next.
_JOINED = ("OEM", "Horizons")

# ISO text, (modified Julian day, seconds), or (year, month, day, hour, minute, second).
Stamp = str | tuple[float, ...]


class Hints(NamedTuple):
    """What the user says of things that a file may leave unsaid. See `read`."""

    object: str | None = None
    station: str | None = None
    time_scale: str | None = None
    frame: str | None = None
    round_trip: bool | None = None
    refraction: Refraction | None = None


@dataclass(frozen=True, eq=False)
class Unmodelled:
    """Records that were read, but that no measurement model of dajax can use.

    Attributes:
        object: The name of the satellite.
        epochs: The time of each record, `[records]`.
        what: What they are, or why they are left out.
    """

    object: str
    epochs: Epoch
    what: str

    def __len__(self) -> int:
        return len(self.epochs)


@dataclass(frozen=True, eq=False)
class Contents:
    """A tracking file: its usable series, and an account of the rest.

    Attributes:
        format: "SP3", "TDM", "OEM", "OPM", "CRD", "CPF", "AER", "Horizons" or "CSV".
        version: Of the format, if the file states one.
        time_scale: The first that the file declares.
        frame: The first reference frame that it declares, if any.
        records: Counted as the format does: positions, states, observation lines, ranges or rows.
        series: `Ephemeris` and `Tracking` tables in metres, seconds and radians, each in order of
            time.
        unmodelled: The records that dajax cannot use, with `what` they are and their `epochs`.
        aliases: Maps other names of an object to the one that its series carry.
        notes: What had to be assumed, and what the file says against its own data.
        manoeuvres: The burns that it announces, by the name of their object.
    """

    format: str
    version: str | None
    time_scale: str
    frame: str | None
    records: int
    series: tuple[Ephemeris | Tracking, ...] = field(repr=False)
    unmodelled: tuple[Unmodelled, ...] = field(repr=False)
    aliases: dict[str, str] = field(repr=False)
    notes: tuple[str, ...]
    manoeuvres: dict[str, tuple[Manoeuvre, ...]] = field(default_factory=dict, repr=False)

    @property
    def objects(self) -> list[str]:
        """The names of the objects in the file, sorted."""
        return sorted({part.object for part in (*self.series, *self.unmodelled)})


class Rows:
    """The rows of one series while its file is read."""

    def __init__(self, series: type, scale: str, fields: dict[str, Any]) -> None:
        self.series = series
        self.scale = scale
        self.fields = fields
        self.lines: list[Line] = []
        self.stamps: list[Stamp] = []
        self.shifts: list[float] = []
        self.columns: list[dict[str, Any]] = []

    def add(
        self, line: Line, stamp: Stamp, shift: float = 0.0, /, **columns: Any
    ) -> dict[str, Any]:
        """Add a row `shift` seconds after `stamp`. A later line may add to the columns returned."""
        self.shifts.append(shift)
        self.lines.append(line)
        self.stamps.append(stamp)
        self.columns.append(columns)
        return columns

    def keep(self, mask: np.ndarray) -> None:
        """Drop the rows for which `mask` is false."""
        self.lines = list(itertools.compress(self.lines, mask))
        self.stamps = list(itertools.compress(self.stamps, mask))
        self.shifts = list(itertools.compress(self.shifts, mask))
        self.columns = list(itertools.compress(self.columns, mask))

    def epochs(self) -> Epoch:
        """The time of each row, in the file's order."""
        if (largest := max(map(abs, self.shifts))) > _LONGEST_DELAY:
            raise self.lines[0].error(f"a delay of {largest:g} s applies to this record; check it")
        return to_epochs(self.lines, self.stamps, self.scale) + self.shifts

    def build(self, source: Source) -> Any:
        """The series, in order of time."""
        epochs = self.epochs()
        order = epochs.argsort()
        if self.series is not Unmodelled:
            for row in order[1:][epochs[order[1:]] - epochs[order[:-1]] == 0]:
                source.tally(self.lines[row], "a time is repeated, and both records are used")
        examples = {name: value for row in self.columns for name, value in row.items()}
        arrays = {}
        for name, example in examples.items():
            absent = np.full(np.shape(example), np.nan)
            arrays[name] = np.array([row.get(name, absent) for row in self.columns])[order]
        return self.series(epochs=epochs[order], **self.fields, **arrays)


class Collector:
    """Sorts a file's records into series. A series is known by its fields."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.records = 0
        self.aliases: dict[str, str] = {}
        self.manoeuvres: dict[str, tuple[Manoeuvre, ...]] = {}
        self._rows: dict[tuple[Any, ...], Rows] = {}

    def rows(self, series: type, scale: str, segment: int = 0, /, **fields: Any) -> Rows:
        """The rows of the `Ephemeris` or `Tracking` that has these fields."""
        key = (series, scale, segment, *fields.items())
        if key not in self._rows:
            self._rows[key] = Rows(series, scale, fields)
        return self._rows[key]

    def filled(self) -> list[Rows]:
        """Every series that has a row so far."""
        return [rows for rows in self._rows.values() if rows.lines]

    def skip(self, line: Line, stamp: Stamp, scale: str, object: str, what: str) -> None:
        """Count a record as unmodelled. `what` names it, in the plural."""
        self.rows(Unmodelled, scale, object=object, what=what).add(line, stamp)

    def finish(self, format: str, version: str | None, frame: str | None = None) -> Contents:
        filled = self.filled()
        if not self.records:
            raise self.source.cut_off(f"it has the header of a {format} file, and no records")
        parts = [rows.build(self.source) for rows in filled]
        if format in _JOINED:
            self._note_jumps([part for part in parts if isinstance(part, Ephemeris)])
        frames = (rows.fields["frame"] for rows in filled if "frame" in rows.fields)
        return Contents(
            format=format,
            version=version,
            time_scale=filled[0].scale,
            frame=frame or next(frames, None),
            records=self.records,
            series=tuple(part for part in parts if not isinstance(part, Unmodelled)),
            unmodelled=tuple(part for part in parts if isinstance(part, Unmodelled)),
            aliases=self.aliases,
            notes=self.source.notes,
            manoeuvres=self.manoeuvres,
        )

    def _note_jumps(self, parts: list[Ephemeris]) -> None:
        groups: dict[tuple[str, ...], list[Ephemeris]] = {}
        for part in parts:
            groups.setdefault((part.object, part.frame, part.center), []).append(part)
        for (name, *_), group in groups.items():
            epochs = Epoch.concatenate([part.epochs for part in group])
            order = epochs.argsort()
            positions = np.concatenate([part.positions for part in group])
            with contextlib.suppress(InputError):  # before 1972 there is no UTC to name one by
                for note in on_jumps(f"the positions of {name}", epochs[order], positions[order]):
                    self.source.note(note)


def declared_scale(line: Line, name: str) -> str:
    """The time scale that `line` names."""
    try:
        return time_scale(name[:60])
    except InputError as error:
        raise line.error(str(error)) from None


def to_epochs(lines: Sequence[Line], stamps: Sequence[Any], scale: str) -> Epoch:
    """Convert stamps of one form at once. A bad one is found by halving, and its line named."""
    try:
        if isinstance(stamps[0], str):
            return Epoch.parse(stamps, scale)
        convert = Epoch.from_mjd if len(stamps[0]) == 2 else Epoch.from_calendar
        return convert(*np.transpose(stamps), scale=scale)
    except InputError as error:
        if len(stamps) > 1:
            half = len(stamps) // 2
            to_epochs(lines[:half], stamps[:half], scale)
            to_epochs(lines[half:], stamps[half:], scale)
        raise lines[0].error(str(error)) from None
