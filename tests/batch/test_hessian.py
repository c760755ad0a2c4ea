"""`Variational`'s covariance is the inverse of the whole Hessian, however the dynamics contract."""

import numpy as np
import pytest

import dajax as dj


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1.0, 200.0])
def test_the_second_derivatives_of_a_state_that_relaxes_quickly(rate):
    """The state goes from zero to p squared, which the data put far from the prior's value."""
    ode = dj.ODE(lambda t, x, args: rate * (args["p"] ** 2 - x))
    sensor = dj.Sensor(lambda t, x, args: x[0], dj.Gaussian(0.0, std=1.0))
    model = dj.augment(dj.Model(ode, sensor, {"p": 1.0}), "p")
    times = np.arange(1.0, 5.0)
    prior = dj.Gaussian([0.0, 1.0], std=[0.0, 0.3])
    fit = dj.fit(dj.Variational(), model, prior, dj.Observations(times, np.full(4, -0.5)))
    p = float(fit.mean[1])
    shares = 1 - np.exp(-rate * times)
    hessian = 1 / 0.3**2 + np.sum((2 * p * shares) ** 2 + 2 * shares * (shares * p**2 + 0.5))
    np.testing.assert_allclose(fit.cov[1, 1], 1 / hessian, rtol=1e-5)
