"""The moments of polynomials of several independent random vectors."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError
from dajax._base.hints import computed_once, rows_of
from dajax._base.linalg import regular, solve_lower, triangularize
from dajax.distributions.base import Distribution
from dajax.distributions.closure import close, moment_factor, normal_moments, order_of
from dajax.distributions.discrete import Discrete
from dajax.distributions.gaussian import Gaussian
from dajax.distributions.moments import Moments
from dajax.distributions.monomials import Block, Layout, Monomials, monomials_of, plain_monomials
from dajax.distributions.student import LogDensity
from dajax.taylor.basis import Basis, basis_of

_CHEAP_PAIRS = 200_000
_MOST_NUMBERS = 100_000_000

# The mean, the covariance's factor and the table of standardised moments.
Summary = tuple[Array, Array, Array]


class Source(NamedTuple):
    """A standardised random vector. `weight` is as in `Layout`, should the vector be normal."""

    size: int
    distribution: Distribution | None = None
    weight: int = 1

    @property
    def normal(self) -> bool:
        if isinstance(self.distribution, Moments):
            return self.distribution.order == 2
        # A `LogDensity` tells no moments above the second.
        return self.distribution is None or isinstance(self.distribution, Gaussian | LogDensity)


class Needs(NamedTuple):
    """What will be asked of some variables.

    Attributes:
        outputs: The number of polynomials.
        degree: Their degree.
        moments: The highest order of their moments.
        essential: Their degree where the model is linear.
    """

    outputs: int
    degree: int
    moments: int
    essential: int = 1


class Variables(eqx.Module):
    """Independent standardised vectors, side by side.

    Normal variables are handled exactly, through Hermite polynomials. The others have a table of
    moments. It always reaches far enough for covariances, and for every moment of a linear model.
    It goes on as far as is cheap, and beyond its end the moments are taken to be a normal's.

    Attributes:
        table: The joint moments of the variables that are not normal.
        factor: The factor of their moment matrix.
    """

    layout: Layout = eqx.field(static=True)
    needs: Needs = eqx.field(static=True)
    table: Float[Array, " monomials"]
    factor: Float[Array, "k k"]

    def __init__(self, sources: Sequence[Source], needs: Needs, used: Int[Array, ""]) -> None:
        """`used` is the degree that the polynomials really have, which may be below the need."""
        (self.layout, reach), self.needs = plan(sources, needs), needs
        others = [s.distribution for s in sources if s.distribution is not None and not s.normal]
        size = self.layout.normal.count(False)
        joint, tables, factors = basis_of(size, reach), [], []
        ends = itertools.accumulate(len(other.mean) for other in others)
        for other, end in zip(others, ends, strict=True):
            own = basis_of(len(other.mean), reach)
            table, factor = _table_and_factor(other, reach, needs, used)
            if len(others) > 1:
                places = own.index(joint.exponents[:, end - own.variables : end])
                low = places[: joint.degree(needs.degree).stop]
                table, factor = table[places], factor[low][:, low]
            tables.append(table)
            factors.append(factor)
        self.table = functools.reduce(operator.mul, tables, jnp.ones(1))
        self.factor = functools.reduce(operator.mul, factors, jnp.ones((1, 1)))

    def space(self, order: int) -> Monomials:
        return monomials_of(self.layout, order)

    def summarize(self, basis: Basis, coefficients: Float[Array, "n size"]) -> Summary:
        """The moments of the polynomials that have these coefficients in `basis`."""
        space = self.space(basis.order)
        deviation = space.embed(basis.exponents[1:], coefficients[:, 1:].T)
        shift, chol = self.first_moments(space, deviation)
        table = self.standardized(space, deviation.at[0].set(-shift), chol)
        return coefficients[:, 0] + shift, chol, table

    def first_moments(
        self, space: Monomials, x: Float[Array, "size k"]
    ) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
        """The mean and the covariance's factor."""
        x = self.orthonormal(space, x)
        return x[0], triangularize(x[1:].T)

    def orthonormal(self, space: Monomials, x: Float[Array, "size k"]) -> Float[Array, "size k"]:
        """The coefficients in orthonormal polynomials, each in the place of its leading term."""
        x = space.to_hermite(x, normal=True) * np.sqrt(space.norms(normal=True))
        if all(self.layout.normal):
            return x
        parts = [_unfold(x, block) for block in space.blocks]
        parts = [self.factor[: len(part), : len(part)].T @ part for part in parts]
        return jnp.concatenate([part.reshape(-1, x.shape[1]) for part in parts])

    def joint_moments(
        self,
        low: Monomials,
        first: Float[Array, "low a"],
        high: Monomials,
        middle: Float[Array, "high b"],
        last: Float[Array, "low c"],
    ) -> tuple[Float[Array, " a+b+c"], Float[Array, "a+b+c a+b+c"]]:
        """`first_moments` of three sets of polynomials, of which only `middle` has high terms.

        Those terms are most of all, so they are first reduced to a small factor of their own.
        """
        ends = self.orthonormal(low, jnp.hstack([first, last])).T
        if count := middle.shape[1]:
            middle, shared = self.orthonormal(high, middle), high.index(low.exponents)
            own = triangularize(middle[np.setdiff1d(np.arange(high.size), shared)].T)
            before, after = jnp.split(jnp.pad(ends, ((0, 0), (0, count))), [first.shape[1]])
            ends = jnp.vstack([before, jnp.hstack([middle[shared].T, own]), after])
        return ends[:, 0], triangularize(ends[:, 1:])

    def standardized(
        self, space: Monomials, x: Float[Array, "size n"], chol: Float[Array, "n n"]
    ) -> Float[Array, " monomials"]:
        """The table of polynomials of mean zero, whose covariance has the factor `chol`."""
        size, order = len(chol), self.needs.moments
        if order == 2:
            return jnp.asarray(normal_moments(basis_of(size, 2)))
        white, half = solve_lower(chol, x.T).T, (order + 1) // 2
        first, places = _halves(size, order)
        if half == 2:  # 2 a b = (a + b)**2 - a**2 - b**2, which rounds well for whitened a and b
            parent, variable = basis_of(size, 2).parents(2)
            top, squares = space.squares(white[:, parent] + white[:, variable])
            powers = jnp.hstack([top.embed(space.exponents, white), squares])
            mixing, means = _polarization(size), self._mean_products(top, powers, first)
            means = mixing[np.ix_(first, first)].T @ means @ mixing
        else:
            means = self._mean_products(*space.powers(white, half), first)
        lower = jnp.asarray(normal_moments(basis_of(size, 2)))
        lower = lower.at[np.diagonal(basis_of(size, 2).tensor_index(2))].set(regular(chol) * 1.0)
        return jnp.concatenate([lower, means.ravel()[places]])

    def _mean_products(
        self, space: Monomials, x: Float[Array, "size k"], first: Int[np.ndarray, " j"]
    ) -> Float[Array, "j k"]:
        """The mean of each of the polynomials `first` times each of them all."""
        x, size = space.to_hermite(x, normal=True), self.layout.normal.count(False)
        norms = space.norms(normal=True)
        if not size:
            return (x[:, first] * norms).T @ x
        basis, left = basis_of(size, order_of(size, self.table)), x[:, first] * norms
        if basis.order >= self.needs.moments * self.needs.degree:
            return _apply_table(space, basis, self.table, left).T @ x
        normal = space.to_hermite(x, normal=False)
        means = (normal[:, first] * (norms * space.norms(normal=False))).T @ normal
        return means + _apply_table(space, basis, self.table - normal_moments(basis), left).T @ x


