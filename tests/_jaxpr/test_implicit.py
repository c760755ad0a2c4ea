"""The implicit derivative, alone and in each estimator that uses it, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax._jaxpr.autodiff.implicit import with_implicit_derivative


def cube_root(p):
    def equations(parameters, solution, u):
        x = solution[0] + u
        return x**3 - parameters["p"], (x, parameters["p"] * x[0])

    x = jax.lax.stop_gradient(jnp.cbrt(p))[None]
    found = (x, jax.lax.stop_gradient(p) * x[0])
    return with_implicit_derivative(equations, {"p": p, "name": "unused"}, found, 1)[1]


def in_a_loop(p):
    """Reverse mode through `scan` drops the derivative rules that it can see."""
    return jax.lax.scan(lambda x, _: (cube_root(x), None), p, length=1)[0]


FORWARD = jax.jacfwd
REVERSE = jax.jacrev


@pytest.mark.parametrize(
    ("function", "outer", "inner"),
    [
        (cube_root, FORWARD, REVERSE),
        (cube_root, REVERSE, FORWARD),
        (cube_root, REVERSE, REVERSE),
        (in_a_loop, FORWARD, FORWARD),
        (in_a_loop, FORWARD, REVERSE),
    ],
)
def test_it_holds_to_the_third_order(function, outer, inner):
    third = jax.jit(outer(inner(outer(function))))(8.0)
    np.testing.assert_allclose(third, 4 / 3 * 1 / 3 * -2 / 3 * 8 ** (-5 / 3))


def constant(t, x, args):
    return x


def square(t, x, args):
    return x**2


ESTIMATORS = {
    "gauss-newton": lambda *given: dj.fit(dj.GaussNewton(1e-12), *given),
    "variational": lambda *given: dj.fit(dj.Variational(tolerance=1e-12), *given),
    "iekf": lambda *given: dj.run_filter(dj.IEKF(tolerance=1e-12), *given),
    "smoother": lambda *given: dj.smooth(dj.EKF(), *given, iterations=30),
}


@pytest.mark.contract
@pytest.mark.parametrize(
    "name",
    [
        "gauss-newton",
        "iekf",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("variational", "smoother")),
    ],
)
def test_the_second_derivatives_of_an_estimate_and_its_variance(name):
    """The square of a constant is measured as y. The cost has a minimum near the root of y."""
    model = dj.Model(dj.Transition(constant), dj.Sensor(square, dj.Gaussian(0.0, std=1.0)))

    def estimate(y):
        result = ESTIMATORS[name](model, dj.Gaussian(2.0, std=1.0), dj.Observations([1.0], y[None]))
        return jnp.stack([result.mean.ravel()[0], result.cov.ravel()[0]])

    def closed_form(y):
        x = 2.0
        for _ in range(6):  # Newton's method on the gradient of the cost
            x -= (x - 2 + 2 * x * (x**2 - y)) / (1 + 6 * x**2 - 2 * y)
        second_order = 2 * (x**2 - y) if name == "variational" else 0.0
        return jnp.stack([x, 1 / (1 + 4 * x**2 + second_order)])

    found, expected = (jax.jit(jax.jacfwd(jax.jacrev(f)))(5.0) for f in (estimate, closed_form))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
