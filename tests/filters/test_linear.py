"""Every filter on linear Gaussian models, where the answer is known.

All the cases have the same shapes, so that each filter is compiled once for each test function.
"""

import dataclasses
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import dajax as dj
from tests.cases import kalman, linear_map
from tests.filters.suite import FILTERS, VARIANTS, central_differences, every_filter

ROWS, LONGEST = 8, 1000


@dataclasses.dataclass(frozen=True)
class Case:
    """dx = A x dt + G dW and y = H x + R v, from mean + P z. The second of y is an angle."""

    A: tuple = ((0.0, 1.0), (-0.5, -0.2))
    G: tuple = ((0.1, 0.0), (0.05, 0.2))
    H: tuple = ((1.0, 0.3), (-0.2, 0.8))
    R: tuple = ((0.2, 0.0), (0.12, 0.1))
    P: tuple = ((0.5, 0.0), (0.2, 0.4))
    mean: tuple = (0.4, -0.3)
    missing: tuple = ()
    accuracy: float = 1e-8

    def discrete(self, dt):
        """F and Q of an interval, by Van Loan's method."""
        A, G = np.array(self.A), np.array(self.G)
        both = scipy.linalg.expm(dt * np.block([[-A, G @ G.T], [0 * A, A.T]]))
        return both[2:, 2:].T, both[2:, 2:].T @ both[:2, 2:]

    def values(self, times):
        """Measurements whose angle is not wrapped."""
        rng, rows = np.random.default_rng(0), []
        x = self.mean + np.minimum(self.P, 0.5) @ rng.normal(size=2)
        for dt in np.diff(times, prepend=0.0):
            F, Q = self.discrete(dt)
            x = F @ x + root(Q) @ rng.normal(size=2)
            rows.append(self.H @ x + self.R @ rng.normal(size=2))
        values = np.array(rows)
        for index in self.missing:
            values[index] = np.nan
        return values


ZERO = ((0.0, 0.0), (0.0, 0.0))
CASES = {
    "dense": Case(),
    "no measurement noise": Case(R=ZERO, missing=(np.s_[::2, 0],)),
    "no initial covariance": Case(P=ZERO),
    "no process noise": Case(G=ZERO),
    "one known state": Case(G=ZERO, P=((0.0, 0.0), (0.0, 0.4))),
    "missing with correlated noise": Case(missing=((1, 0), (2, 1), 4, (7, 0))),
    "angle across pi": Case(A=((0.0, 0.0), (0.2, 0.0)), H=((1, 0), (0, 1.0)), mean=(2.0, 2.8)),
}
SHARP = Case(
    A=((0.0, 1.0), (0.0, 0.0)),
    G=ZERO,
    H=((1.0, 0.0), (0.0, 0.0)),
    R=((1e-6, 0.0), (0.0, 1.0)),
    P=((1e3, 0.0), (0.0, 1e3)),
    missing=(np.s_[:, 1],),
    accuracy=1e-3,
)
EVEN = np.arange(1.0, ROWS + 1)
UNEVEN = np.array([0.0, 0.4, 1.5, 1.6, 2.0, 3.5, 3.9, 5.0]) + 0.3


def cases(**more):
    return pytest.mark.parametrize("case", [*CASES.values(), *more.values()], ids=[*CASES, *more])


def root(cov):
    return np.linalg.cholesky(cov) if cov.any() else cov


def wrapped(y):
    return y - np.array([0.0, 2 * np.pi]) * jnp.round(y / (2 * np.pi))


def reading(t, x, args):
    return wrapped(args["H"] @ x)


def as_read(values):
    return np.column_stack([values[:, 0], (values[:, 1] + np.pi) % (2 * np.pi) - np.pi])


def model_of(dynamics, F, H, R):
    sensor = dj.Sensor(reading, dj.Gaussian(np.zeros(2), factor=R), angles=(1,))
    return dj.Model(dynamics, sensor, {"F": jnp.asarray(F), "H": jnp.asarray(H, float)})


