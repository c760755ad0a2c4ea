"""`ParticleFilter`: a bootstrap filter, regularised and tempered where reweighting degenerates.

Particles are moved by the dynamics and weighted by the likelihood. Where the effective sample size
would fall below half, they are drawn afresh from a kernel density estimate, as `posterior.py`
describes.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.errors import InputError, Status, first_failure, nan_if_failed, status_if
from dajax._base.inputs.checks import as_count, as_scalar, require_positive
from dajax._base.linalg import cholesky, covariance, solve_lower, triangularize
from dajax._base.trees import frozen
from dajax._base.types import ScalarLike, Time
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.base import as_key
from dajax.distributions.discrete import first_moments
from dajax.dynamics.noise.expansion import added_noise
from dajax.filters.base import Filter, Innovation, Link
from dajax.filters.kalman import innovate
from dajax.filters.online import online
from dajax.filters.particles.belief import (
    Drift,
    ParticleBelief,
    effective_size,
    fewest_particles,
    rejection_sample,
    stratified_normal,
)
from dajax.filters.particles.bounds import (
    bounds_after_step,
    bounds_at_row,
    clipped,
    have_left,
    without_derivative,
)
from dajax.filters.particles.degeneracy import drift_through_update, regressed, with_row_recorded
from dajax.filters.particles.edges import log_likelihoods_within_edges
from dajax.filters.particles.likelihood import least_width, log_likelihoods_of
from dajax.filters.particles.motion import move
from dajax.filters.particles.posterior import redraw, reweight
from dajax.model import Measurement, Model
from dajax.model.density import as_reading
from dajax.model.measurement import with_added_noise
from dajax.spaces import Space
from dajax.spaces.chart import errors_from, intrinsic_mean
from dajax.taylor.basis import require_memory

# A prediction fails if the dynamics fail for more than this share of the weight.
_MOST_LOST_WEIGHT = 0.01


class ParticlePrediction(ParticleBelief):
    """The particles after a prediction, with what the update and the smoother need of it.

    Attributes:
        before: Each particle's position before the prediction, in whitened coordinates. The
            `drift` is still in those coordinates.
        noise_share: The least ratio of a state's process noise to its spread, both as standard
            deviations, among the states that have any.
    """

    before: Float[Array, "count n"]
    noise_share: Float[Array, ""]

    def __init__(self, before: Array, drift: Drift, noise_factor: Array, *fields: Any) -> None:
        super().__init__(*fields)
        self.drift = drift
        self.before = before
        noise, spread = (jnp.linalg.norm(x, axis=1) for x in frozen((noise_factor, self.chol)))
        self.noise_share = jnp.where(noise > 0, noise / spread, 1.0).min()


class ParticleFilter(Filter):
    """A particle filter that propagates all its particles with one Taylor map a step.

    Choose it when the posterior may have several peaks, or the noise has a density that no Kalman
    filter can use. A measurement too sharp for reweighting is brought in by likelihood tempering,
    and kernels renew the particles, so no process noise is needed. It takes a sensor's
    `log_likelihood`, and keeps to a model's `bounds`.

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

    takes_bounds: ClassVar[bool] = True
    takes_likelihood: ClassVar[bool] = True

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
        particles, status = _draw_prior(draw_key, model, prior, count)
        weights = jnp.ones(count) / count
        return with_row_recorded(ParticleBelief(particles, weights, key, status, extras))

    @online
    def predict(
        self, model: Model, belief: ParticleBelief, t0: Time, t1: Time
    ) -> ParticlePrediction:
        move_key, key = jax.random.split(belief.key)
        motion = move(move_key, model, belief, t0, t1, self.order, self.tolerance)
        # A few particles may stray to where the dynamics fail, and are dropped.
        particles, weights = _without(motion.particles, belief.weights, motion.status != 0)
        failure = jnp.where(weights.sum() < 1 - _MOST_LOST_WEIGHT, motion.status.max(), 0)
        status = first_failure(belief.status, failure)
        if bounds := bounds_after_step(model, len(belief.mean)):
            std = jnp.linalg.norm(first_moments(particles, weights)[1], axis=1)
            outside = have_left(bounds, particles, std, model.dynamics.absolute_error)
            particles, weights = _without(clipped(bounds, particles), weights, outside)
            particles = without_derivative(particles)
            too_few = effective_size(weights) < fewest_particles(len(std))
            status = first_failure(status, status_if(too_few, Status.OUT_OF_BOUNDS))
        extras = belief.extras | {"integrated": motion.integrated}
        before = belief.whiten(belief.particles)
        # The size of the process noise only sets the width of an exact measurement's likelihood.
        fixed, mean, chol, start, end = frozen((model, belief.mean, belief.chol, t0, t1))
        noise = added_noise(fixed.dynamics, mean, chol, 1, start, end, fixed.args).factor
        drift = belief.drift
        if isinstance(belief, ParticlePrediction):
            drift = regressed(drift, belief.before, belief)
        return ParticlePrediction(
            before, drift, noise, particles, weights / weights.sum(), key, status, extras
        )

    @online
    def update(
        self, belief: ParticleBelief, measurement: Measurement
    ) -> tuple[ParticleBelief, Innovation]:
        innovation, width, failure = _compare(belief, measurement)

        # Reweight the particles, or draw new ones if fewer than half would remain effective. The
        # comparison is negated so that NaN, where no particle is possible, also draws new ones.
        # Bounds take weight from the prediction, so then even an empty row may need new ones.
        bounded = bounds_at_row(measurement, len(belief.mean)) is not None
        redraw_key, key = jax.random.split(belief.key)
        log_likelihoods, edge = log_likelihoods_within_edges(measurement, width, belief)
        reweighted = reweight(belief.particles, belief.weights, log_likelihoods)
        posterior = lax.cond(
            (bounded | measurement.mask.any()) & ~(reweighted.effective_size >= self.particles / 2),
            lambda: redraw(redraw_key, belief, log_likelihoods, measurement, width),
            lambda: reweighted,
        )
        weights, log_evidence = posterior.weights, posterior.log_evidence
        if bounded:
            weights, log_evidence = without_derivative((weights, log_evidence))
        weights, log_evidence = (x * nan_if_failed(edge) for x in (weights, log_evidence))
        status = first_failure(belief.status, failure, posterior.status, edge)
        extras = belief.extras | {
            "effective_size": posterior.effective_size,
            "stages": posterior.stages,
        }
        updated = ParticleBelief(posterior.particles, weights, key, status, extras)
        is_prediction = isinstance(belief, ParticlePrediction)
        before = belief.before if is_prediction else belief.whiten(belief.particles)
        updated = drift_through_update(belief, before, posterior.source_weights, updated)
        return updated, innovation._replace(log_likelihood=log_evidence)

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
        cov = deviations.T @ (weights[:, None] * deviations)
        if measurement.likelihood is not None:
            return mean, cov
        return mean, cov + covariance(_with_mean_noise(measurement, belief).noise_factor)

    def workspace(self, size: int) -> int:
        return self.particles * (size**2 + 64)


