"""What compiles again, and what must not."""

import functools
import gc
import logging
import threading
import types

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax._base.programs import compiling, traced
from tests.filters.suite import swinging, swings


def slope(function, at=(1.0,)):
    return dj.expand(function, at, 1, scale=np.ones(len(at))).coefficients.tolist()[0][1]


def cell(source, **names):
    names |= {"jnp": jnp, "jax": jax, "__name__": "__main__"}
    exec(source, names)
    return names


def test_a_function_defined_again_keeps_its_program(compilations):
    source = "def f(x): return k * jax.nn.relu(x) + table[:1]"
    assert slope(cell(source, k=3.0, table=np.ones(2))["f"]) == 3
    del compilations[:]
    assert slope(cell(source, k=3.0, table=np.ones(2))["f"]) == 3
    assert not compilations


RULE = """
g = jax.custom_jvp(jnp.sin)
g.defjvps(lambda t, y, x: k * t)
def f(x): return g(x)
"""


@pytest.mark.parametrize(
    "source",
    [
        "def f(x): return k * x",
        "table = k * jnp.ones(1)\ndef f(x): return table * x",
        "def f(x): return jax.lax.cond(x[0] > 0, lambda: k * x, lambda: x)",
        "g = jax.jit(lambda x: k * x)\ndef f(x): return g(x)",
        "g = jax.custom_jvp(abs)\ng.defjvp(lambda x, t: (x[0], k * t[0]))\ndef f(x): return g(x)",
        RULE,
    ],
)
def test_another_constant_never_gets_the_old_program(source):
    assert [slope(cell(source, k=k)["f"]) for k in (2.0, 5.0, 2.0)] == [2, 5, 2]


def test_another_body_never_does():
    bodies = [f"def f(x): return jnp.{name}(x)" for name in ("negative", "square")]
    assert [slope(cell(body)["f"]) for body in bodies] == [-1, 2]


def test_a_changed_array_compiles_nothing(compilations):
    table = np.ones((1, 1))

    def function(x):
        return jnp.sin(table @ x)

    assert slope(function, [0.0]) == 1
    del compilations[:]
    table[0, 0] = 3.0
    assert slope(function, [0.0]) == 3
    assert not compilations


def test_a_rule_and_a_subclass_defined_again_keep_their_programs(compilations):
    def run():
        class Own(dj.EKF):
            pass

        g = cell(RULE, k=2.0)["f"]
        model = dj.Model(dj.ODE(lambda t, x, args: g(x)), swinging()[0].sensor)
        return dj.run_filter(Own(), model, swinging()[1], rows, throw=False).mean

    rows = swings(3)
    first = run()
    del compilations[:]
    np.testing.assert_array_equal(run(), first)
    assert not compilations


def test_the_traces_of_a_users_jit_do_not_pile_up(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(traced, "_equations_kept", 0)
    monkeypatch.setattr(traced, "_MOST_EQUATIONS_KEPT", 100)

    def plain(x):
        """JAX's own functions hold `jit`, loops and rules, and need no second trace."""
        return -jnp.where(
            x > 0, jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0)), jnp.linalg.norm(x)
        )

    for function, expected in [(plain, False), (jax.jit(lambda x: -x), True)]:
        assert [slope(function, [0.5]) for _ in range(12)] == [-1] * 12
        assert bool(cleared) == expected


def test_a_program_that_is_dropped_is_freed():
    def executables():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    compiling._program.cache_clear()
    slope(lambda x: x)
    before = executables()
    for k in (2.5, 3.5, 4.5):
        slope(lambda x, k=k: k * x)
    assert executables() == before + 3
    compiling._program.cache_clear()
    assert executables() < before


def test_functions_that_agree_on_one_shape_may_differ_on_the_next():
    source = "def f(x): return x[:1] * (k if len(x) > 1 else 1.0)"
    first, second = (cell(source, k=k)["f"] for k in (2.0, 5.0))
    assert slope(first) == slope(second) == 1
    assert (slope(second, [1.0, 1.0]), slope(first, [1.0, 1.0])) == (5, 2)


def test_a_function_may_close_over_a_traced_number():
    def value(k):
        return dj.expand(lambda x: k * x, [1.0], 1, scale=1.0).coefficients[0, 1]

    assert [jax.jit(value)(k) for k in (2.0, 5.0)] == [2, 5]


def fitted(method):
    def estimate(model, prior, rows):
        return dj.fit(
            method,
            dj.Model(dj.Transition(model.dynamics.step), model.sensor, model.args),
            prior,
            rows,
        )

    return estimate


