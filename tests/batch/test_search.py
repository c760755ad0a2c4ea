"""The search for the right minimum, and `starts`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import dajax as dj

GN = dj.GaussNewton()
SLOW = pytest.mark.slow
STILL = dj.Transition(lambda t, x, args: x)


def predators(xp, x, a, c):
    return xp.stack([a * x[0] - x[0] * x[1], x[0] * x[1] - c * x[1]])


@pytest.mark.parametrize(
    ("method", "noise_is_known"),
    [
        pytest.param(GN, True, marks=pytest.mark.contract),
        pytest.param(GN, False, marks=SLOW),
        pytest.param(dj.Variational(), True, marks=SLOW),
    ],
)
def test_a_guess_of_the_wrong_period_ends_at_the_right_minimum(method, noise_is_known):
    times = np.linspace(0.25, 30, 120)

    def path(u):
        options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-12, "method": "DOP853"}
        return solve_ivp(lambda t, x: predators(np, x, *u[2:]), (0, 30), u[:2], **options).y.T

    truth = [1.0, 1.0, 1.5, 3.0]
    values = path(truth) + 0.1 * np.random.default_rng(0).normal(size=(120, 2))
    right = least_squares(lambda u: (path(u) - values).ravel(), truth).x
    sensor = dj.Sensor(lambda t, x, a: x, dj.Gaussian(0.0, std=[0.1, 0.1]))
    if not noise_is_known:  # which would hide the false minimum from any test of size
        sensor = dj.Sensor(lambda t, x, a, *, v: x + a["s"] * v, dj.Gaussian([0.0, 0], std=1.0))
    ode = dj.ODE(lambda t, x, args: predators(jnp, x, args["a"], args["c"]))
    names = "ac" if noise_is_known else "acs"
    model = dj.augment(dj.Model(ode, sensor, dict.fromkeys(names, 1.0)), *names)
    fit = dj.fit(method, model, np.ones(2 + len(names)), dj.Observations(times, values))
    np.testing.assert_allclose(fit.mean[:4], right, atol=1e-4)


def two_wells(bounds=(-3.0, 3.0)):
    """One value of x squared, and a rough one of x that favours the positive root."""
    sensor = dj.Sensor(lambda t, x, a: jnp.append(x**2, x), dj.Gaussian(0.0, std=[0.1, 2.0]))
    return dj.Model(STILL, sensor, bounds=bounds), dj.Observations([1.0], [[4.0, 1.0]])


def wells_by_hand():
    """The roots of the cost's derivative that are minima, with the best first; and their costs."""
    x = np.sort(np.roots([200, 0, -800 + 0.25, -0.25]))[[2, 0]]
    return x, (x**2 - 4) ** 2 / 0.02 + (x - 1) ** 2 / 8


def test_starts_give_the_best_minimum_and_list_the_others():
    model, rows = two_wells()
    x, costs = wells_by_hand()
    np.testing.assert_allclose(dj.fit(GN, model, [-1.0], rows).mean, x[1])
    fit = dj.fit(GN, model, [-1.0], rows, starts=20)
    np.testing.assert_allclose(fit.mean, x[0])
    table = fit.to_dataframe("minimum")
    np.testing.assert_allclose(table["x[0]"], x)
    np.testing.assert_allclose(table["log_likelihood"], -costs - np.log(2 * np.pi * 0.2))
    assert table["count"].tolist() == [
        10,
        11,
    ]  # the strata are symmetric, and the guess is one more
    assert dj.fit(GN, model, [-1.0], rows, starts=[[-2.0], [0.5]]).minima.count.tolist() == [1, 2]
    with pytest.raises(dj.InputError, match="there are neither"):
        dj.fit(GN, two_wells(None)[0], [-1.0], rows, starts=4)


@SLOW
def test_starts_work_under_transformations():
    model, _ = two_wells()

    def estimate(value):
        rows = dj.Observations([1.0], jnp.array([[4.0, value]]))
        return dj.fit(GN, model, [-1.0], rows, starts=4).mean[0]

    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate)))(jnp.array([1.0, -1.0]))
    x = wells_by_hand()[0][0]
    np.testing.assert_allclose(means, [x, -x])
    np.testing.assert_allclose(slopes, 0.25 / (600 * x**2 - 800 + 0.25), rtol=1e-6)


@pytest.mark.contract
def test_a_fit_does_not_stop_while_it_gains_along_a_curved_valley():
    times = np.linspace(0.0, 1.15, 24)
    truth = np.array([0.0951, 1.0, 0.8607, 3.0, 1.5576, 5.0])

    def curve(b):
        return np.exp(-times[:, None] * b[1::2]) @ b[::2]

    values = np.round(curve(truth), 4)
    right = least_squares(lambda b: curve(b) - values, truth, "cs", xtol=1e-15, gtol=1e-15).x
    # The noise is overstated, so the whole valley is within a small share of a sigma.
    sensor = dj.Sensor(lambda t, b, a: b[::2] @ jnp.exp(-b[1::2] * t), dj.Gaussian(0.0, std=1.0))
    guess = [0.5, 0.7, 3.6, 4.2, 4.0, 6.3]
    fit = dj.fit(GN, dj.Model(STILL, sensor), guess, dj.Observations(times, values))
    np.testing.assert_allclose(fit.mean, right, rtol=1e-5)


@pytest.mark.slow
def test_a_start_on_a_plateau_is_tried_again_nearer_the_middle_of_the_bounds():
    def decay(t, x, args):
        return x[0] * jnp.exp(-(10.0 ** x[1]) * t)

    times = np.arange(6.0)
    data = dj.Observations(times, 2 * np.exp(-0.5 * times))
    sensor = dj.Sensor(decay, dj.Gaussian(0.0, std=0.01))
    model = dj.Model(dj.Transition(lambda t, x, args: x), sensor, bounds=([0, -5], [10, 5]))
    # At these rates nothing is left by the second row, so the gradient in the rate is exactly zero.
    fit = dj.fit(dj.GaussNewton(), model, [2.0, 0.0], data, starts=[[1.0, 4.0], [3.0, 4.5]])
    np.testing.assert_allclose(fit.minima.mean, [[2.0, np.log10(0.5)]], atol=1e-6)
    assert fit.minima.count.tolist() == [3]
