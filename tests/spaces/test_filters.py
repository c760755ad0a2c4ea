from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

import dajax as dj
from tests.filters.suite import FILTERS, central_differences, every_filter
from tests.spaces import attitude
from tests.spaces.attitude import ATTITUDE, SPACE, Logarithmic, jacobian, minus, plus

HEADING = dj.Space(angles=0)
PARTICLES = dj.ParticleFilter(4000)
all_slow_but = lambda *quick: every_filter(slow=set(FILTERS) - set(quick))  # noqa: E731


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def turn(t, x, args):
    return wrap(x + 0.1)


def same(t, x, args):
    return x


COMPASS = dj.Model(
    dj.Transition(turn), dj.Sensor(same, dj.Gaussian(0.0, std=0.1), angles=0), space=HEADING
)


@all_slow_but("ukf")
def test_a_heading_passes_half_a_turn(filter):
    rows = dj.Observations([1.0, 2.0], [np.nan, 3.3 - 2 * np.pi])
    result = dj.run_filter(filter, COMPASS, dj.Gaussian(3.0, std=0.1), rows)
    np.testing.assert_allclose(result.mean[:, 0], [3.1, 3.25 - 2 * np.pi], atol=1e-12)
    np.testing.assert_allclose(result.cov[:, 0, 0], [0.01, 0.005], atol=1e-12)
    np.testing.assert_allclose(wrap(result.predicted[:, 0] - np.array([3.1, 3.2])), 0, atol=1e-12)
    np.testing.assert_allclose(result.predicted_cov[:, 0, 0], 0.02, atol=1e-12)


@pytest.mark.contract
def test_particles_find_an_unknown_heading_opposite_the_priors_mean():
    prior = dj.Gaussian(-0.1, std=10.0, space=HEADING)
    result = dj.run_filter(PARTICLES, COMPASS, prior, dj.Observations([1.0], [np.pi]))
    error = 4 * 0.1 / np.sqrt(PARTICLES.particles / 10)
    np.testing.assert_allclose(
        [wrap(result.mean[0, 0] - np.pi), result.std[0, 0]], [0, 0.1], atol=error
    )


def multiplicative_ekf(prior, rows):
    """By differences of SciPy's rotations. The noise is brought to the predicted attitude."""
    x, cov, found = np.asarray(prior.mean), np.asarray(prior.cov), []
    for y in np.asarray(rows.values):
        moved = attitude.plain_step(x)
        slopes = jacobian(lambda e: minus(attitude.plain_step(plus(x, e)), moved), 6)  # noqa: B023
        cov = slopes @ cov @ slopes.T + np.diag(attitude.PROCESS**2)
        noise = jacobian(lambda v: minus(plus(y, v), moved[:4]), 3) * attitude.TRACKER  # noqa: B023
        gain = cov[:, :3] @ np.linalg.inv(cov[:3, :3] + noise @ noise.T)
        error = gain @ minus(y, moved[:4])
        x = plus(moved, error)
        reset = jacobian(lambda e: minus(plus(moved, error + e), x), 6)  # noqa: B023
        cov = reset @ (cov - gain @ cov[:3]) @ reset.T
        found.append((x, cov))
    return map(np.array, zip(*found, strict=True))


def test_the_ekf_is_the_multiplicative_ekf():
    model, prior = attitude.tracked()
    rows = attitude.readings(prior)
    result, (mean, cov) = (
        dj.run_filter(dj.EKF(), model, prior, rows),
        multiplicative_ekf(prior, rows),
    )
    np.testing.assert_allclose(result.mean, mean, atol=1e-9)
    np.testing.assert_allclose(result.cov, cov, atol=1e-10)
    expected = [minus(y, p) for y, p in zip(rows.values, result.predicted, strict=True)]
    np.testing.assert_allclose(result.innovation, expected, atol=1e-12)


