import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import dajax as dj
from tests.filters.suite import (
    FILTERS,
    bob,
    central_differences,
    every_filter,
    swing,
    swinging,
    swings,
)

UNIT = dj.Gaussian(0.0, std=1.0)
WALK = dj.Transition(lambda t, x, args: x, UNIT)
only_ekf_quick = every_filter(slow=set(FILTERS) - {"ekf"})


def twice(t, x, args):
    return 2 * x


@only_ekf_quick
def test_a_forecast_comes_with_its_band(filter):
    model, empty = dj.Model(WALK, dj.Sensor(twice, UNIT)), dj.Observations([1.0, 2.0], [np.nan] * 2)
    for estimate in (dj.run_filter, dj.smooth):
        result = estimate(filter, model, dj.Gaussian(1.0, std=1.0), empty)
        np.testing.assert_allclose(result.predicted, [[2], [2]])
        np.testing.assert_allclose(result.predicted_cov, [[[9]], [[13]]])


@every_filter(slow=FILTERS)
def test_the_prediction_is_what_the_innovation_is_against(filter):
    rows = swings()
    result = dj.run_filter(filter, *swinging(spread=0.3), rows)
    np.testing.assert_allclose(rows.values - result.predicted, result.innovation, atol=1e-12)
    if not isinstance(filter, dj.IEKF | dj.DAMAP):
        whitened = np.linalg.solve(result.predicted_cov, result.innovation[..., None])[..., 0]
        np.testing.assert_allclose(np.sum(whitened * result.innovation, axis=1), result.nis)


@pytest.mark.slow
def test_a_row_without_a_covariance_is_predicted_with_the_sensors():
    rows = dj.Observations([1.0, 2.0], [np.nan] * 2, cov=[4.0, np.nan])
    result = dj.run_filter(dj.EKF(), dj.Model(WALK, dj.Sensor(twice, UNIT)), UNIT, rows)
    np.testing.assert_allclose(result.predicted_cov[:, 0, 0], [12, 13])


