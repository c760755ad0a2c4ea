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

# The squares of the polynomials are truncated at the degree `_CUT` if that changes a standardised
# moment by less than `_NEGLIGIBLE`. Below `_MANY_TERMS` terms the saving is not worth a branch.
_CUT = 4
_NEGLIGIBLE = 1e-12
_MANY_TERMS = 1000


def higher_moments(space: Monomials, order: int, table: Table, x: Float[Array, "size n"]) -> Table:
    """The moments of degree 3 to `order` of the standardised polynomials `x`.

    Each is the mean product of two monomials in `x` of about half its degree.
    """
    first, places = _split_monomials(x.shape[1], order)
    if order > 4:
        top, powers = space.powers(x, (order + 1) // 2)
        means = _mean_products(top, table, powers, first, order * space.order)
    elif space.order >= _CUT and space.layout.count(2 * space.order) > _MANY_TERMS:
        means = _cut_if_negligible(space, order, table, x)
    else:
        means = _from_squares(space, order, table, x)
    return means.ravel()[places]


def _from_squares(space: Monomials, order: int, table: Table, x: Array, cut: bool = False) -> Array:
    """The `_mean_products` of the polynomials `x` and their products in pairs.

    A square costs half as much as a product, so this uses 2 a b = (a + b)**2 - a**2 - b**2, which
    rounds well for standardised a and b. With `cut`, terms above the degree `_CUT` are dropped.
    """
    size = x.shape[1]
    unweighted = Layout(space.layout.normal, (1,) * len(space.layout.normal))
    top = monomials_of(unweighted, _CUT) if cut else monomials_of(space.layout, 2 * space.order)
    kept = space.exponents @ top.layout.weights <= top.order
    parent, variable = basis_of(size, 2).parents(2)
    squares = space.squares(x[:, parent] + x[:, variable], top)
    powers = jnp.hstack([top.embed(space.exponents[kept], x if kept.all() else x[kept]), squares])
    first, _ = _split_monomials(size, order)
    mixing = _polarization(size)
    means = _mean_products(top, table, powers, first, 2 * _CUT if cut else order * space.order)
    return jnp.matmul(mixing[np.ix_(first, first)].T, means @ mixing)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _cut_if_negligible(space: Monomials, order: int, table: Table, x: Array) -> Array:
    """Evaluate `_from_squares`, truncated if the dropped terms are below rounding.

    That takes a tenth of the time. It applies once a filter has converged, because the
    coefficients of `x` then fall off fast with the degree.
    """
    degrees = np.arange(space.order + 1)
    # Bound the dropped terms by the norm of the coefficients of each degree, in all the pairs of
    # degrees whose sum is above the cut, times the largest moment that could multiply them.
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
    """The mean product of each polynomial in the columns `first` of `x` with each in all of `x`.

    `degree` is the highest degree of such a product.
    """
    # Hermite polynomials are orthogonal, so a mean over the normal variables is a dot product.
    x = space.to_hermite(x, normal=True)
    size = space.layout.normal.count(False)
    left = x[:, first] * space.norms(normal=True)
    if not size:
        return left.T @ x
    basis = basis_of(size, order_of(size, table))
    if basis.order >= degree:
        return apply_table(space, table, left).T @ x
    # The table is too short. Treat every variable as normal, then correct as far as it reaches.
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

    # The table covers pairs whose degrees sum to at most its order. As a matrix, those form a
    # square of the low degrees, and a narrower strip for each higher degree.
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


def _split_monomials(
    size: int, order: int
) -> tuple[Int[np.ndarray, " j"], Int[np.ndarray, " monomials"]]:
    """Write each monomial of degree 3 to `order` as a product of two, the first from a short list.

    If the variables are split into two groups, half of any monomial lies within one group. So the
    list needs only the monomials of a single group.

    Returns:
        The indices of that list, and each monomial's place in the flattened matrix of products.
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
    """The matrix that maps the variables and each (a + b)**2 to the variables and each a b."""
    parent, variable = basis_of(size, 2).parents(2)
    eye = np.eye(len(parent))
    doubled = np.flatnonzero(parent == variable)
    products = eye / 2 - (eye[:, doubled[parent]] + eye[:, doubled[variable]]) / 8
    return np.asarray(scipy.linalg.block_diag(np.eye(size), products))
