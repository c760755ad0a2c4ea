"""Moments above those that are known, by neglecting the higher cumulants.

A table holds the mean of each monomial of a standardised vector. Divided by the monomials'
factorials it is a power series, whose logarithm holds the cumulants.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from dajax._base.hints import computed_once, rows_of
from dajax.distributions.monomials import plain_monomials
from dajax.taylor.basis import Basis, basis_of

_SHRINK, _LEAST_SCALE = 0.7, 1e-3
_SLACK = 1e-12
_BLOCK = 30


def order_of(size: int, table: Float[Array, "*batch monomials"]) -> int:
    """The highest order in a table of `size` variables."""
    return next(k for k in range(table.shape[-1]) if math.comb(size + k, k) == table.shape[-1])


def normal_moments(basis: Basis) -> Float[np.ndarray, " monomials"]:
    """The table of independent standard normal variables."""
    single = [math.prod(range(1, k, 2)) * (1 - k % 2) for k in range(basis.order + 1)]
    return np.array(single, float)[basis.exponents].prod(axis=1)


def extend(size: int, table: Float[Array, " known"], order: int) -> Float[Array, " monomials"]:
    """The table up to `order`, with no cumulants above those that it holds."""
    if order <= order_of(size, table):
        return table[: math.comb(size + order, order)]
    return _moments(basis_of(size, order), _cumulants(size, table), 1.0)


def close(
    size: int, table: Float[Array, " known"], order: int, degree: int, used: Int[ArrayLike, ""]
) -> tuple[Float[Array, " monomials"], Float[Array, "k k"]]:
    """As `extend`, but drawn towards the normal until `moment_factor` exists. Gives that too.

    Cumulant k is scaled by s**(k - 2), with s the first of 1, 0.7, 0.7**2, ..., 0 that will do.
    """

    def attempt(cumulants: Array, scale: Array, used: Array) -> tuple[Array, Array]:
        table = _moments(basis_of(size, order), cumulants, scale)
        return table, moment_factor(size, table, degree, used)

    return _first_definite(attempt, _cumulants(size, table), jnp.asarray(used))[1]


# The loop's last attempt is the result. Only a derivative makes that attempt again.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_definite(attempt: Callable[..., Any], cumulants: Array, used: Array) -> Any:
    def indefinite(state: Any) -> Array:
        scale, (_, factor) = state
        return (scale > 0) & ~jnp.isfinite(factor[-1, -1])

    def shrink(state: Any) -> Any:
        scale = jnp.where(state[0] > _LEAST_SCALE, jnp.minimum(_SHRINK * state[0], 1.0), 0.0)
        return scale, attempt(cumulants, scale, used)

    untried = jnp.float64(jnp.inf)
    shapes = jax.eval_shape(attempt, cumulants, untried, used)
    return lax.while_loop(
        indefinite, shrink, (untried, tuple(jnp.full(x.shape, jnp.nan) for x in shapes))
    )


@_first_definite.defjvp
def _first_definite_jvp(attempt: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    (cumulants, used), (scale, _) = primals, _first_definite(attempt, *lax.stop_gradient(primals))
    return jax.jvp(lambda x: (scale, attempt(x, scale, used)), [cumulants], [tangents[0]])


def moment_factor(
    size: int, table: Float[Array, " monomials"], degree: int, used: Int[ArrayLike, ""]
) -> Float[Array, "k k"]:
    """The factor of the mean products of monomials up to `degree`; NaN if there is none.

    Monomials above the degree `used` have no coefficients, so they cannot stand in its way.
    """
    matrix = rows_of(computed_once(table), _moment_matrix(size, degree))
    # A distribution on few points has a singular matrix, which rounding could make indefinite.
    # The variables are standardised, so this slack has no units, and their covariance gets none.
    diagonal = jnp.diagonal(matrix)
    loose = (np.arange(len(matrix)) > size) | (diagonal == 0)
    unused = basis_of(size, degree).exponents.sum(axis=1) > used
    slack = jnp.where(unused, 1 / _SLACK, _SLACK * loose) * jnp.maximum(diagonal, 1.0)
    return _cholesky(matrix + jnp.diag(slack))


def _cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    # By blocks too small for LAPACK to share among threads. Its threads wait by spinning, which on
    # a busy machine made one factorisation a thousand times slower.
    factor = jnp.zeros_like(matrix)
    for start in range(0, len(matrix), _BLOCK):
        block = slice(start, start + _BLOCK)
        panel = matrix[start:, block] - factor[start:, :start] @ factor[block, :start].T
        corner = lax.linalg.cholesky(panel[:_BLOCK], symmetrize_input=False)
        inverse = jax.scipy.linalg.solve_triangular(corner, jnp.eye(len(corner)), lower=True)
        factor = factor.at[start:, block].set(jnp.concatenate([corner, panel[_BLOCK:] @ inverse.T]))
    return factor


@functools.cache
def _moment_matrix(size: int, degree: int) -> Int[np.ndarray, "k k"]:
    exponents = basis_of(size, degree).exponents
    return plain_monomials(size, 2 * degree).products(exponents, exponents)


# Both directions use k m[k] = sum of j c[j] m[k - j], between the parts of each degree.
def _cumulants(size: int, table: Array) -> Array:
    basis = basis_of(size, order_of(size, table))
    series = table / basis.factorials
    result = jnp.zeros(1 + size)
    for k in range(2, basis.order + 1):
        lower = _convolve(size, k, k - 2, result, series)
        result = jnp.concatenate([result, series[basis.degree(k)] - lower])
    # A variable that the others determine is zero, and is free to stand in as a standard normal.
    return result.at[basis.degree(2)].set((normal_moments(basis) / 2)[basis.degree(2)])


def _moments(basis: Basis, cumulants: Array, scale: Array | float) -> Array:
    size, top = basis.variables, order_of(basis.variables, cumulants)
    excess = np.maximum(basis_of(size, top).exponents.sum(axis=1) - 2, 0)
    cumulants = cumulants * jnp.stack([jnp.asarray(scale) ** k for k in range(top - 1)])[excess]
    result = jnp.zeros(1 + size).at[0].set(1.0)
    for k in range(2, basis.order + 1):
        result = jnp.concatenate([result, _convolve(size, k, min(k, top), cumulants, result)])
    return result * basis.factorials


def _convolve(size: int, k: int, top: int, cumulants: Array, moments: Array) -> Array:
    """The sum of (j / k) c[j] m[k - j] for j from 2 to `top`."""
    basis = basis_of(size, k)
    space, part = plain_monomials(size, k), basis.degree(k)
    pairs = [(j, basis.degree(j), basis.degree(k - j)) for j in range(2, top + 1) if k - j != 1]
    if not pairs:
        return jnp.zeros(part.stop - part.start)
    terms = [jnp.outer(cumulants[a] * (j / k), moments[b]).ravel() for j, a, b in pairs]
    places = [space.products(basis.exponents[a], basis.exponents[b]).ravel() for _, a, b in pairs]
    return jax.ops.segment_sum(
        jnp.concatenate(terms), np.concatenate(places) - part.start, part.stop - part.start
    )
