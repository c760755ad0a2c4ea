"""`MixtureFilter`, against exact filters: on a grid, by enumeration, and Kalman's."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import dajax as dj
from dajax.filters.mixture.linearity import stays_gaussian
from tests.filters import grid
from tests.filters.suite import central_differences

FILTER = dj.MixtureFilter()


def model_and_prior(problem, **keywords):
    """The problem in dajax's terms. The keywords `noise` and `log_likelihood` go to its sensor."""
    bounds = keywords.pop("bounds", None)
    process = dj.Gaussian(0.0, std=problem.process)
    dynamics = dj.Transition(lambda t, x, args: jnp.stack(problem.step(jnp, t, x)), process)
    keywords = keywords or {"noise": dj.Gaussian(0.0, std=problem.noise)}
    sensor = dj.Sensor(lambda t, x, args: problem.sensor(jnp, t, x), **keywords)
    return dj.Model(dynamics, sensor, bounds=bounds), dj.Gaussian(problem.mean, std=problem.std)


def rows_of(values):
    return dj.Observations(np.arange(1.0, len(values) + 1), values)


def assert_near_grid(result, exact):
    means, stds, log_likelihood = exact
    assert_allclose((result.mean - means) / stds, 0, atol=0.2)
    assert_allclose(result.std / stds, 1, atol=0.2)
    assert abs(result.log_likelihood - log_likelihood) < 0.5


PROBLEMS = grid.ONE_STATE | grid.TWO_STATES
MARKS = {"phases": [pytest.mark.contract]}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=MARKS.get(x, [pytest.mark.slow])) for x in PROBLEMS]
)
def test_several_modes_are_followed_as_on_a_grid(name):
    problem = PROBLEMS[name]
    for seed in range(3):
        values = grid.simulate(problem, seed)
        result = dj.run_filter(FILTER, *model_and_prior(problem), rows_of(values))
        assert_near_grid(result, grid.grid_filter(problem, values))
    last = result.mixture(-1)
    assert (np.diff(last.weights) <= 0).all() and last.weights[-1] > 0
    assert_allclose(last.mean, result.mean[-1], atol=1e-9)
    assert_allclose(last.cov, result.cov[-1], rtol=1e-6)


@pytest.mark.contract
def test_more_modes_than_components_is_a_failure():
    """The prior spans some hundred periods of the sensor. This reuses the program above."""
    problem = PROBLEMS["phases"]._replace(std=[150.0])
    with pytest.raises(dj.NumericalError, match="raise the filter's `capacity`") as error:
        dj.run_filter(FILTER, *model_and_prior(problem), rows_of(grid.simulate(problem, 0)))
    assert error.value.status == dj.Status.TOO_FEW_COMPONENTS


@pytest.mark.slow
@pytest.mark.parametrize(("name", "capacity"), [("chaos", 4), ("mirror", 16)])
def test_a_small_capacity_is_right_or_says_so(name, capacity):
    problem = PROBLEMS[name]
    for seed in range(3):
        values = grid.simulate(problem, seed)
        given = (*model_and_prior(problem), rows_of(values))
        result = dj.run_filter(dj.MixtureFilter(capacity), *given, throw=False)
        if result.status != dj.Status.TOO_FEW_COMPONENTS:
            assert_near_grid(result, grid.grid_filter(problem, values))


WALK = grid.Problem(
    lambda xp, t, x: [0.9 * x[0]], [0.3], lambda xp, t, x: x[0], 0.3,
    [0.5], [2.0], [0.2], 20, [(-14, 14)], 2800,
)  # fmt: skip


