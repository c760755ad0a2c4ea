"""Consider parameters in filters and fits, against the textbook's formulas in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj

slow = pytest.mark.slow
# The state is a position and a speed, a considered push, an estimated offset and a considered bias.
STEP = np.eye(5) + np.eye(5, k=1) * np.array([0, 1, 1, 0, 0])
SENSOR = np.array([[1.0, 0, 0, 1, 0], [0.5, 0, 0, 0, 1]])
HELD = [2, 4]
FREE = [0, 1, 3]
MEAN = np.array([1.0, 0.5, 0.1, 0.0, -0.3])
_ROOT = np.diag([2.0, 1.0, 0.2, 1.0, 0.5]) + 0.1 * np.tri(5, k=-1)
COV = _ROOT @ _ROOT.T
PRIOR = dj.Gaussian(MEAN, COV)
VALUES = np.array([[2.0, 0.3], [2.1, 1.4], [4.5, 1.2], [4.0, 2.6]])
ROWS = dj.Observations(np.arange(1.0, 5.0), VALUES)


def model(**options):
    motion = dj.Transition(lambda t, x, args: jnp.array([x[0] + x[1], x[1] + args["push"]]))
    sensor = dj.Sensor(
        lambda t, x, args: jnp.array([x[0] + args["offset"], x[0] / 2 + args["bias"]]),
        dj.Gaussian(np.zeros(2), std=0.5),
    )
    plain = dj.Model(motion, sensor, {"push": 0.0, "offset": 0.0, "bias": 0.0}, **options)
    estimated = dj.augment(dj.augment(plain, "push", consider=True), "offset")
    return dj.augment(estimated, "bias", consider=True)


def schmidt():
    """The filter whose gain is zero for the consider parameters, with Joseph's formula."""
    mean, cov = MEAN, COV
    for value in VALUES:
        mean, cov = STEP @ mean, STEP @ cov @ STEP.T
        gain = cov @ SENSOR.T @ np.linalg.inv(SENSOR @ cov @ SENSOR.T + 0.25 * np.eye(2))
        gain[HELD] = 0
        kept = np.eye(5) - gain @ SENSOR
        mean, cov = mean + gain @ (value - SENSOR @ mean), kept @ cov @ kept.T + gain @ gain.T / 4
    return mean, cov


@pytest.mark.parametrize(
    "filter",
    [
        dj.EKF(),
        pytest.param(dj.UKF(), marks=slow),
        pytest.param(dj.IEKF(), marks=slow),
        pytest.param(dj.HNEKF(), marks=slow),
        pytest.param(dj.HAEKF(), marks=slow),
        pytest.param(dj.HODAKF(), marks=slow),
        pytest.param(dj.DAMAP(), marks=slow),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_a_filter_is_schmidts(filter):
    result = dj.run_filter(filter, model(), PRIOR, ROWS)
    mean, cov = schmidt()
    np.testing.assert_allclose(result.mean[-1], mean, atol=1e-7)
    np.testing.assert_allclose(result.cov[-1], cov, atol=1e-7)


@slow
def test_a_filter_on_a_space_is_schmidts():
    result = dj.run_filter(dj.EKF(), model(space=dj.Space(angles=[1])), PRIOR, ROWS)
    np.testing.assert_allclose(result.cov[-1], schmidt()[1], atol=1e-7)


@pytest.mark.parametrize("gate", [None, pytest.param(0.999999, marks=slow)])
def test_a_fit_has_the_covariance_of_its_errors(gate):
    design = np.vstack([SENSOR @ np.linalg.matrix_power(STEP, k) for k in range(1, 5)])
    # The estimator holds the parameters, and so has the prior of the others given them.
    information = np.linalg.inv(COV)[np.ix_(FREE, FREE)] + 4 * design[:, FREE].T @ design[:, FREE]
    gain = np.zeros((5, 8))
    gain[FREE] = 4 * np.linalg.solve(information, design[:, FREE].T)
    kept = np.eye(5) - gain @ design
    fit = dj.fit(dj.GaussNewton(), model(), PRIOR, ROWS, gate=gate)
    np.testing.assert_allclose(fit.mean, MEAN + gain @ (VALUES.ravel() - design @ MEAN), atol=1e-8)
    np.testing.assert_allclose(fit.cov, kept @ COV @ kept.T + gain @ gain.T / 4, atol=1e-8)


@slow
@pytest.mark.parametrize("estimator", ["fit", "filter"])
def test_the_covariance_has_its_gradient(estimator):
    def variance(scale):
        prior = dj.Gaussian(MEAN, factor=_ROOT * jnp.ones(5).at[2].set(scale)[None])
        if estimator == "fit":
            return dj.fit(dj.GaussNewton(), model(), prior, ROWS).cov[1, 1]
        return dj.run_filter(dj.EKF(), model(), prior, ROWS).cov[-1, 1, 1]

    difference = (variance(1.001) - variance(0.999)) / 0.002
    assert jax.jit(jax.grad(variance))(1.0) == pytest.approx(float(difference), rel=1e-5)


def test_what_cannot_consider_says_so():
    with pytest.raises(dj.InputError, match="needs a variance"):
        dj.fit(dj.GaussNewton(), model(), MEAN, ROWS)
    with pytest.raises(dj.InputError, match="A smoother has no gain"):
        dj.smooth(dj.EKF(), model(), PRIOR, ROWS)
    with pytest.raises(dj.InputError, match="A particle filter has no gain"):
        dj.run_filter(dj.ParticleFilter(key=jax.random.key(0)), model(), PRIOR, ROWS)


@pytest.mark.slow
def test_a_fit_expects_the_residuals_that_its_consider_parameters_cause():
    sensor = dj.Sensor(lambda t, x, args: x + args["drift"] * t, dj.Gaussian(0.0, std=0.01))
    model = dj.Model(dj.Transition(lambda t, x, args: x), sensor, {"drift": 0.0})
    model = dj.augment(model, "drift", consider=True)
    times = np.arange(1.0, 41)
    prior = dj.Gaussian([0.0, 0.0], std=[100.0, 1.0])
    for sigmas, status in ((1.0, dj.Status.OK), (30.0, dj.Status.INCONSISTENT)):
        rows = dj.Observations(times, sigmas * times)
        assert dj.fit(dj.GaussNewton(), model, prior, rows, throw=False).status == status
