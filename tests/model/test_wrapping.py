"""An angle that wraps but is not declared fails with that cause, and only when it does wrap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from dajax.model.wrapping import periods_of

TURN = 2 * np.pi
PRIOR = dj.Gaussian(3.1, std=0.1)
ACROSS = dj.Observations([1.0], [-3.1])
RIGHT = 3.1 + 0.8 * (TURN - 6.2)  # the Kalman update, the short way round


def stay(t, x, args):
    return x


def bearing(t, x, args):
    return jnp.arctan2(jnp.sin(x), jnp.cos(x))


def compass(h=bearing, std=0.05, angles=(), step=stay, space=None):
    sensor = dj.Sensor(h, dj.Gaussian(0.0, std=std), angles)
    return dj.Model(dj.Transition(step), sensor, space=space)


@pytest.mark.parametrize(
    ("function", "period"),
    [
        (lambda x: jnp.degrees(jnp.arctan2(x, 1.0)), 360),
        (lambda x: 2 * (x % 24), 48),
        (lambda x: jnp.fmod(x, 5.0), 5),
        (lambda x: x - TURN * jnp.round(x / TURN), TURN),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x % 3, lambda: x), 3),
        (lambda x: jnp.sin(jnp.arctan2(x, 1.0)), 0),
        (lambda x: jnp.round(x), 0),
    ],
)
def test_the_period_is_in_the_units_of_the_output(function, period):
    x = jnp.array([0.3])
    assert_allclose(periods_of(function, x, 0)(x).max(), period, atol=1e-12)
    assert periods_of(function, x, 1) is None


def test_sigma_points_on_both_sides_of_the_cut_do_not_hide_it():
    with pytest.raises(dj.NumericalError, match="angles="):
        dj.run_filter(dj.UKF(), compass(), PRIOR, ACROSS)


def test_a_cut_that_the_state_does_not_reach_is_ignored():
    assert periods_of(lambda x: x + jnp.array(30.0) % 24, jnp.ones(1), 0) is None


@pytest.mark.parametrize(
    ("estimate", "method"),
    [
        (dj.run_filter, dj.EKF()),
        pytest.param(dj.smooth, dj.IEKF(), marks=pytest.mark.contract),
        pytest.param(dj.fit, dj.GaussNewton(), marks=pytest.mark.contract),
    ],
    ids=["filter", "smoother", "fit"],
)
def test_a_wrap_fails_unless_it_is_declared(estimate, method):
    if estimate is dj.fit:  # whose search finds the true minimum, on the other side of the cut
        assert_allclose(estimate(method, compass(), PRIOR, ACROSS).mean % TURN, RIGHT % TURN)
    else:
        with pytest.raises(dj.NumericalError, match="angles="):
            estimate(method, compass(), PRIOR, ACROSS)
    assert_allclose(estimate(method, compass(angles=[0]), PRIOR, ACROSS).mean.ravel(), RIGHT)
    # An outlier that is no wrap is taken as it always was.
    outlier = dj.Observations([1.0], [1.1])
    assert_allclose(estimate(method, compass(), PRIOR, outlier).mean.ravel(), 1.5)


@pytest.mark.contract
def test_one_wrapped_row_of_many_fails_a_fit_from_a_rough_guess():
    values = np.append(np.full(19, 3.0), -3.1)
    with pytest.raises(dj.NumericalError, match="angles="):
        dj.fit(dj.GaussNewton(), compass(std=0.2), [1.0], dj.Observations(np.arange(20.0), values))


@pytest.mark.contract
def test_degrees_wrap_too_and_under_a_trace_set_the_status():
    model = compass(lambda t, x, args: jnp.degrees(x) % 360, std=3.0)

    def run(value):
        data = dj.Observations([1.0], value[None])
        return dj.run_filter(dj.EKF(), model, dj.Gaussian(0.02, std=0.1), data)

    statuses = jax.jit(jax.vmap(run))(jnp.array([358.0, 2.0])).status
    assert statuses.tolist() == [dj.Status.UNDECLARED_ANGLE, dj.Status.OK]
    gain = 1 / (1 + (3 / np.degrees(0.1)) ** 2)
    assert_allclose(jax.grad(lambda y: run(y).mean[0, 0])(2.0), np.radians(gain))


@pytest.mark.contract
@pytest.mark.parametrize(
    "model",
    [
        compass(stay, step=lambda t, x, args: (x + np.pi) % TURN - np.pi),
        compass(stay, space=dj.Space(angles=[0])),
    ],
    ids=["in the step", "in the space"],
)
def test_a_state_that_wraps_needs_a_sensor_that_does(model):
    with pytest.raises(dj.NumericalError, match="angles="):
        dj.run_filter(dj.EKF(), model, PRIOR, ACROSS)


def test_an_online_update_fails_too():
    belief = dj.EKF().init(compass(), PRIOR, 0.0)
    with pytest.raises(dj.NumericalError, match="angles="):
        dj.EKF().update(belief, compass().measurement(0.0, -3.1))
