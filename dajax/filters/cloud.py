"""A weighted sample of the state."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dajax._base.linalg import covariance, solve_lower
from dajax._base.module import Module
from dajax.distributions.base import describe
from dajax.distributions.discrete import first_moments

_REMEMBERED = 16


class Drift(NamedTuple):
    """Where the present cloud lies within each of some earlier ones, by linear regression.

    A state that has the whitened coordinates z now had `offset + gain @ z` in the earlier cloud.
    Under a right model the covariance of `offset` is at most the identity.

    Attributes:
        reach: The squared distance from its mean up to which that cloud had particles.
        seen: How many clouds there have been.
    """

    offset: Float[Array, "clouds n"]
    gain: Float[Array, "clouds n n"]
    reach: Float[Array, " clouds"]
    seen: Int[Array, ""]

    @staticmethod
    def none(size: int) -> "Drift":
        offset = jnp.zeros((_REMEMBERED, size))
        gain = jnp.zeros((_REMEMBERED, size, size))
        return Drift(offset, gain, jnp.zeros(_REMEMBERED), jnp.int32(0))


class Cloud(Module):
    """What the particle filter knows. `Discrete(particles, weights)` is it as a distribution.

    Attributes:
        weights: They sum to one.
        drift: How far the updates have moved the cloud from where it was at earlier rows.
        extras: `effective_size`, `stages` and `integrated`, as `ParticleFilter` describes them.
    """

    particles: Float[Array, "count n"]
    weights: Float[Array, " count"]
    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    key: PRNGKeyArray
    status: Int[Array, ""]
    extras: dict[str, Array]
    drift: Drift

    def __init__(
        self,
        particles: Array,
        weights: Array,
        key: PRNGKeyArray,
        status: Array,
        extras: dict[str, Array],
    ) -> None:
        self.particles = particles
        self.weights = weights
        self.key = key
        self.mean, self.chol = first_moments(particles, weights)
        self.status = status
        self.extras = extras
        self.drift = Drift.none(len(self.mean))

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    def __repr__(self) -> str:
        return describe(self, "Cloud", f"particles={jnp.shape(self.weights)[-1]}")

    def keeps_shape(self, noisy: Any) -> bool:
        return True

    def with_particles(self, particles: Float[Array, "count n"]) -> "Cloud":
        """The same cloud in other coordinates."""
        cloud = Cloud(particles, self.weights, self.key, self.status, self.extras)
        return eqx.tree_at(lambda cloud: cloud.drift, cloud, self.drift)

    def whiten(self, x: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """The z for which each row is `mean + chol @ z`."""
        return solve_lower(self.chol, (x - self.mean[None, :]).T).T

    def unwhiten(self, z: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return self.mean[None, :] + z @ self.chol.T


def effective_size(weights: Float[Array, "count *sets"]) -> Float[Array, "*sets"]:
    """The effective sample size: how many equally weighted particles these are worth."""
    return jnp.sum(weights, axis=0) ** 2 / jnp.maximum(jnp.sum(weights**2, axis=0), 1e-300)


def resample(key: PRNGKeyArray, weights: Float[Array, " count"]) -> Int[Array, " count"]:
    """Systematic resampling: the particle under each tooth of a randomly shifted comb."""
    count = len(weights)
    edges = jnp.cumsum(weights)
    ends = jnp.floor(edges / edges[-1] * count + jax.random.uniform(key)).astype(int)
    return jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop"))


def stratified_normal(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    """Standard normal draws by Latin hypercube sampling.

    In each coordinate one draw falls in each of `count` equally likely intervals, so the moments of
    the sample have far less error than those of independent draws.
    """
    order_key, offset_key = jax.random.split(key)
    intervals = jnp.argsort(jax.random.bits(order_key, (size, count), jnp.uint32), axis=1).T
    offsets = jax.random.uniform(offset_key, (count, size), minval=1e-9, maxval=1 - 1e-9)
    return jax.scipy.special.ndtri((intervals + offsets) / count)