@only_ekf_quick
def test_the_paths_of_a_linear_model_are_its_joint_gaussian(filter):
    step, count = np.array([[0.9, 0.5], [-0.2, 0.8]]), 4
    noise = np.array([[0.0], [0.7]])
    dynamics = dj.Transition(lambda t, x, args: step @ x, dj.Gaussian(0.0, factor=noise))
    model = dj.Model(dynamics, dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.5)))
    values, prior = np.array([0.3, np.nan, -1.0, 0.4]), dj.Gaussian([1.0, -1.0], std=[1.0, 2.0])
    result = dj.smooth(filter, model, prior, dj.Observations(np.arange(1.0, 5), values))

    mean, factor, means, factors = prior.mean, np.pad(prior.chol, ((0, 0), (0, count))), [], []
    for k in range(count):
        mean, factor = step @ mean, step @ factor + noise * (np.arange(2 + count) == 2 + k)
        means, factors = [*means, *mean], [*factors, *factor]
    cov, seen = np.array(factors) @ np.array(factors).T, 2 * np.flatnonzero(~np.isnan(values))
    gain = cov[:, seen] @ np.linalg.inv(cov[np.ix_(seen, seen)] + 0.25 * np.eye(3))
    mean = means + gain @ (values[seen // 2] - np.array(means)[seen])
    cov = cov - gain @ cov[seen]

    blocks = cov.reshape(count, 2, count, 2)
    np.testing.assert_allclose(result.mean.ravel(), mean, atol=1e-10)
    np.testing.assert_allclose(
        result.cross_cov, [blocks[k, :, k + 1] for k in range(3)], atol=1e-10
    )
    np.testing.assert_allclose(result.predicted[:, 0], mean[::2], atol=1e-10)
    np.testing.assert_allclose(result.predicted_cov[:, 0, 0], np.diag(cov)[::2] + 0.25, atol=1e-10)
    draws, std = 40_000, np.sqrt(np.diag(cov))
    paths = np.reshape(result.sample(jax.random.key(0), draws), (draws, -1))
    assert (np.abs(paths.mean(axis=0) - mean) < 4 * std / draws**0.5).all()
    assert (np.abs(np.cov(paths.T) - cov) < 4 * np.outer(std, std) * (2 / draws) ** 0.5).all()


def scipys_path(step, h, prior, process, noise, values, start=None):
    """The most probable path, and its joint covariance, with the noises as the unknowns."""
    size, width = process.shape

    def path(u):
        def advance(x, w):
            return (step(x, process @ w),) * 2

        return jax.lax.scan(
            advance, prior.mean + prior.chol @ u[:size], u[size:].reshape(-1, width)
        )[1]

    def residuals(u):
        return jnp.append(u, jnp.nan_to_num((values - jax.vmap(h)(path(u))) / noise))

    start = np.zeros(size + width * len(values)) if start is None else start
    slopes = jax.jit(jax.jacfwd(residuals))
    fit = scipy.optimize.least_squares(
        jax.jit(residuals), start, slopes, xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    factor = jax.jacfwd(path)(fit.x) @ scipy.linalg.sqrtm(np.linalg.inv(fit.jac.T @ fit.jac))
    return path(fit.x), factor @ factor.mT


def swung(x, w):
    return swing(0.0, x, {"damping": 0.2}) + w


@pytest.mark.parametrize(
    "process",
    [
        pytest.param([0.0, 0.1], id="singular"),
        pytest.param([0.05, 0.1], id="regular"),
        pytest.param([0.0, 0.0], id="none"),
    ],
)
def test_the_iterated_smoother_is_scipys_least_squares(process):
    (model, prior), rows = swinging(np.array(process), spread=0.7), swings(12)
    rows = dj.Observations(rows.times, rows.values.at[3].set(np.nan).at[5, 0].set(np.nan))
    result = dj.smooth(dj.EKF(), model, prior, rows, iterations=40)
    h = lambda x: bob(0.0, x, None)  # noqa: E731
    mean, cov = scipys_path(swung, h, prior, np.diag(process), 0.05, rows.values)
    np.testing.assert_allclose(result.mean, mean, atol=1e-7)
    np.testing.assert_allclose(result.cov, cov, atol=1e-8)
    assert result.converged and 1 < result.iterations < 40


def far_from_any_state():
    """No state gives these readings, and undamped steps circle the minimum without end."""
    sensor = dj.Sensor(lambda t, x, args: x**2, dj.Gaussian(0.0, std=0.5))
    rows = dj.Observations(np.arange(1.0, 5), [-1.0, -2.0, -1.5, -1.0])
    return dj.Model(WALK, sensor), dj.Gaussian(2.0, std=1.0), rows


@pytest.mark.contract
def test_damping_finds_a_path_that_plain_steps_miss():
    model, prior, rows = far_from_any_state()
    result = dj.smooth(dj.EKF(), model, prior, rows, iterations=200)
    mean, _ = scipys_path(jnp.add, jnp.square, prior, np.eye(1), 0.5, rows.values)
    np.testing.assert_allclose(result.mean, mean, atol=1e-4)

    with pytest.raises(dj.NumericalError, match="still moving after 1 `iterations`"):
        dj.smooth(dj.EKF(), model, prior, rows, iterations=1)
    failed = dj.smooth(dj.EKF(), model, prior, rows, iterations=1, throw=False)
    assert failed.status == dj.Status.NOT_CONVERGED and not failed.converged
    assert np.isnan(failed.mean).all() and np.isnan(failed.cross_cov).all()


@pytest.mark.contract
def test_the_search_leaves_a_plane_of_symmetry_unless_the_minimum_lies_in_it():
    """The second state is measured directly, and the first only by its square."""
    dynamics = dj.Transition(lambda t, x, args: x / 2, dj.Gaussian(np.zeros(2), std=1.0))
    noise = dj.Gaussian(np.zeros(2), std=0.1)
    model = dj.Model(dynamics, dj.Sensor(lambda t, x, args: jnp.stack([x[0] ** 2, x[1]]), noise))
    prior = dj.Gaussian(np.zeros(2), std=2.0)
    squares = np.array([4.0, 1.2, 0.3, 2.0, 0.5, 1.0])

    def smoothed(squares):
        rows = dj.Observations(np.arange(1.0, 7.0), np.column_stack([squares, np.ones(6)]))
        return dj.smooth(dj.EKF(), model, prior, rows, iterations=50).mean[:, 0]

    def residuals(x):
        return np.concatenate([x[:1] / 2**0.5, x[1:] - x[:-1] / 2, (squares - x**2) / 0.1])

    expected = scipy.optimize.least_squares(residuals, squares**0.5, xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(smoothed(squares), expected, atol=1e-6)
    # No square is negative, so zero explains these best.
    np.testing.assert_array_equal(smoothed(-squares / 40), 0.0)


@pytest.mark.slow
def test_a_batch_damps_the_steps_of_the_runs_that_need_it():
    model, prior, rows = far_from_any_state()
    batch = np.stack([rows.values, 4 - 0.1 * rows.values])

    def path(values):
        return dj.smooth(
            dj.EKF(), model, prior, dj.Observations(rows.times, values), iterations=200
        )

    for mean, values in zip(jax.vmap(path)(batch).mean, batch, strict=True):
        expected, _ = scipys_path(jnp.add, jnp.square, prior, np.eye(1), 0.5, values)
        np.testing.assert_allclose(mean, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_swings_end_at_a_minimum_of_the_cost(seed):
    """Wide priors and large noises make some of these need damped steps."""
    rng = np.random.default_rng(seed)
    process = 10 ** rng.uniform(-3, -0.3, 2) * [rng.integers(2), 1]
    model, prior = swinging(process, spread=10 ** rng.uniform(-1, 0))
    _, rows = dj.simulate(dj.Scenario(model, prior, np.arange(1.0, 13)), jax.random.key(seed))
    result = dj.smooth(dj.EKF(), model, prior, rows, iterations=200, throw=False)
    h = lambda x: bob(0.0, x, None)  # noqa: E731
    # SciPy starts from the noises of that path, since the cost may have other minima.
    before = scipy.optimize.root(lambda x: swung(x, 0.0) - result.mean[0], result.mean[0]).x
    added = result.mean[1:] - jax.vmap(swung, (0, None))(result.mean[:-1], 0.0)
    draws = np.divide(added, process, out=np.zeros(added.shape), where=process > 0)
    start = np.r_[np.linalg.solve(prior.chol, before - prior.mean), 0, 0, draws.ravel()]
    mean, cov = scipys_path(swung, h, prior, np.diag(process), 0.05, rows.values, start)
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(result.cov, cov, atol=1e-7)


@pytest.mark.slow
def test_a_long_chaotic_path_with_little_noise_is_found():
    def step(t, x, args):
        return jnp.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]])

    dynamics = dj.Transition(step, dj.Gaussian(0.0, std=[1e-4, 0.0]))
    model = dj.Model(dynamics, dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.003)))
    prior = dj.Gaussian([0.1, 0.1], std=0.01)
    states, rows = dj.simulate(dj.Scenario(model, prior, np.arange(1.0, 2001)), jax.random.key(0))
    result = dj.smooth(dj.EKF(), model, prior, rows, iterations=20)
    np.testing.assert_allclose(result.mean[1:, 1], 0.3 * result.mean[:-1, 0], atol=1e-10)
    assert 0.8 < np.sqrt(np.mean(((result.mean - states) / result.std)[:, 0] ** 2)) < 1.2


