"""Where a filter meets a limit, it gives the right answer or says why it cannot."""

from fractions import Fraction

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from tests.cases import linear_map
from tests.filters.suite import VARIANTS, every_filter
from tests.filters.test_linear import EVEN, model_of

F, H = [[1, 1], [0, 1]], [[1, 0], [0, 0]]
VALUES = np.column_stack([[1.0, 3.5, 4.0, 7.5, 8.0, 11.0, 12.5, 15.0], np.full(8, np.nan)])


def exact(variance):
    """The last estimate of the Kalman filter, in rational numbers."""
    f, mean = np.array(F, object), np.array([Fraction(0)] * 2)
    cov = np.diag([Fraction(variance)] * 2)
    for value in VALUES[:, 0]:
        mean, cov = f @ mean, f @ cov @ f.T
        gain = cov[:, 0] / (cov[0, 0] + Fraction(1, 4))
        mean, cov = mean + gain * (Fraction(value) - mean[0]), cov - np.outer(gain, cov[0])
    return mean.astype(float), cov.astype(float)


def line():
    dynamics = dj.Transition(linear_map, noise=dj.Gaussian(np.zeros(2), std=0.0))
    return model_of(dynamics, np.array(F, float), H, 0.5 * np.eye(2))


def assert_right_or_refused(estimate, tolerance):
    for std in 10.0 ** np.array([3, 8, 11, 12, 12.5, 13, 14, 15, 20, 50]):
        mean, cov = exact(std**2)
        try:
            found_mean, found_cov = estimate(dj.Gaussian([0.0, 0.0], std=std))
        except dj.NumericalError as error:
            assert std > 1e12 and "1e13" in str(error), std
            continue
        assert_allclose((found_mean - mean) / np.sqrt(np.diag(cov)), 0, atol=tolerance, err_msg=std)
        assert_allclose(found_cov, cov, rtol=tolerance, err_msg=std)


@pytest.mark.contract
@every_filter(slow=("hnekf", "haekf", "hodakf", "damap", *VARIANTS))
def test_a_very_wide_prior(filter):
    def estimate(prior):
        result = dj.smooth(filter, line(), prior, dj.Observations(EVEN, VALUES))
        return result.mean[-1], result.cov[-1]

    assert_right_or_refused(estimate, 0.01)


@pytest.mark.slow
def test_a_very_wide_prior_in_particles():
    def estimate(prior):
        result = dj.run_filter(dj.ParticleFilter(), line(), prior, dj.Observations(EVEN, VALUES))
        return result.mean[-1], result.cov[-1]

    assert_right_or_refused(estimate, 0.4)


def test_a_very_wide_prior_in_the_bound():
    def estimate(prior):
        bound = dj.cramer_rao(dj.Scenario(line(), prior, EVEN, measured=[True, False]))
        return exact(float(prior.cov[0, 0]))[0], bound[-1]

    assert_right_or_refused(estimate, 0.01)


def itself(t, x, args):
    return x


def decay(t, x, args):
    return -x / 2


SENSOR = dj.Sensor(itself, dj.Gaussian(0.0, std=0.5))
HEAVIER = ["IEKF", "HAEKF", "HODAKF", "DAMAP", "ParticleFilter"]
BACKWARDS = ["EKF", "UKF", *(pytest.param(name, marks=pytest.mark.slow) for name in HEAVIER)]


@pytest.mark.contract
@pytest.mark.parametrize("name", BACKWARDS)
def test_a_backward_prediction_keeps_the_diffusion_and_refuses_the_rest(name):
    filter, model = getattr(dj, name)(), dj.Model(dj.ODE(decay, diffusion=1.0), SENSOR)
    belief = filter.init(model, dj.Gaussian(1.0, 0.25), 3.0)
    earlier = filter.predict(model, belief, 3.0, 2.0)
    accuracy = 0.1 if name == "ParticleFilter" else 1e-8
    assert_allclose(earlier.cov[0, 0], 0.25 * np.e + (np.e - 1), rtol=accuracy)
    for dynamics in (dj.Transition(itself), dj.ODE(decay, noise=dj.Gaussian(0.0, 1.0))):
        with pytest.raises(dj.InputError, match="late measurement"):
            filter.predict(dj.Model(dynamics, SENSOR), belief, 3.0, 2.0)
    traced = eqx.filter_jit(filter.predict)(dj.Model(dynamics, SENSOR), belief, 3.0, 2.0)
    assert traced.status == dj.Status.INVALID_INPUT


def particle_runs(process, noise, prior, values):
    """Each run's status, and its largest error in the exact filter's standard deviations."""
    dynamics = dj.Transition(itself, dj.Gaussian(0.0, std=process))
    model = dj.Model(dynamics, dj.Sensor(itself, dj.Gaussian(0.0, std=noise)))
    values = np.pad(values, (0, 100 - len(values)), constant_values=np.nan)
    problem = model, dj.Gaussian(0.0, std=prior), dj.Observations(np.arange(100.0), values)
    right = dj.run_filter(dj.EKF(), *problem)
    filters = [dj.ParticleFilter(key=jax.random.key(seed)) for seed in range(6)]
    runs = [dj.run_filter(filter, *problem, throw=False) for filter in filters]
    errors = [np.nanmax(np.abs((run.mean - right.mean) / right.std), initial=0) for run in runs]
    return np.array([run.status for run in runs]), np.array(errors)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.5, 0.02])
@pytest.mark.parametrize("sigmas", [2, 3.5, 5, 6, 9, 20])
def test_particles_after_a_jump_are_right_or_collapsed(noise, sigmas):
    status, errors = particle_runs(0.3, noise, 0.4, [sigmas * np.hypot(0.5, noise)])
    assert set(status) <= ({0} if sigmas < 4 else {0, dj.Status.COLLAPSED})
    assert (errors < 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("truth", [3.0, 15.0])
def test_particles_that_many_weak_rows_lead_away_are_collapsed(truth):
    status, errors = particle_runs(0.0, 5.0, 1.0, np.full(100, truth))
    assert (status == (truth > 10) * dj.Status.COLLAPSED).all()
    assert (errors[status == 0] < 1).all()


@pytest.mark.parametrize("truth", [4.0, 5.0, 6.0, 8.0])
@pytest.mark.contract
def test_particles_that_drift_are_right_or_collapsed(truth):
    status, errors = particle_runs(0.0, 5.0, 1.0, np.full(40, truth))
    assert set(status) <= ({0} if truth < 7 else {0, dj.Status.COLLAPSED})
    # Half a standard deviation adds a quarter to the mean squared error.
    assert (errors[status == 0] < 0.5).all()


@pytest.mark.contract
def test_particles_survive_a_noise_that_is_understated_twofold():
    rng = np.random.default_rng(0)
    values = np.cumsum(rng.normal(size=100)) + 2 * rng.normal(size=100)
    status, errors = particle_runs(1.0, 1.0, 1.0, values)
    assert not status.any()
    assert (errors < 0.5).all()