def true_degree(basis: Basis, coefficients: Float[Array, "k size"]) -> Int[Array, ""]:
    """The highest degree that has a nonzero coefficient, and at least one."""
    return jnp.where(coefficients.any(axis=0), basis.exponents.sum(axis=1), 1).max(initial=1)


def _table_and_factor(
    distribution: Distribution, order: int, needs: Needs, used: Array
) -> tuple[Array, Array]:
    if isinstance(distribution, Discrete):
        table = distribution.standardized(order)
        return table, moment_factor(len(distribution.mean), table, needs.degree, used)
    if isinstance(distribution, Moments):
        known = distribution.standardized(min(distribution.order, order))
    else:
        known = distribution.standardized(max(needs.moments, 2 * needs.essential))
    return close(len(distribution.mean), known, order, needs.degree, used)


def plan(sources: Sequence[Source], needs: Needs) -> tuple[Layout, int]:
    """The variables' layout and the order of their table. Refuses a size that is impossible."""
    kinds = [(s.normal, s.weight if s.normal else 1) for s in sources for _ in range(s.size)]
    layout = Layout(*zip(*kinds, strict=True))
    held = [s.distribution.order for s in sources if isinstance(s.distribution, Moments)]
    reach = _reach(layout.normal.count(False), needs, held)
    _require_room(layout, needs, reach)
    return layout, reach


