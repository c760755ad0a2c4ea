"""Every estimator on steps that take `dt` or `w`, sensors that take `v`, and hybrid dynamics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from dajax.dynamics.base import ProcessNoise
from dajax.dynamics.parameters import Parameters
from tests.filters.suite import FILTERS

slow = pytest.mark.slow
NAN = np.nan
EVERY = FILTERS | {"particles": dj.ParticleFilter(20_000)}
FIRST_ORDER = ("ekf", "iekf", "damap", "damap-published")
UNIT, ONE = dj.Gaussian(0.0, 1.0), dj.Gaussian(1.0, 1.0)
EMPTY = dj.Observations([1.0], [NAN])


def every(*quick):
    return pytest.mark.parametrize(
        "name", [pytest.param(x, marks=[slow] * (x not in quick)) for x in EVERY]
    )


def close(name, found, expected, tolerance=1e-8):
    tolerance = 0.06 if name == "particles" else tolerance
    assert_allclose(np.ravel(found), np.ravel(expected), rtol=tolerance, atol=tolerance / 2)


def itself(t, x, args):
    return x


SENSOR = dj.Sensor(itself, UNIT)


def walk(t, x, args, *, dt, w):
    return x + dt * w[0] + w[1]


def twice(t, x, args, *, v):
    return jnp.stack([x[0] + v[0] + v[1], x[0] + v[1] + v[2]])


@pytest.mark.contract
@every("ekf", "ukf", "iekf")
def test_noise_that_is_taken_but_linear_gives_the_kalman_smoother(name):
    steps, errors = dj.Gaussian([1.0, 0.0], std=[1.0, 0.0]), dj.Gaussian([0.5, 0, 0], std=1.0)
    model = dj.Model(dj.Transition(walk, steps), dj.Sensor(twice, errors))
    values = np.array([[2.0, 0.5], [NAN, 2.0], [7.0, 5.0]])
    result = dj.smooth(EVERY[name], model, UNIT, dj.Observations([1, 3, 6], values))

    mean, cov = np.array([1.0, 3, 6]), np.minimum.outer(*[[2.0, 6, 15]] * 2)
    seen = ~np.isnan(values.ravel())
    H, R = (
        np.repeat(np.eye(3), 2, 0)[seen],
        np.kron(np.eye(3), [[2, 1], [1, 2]])[np.ix_(seen, seen)],
    )
    gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + R)
    close(name, result.mean, mean + gain @ ((values - [0.5, 0]).ravel()[seen] - H @ mean))
    close(name, result.cov, np.diag(cov - gain @ H @ cov))


def grow(t, x, args, *, w):
    return x * (1 + w / 2)


@pytest.mark.contract
@every("ekf", "hnekf", "ukf")
def test_multiplicative_process_noise_is_right_from_order_two(name):
    result = dj.run_filter(EVERY[name], dj.Model(dj.Transition(grow, UNIT), SENSOR), ONE, EMPTY)
    close(name, [result.mean[0], result.cov[0, 0]], [1, 1.25 if name in FIRST_ORDER else 1.5])


def relative(t, x, args, *, v):
    return x * (1 + v / 2)


@pytest.mark.parametrize("name", ["hnekf", "ukf", pytest.param("haekf", marks=slow)])
def test_multiplicative_sensor_noise_gives_the_best_linear_update(name):
    model = dj.Model(dj.Transition(itself), dj.Sensor(relative, UNIT))
    result = dj.run_filter(EVERY[name], model, ONE, dj.Observations([1.0], [2.5]))
    close(name, [result.mean[0], result.cov[0, 0]], [2, 1 / 3])


@slow
def test_particles_weigh_a_lognormal_error_by_its_own_density():
    model = dj.Model(
        dj.Transition(itself), dj.Sensor(lambda t, x, a, *, v: x * jnp.exp(v / 2), UNIT)
    )
    prior, x = dj.Gaussian(3.0, std=0.7), np.linspace(1e-3, 9, 9000)
    result = dj.run_filter(EVERY["particles"], model, prior, dj.Observations([1.0], [9.0]))
    weights = np.exp(-(((x - 3) / 0.7) ** 2) / 2 - 2 * np.log(9 / x) ** 2)
    assert_allclose(result.mean[0, 0], np.average(x, weights=weights), atol=0.02)


def geometric():
    return dj.Model(dj.ODE(lambda t, x, a: 0 * x, diffusion=lambda t, x, a: x[:, None] / 2), SENSOR)


@every("hnekf")
def test_a_diffusion_that_depends_on_the_state_follows_ito(name):
    result = dj.run_filter(EVERY[name], geometric(), ONE, EMPTY)
    variance = 1.25 if name in ("ekf", "iekf") else 2 * np.exp(0.25) - 1
    close(name, [result.mean[0], result.cov[0, 0]], [1, variance])


def ends(scenario, runs=4000):
    keys = jax.random.split(jax.random.key(0), runs)
    return np.asarray(jax.vmap(lambda key: dj.simulate(scenario, key)[0][-1])(keys))


def test_simulation_gives_geometric_brownian_motion_its_lognormal_law():
    logs = np.log(ends(dj.Scenario(geometric(), ONE, [1.0], truth=[1.0])))
    assert_allclose([logs.mean(), logs.std()], [-1 / 8, 1 / 2], atol=3.5 * 0.5 / 4000**0.5)


@pytest.mark.contract
def test_simulation_and_the_bound_take_w_and_v():
    model = dj.Model(dj.Transition(grow, UNIT), dj.Sensor(twice, dj.Gaussian(np.zeros(3), std=1.0)))
    scenario = dj.Scenario(model, ONE, [1.0])
    assert_allclose(ends(scenario).var(), 1.5, rtol=0.1)
    assert_allclose(dj.cramer_rao(scenario), 1 / (1 / 1.25 + 2 / 3))
    study = dj.monte_carlo(dj.HNEKF(2), scenario, 4000, jax.random.key(0))
    assert_allclose([study.nees[0], study.nis[0]], [1, 2], rtol=0.08)


def pushed(t, x, args, *, dt, w):
    return w / dt


@slow
def test_a_field_holds_its_draw_over_the_interval():
    model, rows = (
        dj.Model(dj.ODE(pushed, noise=ONE), SENSOR),
        dj.Observations([0.5, 3.0], [NAN, NAN]),
    )
    result = dj.run_filter(dj.HNEKF(2), model, UNIT, rows)
    assert_allclose([result.mean[:, 0], result.cov[:, 0, 0]], [[1, 2], [2, 3]])


@every("ekf", "hnekf")
def test_a_covariance_for_each_row(name):
    model = dj.Model(
        dj.Transition(itself), dj.Sensor(lambda t, x, a: jnp.tile(x, 2), dj.Gaussian([0, 0], std=9))
    )
    cov = [[[1, 0.5], [0.5, 1]], [[1, -0.5], [-0.5, 1]], [[NAN, NAN], [NAN, 3 / 19]]]
    rows = dj.Observations([1, 2, 3], [[0, 0], [0, 0], [NAN, 0]], cov=cov)
    close(name, 19 * dj.run_filter(EVERY[name], model, UNIT, rows[:]).cov, [57 / 7, 3, 1.5])
    if name == "ekf":
        assert_allclose(dj.fit(dj.GaussNewton(), model, UNIT, rows).cov, 3 / 38)


def halving():
    """A drift of one, from which half of the state is taken as it reaches two."""
    event = dj.Event(lambda t, x, args: x[0] - 2, lambda t, x, args: x / 2, 1)
    return dj.Model(
        dj.ODE(lambda t, x, args: 1 + (x < 1.5), events=[event], diffusion=0.01), SENSOR
    )


@pytest.mark.contract
@every("ekf")
def test_process_noise_passes_through_a_reset(name):
    # It is at 2 at t = 0.3, and then moves twice as fast as before, which doubles every error.
    rows = dj.Observations([0.5], [NAN])
    result = dj.run_filter(EVERY[name], halving(), dj.Gaussian(1.7, std=0.005), rows)
    close(name, [result.mean[0], 1e4 * result.cov[0, 0]], [1.4, 4 * (0.25 + 0.3) + 0.2])


@slow
def test_the_gradient_of_a_covariance_through_a_reset():
    def variance(start):
        prior = dj.Gaussian(start, std=0.005)
        return (
            1e4 * dj.run_filter(dj.EKF(), halving(), prior, dj.Observations([0.5], [NAN])).cov.sum()
        )

    assert_allclose(jax.jit(jax.grad(variance))(1.7), -3.0, rtol=1e-7)


def dosed(declared):
    if declared == "event":
        dose = dj.Event(lambda t, x, args: t - args["time"], lambda t, x, args: x + args["size"])
        return dj.ODE(lambda t, x, args: -x, events=[dose])
    return dj.ODE(lambda t, x, args: jnp.where(t < args["time"], 0.0, args["size"]) - x)


@pytest.mark.contract
@pytest.mark.parametrize(
    ("method", "declared"),
    [
        (dj.GaussNewton(), "event"),
        pytest.param(dj.GaussNewton(), "where", marks=slow),
        pytest.param(dj.Variational(), "event", marks=slow),
    ],
)
def test_a_fit_finds_the_time_and_the_size_of_a_dose(method, declared):
    def curve(p):
        since = jnp.exp(p[1] - times)
        return p[0] * jnp.exp(-times) + p[2] * (times > p[1]) * (
            since if declared == "event" else 1 - since
        )

    times, truth = np.linspace(0.25, 3, 12), np.array([1.0, 1.4, 2.0])
    sensor = dj.Sensor(itself, dj.Gaussian(0.0, std=0.01))
    model = dj.augment(
        dj.Model(dosed(declared), sensor, {"time": 0.0, "size": 0.0}), "time", "size"
    )
    # After a dose its time and its size have one effect, so a prior tells them apart.
    prior = dj.Gaussian([0.8, 1.3, 2.0], std=[1.0, 0.5, 0.02])
    fit = dj.fit(method, model, prior, dj.Observations(times, curve(truth)))
    assert_allclose(fit.mean, truth, atol=1e-3)
    slopes = jax.jacfwd(curve)(fit.mean) / 0.01
    assert_allclose(np.linalg.inv(fit.cov), slopes.T @ slopes + np.linalg.inv(prior.cov), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Transition(grow), "`noise`"),
        (lambda: dj.Sensor(grow, UNIT), "asks for `w`"),
        (lambda: dj.Observations([1], [[0, 0]], 1.0, cov=np.eye(2)), "not both"),
        (
            lambda: dj.Observations([1, 2], np.zeros((2, 2)), cov=[np.eye(2), [[1, 2], [2, 1]]]),
            r"cov\[1\]",
        ),
        (lambda: dj.Observations([1], [[0, 0]], cov=np.full((2, 2), NAN)), "was measured"),
        (
            lambda: dj.Model(
                dj.Transition(itself), dj.Sensor(itself, dj.StudentT(0, 1))
            ).measurement(0, 0, cov=1),
            "StudentT",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


class Drifting(dj.dynamics.Dynamics):
    """A state at rest, whose diffusion has a mean of 3 and whose `noise` has one of 0.5."""

    noise: dj.Gaussian
    parameters: Parameters

    def advance(self, x, t0, t1, args):
        return x, jnp.int32(0)

    def adds_noise(self, t0, t1):
        return t1 > t0

    def diffusion_factor(self, x, t0, t1, args):
        return ProcessNoise(jnp.full(1, 3.0), jnp.full((1, 1), 1e-3), jnp.int32(0))


@pytest.mark.contract
def test_the_mean_of_a_users_own_diffusion_is_never_dropped():
    dynamics = Drifting(dj.Gaussian(0.5, std=1e-3), Parameters())
    model = dj.Model(dynamics, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
    prior = dj.Gaussian(0.0, std=1e-3)
    states, data = dj.simulate(dj.Scenario(model, prior, [1.0]), jax.random.key(0))
    means = [dj.run_filter(x, model, prior, data).mean for x in (dj.EKF(), dj.ParticleFilter(200))]
    np.testing.assert_allclose([states, *means], 3.5, atol=0.01)
