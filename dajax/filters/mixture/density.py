"""The update of one piece by a sensor whose noise is neither Gaussian nor a mixture.

Over a piece, the predicted measurement y and the state are jointly Gaussian, and the likelihood
depends on y alone. So the robust update of `IEKF` is made on y, and the state follows by its
regression on y. That update gives the mode, the mean square error about it, and the evidence. The
piece is split until its true posterior is close to the Gaussian that has those.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from dajax._base.linalg import covariance, solve_lower, triangularize
from dajax.filters.base import Innovation
from dajax.filters.iekf import fit_row
from dajax.filters.iteration.interval import MAX_ITERATIONS, TOLERANCE, IntervalBelief
from dajax.filters.kalman import GaussianBelief
from dajax.model import Measurement
from dajax.model.density import RowDensity

# Two log-densities count as differing by at most this, as one of them may be minus infinity.
_MOST_MISFIT = 4.0


class Conditioned(NamedTuple):
    """A piece after its update.

    Attributes:
        belief: That of the state and of the frame's variables.
        innovation: How the row compared with its prediction.
        noise: A factor of the covariance of the sensor's noise, or of its sharpest part.
        misfits: For each quantity, about how far its posterior is from a Gaussian, in nats.
    """

    belief: GaussianBelief
    innovation: Innovation
    noise: Float[Array, "m k"]
    misfits: Float[Array, " m"]


def condition_on_density(
    state: Float[Array, "n 1+k"], expected: Float[Array, "m 1+k"], density: RowDensity, x: Array
) -> Conditioned:
    """Update as `kalman.condition` does, by the row's density. `x` is a state in the piece."""
    count = len(expected)
    joint = triangularize(jnp.vstack([expected, state])[:, 1:])
    before = GaussianBelief(expected[:, 0], joint[:count, :count], jnp.int32(0))
    row = _reading_itself(density.row, x)
    after, innovation, _, _ = fit_row(IntervalBelief.of(before), row, TOLERANCE, MAX_ITERATIONS)
    mode = after.mean[:count]
    chol = after.chol[:count, :count]
    changes = solve_lower(before.chol, jnp.column_stack([mode - before.mean, chol]))
    changes = joint[count:, :count] @ changes
    factor = triangularize(jnp.hstack([changes[:, 1:], joint[count:, count:]]))
    belief = GaussianBelief(state[:, 0] + changes[:, 0], factor, after.status)

    # A likelihood that is flat at its peak, as a censored value's is, counts as a very wide noise.
    widths = lax.rsqrt(jnp.maximum(density.peak.weight, 1e-100))
    noise = solve_lower(density.whitener, jnp.diag(widths))
    innovation = innovation._replace(residual=density.row.residual(before.mean))
    return Conditioned(belief, innovation, noise, _misfits(density, before, mode, chol))


def _reading_itself(row: Measurement, x: Array) -> Measurement:
    """The row with its predicted measurement in place of the state."""
    likelihood = row.likelihood
    mean = row.noise.mean if likelihood is None else 0.0
    at_x = likelihood and jax.tree_util.Partial(lambda _, *rest: likelihood(x, *rest))
    # A quantity that was not measured is predicted as zero, where its likelihood may be undefined.
    spare = 0.0 if likelihood is None else lax.stop_gradient(row.h(x))
    h = jax.tree_util.Partial(lambda y: jnp.where(row.mask, y - mean, spare))
    return dataclasses.replace(row, h=h, likelihood=at_x, point=None, chart=None)


def _misfits(
    density: RowDensity, before: GaussianBelief, mode: Array, chol: Array
) -> Float[Array, " m"]:
    """The variance of the log-ratio of the posterior to its Gaussian, along each quantity."""
    nodes, weights = hermite_e.hermegauss(5)
    weights = weights / weights.sum()

    def log_posterior(y: Array) -> Array:
        whitened = solve_lower(before.chol, y - before.mean)
        return -density.cost(density.coordinates(y)) - whitened @ whitened / 2

    def along(step: Array) -> Array:
        values = jax.vmap(log_posterior)(mode[None] + nodes[:, None] * step[None])
        ratios = jnp.nan_to_num(values - values[2] + nodes**2 / 2, nan=-_MOST_MISFIT)
        ratios = jnp.clip(ratios, -_MOST_MISFIT, _MOST_MISFIT)
        return jnp.where(step.any(), weights @ (ratios - weights @ ratios) ** 2, 0.0)

    # Each step is one standard deviation of a quantity, and the others follow by regression.
    cov = covariance(chol)
    variances = jnp.diagonal(cov)
    return jax.vmap(along)(cov * lax.rsqrt(jnp.where(variances > 0, variances, 1.0))[:, None])