def in_continuous_time(filter, case, times, values):
    """Empty rows at the last time fill the data up to the one length that is compiled."""
    spare = LONGEST - len(times)
    observations = dj.Observations(
        np.pad(times, (0, spare), "edge"),
        np.pad(as_read(values), ((0, spare), (0, 0)), constant_values=np.nan),
    )
    ode = dj.ODE(linear_map, rtol=1e-12, atol=1e-14, diffusion=case.G)
    prior = dj.Gaussian(case.mean, factor=case.P)
    return dj.run_filter(filter, model_of(ode, case.A, case.H, case.R), prior, observations)


def in_discrete_time(estimate, filter, numbers, values):
    F, Q, H, R, mean, P = numbers
    dynamics = dj.Transition(linear_map, noise=dj.Gaussian(np.zeros(2), factor=Q))
    prior = dj.Gaussian(mean, factor=P)
    return estimate(filter, model_of(dynamics, F, H, R), prior, dj.Observations(EVEN, values))


def numbers_of(case):
    F, Q = case.discrete(1.0)
    return tuple(np.array(x, float) for x in (F, root(Q), case.H, case.R, case.mean, case.P))


def batch(numbers, values):
    """All the states given all the measurements, and the log-likelihood, by one QR."""
    F, Q, H, R, mean, P = numbers
    rows = len(values)
    x = np.hstack([mean[:, None], P, np.zeros((2, 4 * rows))])
    states, readings = [], []
    for k in range(rows):
        x = F @ x + Q @ np.eye(2, x.shape[1], 3 + 4 * k)
        states.append(x)
        readings.append(H @ x + R @ np.eye(2, x.shape[1], 5 + 4 * k))
    seen = ~np.isnan(values)
    x, y = np.array(states), np.array(readings)[seen]
    basis, upper = np.linalg.qr(y[:, 1:].T)
    whitened = scipy.linalg.solve_triangular(upper.T, values[seen] - y[:, 0], lower=True)
    left = x[..., 1:] - x[..., 1:] @ basis @ basis.T
    log_likelihood = -np.sum(whitened**2 + np.log(2 * np.pi * np.diag(upper) ** 2)) / 2
    return x[..., 0] + x[..., 1:] @ basis @ whitened, left @ left.mT, log_likelihood


@every_filter()
@cases()
def test_equals_the_kalman_filter(filter, case):
    values = case.values(UNEVEN)
    F, Q = zip(*map(case.discrete, np.diff(UNEVEN, prepend=0.0)), strict=True)
    H, R, P = map(np.array, (case.H, case.R, case.P))
    mean, cov, log_likelihood = kalman(F, H, Q, R @ R.T, np.array(case.mean), P @ P.T, values)
    result = in_continuous_time(filter, case, UNEVEN, values)
    assert_allclose(result.mean[:ROWS], mean, atol=1e-9)
    assert_allclose(result.cov[:ROWS], cov, atol=1e-9)
    assert_allclose(result.log_likelihood, log_likelihood, rtol=1e-8)
    assert (np.isnan(result.innovation[:ROWS]) == np.isnan(values)).all()


def test_the_angle_does_cross_pi():
    angle = CASES["angle across pi"].values(UNEVEN)[:, 1]
    assert angle.min() < np.pi < angle.max()


@every_filter()
def test_a_vague_prior_meets_a_sharp_sensor_for_a_thousand_rows(filter):
    times = np.arange(1.0, LONGEST + 1)
    values = SHARP.values(times)
    design = np.column_stack([np.ones(LONGEST), times - times[-1]])
    cov = 1e-12 * np.linalg.inv(design.T @ design)
    result = in_continuous_time(filter, SHARP, times, values)
    error = result.mean[-1] - np.linalg.lstsq(design, values[:, 0])[0]
    assert np.abs(error / np.sqrt(np.diag(cov))).max() < 1e-2
    assert_allclose(result.cov[-1], cov, rtol=1e-3)


@every_filter()
def test_an_empty_row_in_a_gap_changes_nothing(filter):
    case = CASES["dense"]
    values = case.values(UNEVEN)
    whole = in_continuous_time(filter, case, UNEVEN, values)
    split = in_continuous_time(
        filter, case, np.insert(UNEVEN, 5, 3.0), np.insert(values, 5, np.nan, axis=0)
    )
    assert_allclose(split.mean[6:9], whole.mean[5:8], atol=1e-10)
    assert_allclose(split.cov[6:9], whole.cov[5:8], atol=1e-10)
    assert_allclose(split.log_likelihood, whole.log_likelihood, rtol=1e-10)


