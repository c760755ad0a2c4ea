"""A small linear system, whose every statistic has a closed form."""

import jax
import numpy as np

import dajax as dj
from tests.cases import kalman, linear_map, linear_sensor

F = np.array([[0.9, 0.3], [-0.2, 0.8]])
H = np.array([[1.0, 0.0], [0.5, 1.0]])
Q = np.array([[0.04, 0.01], [0.01, 0.09]])
R = np.array([[0.25, -0.05], [-0.05, 0.16]])
MEAN, COV = np.array([1.0, -2.0]), np.array([[2.0, 0.5], [0.5, 1.0]])
TIMES = np.arange(1.0, 11.0)
KEY = jax.random.key(0)


def model(Q=Q, R=R, F=F, step=linear_map):
    dynamics = dj.Transition(step, dj.Gaussian(np.zeros(2), Q))
    sensor = dj.Sensor(linear_sensor, dj.Gaussian(np.zeros(2), R))
    return dj.Model(dynamics, sensor, {"F": F, "H": H})


def scenario(cov=COV, measured=True, **changes):
    return dj.Scenario(model(**changes), dj.Gaussian(MEAN, cov), TIMES, measured=measured)


def covariances(measured=True, cov=COV, Q=Q, R=R):
    values = np.where(measured, np.zeros((len(TIMES), 2)), np.nan)
    return kalman(F, H, Q, R, MEAN, cov, values)[1]


def assert_same(one, other, rtol=1e-9):
    assert (one.runs, one.failed) == (other.runs, other.failed)
    for name in ("bias", "rmse", "predicted_std", "cov", "nees", "nis"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=rtol)
