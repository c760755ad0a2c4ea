"""The monomials of a Taylor map, and the way between their coefficients and series.

The quickest way to a large map is by univariate series along a lattice of directions, which are
then interpolated: Griewank, Utke and Walther, "Evaluating higher derivative tensors by forward
propagation of univariate Taylor series". A series by monomial holds the coefficients themselves.
"""

import functools
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError
from dajax._jaxpr.cpu.hints import IN_BOUNDS
from dajax.taylor.series import Series, total

# A sparse matrix is applied by indexing if no row has more entries than this. Otherwise it is made
# dense, up to this many entries in all.
_MOST_GATHERS = 3
_LARGEST_DENSE = 1 << 21


def apply_sparse(matrix: Any, x: Float[Array, "*batch k"]) -> Float[Array, "*batch m"]:
    """A constant `scipy.sparse.coo_array` applied along the last axis."""
    counts = np.bincount(matrix.row, minlength=matrix.shape[0])
    if counts.max() <= _MOST_GATHERS:  # these fuse, where a product would be a library call
        order = np.argsort(matrix.row)
        slots = np.arange(counts.max()) < counts[:, None]
        columns = np.zeros(slots.shape, np.int32)
        weights = np.zeros(slots.shape)
        columns[slots] = matrix.col[order]
        weights[slots] = matrix.data[order]
        weights = weights.T.reshape(-1, *[1] * (x.ndim - 1), len(weights))
        picked = (jnp.asarray(x).at[..., i].get(**IN_BOUNDS) for i in columns.T)
        return total(part * weight for part, weight in zip(picked, weights, strict=True))
    if math.prod(matrix.shape) <= _LARGEST_DENSE:
        return x @ matrix.toarray().T
    rows = jnp.moveaxis(x, -1, 0)
    products = rows[matrix.col] * matrix.data.reshape(-1, *[1] * (x.ndim - 1))
    return jnp.moveaxis(jax.ops.segment_sum(products, matrix.row, matrix.shape[0]), 0, -1)


def require_memory(variables: int, order: int, outputs: int, maps: int = 1) -> None:
    """Refuse at once a map whose computation cannot fit in memory."""
    count = math.comb(variables + order, order)
    directions = math.comb(variables + order - 1, order)
    # A solver holds some thirty copies of the series, and the tables are built on the host.
    series = (30 + 2 * maps) * outputs * order * directions
    tables = 4 * count * variables + 6 * sum(
        math.comb(variables, s) * math.comb(order, s) * math.comb(s + order - 1, order)
        for s in range(1, min(variables, order) + 1)
    )
    if 8 * (series + tables) > _memory():  # a float takes eight bytes
        raise InputError(
            f"An order-{order} map in {variables} variables has {count:,} coefficients for each "
            f"of {outputs * maps:,} outputs, which does not fit in {_memory() / 2**30:.0f} GiB. "
            "Lower `order`, or expand in fewer variables."
        )


