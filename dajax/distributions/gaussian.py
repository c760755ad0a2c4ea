"""`Gaussian`."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.checks import as_count, as_floats, as_vector, known, require_positive
from dajax._base.errors import InputError
from dajax._base.linalg import cholesky, log_determinant, regular, solve_lower, triangularize
from dajax.distributions.base import Distribution, as_shape

_cholesky = jax.jit(cholesky, static_argnames="lenient")
_triangularize = jax.jit(triangularize)


class Gaussian(Distribution):
    """A normal distribution, given by exactly one of `cov`, `std` and `factor`. It may be singular.

    Args:
        mean: The mean. A number serves for every component.
        cov: The covariance, `[n, n]`.
        std: The standard deviations of independent components. A number serves for every one.
        factor: Any matrix F, `[n, k]`, such that the covariance is `F @ F.T`.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]

    def __init__(self, mean: Any, cov: Any = None, *, std: Any = None, factor: Any = None) -> None:
        if sum(spread is not None for spread in (cov, std, factor)) != 1:
            raise InputError("A Gaussian needs exactly one of `cov`, `std` and `factor`.")
        shared, mean = np.ndim(as_floats(mean, "mean")) == 0, as_vector(mean, "mean")
        if std is not None:
            chol = _from_std(as_floats(std, "std"), len(mean))
        elif cov is not None:
            chol = _from_cov(as_floats(cov, "cov"), len(mean))
        else:
            factor = as_floats(factor, "factor")
            if factor.ndim != 2:
                raise InputError(f"`factor` must be a matrix, but has shape {factor.shape}.")
            chol = _triangularize(factor)
        if not shared and len(chol) != len(mean):
            name = "cov" if cov is not None else "std" if std is not None else "factor"
            raise InputError(f"`mean` has {len(mean)} components, but `{name}` has {len(chol)}.")
        self.mean, self.chol = jnp.broadcast_to(mean, chol.shape[:1]), chol

    def central(self, k: int) -> Float[Array, "..."]:
        if as_count(k, "k", 0) % 2:
            return jnp.zeros(self.mean.shape * k)
        if k == 0:
            return jnp.ones(())
        # Isserlis: the first index pairs with each of the others in turn.
        paired = jnp.tensordot(self.cov, self.central(k - 2), axes=0)
        return sum((jnp.moveaxis(paired, 1, axis) for axis in range(2, k)), paired)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        draws = jax.random.normal(key, (*as_shape(shape), len(self.mean))) @ self.chol.T
        return draws + jnp.broadcast_to(self.mean, draws.shape)

    def log_density(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The log-density at `x`; if singular, that of the components that are not determined."""
        whitened = solve_lower(self.chol, x - self.mean)
        rank = jnp.sum(regular(self.chol))
        return -(whitened @ whitened + rank * math.log(2 * math.pi)) / 2 - log_determinant(
            self.chol
        )


def _from_std(std: Array, size: int) -> Array:
    if std.ndim > 1:
        raise InputError(f"`std` must be a vector, but has shape {std.shape}. Is it a `cov`?")
    require_positive(std, "std", or_zero=True)
    return jnp.diag(jnp.broadcast_to(std, std.shape or (size,)))


def _from_cov(cov: Array, size: int) -> Array:
    numbers = known(cov)
    if cov.size == 1 and size == 1:
        cov = cov.reshape(1, 1)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
        raise InputError(
            f"`cov` must have shape ({size}, {size}), but has shape {cov.shape}. For independent "
            "components, pass their standard deviations as `std=`."
        )
    if numbers is not None:
        _check_covariance(numbers.reshape(cov.shape))
    return _cholesky(cov, lenient=numbers is not None)


def _check_covariance(cov: np.ndarray) -> None:
    variances = np.diagonal(cov)
    if (variances < 0).any():
        raise InputError(f"`cov` has a negative variance, at index {np.argmin(variances)}.")
    bounds = np.sqrt(np.outer(variances, variances))
    if (skew := np.abs(cov - cov.T) > 1e-8 * bounds).any():
        i, j = np.argwhere(skew)[0]
        raise InputError(
            f"`cov` must be symmetric, but holds {cov[i, j]} at [{i}, {j}] and {cov[j, i]} at "
            f"[{j}, {i}]. If it is a factor of the covariance, pass it as `factor=`."
        )
    correlation = cov / np.where(bounds > 0, bounds, 1.0)
    if np.linalg.eigvalsh(correlation)[0] < -1e-10 or cov[bounds == 0].any():
        raise InputError(
            "`cov` must be positive semi-definite, but gives some combination of the components "
            "a negative variance. Check its correlations."
        )
