"""The derivatives of `log_likelihood`, in either mode, against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import dajax as dj

TIMES = np.array([0.5, 1.0, 3.0])
VALUES = np.array([1.1, 0.9, 0.1])


@pytest.mark.slow
@pytest.mark.parametrize(("count", "derivative"), [(2, jax.grad), (80, jax.grad), (2, jax.hessian)])
def test_a_rate_that_is_computed_from_the_parameters(count, derivative):
    ode = dj.ODE(lambda t, x, args: -jnp.exp(args["logs"]).mean() * x)
    sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.1))
    model = dj.augment(dj.Model(ode, sensor, {"logs": np.zeros(count)}), "logs")
    data = dj.Observations(TIMES, VALUES)

    def exact(z):
        return norm.logpdf(VALUES, z[0] * jnp.exp(-jnp.exp(z[1:]).mean() * TIMES), 0.1).sum()

    points = np.linspace(-1, 1, 2 * count + 2).reshape(2, -1)
    found = jax.jit(jax.vmap(derivative(lambda z: dj.log_likelihood(model, z, data))))(points)
    np.testing.assert_allclose(found, jax.vmap(derivative(exact))(points), rtol=1e-7)
