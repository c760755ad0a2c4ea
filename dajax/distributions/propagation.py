"""`propagate`: the moments of a map of a random vector."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.checks import as_count
from dajax._base.errors import InputError
from dajax.distributions.base import Distribution, as_shape
from dajax.distributions.discrete import Discrete
from dajax.distributions.moments import Moments
from dajax.distributions.variables import Needs, Source, Summary, Variables, plan, true_degree
from dajax.taylor.basis import basis_of
from dajax.taylor.map import TaylorMap
from dajax.taylor.series import Series

_MOST_MOMENTS = 10_000_000


def propagate(m: TaylorMap, distribution: Distribution, moments: int = 4) -> Moments:
    """The mean, the covariance and the higher central moments of a map of a random vector.

    They are exact for a `Gaussian` or a `Discrete`, and for `Moments` that reach `moments` times
    the map's order. Otherwise the input's higher cumulants are neglected, as in `HODAKF`.

    Args:
        m: A map, or a batch of them, whose axes then lead those of the result. Outputs that are
            not a vector are flattened.
        distribution: That of the map's input itself, not of its deviation from `m.center`.
        moments: The highest order of the central moments.
    """
    if not isinstance(m, TaylorMap):
        raise InputError(f"`m` must be a map from `expand` or `flow`, not {type(m).__name__}.")
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"`distribution` must be a distribution, not {type(distribution).__name__}. For a "
            "covariance C about the map's centre, write `Gaussian(m.center, C)`."
        )
    if distribution.mean.shape != m.center.shape[-1:]:
        raise InputError(
            f"The map has {m.center.shape[-1]} variables, but the mean of `distribution` has shape "
            f"{distribution.mean.shape}."
        )
    return Propagated(
        m, distribution, *_propagate(m, distribution, as_count(moments, "moments", 2))
    )


class Propagated(Moments):
    """Moments that remember where they came from, and so can be sampled."""

    map: TaylorMap
    source: Distribution

    def __init__(
        self, map: TaylorMap, source: Distribution, mean: Array, chol: Array, table: Array
    ) -> None:
        self.map, self.source, self.mean, self.chol, self.table = map, source, mean, chol, table

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        """The map of draws from its input, `[*shape, *batch, n]`. A batch shares the draws."""
        shape, center = as_shape(shape), self.map.center
        draws = self.source.sample(key, shape).reshape(*shape, *[1] * (center.ndim - 1), -1)
        values = self.map(draws - center.reshape(*[1] * len(shape), *center.shape))
        return values.reshape(*shape, *self.mean.shape)


@eqx.filter_jit
def _propagate(m: TaylorMap, distribution: Distribution, moments: int) -> Summary:
    def each(m: TaylorMap) -> Summary:
        if m.center.ndim > 1:
            return lax.map(each, m)
        if isinstance(distribution, Discrete):
            values = m(distribution.points - m.center[None, :])
            return of_points(values.reshape(len(values), -1), distribution.weights, moments)
        return _of_polynomial(m, distribution, moments)

    return each(m)


def of_points(
    points: Float[Array, "count n"], weights: Float[Array, " count"], moments: int
) -> Summary:
    if (count := math.comb(points.shape[1] + moments, moments)) > _MOST_MOMENTS:
        raise InputError(
            f"{points.shape[1]} outputs have {count:,} moments up to order {moments}, which is "
            "too many. Lower `moments`."
        )
    image = Discrete(points, weights)
    return image.mean, image.chol, image.standardized(moments)


def _of_polynomial(m: TaylorMap, distribution: Distribution, moments: int) -> Summary:
    size, order = len(m.center), max(m.order, 1)
    needs = Needs(m.constant.size, order, moments)
    sources = [Source(size, distribution)]
    plan(sources, needs)
    basis = basis_of(size, order)
    rows = m.shift(distribution.mean - m.center).coefficients.reshape(needs.outputs, -1)
    rows = jnp.pad(rows, ((0, 0), (0, basis.size - rows.shape[1])))
    # In the standardised variables, by way of the values of each degree along their directions.
    monomials = basis.monomials(distribution.chol @ basis.directions)
    terms = tuple(rows[:, d] @ monomials[d] for d in map(basis.degree, range(1, order + 1)))
    rows = basis.interpolate(Series(rows[:, 0], terms))
    return Variables(sources, needs, true_degree(basis, rows)).summarize(basis, rows)
