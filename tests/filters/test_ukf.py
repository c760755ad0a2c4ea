import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from tests.filters.suite import bob, central_differences, swing, swinging, swings


def textbook(alpha, beta, kappa, mean, cov, values):
    """With weights and covariances, and no process noise."""
    spread = alpha**2 * (2 + kappa)
    weights = np.array([1 - 2 / spread, *[0.5 / spread] * 4])
    cov_weights = weights + np.eye(5)[0] * (1 - alpha**2 + beta)
    for value in values:
        steps = np.linalg.cholesky(spread * cov).T
        points = [swing(0, x, {"damping": 0.2}) for x in (mean, *(mean + steps), *(mean - steps))]
        both = np.hstack([points, [bob(0, x, None) for x in points]])
        center = weights @ both
        joint = (both - center).T * cov_weights @ (both - center)
        gain = joint[:2, 2:] @ np.linalg.inv(joint[2:, 2:] + 0.05**2 * np.eye(2))
        mean, cov = center[:2] + gain @ (value - center[2:]), joint[:2, :2] - gain @ joint[2:, :2]
    return mean, cov


@pytest.mark.parametrize("spread", [(1, 2, 0), (0.1, 2, -1), (1, 0, 0), (1.5, 0, 1)])
def test_equals_the_textbook_filter(spread):
    (model, prior), data = swinging(process=0.0, spread=0.5), swings()
    result = dj.run_filter(dj.UKF(*spread), model, prior, data)
    mean, cov = textbook(*spread, *map(np.asarray, (prior.mean, prior.cov, data.values)))
    assert_allclose(result.mean[-1], mean, atol=1e-11)
    assert_allclose(result.cov[-1], cov, atol=1e-12)


def test_the_spread_has_a_gradient():
    problem, spread = (*swinging(spread=0.5), swings()), np.array([0.8, 2.0, 0.5])

    def log_likelihood(spread):
        return dj.run_filter(dj.UKF(*spread), *problem).log_likelihood

    expected = central_differences(log_likelihood, spread, 1e-5)
    assert_allclose(jax.jit(jax.grad(log_likelihood))(spread), expected, rtol=1e-6)


def bearing(t, x, args):
    return jnp.arctan2(x[1], x[0])


def test_sigma_points_may_straddle_pi():
    sensor = dj.Sensor(bearing, dj.Gaussian(0.0, std=0.01), angles=0)
    model, filter = dj.Model(dj.Transition(swing), sensor), dj.UKF()
    east, west = (
        filter.update(
            filter.init(model, dj.Gaussian(mean, std=0.3), 0), model.measurement(0, angle)
        )[0]
        for mean, angle in [([1.0, -0.01], 0.05), ([-1.0, 0.01], 0.05 - np.pi)]
    )
    assert_allclose(west.mean, -east.mean, atol=1e-12)
    assert_allclose(west.cov, east.cov, atol=1e-12)


@pytest.mark.parametrize(
    ("spread", "message"),
    [((0, 2, 0), "`alpha`"), ((1, 2, -2), "`kappa`"), ((1, 0, -1), "`beta` must be at least 0.5")],
)
def test_a_spread_that_gives_no_covariance_is_refused(spread, message):
    with pytest.raises(dj.InputError, match=message):
        dj.run_filter(dj.UKF(*spread), *swinging(), swings())
