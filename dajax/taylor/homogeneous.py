"""Homogeneous polynomials, as the terms of a series that needs no interpolation.

The recurrences of `series` hold as they stand if term k is a homogeneous polynomial of degree k in
several variables, and not a number for each direction. Every coefficient is then a sum of the same
products that nested forward differentiation would form. So its accuracy does not depend on the
sizes of the other coefficients, and one that is zero by the function's structure is exactly zero.
See Neidinger, "Directions for Computing Truncated Multivariate Taylor Series".
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dajax._jaxpr.cpu.hints import IN_BOUNDS
from dajax.taylor.basis import basis_of


def monomial_count(variables: int, degree: int) -> int:
    """The number of monomials of exactly this degree."""
    return math.comb(variables + degree - 1, degree)


class Homogeneous(eqx.Module):
    """An array of polynomials of one degree, with the monomials of `Basis` along the last axis."""

    coefficients: Float[Array, "*shape monomials"]
    variables: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __add__(self, other: "Homogeneous") -> "Homogeneous":
        return self._with(self.coefficients + other.coefficients)

    def __sub__(self, other: "Homogeneous") -> "Homogeneous":
        return self._with(self.coefficients - other.coefficients)

    def __neg__(self) -> "Homogeneous":
        return self._with(-self.coefficients)

    def __mul__(self, other: Any) -> "Homogeneous":
        if not isinstance(other, Homogeneous):
            return self._with(self.coefficients * other)
        degrees = (self.degree, other.degree)
        result = product(self.variables, degrees, self.coefficients, other.coefficients)
        return Homogeneous(result, self.variables, sum(degrees))

    __rmul__ = __mul__

    def _with(self, coefficients: Array) -> "Homogeneous":
        return Homogeneous(coefficients, self.variables, self.degree)


def product(
    variables: int,
    degrees: tuple[int, int],
    x: Array,
    y: Array,
    multiply: Callable[[Array, Array], Array] = operator.mul,
) -> Array:
    """The product of polynomials of these degrees, under a `multiply` that keeps the last axis."""
    left, right, used = _factors(variables, *degrees)
    pairs = multiply(_pick(x, left.ravel()), _pick(y, right.ravel()))
    pairs = pairs.reshape(*pairs.shape[:-1], *used.shape)
    return jnp.where(np.broadcast_to(used, pairs.shape), pairs, 0).sum(axis=-2)


def partial_derivatives(
    variables: int, degree: int, x: Float[Array, "*shape monomials"]
) -> Float[Array, "*shape fewer variables"]:
    """The derivative of a polynomial of this degree in each variable."""
    basis = basis_of(variables, degree)
    lower = basis.degree(degree - 1)
    picked = _pick(x, basis.raised[lower] - basis.degree(degree).start)
    return picked * np.broadcast_to(basis.exponents[lower] + 1.0, picked.shape)


def from_partial_derivatives(
    variables: int, degree: int, slopes: Float[Array, "*shape fewer variables"]
) -> Float[Array, "*shape monomials"]:
    """The inverse of `partial_derivatives`."""
    basis = basis_of(variables, degree)
    parent, variable = basis.parents(degree)
    powers = basis.exponents[basis.degree(degree)][np.arange(len(parent)), variable]
    picked = _pick(slopes.reshape(*slopes.shape[:-2], -1), parent * variables + variable)
    return picked / np.broadcast_to(powers.astype(float), picked.shape)


def _pick(x: Array, index: np.ndarray) -> Array:
    return jnp.asarray(x).at[..., index.astype(np.int32)].get(**IN_BOUNDS)


@functools.cache
def _factors(
    variables: int, first: int, second: int
) -> tuple[Int[np.ndarray, "ways m"], Int[np.ndarray, "ways m"], Bool[np.ndarray, "ways m"]]:
    """Tabulate the ways to factor each monomial of a product, and mark the entries in use."""
    basis = basis_of(variables, first + second)
    ours = basis.exponents[basis.degree(first)]
    theirs = basis.exponents[basis.degree(second)]
    target = basis.index(ours[:, None] + theirs[None, :]).ravel() - basis.degree(basis.order).start
    pairs = np.argsort(target, kind="stable")
    counts = np.bincount(target)
    used = np.arange(counts.max())[:, None] < counts[None, :]
    table = np.zeros(used.shape, int)
    table.T[used.T] = pairs
    return table // len(theirs), table % len(theirs), used
