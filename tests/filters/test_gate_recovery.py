"""A gate that has locked the data out takes them back, if they agree with each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dajax as dj
from tests.filters.suite import FILTERS, every_filter

ROWS = 160
TIMES = np.arange(1.0, ROWS + 1)
NOISE = np.random.default_rng(1).normal(size=ROWS)
STEADY = 2 * TIMES
BRAKING = np.where(TIMES < 60, STEADY, 120 - 2 * (TIMES - 60))
GATE = 0.9999
PRIOR = dj.Gaussian([0.0, 2.0], std=[1.0, 1.0])


def coast(t, x, args):
    return jnp.array([x[0] + x[1], x[1]])


def position(t, x, args):
    return x[0]


def cart(std=1.0):
    dynamics = dj.Transition(coast, dj.Gaussian([0.0, 0.0], std=[0.0, 0.02]))
    return dj.Model(dynamics, dj.Sensor(position, dj.Gaussian(0.0, std=std)))


def run(values, filter=FILTERS["ekf"], prior=PRIOR, estimate=dj.run_filter, model=None, **more):
    data = dj.Observations(TIMES, values)
    return estimate(filter, model or cart(), prior, data, gate=GATE, **more)


def sigmas(result, truth):
    return np.abs(result.mean[:, 0] - truth) / result.std[:, 0]


def check_recovery(result):
    assert result.restarted.sum() == 1 and 60 < np.argmax(result.restarted) < 70
    assert result.rejected.sum() < 8
    assert sigmas(result, BRAKING)[70:].max() < 4


@every_filter(slow=set(FILTERS) - {"ekf"})
def test_the_rows_after_a_manoeuvre_are_taken_back(filter):
    check_recovery(run(BRAKING + NOISE, filter))


@pytest.mark.slow
def test_particles_recover_too():
    check_recovery(run(BRAKING + NOISE, dj.ParticleFilter(300)))


@pytest.mark.slow
def test_a_filter_on_a_space_recovers_too():

    wheel = dj.Model(
        dj.Transition(coast, dj.Gaussian([0.0, 0.0], std=[0.0, 2e-4])),
        dj.Sensor(position, dj.Gaussian(0.0, std=0.01), angles=[0]),
        space=dj.Space(angles=[0]),
    )
    result = run((BRAKING + NOISE) / 100, prior=dj.Gaussian([0, 0.02], std=0.01), model=wheel)
    assert result.restarted.any() and abs(result.mean[-1, 0] - BRAKING[-1] / 100) < 0.02


@pytest.mark.parametrize("size", [15.0, 100.0, 1e6])
def test_a_burst_that_does_not_agree_with_itself_stays_out(size):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        burst = (TIMES >= 50) & (TIMES < 90)
        wild = rng.choice([-1, 1], ROWS) * size * rng.uniform(1, 3, ROWS) * 2
        result = run(STEADY + NOISE + np.where(burst, wild, 0))
        assert_array_equal(result.rejected, burst)
        assert_allclose(result.mean, run(np.where(burst, np.nan, STEADY + NOISE)).mean, atol=1e-9)


def test_a_manoeuvre_within_a_burst_is_found_after_it():
    burst = (TIMES >= 50) & (TIMES < 80)
    result = run(BRAKING + NOISE + np.where(burst, 300 * NOISE[::-1], 0))
    assert sigmas(result, BRAKING)[95:].max() < 4


def test_a_few_outliers_that_agree_are_still_outliers():
    offset = (TIMES >= 50) & (TIMES < 55)
    assert_array_equal(run(STEADY + NOISE + 40 * offset).rejected, offset)


@pytest.mark.parametrize(
    "estimate", [dj.run_filter, pytest.param(dj.smooth, marks=pytest.mark.contract)]
)
def test_a_bad_first_reading_under_a_wide_prior_is_left_out(estimate):
    wide = dj.Gaussian([0.0, 0.0], std=[1e3, 1e2])
    result = run(STEADY + NOISE + 700 * (TIMES == 1), prior=wide, estimate=estimate)
    assert result.rejected[0] and not result.rejected[4:].any()
    assert sigmas(result, STEADY).max() < 4


@pytest.mark.contract
def test_the_smoother_takes_the_widening_as_process_noise():
    """Against the textbook's recursions, with the covariance multiplied where the filter did so."""
    values = BRAKING + NOISE
    filtered = run(values)
    smoothed = run(values, estimate=dj.smooth)
    check_recovery(smoothed)
    slope = np.array([[1.0, 1.0], [0.0, 1.0]])
    process = np.diag([0.0, 0.02**2])
    means = np.asarray(filtered.mean)
    covs = np.asarray(filtered.cov)
    mean = means[-1]
    for k in reversed(range(ROWS - 1)):
        carried = slope @ covs[k] @ slope.T
        factor = (filtered.predicted_cov[k + 1, 0, 0] - 1) / carried[0, 0]
        gain = covs[k] @ slope.T @ np.linalg.inv(factor * carried + process)
        mean = means[k] + gain @ (mean - slope @ means[k])
        assert_allclose(smoothed.mean[k], mean, atol=1e-7)


@pytest.mark.slow
def test_one_sensor_recovers_while_another_is_accepted_between_its_rows():
    still = dj.Transition(lambda t, x, args: x)
    model = dj.Model(still, dj.Sensor(lambda t, x, args: x, dj.Gaussian([0.0, 0.0], std=1.0)))
    values = np.stack([NOISE + 30 * (TIMES > 80), NOISE], axis=1)
    values[::2, 0] = np.nan
    values[1::2, 1] = np.nan
    assert_allclose(run(values, model=model).mean[-1], [30, 0], atol=0.7)


@pytest.mark.contract
def test_recovery_works_under_transformations():
    def score(std, values):
        return run(values, model=cart(std)).log_likelihood

    wild = BRAKING + NOISE + 1e150 * np.isin(TIMES, [20, 21, 22])
    batch = np.stack([wild, STEADY + NOISE])
    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))(1.0, batch)
    assert_allclose(found, [score(1.0, values) for values in batch])
    differences = [(score(1 + 1e-6, values) - score(1 - 1e-6, values)) / 2e-6 for values in batch]
    assert_allclose(slopes, differences, rtol=1e-5)


def test_a_gate_that_cannot_recover_is_inconsistent():
    result = run(STEADY + NOISE + np.where(TIMES > 120, 300 * NOISE[::-1], 0), throw=False)
    assert result.status == dj.Status.INCONSISTENT


@pytest.mark.contract
def test_the_iterated_smoother_refuses_a_manoeuvre_that_the_model_cannot_make():
    with pytest.raises(dj.NumericalError, match="had to widen"):
        run(BRAKING + NOISE, estimate=dj.smooth, iterations=5)
    assert sigmas(run(STEADY + NOISE, estimate=dj.smooth, iterations=5), STEADY).max() < 4
