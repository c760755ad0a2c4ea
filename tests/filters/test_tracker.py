"""`Tracker` against `run_filter` and the textbook Kalman filter."""

import copy
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dajax as dj
from tests import cases
from tests.filters.suite import FILTERS, swinging, swings

PRIOR = dj.Gaussian([0.0, 1.0], std=1.0)


def coast(t, x, args, *, dt):
    return jnp.stack([x[0] + dt * x[1], x[1] + dt * args["push"]])


def both(t, x, args):
    return x + args["bias"].at[0].mul(1.0)  # which a NumPy array in `args` could not do


def linear(**args):
    dynamics = dj.Transition(coast, dj.Gaussian(0.0, std=[0.01, 0.02]))
    sensor = dj.Sensor(both, dj.Gaussian(0.0, std=[0.1, 0.2]), names=["place", "speed"])
    return dj.Model(dynamics, sensor, {"push": 0.0, "bias": np.zeros(2), "mode": "a"} | args)


def record(count, seed=0):
    scenario = dj.Scenario(linear(), PRIOR, np.arange(1.0, count + 1))
    return np.arange(1.0, count + 1), np.array(
        dj.simulate(scenario, jax.random.key(seed))[1].values
    )


def assert_same(estimates, result):
    for name in ("mean", "cov", "std", "innovation", "nis", "predicted", "rejected_values"):
        found = [getattr(x, name) for x in estimates]
        np.testing.assert_allclose(found, getattr(result, name), 1e-10, 1e-12, err_msg=name)
    assert sum(x.log_likelihood for x in estimates) == pytest.approx(
        float(result.log_likelihood), 1e-10
    )


EVERY = FILTERS | {"particles": dj.ParticleFilter(300), "mixture": dj.MixtureFilter(4)}


@pytest.mark.parametrize(
    "filter",
    [pytest.param(x, id=k, marks=[pytest.mark.slow] * (k != "haekf")) for k, x in EVERY.items()],
)
def test_it_equals_run_filter_and_continues_from_a_pickled_estimate(filter):
    model, prior = swinging()
    rows = swings(8)
    tracker = dj.Tracker(filter, model, prior)
    estimates = [tracker.step(t, y) for t, y in zip(rows.times[:4], rows.values, strict=False)]
    tracker = dj.Tracker(filter, model, pickle.loads(pickle.dumps(estimates[-1])))
    estimates += [tracker.step(t, y) for t, y in zip(rows.times[4:], rows.values[4:], strict=True)]
    assert_same(estimates, dj.run_filter(filter, model, prior, rows))


def test_gaps_outliers_and_each_rows_std():
    times, values = record(300)
    values[3::5, 0] = values[4::7] = np.nan
    values[10::20, 1] += 9
    std = np.where(np.random.default_rng(0).random(values.shape) < 0.5, np.nan, 0.3)
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR, gate=0.999)
    estimates = [tracker.step(t, y, std=s) for t, y, s in zip(times, values, std, strict=True)]
    result = dj.run_filter(
        dj.EKF(), linear(), PRIOR, dj.Observations(times, values, std), gate=0.999
    )
    assert result.rejected.sum() > 10
    assert_same(estimates, result)


def test_args_hold_until_others_are_given_and_nothing_recompiles(compilations):
    dj.Tracker(dj.EKF(), linear(), PRIOR)
    compilations.clear()
    tracker = dj.Tracker(dj.EKF(), linear(push=2.0), dj.Gaussian([0.0, 0.0], std=2.0))
    speeds = [
        tracker.step(k + 1, None, args).mean[1] for k, args in enumerate([None, {"push": 3}, None])
    ]
    assert speeds == [2, 5, 8]
    assert tracker.step(3, [7.0, np.nan], {"bias": [-1.0, 0]}).innovation[0] == 7 - (7 - 1)
    assert not compilations


def test_it_reads_the_functions_once():
    gain = [2.0]
    model = dj.Model(dj.Transition(lambda t, x, args: gain[0] * x), linear().sensor, linear().args)
    before = dj.Tracker(dj.EKF(), model, PRIOR)
    gain[0] = 3.0
    assert dj.Tracker(dj.EKF(), model, PRIOR).step(1.0).mean[1] == 3
    assert before.step(1.0).mean[1] == 2


@pytest.mark.parametrize("seed", range(3))
def test_late_rows_give_the_kalman_filter_of_the_sorted_rows(seed):
    rng = np.random.default_rng(seed)
    times, values = record(40, seed)
    order = np.argsort(times + rng.uniform(0, 4, len(times)))
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR, window=4.0)
    reused = np.zeros(2)
    for k in order:
        reused[:] = times[k]  # the sensor's bias, in an array that is written again
        estimate = tracker.step(times[k], values[k] + reused, {"bias": reused})
    noises = np.diag([0.01, 0.02]) ** 2, np.diag([0.1, 0.2]) ** 2
    step = np.array([[1.0, 1], [0, 1]])
    means, covs, _ = cases.kalman(step, np.eye(2), *noises, PRIOR.mean, PRIOR.cov, values)
    assert estimate.time == 40
    np.testing.assert_allclose(estimate.mean, means[-1], rtol=1e-11)
    np.testing.assert_allclose(estimate.cov, covs[-1], rtol=1e-11)


