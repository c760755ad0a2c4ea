"""No estimator or study ignores a model's bounds, or a sensor's likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import truncnorm

import dajax as dj
from dajax.cli.studies.tunable import TunableSettings

STILL = dj.Transition(lambda t, x, args: x)
NOISY = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
COUNTS = dj.Sensor(lambda t, x, args: x, log_likelihood=lambda y, rate, _: y * jnp.log(rate) - rate)
PLAIN = dj.Model(STILL, NOISY)
MODELS = {
    "bounds": dj.Model(STILL, NOISY, bounds=(0, np.inf)),
    "log_likelihood": dj.Model(STILL, COUNTS),
}
PRIOR = dj.Gaussian(1.0, std=1.0)
DATA = dj.Observations([1.0, 2.0], [1.0, 2.0])
KEY = jax.random.key(0)


class Own(dj.Filter):
    """A user's filter, which declares nothing."""

    def init(self, model, prior, t0):
        return dj.EKF().init(PLAIN, prior, t0)

    def predict(self, model, belief, t0, t1):
        return belief

    def update(self, belief, measurement):
        return belief, dj.Innovation(measurement.value, jnp.zeros(()), jnp.zeros(()))


@pytest.mark.parametrize("part", MODELS)
@pytest.mark.parametrize(
    "filter",
    [dj.EKF(), dj.HNEKF(2), dj.UKF(), dj.HODAKF(), dj.HAEKF(), Own()],
    ids=lambda filter: type(filter).__name__,
)
def test_a_filter_refuses_what_it_would_ignore(filter, part):
    model = MODELS[part]
    belief = dj.EKF().init(PLAIN, PRIOR, 0.0)
    scenario = dj.Scenario(PLAIN, PRIOR, DATA.times)
    calls = [
        lambda: dj.run_filter(filter, model, PRIOR, DATA),
        lambda: dj.smooth(filter, model, PRIOR, DATA),
        lambda: filter.init(model, PRIOR, 0.0),
        lambda: filter.predict(model, belief, 0.0, 1.0),
        lambda: filter.update(belief, model.measurement(1.0, 1.0)),
        lambda: dj.tune(lambda _: (filter, model, PRIOR), 1.0, DATA),
        lambda: dj.tune(lambda _: (filter, model, PRIOR), 1.0, scenario),
    ]
    for call in calls:
        with pytest.raises(dj.InputError, match=f"{type(filter).__name__} .*`{part}`.*`IEKF`"):
            call()


@pytest.mark.parametrize("part", MODELS)
def test_a_study_refuses_such_a_filter_too(part):
    scenario = dj.Scenario(MODELS[part], PRIOR, DATA.times, truth_model=PLAIN)
    with pytest.raises(dj.InputError, match=f"EKF .*`{part}`"):
        dj.monte_carlo(dj.EKF(), scenario, 2, KEY)


def test_the_truth_needs_a_noise_and_its_covariance_analysis_no_bounds():
    with pytest.raises(dj.InputError, match=r"`log_likelihood`.*`truth_model`"):
        dj.Scenario(MODELS["log_likelihood"], PRIOR, DATA.times)
    for analysis in (dj.cramer_rao, dj.error_budget, dj.sensitivity):
        with pytest.raises(dj.InputError, match="`bounds`"):
            analysis(dj.Scenario(MODELS["bounds"], PRIOR, DATA.times))


def test_a_simulation_keeps_to_the_bounds_or_fails():
    scenario = dj.Scenario(MODELS["bounds"], PRIOR, DATA.times)
    states = jax.vmap(lambda key: dj.simulate(scenario, key)[0][0, 0])(jax.random.split(KEY, 1000))
    expected = truncnorm(-1, np.inf, loc=1)
    assert states.min() >= 0
    assert abs(states.mean() - expected.mean()) < 4 * expected.std() / 1000**0.5
    falling = dj.Model(dj.Transition(lambda t, x, args: x - 0.7), NOISY, bounds=(0, np.inf))
    with pytest.raises(dj.NumericalError, match="`bounds`") as error:
        dj.simulate(dj.Scenario(falling, PRIOR, DATA.times, truth=[1.0]), KEY)
    assert error.value.status == dj.Status.OUT_OF_BOUNDS


def test_tuning_a_config_keeps_the_bounds_and_scales_a_density():
    sensor = dj.Sensor(lambda t, x, args: x, dj.StudentT(0.0, 2.0))
    settings = TunableSettings(dj.IEKF(), dj.Model(STILL, sensor, bounds=(0, 1)), PRIOR, None)
    _, model, _ = settings({"sensor_noise": jnp.array([3.0])})
    assert model.has_bounds
    assert model.sensor.noise.scale == 6.0
