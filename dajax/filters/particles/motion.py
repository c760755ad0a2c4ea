"""Propagating particles over an interval, by one Taylor map where that is accurate enough."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dajax._base.errors import first_failure
from dajax._base.linalg import covariance, solve_lower, triangularize
from dajax._base.types import Time
from dajax.distributions.discrete import first_moments
from dajax.dynamics import Dynamics
from dajax.dynamics.base import irreversible
from dajax.filters.particles.belief import ParticleBelief
from dajax.model import Model
from dajax.taylor.basis import basis_of
from dajax.taylor.kernels import evaluate

# A probe is a particle that is also integrated, to measure the error of the map.
_FEWEST_PROBES = 16
_MOST_PROBES = 128
# A narrow peak holds this share of the weight within this many times a probe's error. At most
# `_MOST_NEIGHBOURS` particles are used to look for one.
_PEAK_WEIGHT = 0.03
_PEAK_WIDTH = 10.0
_MOST_NEIGHBOURS = 2000


class MovedParticles(NamedTuple):
    """The particles at the end of the interval, with the status of each.

    `integrated` is true if each particle was moved on its own, and not by the map.
    """

    particles: Float[Array, "count n"]
    status: Int[Array, " count"]
    integrated: Bool[Array, ""]


def move(
    key: PRNGKeyArray,
    model: Model,
    belief: ParticleBelief,
    t0: Time,
    t1: Time,
    order: int,
    tolerance: Array,
) -> MovedParticles:
    """Propagate the particles from t0 to t1, each with its own draw of the process noise."""
    dynamics = model.dynamics
    count, size = belief.particles.shape
    white_key, noise_key = jax.random.split(key)
    if dynamics.needs_own_path(belief.mean, model.args):
        step = jax.vmap(lambda key, x: dynamics.sample_step(key, x, t0, t1, model.args))
        return MovedParticles(
            *step(jax.random.split(key, count), belief.particles), jnp.bool_(True)
        )
    without_noise = dynamics.without_noise()  # the draws are added below
    if dynamics.is_integrated:
        motion = _move_by_map(
            white_key, without_noise, model.args, belief, t0, t1, order, tolerance
        )
    else:  # a discrete step costs less than evaluating its polynomial would
        motion = _move_each(white_key, without_noise, model.args, belief.particles, t0, t1)
    if dynamics.noise is None:
        return motion
    noise_draws = dynamics.noise.sample(noise_key, count) @ dynamics.place_noise(size, t0, t1).T
    status = first_failure(motion.status, irreversible(dynamics.noise, t0, t1))
    return motion._replace(
        particles=dynamics.add_errors(motion.particles, noise_draws), status=status
    )


def _move_each(
    key: Array, dynamics: Dynamics, args: Any, x: Array, t0: Time, t1: Time
) -> MovedParticles:
    """Apply the dynamics to each particle, and add a draw of any diffusion."""
    moved, status = jax.vmap(lambda x: dynamics.move(x, t0, t1, args))(x)
    spread = jax.vmap(lambda x: dynamics.diffusion_factor(x, t0, t1, args))(x)
    if spread is not None:
        white = jax.random.normal(key, spread.factor.shape[::2])
        moved += spread.mean + jnp.einsum("pik,pk->pi", spread.factor, white)
        status = first_failure(status, spread.status)
    return MovedParticles(moved, status, jnp.bool_(True))


def _move_by_map(
    key: Array,
    dynamics: Dynamics,
    args: Any,
    belief: ParticleBelief,
    t0: Time,
    t1: Time,
    order: int,
    tolerance: Array,
) -> MovedParticles:
    """Move the particles by the flow's Taylor map, or integrate them all if it is inaccurate.

    The particles are integrated in chunks by one loop, so the integrator is compiled once. The
    first chunk holds the mean and the probes. The other chunks are skipped unless the probes reject
    the map.
    """
    count, size = belief.particles.shape
    z = belief.whiten(belief.particles)
    basis = basis_of(size, order)
    series, outcome = dynamics.advance(basis.seed(belief.mean, belief.chol), t0, t1, args)
    coefficients = basis.interpolate(series)
    mapped = evaluate(basis, (), jnp.where(jnp.isfinite(coefficients), coefficients, 0.0), z)

    length = min(max(count // 64, _FEWEST_PROBES), _MOST_PROBES)

    def in_chunks(x: Array) -> Array:
        filled = jnp.concatenate([x, x[: -count % length]])
        return filled.reshape(len(filled) // length, length, *x.shape[1:])

    # The map's error grows as the distance to the power `order + 1`, which gives each particle's
    # likely share of the mean squared error. Across the chunks, the largest in each place is a
    # probe.
    shares = belief.weights * jnp.sum(z**2, axis=1) ** (order + 1)
    probes = (length * jnp.argmax(in_chunks(shares), axis=0) + jnp.arange(length))[1:] % count
    first = jnp.concatenate([belief.mean[None], belief.particles[probes]])

    def integrate(x: Array) -> tuple[Array, Array, Array]:
        moved, status = dynamics.move(x, t0, t1, args)
        spread = dynamics.diffusion_factor(x, t0, t1, args)
        if spread is None:
            return moved, jnp.zeros((size, 0)), status
        return moved, spread.factor, jnp.maximum(status, spread.status)

    def is_inaccurate(moved: Array, factors: Array) -> Array:
        """Whether the map's RMS error, in standard deviations, exceeds the tolerance."""
        # Errors near the integrator's own tolerance say nothing about the map.
        accuracy = 100 * (dynamics.relative_error * jnp.abs(moved[0]) + dynamics.absolute_error)
        floor = accuracy / jnp.maximum(tolerance, 1e-100)
        parts = [first_moments(mapped, belief.weights)[1], factors[0], jnp.diag(floor)]
        whitening = solve_lower(triangularize(jnp.concatenate(parts, axis=1)), jnp.eye(size))
        errors = moved[1:] - mapped[probes]
        squared_errors = jnp.sum((errors @ whitening.T) ** 2, axis=1)
        # With the map, all particles share the diffusion of the mean, which is an error too.
        noises = covariance(whitening[None] @ factors)
        squared_errors += jnp.sum((noises[1:] - noises[:1]) ** 2, axis=(1, 2))
        # The probes' errors are scaled up to all the particles by their shares.
        total = squared_errors @ belief.weights[probes] * shares.sum()
        within = total <= tolerance**2 * shares[probes].sum()
        errors = jnp.where(jnp.abs(errors) > accuracy[None, :], errors, 0.0)
        offsets = (mapped - moved[:1]) @ whitening.T
        within &= ~_displaces_a_peak(offsets, belief.weights, probes, errors @ whitening.T)
        return ~(within & (tolerance > 0) & (outcome == 0) & jnp.isfinite(coefficients).all())

    def chunk(carry: Any, row: Any) -> tuple[Any, tuple[Array, Array]]:
        failed, shared_factor = carry
        x, white, probing = row

        def work() -> tuple[Any, tuple[Array, Array]]:
            moved, factors, status = jax.vmap(integrate)(x)
            test = lax.stop_gradient((moved, factors))
            map_fails = lax.cond(probing, is_inaccurate, lambda *_: failed, *test)
            moved += jnp.einsum("pik,pk->pi", factors, white)
            return (map_fails, jnp.where(probing, factors[0], shared_factor)), (moved, status)

        return lax.cond(probing | failed, work, lambda: (carry, (x, jnp.zeros(length, jnp.int32))))

    # The only noise left in these dynamics is their diffusion, which moves no parameter.
    sources = size - dynamics.parameters.size if dynamics.noise_levels() else 0
    white = jax.random.normal(key, (count, sources))
    chunks = jnp.concatenate([first[None], in_chunks(belief.particles)])
    whites = jnp.pad(in_chunks(white), ((1, 0), (0, 0), (0, 0)))
    start = (jnp.bool_(False), jnp.zeros((size, sources)))
    rows = (chunks, whites, jnp.arange(len(chunks)) == 0)
    (failed, shared_factor), (moved, status) = lax.scan(chunk, start, rows)
    moved = jnp.where(failed, moved[1:].reshape(-1, size)[:count], mapped + white @ shared_factor.T)
    return MovedParticles(moved, status[1:].ravel()[:count], failed)


def _displaces_a_peak(
    x: Float[Array, "count n"],
    weights: Float[Array, " count"],
    probes: Int[Array, " probes"],
    errors: Float[Array, "probes n"],
) -> Bool[Array, ""]:
    """Whether a probe's error is large compared with the width of the peak that it lies in.

    That is so if many particles lie within a few errors of the probe, along the error's direction.
    """
    stride = -(-len(x) // _MOST_NEIGHBOURS)
    along = x[::stride] @ errors.T - jnp.sum(x[probes] * errors, axis=1)[None, :]
    near = jnp.abs(along) < _PEAK_WIDTH * jnp.sum(errors**2, axis=1)[None, :]
    return jnp.any(weights[::stride] @ near > _PEAK_WEIGHT * weights[::stride].sum())
