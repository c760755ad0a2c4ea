"""The default tolerances follow each state's own scale, whatever its units."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import dajax as dj


def end_of(field, x0, t1, args=None, **settings):
    return dj.flow(dj.ODE(field, **settings), x0, 0.0, t1, 0, args=args).constant


def enzyme_and_heater(t, x, unit):
    return jnp.stack([-0.8 * unit * x[0] / (0.2 * unit + x[0]), 0.01 * (300 - x[1])])


@pytest.mark.parametrize(
    "solver",
    [None, diffrax.Tsit5(), pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)],
)
def test_a_state_of_any_size_is_as_accurate_beside_a_large_one(solver):
    expected = 0.2 * lambertw(10 * np.exp((2 - 0.8 * 6) / 0.2)).real
    for unit in (1e-140, 1e-15, 1.0, 1e15):
        end = end_of(enzyme_and_heater, [2 * unit, 290.0], 6.0, unit, solver=solver)
        np.testing.assert_allclose(end[0] / unit, expected, rtol=1e-7)


def spring(t, x, unit):
    return jnp.stack([x[1], 9.81 * unit - 7.3 * x[0] - 2 * x[1], 1 - jnp.exp(x[2] / unit)])


@pytest.mark.parametrize("order", [0, 1])
def test_states_that_settle_to_rounding_noise_cost_few_steps(order):
    def field(t, x, unit):
        return spring(t, x, unit) * jnp.array([1.0, 1.0, unit])

    for unit in (1e-20, 1.0, 1e20):
        m = dj.flow(dj.ODE(field, max_steps=400), [0.0, 0.0, unit], 0.0, 100.0, order, args=unit)
        np.testing.assert_allclose(m.constant / unit, [9.81 / 7.3, 0, 0], rtol=1e-10, atol=1e-11)


def test_a_decay_is_followed_through_a_hundred_orders():
    np.testing.assert_allclose(end_of(lambda t, x, _: -x, [1.0], 230.0), np.exp(-230), rtol=1e-7)


def test_states_that_leave_zero_or_reach_it_with_no_smoothness():
    def field(t, x, unit):
        return jnp.stack([unit, unit * (x[0] / unit) ** 0.3])

    def draining(t, x, unit):
        return -unit * jnp.maximum(x / unit, 0.0) ** 0.7

    for unit in (1e-30, 1.0):
        for start in (0.0, 1e-20 * unit):
            end = end_of(field, [0.0, start], 2.0, unit)
            np.testing.assert_allclose(end[1] / unit, 2**1.3 / 1.3, rtol=1e-8)
        assert abs(end_of(draining, [unit], 5.0, unit)[0]) < 1e-10 * unit


@pytest.mark.parametrize("count", [1, pytest.param(40, marks=pytest.mark.contract)])
def test_the_gradient_by_a_huge_parameter_at_an_equilibrium(count):
    """With 40 parameters the adjoint is used, and with one the variational equations."""

    def end(p):
        return end_of(lambda t, x, p: 1e-20 * jnp.mean(p - 3e20) - 5 * x, [0.0], 2.0, p)[0]

    gradient = jax.grad(end)(jnp.full(count, 3e20))
    np.testing.assert_allclose(gradient, 1e-20 * (1 - np.exp(-10)) / 5 / count, rtol=1e-8)


@pytest.mark.slow
def test_derivatives_and_covariances_that_grow_like_high_powers_take_few_steps():
    def variance(rate):
        def chain(t, x, args):
            return jnp.append(x[1:], -rate * jnp.sin(x[0]))

        ode = dj.ODE(chain, diffusion=np.eye(4)[:, 3:], jump_times=[0.02], max_steps=8)
        return jnp.sum(ode.process_noise(jnp.full(4, 0.5), 0.0, 0.05, None).factor[0] ** 2)

    value, slope = jax.jvp(variance, (jnp.ones(()),), (jnp.ones(()),))
    np.testing.assert_allclose(value, 0.05**7 / 252, rtol=1e-5)
    assert np.isfinite(slope)


@pytest.mark.parametrize("unroll", [False, True])
def test_an_iteration_in_the_field_does_not_loosen_the_tolerance(unroll):
    """With E - sin(E) / 2 = x, the field x' = 1 - cos(E) / 2 gives E' = 1."""

    def field(t, x, args):
        def improve(_, e):
            return e - (e - jnp.sin(e) / 2 - x) / (1 - jnp.cos(e) / 2)

        e = functools.reduce(lambda e, i: improve(i, e), range(15), x) if unroll else x
        return 1 - jnp.cos(e if unroll else jax.lax.fori_loop(0, 30, improve, e)) / 2

    end = end_of(field, [1 - np.sin(1) / 2], 15.0)
    np.testing.assert_allclose(end, 16 - np.sin(16) / 2, rtol=1e-8)
