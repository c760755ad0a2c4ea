import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import dajax as dj
from tests.studies import systems
from tests.studies.systems import COV, TIMES, F, H, Q

R = np.diag([0.25, 0.16])
MEASURED = np.arange(20).reshape(10, 2) % 3 > 0


def test_the_bound_of_a_linear_model_is_the_kalman_covariance():
    bound = dj.cramer_rao(systems.scenario(measured=MEASURED))
    np.testing.assert_allclose(bound, systems.covariances(MEASURED), rtol=1e-10)


def test_the_bound_follows_the_given_path():
    sensor = dj.Sensor(lambda t, x, args: x**2, dj.Gaussian(0.0, std=1.0))
    model = dj.Model(dj.Transition(lambda t, x, args: x), sensor)
    scenario = dj.Scenario(model, dj.Gaussian(3.0, std=1.0), [1.0, 2.0])
    np.testing.assert_allclose(dj.cramer_rao(scenario).ravel(), [1 / 37, 1 / 73])
    np.testing.assert_allclose(dj.cramer_rao(scenario, [[1.0], [2.0]]).ravel(), [1 / 5, 1 / 21])
    with pytest.raises(dj.InputError, match="`states` must have shape"):
        dj.cramer_rao(scenario, [1.0])


@pytest.mark.parametrize("sensors", [None, np.arange(10) // 5])
def test_the_budget_is_each_source_carried_through_the_gains(sensors):
    budget = dj.error_budget(systems.scenario(measured=MEASURED, R=R), sensors)
    labels = np.broadcast_to([0, 1] if sensors is None else sensors[:, None], (10, 2))
    parts = np.array([COV, 0 * COV, 0 * COV, 0 * COV])
    for seen, label, cov in zip(MEASURED, labels, systems.covariances(MEASURED, R=R), strict=True):
        gain = cov @ H.T @ np.linalg.inv(R) * seen
        keep = np.eye(2) - gain @ H
        parts = F @ parts @ F.T
        parts[1] += Q
        parts = keep @ parts @ keep.T
        parts[2:] += [gain @ (R * (label == sensor)) @ gain.T for sensor in range(2)]
    found = [budget.prior[-1], budget.process[-1], *budget.sensors[:, -1]]
    np.testing.assert_allclose(found, parts, atol=1e-14)
    np.testing.assert_allclose(budget.total, systems.covariances(MEASURED, R=R), rtol=1e-10)


def test_sensitivities_match_differences_of_the_information_matrix():
    A, times, std = np.array([[0.0, 1.0], [-1.0, -0.3]]), TIMES[:4] / 2, np.full(4, 0.1)

    def spread(times, std):
        rows = np.array([scipy.linalg.expm(A * t)[0] for t in times]) / std[:, None]
        last = scipy.linalg.expm(A * times[-1])
        return np.sqrt(np.trace(last @ np.linalg.inv(np.linalg.inv(COV) + rows.T @ rows) @ last.T))

    sensor = dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.1))
    model = dj.Model(dj.ODE(lambda t, x, args: jnp.asarray(A) @ x), sensor)
    found = dj.sensitivity(dj.Scenario(model, dj.Gaussian(np.ones(2), COV), times))
    steps = 1e-5 * np.eye(4)
    by_time = [(spread(times + h, std) - spread(times - h, std)) / 2e-5 for h in steps]
    by_noise = [(spread(times, std * (1 + h)) - spread(times, std * (1 - h))) / 2e-5 for h in steps]
    np.testing.assert_allclose(found.value, spread(times, std), rtol=1e-8)
    np.testing.assert_allclose(found.times, by_time, rtol=1e-6)
    np.testing.assert_allclose(found.noise[:, 0], by_noise, rtol=1e-6)


def test_an_exact_sensor_under_a_prior_that_hides_the_process_noise():
    step = dj.Transition(lambda t, x, args: x.at[0].add(x[1]), dj.Gaussian([0, 0], std=0.01))
    model = dj.Model(step, dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.0)))

    def bound(std):
        return dj.cramer_rao(dj.Scenario(model, dj.Gaussian([0, 0], std=std), [1.0, 2.0]))

    # Two exact positions give the earlier speed to within one draw, and a second draw follows.
    np.testing.assert_allclose(bound(1e5)[1, 1, 1], 2e-4, rtol=1e-6)
    with pytest.raises(dj.NumericalError, match="float64"):
        bound(1e15)