@pytest.mark.parametrize(
    "estimate",
    [
        pytest.param(functools.partial(dj.run_filter, dj.EKF()), id="filter"),
        pytest.param(
            functools.partial(dj.smooth, dj.EKF(), iterations=9),
            id="smoother",
            marks=pytest.mark.slow,
        ),
        pytest.param(fitted(dj.GaussNewton()), id="gauss-newton", marks=pytest.mark.contract),
        pytest.param(fitted(dj.Variational()), id="variational", marks=pytest.mark.slow),
    ],
)
def test_a_few_more_rows_compile_nothing_and_change_nothing(estimate, compilations):
    (model, prior), rows = swinging(), swings(40)
    estimate(model, prior, rows[:30])
    del compilations[:]
    result = estimate(model, prior, rows[:38])
    assert not compilations
    exact = jax.jit(estimate)(model, prior, rows[:38])
    for found, expected in zip(jax.tree.leaves(result), jax.tree.leaves(exact), strict=True):
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_a_long_compilation_says_so_once(monkeypatch, caplog):
    said = threading.Event()
    monkeypatch.setattr(compiling, "_LONG_SECONDS", 0.0)
    caplog.set_level(logging.WARNING, "dajax")
    caplog.handler.addFilter(lambda record: said.set() or True)

    @compiling.compiled("the map")
    def slow(x):
        said.wait(10)
        return 7 * x

    slow(np.ones(1)), slow(np.ones(1))
    assert caplog.messages == ["dajax is still compiling the map. Later calls reuse the program."]


def by_closure(k):
    def scaled(x):
        return k * x

    return dj.Transition(lambda t, x, args: scaled(x))


def by_object(k):
    plant = types.SimpleNamespace(k=k)
    return dj.Transition(lambda t, x, args: plant.k * x)


def by_subclass(k):
    class Scaling(dj.Transition):
        def next_state(self, *args):
            return k * super().next_state(*args)

    return Scaling(lambda t, x, args: x)


def by_signal(k):
    gain = dj.Signal([0.0, 9.0], jnp.stack([k, k]))
    return dj.Transition(lambda t, x, args, gain=gain: gain(t) * x)


@pytest.mark.contract
@pytest.mark.parametrize(
    ("estimate", "build", "transform"),
    [
        (functools.partial(dj.run_filter, dj.EKF()), by_closure, lambda f: f),
        (functools.partial(dj.fit, dj.GaussNewton()), by_object, lambda f: f),
        (functools.partial(dj.fit, dj.GaussNewton()), by_subclass, lambda f: f),
        pytest.param(
            functools.partial(dj.smooth, dj.EKF(), iterations=3),
            by_subclass,
            lambda f: f,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            functools.partial(dj.fit, dj.GaussNewton()), by_signal, jax.jit, marks=pytest.mark.slow
        ),
        pytest.param(
            functools.partial(dj.smooth, dj.EKF(), iterations=3),
            by_closure,
            jax.jit,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["filter", "fit", "fit-subclass", "smoother-subclass", "fit-signal", "smoother"],
)
def test_a_gradient_reaches_a_number_in_a_closure(estimate, build, transform):
    """x, then k x, is measured as y, with a prior of 1 on x. Every variance is 1."""

    def found(k, y):
        model = dj.Model(build(k), dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        return estimate(
            model, dj.Gaussian(1.0, std=1.0), dj.Observations([1.0], y[None])
        ).mean.sum()

    def exact(k, y):
        return (1 + k * y) / (1 + k**2) * (1 if estimate.func is dj.fit else k)

    for which in (0, (0, 1))[estimate.func is dj.fit :]:
        point = jnp.array(0.5), jnp.array(2.0)
        np.testing.assert_allclose(
            jax.grad(transform(found), which)(*point), jax.grad(exact, which)(*point), rtol=1e-7
        )


@pytest.mark.contract
def test_a_few_more_rows_keep_the_program_of_a_gradient(compilations):
    (model, prior), rows = swinging(), swings(20)

    def likelihood(mean, count):
        start = dj.Gaussian(mean, factor=prior.chol)
        return dj.run_filter(dj.EKF(), model, start, rows[:count]).log_likelihood

    jax.grad(likelihood)(prior.mean, 12)
    del compilations[:]
    found = jax.grad(likelihood)(prior.mean, 17)
    assert "jit(forward)" not in compilations
    exact = jax.jit(jax.grad(likelihood), static_argnums=1)(prior.mean, 17)
    np.testing.assert_allclose(found, exact, rtol=1e-9)
