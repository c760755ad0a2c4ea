"""The particles after a row: reweighted, or drawn afresh from a kernel density estimate.

Kernels blur a density in proportion to its spread, and the blur acts as a process noise that the
model does not have. A prediction can be far wider and more curved than the posterior, above all in
a chaotic system. So unless the prediction is Gaussian, the particles first take as large a power of
the likelihood as leaves enough of them effective, and the kernels are fitted to the result. Only
the rest of the power is left to the sampler. This is the progressive correction of Musso, Oudjane
and Le Gland, "Improving regularised particle filters".

In a long run, some row is sure to fall in the far tail of the prediction. So those kernels are
chosen in proportion to the square roots of their weights, and the new particles keep the other
root as their own. That gives the tails and the lesser peaks more particles than their share. See
Liu, "Monte Carlo Strategies in Scientific Computing" (2001).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import log_determinant, regular
from dajax._base.trees import frozen
from dajax.filters.particles.belief import ParticleBelief, effective_size, fewest_particles
from dajax.filters.particles.bounds import bounds_at_row, reflected
from dajax.filters.particles.degeneracy import rests_on_few_kernels
from dajax.filters.particles.kernels import fit_kernels, is_normal
from dajax.filters.particles.likelihood import log_likelihoods_of
from dajax.filters.particles.straightening import fit_curvature
from dajax.filters.particles.tempering import largest_power, temper
from dajax.model import Measurement

# The kernels are fitted to at least this share of the particles, and this many for each state,
# both as effective sample sizes.
_FITTED_SHARE = 0.1
_FITTED_PER_STATE = 30


class Posterior(NamedTuple):
    """The weighted particles after an update.

    Attributes:
        log_evidence: The row's log-likelihood.
        source_weights: The weights of the predicted particles that these come from.
    """

    particles: Float[Array, "count n"]
    weights: Float[Array, " count"]
    log_evidence: Float[Array, ""]
    effective_size: Float[Array, ""]
    stages: Int[Array, ""]
    status: Int[Array, ""]
    source_weights: Float[Array, " count"]


def reweight(
    particles: Array, weights: Array, log_likelihoods: Array, origin: Array | None = None
) -> Posterior:
    """Multiply the weights by the likelihoods, and normalise them.

    `origin` is the predicted particle that each one descends from. Descendants of one particle
    count as one in the effective sample size.
    """
    # The largest log-likelihood is taken out, so that the exponentials cannot all underflow.
    peak = lax.stop_gradient(jnp.where(weights > 0, log_likelihoods, -jnp.inf).max())
    weights = weights * jnp.exp(jnp.where(weights > 0, log_likelihoods - peak, 0.0))
    total = weights.sum()
    weights /= total
    shares = weights if origin is None else jax.ops.segment_sum(weights, origin, len(weights))
    status = status_if(~jnp.isfinite(total), Status.NOT_FINITE)
    log_evidence = peak + jnp.log(total)
    size = effective_size(shares)
    return Posterior(particles, weights, log_evidence, size, jnp.int32(0), status, weights)


def redraw(
    key: PRNGKeyArray,
    prediction: ParticleBelief,
    log_likelihoods: Float[Array, " count"],
    measurement: Measurement,
    width: Float[Array, " m"],
) -> Posterior:
    """Draw new particles from the posterior, given the log-likelihoods of the predicted ones."""
    filler_key, key = jax.random.split(key)
    filler = jax.random.normal(filler_key, prediction.particles.shape)
    power, is_weighted = _first_power(frozen(prediction), frozen(log_likelihoods), filler)
    possible = log_likelihoods > -jnp.inf
    applied = power * jnp.where(possible, log_likelihoods, 0.0)
    applied = jnp.where(is_weighted & ~possible, -jnp.inf, applied)
    first = reweight(prediction.particles, prediction.weights, applied)
    belief = prediction.with_weights(first.weights)

    # The kernels are fitted, and the sampler runs, in variables u that have no curvature.
    z = _whitened(belief, filler)
    curvature = fit_curvature(*lax.stop_gradient((z, belief.weights)))
    kernels = fit_kernels(curvature.from_whitened(z), belief.weights)
    constant, row = frozen((belief, measurement))
    bounds = bounds_at_row(row, len(belief.mean))

    def within_bounds(x: Array) -> Array:
        return x if bounds is None else reflected(bounds, constant.cov, x)

    def log_likelihood(u: Array) -> Array:
        x = within_bounds(constant.unwhiten(curvature.to_whitened(u)))
        return log_likelihoods_of(row, width, x)

    chances = jnp.where(is_weighted, jnp.sqrt(constant.weights), constant.weights)
    chances /= chances.sum()
    outcome, share = temper(key, frozen(kernels), chances, log_likelihood, 1 - power)
    u, origin, _, log_likelihoods = outcome.walkers

    # The sampler is not differentiated. Its particles stay where they are, and their weights take
    # on the derivative of the density that they were drawn from.
    z = curvature.to_whitened(u)
    z += _derivative_only(belief.whiten(constant.unwhiten(z)))
    u += _derivative_only(curvature.from_whitened(z))
    x = within_bounds(belief.unwhiten(z))
    density = jnp.log(belief.weights[origin]) + kernels.log_density(u, origin)
    density += (1 - power) * log_likelihoods_of(measurement, width, x)
    density -= log_determinant(belief.chol)
    density = jnp.where(jnp.isfinite(density), density, 0.0)
    log_weights = outcome.remaining_power * log_likelihoods + _derivative_only(density)
    weights = constant.weights[origin] / chances[origin] / len(x)
    posterior = reweight(x, weights, log_weights, origin)

    uncertain = regular(belief.chol)[None, :]
    sample = (u * uncertain, kernels.score(u, origin), posterior.weights, posterior.effective_size)
    collapsed = rests_on_few_kernels(*lax.stop_gradient(sample))
    collapsed |= share.found < fewest_particles(len(belief.mean))
    # Where the weights have already removed the impossible states, their loss is not counted again.
    log_evidence = first.log_evidence + jnp.where(is_weighted, 0.0, share.log_probability)
    return posterior._replace(
        log_evidence=log_evidence + outcome.log_evidence + posterior.log_evidence,
        stages=outcome.stages,
        status=first_failure(
            status_if(collapsed, Status.COLLAPSED),
            posterior.status,
            status_if(~outcome.done, Status.NOT_CONVERGED),
        ),
        source_weights=belief.weights,
    )


def _first_power(
    prediction: ParticleBelief, log_likelihoods: Array, filler: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The power of the likelihood to apply before the kernels are fitted, and whether any is.

    None is applied if the prediction is Gaussian apart from its curvature. Kernels then blur
    nothing, and are best fitted to all the particles.
    """
    count, size = prediction.particles.shape
    weights = prediction.weights
    fewest = max(_FITTED_SHARE * count, _FITTED_PER_STATE * size)
    z = _whitened(prediction, filler)
    is_weighted = ~is_normal(fit_curvature(z, weights).from_whitened(z), weights)
    is_weighted &= effective_size(jnp.where(log_likelihoods > -jnp.inf, weights, 0.0)) > fewest
    power = largest_power(jnp.log(weights), log_likelihoods, jnp.ones(()), fewest)
    return jnp.where(is_weighted, power, 0.0), is_weighted


def _whitened(belief: ParticleBelief, filler: Array) -> Float[Array, "count n"]:
    """The whitened particles, of full rank.

    Coordinates that the others determine have no effect, and are taken from `filler`.
    """
    return jnp.where(regular(belief.chol)[None, :], belief.whiten(belief.particles), filler)


def _derivative_only(x: Array) -> Array:
    """Return zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)
