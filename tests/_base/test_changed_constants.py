"""A constant that is changed by any route gives the answer that a fresh process would give.

Each route is a notebook cell that defines `g(x)`, which is `k * x`, and a statement that changes k.
Each use gives a number that has a closed form in k.
"""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj

IMPORTS = """
import argparse, collections, dataclasses, functools, types
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, pandas as pd
from jax import lax
"""
ROUTES = {
    "global": ("g = lambda x: k * x", "k = new"),
    "series": ("p = pd.Series({'k': k}); g = lambda x: p['k'] * x", "p['k'] = new"),
    "namespace": ("p = argparse.Namespace(k=k); g = lambda x: p.k * x", "p.k = new"),
    "deque": ("p = collections.deque([k]); g = lambda x: p[0] * x", "p[0] = new"),
    "long list": ("p = [k] * 999; g = lambda x: p[501] * x", "p[501] = new"),
    "entry": ("p = np.full((99, 99), k); g = lambda x: p[3, 7] * x", "p[3, 7] = new"),
    "array": ("p = np.full(9999, k); g = lambda x: jnp.asarray(p)[77] * x", "p[77] = new"),
    "jax array": ("p = jnp.array([k]); g = lambda x: p[0] * x", "p = jnp.array([new])"),
    "class": ("class C: k = k\ng = lambda x: C.k * x", "C.k = new"),
    "property": ("class C: v = property(lambda s: k)\nc = C(); g = lambda x: c.v * x", "k = new"),
    "callable": ("class C: __call__ = lambda s, x: k * x\ng = C()", "k = new"),
    "module": ("class C(eqx.Module):\n def __call__(s, x): return k * x\ng = C()", "k = new"),
    "method": ("class C: f = lambda s, x: s.k * x\nc = C(); c.k = k; g = c.f", "c.k = new"),
    "partial": ("g = functools.partial(lambda x, k: k * x, k=k)", "g.keywords['k'] = new"),
    "default": ("def g(x, k=k): return k * x", "g.__defaults__ = (new,)"),
    "gradient": ("g = jax.grad(lambda x: k * jnp.sum(x**2) / 2)", "k = new"),
    "by name": ("g = lambda x: globals()['k'] * x", "k = new"),
    "jit": ("g = jax.jit(lambda x: k * x)", "k = new"),
    "filter_jit": ("g = eqx.filter_jit(lambda x: k * x)", "k = new"),
    "checkpoint": ("g = jax.checkpoint(lambda x: k * x)", "k = new"),
    "loop": (
        "f = lambda x, _: (k * x, None); g = lambda x: lax.scan(f, x, length=1)[0]",
        "k = new",
    ),
    "branch": ("f = lambda x: k * x; g = lambda x: lax.cond(jnp.array(True), f, f, x)", "k = new"),
    "piecewise": ("f = lambda x: k * x; g = lambda x: jnp.piecewise(x, [x < 99], [f])", "k = new"),
    "ufunc": ("g = jnp.frompyfunc(lambda x: k * x, 1, 1)", "k = new"),
    "custom_vjp": (
        "g = jax.custom_vjp(lambda x: k * x); g.defvjp(lambda x: (g(x), 0), lambda _, y: (k * y,))",
        "k = new",
    ),
    "custom_jvp": (
        "g = jax.custom_jvp(lambda x: k * x); g.defjvps(lambda t, y, x: k * t)",
        "k = new",
    ),
}

SENSOR = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
PRIOR = dj.Gaussian(1.0, std=1.0)
BLANK, ONE = dj.Observations([1.0], [np.nan]), dj.Observations([1.0], [2.0])
STILL = dj.Transition(lambda t, x, args: x)


def predicted(model, filter=None, prior=PRIOR):
    return dj.run_filter(filter or dj.EKF(), model, prior, BLANK).mean[0, 0]


def stepped(g):
    return dj.Model(dj.Transition(lambda t, x, args: g(x)), SENSOR)


def in_a_map(g):
    return lambda: dj.expand(g, [1.0], 1).tensor(1)[0, 0]


def in_a_field(g):
    ode = dj.ODE(lambda t, x, args: g(x))
    return lambda: np.log(dj.flow(ode, [1.0], 0.0, 1.0, order=0).constant[0])


def in_a_step(g):
    model = stepped(g)
    return lambda: predicted(model)


def in_args(g):
    model = dj.Model(dj.Transition(lambda t, x, args: args["g"](x)), SENSOR, {"g": g})
    return lambda: predicted(model)


def online(g):
    model = dj.Model(STILL, dj.Sensor(lambda t, x, args: g(x), SENSOR.noise))
    belief, row = dj.EKF().init(model, PRIOR, 0.0), model.measurement(0.0, 0.0)
    return lambda: -dj.EKF().update(belief, row)[1].residual[0]


