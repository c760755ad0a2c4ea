"""The derivative of a likelihood that is zero for some of the particles.

By Leibniz's rule, the derivative of an integral over the possible states has a term for the
probability that crosses their edge, which the particles do not show. That term is proportional to
the likelihood just inside the edge. So the derivative holds where the likelihood falls to zero
continuously, or where hardly any weight lies beyond the edge. Otherwise it is refused.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import Status, status_if
from dajax._base.trees import frozen
from dajax.distributions import Gaussian
from dajax.filters.particles.belief import ParticleBelief
from dajax.filters.particles.likelihood import log_likelihoods_of
from dajax.model import Measurement

_BISECTIONS = 30
# An edge is negligible if the particles beyond it, with the likelihood just inside, would count for
# no more than this many average ones.
_NEGLIGIBLE = 2.0


def log_likelihoods_within_edges(
    measurement: Measurement, width: Float[Array, " m"], belief: ParticleBelief
) -> tuple[Float[Array, " count"], Int[Array, ""]]:
    """Each particle's log-likelihood, and a status that can fail only under a derivative."""
    x = belief.particles
    if isinstance(measurement.noise, Gaussian):
        return log_likelihoods_of(measurement, width, x), jnp.int32(0)
    row, fixed = frozen((measurement, belief))
    values = log_likelihoods_of(row, width, fixed.particles)
    possible = values > -jnp.inf
    # An impossible particle's derivative may be NaN, so a possible one is evaluated in its place.
    inside = jnp.where(possible[:, None], x, x[jnp.argmax(values)][None])
    again = jnp.where(possible, log_likelihoods_of(measurement, width, inside), -jnp.inf)

    def has_step() -> Bool[Array, ""]:
        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_inside = log_likelihoods_of(row, width, middle)[:, None] > -jnp.inf
            return jnp.where(is_inside, middle, ends[0]), jnp.where(is_inside, ends[1], middle)

        edge, _ = lax.fori_loop(0, _BISECTIONS, bisect, (frozen(inside), fixed.particles))
        beyond = jax.nn.logsumexp(log_likelihoods_of(row, width, edge), b=fixed.weights * ~possible)
        evidence = jax.nn.logsumexp(values, b=fixed.weights)
        return ~(beyond < evidence + np.log(_NEGLIGIBLE / len(x)))

    # JAX calls the rule below only if an argument has a tangent, and a flat likelihood has none.
    # So the rule is also given whatever can move the particles across the edge.
    inputs = eqx.filter((x, measurement), eqx.is_inexact_array)
    steps = lax.cond(possible.all(), lambda: False, has_step)
    return _with_derivative(values, again, steps, jax.tree.leaves(inputs))


@jax.custom_jvp
def _with_derivative(
    values: Array, again: Array, has_step: Array, inputs: PyTree
) -> tuple[Array, Array]:
    """Return `values` and no failure. Only a derivative needs the other arguments computed."""
    return values, jnp.int32(0)


@_with_derivative.defjvp
def _derivative_or_failure(primals: Any, tangents: Any) -> Any:
    _, again, has_step, _ = primals
    return (again, status_if(has_step, Status.NO_DERIVATIVE)), (
        tangents[1],
        np.zeros((), jax.dtypes.float0),
    )
