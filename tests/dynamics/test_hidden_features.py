"""Features of a field that are too narrow for a step to see, or that no switch shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import dajax as dj

slow = pytest.mark.slow


def integral(function, start, order, **settings):
    """The map of the integral of a function from `start` to `start + 1`."""
    ode = dj.ODE(lambda t, x, args: jnp.stack([1.0, function(x[0])]), **settings)
    return dj.flow(ode, [start, 0.0], 0.0, 1.0, order, scale=1.0)


@pytest.mark.parametrize(
    "ramp",
    [
        lambda u, k: jax.nn.softplus(k * u) / k,
        pytest.param(lambda u, k: (u + jnp.sqrt(u**2 + k**-2)) / 2, marks=slow),
    ],
)
def test_a_sharply_rounded_kink_has_its_second_derivative_or_fails(ramp):
    assert_allclose(integral(lambda u: ramp(u, 1e11), -0.3, 2).tensor(2)[1, 0, 0], 1, rtol=1e-4)
    with pytest.raises(dj.NumericalError, match="too steep"):
        integral(lambda u: ramp(u, 1e30), -0.3, 2)


@pytest.mark.parametrize(
    ("bump", "area"),
    [
        (lambda u: jnp.exp(-(u**2)), np.sqrt(np.pi)),
        (lambda u: jnp.tanh(u + 3) - jnp.tanh(u - 3), 12),
        pytest.param(lambda u: 1 - jnp.tanh(u) ** 2, 2, marks=slow),
        pytest.param(lambda u: 1 / jnp.cosh(u) ** 2, 2, marks=slow),
    ],
)
def test_a_narrow_bump_in_the_state_is_found(bump, area):
    width = 1e-3
    end = integral(lambda u: bump(u / width), -0.437, 0, atol=1e-13).constant
    assert_allclose(end[1], area * width, rtol=1e-6)


def test_a_pulse_that_is_made_by_squaring_is_found():
    def field(t, x, args):
        pulse = jnp.cos((t - 0.437) * np.pi)
        for _ in range(15):
            pulse = pulse * pulse
        return pulse + 0 * x

    area = np.prod(1 - 1 / np.arange(2, 2**15 + 1, 2))  # Wallis's integral
    assert_allclose(dj.flow(dj.ODE(field, atol=1e-13), 0.0, 0.0, 1.0, 0).constant, area, rtol=1e-6)


@jax.custom_jvp
def step_on_the_host(u):
    shape = jax.ShapeDtypeStruct((), float)
    return jax.pure_callback(lambda u: 1.0 + (u > 0), shape, u)


step_on_the_host.defjvp(lambda u, du: (step_on_the_host(u[0]), 0 * du[0]))


def sigmoid_in_a_loop(u):
    def one_pass(state):
        return state[0] + 1, 2 + jnp.tanh(1e15 * u)

    return lax.while_loop(lambda state: state[0] < 1, one_pass, (0, 0.0))[1]


def first_eigenvector(u):
    return 1 + jnp.linalg.eigh(jnp.diag(jnp.stack([u, -u])))[1][0, 0] ** 2


@pytest.mark.parametrize(
    "function",
    [
        step_on_the_host,
        pytest.param(sigmoid_in_a_loop, marks=slow),
        pytest.param(first_eigenvector, marks=slow),
        pytest.param(lambda u: 1 + jax.nn.softmax(1e15 * jnp.stack([u, -u]))[0], marks=slow),
    ],
)
def test_a_jump_inside_an_opaque_operation_fails_only_if_it_is_crossed(function):
    assert_allclose(integral(function, 0.3, 1).tensor(1)[1], [0, 1], atol=1e-9)
    for start in (-0.3, -0.437, -0.81):
        with pytest.raises(dj.NumericalError, match=r"not smooth, at .*test_hidden_features.py"):
            integral(function, start, 1)


def test_fixed_steps_that_leap_over_a_sigmoid_fail():
    slope = integral(lambda u: jnp.tanh(3 * u), -0.33, 1, steps=10).tensor(1)[1, 0]
    assert_allclose(slope, np.tanh(3 * 0.67) + np.tanh(3 * 0.33), rtol=1e-8)
    with pytest.raises(dj.NumericalError, match="too steep"):
        integral(lambda u: jnp.tanh(1e6 * u), -0.33, 1, steps=10)


def test_the_cube_root_of_a_cube_has_a_slope_at_zero():
    ode = dj.ODE(lambda t, x, args: jnp.cbrt(x**3))
    assert_allclose(dj.flow(ode, 0.0, 0.0, 1.0, 1).tensor(1), np.e)
