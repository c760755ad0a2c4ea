"""Columns of numbers from a CSV file: the samples of a known input, or a sensor's values."""

import itertools
import math
from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

import numpy as np

from dajax._base.errors import InputError
from dajax.io.csv import cells
from dajax.io.csv.table import CsvTable, Header, candidate_headers, find_header, numeric_rows
from dajax.io.source import Line, Source, fold, load, quoted


class Samples(NamedTuple):
    """The samples of an input: `times` is `[K]` or None, and `values` is `[K, columns]`."""

    times: np.ndarray | None
    values: np.ndarray
    notes: tuple[str, ...]


def read_samples(
    path: str | PathLike[str], time: str | None, columns: Sequence[str], jumps: bool = True
) -> Samples:
    """Read a table whose header names the columns. No unit is converted.

    Args:
        path: The file.
        time: The name of the column of times. Without one, the rows are evenly spaced, so none
            may be missing.
        columns: The names of the columns of values.
        jumps: Whether two rows may have one time.

    Returns:
        The rows that have values.
    """
    source = load(path)
    wanted = [*columns] if time is None else [time, *columns]
    table = CsvTable(source, _find_header(source, wanted))
    header = table.header.line
    indices = [_index(header, table.names, name) for name in wanted]
    first_row = table.lines[:1]
    if time is not None and table.take_units(indices):
        source.note(f"line {first_row[0].number} is taken for units, which are not converted")
    lines = table.lines
    if not lines:
        raise header.error("there is no row of numbers below this header")
    numbers = _numbers(table, indices)

    # A row with a time and no value belongs to another signal in the same log, and is skipped.
    empty = np.isnan(numbers)
    skipped = np.asarray(empty[:, 1:].all(axis=1) & (time is not None))
    for row, column in np.argwhere(empty & ~skipped[:, None])[:1]:
        raise lines[row].error(f"{quoted(wanted[column])} has no value")
    if time is None:
        _require_unbroken([header, *lines])
        return Samples(None, numbers, source.notes)
    if skipped.all():
        raise header.error(f"the column {quoted(columns[0])} is empty")
    for line in itertools.compress(lines, skipped):
        source.note_record(line, f"rows without {quoted(columns[0])} are left out")
    numbers = numbers[~skipped]
    _require_rising(numbers[:, 0], list(itertools.compress(lines, ~skipped)), jumps)
    return Samples(numbers[:, 0], numbers[:, 1:], source.notes)


def read_rows(path: str | PathLike[str], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Read a table of a time and a sensor's values by position, so that it needs no header.

    Args:
        path: The file.
        size: The number of values after each time. An empty cell or NaN is a gap.

    Returns:
        The times in order, `[rows]`, and the values, `[rows, size]`.
    """
    rows = []
    for line, (time, *words) in numeric_rows(load(path)):
        if len(words) < size or any(words[size:]):
            raise line.error(f"it has {len(words)} values after the time; the sensor gives {size}")
        values = [math.nan if fold(x) in ("", "nan") else line.real(x, "value") for x in words]
        rows.append([line.real(time, "time"), *values[:size]])
    if not rows:
        raise InputError(f"{path} has no row of numbers")
    table = np.array(sorted(rows, key=lambda row: row[0]))
    return table[:, 0], table[:, 1:]


def _find_header(source: Source, wanted: Sequence[str]) -> Header:
    """Find the header that names every wanted column, or report the line that comes closest."""

    def missing(header: Header) -> list[str]:
        names = set(map(fold, header.names))
        return [name for name in wanted if fold(name) not in names]

    if header := find_header(source, lambda header: not missing(header)):
        return header
    closest = min(candidate_headers(source), key=lambda h: (len(missing(h)), len(h.names) < 2))
    listed = ", ".join(quoted(name) for name in closest.names[:20] if name)
    seen = f"; line {closest.line.number} has {listed}" if listed else ""
    column = quoted(missing(closest)[0])
    raise InputError(f"{source.name} has no header that names a column {column}{seen}")


def _index(header: Line, names: list[str], name: str) -> int:
    """Find a column by its name. Letter case counts only between columns such as t and T."""
    exact = [index for index, other in enumerate(names) if other == name]
    found = exact or [index for index, other in enumerate(names) if fold(other) == fold(name)]
    if len(found) != 1:
        raise header.error(f"{len(found)} columns are named {quoted(name)}; there must be one")
    return found[0]


def _numbers(table: CsvTable, indices: Sequence[int]) -> np.ndarray:
    """Convert these columns to an array `[rows, columns]`, with NaN for an empty cell."""
    table.check_width()
    table.check_end(indices)
    columns = [table.column(index) for index in indices]
    mark = cells.decimal_mark(list(itertools.chain(*columns)), table.header.delimiter)
    numbers = [
        [cells.to_value(cell, mark, table.names[index]) for cell in column]
        for index, column in zip(indices, columns, strict=True)
    ]
    return np.column_stack(numbers)


def _require_unbroken(lines: Sequence[Line]) -> None:
    """Refuse a gap between the lines of a table that has no column of times."""
    for before, line in itertools.pairwise(lines):
        if line.number > before.number + 1:
            raise line._replace(number=before.number + 1).error(
                "no sample is here. Without a column of times, a lost row would shift all later "
                "ones; fill the line or delete it"
            )


def _require_rising(times: np.ndarray, lines: Sequence[Line], jumps: bool) -> None:
    """Refuse times that fall, and times that repeat unless `jumps` allows that."""
    gaps = np.diff(times, prepend=-math.inf)
    for row in np.flatnonzero(gaps < 0 if jumps else gaps <= 0)[:1]:
        fix = "sort the rows by time" if gaps[row] else "a cubic hold needs distinct times"
        raise lines[row].error(f"the time {times[row]:.15g} follows {times[row - 1]:.15g}; {fix}")