@pytest.mark.slow
def test_noise_that_is_not_added_is_part_of_the_path():
    dynamics = dj.Transition(lambda t, x, args, *, w: x * jnp.exp(w), dj.Gaussian(0.0, std=0.5))
    model, prior = dj.Model(dynamics, dj.Sensor(twice, UNIT)), dj.Gaussian(2.0, std=0.5)
    rows = dj.Observations(np.arange(1.0, 5), [6.0, 9.0, 3.0, 1.0])
    result = dj.smooth(dj.EKF(), model, prior, rows, iterations=50)
    step = lambda x, w: x * jnp.exp(w)  # noqa: E731
    mean, cov = scipys_path(step, lambda x: 2 * x, prior, 0.5 * np.eye(1), 1.0, rows.values)
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(result.cov, cov, atol=1e-6)


@pytest.mark.contract
def test_a_path_is_not_settled_while_its_noises_move():
    """With the states linear and the noises at zero, the first step gives the EKF's path again."""
    step = lambda x, w: 0.5 * x + jnp.exp(w)  # noqa: E731
    dynamics = dj.Transition(lambda t, x, args, *, w: step(x, w), dj.Gaussian(0.0, std=0.5))
    model, prior = dj.Model(dynamics, dj.Sensor(twice, UNIT)), dj.Gaussian(2.0, std=0.5)
    rows = dj.Observations(np.arange(1.0, 5), [6.0, 4.0, 7.0, 5.0])
    result = dj.smooth(dj.EKF(), model, prior, rows, iterations=50)
    mean, cov = scipys_path(step, lambda x: 2 * x, prior, 0.5 * np.eye(1), 1.0, rows.values)
    np.testing.assert_allclose(result.mean, mean, atol=1e-6)
    np.testing.assert_allclose(result.cov, cov, atol=1e-6)


