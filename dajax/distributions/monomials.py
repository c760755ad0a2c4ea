"""Polynomials of random variables, multiplied without truncation.

A polynomial here is a column of coefficients, so an array `[size, k]` holds k of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float, Int

from dajax.distributions.hermite import change_to_hermite
from dajax.taylor.basis import basis_of

_CHUNK_NUMBERS = 1 << 17


class Layout(NamedTuple):
    """The variables of a polynomial.

    Attributes:
        normal: Which of them are standard normal.
        weights: What each adds to a monomial's degree. A normal variable that is only ever added
            to polynomials of degree c counts c, which leaves out the powers that cannot arise.
    """

    normal: tuple[bool, ...]
    weights: tuple[int, ...]

    def count(self, order: int) -> int:
        """The number of monomials up to `order`, without listing them."""
        counts = [1] + [0] * order
        for weight in self.weights:
            for k in range(weight, order + 1):
                counts[k] += counts[k - weight]
        return sum(counts)


class Block(NamedTuple):
    """`count` monomials of the normal variables, each times all of the others' up to `room`."""

    place: slice
    count: int
    room: int


@functools.cache
def monomials_of(layout: Layout, order: int) -> "Monomials":
    return Monomials(layout, order)


def plain_monomials(variables: int, order: int) -> "Monomials":
    """Those of `basis_of(variables, order)`, in the same sequence."""
    return monomials_of(Layout((False,) * variables, (1,) * variables), order)


class Monomials:
    """The monomials up to a weighted degree, in blocks. The constant comes first."""

    def __init__(self, layout: Layout, order: int) -> None:
        self.layout, self.order = layout, order
        normal, weights = np.array(layout.normal, bool), np.array(layout.weights, int)
        outer = np.zeros((1, len(weights)), dtype=np.int16)
        for variable in np.flatnonzero(normal):
            counts = (order - outer @ weights) // weights[variable] + 1
            outer = np.repeat(outer, counts, axis=0)
            outer[:, variable] = np.arange(len(outer)) - np.repeat(counts.cumsum() - counts, counts)
        others, parts, start = basis_of(int(np.sum(~normal)), order), [], 0
        self.blocks: list[Block] = []
        for used in np.unique(outer @ weights).tolist():
            rows = outer[outer @ weights == used]
            inner = others.exponents[: others.degree(order - used).stop]
            parts.append(np.repeat(rows, len(inner), axis=0))
            parts[-1][:, ~normal] = np.tile(inner, (len(rows), 1))
            self.blocks.append(Block(slice(start, start + len(parts[-1])), len(rows), order - used))
            start += len(parts[-1])
        self.exponents, self.size = np.concatenate(parts), start
        # A monomial's key is a random linear form, modulo 2**64, of its exponents, so the key of a
        # product is the sum of two keys.
        self._form = np.random.default_rng(0).integers(1 << 64, size=len(weights), dtype=np.uint64)
        self._keys, self._places = np.unique(self._key(self.exponents), return_index=True)
        assert len(self._keys) == self.size

    def _key(self, exponents: np.ndarray) -> np.ndarray:
        return exponents.astype(np.uint64) @ self._form

    def _find(self, keys: np.ndarray) -> np.ndarray:
        return self._places.astype(np.int32)[np.searchsorted(self._keys, keys)]

    def index(self, exponents: Int[np.ndarray, "k n"]) -> Int[np.ndarray, " k"]:
        """The place of each monomial."""
        return self._find(self._key(exponents))

    def products(
        self, left: Int[np.ndarray, "a n"], right: Int[np.ndarray, "b n"]
    ) -> Int[np.ndarray, "a b"]:
        """The place of each product of two monomials."""
        return self._find(self._key(left)[:, None] + self._key(right)[None, :])

    def embed(
        self, exponents: Int[np.ndarray, "terms first"], coefficients: Float[Array, "terms k"]
    ) -> Float[Array, "size k"]:
        """Polynomials given by their terms, which may leave out the last variables."""
        missing = self.exponents.shape[1] - exponents.shape[1]
        source = np.full(self.size, len(exponents))
        source[self.index(np.pad(exponents, ((0, 0), (0, missing))))] = np.arange(len(exponents))
        return jnp.pad(coefficients, ((0, 1), (0, 0)))[source]

    def to_hermite(self, x: Float[Array, "size k"], normal: bool) -> Float[Array, "size k"]:
        """In the orthonormal Hermite basis of the normal variables, or of the others."""
        matrix = _hermite_matrix(self, normal)
        if matrix.nnz == self.size and (matrix.data == 1).all():
            return x
        return jax.ops.segment_sum(x[matrix.col] * matrix.data[:, None], matrix.row, self.size)

    def powers(self, x: Float[Array, "size n"], degree: int) -> tuple["Monomials", Array]:
        """Every monomial of the polynomials `x`, of degree 1 to `degree`, and their space."""
        basis, top = basis_of(x.shape[1], degree), monomials_of(self.layout, degree * self.order)
        space, level, levels = self, x, []
        for k in range(2, degree + 1):
            levels.append(top.embed(space.exponents, level))
            parent, variable = basis.parents(k)
            space, level = _multiply(space, level[:, parent], self, x[:, variable])
        return top, jnp.concatenate([*levels, level], axis=1)


@functools.cache
def _hermite_matrix(space: Monomials, normal: bool) -> scipy.sparse.coo_array:
    variables = [i for i, flag in enumerate(space.layout.normal) if flag == normal]
    return change_to_hermite(space.exponents, space.index, variables)


def _multiply(left: Monomials, x: Array, right: Monomials, y: Array) -> tuple[Monomials, Array]:
    """Column by column, a few terms of `x` at a time."""
    space = monomials_of(left.layout, left.order + right.order)
    chunks = min(-(-left.size * y.size // _CHUNK_NUMBERS), left.size)
    spare = ((0, -left.size % chunks), (0, 0))
    places = np.pad(space.products(left.exponents, right.exponents), spare).reshape(chunks, -1)

    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        terms = (chunk[0][:, None, :] * y[None, :, :]).reshape(-1, y.shape[1])
        return total.at[chunk[1]].add(
            terms, mode="promise_in_bounds", wrap_negative_indices=False
        ), None

    parts = (jnp.pad(x, spare).reshape(chunks, -1, x.shape[1]), places)
    return space, lax.scan(add, jnp.zeros((space.size, x.shape[1])), parts)[0]
