"""The update of one piece by a sensor whose noise is neither Gaussian nor a mixture.

Over a piece, the predicted measurement y and the state are jointly Gaussian, and the likelihood
depends on y alone. So the robust update of `IEKF` is made on y, and the state follows by its
regression on y. That update gives the mode, the mean square error about it, and the evidence. The
piece is split until its true posterior is close to the Gaussian that has those.

Under a heavy tail the posterior has a second mode: the reading is an outlier and the prediction
stands, or the other way round. It may be too light to show in that Gaussian, and yet be the one
that later rows bear out. So each component is updated twice, as two terms of half its weight, and
the second term gives that mode.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from dajax._base.linalg import covariance, solve_lower, triangularize
from dajax._jaxpr.cpu.hints import row
from dajax.filters.base import Innovation
from dajax.filters.iekf import fit_row
from dajax.filters.iteration.interval import MAX_ITERATIONS, TOLERANCE, IntervalBelief
from dajax.filters.iteration.moments import LinearRow, posterior
from dajax.filters.kalman import GaussianBelief
from dajax.model import Measurement
from dajax.model.density import RowDensity

# Two log-densities count as differing by at most this, as one of them may be minus infinity.
_MOST_MISFIT = 4.0
# A mode is apart from the first if it is this far from it, or this wide, in the first's widths.
_APART = 4.0
_WIDER = 10.0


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
    state: Float[Array, "n 1+k"],
    expected: Float[Array, "m 1+k"],
    density: RowDensity,
    x: Array,
    term: Array,
) -> Conditioned:
    """Update as `kalman.condition` does, by the row's density. `x` is a state in the piece."""
    count = len(expected)
    joint = triangularize(jnp.vstack([expected, state])[:, 1:])
    before = GaussianBelief(expected[:, 0], joint[:count, :count], jnp.int32(0))
    own = _reading_itself(density.row, x)
    after, innovation, _, _ = fit_row(IntervalBelief.of(before), own, TOLERANCE, MAX_ITERATIONS)
    mode = after.mean[:count]
    chol = after.chol[:count, :count]
    changes = solve_lower(before.chol, jnp.column_stack([mode - before.mean, chol]))
    other, log_evidence = _other_mode(density, before, changes)
    log_evidence = jnp.where(term == 0, innovation.log_likelihood, log_evidence) + jnp.log(2.0)
    changes = joint[count:, :count] @ jnp.where(term == 0, changes, other)
    factor = triangularize(jnp.hstack([changes[:, 1:], joint[count:, count:]]))
    belief = GaussianBelief(state[:, 0] + changes[:, 0], factor, after.status)

    # A likelihood that is flat at its peak, as a censored value's is, counts as a very wide noise.
    widths = lax.rsqrt(jnp.maximum(density.peak.weight, 1e-100))
    noise = solve_lower(density.whitener, jnp.diag(widths))
    innovation = Innovation(density.row.residual(before.mean), innovation.nis, log_evidence)
    misfits = jnp.where(term == 0, _misfits(density, before, mode, chol), 0.0)
    return Conditioned(belief, innovation, noise, misfits)


def _other_mode(
    density: RowDensity, before: GaussianBelief, first: Float[Array, "m 1+m"]
) -> tuple[Float[Array, "m 1+m"], Float[Array, ""]]:
    """The mode that the `first` leaves out, and the logarithm of its evidence.

    Each is a mean and a factor of the whitened prediction u. The candidates are the prediction
    itself, and its Kalman update by the density's peak. The evidence is the ratio of the posterior
    to the candidate: at its mean or, if that is less, on average a standard deviation away. Either
    may fall on the first mode.
    """
    count = len(first)
    y = density.coordinates(before.mean)
    linear = LinearRow(y, density.whitener @ before.chol, jnp.zeros(count))
    peak = posterior(linear, row(density.peaks(y), 0))

    def log_evidence(mode: Array, log_volume: Array) -> Array:
        steps = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        points = mode[:, :1].T + steps @ mode[:, 1:].T
        ys = jax.vmap(density.coordinates)(before.mean[None] + points @ before.chol.T)
        squares = np.sum(steps**2, axis=1) - jnp.sum(points**2, axis=1)
        ratios = squares / 2 + log_volume - jax.vmap(density.cost)(ys)
        least = jnp.minimum(ratios[0], ratios[1:].mean())
        seen = solve_lower(first[:, 1:], mode - first * jnp.eye(1, count + 1))
        is_apart = (seen[:, 0] @ seen[:, 0] > _APART**2) | (jnp.abs(seen[:, 1:]).max() > _WIDER)
        return jnp.where(is_apart & jnp.isfinite(least), least, -jnp.inf)

    modes = jnp.stack([jnp.eye(count, count + 1, 1), jnp.column_stack([peak.mean, peak.factor])])
    evidences = jax.vmap(log_evidence)(modes, jnp.append(0.0, peak.log_volume))
    return row((modes, evidences), jnp.argmax(evidences))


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
