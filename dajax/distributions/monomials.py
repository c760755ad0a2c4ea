"""Polynomials of random variables, multiplied without truncation.

A polynomial here is a column of coefficients, so an array `[size, k]` holds k of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from dajax.distributions.hermite import change_to_hermite
from dajax.taylor.basis import basis_of

_CHUNK_NUMBERS = 1 << 19
_WIDEST = 7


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
    """Each monomial up to `room` of the other variables, times `width` of the normal ones."""

    place: slice
    width: int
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
            parts.append(np.tile(rows, (len(inner), 1)))
            parts[-1][:, ~normal] = np.repeat(inner, len(rows), axis=0)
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
        if normal not in self.layout.normal:
            return x
        sums, weights = _hermite_terms(self, normal)
        return _add_up(sums, x, weights, self.size)

    def powers(
        self, x: Float[Array, "size n"], degree: int, *, whitened: bool = False
    ) -> tuple["Monomials", Array]:
        """Every monomial of the polynomials `x`, of degree 1 to `degree`, and their space.

        Products of two cost half as much if they may be rounded as those of `whitened` ones are.
        """
        basis, top = basis_of(x.shape[1], degree), monomials_of(self.layout, degree * self.order)
        space, level, levels = self, x, []
        for k in range(2, degree + 1):
            levels.append(top.embed(space.exponents, level))
            (parent, variable), squares = basis.parents(k), whitened and k == 2
            sums, space = (
                _product_terms(space, self, squares),
                monomials_of(self.layout, k * self.order),
            )
            if squares:  # 2 a b = (a + b)**2 - a**2 - b**2, and a square has half the terms
                pairs = x[:, parent] + x[:, variable]
                level = _add_up(sums, pairs, jnp.concatenate([pairs, 2 * pairs]), space.size)
                doubled = np.flatnonzero(parent == variable)
                eye = np.eye(len(parent))
                level = level @ (
                    (eye - (eye[:, doubled[parent]] + eye[:, doubled[variable]]) / 4) / 2
                )
            else:
                level = _add_up(sums, level[:, parent], x[:, variable], space.size)
        return top, jnp.concatenate([*levels, level], axis=1)


class _Sums(NamedTuple):
    """Groups of terms `x[left] * y[right]` that go to one target. Spare terms are past y's end.

    Adding a group before scattering it is twice as fast as scattering every term.
    """

    left: Int[np.ndarray, "groups width"]
    right: Int[np.ndarray, "groups width"]
    target: Int[np.ndarray, " groups"]


def _group(left: np.ndarray, right: np.ndarray, target: np.ndarray, width: int) -> _Sums:
    order, counts = np.argsort(target, kind="stable"), np.bincount(target)
    groups = -(-counts // width)
    starts = width * (groups.cumsum() - groups) - (counts.cumsum() - counts)
    slots = np.arange(len(target)) + np.repeat(starts, counts)
    table = np.zeros((2, width * groups.sum()), dtype=np.int32)
    table[1] = right.max() + 1
    table[:, slots] = left[order], right[order]
    targets = np.repeat(np.arange(len(counts), dtype=np.int32), groups)
    return _Sums(table[0].reshape(-1, width), table[1].reshape(-1, width), targets)


@functools.cache
def _product_terms(left: Monomials, right: Monomials, square: bool) -> _Sums:
    space = monomials_of(left.layout, left.order + right.order)
    target = space.products(left.exponents, right.exponents).ravel()
    rows, columns = np.indices((left.size, right.size), dtype=np.int32).reshape(2, -1)
    if square:  # each pair once, with the terms that count twice in a second copy of `right`
        rows, columns, target = (part[rows <= columns] for part in (rows, columns, target))
        columns = columns + right.size * (rows < columns)
    return _group(rows, columns, target, min(-(-len(target) // (2 * space.size)), _WIDEST) + 1)


@functools.cache
def _hermite_terms(space: Monomials, normal: bool) -> tuple[_Sums, Float[np.ndarray, "k 1"]]:
    variables = [i for i, flag in enumerate(space.layout.normal) if flag == normal]
    matrix = change_to_hermite(space.exponents, space.index, variables)
    weights, which = np.unique(matrix.data, return_inverse=True)
    width = min(matrix.nnz // space.size, _WIDEST)
    return _group(matrix.col, which, matrix.row, width), weights[:, None]


def _add_up(sums: _Sums, x: Array, y: ArrayLike, size: int) -> Float[Array, "size k"]:
    y, inside = (
        jnp.pad(y, ((0, 1), (0, 0))),
        {"mode": "promise_in_bounds", "wrap_negative_indices": False},
    )

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def terms(part: _Sums) -> Array:
        pairs = zip(part.left.T, part.right.T, strict=True)
        return jnp.asarray(sum(x.at[i].get(**inside) * y.at[j].get(**inside) for i, j in pairs))

    def add(total: Array, part: _Sums) -> tuple[Array, None]:
        return total.at[part.target].add(terms(part), **inside), None

    chunks, zero = (
        -(-len(sums.target) * x.shape[1] // _CHUNK_NUMBERS),
        jnp.zeros((size, x.shape[1])),
    )
    if chunks == 1:
        return add(zero, sums)[0]
    spare = -len(sums.target) % chunks
    padded = (
        np.concatenate([part, np.full((spare, *part.shape[1:]), fill, part.dtype)])
        for part, fill in zip(sums, (0, len(y) - 1, 0), strict=True)
    )
    return lax.scan(add, zero, _Sums(*(p.reshape(chunks, -1, *p.shape[1:]) for p in padded)))[0]