@pytest.mark.parametrize(
    "filter",
    [
        pytest.param(f, id=name, marks=[pytest.mark.slow] * (name != "ekf"))
        for name, f in (FILTERS | {"particles": PARTICLES}).items()
        if name not in ("hodakf-moments", "haekf")
    ],
)
def test_turning_the_world_or_flipping_a_sign_changes_nothing_else(filter):
    model, prior = attitude.tracked()
    rows, world = attitude.readings(prior), Rotation.from_rotvec([2.0, -1.0, 1.5])

    def turned(x):
        x = np.asarray(x)
        return np.concatenate(
            [attitude.quaternion(world * attitude.rotation(x[..., :4])), x[..., 4:]], -1
        )

    flips = np.array([[1], [-1], [-1], [1], [-1]])
    other = dj.Gaussian(turned(prior.mean) * np.r_[-np.ones(4), np.ones(3)], prior.cov, space=SPACE)
    first = dj.run_filter(filter, model, prior, rows)
    second = dj.run_filter(
        filter, model, other, dj.Observations(rows.times, flips * turned(rows.values))
    )
    errors = [minus(a, b) for a, b in zip(turned(first.mean), np.asarray(second.mean), strict=True)]
    np.testing.assert_allclose(errors, 0, atol=1e-7)
    np.testing.assert_allclose(second.cov, first.cov, atol=1e-9)
    np.testing.assert_allclose(second.log_likelihood, first.log_likelihood, rtol=1e-7)


def gompertz(t, x, args):
    return -x * (args["decay"] * jnp.log(x))


def in_logarithms(diffusion):
    """A positive state, and the linear model that its logarithm follows."""
    args, noise = {"decay": 0.3}, dj.Gaussian(0.0, std=0.4)
    ode = dj.ODE(gompertz, diffusion=diffusion, noise=dj.Gaussian(0.1, std=0.3))
    linear = dj.ODE(lambda t, x, args: -args["decay"] * x, diffusion=diffusion, noise=ode.noise)
    space = Logarithmic()
    positive = dj.Model(ode, dj.Sensor(same, noise, space=space), args, space=space)
    return positive, dj.Model(linear, dj.Sensor(same, noise), args)