def _reach(size: int, needs: Needs, held: list[int]) -> int:
    """The order of the table."""
    full = needs.moments * needs.degree
    cheap = [k for k in range(full + 1) if math.comb(2 * size + k, k) <= _CHEAP_PAIRS]
    return min(max(2 * needs.degree, needs.moments * needs.essential, *cheap, *held), full)


def _require_room(layout: Layout, needs: Needs, reach: int) -> None:
    half, size = (needs.moments + 1) // 2, layout.normal.count(False)
    coefficients, products = (
        layout.count(half * needs.degree),
        math.comb(needs.outputs + half, half),
    )
    pairs = layout.count((half - 1) * needs.degree) * layout.count(needs.degree)
    table = math.comb(2 * size + reach, reach) // 2
    if (
        max(coefficients * (products + len(layout.weights)), products**2, pairs, table)
        > _MOST_NUMBERS
    ):
        raise InputError(
            f"Moments of order {needs.moments} of {needs.outputs} polynomials of degree "
            f"{needs.degree} in {len(layout.weights)} variables need {products - 1:,} products of "
            f"{coefficients:,} coefficients each, which is too many. Lower `moments` or the order."
        )


def _unfold(x: Float[Array, "size k"], block: Block) -> Float[Array, "width count*k"]:
    return x[block.place].reshape(-1, block.width * x.shape[1])


def _apply_table(space: Monomials, basis: Basis, table: Array, x: Array) -> Float[Array, "size k"]:
    """The mean of each monomial times each polynomial, without the terms beyond the table."""
    table, index = computed_once(table), plain_monomials(basis.variables, basis.order)

    def matrix(rows: slice, most: int) -> Array:
        columns = basis.exponents[: basis.degree(most).stop]
        return rows_of(table, index.products(basis.exponents[rows], columns))

    # The pairs of monomials within reach: a square, then a narrower strip for each higher degree.
    middle, top = min(basis.order // 2, space.order), min(basis.order, space.order)
    square = matrix(slice(basis.degree(middle).stop), middle)
    strips = {k: matrix(basis.degree(k), basis.order - k) for k in range(middle + 1, top + 1)}
    results = []
    for block in space.blocks:
        part = _unfold(x, block)
        count = min(len(part), len(square))
        pieces = [square[:count, :count] @ part[:count]]
        for k in range(middle + 1, min(top, block.room) + 1):
            width = strips[k].shape[1]
            pieces[0] = pieces[0].at[:width].add(strips[k].T @ part[basis.degree(k)])
            pieces.append(strips[k] @ part[:width])
        pieces.append(jnp.zeros((len(part) - sum(map(len, pieces)), part.shape[1])))
        results += [piece.reshape(-1, x.shape[1]) for piece in pieces]
    return jnp.concatenate(results)


def _halves(size: int, order: int) -> tuple[Int[np.ndarray, " j"], Int[np.ndarray, " monomials"]]:
    """Each monomial of degree 3 to `order` as a product of two, the first from a short list.

    Gives that list, and the places among the products. Split the variables into two groups, and
    half of any monomial lies within one of them.
    """
    upper, most = basis_of(size, (order + 1) // 2).exponents[1:], order // 2
    degrees, within = upper.sum(axis=1), upper[:, : size // 2].sum(axis=1)
    pure = (within == 0) | (within == degrees)
    first = np.flatnonzero(pure & (degrees >= min(2, most)) & (degrees <= most))
    products = plain_monomials(size, order).products(upper[first], upper)
    monomials, places = np.unique(products, return_index=True)
    return first, places[monomials >= basis_of(size, 2).size]


def _polarization(size: int) -> Float[np.ndarray, "k k"]:
    """Turns the variables and the squares of their sums into the variables and their products."""
    parent, variable = basis_of(size, 2).parents(2)
    eye, doubled = np.eye(len(parent)), np.flatnonzero(parent == variable)
    products = eye / 2 - (eye[:, doubled[parent]] + eye[:, doubled[variable]]) / 8
    return np.asarray(scipy.linalg.block_diag(np.eye(size), products))
