"""`ParticleFilter`: a bootstrap filter, regularised and tempered where reweighting degenerates.

Particles are moved by the dynamics and weighted by the likelihood. Where the effective sample size
would fall below half, they are drawn afresh from a kernel density estimate of the prediction, by a
tempered sequential Monte Carlo sampler.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.inputs.checks import as_count, as_scalar, require_positive
from dajax._base.linalg import (
    cholesky,
    covariance,
    log_determinant,
    regular,
    solve_lower,
    triangularize,
)
from dajax._base.trees import frozen
from dajax._base.types import ScalarLike, Time
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.base import as_key
from dajax.distributions.discrete import first_moments
from dajax.dynamics.noise.expansion import added_noise
from dajax.filters.base import Filter, Innovation, Link
from dajax.filters.kalman import innovate
from dajax.filters.online import online
from dajax.filters.particles.belief import ParticleBelief, effective_size, stratified_normal
from dajax.filters.particles.degeneracy import (
    drift_through_prediction,
    drift_through_update,
    rests_on_few_kernels,
    with_row_recorded,
)
from dajax.filters.particles.kernels import fit_kernels
from dajax.filters.particles.likelihood import implicit_density, least_width, residual_density
from dajax.filters.particles.motion import move
from dajax.filters.particles.straightening import fit_curvature
from dajax.filters.particles.tempering import temper
from dajax.model import Measurement, Model
from dajax.model.measurement import with_added_noise
from dajax.spaces import Space
from dajax.spaces.chart import errors_from, intrinsic_mean
from dajax.taylor.basis import require_memory

# A prediction fails if the dynamics fail for more than this share of the weight.
_MOST_LOST_WEIGHT = 0.01


class ParticlePrediction(ParticleBelief):
    """The particles after a prediction, with what the update and the smoother need of it.

    Attributes:
        before: Each particle's position before the prediction, in whitened coordinates.
        noise_share: The least ratio of a state's process noise to its spread, both as standard
            deviations, among the states that have any.
    """

    before: Float[Array, "count n"]
    noise_share: Float[Array, ""]

    def __init__(self, before: Array, noise_factor: Array, *fields: Any) -> None:
        super().__init__(*fields)
        self.before = before
        noise, spread = (jnp.linalg.norm(x, axis=1) for x in frozen((noise_factor, self.chol)))
        self.noise_share = jnp.where(noise > 0, noise / spread, 1.0).min()


class ParticleFilter(Filter):
    """A particle filter that propagates all its particles with one Taylor map a step.

    Choose it when the posterior may have several peaks, or the noise has a density that no Kalman
    filter can use. A measurement too sharp for reweighting is brought in by likelihood tempering,
    which also renews the particles when there is no process noise.

    For each row, the result's `extras` hold `effective_size`, the effective number of predicted
    particles behind the estimate; `stages`, the number of temperatures, zero where reweighting was
    enough; and `integrated`, whether each particle was moved on its own.

    Args:
        particles: The number of particles.
        order: The degree of the map.
        tolerance: The root mean square error allowed of the map, in standard deviations of the
            particles. Beyond it that step integrates every particle. At zero, every step does.
        key: The source of randomness; `jax.random.key(0)` when left out. `monte_carlo` folds the
            index of each run into it.
    """

    particles: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    tolerance: Float[Array, ""]
    key: PRNGKeyArray

    def __init__(
        self,
        particles: int = 2000,
        order: int = 2,
        *,
        tolerance: ScalarLike = 1e-3,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.particles = as_count(particles, "particles")
        self.order = as_count(order, "order")
        self.tolerance = as_scalar(tolerance, "tolerance")
        require_positive(self.tolerance, "tolerance", or_zero=True)
        self.key = jax.random.key(0) if key is None else as_key(key)

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> ParticleBelief:
        size = len(prior.mean)
        count = self.particles
        require_memory(size, self.order, size)
        if count < 10 * (size + 1):
            raise InputError(
                f"`particles` is {count}, too few to give {size} states a covariance. Use at least "
                f"{10 * (size + 1)}, and some hundreds for each state to trust it."
            )
        # Not a plain split, which would repeat the draws of a simulation that has the same key.
        draw_key, key = jax.random.split(jax.random.fold_in(self.key, 0x7FFFFFFF))
        extras = {
            "effective_size": jnp.asarray(count, float),
            "stages": jnp.int32(0),
            "integrated": jnp.bool_(False),
        }
        weights = jnp.ones(count) / count
        if isinstance(prior, Gaussian):
            particles = prior.mean[None] + stratified_normal(draw_key, count, size) @ prior.chol.T
        else:
            particles = prior.sample(draw_key, count)
        return with_row_recorded(ParticleBelief(particles, weights, key, jnp.int32(0), extras))

    @online
    def predict(
        self, model: Model, belief: ParticleBelief, t0: Time, t1: Time
    ) -> ParticlePrediction:
        move_key, key = jax.random.split(belief.key)
        motion = move(move_key, model, belief, t0, t1, self.order, self.tolerance)
        # A few particles may stray to where the dynamics fail, and are dropped.
        lost = motion.status != 0
        weights = jnp.where(lost, 0.0, belief.weights)
        particles = jnp.where(
            lost[:, None], motion.particles[jnp.argmax(weights)][None], motion.particles
        )
        failure = jnp.where(weights.sum() < 1 - _MOST_LOST_WEIGHT, motion.status.max(), 0)
        status = first_failure(belief.status, failure)
        extras = belief.extras | {"integrated": motion.integrated}
        before = belief.whiten(belief.particles)
        # The size of the process noise only sets the width of an exact measurement's likelihood.
        fixed, mean, chol, start, end = frozen((model, belief.mean, belief.chol, t0, t1))
        noise = added_noise(fixed.dynamics, mean, chol, 1, start, end, fixed.args).factor
        predicted = ParticlePrediction(
            before, noise, particles, weights / weights.sum(), key, status, extras
        )
        return drift_through_prediction(belief, predicted, before)

    @online
    def update(
        self, belief: ParticleBelief, measurement: Measurement
    ) -> tuple[ParticleBelief, Innovation]:
        # The innovation's statistics come from the mean and the covariance of the residuals, over
        # the particles for which the sensor is defined.
        residuals = _residuals(measurement, belief.particles)
        defined = jnp.isfinite(residuals).all(axis=1)
        usable = jnp.where(defined[:, None], residuals, 0.0)
        known = belief.weights * defined
        residual, spread = first_moments(usable, known / known.sum())
        row = _with_mean_noise(measurement, belief)
        noise = jnp.nan_to_num(row.noise_factor, posinf=1e100)  # Cauchy noise has no variance
        chol = triangularize(jnp.concatenate([spread, noise], axis=1))
        _, innovation, mismatch = innovate(chol, residual, row)
        share = belief.noise_share if isinstance(belief, ParticlePrediction) else jnp.ones(())
        width, precision = least_width(row, lax.stop_gradient(spread), share)

        # Reweight the particles, or draw new ones if fewer than half would remain effective. The
        # comparison is negated so that NaN, where no particle is possible, also draws new ones.
        redraw_key, key = jax.random.split(belief.key)
        log_likelihoods = _log_likelihoods(measurement, width, belief.particles, residuals)
        reweighted = _reweight(
            belief.particles, belief.weights, log_likelihoods, jnp.arange(self.particles)
        )
        posterior = lax.cond(
            measurement.mask.any() & ~(reweighted.effective_size >= self.particles / 2),
            lambda: _redraw(redraw_key, belief, measurement, width),
            lambda: reweighted,
        )
        status = first_failure(belief.status, mismatch, precision, posterior.status)
        extras = belief.extras | {
            "effective_size": posterior.effective_size,
            "stages": posterior.stages,
        }
        updated = ParticleBelief(posterior.particles, posterior.weights, key, status, extras)
        updated = drift_through_update(belief, updated)
        return updated, innovation._replace(log_likelihood=posterior.log_evidence)

    @online
    def update_and_link(
        self, belief: ParticlePrediction, measurement: Measurement
    ) -> tuple[ParticleBelief, Innovation, Link]:
        # The link is the linear regression of the state before on the predicted state.
        updated, innovation = self.update(belief, measurement)
        size = len(updated.mean)
        both = jnp.concatenate([belief.particles, belief.before], axis=1)
        mean, joint = first_moments(both, belief.weights)
        after = jnp.concatenate([(updated.mean - mean[:size])[:, None], updated.chol], axis=1)
        moved = joint[size:, :size] @ solve_lower(joint[:size, :size], after)
        link = Link(mean[size:] + moved[:, 0], moved[:, 1:], joint[size:, size:])
        return updated, innovation, link

    @online
    def predict_measurement(
        self, belief: ParticleBelief, measurement: Measurement
    ) -> tuple[Array, Array]:
        values = jax.vmap(measurement.predict)(belief.particles)
        defined = jnp.isfinite(values).all(axis=1)
        weights = belief.weights * defined / (belief.weights @ defined)
        values = jnp.where(defined[:, None], values, values[jnp.argmax(weights)][None])
        # Angles are unwrapped about their circular mean.
        if measurement.angles:
            space = Space(angles=measurement.angles)
            center = intrinsic_mean(space, values, weights)
            values = center[None] + errors_from(space, center, values)
        mean = weights @ values
        deviations = values - mean[None]
        row = _with_mean_noise(measurement, belief)
        return mean, deviations.T @ (weights[:, None] * deviations) + covariance(row.noise_factor)

    def workspace(self, size: int) -> int:
        return self.particles * (size**2 + 64)


class _Posterior(NamedTuple):
    """The weighted particles after an update. `log_evidence` is the row's log-likelihood."""

    particles: Float[Array, "count n"]
    weights: Float[Array, " count"]
    log_evidence: Float[Array, ""]
    effective_size: Float[Array, ""]
    stages: Int[Array, ""]
    status: Int[Array, ""]


