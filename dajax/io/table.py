"""Tracking data as CSV: a column of times, and columns named for a quantity and its unit."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import get_args

import numpy as np

from dajax.astro import Ephemeris, Tracking
from dajax.astro.records import COMPONENTS, Kind
from dajax.io import cells
from dajax.io.columns import LABELS, TIMES, UNITS, Column, recognise, words_of
from dajax.io.contents import UNNAMED, Collector, Contents, Hints, Stamp, declared_scale
from dajax.io.source import MAX_LINE_LENGTH, Line, Source, fold, quoted, tidy

_POSITION, _VELOCITY = COMPONENTS["position"], COMPONENTS["velocity"]
_WEATHER = ("pressure", "temperature", "humidity")
_MEASURED = set(itertools.chain(*COMPONENTS.values()))
_TITLE_LINES = 100


def find_header(source: Source) -> tuple[Line, str] | None:
    """The first line that names a time and a measurement, and the delimiter that shows it."""
    lines = source.text[:100_000].split("\n")[:_TITLE_LINES]
    for (number, text), delimiter in itertools.product(enumerate(lines, 1), ",;\t| "):
        names = next(csv.reader([text[:MAX_LINE_LENGTH]], delimiter=delimiter), [])
        quantities = {column.quantity for column in map(recognise, names) if column}
        if delimiter == " " and 2 * len(quantities) <= len(text.split()):
            continue  # a sentence
        if quantities & {*TIMES} and quantities & _MEASURED:
            return Line(source.name, number, text), delimiter
    return None


def parse(source: Source, header: Line, delimiter: str, hints: Hints) -> Contents:
    table = _Table(source, header, delimiter)
    collector = Collector(source)
    collector.records = len(table.rows)
    if not table.rows:
        return collector.finish("CSV", None)
    stamps = table.stamps()
    labels = _labels(table, hints)
    for row, (line, stamp) in enumerate(zip(table.rows, stamps, strict=True)):
        label = {key: column[row] for key, column in labels.items()}
        scale = declared_scale(line, label["time_scale"])
        used = _add_position(collector, table, row, stamp, scale, label)
        for kind in get_args(Kind):
            used |= _add_tracking(collector, table, row, stamp, scale, label, kind, hints)
        if not used:
            collector.skip(line, stamp, scale, label["object"], "rows without a whole measurement")
    return collector.finish("CSV", None)


class _Table:
    """The cells of the columns that dajax knows, with numbers in SI units."""

    def __init__(self, source: Source, header: Line, delimiter: str) -> None:
        self.source, self.header = source, header
        rows = _rows(source, header, delimiter)
        _, names = next(rows)
        body = [row for row in rows if row[1] != names]
        columns = {i: column for i, name in enumerate(names) if (column := recognise(name))}
        if body and _holds_units(body[0][1], columns):
            units = dict(enumerate(body.pop(0)[1]))
            for i, column in columns.items():
                columns[i] = column._replace(
                    unit=column.unit or "_".join(words_of(units.get(i, "")))
                )
        self._check(names, columns, body)
        self.rows = [line for line, _ in body]
        self.cells = {
            column: [line._replace(text=row[index]) for line, row in body]
            for index, column in columns.items()
        }
        numeric = [c for c in self.cells if c.quantity in (*UNITS, "mjd", "jd")]
        self.mark = cells.decimal_mark([cell for c in numeric for cell in self.cells[c]], delimiter)
        self.values = {
            (column.quantity, column.is_sigma): self._numbers(column, names[index])
            for index, column in columns.items()
            if column.quantity in UNITS
        }
        if columns.get(len(names) - 1) in numeric:
            source.check_last_number([row[len(names) - 1] for _, row in body[-20:]])

    def _check(
        self, names: list[str], columns: dict[int, Column], body: list[tuple[Line, list[str]]]
    ) -> None:
        seen = {}
        for index, (quantity, _, is_sigma) in columns.items():
            other = seen.setdefault((quantity, is_sigma), index)
            if other != index:
                both = f"{quoted(names[other])} and {quoted(names[index])}"
                raise self.header.error(f"the columns {both} hold the same thing; remove one")
        for group in (_POSITION, _VELOCITY):
            missing = [name for name in group if (name, False) not in seen]
            if 0 < len(missing) < len(group):
                raise self.header.error(f"the column {missing[0]} is missing")
        width = max(index for index, name in enumerate(names) if name) + 1
        for line, row in body:
            if len(row) < width:
                raise line.error(f"{len(row)} cells under {width} names; the row may be cut off")
            if any(row[width:]):
                raise line.error(
                    f"more cells than the {width} names; decimal commas need semicolons "
                    "between the cells"
                )
        if unknown := [quoted(n) for i, n in enumerate(names) if n and i not in columns]:
            self.source.note(f"columns that were not used: {', '.join(unknown[:20])}")

    def _numbers(self, column: Column, name: str) -> np.ndarray:
        units = UNITS[column.quantity]
        if column.unit not in units:
            examples = [unit.replace("_s", "/s") for unit in units if "p" not in unit[1:]][:3]
            raise self.header.error(
                f"the column {quoted(name)} needs a unit that dajax knows, as in "
                f"'{column.quantity} ({next(iter(examples or units))})'"
            )
        values = np.array([cells.to_value(cell, self.mark, name) for cell in self.cells[column]])
        values = values * units[column.unit]
        limit = math.pi / 2 if column.quantity in ("elevation", "declination") else math.inf
        bad = values <= 0 if column.is_sigma else np.abs(values) > limit * (1 + 1e-12)
        if bad.any():
            cell = self.cells[column][int(bad.argmax())]
            rule = "must be positive" if column.is_sigma else "cannot pass 90 degrees"
            raise cell.error(f"{quoted(name)} is {cell.text}, and {rule}")
        return values

    def column(self, quantity: str) -> tuple[Column, list[Line]] | None:
        return next((item for item in self.cells.items() if item[0].quantity == quantity), None)

    def vector(self, row: int, names: Sequence[str], sigma: bool = False) -> list[float] | None:
        """Values of one row, with NaN for those absent; None if all are."""
        values = [
            self.values[n, sigma][row] if (n, sigma) in self.values else math.nan for n in names
        ]
        return None if all(map(math.isnan, values)) else values

    def stamps(self) -> Sequence[Stamp]:
        parts = [found[1] for found in map(self.column, ("date", "time")) if found]
        if parts:
            joined = (
                row[0]._replace(text=" ".join(cell.text for cell in row))
                for row in zip(*parts, strict=True)
            )
            return cells.to_iso(list(joined))
        column, days = next(filter(None, map(self.column, ("mjd", "jd"))))
        return [self._day(cell, column.quantity) for cell in days]

    def _day(self, cell: Line, quantity: str) -> Stamp:
        # A Julian date in one float resolves only 40 microseconds: 30 cm of a low orbit.
        if not re.fullmatch(rf"\d{{1,8}}([{self.mark}]\d*)?", cell.text, re.ASCII):
            raise cell.error(f"{quoted(cell.text)} is not a Julian date")
        days = Decimal(cell.text.replace(",", ".")) - Decimal(
            "2400000.5" if quantity == "jd" else 0
        )
        return float(days // 1), float(days % 1 * 86400)


def _rows(source: Source, header: Line, delimiter: str) -> Iterator[tuple[Line, list[str]]]:
    """The header and the rows below it, without blank rows and remarks."""
    lines = source.text.split("\n")[header.number - 1 :]
    for number, text in enumerate(lines, header.number):
        Line(source.name, number, text).check_length()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        line = Line(source.name, header.number + reader.line_num, "")
        try:
            row = [cell.strip() for cell in next(reader)]
        except StopIteration:
            return
        except csv.Error as error:
            raise line.error(f"a quote is not closed where it should be ({error})") from None
        if line.number == header.number or (any(row) and not row[0].startswith("#")):
            yield line, row


def _holds_units(row: list[str], columns: dict[int, Column]) -> bool:
    """Whether the row under the header gives units: it does if it has no number or date."""
    known = [row[i] for i, c in columns.items() if i < len(row) and c.quantity not in LABELS]
    return not any(re.search(r"\d\d|^\W*\d", cell) for cell in known)


def _labels(table: _Table, hints: Hints) -> dict[str, list[str]]:
    """Each label of each row: from its cell, a `frame: ITRF` line above the header, or a hint."""
    given = {key: getattr(hints, key) or "" for key in LABELS}
    for text in table.source.text.split("\n", table.header.number - 1)[:-1]:
        pair = re.fullmatch(r'[#"\s]*([\w ]+?)\s*[:=]\s*([^,;"\t]+)[,;"\s]*', text[:200])
        if pair and (column := recognise(pair[1])) and column.quantity in LABELS:
            given[column.quantity] = pair[2].strip()
    scales = [c.unit for c in table.cells if c.quantity in TIMES and c.unit]
    given["time_scale"] = scales[0] if scales else given["time_scale"]
    given["object"] = given["object"] or UNNAMED
    labels = {}
    for key, default in given.items():
        found = table.column(key)
        texts = [tidy(cell.text) for cell in found[1]] if found else [""] * len(table.rows)
        # Names that differ only in case are one name, spelled as it first was.
        spelled: dict[str, str] = {}
        labels[key] = [spelled.setdefault(fold(text or default), text or default) for text in texts]
    if "" in labels["time_scale"]:
        table.source.note("no time scale is given, so it is UTC; else set `time_scale`")
        labels["time_scale"] = [scale or "UTC" for scale in labels["time_scale"]]
    return labels


def _frame(table: _Table, label: dict[str, str]) -> str:
    if not label["frame"]:
        table.source.note("no frame is given, so it is GCRF; else set `frame`")
    return label["frame"].upper() or "GCRF"


def _add_position(
    collector: Collector, table: _Table, row: int, stamp: Stamp, scale: str, label: dict[str, str]
) -> bool:
    position = table.vector(row, _POSITION)
    if position is None or any(map(math.isnan, position)):
        return False
    optional = {
        "velocities": table.vector(row, _VELOCITY),
        "std": table.vector(row, _POSITION, True),
    }
    rows = collector.rows(Ephemeris, scale, object=label["object"], frame=_frame(table, label))
    rows.add(table.rows[row], stamp, positions=position, **{k: v for k, v in optional.items() if v})
    return True


def _add_tracking(
    collector: Collector,
    table: _Table,
    row: int,
    stamp: Stamp,
    scale: str,
    label: dict[str, str],
    kind: str,
    hints: Hints,
) -> bool:
    values = table.vector(row, COMPONENTS[kind])
    if values is None:
        return False
    if not label["station"]:
        raise table.rows[row].error("no station is named; add a column `station`")
    fields: dict[str, object] = {"object": label["object"], "station": label["station"]}
    if kind == "radec":
        fields["frame"] = _frame(table, label)
    if wavelength := table.vector(row, ["wavelength"]):
        fields["wavelength"] = float(wavelength[0])
    legs = 2 if hints.round_trip and len(values) == 1 else 1
    columns = {"values": np.divide(values, legs)}
    if std := table.vector(row, COMPONENTS[kind], sigma=True):
        columns["std"] = np.divide(std, legs)
    if weather := table.vector(row, _WEATHER):
        columns["weather"] = np.array(weather)
    collector.rows(Tracking, scale, kind=kind, **fields).add(table.rows[row], stamp, **columns)
    return True