@pytest.mark.slow
def test_a_heavy_tail_keeps_both_the_outlier_and_the_prediction():
    values = grid.simulate(WALK, 0) + 3.0 * np.isin(np.arange(20), [5, 11, 12, 13])
    model, prior = model_and_prior(WALK, noise=dj.StudentT(0.0, 0.3, 3.0))
    exact = grid.grid_filter(WALK, values, lambda y, x: stats.t.pdf(y, 3, x, 0.3))
    assert_near_grid(dj.run_filter(FILTER, model, prior, rows_of(values)), exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "first", "level"), [(3.0, [4.0], 0.0), (3.0, [4.0, 4.1, 3.9], 0.0), (1.0, [], 6.0)]
)
def test_a_light_mode_of_a_heavy_tail_can_win_later(spread, first, level):
    """The first readings are outliers, or else all the readings seem to be."""
    values = level + 0.1 * np.random.default_rng(0).normal(size=12)
    values[: len(first)] = first
    problem = WALK._replace(step=grid.still, process=[0.0], mean=[0.0], std=[spread])
    model, prior = model_and_prior(problem, noise=dj.StudentT(0.0, 0.1, 3.0))
    result = dj.run_filter(FILTER, model, prior, rows_of(values), throw=False)
    x = np.linspace(-8, 8, 16001)
    logs = stats.norm.logpdf(x, 0, spread) + stats.t.logpdf(values[:, None], 3, x, 0.1).sum(axis=0)
    weights = special.softmax(logs)
    std = np.sqrt(weights @ (x - weights @ x) ** 2)
    assert abs(result.mean[-1, 0] - weights @ x) < 0.2 * std
    assert abs(result.std[-1, 0] / std - 1) < 0.2


@pytest.mark.slow
def test_a_mode_that_was_all_but_ruled_out_is_kept():
    """After five rows the second mode has a weight of 2e-10."""
    model, _ = model_and_prior(WALK._replace(step=grid.still, process=[0.0], noise=1.0))
    prior = dj.Mixture([0.5, 0.5], [0.0, 3.0], [1e-4, 1e-4])
    result = dj.run_filter(FILTER, model, prior, rows_of([0.0] * 5 + [3.0] * 11))
    assert abs(result.mean[-1, 0] - (3e4 + 33) / (1e4 + 16)) < 1e-6


@pytest.mark.slow
def test_counts_of_a_rate_that_has_two_roots():
    problem = WALK._replace(sensor=lambda xp, t, x: 0.2 + (x[0] - 0.2) ** 2)
    counts = np.array([6.0, 4, 7, 2, 3, 0, 1, 0, 0, 2])
    model, prior = model_and_prior(problem, log_likelihood=lambda y, rate, args: poisson(y, rate))
    exact = grid.grid_filter(problem, counts, stats.poisson.pmf)
    assert_near_grid(dj.run_filter(FILTER, model, prior, rows_of(counts)), exact)


def poisson(count, rate):
    return count * jnp.log(rate) - rate - jax.scipy.special.gammaln(count + 1)


@pytest.mark.slow
def test_a_state_that_presses_on_its_bound():
    values = grid.simulate(WALK, 0)
    result = dj.run_filter(FILTER, *model_and_prior(WALK, bounds=(0, np.inf)), rows_of(values))
    assert values.min() < -0.5
    assert_near_grid(result, grid.grid_filter(WALK, values, lower=0.0))


@pytest.mark.slow
def test_mixtures_on_a_linear_model_are_the_sum_of_every_kalman_filter():
    prior = ([0.4, 0.6], [-3.0, 2.0], [1.0, 0.5])
    process = ([0.8, 0.2], [0.0, 1.5], [0.04, 0.3])
    noise = ([0.7, 0.3], [0.0, 4.0], [0.1, 2.0])
    values = np.array([1.5, 2.5])
    terms = [list(zip(*x, strict=True)) for x in (prior, process, noise, process, noise)]
    weights, means, variances = [], [], []
    for (weight, mean, variance), *noises in itertools.product(*terms):
        for value, (a, w, q), (b, v, r) in zip(values, noises[::2], noises[1::2], strict=True):
            mean, variance = mean + w, variance + q
            weight *= a * b * stats.norm.pdf(value, mean + v, np.sqrt(variance + r))
            gain = variance / (variance + r)
            mean, variance = mean + gain * (value - mean - v), (1 - gain) * variance
        weights.append(weight), means.append(mean), variances.append(variance)
    exact = dj.Mixture(weights, means, variances)

    dynamics = dj.Transition(lambda t, x, args: x, dj.Mixture(*process))
    model = dj.Model(dynamics, dj.Sensor(lambda t, x, args: x, dj.Mixture(*noise)))
    result = dj.run_filter(FILTER, model, dj.Mixture(*prior), rows_of(values))
    assert_allclose(result.mean[-1], exact.mean, atol=0.01 * exact.std[0])
    assert_allclose(result.std[-1], exact.std, rtol=0.01)
    assert abs(result.log_likelihood - np.log(np.sum(weights))) < 0.01