def _residuals(measurement: Measurement, x: Float[Array, "count n"]) -> Float[Array, "count m"]:
    return jax.vmap(lambda x: measurement.residual(measurement.predict(x)))(x)


def _with_mean_noise(measurement: Measurement, belief: ParticleBelief) -> Measurement:
    """Replace a noise `v` by additive noise with its mean covariance over the particles.

    This serves only for the innovation's statistics.
    """
    if measurement.noisy is None:
        return measurement
    factors = jax.vmap(lambda x: measurement.linearized(x).noise_factor)(belief.particles)
    cov = jnp.tensordot(belief.weights, jnp.nan_to_num(covariance(factors)), 1)
    return with_added_noise(measurement, cholesky(cov, lenient=True))


def _log_likelihoods(
    measurement: Measurement, width: Array, x: Array, residuals: Array | None = None
) -> Float[Array, " count"]:
    """The log-likelihood of each state. It is minus infinity where the sensor is undefined."""
    if measurement.noisy is not None:
        log_likelihoods = jax.vmap(implicit_density(measurement, width))(x)
    else:
        residuals = _residuals(measurement, x) if residuals is None else residuals
        log_likelihoods = jax.vmap(residual_density(measurement, width))(residuals)
    return jnp.where(jnp.isnan(log_likelihoods), -jnp.inf, log_likelihoods)


