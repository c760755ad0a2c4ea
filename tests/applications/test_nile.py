"""The flow of the Nile as a local level: Durbin and Koopman, "Time Series Analysis by State Space
Methods", chapter 2."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dajax as dj

VARIANCES, LOG_LIKELIHOOD = [15099.0, 1469.1], -632.5456


def level(t, x, args):
    return x


@pytest.mark.contract
def test_the_likeliest_variances_are_the_published_ones(data):
    years, volumes = np.loadtxt(data("benchmarks/nile.csv"), delimiter=",", skiprows=1).T
    rows = dj.Observations(years[1:], volumes[1:])

    @jax.jit
    @jax.value_and_grad
    def loss(logs):
        gauge, drift = (dj.Gaussian(0.0, std=std) for std in jnp.exp(logs / 2))
        model = dj.Model(dj.Transition(level, drift), dj.Sensor(level, gauge))
        # A diffuse prior, once it has met the first year, is that year's reading and its error.
        prior = dj.Gaussian(volumes[0], std=gauge.std)
        return -dj.run_filter(dj.EKF(), model, prior, rows, t0=years[0]).log_likelihood

    best = scipy.optimize.minimize(loss, np.log([1e3, 1e3]), jac=True, tol=1e-7)
    np.testing.assert_allclose(np.exp(best.x), VARIANCES, rtol=1e-4)  # they have five figures
    assert -best.fun == pytest.approx(LOG_LIKELIHOOD, abs=5e-5)
    print(np.exp(best.x), -best.fun)