def moving(t, x, args, *, dt):
    return jnp.array([[1.0, dt], [0.0, 0.9]]) @ x


@pytest.mark.parametrize(
    ("step", "sensor", "is_linear"),
    [
        (moving, lambda t, x, args: jnp.sin(t) * x[0] / 2 + 1, True),
        (moving, lambda t, x, args: jnp.where(t > 1, x[0], x.sum()), True),
        (moving, lambda t, x, args: x[0] * x[1], False),
        (moving, lambda t, x, args: 1 / x[0], False),
        (moving, lambda t, x, args: jnp.where(x[0] > 1, x[0], x[1]), False),
        (moving, lambda t, x, args: x[x[0].astype(int)], False),
        (moving, lambda t, x, args, *, v: x[0] * v, False),
        (lambda t, x, args, *, w: x + w, lambda t, x, args, *, v: x[0] + v, True),
        (lambda t, x, args, *, w: x * w, lambda t, x, args: x[0], False),
        (lambda t, x, args: jnp.abs(x), lambda t, x, args: x[0], False),
    ],
)
def test_linear_models_are_told_from_their_code(step, sensor, is_linear):
    noise = dj.Gaussian([0.0, 0.0], std=1.0)
    model = dj.Model(dj.Transition(step, noise), dj.Sensor(sensor, dj.Gaussian(0.0, std=1.0)))
    found = []

    def decide(rows):
        found.append(stays_gaussian(model, noise, jax.tree.map(lambda x: x[0], rows)))

    jax.eval_shape(decide, rows_of(np.ones((2, 1))))
    assert found == [is_linear]


