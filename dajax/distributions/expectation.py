"""The third and higher moments of polynomials, as the mean products of their powers.

The variables that are not normal have a table of moments. Beyond its end, their moments are taken
to be a normal's.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._jaxpr.cpu.hints import computed_once, rows_of
from dajax.distributions.closure import normal_moments, order_of
from dajax.distributions.monomials import Layout, Monomials, monomials_of, plain_monomials
from dajax.taylor.basis import basis_of

Table = Float[Array, " monomials"]

# Squares are cut at this degree where that changes a standardised moment by less than this, and
# where they have so many terms that the saving is worth a second branch in the program.
_CUT = 4
_NEGLIGIBLE = 1e-12
_MANY_TERMS = 1000


def higher_moments(space: Monomials, order: int, table: Table, x: Float[Array, "size n"]) -> Table:
    """The moments of degree 3 to `order` of the standardised polynomials `x`."""
    first, places = _halves(x.shape[1], order)
    if order > 4:
        top, powers = space.powers(x, (order + 1) // 2)
        means = _mean_products(top, table, powers, first, order * space.order)
    elif space.order >= _CUT and space.layout.count(2 * space.order) > _MANY_TERMS:
        means = _cut_if_negligible(space, order, table, x)
    else:
        means = _from_squares(space, order, table, x)
    return means.ravel()[places]


def _from_squares(space: Monomials, order: int, table: Table, x: Array, cut: bool = False) -> Array:
    """`_mean_products` of `x` and its products in pairs, with or without their terms above `_CUT`.

    2 a b = (a + b)**2 - a**2 - b**2, which rounds well for standardised a and b.
    """
    size = x.shape[1]
    unweighted = Layout(space.layout.normal, (1,) * len(space.layout.normal))
    top = monomials_of(unweighted, _CUT) if cut else monomials_of(space.layout, 2 * space.order)
    kept = space.exponents @ top.layout.weights <= top.order
    parent, variable = basis_of(size, 2).parents(2)
    squares = space.squares(x[:, parent] + x[:, variable], top)
    powers = jnp.hstack([top.embed(space.exponents[kept], x if kept.all() else x[kept]), squares])
    first = _halves(size, order)[0]
    mixing = _polarization(size)
    means = _mean_products(top, table, powers, first, 2 * _CUT if cut else order * space.order)
    return jnp.matmul(mixing[np.ix_(first, first)].T, means @ mixing)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _cut_if_negligible(space: Monomials, order: int, table: Table, x: Array) -> Array:
    """`_from_squares`, at a tenth of the cost where the terms of `x` fall off fast with degree.

    They do once a filter has converged. What is cut is then lost in rounding.
    """
    degrees = np.arange(space.order + 1)
    sizes = jnp.sqrt(((degrees[:, None] == space.exponents.sum(axis=1)) @ x**2).max(axis=1))
    dropped = sizes @ (np.add.outer(degrees, degrees) > _CUT) @ sizes
    largest = jnp.maximum(jnp.abs(table).max(), normal_moments(basis_of(1, 2 * _CUT))[-1])
    branches = (functools.partial(_from_squares, space, order, cut=cut) for cut in (True, False))
    return lax.cond(dropped * largest < _NEGLIGIBLE, *branches, table, x)


@_cut_if_negligible.defjvp
def _uncut_jvp(space: Monomials, order: int, primals: tuple, tangents: tuple) -> tuple:
    # A term that is negligible may have a derivative that is not.
    return jax.jvp(functools.partial(_from_squares, space, order), primals, tangents)


def _mean_products(
    space: Monomials, table: Table, x: Float[Array, "size k"], first: np.ndarray, degree: int
) -> Float[Array, "j k"]:
    """The mean of each of the polynomials `first` times each of them all, which has `degree`."""
    x = space.to_hermite(x, normal=True)
    size = space.layout.normal.count(False)
    left = x[:, first] * space.norms(normal=True)
    if not size:
        return left.T @ x
    basis = basis_of(size, order_of(size, table))
    if basis.order >= degree:
        return apply_table(space, table, left).T @ x
    normal = space.to_hermite(x, normal=False)
    means = (normal[:, first] * (space.norms(normal=True) * space.norms(normal=False))).T @ normal
    return means + apply_table(space, table - normal_moments(basis), left).T @ x


def apply_table(space: Monomials, table: Table, x: Array) -> Float[Array, "size k"]:
    """The mean of each monomial times each polynomial, without the terms beyond the table."""
    size = space.layout.normal.count(False)
    basis = basis_of(size, order_of(size, table))
    table = computed_once(table)
    index = plain_monomials(basis.variables, basis.order)

    def matrix(rows: slice, most: int) -> Array:
        columns = basis.exponents[: basis.degree(most).stop]
        return rows_of(table, index.products(basis.exponents[rows], columns))

    # The pairs of monomials within reach: a square, then a narrower strip for each higher degree.
    middle = min(basis.order // 2, space.order)
    top = min(basis.order, space.order)
    square = matrix(slice(basis.degree(middle).stop), middle)
    strips = {k: matrix(basis.degree(k), basis.order - k) for k in range(middle + 1, top + 1)}
    results = []
    for block in space.blocks:
        part = block.unfold(x)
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
    upper = basis_of(size, (order + 1) // 2).exponents[1:]
    most = order // 2
    degrees = upper.sum(axis=1)
    within = upper[:, : size // 2].sum(axis=1)
    pure = (within == 0) | (within == degrees)
    first = np.flatnonzero(pure & (degrees >= min(2, most)) & (degrees <= most))
    products = plain_monomials(size, order).products(upper[first], upper)
    monomials, places = np.unique(products, return_index=True)
    return first, places[monomials >= basis_of(size, 2).size]


def _polarization(size: int) -> Float[np.ndarray, "k k"]:
    """Turns the variables and the squares of their sums into the variables and their products."""
    parent, variable = basis_of(size, 2).parents(2)
    eye = np.eye(len(parent))
    doubled = np.flatnonzero(parent == variable)
    products = eye / 2 - (eye[:, doubled[parent]] + eye[:, doubled[variable]]) / 8
    return np.asarray(scipy.linalg.block_diag(np.eye(size), products))
