import jax
import numpy as np
import pytest

import dajax as dj
from dajax.distributions.variables import Needs, Source, Variables
from dajax.filters.hodakf import MomentBelief
from dajax.taylor.basis import basis_of
from tests.distributions.references import assert_moments, normal_rule, product_rule


@pytest.mark.parametrize(("outputs", "moments"), [(1, 3), (2, 6), (3, 5), (4, 4), (5, 3)])
def test_moments_of_quadratics_in_skewed_and_normal_variables(outputs, moments):
    rng, basis = np.random.default_rng(outputs), basis_of(3, 2)
    skewed, coefficients = dj.Discrete(rng.exponential(size=9)), rng.normal(size=(outputs, 10))

    @jax.jit
    def summary(coefficients):
        variables = Variables([Source(1, skewed), Source(2)], Needs(outputs, 2, moments), 2)
        return variables.summarize(basis, coefficients)

    standard = (np.ravel(skewed.points) - skewed.mean[0]) / skewed.std[0]
    draws, weights = product_rule((standard, np.ones(9)), *[normal_rule(moments + 1)] * 2)
    values = np.prod(draws[:, None] ** basis.exponents, axis=2) @ coefficients.T
    found = MomentBelief(*summary(coefficients), 0)
    assert_moments(found, values, weights, moments, tolerance=1e-7)
