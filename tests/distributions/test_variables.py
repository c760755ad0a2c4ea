import functools

import jax
import numpy as np
import pytest

import dajax as dj
from dajax.distributions.variables import ChaosBasis, RandomVector, Sizes
from dajax.filters.hodakf import MomentBelief
from dajax.taylor.basis import basis_of
from tests.distributions.references import assert_moments, normal_rule, product_rule


@pytest.mark.parametrize(("outputs", "moments"), [(1, 3), (2, 6), (3, 5), (4, 4), (5, 3)])
def test_moments_of_quadratics_in_skewed_and_normal_variables(outputs, moments):
    rng, basis = np.random.default_rng(outputs), basis_of(3, 2)
    skewed, coefficients = dj.Discrete(rng.exponential(size=9)), rng.normal(size=(outputs, 10))

    @jax.jit
    def summary(coefficients):
        variables = ChaosBasis(
            [RandomVector(1, skewed), RandomVector(2)], Sizes(outputs, 2, moments), 2
        )
        return variables.summarize(basis, coefficients)

    standard = (np.ravel(skewed.points) - skewed.mean[0]) / skewed.std[0]
    draws, weights = product_rule((standard, np.ones(9)), *[normal_rule(moments + 1)] * 2)
    values = np.prod(draws[:, None] ** basis.exponents, axis=2) @ coefficients.T
    found = MomentBelief(*summary(coefficients), 0)
    assert_moments(found, values, weights, moments, tolerance=1e-7)


@functools.cache
def quartics():
    """The moments of two quartics in a skewed variable and four normal ones, and their values."""
    skewed, basis = dj.Discrete(np.random.default_rng(0).exponential(size=3)), basis_of(5, 4)
    standard = (np.ravel(skewed.points) - skewed.mean[0]) / skewed.std[0]
    draws, weights = product_rule((standard, np.ones(3)), *[normal_rule(9)] * 4)

    def moments(coefficients):
        variables = ChaosBasis([RandomVector(1, skewed), RandomVector(4)], Sizes(2, 4, 4), 4)
        return variables.summarize(basis, coefficients)

    return basis, moments, jax.jit(moments), np.prod(draws[:, None] ** basis.exponents, 2), weights


@pytest.mark.parametrize("decay", [1e-6, 1e-4, 1e-3, 1e-1])
def test_high_terms_are_left_out_only_where_rounding_hides_them(decay):
    basis, _, moments, monomials, weights = quartics()
    sizes = decay ** np.maximum(basis.exponents.sum(axis=1) - 1, 0)
    coefficients = sizes[None, :] * np.random.default_rng(1).normal(size=(2, basis.size))
    found = MomentBelief(*moments(coefficients), 0)
    assert_moments(found, monomials @ coefficients.T, weights, 4, tolerance=1e-11)


@pytest.mark.contract
def test_high_terms_that_are_zero_keep_their_derivatives():
    basis, moments, _, monomials, weights = quartics()
    low = (basis.exponents.sum(axis=1) <= 2)[None, :]
    both = np.random.default_rng(1).normal(size=(2, basis.size))

    def found(s):
        return MomentBelief(*moments(both * (low + s * ~low)), 0).central(4)[0, 0, 0, 0]

    def expected(s):
        values = monomials @ (both * (low + s * ~low))[0]
        return weights @ (values - weights @ values) ** 4

    slopes = (jax.jit(jax.jacfwd(f))(0.0) for f in (found, expected))
    np.testing.assert_allclose(*slopes, rtol=1e-8)
