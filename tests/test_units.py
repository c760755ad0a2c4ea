"""A change of units, or of the origin of time, changes no estimator's answer."""

import functools
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dajax as dj

CASES = int(os.environ.get("DAJAX_TEST_CASES", 1))
ROWS, NOISE, SPREAD = 8, 0.05, 0.05


class Units(NamedTuple):
    """What one of the model's own units becomes, and what its time zero becomes."""

    state: np.ndarray
    sensor: np.ndarray
    time: float
    origin: float


def rates(t, x, weights, xp=jnp):
    """A forced pendulum that drives a lag. Weights of zero leave states at rest, or at zero."""
    w = weights
    torque = w[0] * xp.cos(1.3 * t) - (1 + w[1]) * xp.sin(x[0]) - w[2] * x[1] - w[3] * x[2]
    return xp.stack([x[1], torque, w[4] * xp.sin(x[0]) * x[1] - w[5] * x[2]])


def quantities(x, xp=jnp):
    return xp.stack([xp.sin(x[0]), x[2] + 0.3 * x[1] * xp.cos(x[0])])


def random_problem(rng):
    weights = rng.uniform(0.1, 1.0, 6) * (rng.random(6) < 0.7)
    mean = rng.uniform(-1, 1, 3) * rng.choice([0.0, 1e-17, 1.0, 1.0], 3)
    times = np.cumsum(rng.uniform(0.1, 1.5, ROWS))
    start = mean + 0.5 * SPREAD * rng.normal(size=3)
    path = solve_ivp(rates, (0, times[-1]), start, t_eval=times, args=(weights, np), rtol=1e-8).y
    return weights, mean, times, quantities(path, np).T + NOISE * rng.normal(size=(ROWS, 2))


def random_units(rng):
    """Half the time all the states are small together, so that no large one sets the steps."""
    common = rng.choice([-18.0, 0.0])
    state = 10 ** (common + rng.uniform(-1, 1, 3) * (3 if common else 15))
    time = 10 ** rng.uniform(-9, 9)
    origin = time * rng.choice([0.0, 1.0, 1e6]) * rng.uniform(-1, 1)
    return Units(state, 10 ** rng.uniform(-15, 15, 2), time, origin)


def estimate(run, diffuses, problem, units):
    """The status, means and standard deviations, in the model's own units."""
    weights, mean, times, values = problem

    def field(t, x, weights):
        own = rates((t - units.origin) / units.time, x / units.state, weights)
        return own * units.state / units.time

    diffusion = jnp.diag(0.02 * units.state / jnp.sqrt(units.time))[:, 1:] if diffuses else None
    noise = dj.Gaussian(np.zeros(2), std=NOISE * units.sensor)
    sensor = dj.Sensor(lambda t, x, args: quantities(x / units.state) * units.sensor, noise)
    model = dj.Model(dj.ODE(field, diffusion=diffusion), sensor, weights)
    prior = dj.Gaussian(mean * units.state, std=SPREAD * units.state)
    data = dj.Observations(units.origin + times * units.time, values * units.sensor[None, :])
    result = run(model, prior, data, t0=units.origin)
    means, stds = (jnp.atleast_2d(x) / units.state[None, :] for x in (result.mean, result.std))
    return result.status, means, stds


ESTIMATORS = {
    "UKF": functools.partial(dj.run_filter, dj.UKF()),
    "GaussNewton": functools.partial(dj.fit, dj.GaussNewton()),
    "EKF": functools.partial(dj.run_filter, dj.EKF()),
    "IEKF": functools.partial(dj.run_filter, dj.IEKF()),
    "HNEKF": functools.partial(dj.run_filter, dj.HNEKF(2)),
    "HAEKF": functools.partial(dj.run_filter, dj.HAEKF(3, max_error=1e3)),
    "HODAKF": functools.partial(dj.run_filter, dj.HODAKF(order=2, update=2, moments=2)),
    "DAMAP": functools.partial(dj.run_filter, dj.DAMAP(2)),
    "ParticleFilter": functools.partial(dj.run_filter, dj.ParticleFilter(particles=300)),
    "smoother": functools.partial(dj.smooth, dj.UKF()),
    "iterated smoother": functools.partial(dj.smooth, dj.EKF(), iterations=20),
    "Variational": functools.partial(dj.fit, dj.Variational()),
}
IN_CI = ("UKF", "GaussNewton")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.contract if name in IN_CI else pytest.mark.slow)
        for name in ESTIMATORS
    ],
)
def test_no_answer_depends_on_the_units_or_the_origin_of_time(name):
    run = ESTIMATORS[name]
    compiled = jax.jit(functools.partial(estimate, run, run.func is not dj.fit))
    own_units = Units(np.ones(3), np.ones(2), np.float64(1), np.float64(0))
    rng = np.random.default_rng(0)
    succeeded = 0
    for _ in range(30 * CASES):
        problem = random_problem(rng)
        units = Units(*map(np.float64, random_units(rng)))
        status, mean, std = map(np.asarray, compiled(problem, own_units))
        other_status, other_mean, other_std = map(np.asarray, compiled(problem, units))
        np.testing.assert_array_equal(other_status, status, str((problem, units)))
        if not status.any():
            succeeded += 1
            # The iterative methods stop within 1e-6 to 1e-4 standard deviations of their solutions.
            change = np.abs([other_mean - mean, other_std - std] / std).max()
            assert change < 1e-3, (change, problem, units)
    assert succeeded > 20 * CASES
