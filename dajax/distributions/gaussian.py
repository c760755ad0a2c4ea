"""`Gaussian`: the multivariate normal distribution, held as a Cholesky factor."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_count, as_floats, as_spread, as_vector, known, on_host
from dajax._base.inputs.samplers import in_untraced_numpyro_model
from dajax._base.linalg import cholesky, log_determinant, regular, solve_lower, triangularize
from dajax._base.results.labels import with_fields
from dajax._base.types import Numbers
from dajax.distributions.base import Distribution, as_shape
from dajax.spaces.chart import points_from
from dajax.spaces.space import Space, as_space, check_points, dimension, minus

# The relative error that a few products in float32 leave.
SINGLE_PRECISION = 1e-5

_cholesky = jax.jit(cholesky, static_argnames="lenient")
_triangularize = jax.jit(triangularize)


class Gaussian(Distribution):
    """A normal distribution, given by exactly one of `cov`, `std` and `factor`. It may be singular.

    Args:
        mean: The mean. A number serves for every component.
        cov: The covariance, `[n, n]`.
        std: The standard deviations of independent components. A number serves for every one.
        factor: Any matrix F, `[n, k]`, such that the covariance is `F @ F.T`.
        space: The `Space` that `mean` is a point of. The spread is then that of the error dx, and
            a draw is `space.plus(mean, dx)`.

    Example:
        ```python
        prior = dj.Gaussian([7000e3, 0.0], std=[100.0, 0.1])
        noise = dj.Gaussian(0.0, [[4.0, 1.0], [1.0, 1.0]])
        ```
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    space: Space | None = None

    def __init__(
        self,
        mean: Numbers,
        cov: Numbers | None = None,
        *,
        std: Numbers | None = None,
        factor: Numbers | None = None,
        space: Space | None = None,
    ) -> None:
        if sum(spread is not None for spread in (cov, std, factor)) != 1:
            raise InputError("A Gaussian needs exactly one of `cov`, `std` and `factor`.")
        scalar_mean = np.ndim(as_floats(mean, "mean")) == 0
        mean = as_vector(mean, "mean")
        self.space = as_space(space)
        if scalar_mean and self.space is not None:
            mean = jnp.broadcast_to(mean, _spread_size(cov, std, factor))
        check_points(self.space, mean, "mean")
        size = dimension(self.space, len(mean))
        if std is not None:
            chol = _from_std(as_floats(std, "std"), size)
        elif cov is not None:
            chol = _from_cov(as_floats(cov, "cov"), size)
        else:
            factor = as_floats(factor, "factor")
            if factor.ndim != 2:
                raise InputError(f"`factor` must be a matrix, but has shape {factor.shape}.")
            chol = _triangularize(factor)
        if not scalar_mean and len(chol) != size:
            name = "cov" if cov is not None else "std" if std is not None else "factor"
            what = "components" if size == len(mean) else "error coordinates"
            raise InputError(f"`mean` has {size} {what}, but `{name}` has {len(chol)}.")
        self.mean = (
            mean if self.space else on_host(lambda xp, x: xp.broadcast_to(x, chol.shape[:1]), mean)
        )
        self.chol = chol

    def central(self, k: int) -> Float[Array, "..."]:
        if as_count(k, "k", 0) % 2:
            return jnp.zeros(self.chol.shape[:1] * k)
        if k == 0:
            return jnp.ones(())
        # By Isserlis' theorem, the first index pairs with each of the others in turn.
        paired = jnp.tensordot(self.cov, self.central(k - 2), axes=0)
        return sum((jnp.moveaxis(paired, 1, axis) for axis in range(2, k)), paired)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        draws = jax.random.normal(key, (*as_shape(shape), len(self.chol))) @ self.chol.T
        if self.space is not None:
            return points_from(self.space, self.mean, draws)
        return draws + jnp.broadcast_to(self.mean, draws.shape)

    def log_density(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The log-density at `x`; if singular, that of the components that are not determined.

        Args:
            x: A point, `[n]`.

        Returns:
            A scalar.
        """
        whitened = solve_lower(self.chol, minus(self.space, x, self.mean))
        rank = jnp.sum(regular(self.chol))
        exponent = -(whitened @ whitened + rank * math.log(2 * math.pi)) / 2
        return exponent - log_determinant(self.chol)


def from_factor(mean: Array, chol: Array, space: Space | None = None) -> Gaussian:
    """Build a Gaussian from a factor that is already lower triangular, without validating it."""
    return with_fields(Gaussian(0.0, std=0.0), mean=mean, chol=chol, space=space)


def _spread_size(*spreads: Any) -> int:
    """The number of components of whichever of `cov`, `std` and `factor` was given."""
    spread = as_floats(next(x for x in spreads if x is not None), "The spread")
    return len(spread) if spread.ndim else 1


def _from_std(std: Array, size: int) -> Array:
    """The diagonal factor of standard deviations. A single number is repeated `size` times."""
    if std.ndim > 1:
        raise InputError(f"`std` must be a vector, but has shape {std.shape}. Is it a `cov`?")
    std = as_spread(std, "std", or_zero=True)
    return on_host(lambda xp, x: xp.diag(xp.broadcast_to(x, x.shape or (size,))), std)


def _from_cov(cov: Array, size: int) -> Array:
    """The factor of a covariance. Under a trace an indefinite one gives NaN, and not an error."""
    numbers = None if in_untraced_numpyro_model() else known(cov)
    if cov.size == 1 and size == 1:
        cov = cov.reshape(1, 1)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise InputError(
            f"`cov` must have shape ({size}, {size}), but has shape {cov.shape}. For independent "
            "components, pass their standard deviations as `std=`."
        )
    if numbers is not None:
        cov = as_floats(checked_covariance(numbers.reshape(cov.shape)), "cov")
    return _cholesky(cov, lenient=numbers is not None)


def checked_covariance(cov: Float[np.ndarray, "*rows n n"]) -> Float[np.ndarray, "*rows n n"]:
    """Raise unless `cov` is a covariance. Negative eigenvalues from rounding are set to zero."""

    def name(index: Any) -> str:
        return f"`cov[{index[0]}]`" if cov.ndim > 2 else "`cov`"

    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    if (variances < 0).any():
        index = np.argwhere(variances < 0)[0]
        raise InputError(f"{name(index)} has a negative variance, at index {index[-1]}.")
    # No covariance can exceed the product of its two standard deviations.
    bounds = np.sqrt(variances[..., :, None]) * np.sqrt(variances[..., None, :])
    asymmetric = np.abs(cov - cov.mT) > SINGLE_PRECISION * bounds
    if asymmetric.any():
        index = np.argwhere(asymmetric)[0]
        *row, i, j = index
        raise InputError(
            f"{name(index)} must be symmetric, but holds {cov[*row, i, j]} at [{i}, {j}] and "
            f"{cov[*row, j, i]} at [{j}, {i}]. If it is a factor of a Gaussian's covariance, pass "
            "it as `factor=`."
        )
    # The eigenvalues of the correlation matrix do not depend on the units.
    correlation = cov / np.where(bounds > 0, bounds, 1.0)
    values, vectors = np.linalg.eigh((correlation + correlation.mT) / 2)
    with np.errstate(over="ignore"):
        from_float32 = np.array_equal(cov, cov.astype(np.float32))
    tolerance = SINGLE_PRECISION if from_float32 else 1e-10
    wrong = (values[..., 0] < -tolerance) | ((bounds == 0) & (cov != 0)).any(axis=(-2, -1))
    if wrong.any():
        raise InputError(
            f"{name([np.argmax(wrong)])} must be positive semi-definite, but gives some "
            "combination of the components a negative variance. Check its correlations."
        )
    if values.min() >= -1e-10:
        return cov
    return bounds * ((vectors * np.maximum(values, 0.0)[..., None, :]) @ vectors.mT)
