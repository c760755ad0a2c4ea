"""Carrying a cloud over an interval: by one Taylor map where that is accurate enough."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dajax._base.errors import first_failure
from dajax._base.linalg import covariance, solve_lower, triangularize
from dajax._base.results.labels import with_fields
from dajax._base.types import Time
from dajax.distributions.discrete import first_moments
from dajax.dynamics import ODE, Dynamics
from dajax.dynamics.base import irreversible
from dajax.dynamics.error_state import ErrorDynamics, underlying
from dajax.dynamics.noise.sampling import needs_own_path, sample_step, with_errors
from dajax.filters.cloud import Cloud
from dajax.model import Model
from dajax.taylor.basis import basis_of
from dajax.taylor.kernels import evaluate

_FEWEST_PROBES = 16
_MOST_PROBES = 128
# A peak is this share of the weight within this many times the error, among so many particles.
_PEAK_WEIGHT = 0.03
_PEAK_WIDTH = 10.0
_MOST_NEIGHBOURS = 2000


class Motion(NamedTuple):
    """Where each particle ends, how that went, and whether each was moved on its own."""

    particles: Float[Array, "count n"]
    status: Int[Array, " count"]
    integrated: Bool[Array, ""]


def move(
    key: PRNGKeyArray, model: Model, cloud: Cloud, t0: Time, t1: Time, order: int, tolerance: Array
) -> Motion:
    dynamics = model.dynamics
    (count, size) = cloud.particles.shape
    white_key, noise_key = jax.random.split(key)
    if needs_own_path(dynamics, cloud.mean, model.args):
        step = jax.vmap(lambda key, x: sample_step(dynamics, key, x, t0, t1, model.args))
        return Motion(*step(jax.random.split(key, count), cloud.particles), jnp.bool_(True))
    if isinstance(dynamics, ErrorDynamics):  # the draws are added below
        bare = with_fields(dynamics, dynamics=with_fields(dynamics.dynamics, noise=None))
    else:
        bare = dynamics
    if isinstance(underlying(dynamics, cloud.mean)[0], ODE):
        motion = _flow(white_key, bare, model.args, cloud, t0, t1, order, tolerance)
    else:  # a step costs less than its polynomial would
        motion = _step(white_key, bare, model.args, cloud.particles, t0, t1)
    if dynamics.noise is None:
        return motion
    noise_draws = dynamics.noise.sample(noise_key, count) @ dynamics.place_noise(size, t0, t1).T
    status = first_failure(motion.status, irreversible(dynamics.noise, t0, t1))
    return motion._replace(
        particles=with_errors(dynamics, motion.particles, noise_draws), status=status
    )


def _step(key: Array, dynamics: Dynamics, args: Any, x: Array, t0: Time, t1: Time) -> Motion:
    moved, status = jax.vmap(lambda x: dynamics.move(x, t0, t1, args))(x)
    if spread := jax.vmap(lambda x: dynamics.diffusion_factor(x, t0, t1, args))(x):
        white = jax.random.normal(key, spread.factor.shape[::2])
        moved += jnp.einsum("pik,pk->pi", spread.factor, white)
        status = first_failure(status, spread.status)
    return Motion(moved, status, jnp.bool_(True))


def _flow(
    key: Array,
    dynamics: Dynamics,
    args: Any,
    cloud: Cloud,
    t0: Time,
    t1: Time,
    order: int,
    tolerance: Array,
) -> Motion:
    """Integrate a first chunk of particles to test the map, and the rest only if it fails."""
    (count, size) = cloud.particles.shape
    z = cloud.whiten(cloud.particles)
    basis = basis_of(size, order)
    ode = underlying(dynamics, cloud.mean)[0]
    assert isinstance(ode, ODE)
    series, outcome = dynamics.advance(basis.seed(cloud.mean, cloud.chol), t0, t1, args)
    coefficients = basis.interpolate(series)
    mapped = evaluate(basis, (), jnp.where(jnp.isfinite(coefficients), coefficients, 0.0), z)

    length = min(max(count // 64, _FEWEST_PROBES), _MOST_PROBES)

    def in_chunks(x: Array) -> Array:
        filled = jnp.concatenate([x, x[: -count % length]])
        return filled.reshape(len(filled) // length, length, *x.shape[1:])

    # Each particle's likely share of the mean squared error. The largest are the probes.
    shares = cloud.weights * jnp.sum(z**2, axis=1) ** (order + 1)
    probes = (length * jnp.argmax(in_chunks(shares), axis=0) + jnp.arange(length))[1:] % count
    first = jnp.concatenate([cloud.mean[None], cloud.particles[probes]])

    def integrate(x: Array) -> tuple[Array, Array, Array]:
        moved, status = dynamics.move(x, t0, t1, args)
        spread = dynamics.diffusion_factor(x, t0, t1, args)
        if spread is None:
            return moved, jnp.zeros((size, 0)), status
        return moved, spread.factor, jnp.maximum(status, spread.status)

    def fails(moved: Array, factors: Array) -> Array:
        """Whether the RMS error, in standard deviations of the moved cloud, is over tolerance."""
        accuracy = 100 * (ode.rtol * jnp.abs(moved[0]) + ode.atol)
        floor = accuracy / jnp.maximum(tolerance, 1e-100)
        parts = [first_moments(mapped, cloud.weights)[1], factors[0], jnp.diag(floor)]
        unit = solve_lower(triangularize(jnp.concatenate(parts, axis=1)), jnp.eye(size))
        errors = moved[1:] - mapped[probes]
        misses = jnp.sum((errors @ unit.T) ** 2, axis=1)
        noises = covariance(unit[None] @ factors)
        misses += jnp.sum((noises[1:] - noises[:1]) ** 2, axis=(1, 2))
        total = misses @ cloud.weights[probes] * shares.sum()
        within = total <= tolerance**2 * shares[probes].sum()
        errors = jnp.where(jnp.abs(errors) > accuracy[None, :], errors, 0.0)
        offsets = (mapped - moved[:1]) @ unit.T
        within &= ~_displaces_a_peak(offsets, cloud.weights, probes, errors @ unit.T)
        return ~(within & (tolerance > 0) & (outcome == 0) & jnp.isfinite(coefficients).all())

    def chunk(carry: Any, row: Any) -> tuple[Any, tuple[Array, Array]]:
        (failed, shared) = carry
        (x, white, probing) = row

        def work() -> tuple[Any, tuple[Array, Array]]:
            moved, factors, status = jax.vmap(integrate)(x)
            test = lax.stop_gradient((moved, factors))
            verdict = lax.cond(probing, fails, lambda *_: failed, *test)
            moved += jnp.einsum("pik,pk->pi", factors, white)
            return (verdict, jnp.where(probing, factors[0], shared)), (moved, status)

        return lax.cond(probing | failed, work, lambda: (carry, (x, jnp.zeros(length, jnp.int32))))

    sources = 0 if ode.diffusion is None else size - ode.parameters.size
    white = jax.random.normal(key, (count, sources))
    chunks = jnp.concatenate([first[None], in_chunks(cloud.particles)])
    whites = jnp.pad(in_chunks(white), ((1, 0), (0, 0), (0, 0)))
    start = (jnp.bool_(False), jnp.zeros((size, sources)))
    rows = (chunks, whites, jnp.arange(len(chunks)) == 0)
    (failed, shared), (moved, status) = lax.scan(chunk, start, rows)
    moved = jnp.where(failed, moved[1:].reshape(-1, size)[:count], mapped + white @ shared.T)
    return Motion(moved, status[1:].ravel()[:count], failed)


def _displaces_a_peak(
    x: Float[Array, "count n"],
    weights: Float[Array, " count"],
    probes: Int[Array, " probes"],
    errors: Float[Array, "probes n"],
) -> Bool[Array, ""]:
    """Whether some probe's error, however small beside the cloud, is large beside its own peak.

    That is so if many particles lie within a few errors of the probe, along the error's direction.
    """
    stride = -(-len(x) // _MOST_NEIGHBOURS)
    along = x[::stride] @ errors.T - jnp.sum(x[probes] * errors, axis=1)[None, :]
    near = jnp.abs(along) < _PEAK_WIDTH * jnp.sum(errors**2, axis=1)[None, :]
    return jnp.any(weights[::stride] @ near > _PEAK_WEIGHT * weights[::stride].sum())
