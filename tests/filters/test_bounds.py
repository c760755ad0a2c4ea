"""Bounds in the iterated filter and smoother, against SciPy's constrained solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dajax as dj
from dajax.filters.iteration.projection import most_probable_within
from dajax.model.bounds import Bounds

INF = np.inf
SLOW = pytest.mark.slow


def same(t, x, args):
    return x


def shortest(mean, factor, lower, upper):
    """The shortest v within the bounds, from the dual problem of non-negative least squares."""
    rows = np.vstack([factor, -factor])
    least = np.r_[lower - mean, mean - upper]
    matrix = np.c_[rows, least][np.isfinite(least)].T
    target = np.eye(len(matrix))[-1]
    residual = matrix @ optimize.nnls(matrix, target)[0] - target
    return None if abs(residual[-1]) < 1e-9 else -residual[:-1] / residual[-1]


def test_the_projection_is_the_solution_of_the_quadratic_program():
    """Eight variables of unlike sizes depend on four, and some are copies of others."""
    rng = np.random.default_rng(0)
    project = jax.jit(most_probable_within)
    feasible = 0
    for _ in range(300):
        copies = rng.integers(0, 6, 8)
        units = 10.0 ** rng.uniform(-6, 6, 8)
        factor = (rng.normal(size=(6, 4)) + 2 * rng.normal(size=(1, 4)))[copies]
        mean = 2 * rng.normal(size=6)[copies]
        lower, upper = rng.choice([-INF, -1.0], 8), rng.choice([INF, 1.0], 8)
        expected = shortest(mean, factor, lower, upper)
        got = project(units * mean, units[:, None] * factor, Bounds(units * lower, units * upper))
        assert got.is_feasible == (expected is not None)
        if expected is not None:
            np.testing.assert_allclose(got.step, expected, rtol=1e-5, atol=1e-7)
            feasible += 1
    assert 100 < feasible < 300


CART = np.array([[1.0, 1.0], [0.0, 1.0]])
TIMES = np.arange(1.0, 31)
VALUES = 1.3 * np.sin(TIMES / 4) + 0.3 * np.random.default_rng(0).normal(size=30)
DATA = dj.Observations(TIMES, VALUES)
PRIOR = dj.Gaussian([-2.0, 0.0], std=[2.0, 0.5])


def cart(lower=-1.0, upper=1.0):
    """A position within bounds and a speed of at most 0.25, with noise on the speed alone."""
    dynamics = dj.Transition(lambda t, x, args: CART @ x, dj.Gaussian([0, 0], std=[0, 0.1]))
    sensor = dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.3))
    bounds = (jnp.stack([lower, -INF]), jnp.stack([upper, 0.25 * upper]))
    return dj.Model(dynamics, sensor, bounds=bounds)


def best_path(rows, lower=-1.0, upper=1.0):
    """The cart's most probable path and its cost, and the last sigmas without the bounds."""
    size = 2 + rows
    means, slopes = [np.asarray(PRIOR.mean)], [np.diag([2.0, 0.5]) @ np.eye(2, size)]
    for k in range(rows):
        means.append(CART @ means[-1])
        slopes.append(CART @ slopes[-1] + np.outer([0, 0.1], np.eye(size)[2 + k]))
    means, slopes = np.array(means), np.array(slopes)
    matrix = np.vstack([np.eye(size), slopes[1:, 0] / 0.3])
    target = np.r_[np.zeros(size), (VALUES[:rows] - means[1:, 0]) / 0.3]
    u = np.linalg.lstsq(matrix, target)[0]
    factor = np.linalg.inv(np.linalg.qr(matrix).R)
    limits = (np.tile(x, rows + 1) for x in ([lower, -INF], [upper, 0.25 * upper]))
    u += factor @ shortest(
        (means + slopes @ u).ravel(), (slopes @ factor).reshape(-1, size), *limits
    )
    std = np.linalg.norm(slopes @ factor, axis=2)
    return (means + slopes @ u)[1:], np.sum((matrix @ u - target) ** 2) / 2, std[1:]


def test_the_filter_keeps_both_ends_of_an_interval_within_the_bounds():
    result = dj.run_filter(dj.IEKF(), cart(), PRIOR, DATA)
    path, cost, std = best_path(1)
    np.testing.assert_allclose(result.mean[0], path[0], atol=1e-8)
    np.testing.assert_allclose(result.std[0], std[0])
    np.testing.assert_allclose(result.nis[0], 2 * cost)
    assert np.abs(result.mean[:, 0]).max() <= 1
    assert 0.25 - 1e-9 < result.mean[:, 1].max() <= 0.25
    # Bounds that are never met change nothing, and data far beyond them contradict the model.
    wide = dj.run_filter(dj.IEKF(), cart(-100.0, 100.0), PRIOR, DATA)
    np.testing.assert_allclose(wide.mean[-1], best_path(30, -100, 100)[0][-1])
    beyond = dj.run_filter(
        dj.IEKF(), cart(), PRIOR, dj.Observations(TIMES, VALUES + 9), throw=False
    )
    assert beyond.status == dj.Status.INCONSISTENT
    with pytest.raises(dj.NumericalError, match="no state within its `bounds`"):
        dj.run_filter(dj.IEKF(), cart(), dj.Gaussian([2.0, 0.0], std=[0, 0.5]), DATA)


@pytest.mark.contract
def test_the_smoother_finds_the_most_probable_path_within_the_bounds():
    for limit in (1.0, 0.3, 100.0):
        result = dj.smooth(dj.EKF(), cart(-limit, limit), PRIOR, DATA, iterations=10)
        path, cost, std = best_path(30, -limit, limit)
        np.testing.assert_allclose(result.mean, path, atol=1e-5)
        np.testing.assert_allclose(result.cost, cost, rtol=1e-8)
        np.testing.assert_allclose(result.std, std)
        assert np.abs(result.mean[:, 0]).max() <= limit


