"""The checks of a fit against its data: its normalised residuals, its gaps and its angles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, status_if
from dajax.batch.problem import DataRows, FitProblem, whiten
from dajax.distributions import Gaussian, StudentT
from dajax.filters.safeguards.consistency import QUARTERS, WHOLE, Errors
from dajax.filters.safeguards.screening import confirmed
from dajax.model.model import interval_starts, observe_first
from dajax.model.wrapping import sensor_periods, unwrapped

ADVICE = (
    "It may be at a false minimum, so try another guess. If the model leaves something out, widen "
    "the sensor's noise, or add process noise and use `smooth`. For gross outliers, set a "
    "`gate`, or give the sensor a `StudentT` noise."
)

# The widths that are tried for a density, as multiples of the size that it was given.
_WIDTHS = 2.0 ** np.arange(0.0, 12.0, 0.25)
# A wrap must lower the cost, which is half a chi-square, by this much.
_WRAP_GAIN = 18.0


def residual_errors(problem: FitProblem, residuals: Float[Array, "T m"]) -> Errors:
    """The normalised residuals, and the stretches of rows in which to test them."""
    sizes = jnp.abs(jax.vmap(whiten)(problem.rows, residuals))
    if not problem.gaussian:
        sizes = sizes / _widths(problem, sizes.shape[1])[None]
    # With every entry held fixed, nothing is estimated, and the fit only evaluates the residuals.
    tested = problem.rows.mask & jnp.any(problem.basis != 0)
    sizes = lax.stop_gradient(jnp.where(tested, sizes, jnp.nan))
    rejected = jnp.zeros(len(sizes), bool)
    if problem.gaussian:
        return Errors(sizes, rejected, QUARTERS, pooled=True, streaks="anywhere")
    # A robust fit is meant to pass over a burst of outliers, so only its whole record counts.
    return Errors(sizes, rejected, WHOLE, pooled=True, streaks="nowhere")


def has_coupled_gap(problem: FitProblem) -> Bool[Array, ""]:
    """Whether the noise's density couples a measured quantity with one that its row lacks.

    The cost takes a missing error as zero. That is exact if the gradient in the measured errors
    does not depend on it.
    """
    mask = problem.rows.mask
    size = mask.shape[1]
    if size == 1 or isinstance(problem.model.sensor.noise, Gaussian | StudentT):
        return jnp.bool_(False)

    def coupling(error: Array) -> Array:
        """Entry [i, j] says whether setting error i to zero changes entry j of the gradient."""
        gradient = jax.grad(problem.cost)
        moved = jax.vmap(gradient)(error[None] * (1 - np.eye(size)))
        return ~jnp.isclose(moved, gradient(error)[None], rtol=1e-8, atol=1e-10)

    # The probes are irregular, so that no symmetry of the density can hide a coupling.
    probes = np.outer([-2.5, 0.3, 1.0], np.cos(np.arange(1, size + 1) ** 2))
    coupled = jax.vmap(coupling)(jnp.asarray(probes)).any(axis=0)
    return jnp.any(~mask[:, :, None] & coupled[None] & mask[:, None, :])


def wrap_status(problem: FitProblem, z: Array, residuals: Float[Array, "T m"]) -> Int[Array, ""]:
    """`UNDECLARED_ANGLE` if wrapping some residuals would give a far lower cost than the fit's.

    A sensor such as `arctan2` jumps by a period at its branch cut. Unless it is declared an angle,
    a reading from across the cut looks like a huge residual. To wrap is to subtract that period.

    A wrap can drag the solution far from the cut, so the path of the guess is tried as well.
    """
    model = problem.model
    rows = problem.rows
    first = jax.tree_util.Partial(observe_first, model, rows.context, problem.t0)
    if sensor_periods(model, first, problem.origin) is None:
        return jnp.int32(Status.OK)

    def row_cost(row: DataRows, residual: Array) -> Array:
        return problem.cost(whiten(row, residual))

    def advance(x: Array, given: Any) -> tuple[Array, tuple[Array, Array]]:
        start, row = given
        x, _ = model.dynamics.move(x, start, row.times, model.args)
        periods = sensor_periods(model, lambda x: model.observe(row.times, x, row.context), x)
        assert periods is not None
        residual = problem.residual(row, *jnp.split(x, [problem.dynamic]))
        wrapped = unwrapped(residual, periods(x))
        return x, (row_cost(row, wrapped), jnp.any(wrapped != residual))

    def wrapping_is_better(points: Array) -> Array:
        def at(z: Array) -> Array:
            starts, _ = interval_starts(rows.times, problem.t0)
            costs, wraps = lax.scan(advance, problem.state(z), (starts, rows))[1]
            return wraps.any() & (problem.prior_cost(z) + costs.sum() + _WRAP_GAIN < cost)

        return lax.map(at, points).any()

    cost = problem.prior_cost(z) + jax.vmap(row_cost)(rows, residuals).sum()
    # A fit whose cost is what chance would give, half of the values' count, needs no such search.
    excess = cost - jax.vmap(row_cost)(rows, 0 * residuals).sum() - rows.mask.sum() / 2
    # Otherwise the search runs, from the guess (z = 0) and from the solution.
    wraps = confirmed(excess > _WRAP_GAIN / 2, wrapping_is_better, jnp.stack([0 * z, z]))
    return status_if(wraps, Status.UNDECLARED_ANGLE)


def _widths(problem: FitProblem, size: int) -> Float[Array, " m"]:
    """The width of each component of the noise, found from its density and not its stated size.

    A Gaussian's log-density falls by 2 at twice its standard deviation, and so defines the width.
    """

    def width(axis: Array) -> Array:
        widths = np.concatenate([_WIDTHS, -_WIDTHS])
        falls = jax.vmap(lambda w: problem.cost(2 * w * axis))(widths) - problem.cost(0 * axis)
        return jnp.where(falls <= 2, np.abs(widths), 1.0).max()

    return lax.map(width, jnp.eye(size))
