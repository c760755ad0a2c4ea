"""A sensor without noise under a wide prior gives the exact filter's answer, or says why not."""

from fractions import Fraction

import numpy as np
import pytest

import dajax as dj
from tests.cases import linear_map, linear_sensor
from tests.filters.suite import FILTERS, every_filter

VELOCITY = [[1.0, 1.0], [0.0, 1.0]]
VALUES = [0.1, 0.21, 0.29, 0.4]
# The transition matrix, the sensor's row, the process noise, and which states have a wide prior.
CASES = {
    "noise in both": (VELOCITY, [1.0, 0.0], [0.01, 0.01], [True, True]),
    "noise in the position": (VELOCITY, [1.0, 0.0], [0.03, 0.0], [True, True]),
    "a difference": (np.eye(2), [1.0, -1.0], [0.1, 0.1], [True, True]),
    "no round numbers": ([[0.9, 0.7], [-0.3, 1.1]], [0.6, 0.2], [0.1, 0.1], [True, True]),
    "one wide state": (VELOCITY, [1.0, 0.0], [0.0, 0.0], [False, True]),
}
rational = np.vectorize(Fraction, otypes=[object])


def exact(F, H, process, prior, values):
    """The last mean and standard deviations of the Kalman filter, in rational numbers."""
    F, H, mean, cov = rational(F), rational(H), rational(np.zeros(2)), np.diag(rational(prior) ** 2)
    for value in values[~np.isnan(values)]:
        mean, cov = F @ mean, F @ cov @ F.T + np.diag(rational(process) ** 2)
        gain = cov @ H / (H @ cov @ H)
        mean, cov = mean + gain * (Fraction(value) - H @ mean), cov - np.outer(gain, H @ cov)
    return mean.astype(float), np.sqrt(np.diag(cov).astype(float))


def run(filter, F, H, process, prior, values):
    dynamics = dj.Transition(linear_map, dj.Gaussian(0.0, std=process) if any(process) else None)
    sensor = dj.Sensor(linear_sensor, dj.Gaussian(0.0, std=0.0))
    model = dj.Model(dynamics, sensor, {"F": np.array(F), "H": np.array([H])})
    rows = dj.Observations(np.arange(1.0, len(values) + 1), values)
    return dj.run_filter(filter, model, dj.Gaussian(np.zeros(2), std=prior), rows, throw=False)


def assert_right_or_refused(filter, name, widest, tolerance):
    F, H, process, wide = CASES[name]
    values = np.array(VALUES if any(process) else VALUES[:1])
    for std in 10.0 ** np.array([3, 8, 10, 11, 12, 13, 14, 16, 30]):
        prior = np.where(wide, std, 0.01)
        result = run(filter, F, H, process, prior, values)
        if result.status == dj.Status.PRECISION_LOST and std > widest:
            continue
        mean, spread = exact(F, H, process, prior, values)
        assert result.ok, (name, std)
        errors = np.array([result.mean[-1] - mean, result.std[-1] - spread])
        assert (np.abs(errors) < tolerance * np.maximum(spread, 0.01)).all(), (name, std)
        assert abs(np.dot(H, errors[0])) < tolerance * 0.01, (name, std)


@every_filter(slow=set(FILTERS) - {"ekf", "ukf"})
def test_an_exact_sensor_under_a_wide_prior(filter):
    for name in CASES:
        assert_right_or_refused(filter, name, 1e10, 0.05)


@pytest.mark.slow
def test_an_exact_sensor_under_a_wide_prior_of_particles():
    assert_right_or_refused(dj.ParticleFilter(), "noise in both", 1e8, 0.3)


@pytest.mark.parametrize(
    ("F", "process", "prior"),
    [
        (np.eye(2), [0.01, 0.01], 1e30),  # each state is either measured or stays wide
        ([[0.3, 1.0], [0.0, 0.1]], [1.0, 0.0], 1.0),  # a mode dies away
    ],
)
def test_no_alarm_where_nothing_is_lost(F, process, prior):
    values = np.zeros(40)
    result = run(dj.EKF(), F, [1.0, 0.0], process, np.full(2, prior), values)
    assert result.ok
    spread = exact(F, [1.0, 0.0], process, np.full(2, prior), values)[1]
    np.testing.assert_allclose(result.std[-1], spread, atol=1e-12)
