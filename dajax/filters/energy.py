"""Polynomial energies, which are minus a log-density: building one and finding its minimum."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import cholesky, regular, solve_lower
from dajax.filters.iteration import Iterate, fixed_point
from dajax.taylor import algebra
from dajax.taylor.basis import Basis, basis_of
from dajax.taylor.rules import push

Polynomials = Float[Array, "m size"]

_TOLERANCE = 1e-9
_MOST_STEPS = 100


class Peak(NamedTuple):
    """The density about its maximum, where the variable is `point + chol @ z`.

    Attributes:
        chol: The lower-triangular factor of the inverse Hessian.
        higher: The energy's coefficients about `point`, with those below degree three zeroed.
        found: Whether this is indeed a maximum.
    """

    point: Float[Array, " n"]
    chol: Float[Array, "n n"]
    higher: Float[Array, " size"]
    found: Bool[Array, ""]


def find_peak(basis: Basis, energy: Float[Array, " size"]) -> Peak:
    """Newton's method from zero. Far out the polynomial is unbounded, so zero must be near."""
    size, pairs = basis.variables, basis.tensor_index(2)

    def newton(point: Array) -> Iterate:
        shifted = algebra.shift(basis, energy, point)
        gradient, hessian = shifted[basis.degree(1)], shifted[pairs] * basis.factorials[pairs]
        # Factoring in reverse order makes the factor of the inverse a lower one.
        root = cholesky(hessian[::-1, ::-1], lenient=True)[::-1, ::-1].T
        convex, chol = regular(root).all(), solve_lower(root, jnp.eye(size))
        downhill = jnp.eye(size) * jnp.sum(lax.stop_gradient(hessian) ** 2) ** -0.25
        metric = jnp.where(convex, chol, downhill)
        whitened = gradient @ metric
        distance = jnp.linalg.norm(lax.stop_gradient(whitened))
        return Iterate(point - metric @ whitened, distance, shifted[0], (chol, shifted, convex))

    best, converged = fixed_point(newton, jnp.zeros(size), _TOLERANCE, _MOST_STEPS)
    chol, shifted, convex = best.findings
    return Peak(best.proposal, chol, above(basis, 2, shifted), converged & convex)


def above(basis: Basis, degree: int, x: Float[Array, "*m size"]) -> Float[Array, "*m size"]:
    """The terms of a higher degree."""
    return x * np.broadcast_to(np.arange(basis.size) >= basis.degree(degree).stop, x.shape)


def widen(basis: Basis, x: Float[Array, "*m fewer"]) -> Float[Array, "*m size"]:
    """Polynomials of a lower order, in `basis`."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, basis.size - x.shape[-1])])


def compose(basis: Basis, outer: Float[Array, "*m size"], inner: Polynomials) -> Array:
    """`outer` of `inner`, truncated. Unlike `substitute`, it heeds the constants of `inner`."""
    shifted = algebra.shift(basis, outer, inner[:, 0])
    return algebra.substitute(basis, shifted, basis, widen(basis, inner))


def move(basis: Basis, energy: Float[Array, " double"], inner: Polynomials) -> Array:
    """`compose` for an energy of twice the order of `basis`, at a fifth of the cost.

    The energy is a quadratic form in the monomials of `basis`, so only those are expanded.
    """
    double, inner = doubled(basis), widen(basis, inner)
    blocks = [jnp.ones((1, 1)), inner]
    for k in range(2, basis.order + 1):
        parent, variable = basis.parents(k)
        left, right, product = _pairs(basis, blocks[-1].shape[1])
        terms = blocks[-1][parent].T[left] * inner[variable].T[right]
        blocks.append(jax.ops.segment_sum(terms, product, double.size).T)
    monomials = jnp.concatenate([widen(double, block) for block in blocks])
    product = _pairs(basis, basis.size)[2]
    form = (energy[product] / np.bincount(product)[product]).reshape(basis.size, basis.size)
    # Of two factors one is within `basis`. A pair of which both are is met in either order.
    left, right, product = _pairs(basis, double.size)
    table = monomials.T @ (form @ monomials[:, : basis.size])
    terms = table.ravel()[left * basis.size + right] * np.where(left < basis.size, 1.0, 2.0)
    return jax.ops.segment_sum(terms, product, double.size)


def dot(basis: Basis, x: Polynomials, y: Polynomials) -> Float[Array, " double"]:
    """The scalar product of two vectors of polynomials: exact, so of twice the order."""
    product = _pairs(basis, basis.size)[2]
    return jax.ops.segment_sum((x.T @ y).ravel(), product, doubled(basis).size)


def doubled(basis: Basis) -> Basis:
    return basis_of(basis.variables, 2 * basis.order)


@functools.cache
def _pairs(basis: Basis, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first `count` monomials times those of `basis`, up to twice its order."""
    double = doubled(basis)
    degrees = double.exponents.sum(axis=1)
    left, right = np.nonzero(degrees[:count, None] + degrees[: basis.size] <= double.order)
    return left, right, double.index(double.exponents[left] + double.exponents[right])


def log_determinant(basis: Basis, curve: Polynomials) -> Float[Array, " size"]:
    """Of the Jacobian of `x + curve(x)`, to one order less, which is as far as it is known.

    Any higher term would be spurious, and would not vanish for a flow that preserves volume.
    """
    if basis.order == 1:
        return jnp.zeros(basis.size)

    def trace_of_log(jacobian: Array) -> Array:
        power, total = jacobian, jnp.trace(jacobian)
        for k in range(2, basis.order):
            power = -power @ jacobian
            total = total + jnp.trace(power) / k
        return total

    lower = basis_of(basis.variables, basis.order - 1)
    jacobian = lower.lift(algebra.gradient(basis, curve), basis.variables)
    return widen(basis, lower.interpolate(push(trace_of_log, jacobian)))
