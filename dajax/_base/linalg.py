"""Covariance factors that may be singular, with derivatives that stay finite when they are.

A factor here is lower triangular, and a variable that the ones before it determine has a zero
column. Rank is decided row by row, so the units of one variable never affect another.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._jaxpr.cpu.hints import computed_once, rows_of

_EPS = float(np.finfo(float).eps)
# A row counts as dependent if projecting out the earlier rows leaves less than this fraction of its
# squared length.
_RANK_TOLERANCE = (16 * _EPS) ** 2
# The largest ratio of two standard deviations at which a factor still resolves the smaller one.
WIDEST_RATIO = 1e13
# From this many rows, LAPACK is faster than a loop that is vectorised over a batch from `vmap`.
_LARGE = 32
# Up to this many rows, a triangular system is solved without a library call.
_LARGEST_UNROLLED = 8


def cholesky(cov: Float[Array, "n n"], *, lenient: bool = False) -> Float[Array, "n n"]:
    """The Cholesky factor of a positive semi-definite matrix, by the outer-product algorithm.

    A clearly negative pivot gives NaN, unless `lenient` says that it can only be numerical error.
    """
    size = cov.shape[0]
    variances = jnp.diagonal(cov)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        pivot = rest[k, k]
        # A pivot within rounding of zero marks a dependent variable, which gets a zero column.
        regular = pivot > 4 * size * _EPS * variances[k]
        root = jnp.sqrt(jnp.where(regular, pivot, 1.0))
        column = jnp.where(regular & (jnp.arange(size) >= k), rest[:, k] / root, 0.0)
        column = jnp.where(
            pivot >= (-jnp.inf if lenient else -1e-6 * variances[k]), column, jnp.nan
        )
        column = computed_once(column)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, (cov + cov.T) / 2, jnp.arange(size))[1].T


@jax.custom_jvp
def triangularize(rows: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The Cholesky factor of `rows @ rows.T`, computed without forming that product."""
    return _householder(rows) if _is_large(rows) else _gram_schmidt(rows)[0]


def _is_large(rows: Array) -> bool:
    """Whether `triangularize` should use LAPACK, and not the Gram-Schmidt loop."""
    # With fewer columns than rows, some rows are sure to be dependent.
    return _LARGE <= rows.shape[0] <= rows.shape[1]


