import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from tests.cases import (
    STD0,
    X0,
    linear_map,
    linear_sensor,
    orbit_model,
    orbit_times,
)
from tests.distributions.references import central, normal_rule, product_rule

KICKS, ERRORS = ([-1.0, 3.0, 9.0], [15, 2, 1]), ([1.0, -3.0, -9.0], [15, 2, 1])


def scalar_scenario():
    dynamics = dj.Transition(linear_map, dj.Discrete(*KICKS))
    sensor = dj.Sensor(linear_sensor, dj.Discrete(*ERRORS))
    model = dj.Model(dynamics, sensor, {"F": np.array([[0.6]]), "H": np.array([[0.8]])})
    return dj.Scenario(model, dj.Gaussian([0.0], std=0.0), np.arange(1.0, 21))


def best_polynomial(x, y, weights, degree):
    """The least-squares polynomial in y, as a function, and its error at each point."""

    def features(y):
        picks = (itertools.combinations_with_replacement(y.T, k) for k in range(1, degree + 1))
        return np.column_stack([y[:, 0] ** 0, *(np.prod(p, 0) for p in itertools.chain(*picks))])

    root = np.sqrt(weights)[:, None]
    gain = np.linalg.lstsq(root * features(y), root * x, rcond=None)[0]
    return lambda y: features(y[None])[0] @ gain, x - features(y) @ gain


@pytest.mark.contract
@pytest.mark.parametrize(
    ("filter", "roots"),
    [
        (dj.HODAKF(1, 1, 4), [2.097176, 2.476836, 3.216432]),
        (dj.HODAKF(2, 2, 4), [1.164342, 1.894316, 2.761762]),
        (dj.HODAKF(1, 2, 8), [1.163704, 1.903286, 2.744135]),
    ],
)
def test_the_scalar_table(filter, roots):
    scenario = scalar_scenario()
    observations = dj.Observations(scenario.times, np.zeros((20, 1)))
    result = dj.run_filter(filter, scenario.model, scenario.prior, observations)
    found = [result.central(k)[-1].item() ** (1 / k) for k in (2, 3, 4)]
    np.testing.assert_allclose(found, roots, atol=1e-6)


@pytest.mark.slow
def test_the_scalar_errors_have_the_predicted_moments():
    study = dj.monte_carlo(dj.HODAKF(1, 2, 8), scalar_scenario(), 4000, jax.random.key(0))
    for k in (2, 3, 4):
        found, predicted = (np.mean(f(k)[5:]) for f in (study.central, study.predicted_central))
        np.testing.assert_allclose(found, predicted, rtol=0.1)


def cubes(t, x, args):
    return jnp.stack([(x[0] - x[1]) ** 3, x[0] ** 3])


def test_the_two_measurement_example():
    """The state is (Z + W, W). Its first entry is estimated from both cubes, or from the first."""
    sensor = dj.Sensor(cubes, dj.Gaussian(np.zeros(2), std=[0.0, 1.0]))
    model = dj.Model(dj.Transition(linear_map), sensor, {"F": np.eye(2)})
    prior, filter = dj.Gaussian(np.zeros(2), [[2.0, 1.0], [1.0, 1.0]]), dj.HODAKF(3, 1, 4)
    belief = filter.init(model, prior, 0.0)
    both, _ = filter.update(belief, model.measurement(0.0, [2.0, -1.0]))
    assert both.cov[0, 0] == pytest.approx(319 / 413)
    assert both.mean[0] == pytest.approx((75 * 2 - 108) / 1239)
    first, _ = filter.update(belief, model.measurement(0.0, [2.0, np.nan]))
    assert first.cov[0, 0] == pytest.approx(7 / 5)
    assert first.central(4)[0, 0, 0, 0] == pytest.approx(999 / 125)


def bend(t, x, args):
    return x + args["bend"] * x**2


def two_readings(t, x, args):
    return jnp.concatenate([x, 2 * x])