@pytest.mark.slow
def test_an_ode_with_a_diffusion_ends_at_one_path_from_any_filter():
    def field(t, x, args):
        return jnp.array([x[1], -jnp.sin(x[0])])

    model = dj.Model(dj.ODE(field, diffusion=[[0.0], [0.1]]), swinging()[0].sensor)
    prior = dj.Gaussian([0.8, 0.1], std=0.5)
    _, rows = dj.simulate(dj.Scenario(model, prior, np.arange(1.0, 21)), jax.random.key(0))
    spoilt = dj.Observations(rows.times, rows.values.at[9].add(5.0))
    gap = dj.Observations(rows.times, rows.values.at[9].set(np.nan))
    first = dj.smooth(dj.EKF(), model, prior, gap, iterations=30)
    second = dj.smooth(dj.UKF(), model, prior, spoilt, iterations=30, gate=1 - 1e-9)
    np.testing.assert_allclose(first.mean, second.mean, atol=1e-6)
    assert np.abs(first.mean - dj.smooth(dj.EKF(), model, prior, gap).mean).max() > 1e-3


def exact_bounces(start, times):
    """The states of a ball that keeps 0.8 of its speed at each bounce."""
    states = []
    for t in times:
        height, speed = start
        while (flight := (speed + (impact := np.sqrt(speed**2 + 19.6 * height))) / 9.8) <= t:
            t, height, speed = t - flight, 0.0, 0.8 * impact
        states.append([height + speed * t - 4.9 * t**2, speed - 9.8 * t])
    return np.array(states)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_path_through_bounces_is_scipys_unless_the_minimum_is_a_corner(seed):
    bounce = dj.Event(
        lambda t, x, args: x[0], lambda t, x, args: x * np.array([1, -0.8]), direction=-1
    )
    ball = dj.ODE(lambda t, x, args: jnp.array([x[1], -9.8]), events=[bounce])
    model = dj.Model(ball, dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.05)))
    mean, std, times = np.array([1.0, 0.0]), np.array([0.1, 0.3]), np.arange(1, 61) / 40
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=2)
    values = exact_bounces(mean + std * truth, times)[:, 0] + 0.05 * rng.normal(size=60)
    problem = (dj.EKF(), model, dj.Gaussian(mean, std=std), dj.Observations(times, values))

    def residuals(z):
        return np.r_[z, (exact_bounces(mean + std * z, times)[:, 0] - values) / 0.05]

    best = scipy.optimize.least_squares(residuals, truth, xtol=1e-13, ftol=1e-13).x
    expected = exact_bounces(mean + std * best, times)
    if expected[:, 0].min() > 1e-6:
        np.testing.assert_allclose(dj.smooth(*problem, iterations=30).mean, expected, atol=1e-6)
        return
    with pytest.raises(dj.NumericalError, match="a corner at its minimum"):
        dj.smooth(*problem, iterations=30)


@pytest.mark.slow
def test_the_path_has_the_derivatives_of_the_solution():
    rows = swings()

    def outcome(numbers):
        result = dj.smooth(dj.EKF(), *swinging(*numbers), rows, iterations=50)
        return jnp.array([result.mean[2, 0], result.std[4, 1], result.cross_cov[1, 0, 1]])

    numbers = np.array([0.05, 0.05, 0.5, 0.2])
    expected = central_differences(outcome, numbers, 1e-5).T
    np.testing.assert_allclose(jax.jacrev(outcome)(numbers), expected, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(outcome)(numbers), expected, rtol=1e-4, atol=1e-7)
    batch = np.array([numbers, 2 * numbers])
    np.testing.assert_allclose(jax.vmap(outcome)(batch), list(map(outcome, batch)), atol=1e-9)


def test_a_noise_without_a_density_is_refused_by_name():
    model = dj.Model(WALK, dj.Sensor(twice, dj.Discrete([-1.0, 1.0])))
    with pytest.raises(dj.InputError, match="the sensor's `noise` is a Discrete"):
        dj.smooth(dj.EKF(), model, UNIT, dj.Observations([1.0], [1.0]), iterations=5)
