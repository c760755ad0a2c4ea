"""`Discrete`: a weighted set of points."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_count, as_floats, require_positive
from dajax._base.linalg import safe_sqrt, solve_lower, triangularize
from dajax._base.types import Numbers
from dajax._jaxpr.cpu.hints import chunk_length
from dajax.distributions.base import Distribution, as_shape
from dajax.distributions.moments import central_moments
from dajax.taylor.basis import basis_of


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

    def __init__(self, points: Numbers, weights: Numbers | None = None) -> None:
        points = as_floats(points, "points")
        if points.ndim not in (1, 2) or points.size == 0:
            raise InputError(f"`points` must have shape [count, n], but has shape {points.shape}.")
        count = len(points)
        weights = jnp.ones(count) if weights is None else as_floats(weights, "weights")
        if weights.shape != (count,):
            raise InputError(f"`weights` must have shape ({count},), but has {weights.shape}.")
        require_positive(weights, "weights", or_zero=True)
        require_positive(weights.sum(), "sum(weights)")
        self.points = points.reshape(count, -1)
        self.weights = weights / weights.sum()
        self.mean, self.chol = first_moments(self.points, self.weights)

    def central(self, k: int) -> Float[Array, "..."]:
        return _central(self, as_count(k, "k", 0))

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        return jax.random.choice(key, self.points, as_shape(shape), p=self.weights)

    def standardized(self, order: int) -> Float[Array, " monomials"]:
        basis = basis_of(len(self.mean), order)
        whitened = solve_lower(self.chol, (self.points - self.mean[None, :]).T)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            points, weights = chunk
            return total + basis.monomials(points.T) @ weights, None

        # Summing in chunks bounds the memory. The last chunk is padded with points of no weight.
        length = chunk_length(len(self.weights), basis.size, fewest=16)
        spare = (0, -len(self.weights) % length)
        points = jnp.pad(whitened.T, (spare, (0, 0))).reshape(-1, length, basis.variables)
        weights = jnp.pad(self.weights, spare).reshape(-1, length)
        return lax.scan(add, jnp.zeros(basis.size), (points, weights))[0]


@functools.partial(jax.jit, static_argnums=1)
def _central(distribution: Discrete, k: int) -> Array:
    return central_moments(distribution.chol, distribution.standardized(max(k, 2)), k)


@jax.jit
def first_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of weighted points, and the Cholesky factor of their covariance."""
    # Work relative to the first point, so that a constant component has exactly zero variance.
    offsets = points - points[:1]
    shift = weights @ offsets
    deviations = (offsets - shift[None, :]) * safe_sqrt(weights)[:, None]
    return points[0] + shift, triangularize(deviations.T)