@pytest.mark.contract
@pytest.mark.parametrize("update", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_one_step_is_the_best_polynomial_of_its_degree(update):
    """A curved step and skewed noises, against least squares over every outcome."""
    pairs = np.array([[1.0, 0.5], [-3.0, 1.0], [0.5, -2.0], [2.0, 2.0], [0.0, 0.3]])
    sensor = dj.Sensor(two_readings, dj.Discrete(pairs))
    model = dj.Model(dj.Transition(bend, dj.Discrete(*KICKS)), sensor, {"bend": 0.2})
    observations = dj.Observations([1.0], [[1.0, 2.5]])
    filter = dj.HODAKF(2, update, 3 if update < 3 else 2)
    result = dj.run_filter(filter, model, dj.Gaussian([0.5], std=0.8), observations)

    draws, weights = product_rule(normal_rule(8), KICKS, (range(5), np.ones(5)))
    x = bend(0, 0.5 + 0.8 * draws[:, :1], model.args) + draws[:, 1:2]
    y = np.hstack([x, 2 * x]) + pairs[draws[:, 2].astype(int)]
    estimate, error = best_polynomial(np.asarray(x), y, weights, update)
    np.testing.assert_allclose(result.mean[0], estimate(np.array([1.0, 2.5])), rtol=1e-7)
    np.testing.assert_allclose(result.cov[0], central(error, weights, 2), rtol=1e-7)
    if update == 1:
        np.testing.assert_allclose(result.central(3)[0], central(error, weights, 3), rtol=1e-7)


def test_a_skewed_prior_in_six_states_is_updated_exactly():
    rng = np.random.default_rng(0)
    points, matrix = rng.exponential(size=(400, 6)), rng.normal(size=(1, 6))
    model = dj.Model(
        dj.Transition(linear_map),
        dj.Sensor(linear_sensor, dj.Gaussian([0.0], std=0.5)),
        {"F": np.eye(6), "H": matrix},
    )
    filter = dj.HODAKF(2, 1, 4)
    belief = filter.init(model, dj.Discrete(points), 0.0)
    found, _ = filter.update(belief, model.measurement(0.0, 1.0))

    draws, weights = product_rule((range(400), np.ones(400)), normal_rule(3))
    x = points[draws[:, 0].astype(int)]
    estimate, error = best_polynomial(x, x @ matrix.T + 0.5 * draws[:, 1:], weights, 1)
    np.testing.assert_allclose(found.mean, estimate(np.ones(1)), rtol=1e-8)
    for k in (2, 3, 4):
        np.testing.assert_allclose(found.central(k), central(error, weights, k), atol=1e-8)


def test_two_predictions_in_a_row_carry_the_moments():
    scenario, filter = scalar_scenario(), dj.HODAKF(1, 1, 4)
    belief = filter.init(scenario.model, scenario.prior, 0.0)
    for t in (0.0, 1.0):
        belief = filter.predict(scenario.model, belief, t, t + 1)
    kicks, weights = product_rule(KICKS, KICKS)
    x = kicks @ [[0.6], [1.0]]
    np.testing.assert_allclose(belief.cov, central(x, weights, 2))
    np.testing.assert_allclose(belief.closed().central(4), central(x, weights, 4))


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.grad])
def test_derivatives_through_the_closure(derivative):
    observations = dj.Observations([1.0, 2.0, 3.0], [[0.5], [-1.0], [2.0]])

    def loss(p):
        noise = dj.Discrete(p[1] * jnp.array(ERRORS[0]), ERRORS[1])
        args = {"bend": p[0], "H": jnp.ones((1, 1))}
        model = dj.Model(dj.Transition(bend), dj.Sensor(linear_sensor, noise), args)
        result = dj.run_filter(dj.HODAKF(), model, dj.Gaussian([0.2], std=p[2]), observations)
        return result.log_likelihood + result.mean.sum() + result.central(4).sum()

    value, gradient = jax.jit(loss), jax.jit(derivative(loss))
    for p in np.array([[0.05, 0.7, 0.5], [0.0, 2.0, 0.3]]):
        slopes = [(value(p + step) - value(p - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(gradient(p), slopes, rtol=1e-5, atol=1e-8)


def test_a_noise_without_the_moments_is_refused():
    scenario = scalar_scenario()
    sensor = dj.Sensor(linear_sensor, dj.StudentT(0.0, 1.0, dof=4))
    model = dj.Model(scenario.model.dynamics, sensor, scenario.model.args)
    with pytest.raises(dj.InputError, match="moments of order 4"):
        dj.run_filter(dj.HODAKF(moments=2), model, scenario.prior, dj.Observations([1.0], [[0.0]]))


def test_an_impossible_size_is_refused():
    sensor = dj.Sensor(linear_sensor, dj.Gaussian([0.0], std=1.0))
    model = dj.Model(dj.Transition(linear_map), sensor, {"F": np.eye(30), "H": np.ones((1, 30))})
    prior = dj.Gaussian(np.zeros(30), std=1.0)
    with pytest.raises(dj.InputError, match="Lower `moments`"):
        dj.run_filter(dj.HODAKF(), model, prior, dj.Observations([1.0], [[0.0]]))


@pytest.mark.slow
def test_the_first_orbit_update_has_the_exact_kurtosis():
    model, prior = orbit_model(), dj.Gaussian(X0, std=STD0)
    times = orbit_times(count=1)
    observations = dj.Observations(times, [[0.8, -2.9, 0.4]])
    belief = jax.tree.map(
        lambda x: x[0], dj.run_filter(dj.HODAKF(), model, prior, observations).extras["moments"]
    )
    whiten = np.linalg.inv(belief.chol[:3, :3])
    fourth = belief.central(4)[:3, :3, :3, :3]
    kurtosis = np.einsum("ai,aj,ak,al,ijkl->a", *[whiten] * 4, fourth)
    np.testing.assert_allclose(kurtosis, [27.6, 27.1, 32.3], atol=0.05)


@pytest.mark.contract
def test_a_study_predicts_no_fourth_moment_from_three():
    skewed = dj.Discrete([-1, 3, 9], [15, 2, 1])
    decay = dj.Transition(lambda t, x, args: 0.6 * x, skewed)
    model = dj.Model(decay, dj.Sensor(lambda t, x, args: x, skewed))
    scenario = dj.Scenario(model, dj.Gaussian(0.0, std=1.0), np.arange(1.0, 4))
    study = dj.monte_carlo(dj.HODAKF(1, 1, 3), scenario, 16, jax.random.key(0))
    assert study.failed == 0 and np.isfinite(study.predicted_central(3)).all()
    assert np.isnan(study.predicted_central(4)).all()