def in_a_fit(g):
    model = stepped(g)
    return lambda: 2 / dj.fit(dj.GaussNewton(), model, [1.0], ONE).mean[0]


def in_a_study(g):
    scenario = dj.Scenario(stepped(g), PRIOR, [1.0], measured=False)
    return lambda: dj.monte_carlo(dj.EKF(), scenario, 4, jax.random.key(0)).predicted_std[0, 0]


def in_a_bound(g):
    scenario = dj.Scenario(stepped(g), PRIOR, [1.0], measured=False)
    return lambda: np.sqrt(dj.cramer_rao(scenario)[0, 0, 0])


def in_a_space(g):
    class Stretched(dj.Space):
        def plus(self, x, dx):
            return x + g(dx)

        def minus(self, y, x):
            return (y - x) / g(jnp.ones(1))

    model = dj.Model(STILL, SENSOR, space=Stretched())
    return lambda: np.sqrt(dj.run_filter(dj.EKF(), model, PRIOR, BLANK).predicted_cov[0, 0, 0] - 1)


def in_a_filter(g):
    class Scaled(dj.EKF):
        def init(self, model, prior, t0):
            return super().init(model, dj.Gaussian(g(prior.mean), factor=prior.chol), t0)

    return lambda: predicted(dj.Model(STILL, SENSOR), Scaled())


def in_tuning(g):
    def build(std):
        return dj.EKF(), dj.Model(stepped(g).dynamics, SENSOR), dj.Gaussian(1.0, std=0 * std)

    # The loss is that of a unit Gaussian, whose mean is k, at zero.
    zero = dj.Observations([1.0], [0.0])
    return lambda: np.sqrt(2 * dj.tune(build, 1.0, zero, steps=1).loss - np.log(2 * np.pi))


USES = [in_a_step, in_args, in_a_field, online, in_a_bound]
USES += [in_a_fit, in_a_study, in_a_space, in_a_filter, in_tuning]


def check(route, use, values):
    source, change = ROUTES[route]
    names = {"k": values[0], "__name__": "__main__"}
    exec(IMPORTS + source, names)
    constant = use(names["g"])
    for names["new"] in values:
        exec(change, names)
        np.testing.assert_allclose(constant(), names["new"], rtol=1e-7, err_msg=f"{route}, {use}")


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_reaches_a_map(route):
    check(route, in_a_map, [2.0, 3.0, 2.0])


@pytest.mark.contract
@pytest.mark.parametrize("use", USES)
def test_random_routes_reach_every_use(use):
    random = np.random.default_rng(USES.index(use))
    for _ in range(int(os.environ.get("DAJAX_TEST_CASES", 1))):
        values = random.permutation([0.5, 1.5, 2.5])[[0, 1, 0]].tolist()
        # A space needs forward derivatives, and is refused without them.
        routes = [route for route in ROUTES if (route, use) != ("custom_vjp", in_a_space)]
        check(random.choice(routes), use, values)


def test_a_space_that_has_only_a_reverse_rule_is_refused():
    with pytest.raises(dj.InputError, match="custom_jvp"):
        check("custom_vjp", in_a_space, [0.5])


def test_a_bound_takes_a_function_that_has_only_a_reverse_rule():
    check("custom_vjp", in_a_bound, [0.5, 1.5])


def test_a_change_in_the_rule_of_a_rule_is_seen():
    """The second derivative of f is that of `slope`, which only its own rule states."""
    k = {}
    slope = jax.custom_jvp(lambda x: x)
    slope.defjvps(lambda t, y, x: k["value"] * t)
    f = jax.custom_jvp(lambda x: x**2 / 2)
    f.defjvps(lambda t, y, x: slope(x) * t)
    for k["value"] in (2.0, 3.0):
        assert dj.expand(f, [1.0], 2).tensor(2)[0, 0, 0] == pytest.approx(k["value"])


def test_another_callback_is_another_program():
    def constant(k):
        shape = jax.ShapeDtypeStruct((1,), float)
        return dj.expand(lambda x: jax.pure_callback(lambda x: k * x, shape, x), [1.0], 0).constant

    assert [constant(k)[0] for k in (2.0, 3.0)] == [2, 3]


def test_a_parameter_inside_a_callable_module_is_estimated():
    class Gain(eqx.Module):
        k: jax.Array
        shape: object = jnp.positive

        def __call__(self, x):
            return self.shape(self.k * x)

    model = dj.Model(dj.Transition(lambda t, x, args: args["g"](x)), SENSOR, {"g": Gain(1.0)})
    assert predicted(dj.augment(model, "g.k"), prior=dj.Gaussian([2.0, 3.0], std=1.0)) == 6
