"""The programs that an accelerator gets, run on the CPU beside the CPU's own."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax.studies.trials import chunk_size
from tests.cases import pendulum

ARGS, PRIOR = {"damping": 0.1}, dj.Gaussian(np.array([1.0, 0.0]), std=0.1)
SAMPLES = np.random.default_rng(0).uniform(-0.5, 0.5, size=(30_001, 2))


@contextlib.contextmanager
def as_on_a_gpu():
    # The precision is a part of the key of JAX's caches, so no trace is shared with the CPU's.
    with pytest.MonkeyPatch.context() as patch, jax.default_matmul_precision("highest"):
        patch.setattr(jax, "default_backend", lambda: "gpu")
        yield


def check_both_ways(function):
    expected = function("cpu")
    with as_on_a_gpu():
        results = function("gpu")
    for result, reference in zip(*map(jax.tree.leaves, (results, expected)), strict=True):
        assert np.isfinite(reference).all()
        np.testing.assert_allclose(result, reference, rtol=1e-9, atol=1e-11)


def serial_steps(function, samples, variables):
    def longest(jaxpr):
        own = [eqn.params["length"] for eqn in jaxpr.eqns if eqn.primitive.name == "scan"]
        return max([1, *own, *map(longest, jax.extend.core.subjaxprs(jaxpr))])

    points = jax.ShapeDtypeStruct((samples, variables), float)
    return longest(jax.make_jaxpr(lambda x: function(x))(points).jaxpr)


def test_a_million_samples_of_a_map_take_a_few_steps():
    m = dj.expand(jnp.sin, np.ones(6), 4, scale=1.0)
    assert serial_steps(m, 10**6, 6) > 1000
    with as_on_a_gpu():
        assert serial_steps(m, 10**6, 6) < 10
    check_both_ways(lambda _: m(np.tile(SAMPLES[:3001], 3)))


@pytest.mark.contract
def test_split_maps_and_their_samples():
    def split(platform):
        maps = dj.split_flow(dj.ODE(pendulum), PRIOR.mean, 0.5, 0.0, 2.0, 3, 1e-3, args=ARGS)
        assert maps.pieces > 1 and (serial_steps(maps, 10**6, 2) < 20) == (platform == "gpu")
        return maps(SAMPLES)

    check_both_ways(split)


@pytest.mark.contract
def test_a_study_in_an_accelerators_chunks():
    sensor = dj.Sensor(lambda t, x, args: jnp.sin(x[0]), dj.Gaussian(0.0, std=0.1))
    scenario = dj.Scenario(dj.Model(dj.ODE(pendulum), sensor, ARGS), PRIOR, [0.5, 1.0])

    def study(platform):
        chunk = chunk_size(dj.HNEKF(2), scenario, 200, platform)
        assert (chunk >= 200) == (platform == "gpu")
        result = dj.monte_carlo(dj.HNEKF(2), scenario, 200, jax.random.key(0), chunk=chunk)
        return result.rmse, result.nees

    check_both_ways(study)


@pytest.mark.contract
def test_a_batch_of_adjoints():
    def end(weights, t):
        ode = dj.ODE(lambda t, x, w: w[2:] @ jnp.tanh(x @ w[:2]) / 9 + x[::-1] * np.array([1, -1]))
        return dj.flow(ode, PRIOR.mean, 0.0, t, 0, weights).constant[0]

    weights, times = SAMPLES[:18].reshape(4, 9), np.array([0.0, 1.0, 60.0])
    check_both_ways(lambda _: jax.jit(jax.vmap(jax.grad(end), (None, 0)))(weights, times))