@all_slow_but()
def test_a_positive_state_is_a_linear_model_of_its_logarithm(filter):
    positive, linear = in_logarithms(0.5)
    times, values = [1.0, 2.0, 3.5], np.array([1e-3, np.nan, 4.0])
    prior = dj.Gaussian(0.02, std=1.5, space=positive.space)
    result = dj.smooth(filter, positive, prior, dj.Observations(times, values))
    rows = dj.Observations(times, np.log(values))
    expected = dj.smooth(dj.EKF(), linear, dj.Gaussian(np.log(0.02), std=1.5), rows)
    np.testing.assert_allclose(np.log(result.mean), expected.mean, atol=1e-7)
    np.testing.assert_allclose(np.log(result.predicted), expected.predicted, atol=1e-7)
    for name in ("cov", "cross_cov", "predicted_cov", "log_likelihood"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("filter", [dj.HNEKF(2), PARTICLES], ids=["hnekf", "particles"])
def test_a_diffusion_that_depends_on_a_positive_state_is_itos_in_the_error(filter):
    # With u = log x, du = u dW / 4, whose variance grows as exp(t / 16).
    ode = dj.ODE(lambda t, x, args: 0 * x, diffusion=lambda t, x, args: jnp.log(x)[:, None] / 4)
    model = dj.Model(ode, dj.Sensor(same, dj.Gaussian(0.0, std=1.0)), space=Logarithmic())
    prior = dj.Gaussian(np.e, std=0.1, space=model.space)
    result = dj.run_filter(filter, model, prior, dj.Observations([1.0], [np.nan]))
    variance = 1.01 * np.exp(1 / 16) - 1
    sampling = 4 / np.sqrt(PARTICLES.particles) if filter is PARTICLES else 0.0
    np.testing.assert_allclose(np.log(result.mean[0]), 1.0, atol=1e-8 + sampling * variance**0.5)
    np.testing.assert_allclose(result.cov[0], variance, rtol=0.01 + 1.7 * sampling)


@pytest.mark.contract
def test_a_diffusion_of_an_attitude_obeys_the_lyapunov_equation_of_its_error():
    model, prior = attitude.tracked(dj.ODE(attitude.field, diffusion=np.diag(attitude.PROCESS)))
    prior = dj.Gaussian([1.0, 0, 0, 0, 0, 0, 0], prior.cov, space=SPACE)
    result = dj.run_filter(dj.EKF(), model, prior, dj.Observations([9.0], np.full((1, 4), np.nan)))
    slopes = np.zeros((6, 6))
    slopes[:3] = np.hstack([np.cross(attitude.RATE, np.eye(3)), -np.eye(3)])
    blocks = np.block([[-slopes, np.diag(attitude.PROCESS**2)], [0 * slopes, slopes.T]])
    van_loan = scipy.linalg.expm(9 * blocks)
    transition = van_loan[6:, 6:].T
    expected = transition @ prior.cov @ transition.T + transition @ van_loan[:6, 6:]
    np.testing.assert_allclose(result.cov[0], expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("filter", [dj.EKF(), dj.UKF(), dj.DAMAP(2)], ids=["ekf", "ukf", "damap"])
def test_a_row_at_a_time_is_the_same(filter):
    model, prior = attitude.tracked()
    rows, belief = attitude.readings(prior, 2), filter.init(model, prior, 0.0)
    for t, y in zip(rows.times, rows.values, strict=True):
        belief = filter.predict(model, belief, t - 1, t)
        belief, _ = filter.update(belief, model.measurement(t, y))
    result = dj.run_filter(filter, model, prior, rows)
    np.testing.assert_allclose(belief.mean, result.mean[-1], atol=1e-10)
    np.testing.assert_allclose(belief.cov, result.cov[-1], atol=1e-12)


@pytest.mark.slow
def test_gradients_are_finite_and_right_with_no_rotation_and_a_gap():
    identity = np.array([1.0, 0, 0, 0])
    rows = dj.Observations([1.0, 2.0, 3.0], [identity, np.nan * identity, [0.8, 0.6, 0, 0]])

    def likelihood(std):
        still = dj.Transition(same, dj.Gaussian(0.0, std=std[0] * jnp.ones(3)))
        sensor = dj.Sensor(same, dj.Gaussian(0.0, std=std[1:]), space=ATTITUDE)
        prior = dj.Gaussian(identity, std=0.5, space=ATTITUDE)
        model = dj.Model(still, sensor, space=ATTITUDE)
        return dj.run_filter(dj.HNEKF(2), model, prior, rows).log_likelihood

    std = np.array([0.3, 0.2, 0.4, 0.5])
    expected = central_differences(likelihood, std, 1e-6)
    np.testing.assert_allclose(jax.grad(likelihood)(std), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_reference_attitude_is_followed():
    model, prior = attitude.tracked(spread=0.05)
    rows, reference = attitude.readings(prior), plus(np.asarray(prior.mean), np.full(6, 0.005))
    result = dj.run_filter(dj.HAEKF(2, reference=reference), model, prior, rows)
    expected = dj.run_filter(dj.IEKF(), model, prior, rows)
    errors = [
        minus(a, b) for a, b in zip(np.asarray(result.mean), np.asarray(expected.mean), strict=True)
    ]
    np.testing.assert_allclose(np.array(errors) / expected.std, 0, atol=0.1)
    np.testing.assert_allclose(result.std, expected.std, rtol=0.03)


@pytest.mark.slow
def test_parameters_after_a_custom_space_are_plain_numbers():
    positive, linear = (dj.augment(model, "decay") for model in in_logarithms(None))
    times, values = [1.0, 2.0, 3.5], np.array([0.1, 0.5, 4.0])
    prior = dj.Gaussian([0.02, -0.1], std=[1.5, 0.2], space=positive.space)
    result = dj.run_filter(dj.HNEKF(2), positive, prior, dj.Observations(times, values))
    prior = dj.Gaussian([np.log(0.02), -0.1], std=[1.5, 0.2])
    expected = dj.run_filter(dj.HNEKF(2), linear, prior, dj.Observations(times, np.log(values)))
    np.testing.assert_allclose(result.mean.at[:, 0].apply(jnp.log), expected.mean, atol=1e-7)
    np.testing.assert_allclose(result.cov, expected.cov, atol=1e-7)


class Bounded(dj.Space):
    """The first `count` entries lie between 0 and `top`."""

    top: jax.Array
    count: int
    squash: Callable = eqx.field(default_factory=lambda: jax.nn.sigmoid)

    def plus(self, x, dx):
        free = self._free(x) + dx
        return free.at[: self.count].set(self.top * self.squash(free[: self.count]))

    def minus(self, y, x):
        return self._free(y) - self._free(x)

    def _free(self, x):
        return x.at[: self.count].set(jax.scipy.special.logit(x[: self.count] / self.top))


@pytest.mark.contract
def test_a_space_may_hold_arrays_counts_and_functions():
    space = Bounded(jnp.array(4.0), 1)
    noise = dj.Gaussian(0.0, std=[1.0, 1.0])
    model = dj.Model(dj.Transition(same), dj.Sensor(same, noise, space=space), space=space)
    prior = dj.Gaussian([2.0, 2.0], std=1.0, space=space)
    result = dj.smooth(dj.EKF(), model, prior, dj.Observations([1.0], [[3.6, 8.0]]))
    np.testing.assert_allclose(result.mean, [[3.0, 5.0]])  # odds of 3, halfway from 1 to 9
    assert (result.sample(jax.random.key(0), 100)[..., 0] < 4).all()
