"""What the README promises of every estimator: gradients, and `vmap`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from dajax.cli.estimators import FILTERS, METHODS
from tests.filters.suite import central_differences

pytestmark = pytest.mark.contract

NAMES = [*FILTERS.values(), *METHODS.values()]
# The decay, the sensor's noise, the prior's mean and spread, a measurement, and the process noise.
SETTINGS = np.array([0.4, 0.5, 1.0, 0.1, 0.55, 0.03])


def decay(t, x, args):
    return -args * x**2


def outputs(name, settings):
    """The noise is wide, so that a particle filter need not resample and is smooth."""
    rate, noise, mean, spread, value, process = settings
    sensor = dj.Sensor(lambda t, x, args: jnp.sin(x), dj.Gaussian(0.0, std=noise))
    prior, data = dj.Gaussian(mean, std=spread), dj.Observations([0.5, 1.0], [0.8, value])
    if name in METHODS.values():
        model = dj.Model(dj.ODE(decay, rtol=1e-13, atol=1e-15), sensor, rate)
        fit = dj.fit(getattr(dj, name)(tolerance=1e-11), model, prior, data)
        return jnp.stack([fit.mean[0], fit.std[0], fit.residuals[1, 0]])
    step = dj.Transition(lambda t, x, a: x + decay(t, x, a) / 2, dj.Gaussian(0.0, std=process))
    result = dj.run_filter(getattr(dj, name)(), dj.Model(step, sensor, rate), prior, data)
    return jnp.stack([result.mean[1, 0], result.std[1, 0], result.log_likelihood])


@functools.cache
def compiled(name):
    return jax.jit(functools.partial(outputs, name))


def test_every_estimator_is_among_these():
    exported = [getattr(dj, name) for name in dj.__all__]
    kinds = (dj.Filter, dj.batch.Method)
    estimators = {x.__name__ for x in exported if isinstance(x, type) and issubclass(x, kinds)}
    assert estimators - {"Filter"} == set(NAMES)


@pytest.mark.parametrize("name", NAMES)
class TestEstimator:
    def test_reverse_derivatives_match_finite_differences(self, name):
        expected = central_differences(compiled(name), SETTINGS, 1e-4).T
        assert (np.abs(expected[:, :5]).max(axis=0) > 1e-3).all()
        found = jax.jit(jax.jacrev(functools.partial(outputs, name)))(SETTINGS)
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6)

    def test_vmap_matches_a_loop(self, name):
        batch = SETTINGS[None, :] * np.random.default_rng(0).uniform(0.8, 1.2, (3, len(SETTINGS)))
        expected = np.array([compiled(name)(settings) for settings in batch])
        assert np.isfinite(expected).all()
        assert_allclose(jax.jit(jax.vmap(compiled(name)))(batch), expected, rtol=1e-9)
