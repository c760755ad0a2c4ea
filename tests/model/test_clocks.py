"""Rows, signals and the start on different clocks, and steps of no length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj

SENSOR = dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=1.0))
PRIOR = dj.Gaussian(0.0, std=0.1)
SECONDS = np.arange(60.0)


def driven(knots, shift=0.0):
    """The state integrates a speed of two, which a log of a minute gives."""
    speed = dj.Signal(knots + SECONDS, np.full(60, 2.0))
    return dj.Model(dj.Transition(lambda t, x, u, *, dt: x + dt * u(t + shift)), SENSOR, speed)


def rows(start):
    return dj.Observations(start + SECONDS, 2 * SECONDS)


@pytest.mark.parametrize("start", [3600.0, 345_600.0, 1.7e9])
def test_rows_far_from_zero_need_t0(start):
    for estimate in (dj.run_filter, dj.smooth):
        with pytest.raises(dj.InputError, match="`t0` must be given"):
            estimate(dj.EKF(), driven(start), PRIOR, rows(start))
    with pytest.raises(dj.InputError, match="`t0` must be given"):
        dj.Scenario(driven(start), PRIOR, start + SECONDS)
    result = dj.run_filter(dj.EKF(), driven(start), PRIOR, rows(start), t0=start)
    assert_allclose(result.mean[:, 0], 2 * SECONDS, atol=1e-9)


def test_t0_may_be_stated_as_zero():
    late = dj.Observations(3600 + SECONDS, np.full(60, np.nan))
    assert dj.run_filter(dj.EKF(), driven(3600.0), PRIOR, late, t0=0.0).mean[0, 0] == 7200


@pytest.mark.parametrize("knots", [-1000.0, 500.0])
def test_a_signal_on_another_clock_is_refused(knots):
    model = driven(knots)
    with pytest.raises(dj.InputError, match="another clock"):
        dj.run_filter(dj.EKF(), model, PRIOR, rows(0.0))
    with pytest.raises(dj.InputError, match="another clock"):
        dj.simulate(dj.Scenario(model, PRIOR, SECONDS), jax.random.key(0))
    result = dj.run_filter(dj.EKF(), model, PRIOR, rows(0.0), throw=False)
    assert result.status == dj.Status.OTHER_CLOCK


@pytest.mark.contract
def test_fits_and_flows_refuse_it_too():
    with pytest.raises(dj.InputError, match="another clock"):
        dj.fit(dj.GaussNewton(), driven(500.0), PRIOR, rows(0.0))
    speed = driven(500.0).args
    with pytest.raises(dj.InputError, match="another clock"):
        dj.flow(dj.ODE(lambda t, x, args: speed(t)), [0.0], 0.0, 60.0, order=0)


def test_a_shifted_signal_a_table_and_a_held_step_are_accepted():
    table = dj.Signal(900 + SECONDS, np.full(60, 2.0))
    held = dj.Signal([-9.0, -8.0], [0.0, 2.0])
    other = dj.Transition(lambda t, x, args, *, dt: x + dt * table(x) * held(t) / 2)
    for model in (driven(500.0, shift=500.0), dj.Model(other, SENSOR)):
        assert_allclose(dj.run_filter(dj.EKF(), model, PRIOR, rows(0.0)).mean[-1], 118)


def with_w(t, x, args, *, dt, w):
    return x + w / jnp.sqrt(dt) * dt


@pytest.mark.parametrize("step", [lambda t, x, args, *, dt: x, with_w])
def test_a_step_of_no_length_adds_no_noise(step):
    def variances(std):
        model = dj.Model(dj.Transition(step, dj.Gaussian(0.0, std=std)), SENSOR)
        blank = dj.Observations([0.0, 1.0, 1.0, 2.0], np.full(4, np.nan))
        return dj.run_filter(dj.EKF(), model, PRIOR, blank).cov[:, 0, 0]

    value, slope = jax.jvp(variances, (3.0,), (1.0,))
    assert_allclose(value, 0.01 + 9 * np.array([0, 1, 1, 2]))
    assert_allclose(slope, 6 * np.array([0, 1, 1, 2]), atol=1e-12)


@pytest.mark.contract
def test_a_flow_to_an_event_refuses_a_signal_on_another_clock():
    def to_level(first_knot, rate, level):
        signal = dj.Signal(first_knot + np.arange(200.0), np.full(200, 2.0))
        ode = dj.ODE(lambda t, x, args: x * 0 + rate(t, args))
        event = dj.Event(lambda t, x, args: x[0] - level(t, args))
        return dj.flow_to(ode, event, [0.0], 0.0, 5.0, order=0, args=signal)

    def read(t, signal):
        return signal(t)

    def one(t, signal):
        return 1.0

    assert_allclose(to_level(0.0, read, one).constant, [1.0, 0.5])
    for rate, level in [(read, one), (one, read)]:
        with pytest.raises(dj.InputError, match="another clock"):
            to_level(1e6, rate, level)
