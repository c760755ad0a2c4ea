"""The cells of a CSV file: its header, its delimiter, and the columns that dajax knows."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dajax.astro.measurements.records import COMPONENTS
from dajax.io.csv import cells, columns
from dajax.io.csv.columns import ANGLES, DATES, LABELS, SKY, STATE, TIMES, UNITS, Column, recognise
from dajax.io.source import MAX_LINE_LENGTH, Line, Source, quoted

_MEASURED = set(itertools.chain(*COMPONENTS.values()))
TITLE_LINES = 100
# In a report of aligned columns, one space may stand inside a cell, and two or more divide cells.
# What a spreadsheet writes for a formula that failed. Such a row is data, and no remark.
_FAILED_CELL = re.compile(r"#(N/A|[A-Z/0]+[!?])")
ALIGNED = "  "


def find_header(source: Source) -> tuple[Line, str] | None:
    """The first line that names a time and a measurement, and the delimiter that shows it."""
    lines = source.text[:100_000].split("\n")[:TITLE_LINES]
    for (number, text), delimiter in itertools.product(enumerate(lines, 1), [*",;\t| ", ALIGNED]):
        names = next(csv_reader([text[:MAX_LINE_LENGTH]], delimiter), [])
        quantities = {column.quantity for column in map(recognise, names) if column}
        if delimiter == " " and 2 * len(quantities) <= len(text.split()):
            continue  # a sentence
        if quantities & {*DATES} and quantities & _MEASURED:
            return Line(source.name, number, text), delimiter
    return None


class Sheet:
    """The cells of the columns that dajax knows, with numbers in SI units.

    Args:
        source: The file.
        header: The line of names.
        delimiter: What divides the cells.

    Attributes:
        rows: The line of each row.
        cells: The text of each column's cells.
        names: Each column's name, as written.
        unused: The names of the other columns.
        mark: The decimal mark.
    """

    def __init__(self, source: Source, header: Line, delimiter: str) -> None:
        self.source = source
        self.header = header
        rows = data_rows(source, header, delimiter)
        _, names = next(rows)
        body = [row for row in rows if row[1] != names]
        known = {i: column for i, name in enumerate(names) if (column := recognise(name))}
        if body and _holds_units(body[0][1], known):
            units = dict(enumerate(body.pop(0)[1]))
            known = {i: _with_unit(column, units.get(i, "")) for i, column in known.items()}
        known = _without_alternatives(known)
        self._check(names, known, body)
        self.rows = [line for line, _ in body]
        self.names = {column: names[index] for index, column in known.items()}
        self.unused = [name for index, name in enumerate(names) if name and index not in known]
        self.cells = {
            column: [line._replace(text=row[index]) for line, row in body]
            for index, column in known.items()
        }
        numeric = [c for c in self.cells if c.quantity not in (*LABELS, "date", "time")]
        self.mark = cells.decimal_mark([cell for c in numeric for cell in self.cells[c]], delimiter)
        self._values = {
            (column.quantity, column.is_sigma): self._numbers(column)
            for column in known.values()
            if column.quantity in UNITS
        }
        if known.get(len(names) - 1) in numeric:
            source.check_last_number([row[len(names) - 1] for _, row in body[-20:]])

    def column(self, quantity: str) -> Column | None:
        """The column that holds a quantity, and not its standard deviation."""
        return next((c for c in self.cells if c.quantity == quantity and not c.is_sigma), None)

    def vector(self, row: int, names: Sequence[str], sigma: bool = False) -> list[float] | None:
        """Values of one row, with NaN for those absent; None if all are."""
        if not any((name, sigma) in self._values for name in names):
            return None
        values = [
            self._values[n, sigma][row] if (n, sigma) in self._values else math.nan for n in names
        ]
        return None if all(map(math.isnan, values)) else values

    def _check(
        self, names: list[str], known: dict[int, Column], body: list[tuple[Line, list[str]]]
    ) -> None:
        seen = {}
        for index, column in known.items():
            other = seen.setdefault((column.quantity, column.is_sigma), index)
            if other != index:
                both = f"{quoted(names[other])} and {quoted(names[index])}"
                raise self.header.error(f"the columns {both} hold the same thing; remove one")
        for group in (STATE[:3], STATE[3:]):
            missing = [name for name in group if (name, False) not in seen]
            if 0 < len(missing) < len(group):
                raise self.header.error(f"the column {missing[0]} is missing")
        for name in names:
            part = re.fullmatch(r"(.+)_(m|min|arcmin|minutes)", "_".join(columns.words_of(name)))
            whole = recognise(part[1]) if part else None
            if whole and whole.quantity in ANGLES and not whole.is_sigma:
                raise self.header.error(
                    f"{quoted(name)} is a part of an angle; join its parts, as in 10:30:15.2"
                )
        require_width(names, body)

    def _numbers(self, column: Column) -> np.ndarray:
        name = self.names[column]
        values = np.array([self._number(column, cell) for cell in self.cells[column]])
        limit = math.pi / 2 if column.quantity in ("elevation", "declination") else math.inf
        bad = values <= 0 if column.is_sigma else np.abs(values) > limit * (1 + 1e-12)
        if bad.any():
            cell = self.cells[column][int(bad.argmax())]
            rule = "must be positive" if column.is_sigma else "cannot pass 90 degrees"
            raise cell.error(f"{quoted(name)} is {cell.text}, and {rule}")
        return values

    def _number(self, column: Column, cell: Line) -> float:
        units = UNITS[column.quantity]
        size = units.get(column.unit)
        if column.quantity in ANGLES and not column.is_sigma and (size or not column.unit):
            usual = columns.HOUR if column.quantity == "right_ascension" else columns.DEGREE
            if (angle := cells.sexagesimal(cell, size or usual)) is not None:
                return angle
        value = cells.to_value(cell, self.mark, self.names[column])
        if size is None and not math.isnan(value):
            example = next(iter(units)).replace("_s", "/s")
            raise self.header.error(
                f"the column {quoted(self.names[column])} needs a unit that dajax knows, as in "
                f"'{column.quantity} ({example})'"
            )
        return value * (size or 1.0) + (273.15 if column.unit in columns.CELSIUS else 0.0)


def _with_unit(column: Column, text: str) -> Column:
    """With the unit or the time scale that the row under the header gives it."""
    unit = "_".join(columns.words_of(text))
    if column.quantity in TIMES and unit in columns.SCALES:
        return column._replace(system=column.system or columns.SCALES[unit])
    return column._replace(unit=column.unit or unit)


def _without_alternatives(known: dict[int, Column]) -> dict[int, Column]:
    """Of columns that give one thing in several frames or time scales, those in the first."""
    dropped = set()
    for group, leaders in ((STATE, STATE[:3]), (SKY, SKY), *(([t], [t]) for t in TIMES)):
        leading = [c for c in known.values() if c.quantity in leaders and not c.is_sigma]
        plain = {c.quantity for c in leading if not c.system}
        first = next((c.system for c in leading if c.quantity not in plain), "")
        dropped |= {
            i for i, c in known.items() if c.quantity in group and c.system not in ("", first)
        }
    return {index: column for index, column in known.items() if index not in dropped}


def csv_reader(lines: list[str], delimiter: str, strict: bool = False) -> Any:
    if delimiter == ALIGNED:
        lines = [re.sub(r" {2,}", "\t", line.strip()) for line in lines]
        delimiter = "\t"
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def data_rows(source: Source, header: Line, delimiter: str) -> Iterator[tuple[Line, list[str]]]:
    """The header and the rows below it, without blank rows, rules and remarks."""
    lines = source.text.split("\n")[header.number - 1 :]
    for number, text in enumerate(lines, header.number):
        Line(source.name, number, text).check_length()
    reader = csv_reader(lines, delimiter, strict=True)
    while True:
        line = Line(source.name, header.number + reader.line_num, "")
        try:
            row = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise line.error(f"a quote is not closed where it should be ({error})") from None
        is_rule = all(re.fullmatch(r"(-{2,}|={2,})?", cell) for cell in row)
        is_remark = not is_rule and row[0].startswith("#") and not _FAILED_CELL.fullmatch(row[0])
        if line.number == header.number or not (is_rule or is_remark):
            yield line, row


def _holds_units(row: list[str], known: dict[int, Column]) -> bool:
    """Whether the row under the header gives units: it does if it has no number or date."""
    texts = [row[i] for i, c in known.items() if i < len(row) and c.quantity not in LABELS]
    return not any(re.search(r"\d\d|^\W*\d", cell) for cell in texts)


def require_width(names: Sequence[str], body: Sequence[tuple[Line, Sequence[str]]]) -> int:
    """The number of cells that a header names, which every row must have."""
    width = max(index for index, name in enumerate(names) if name) + 1
    for line, row in body:
        if len(row) < width:
            raise line.error(f"{len(row)} cells under {width} names; the row may be cut off")
        if any(row[width:]):
            raise line.error(
                f"more cells than the {width} names; decimal commas need semicolons between "
                "the cells"
            )
    return width
