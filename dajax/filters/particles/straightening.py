"""A change of variables that removes the curvature from a set of particles.

Normal kernels fit a thin, curved density badly, and beyond its last particles they continue in a
straight line where the density curves. So the kernels are fitted in variables u that are related to
the whitened state z by a triangular transport map,

    z[k] = u[k] + q[k](u[0], ..., u[k - 1]),

where each q[k] is the quadratic that fits the particles best. The map has an inverse and preserves
volume whatever the quadratics are, so a density in u is the same density in z. See Spantini,
Baptista and Marzouk, "Coupling techniques for nonlinear ensemble filtering".
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.linalg import cholesky, solve_lower
from dajax.filters.particles.belief import effective_size
from dajax.taylor.basis import Basis, basis_of

# The quadratics are in this many leading variables at most, so that a sample can determine them.
_MOST_INPUTS = 6


class Curvature(NamedTuple):
    """The coefficients of the quadratics q, with a column for each variable."""

    coefficients: Float[Array, "monomials n"]

    def to_whitened(self, u: Float[Array, "count n"]) -> Float[Array, "count n"]:
        """Convert points u to whitened states z."""
        return u + _monomials(u) @ self.coefficients

    def from_whitened(self, z: Float[Array, "count n"]) -> Float[Array, "count n"]:
        """Convert whitened states z to points u. Each pass makes one more variable exact."""

        def improve(u: Array, _: None) -> tuple[Array, None]:
            return z - _monomials(u) @ self.coefficients, None

        return lax.scan(improve, z, length=_basis(z.shape[1]).variables)[0]


def fit_curvature(z: Float[Array, "count n"], weights: Float[Array, " count"]) -> Curvature:
    """Fit the quadratics by weighted least squares.

    A quadratic that sampling error could explain is left at zero.
    """
    size = z.shape[1]
    basis = _basis(size)
    sample_size = effective_size(weights)
    # Row j tells which monomials hold no variable after variable j.
    usable = np.array([~basis.exponents[:, j + 1 :].any(axis=1) for j in range(basis.variables)])

    def regress(carry: tuple[Array, Array], j: Int[Array, ""]) -> tuple[tuple[Array, Array], None]:
        """Fit all the variables after variable j to those up to it, which are final."""
        u, coefficients = carry
        used = jnp.asarray(usable)[j]
        features = jnp.where(used[None, :], _monomials(u), 0.0)
        weighted = weights[:, None] * features
        root = cholesky(features.T @ weighted, lenient=True)
        inverse = solve_lower(root, jnp.eye(basis.size))
        fitted = inverse.T @ (inverse @ (weighted.T @ z))
        residuals = z - features @ fitted
        # Akaike's criterion, with a margin that grows with the sample as in Schwarz's.
        improvement = sample_size * jnp.log((weights @ z**2) / (weights @ residuals**2))
        worthwhile = improvement > 2 * (used.sum() + math.log(len(z)))
        changed = (worthwhile & (jnp.arange(size) > j))[None, :]
        return (jnp.where(changed, residuals, u), jnp.where(changed, fitted, coefficients)), None

    start = (z, jnp.zeros((basis.size, size)))
    (_, coefficients), _ = lax.scan(regress, start, jnp.arange(basis.variables))
    return Curvature(coefficients)


def _basis(size: int) -> Basis:
    """The monomials of the quadratics. No quadratic depends on the last variable."""
    return basis_of(min(max(size - 1, 1), _MOST_INPUTS), 2)


def _monomials(u: Float[Array, "count n"]) -> Float[Array, "count monomials"]:
    basis = _basis(u.shape[1])
    return basis.monomials(u[:, : basis.variables].T).T
