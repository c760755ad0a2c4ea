"""Fits, the iterated smoother, simulation and the bound, on an attitude."""

import jax
import numpy as np
import pytest
import scipy.optimize

import dajax as dj
from tests.spaces import attitude
from tests.spaces.attitude import PROCESS, TRACKER, jacobian, minus, plain_step, plus


def least_squares(residuals, size):
    solution = scipy.optimize.least_squares(
        residuals,
        np.zeros(size),
        lambda u: jacobian(lambda h: residuals(u + h), size),
        method="lm",
        xtol=1e-14,
        ftol=1e-15,
    )
    return solution.x, solution.jac


@pytest.mark.parametrize(
    ("method", "continuous"),
    [
        pytest.param(dj.GaussNewton(), False, id="gauss-newton", marks=pytest.mark.contract),
        pytest.param(dj.GaussNewton(), True, id="gauss-newton-ode", marks=pytest.mark.slow),
        pytest.param(dj.Variational(), True, id="variational", marks=pytest.mark.slow),
    ],
)
def test_a_fit_is_scipys(method, continuous):
    dynamics = dj.ODE(attitude.field) if continuous else dj.Transition(attitude.step)
    model, prior = attitude.tracked(dynamics, spread=1.0)
    rows, mean = attitude.readings(prior, process=0.0), np.asarray(prior.mean)
    result = dj.fit(method, model, prior, rows)

    def residuals(x):
        found = [minus(x, mean) / prior.std]
        for y in np.asarray(rows.values):
            x = plain_step(x)
            found.append(minus(y, x[:4]) / TRACKER)
        return np.concatenate(found)

    best = plus(mean, least_squares(lambda e: residuals(plus(mean, e)), 6)[0])
    np.testing.assert_allclose(minus(np.asarray(result.mean), best), 0, atol=1e-7)
    slopes = jacobian(lambda e: residuals(plus(best, e)), 6)
    hessian = slopes.T @ slopes
    if method.strict:
        cost = lambda e: np.sum(residuals(plus(best, e)) ** 2) / 2  # noqa: E731
        hessian = jacobian(lambda e: jacobian(lambda h: cost(e + h), 6, 1e-4), 6, 1e-4)
        assert result.costate.values.shape == (11, 6)
    np.testing.assert_allclose(np.linalg.inv(result.cov), hessian, rtol=1e-5, atol=0.02)
    np.testing.assert_allclose(
        result.residuals / TRACKER[None], residuals(best)[6:].reshape(-1, 3), atol=1e-5
    )


@pytest.mark.slow
def test_the_most_probable_attitudes_are_scipys():
    model, prior = attitude.tracked(spread=1.0)
    rows = attitude.readings(prior, 4)
    result = dj.smooth(dj.EKF(), model, prior, rows, iterations=20)

    def path(u):
        x, states = plus(np.asarray(prior.mean), prior.std * u[:6]), []
        for w in u[6:].reshape(-1, 6):
            states.append(x := plus(plain_step(x), PROCESS * w))
        return states

    def residuals(u):
        misfits = [minus(y, x[:4]) / TRACKER for y, x in zip(rows.values, path(u), strict=True)]
        return np.concatenate([u, *misfits])

    u, slopes = least_squares(residuals, 30)
    best = path(u)
    errors = jacobian(lambda h: np.concatenate(list(map(minus, path(u + h), best))), 30)
    joint = (errors @ np.linalg.inv(slopes.T @ slopes) @ errors.T).reshape(4, 6, 4, 6)
    np.testing.assert_allclose(list(map(minus, np.asarray(result.mean), best)), 0, atol=1e-7)
    np.testing.assert_allclose(result.cov, [joint[k, :, k] for k in range(4)], atol=1e-9)
    np.testing.assert_allclose(result.cross_cov, [joint[k, :, k + 1] for k in range(3)], atol=1e-9)
    paths = np.asarray(result.sample(jax.random.key(0), 2000))
    found = np.std([minus(x, best[0]) for x in paths[:, 0]], axis=0)
    np.testing.assert_allclose(found, result.std[0], rtol=4 / np.sqrt(4000))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["step", "diffusion", "fit"])
def test_a_study_is_consistent_and_on_the_bound(kind):
    dynamics = {
        "step": None,
        "diffusion": dj.ODE(attitude.field, diffusion=np.diag(PROCESS)),
        "fit": dj.Transition(attitude.step),
    }[kind]
    model, prior = attitude.tracked(dynamics, spread=0.5)
    measured = np.array([True, True, False, True])[:, None]
    scenario = dj.Scenario(model, prior, np.arange(1.0, 5), truth=prior.mean, measured=measured)
    estimator = dj.GaussNewton() if kind == "fit" else dj.IEKF()
    study = dj.monte_carlo(estimator, scenario, 1000, jax.random.key(0))
    low, high = study.nees_bounds(0.999)[:, -1]
    assert study.failed == 0 and low < study.nees[-1] < high and low < 6 < high
    bound = dj.cramer_rao(scenario)
    np.testing.assert_allclose(study.rmse[-1], np.diagonal(bound[-1]) ** 0.5, rtol=4 / 2000**0.5)
    if kind == "step":
        low, high = study.nis_bounds(0.999)[:, -1]
        assert low < study.nis[-1] < high and low < 3 < high
        np.testing.assert_allclose(dj.error_budget(scenario).total, bound, atol=1e-12)
        assert dj.sensitivity(scenario).noise.shape == (4, 3)
