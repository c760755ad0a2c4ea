from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import dajax as dj
from tests.cases import pendulum
from tests.filters.suite import bob, swinging, swings

MODEL, PRIOR = swinging()
DATA = swings()


def with_row(row, value):
    values = np.array(DATA.values)
    values[row] = value
    return dj.Observations(DATA.times, values)


@pytest.mark.parametrize("filter", [dj.EKF(), dj.IEKF()], ids=["ekf", "iekf"])
@pytest.mark.parametrize("outlier", [2.0, 1e9])
def test_a_gated_row_is_reported_and_counts_as_empty(filter, outlier):
    gated = dj.run_filter(filter, MODEL, PRIOR, with_row(4, outlier), gate=0.999)
    empty = dj.run_filter(filter, MODEL, PRIOR, with_row(4, np.nan))
    assert np.flatnonzero(gated.rejected).tolist() == [4]
    assert not empty.rejected.any()
    assert gated.nis[4] > 100 and np.isfinite(gated.innovation[4]).all()
    assert_allclose(gated.mean, empty.mean, atol=1e-12)
    assert_allclose(gated.cov, empty.cov, atol=1e-14)
    assert_allclose(gated.log_likelihood, empty.log_likelihood)


@pytest.mark.parametrize(("value", "freedom"), [([0.9, 0.0], 2), ([0.9, np.nan], 1)])
def test_the_gate_has_a_degree_of_freedom_for_each_measured_quantity(value, freedom):
    data = with_row(0, value)
    tail = scipy.stats.chi2.sf(dj.run_filter(dj.EKF(), MODEL, PRIOR, data).nis[0], freedom)
    for share, rejected in [(0.99, False), (1.01, True)]:
        result = dj.run_filter(dj.EKF(), MODEL, PRIOR, data, gate=1 - share * tail)
        assert result.rejected[0] == rejected


@pytest.mark.slow
def test_the_gradient_of_a_gated_smoother_is_that_without_the_row():
    def first(std, value, gate=None):
        return dj.smooth(dj.EKF(), *swinging(sensor=std), with_row(4, value), gate=gate).mean[0, 0]

    expected = (first(0.05 + 1e-6, np.nan) - first(0.05 - 1e-6, np.nan)) / 2e-6
    assert_allclose(jax.jit(jax.grad(lambda std: first(std, 5.0, 0.999)))(0.05), expected, 1e-6)


def test_a_row_at_t0_and_a_repeated_time_get_no_process_noise():
    ode = dj.ODE(pendulum, noise=dj.Gaussian(np.zeros(2), std=1.0))
    model = dj.Model(ode, MODEL.sensor, MODEL.args)
    nothing = dj.Observations([2.0, 2.0, 3.0, 3.0], np.full((4, 2), np.nan))
    result = dj.run_filter(dj.EKF(), model, PRIOR, nothing, t0=2.0)
    assert_allclose(result.cov[:2], [PRIOR.cov] * 2, atol=1e-15)
    assert_allclose(result.cov[3], result.cov[2], atol=1e-15)
    assert (result.std[2] > 1).all() and np.isnan(result.nis).all() and result.log_likelihood == 0


def offset_bob(t, x, args, row):
    return bob(t, x, args) + row["offset"]


def test_each_row_gets_its_own_std_and_context():
    offsets = np.arange(16.0).reshape(8, 2)
    data = dj.Observations(DATA.times, DATA.values + offsets, 0.05, {"offset": offsets})
    sensor = dj.Sensor(offset_bob, dj.Gaussian(np.zeros(2), std=7.0))
    result = dj.run_filter(dj.EKF(), dj.Model(MODEL.dynamics, sensor, MODEL.args), PRIOR, data)
    assert_allclose(result.mean, dj.run_filter(dj.EKF(), MODEL, PRIOR, DATA).mean, atol=1e-12)


@pytest.mark.parametrize("estimate", [dj.run_filter, dj.smooth])
def test_a_failure_names_its_row(estimate):
    with pytest.raises(dj.NumericalError, match=r"row 4 \(t = 5\).*throw=False"):
        estimate(dj.EKF(), MODEL, PRIOR, with_row(4, 1e200))


def test_a_failure_without_throwing_gives_a_status_and_nan():
    filtered = dj.run_filter(dj.EKF(), MODEL, PRIOR, with_row(4, 1e200), throw=False)
    assert filtered.status == dj.Status.NOT_FINITE and not filtered.ok
    assert_array_equal(np.isnan(filtered.mean[:, 0]), np.arange(8) >= 4)
    smoothed = dj.smooth(dj.EKF(), MODEL, PRIOR, with_row(4, 1e200), throw=False)
    assert np.isnan(smoothed.mean).all() and not smoothed.ok


def test_an_exact_measurement_that_contradicts_an_exact_state_fails():
    model, prior = swinging(process=0.0, sensor=0.0, spread=0.0)
    assert dj.run_filter(dj.EKF(), model, prior, DATA, throw=False).status == dj.Status.SINGULAR