@every_filter()
def test_two_rows_at_one_time_equal_one_row(filter):
    case = replace(CASES["dense"], R=((0.2, 0.0), (0.0, 0.1)))
    values = case.values(UNEVEN)
    halves = np.where(np.tile(np.eye(2), (ROWS, 1)), np.repeat(values, 2, axis=0), np.nan)
    whole = in_continuous_time(filter, case, UNEVEN, values)
    split = in_continuous_time(filter, case, np.repeat(UNEVEN, 2), halves)
    assert_allclose(split.mean[1 : 2 * ROWS : 2], whole.mean[:ROWS], atol=1e-10)
    assert_allclose(split.log_likelihood, whole.log_likelihood, rtol=1e-10)


@every_filter()
@cases(sharp=SHARP, contracting=Case(A=((-8.0, 1.0), (0.0, -0.1)), G=ZERO, accuracy=1e-6))
def test_the_smoother_equals_the_batch_solution(filter, case):
    numbers, values = numbers_of(case), case.values(EVEN)
    mean, cov, log_likelihood = batch(numbers, values)
    result = in_discrete_time(dj.smooth, filter, numbers, as_read(values))
    scale = np.sqrt(np.abs(cov).max())
    assert_allclose(result.mean, mean, rtol=0, atol=case.accuracy * scale)
    assert_allclose(result.cov, cov, rtol=0, atol=case.accuracy * scale**2)
    assert_allclose(result.log_likelihood, log_likelihood, rtol=case.accuracy)


@every_filter(slow=("hnekf", "haekf", "hodakf", *VARIANTS))
@pytest.mark.parametrize("value", [1.7, 0.0])
@pytest.mark.parametrize("slope", [0.3, -1.9])
def test_repeating_an_exact_measurement_tells_nothing_new(filter, slope, value):
    case = Case(A=ZERO, G=ZERO, H=((0.7, slope), (0.0, 1.0)), R=ZERO)
    values = np.tile([value, np.nan], (ROWS, 1))
    once = np.where(np.arange(ROWS)[:, None] == 0, values, np.nan)
    mean, cov, log_likelihood = batch(numbers_of(case), once)
    result = in_discrete_time(dj.smooth, filter, numbers_of(case), values)
    assert_allclose(result.mean, mean, atol=1e-10)
    assert_allclose(result.cov, cov, atol=1e-10)
    assert_allclose(result.log_likelihood, log_likelihood)


@every_filter()
def test_exact_measurements_of_exact_dynamics_leave_no_doubt(filter):
    case = Case(G=ZERO, R=ZERO, missing=(np.s_[:, 1],))
    numbers, values = numbers_of(case), case.values(EVEN)
    mean, _, _ = batch(numbers, np.where(np.arange(ROWS)[:, None] < 2, values, np.nan))
    result = in_discrete_time(dj.smooth, filter, numbers, values)
    assert_allclose(result.mean, mean, atol=1e-10)
    assert_allclose(result.std, 0.0, atol=1e-10)


def adjusted(numbers, change):
    F, Q, H, R, mean, P = numbers
    return (
        F,
        Q * (1 + change[0]),
        H * (1 + change[1]),
        R * (1 + change[2]),
        mean + change[3],
        P * (1 + change[4]),
    )


@eqx.filter_jit
def gradient(filter, numbers, values):
    def log_likelihood(change):
        return in_discrete_time(
            dj.run_filter, filter, adjusted(numbers, change), values
        ).log_likelihood

    return jax.grad(log_likelihood)(jnp.zeros(5))


@every_filter(slow=set(FILTERS) - {"ekf", "ukf"}, without=VARIANTS)
@cases(sharp=SHARP)
def test_the_gradient_is_right(filter, case):
    numbers, values = numbers_of(case), case.values(EVEN)
    step = 1e-2 if case is SHARP else 1e-5
    expected = central_differences(
        lambda change: batch(adjusted(numbers, change), values)[2], np.zeros(5), step
    )
    accuracy = max(case.accuracy, 1e-6)
    assert_allclose(gradient(filter, numbers, as_read(values)), expected, accuracy, accuracy)
