"""A narrow smooth pulse in time is found wherever it lies."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax.dynamics.solvers.pulses import may_hold_pulse

# Each has an area of one, as a function of the time in widths.
SHAPES = {
    "gaussian": lambda u: jnp.exp(-(u**2)) / np.sqrt(np.pi),
    "soft box": lambda u: (jnp.tanh(4 * u + 2) - jnp.tanh(4 * u - 2)) / 2,
    "rational": lambda u: 3 / np.pi / (1 + u**2) ** 8 * 4096 / 1287 / 2,
    "in a loop": lambda u: jax.lax.fori_loop(0, 2, lambda i, s: s + 0.25 / jnp.cosh(u) ** 2, 0.0),
}
PLACES = np.random.default_rng(0).uniform(5, 95, 40)


@pytest.mark.parametrize(
    ("shape", "solver"), [*((name, None) for name in SHAPES), ("gaussian", diffrax.Tsit5())]
)
def test_a_pulse_is_found_in_a_span_of_a_hundred(shape, solver):
    def area(place, width):
        ode = dj.ODE(
            lambda t, x, args: SHAPES[shape]((t - place) / width)[None] / width, solver=solver
        )
        return dj.flow(ode, [1.0], 0.0, 100.0, 0).constant[0] - 1

    areas = jax.jit(jax.vmap(area, (0, None)))
    for width in (0.3, 0.1):
        np.testing.assert_allclose(areas(PLACES, width), 1.0, rtol=1e-7)


def test_a_pulse_of_no_height_shows_in_the_derivative_by_its_height():
    def field(t, x, args):
        return jnp.stack([x[1] * SHAPES["gaussian"]((t - x[2]) / 0.3) / 0.3, 0.0, 0.0])

    starts = np.column_stack([np.ones(4), np.zeros(4), PLACES[:4]])
    slopes = dj.flow(dj.ODE(field), starts, 0.0, 100.0, 1).tensor(1)
    np.testing.assert_allclose(slopes[:, 0, 1], 1.0, rtol=1e-7)


def test_gentle_forcing_and_distant_pulses_do_not_shorten_the_steps():
    t0, t1 = jnp.zeros(()), jnp.full((), 10.0)
    assert may_hold_pulse(lambda t: jnp.sin(3 * t) * t**2 / 7 + jnp.exp(1.0), t0, t1) is None
    assert not may_hold_pulse(lambda t: jnp.exp(-t / 5) / (2 + jnp.cos(t)), t0, t1)
    assert not may_hold_pulse(lambda t: SHAPES["gaussian"](t - 50), t0, t1)