@pytest.mark.slow
def test_a_linear_model_that_hides_it_has_the_kalman_filter_and_smoother():
    """A loop keeps the code from showing that it is linear. There is an outlier, and a gap."""

    def step(t, x, args):
        return jax.lax.fori_loop(0, 2, lambda _, x: moving(t, x, args, dt=0.5), x)

    sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, [[1.0, 0.3], [0.3, 0.5]]))
    model = dj.Model(dj.Transition(step, dj.Gaussian(0.0, std=[0.0, 0.2])), sensor)
    values = np.random.default_rng(0).normal(size=(8, 2))
    values[3], values[5, 0], values[6, 1] = np.nan, np.nan, 6.0
    given = (model, dj.Gaussian([0.0, 1.0], std=[1e4, 1.0]), rows_of(values))
    found, expected = dj.smooth(FILTER, *given), dj.smooth(dj.EKF(), *given)
    for name in ("mean", "cov", "cross_cov", "innovation", "nis", "log_likelihood", "predicted"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_derivatives_pass_through_splits_and_mergers():
    def outputs(settings):
        gain, noise, mean, spread = settings
        problem = PROBLEMS["two wells"]._replace(
            sensor=lambda xp, t, x: (gain * x[0] - 0.05) ** 2, noise=noise, mean=mean, std=spread
        )
        result = dj.run_filter(FILTER, *model_and_prior(problem), rows_of([0.6, 0.9, 0.7]))
        count = jnp.sum(result.extras["mixture"].weights[-1] > 0)
        return result.log_likelihood + result.mean[-1, 0] + result.std[-1, 0], count

    settings = np.array([1.1, 0.2, 0.1, 0.8])
    values = jax.jit(outputs)
    assert values(settings)[1] > 1
    expected = central_differences(lambda x: values(x)[0], settings, 1e-7)
    assert_allclose(jax.jit(jax.grad(outputs, has_aux=True))(settings)[0], expected, rtol=1e-5)


@pytest.mark.slow
def test_an_unknown_heading_has_two_modes_on_its_circle():
    """The cosine cannot tell 2.6 from -2.6, close across the cut, until the turn shows."""
    turning = dj.Transition(lambda t, x, args: x + 0.1 * (t > 2))
    sensor = dj.Sensor(lambda t, x, args: jnp.cos(x[0]), dj.Gaussian(0.0, std=0.02))
    model = dj.Model(turning, sensor, space=dj.Space(angles=[0]))
    truth = 2.6 + 0.1 * np.maximum(np.arange(12) - 2, 0)
    result = dj.run_filter(FILTER, model, dj.Gaussian(0.0, std=3.0), rows_of(np.cos(truth)))
    early = result.mixture(2)
    assert abs(early.weights @ (np.sin(early.means[:, 0]) > 0) - 0.5) < 0.05
    assert abs(result.std[2, 0] - (np.pi - 2.6)) < 0.02
    assert abs(np.exp(1j * result.mean[-1, 0]) - np.exp(1j * truth[-1])) < result.std[-1, 0] < 0.03


@pytest.mark.slow
def test_a_ball_that_may_have_bounced_is_on_both_branches():
    floor = dj.Event(lambda t, x, args: x[0], lambda t, x, args: x * jnp.array([1, -0.8]), -1)
    falling = dj.ODE(lambda t, x, args: jnp.array([x[1], -10.0]), events=[floor])
    model = dj.Model(falling, dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.05)))
    data = dj.Observations([1.0, 1.5], [np.nan, np.nan])
    result = dj.run_filter(FILTER, model, dj.Gaussian([5.0, 0.0], std=[0.5, 0.1]), data)

    height, speed = np.random.default_rng(0).normal([5, 0], [0.5, 0.1], (100_000, 2)).T
    impact = np.sqrt(speed**2 + 20 * height)
    for row, t in enumerate([1.0, 1.5]):
        since = t - (speed + impact) / 10
        before = [height + speed * t - 5 * t**2, speed - 10 * t]
        after = [0.8 * impact * since - 5 * since**2, 0.8 * impact - 10 * since]
        states = np.where(since < 0, before, after)
        found = result.mixture(row)
        assert_allclose((found.mean - states.mean(axis=1)) / states.std(axis=1), 0, atol=0.2)
        assert_allclose(found.std / states.std(axis=1), 1, atol=0.2)
        assert_allclose(result.std[row], found.std, rtol=0.2)


@pytest.mark.slow
def test_a_row_that_only_the_lighter_branch_explains_is_used():
    """Nine tenths of the prediction have been reset to 3, but the reading is 0."""
    reset = dj.Event(lambda t, x, args: x[0], lambda t, x, args: x + 3, -1)
    falling = dj.ODE(lambda t, x, args: -jnp.ones(1), events=[reset])
    model = dj.Model(falling, dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.1)))
    result = dj.run_filter(FILTER, model, dj.Gaussian(0.87, std=0.1), rows_of([0.0]))
    std = 0.1 / np.sqrt(2)
    exact = stats.truncnorm(0.065 / std, np.inf, -0.065, std)
    assert not result.rejected.any()
    assert abs(result.mean[0, 0] - exact.mean()) < exact.std()


def test_a_consider_parameter_is_refused():
    model = dj.Model(
        dj.Transition(moving),
        dj.Sensor(lambda t, x, args: x[0] + args["b"], dj.Gaussian(0.0, std=1.0)),
        {"b": 0.0},
    )
    with pytest.raises(dj.InputError, match="consider parameter"):
        FILTER.check(dj.augment(model, "b", consider=True), dj.Gaussian(np.zeros(3), std=1.0))
