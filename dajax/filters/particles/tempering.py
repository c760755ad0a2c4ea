"""A sequential Monte Carlo sampler with adaptive likelihood tempering.

The targets are `prior * likelihood**power`, with the power rising from zero to one. Each rise is
the largest that keeps half the effective sample size. After each, the particles are resampled and
moved by Metropolis-Hastings steps, which leave that target invariant. A particle is a point and
the kernel of the prior that it belongs to, and both move.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dajax._base.linalg import solve_lower
from dajax.distributions.discrete import first_moments
from dajax.filters.cloud import effective_size, resample
from dajax.filters.particles.kernels import Kernels

LogLikelihood = Callable[[Float[Array, "count n"]], Float[Array, " count"]]

_MOST_STAGES = 500
_FEWEST_MOVES = 6
_MOST_MOVES = 30
_LEFT_UNMOVED = 0.1


class Walkers(NamedTuple):
    x: Float[Array, "count n"]
    kernel: Int[Array, " count"]
    log_prior: Float[Array, " count"]
    log_likelihood: Float[Array, " count"]


class Tempered(NamedTuple):
    """Equally weighted walkers, which still lack the power `rest` of the likelihood."""

    walkers: Walkers
    rest: Float[Array, ""]
    log_evidence: Float[Array, ""]
    stages: Int[Array, ""]

    @property
    def done(self) -> Bool[Array, ""]:
        return ~_too_sharp(self.rest * self.walkers.log_likelihood)


def temper(
    key: PRNGKeyArray, kernels: Kernels, weights: Array, log_likelihood: LogLikelihood
) -> Tempered:
    """From the mixture of `kernels` with `weights`, towards the posterior."""
    pick_key, draw_key, key = jax.random.split(key, 3)
    pool = resample(pick_key, weights)

    def place(x: Array, kernel: Array) -> Walkers:
        return Walkers(x, kernel, kernels.log_density(x, kernel), log_likelihood(x))

    def stage(carry: tuple[Tempered, Array]) -> tuple[Tempered, Array]:
        (walkers, rest, log_evidence, stages), power = carry
        pick_key, move_key = jax.random.split(jax.random.fold_in(key, stages))
        step = _largest_step(walkers.log_likelihood, rest)
        log_weights = step * walkers.log_likelihood
        chosen = resample(pick_key, jax.nn.softmax(log_weights))
        walkers = jax.tree.map(lambda x: x[chosen], walkers)
        walkers = _move(move_key, walkers, power + step, place, kernels, pool)
        log_evidence += jax.nn.logsumexp(log_weights) - math.log(len(log_weights))
        return Tempered(walkers, rest - step, log_evidence, stages + 1), power + step

    def unfinished(carry: tuple[Tempered, Array]) -> Array:
        return ~carry[0].done & (carry[0].stages < _MOST_STAGES)

    zero = jnp.zeros(())
    start = Tempered(place(kernels.sample(draw_key, pool), pool), zero + 1, zero, jnp.int32(1))
    return lax.while_loop(unfinished, stage, (start, zero))[0]


def _too_sharp(log_weights: Array) -> Bool[Array, ""]:
    return effective_size(jnp.exp(log_weights - log_weights.max())) < len(log_weights) / 2


def _largest_step(log_likelihood: Array, rest: Array) -> Array:
    """By bisection on the step's logarithm."""

    def narrow(below: Array, width: Array) -> tuple[Array, None]:
        sharp = _too_sharp(rest * jnp.exp(below + width) * log_likelihood)
        return jnp.where(sharp, below, below + width), None

    return rest * jnp.exp(lax.scan(narrow, jnp.array(-128.0), 64 / 2.0 ** jnp.arange(12))[0])


def _move(
    key: PRNGKeyArray,
    walkers: Walkers,
    power: Array,
    place: Callable[[Array, Array], Walkers],
    kernels: Kernels,
    pool: Array,
) -> Walkers:
    """Three kinds of Metropolis step in turn, until nearly every walker has moved."""
    count, size = walkers.x.shape
    both = jnp.concatenate([kernels.centers[walkers.kernel], walkers.x], axis=1)
    mean, joint = first_moments(both, jnp.full(count, 1 / count))
    offsets = solve_lower(joint[:size, :size], (kernels.centers - mean[None, :size]).T)
    expected = mean[None, size:] + (joint[size:, :size] @ offsets).T
    chol = joint[size:, size:]

    def independence_proposal(
        key: Array, old: Walkers, kernel: Array
    ) -> tuple[Array, Array, Array]:
        """From the normal that best fits the walkers, given their kernels."""
        draws = jax.random.normal(key, (count, size))
        before = solve_lower(chol, (old.x - expected[old.kernel]).T).T
        return expected[kernel] + draws @ chol.T, kernel, jnp.sum(draws**2 - before**2, axis=1) / 2

    def differential_evolution(key: Array, old: Walkers, _: Array) -> tuple[Array, Array, Array]:
        """Along the line between two others, which suits several peaks and thin curves."""
        picks = jax.random.uniform(key, (3, count))
        first, second = walkers.x[(picks[:2] * count).astype(int)]
        length = 2 / math.sqrt(size) * 1e-3 ** picks[2] ** 3
        return old.x + length[:, None] * (first - second), old.kernel, jnp.zeros(count)

    def step(carry: tuple[Walkers, Array, Array]) -> tuple[Walkers, Array, Array]:
        old, unmoved, moves = carry
        draw_key, chance_key = jax.random.split(jax.random.fold_in(key, moves))
        chance, pick = jax.random.uniform(chance_key, (2, count))
        kernel = jnp.where(moves % 3 == 0, pool[(pick * count).astype(int)], old.kernel)
        *proposal, log_ratio = lax.cond(
            moves % 3 < 2, independence_proposal, differential_evolution, draw_key, old, kernel
        )
        new = place(*proposal)
        log_ratio += (
            new.log_prior - old.log_prior + power * (new.log_likelihood - old.log_likelihood)
        )
        taken = jnp.log(chance) < log_ratio
        chosen = jax.tree.map(jax.vmap(lax.select), Walkers(*[taken] * 4), new, old)
        return chosen, unmoved & ~taken, moves + 1

    def unfinished(carry: tuple[Walkers, Array, Array]) -> Array:
        _, unmoved, moves = carry
        return (moves < _FEWEST_MOVES) | ((unmoved.mean() > _LEFT_UNMOVED) & (moves < _MOST_MOVES))

    return lax.while_loop(unfinished, step, (walkers, jnp.ones(count, bool), jnp.int32(0)))[0]