def _draw_prior(
    key: PRNGKeyArray, model: Model, prior: Distribution, count: int
) -> tuple[Float[Array, "count n"], Array]:
    """Draw particles from the part of the prior that is within the bounds, and give a status."""
    size = len(prior.mean)

    def draw(key: PRNGKeyArray) -> Array:
        if isinstance(prior, Gaussian):
            return prior.mean[None] + stratified_normal(key, count, size) @ prior.chol.T
        return prior.sample(key, count)

    bounds = bounds_after_step(model, size)
    if bounds is None:
        return draw(key), jnp.int32(0)

    def attempt(key: PRNGKeyArray, _: Array) -> tuple[Array, Array]:
        x = draw(key)
        return x, jnp.all(x == clipped(bounds, x), axis=1)

    particles, acceptance = rejection_sample(key, attempt, jnp.zeros((count, size)))
    status = status_if(acceptance.found < fewest_particles(size), Status.OUT_OF_BOUNDS)
    return without_derivative(particles), status


def _without(particles: Array, weights: Array, dropped: Array) -> tuple[Array, Array]:
    """Take the weight from some particles, and put them where the heaviest of the rest is."""
    weights = jnp.where(dropped, 0.0, weights)
    return jnp.where(dropped[:, None], particles[jnp.argmax(weights)][None], particles), weights


def _compare(belief: ParticleBelief, measurement: Measurement) -> tuple[Innovation, Array, Array]:
    """A row's innovation, the width to give its exact quantities, and a status.

    The innovation's statistics come from the mean and the covariance of the residuals, over the
    particles for which the sensor is defined.
    """
    residuals = jax.vmap(lambda x: measurement.residual(measurement.predict(x)))(belief.particles)
    defined = jnp.isfinite(residuals).all(axis=1)
    usable = jnp.where(defined[:, None], residuals, 0.0)
    known = belief.weights * defined
    residual, spread = first_moments(usable, known / known.sum())
    if measurement.likelihood is not None:
        nis = _nis_of_likelihood(*frozen((belief, measurement, residual, spread)))
        return Innovation(residual, nis, jnp.zeros(())), jnp.zeros_like(residual), jnp.int32(0)
    row = _with_mean_noise(measurement, belief)
    noise = jnp.nan_to_num(row.noise_factor, posinf=1e100)  # Cauchy noise has no variance
    chol = triangularize(jnp.concatenate([spread, noise], axis=1))
    _, innovation, mismatch = innovate(chol, residual, row)
    share = belief.noise_share if isinstance(belief, ParticlePrediction) else jnp.ones(())
    width, precision = least_width(row, lax.stop_gradient(spread), share)
    return innovation, width, first_failure(mismatch, precision)


def _nis_of_likelihood(
    belief: ParticleBelief, measurement: Measurement, residual: Array, spread: Array
) -> Float[Array, ""]:
    """The NIS of the Gaussian reading that has the same deviance at the particles' mean."""
    reading = as_reading(measurement, belief.mean)
    std = jnp.diagonal(reading.noise.chol)
    # There is no such reading of a quantity that rules out the mean. It is left out if some
    # particle explains the row, and otherwise counts as exact.
    is_explained = log_likelihoods_of(measurement, std, belief.particles).max() > -jnp.inf
    used = measurement.mask & ((std > 0) | ~is_explained)
    residual += reading.value - measurement.value
    factor = jnp.where(used[:, None], jnp.hstack([spread, jnp.diag(jnp.nan_to_num(std))]), 0.0)
    return jnp.sum(solve_lower(triangularize(factor), jnp.where(used, residual, 0.0)) ** 2)


def _with_mean_noise(measurement: Measurement, belief: ParticleBelief) -> Measurement:
    """Replace a noise `v` by additive noise with its mean covariance over the particles.

    This serves only for the innovation's statistics.
    """
    if measurement.noisy is None:
        return measurement
    factors = jax.vmap(lambda x: measurement.linearized(x).noise_factor)(belief.particles)
    cov = jnp.tensordot(belief.weights, jnp.nan_to_num(covariance(factors)), 1)
    return with_added_noise(measurement, cholesky(cov, lenient=True))