def _householder(rows: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """Triangularize by LAPACK's QR factorisation, or by `_gram_schmidt` if a row is dependent.

    After a dependent row, a Householder reflection is arbitrary and its column would not be zero.
    Rows of zeros, as for quantities that were not measured, are too common for the slow fallback.
    They are moved to the end for the factorisation instead.
    """
    floors = _RANK_TOLERANCE * ((rows * rows) @ jnp.ones(rows.shape[1]))
    empty = floors == 0
    # `place` is where each row goes, and `order` is the inverse permutation.
    place = jnp.where(empty, jnp.sum(~empty) + jnp.cumsum(empty), jnp.cumsum(~empty)) - 1
    order = jnp.zeros_like(place).at[place].set(jnp.arange(len(rows)))
    # The raw result has the transpose of R in its lower triangle.
    raw = jnp.linalg.qr(rows_of(rows, order).T, mode="raw")[0]
    pivots = jnp.diagonal(raw)
    factor = jnp.tril(raw[:, : len(rows)] * jnp.sign(pivots)[None, :])
    # Undo the permutation, in both the rows and the columns.
    factor = lax.cond(
        empty.any(), lambda x: rows_of(rows_of(x.T, place).T, place), lambda x: x, factor
    )
    deficient = jnp.any(~empty & (rows_of(pivots, place) ** 2 <= len(rows) * floors))

    def fall_back(_: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.bool_(False), _gram_schmidt(rows)[0]

    # This loop runs once or not at all. Under `vmap`, a `cond` would always run both branches.
    return lax.while_loop(lambda state: state[0], fall_back, (deficient, factor))[1]


def _gram_schmidt(rows: Float[Array, "n k"]) -> tuple[Float[Array, "n n"], Float[Array, "n k"]]:
    """Factorise `rows = factor @ basis` by the modified Gram-Schmidt process.

    Its factor is as accurate as Householder's, though its basis is less orthogonal.
    """
    size = rows.shape[0]
    floors = _RANK_TOLERANCE * jnp.sum(rows * rows, axis=1)

    def project(rest: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        row = computed_once(rest[k])  # or XLA copies `rest` before it updates it
        products = rest @ row
        dependent = products[k] <= floors[k]
        inverse = jnp.where(dependent, 0.0, lax.rsqrt(jnp.where(dependent, 1.0, products[k])))
        column = jnp.where(jnp.arange(size) >= k, products * inverse, 0.0)
        return rest - jnp.outer(column * inverse, row), (column, row * inverse)

    columns, basis = lax.scan(project, rows, jnp.arange(size))[1]
    return columns.T, basis


@triangularize.defjvp
def _triangularize_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative of `triangularize`, which stays finite where the factor is singular."""
    if not _is_large(*primals):
        factor, basis = _gram_schmidt(*primals)
        return factor, _small_factor_tangent(factor, basis, *tangents)

    # Reverse mode then stores only the rows and their factor.
    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def tangent(factor: Array, rows: Array, d_rows: Array) -> Array:
        return _factor_tangent(factor, solve_lower(factor, rows), d_rows)

    factor = triangularize(*primals)
    return factor, tangent(factor, *primals, *tangents)


def _factor_tangent(factor: Array, basis: Array, d_rows: Array) -> Float[Array, "n n"]:
    """The derivative of the factor in `rows = factor @ basis`, for a change `d_rows`."""
    # Any rotation of `change` gives the covariance its right derivative. This one restores the
    # triangle wherever the factor is regular, and stays finite where it is not.
    change = d_rows @ basis.T
    # The basis is only nearly orthogonal, so project the tangents in turn, as the rows were.
    change = change - change @ jnp.triu(basis @ basis.T, 1)
    upper = jnp.triu(solve_lower(factor, change), 1)
    return change - factor @ (upper - upper.T)


def _small_factor_tangent(factor: Array, basis: Array, d_rows: Array) -> Float[Array, "n n"]:
    """`_factor_tangent` by loops without a library call, so that a program stays one kernel."""
    index = jnp.arange(len(factor))
    pivots = jnp.diagonal(factor)
    inverses = jnp.where(pivots == 0, 0.0, 1 / jnp.where(pivots == 0, 1.0, pivots))

    def project(rest: Array, direction: Array) -> tuple[Array, Array]:
        products = rest @ direction
        return rest - jnp.outer(products, direction), products

    # Row k of `columns` is column k of the change. The rotation clears it above the diagonal.
    def rotate(columns: Array, pivot: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        k, column, inverse = pivot
        angles = computed_once(jnp.where(index > k, columns[:, k] * inverse, 0.0))
        return columns - jnp.outer(angles, column), factor @ angles

    columns = lax.scan(project, d_rows, basis)[1]
    columns, turned = lax.scan(rotate, columns, (index, factor.T, inverses))
    return (columns + turned).T


def regular(factor: Float[Array, "n n"]) -> Bool[Array, " n"]:
    """Which variables have a nonzero pivot: the variables before them do not determine them."""
    return jnp.diagonal(factor) != 0


def solve_lower(factor: Float[Array, "n n"], rhs: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    """Solve `factor @ x = rhs`, with x zero, and its equation ignored, at each zero column."""
    size = factor.shape[0]
    kept = regular(factor)
    if size > _LARGEST_UNROLLED:
        patched = jnp.where(jnp.outer(kept, kept), factor, jnp.eye(size))
        masked = jnp.where(kept.reshape(size, *[1] * (rhs.ndim - 1)), rhs, 0.0)
        return jax.scipy.linalg.solve_triangular(patched, masked, lower=True)
    solution: list[Array] = []
    # Forward substitution, unrolled.
    for i in range(size):  # a library call for each case of a batch would cost more than this
        rest = rhs[i] - sum(factor[i, j] * solution[j] for j in range(i))
        solution.append(jnp.where(kept[i], rest / jnp.where(kept[i], factor[i, i], 1.0), 0.0))
    return jnp.stack(solution)


def log_determinant(factor: Float[Array, "n n"]) -> Float[Array, ""]:
    """The log-determinant of a factor, over its nonzero columns. The covariance's is twice that."""
    return jnp.sum(jnp.log(jnp.abs(jnp.where(regular(factor), jnp.diagonal(factor), 1.0))))


def covariance(factor: Float[Array, "*batch n k"]) -> Float[Array, "*batch n n"]:
    """The covariance `factor @ factor.T`, for one factor or a batch."""
    return factor @ jnp.swapaxes(factor, -1, -2)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


def swamps(total: Float[Array, "m k"], noise: Float[Array, "m j"]) -> Bool[Array, ""]:
    """Whether rounding in a factor of the innovation's covariance would hide the noise's factor.

    The posterior's factor is a difference of the two, and would then be wrong or zero.
    """
    stds = jnp.sqrt(jnp.sum(noise**2, axis=1))
    return jnp.any((stds > 0) & (jnp.abs(total).max(axis=1) > WIDEST_RATIO * stds))
