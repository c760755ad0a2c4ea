"""Maps equal nested `jacfwd`, for random programs, at centres from 1e-300 to 1e12."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import DOP853

import dajax as dj

CASES = int(os.environ.get("DAJAX_TEST_CASES", 1))
SIZE, ORDER, LENGTH = 3, 3, 6


def growth(a):
    """At `a`, its derivatives bound those of each bounded function below."""
    return 3 * jnp.exp(2 * (a - lax.stop_gradient(a)))


# Each operation, and one whose derivatives at positive operands bound every term of its own.
OPERATIONS, MAJORANTS = zip(
    (lambda a, b: a + b, lambda a, b: a + b),
    (lambda a, b: a - 0.5 * b, lambda a, b: a + b),
    (lambda a, b: a * b, lambda a, b: a * b),
    (lambda a, b: a * jnp.sin(b), lambda a, b: a * growth(b)),
    (lambda a, b: a * jnp.cos(b), lambda a, b: a * growth(b)),
    (lambda a, b: a / (2 + jnp.cos(b)), lambda a, b: a * growth(b)),
    (lambda a, b: jnp.exp(jnp.sin(a)), lambda a, b: growth(a)),
    (lambda a, b: jnp.log(2 + jnp.sin(a)) * b, lambda a, b: growth(a) * b),
    strict=True,
)


def run(program, x, operations=OPERATIONS):
    """The program is an array, so that all programs share one compilation."""

    def step(values, line):
        operation, a, b = line
        return jnp.append(values[1:], lax.switch(operation, operations, values[a], values[b])), None

    return lax.scan(step, jnp.tile(x, 2), program)[0][-SIZE:]


def random_program(rng):
    operands = rng.integers(2 * SIZE, size=(LENGTH, 2))
    return np.column_stack([rng.integers(len(OPERATIONS), size=LENGTH), operands])


def random_centre(rng, largest):
    """Each entry is zero, tiny, ordinary or of any size."""
    exponents = [-np.inf, rng.uniform(-300, -20), 0.0, 0.0, *rng.uniform(-20, largest, 2)]
    return rng.uniform(-1, 1, SIZE) * 10.0 ** rng.choice(exponents, SIZE)


def nested_jacfwd(function, x):
    tensors = [function(x)]
    for _ in range(ORDER):
        function = jax.jacfwd(function)
        tensors.append(function(x))
    return tensors


def tensors_of(m, units):
    """The map's tensors, by variables that are measured in `units`."""
    powers = [functools.reduce(jnp.kron, [units] * k, jnp.ones(1)) for k in range(ORDER + 1)]
    return [m.tensor(k) * powers[k].reshape(1, *[SIZE] * k) for k in range(ORDER + 1)]


@pytest.mark.contract
def test_expand_equals_nested_jacfwd():
    @jax.jit
    def both(program, centre, units):
        found = dj.expand(lambda x: run(program, x / units), centre * units, ORDER)
        sizes = nested_jacfwd(functools.partial(run, program, operations=MAJORANTS), abs(centre))
        expected = nested_jacfwd(functools.partial(run, program), centre)
        return tensors_of(found, units), expected, sizes

    rng = np.random.default_rng(0)
    for _ in range(200 * CASES):
        # A power of two changes no digit, and sin(1e12) needs all of them.
        units = 2.0 ** rng.integers(-20, 40, SIZE) if rng.random() < 0.5 else np.ones(SIZE)
        case = (random_program(rng), random_centre(rng, 12), units)
        # Each entry is right to the rounding of its own terms, so one with no terms is zero.
        for found, expected, size in zip(*jax.device_get(both(*case)), strict=True):
            assert (np.abs(found - expected) <= 1e-14 * size + 1e-250).all(), case


def field(t, x, weights):
    """A sparse random mix of terms. The first state enters linearly, so it may be of any size."""
    a, b, c = x
    terms = [
        [a, a * jnp.sin(b), a * jnp.cos(c), b * jnp.sin(c)],
        [jnp.sin(c), jnp.cos(b), b * jnp.cos(c), jnp.sin(b) * jnp.sin(c)],
        [jnp.sin(b), c, jnp.sin(c) ** 2, jnp.cos(b) * c],
    ]
    return jnp.sum(weights * jnp.array(terms), axis=1)


def runge_kutta(weights, x, steps=100):
    """Equal steps of order eight, with SciPy's tableau."""

    def step(x, _):
        def stage(rates, i):
            point = x + jnp.asarray(DOP853.A)[i] @ rates / steps
            return rates.at[i].set(field(0.0, point, weights)), None

        rates = lax.scan(stage, jnp.zeros((len(DOP853.B), SIZE)), np.arange(len(DOP853.B)))[0]
        return x + DOP853.B @ rates / steps, None

    return lax.scan(step, x, length=steps)[0]