def _reweight(
    particles: Array, weights: Array, log_likelihoods: Array, origin: Array
) -> _Posterior:
    """Multiply the weights by the likelihoods, and normalise them.

    `origin` is the predicted particle that each one descends from. Descendants of one particle
    count as one in the effective sample size.
    """
    # The largest log-likelihood is taken out, so that the exponentials cannot all underflow.
    peak = lax.stop_gradient(jnp.where(weights > 0, log_likelihoods, -jnp.inf).max())
    weights = weights * jnp.exp(jnp.where(weights > 0, log_likelihoods - peak, 0.0))
    total = weights.sum()
    size = effective_size(jax.ops.segment_sum(weights / total, origin, len(weights)))
    status = status_if(~jnp.isfinite(total), Status.NOT_FINITE)
    return _Posterior(particles, weights / total, peak + jnp.log(total), size, jnp.int32(0), status)


def _redraw(
    key: PRNGKeyArray, belief: ParticleBelief, measurement: Measurement, width: Array
) -> _Posterior:
    """Draw new particles from the likelihood times a kernel estimate of the prediction."""
    filler_key, key = jax.random.split(key)
    uncertain = regular(belief.chol)[None, :]
    # Coordinates that the others determine have no effect, and are filled to keep the full rank.
    filler = jax.random.normal(filler_key, belief.particles.shape)
    z = jnp.where(uncertain, belief.whiten(belief.particles), filler)
    # The kernels are fitted, and the sampler runs, in variables u that have no curvature.
    curvature = fit_curvature(*lax.stop_gradient((z, belief.weights)))
    kernels = fit_kernels(curvature.from_whitened(z), belief.weights)

    constant, row = frozen((belief, measurement))

    def log_likelihood(u: Array) -> Array:
        return _log_likelihoods(row, width, constant.unwhiten(curvature.to_whitened(u)))

    outcome = temper(key, frozen(kernels), constant.weights, log_likelihood)
    u, origin, _, log_likelihoods = outcome.walkers

    # The sampler is not differentiated. Its particles stay where they are, and their weights take
    # on the derivative of the density that they were drawn from.
    z = curvature.to_whitened(u)
    z += _derivative_only(belief.whiten(constant.unwhiten(z)))
    u += _derivative_only(curvature.from_whitened(z))
    x = belief.unwhiten(z)
    density = jnp.log(belief.weights[origin]) + kernels.log_density(u, origin)
    density += _log_likelihoods(measurement, width, x) - log_determinant(belief.chol)
    density = jnp.where(jnp.isfinite(density), density, 0.0)
    log_weights = outcome.remaining_power * log_likelihoods + _derivative_only(density)
    posterior = _reweight(x, jnp.ones(len(x)) / len(x), log_weights, origin)
    gradients = kernels.score(u, origin)
    sample = (u * uncertain, gradients, posterior.weights, posterior.effective_size)
    collapsed = rests_on_few_kernels(*lax.stop_gradient(sample))
    return posterior._replace(
        log_evidence=outcome.log_evidence + posterior.log_evidence,
        stages=outcome.stages,
        status=first_failure(
            posterior.status,
            status_if(~outcome.done, Status.NOT_CONVERGED),
            status_if(collapsed, Status.COLLAPSED),
        ),
    )


def _derivative_only(x: Array) -> Array:
    """Return zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)
