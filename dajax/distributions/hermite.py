"""Polynomials of independent standard normal variables, in the orthonormal Hermite basis.

There the constant term is the mean, and the other coefficients are a factor of the covariance.
"""

import functools
import math

import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from dajax.taylor.basis import Basis, apply_sparse


def to_hermite(basis: Basis, coefficients: Float[Array, "*out size"]) -> Float[Array, "*out size"]:
    """Monomial coefficients as those of the Hermite polynomials with the same leading terms."""
    return coefficients if basis.order < 2 else apply_sparse(hermite_matrix(basis), coefficients)


@functools.cache
def hermite_matrix(basis: Basis) -> scipy.sparse.coo_array:
    """The product of each variable's own change of basis, z**n = sum of c(n, j) He(n - 2j)."""
    matrix = scipy.sparse.eye_array(basis.size, format="csr")
    factorial = np.array([float(math.factorial(n)) for n in range(basis.order + 1)])
    for variable, unit in enumerate(np.eye(basis.variables, dtype=int)):
        powers = basis.exponents[:, variable]
        column, j = np.nonzero(2 * np.arange(basis.order // 2 + 1) <= powers[:, None])
        n = powers[column]
        weights = factorial[n] / (2.0**j * factorial[j] * np.sqrt(factorial[n - 2 * j]))
        row = basis.index(basis.exponents[column] - 2 * j[:, None] * unit)
        matrix = scipy.sparse.csr_array((weights, (row, column)), shape=matrix.shape) @ matrix
    return scipy.sparse.coo_array(matrix)