@pytest.mark.slow
def test_flow_equals_nested_jacfwd():
    @jax.jit
    def both(weights, centre, units):
        ode = dj.ODE(lambda t, x, args: units * field(t, x / units, weights))
        found = dj.flow(ode, centre * units, 0.0, 1.0, ORDER) / units
        return tensors_of(found, units), nested_jacfwd(
            functools.partial(runge_kutta, weights), centre
        )

    rng = np.random.default_rng(1)
    for _ in range(40 * CASES):
        weights = rng.uniform(-2, 2, (SIZE, 4)) * (rng.random((SIZE, 4)) < 0.5)
        centre = np.append(random_centre(rng, 12)[0], random_centre(rng, 0)[1:])
        units = 2.0 ** rng.integers(0, 40, SIZE) if rng.random() < 0.5 else np.ones(SIZE)
        case = (weights, centre, units)
        # Each order of each state is judged by its largest entry, or by that of a lower order.
        largest = np.zeros((SIZE, 1))
        for tensors in zip(*jax.device_get(both(*case)), strict=True):
            found, expected = (tensor.reshape(SIZE, -1) for tensor in tensors)
            largest = np.maximum(largest, np.abs(expected).max(axis=1, keepdims=True))
            assert (np.abs(found - expected) <= 1e-7 * largest + 1e-290).all(), case


def test_a_coefficient_that_the_structure_makes_zero_is_exactly_zero():
    m = dj.expand(lambda x: jnp.exp(1e6 * x[0]) + jnp.sin(x[1]) + x[0] * x[1], [1e-9, 0.3], 4)
    mixed = m.exponents.all(axis=1)
    np.testing.assert_array_equal(m.coefficients[mixed], [1, 0, 0, 0, 0, 0])


def test_a_power_whose_value_underflows_keeps_its_derivatives():
    np.testing.assert_allclose(dj.expand(lambda x: x**1.5, 1e-300, 2).tensor(2), [[0.75e150]])


def test_an_inverse_in_units_that_mislead_the_pivots():
    m = dj.expand(lambda x: jnp.stack([1e30 * (1e-20 * x[0] + x[1]), x[0] + x[1]]), [0.0, 0.0], 1)
    np.testing.assert_allclose(m.inverse().tensor(1), [[-1e-30, 1], [1e-30, -1e-20]], rtol=1e-12)


def decay(t, x, args):
    return jnp.stack([-x[1] * x[0], 0 * x[1]])


@pytest.mark.slow
def test_only_the_maps_in_doubt_are_replaced_in_a_batch_of_times_and_its_derivative():
    def coefficients(x0):
        return dj.flow(dj.ODE(decay), x0, 0.0, [0.5, 2.0], 3).coefficients[..., 0, :]

    def exact(x0):
        return dj.expand(lambda x: x[0] * jnp.exp(-x[1] * np.array([0.5, 2.0])), x0, 3).coefficients

    starts = np.array([[1e-17, 0.4], [1.0, 0.4]])
    np.testing.assert_allclose(coefficients(starts), jax.vmap(exact)(starts), 1e-8, 1e-12)
    slopes = [jax.jacrev(function)(starts[0]) for function in (coefficients, exact)]
    np.testing.assert_allclose(*slopes, 1e-8, 1e-12)


@pytest.mark.slow
def test_a_section_and_a_split_flow_about_a_tiny_entry():
    ode = dj.ODE(lambda t, x, args: jnp.stack([-x[1] * x[0], 1.0]))
    start = [1e-17, 0.4]
    section = dj.flow_to(ode, dj.Event(lambda t, x, args: x[1] - 1), start, 0.0, 2.0, 3)
    exact = dj.expand(lambda x: x[0] * jnp.exp((x[1] ** 2 - 1) / 2), start, 3)
    np.testing.assert_allclose(section.coefficients[0], exact.coefficients, 1e-8, 1e-12)
    pieces = dj.split_flow(dj.ODE(decay), start, [1e-17, 0.01], 0.0, 2.0)
    exact = dj.expand(lambda x: x[0] * jnp.exp(-2 * x[1]), start, 4)
    np.testing.assert_allclose(pieces.maps.coefficients[0, 0], exact.coefficients, 1e-8, 1e-12)


@pytest.mark.slow
def test_a_flow_that_is_linear_only_by_cancellation():
    def turning(t, x, args):
        one = jnp.cos(x[2]) ** 2 + jnp.sin(x[2]) ** 2
        return jnp.stack([one * x[1], -one * x[0], 0.3])

    m = dj.flow(dj.ODE(turning, max_steps=2000), [0.3, 0.2, 0.5], 0.0, 3.0, 3)
    np.testing.assert_allclose(m.tensor(1)[0], [np.cos(3), np.sin(3), 0], atol=1e-9)
    np.testing.assert_allclose(m.coefficients[:, 4:], 0, atol=1e-12)
