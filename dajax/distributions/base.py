"""What every distribution offers."""

import abc
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.inputs.checks import known
from dajax._base.linalg import covariance, safe_sqrt, solve_lower
from dajax._base.module import Module
from dajax._base.results.display import brief
from dajax.taylor.basis import basis_of


class Distribution(Module):
    """The distribution of a vector.

    Attributes:
        mean: The mean.
        chol: The covariance's lower-triangular factor. Where it is singular, columns are zero.
    """

    mean: eqx.AbstractVar[Float[Array, " n"]]
    chol: eqx.AbstractVar[Float[Array, "n n"]]

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance, `[n, n]`."""
        return covariance(self.chol)

    @property
    def std(self) -> Float[Array, " n"]:
        """The standard deviations, `[n]`."""
        return safe_sqrt(jnp.sum(self.chol**2, axis=-1))

    @abc.abstractmethod
    def central(self, k: int) -> Float[Array, "..."]:
        """The `k`-th central moments.

        Args:
            k: The order.

        Returns:
            A symmetric tensor `[n, ..., n]` of k axes.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        """Independent draws.

        Args:
            key: A random key.
            shape: How many, or their arrangement.

        Returns:
            `[*shape, n]`.
        """

    def standardized(self, order: int) -> Float[Array, " monomials"]:
        """The mean of each monomial up to `order` in z, where the vector is `mean + chol @ z`.

        Args:
            order: The highest degree.

        Returns:
            One number for each monomial, in the order of `TaylorMap.exponents`.
        """
        return standardize(self.chol, [self.central(k) for k in range(3, order + 1)])

    def __repr__(self) -> str:
        return (
            describe(self, type(self).__name__) if eqx.is_array(self.chol) else super().__repr__()
        )


@runtime_checkable
class HasDensity(Protocol):
    """A distribution that a fit or a particle filter can take as a sensor's noise."""

    def log_density(self, x: Float[Array, " n"]) -> Float[Array, ""]: ...


@runtime_checkable
class HasScale(Protocol):
    """A heavy-tailed distribution, which has a width even if it has no variance."""

    scale: Float[Array, " n"]


def typical_size(noise: Distribution) -> Float[Array, " n"]:
    """The typical size of a draw's deviation from the centre."""
    return noise.scale if isinstance(noise, HasScale) else noise.std


def standardize(chol: Float[Array, "n n"], higher: Sequence[Array]) -> Float[Array, " monomials"]:
    """Convert central moments of order 3, 4, ... to the table of `Distribution.standardized`."""
    size = len(chol)
    basis = basis_of(size, len(higher) + 2)
    parts = [jnp.ones(1), jnp.zeros(size)]
    for tensor in [covariance(chol), *higher]:
        # Each pass whitens the first axis and moves it to the end.
        for _ in range(tensor.ndim):
            whitened = solve_lower(chol, tensor.reshape(size, -1))
            tensor = whitened.T.reshape(tensor.shape)
        # A symmetric tensor repeats each monomial's moment. Keep one entry of each.
        _, distinct = np.unique(basis.tensor_index(tensor.ndim), return_index=True)
        parts.append(tensor.ravel()[distinct])
    return jnp.concatenate(parts)


def describe(x: Any, name: str, *details: str) -> str:
    """A short repr of an object that has a `mean` and a `chol`. Traced numbers are left out."""
    mean = known(x.mean)
    chol = known(x.chol)
    if mean is not None and chol is not None:
        std = np.linalg.norm(chol, axis=-1)
        details += (f"mean={brief(mean)}", f"std={brief(std, 3)}")
    return f"{name}({', '.join(details)})"


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(shape) if isinstance(shape, Sequence) else (shape,)


def as_key(key: Any) -> PRNGKeyArray:
    """Validate one random key, and convert a legacy key to a typed one."""
    shape = key.shape if eqx.is_array(key) else None
    if shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if shape == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise InputError(f"`key` must be one random key, as in `jax.random.key(0)`, not {key!r}.")
