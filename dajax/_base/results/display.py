"""The short summaries that results show, as text and in a notebook."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from dajax._base.errors import Status, has_failed

_MOST_LINES = 12

Lines = list[tuple[str, ...]]


def brief(x: ArrayLike, digits: int = 7) -> str:
    """Each entry to so many significant digits, since states mix units. Long arrays are cut."""
    number = f"{{:.{digits}g}}".format
    return np.array2string(
        np.asarray(x), 200, threshold=8, separator=", ", formatter={"all": number}
    )


def endings(status: ArrayLike) -> str:
    """How many of a batch of runs failed, and how many are inconsistent if any are."""
    status = np.asarray(status)
    inconsistent = np.count_nonzero(status == Status.INCONSISTENT)
    failed = f"failed={np.count_nonzero(has_failed(status))}"
    return f"{failed}, inconsistent={inconsistent}" if inconsistent else failed


def ratio_fact(ratio: Any) -> str:
    """A result's error ratio, unless it has none."""
    return "" if np.isnan(ratio) else f", error_ratio={ratio:.3g}"


class Summary(NamedTuple):
    """What a result shows.

    Attributes:
        kind: The name of its class.
        facts: What holds of the whole of it.
        lines: A table of its states, below a header.
        arrays: The text that stands for the table where the states have no names.
    """

    kind: str
    facts: str
    lines: Sequence[tuple[str, ...]] = ()
    arrays: str = ""

    def text(self) -> str:
        if self.arrays or not self.lines:
            return f"{self.kind}({self.facts}{self.arrays})"
        lines = _shortened(self.lines)
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        table = (
            f"\n  {name:<{first}}{''.join(map(str.rjust, cells, [w + 2 for w in widths]))}".rstrip()
            for name, *cells in lines
        )
        return f"{self.kind}({self.facts}){''.join(table)}"

    def html(self) -> str:
        table = html_table(_shortened(self.lines)) if self.lines else ""
        return f"<div><b>{self.kind}</b>: {html.escape(self.facts)}{table}</div>"


def lines_of(corner: str, **columns: tuple[Sequence[str], ArrayLike, int]) -> Lines:
    """A header, and a line for each name. A column is its names, its numbers and their digits."""
    cells: Mapping[str, Mapping[str, str]] = {
        title: {name: f"{x:.{digits}g}" for name, x in zip(names, np.asarray(values), strict=True)}
        for title, (names, values, digits) in columns.items()
    }
    names = dict.fromkeys(name for column in cells.values() for name in column)
    lines = [(name, *(column.get(name, "") for column in cells.values())) for name in names]
    return [(corner, *cells), *lines]


def html_table(lines: Sequence[tuple[str, ...]]) -> str:
    """The first line and the first column are headers."""

    def row(cells: tuple[str, ...], tag: str) -> str:
        name, *others = map(html.escape, cells)
        return f"<tr><th>{name}</th>{''.join(f'<{tag}>{x}</{tag}>' for x in others)}</tr>"

    body = "".join(row(line, "td") for line in lines[1:])
    return f"<table><thead>{row(lines[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _shortened(lines: Sequence[tuple[str, ...]]) -> Lines:
    """Parameters come last, so both ends are kept."""
    if len(lines) <= _MOST_LINES + 2:
        return list(lines)
    half = _MOST_LINES // 2
    gap = (f"({len(lines) - 1 - _MOST_LINES} more)", *[""] * (len(lines[0]) - 1))
    return [*lines[: half + 1], gap, *lines[-half:]]
