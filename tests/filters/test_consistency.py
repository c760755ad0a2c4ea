"""A result that its own data contradict is `INCONSISTENT`, and keeps its numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from dajax.filters.safeguards.consistency import WHOLE, Errors, consistency_status, error_ratio
from tests.filters.suite import FILTERS, every_filter
from validation.running import prepare

ROWS = 400
TIMES = np.arange(1.0, ROWS + 1)
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(ROWS, 6))
FIRST = np.arange(6) == 0
PRIOR = dj.Gaussian(np.zeros(6), std=0.1)


def same(t, x, args):
    return x


def constants(std=1.0, noise=None):
    noise = noise or dj.Gaussian(np.zeros(6), std=std)
    return dj.Model(dj.Transition(same), dj.Sensor(same, noise, names=list("abcdef")))


def filtered(values, std=1.0, **more):
    return dj.run_filter(dj.EKF(), constants(std), PRIOR, dj.Observations(TIMES, values), **more)


def smoothed(values, **more):
    return dj.smooth(dj.EKF(), constants(), PRIOR, dj.Observations(TIMES, values), **more)


def fitted(values, noise=None, **more):
    data = dj.Observations(TIMES, values)
    return dj.fit(dj.GaussNewton(), constants(noise=noise), PRIOR, data, **more)


def only(rows, values):
    return np.where(rows[:, None], values, np.nan)


SOUND = {
    "right": NOISE,
    "understated twofold": 2 * NOISE,
    "student": RNG.standard_t(2, size=(ROWS, 6)),
    "a few outliers": NOISE * np.where(RNG.random((ROWS, 6)) < 0.03, 100, 1),
    "mostly missing": np.where(RNG.random((ROWS, 6)) < 0.9, np.nan, 2 * NOISE),
    "empty": np.nan * NOISE,
    "one wild row": only(TIMES < 2, 1 + 30 * FIRST + 0 * NOISE),
}
CONTRADICTED = {
    "understated fivefold": 5 * NOISE,
    "one quantity of six": NOISE * np.where(FIRST, 6, 1),
    "one that is seldom measured": np.where(FIRST[None], only(TIMES % 20 == 0, 30 * NOISE), NOISE),
    "the last fifth": NOISE * np.where(TIMES > 320, 10, 1)[:, None],
    "a dozen rows": only(TIMES <= 12, 100 * NOISE),
}


@pytest.mark.parametrize("estimate", [filtered, smoothed, fitted])
def test_the_verdicts(estimate):
    for name, values in SOUND.items():
        assert estimate(values).ok, name
    for name, values in CONTRADICTED.items():
        assert estimate(values, throw=False).status == dj.Status.INCONSISTENT, name


def test_a_filter_may_recover_from_its_start_but_not_be_lost_at_its_end():
    assert filtered(NOISE * np.where(TIMES < 280, 10, 1)[:, None]).ok
    assert not filtered(NOISE + 50 * (TIMES > 385)[:, None], throw=False).ok


def misfit(start, errors):
    """Sound data, but for these errors in the first quantity from row `start` on."""
    values = NOISE.copy()
    values[start : start + len(errors), 0] += errors
    return values


PEAK = 100 * np.exp(-((np.arange(-12, 13) / 5) ** 2))


@pytest.mark.parametrize("start", [0, 190, ROWS - len(PEAK)])
def test_a_fit_that_misses_a_peak_is_inconsistent(start):
    rows = rf"over rows {start + 5} \(.*\) to {start + 19} \(.*\), the residuals of a "
    with pytest.raises(dj.NumericalError, match=rows) as caught:
        fitted(misfit(start, PEAK))
    assert caught.value.result.error_ratio > 30


def test_missing_rows_do_not_end_a_streak():
    assert not fitted(only(TIMES % 2 == 0, misfit(190, PEAK)), throw=False).ok


def test_outliers_that_meet_by_chance_are_no_streak():
    assert fitted(misfit(100, [50, -50, 50, -50])).ok
    wild = (TIMES % 6 == 0) | (abs(TIMES - 204) <= 2)  # five of them are in succession
    assert fitted(misfit(0, 30 * wild * (-1) ** np.cumsum(wild))).ok


@pytest.mark.parametrize("estimate", [filtered, smoothed])
@pytest.mark.parametrize("rows", [5, 11])
def test_a_filter_that_is_lost_in_its_last_rows_is_inconsistent(estimate, rows):
    for errors in (50.0 * np.arange(1, rows + 1) ** 2, np.full(rows, 20.0)):
        with pytest.raises(dj.NumericalError, match=rf"over rows {ROWS - rows} .* to 399 "):
            estimate(misfit(ROWS - rows, errors))


def test_a_filter_may_have_a_streak_that_is_over_or_rejected_or_an_outliers_wake():
    assert filtered(misfit(200, np.full(8, 20.0))).ok
    assert filtered(misfit(ROWS - 6, [90, -40, 60, 200, -70, 150]), gate=0.999).ok
    wake = filtered(misfit(ROWS - 6, [1e4]))
    assert wake.ok and (wake.nis[-6:] > 15**2).all()


@pytest.mark.parametrize("where", ["anywhere", "at the end"])
def test_the_status_and_the_ratio_find_the_same_streaks(where):
    rng = np.random.default_rng(2)
    rows = np.arange(60)[None, :, None]
    start = rng.integers(45, 58, (300, 1, 2))
    streak = (rows >= start) & (rows < start + rng.integers(0, 12, start.shape))
    sizes = np.where(streak, 10 + 30 * rng.exponential(size=streak.shape), 1.0)
    sizes[rng.random(sizes.shape) < 0.1] = np.nan
    errors = Errors(sizes, rng.random((300, 60)) < 0.05, WHOLE, False, where)
    found = jax.jit(jax.vmap(consistency_status))(errors) != 0
    assert 30 < found.sum() < 270
    assert ((error_ratio(errors) > 10) == found).all()


@pytest.mark.parametrize("estimate", [filtered, smoothed, fitted])
def test_the_error_says_what_was_seen_and_holds_the_result(estimate):
    values = NOISE * np.where(np.arange(6) == 2, 8, 1)[None]
    with pytest.raises(dj.NumericalError, match=r"of c are typically [789]\.\d+ times") as caught:
        estimate(values)
    result = caught.value.result
    assert caught.value.status == result.status == dj.Status.INCONSISTENT
    assert f"error_ratio={result.error_ratio:.3g}" in repr(result)
    # The posterior mean of constants, whose prior is worth a hundred rows.
    assert_allclose(np.atleast_2d(result.mean)[-1], values.sum(axis=0) / (ROWS + 100), atol=1e-9)
    assert_allclose(estimate(2 * NOISE).error_ratio, 2, rtol=0.1)


def test_under_a_trace_the_likelihood_and_its_gradient_are_kept():
    def score(std):
        result = filtered(8 * NOISE, std)
        return result.log_likelihood, (result.ok, result.error_ratio)

    slope, (ok, ratio) = jax.jit(jax.grad(score, has_aux=True))(1.0)
    up, down = (filtered(8 * NOISE, 1 + h, throw=False) for h in (1e-6, -1e-6))
    assert not ok
    assert_allclose(slope, (up.log_likelihood - down.log_likelihood) / 2e-6, rtol=1e-6)
    assert_allclose(ratio, up.error_ratio, rtol=1e-4)


@pytest.mark.slow
def test_a_fit_is_judged_by_the_width_of_its_density():
    cauchy = RNG.standard_cauchy((ROWS, 6))
    assert fitted(cauchy, dj.StudentT(np.zeros(6), 1.0, 1.0)).ok
    assert not fitted(20 * cauchy, dj.StudentT(np.zeros(6), 1.0, 1.0), throw=False).ok
    assert fitted(misfit(190, PEAK), dj.StudentT(np.zeros(6), 1.0, 1.0)).ok
    rough = dj.LogDensity(lambda e: -(e**2) / 200, np.ones(6))
    assert fitted(10 * NOISE, rough).ok


@every_filter(slow=FILTERS)
def test_every_filter_is_tested(filter):
    sensor = dj.Sensor(same, dj.Gaussian(0.0, std=1.0))
    model = dj.Model(dj.Transition(same, dj.Gaussian(0.0, std=0.1)), sensor)
    for scale, status in [(2, dj.Status.OK), (8, dj.Status.INCONSISTENT)]:
        data = dj.Observations(TIMES, scale * NOISE[:, 0])
        result = dj.run_filter(filter, model, dj.Gaussian(0.0, std=1.0), data, throw=False)
        assert result.status == status


@pytest.mark.slow
def test_particles_under_cauchys_noise_are_judged_by_its_scale():
    sensor = dj.Sensor(same, dj.StudentT(0.0, 1.0, 1.0))
    model = dj.Model(dj.Transition(same, dj.Gaussian(0.0, std=0.1)), sensor)
    noise = np.random.default_rng(1).standard_cauchy(ROWS)
    for shift, status in [(0, dj.Status.OK), (500, dj.Status.INCONSISTENT)]:
        data = dj.Observations(TIMES, noise + shift * (TIMES > 300))
        prior = dj.Gaussian(0.0, std=1.0)
        assert dj.run_filter(dj.ParticleFilter(), model, prior, data, throw=False).status == status


def lorenz(t, x, args):
    return jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


@pytest.mark.slow
def test_an_ekf_that_loses_lorenzs_attractor_says_so_and_a_study_keeps_it():
    model = dj.Model(dj.ODE(lorenz), dj.Sensor(same, dj.Gaussian(np.zeros(3), std=2**0.5)))
    prior = dj.Gaussian([1.5, -1.5, 25.5], std=2**0.5)
    scenario = dj.Scenario(model, prior, 0.25 * np.arange(1, 201))
    study = dj.monte_carlo(dj.EKF(), scenario, 100, jax.random.key(0), keep=True)
    lost = np.median(np.linalg.norm(study.kept.error[:, -50:], axis=-1), axis=1) > 12
    assert lost.sum() > 20 and (study.kept.status[lost] == dj.Status.INCONSISTENT).all()


@pytest.mark.slow
def test_the_iterated_smoother_is_judged_by_its_own_path():
    sensor = dj.Sensor(lambda t, x, args: x**3, dj.Gaussian(0.0, std=0.01))
    model = dj.Model(dj.Transition(same), sensor)
    prior = dj.Gaussian(3.0, std=2.0)
    data = dj.Observations(TIMES, 1 + 0.01 * NOISE[:, 0])
    assert not dj.smooth(dj.EKF(), model, prior, data, throw=False).ok
    assert_allclose(dj.smooth(dj.EKF(), model, prior, data, iterations=30).mean, 1, atol=1e-3)
    noisy = dj.Observations(TIMES, 1 + 0.1 * NOISE[:, 0])
    result = dj.smooth(dj.EKF(), model, prior, noisy, iterations=30, throw=False)
    assert result.status == dj.Status.INCONSISTENT and np.isfinite(result.mean).all()


def test_a_study_counts_inconsistent_runs_apart_and_keeps_them():
    scenario = dj.Scenario(constants(), PRIOR, TIMES[:40], truth_model=constants(8.0))
    study = dj.monte_carlo(dj.EKF(), scenario, 50, jax.random.key(0))
    assert (study.inconsistent, study.failed, study.failures) == (50, 0, {})
    assert_allclose(study.nis.mean(), 6 * 64, rtol=0.1)
    assert "failed=0, inconsistent=50" in repr(study)


@pytest.mark.slow
def test_the_orbit_study_tells_the_ekf_from_the_second_order_filter():
    scenario, estimators, key, _ = prepare("orbit")
    assert dj.monte_carlo(estimators["EKF"], scenario, 500, key).inconsistent > 480
    kept = dj.monte_carlo(estimators["HNEKF-2"], scenario, 5000, key, keep=True).kept
    assert (kept.nees[kept.status != 0, -1] > 50).all()
