import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj

NOISE = dj.Gaussian([0.0, 0.0], [[4.0, 1.0], [1.0, 1.0]])


def decay(t, x, args):
    return -args["rate"] * x


def biased(t, x, args):
    return x[0] + args["sensor"]["bias"]


MODEL = dj.Model(
    dj.ODE(decay),
    dj.Sensor(biased, NOISE, angles=(1,)),
    {"rate": 1.0, "sensor": {"bias": np.zeros(2)}},
)


def test_augmented_parameters_are_expanded_and_observed():
    model = dj.augment(dj.augment(MODEL, "sensor.bias"), "rate")
    m = dj.flow(model.dynamics, [3.0, 0.1, 0.2, 0.5], 0.0, 2.0, 2, args=model.args)
    np.testing.assert_allclose(m.constant, [3 / np.e, 0.1, 0.2, 0.5])
    np.testing.assert_allclose(m.coefficient((1, 0, 0, 1)), [-2 / np.e, 0, 0, 0], atol=1e-10)
    np.testing.assert_allclose(model.observe(0.0, m.center), [3.1, 3.2])


def test_a_row_masks_wraps_and_rescales():
    row = MODEL.measurement(0.0, [np.nan, 3.1], std=[1.0, 3.0])
    np.testing.assert_allclose(row.residual(row.predict(jnp.array([-3.1]))), [0, 6.2 - 2 * np.pi])
    np.testing.assert_allclose(row.noise_factor @ row.noise_factor.T, [[0, 0], [0, 9]])


def test_observations_take_lists_and_slice():
    data = dj.Observations([0, 1, 1], [1, np.nan, 3], std=[1, 2, 3], context={"site": [7, 8, 9]})
    last = data[-1]
    assert (len(data), last.values.shape, last.std[0, 0], last.context["site"][0]) == (
        3,
        (1, 1),
        3,
        9,
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Observations([0, 2, 1], [1, 2, 3]), "from 2.0 to 1.0 at row 2"),
        (lambda: dj.Observations([], []), "at least one"),
        (lambda: dj.Observations([0, 1], np.ones((3, 2))), "`values`"),
        (lambda: dj.Observations([0, 1], [1, np.inf]), "`values` must be finite"),
        (lambda: dj.Observations([0, 1], [1, 2], std=[1, -2]), "`std`"),
        (lambda: dj.Observations([0, 1], [1, 2], context={"site": ["a", "b"]}), "site"),
        (lambda: dj.Sensor(biased, NOISE, angles=(2,)), "`angles`"),
        (lambda: dj.Sensor(biased, np.eye(2)), "Gaussian"),
        (lambda: dj.Model(decay, MODEL.sensor), r"ODE\(field\)"),
        (lambda: dj.augment(MODEL, "rat"), "Did you mean 'rate'"),
        (lambda: dj.augment(MODEL, "rate", "rate"), "already"),
        (lambda: dj.augment(MODEL, "rate").observe(0.0, jnp.ones(1)), "augment"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


@pytest.mark.parametrize("given", [{"angles": [-1]}, {"space": dj.Space(angles=[1])}])
def test_a_sensors_angles_are_its_space(given):
    sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=[1.0, 1.0]), **given)
    assert sensor.angles == (1,)
    difference = sensor.space.minus(np.array([3.0, 3.0]), np.array([-3.0, -3.0]))
    np.testing.assert_allclose(difference, [6.0, 6.0 - 2 * np.pi])


def test_slips_that_would_wrap_the_wrong_thing_or_turn_a_gate_off_are_refused():
    def bearing(turn):
        return lambda t, x, args: turn / (2 * np.pi) * jnp.arctan2(x[1], x[0]) % turn

    def run(turn, **keywords):
        sensor = dj.Sensor(bearing(turn), dj.Gaussian(0.0, std=turn / 100), angles=[0])
        model = dj.Model(dj.Transition(lambda t, x, args: x), sensor)
        data = dj.Observations([1.0], [20.5 * turn])
        return dj.run_filter(dj.EKF(), model, dj.Gaussian([-9.0, 0.0], std=0.1), data, **keywords)

    assert run(2 * np.pi).ok  # radians may hold any number of turns
    with pytest.raises(dj.InputError, match="wraps at 360"):
        run(360.0)
    with pytest.raises(dj.InputError, match="`gate` must be a number"):
        run(2 * np.pi, gate=True)
    with pytest.raises(dj.InputError, match="indices"):
        dj.Sensor(bearing(360.0), dj.Gaussian([0.0, 0.0], std=1.0), angles=[True, False])
    with pytest.raises(dj.InputError, match="indices"):
        dj.Space(angles=[True, False])
