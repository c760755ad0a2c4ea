"""Updates by the sensor's real density, against the posterior on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import optimize, stats

import dajax as dj

STILL = dj.Transition(lambda t, x, args: x)
MIXTURE = dj.Mixture([0.7, 0.3], [0.0, 3.0], [0.25, 16.0])


def same(t, x, args):
    return x


def counts(value, rate, args):
    return jstats.poisson.logpmf(value, rate)


def censored(value, level, args):
    """A reading of zero stands for any that is not positive."""
    return jnp.where(
        value > 0, jstats.norm.logpdf(value, level, 0.5), jstats.norm.logcdf(-2 * level)
    )


def multipath(error):
    return np.log(0.7 * stats.norm.pdf(error, 0, 0.5) + 0.3 * stats.norm.pdf(error, 3, 4))


def on_a_grid(log_likelihood, mean, std):
    """The mode that has the most mass, the RMS error about it, and the log-evidence."""
    x = mean + std * np.linspace(-12, 12, 400_001)
    with np.errstate(divide="ignore"):
        logs = np.nan_to_num(log_likelihood(x), nan=-np.inf) + stats.norm.logpdf(x, mean, std)
    density = np.exp(logs)
    valleys = np.flatnonzero((logs[1:-1] < logs[:-2]) & (logs[1:-1] < logs[2:]))
    basin = max(np.split(np.arange(len(x)), valleys + 1), key=lambda part: density[part].sum())
    mode = x[basin[logs[basin].argmax()]]
    error = np.sqrt(density @ (x - mode) ** 2 / density.sum())
    return mode, error, np.log(density.sum() * (x[1] - x[0]))


# Each case has a sensor, its log-likelihood by SciPy, and some of (mean, std, value).
ADDED = [(0, 0.05, 1), (0, 1, 0.3), (0, 1, 3), (0, 1, 40), (0, 100, 250), (0, 10, 90)]
SLOW = pytest.mark.slow
CASES = {
    "student": (
        dj.Sensor(same, dj.StudentT(0.2, 0.5, dof=4)),
        lambda y, x: stats.t.logpdf(y - x, 4, 0.2, 0.5),
        ADDED,
    ),
    "cauchy": (
        dj.Sensor(same, dj.StudentT(0.2, 0.5, dof=1)),
        lambda y, x: stats.cauchy.logpdf(y - x, 0.2, 0.5),
        ADDED,
    ),
    "mixture": (dj.Sensor(same, MIXTURE), lambda y, x: multipath(y - x), ADDED),
    "gumbel": (
        dj.Sensor(same, dj.LogDensity(lambda e: 7 - 2 * e - jnp.exp(-2 * e), 0.3)),
        lambda y, x: stats.gumbel_r.logpdf(np.maximum(y - x, -100), 0, 0.5),
        ADDED[:3] + ADDED[4:5],
    ),
    "counts": (
        dj.Sensor(same, log_likelihood=counts),
        stats.poisson.logpmf,
        [(20, 3, 25), (5, 1, 0), (4, 3, 1), (900, 300, 1000)],
    ),
    "censored": (
        dj.Sensor(same, log_likelihood=censored),
        lambda y, x: stats.norm.logpdf(y, x, 0.5) if y else stats.norm.logcdf(-2 * x),
        [(1, 1, 0), (-3, 1, 0), (2, 10, 0), (0, 1, 2)],
    ),
}


@pytest.mark.parametrize(
    "name",
    [x if x in ("student", "cauchy") else pytest.param(x, marks=SLOW) for x in CASES],
)
def test_one_quantity_gives_the_mode_its_error_and_the_likelihood(name):
    sensor, log_likelihood, rows = CASES[name]
    model = dj.Model(STILL, sensor)
    for mean, std, value in rows:
        belief = dj.IEKF().init(model, dj.Gaussian(mean, std=std), 0.0)
        belief, innovation = dj.IEKF().update(belief, model.measurement(0.0, value))
        mode, error, evidence = on_a_grid(lambda x, y=value: log_likelihood(y, x), mean, std)
        assert abs(belief.mean[0] - mode) < 0.01 * error
        assert abs(belief.chol[0, 0] / error - 1) < 0.01
        assert abs(innovation.log_likelihood - evidence) < 0.01


@pytest.mark.parametrize(
    ("name", "filter", "values"),
    [
        ("student", dj.IEKF(), [3.0, 0.0, 2.5, 2.0]),
        pytest.param("mixture", dj.IEKF(), [3.0, 0.0, 2.5, 2.0], marks=SLOW),
        pytest.param("censored", dj.IEKF(), [0.0] * 12, marks=SLOW),
        pytest.param("censored", dj.DAMAP(), [0.0] * 12, marks=SLOW),
    ],
)
def test_each_row_starts_from_the_moments_of_the_last_posterior(name, filter, values):
    """Starting from the mode, each of the censored readings would seem as new as the first."""
    sensor, log_likelihood, _ = CASES[name]
    model = dj.Model(STILL, sensor)
    mean, std = 0.0, 2.0
    belief = filter.init(model, dj.Gaussian(mean, std=std), 0.0)
    for value in values:
        belief, innovation = filter.update(belief, model.measurement(0.0, value))
        mode, error, evidence = on_a_grid(lambda x, y=value: log_likelihood(y, x), mean, std)
        assert abs(belief.mean[0] - mode) < 0.01 * error
        assert abs(innovation.log_likelihood - evidence) < 0.01
        x = mean + std * np.linspace(-12, 12, 4001)
        density = np.exp(log_likelihood(value, x)) * stats.norm.pdf(x, mean, std)
        mean = np.average(x, weights=density)
        std = np.sqrt(np.average((x - mean) ** 2, weights=density))


@SLOW
def test_the_smoother_keeps_a_constant_through_those_moments():
    """The state is an angle, so the links also pass through its charts."""
    model = dj.Model(STILL, CASES["censored"][0], space=dj.Space(angles=[0]))
    problem = dj.IEKF(), model, dj.Gaussian(0.0, std=0.7), dj.Observations(TIMES[:4], np.zeros(4))
    last = dj.run_filter(*problem)
    smoothed = dj.smooth(*problem)
    np.testing.assert_allclose(smoothed.mean, last.mean[-1, 0], atol=1e-10)
    np.testing.assert_allclose(smoothed.std, last.std[-1, 0], atol=1e-10)


def five_times(t, x, args):
    return jnp.repeat(x, 5)


@pytest.mark.parametrize("filter", [dj.IEKF(), pytest.param(dj.DAMAP(), marks=SLOW)])
def test_one_outlier_does_not_win_against_the_rest_of_its_row(filter):
    model = dj.Model(STILL, dj.Sensor(five_times, dj.StudentT(np.zeros(5), 1.0, dof=3)))
    # The prior's mean is at the outlier, or the outlier is far beyond the others.
    for std, values in [
        (30, [0, 50, 51, 49.5, np.nan]),
        (30, [-1e6, 50, 51, 49.5, 52]),
        (3, [0.1, 9, 8, 9.5, 10]),
        (0.3, [1, -2, 0.5, 40, 0]),
    ]:
        belief = filter.init(model, dj.Gaussian(0.0, std=std), 0.0)
        belief, innovation = filter.update(belief, model.measurement(0.0, values))
        mode, error, evidence = on_a_grid(
            lambda x, y=values: np.nansum(stats.t.logpdf(np.subtract.outer(y, x), 3), axis=0),
            0,
            std,
        )
        assert abs(belief.mean[0] - mode) < 0.01 * error
        # With several quantities these two are approximations.
        assert abs(belief.chol[0, 0] / error - 1) < 0.2
        assert abs(innovation.log_likelihood - evidence) < 0.2


@SLOW
def test_a_sharp_reading_of_a_curved_sensor_is_no_outlier():
    """The linearised sensor is 17 standard deviations from this reading, and the state only 3."""
    model = dj.Model(STILL, dj.Sensor(lambda t, x, args: jnp.exp(x), dj.StudentT(0.0, 0.01)))
    result = dj.run_filter(dj.IEKF(), model, dj.Gaussian(0.0, std=1.0), dj.Observations([1], [18]))
    assert abs(result.mean[0, 0] - np.log(18)) < 1e-4


CORRELATED = np.array([[1.0, 1.6], [1.6, 4.0]])


@SLOW
@pytest.mark.parametrize(
    "noise",
    [
        dj.LogDensity(lambda e: -e @ np.linalg.inv(CORRELATED) @ e / 2, [1.0, 2.0]),
        dj.Mixture([0.3, 0.7], np.zeros((2, 2)), [CORRELATED] * 2),
    ],
    ids=["density", "mixture"],
)
def test_a_normal_density_gives_the_kalman_filter_and_smoother(noise):
    """The rows have gaps, and their own standard deviations."""
    turning = dj.Transition(lambda t, x, args: x[::-1] * 0.9, dj.Gaussian([0, 0], std=[0.5, 0]))
    values = np.array([[1, 2], [np.nan, -3], [np.nan, np.nan], [0.5, np.nan], [2, 1]])
    data = dj.Observations(np.arange(1.0, 6), values, std=np.linspace(0.5, 3, 10).reshape(5, 2))
    prior = dj.Gaussian([1.0, 0.0], std=[5.0, 1.0])
    got, expected = (
        dj.smooth(filter, dj.Model(turning, dj.Sensor(same, x)), prior, data, iterations=5)
        for filter, x in [(dj.IEKF(), noise), (dj.EKF(), dj.Gaussian([0, 0], CORRELATED))]
    )
    for name in ("mean", "cov", "cross_cov", "nis", "log_likelihood", "cost"):
        np.testing.assert_allclose(
            getattr(got, name), getattr(expected, name), 1e-4, 1e-5, True, name
        )


TIMES = np.arange(1.0, 61)
DRAWS = np.random.default_rng(0).standard_t(4, 60)


def walk(noise, step=0.02):
    return dj.Model(dj.Transition(same, dj.Gaussian(0.0, std=step)), dj.Sensor(same, noise))


@pytest.mark.contract
@pytest.mark.parametrize(
    "noise",
    [
        dj.StudentT(0.0, 1.0),
        dj.StudentT(0.0, 1.0, dof=1),
        pytest.param(dj.Mixture([0.9, 0.1], [0, 0], [1, 1e6]), marks=SLOW),
    ],
    ids=["student", "cauchy", "mixture"],
)
def test_good_data_are_not_locked_out_and_a_minority_does_not_take_over(noise):
    def run(offsets):
        data = dj.Observations(TIMES, DRAWS + offsets)
        return dj.run_filter(dj.IEKF(), walk(noise), dj.Gaussian(0.0, std=1e3), data, throw=False)

    first = run(500.0 * (TIMES == 1))
    assert first.ok
    assert np.abs(first.mean[20:]).max() < 1.5
    offset = run(500.0 * ((TIMES > 25) & (TIMES < 40)))
    assert offset.ok and not offset.restarted.any()
    assert np.abs(offset.mean[20:]).max() < 1.5
    # At the end of a record, such readings may as well be right.
    assert run(500.0 * (TIMES > 35)).status == dj.Status.INCONSISTENT


@SLOW
@pytest.mark.parametrize("step", [0.1, 1.0, 10.0])
def test_the_covariance_is_that_of_the_errors(step):
    scenario = dj.Scenario(
        walk(dj.StudentT(0.0, 1.0, dof=5), step), dj.Gaussian(0.0, std=1.0), TIMES
    )
    study = dj.monte_carlo(dj.IEKF(), scenario, 400, jax.random.key(0))
    # The mean of 24,000 correlated values, whose kurtosis is at most 9.
    assert abs(study.nees.mean() - 1) < 0.1


@SLOW
def test_a_likelihood_is_studied_on_a_truth_that_has_a_noise():
    sensor = dj.Sensor(same, log_likelihood=lambda y, x, args: jstats.t.logpdf(y - x, 5))
    truth = walk(dj.StudentT(0.0, 1.0, dof=5), 1.0)
    studies = [
        dj.monte_carlo(
            dj.IEKF(),
            dj.Scenario(model, dj.Gaussian(0.0, std=1.0), TIMES, truth_model=truth),
            400,
            jax.random.key(0),
        )
        for model in (truth, dj.Model(truth.dynamics, sensor))
    ]
    np.testing.assert_allclose(studies[1].rmse, studies[0].rmse, rtol=1e-4)
    np.testing.assert_allclose(studies[1].nees, studies[0].nees, rtol=1e-4)


@SLOW
def test_tuning_finds_the_scale_and_the_tails():
    """The readings are far sharper than the walk, and come five at a time."""
    rng = np.random.default_rng(0)
    errors = 0.2 * rng.standard_t(3, (400, 5))
    data = dj.Observations(np.arange(1.0, 401), np.cumsum(rng.normal(size=400))[:, None] + errors)

    def build(p):
        sensor = dj.Sensor(five_times, dj.StudentT(np.zeros(5), p["scale"], p["dof"]))
        dynamics = dj.Transition(same, dj.Gaussian(0.0, std=1.0))
        return dj.IEKF(), dj.Model(dynamics, sensor), dj.Gaussian(0.0, std=1.0)

    found = dj.tune(build, {"scale": dj.Positive(1.0), "dof": dj.Positive(10.0)}, data).params

    def exact(p):
        """The negative log-likelihood, where the walk says nothing of the next state."""
        densities = stats.t.pdf(errors[..., None] - np.linspace(-2, 2, 161), p[1], scale=p[0])
        return -np.log(densities.prod(axis=1).sum(axis=1)).sum()

    # The filter's likelihood is an approximation. Its maximum must be in the 99% region.
    least = optimize.minimize(exact, [0.2, 3.0], method="Nelder-Mead", tol=1e-2).fun
    assert exact([float(found["scale"]), float(found["dof"])]) - least < stats.chi2.ppf(0.99, 2) / 2


def curved(t, x, args):
    return jnp.stack([x[0], x[0] + 0.1 * x[0] ** 2])


FEW = dj.Observations(TIMES[:6], np.c_[DRAWS[:6] + 9 * (TIMES[:6] == 2), DRAWS[6:12]])


@SLOW
def test_the_smoother_finds_the_most_probable_path():
    sensor = dj.Sensor(curved, dj.StudentT([0.0, 0.0], 0.7, dof=3))
    model = dj.Model(
        dj.Transition(lambda t, x, args: jnp.sin(x), dj.Gaussian(0.0, std=0.5)), sensor
    )
    result = dj.smooth(dj.EKF(), model, dj.Gaussian(0.3, std=1.0), FEW, iterations=30)

    def cost(x):
        errors = np.asarray(FEW.values) - np.c_[x[1:], x[1:] + 0.1 * x[1:] ** 2]
        sensor = stats.t.logpdf(0, 3) - stats.t.logpdf(errors / 0.7, 3)
        return (x[0] - 0.3) ** 2 / 2 + 2 * np.sum((x[1:] - np.sin(x[:-1])) ** 2) + sensor.sum()

    best = optimize.minimize(cost, np.zeros(7), jac="3-point", tol=1e-9)
    np.testing.assert_allclose(result.mean[:, 0], best.x[1:], atol=1e-6)
    np.testing.assert_allclose(result.cost, best.fun, rtol=1e-9)


def skewed(value, predicted, args):
    return jnp.logaddexp(*(jstats.norm.logpdf(value - predicted, *x) for x in [(0, args), (2, 5)]))


def two_widths(p):
    return dj.Mixture([0.8, 0.2], np.zeros((2, 2)), jnp.stack([p * jnp.eye(2), 25 * jnp.eye(2)]))


@SLOW
@pytest.mark.parametrize(
    "sensor",
    [
        lambda p: dj.Sensor(curved, dj.StudentT([0.0, 0.0], p, dof=3)),
        lambda p: dj.Sensor(curved, log_likelihood=skewed),
        lambda p: dj.Sensor(curved, two_widths(p)),
    ],
    ids=["student", "likelihood", "mixture"],
)
def test_derivatives(sensor):
    def outputs(p):
        model = dj.Model(dj.Transition(same, dj.Gaussian(0.0, std=p / 2)), sensor(p), args=p)
        result = dj.smooth(dj.IEKF(), model, dj.Gaussian(0.3, std=1.0), FEW, iterations=30)
        return result.mean[1, 0] + result.std[1, 0] + result.log_likelihood + result.cost

    expected = (outputs(jnp.array(0.901)) - outputs(jnp.array(0.899))) / 0.002
    np.testing.assert_allclose(jax.grad(outputs)(0.9), expected, rtol=1e-3)


def test_what_has_no_density_is_refused():
    def scaled(value, predicted, args):
        return jstats.norm.logpdf(value, predicted, args["sigma"])

    model = dj.Model(STILL, dj.Sensor(same, log_likelihood=scaled), {"sigma": 1.0})
    prior = dj.Gaussian([0.0, 1.0], std=0.1)
    with pytest.raises(dj.InputError, match="`augment`"):
        dj.run_filter(dj.IEKF(), dj.augment(model, "sigma"), prior, dj.Observations([1], [1]))
    model = dj.Model(STILL, CASES["student"][0])
    belief = dj.IEKF().init(model, dj.Gaussian(0.0, std=1.0), 0.0)
    with pytest.raises(dj.NumericalError, match="give it some noise"):
        dj.IEKF().update(belief, model.measurement(0.0, 1.0, std=0.0))


def test_the_gate_keeps_the_rest_of_a_row():
    def four(t, x, args):
        return jnp.stack([x[0], x[0], x[0] + x[1], x[1]])

    dynamics = dj.Transition(same, dj.Gaussian([0, 0], std=[30, 0.1]))
    model = dj.Model(dynamics, dj.Sensor(four, dj.Gaussian(np.zeros(4), std=1.0)))
    faults = np.zeros((6, 4))
    faults[1, 0] = faults[2, 3] = faults[3, 1] = faults[3, 3] = 20
    faults[5, 2] = 1e200  # a logger's value for "no reading", whose square overflows
    faults[4] = [20, 0, np.nan, 0]
    # The first two quantities of row 4 disagree, and nothing says which of them is wrong.
    expected = faults > 0
    expected[4, 1] = True
    values = 0.3 * DRAWS[:24].reshape(6, 4) + faults
    got, cleaned = (
        dj.run_filter(
            dj.EKF(), model, dj.Gaussian([0, 0], std=1.0), dj.Observations(TIMES[:6], x), gate=0.999
        )
        for x in (values, np.where(expected, np.nan, values))
    )
    assert got.rejected_values.tolist() == expected.tolist()
    assert got.rejected.tolist() == expected.any(axis=1).tolist()
    np.testing.assert_allclose(got.mean, cleaned.mean)
    np.testing.assert_allclose(got.log_likelihood, cleaned.log_likelihood)
