"""What a tracking file holds, and how a reader gathers it row by row."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dajax._base.errors import InputError
from dajax.astro import Ephemeris, Epoch, Tracking
from dajax.astro.time import time_scale
from dajax.io.source import Line, Source

UNNAMED = "unnamed"
_LONGEST_DELAY = 1e3

# ISO text, (modified Julian day, seconds), or (year, month, day, hour, minute, second).
Stamp = str | tuple[float, ...]


class Hints(NamedTuple):
    """What the user says of things that a file may leave unsaid. See `read`."""

    object: str | None = None
    station: str | None = None
    time_scale: str | None = None
    frame: str | None = None
    round_trip: bool | None = None


@dataclass(frozen=True, eq=False)
class Unmodelled:
    """Records that were read but that no model of dajax can use. `what` says which."""

    object: str
    epochs: Epoch
    what: str

    def __len__(self) -> int:
        return len(self.epochs)


@dataclass(frozen=True, eq=False)
class Contents:
    """A tracking file: its usable `series`, each in order of time, and an account of the rest.

    `records` counts as the format does: positions, states, observation lines, ranges or rows.
    `time_scale` and `frame` are the first that the file declares. `aliases` maps other names of
    an object to the one that its series carry, and `notes` say what had to be assumed.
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

    @property
    def objects(self) -> list[str]:
        return sorted({part.object for part in (*self.series, *self.unmodelled)})


class Rows:
    """The rows of one series while its file is read."""

    def __init__(self, series: type, scale: str, fields: dict[str, Any]) -> None:
        self.series, self.scale, self.fields = series, scale, fields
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

    def build(self) -> Any:
        if (largest := max(map(abs, self.shifts))) > _LONGEST_DELAY:
            raise self.lines[0].error(f"a delay of {largest:g} s applies to this record; check it")
        epochs = to_epochs(self.lines, self.stamps, self.scale) + self.shifts
        order = epochs.argsort()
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
        self._rows: dict[tuple[Any, ...], Rows] = {}

    def rows(self, series: type, scale: str, segment: int = 0, /, **fields: Any) -> Rows:
        """The rows of the `Ephemeris` or `Tracking` that has these fields."""
        key = (series, scale, segment, *fields.items())
        if key not in self._rows:
            self._rows[key] = Rows(series, scale, fields)
        return self._rows[key]

    def skip(self, line: Line, stamp: Stamp, scale: str, object: str, what: str) -> None:
        self.rows(Unmodelled, scale, object=object, what=what).add(line, stamp)

    def finish(self, format: str, version: str | None, frame: str | None = None) -> Contents:
        filled = [rows for rows in self._rows.values() if rows.lines]
        if not self.records:
            raise self.source.cut_off(f"it has the header of a {format} file, and no records")
        parts = [rows.build() for rows in filled]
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
            notes=tuple(self.source.notes),
        )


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
