"""Figures of one filter's run, and of its tuning."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes

from dajax._base.errors import InputError
from dajax._base.results.labels import labels_of
from dajax._base.types import Numbers
from dajax.filters import FilterResult
from dajax.model import Observations
from dajax.plot.style import axes, finish, signed_scale, with_unit
from dajax.plot.times import time_axis
from dajax.spaces.names import error_names
from dajax.spaces.space import Space, is_custom, is_flat, minus, plus, tangent_basis
from dajax.studies import Tuned
from dajax.studies.comparison import indices, pick


def estimate(
    result: FilterResult,
    component: int | str = 0,
    ax: Axes | None = None,
    *,
    truth: Numbers | None = None,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """Draw one component of the estimate in its 3-sigma band or, given `truth`, of its error.

    Args:
        result: What `run_filter` or `smooth` gave.
        component: The index or the name of the state to draw; with `truth`, of the error
            coordinate.
        ax: The axes to draw on. A new figure's, when left out.
        truth: The true states, `[T, n]`.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.

    Returns:
        The axes.
    """
    ax = axes(ax)
    labels = labels_of(result)
    mean = result.mean
    chol = result.chol
    space = labels.spaces[0]
    times, clock = time_axis(ax, result)
    if truth is None:
        what = "estimate"
        names = labels.state_names(mean.shape[-1])
        index = indices(component, names)[0]
        value = mean[:, index]
        band = _band(space, mean, result.cov, index)
    else:
        what = "error"
        names = error_names(labels, chol.shape[-1])
        index = indices(component, names)[0]
        value = _error(space, mean, np.asarray(truth), index)
        band = np.outer([-3, 3], result.std[:, index])
    ax.fill_between(times, *scale * band, alpha=0.25, label="3 sigma")
    ax.plot(times, scale * np.asarray(value), ".-", linewidth=1, markersize=3, label=what)
    if truth is not None:
        signed_scale(ax, scale * band[1])
    return finish(ax, clock, with_unit(f"{what} of {names[index]}", unit))


def prediction(
    result: FilterResult,
    quantity: int | str = 0,
    ax: Axes | None = None,
    *,
    observations: Observations | None = None,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """Draw the prediction of one measured quantity in its 3-sigma band. Empty rows forecast it.

    Args:
        result: What `run_filter` or `smooth` gave.
        quantity: The index or the name of the quantity to draw.
        ax: The axes to draw on. A new figure's, when left out.
        observations: The rows that gave the result, to draw what was measured.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.

    Returns:
        The axes.
    """
    labels = labels_of(result)
    predicted = result.predicted
    if observations is not None and observations.values.shape != predicted.shape:
        raise InputError(
            f"`observations` has values of shape {observations.values.shape}, but the result "
            f"predicts {predicted.shape}. Pass the rows that gave it."
        )
    ax = axes(ax)
    names = labels.quantity_names(predicted.shape[-1])
    times, clock = time_axis(ax, result)
    index = indices(quantity, names)[0]
    band = _band(labels.spaces[1], predicted, result.predicted_cov, index)
    ax.fill_between(times, *scale * band, alpha=0.25, label="3 sigma")
    ax.plot(times, scale * predicted[:, index], linewidth=1, label="predicted")
    if observations is not None:
        ax.plot(times, scale * observations.values[:, index], "k.", markersize=4, label="measured")
    return finish(ax, clock, with_unit(names[index], unit))


def _band(
    space: Space | None, mean: Float[Array, "T n"], cov: Float[Array, "T d d"], index: int
) -> Float[np.ndarray, "2 T"]:
    """The 3-sigma limits of one entry. On a space they follow the error that moves it most."""
    if is_flat(space):
        return np.asarray(mean)[None, :, index] + np.outer([-3, 3], np.sqrt(cov[:, index, index]))

    def ends(x: Array, cov: Array) -> Array:
        slope = tangent_basis(space, x)[index]
        std = jnp.sqrt(slope @ cov @ slope)
        if not is_custom(space):  # an angle's band must not wrap
            return x[index] + jnp.array([-3, 3]) * std
        error = 3 * cov @ slope / jnp.where(std > 0, std, 1.0)
        return jnp.stack([plus(space, x, -error)[index], plus(space, x, error)[index]])

    return np.asarray(jax.jit(jax.vmap(ends))(mean, cov)).T


def _error(space: Space | None, mean: Array, truth: np.ndarray, index: int) -> np.ndarray:
    """One error coordinate of the estimate minus the truth, at each row."""
    if space is None:
        return pick(mean, index)[:, 0] - pick(truth, index)[:, 0]
    errors = jax.vmap(lambda x, true: minus(space, x, true))(mean, truth[:, : mean.shape[1]])
    return np.asarray(errors[:, index])


def losses(tuned: Tuned, ax: Axes | None = None) -> Axes:
    """Draw how far each step of a tuning was above the best loss, and mark those that failed.

    Args:
        tuned: What `tune` gave.
        ax: The axes to draw on. A new figure's, when left out.

    Returns:
        The axes.
    """
    ax = axes(ax)
    excess = np.asarray(tuned.losses) - float(tuned.loss)
    failed = np.flatnonzero(np.isinf(excess))
    ax.plot(np.where(np.isinf(excess), np.nan, excess), ".-", linewidth=1, label="loss")
    if failed.size:
        top = ax.get_xaxis_transform()
        ax.plot(failed, np.full(failed.size, 0.97), "xC3", transform=top, label="failed")
    if excess[0] > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(excess[0]) - 6))
    ax.set_ylim(bottom=0)
    return finish(ax, "step", f"loss above its best, {tuned.loss:.6g}", legend=bool(failed.size))
