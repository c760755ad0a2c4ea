"""The one reader of CSV tables: it finds the header and the delimiter, and splits rows into cells.

What the columns mean is left to its users: tracking data, sampled inputs and element sets.
"""

import csv
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from dajax.io.csv.cells import MISSING
from dajax.io.source import MAX_LINE_LENGTH, Line, Source, fold, to_number

# The header must be among this many lines at the top of the file.
_TITLE_LINES = 100
# In a report of aligned columns, one space may stand inside a cell, and two or more divide cells.
_ALIGNED = "  "
# A spreadsheet writes this for a formula that failed. A row that starts so is data, not a comment.
_FAILED_FORMULA = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# A cell of a horizontal rule is dashes or equals signs, or is empty.
_RULE = re.compile(r"(-{2,}|={2,})?")
# This matches a number or a date, but not a unit such as 1/min.
_NUMERIC = re.compile(r"\d{4}|^\W*(\d(?!/)|inf)")


class Header(NamedTuple):
    """A line that may be the header of a table, split into `names` at `delimiter`."""

    line: Line
    delimiter: str
    names: list[str]


def candidate_headers(source: Source) -> Iterator[Header]:
    """Split each line near the top of a file at each delimiter, with the likeliest ways first."""
    texts = source.text.split("\n", _TITLE_LINES)[:_TITLE_LINES]
    lines = [Line(source.name, n, text[:MAX_LINE_LENGTH]) for n, text in enumerate(texts, 1)]
    for line, delimiter in itertools.product(lines, ",;\t|"):
        yield _split_header(line, delimiter)
    # Spaces come last, since they also divide the words of a title.
    for line in lines:
        below = (other.text for other in lines[line.number :] if re.match(r"[^#]*\d", other.text))
        row = next(below, "")
        headers = [_split_header(line, " "), _split_header(line, _ALIGNED)]
        if headers[0].names != headers[1].names:
            headers.reverse()
        # Prefer the delimiter that gives the first row as many cells as the header has names.
        yield from sorted(headers, key=lambda h: len(_split(row, h.delimiter)) != len(h.names))


def find_header(source: Source, accepts: Callable[[Header], bool]) -> Header | None:
    """Find the first candidate for the header that passes a test of its names."""
    return next(filter(accepts, candidate_headers(source)), None)


def numeric_rows(source: Source) -> list[tuple[Line, list[str]]]:
    """Split a table that may have no header, from the first row that starts with a number."""
    starts = [
        row
        for row in candidate_headers(source)
        if len(row.names) > 1 and not row.line.text.lstrip().startswith("#")
        if not math.isnan(to_number(row.names[0]))
    ]
    if not starts:
        return []
    rows = _read_rows(source, min(starts, key=lambda row: row.line.number))
    return [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]


class CsvTable:
    """The cells below a header, without blank rows, rules, comments and repeats of the header.

    Args:
        source: The file.
        header: Its header.

    Attributes:
        names: The name of each column.
        lines: The line of each row.
    """

    def __init__(self, source: Source, header: Header) -> None:
        self.source = source
        self.header = header
        self.lines: list[Line] = []
        self._rows: list[list[str]] = []
        rows = _read_rows(source, header)
        _, written = next(rows)
        for line, row in rows:
            is_rule = all(map(_RULE.fullmatch, row))
            if is_rule or row == written:
                continue
            if not row[0].startswith("#") or _FAILED_FORMULA.fullmatch(row[0]):
                self.lines.append(line)
                self._rows.append(row)
        self.names = _without_comment_mark(written)
        # Between spaces, a lone # marks the header as a comment, unless rows have a cell for it.
        is_short = bool(self._rows) and len(self._rows[0]) < len(self.names)
        if header.delimiter in (" ", _ALIGNED) and self.names[0] == "#" and is_short:
            del self.names[0]
        while self.names and not self.names[-1]:
            self.names.pop()

    def take_units(self, numeric: Iterable[int]) -> dict[int, str]:
        """Remove the first row if it gives units: it does if it has words in place of numbers.

        Args:
            numeric: The indices of the columns that hold numbers or dates.

        Returns:
            The cells of that row by their index, or nothing if it is a row of data.
        """
        units = dict(enumerate(self._rows[0])) if self._rows else {}
        words = {fold(units.get(index, "")) for index in numeric}
        words -= MISSING - {"-"}  # a dash stands for no unit
        if not words or any(map(_NUMERIC.search, words)):
            return {}
        del self.lines[0], self._rows[0]
        return units

    def check_width(self) -> None:
        """Refuse a row that has fewer cells than the header has names, or more that are filled."""
        width = len(self.names)
        for line, row in zip(self.lines, self._rows, strict=True):
            if len(row) < width:
                raise line.error(f"{len(row)} cells under {width} names; the row may be cut off")
            if any(row[width:]):
                raise line.error(
                    f"more cells than the {width} names; decimal commas need semicolons between "
                    "the cells"
                )

    def check_end(self, numeric: Sequence[int]) -> None:
        """Refuse a file that ends inside a number, if its last column is among the `numeric`."""
        last = len(self.names) - 1
        if last in numeric:
            self.source.check_last_number([row[last] for row in self._rows[-20:]])

    def column(self, index: int) -> list[Line]:
        """Give the cells of one column, each with its line. Call `check_width` first."""
        pairs = zip(self.lines, self._rows, strict=True)
        return [Line(line.file, line.number, row[index]) for line, row in pairs]


def _read_rows(source: Source, header: Header) -> Iterator[tuple[Line, list[str]]]:
    """Split the header and every row below it into cells. A quoted cell may span lines."""
    start = header.line.number
    texts = source.text.split("\n")[start - 1 :]
    for number, text in enumerate(texts, start):
        Line(source.name, number, text).check_length()
    reader = _reader(texts, header.delimiter, strict=True)
    line = Line(source.name, start, "")
    try:
        for row in reader:
            yield line, [cell.strip() for cell in row]
            line = Line(source.name, start + reader.line_num, "")
    except csv.Error as error:
        raise line.error(f"a quote is not closed where it should be ({error})") from None


def _reader(texts: list[str], delimiter: str, strict: bool = False) -> Any:
    """Make a `csv.reader`. Aligned columns are given to it as if tabs divided them."""
    if delimiter == _ALIGNED:
        texts = [re.sub(r" {2,}", "\t", text.strip()) for text in texts]
        delimiter = "\t"
    # The line ends are put back, or a quoted cell of two lines would run together.
    lines = (f"{text}\n" for text in texts)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _split(text: str, delimiter: str) -> list[str]:
    """Split one line into cells."""
    return next(_reader([text], delimiter), [])


def _split_header(line: Line, delimiter: str) -> Header:
    """Split one line into the names of columns."""
    return Header(line, delimiter, _without_comment_mark(_split(line.text, delimiter)))


def _without_comment_mark(names: list[str]) -> list[str]:
    """Remove the # that NumPy writes before a header. A lone # may name a column of counts."""
    return [re.sub(r"^#\s*(?=\S)", "", name.strip()) for name in names]
