"""Two tests of whether the data have led a particle filter beyond the support of its cloud.

A cloud knows a density only where it has particles. Tempering can sample far out in its tail, but
what it samples there is the tail of a few kernels, and not that of the prediction. One row can lead
there at once, and many rows can by small steps.
"""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import solve_lower
from dajax.distributions.discrete import first_moments
from dajax.filters.cloud import Cloud

AnyCloud = TypeVar("AnyCloud", bound=Cloud)

_ENOUGH_KERNELS = 20.0
_MOST_ERROR = 0.7  # in standard deviations of the posterior
# The chance that a sound run fails the test of drift: four standard deviations, which is as far as
# `_PARTICLES` particles reach. Process noise halves the drift's variance, and so all but removes
# it.
_FALSE_ALARM, _PARTICLES = 1e-4, 2000


def rests_on_few_kernels(
    x: Float[Array, "count n"], scores: Float[Array, "count n"], weights: Array, kernels: Array
) -> Bool[Array, ""]:
    """Whether the posterior's mean has a large standard error, from `kernels` effective kernels.

    The prior acts on the mean through its score, the gradient of its log-density, which each kernel
    estimates. Where a sharp measurement leaves the prior no say, one kernel is enough.
    """
    effects = scores @ first_moments(x, weights)[1]
    variance = jnp.linalg.eigvalsh(effects.T @ (weights[:, None] * effects))[-1] / kernels
    return (kernels < _ENOUGH_KERNELS) & (variance > _MOST_ERROR**2)


def drift_through_prediction(
    old: Cloud, new: AnyCloud, before: Float[Array, "count n"]
) -> AnyCloud:
    """`new`, with the old drift's regression on it. `before` is the old particles, whitened."""
    deviations = new.particles - new.mean[None, :]
    drift = solve_lower(new.chol, (new.weights * (before @ old.drift)) @ deviations)
    return eqx.tree_at(lambda cloud: cloud.drift, new, lax.stop_gradient(drift))


def drift_through_update(old: Cloud, new: Cloud) -> Cloud:
    """`new`, with this update's shift added to the drift, and failed if that is implausible."""
    both = solve_lower(old.chol, jnp.column_stack([new.mean - old.mean, new.chol]))
    total = old.drift + both[:, 0]
    drift = total @ both[:, 1:]
    # An update that widens the cloud, as a heavy-tailed noise can, must not magnify the drift.
    drift *= jnp.sqrt(jnp.minimum((total @ total) / jnp.maximum(drift @ drift, 1e-300), 1.0))
    count, size = new.particles.shape
    limit = scipy.special.chdtri(size, _FALSE_ALARM * min(_PARTICLES / count, 1.0))
    status = first_failure(new.status, status_if(drift @ drift > limit, Status.COLLAPSED))
    return eqx.tree_at(lambda c: (c.drift, c.status), new, (lax.stop_gradient(drift), status))
