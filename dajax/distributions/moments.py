"""`Moments`: a distribution known only by its central moments."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_count, as_floats, known
from dajax._base.types import Numbers
from dajax.distributions.base import Distribution, describe, standardize
from dajax.distributions.closure import extend, moment_factor, order_of
from dajax.distributions.gaussian import SINGLE_PRECISION, Gaussian
from dajax.taylor.basis import basis_of


class Moments(Distribution):
    """A distribution known by its central moments up to some order. `propagate` returns one.

    It serves as a prior or a noise. `HODAKF` uses the higher moments, and takes any cumulants above
    them as zero; the Gaussian filters use the mean and the covariance.

    Args:
        mean: The mean.
        cov: The covariance, `[n, n]`. It may be singular.
        *higher: The central moments of order 3, 4, ..., each a symmetric tensor `[n, ..., n]`.
    """

    mean: Float[Array, "*batch n"]
    chol: Float[Array, "*batch n n"]
    # Standardised, since central moments would lose the narrow directions to rounding.
    table: Float[Array, "*batch monomials"]

    def __init__(self, mean: Numbers, cov: Numbers, *higher: Numbers) -> None:
        gaussian = Gaussian(mean, cov)
        tensors = [_as_tensor(tensor, k, gaussian.std) for k, tensor in enumerate(higher, 3)]
        self.mean = gaussian.mean
        self.chol = gaussian.chol
        self.table, possible = _checked_table(gaussian.chol, tensors)
        if known(possible) is not None and not possible:
            raise InputError(
                "No distribution has these moments: they give the square of some polynomial a "
                "negative mean. They must be central moments, not cumulants or standardised ones."
            )

    @property
    def order(self) -> int:
        """The highest order of the moments held."""
        return order_of(self.mean.shape[-1], self.table)

    def central(self, k: int) -> Float[Array, "..."]:
        return central_moments(self.chol, self.table, k)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        raise InputError(
            "Moments alone do not say how to draw samples. Use a `Gaussian`, a `Discrete`, or the "
            "result of `propagate` on one of them."
        )

    def standardized(self, order: int) -> Float[Array, " monomials"]:
        return extend(len(self.mean), self.table, order)

    def __repr__(self) -> str:
        return describe(self, "Moments", f"order={self.order}")


def central_moments(
    chol: Float[Array, "*batch n n"], table: Float[Array, "*batch monomials"], k: int
) -> Float[Array, "..."]:
    """The `k`-th central moments of `chol @ z`, from a table of the moments of z."""
    order = order_of(chol.shape[-1], table)
    if as_count(k, "k", 0) > order:
        raise InputError(f"`k` is {k}, but moments are held up to order {order}. Raise `moments`.")
    return _unstandardize(chol, table, k)


@functools.partial(jax.jit, static_argnums=2)
def _unstandardize(chol: Array, table: Array, k: int) -> Array:
    """Expand the table's moments of order k to a tensor, and multiply each axis by `chol`."""
    batch = chol.shape[:-2]
    size = chol.shape[-1]
    if k == 1:
        return 0.0 * chol[..., 0]
    tensor = table[..., basis_of(size, max(k, 1)).tensor_index(k)]
    for _ in range(k):
        tensor = jnp.einsum("...ij,...jr->...ri", chol, tensor.reshape(*batch, size, -1))
    return tensor.reshape(batch + (size,) * k)


@jax.jit
def _checked_table(chol: Array, higher: list[Array]) -> tuple[Array, Array]:
    """The table of standardised moments, and whether its moment matrix is positive definite."""
    table = standardize(chol, higher)
    degree = 1 + len(higher) // 2
    return table, jnp.isfinite(moment_factor(len(chol), table, degree, degree)).all()


def _as_tensor(tensor: Any, k: int, std: Float[Array, " n"]) -> Array:
    """Validate the shape and the symmetry of a user's central moments of order k."""
    name = f"the central moments of order {k}"
    shape = std.shape * k
    tensor = as_floats(tensor, f"higher[{k - 3}]")
    if tensor.shape != shape and (tensor.size, len(std)) != (1, 1):
        raise InputError(f"The shape of {name} must be {shape}, but is {tensor.shape}.")
    tensor = tensor.reshape(shape)
    numbers = known(tensor)
    spread = known(std)
    if numbers is not None and spread is not None:
        sizes = np.abs(numbers) + functools.reduce(np.multiply.outer, [spread] * k)
        bound = SINGLE_PRECISION * sizes
        if any((np.abs(numbers - numbers.swapaxes(0, i)) > bound).any() for i in range(1, k)):
            raise InputError(f"The tensor of {name} must be symmetric in all its indices.")
    return tensor
