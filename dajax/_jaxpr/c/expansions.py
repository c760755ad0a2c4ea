"""Primitives that have no rule, written in those that have one.

Each function takes a primitive's operands and parameters, and returns its results.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Matrix = Float[Array, "m n"]


def _arg_extreme(extreme: Any, x: Array, *, axes: tuple[int], index_dtype: Any) -> Array:
    """The first place of the extreme, or of a NaN."""
    is_found = (x == extreme(x, axis=axes, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.where(is_found, places, x.shape[axes[0]]).min(axis=axes)


def _cumulative(combine: Any, x: Array, *, axis: int, reverse: bool) -> Array:
    def step(carry: tuple[Array, Array], row: Array) -> tuple[Any, Array]:
        total = jnp.where(carry[0], combine(carry[1], row), row)
        return (True, total), total

    rows = jnp.moveaxis(x, axis, 0)
    first = (False, jnp.zeros(rows.shape[1:], x.dtype))
    return jnp.moveaxis(lax.scan(step, first, rows, reverse=reverse)[1], 0, axis)


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """A stable sort, which counts the entries that come before each. NaN comes last."""
    rows = [jnp.moveaxis(x, dimension, -1) for x in operands]
    places = lax.broadcasted_iota(int, rows[0].shape, rows[0].ndim - 1)
    is_before = places[..., None, :] < places[..., None]
    for key in reversed(rows[:num_keys]):
        other, own = key[..., None, :], key[..., None]
        is_less = (other < own) | ((own != own) & (other == other))
        is_before = is_less | (is_before & ~(own < other) & ((other == other) | (own != own)))
    ranks = is_before.sum(axis=-1)
    moved = (jnp.put_along_axis(x, ranks, x, axis=-1, inplace=False) for x in rows)
    return [jnp.moveaxis(x, -1, dimension) for x in moved]


def _batched(function: Callable[..., Any], rank: int = 2) -> Callable[..., Any]:
    """Map a function over the axes that its operands have before their last `rank`."""

    def mapped(*operands: Array, **params: Any) -> Any:
        each = functools.partial(function, **params)
        for _ in range(operands[0].ndim - rank):
            each = jax.vmap(each)
        return each(*operands)

    return mapped


def _triangular_solve(
    a: Matrix, b: Matrix, *, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> Matrix:
    """Solve by substitution. A system with the unknown on the left is transposed."""
    if transpose_a == left_side:
        a = a.T
        lower = not lower
    b = b if left_side else b.T
    pivots = jnp.ones(len(a), a.dtype) if params["unit_diagonal"] else jnp.diagonal(a)
    strict = jnp.tril(a, -1) if lower else jnp.triu(a, 1)

    def substitute(x: Matrix, row: tuple[Array, ...]) -> tuple[Matrix, None]:
        k, coefficients, right, pivot = row
        return lax.dynamic_update_index_in_dim(x, (right - coefficients @ x) / pivot, k, 0), None

    rows = (jnp.arange(len(a)), strict, b, pivots)
    x = lax.scan(substitute, jnp.zeros_like(b), rows, reverse=not lower)[0]
    return x if left_side else x.T


def _cholesky(a: Matrix) -> Matrix:
    """The outer-product algorithm. A matrix that is not positive definite gives NaN."""

    def eliminate(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
        column = jnp.where(jnp.arange(len(a)) >= k, rest[:, k] / jnp.sqrt(rest[k, k]), 0)
        return rest - jnp.outer(column, column), column

    factor = lax.scan(eliminate, a, jnp.arange(len(a)))[1].T
    return jnp.where((jnp.diagonal(factor) > 0).all(), factor, jnp.nan)


def _swapped(x: Array, i: Array, j: Array) -> Array:
    return x.at[i].set(x[j]).at[j].set(x[i])


def _permutation(pivots: Int[Array, " k"], *, permutation_size: int) -> Int[Array, " m"]:
    order = jnp.arange(permutation_size, dtype=pivots.dtype)
    return lax.fori_loop(0, len(pivots), lambda k, x: _swapped(x, k, pivots[k]), order)


def _lu(a: Matrix) -> tuple[Matrix, Array, Array]:
    """Gaussian elimination with partial pivoting, in LAPACK's form."""
    rows, columns = map(jnp.arange, a.shape)

    def eliminate(a: Matrix, k: Array) -> tuple[Matrix, Array]:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(a[:, k]), -1))
        a = _swapped(a, k, pivot)
        factors = jnp.where((rows > k) & (a[k, k] != 0), a[:, k] / a[k, k], 0)
        a -= jnp.outer(factors, jnp.where(columns > k, a[k], 0))
        a = jnp.where(jnp.outer(rows > k, columns == k), factors[:, None], a)
        return a, pivot.astype(jnp.int32)

    a, pivots = lax.scan(eliminate, a, jnp.arange(min(a.shape)))
    return a, pivots, _permutation(pivots, permutation_size=len(a))


def _householder(a: Matrix) -> tuple[Matrix, Array]:
    """The QR factorisation in LAPACK's form: R above the reflectors, and their scales."""
    rows, columns = map(jnp.arange, a.shape)

    def reflect(a: Matrix, k: Array) -> tuple[Matrix, Array]:
        head = a[k, k]
        below = jnp.where(rows > k, a[:, k], 0)
        is_done = ~below.any()
        length = jnp.sqrt(head**2 + below @ below)
        pivot = jnp.where(is_done, head, jnp.where(head < 0, length, -length))
        scale = jnp.where(is_done, 0, (pivot - head) / pivot)
        vector = jnp.where(rows == k, 1, below / jnp.where(is_done, 1, head - pivot))
        a -= jnp.outer(scale * vector, jnp.where(columns > k, vector @ a, 0))
        column = jnp.where(rows == k, pivot, vector)
        return jnp.where(jnp.outer(rows >= k, columns == k), column[:, None], a), scale

    return lax.scan(reflect, a, jnp.arange(min(a.shape)))


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(_arg_extreme, jnp.max),
    "argmin": functools.partial(_arg_extreme, jnp.min),
    "cholesky": _batched(_cholesky),
    "cummax": functools.partial(_cumulative, lax.max),
    "cummin": functools.partial(_cumulative, lax.min),
    "cumprod": functools.partial(_cumulative, lax.mul),
    "cumsum": functools.partial(_cumulative, lax.add),
    "geqrf": _batched(_householder),
    "lu": _batched(_lu),
    "lu_pivots_to_permutation": _batched(_permutation, rank=1),
    "sort": _sort,
    "tile": lambda x, *, reps: _tiled(x, reps),
    "triangular_solve": _batched(_triangular_solve),
    # These are of the loops in diffrax's solvers.
    "select_if_vmap": lambda condition, x, y: x,
    "unvmap_all": jnp.all,
    "unvmap_any": jnp.any,
    "unvmap_max": jnp.max,
}


def _tiled(x: Array, counts: tuple[int, ...]) -> Array:
    for axis, count in enumerate(counts):
        x = jnp.concatenate([x] * count, axis) if count else lax.slice_in_dim(x, 0, 0, axis=axis)
    return x
