"""Figures of batch fits: the costate, and the error against the number of rows."""

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from dajax._base.errors import InputError
from dajax._base.results.labels import labels_of
from dajax.batch import FitResult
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
