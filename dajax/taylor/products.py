"""The one kernel that multiplies polynomials, truncated or not.

A product of polynomials is a sum of terms `x[left] * y[right]`, each of which goes to one
coefficient of the result. Which terms there are depends only on the monomials, so they are listed
once on the host. A polynomial is a column of coefficients: an array `[size, k]` holds k of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._jaxpr.cpu.hints import IN_BOUNDS, chunk_length, rows_of
from dajax.taylor.basis import Basis

Degrees = tuple[int, int]
Indices = Int[np.ndarray, " terms"]

# The number of floats that one chunk of a product may work on.
_CACHED_NUMBERS = 1 << 19
# The most terms in a group, and the fewest terms of a product for which groups are used.
_WIDEST = 8
_FEWEST_GROUPED = 2000


class Terms(NamedTuple):
    """Groups of terms that go to one target. A `right` of zero pads a group; others count from one.

    Adding a group before scattering it is twice as fast as scattering every term.
    """

    left: Int[np.ndarray, "groups width"]
    right: Int[np.ndarray, "groups width"]
    target: Int[np.ndarray, " groups"]


@functools.cache
def pairs(basis: Basis, left: Degrees, right: Degrees) -> tuple[Indices, Indices, Indices]:
    """The pairs of monomials, within these degrees, whose product is in `basis`, and its place."""
    blocks = [np.zeros((2, 0), dtype=int)]
    for k in range(left[0], min(left[1], basis.order - right[0]) + 1):
        top = basis.degree(min(right[1], basis.order - k)).stop
        blocks.append(np.mgrid[basis.degree(k), basis.degree(right[0]).start : top].reshape(2, -1))
    first, second = np.concatenate(blocks, axis=1)
    return first, second, basis.index(basis.exponents[first] + basis.exponents[second])


@functools.cache
def truncated_terms(basis: Basis, left: Degrees, right: Degrees) -> Terms:
    """The terms of the product, in `basis`, of polynomials that have only these degrees."""
    return group(*pairs(basis, left, right))


def group(left: Indices, right: Indices, target: Indices) -> Terms:
    """Sort the terms by target, and pack those of each target into groups of one width."""
    order = np.argsort(target, kind="stable")
    counts = np.bincount(target)
    width = 1  # for a few terms, groups would cost more to compile than they save
    if len(target) >= _FEWEST_GROUPED:
        width = min(-(-len(target) // (2 * np.count_nonzero(counts))) + 1, _WIDEST)
    groups = -(-counts // width)
    # A term's slot is its place in the sorted order, plus the padding of all the earlier targets.
    starts = width * (groups.cumsum() - groups) - (counts.cumsum() - counts)
    slots = np.arange(len(target)) + np.repeat(starts, counts)
    table = np.zeros((2, width * groups.sum()), dtype=np.int32)
    table[:, slots] = left[order], right[order] + 1
    targets = np.repeat(np.arange(len(counts), dtype=np.int32), groups)
    return Terms(table[0].reshape(-1, width), table[1].reshape(-1, width), targets)


def sum_terms(
    terms: Terms, x: Float[Array, "left k"], y: Float[Array, "right k"], size: int
) -> Float[Array, "size k"]:
    """The products of the polynomials `x` and `y`, column by column, in device-sized chunks."""
    y = jnp.pad(y, ((1, 0), (0, 0)))  # a first row of zeros, for the terms that only pad a group

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def of_groups(part: Terms) -> Array:
        factors = zip(part.left.T, part.right.T, strict=True)
        return jnp.asarray(sum(rows_of(x, i) * rows_of(y, j) for i, j in factors))

    def add(total: Array, part: Terms) -> tuple[Array, None]:
        return total.at[part.target].add(of_groups(part), **IN_BOUNDS), None

    zero = jnp.zeros((size, x.shape[1]))
    chunks = -(-len(terms.target) // chunk_length(len(terms.target), x.shape[1], _CACHED_NUMBERS))
    if chunks <= 1:
        return add(zero, terms)[0]
    spare = -len(terms.target) % chunks
    padded = (np.pad(part, [(0, spare)] + [(0, 0)] * (part.ndim - 1)) for part in terms)
    return lax.scan(add, zero, Terms(*(p.reshape(chunks, -1, *p.shape[1:]) for p in padded)))[0]
