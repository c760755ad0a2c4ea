"""The short summaries that results show, as text and in a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from dajax._base.errors import Status, has_failed

_MOST_LINES = 12
# The significant digits that a summary shows of an estimate and of its standard deviation.
MEAN_DIGITS = 7
STD_DIGITS = 3

Lines = list[tuple[str, ...]]


def brief(x: ArrayLike, digits: int = MEAN_DIGITS) -> str:
    """Format an array with `digits` significant digits in each entry. Long arrays are elided."""
    number = f"{{:.{digits}g}}".format
    return np.array2string(
        np.asarray(x), max_line_width=200, threshold=8, separator=", ", formatter={"all": number}
    )


def format_status_counts(status: ArrayLike) -> str:
    """Format how many results of a batch failed, and how many are inconsistent if any are."""
    status = np.asarray(status)
    inconsistent = np.count_nonzero(status == Status.INCONSISTENT)
    failed = f"failed={np.count_nonzero(has_failed(status))}"
    return f"{failed}, inconsistent={inconsistent}" if inconsistent else failed


def format_error_ratio(ratio: Any) -> str:
    """Format a result's error ratio for its summary. A NaN gives no text."""
    return "" if np.isnan(ratio) else f", error_ratio={ratio:.3g}"


class Summary(NamedTuple):
    """The printed summary of a result.

    Attributes:
        kind: The name of the result's class.
        facts: The figures that describe the whole result, such as its status.
        lines: A table of the states, whose first line is the header.
        arrays: The text that replaces the table if the states have no names.
    """

    kind: str
    facts: str
    lines: Sequence[tuple[str, ...]] = ()
    arrays: str = ""

    def text(self) -> str:
        """The summary as plain text, for `repr`."""
        if self.arrays or not self.lines:
            return f"{self.kind}({self.facts}{self.arrays})"
        table = text_table(_shortened(self.lines), gap=2)
        return "\n  ".join([f"{self.kind}({self.facts})", *map(str.rstrip, table)])

    def html(self) -> str:
        """The summary as HTML, for a notebook."""
        table = html_table(_shortened(self.lines)) if self.lines else ""
        return f"<div><b>{self.kind}</b>: {html.escape(self.facts)}{table}</div>"


def summary_lines(corner: str, **columns: tuple[Sequence[str], ArrayLike, int]) -> Lines:
    """Build a table with a header and a line for each name.

    Args:
        corner: The header of the column of names.
        **columns: By title: the names that a column has numbers for, those numbers, and how many
            significant digits to show.
    """
    cells: Mapping[str, Mapping[str, str]] = {
        title: {name: f"{x:.{digits}g}" for name, x in zip(names, np.asarray(values), strict=True)}
        for title, (names, values, digits) in columns.items()
    }
    names = dict.fromkeys(name for column in cells.values() for name in column)
    lines = [(name, *(column.get(name, "") for column in cells.values())) for name in names]
    return [(corner, *cells), *lines]


def text_table(lines: Sequence[tuple[str, ...]], gap: int, least_width: int = 0) -> list[str]:
    """Align a table: its first column to the left, and the others to the right, `gap` apart."""
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    widths = [max(width + gap, least_width) for width in widths]
    return [name.ljust(first) + "".join(map(str.rjust, cells, widths)) for name, *cells in lines]


def html_table(lines: Sequence[tuple[str, ...]]) -> str:
    """Format a table as HTML, with its first line and its first column as headers."""

    def row(cells: tuple[str, ...], tag: str) -> str:
        name, *others = map(html.escape, cells)
        return f"<tr><th>{name}</th>{''.join(f'<{tag}>{x}</{tag}>' for x in others)}</tr>"

    body = "".join(row(line, "td") for line in lines[1:])
    return f"<table><thead>{row(lines[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _shortened(lines: Sequence[tuple[str, ...]]) -> Lines:
    """Drop the middle of a long table. Both ends are kept, because parameters come last."""
    if len(lines) <= _MOST_LINES + 2:  # the header, and the line that would mark the gap
        return list(lines)
    half = _MOST_LINES // 2
    gap = (f"({len(lines) - 1 - _MOST_LINES} more)", *[""] * (len(lines[0]) - 1))
    return [*lines[: half + 1], gap, *lines[-half:]]
