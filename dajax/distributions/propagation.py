"""`propagate`: the moments of a map of a random vector."""

import math
from collections.abc import Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dajax._base.errors import InputError, NumericalError, Status, nan_if_failed, status_if
from dajax._base.inputs.checks import as_count, known
from dajax._base.programs.compiling import compiled
from dajax.distributions.anchored import space_of
from dajax.distributions.base import Distribution, as_shape
from dajax.distributions.convergence import diverges
from dajax.distributions.discrete import Discrete, first_moments
from dajax.distributions.gaussian import Gaussian, from_factor
from dajax.distributions.mixture import Mixture, from_components
from dajax.distributions.moments import Moments
from dajax.distributions.splitting import split_for
from dajax.distributions.variables import (
    ChaosBasis,
    RandomVector,
    Sizes,
    Summary,
    plan,
    true_degree,
)
from dajax.spaces.space import is_flat
from dajax.taylor.basis import basis_of
from dajax.taylor.map import TaylorMap
from dajax.taylor.piecewise import PiecewiseMap
from dajax.taylor.series import Series

_MOST_MOMENTS = 10_000_000
_QUASI_RANDOM_POINTS = 1 << 18
_COMPONENT_POINTS = 1 << 12

Map = TaylorMap | PiecewiseMap


@overload
def propagate(
    m: Map, distribution: Mixture, moments: int = 4, *, components: int | None = None
) -> Mixture: ...
@overload
def propagate(
    m: Map, distribution: Distribution, moments: int = 4, *, components: int
) -> Mixture: ...
@overload
def propagate(m: Map, distribution: Distribution, moments: int = 4) -> Moments: ...
def propagate(
    m: Map, distribution: Distribution, moments: int = 4, *, components: int | None = None
) -> Moments | Mixture:
    """The mean, the covariance and the higher central moments of a map of a random vector.

    They are exact for a `Gaussian` or a `Discrete`, and for `Moments` that reach `moments` times
    the map's order. Otherwise the input's higher cumulants are neglected, as in `HODAKF`. A map
    from `split_flow` is averaged over the points of a `Discrete`, or 2**18 Sobol points of a
    `Gaussian`.

    A `Mixture` gives a `Mixture`, in which each component has the mean and the covariance of its
    own image. So does a `Gaussian` if `components` is given. The components are first split along
    the directions in which the map curves, so that the result has the shape of the image.

    A series whose last terms are its largest over the distribution has not converged. That raises
    `NumericalError`, or under a trace gives NaN. The test needs a map of order 3 or more: the
    terms of a lower one cannot tell a function near its minimum from a series that diverges.

    Args:
        m: A map, or a batch of them, whose axes then lead those of the result. Outputs that are
            not a vector are flattened.
        distribution: The distribution of the map's input, not of its deviation from `m.center`.
        moments: The highest order of the central moments. It does not apply to a `Mixture`, whose
            higher moments come close to the image's only with enough `components`.
        components: The most components that a `Mixture` may be split into.

    Returns:
        The moments of the output, or a mixture. Both can be sampled, and serve as a prior.

    Example:
        ```python
        square = dj.expand(lambda x: x**2, [1.0], order=2)
        image = dj.propagate(square, dj.Gaussian([1.0], std=0.5))
        assert abs(image.mean[0] - 1.25) < 1e-12
        ```
    """
    if not isinstance(m, Map):
        raise InputError(
            f"`m` must be a map from `expand`, `flow` or `split_flow`, not {type(m).__name__}."
        )
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"`distribution` must be a distribution, not {type(distribution).__name__}. For a "
            "covariance C about the map's centre, write `Gaussian(m.center, C)`."
        )
    if not is_flat(space_of(distribution)):
        raise InputError(
            "`distribution` is on a space, but a map's variables are a vector. Expand "
            "`f(space.plus(mean, dx))` in dx, and pass a distribution of that."
        )
    if distribution.mean.shape != m.center.shape[-1:]:
        raise InputError(
            f"The map has {m.center.shape[-1]} variables, but the mean of `distribution` has shape "
            f"{distribution.mean.shape}."
        )
    if components is not None or isinstance(distribution, Mixture):
        mixture, diverged = _propagate_mixture(m, *_checked_mixture(m, distribution, components))
        _raise_if_diverged(diverged)
        return mixture
    summed = _as_points(distribution) if isinstance(m, PiecewiseMap) else distribution
    summary, diverged = _propagate(m, summed, as_count(moments, "moments", 2))
    _raise_if_diverged(diverged)
    return Propagated(m, distribution, *summary)


def _raise_if_diverged(diverged: Array) -> None:
    failures = known(diverged)
    if failures is not None and failures.any():
        raise NumericalError(
            "The map's Taylor series does not converge over `distribution`: its last terms are "
            "its largest there, so its moments are not the function's. Narrow the distribution, "
            "expand at its mean, or use `split_flow`.",
            Status.OUT_OF_RANGE,
        )


def _checked_mixture(
    m: Map, distribution: Distribution, components: int | None
) -> tuple[Mixture, int]:
    """Validate the arguments for a mixture, and return that with the most components it may get."""
    if m.center.ndim > 1:
        raise InputError("A mixture takes one map. For a batch, map `propagate` with `jax.vmap`.")
    if isinstance(distribution, Gaussian):
        distribution = from_components(
            jnp.ones(1), distribution.mean[None], distribution.chol[None]
        )
    if not isinstance(distribution, Mixture):
        raise InputError("With `components`, `distribution` must be a `Gaussian` or a `Mixture`.")
    count = len(distribution.weights)
    return distribution, count if components is None else as_count(components, "components", count)


