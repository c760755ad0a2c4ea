"""Splitting a standard normal distribution along the direction in which a map curves.

Along a unit vector d, the normal is the average of narrower ones of variance r, whose means are
normal with variance 1 - r. A quadrature rule for that average gives the components. Equally spaced
nodes make the smoothest sum, and they are spaced as widely as they can be without leaving dips in
it. One split into many is far thriftier than repeated splits into few, whose parts overlap.

Compare Vittaldev and Russell, "Multidirectional Gaussian Mixture Models for Nonlinear Uncertainty
Propagation" (2016), whose components are fitted to the density instead.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax._base.linalg import solve_lower, triangularize
from dajax.distributions.mixture import Mixture

# The distance between two means, in the components' standard deviations. The density then ripples
# by 1.4%.
_SPACING = 2.0
# Where nonlinear terms are compared with a covariance, no direction counts as thinner than this
# share of the standard deviations of the entries.
THINNEST = 0.1
_POWER_STEPS = 8
_DIRECTION_STEPS = 8


class Rule(NamedTuple):
    """A mixture of zero mean and unit variance, whose components share one standard deviation."""

    weights: Float[np.ndarray, " count"]
    means: Float[np.ndarray, " count"]
    std: float


@functools.cache
def rule_of(count: int) -> Rule:
    """The rule with an odd `count` of components. With three it is the Gauss-Hermite rule."""
    steps = np.arange(count) - count // 2
    # A rule with more nodes reaches further into the tails.
    step = np.sqrt(2 * np.log(200 * count)) / (count // 2 + 0.5)
    weights = np.array([1.0, 4.0, 1.0]) if count == 3 else np.exp(-((step * steps) ** 2) / 2)
    weights /= weights.sum()
    std = 1 / np.sqrt(1 + _SPACING**2 * weights @ steps**2)
    return Rule(weights, _SPACING * std * steps, std)


def stretched(
    factor: Float[Array, "n k"], direction: Float[Array, " k"], by: Array | float
) -> Array:
    """The factor of a covariance whose whitened variable is scaled along a unit `direction`."""
    return factor + (by - 1) * jnp.outer(factor @ direction, direction)


def leading_direction(rows: Float[Array, "r k"]) -> Float[Array, " k"]:
    """The unit vector d that makes `rows @ d` longest, roughly, by the power method.

    Its entries are rounded. The direction then stays the same when a parameter changes a little,
    so that derivatives are exact, even where two directions tie.
    """
    rows = lax.stop_gradient(rows)

    def improve(direction: Array, _: None) -> tuple[Array, None]:
        image = (rows @ direction) @ rows
        largest = jnp.abs(image).max()
        return jnp.where(largest > 0, image / largest, direction), None

    # The start lies along no axis and no diagonal, which symmetric problems might single out.
    start = jnp.asarray(np.cos(np.arange(rows.shape[1]) ** 2))
    direction = jnp.round(_DIRECTION_STEPS * lax.scan(improve, start, length=_POWER_STEPS)[0])
    return direction / jnp.linalg.norm(direction)


def split_for(
    function: Callable[[Array], Array], mixture: Mixture, most: int
) -> tuple[Array, Array, Array]:
    """Split a mixture into at most `most` components, over which a function is nearly linear.

    Each split takes the component whose weight times its curvature is largest. Returns the weights,
    the means and the triangular factors.
    """

    def curvature(mean: Array, factor: Array) -> tuple[Array, Array]:
        """How large the second-order terms are beside the first-order ones, and their direction."""

        def along(z: Array) -> Array:
            return function(mean + factor @ z)

        slopes = jax.jacfwd(along)(0 * mean)
        hessians = jax.jacfwd(jax.jacfwd(along))(0 * mean).reshape(len(slopes), -1)
        stds = jnp.linalg.norm(jnp.hstack([slopes, hessians]), axis=1)
        metric = triangularize(jnp.hstack([slopes, THINNEST * jnp.diag(stds)]))
        rows = lax.stop_gradient(solve_lower(metric, hessians)).reshape(-1, len(mean))
        # The last rows make the direction one that has some spread, where nothing curves.
        live = 1e-12 * jnp.diag(factor.any(axis=0) * 1.0)
        return jnp.log1p(jnp.sum(rows**2) / 2), leading_direction(jnp.vstack([rows, live]))

    def assessed(weights: Array, means: Array, factors: Array) -> tuple[Array, ...]:
        return weights, means, factors, *jax.vmap(curvature)(means, factors)

    def split(state: tuple[Array, ...], start: Array, rule: Rule) -> tuple[Array, ...]:
        worst = jnp.argmax(state[0] * (state[3] + 1e-12))
        weight, mean, factor, _, direction = (x[worst] for x in state)
        means = mean[None] + jnp.outer(rule.means, factor @ direction)
        factor = triangularize(stretched(factor, direction, rule.std))
        parts = assessed(weight * rule.weights, means, lax.broadcast(factor, [len(means)]))
        places = jnp.append(worst, start + jnp.arange(len(means) - 1))
        return tuple(x.at[places].set(part) for x, part in zip(state, parts, strict=True))

    # Each split makes about the square root of the number of components that one may become.
    count = len(mixture.weights)
    added = 2 * max(round(np.sqrt(most / count) / 2), 1)
    starts = np.arange(count, most - added + 1, added)
    state = assessed(mixture.weights, mixture.means, mixture.chols)
    state = tuple(jnp.pad(x, [(0, added * len(starts))] + [(0, 0)] * (x.ndim - 1)) for x in state)
    state = lax.scan(lambda x, start: (split(x, start, rule_of(added + 1)), None), state, starts)[0]
    return state[0], state[1], state[2]
