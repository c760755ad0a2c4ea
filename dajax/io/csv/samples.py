"""Named columns of numbers from a CSV file: the samples of a known input."""

import itertools
import math
import re
from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

import numpy as np

from dajax._base.errors import InputError
from dajax.io.csv import cells
from dajax.io.csv.sheet import ALIGNED, TITLE_LINES, csv_reader, data_rows, require_width
from dajax.io.source import MAX_LINE_LENGTH, Line, Source, fold, load, quoted

_DELIMITERS = (*",;\t|", ALIGNED, " ")
_SPREADSHEET_ERROR = re.compile(r'^[ "]{0,80}(#(?:N/A|DIV/0!|[A-Z]{3,5}[!?]))', re.MULTILINE)

_Row = tuple[Line, list[str]]


class Samples(NamedTuple):
    """`values` is `[K, columns]`. `times` is `[K]`, or None if no column gave them."""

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
    header, delimiter = _find_header(source, wanted)
    _refuse_lost_rows(source)
    (_, names), *body = data_rows(source, header, delimiter)
    body = [row for row in body if row[1] != names]
    names = _uncommented(names)
    if delimiter.strip(" ") == "" and names[0] == "#" and body and len(body[0][1]) < len(names):
        del names[0]  # the mark of a remark, and no column
    indices = [_index(header, names, name) for name in wanted]
    if time is not None and body and _holds_units(body[0][1], indices):
        source.note(f"line {body.pop(0)[0].number} is taken for units, which are not converted")
    if not body:
        raise header.error("there is no row of numbers below this header")
    table = _numbers(source, names, indices, body, delimiter)
    lines = [line for line, _ in body]

    empty = np.isnan(table)
    skipped = np.asarray(empty[:, 1:].all(axis=1) & (time is not None))
    for row, column in np.argwhere(empty & ~skipped[:, None])[:1]:
        raise lines[row].error(f"{quoted(wanted[column])} has no value")
    if time is None:
        _require_unbroken([header, *lines])
        return Samples(None, table, source.notes)
    if skipped.all():
        raise header.error(f"the column {quoted(columns[0])} is empty")
    for line in itertools.compress(lines, skipped):
        source.tally(line, f"rows without {quoted(columns[0])} are left out")
    table = table[~skipped]
    _require_rising(table[:, 0], list(itertools.compress(lines, ~skipped)), jumps)
    return Samples(table[:, 0], table[:, 1:], source.notes)


def _find_header(source: Source, wanted: Sequence[str]) -> tuple[Line, str]:
    """The first line that names every wanted column, and the delimiter that shows it."""
    lines = list(enumerate(source.text.split("\n", TITLE_LINES)[:TITLE_LINES], 1))
    closest: tuple[int, int, list[str]] = (0, 0, [])
    for delimiter, (number, text) in itertools.product(_DELIMITERS, lines):
        names = _uncommented(next(csv_reader([text[:MAX_LINE_LENGTH]], delimiter), []))
        found = sum(fold(name) in map(fold, names) for name in wanted)
        if found == len(wanted):
            return Line(source.name, number, text), delimiter
        if found > closest[0] or (len(names) > 1 and not closest[2]):
            closest = found, number, names
    _, number, names = closest
    missing = next(name for name in wanted if fold(name) not in map(fold, names))
    listed = ", ".join(quoted(name) for name in names[:20] if name)
    seen = f"; line {number} has {listed}" if listed else ""
    raise InputError(f"{source.name} has no header that names a column {quoted(missing)}{seen}")


def _refuse_lost_rows(source: Source) -> None:
    """A failed formula in the first column starts with #, and must not pass for a remark."""
    if error := _SPREADSHEET_ERROR.search(source.text):
        line = Line(source.name, source.text.count("\n", 0, error.start()) + 1, "")
        raise line.error(f"{quoted(error[1])} is a spreadsheet's error; mend or delete the row")


def _uncommented(names: list[str]) -> list[str]:
    """Without the # that NumPy writes before a header. Alone, it may head a column of counts."""
    return [re.sub(r"^#\s*(?=\S)", "", name.strip()) for name in names]


def _index(header: Line, names: list[str], name: str) -> int:
    """Letter case counts only where it tells two columns apart, as t and T."""
    exact = [index for index, other in enumerate(names) if other == name]
    found = exact or [index for index, other in enumerate(names) if fold(other) == fold(name)]
    if len(found) != 1:
        raise header.error(f"{len(found)} columns are named {quoted(name)}; there must be one")
    return found[0]


def _holds_units(row: list[str], indices: Sequence[int]) -> bool:
    """Whether each wanted cell is a word, and none a number or the mark of a missing one."""
    texts = [row[index] if index < len(row) else "" for index in indices]
    words = [text for text in texts if fold(text) not in cells._MISSING]
    return bool(words) and not any(re.match(r"\W*(\d(?!/)|inf)", fold(text)) for text in words)


def _numbers(
    source: Source, names: list[str], indices: Sequence[int], body: list[_Row], delimiter: str
) -> np.ndarray:
    """`[rows, columns]`, with NaN for an empty cell."""
    width = require_width(names, body)
    if width - 1 in indices:
        source.check_last_number([row[width - 1] for _, row in body[-20:]])
    columns = [[Line(line.file, line.number, row[i]) for line, row in body] for i in indices]
    mark = cells.decimal_mark(list(itertools.chain(*columns)), delimiter)
    return np.column_stack(
        [
            [cells.to_value(cell, mark, names[index]) for cell in column]
            for index, column in zip(indices, columns, strict=True)
        ]
    )


def _require_unbroken(lines: Sequence[Line]) -> None:
    for before, line in itertools.pairwise(lines):
        if line.number > before.number + 1:
            raise line._replace(number=before.number + 1).error(
                "no sample is here. Without a column of times, a lost row would shift all later "
                "ones; fill the line or delete it"
            )


def _require_rising(times: np.ndarray, lines: Sequence[Line], jumps: bool) -> None:
    gaps = np.diff(times, prepend=-math.inf)
    for row in np.flatnonzero(gaps < 0 if jumps else gaps <= 0)[:1]:
        mend = "sort the rows by time" if gaps[row] else "a cubic hold needs distinct times"
        raise lines[row].error(f"the time {times[row]:.15g} follows {times[row - 1]:.15g}; {mend}")
