"""What every distribution offers."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.linalg import covariance, safe_sqrt


class Distribution(eqx.Module):
    """The distribution of a vector.

    Attributes:
        mean: The mean.
        chol: The covariance's lower-triangular factor. Where it is singular, columns are zero.
    """

    mean: eqx.AbstractVar[Float[Array, " n"]]
    chol: eqx.AbstractVar[Float[Array, "n n"]]

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    @property
    def std(self) -> Float[Array, " n"]:
        return safe_sqrt(jnp.sum(self.chol**2, axis=-1))

    @abc.abstractmethod
    def central(self, k: int) -> Float[Array, "..."]:
        """The `k`-th central moments, a symmetric tensor `[n, ..., n]`."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        """Independent draws, `[*shape, n]`."""


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(shape) if isinstance(shape, Sequence) else (shape,)
