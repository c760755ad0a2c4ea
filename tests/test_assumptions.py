"""What dajax assumes of its libraries beyond their documentation. pyproject.toml bounds them."""

import inspect
import os
import re
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from jax.experimental.jet import jet
from jaxlib import xla_client

from dajax._base.programs.compiling import transformations
from dajax._jaxpr.cpu.hints import computed_once
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax._jaxpr.interpreter import CALLS

DECAY = diffrax.ODETerm(lambda t, y, args: -y)
STEP = ["terms", "t0", "t1", "y0", "args", "solver_state", "made_jump"]
INIT = ["terms", "t0", "t1", "y0", "dt0", "args", "func", "error_order"]
ADAPT = ["t0", "t1", "y0", "y1_candidate", "args", "y_error", "error_order", "controller_state"]


def test_a_cpu_client_of_ones_own_runs_a_jitted_function():
    """`filters/realtime/program.py` makes one that runs each call in the caller's thread."""
    device = xla_client.make_cpu_client(asynchronous=False).devices()[0]
    result = jax.jit(jnp.sin)(jax.device_put(np.zeros(2), device))
    assert result.devices() == {device} and device not in jax.devices("cpu")


def test_unwrapping_diffeqsolve_removes_its_jit_and_keeps_its_arguments():
    """`batch/adjoint/interval.py` lets the field close over a traced model when it backsolves."""
    bare = inspect.unwrap(diffrax.diffeqsolve)
    assert inspect.isfunction(bare) and bare is not diffrax.diffeqsolve

    def gradient(rate):
        def end(y0):
            term, adjoint = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.BacksolveAdjoint()
            return bare(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, y0, adjoint=adjoint).ys[0]

        return jax.grad(end)(1.0)

    np.testing.assert_allclose(jax.jit(gradient)(1.0), np.exp(-1), rtol=1e-6)


def test_implicit_solvers_share_one_mark_for_a_tolerance_that_is_not_set():
    """`dynamics/solvers/diffrax_solver.py` puts the ODE's tolerances in its place."""
    mark, finder = diffrax.Kvaerno3().root_finder.rtol, diffrax.ImplicitEuler().root_finder
    assert finder.rtol is finder.atol is finder.norm is mark


@pytest.mark.parametrize(
    ("method", "names"),
    [
        (diffrax.AbstractSolver.step, STEP),
        (diffrax.PIDController.init, INIT),
        (diffrax.AbstractStepSizeController.adapt_step_size, ADAPT),
    ],
)
def test_the_methods_that_dajax_overrides_take_these_arguments_in_this_order(method, names):
    assert list(inspect.signature(method).parameters)[1:] == names


def test_the_pid_controllers_norm_is_the_root_mean_square():
    """`dynamics/solvers/diffrax_solver.py` hands it to the root finders of implicit solvers."""
    norm = diffrax.PIDController(rtol=1.0, atol=1.0).norm
    np.testing.assert_allclose(norm([jnp.array([1.0]), jnp.array(7.0)]), 5.0)


def test_jet_can_take_and_give_taylor_coefficients():
    _, terms = jet(jnp.exp, [0.0], [[1.0, 0.0, 0.0]], factorial_scaled=False)
    np.testing.assert_allclose(terms, [1, 1 / 2, 1 / 6])


@pytest.mark.parametrize("wrap", [jax.jit, eqx.filter_jit, jax.checkpoint])
def test_the_interpreter_knows_the_primitives_that_call_a_jaxpr(wrap):
    (equation,) = jax.make_jaxpr(wrap(lambda x: x * x))(1.0).eqns
    assert equation.primitive.name in CALLS


def test_a_missing_reverse_rule_says_so_in_words_that_dajax_recognises():
    def loop(x):
        return jax.lax.while_loop(lambda x: x < 2, lambda x: 2 * x, x)

    with pytest.raises(ValueError, match="everse-mode"):
        jax.grad(loop)(1.0)


def test_the_traces_are_named_and_linked_as_padding_expects():
    """`model/padding.py` gives spare rows to a plain call or a derivative, and to no other."""
    seen = []

    def record(x):
        seen.append(transformations())
        return x

    record(1.0), jax.grad(record)(1.0), jax.jacfwd(record)(1.0), jax.jit(record)(1.0)
    assert seen == [[], ["LinearizeTrace"], ["JVPTrace", "BatchTrace"], ["DynamicJaxprTrace"]]


def optimised(function, *args):
    return jax.jit(function).lower(*args).compile().as_text()


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the mark is for XLA's CPU back end")
def test_xla_keeps_a_marked_call_whole():
    """`_jaxpr/cpu/kernel.py` relies on it. The loop is too large for XLA to mark by itself."""

    def loop(x):
        return jax.lax.fori_loop(0, 9, lambda _, x: jnp.sin(x) / x.sum(), x)

    calls = re.findall(r" call\(.*", optimised(in_lanes(loop, 1), np.ones(2000)))
    assert any("xla_cpu_small_call" in call for call in calls)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the hint is for XLA's CPU back end")
def test_xla_does_not_repeat_what_is_computed_once():
    def products(x):
        y = computed_once(x * x + x)
        return y[1:] * 2, y[:-1] * 3

    assert optimised(products, np.ones(99)).count(" add(") == 1


def test_numpyro_keeps_its_handlers_in_a_stack():
    """`_base/inputs/samplers.py` reads it, to tell a sampler's draw from the user's numbers."""
    handler = numpyro.handlers.trace()
    with handler:
        assert [handler] == numpyro.primitives._PYRO_STACK


def test_the_disk_cache_names_its_entries_and_its_misses_as_the_trimming_expects(tmp_path):
    script = """
import jax
jax.monitoring.register_event_listener(lambda event, **_: print(event))
jax.jit(lambda x: x + 1)(1.0)
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    events = subprocess.check_output([sys.executable, "-c", script], env=os.environ | settings)
    assert b"/jax/compilation_cache/cache_misses" in events
    assert any(re.fullmatch(r".*-[0-9a-f]{64}-cache", x.name) for x in tmp_path.iterdir())