def test_a_late_row_has_the_args_of_its_interval_and_reports_its_own_innovation():
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR, window=5.0)
    tracker.step(2.0, None, {"push": 1.0})
    tracker.step(3.0, None, {"push": 0.0})
    estimate = tracker.step(1.0, [np.nan, 2.0])
    assert (estimate.time, estimate.mean[1], estimate.innovation[1]) == (3, 3, 0)


@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        ((0.5, [1, 1]), dj.InputError, "longer `window`"),
        ((np.nan, [1, 1]), dj.InputError, "must be finite"),
        ((3.0, [np.inf, 1]), dj.InputError, "`values` must be finite"),
        ((3.0, [1, 1], {"push": np.nan}), dj.NumericalError, "at t = 3, failed"),
        ((1.5, [1, 1], {"push": np.inf}), dj.NumericalError, "at t = 1.5, failed"),
        ((3.0, [1, 1, 1]), dj.InputError, r"`values` must have shape \(2,\)"),
        ((3.0, 1.0), dj.InputError, r"`values` must have shape \(2,\)"),
        ((3.0, [1, [2, 3]]), dj.InputError, "real numbers"),
        ((3.0, ["a", "b"]), dj.InputError, "real numbers"),
        ((3.0, [1, 1], {"puhs": 1.0}), dj.InputError, "has no entry 'puhs'"),
        ((3.0, [1, 1], {"bias": 1.0}), dj.InputError, "`args.bias` must keep its shape"),
        ((3.0, [1, 1], {"mode": "b"}), dj.InputError, "`args.mode` started as 'a'"),
        ((3.0, [1, 1], [1.0]), dj.InputError, "must keep the form"),
    ],
)
def test_a_failed_step_changes_nothing(row, error, message):
    tracker, twin = (dj.Tracker(dj.EKF(), linear(), PRIOR, window=1.0) for _ in range(2))
    for each in (tracker, twin):
        each.step(2.0, [2.0, 1.0])
    with pytest.raises(error, match=message):
        tracker.step(*row)
    np.testing.assert_array_equal(*(x.step(4.0, [4.1, 1.0]).mean for x in (tracker, twin)))


def test_without_throw_a_failure_is_a_status_on_the_last_estimate():
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR, throw=False)
    good = tracker.step(2.0, [2.0, 1.0])
    late, failed = tracker.step(1.0, [1.0, 1.0]), tracker.step(3.0, None, {"push": np.nan})
    assert (late.status, failed.status) == (dj.Status.INVALID_INPUT, dj.Status.NOT_FINITE)
    assert good.ok and tracker.estimate.ok and not failed.ok and failed.time == 2


@pytest.mark.parametrize("gate", [None, 0.999])
@pytest.mark.parametrize("start", [0, 30, 300])
def test_it_turns_inconsistent_at_the_row_at_which_run_filter_does(start, gate):
    times, values = record(start + 30)
    values[start:, 1] += 10 * (-1) ** np.arange(30) * np.linspace(1, 2, 30)
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR, gate=gate)
    with pytest.raises(dj.NumericalError, match=r"inconsistent.*innovations of") as caught:
        for t, y in zip(times, values, strict=True):
            tracker.step(t, y)
    count = int(caught.value.result.time)
    assert tracker.estimate.time == count

    def status(count):
        rows = dj.Observations(times, np.where(times[:, None] <= count, values, np.nan))
        return dj.run_filter(dj.EKF(), linear(), PRIOR, rows, gate=gate, throw=False).status

    assert (status(count - 1), status(count)) == (dj.Status.OK, dj.Status.INCONSISTENT)


def test_after_a_lock_out_it_joins_run_filter_again():
    times, values = record(80)
    values[40:] += np.outer(times[40:] - 40, [3.0, 0]) + np.array([0, 3.0])
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR, gate=0.999)
    estimates = [tracker.step(t, y) for t, y in zip(times, values, strict=True)]
    (row,) = np.flatnonzero([x.restarted for x in estimates])
    result = dj.run_filter(dj.EKF(), linear(), PRIOR, dj.Observations(times, values), gate=0.999)
    np.testing.assert_allclose([x.mean for x in estimates[row:]], result.mean[row:], rtol=1e-10)


