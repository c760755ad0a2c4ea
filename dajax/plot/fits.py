"""Figures of batch fits: the costate, the profiles, and the error against the number of rows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib import pyplot
from matplotlib.axes import Axes
from scipy.special import chdtri

from dajax._base.errors import InputError
from dajax._base.results.labels import labels_of
from dajax.batch import FitResult, Intervals
from dajax.plot.style import axes, finish, log_scale, with_unit
from dajax.plot.times import time_axis
from dajax.spaces.names import error_names
from dajax.studies.comparison import Components, indices, length


def costate(fit: FitResult, components: Components = slice(None), ax: Axes | None = None) -> Axes:
    """Draw `components` of the costate, with its jump at each row.

    Args:
        fit: A fit by `Variational`.
        components: The indices or the names of the states: one, several or a slice.
        ax: The axes to draw on. A new figure's, when left out.

    Returns:
        The axes.
    """
    if fit.costate is None:
        raise InputError("This fit has no costate; make it with `Variational()`.")
    ax = axes(ax)
    values = np.asarray(fit.costate.values)
    names = error_names(labels_of(fit), values.shape[-1])
    times, clock = time_axis(ax, fit, fit.costate.times)
    for index in indices(components, names):
        ax.plot(times, values[:, index], linewidth=0.9, label=f"of {names[index]}")
    ax.axhline(0, color="0.3", linewidth=0.6)
    return finish(ax, clock, "costate")


def profiles(intervals: Intervals, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw the profile likelihood of each entry, with its confidence interval shaded.

    Args:
        intervals: The result of `confidence_intervals`.
        ax: One axes for each entry. A new figure's, when left out.

    Returns:
        The axes.
    """
    count = len(intervals.names)
    if ax is None:
        columns = min(count, 3)
        rows = -(-count // columns)
        figure = pyplot.figure(figsize=(3 * columns, 2.5 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    panels = list(np.ravel(np.array(ax, object)))
    if len(panels) != count:
        raise InputError(f"`ax` must have {count} axes, one for each entry, not {len(panels)}.")
    limit = chdtri(1, 1 - intervals.level)
    for k, panel in enumerate(panels):
        values = intervals.values[k]
        ends = np.clip([intervals.lower[k], intervals.upper[k]], values[0], values[-1])
        panel.axvspan(*ends, color="C0", alpha=0.12, label=f"{100 * intervals.level:g}% interval")
        panel.axhline(limit, color="0.3", linewidth=0.6)
        panel.plot(values, intervals.deviance[k], color="C0")
        panel.plot(intervals.estimate[k], 0, "o", color="C3", markersize=4, label="estimate")
        if values[0] > 0 and values[-1] > 30 * values[0]:
            panel.set_xscale("log")
        else:
            panel.locator_params("x", nbins=3)
        finish(panel, intervals.names[k], "deviance", legend=k == 0)
    return panels


def sample_size(
    sizes: Float[ArrayLike, " sizes"],
    errors: Float[ArrayLike, "sizes runs n"],
    stds: Float[ArrayLike, "sizes runs n"],
    components: Components = slice(None),
    ax: Axes | None = None,
    *,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """Draw the error of fits to more and more rows, beside the sigma that they predict.

    Args:
        sizes: The numbers of rows, `[sizes]`.
        errors: Estimates minus the truth, `[sizes, runs, n]`. Runs of NaN are left out.
        stds: The fits' own standard deviations, of the same shape.
        components: The indices of the states: one, several or a slice.
        ax: The axes to draw on. A new figure's, when left out.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.

    Returns:
        The axes.
    """
    if (
        np.ndim(errors) != 3
        or np.shape(errors) != np.shape(stds)
        or np.shape(errors)[:1] != np.shape(sizes)
    ):
        raise InputError(
            f"`errors` and `stds` must have shape [{np.size(sizes)}, runs, n], but have shapes "
            f"{np.shape(errors)} and {np.shape(stds)}."
        )
    ax = axes(ax)
    found = scale * length(errors, components)
    predicted = scale * length(stds, components)
    ax.plot(sizes, found[:, 0], color="0.6", linewidth=0.8, label="error of one run")
    ax.plot(sizes, root_mean_square(found), "o-", markersize=4, label="RMS error")
    ax.plot(sizes, root_mean_square(predicted), "--", color="C3", label="predicted sigma")
    ax.set_xscale("log")
    log_scale(ax)
    return finish(ax, "rows fitted", with_unit("error", unit))


def root_mean_square(values: Float[np.ndarray, "sizes runs"]) -> Float[np.ndarray, " sizes"]:
    """The root mean square at each size, over the runs that did not fail."""
    return np.ma.masked_invalid(values**2).mean(axis=1).filled(np.nan) ** 0.5
