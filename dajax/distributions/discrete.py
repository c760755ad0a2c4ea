"""`Discrete`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.checks import as_count, as_floats, require_positive
from dajax._base.errors import InputError
from dajax._base.linalg import safe_sqrt, triangularize
from dajax.distributions.base import Distribution, as_shape


class Discrete(Distribution):
    """A distribution on finitely many points, such as an empirical sample.

    Args:
        points: The points, `[count, n]`, or `[count]` for a single component.
        weights: Their probabilities, up to a common factor. Equal when left out.
    """

    points: Float[Array, "count n"]
    weights: Float[Array, " count"]
    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]

    def __init__(self, points: Any, weights: Any = None) -> None:
        points = as_floats(points, "points")
        if points.ndim not in (1, 2) or points.size == 0:
            raise InputError(f"`points` must have shape [count, n], but has shape {points.shape}.")
        count = len(points)
        weights = jnp.ones(count) if weights is None else as_floats(weights, "weights")
        if weights.shape != (count,):
            raise InputError(f"`weights` must have shape ({count},), but has {weights.shape}.")
        require_positive(weights, "weights", or_zero=True)
        require_positive(weights.sum(), "sum(weights)")
        self.points, self.weights = points.reshape(count, -1), weights / weights.sum()
        self.mean, self.chol = _first_moments(self.points, self.weights)

    def central(self, k: int) -> Float[Array, "..."]:
        deviations = self.points - self.mean[None, :]
        factors = [part for axis in range(as_count(k, "k", 0)) for part in (deviations, [k, axis])]
        return jnp.einsum(self.weights, [k], *factors, list(range(k)))

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        return jax.random.choice(key, self.points, as_shape(shape), p=self.weights)


@jax.jit
def _first_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    # About the first point, so that a component that never varies has exactly no variance.
    offsets = points - points[:1]
    shift = weights @ offsets
    deviations = (offsets - shift[None, :]) * safe_sqrt(weights)[:, None]
    return points[0] + shift, triangularize(deviations.T)