@compiled("the mixture")
def _propagate_mixture(m: Map, mixture: Mixture, most: int) -> tuple[Mixture, Bool[Array, ""]]:
    """The image of each component, and whether the series diverges, in which case they are NaN."""
    weights, *parts = split_for(lambda x: m(x - m.center).ravel(), mixture, most)

    def image(part: tuple[Array, Array]) -> tuple[Array, Array]:
        if isinstance(m, TaylorMap):
            return _of_polynomial(m, from_factor(*part), 2)[:2]
        points = part[0][None] + _normal_points(len(m.center), _COMPONENT_POINTS) @ part[1].T
        return first_moments(m(points - m.center[None]), jnp.full(len(points), 1 / len(points)))

    diverged = diverges(m, mixture) if isinstance(m, TaylorMap) else jnp.bool_(False)
    factor = nan_if_failed(status_if(diverged, Status.OUT_OF_RANGE))
    return from_components(weights, *(x * factor for x in lax.map(image, tuple(parts)))), diverged


def _as_points(distribution: Distribution) -> Discrete:
    """The points over which a piecewise map is averaged."""
    if isinstance(distribution, Discrete):
        return distribution
    if not isinstance(distribution, Gaussian):
        raise InputError("With a map from `split_flow`, pass a `Gaussian` or a `Discrete` sample.")
    points = _normal_points(len(distribution.mean), _QUASI_RANDOM_POINTS)
    return Discrete(distribution.mean[None, :] + points @ distribution.chol.T)


def _normal_points(size: int, count: int) -> Float[np.ndarray, "count size"]:
    """Sobol points of a standard normal distribution."""
    from scipy.stats import qmc  # slow to import, and needed only here

    half = qmc.MultivariateNormalQMC(np.zeros(size), rng=0).random(count // 2)
    points = np.concatenate([half, -half])
    # With the first two moments made exact, only the map's curvature is sampled.
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / len(points)), points.T).T


class Propagated(Moments):
    """Moments that remember where they came from, and so can be sampled."""

    map: Map
    source: Distribution

    def __init__(
        self, map: Map, source: Distribution, mean: Array, chol: Array, table: Array
    ) -> None:
        self.map = map
        self.source = source
        self.mean = mean
        self.chol = chol
        self.table = table

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        """The map of draws from its input, `[*shape, *batch, n]`. A batch shares the draws."""
        shape = as_shape(shape)
        center = self.map.center
        draws = self.source.sample(key, shape).reshape(*shape, *[1] * (center.ndim - 1), -1)
        values = self.map(draws - center.reshape(*[1] * len(shape), *center.shape))
        return values.reshape(*shape, *self.mean.shape)


@compiled("the moments")
def _propagate(
    m: Map, distribution: Distribution, moments: int
) -> tuple[Summary, Bool[Array, "*batch"]]:
    """The moments, and whether the series diverges, in which case they are NaN."""

    def each(m: Any) -> tuple[Summary, Array]:
        if m.center.ndim > 1:
            return lax.map(each, m)
        if isinstance(distribution, Discrete):
            values = m(distribution.points - m.center[None, :])
            summary = of_points(values.reshape(len(values), -1), distribution.weights, moments)
        else:
            summary = _of_polynomial(m, distribution, moments)
        diverged = diverges(m, distribution) if isinstance(m, TaylorMap) else jnp.bool_(False)
        factor = nan_if_failed(status_if(diverged, Status.OUT_OF_RANGE))
        return jax.tree.map(lambda x: x * factor, summary), diverged

    return each(m)


def of_points(
    points: Float[Array, "count n"], weights: Float[Array, " count"], moments: int
) -> Summary:
    """The mean, the covariance's factor and the standardised moments of weighted points."""
    count = math.comb(points.shape[1] + moments, moments)
    if count > _MOST_MOMENTS:
        raise InputError(
            f"{points.shape[1]} outputs have {count:,} moments up to order {moments}, which is "
            "too many. Lower `moments`."
        )
    image = Discrete(points, weights)
    return image.mean, image.chol, image.standardized(moments)


def _of_polynomial(m: TaylorMap, distribution: Distribution, moments: int) -> Summary:
    """The moments of one map, from those of its input."""
    size = len(m.center)
    order = max(m.order, 1)
    needs = Sizes(m.constant.size, order, moments)
    sources = [RandomVector(size, distribution)]
    plan(sources, needs)
    basis = basis_of(size, order)
    rows = m.shift(distribution.mean - m.center).coefficients.reshape(needs.outputs, -1)
    rows = jnp.pad(rows, ((0, 0), (0, basis.size - rows.shape[1])))
    # Evaluate each degree along the standardised variables' directions, and interpolate in those.
    monomials = basis.monomials(distribution.chol @ basis.directions)
    terms = tuple(rows[:, d] @ monomials[d] for d in map(basis.degree, range(1, order + 1)))
    rows = basis.interpolate(Series(rows[:, 0], terms))
    return ChaosBasis(sources, needs, true_degree(basis, rows)).summarize(basis, rows)
