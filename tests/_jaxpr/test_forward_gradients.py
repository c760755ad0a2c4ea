"""Gradients by a few settings, which `jax.grad` gets from forward mode, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax._jaxpr.autodiff.forward import few_settings

TIMES = np.array([0.4, 1.0, 1.3, 2.5])
VALUES = np.array([0.9, np.nan, 0.2, 0.4])
POINT = np.array([0.7, 0.3, 0.2])


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def seeds_of(function, most=3):
    found = []

    def total(x):
        arrays = [function(x), np.ones(2)]
        found.append(few_settings(arrays, most))
        return arrays[0].sum()

    jax.grad(total)(POINT)
    return found[0] and found[0].seeds


def test_jax_still_records_how_the_arguments_follow_from_the_settings():
    matrix, constant = seeds_of(jax.jit(lambda x: jnp.outer(jnp.exp(x), x)))
    expected = jax.jacfwd(lambda x: jnp.outer(jnp.exp(x), x))(POINT)
    np.testing.assert_allclose(np.moveaxis(matrix, 0, -1), expected)
    assert constant is None
    assert seeds_of(jnp.exp, most=2) is None
    assert seeds_of(reverse_only) is None


def ours(settings, filter, unit=1.0):
    """An Ornstein-Uhlenbeck process, by its rate and two noises."""
    rate, diffusion, noise = settings
    ode = dj.ODE(lambda t, x, args: -rate * x, diffusion=unit * diffusion)
    sensor = dj.Sensor(lambda t, x, args: x / unit, dj.Gaussian(0.0, std=noise))
    given = dj.Model(ode, sensor), dj.Gaussian(unit, std=unit), dj.Observations(TIMES, VALUES)
    result = dj.run_filter(filter, *given)
    return result.log_likelihood + result.mean[-1, 0] / unit


def plain(settings):
    rate, diffusion, noise = settings
    mean, variance, total = 1.0, 1.0, 0.0
    for dt, value in zip(np.diff(TIMES, prepend=0), VALUES, strict=True):
        decay = jnp.exp(-rate * dt)
        mean = decay * mean
        variance = decay**2 * variance + diffusion**2 * (1 - decay**2) / (2 * rate)
        if np.isfinite(value):
            spread = variance + noise**2
            total += jax.scipy.stats.norm.logpdf(value, mean, spread**0.5)
            mean += variance / spread * (value - mean)
            variance *= noise**2 / spread
    return total + mean


@pytest.mark.contract
@pytest.mark.parametrize(
    ("filter", "unit"), [(dj.EKF(), 1e-12), pytest.param(dj.UKF(), 1e9, marks=pytest.mark.slow)]
)
def test_the_gradient_is_that_of_the_exact_filter_in_any_units(filter, unit):
    gradient = jax.jit(jax.grad(lambda x: ours(x, filter, unit))).trace(POINT)
    assert "reverse=True" not in str(gradient.jaxpr)
    np.testing.assert_allclose(gradient.lower().compile()(POINT), jax.grad(plain)(POINT), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "outer",
    [
        lambda f: f,
        lambda f: lambda x: jax.vmap(f)(jnp.stack([x, 2 * x])),
        jax.jacfwd,
        lambda f: jax.grad(lambda x: jax.jit(f)(x) @ POINT),
    ],
    ids=["eager", "batch", "forward", "reverse"],
)
def test_the_gradient_can_be_transformed_again(outer):
    found = outer(jax.grad(lambda x: ours(x, dj.UKF())))(POINT)
    np.testing.assert_allclose(found, outer(jax.grad(plain))(POINT), rtol=1e-6)


@pytest.mark.slow
def test_a_function_with_only_a_reverse_rule_is_still_tuned():
    def build(std):
        still = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=0.0))
        sensor = dj.Sensor(lambda t, x, args: reverse_only(x), dj.Gaussian(0.0, std=std))
        return dj.UKF(), dj.Model(still, sensor), dj.Gaussian(0.0, std=1e-6)

    data = dj.Observations([1.0, 2.0], [2.0, -2.0])
    slope = jax.grad(lambda std: dj.run_filter(*build(std), data).log_likelihood)(1.0)
    assert slope == pytest.approx(8 - 2)
    assert dj.tune(build, dj.Positive(1.0), data).params == pytest.approx(2, abs=0.01)
