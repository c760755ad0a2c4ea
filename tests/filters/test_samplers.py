"""The log-likelihood inside NumPyro and BlackJAX, against quadrature of its closed form.

Each posterior lies against a region where the filter fails, so the chains keep running into it.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro import handlers, infer
from numpyro.diagnostics import effective_sample_size

import dajax as dj

KEY = jax.random.key(0)
DATA = dj.Observations([0.5, 1.0], [1.2, 1.9])
VALUES = np.array([1.2, 1.9])


def itself(t, x, args):
    return x


def square(t, x, rate):
    return rate * x**2


def walk(std):
    """A negative `std` is invalid."""
    dynamics = dj.Transition(itself, dj.Gaussian(0.0, std=std))
    model = dj.Model(dynamics, dj.Sensor(itself, dj.Gaussian(0.0, std=1.0)))
    return dj.run_filter(dj.EKF(), model, dj.Gaussian(1.0, std=1.0), DATA).log_likelihood


def exact_walk(std):
    cov = 1 + np.eye(2) + std**2 * np.array([[1, 1], [1, 2]])
    return scipy.stats.multivariate_normal([1, 1], cov).pdf(VALUES) * (std >= 0)


def blow_up(rate):
    """The state is 1 / (1 - rate t), which does not reach the last row if `rate` is above one."""
    ode = dj.ODE(square, 1e-6, 1e-8, max_steps=100)
    model = dj.Model(ode, dj.Sensor(itself, dj.Gaussian(0.0, std=20.0)), rate)
    return dj.run_filter(dj.EKF(), model, dj.Gaussian(1.0, std=0.0), DATA).log_likelihood


def exact_blow_up(rate):
    path = 1 / (1 - rate * np.array([0.5, 1.0]))
    return scipy.stats.norm(path, 20.0).pdf(VALUES).prod() * (rate < 1)


CASES = {walk: (exact_walk, 0.0, np.inf), blow_up: (exact_blow_up, -np.inf, 1.0)}
SLOW = pytest.mark.slow


def as_model(log_likelihood):
    def model():
        numpyro.factor("y", log_likelihood(numpyro.sample("p", dist.Normal(0.0, 1.0))))

    return model


def assert_posterior(draws, log_likelihood):
    """`draws` is `[chains, count]`, under a standard normal prior."""
    exact, low, high = CASES[log_likelihood]
    grid = np.linspace(-6, 6, 1200)
    weights = scipy.stats.norm.pdf(grid) * [exact(p) for p in grid]
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    count = effective_sample_size(np.asarray(draws))
    assert low <= draws.min() and draws.max() < high and count > 100
    assert abs(draws.mean() - mean) < 4 * std / count**0.5
    assert abs(draws.std() - std) < 4 * std / count**0.5


@pytest.mark.parametrize(
    ("log_likelihood", "kernel", "method"),
    [
        pytest.param(walk, infer.NUTS, "vectorized", marks=pytest.mark.contract),
        pytest.param(walk, infer.NUTS, "sequential", marks=SLOW),
        pytest.param(blow_up, infer.NUTS, "sequential", marks=SLOW),
        pytest.param(blow_up, infer.NUTS, "vectorized", marks=SLOW),
        pytest.param(
            blow_up, lambda m: infer.HMC(m, trajectory_length=1.0), "vectorized", marks=SLOW
        ),
    ],
)
def test_numpyro_finds_the_posterior(log_likelihood, kernel, method):
    settings = {"num_chains": 2, "chain_method": method, "progress_bar": False}
    chains = infer.MCMC(
        kernel(as_model(log_likelihood)), num_warmup=200, num_samples=2000, **settings
    )
    chains.run(KEY)
    assert_posterior(chains.get_samples(group_by_chain=True)["p"], log_likelihood)


@pytest.mark.parametrize(
    ("log_likelihood", "name"),
    [
        pytest.param(blow_up, "random walk", marks=pytest.mark.contract),
        pytest.param(blow_up, "nuts", marks=SLOW),
        pytest.param(walk, "nuts", marks=SLOW),
        pytest.param(walk, "hmc", marks=SLOW),
    ],
)
def test_blackjax_finds_the_posterior(log_likelihood, name):
    def density(p):
        return log_likelihood(p[0]) - p[0] ** 2 / 2

    sampler = {
        "random walk": blackjax.normal_random_walk(density, jnp.ones(1)),
        "nuts": blackjax.nuts(density, 0.3, jnp.ones(1)),
        "hmc": blackjax.hmc(density, 0.2, jnp.ones(1), 4),
    }[name]

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position[0]

    def chain(key):
        return jax.lax.scan(step, sampler.init(jnp.array([0.5])), jax.random.split(key, 2000))[1]

    assert_posterior(jax.jit(jax.vmap(chain))(jax.random.split(KEY)), log_likelihood)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        walk,
        lambda p: walk(jnp.log(p)),
        lambda p: walk(-1e200 * p),
        lambda p: dj.Gaussian([0.0, 0.0], jnp.array([[1, p], [p, 1]])).chol.sum(),
        lambda p: dj.StudentT(0.0, p).chol.sum(),
    ],
    ids=["negative", "not a number", "overflow", "indefinite", "negative scale"],
)
def test_a_bad_concrete_draw_gives_nan_in_numpyro_and_raises_outside(log_likelihood):
    assert np.isnan(infer.util.log_density(as_model(log_likelihood), (), {}, {"p": -2.0})[0])
    with pytest.raises(dj.DajaxError):
        log_likelihood(-2.0)


def test_a_fault_that_is_not_the_draws_is_still_raised():
    model = as_model(lambda p: p + dj.Gaussian(0.0, std=-1.0).mean[0])
    handlers.trace(handlers.seed(model, 0)).get_trace()
    with pytest.raises(dj.InputError, match="`std` must be"):
        infer.util.initialize_model(KEY, model)


def test_a_traced_negative_spread_fails_the_run_wherever_it_is():
    def status(stds):
        process, sensor, prior = (dj.Gaussian(0.0, std=std) for std in stds[:3])
        model = dj.Model(dj.Transition(itself, process), dj.Sensor(itself, sensor))
        data = dj.Observations(DATA.times, DATA.values, std=stds[3])
        result = dj.run_filter(dj.EKF(), model, prior, data)
        return result.ok, result.log_likelihood

    ok, log_likelihood = jax.jit(jax.vmap(status))(1 - 2 * np.eye(5, 4))
    assert ok.tolist() == [False] * 4 + [True] == np.isfinite(log_likelihood).tolist()


@pytest.mark.contract
def test_a_bad_draw_gives_nan_under_grad_without_jit():
    """That is how NumPyro and BlackJAX try a start."""
    assert np.isnan(jax.value_and_grad(walk)(-2.0)[0])