@pytest.mark.contract
def test_dates_a_context_and_each_rows_covariance_on_a_space():
    space = dj.Space(quaternions=[0])
    turn = dj.Transition(
        lambda t, x, args, *, dt: space.plus(x, dt * args(t)), dj.Gaussian(np.zeros(3), std=0.01)
    )
    sensor = dj.Sensor(
        lambda t, x, args, row: row["gain"] * x[1:3], dj.Gaussian(np.zeros(2), std=0.1)
    )
    dates = pd.date_range("2026-01-01", periods=5, freq="2s")
    model = dj.Model(
        turn, sensor, dj.Signal(dates, np.linspace(0, 0.05, 15).reshape(5, 3)), space=space
    )
    prior = dj.Gaussian([1.0, 0, 0, 0], std=0.1, space=space)
    rng = np.random.default_rng(0)
    values, gains = 0.05 * rng.normal(size=(4, 2)), rng.uniform(1, 2, 4)
    covs = [0.01 * cases.random_cov(rng, 2) for _ in values]
    tracker = dj.Tracker(dj.EKF(), model, prior, dates[0], context={"gain": 1.0}, cov=np.eye(2))
    rows = zip(dates[1:], values, gains, covs, strict=True)
    estimates = [tracker.step(t, y, context={"gain": k}, cov=cov) for t, y, k, cov in rows]
    rows = dj.Observations(dates[1:], values, context={"gain": gains}, cov=covs)
    assert_same(estimates, dj.run_filter(dj.EKF(), model, prior, rows, dates[0]))
    with pytest.raises(dj.InputError, match="needs one with each row"):
        tracker.step(dates[-1], values[0])
    tracker = dj.Tracker(dj.EKF(), model, estimates[2], context={"gain": 1.0}, cov=np.eye(2))
    last = tracker.step(dates[-1], values[-1], context={"gain": gains[-1]}, cov=covs[-1])
    np.testing.assert_array_equal(last.mean, estimates[-1].mean)
    # The estimate is also a prior for a whole record.
    rest = dj.run_filter(
        dj.EKF(),
        model,
        estimates[1],
        dj.Observations(dates[3:], values[2:], None, {"gain": gains[2:]}, cov=covs[2:]),
    )
    assert_same(estimates[2:], rest)


def test_a_copy_goes_on_by_itself():
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR)
    assert [twin(tracker).step(5.0).mean[0] for twin in (copy.copy, copy.deepcopy)] == [5, 5]
    assert tracker.estimate.time == 0


def test_an_estimate_brings_its_time_to_a_whole_record():
    estimate = dj.Tracker(dj.EKF(), linear(), PRIOR).step(5.0)
    result = dj.run_filter(dj.EKF(), linear(), estimate, dj.Observations([6.0], [[np.nan] * 2]))
    assert result.mean[0, 0] == 6


def test_a_parameter_that_is_estimated_cannot_be_set(tmp_path):
    model = dj.augment(linear(), "push")
    tracker = dj.Tracker(dj.EKF(), model, dj.Gaussian([0.0, 1.0, 0.5], std=1.0))
    assert tracker.step(1.0, None, model.args).mean[1] == 1.5
    with pytest.raises(dj.InputError, match=r"`args.push` cannot be set"):
        tracker.step(2.0, None, {"push": 1.0})
    header = tracker.export_c(tmp_path)[0].read_text()
    assert "double bias[2];" in header and "double push" not in header


def test_a_signal_and_a_context_in_dates_are_fed_row_by_row():
    dates = pd.date_range("2026-01-01 00:00:00.1", periods=5, freq="300ms")
    sensor = dj.Sensor(lambda t, x, u, sent: x + u(t) + (t - sent), dj.Gaussian(0.0, std=1.0))
    model = dj.Model(dj.ODE(lambda t, x, u: u(t)[None]), sensor, dj.Signal(dates[1:3], [0.0, 0.0]))
    tracker = dj.Tracker(dj.EKF(), model, dj.Gaussian(0.0, std=0.0), dates[0], context=dates[0])
    for k in range(1, 5):
        estimate = tracker.step(
            dates[k], 0.0, dj.Signal(dates[k - 1 : k + 1], [k, 10.0]), context=dates[k - 1]
        )
        assert estimate.predicted[0] == pytest.approx(0.3 * k * (k + 1) / 2 + 10 + 0.3)


def test_a_far_first_row_needs_t0():
    with pytest.raises(dj.InputError, match="needs `t0`"):
        dj.Tracker(dj.EKF(), linear(), PRIOR).step(1.7e9, [0.0, 1.0])


def test_particles_are_not_taken_for_a_gaussian():
    belief = dj.ParticleFilter(50).init(linear(), PRIOR, 0.0)
    with pytest.raises(dj.InputError, match="whose modes a Gaussian would lose"):
        dj.Tracker(dj.EKF(), linear(), belief)


def test_its_memory_does_not_grow():
    tracker = dj.Tracker(dj.EKF(), linear(), PRIOR, window=3.0)
    sizes = []
    tracemalloc.start()
    for k in range(1, 3001):
        tracker.step(k, [k, 1.0], {"push": 0.0})
        if k % 1000 == 0:
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 8 * 1000  # less than a pointer for each step
