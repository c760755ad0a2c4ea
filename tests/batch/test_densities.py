"""Noises other than Gaussian: the distributions, and fits with them against SciPy's minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import dajax as dj

TIMES = np.arange(1.0, 41)


def test_student_t_is_scipys():
    noise = dj.StudentT([1.0, -2.0], [0.5, 3.0], dof=7)
    peer, x = stats.t(7, [1.0, -2.0], [0.5, 3.0]), np.array([0.3, 9.0])
    np.testing.assert_allclose(noise.log_density(x), peer.logpdf(x).sum())
    np.testing.assert_allclose(noise.central(2), np.diag(peer.var()))
    np.testing.assert_allclose(noise.cov, np.diag(peer.var()))
    fourth = noise.central(4)
    np.testing.assert_allclose(fourth[1, 1, 1, 1], (peer.stats("k")[1] + 3) * peer.var()[1] ** 2)
    np.testing.assert_allclose([fourth[0, 1, 1, 0], fourth[0, 1, 1, 1]], [peer.var().prod(), 0])
    draws = np.asarray(noise.sample(jax.random.key(0), 4000))
    assert stats.kstest(peer.cdf(draws).ravel(), "uniform").pvalue > 0.01
    with pytest.raises(dj.InputError, match="no moment of order 8"):
        noise.central(8)
    assert np.isinf(dj.StudentT(0, 1, dof=1).std).all()


def gumbel(error):
    """Skewed, and with its peak away from zero."""
    return -(error / 0.1 + 0.5) - jnp.exp(-(error / 0.1 + 0.5))


def test_a_log_density_is_sampled_only_by_its_sampler():
    with pytest.raises(dj.InputError, match="sampler"):
        dj.LogDensity(gumbel, 0.1).sample(jax.random.key(0))
    noise = dj.LogDensity(gumbel, [0.1, 0.1], jax.random.gumbel)
    key = jax.random.key(0)
    np.testing.assert_array_equal(noise.sample(key, 5), jax.random.gumbel(key, (5, 2)))
    with pytest.raises(dj.InputError, match="up to the second"):
        noise.central(3)


def decay(t, x, args):
    return args["ratio"] * x


def both_ways(t, x, args):
    return jnp.concatenate([x, jnp.sin(x)])


def predict(state):
    x = state[0] * state[1] ** TIMES
    return np.column_stack([x, np.sin(x)])


@pytest.mark.contract
@pytest.mark.parametrize(
    ("method", "noise", "peer"),
    [
        (dj.Variational(), dj.StudentT([0, 0], 0.1, dof=1), stats.cauchy(0, 0.1)),
        (dj.GaussNewton(), dj.LogDensity(gumbel, [0.1, 0.1]), stats.gumbel_r(-0.05, 0.1)),
    ],
    ids=["cauchy", "gumbel"],
)
def test_a_fit_maximises_the_density(method, noise, peer):
    truth = np.array([3.0, 0.95])
    values = predict(truth) + peer.rvs((40, 2), random_state=0)
    values[::3, 1] = np.nan
    model = dj.Model(dj.Transition(decay), dj.Sensor(both_ways, noise), {"ratio": 1.0})
    fit = dj.fit(method, dj.augment(model, "ratio"), [2.5, 0.93], dj.Observations(TIMES, values))

    def cost(u):
        return -np.nansum(peer.logpdf(values - predict(np.asarray(fit.mean + fit.chol @ u))))

    best = optimize.minimize(cost, np.ones(2), jac="3-point", options={"gtol": 1e-7})
    np.testing.assert_allclose(best.x, 0, atol=1e-4)
    assert (np.abs(fit.mean - truth) < 4 * fit.std).all()
    h = 1e-2 * np.eye(2)
    hessian = [[cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b) for a in h] for b in h]
    np.testing.assert_allclose(
        np.array(hessian) / 4e-4, np.eye(2), atol=1e-3 if method.strict else 0.1
    )


CORRELATED = np.array([[1.0, 0.95], [0.95, 1.0]])


def correlated(error):
    return -error @ np.linalg.inv(CORRELATED) @ error / 2


def read_twice(noise):
    return dj.Model(
        dj.Transition(lambda t, x, args: x), dj.Sensor(lambda t, x, args: x.repeat(2), noise)
    )


@pytest.mark.contract
def test_a_gap_among_dependent_components_is_refused():
    model = read_twice(dj.LogDensity(correlated, [1.0, 1.0]))
    with pytest.raises(dj.InputError, match="couples"):
        dj.fit(dj.GaussNewton(), model, [0.0], dj.Observations([1, 2], [[1, np.nan], [0, 0]]))
    whole_row = dj.Observations([1, 2], [[np.nan, np.nan], [1, 1]])
    fit = dj.fit(dj.GaussNewton(), model, [0.0], whole_row)
    np.testing.assert_allclose([fit.mean[0], fit.std[0]], [1, np.sqrt(1.95 / 2)], rtol=1e-3)


def test_a_kalman_filter_gets_the_correlations_of_a_density():
    np.testing.assert_allclose(dj.LogDensity(correlated, [1.0, 1.0]).cov, CORRELATED)
    np.testing.assert_allclose(dj.LogDensity(gumbel, [0.1, 0.2]).std, [0.1, 0.2])


def test_the_polynomial_filter_refuses_a_density():
    model = read_twice(dj.LogDensity(correlated, [1.0, 1.0]))
    with pytest.raises(dj.InputError, match="higher moments"):
        dj.HODAKF().init(model, dj.Gaussian(0.0, std=1.0), 0.0)
