"""A function of standard normal variables, as a quadratic and what that leaves out.

The quadratic starts as the Taylor polynomial. That says nothing of a kink or a jump nearby, and at
a centre of symmetry its second-order terms vanish. So the function itself is evaluated at the nodes
of the five-point Gauss-Hermite rule along each axis, and its misfit there is projected on the
Hermite polynomials. The projections up to degree two correct the quadratic. Those of degree three
and four are the remainder, as is the misfit at two points off the axes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import hermite_e

from dajax.distributions.monomials import hermite_coefficients
from dajax.taylor.basis import basis_of

# A misfit is rounding if it is below these shares of the function's value and of its change.
_OF_VALUE = 1e-14
_OF_CHANGE = 1e-10


class Expansion(NamedTuple):
    """A quadratic in k variables, and a factor of the covariance that it leaves out.

    Attributes:
        coefficients: Those of the monomials.
        columns: Those of the orthonormal Hermite polynomials: the mean, and a covariance factor.
        remainder: Two columns for each axis, and then two for the points off the axes.
    """

    coefficients: Float[Array, "r size"]
    columns: Float[Array, "r size"]
    remainder: Float[Array, "r 2k+2"]

    @property
    def variables(self) -> int:
        return self.remainder.shape[1] // 2 - 1

    @property
    def mean(self) -> Float[Array, " r"]:
        return self.columns[:, 0]

    @property
    def slopes(self) -> Float[Array, "r k"]:
        return self.columns[:, 1 : 1 + self.variables]

    @property
    def nonlinear(self) -> Float[Array, "r c"]:
        """The columns of the second-order terms, followed by the remainder."""
        return jnp.hstack([self.columns[:, 1 + self.variables :], self.remainder])


@functools.cache
def probes(variables: int) -> Float[np.ndarray, "points variables"]:
    """The points at which to evaluate: the centre, four on each axis, and two off the axes."""
    nodes = np.delete(hermite_e.hermegauss(5)[0], 2)
    on_axes = (nodes[:, None, None] * np.eye(variables)).reshape(-1, variables)
    # No two entries are alike, so that no likely combination of the variables cancels.
    general = np.cos(np.arange(variables) ** 2)
    general = np.sign(general) * 0.75 + general / 2
    return np.vstack([np.zeros(variables), on_axes, general, -general])


def expansion_of(
    taylor: Float[Array, "r size"],
    values: Float[Array, "points r"],
    wrap: Callable[[Array], Array],
    error: Array | float = 0.0,
) -> Expansion:
    """Correct a Taylor polynomial of order two by the function's `values` at the `probes`.

    Args:
        taylor: The polynomial's coefficients.
        values: NaN where the function is not defined. Such points are left out.
        wrap: Brings the angles in a difference of two values within half a turn.
        error: The numerical error of each output, below which a misfit does not count.
    """
    variables = (len(values) - 3) // 4
    basis = basis_of(variables, 2)
    monomials = np.prod(probes(variables)[1:, None] ** basis.exponents[None], axis=2)
    # At a singular point, such as a range of zero, the values alone give the quadratic.
    terms = jnp.where(jnp.isfinite(taylor[:, 1:]), taylor[:, 1:], 0.0)
    changes = values[1:] - values[:1]
    floor = _OF_VALUE * jnp.abs(values[:1]) + _OF_CHANGE * jnp.abs(changes) + error

    def significant(misfit: Array, floor: Array) -> Array:
        misfit = jax.vmap(wrap)(misfit)
        return jnp.where(jnp.abs(misfit) > floor, misfit, 0.0)

    linear, square = (terms[:, index].T for index in _axis_terms(variables))
    nodes = probes(1)[1:5, :, None]
    along_axes = (nodes * linear[None] + nodes**2 * square[None]).reshape(-1, len(terms))
    misfit = significant(changes[:-2] - along_axes, floor[:-2]).reshape(4, variables, -1)
    shift, slope, bend, third, fourth = jnp.tensordot(_projection(), misfit, 1)

    # The second Hermite polynomial is (u**2 - 1) / sqrt(2).
    bend = bend / np.sqrt(2)
    constant = jnp.sum(shift - bend, axis=0)
    quadratic = basis.exponents[basis.degree(2)]
    bends = jnp.where((quadratic.max(axis=1) == 2)[:, None], bend[quadratic.argmax(axis=1)], 0.0)
    terms = terms + jnp.vstack([slope, bends]).T
    off_axes = significant(changes[-2:] - constant[None] - monomials[-2:, 1:] @ terms.T, floor[-2:])
    coefficients = jnp.hstack([(taylor[:, 0] + constant)[:, None], terms])
    remainder = jnp.vstack([third, fourth, off_axes / np.sqrt(2)]).T
    return Expansion(coefficients, hermite_coefficients(basis, coefficients), remainder)


def hessians(nonlinear: Float[Array, "r c"], variables: int) -> Float[Array, "r k k"]:
    """The second-order terms as symmetric matrices H. The terms are `u @ H @ u / sqrt(2)`.

    With that scale, the entries of H are a factor of the terms' covariance.
    """
    place = basis_of(variables, 2).tensor_index(2) - 1 - variables
    return nonlinear[:, place] * np.where(np.eye(variables), 1.0, np.sqrt(0.5))[None]


def curvature_rows(
    nonlinear: Float[Array, "r c"], axes: Float[Array, "k k"]
) -> tuple[Array, Array]:
    """Two matrices that say how much of `Expansion.nonlinear` each direction d accounts for.

    The length of `matrix @ d` measures that. The first is for the second-order terms, and holds
    the rows of the Hessians. The second is for the remainder, which is known only along the axes.
    Those are the columns of `axes`, in some fixed units. Two that are nearly parallel count as one,
    and the misfit off the axes goes to the longest.
    """
    variables = len(axes)
    squares = jnp.sum(nonlinear[:, -2 * variables - 2 :] ** 2, axis=0)
    lengths = jnp.sum(axes**2, axis=0) + 1e-300
    on_axes = squares[:variables] + squares[variables:-2]
    sizes = jnp.sqrt(on_axes) / jnp.sqrt(lengths) + jnp.sqrt(squares[-2:].sum() / 4) / jnp.sqrt(
        lengths.sum()
    )
    return hessians(nonlinear, variables).reshape(-1, variables), axes * sizes[None]


def _axis_terms(variables: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each variable and its square lie, among the monomials after the constant."""
    return np.arange(variables), np.diagonal(basis_of(variables, 2).tensor_index(2)) - 1


def _projection() -> Float[np.ndarray, "5 4"]:
    """The matrix from values at the four outer nodes to orthonormal Hermite coefficients."""
    nodes, weights = hermite_e.hermegauss(5)
    polynomials = hermite_e.hermevander(nodes, 4) / np.sqrt([1, 1, 2, 6, 24])
    return np.delete(polynomials.T * weights / weights.sum(), 2, axis=1)
