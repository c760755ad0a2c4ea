"""What holds after each step of every filter: a status at once, and the surfaces of events."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from tests.filters.suite import FILTERS, every_filter

OTHERS = set(FILTERS) - {"ekf"}


class Guess(NamedTuple):
    mean: jax.Array
    chol: jax.Array
    status: jax.Array


class Nudging(dj.Filter):
    """Moves the first state to its reading, and keeps its covariance."""

    def init(self, model, prior, t0):
        return Guess(prior.mean, prior.chol, jnp.int32(0))

    def predict(self, model, belief, t0, t1):
        return belief._replace(mean=model.dynamics.move(belief.mean, t0, t1, model.args)[0])

    def update(self, belief, measurement):
        residual = measurement.residual(measurement.predict(belief.mean))
        innovation = dj.Innovation(residual, residual @ residual, jnp.zeros(()))
        return belief._replace(mean=belief.mean.at[0].add(residual[0])), innovation


def logarithm(t, x, args):
    return jnp.log(x)


def check_statuses(filter):
    model = dj.Model(dj.Transition(logarithm), dj.Sensor(logarithm, dj.Gaussian(0.0, std=0.1)))

    @jax.jit
    def statuses(start):
        belief = filter.init(model, dj.Gaussian(start, std=0.01), 0.0)
        updated, _ = filter.update(belief, model.measurement(0.0, 1.0))
        return filter.predict(model, belief, 0.0, 1.0).status, updated.status

    assert not np.any(statuses(2.7))
    assert np.all(statuses(-2.7))


@every_filter(slow=OTHERS)
def test_a_belief_that_is_not_finite_has_a_status_at_once(filter):
    check_statuses(filter)


@pytest.mark.parametrize(
    "filter", [Nudging(), pytest.param(dj.ParticleFilter(), marks=pytest.mark.slow)]
)
def test_so_has_that_of_any_other_filter(filter):
    check_statuses(filter)


def height(t, x, args):
    return x[0]


def fall(t, x, args):
    return jnp.array([x[1], -9.8])


def ball(event, std=0.05, **more):
    return dj.Model(
        dj.ODE(fall, events=[event]), dj.Sensor(height, dj.Gaussian(0, std=std)), **more
    )


BOUNCE = dj.Event(height, lambda t, x, args: x * jnp.array([1, -0.9]), direction=-1)
KICK = dj.Event(height, lambda t, x, args: x - jnp.array([0, 1.0]), direction=-1)
ABOVE = dj.Gaussian([0.02, -3.0], [[0.01, 0.01], [0.01, 0.04]])


def updated(model, value, filter=FILTERS["ekf"], prior=ABOVE):
    return filter.update(filter.init(model, prior, 0.0), model.measurement(0.0, value))[0]


@every_filter(slow=OTHERS)
def test_an_update_stops_at_a_floor_with_the_likeliest_speed_there(filter):
    # The reading says nothing more of the speed, once the height is known to be zero.
    belief = updated(ball(BOUNCE), -0.1, filter)
    assert 0 <= belief.mean[0] < 1e-6
    assert_allclose(belief.mean[1], -3.02, atol=1e-6)


@pytest.mark.slow
def test_so_does_that_of_a_users_filter_and_one_on_a_space():
    assert 0 <= updated(ball(BOUNCE), -0.1, Nudging()).mean[0] < 1e-6
    assert 0 <= updated(ball(BOUNCE, space=dj.Space(angles=[0])), -0.1).mean[0] < 1e-6


def test_an_exact_reading_cannot_cross_either():
    assert 0 <= updated(ball(BOUNCE, std=0.0), -0.1).mean[0] < 1e-6


def test_a_surface_without_a_jump_or_against_its_direction_is_crossed_freely():
    assert_allclose(updated(ball(dj.Event(height)), -0.1).mean[0], 0.02 - 0.8 * 0.12)
    below = dj.Gaussian([-0.02, -3.0], ABOVE.cov)
    assert_allclose(updated(ball(BOUNCE), 0.1, prior=below).mean[0], -0.02 + 0.8 * 0.12)


@pytest.mark.contract
def test_a_jump_that_lets_the_path_through_is_neither_lost_nor_repeated():
    model = ball(KICK)
    assert 0 <= updated(model, -0.1).mean[0] < 1e-6  # the next prediction kicks it
    assert_allclose(updated(model, -0.48).mean, [-0.38, -3.4 - 1])  # far beyond, so kicked now
    kicked = dj.Gaussian([-0.02, -4.0], ABOVE.cov)
    assert -1e-6 < updated(model, 0.1, prior=kicked).mean[0] <= 0


@pytest.mark.contract
def test_the_derivative_of_a_stopped_update_is_that_of_the_likeliest_point():
    def speed(start):
        return updated(ball(BOUNCE), -0.1, prior=dj.Gaussian(start, ABOVE.cov)).mean[1]

    assert_allclose(jax.grad(speed)(ABOVE.mean), [-1, 1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimate", "filter", "runs"),
    [
        (dj.run_filter, dj.EKF(), 150),
        (dj.run_filter, dj.UKF(), 50),
        (dj.run_filter, dj.ParticleFilter(200), 1),
        (dj.smooth, dj.EKF(), 150),
    ],
    ids=["ekf", "ukf", "particles", "smoother"],
)
def test_no_ball_of_many_falls_through_its_floor(estimate, filter, runs):
    model = ball(BOUNCE)
    prior = dj.Gaussian([1.0, 0.0], std=[0.1, 0.2])
    scenario = dj.Scenario(model, prior, 0.02 * np.arange(1, 76))
    for key in jax.random.split(jax.random.key(0), runs):
        states, data = dj.simulate(scenario, key)
        result = estimate(filter, model, prior, data)
        assert result.mean[:, 0].min() >= 0
        assert np.abs(result.mean[:, 0] - states[:, 0]).max() < 5 * 0.05  # the sensor's noise


@pytest.mark.parametrize(
    "estimate", [dj.run_filter, pytest.param(dj.smooth, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("speed", "jump"), [(-3.0, 1.9 * 3), (2.7, -1.9 * 3)])
@pytest.mark.contract
def test_the_covariance_beside_a_bounce_holds_the_other_branch(speed, jump, estimate):
    # The ball is one standard deviation above its floor, on its way down or up.
    prior = dj.Gaussian([0.01, speed], std=[0.01, 0.1])
    result = estimate(dj.EKF(), ball(BOUNCE), prior, dj.Observations([0.0], [np.nan]))
    assert_allclose(result.std[0] ** 2, [0.01**2, 0.1**2 + 0.1587 * jump**2], rtol=0.06)


@pytest.mark.contract
@pytest.mark.parametrize("estimate", [dj.run_filter, dj.smooth])
def test_an_outlier_beside_a_bounce_is_no_sign_of_the_other_branch(estimate):
    prior = dj.Gaussian([0.01, -3.0], std=[0.01, 0.1])
    result = estimate(dj.EKF(), ball(BOUNCE), prior, dj.Observations([0.0], [5.0]), gate=0.999)
    assert result.rejected[0]
    assert_allclose(result.std[0] ** 2, [0.01**2, 0.1**2 + 0.1587 * (1.9 * 3) ** 2], rtol=0.06)


@pytest.mark.slow
def test_the_errors_at_every_row_of_a_bouncing_ball_are_as_large_as_claimed():
    prior = dj.Gaussian([1.0, 0.0], std=[0.1, 0.2])
    scenario = dj.Scenario(ball(BOUNCE, std=0.1), prior, 0.02 * np.arange(1, 76))
    study = dj.monte_carlo(dj.EKF(), scenario, 2000, jax.random.key(0))
    # The mean NEES should be 2. Rare runs on the other branch make it vary more than chi-square.
    assert study.failed == 0 and 1.5 < study.nees.mean() < 3


def sawtooth():
    reset = dj.Event(lambda t, x, args: x[0] - 1, lambda t, x, args: x.at[0].set(0), direction=1)
    ramp = dj.ODE(lambda t, x, args: jnp.array([x[1], 0]), events=[reset])
    return dj.Model(ramp, dj.Sensor(height, dj.Gaussian(0, std=0.02)))


@pytest.mark.contract
@pytest.mark.parametrize(
    "filter",
    [dj.EKF(), *(pytest.param(x, marks=pytest.mark.slow) for x in (dj.IEKF(), dj.DAMAP(2)))],
)
def test_a_row_from_across_a_reset_does_not_corrupt_the_rate(filter):
    model = sawtooth()
    prior = dj.Gaussian([0.3, 1.0], std=0.05)
    times = 0.07 * np.arange(1, 61)
    rng = np.random.default_rng(0)
    errors = []
    for start, rate in rng.normal([0.3, 1.0], 0.05, (150, 2)):
        truth = np.column_stack([(start + rate * times) % 1, np.full(60, rate)])
        data = dj.Observations(times, rng.normal(truth[:, 0], 0.02))
        result = dj.run_filter(filter, model, prior, data)
        errors.append((result.mean - truth) / result.std)
    assert np.abs(errors).max() < 5.5 and 0.7 < np.mean(np.square(errors)) < 1.3


@pytest.mark.contract
def test_a_status_equals_its_kind_whichever_event_is_at_fault():
    # The ball comes to rest on its floor long before the row.
    model = ball(BOUNCE)
    prior = dj.Gaussian([0.1, 0.0], std=0.01)
    result = dj.run_filter(dj.EKF(), model, prior, dj.Observations([9.0], [0.0]), 0.0, throw=False)
    assert result.status == dj.Status.GRAZING and dj.Status(int(result.status_detail)).event == 0

    @jax.jit
    def status(t):
        return dj.EKF().predict(model, dj.EKF().init(model, prior, 0.0), 0.0, t).status

    assert status(9.0) == dj.Status.GRAZING
