"""Awkward hybrid systems, through the estimators."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj

slow = pytest.mark.slow
SENSOR = dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.01))


def still(t, x, args):
    return 0 * x


def count(t, x, args):
    return x + 1


def means(ode, x0, times, args=None, t0=0.0):
    rows = dj.Observations(times, np.full(len(times), np.nan))
    return dj.run_filter(
        dj.EKF(), dj.Model(ode, SENSOR, args), dj.Gaussian(x0, std=0.1), rows, t0
    ).mean


def test_an_event_at_or_beside_a_rows_time_happens_once():
    ode = dj.ODE(still, events=[dj.Event(lambda t, x, args: t - args, count)])
    for origin in (0.0, -0.3, 1.7e9):
        times = origin + np.array([0.1, 0.3, 0.3, 0.7])
        row = times[1]
        for dose in row + np.array([0, -1, 1, 1000]) * max(np.spacing(row), 1e-20):
            at_row = float(dose <= row)
            assert_allclose(means(ode, [0.0], times, dose, origin)[:, 0], [0, at_row, at_row, 1])


def test_a_fast_condition_on_slow_dynamics_is_met_every_time():
    ode = dj.ODE(still, events=[dj.Event(lambda t, x, args: jnp.sin(args * t), count, 1)])
    for rate in np.random.default_rng(0).uniform(1, 300, 20):
        for t0 in (0.0, np.pi / 2 / rate):
            assert dj.flow(ode, 0.0, t0, 10.0, 0, rate).constant == 10 * rate // (2 * np.pi)


@slow
def test_events_on_one_surface_all_happen_in_order():
    def at_one(t, x, args):
        return t - 1

    events = [dj.Event(at_one, count), dj.Event(at_one), dj.Event(at_one, lambda t, x, a: 3 * x)]
    m = dj.flow(dj.ODE(lambda t, x, args: 1.0 * (t > 1), events=events), 1.0, 0.0, 2.0, 1)
    assert_allclose(m.coefficients, [[7, 3]])


@slow
def test_a_thermostat_keeps_its_mode_in_the_state():
    on = dj.Event(lambda t, x, args: x[0] - 1, lambda t, x, args: x.at[1].set(3.0), -1)
    off = dj.Event(lambda t, x, args: x[0] - 2, lambda t, x, args: x.at[1].set(0.0), 1)
    ode = dj.ODE(lambda t, x, args: jnp.stack([x[1] - x[0], 0.0]), events=[on, off])
    # Each half of a cycle takes log 2, so after any whole number of cycles nothing has changed.
    m = dj.flow(ode, [1.5, 0.0], 0.0, 200 * np.log(2), 2, scale=1.0)
    assert_allclose(
        [m.constant[0], m.tensor(1)[0, 0], m.tensor(2)[0, 0, 0]], [1.5, 1, 0], atol=1e-6
    )


@slow
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("hold", ["previous", "linear"])
def test_a_tank_overflows_and_drains(declared, hold):
    def tank(t, x, u):
        return jnp.where((x >= 1) & (u(t) > 0), 0.0, u(t))

    u = dj.Signal([0, 2, 4], [1, 1, -1] if hold == "linear" else [1, -0.125, -1], hold)
    ode = dj.ODE(tank, events=[dj.Event(lambda t, x, u: x[0] - 1)] * declared)
    m = dj.flow(ode, 0.2, 0.0, [0.5, 1.5, 4.0], 2, u)
    expected = [[0.7, 1, 0], [1, 0, 0], [0.5 if hold == "linear" else 0.75, 0, 0]]
    assert_allclose(m.coefficients[:, 0], expected, atol=1e-8)


@slow
def test_the_delay_of_an_input_is_estimated_from_a_guess_of_none():
    u, times = dj.Signal([0, 1, 2, 3], [0, 1, -1, 2]), np.arange(1, 9) / 2
    model = dj.Model(dj.ODE(lambda t, x, args: u(t - args["delay"])), SENSOR, {"delay": 0.0})
    values = np.interp(times - 0.2, [0, 1, 2, 3, 4], [0, 0, 1, 0, 2])
    fit = dj.fit(
        dj.GaussNewton(), dj.augment(model, "delay"), [0.1, 0.0], dj.Observations(times, values)
    )
    assert_allclose(fit.mean, [0, 0.2], atol=1e-8)


@slow
def test_the_values_of_an_input_are_estimated():
    args, times = {"u": dj.Signal([0, 1, 2], [0, 0, 0], "linear")}, np.arange(1, 7) / 2
    model = dj.augment(dj.Model(dj.ODE(lambda t, x, args: args["u"](t)), SENSOR, args), "u.values")
    values = np.where(times <= 2, times + times**2 / 2, 4 + 3 * (times - 2))
    fit = dj.fit(dj.GaussNewton(), model, np.zeros(4), dj.Observations(times, values))
    assert_allclose(fit.mean, [0, 1, 2, 3], atol=1e-8)


@slow
def test_a_stiff_solver_takes_inputs_and_events():
    u, refill = (
        dj.Signal([0, 1], [0, 1]),
        dj.Event(lambda t, x, args: x[0] - 0.5, lambda t, x, a: x.at[1].set(x[1] + 1)),
    )
    ode = dj.ODE(
        lambda t, x, a: jnp.stack([1e4 * (u(t) - x[0]), 1.0]),
        1e-7,
        1e-9,
        solver=diffrax.Kvaerno5(),
        events=[refill],
    )
    assert_allclose(dj.flow(ode, [0.0, 0.0], 0.0, 2.0, 0).constant, [1, 3], rtol=1e-6)


@slow
def test_the_state_slides_along_a_curved_surface_and_along_two_at_once():
    def spiral(t, x, args):
        return jnp.stack([-x[1], x[0]]) - jnp.sign(x @ x - 1) * x

    m = dj.flow(dj.ODE(spiral), [2.0, 0.0], 0.0, 5.0, 1)
    assert_allclose(m.constant, [np.cos(5), np.sin(5)], atol=1e-6)
    assert_allclose(m.tensor(1), [[0, -np.sin(5) / 2], [0, np.cos(5) / 2]], atol=1e-5)
    coupled = dj.ODE(lambda t, x, args: 0.1 - np.array([[1, 0.3], [0.3, 1]]) @ jnp.sign(x), steps=4)
    assert_allclose(dj.flow(coupled, [0.5, -1.0], 0.0, 5.0, 1).coefficients, 0, atol=1e-6)


@slow
def test_a_branch_that_is_continuous_or_never_taken_changes_nothing():
    def guarded(t, x, args):
        return jnp.where(x > 0, -jnp.sqrt(jnp.where(x > 0, x, 1.0)) * x, -x)

    plain = dj.flow(dj.ODE(lambda t, x, args: -jnp.sqrt(x) * x, steps=3), 1.0, 0.0, 1.0, 3)
    ode = dj.ODE(guarded, steps=3)
    assert_allclose(dj.flow(ode, 1.0, 0.0, 1.0, 3).coefficients, plain.coefficients, rtol=1e-10)
    assert_allclose(dj.flow(ode, 0.0, 0.0, 1.0, 3).coefficients[0, :2], [0, np.exp(-1)], atol=1e-9)
    settling = dj.ODE(lambda t, x, args: jnp.where(x < 10, 10 - x, 2 * (10 - x)))
    assert_allclose(dj.flow(settling, 0.0, 0.0, 100.0, 1).coefficients, [[10, 0]], atol=1e-6)


@slow
def test_a_study_of_a_driven_ball_is_consistent():
    wind = dj.Signal([0, 0.6, 1.2], [0, 2, -1])
    bounce = dj.Event(lambda t, x, args: x[0], lambda t, x, args: x * jnp.array([1, -0.9]), -1)
    ode = dj.ODE(
        lambda t, x, a: jnp.stack([x[1], wind(t) - 9.8]), events=[bounce], diffusion=[[0.0], [0.02]]
    )
    scenario = dj.Scenario(
        dj.Model(ode, SENSOR), dj.Gaussian([1.0, 0.0], std=0.01), [0.3, 0.7, 1.0, 1.8]
    )
    study = dj.monte_carlo(dj.EKF(), scenario, 500, jax.random.key(0))
    low, high = study.nees_bounds(0.9999)
    assert study.failed == 0 and ((low < study.nees) & (study.nees < high)).all()


def faster(t, x, args):
    return jnp.where(x < 1, 1.0, 3.0)


@slow
def test_maps_of_one_path_notice_that_another_meets_a_switch():
    model, rows = dj.Model(dj.ODE(faster), SENSOR), dj.Observations([0.5], [np.nan])
    near, far = (dj.Gaussian(x, std=0.01) for x in (0.3, 0.8))
    assert_allclose(dj.run_filter(dj.HAEKF(1, [0.0]), model, near, rows).mean, 0.8)
    assert (
        dj.run_filter(dj.HAEKF(1, [0.0]), model, far, rows, throw=False).status
        == dj.Status.OUT_OF_RANGE
    )
    pieces, x = (
        dj.split_flow(model.dynamics, 0.3, 0.65, 0.0, 0.5, 2, 1e-3),
        np.linspace(-0.35, 0.95, 99),
    )
    assert_allclose(pieces(x[:, None] - 0.3)[:, 0], np.maximum(x + 0.5, 3 * x - 0.5), atol=1e-3)


def cascade(t, x, u):
    upper, lower = 0.05 * jnp.sqrt(x)
    rise = 0.05 * u(t) - upper
    overflow = jnp.where(x[0] >= 10, jnp.maximum(rise, 0), 0)
    fill = upper + overflow / 2 - lower
    return jnp.array([rise - overflow, jnp.where(x[1] >= 10, jnp.minimum(fill, 0), fill)])


@slow
@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Bosh3(), "steps": 1}])
@pytest.mark.parametrize("hold", ["previous", "linear"])
def test_two_tanks_that_often_overflow_follow_a_plain_integration(options, hold):
    times, rng = 4.0 * np.arange(300), np.random.default_rng(0)
    ode, phases = dj.ODE(cascade, **options), rng.uniform(0, 6, (8, 2, 1))
    for voltage in 3.3 + np.sin(times / 40 + phases[:, 0]) + np.sin(times / 17 + phases[:, 1]):
        u = dj.Signal(times, voltage, hold)

        def euler(x, t, u=u):
            return (jnp.minimum(x + 0.01 * cascade(t, x, u), 10.0),) * 2

        expected = jax.lax.scan(euler, jnp.array([5.0, 5.0]), (np.arange(119_600) + 0.5) / 100)[1]
        m = dj.flow(ode, [5.0, 5.0], 0.0, times[1:], 1, u)
        assert expected.max(axis=0).tolist() == [10, 10]
        assert_allclose(m.constant, expected[399::400], atol=2e-3)


@pytest.mark.parametrize("level", [np.nan, 0.5], ids=["from the start", "on the way"])
def test_a_condition_that_is_nan_fails(level):
    event = dj.Event(lambda t, x, args: 1 + jnp.sqrt(args - x[0]), lambda t, x, args: -x)
    ode = dj.ODE(lambda t, x, args: jnp.ones(1), events=[event])
    with pytest.raises(dj.NumericalError) as caught:
        dj.flow(ode, [0.0], 0.0, 1.0, order=0, args=level)
    assert caught.value.status == dj.Status.NOT_FINITE
