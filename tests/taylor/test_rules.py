"""Every kind of rule against nested `jacfwd`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy import special

import dajax as dj

ORDER = 4
MLP = eqx.nn.MLP(3, 2, 4, 1, activation=jax.nn.softplus, key=jax.random.key(0))
KNOTS = np.linspace(-3.0, 3.0, 8)


def matrix(x):
    """Positive definite everywhere."""
    return jnp.outer(x, x) + jnp.diag(2 + jnp.sin(x))


def eccentric_anomaly(x, passes=None):
    mean, e = x[0], 0.3 + 0.1 * jnp.tanh(x[1])

    def newton(state):
        anomaly, _ = state
        step = (anomaly - e * jnp.sin(anomaly) - mean) / (1 - e * jnp.cos(anomaly))
        return anomaly - step, step

    if passes:
        return lax.fori_loop(0, passes, lambda _, state: newton(state), (mean, 1.0))[0]
    return lax.while_loop(lambda state: jnp.abs(state[1]) > 1e-14, newton, (mean, 1.0))[0]


@jax.custom_jvp
def clipped_slope(x):
    return x**2


clipped_slope.defjvp(lambda x, dx: (clipped_slope(x[0]), jnp.sin(x[0]) * dx[0]))


def potential(x):
    return -1 / jnp.sqrt(x @ x + 1) + x[2] ** 2 * x[0]


FUNCTIONS = {
    "arithmetic": lambda x: [x[0] * x[1] - x[2], -x / (2 + x[0] ** 2), 1 / (3 + x), x**0, x**5],
    "powers": lambda x: [
        (x - 3) ** 3.0,
        (x + 3) ** -1.5,
        (x + 3) ** 2.5,
        (x + 3) ** 0.37,
        (x + 3) ** -2,
        (x - 3) ** jnp.array([2.0, 3.0, 1.0]),
        (x[0] + 3) ** x[1],
        2.0**x,
        jnp.sqrt(x + 3),
        jnp.cbrt(x - 3),
        lax.rsqrt(x + 3),
    ],
    "jet": lambda x: (
        [f(x[0] * x[1] + x[2]) for f in (jnp.exp, jnp.sin, jnp.cos, jnp.sinh, jnp.cosh, jnp.tanh)]
        + [jnp.log(x[0] + 3), lax.logistic(x[1]), special.erfinv(x[2] / 4)]
    ),
    "inverse trigonometry": lambda x: [
        jnp.arcsin(x[0] / 3),
        jnp.arccos(x[1] / 3),
        jnp.arctan(x[0] * x[2]),
        jnp.tan(x[1] / 2),
        jnp.arctan2(x[0] + 3, x[1]),
        jnp.arctan2(x[2], x[0] - 3),
    ],
    "special": lambda x: [
        jnp.log1p(x[0] / 3),
        jnp.expm1(x[1]),
        jnp.arcsinh(x[2]),
        special.erf(x[0]),
        special.gammaln(x[1] + 3),
        jnp.abs(jnp.exp(1j * x[0]) + 2),
    ],
    "indexing": lambda x: [
        x.at[1].set(x[0] * x[2]).at[0].add(x[1] ** 2).at[2].multiply(x[0]),
        x[jnp.array([2, 0])] ** 2,
        jnp.roll(x, 1) * x[::-1],
        jnp.cross(x, x**2),
        jnp.pad(x * x, 1, constant_values=2.0),
        jnp.cumsum(x * x),
        x[jnp.argmax(x)] ** 2,
    ],
    "products": lambda x: [
        jnp.prod(x),
        jnp.cumprod(x),
        jnp.convolve(x, x),
        jnp.tile(x, 3) @ jnp.tile(x, 3),
    ],
    "pieces": lambda x: [
        jnp.abs(x) * x,
        jnp.maximum(x[0], x[1]) ** 2,
        jnp.max(x) ** 3,
        jnp.where(x > 0, x**2, -(x**3)),
        jnp.clip(x, -1, 1) * x,
        jnp.sort(x) ** 2,
        jnp.floor(x) * x,
        (x % 0.7) ** 2,
        jnp.interp(x[0] * x[1], KNOTS, KNOTS**2) * x[2],
        lax.stop_gradient(x) * x,
    ],
    "solve": lambda x: jnp.linalg.solve(matrix(x), jnp.cos(x)),
    "inverse": lambda x: [jnp.linalg.inv(matrix(x)), jnp.linalg.det(matrix(x))],
    "cholesky": lambda x: jnp.linalg.cholesky(matrix(x)),
    "loops": lambda x: [
        *lax.scan(lambda c, y: (jnp.sin(c * y) + x[0], c * c), 1.0, x),
        lax.scan(lambda c, y: (c * y + 1, None), 0.0, x, reverse=True)[0],
        lax.fori_loop(0, 3, lambda i, c: c * x[i] + i, 2.0),
    ],
    "newton": eccentric_anomaly,
    "branches": lambda x: [
        lax.cond(x[0] > 0, lambda: jnp.sin(x[1]) * x[0], lambda: 1.0),
        lax.switch(jnp.argmin(x), [jnp.sin, jnp.exp, jnp.square], x[2]),
    ],
    "custom derivatives": lambda x: [
        clipped_slope(x[0] * x[1]),
        jax.nn.relu(x[1]) ** 2,
        jnp.logaddexp(x[0], x[2]),
        jax.checkpoint(jnp.sin)(x[0]),
    ],
    "gradient of a potential": jax.grad(potential),
    "network": MLP,
}
# Nested `jacfwd` of these takes long to compile.
SLOW = {"special", "inverse", "cholesky", "solve", "network", "products"}


def flattened(function):
    return lambda x: jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(function(x))])


def derivatives_along(function, order):
    """Nested forward derivatives along a line, which test every coefficient in a random mix."""

    def along(x, direction):
        results, current = [], lambda s: function(x + s * direction)
        for _ in range(order):
            current = jax.jacfwd(current)
            results.append(current(0.0))
        return results

    return jax.jit(along)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in FUNCTIONS]
)
def test_rules_match_nested_jacfwd(name):
    function = flattened(FUNCTIONS[name])
    # A loop that stops at once has the wrong derivatives in JAX, so its reference goes on.
    converged = flattened(lambda x: eccentric_anomaly(x, 20)) if name == "newton" else function
    reference = derivatives_along(converged, ORDER)
    coordinate = st.sampled_from([0.0, 1.0, -1.0]) | st.floats(-1.5, 1.5).map(lambda x: round(x, 3))

    @given(st.tuples(coordinate, coordinate, coordinate), st.integers(0, 100))
    def check(point, seed):
        direction = np.random.default_rng(seed).normal(size=3)
        taylor = dj.expand(function, point, ORDER, scale=1.0)
        for k, expected in enumerate(reference(np.array(point), direction), 1):
            tensor = np.asarray(taylor.tensor(k))
            size = 1 + np.abs(tensor).max()
            for _ in range(k):
                tensor = tensor @ direction
            np.testing.assert_allclose(tensor, expected, rtol=1e-9, atol=1e-10 * size)

    check()


def test_fractional_power_at_zero_has_the_derivatives_that_exist():
    taylor = dj.expand(lambda x: x**2.5 + x, 0.0, 2)
    np.testing.assert_array_equal(taylor.coefficients, [0, 1, 0])
    with pytest.raises(dj.NumericalError, match="differentiable"):
        dj.expand(lambda x: x**2.5, 0.0, 3)


def test_whole_exponents_given_as_floats_hold_at_zero():
    """JAX's own fourth derivative is NaN here."""
    np.testing.assert_array_equal(dj.expand(lambda x: x**3.0, 0.0, 4).coefficients, [0, 0, 0, 1, 0])
    taylor = dj.expand(lambda x: x ** jnp.array([1.0, 3.0]), 0.0, 4)
    np.testing.assert_array_equal(taylor.coefficients, [[0, 1, 0, 0, 0], [0, 0, 0, 1, 0]])


def test_high_order_does_not_overflow():
    taylor = dj.expand(lambda x: 1 / (1 - x), 0.0, 25)
    np.testing.assert_allclose(taylor.coefficients, 1.0)


def test_custom_vjp_is_expanded_through_its_body():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    np.testing.assert_allclose(dj.expand(cube, 2, 3).coefficients, [8, 12, 6, 1])


def test_primitive_without_a_derivative_is_named_with_its_line():
    def opaque(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    with pytest.raises(dj.InputError, match=r"`pure_callback`.*test_rules.py:\d+"):
        dj.expand(opaque, [1.0, 2.0], 2)
