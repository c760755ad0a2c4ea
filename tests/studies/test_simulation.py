import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax.studies.scenario import placed
from dajax.studies.simulation import shared_path
from tests.studies import systems
from tests.studies.systems import COV, KEY, MEAN, TIMES, F, H, Q, R

KEYS = jax.random.split(KEY, 20_000)


def test_states_and_noises_have_the_models_moments():
    states, obs = jax.vmap(lambda key: dj.simulate(systems.scenario(), key))(KEYS)
    states, values = np.asarray(states), np.asarray(obs.values)
    np.testing.assert_allclose(states[:, 0].mean(axis=0), F @ MEAN, atol=0.04)
    np.testing.assert_allclose(np.cov(states[:, 0].T), F @ COV @ F.T + Q, atol=0.07)
    noises = np.hstack([states[:, 5] - states[:, 4] @ F.T, values[:, 5] - states[:, 5] @ H.T])
    independent = np.block([[Q, np.zeros((2, 2))], [np.zeros((2, 2)), R]])
    np.testing.assert_allclose(np.cov(noises.T), independent, atol=0.008)


@pytest.mark.slow
def test_diffusion_gives_an_ornstein_uhlenbeck_process():
    dynamics = dj.ODE(lambda t, x, args: -x, rtol=1e-6, diffusion=0.5)
    model = dj.Model(dynamics, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
    times = np.array([0.0, 0.3, 0.3, 2.0])
    scenario = dj.Scenario(model, dj.Gaussian(0.0, std=1.0), times, truth=[1.0])
    states = np.asarray(jax.vmap(lambda key: dj.simulate(scenario, key)[0])(KEYS))[..., 0]
    np.testing.assert_allclose(states.mean(axis=0), np.exp(-times), atol=0.01)
    np.testing.assert_allclose(states.var(axis=0), (1 - np.exp(-2 * times)) / 8, rtol=0.04)
    assert shared_path(scenario) is None


def test_rows_have_their_own_noise_context_and_gaps_and_the_truth_its_own_model():
    def model(rate):
        noise = dj.Discrete([[-1.0, -2.0], [1.0, 2.0]])
        sensor = dj.Sensor(lambda t, x, args, row: x[0] + jnp.stack([row, t]), noise)
        return dj.Model(dj.Transition(lambda t, x, args: args * x), sensor, rate)

    rows = {"std": [[3, 0], [np.nan, 5], [1, 1]], "context": [10.0, 20.0, 30.0]}
    measured = [[True, True], [True, True], [False, True]]
    prior = dj.Gaussian(0.0, std=1.0)
    scenario = dj.Scenario(
        model(1.0), prior, [1, 2, 3], 0.0, [1.0, 7.0], model(2.0), measured=measured, **rows
    )
    states, obs = dj.simulate(scenario, jax.random.PRNGKey(3))
    np.testing.assert_array_equal(states, [[2, 14], [4, 28], [8, 56]])
    noise = np.asarray(obs.values) - [[12, 3], [24, 6], [38, 11]]
    np.testing.assert_allclose(np.abs(noise), [[3, 0], [1, 5], [np.nan, 1]], atol=1e-12)
    np.testing.assert_array_equal(shared_path(scenario).states, states)


def test_a_fixed_truth_is_a_point_of_the_estimators_skewed_prior():
    prior = dj.Discrete([[0.0, 0.0], [1.0, 0.0], [9.0, 3.0]], [8, 1, 1])
    scenario = dj.Scenario(systems.model(), prior, TIMES, truth=MEAN)
    points = np.asarray(jax.vmap(scenario.draw_prior)(KEYS).points)
    hits = np.isclose(points, MEAN).all(axis=-1)
    np.testing.assert_allclose(hits.mean(axis=0), [0.8, 0.1, 0.1], atol=0.01)


def test_a_propagated_prior_is_sampled_where_it_is_placed():
    prior = dj.propagate(dj.expand(jnp.square, np.ones(1), 2), dj.Gaussian(1.0, std=0.1), 2)
    moved = placed(prior, prior.mean + 5)
    np.testing.assert_allclose(moved.sample(KEY, 4), prior.sample(KEY, 4) + 5)


def test_a_sensor_that_gives_nan_is_a_failure_and_not_a_gap():
    sensor = dj.Sensor(lambda t, x, args: jnp.sqrt(x), dj.Gaussian(0.0, std=1.0))
    model = dj.Model(dj.Transition(lambda t, x, args: x - 1), sensor)
    with pytest.raises(dj.NumericalError, match="simulation failed"):
        dj.simulate(dj.Scenario(model, dj.Gaussian(2.0, std=0.0), TIMES), KEY)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth": [1.0, 2.0, 3.0]}, "`truth` has 3 components"),
        ({"times": [2.0, 1.0]}, "must not decrease"),
        ({"t0": 5.0}, "before `t0`"),
        ({"measured": [True] * 3}, "`measured` must have shape"),
        ({"measured": [0.5, 1.0]}, "True and False"),
        ({"prior": MEAN}, "`prior` must be a distribution"),
        ({"truth_model": 1}, "`truth_model` must be"),
    ],
)
def test_bad_scenarios_are_named(changes, message):
    given = {"model": systems.model(), "prior": dj.Gaussian(MEAN, COV), "times": TIMES}
    with pytest.raises(dj.InputError, match=message):
        dj.Scenario(**given | changes)
