"""The Hudson's Bay Company's pelts, with the model and the priors of Carpenter's case study,
"Predator-Prey Population Dynamics: the Lotka-Volterra model in Stan"."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer

import dajax as dj

pytestmark = pytest.mark.slow

PUBLISHED = [0.55, 0.028, 0.80, 0.024, 0.25, 0.25]


def lotka_volterra(t, x, rates):
    """Of the logarithms of the hares and the lynxes."""
    hare, lynx = jnp.exp(x)
    return jnp.array([rates[0] - rates[1] * lynx, rates[3] * hare - rates[2]])


def pelts(t, x, rates):
    return x


def test_nuts_gives_the_published_means(data):
    """The filter integrates out the two starting populations, which the case study samples."""
    table = np.loadtxt(data("benchmarks/hudson-bay-lynx-hare.csv"), delimiter=",", skiprows=3)
    rows = dj.Observations(table[:, 0], np.log(table[:, [2, 1]]))
    means, stds = np.array([[1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05]])
    start = dj.Gaussian(np.log([10.0, 10.0]), std=1.0)

    def posterior():
        rates = numpyro.sample("rates", dist.TruncatedNormal(means, stds, low=np.zeros(4)))
        std = numpyro.sample("std", dist.LogNormal(-np.ones(2), np.ones(2)))
        ode = dj.ODE(lotka_volterra, 1e-6, 1e-8, max_steps=200)
        model = dj.Model(ode, dj.Sensor(pelts, dj.Gaussian(0.0, std=std)), rates)
        numpyro.factor("pelts", dj.run_filter(dj.EKF(), model, start, rows, 1900).log_likelihood)

    # Wrong periods make minor modes, so start from ten years, about the counts' means.
    guess = 2 * np.pi / 10 / np.array([1, table[:, 1].mean(), 1, table[:, 2].mean()])
    first = infer.init_to_value(values={"rates": guess, "std": np.full(2, 0.5)})
    nuts = infer.NUTS(posterior, dense_mass=True, init_strategy=first)
    chain = infer.MCMC(nuts, num_warmup=500, num_samples=1000, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):  # NumPyro relies on it
        chain.run(jax.random.key(0))
    found = np.hstack([chain.get_samples()[name] for name in ("rates", "std")]).mean(axis=0)
    print("posterior means:", found)
    np.testing.assert_allclose(found, PUBLISHED, rtol=0.1)
