"""Tests of whether the data have led a particle filter beyond the support of its particles.

Particles represent a density only in the region that they cover. Tempering can sample far out in
the tail, but what it samples there is the tail of a few kernels, and not that of the prediction.
One row can lead there at once, and many rows can by small steps.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import solve_lower, triangularize
from dajax._base.trees import frozen
from dajax.distributions.discrete import first_moments
from dajax.filters.particles.belief import Drift, ParticleBelief

_FEWEST_KERNELS = 20.0
_MOST_ERROR = 0.7  # in standard deviations of the posterior
# The probability that a valid run fails the test of drift. It corresponds to four standard
# deviations, which is as far as `_PARTICLES` normal particles extend. Process noise halves the
# drift's variance, and so makes false alarms far rarer.
_FALSE_ALARM = 1e-4
_PARTICLES = 2000
# With heavier tails or a small second peak, the support extends as far as this many particles do.
_ENOUGH_PARTICLES = 5
_LEAST_INFLUENCE = 0.25
# How many standard deviations further the kernels of a prediction are trusted for one row.
_EXTRAPOLATION = 2.0


def rests_on_few_kernels(
    x: Float[Array, "count n"], scores: Float[Array, "count n"], weights: Array, kernels: Array
) -> Bool[Array, ""]:
    """Whether the posterior's mean has a large standard error, from `kernels` effective kernels.

    The prior acts on the mean through its score, the gradient of its log-density, which each kernel
    estimates. Where a sharp measurement leaves the prior no say, one kernel is enough. The
    scatter of the scores grows as the kernels narrow, but no kernel counts for less than a point.
    """
    effects = scores @ first_moments(x, weights)[1]
    pull, scatter = first_moments(effects, weights)
    variance = (pull @ pull + jnp.minimum(jnp.linalg.norm(scatter, 2) ** 2, 1.0)) / kernels
    return (kernels < _FEWEST_KERNELS) & (variance > _MOST_ERROR**2)


def with_row_recorded(belief: ParticleBelief) -> ParticleBelief:
    """Record the present particles in the drift, in place of those of an earlier row.

    Place k is used for every 2**(k + 1)-th row, so the ages that are kept grow geometrically.
    """
    offset, gain, extent, rows_seen = belief.drift
    trailing_zeros = lax.population_count(~rows_seen & (rows_seen - 1))
    place = jnp.minimum(trailing_zeros, len(extent) - 1)
    drift = Drift(
        offset.at[place].set(0.0),
        gain.at[place].set(jnp.eye(len(belief.mean))),
        extent.at[place].set(_extent(belief)),
        rows_seen + 1,
    )
    return eqx.tree_at(lambda belief: belief.drift, belief, drift)


def regressed(drift: Drift, before: Float[Array, "count n"], belief: ParticleBelief) -> Drift:
    """Express a drift in the whitened coordinates of `belief`, by a regression on its particles.

    `before` holds each particle's position in the coordinates that the drift now has.
    """
    before, belief = frozen((before, belief))
    weighted = belief.weights[:, None] * before
    deviations = belief.particles - belief.mean[None, :]
    regression = solve_lower(belief.chol, deviations.T @ weighted).T
    offset = drift.offset + drift.gain @ weighted.sum(axis=0)
    return drift._replace(offset=offset, gain=drift.gain @ regression)


def drift_through_update(
    old: ParticleBelief, before: Float[Array, "count n"], source_weights: Array, new: ParticleBelief
) -> ParticleBelief:
    """Add an update's shift to the drift, and set `Status.COLLAPSED` if it is too large.

    The new particles come from the old ones with `source_weights`. The regression on the earlier
    rows uses those weights, so it follows a nonlinear prediction to where the row has led.
    """
    source = old.with_weights(lax.stop_gradient(source_weights))
    drift = regressed(old.drift, before, source)
    earlier = drift.gain @ _whitened_moments(source, new)
    drift = drift._replace(offset=drift.offset + earlier[..., 0], gain=earlier[..., 1:])
    count, size = new.particles.shape
    limit = scipy.special.chdtri(size, _FALSE_ALARM * min(_PARTICLES / count, 1.0))
    distances = jax.vmap(_influential_distance)(drift.offset, drift.gain)
    beyond = jnp.any(distances > jnp.maximum(drift.extent, limit))
    # Far outside the prediction, even the directions that this row did not move are unknown.
    change = _whitened_moments(old, new)
    shift = jnp.sum(change[:, 0] ** 2)
    outside = shift > (jnp.maximum(_extent(old), limit) ** 0.5 + _EXTRAPOLATION) ** 2
    beyond |= outside & (shift * jnp.sum(change[:, 1:] ** 2) > 1)
    status = first_failure(new.status, status_if(beyond, Status.COLLAPSED))
    return with_row_recorded(eqx.tree_at(lambda c: (c.drift, c.status), new, (drift, status)))


def _whitened_moments(old: ParticleBelief, new: ParticleBelief) -> Float[Array, "n n+1"]:
    """The mean and the factor of `new`, side by side, in the whitened coordinates of `old`."""
    moments = jnp.column_stack([new.mean - old.mean, new.chol])
    return solve_lower(*lax.stop_gradient((old.chol, moments)))


def _extent(belief: ParticleBelief) -> Float[Array, ""]:
    """The squared whitened distance from the mean at which a few particles are still found."""
    distances = lax.stop_gradient(jnp.sum(belief.whiten(belief.particles) ** 2, axis=1))
    return lax.top_k(jnp.where(belief.weights > 0, distances, 0.0), _ENOUGH_PARTICLES)[0].min()


def _influential_distance(offset: Float[Array, " n"], gain: Float[Array, "n n"]) -> Array:
    """The squared length of `offset`, in the directions where the earlier row still matters.

    An error in the slope of that row's log-density moves the estimate in proportion to `gain`. So a
    direction in which `gain` has the singular value g is weighted by g**2 / (g**2 + c**2), with c =
    `_LEAST_INFLUENCE`. That falls to zero where sharp measurements or process noise dominate.
    """
    root = triangularize(jnp.hstack([gain.T, _LEAST_INFLUENCE * jnp.eye(len(offset))]))
    return jnp.sum(solve_lower(root, offset @ gain) ** 2)
