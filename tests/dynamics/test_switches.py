"""Kinks, hidden jumps and tables in time, and the switches that cannot be followed."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq

import dajax as dj
from dajax.dynamics.switches.finding import Switches

slow = pytest.mark.slow
contract = pytest.mark.contract
norm = jnp.linalg.norm


def switches_of(field):
    return Switches(jax.make_jaxpr(field)(0.0, jnp.ones(2)).jaxpr)


def line_in(function, offset):
    """A pattern for a line of a function of this file, counted from its first."""
    return rf"test_switches.py:{inspect.getsourcelines(function)[1] + offset}\b"


@pytest.mark.parametrize(
    "field",
    [
        lambda t, x: -x / norm(x) ** 3 + jnp.sqrt(x) + x / jnp.sqrt(x @ x + 1e-6),
        lambda t, x: jax.nn.softplus(x) + jax.nn.softmax(x) + jax.nn.logsumexp(x) + jnp.sinc(t),
        lambda t, x: jnp.linalg.solve(jnp.outer(x, x), x) * jnp.linalg.det(jnp.diag(x)),
        lambda t, x: jnp.abs(jnp.exp(x)) + jnp.nan_to_num(x) + jnp.maximum(jnp.ones(2), 0.5),
    ],
)
def test_a_smooth_field_gets_no_guard_and_no_check(field):
    found = switches_of(field)
    assert found.smooth and not (found.roots or found.loops or found.edges)


def test_a_root_gets_the_order_to_which_the_field_is_smooth():
    fields = [
        lambda t, x: x[0] / norm(x[:2]),
        lambda t, x: jnp.hypot(x[0], x[1]),
        lambda t, x: jnp.sqrt(x @ x) * x,
        lambda t, x: (x[0] ** 2 + 2 * x[1] ** 2) ** 1.5,
        lambda t, x: x / jnp.sqrt(x @ jnp.diag(jnp.array([1.0, 2.0])) @ x),
        lambda t, x: jnp.arccos(jnp.cos(x[0]) * jnp.cos(x[1])),
    ]
    roots = [root for field in fields for root in switches_of(field).roots.values()]
    assert [root.highest_order for root in roots] == [0, 1, 2, 3, 0, 1]


def test_a_pulse_in_a_log_is_met_on_any_clock():
    """The log repeats every 100, and its pulse of area 1 is at 60."""

    def field(t, x, args):
        return (
            jnp.interp(args["speed"] * (t - args["delay"]), args["knots"], log, period=100) + 0 * x
        )

    log = np.eye(100)[60]
    for speed, delay, pulses in [(1.0, 0.0, 1), (2.5, 7.0, 2), (-1.0, 0.0, 1), (1.0, 50.0, 1)]:
        args = {"speed": speed, "delay": delay, "knots": np.arange(100.0)}
        end = dj.flow(dj.ODE(field), [0.0], 0.0, 100.0, 0, args).constant
        assert_allclose(end, pulses / abs(speed), rtol=1e-10)


@slow
def test_the_knots_of_a_table_can_be_differentiated():
    def area(knots):
        ode = dj.ODE(lambda t, x, args: jnp.interp(t, knots, jnp.array([1.0, 3.0, 2.0]), 0.0, 0.0))
        return dj.flow(ode, 0.0, 0.0, 100.0, 0).constant[0]

    # The area is 2 (k1 - k0) + 2.5 (k2 - k1).
    assert_allclose(jax.grad(area)(jnp.array([60.0, 60.5, 61.0])), [-2, -0.5, 2.5], atol=1e-9)


def test_kinks_in_time_are_stops():
    ode = dj.ODE(lambda t, x, args: jnp.maximum(1 - jnp.abs(t - 60), 0) + jnp.clip(t - 99, 0, 0.5))
    assert_allclose(dj.flow(ode, 0.0, 0.0, 100.0, 0).constant, 1 + 0.375, rtol=1e-11)


def saturated(t, x, limit):
    return -jnp.clip(x, -limit, limit)


def test_a_kink_that_the_error_estimate_would_miss_is_found():
    """The kink is at t = 1, so no evaluation of a step across the interval may lie beyond it."""
    for t1 in [0.9, 1.0, 1.001, 1.1, 2.0, 30.0]:
        m = dj.flow(dj.ODE(saturated), 2.0, 0.0, t1, 1, 1.0)
        expected = [2 - t1, 1] if t1 < 1 else [np.exp(1 - t1)] * 2
        assert_allclose(m.coefficients[0], expected, rtol=2e-8)


def test_the_largest_entry_and_a_brief_contact_are_found():
    def field(t, x, args):
        bump = jnp.maximum(1 - (x[0] - 60) ** 2, 0)
        return jnp.stack([1.0, bump, jnp.stack([0.0, x[0] - 99, -x[0]]).max()])

    m = dj.flow(dj.ODE(field), [0.0, 0.0, 0.0], 0.0, 100.0, 1)
    assert_allclose(m.constant, [100, 4 / 3, 0.5], rtol=1e-9)
    assert_allclose(m.tensor(1)[:, 0], [1, 0, 1], atol=1e-7)


def test_a_kink_needs_a_guard_only_above_the_order_to_which_it_is_smooth():
    fields = [
        lambda t, x: jnp.abs(x),
        lambda t, x: x[::-1] * jnp.abs(x),
        lambda t, x: x * jnp.abs(x).sum(),
        lambda t, x: x * jnp.abs(x),
        lambda t, x: jnp.maximum(x[0] - x[1], 0) ** 3,
        lambda t, x: jnp.sqrt(jnp.maximum(x, 0)),
    ]
    orders = [sum(not switches_of(f).needs_guards(k) for k in range(1, 9)) for f in fields]
    assert orders == [1, 1, 1, 2, 3, 8]


@contract
def test_a_saturation_has_its_higher_terms_in_any_units():
    """From x = 2 it ends at exp(x - 1 - t), even if the kink is near the end of the interval."""
    for unit, t1 in [(1.0, 2.0), (1.0, 1.01), (1e-14, 2.0), (1e9, 2.0)]:
        m = dj.flow(dj.ODE(saturated), 2 * unit, 0.0, t1, 4, unit, scale=unit)
        expected = np.exp(1 - t1) / np.array([1, 1, 2, 6, 24])
        assert_allclose(m.coefficients[0] * unit ** np.arange(-1.0, 4), expected, rtol=1e-8)


@contract
def test_the_hessian_of_a_flow_through_a_kink():
    def end(p):
        return dj.flow(dj.ODE(saturated), p[:1], 0.0, 2.0, 0, p[1]).constant[0]

    at = jnp.array([2.0, 1.0])
    expected = jax.hessian(lambda p: p[1] * jnp.exp(p[0] / p[1] - 3))(at)
    assert_allclose(jax.hessian(end)(at), expected, rtol=1e-7)


@slow
@pytest.mark.parametrize("outer", ["forward", "reverse"])
def test_a_gradient_by_many_numbers_through_a_kink_and_its_derivative(outer):
    """The state rises at the mean rate p until it is one, and then grows exponentially."""

    def end(rates):
        ode = dj.ODE(lambda t, x, rates: rates.mean() + jax.nn.relu(x - 1))
        return dj.flow(ode, 0.0, 0.0, 1.0, 0, rates).constant[0]

    def exact(rates):
        return 1 + rates.mean() * jnp.expm1(1 - 1 / rates.mean())

    def curvature(function):
        if outer == "forward":
            return jax.jvp(jax.grad(function), (rates,), (rates,))[1]
        return jax.grad(lambda x: jax.grad(function)(x) @ rates)(rates)

    rates = jnp.linspace(1.0, 3.0, 40)
    assert_allclose(jax.grad(end)(rates), jax.grad(exact)(rates), rtol=1e-7)
    assert_allclose(curvature(end), curvature(exact), rtol=1e-6)


@slow
def test_a_second_order_filter_sees_the_curvature_of_a_kink():
    sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
    model = dj.Model(dj.ODE(saturated), sensor, 1.0)
    rows = dj.Observations([2.0], [np.nan])
    result = dj.run_filter(dj.HNEKF(2), model, dj.Gaussian(2.0, std=0.1), rows)
    assert_allclose(result.mean, np.exp(-1) * (1 + 0.1**2 / 2), rtol=1e-8)


@slow
def test_friction_as_a_quotient_stops_the_block_and_has_every_order():
    def block(t, x, args):
        return jnp.stack([x[1], -0.3 * x[1] / jnp.abs(x[1])])

    m = dj.flow(dj.ODE(block), [0.0, 1.0], 0.0, 9.0, 3, scale=1.0)
    dx = np.array([0.2, 0.3])
    assert_allclose(m(dx), [0.2 + 1.3**2 / 0.6, 0], atol=1e-7)


def thrown(t, x, args):
    return jnp.array([0.0, -1.0]) - norm(x) * x


@slow
def test_drag_is_right_from_rest_and_through_rest():
    along = dj.ODE(lambda t, x, args: -1 - x * jnp.abs(x))
    for start, end in [(0.0, -np.tanh(2)), (1.0, -np.tanh(2 - np.pi / 4))]:
        assert_allclose(dj.flow(along, start, 0.0, 2.0, 0).constant, end, rtol=1e-9)
        assert_allclose(
            dj.flow(dj.ODE(thrown), [0, start], 0.0, 2.0, 0).constant[1], end, rtol=1e-7
        )
    m = dj.flow(along, 1.0, 0.0, 2.0, 4)
    assert_allclose(m([0.01]), -np.tanh(2 - np.arctan(1.01)), atol=1e-9)


@slow
def test_a_tank_drains_until_it_is_empty():
    tank = dj.ODE(lambda t, x, args: -jnp.sqrt(jnp.maximum(x, 0)))
    assert_allclose(dj.flow(tank, 1.0, 0.0, [1.0, 3.0], 0).constant[:, 0], [0.25, 0], atol=1e-8)
    assert_allclose(dj.flow(tank, 1.0, 0.0, 1.0, 2).coefficients, [[0.25, 0.5, 0.125]])


def pushed(t, x, args):
    speed = norm(x)
    return jnp.array([0.0, -1.0]) - 0.3 * x / speed


def test_a_norm_that_passes_through_zero_fails_by_its_line():
    def speed(x):
        return dj.flow(dj.ODE(pushed), x, 0.0, 2.0, 1).tensor(1)[1, 1]

    assert_allclose(speed([0.0, 3.0]), 1)
    assert np.isfinite(speed([0.1, 1.0]))
    with pytest.raises(dj.NumericalError, match=line_in(pushed, 1)):
        speed([0.0, 1.0])


@slow
def test_a_norm_that_passes_through_zero_spoils_only_the_derivatives():
    def end(x):
        return dj.flow(dj.ODE(pushed), x, 0.0, 2.0, 0).constant[1]

    at = jnp.array([0.0, 1.0])
    assert_allclose(end(at), -0.7 * (2 - 1 / 1.3), rtol=1e-7)
    assert np.isnan(jax.jit(jax.grad(end))(at)).all()


def contact(t, x, args):
    return jnp.stack([x[1], -jnp.maximum(x[0], 0) * jnp.sqrt(jnp.abs(x[0]))])


@slow
def test_a_fractional_power_is_crossed_only_to_the_order_that_rounding_allows():
    """A Hertzian contact returns the speed v, after a time that goes as v**-0.2."""
    duration = 2 * 1.25**0.4 * quad(lambda s: (1 - s**2.5) ** -0.5, 0, 1)[0]

    def exact(x):
        return -x[1] * (6 + x[0] / x[1] - duration * x[1] ** -0.2)

    at = np.array([-1.0, 1.0])
    m = dj.flow(dj.ODE(contact), at, 0.0, 6.0, 2, scale=1.0)
    assert_allclose(m.tensor(2)[0], jax.hessian(exact)(at), atol=1e-5)
    with pytest.raises(dj.NumericalError, match=line_in(contact, 1)):
        dj.flow(dj.ODE(contact), at, 0.0, 6.0, 4, scale=1.0)


def counted(t, x, args):
    return 1.0 + lax.while_loop(lambda n: n + 1 < x[0], lambda n: n + 1, 0) + 0 * x


def test_a_jump_in_a_loop_of_unknown_length_fails_only_if_it_is_crossed():
    assert_allclose(dj.flow(dj.ODE(counted), 0.0, 0.0, 0.5, 1).coefficients, [[0.5, 1]])
    with pytest.raises(dj.NumericalError, match=line_in(counted, 1)):
        dj.flow(dj.ODE(counted), 0.0, 0.0, 1.25, 1)


@slow
def test_a_jump_in_a_loop_is_passed_only_if_that_jump_is_declared():
    with pytest.raises(dj.NumericalError, match=line_in(counted, 1)):
        dj.flow(dj.ODE(counted, jump_times=[0.3]), 0.0, 0.0, 1.25, 1)
    declared = dj.ODE(counted, events=[dj.Event(lambda t, x, args: x[0] - 1)])
    assert_allclose(dj.flow(declared, 0.0, 0.0, 1.25, 1).coefficients, [[1.5, 2]])


@slow
def test_an_iteration_may_change_its_number_of_passes():
    """With E - sin(E) / 2 = x, the field x' = 1 - cos(E) / 2 gives E' = 1."""

    def field(t, x, args):
        def miss(e):
            return e - jnp.sin(e) / 2 - x[0]

        def improve(e):
            return e - jnp.clip(miss(e) / (1 - jnp.cos(e) / 2), -0.3, 0.3)

        return 1 - jnp.cos(lax.while_loop(lambda e: abs(miss(e)) > 1e-13, improve, 0.0)) / 2

    first = brentq(lambda e: e - np.sin(e) / 2 - 0.4, 0, 2, xtol=1e-15)
    slope = (1 - np.cos(first + 5) / 2) / (1 - np.cos(first) / 2)
    m = dj.flow(dj.ODE(field), 0.4, 0.0, 5.0, 2)
    assert_allclose(m.coefficients[0, :2], [first + 5 - np.sin(first + 5) / 2, slope], rtol=1e-7)


@slow
def test_a_fit_names_the_line_too():
    sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.1))
    rows = dj.Observations([0.5, 1.25], [0.5, 1.5])
    with pytest.raises(dj.NumericalError, match=line_in(counted, 1)):
        dj.fit(dj.GaussNewton(), dj.Model(dj.ODE(counted), sensor), [0.0], rows)
