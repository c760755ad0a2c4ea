"""Polynomials of independent standard normal variables, in the orthonormal Hermite basis.

There the constant term is the mean, and the other coefficients are a factor of the covariance.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from dajax.taylor.basis import Basis, apply_sparse


def to_hermite(basis: Basis, coefficients: Float[Array, "*out size"]) -> Float[Array, "*out size"]:
    """Monomial coefficients as those of the Hermite polynomials with the same leading terms."""
    if basis.order < 2:
        return coefficients
    # No higher term adds to those of the top two degrees, which are only scaled.
    matrix, top = hermite_matrix(basis).tocsr(), basis.degree(basis.order - 1).start
    scales = np.broadcast_to(matrix.diagonal()[top:], coefficients[..., top:].shape)
    lower = apply_sparse(matrix[:top].tocoo(), coefficients)
    return jnp.concatenate([lower, coefficients[..., top:] * scales], axis=-1)


@functools.cache
def hermite_matrix(basis: Basis) -> scipy.sparse.coo_array:
    """The product of the variables' own changes of basis, z**n = sum of c(n, j) He(n - 2j)."""
    exponents = basis.exponents
    matrix, order = scipy.sparse.eye_array(len(exponents), format="csr"), exponents.max(initial=0)
    factorial = np.array([float(math.factorial(n)) for n in range(order + 1)])
    for variable in range(basis.variables):
        powers, unit = exponents[:, variable], np.arange(exponents.shape[1]) == variable
        column, j = np.nonzero(2 * np.arange(order // 2 + 1) <= powers[:, None])
        n = powers[column]
        weights = factorial[n] / (2.0**j * factorial[j] * np.sqrt(factorial[n - 2 * j]))
        row = basis.index(exponents[column] - 2 * j[:, None] * unit)
        matrix = scipy.sparse.csr_array((weights, (row, column)), shape=matrix.shape) @ matrix
    return scipy.sparse.coo_array(matrix)
