"""Exported filters against `run_filter`, over whole runs."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from tests import cases
from tests.applications import broad, kitti
from tests.export.toolchain import Exported, assert_equal_runs, build, run

FILTERS = [dj.EKF(), dj.IEKF(), dj.UKF(), dj.HNEKF(2)]


def pendulum(t, x, args):
    return jnp.stack([x[1], -jnp.sin(x[0])])


def simulated(model, prior, times, seed=0):
    return dj.simulate(dj.Scenario(model, prior, times), jax.random.key(seed))[1]


@pytest.mark.parametrize(
    "filter",
    [FILTERS[0], *(pytest.param(x, marks=pytest.mark.slow) for x in FILTERS[1:])],
    ids=lambda x: type(x).__name__,
)
def test_the_pendulum_with_gaps_and_outliers(filter, tmp_path):
    ode = dj.ODE(pendulum, diffusion=[[0.0], [0.01]])
    sensor = dj.Sensor(lambda t, x, args: jnp.sin(x), dj.Gaussian(0.0, std=[0.01, 0.02]))
    model, prior = dj.Model(ode, sensor), dj.Gaussian([1.0, 0.0], std=0.05)
    times = np.cumsum(np.random.default_rng(0).uniform(0.0, 0.4, 400))
    values = np.array(simulated(model, prior, times).values)
    values[5::7, 0] = values[9::11, 1] = np.nan
    values[20::30, 1] += 1.0
    result = dj.run_filter(filter, model, prior, dj.Observations(times, values), gate=0.999)
    assert result.rejected.sum() >= 10
    tracker = dj.Tracker(filter, model, prior, gate=0.999)
    assert_equal_runs(Exported(tracker, tmp_path)(times, values), result)


@pytest.mark.contract
def test_the_orbit(tmp_path):
    model, prior = cases.orbit_model(), dj.Gaussian(cases.X0, std=cases.STD0)
    rows = simulated(model, prior, cases.orbit_times())
    statuses, means, covs = Exported(dj.Tracker(dj.HNEKF(2), model, prior), tmp_path)(
        rows.times, rows.values
    )
    result = dj.run_filter(dj.HNEKF(2), model, prior, rows)
    assert not statuses.any()
    np.testing.assert_allclose(means, result.mean, rtol=0, atol=1e-9)
    np.testing.assert_allclose(np.sqrt(np.diagonal(covs, 0, 1, 2)), result.std, rtol=1e-6)


def random_model(rng):
    """A network of a few layers as the dynamics, with any of the parts that can be exported."""
    size, count = rng.integers(2, 5), rng.integers(1, 4)
    pool = [jnp.sin, jnp.tanh, jnp.arctan, lambda x: x / jnp.sqrt(1 + x**2), jax.nn.softplus]
    first, second = (pool[k] for k in rng.integers(len(pool), size=2))
    a, b = 0.5 * rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < 0.7)
    h = rng.normal(size=(count, size))
    has_angle, is_discrete, takes_noise = rng.random(3) < 0.5

    def rate(t, x, args):
        x = x.at[0].set(jnp.sin(x[0]))
        return a @ first(b @ x + args["input"]) - 0.2 * x + 0.1 * jnp.cos(t)

    def step(t, x, args, *, dt):
        return x + dt * rate(t, x, args)

    def noisy_step(t, x, args, *, dt, w):
        return step(t, x, args, dt=dt) + w * (1 + 0.1 * jnp.cos(x))

    noise = dj.Gaussian(np.zeros(size), 1e-3 * cases.random_cov(rng, size))
    dynamics = dj.ODE(rate, diffusion=noise.chol)
    if is_discrete:
        dynamics = dj.Transition(noisy_step if takes_noise else step, noise)
    sensor = dj.Sensor(
        lambda t, x, args: h @ second(x.at[0].set(jnp.sin(x[0]))),
        dj.Gaussian(np.zeros(count), 1e-2 * cases.random_cov(rng, count)),
    )
    space = dj.Space(angles=[0]) if has_angle else None
    model = dj.Model(dynamics, sensor, {"input": rng.normal(size=size)}, space=space)
    return model, dj.Gaussian(rng.normal(size=size), std=0.1)


@pytest.mark.contract
@pytest.mark.parametrize("seed", range(4 * int(os.environ.get("DAJAX_TEST_CASES", 1))))
def test_random_models(seed, tmp_path):
    rng = np.random.default_rng(seed)
    model, prior = random_model(rng)
    filter = FILTERS[seed % 4]
    gate = 0.9999 if rng.random() < 0.3 else None
    times = np.cumsum(rng.uniform(0.05, 0.5, 40))
    values = np.array(simulated(model, prior, times, seed).values)
    values[rng.random(values.shape) < 0.2] = np.nan
    result = dj.run_filter(filter, model, prior, dj.Observations(times, values), gate=gate)
    exported = Exported(dj.Tracker(filter, model, prior, gate=gate), tmp_path)
    assert_equal_runs(exported(times, values), result)


@pytest.mark.slow
def test_the_inertial_filter_on_the_whole_kitti_log(tmp_path):
    pytest.importorskip("gtsam")
    log = kitti.read()
    model, prior, rows = kitti.model(log), kitti.prior(log), kitti.rows(log, outages=True)
    exported = Exported(dj.Tracker(dj.EKF(), model, prior), tmp_path, flags=["-O1"])
    result = dj.run_filter(dj.EKF(), model, prior, rows)
    assert_equal_runs(exported(rows.times, rows.values), result)


@pytest.mark.contract
def test_the_attitude_filter_on_broad(data, tmp_path):
    model, prior, rows = broad.problem(data("benchmarks/broad"))
    tracker = dj.Tracker(dj.EKF(), model, prior, context=rows.context[0])
    exported = Exported(tracker, tmp_path, settings=["row.std", "row.context"])
    result = dj.run_filter(dj.EKF(), model, prior, rows)
    assert_equal_runs(exported(rows.times, rows.values, rows.std, rows.context), result)
    # The test program sets each row's `std` and context too.
    tracker.export_c(tmp_path, rows=rows[:20])
    run(build(tmp_path, "nav_test.c", "nav.c"), folder=tmp_path)


def bounce():
    floor = dj.Event(lambda t, x, args: x[0], lambda t, x, args: x * jnp.array([1, -0.9]), -1)
    ode = dj.ODE(lambda t, x, args: jnp.stack([x[1], -1.0]), events=[floor])
    return ode, [1.0, 0.0]


def stiff():
    return dj.ODE(lambda t, x, args: jnp.stack([-1e4 * (x[0] - x[1] ** 2), -0.1 * x[0]])), [
        1.0,
        1.0,
    ]


def mass_matrix():
    def field(t, x, args):
        mass = jnp.array([[2.0, jnp.cos(x[0])], [jnp.cos(x[0]), 1.0]])
        return jnp.linalg.solve(mass, jnp.stack([x[1], -x[0]]))

    return dj.ODE(field), [1.0, 0.0]


def by_diffrax():
    import diffrax

    return dj.ODE(pendulum, solver=diffrax.Tsit5()), [1.0, 0.0]


def large():
    """The factors of so many states come from LAPACK in JAX."""
    chain = dj.Transition(
        lambda t, x, args: 0.9 * jnp.roll(x, 1), dj.Gaussian(np.zeros(34), std=0.1)
    )
    return chain, np.ones(34)


@pytest.mark.slow
@pytest.mark.parametrize("case", [bounce, stiff, mass_matrix, by_diffrax, large])
def test_other_kinds_of_dynamics(case, tmp_path):
    dynamics, start = case()
    model = dj.Model(dynamics, dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=0.01)))
    prior = dj.Gaussian(start, std=0.01)
    rows = simulated(model, prior, 0.3 * np.arange(1, 21))
    exported = Exported(dj.Tracker(dj.EKF(), model, prior), tmp_path)
    statuses, means, _ = exported(rows.times, rows.values)
    assert not statuses.any()
    np.testing.assert_allclose(means, dj.run_filter(dj.EKF(), model, prior, rows).mean, 0, 1e-9)
