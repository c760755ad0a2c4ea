"""The matrix decompositions of a fit: a library's, or for a few unknowns plain loops.

A program without library calls compiles as one kernel, in a fraction of the time. The loops are
Householder's and one-sided Jacobi, as in Golub and Van Loan, "Matrix Computations".
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax._base.linalg import cholesky, regular, solve_lower

_FEW_COLUMNS = 8
_FEW_NUMBERS = 2048
_EPS = float(np.finfo(float).eps)
_MOST_SWEEPS = 30


def upper_triangle(matrix: Float[Array, "rows n"]) -> Float[Array, "k n"]:
    """The R of a QR factorisation."""
    rows, columns = matrix.shape
    if columns > _FEW_COLUMNS + 1 or matrix.size > _FEW_NUMBERS:
        return jnp.linalg.qr(matrix, mode="r")
    index = jnp.arange(rows)

    def reflect(k: Array, rest: Array) -> Array:
        # The rows of `rest` are the matrix's columns. This zeroes column k below the diagonal.
        x = jnp.where(index >= k, rest[k], 0.0)
        v = x + (index == k) * jnp.where(x[k] < 0, -1.0, 1.0) * jnp.sqrt(jnp.sum(x * x))
        square = jnp.sum(v * v)
        shares = jnp.sum(rest * v[None, :], axis=1) * jnp.where(square == 0, 0.0, 2 / square)
        return rest - jnp.outer(shares, v)

    return jnp.triu(lax.fori_loop(0, columns, reflect, matrix.T).T[:columns])


def svd(matrix: Float[Array, "n n"]) -> tuple[Array, Array, Array]:
    """The singular value decomposition. The left vector of a zero singular value may be zero."""
    size = len(matrix)
    if size > _FEW_COLUMNS:
        left, values, right = jnp.linalg.svd(matrix)
        return left, values, right
    index = jnp.arange(size)
    pairs = jnp.asarray(np.transpose(np.triu_indices(size, 1)) if size > 1 else [[0, 0]])

    # Each row of `both` is a column of the matrix, and then the right vector that gives it.
    def rotate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, idle, both = state
        i, j = pairs[count % len(pairs)]
        a = both[i]
        b = both[j]
        aa = jnp.sum((a * a)[:size])
        bb = jnp.sum((b * b)[:size])
        ab = jnp.sum((a * b)[:size])
        # The rotation makes the two columns orthogonal. `idle` counts the pairs that already were.
        needed = ab**2 > _EPS**2 * aa * bb
        root = jnp.where(bb < aa, -1.0, 1.0) * jnp.sqrt((bb - aa) ** 2 + 4 * ab**2)
        tangent = jnp.where(needed, 2 * ab / (bb - aa + root), 0.0)
        cosine = lax.rsqrt(1 + tangent**2)
        both = lax.dynamic_update_index_in_dim(both, cosine * (a - tangent * b), i, 0)
        both = lax.dynamic_update_index_in_dim(both, cosine * (b + tangent * a), j, 0)
        return count + 1, jnp.where(needed, 0, idle + 1), both

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] < size * (size - 1) // 2) & (state[0] < _MOST_SWEEPS * len(pairs))

    zero = jnp.zeros((), int)
    start = (zero, zero, jnp.hstack([matrix.T, jnp.eye(size)]))
    _, _, both = lax.while_loop(unfinished, rotate, start)
    # The values are put in falling order by counting those ahead of each, which needs no sort.
    squares = jnp.sum(both[:, :size] ** 2, axis=1)
    earlier = index[None, :] < index[:, None]
    ahead = jnp.where(
        earlier, squares[None, :] >= squares[:, None], squares[None, :] > squares[:, None]
    )
    order = jnp.argmax(ahead.sum(axis=1)[None, :] == index[:, None], axis=1)
    both = both[order]
    values = jnp.sqrt(squares[order])
    return both[:, :size].T / jnp.where(values > 0, values, 1.0)[None, :], values, both[:, size:]


def definite_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Cholesky factor, which is NaN unless the matrix is positive definite."""
    if len(matrix) > _FEW_COLUMNS:
        return jnp.linalg.cholesky(matrix)
    factor = cholesky(matrix, lenient=True)
    return jnp.where(regular(factor).all(), factor, jnp.nan)


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor of the inverse, which is NaN unless the matrix is positive definite."""
    return solve_lower(definite_factor(matrix), jnp.eye(len(matrix))).T
