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
from dajax.filters.particles.belief import effective_size, resample
from dajax.filters.particles.kernels import Kernels

LogLikelihood = Callable[[Float[Array, "count n"]], Float[Array, " count"]]

_MOST_STAGES = 500
# Each stage makes between these numbers of Metropolis steps, until few walkers have never moved.
_FEWEST_MOVES = 6
_MOST_MOVES = 30
_MOST_UNMOVED_SHARE = 0.1


class Walkers(NamedTuple):
    """The sampler's particles, each with its kernel and the log-densities at its position."""

    x: Float[Array, "count n"]
    kernel: Int[Array, " count"]
    log_prior: Float[Array, " count"]
    log_likelihood: Float[Array, " count"]


class Tempered(NamedTuple):
    """Equally weighted walkers, and the power of the likelihood that is still to be applied."""

    walkers: Walkers
    remaining_power: Float[Array, ""]
    log_evidence: Float[Array, ""]
    stages: Int[Array, ""]

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether reweighting can apply the remaining power."""
        return ~_is_degenerate(self.remaining_power * self.walkers.log_likelihood)


def temper(
    key: PRNGKeyArray, kernels: Kernels, weights: Array, log_likelihood: LogLikelihood
) -> Tempered:
    """Sample the mixture of `kernels` with `weights`, and move that towards the posterior."""
    pick_key, draw_key, key = jax.random.split(key, 3)
    # A uniform choice from this pool picks each kernel in proportion to its weight.
    pool = resample(pick_key, weights)

    def walkers_at(x: Array, kernel: Array) -> Walkers:
        return Walkers(x, kernel, kernels.log_density(x, kernel), log_likelihood(x))

    def stage(carry: tuple[Tempered, Array]) -> tuple[Tempered, Array]:
        """Raise the power, resample, and move the walkers."""
        (walkers, remaining_power, log_evidence, stages), power = carry
        pick_key, move_key = jax.random.split(jax.random.fold_in(key, stages))
        step = _largest_step(walkers.log_likelihood, remaining_power)
        log_weights = step * walkers.log_likelihood
        chosen = resample(pick_key, jax.nn.softmax(log_weights))
        walkers = jax.tree.map(lambda x: x[chosen], walkers)
        walkers = _move(move_key, walkers, power + step, walkers_at, kernels, pool)
        log_evidence += jax.nn.logsumexp(log_weights) - math.log(len(log_weights))
        return Tempered(walkers, remaining_power - step, log_evidence, stages + 1), power + step

    def unfinished(carry: tuple[Tempered, Array]) -> Array:
        return ~carry[0].done & (carry[0].stages < _MOST_STAGES)

    zero = jnp.zeros(())
    start = Tempered(walkers_at(kernels.sample(draw_key, pool), pool), zero + 1, zero, jnp.int32(1))
    return lax.while_loop(unfinished, stage, (start, zero))[0]


def _is_degenerate(log_weights: Array) -> Bool[Array, ""]:
    """Whether these weights would leave fewer than half the particles effective."""
    return effective_size(jnp.exp(log_weights - log_weights.max())) < len(log_weights) / 2


def _largest_step(log_likelihood: Array, remaining_power: Array) -> Array:
    """The largest rise in the power that is not degenerate, by bisection on its logarithm."""

    def narrow(below: Array, width: Array) -> tuple[Array, None]:
        sharp = _is_degenerate(remaining_power * jnp.exp(below + width) * log_likelihood)
        return jnp.where(sharp, below, below + width), None

    return remaining_power * jnp.exp(
        lax.scan(narrow, jnp.array(-128.0), 64 / 2.0 ** jnp.arange(12))[0]
    )


def _move(
    key: PRNGKeyArray,
    walkers: Walkers,
    power: Array,
    walkers_at: Callable[[Array, Array], Walkers],
    kernels: Kernels,
    pool: Array,
) -> Walkers:
    """Apply Metropolis-Hastings steps until nearly every walker has moved.

    Three proposals take turns: a fresh point in another kernel, a fresh point in the same kernel,
    and a step of differential evolution. Each returns its point, its kernel, and the logarithm of
    its ratio of proposal densities.
    """
    count, size = walkers.x.shape
    # Regress the walkers on their kernels' centres, to predict where each kernel's walkers lie.
    both = jnp.concatenate([kernels.centers[walkers.kernel], walkers.x], axis=1)
    mean, joint = first_moments(both, jnp.full(count, 1 / count))
    offsets = solve_lower(joint[:size, :size], (kernels.centers - mean[None, :size]).T)
    expected = mean[None, size:] + (joint[size:, :size] @ offsets).T
    chol = joint[size:, size:]

    def independence_proposal(
        key: Array, old: Walkers, kernel: Array
    ) -> tuple[Array, Array, Array]:
        """Propose a draw from the normal that best fits the walkers, given their kernels."""
        draws = jax.random.normal(key, (count, size))
        before = solve_lower(chol, (old.x - expected[old.kernel]).T).T
        return expected[kernel] + draws @ chol.T, kernel, jnp.sum(draws**2 - before**2, axis=1) / 2

    def differential_evolution(key: Array, old: Walkers, _: Array) -> tuple[Array, Array, Array]:
        """Propose a step parallel to the line between two other walkers.

        This suits several peaks, and thin curves. The step's length varies over three decades.
        """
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
        new = walkers_at(*proposal)
        log_ratio += (
            new.log_prior - old.log_prior + power * (new.log_likelihood - old.log_likelihood)
        )
        taken = jnp.log(chance) < log_ratio
        chosen = jax.tree.map(jax.vmap(lax.select), Walkers(*[taken] * 4), new, old)
        return chosen, unmoved & ~taken, moves + 1

    def unfinished(carry: tuple[Walkers, Array, Array]) -> Array:
        _, unmoved, moves = carry
        return (moves < _FEWEST_MOVES) | (
            (unmoved.mean() > _MOST_UNMOVED_SHARE) & (moves < _MOST_MOVES)
        )

    return lax.while_loop(unfinished, step, (walkers, jnp.ones(count, bool), jnp.int32(0)))[0]
