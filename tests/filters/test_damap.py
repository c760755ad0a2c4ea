import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import dajax as dj
from dajax.filters.iteration import log_density
from dajax.taylor.basis import basis_of
from tests.filters.suite import swinging, swings

TIMES = np.arange(1.0, 4)
SENSOR_STD = 0.2


def laplace(minus_log_density, start):
    """The mode, and the inverse Hessian there."""
    gradient, hessian = (
        jax.jit(jax.grad(minus_log_density)),
        jax.jit(jax.hessian(minus_log_density)),
    )
    mode = scipy.optimize.root(gradient, start, jac=hessian, tol=1e-13).x
    return mode, np.linalg.inv(hessian(mode))


def shear(t, x, args):
    return jnp.stack([x[0] + 0.5 * x[1] + args["bend"] * x[1] ** 2, 0.9 * x[1]])


def unshear(x, bend):
    return jnp.stack([x[0] - 0.5 * x[1] / 0.9 - bend * (x[1] / 0.9) ** 2, x[1] / 0.9])


def bowl(t, x, args):
    return x[0] + args["bend"] * x[1] ** 2 + 0.3 * x[1] ** 2


@pytest.mark.contract
@pytest.mark.parametrize(
    "reexpand", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["reexpanded", "published"]
)
@pytest.mark.parametrize("bend", [0.0, 0.2])
def test_is_exact_where_the_log_density_is_a_quartic(reexpand, bend):
    values, mean, args = np.array([1.1, 1.4, 1.3]), np.array([0.5, 0.4]), {"bend": bend}

    def minus_log_density(x):
        total = 0.0
        for value in values[::-1]:
            total += ((bowl(0.0, x, args) - value) / SENSOR_STD) ** 2 / 2
            x = unshear(x, bend)
        return total + jnp.sum((x - mean) ** 2) / 2

    model = dj.Model(dj.Transition(shear), dj.Sensor(bowl, dj.Gaussian(0.0, std=SENSOR_STD)), args)
    problem = (model, dj.Gaussian(mean, std=1.0), dj.Observations(TIMES, values))
    result = dj.run_filter(dj.DAMAP(2, reexpand), *problem)
    mode, cov = laplace(minus_log_density, result.mean[-1])
    assert_allclose(result.mean[-1], mode, atol=1e-9)
    assert_allclose(result.cov[-1], cov, atol=1e-7)
    assert not result.extras["reduced"].any()


def grow(t, x, args):
    return jnp.expm1(x)


def itself(t, x, args):
    return x


def growing(order, std, value):
    model = dj.Model(dj.Transition(grow), dj.Sensor(itself, dj.Gaussian(0.0, std=SENSOR_STD)))
    data = dj.Observations(TIMES, [np.nan, value, np.nan])
    return dj.run_filter(dj.DAMAP(order), model, dj.Gaussian(0.05, std=std), data)


@pytest.mark.parametrize(
    ("order", "accuracy"), [(2, 1e-4), pytest.param(4, 1e-7, marks=pytest.mark.slow)]
)
@pytest.mark.contract
def test_a_map_that_changes_volume_moves_the_mode(order, accuracy):
    """Without the Jacobian's determinant the mode would be off by 3e-3."""

    def minus_log_density(x):
        second = jnp.log1p(x[0])
        first = jnp.log1p(second)
        start = jnp.log1p(first)
        misfits = ((start - 0.05) / 0.03) ** 2 + ((second - 0.1) / SENSOR_STD) ** 2
        return misfits / 2 + start + first + second

    result = growing(order, 0.03, 0.1)
    mode, cov = laplace(minus_log_density, result.mean[-1])
    assert_allclose(result.mean[-1], mode, rtol=0, atol=accuracy)
    assert_allclose(result.cov[-1], cov, rtol=300 * accuracy)


def test_a_polynomial_that_truncation_spoils_is_dropped():
    result = growing(2, 0.5, np.nan)
    assert result.ok and result.extras["reduced"].any()


@pytest.mark.slow
def test_order_one_as_published_is_the_ekf():
    problem = (*swinging(spread=0.5), swings())
    result, expected = (dj.run_filter(f, *problem) for f in (dj.DAMAP(1, False), dj.EKF()))
    assert_allclose(result.mean, expected.mean, atol=1e-12)
    assert_allclose(result.cov, expected.cov, atol=1e-13)
    assert_allclose(result.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize(
    ("variables", "order"), [(3, 2), pytest.param(2, 3, marks=pytest.mark.slow)]
)
@pytest.mark.contract
def test_moving_a_log_density_equals_expanding_it(variables, order):
    rng, basis = np.random.default_rng(0), basis_of(variables, order)
    double = log_density.doubled(basis)
    cost, inner = rng.normal(size=double.size), rng.normal(size=(variables, basis.size))
    moved = jax.jit(lambda x, y: log_density.compose(double, x, y))(cost, inner)
    expanded = dj.expand(
        lambda v: cost @ double.monomials(inner @ basis.monomials(v)),
        np.zeros(variables),
        2 * order,
    )
    np.testing.assert_allclose(moved, expanded.coefficients, rtol=1e-9, atol=1e-9)
    points = rng.normal(size=(variables, 3))
    values = jax.jit(lambda *at: log_density.evaluate(double, *at))(cost, points)
    np.testing.assert_allclose(
        values, np.prod(points.T[:, None] ** double.exponents, axis=2) @ cost
    )


def test_a_saddle_is_no_mode():
    saddle = jnp.array([0.0, 0.0, 0.0, 1.0, 0.0, -1.0])
    assert not jax.jit(lambda x: log_density.find_mode(basis_of(2, 2), x))(saddle).found


def test_reexpand_must_be_a_flag():
    with pytest.raises(dj.InputError, match="`reexpand`"):
        dj.DAMAP(reexpand="no")