@SLOW
def test_the_backward_pass_alone_keeps_to_the_bounds_too():
    result = dj.smooth(dj.IEKF(), cart(), PRIOR, DATA)
    assert 1 - 1e-9 < np.abs(result.mean[:, 0]).max() <= 1
    assert np.isnan(result.cost)


@SLOW
def test_derivatives_by_a_bound_and_by_the_data():
    def outputs(p):
        data = dj.Observations(TIMES, p[1] * VALUES)
        filtered = dj.run_filter(dj.IEKF(), cart(upper=p[0]), PRIOR, data)
        smoothed = dj.smooth(dj.EKF(), cart(upper=p[0]), PRIOR, data, iterations=10)
        parts = [filtered.mean.sum(), filtered.log_likelihood, smoothed.mean.sum(), smoothed.cost]
        return jnp.stack(parts)

    steps = 1e-4 * np.eye(2)
    values = jax.vmap(outputs)(1 + np.vstack([steps, -steps]))
    expected = (values[:2] - values[2:]).T / 2e-4
    np.testing.assert_allclose(jax.jacrev(outputs)(jnp.ones(2)), expected, rtol=1e-3)


@SLOW
def test_the_reactor_does_not_stay_on_the_bound_that_it_first_meets():
    """The case of Haseltine and Rawlings, whose mirror image has negative pressures."""

    def react(t, x, args):
        left = x[0] / (1 + 0.032 * x[0])
        return jnp.stack([left, x[1] + (x[0] - left) / 2])

    times = 0.1 * np.arange(1, 101)
    truth = 3 / (1 + 0.96 * times)
    data = dj.Observations(times, truth / 2 + 2.5 + 0.1 * np.random.default_rng(1).normal(size=100))
    sensor = dj.Sensor(lambda t, x, args: x.sum(), dj.Gaussian(0.0, std=0.1))
    dynamics = dj.Transition(react, dj.Gaussian(0.0, std=[1e-3] * 2))
    given = (dj.Model(dynamics, sensor, bounds=(0, INF)), dj.Gaussian([0.1, 4.5], std=6.0), data)
    for got in (dj.run_filter(dj.IEKF(), *given), dj.smooth(dj.EKF(), *given, iterations=100)):
        assert got.mean.min() >= 0
        assert abs(got.mean[-1, 0] - truth[-1]) < 0.03


@SLOW
def test_counts_whose_rate_falls_to_its_bound():
    def counts(value, rate, args):
        return value * jnp.log(rate) - rate

    values = np.array([4.0, 2, 1, 0, 0, 0, 0, 0, 0, 0, 1, 3])
    dynamics = dj.Transition(same, dj.Gaussian(0.0, std=0.7))
    model = dj.Model(dynamics, dj.Sensor(same, log_likelihood=counts), bounds=(0, INF))
    data = dj.Observations(TIMES[:12], values)
    result = dj.smooth(dj.IEKF(), model, dj.Gaussian(3.0, std=1.0), data, iterations=20)

    def cost(x):
        return (x[0] - 3) ** 2 / 2 + np.sum(np.diff(x) ** 2 / 0.98 - values * np.log(x[1:]) + x[1:])

    best = optimize.minimize(cost, np.ones(13), bounds=[(1e-12, None)] * 13, tol=1e-14)
    assert best.x.min() < 1e-9
    np.testing.assert_allclose(result.mean[:, 0], best.x[1:], atol=1e-4)


@SLOW
def test_a_bounded_parameter_beside_a_quaternion():
    def sensor(t, x, args):
        return jnp.append(x[1:4], args["gain"])

    model = dj.Model(
        dj.Transition(same),
        dj.Sensor(sensor, dj.StudentT(np.zeros(4), 0.1)),
        {"gain": 1.0},
        space=dj.Space(quaternions=[0]),
    )
    model = dj.augment(model, "gain", bounds={"gain": (0, 1.0)})
    prior = dj.Gaussian([1.0, 0, 0, 0, 0.5], std=0.3, space=model.space)
    data = dj.Observations(TIMES[:5], np.tile([0.1, 0.0, 0.0, 1.1], (5, 1)))
    given = (dj.IEKF(), model, prior, data)
    for got in (dj.run_filter(*given), dj.smooth(*given, iterations=20)):
        np.testing.assert_allclose(got.mean[-1], [0.995, 0.1, 0, 0, 1], atol=0.01)
        assert 1 - 1e-8 < got.mean[-1, 4] <= 1


@SLOW
def test_the_search_starts_from_a_given_path_and_its_cost_tells_two_minima_apart():
    model = dj.Model(
        dj.Transition(same), dj.Sensor(lambda t, x, a: x**2, dj.Gaussian(0.0, std=0.1))
    )
    given = (dj.EKF(), model, dj.Gaussian(0.5, std=1.0), dj.Observations([1.0, 2.0], [4.0, 4.0]))
    for side in (1, -1):
        result = dj.smooth(*given, iterations=20, path=np.full((2, 1), 1.9 * side))
        best = optimize.minimize_scalar(
            lambda x: (x - 0.5) ** 2 / 2 + 100 * (x**2 - 4) ** 2, (1.9 * side, 2 * side, 2.1 * side)
        )
        np.testing.assert_allclose([result.mean[0, 0], result.cost], [best.x, best.fun], rtol=1e-6)
    with pytest.raises(dj.InputError, match="needs some `iterations`"):
        dj.smooth(*given, path=np.ones((2, 1)))
    with pytest.raises(dj.InputError, match=r"shape \(2, 1\)"):
        dj.smooth(*given, iterations=5, path=np.ones(3))
