"""Flows through jumps and kinks match differences of an independent integration.

Each model is a smooth field plus several switches, each on a random plane of its own and written in
a random way. SciPy integrates the same model from plane to plane, with the formula for each side.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import dajax as dj

CASES = int(os.environ.get("DAJAX_TEST_CASES", 1))
SPAN = 2.0
STENCIL = np.arange(-4, 5)
SPACING = 4e-3


class Way(NamedTuple):
    """A function in JAX, and its formulas below and above zero."""

    written: Callable
    below: Callable
    above: Callable


@jax.custom_jvp
def flat_step(u):
    return jnp.where(u > 0, 1.0, 0.0)


flat_step.defjvp(lambda primals, tangents: (flat_step(primals[0]), 0.0 * tangents[0]))


def pair(u):
    return jnp.stack([0.0, u, -50.0])


def table(u, knots, values, **options):
    return jnp.interp(u, np.array(knots, float), np.array(values, float), **options)


def halves(function):
    return lambda u: lax.fori_loop(0, 2, lambda _, total: total + function(u) / 2, 0.0)


STEPS = {
    "where": lambda u: jnp.where(u > 0, 1.0, 0.0),
    "cond": lambda u: lax.cond(u > 0, lambda: 1.0, lambda: 0.0),
    "copysign": lambda u: 0.5 + jnp.copysign(0.5, u),
    "quotient": lambda u: 0.5 + 0.35 * u / jnp.abs(u) / 0.7,
    "norm": lambda u: 0.5 + (0.5 * u[None] / jnp.linalg.norm(u[None]))[0],
    "rsqrt": lambda u: 0.5 + 0.5 * u * lax.rsqrt(u * u),
    "gradient of maximum": jax.grad(lambda u: jnp.maximum(u, 0.0)),
    "left of interp": lambda u: table(u, [0, 50], [1, 1], left=0.0),
    "argmax": lambda u: 1.0 * jnp.argmax(pair(u)),
    "argsort": lambda u: 1.0 * jnp.argsort(pair(u))[-1],
    "ceil": lambda u: jnp.ceil(u / 50),
    "integer": lambda u: 1.0 * (1 + u / 50).astype(int),
    "step in a loop": halves(lambda u: jnp.heaviside(u, 0.5)),
    "custom_jvp": flat_step,
}
RAMPS = {
    "maximum": lambda u: jnp.maximum(u, 0.0),
    "abs": lambda u: (u + jnp.abs(u)) / 2,
    "root of a square": lambda u: (u + jnp.sqrt(u**2)) / 2,
    "clip": lambda u: jnp.clip(u, 0.0, 50.0),
    "clamp": lambda u: lax.clamp(0.0, u, 50.0),
    "relu": jax.nn.relu,
    "interp": lambda u: table(u, [-50, 0, 50], [0, 0, 50]),
    "max": lambda u: pair(u).max(),
    "sort": lambda u: jnp.sort(pair(u))[-1],
    "cummax": lambda u: lax.cummax(pair(u))[-1],
    "ramp in a loop": halves(lambda u: u - jnp.minimum(u, 0.0)),
    "ramp in a branch": lambda u: lax.cond(u < 50, jax.nn.relu, jnp.zeros_like, u),
}
WAYS = {
    **{name: Way(x, lambda u: 0.0, lambda u: 1.0) for name, x in STEPS.items()},
    **{name: Way(x, lambda u: 0.0, lambda u: u) for name, x in RAMPS.items()},
    "drag": Way(lambda u: u * jnp.abs(u) / 3, lambda u: -(u**2) / 3, lambda u: u**2 / 3),
    "remainder": Way(lambda u: u % 9 / 9, lambda u: u / 9 + 1, lambda u: u / 9),
    "cut of arctan2": Way(
        lambda u: jnp.arctan2(u, -1.0) / 6,
        lambda u: (-np.pi - np.arctan(u)) / 6,
        lambda u: (np.pi - np.arctan(u)) / 6,
    ),
    "sawtooth": Way(
        lambda u: jnp.arctan(jnp.tan(u / 4 + np.pi / 2)) / 3,
        lambda u: (u / 4 + np.pi / 2) / 3,
        lambda u: (u / 4 - np.pi / 2) / 3,
    ),
}
# A program is compiled once, and serves all the models and centres that are drawn for it.
# Kinks alone are passed in another way at order 1, so they also get programs of their own.
DRAWN = np.random.default_rng(21).permutation(list(WAYS)).reshape(6, -1).tolist()
KINKS = [name for name in RAMPS if name not in ("interp", "ramp in a branch")]
PROGRAMS = [*((names, 3) for names in DRAWN), (KINKS[::2], 1), (KINKS[1::2], 1)]
TIERS = [*[pytest.mark.slow] * 4, (), pytest.mark.slow, (), ()]


def draw_model(rng, count):
    """The first state rises through the planes, on which the time has some effect too."""
    signs = rng.choice([-1.0, 1.0], count)
    places = rng.permutation(np.linspace(0.4, 2.4, count)) + rng.uniform(-0.1, 0.1, count)
    planes = np.c_[np.ones(count), rng.uniform(-0.1, 0.1, (count, 2)), -places]
    return {
        "planes": signs[:, None] * planes,
        "effects": rng.uniform(-1, 1, (2, count)) * [[0.2], [1.0]],
        "coupling": rng.uniform(-1, 1, (2, 2)) * [[0.2], [1.0]],
    }


def rate(library, x, model, terms):
    smooth = model["coupling"] @ library.sin(x) + library.array([1.6, 0.0])
    return smooth + model["effects"] @ library.array(terms)


def distances(library, t, x, model):
    return model["planes"] @ library.array([x[0], x[1], t, 1.0])


def by_scipy(ways, model, x):
    """The end of the path, and the planes that it crosses. None if it grazes or recrosses one."""
    sides = np.sign(distances(np, 0.0, x, model))

    def field(t, x):
        sided = zip(ways, sides, distances(np, t, x, model), strict=True)
        return rate(np, x, model, [(w.above if s > 0 else w.below)(u) for w, s, u in sided])

    def nearest(t, x):
        return (sides * distances(np, t, x, model)).min()

    nearest.terminal = True
    nearest.direction = -1
    t = 0.0
    crossed = []
    while True:
        path = solve_ivp(field, (t, SPAN), x, "DOP853", events=nearest, rtol=3e-14, atol=1e-14)
        t = path.t[-1]
        x = path.y[:, -1]
        if path.status == 0:
            return x, crossed
        crossed.append(np.argmin(sides * distances(np, t, x, model)))
        before = field(t, x)[0]
        sides[crossed[-1]] *= -1
        if min(before, field(t, x)[0]) < 0.6 or len(crossed) > len(ways):
            return None


def draw_case(rng, ways):
    """A model, a centre, a direction, and the Taylor coefficients of the flow along it."""
    while True:
        model = draw_model(rng, len(ways))
        center = rng.uniform(-1, 1, 2) * [0.2, 1.0]
        direction = rng.uniform(-1, 1, 2)
        paths = [by_scipy(ways, model, center + k * SPACING * direction) for k in STENCIL]
        # Differences need paths that all cross every plane, in one order.
        if all(x and len(x[1]) == len(ways) and x[1] == paths[0][1] for x in paths):
            fit = np.polynomial.polynomial.polyfit(STENCIL, [x[0] for x in paths], len(STENCIL) - 1)
            return model, center, direction, (fit.T / SPACING ** np.arange(len(fit))).T


@pytest.mark.parametrize(
    ("names", "order"),
    [
        pytest.param(names, order, marks=marks, id=f"{', '.join(names)} to order {order}")
        for (names, order), marks in zip(PROGRAMS, TIERS, strict=True)
    ],
)
@pytest.mark.contract
def test_flows_through_jumps_and_kinks_match_differences_of_scipy(names, order):
    ways = [WAYS[name] for name in names]

    def field(t, x, model):
        operands = distances(jnp, t, x, model)
        return rate(jnp, x, model, [way.written(operands[i]) for i, way in enumerate(ways)])

    ode = dj.ODE(field)
    rng = np.random.default_rng(list(WAYS).index(names[0]))
    for _ in range(2 * CASES):
        model, center, direction, expected = draw_case(rng, ways)
        m = dj.flow(ode, center, 0.0, SPAN, order, model, scale=1.0)
        for k in range(order + 1):
            found = np.asarray(m.tensor(k))
            for factor in range(1, k + 1):
                found = found @ direction / factor
            # Differences magnify SciPy's error of about 1e-12 by 1 / SPACING for each order.
            tolerance = 1e-7 + 1e-11 / SPACING**k
            np.testing.assert_allclose(found, expected[k], rtol=1e-6, atol=tolerance)
