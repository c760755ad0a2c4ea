"""Negative log-densities as polynomials: changes of variable, and the mode by Newton's method.

`cost` here is always a negative log-density, up to a constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import cholesky, regular, solve_lower
from dajax._jaxpr.cpu.hints import IN_BOUNDS, computed_once, rows_of
from dajax.filters.iteration.fixed_point import Iterate, fixed_point
from dajax.taylor import algebra
from dajax.taylor.basis import Basis, basis_of
from dajax.taylor.products import pairs
from dajax.taylor.rules import push
from dajax.taylor.series import total

Polynomials = Float[Array, "m size"]

_TOLERANCE = 1e-9
_MOST_STEPS = 100


class DensityMode(NamedTuple):
    """The density about its mode, where the variable is `point + chol @ z`.

    Attributes:
        chol: The lower-triangular factor of the inverse Hessian.
        higher: The negative log-density's coefficients about `point`, with those below degree three
            zeroed.
        found: Whether this is indeed a maximum.
    """

    point: Float[Array, " n"]
    chol: Float[Array, "n n"]
    higher: Float[Array, " size"]
    found: Bool[Array, ""]


def find_mode(basis: Basis, cost: Float[Array, " size"]) -> DensityMode:
    """Newton's method from zero. Far out the polynomial is unbounded, so zero must be near."""
    size = basis.variables
    second = basis.tensor_index(2)

    def newton(point: Array) -> Iterate:
        shifted = algebra.shift(basis, cost, point)
        gradient = shifted[basis.degree(1)]
        hessian = shifted[second] * basis.factorials[second]
        # Factoring in reverse order makes the factor of the inverse a lower one.
        root = cholesky(hessian[::-1, ::-1], lenient=True)[::-1, ::-1].T
        convex = regular(root).all()
        chol = solve_lower(root, jnp.eye(size))
        # Where the polynomial is not convex, a scaled step of steepest descent replaces Newton's.
        steepest = jnp.eye(size) * jnp.sum(lax.stop_gradient(hessian) ** 2) ** -0.25
        metric = jnp.where(convex, chol, steepest)
        whitened = gradient @ metric
        distance = jnp.linalg.norm(lax.stop_gradient(whitened))
        return Iterate(point - metric @ whitened, distance, shifted[0], (chol, shifted, convex))

    best, converged = fixed_point(newton, jnp.zeros(size), _TOLERANCE, _MOST_STEPS)
    chol, shifted, convex = best.aux
    return DensityMode(best.proposal, chol, terms_above(basis, 2, shifted), converged & convex)


def terms_above(basis: Basis, degree: int, x: Float[Array, "*m size"]) -> Float[Array, "*m size"]:
    """Set the terms of a polynomial up to this degree to zero."""
    return x * np.broadcast_to(np.arange(basis.size) >= basis.degree(degree).stop, x.shape)


def padded_to(basis: Basis, x: Float[Array, "*m fewer"]) -> Float[Array, "*m size"]:
    """Write polynomials of a lower order in `basis`, by adding zero coefficients."""
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, basis.size - x.shape[-1])])


def compose(basis: Basis, outer: Float[Array, "*m size"], inner: Float[Array, "n fewer"]) -> Array:
    """The truncated composition `outer(inner)`, where `inner` may have constant terms.

    It uses Horner's rule on the symmetric tensors of `outer`. A tensor of rank k is still to be
    multiplied by `inner` k times, so its entries are kept only to degree `order - k`.
    """
    size = basis.variables
    order = basis.order
    top = next(k for k in range(order + 1) if basis.degree(k).stop == inner.shape[1])
    # Shifting `outer` by the constants leaves an inner polynomial that has none.
    shifted = algebra.shift(basis, outer, inner[:, 0]).reshape(-1, basis.size)
    tensors = computed_once(shifted.T * _tensor_shares(basis)[:, None])
    factors = computed_once(inner)
    result = tensors[None, basis.degree(order)]
    for k in reversed(range(order)):
        # Contract one index of the tensors of rank k + 1 with `inner`, and add those of rank k.
        kept = basis_of(size, order - k)
        left, right, product = pairs(kept, (0, kept.order - 1), (1, top))
        raised = basis.raised[basis.degree(k)] - basis.degree(k + 1).start
        rows = left[:, None, None] * result.shape[1] + raised
        entries = result.reshape(-1, result.shape[2])
        terms = total(
            rows_of(entries, rows[..., i]) * rows_of(factors[i], right)[:, None, None]
            for i in range(size)
        )
        start = jnp.pad(tensors[None, basis.degree(k)], ((0, kept.size - 1), (0, 0), (0, 0)))
        result = start.at[product].add(terms, **IN_BOUNDS)
    return result[:, 0].T.reshape(outer.shape)


def evaluate(basis: Basis, x: Float[Array, " size"], points: Float[Array, "n k"]) -> Array:
    """Evaluate a polynomial at each point, by Horner's rule as in `compose`."""
    tensors = (x * _tensor_shares(basis))[:, None]
    points = computed_once(points)
    result = tensors[basis.degree(basis.order)]
    for k in reversed(range(basis.order)):
        raised = basis.raised[basis.degree(k)] - basis.degree(k + 1).start
        terms = (
            rows_of(result, i) * point[None] for i, point in zip(raised.T, points, strict=True)
        )
        result = computed_once(tensors[basis.degree(k)] + total(terms))
    return result[0]


def _tensor_shares(basis: Basis) -> np.ndarray:
    """The part of each monomial's coefficient that one entry of its symmetric tensor holds."""
    return basis.factorials / scipy.special.factorial(basis.exponents.sum(axis=1))


def dot(basis: Basis, x: Polynomials, y: Polynomials) -> Float[Array, " double"]:
    """The exact scalar product of two vectors of polynomials, which has twice their order."""
    product = pairs(doubled(basis), (0, basis.order), (0, basis.order))[2]
    return jax.ops.segment_sum((x.T @ y).ravel(), product, doubled(basis).size)


def doubled(basis: Basis) -> Basis:
    return basis_of(basis.variables, 2 * basis.order)


def log_determinant(basis: Basis, nonlinear_part: Polynomials) -> Float[Array, " size"]:
    """The logarithm of the determinant of the Jacobian of `x + nonlinear_part(x)`.

    It is known only to one order less than the map. Any higher term would be spurious, and would
    not vanish for a flow that preserves volume.
    """
    if basis.order == 1:
        return jnp.zeros(basis.size)

    def trace_of_log(jacobian: Array) -> Array:
        """The series of `trace(log(I + jacobian))`, which equals the log-determinant."""
        power = jacobian
        result = jnp.trace(jacobian)
        for k in range(2, basis.order):
            power = -power @ jacobian
            result = result + jnp.trace(power) / k
        return result

    lower = basis_of(basis.variables, basis.order - 1)
    jacobian = lower.lift(algebra.gradient(basis, nonlinear_part), basis.variables)
    return padded_to(basis, lower.interpolate(push(trace_of_log, jacobian)))
