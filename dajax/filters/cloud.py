"""A weighted sample of the state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dajax._base.linalg import covariance, solve_lower
from dajax._base.module import Module
from dajax.distributions.base import describe
from dajax.distributions.discrete import first_moments


class Cloud(Module):
    """What the particle filter knows. `Discrete(particles, weights)` is it as a distribution.

    Attributes:
        weights: They sum to one.
        drift: How far the updates have moved the cloud, in its own whitened coordinates, less what
            it has since forgotten. Under a right model its covariance is at most the identity.
        extras: `effective_size`, `stages` and `integrated`, as `ParticleFilter` describes them.
    """

    particles: Float[Array, "count n"]
    weights: Float[Array, " count"]
    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    key: PRNGKeyArray
    status: Int[Array, ""]
    extras: dict[str, Array]
    drift: Float[Array, " n"]

    def __init__(
        self,
        particles: Array,
        weights: Array,
        key: PRNGKeyArray,
        status: Array,
        extras: dict[str, Array],
    ) -> None:
        self.particles, self.weights, self.key = particles, weights, key
        self.mean, self.chol = first_moments(particles, weights)
        self.status, self.extras, self.drift = status, extras, jnp.zeros_like(self.mean)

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
    count, edges = len(weights), jnp.cumsum(weights)
    ends = jnp.floor(edges / edges[-1] * count + jax.random.uniform(key)).astype(int)
    return jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop"))
