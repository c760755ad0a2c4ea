"""A sequential Monte Carlo sampler with adaptive likelihood tempering.

The targets are `prior * likelihood**power`, with the power rising from zero. Each rise is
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
from dajax.filters.particles.belief import Acceptance, effective_size, rejection_sample, resample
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
        log_weights = self.remaining_power * self.walkers.log_likelihood
        return ~_is_degenerate(log_weights, len(log_weights) / 2)


def temper(
    key: PRNGKeyArray,
    kernels: Kernels,
    weights: Array,
    log_likelihood: LogLikelihood,
    final_power: Float[Array, ""],
) -> tuple[Tempered, Acceptance]:
    """Sample the mixture of `kernels` with `weights`, and raise the power to `final_power`.

    The sampler starts from the part of the mixture where the likelihood is not zero. The evidence
    is conditional on that part, whose probability the second result gives.
    """
    pick_key, draw_key, key = jax.random.split(key, 3)
    count = len(weights)
    # A uniform choice from this pool picks each kernel in proportion to its weight.
    pool = resample(pick_key, weights)

    def walkers_at(x: Array, kernel: Array) -> Walkers:
        return Walkers(x, kernel, kernels.log_density(x, kernel), log_likelihood(x))

    def draw(key: Array, is_first: Array) -> tuple[Walkers, Array]:
        pick_key, draw_key = jax.random.split(key)
        kernel = jnp.where(is_first, pool, jax.random.choice(pick_key, pool, (count,)))
        walkers = walkers_at(kernels.sample(draw_key, kernel), kernel)
        return walkers, walkers.log_likelihood > -jnp.inf

    def stage(carry: tuple[Tempered, Array]) -> tuple[Tempered, Array]:
        """Raise the power, resample, and move the walkers."""
        (walkers, remaining_power, log_evidence, stages), power = carry
        pick_key, move_key = jax.random.split(jax.random.fold_in(key, stages))
        step = largest_power(jnp.zeros(count), walkers.log_likelihood, remaining_power, count / 2)
        log_weights = step * walkers.log_likelihood
        chosen = resample(pick_key, jax.nn.softmax(log_weights))
        walkers = jax.tree.map(lambda x: x[chosen], walkers)
        walkers = _move(move_key, walkers, power + step, walkers_at, kernels, pool)
        log_evidence += jax.nn.logsumexp(log_weights) - math.log(count)
        return Tempered(walkers, remaining_power - step, log_evidence, stages + 1), power + step

    def unfinished(carry: tuple[Tempered, Array]) -> Array:
        return ~carry[0].done & (carry[0].stages < _MOST_STAGES)

    zero = jnp.zeros(())
    like = Walkers(kernels.centers, pool, weights, weights)
    walkers, acceptance = rejection_sample(draw_key, draw, like)
    start = Tempered(walkers, final_power, zero, jnp.int32(1))
    return lax.while_loop(unfinished, stage, (start, zero))[0], acceptance


def largest_power(
    log_weights: Array, log_likelihood: Array, most: Array, fewest: float
) -> Float[Array, ""]:
    """The largest power, up to `most`, that leaves `fewest` particles effective.

    It is found by bisection on its logarithm.
    """

    def is_too_large(log_share: Array) -> Array:
        return _is_degenerate(log_weights + most * jnp.exp(log_share) * log_likelihood, fewest)

    def narrow(below: Array, width: Array) -> tuple[Array, None]:
        return jnp.where(is_too_large(below + width), below, below + width), None

    # The last width is repeated, so that the search can reach `most` itself.
    widths = 64 / 2.0 ** jnp.minimum(jnp.arange(13), 11)
    return most * jnp.exp(lax.scan(narrow, jnp.array(-128.0), widths)[0])


def _is_degenerate(log_weights: Array, fewest: float) -> Bool[Array, ""]:
    """Whether these weights would leave fewer particles effective than `fewest`."""
    return effective_size(jnp.exp(log_weights - log_weights.max())) < fewest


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
