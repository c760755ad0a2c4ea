"""Sigmoids of the state that are nearly jumps, and jumps that no switch shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from dajax.dynamics.switches.finding import Switches

slow = pytest.mark.slow
contract = pytest.mark.contract

# Each is the sign of v, rounded off over a width.
SIGNS = {
    "tanh": lambda v, width: jnp.tanh(v / width),
    "logistic": lambda v, width: 2 * jax.nn.sigmoid(v / width) - 1,
    "root": lambda v, width: v / jnp.sqrt(v**2 + width**2),
    "abs": lambda v, width: v / (jnp.abs(v) + width),
}


def thrown(name):
    """A body rises against friction and falls. At t = 2 its speed is v / 3 - 1."""
    return dj.ODE(lambda t, x, width: jnp.stack([x[1], -1 - SIGNS[name](x[1], width) / 2]))


def last_derivative(ode, order, width):
    m = dj.flow(ode, [0.0, 1.0], 0.0, 2.0, order, jnp.asarray(width))
    return m.tensor(order)[(1,) * (order + 1)]


@pytest.mark.parametrize(
    "name", ["tanh", *(pytest.param(name, marks=slow) for name in list(SIGNS)[1:])]
)
def test_a_steep_sigmoid_shifts_the_time_of_crossing_or_fails(name):
    ode = thrown(name)
    for width in (1e-8, 1e-8 if name == "root" else 1e-11):
        assert_allclose(last_derivative(ode, 1, width), 1 / 3, rtol=1e-5)
    with pytest.raises(dj.NumericalError, match=r"test_steepness.py.*too steep"):
        last_derivative(ode, 1, 1e-30)


@contract
@pytest.mark.parametrize("count", [1, pytest.param(40, marks=slow)])
def test_a_gradient_through_a_steep_sigmoid(count):
    """With 40 parameters the adjoint is used. The last speed is (1 / (1 + b) - 2) (1 - b)."""

    def speed(brakes):
        ode = dj.ODE(lambda t, v, brakes: -1 - brakes.mean() * jnp.tanh(1e10 * v))
        return dj.flow(ode, 1.0, 0.0, 2.0, 0, brakes).constant[0]

    assert_allclose(jax.grad(speed)(jnp.full(count, 0.5)).sum(), 2 - 2 / 1.5**2, rtol=1e-5)


@contract
@pytest.mark.parametrize("name", ["tanh", pytest.param("logistic", marks=slow)])
def test_the_noise_in_the_tails_of_a_sigmoid_is_not_chased(name):
    ode = thrown(name)
    for width in (0.02, 0.01):
        assert abs(last_derivative(ode, 3, width)) < 1e-5
    with pytest.raises(dj.NumericalError, match="too steep"):
        last_derivative(ode, 3, 1e-5)


@slow
def test_terms_that_cancel_beyond_their_digits_fail():
    """The end is a constant times the cube of the start, however steep the change of rate."""
    ode = dj.ODE(lambda t, x, k: x * (2 + jnp.tanh(k * (x - 1))))
    m = dj.flow(ode, 0.6, 0.0, 1.0, 3, jnp.asarray(1e2))
    assert_allclose(m.tensor(3).ravel(), 6 * m.constant / 0.6**3, rtol=1e-4)
    with pytest.raises(dj.NumericalError, match="too steep"):
        dj.flow(ode, 0.6, 0.0, 1.0, 3, jnp.asarray(1e4))


def integral(function, start, order):
    """The map of the integral of a function from `start` to `start + 1`."""
    ode = dj.ODE(lambda t, x, args: jnp.stack([1.0, function(x[0])]))
    return dj.flow(ode, [start, 0.0], 0.0, 1.0, order)


def swapped(u):
    return jnp.array([[0.0, 1.0], [1.0, 0.0]]) * u


@pytest.mark.parametrize(
    ("function", "order"),
    [
        (lambda u: jnp.arctan(1 / u), 1),
        pytest.param(lambda u: jnp.tanh(0.1 / u), 1, marks=slow),
        pytest.param(lambda u: jnp.angle(u + 0j), 1, marks=slow),
        pytest.param(lambda u: jnp.where(jnp.isnan(jnp.sqrt(u)), 1.0, 3.0), 1, marks=slow),
        pytest.param(lambda u: jnp.exp(jnp.log(u * u) / 2), 2, marks=slow),
        pytest.param(lambda u: jnp.linalg.eigvalsh(swapped(u))[1], 2, marks=slow),
        pytest.param(lambda u: jnp.linalg.svdvals(u * jnp.ones((1, 1)))[0], 2, marks=slow),
    ],
)
def test_a_hidden_switch_fails_only_if_it_is_crossed(function, order):
    slope = integral(function, 0.3, order).tensor(1)[1, 0]
    assert_allclose(slope, function(1.3) - function(0.3), atol=1e-8)
    with pytest.raises(dj.NumericalError, match=r"not smooth, at .*test_steepness.py"):
        integral(function, -0.3, order)


@slow
@pytest.mark.parametrize(
    "function",
    [
        lambda u: jnp.cos(jnp.arctan(1 / u)) + 1,
        lambda u: jnp.arctan(1 / u) + jnp.where(u < 0, np.pi, 0.0),
        lambda u: u * jnp.tanh(1e20 * u),
        lambda u: jnp.linalg.eigvalsh(swapped(u))[1],
    ],
)
def test_a_field_that_stays_continuous_has_its_first_derivative(function):
    slope = integral(function, -0.3, 1).tensor(1)[1, 0]
    assert_allclose(slope, function(0.7) - function(-0.3), rtol=1e-6)


@slow
def test_an_argument_may_jump_at_a_switch_of_the_state_or_the_time():
    def field(t, x, args):
        table = jnp.where(t < 0.5, 1.0, -5.0)
        return jnp.stack([1.0, jnp.tanh(100 * jnp.sign(x[0])), jnp.tanh(100 * (x[0] + table))])

    m = dj.flow(dj.ODE(field), [-0.3, 0.0, 0.0], 0.0, 1.0, 1)
    assert_allclose(m.constant, [0.7, 0.4, 0], atol=1e-9)
    assert_allclose(m.tensor(1)[:, 0], [1, 2, 0], atol=1e-9)


@slow
def test_a_pole_in_a_branch_that_is_not_taken_does_no_harm():
    def function(u):
        return jnp.where(u > 5, jnp.arctan(1 / u), jnp.sin(u))

    curvature = integral(function, -0.3, 2).tensor(2)[1, 0, 0]
    assert_allclose(curvature, np.cos(0.7) - np.cos(-0.3), rtol=1e-6)


def test_gravity_has_no_sigmoid():
    def field(t, x):
        return x / jnp.linalg.norm(x) ** 3 + x / (x @ x + 0.1) ** 1.5 + jnp.exp(-x) + jnp.tanh(t)

    assert not Switches(jax.make_jaxpr(field)(0.0, jnp.ones(2)).jaxpr).sigmoids


def test_a_norm_with_a_literal_zero():
    ode = dj.ODE(lambda t, x, args: -jnp.hypot(x, 0.0) * x)
    assert_allclose(dj.flow(ode, 1.0, 0.0, 1.0, 1).coefficients, [[0.5, 0.25]])
