"""Axes, labels, line styles and scales that the figures share."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

Item = TypeVar("Item")

ELLIPSE_POINTS = 200
_MARKERS = "osD^vPX<>*"
_MARKS_ON_A_LINE = 8


class _PlainLabels(LogFormatter):
    """A formatter that labels the same ticks as matplotlib's, but with ordinary numbers."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return ax or pyplot.subplots(layout="constrained")[1]


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def named(items: Item | Mapping[str, Item], default: str) -> Mapping[str, Item]:
    """Accept several items by name, or a single one, which gets the name `default`."""
    return items if isinstance(items, Mapping) else {default: items}


def line_style(index: int, count: int, points: int) -> dict[str, Any]:
    """The style of line `index` of `count`. Markers are staggered, so coinciding lines all show."""
    gap = max(points // _MARKS_ON_A_LINE, min(count, points // 2), 1)
    return {
        "color": f"C{index % 10}",
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4.5,
        "markevery": (index * gap // count, gap),
        "linewidth": 1.2,
    }


def log_scale(ax: Axes) -> None:
    """Make the vertical axis logarithmic, unless nothing drawn is positive."""
    if ax.dataLim.ymax > 0:
        ax.set_yscale("log", nonpositive="mask")
        low, high = ax.get_ylim()
        if high < 30 * low:  # the ticks between the powers of ten get labels
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter(_PlainLabels(minor_thresholds=(2, 0.4)))


def signed_scale(ax: Axes, bounds: np.ndarray) -> None:
    """Make the vertical axis symmetric-logarithmic, if `bounds` span too much for a linear one."""
    bounds = bounds[bounds > 0]
    if bounds.size and max(bounds.max(), np.abs(ax.get_ylim()).max()) > 50 * bounds.min():
        threshold = max(bounds.min(), 1e-9 * bounds.max())
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(threshold)))
        ax.yaxis.get_major_locator().set_params(numticks=7)  # pyright: ignore[reportCallIssue]
        ax.autoscale(axis="y")


def finish(ax: Axes, x: str, y: str, *, legend: bool = True) -> Axes:
    """Add the axis labels, a grid and a legend."""
    ax.set(xlabel=x, ylabel=y)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    if legend:
        ax.legend(fontsize="small", ncols=1 + len(ax.get_legend_handles_labels()[0]) // 6)
    return ax


def ellipse(mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The 1-sigma ellipse, `[..., 2, points]`, of a mean and a covariance factor `[..., 2, k]`."""
    turn = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS)
    directions, lengths, _ = np.linalg.svd(factor)
    return mean[..., None] + (directions * lengths[..., None, :]) @ [np.cos(turn), np.sin(turn)]
