"""Exact arithmetic on the coefficients of truncated polynomials in several variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dajax.taylor.basis import Basis, basis_of
from dajax.taylor.products import pairs, sum_terms, truncated_terms


def multiply(
    basis: Basis,
    x: Float[Array, "*batch size"],
    y: Float[Array, "*batch size"],
    least: tuple[int, int] = (0, 0),
) -> Float[Array, "*batch size"]:
    """The truncated product. `least` gives degrees below which x and y are known to be zero."""
    terms = truncated_terms(basis, (least[0], basis.order), (least[1], basis.order))
    columns = (polynomials.reshape(-1, basis.size).T for polynomials in (x, y))
    return sum_terms(terms, *columns, size=basis.size).T.reshape(x.shape)


def substitute(
    outer_basis: Basis,
    outer: Float[Array, "*out outer_size"],
    inner_basis: Basis,
    inner: Float[Array, "variables inner_size"],
) -> Float[Array, "*out inner_size"]:
    """Compose `outer` with `inner` in the inner basis, ignoring the constants of `inner`."""
    inner = inner.at[:, 0].set(0.0)
    result = (outer[..., outer_basis.degree(1)] @ inner).at[..., 0].set(outer[..., 0])
    powers = inner
    for k in range(2, min(outer_basis.order, inner_basis.order) + 1):
        parent, variable = outer_basis.parents(k)
        powers = multiply(inner_basis, powers[parent], inner[variable], (k - 1, 1))
        result = result + outer[..., outer_basis.degree(k)] @ powers
    return result


def shift(
    basis: Basis, coefficients: Float[Array, "*out size"], dx: Float[Array, " variables"]
) -> Float[Array, "*out size"]:
    """Rewrite a polynomial in powers of the deviation from `dx`, by the binomial theorem."""
    kept, spent, source = pairs(basis, (0, basis.order), (0, basis.order))
    binomials = basis.factorials[source] / (basis.factorials[kept] * basis.factorials[spent])
    weights = binomials * basis.monomials(dx)[spent]
    rows = coefficients.reshape(-1, basis.size).T
    shifted = jax.ops.segment_sum(rows[source] * weights[:, None], kept, basis.size)
    return shifted.T.reshape(coefficients.shape)


def gradient(
    basis: Basis, coefficients: Float[Array, "*out size"]
) -> Float[Array, "*out variables lower_size"]:
    """The partial derivatives, in the basis of one order less."""
    powers = basis.exponents[: len(basis.raised)].T + 1.0
    picked = coefficients[..., basis.raised.T]
    return picked * np.broadcast_to(powers, picked.shape)


def invert(
    basis: Basis, coefficients: Float[Array, "n size"], inverse_jacobian: Float[Array, "n n"]
) -> Float[Array, "n size"]:
    """The inverse about the constant term, without a constant. Each pass gains one order."""
    nonlinear = inverse_jacobian @ coefficients.at[:, : basis.degree(1).stop].set(0.0)
    result = jnp.pad(inverse_jacobian, ((0, 0), (1, 0)))
    for k in range(2, basis.order + 1):
        part = basis_of(basis.variables, k)
        padded = jnp.pad(result, ((0, 0), (0, part.size - result.shape[1])))
        top = substitute(part, nonlinear[:, : part.size], part, padded)[:, part.degree(k)]
        result = jnp.concatenate([result, -top], axis=1)
    return result
