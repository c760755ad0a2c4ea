"""The particle filter's belief, which is a weighted sample of the state, and ways to sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from dajax._base.linalg import covariance, solve_lower
from dajax._base.module import Module
from dajax.distributions.base import describe
from dajax.distributions.discrete import first_moments

_KEPT_ROWS = 16
# Rejection sampling stops when it has filled this share of the places, or after this many rounds.
_FILLED_SHARE = 0.9
_MOST_ROUNDS = 500


class Drift(NamedTuple):
    """Where the present particles lie among those of some earlier rows, by linear regression.

    A state that now has the whitened coordinates z had `offset + gain @ z` at the earlier row. If
    the model is right, the covariance of `offset` is at most the identity.

    Attributes:
        extent: The squared whitened distance from the mean up to which that row had particles.
        rows_seen: The number of sets of particles so far, including the prior's.
    """

    offset: Float[Array, "kept n"]
    gain: Float[Array, "kept n n"]
    extent: Float[Array, " kept"]
    rows_seen: Int[Array, ""]

    @staticmethod
    def none(size: int) -> "Drift":
        offset = jnp.zeros((_KEPT_ROWS, size))
        gain = jnp.zeros((_KEPT_ROWS, size, size))
        return Drift(offset, gain, jnp.zeros(_KEPT_ROWS), jnp.int32(0))


class ParticleBelief(Module):
    """The state of a particle filter. `Discrete(particles, weights)` is its distribution.

    Attributes:
        weights: The particles' weights, which sum to one.
        drift: How far the updates have moved the particles from where they were at earlier rows.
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
        return describe(self, "ParticleBelief", f"particles={jnp.shape(self.weights)[-1]}")

    def keeps_shape(self, noisy: Any) -> bool:
        return True

    def with_particles(self, particles: Float[Array, "count n"]) -> "ParticleBelief":
        """A copy with the particles moved to new positions, and the same weights and drift."""
        belief = ParticleBelief(particles, self.weights, self.key, self.status, self.extras)
        return eqx.tree_at(lambda belief: belief.drift, belief, self.drift)

    def with_weights(self, weights: Float[Array, " count"]) -> "ParticleBelief":
        """The same particles with other weights, and no record of drift."""
        return ParticleBelief(self.particles, weights, self.key, self.status, self.extras)

    def whiten(self, x: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Convert states x to whitened coordinates z, where `x = mean + chol @ z`."""
        return solve_lower(self.chol, (x - self.mean[None, :]).T).T

    def unwhiten(self, z: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Convert whitened coordinates to states."""
        return self.mean[None, :] + z @ self.chol.T


def effective_size(weights: Float[Array, "count *sets"]) -> Float[Array, "*sets"]:
    """The effective sample size: how many equally weighted particles these are worth."""
    return jnp.sum(weights, axis=0) ** 2 / jnp.maximum(jnp.sum(weights**2, axis=0), 1e-300)


def fewest_particles(size: int) -> int:
    """The fewest effective particles that give `size` states a covariance of any use."""
    return 4 * (size + 1)


def resample(key: PRNGKeyArray, weights: Float[Array, " count"]) -> Int[Array, " count"]:
    """Systematic resampling: choose the particles at equally spaced, randomly shifted points."""
    count = len(weights)
    edges = jnp.cumsum(weights)
    # Particle i fills the places up to `ends[i]`. Counting the ends up to each place therefore
    # gives the particle that is chosen there, without a search.
    ends = jnp.floor(edges / edges[-1] * count + jax.random.uniform(key)).astype(int)
    return jnp.cumsum(jnp.zeros(count, int).at[ends].add(1, mode="drop"))


class Acceptance(NamedTuple):
    """How many draws rejection sampling `found`, and its estimate of a draw's chance."""

    found: Int[Array, ""]
    log_probability: Float[Array, ""]


def rejection_sample(
    key: PRNGKeyArray,
    draw: Callable[[PRNGKeyArray, Bool[Array, ""]], tuple[PyTree, Bool[Array, " count"]]],
    like: PyTree,
) -> tuple[PyTree, Acceptance]:
    """Draw a sample, and draw again in the places that were rejected.

    `draw` takes a key and whether the round is the first. It gives a sample with the shapes of
    `like`, and flags the draws to accept. Copies of those fill any places that are left at the end.
    """
    count = len(jax.tree.leaves(like)[0])
    fill_key, key = jax.random.split(key)

    def attempt(state: Any) -> Any:
        sample, filled, trials, rounds = state
        new, accepted = draw(jax.random.fold_in(key, rounds), rounds == 0)
        sample = jax.tree.map(lambda x, y: jax.vmap(lax.select)(filled, x, y), sample, new)
        return sample, filled | accepted, trials + jnp.sum(~filled), rounds + 1

    def unfinished(state: Any) -> Array:
        return (state[1].mean() < _FILLED_SHARE) & (state[3] < _MOST_ROUNDS)

    start = (like, jnp.zeros(count, bool), jnp.zeros((), int), jnp.zeros((), int))
    sample, filled, trials, _ = lax.while_loop(unfinished, attempt, start)
    chosen = resample(fill_key, 1.0 * filled)
    sample = jax.tree.map(lambda x: x[chosen], sample)
    return sample, Acceptance(filled.sum(), jnp.log(filled.sum() / trials))


def stratified_normal(key: PRNGKeyArray, count: int, size: int) -> Float[Array, "count size"]:
    """Standard normal draws by Latin hypercube sampling.

    In each coordinate one draw falls in each of `count` equally likely intervals, so the moments of
    the sample have far less error than those of independent draws.
    """
    order_key, offset_key = jax.random.split(key)
    intervals = jnp.argsort(jax.random.bits(order_key, (size, count), jnp.uint32), axis=1).T
    offsets = jax.random.uniform(offset_key, (count, size), minval=1e-9, maxval=1 - 1e-9)
    return jax.scipy.special.ndtri((intervals + offsets) / count)