def test_times_that_a_trace_let_through_in_disorder_give_a_status():
    run = jax.jit(
        lambda times: dj.run_filter(dj.EKF(), MODEL, PRIOR, dj.Observations(times, DATA.values))
    )
    assert run(DATA.times[::-1]).status == dj.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"filter": dj.EKF}, "`filter`"),
        ({"prior": np.zeros(2)}, "`prior`"),
        ({"observations": DATA.values}, "`observations`"),
        ({"t0": 1.5}, "before `t0`"),
        ({"gate": 9.0}, "`gate` must be a probability"),
        ({"gate": 0.0}, "`gate` must be a probability"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    arguments = {"filter": dj.EKF(), "model": MODEL, "prior": PRIOR, "observations": DATA}
    with pytest.raises(dj.InputError, match=message):
        dj.run_filter(**arguments | change)


def test_bad_input_by_hand_names_the_argument():
    filter = dj.EKF()
    belief = filter.init(MODEL, PRIOR, t0=0.0)
    with pytest.raises(dj.InputError, match=r"`measurement` must be `model.measurement"):
        filter.update(belief, np.zeros(2))
    with pytest.raises(dj.InputError, match="`belief`"):
        filter.predict(MODEL, (belief, None), 0.0, 1.0)


def test_a_failure_by_hand_raises():
    model, prior = swinging(sensor=0.0, spread=0.0)
    with pytest.raises(dj.NumericalError, match=r"EKF.update failed"):
        dj.EKF().update(dj.EKF().init(model, prior, 0.0), model.measurement(0.0, [0.0, 0.0]))


class Guess(NamedTuple):
    mean: jax.Array
    chol: jax.Array
    status: jax.Array


class DeadReckoning(dj.Filter):
    def init(self, model, prior, t0):
        return Guess(prior.mean, prior.chol, jnp.int32(0))

    def predict(self, model, belief, t0, t1):
        mean, status = model.dynamics.move(belief.mean, t0, t1, model.args)
        return Guess(mean, belief.chol, status)

    def update(self, belief, measurement):
        residual = measurement.residual(measurement.predict(belief.mean))
        return belief, dj.Innovation(residual, residual @ residual, jnp.zeros(()))


def test_a_filter_of_ones_own_runs_but_needs_a_link_to_smooth():
    result = dj.run_filter(DeadReckoning(), MODEL, PRIOR, DATA)
    expected = DATA.values[-1] - bob(0.0, result.mean[-1], None)
    assert_allclose(result.innovation[-1], expected)
    with pytest.raises(dj.InputError, match="DeadReckoning gives no cross-covariance"):
        dj.smooth(DeadReckoning(), MODEL, PRIOR, DATA)


def test_a_built_in_filter_takes_a_belief_of_ones_own():
    drift = dj.Transition(lambda t, x, args: 2 * x, dj.Gaussian(0.0, std=4.0))
    model = dj.Model(drift, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
    predicted = dj.EKF().predict(model, Guess(jnp.ones(1), 1.5 * jnp.eye(1), jnp.int32(0)), 0, 1)
    assert_allclose([predicted.mean[0], predicted.cov[0, 0]], [2.0, 25.0])


def test_a_prediction_without_a_factor_is_refused():
    class Point(NamedTuple):
        mean: jax.Array
        status: jax.Array

    class Forgetful(DeadReckoning):
        def predict(self, model, belief, t0, t1):
            return Point(belief.mean, belief.status)

    with pytest.raises(dj.InputError, match=r"Forgetful.predict` must .* Point has no `chol`"):
        dj.run_filter(Forgetful(), MODEL, PRIOR, DATA)


def test_a_sensor_without_a_derivative_needs_its_own_predict_measurement():
    def doubled(t, x, args):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(lambda x: 2 * x, shape, x[0], vmap_method="sequential")

    class Unscented(DeadReckoning):
        def predict_measurement(self, belief, measurement):
            return dj.UKF().predict_measurement(belief, measurement)

    still = dj.Transition(lambda t, x, args: x)
    model = dj.Model(still, dj.Sensor(doubled, dj.Gaussian(0.0, std=4.0)))
    run = (model, dj.Gaussian(1.0, std=1.5), dj.Observations([1.0], [2.0]))
    with pytest.raises(dj.InputError, match="DeadReckoning inherits `predict_measurement`"):
        dj.run_filter(DeadReckoning(), *run)
    assert_allclose(dj.run_filter(Unscented(), *run).predicted_cov, [[[25.0]]])


def test_a_gaussian_filter_has_only_two_moments():
    result = dj.run_filter(dj.EKF(), MODEL, PRIOR, DATA)
    assert_array_equal(result.central(1), np.zeros((8, 2)))
    assert_array_equal(result.central(2), result.cov)
    with pytest.raises(dj.InputError, match=r"HODAKF\(moments=4\)"):
        result.central(3)


def test_the_repr_is_short():
    result = dj.run_filter(dj.EKF(), MODEL, PRIOR, with_row(4, 2.0), gate=0.999)
    assert repr(result).startswith("FilterResult(rows=8, states=2, status=OK, rejected=1,")
    assert len(repr(result)) < 200
    assert "std=[30, 4e-05]" in repr(dj.Gaussian([0.0, 0.0], std=[30.0, 4e-5]))
    batch = jax.tree.map(lambda x: jnp.stack([x] * 3), result)
    assert repr(batch) == "FilterResult(rows=8, states=2, runs=(3,), failed=0)"
