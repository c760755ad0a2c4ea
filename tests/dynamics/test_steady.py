"""`steady_state` against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import dajax as dj


def binding(t, x, args):
    """A + B = C, which conserves A + C and B + C, in any units."""
    a, b, c = x / args["units"]
    flux = args["k"][0] * a * b - args["k"][1] * c
    return jnp.array([-flux, -flux, flux]) * args["units"] / args["second"]


def bound(k, x):
    """The root of the quadratic equation of `binding` that leaves no amount negative."""
    a, b = x[0] + x[2], x[1] + x[2]
    total = a + b + k[1] / k[0]
    c = (total - jnp.sqrt(total**2 - 4 * a * b)) / 2
    return jnp.array([a - c, b - c, c])


def settle(k, x, units=(1.0, 1.0, 1.0), second=1.0):
    args = {"k": k, "units": np.array(units), "second": second}
    return dj.steady_state(dj.ODE(binding), x * args["units"], args) / args["units"]


K = np.array([2.0, 0.3])
X = np.array([1.0, 2.5, 0.0])


def test_it_keeps_the_conservation_laws_in_any_units():
    for units, second in [((1, 1, 1.0), 1.0), ((1e-20, 1e9, 1.0), 1e15), ((1e12, 1, 1e-9), 1e-15)]:
        np.testing.assert_allclose(settle(K, X, units, second), bound(K, X), atol=1e-9, rtol=0)


def test_it_stays_in_its_basin_and_refuses_an_unstable_root():
    ode = dj.ODE(lambda t, x, args: x * (1 - x) * (x - 0.25))
    # Newton's method would go from both of these to the root between them.
    np.testing.assert_allclose(dj.steady_state(ode, [0.25 + 1e-13]), 1.0, rtol=1e-9)
    np.testing.assert_allclose(dj.steady_state(ode, [0.25 - 1e-13]), 0.0, atol=1e-9)
    with pytest.raises(dj.NumericalError, match="not stable"):
        dj.steady_state(ode, [0.25])
    assert np.isnan(dj.steady_state(ode, [0.25], throw=False)).all()


def linear(t, x, args):
    return args["a"] @ x + args["b"]


@pytest.mark.parametrize(
    ("a", "b", "start", "end"),
    [
        ([[0, 1], [-1, -0.05]], [0, 0.3], [1, 0], [0.3, 0]),  # a lightly damped spring
        ([[-1, 0], [0, -1]], [1e-14, 0], [1, 1], [1e-14, 0]),  # far below its start
        ([[-1, 0], [0, 1]], [2, 0], [0, 0], [2, 0]),  # a species that is absent, and would grow
        ([[0, 0], [0, 0]], [0, 0], [1, 2], [1, 2]),
        ([[0, 1], [-1, 0]], [0, 0], [1, 0], None),  # an undamped spring
        ([[-1, 0], [0, 0]], [1, 1e-14], [0, 1], None),  # a slow drift
        ([[-1, 0], [0, 1]], [0, 0], [1, 1e-30], None),
        pytest.param([[-1, 0], [0, -1e-11]], [1, 2e-11], [0, 1], [1, 2], marks=pytest.mark.slow),
    ],
)
def test_linear_systems(a, b, start, end):
    ode = dj.ODE(linear, max_steps=5000)
    args = {"a": np.array(a, float), "b": np.array(b, float)}
    if end is None:
        with pytest.raises(dj.NumericalError, match="steady state"):
            dj.steady_state(ode, np.array(start, float), args)
        return
    found = dj.steady_state(ode, np.array(start, float), args)
    np.testing.assert_allclose(found, end, rtol=1e-8, atol=1e-9 * max(end))


@pytest.mark.slow
def test_inputs_are_held_and_a_decay_may_be_slower_than_exponential():
    ode = dj.ODE(lambda t, x, args: jnp.array([jnp.where(t < 5, 1.0, 3.0) - x[0], -(x[1] ** 2)]))
    np.testing.assert_allclose(dj.steady_state(ode, [0.0, 1.0]), [1, 0], atol=1e-8)
    np.testing.assert_allclose(dj.steady_state(ode, [0.0, 1.0], t=6.0), [3, 0], atol=1e-8)


def test_bad_input_is_named():
    with pytest.raises(dj.InputError, match="must be an ODE"):
        dj.steady_state(dj.Transition(lambda t, x, args: x), [1.0])
    with pytest.raises(dj.InputError, match="`x0` must have shape"):
        dj.steady_state(dj.ODE(lambda t, x, args: -x), np.ones((2, 2)))
    with pytest.raises(dj.InputError, match="`dt`"):
        dj.steady_state(dj.ODE(lambda t, x, args, *, dt: -x), [1.0])


@pytest.mark.contract
def test_the_gradient_is_right_from_afar_and_at_rest():
    def gradient(function):
        return jax.grad(lambda z: function(z[:2], z[2:])[0])

    starts = np.array([[*K, *X], [*K, *bound(K, X)], [*K, 1.0, 0.0, 0.0]])
    found = jax.jit(jax.vmap(gradient(settle)))(starts)
    np.testing.assert_allclose(found, jax.vmap(gradient(bound))(starts), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_are_right_from_afar_and_at_rest():
    def curvature(function):
        return jax.jit(jax.jacfwd(jax.jacfwd(lambda z: function(z[:2], z[2:]))))

    found = curvature(settle)
    for x in (X, bound(K, X)):
        z = np.array([*K, *x])
        np.testing.assert_allclose(found(z), curvature(bound)(z), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_the_final_size_of_an_epidemic_depends_on_its_path():
    def epidemic(t, x, args):
        return jnp.array([-args * x[0] * x[1], args * x[0] * x[1] - x[1]])

    left = brentq(lambda s: np.log(s / 0.99) - 2 * (s - 1), 0.01, 0.5, xtol=1e-15)
    slope = (left - 1) / (1 / left - 2)
    found = jax.value_and_grad(lambda r: dj.steady_state(dj.ODE(epidemic), [0.99, 0.01], r)[0])(2.0)
    np.testing.assert_allclose(found, [left, slope], rtol=1e-7)


@pytest.mark.slow
def test_the_gradient_by_many_rates():
    def chain(t, x, args):
        return args[:20].sum() - args[20:].sum() * x

    rates = np.linspace(0.1, 2.0, 40)
    found = jax.jit(jax.grad(lambda k: dj.steady_state(dj.ODE(chain), [0.0], k)[0]))(rates)
    expected = jax.grad(lambda k: k[:20].sum() / k[20:].sum())(rates)
    np.testing.assert_allclose(found, expected, rtol=1e-7)
