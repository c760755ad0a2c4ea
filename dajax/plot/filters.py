"""Figures of one filter's run, and of its tuning."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dajax.filters import FilterResult
from dajax.plot.style import axes, finish, signed_scale, with_unit
from dajax.studies import Tuned
from dajax.studies.comparison import pick


def estimate(
    result: FilterResult,
    component: int = 0,
    ax: Axes | None = None,
    *,
    truth: Any = None,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """Draw one component of the estimate in its 3-sigma band or, given `truth`, of its error.

    Values are multiplied by `scale` to be in `unit`.
    """
    ax, times = axes(ax), np.asarray(result.times)
    value, std = (scale * pick(x, component)[:, 0] for x in (result.mean, result.std))
    centre, name = value, "estimate"
    if truth is not None:
        value, centre, name = value - scale * pick(truth, component)[:, 0], 0.0, "error"
    ax.fill_between(times, centre - 3 * std, centre + 3 * std, alpha=0.25, label="3 sigma")
    ax.plot(times, value, ".-", linewidth=1, markersize=3, label=name)
    if truth is not None:
        signed_scale(ax, 3 * std)
    return finish(ax, "time", with_unit(f"{name} of x[{component}]", unit))


def losses(tuned: Tuned, ax: Axes | None = None) -> Axes:
    """Draw how far each step of a tuning was above the best loss, and mark those that failed."""
    ax, excess = axes(ax), np.asarray(tuned.losses) - float(tuned.loss)
    failed = np.flatnonzero(np.isinf(excess))
    ax.plot(np.where(np.isinf(excess), np.nan, excess), ".-", linewidth=1, label="loss")
    if failed.size:
        top = ax.get_xaxis_transform()
        ax.plot(failed, np.full(failed.size, 0.97), "xC3", transform=top, label="failed")
    if excess[0] > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(excess[0]) - 6))
    ax.set_ylim(bottom=0)
    return finish(ax, "step", f"loss above its best, {tuned.loss:.6g}", legend=bool(failed.size))
