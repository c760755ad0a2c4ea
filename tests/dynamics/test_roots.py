"""A state that is held at zero under a root adds nothing to a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import dajax as dj

TIMES = np.linspace(0.5, 6.0, 12)
FLOWS = np.array([0.8, 0.5])


def tank(t, x, args):
    inflow, outlet = args["flows"]
    return inflow - outlet * jnp.sqrt(x)


def levels(flows):
    """By SciPy, for a tank that starts empty."""
    options = {"t_eval": TIMES, "method": "DOP853", "rtol": 1e-13, "atol": 1e-16}
    return solve_ivp(lambda t, x: flows[0] - flows[1] * abs(x) ** 0.5, (0, 6), [0], **options).y[0]


def slopes_of_levels():
    steps = 1e-5 * np.eye(2)
    return np.stack([(levels(FLOWS + h) - levels(FLOWS - h)) / 2e-5 for h in steps], axis=1)


def tank_model():
    sensor = dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.01))
    return dj.augment(dj.Model(dj.ODE(tank), sensor, {"flows": FLOWS}), "flows")


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_a_tank_that_starts_empty(derivative):
    def path(flows):
        return dj.flow(dj.ODE(tank), [0.0], 0.0, TIMES, 0, args={"flows": flows}).constant[:, 0]

    np.testing.assert_allclose(derivative(path)(FLOWS), slopes_of_levels(), rtol=1e-6)


@pytest.mark.contract
def test_the_adjoint_of_a_tank_that_starts_empty():
    def level(shares):
        ode = dj.ODE(lambda t, x, shares: tank(t, x, {"flows": FLOWS * shares.mean(axis=0)}))
        return dj.flow(ode, [0.0], 0.0, 6.0, 0, args=shares).constant[0]

    gradient = jax.grad(level)(jnp.ones((20, 2))).sum(axis=0)
    np.testing.assert_allclose(gradient, FLOWS * slopes_of_levels()[-1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [dj.GaussNewton(), dj.Variational()])
def test_a_fit_with_the_start_held_at_zero(method):
    values = levels(FLOWS) + 0.01 * np.random.default_rng(0).normal(size=12)
    expected = least_squares(lambda p: (levels(p) - values) / 0.01, FLOWS, xtol=1e-12)
    data = dj.Observations(TIMES, values)
    fit = dj.fit(method, tank_model(), dj.Gaussian([0, 0.7, 0.6], std=[0, 1e3, 1e3]), data)
    np.testing.assert_allclose(fit.mean, [0, *expected.x], rtol=1e-5)
    cov = np.linalg.inv(expected.jac.T @ expected.jac)
    np.testing.assert_allclose(fit.cov[1:, 1:], cov, rtol=0.02)
    with pytest.raises(dj.NumericalError, match=r"infinite derivative in x\[0\],"):
        dj.fit(method, tank_model(), dj.Gaussian([0, 0.7, 0.6], std=[1, 1e3, 1e3]), data)


def test_a_filter_with_the_start_held_at_zero():
    prior = dj.Gaussian([0, *FLOWS], std=[0, 1, 1])
    unseen = dj.Observations(TIMES, np.full(12, np.nan))
    result = dj.run_filter(dj.EKF(), tank_model(), prior, unseen)
    np.testing.assert_allclose(result.cov[:, 0, 1:], slopes_of_levels(), rtol=1e-6)


def test_a_derivative_that_is_infinite_names_the_state():
    model = tank_model()
    with pytest.raises(dj.NumericalError, match=r"infinite derivative in x\[0\],"):
        dj.flow(model.dynamics, [0, *FLOWS], 0.0, 1.0, 1, args=model.args)

    def level(start):
        return dj.flow(model.dynamics, start, 0.0, 1.0, 0, model.args, throw=False).constant[0]

    assert np.isfinite(jax.grad(level)(np.array([0, *FLOWS]))).tolist() == [False, True, True]
    # With no inflow the tank stays empty, and any change of the inflow moves it off zero.
    assert not np.isfinite(jax.grad(level)(np.array([0.0, 0.0, 0.5]))[1])