def _memory() -> int:
    """The machine's memory in bytes, or 16 GiB if the operating system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 << 30


@functools.cache
def basis_of(variables: int, order: int) -> "Basis":
    """The `Basis` of this size. It is shared, so that its tables are built only once."""
    return Basis(variables, order)


class Basis:
    """Monomials up to `order`, by degree and then lexically: 1, x, y, x², xy, y², ...

    A basis of lower order is a prefix of this one. Coefficients lie along an array's last axis.
    """

    def __init__(self, variables: int, order: int) -> None:
        self.variables = variables
        self.order = order
        self.size = math.comb(variables + order, order)

    def degree(self, k: int) -> slice:
        """Where the monomials of degree `k` lie."""
        start = math.comb(self.variables + k - 1, k - 1) if k else 0
        return slice(start, math.comb(self.variables + k, k))

    @functools.cached_property
    def exponents(self) -> Int[np.ndarray, "size variables"]:
        """The power of each variable in each monomial."""
        blocks = []
        for k in range(self.order + 1):
            factors = list(itertools.combinations_with_replacement(range(self.variables), k))
            block = np.zeros((len(factors), self.variables), dtype=np.int32)
            for column in np.array(factors, dtype=int).reshape(len(factors), k).T:
                block[np.arange(len(factors)), column] += 1
            blocks.append(block)
        return np.concatenate(blocks)

    @functools.cached_property
    def factorials(self) -> Float[np.ndarray, " size"]:
        """What turns each coefficient into a partial derivative."""
        return scipy.special.factorial(self.exponents).prod(axis=1)

    def index(self, exponents: Int[np.ndarray, "*batch variables"]) -> Int[np.ndarray, "*batch"]:
        """The place of each monomial, by the combinatorial number system."""
        tails = np.cumsum(np.asarray(exponents)[..., ::-1], axis=-1)
        return self._ranks[np.arange(self.variables), tails].sum(axis=-1)

    @functools.cached_property
    def _ranks(self) -> Int[np.ndarray, "variables order+1"]:
        """The binomial coefficients that `index` adds up, by variable and by degree."""
        degrees = range(self.order + 1)
        return np.array([[math.comb(i + d, i + 1) for d in degrees] for i in range(self.variables)])

    def tensor_index(self, k: int) -> Int[np.ndarray, "..."]:
        """The monomial behind each entry of a symmetric tensor of rank `k`."""
        index = np.zeros((), dtype=int)
        for _ in range(k):
            index = self.raised[index]
        return index

    @functools.cached_property
    def raised(self) -> Int[np.ndarray, "lower variables"]:
        """The place of each monomial below the top degree, once multiplied by each variable."""
        lower = self.exponents[: self.degree(self.order).start]
        return self.index(lower[:, None, :] + np.eye(self.variables, dtype=int))

    def parents(self, k: int) -> tuple[Int[np.ndarray, " count"], Int[np.ndarray, " count"]]:
        """Each monomial of degree `k` as one of the degree below times a variable."""
        exponents = self.exponents[self.degree(k)]
        variable = np.argmax(exponents > 0, axis=1)
        parent = self.index(exponents - np.eye(self.variables, dtype=int)[variable])
        return parent - self.degree(k - 1).start, variable

    def monomials(self, x: Float[Array, "variables *batch"]) -> Float[Array, "size *batch"]:
        """Every monomial at `x`. Products alone, so derivatives are right at zero too."""
        blocks = [jnp.ones_like(x[:1]), x][: self.order + 1]
        for k in range(2, self.order + 1):
            parent, variable = self.parents(k)
            blocks.append(blocks[-1][parent] * x[variable])
        return jnp.concatenate(blocks)

    @functools.cached_property
    def directions(self) -> Float[np.ndarray, "variables directions"]:
        """The directions of the series: the exponents of the top degree, scaled to sum to one."""
        return self.exponents[self.degree(self.order)].T / self.order

    def seed(self, center: Float[Array, " n"], factor: Float[Array, "n variables"]) -> Series:
        """The series of `center + factor @ z` along the directions in z."""
        first = factor
        if self.order > 1:
            first = apply_sparse(scipy.sparse.coo_array(self.directions.T), factor)
        return Series(center, (first, *[None] * (self.order - 1)))

    def seed_by_monomial(self, center: Float[Array, " n"], factor: Float[Array, "n v"]) -> Series:
        """The series of `center + factor @ z`, with a coefficient for each monomial in z."""
        counts = [self.degree(k).stop - self.degree(k).start for k in range(2, self.order + 1)]
        terms = (factor, *(jnp.zeros((len(center), count)) for count in counts))
        return Series(center, terms[: self.order])

    def lift(
        self,
        coefficients: Float[Array, "*out fewer"],
        variables: int,
        *slopes: Float[Array, "*out k"],
    ) -> Series:
        """The series of a polynomial in the first `variables`, with `slopes` in the next ones."""
        own = basis_of(variables, self.order)
        linear = jnp.concatenate([coefficients[..., own.degree(1)], *slopes], axis=-1)
        complete = self.order == 1 and linear.shape[-1] == self.variables
        terms = [linear if complete else linear @ self.directions[: linear.shape[-1]]]
        for k in range(2, self.order + 1):
            powers = self.directions[None, :variables] ** own.exponents[own.degree(k), :, None]
            terms.append(coefficients[..., own.degree(k)] @ powers.prod(axis=1))
        return Series(coefficients[..., 0], tuple(terms))

    def interpolate(self, series: Series) -> Float[Array, "*out size"]:
        """The coefficients of the polynomial that has `series` along the directions."""
        terms = series.dense().terms
        if self.order > 1 and not series.by_monomial:
            terms = tuple(map(apply_sparse, self._interpolation, terms))
        return jnp.concatenate([series.value[..., None], *terms], axis=-1)

    def amplification(self, series: Series) -> Float[Array, "*out size"]:
        """The sum of the sizes of the numbers that interpolation adds up for each coefficient."""
        pairs = zip(self._interpolation, series.terms, strict=True)
        sums = [apply_sparse(abs(matrix), jnp.abs(term)) for matrix, term in pairs]
        return jnp.concatenate([jnp.abs(series.value)[..., None], *sums], axis=-1)

    @functools.cached_property
    def neighbours(self) -> Int[np.ndarray, "2 pairs size"]:
        """Pairs of monomials whose product is the square of each: x² and y² for xy.

        They come from moving one power between two of its variables. A monomial with too few
        variables stands in for the rest of its pairs.
        """
        most = min(self.variables, self.order)
        present = np.argsort(self.exponents == 0, axis=1, kind="stable")[:, :most]
        unit = np.eye(self.variables, dtype=np.int32)
        pairs = []
        for i, j in itertools.combinations(range(most), 2):
            exists = np.count_nonzero(self.exponents, axis=1) > j
            move = (unit[present[:, i]] - unit[present[:, j]]) * exists[:, None]
            pairs.append([self.index(self.exponents + move), self.index(self.exponents - move)])
        return np.array(pairs, dtype=np.int32).swapaxes(0, 1)

    @functools.cached_property
    def _interpolation(self) -> list[scipy.sparse.coo_array]:
        """For each degree, the matrix from the terms along the directions to the coefficients."""
        matrices = []
        for k in range(1, self.order + 1):
            rows, columns, data = map(np.concatenate, zip(*self._faces(k), strict=True))
            shape = (self.degree(k).stop - self.degree(k).start, self.directions.shape[1])
            matrices.append(scipy.sparse.coo_array((data, (rows, columns)), shape=shape))
        return matrices

    def _faces(self, k: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Entries of the interpolation of degree `k`, for each size of a monomial's support.

        A coefficient is taken only from the directions within its own variables. That keeps the
        matrix sparse, and keeps a badly scaled variable from spoiling the others' coefficients.
        """
        for size in range(1, min(k, self.variables) + 1):
            face = basis_of(size, self.order)
            exponents, lattice = (face.exponents[face.degree(d)] for d in (k, self.order))
            multinomials = math.factorial(k) / face.factorials[face.degree(k)]
            bernstein = np.prod(face.directions.T[:, None] ** exponents, axis=-1) * multinomials
            full = exponents.all(axis=1)
            weights = (np.linalg.pinv(bernstein) * multinomials[:, None])[full]
            supports = np.array(list(itertools.combinations(range(self.variables), size)))
            embed = np.eye(self.variables, dtype=np.int32)[supports]
            rows = self.index(exponents[full] @ embed) - self.degree(k).start
            columns = self.index(lattice @ embed) - self.degree(self.order).start
            entries = np.broadcast_arrays(rows[:, :, None], columns[:, None, :], weights[None])
            yield entries[0].ravel(), entries[1].ravel(), entries[2].ravel()
