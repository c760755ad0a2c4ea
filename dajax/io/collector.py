"""Collecting the records of a file, row by row, into series with their epochs."""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dajax._base.errors import InputError
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.measurements.jumps import on_jumps
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.epoch import Epoch
from dajax.astro.time.gregorian import day_number
from dajax.astro.time.scales import time_scale
from dajax.io.contents import Contents, Unmodelled
from dajax.io.source import Line, Source

# A longer correction to a time tag, in seconds, is taken to be a mistake in the file.
_LONGEST_DELAY = 1e3

# A time as it was read: ISO 8601 text, or a modified Julian day and the seconds of that day.
Stamp = str | tuple[float, float]


class SeriesBuilder:
    """The rows of one `Ephemeris`, `Tracking` or `Unmodelled` series while its file is read."""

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
        largest = max(map(abs, self.shifts))
        if largest > _LONGEST_DELAY:
            raise self.lines[0].error(f"a delay of {largest:g} s applies to this record; check it")
        return to_epochs(self.lines, self.stamps, self.scale) + self.shifts

    def build(self, source: Source | None = None) -> Any:
        """Make the series, with its rows in order of time. A `source` gets notes on them."""
        epochs = self.epochs()
        order = epochs.argsort()
        if source and self.series is not Unmodelled:
            for row in order[1:][epochs[order[1:]] - epochs[order[:-1]] == 0]:
                source.note_record(self.lines[row], "a time is repeated, and both records are used")
        # A column that only some rows have is filled with NaN in the others.
        examples = {name: value for row in self.columns for name, value in row.items()}
        arrays = {}
        for name, example in examples.items():
            absent = np.full(np.shape(example), np.nan)
            arrays[name] = np.array([row.get(name, absent) for row in self.columns])[order]
        return self.series(epochs=epochs[order], **self.fields, **arrays)


class Collector:
    """Sorts a file's records into series: records with the same fields share a series."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.records = 0
        self.aliases: dict[str, str] = {}
        self.manoeuvres: dict[str, tuple[Manoeuvre, ...]] = {}
        self._rows: dict[tuple[Any, ...], SeriesBuilder] = {}

    def rows(self, series: type, scale: str, segment: int = 0, /, **fields: Any) -> SeriesBuilder:
        """Find or start the series of this type that has these fields."""
        key = (series, scale, segment, *fields.items())
        if key not in self._rows:
            self._rows[key] = SeriesBuilder(series, scale, fields)
        return self._rows[key]

    def filled(self) -> list[SeriesBuilder]:
        """List the series that have at least one row so far."""
        return [rows for rows in self._rows.values() if rows.lines]

    def skip(self, line: Line, stamp: Stamp, scale: str, object: str, what: str) -> None:
        """Count a record as unmodelled. `what` names it, in the plural."""
        self.rows(Unmodelled, scale, object=object, what=what).add(line, stamp)

    def finish(
        self, format: str, version: str | None, frame: str | None = None, note_jumps: bool = False
    ) -> Contents:
        """Build the result. `note_jumps` is for formats that join several solutions of an orbit."""
        filled = self.filled()
        if not self.records:
            raise self.source.cut_off(f"it has the header of a {format} file, and no records")
        parts = [rows.build(self.source) for rows in filled]
        if note_jumps:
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
        """Note where the positions of an object jump, within a series or between two."""
        groups: dict[tuple[str, ...], list[Ephemeris]] = {}
        for part in parts:
            groups.setdefault((part.object, part.frame, part.center), []).append(part)
        for (name, *_), group in groups.items():
            epochs = Epoch.concatenate([part.epochs for part in group])
            order = epochs.argsort()
            positions = np.concatenate([part.positions for part in group])
            with contextlib.suppress(InputError):  # a note gives UTC, which starts in 1972
                for note in on_jumps(f"the positions of {name}", epochs[order], positions[order]):
                    self.source.note(note)


def declared_scale(line: Line, name: str) -> str:
    """Give the standard name of a time scale, or an error that names `line`."""
    try:
        return time_scale(name[:60])
    except InputError as error:
        raise line.error(str(error)) from None


def to_epochs(lines: Sequence[Line], stamps: Sequence[Any], scale: str) -> Epoch:
    """Convert stamps of one form together. A bad one is found by bisection, to name its line."""
    try:
        if isinstance(stamps[0], str):
            return Epoch.parse(stamps, scale)
        return Epoch.from_mjd(*np.transpose(stamps), scale=scale)
    except InputError as error:
        if len(stamps) > 1:
            half = len(stamps) // 2
            to_epochs(lines[:half], stamps[:half], scale)
            to_epochs(lines[half:], stamps[half:], scale)
        raise lines[0].error(str(error)) from None


def to_epoch(line: Line, scale: str) -> Epoch:
    """Convert the text of a line to one instant."""
    return to_epochs([line], [line.text], scale)[0]


# Consecutive records mostly share their date.
_cached_day_number = functools.lru_cache(maxsize=1024)(day_number)


def to_day(line: Line, year: int, month: int = 1, day: int = 1) -> int:
    """Convert a calendar date to its modified Julian day, or raise an error that names `line`."""
    try:
        return int(_cached_day_number(year, month, day))
    except InputError as error:
        raise line.error(str(error)) from None
