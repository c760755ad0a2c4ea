"""A model's bounds, and a sensor's own likelihood, as every estimator receives them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import dajax as dj
from dajax.model.bounds import error_bounds

INF = np.inf
ODE = dj.ODE(lambda t, x, args: -x)
SENSOR = dj.Sensor(lambda t, x, args: x[:1], dj.Gaussian(0.0, std=1.0))
ARGS = {"k": 1.0, "drag": {"cd": 2.0, "area": np.ones(2)}}


def test_numbers_bound_the_own_entries_and_names_the_added_ones():
    model = dj.Model(ODE, SENSOR, ARGS, bounds=(0, INF))
    model = dj.augment(model, "drag", bounds={"drag": (1, 9), "drag.area": ([2, 3], None)})
    lower, upper = dj.augment(model, "k").bounds_of(6)
    assert lower.tolist() == [0, 0, 2, 3, 1, -INF]
    assert upper.tolist() == [INF, INF, 9, 9, 9, INF]
    assert dj.Model(ODE, SENSOR).bounds_of(2) is None


def test_the_bounds_on_errors_pass_over_a_quaternion():
    space = dj.Space(quaternions=[1])
    model = dj.Model(ODE, SENSOR, space=space, bounds=([0, *[-INF] * 4, 2], INF))
    lower, _ = error_bounds(model.bounds_of(6), space, jnp.array([1.0, 1, 0, 0, 0, 5]))
    assert lower.tolist() == [-1, -INF, -INF, -INF, -3]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dj.Model(ODE, SENSOR, bounds=(1, 0)), "below its upper"),
        (lambda: dj.Model(ODE, SENSOR, bounds=(np.nan, 1)), "below its upper"),
        (lambda: dj.Model(ODE, SENSOR, bounds=[(0, 1)] * 3), "must be a pair"),
        (lambda: dj.Model(ODE, SENSOR, bounds=([0] * 3, 1)).bounds_of(2), "2 entries"),
        (lambda: dj.augment(dj.Model(ODE, SENSOR, ARGS), "k", bounds={"c": (0, 1)}), "names 'c'"),
        (lambda: dj.augment(dj.Model(ODE, SENSOR, ARGS), "k", bounds=(0, 1)), "must be a dict"),
        (lambda: dj.Sensor(lambda t, x, args: x), "either a `noise`"),
    ],
)
def test_faults_are_named(make, words):
    with pytest.raises(dj.InputError, match=words):
        make()


def test_a_likelihood_leaves_out_missing_values_and_has_no_moments():
    def counts(value, rate, args, *, row):
        return jax.scipy.stats.poisson.logpmf(value, args["k"] * row * rate)

    model = dj.augment(
        dj.Model(ODE, dj.Sensor(lambda t, x, a, r: x, log_likelihood=counts), ARGS), "k"
    )
    row = model.measurement(0.0, [3.0, np.nan], context=0.5)
    x = jnp.array([2.0, 1.0, 4.0])
    terms = row.likelihood(x, row.value, row.h(x), row.mask)
    np.testing.assert_allclose(terms, [poisson.logpmf(3, 4.0), 0.0])
    with pytest.raises(dj.InputError, match="has a `log_likelihood`"):
        _ = row.noise_factor
