"""Fits with any likelihood, against SciPy's densities and its minimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats
from scipy.optimize import minimize

import dajax as dj

TIMES = np.arange(1.0, 61)
DECAY = dj.Transition(lambda t, x, args: x * jnp.exp(-args["k"]))
CURVE = 9 * np.exp(-0.04 * TIMES)
NORMAL = np.random.default_rng(0).normal(size=(2, 60))
GN = dj.GaussNewton()
SLOW = pytest.mark.slow
METHODS = pytest.mark.parametrize("method", [GN, pytest.param(dj.Variational(), marks=SLOW)])


def curve(p):
    return p[0] * np.exp(-p[1] * TIMES)


def by_scipy(log_likelihood, guess):
    """The maximum, its value, and the sigmas of the exact Hessian by central differences."""
    options = {"xatol": 1e-10, "fatol": 1e-12, "maxiter": 20_000, "maxfev": 20_000}
    found = minimize(lambda p: -log_likelihood(p), guess, method="Nelder-Mead", options=options)
    steps = np.diag(1e-4 * found.x)

    def second(a, b):
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        return sum(i * j * log_likelihood(found.x + i * a + j * b) for i, j in signs) / 4

    hessian = -np.array([[second(a, b) for a in steps] for b in steps])
    return found.x, -found.fun, np.sqrt(np.diag(steps @ np.linalg.inv(hessian) @ steps))


def check(method, sensor, values, guess, log_likelihood, std_rtol):
    """Fit a decay with the further parameters a and b, as far as `guess` has them."""
    names = ["k", "a", "b"][: len(guess) - 1]
    model = dj.augment(dj.Model(DECAY, sensor, {"k": 0.0, "a": 1.0, "b": 1.0}), *names)
    rows = dj.Observations(TIMES, values)
    fit = dj.fit(method, model, guess, rows)
    mean, value, std = by_scipy(log_likelihood, guess)
    assert np.abs((fit.mean - mean) / std).max() < 1e-4
    np.testing.assert_allclose(fit.log_likelihood, value, rtol=1e-10)
    # Only `Variational` has the second derivatives of the model.
    np.testing.assert_allclose(fit.std, std, rtol=1e-3 if method.strict else std_rtol)
    return fit, model, rows


@METHODS
def test_counts_with_gaps(method):
    counts = np.random.default_rng(2).poisson(CURVE).astype(float)
    counts[[3, 40]] = np.nan
    sensor = dj.Sensor(
        lambda t, x, a: x, log_likelihood=lambda y, r, a: jstats.poisson.logpmf(y, r)
    )

    def right(p):
        return np.nansum(stats.poisson.logpmf(counts, curve(p)))

    fit, *_ = check(method, sensor, counts, [10.0, 0.05], right, std_rtol=0.1)
    deviance = 2 * (np.nansum(stats.poisson.logpmf(counts, counts)) - fit.log_likelihood)
    np.testing.assert_allclose(fit.chi_square, deviance, rtol=1e-9)
    assert fit.dof == 56 and np.isnan(fit.p_value)


@SLOW
@METHODS
def test_censored_values_with_an_unknown_offset_and_noise(method):
    values = np.maximum(CURVE + 2 + 0.5 * NORMAL[0], 3.5)

    def terms(norm, where, y, mean, sigma):
        return where(y <= 3.5, norm.logcdf(3.5, mean, sigma), norm.logpdf(y, mean, sigma))

    def own(y, predicted, args):
        return terms(jstats.norm, jnp.where, y, predicted + args["a"], args["b"])

    def right(p):
        return terms(stats.norm, np.where, values, curve(p) + p[2], p[3]).sum()

    sensor = dj.Sensor(lambda t, x, args: x, log_likelihood=own)
    check(method, sensor, values, [5.0, 0.02, 1.0, 2.0], right, std_rtol=0.1)


@SLOW
def test_counts_of_a_log_rate_have_the_same_deviance():
    counts = np.random.default_rng(2).poisson(CURVE + 3)

    def own(y, log_rate, args):
        return jstats.poisson.logpmf(y, jnp.exp(log_rate))

    def right(p):
        return stats.poisson.logpmf(counts, curve(p)).sum()

    sensor = dj.Sensor(lambda t, x, args: jnp.log(x), log_likelihood=own)
    fit, *_ = check(GN, sensor, counts, [1.0, 0.05], right, std_rtol=1e-3)
    deviance = 2 * (stats.poisson.logpmf(counts, counts).sum() - fit.log_likelihood)
    np.testing.assert_allclose(fit.chi_square, deviance, rtol=1e-6)


@pytest.mark.contract
@METHODS
def test_a_lognormal_noise_of_unknown_size(method):
    values = CURVE * np.exp(0.4 * NORMAL[0])
    sensor = dj.Sensor(lambda t, x, a, *, v: x * jnp.exp(a["a"] * v), dj.Gaussian(0.0, std=1.0))

    def right(p):
        return stats.lognorm.logpdf(values, p[2], scale=curve(p)).sum()

    guess = [1.0, 0.1, 0.05]
    _, model, rows = check(method, sensor, values, guess, right, std_rtol=1e-3)
    np.testing.assert_allclose(dj.log_likelihood(model, guess, rows), right(guess), rtol=1e-10)


@SLOW
@METHODS
def test_two_draws_for_one_quantity(method):
    values = CURVE + 0.3 * NORMAL[0] + 0.1 * CURVE * NORMAL[1]

    def h(t, x, args, *, v):
        return x + args["a"] * v[0] + args["b"] * x * v[1]

    def right(p):
        return stats.norm.logpdf(values, curve(p), np.hypot(p[2], p[3] * curve(p))).sum()

    sensor = dj.Sensor(h, dj.Gaussian(np.zeros(2), std=1.0))
    check(method, sensor, values, [8.0, 0.05, 0.4, 0.2], right, std_rtol=0.25)


@SLOW
@METHODS
def test_heavy_tails_of_unknown_scale(method):
    values = CURVE + 0.2 * np.random.default_rng(1).standard_t(3, 60)
    sensor = dj.Sensor(lambda t, x, a, *, v: x + a["a"] * v, dj.StudentT(0.0, 2.0, dof=3))

    def right(p):
        return stats.t.logpdf(values, 3, curve(p), 2 * p[2]).sum()

    check(method, sensor, values, [8.0, 0.05, 1.0], right, std_rtol=0.05)


@pytest.mark.parametrize(
    "h",
    [
        lambda t, x, args, *, v: x + v[0] + 0.3 * v[0] ** 2,
        lambda t, x, args, *, v: x * jnp.exp(0.1 * v[0]) + v[1],
    ],
    ids=["not monotonic", "curved in two draws"],
)
@pytest.mark.contract
def test_a_density_that_would_not_be_exact_is_refused(h):
    model = dj.Model(DECAY, dj.Sensor(h, dj.Gaussian(np.zeros(2), std=1.0)), {"k": 0.04})
    with pytest.raises(dj.InputError, match="must be monotonic in `v`"):
        dj.log_likelihood(model, [9.0], dj.Observations(TIMES, CURVE))


@pytest.mark.parametrize("is_gaussian", [True, pytest.param(False, marks=SLOW)])
def test_an_added_noise_has_its_constants_in_rows_with_gaps(is_gaussian):
    cov = np.array([[1.0, 0.6], [0.6, 4.0]])
    noise = dj.Gaussian(np.zeros(2), cov) if is_gaussian else dj.StudentT(0.0, [1.0, 2.0], dof=5)
    model = dj.Model(DECAY, dj.Sensor(lambda t, x, a: jnp.tile(x, 2), noise), {"k": 0.04})
    values = CURVE[:, None] + NORMAL.T * [1, 2]
    values[:20, 0] = values[10:30, 1] = np.nan
    fit = dj.fit(GN, model, [1.0], dj.Observations(TIMES, values))
    r = np.asarray(fit.residuals)
    if not is_gaussian:
        right = np.nansum(stats.t.logpdf(r, 5, scale=[1, 2]))
    else:
        right = np.nansum(stats.norm.logpdf(r[:30], scale=[1, 2]))
        right += stats.multivariate_normal(cov=cov).logpdf(r[30:]).sum()
        squares = np.nansum(r[:30] ** 2 / [1, 4]) + np.sum(r[30:] @ np.linalg.inv(cov) * r[30:])
        np.testing.assert_allclose(fit.p_value, stats.chi2.sf(squares, 79))
    np.testing.assert_allclose(fit.log_likelihood, right, rtol=1e-12)


@SLOW
def test_a_wrong_model_of_counts_is_inconsistent():
    counts = np.random.default_rng(0).poisson(300 + 250 * np.sin(TIMES))
    sensor = dj.Sensor(
        lambda t, x, a: x, log_likelihood=lambda y, r, a: jstats.poisson.logpmf(y, r)
    )
    model = dj.Model(DECAY, sensor, {"k": 0.0})
    fit = dj.fit(GN, model, [100.0], dj.Observations(TIMES, counts), throw=False)
    assert fit.status == dj.Status.INCONSISTENT


@SLOW
@METHODS
def test_derivatives_of_a_fit_that_estimates_its_noise(method):
    sensor = dj.Sensor(lambda t, x, a, *, v: x * (1 + a["a"] * v), dj.Gaussian(0.0, std=1.0))
    model = dj.augment(dj.Model(DECAY, sensor, {"k": 0.0, "a": 1.0}), "k", "a")

    @jax.jit
    def results(shift):
        rows = dj.Observations(TIMES, CURVE * (1 + 0.1 * NORMAL[0]) + shift * NORMAL[1])
        fit = dj.fit(method, model, [8.0, 0.05, 0.3], rows)
        return jnp.concatenate([fit.mean, fit.std, fit.log_likelihood[None]])

    differences = (results(0.1001) - results(0.0999)) / 0.0002
    np.testing.assert_allclose(jax.jacrev(results)(0.1), differences, rtol=1e-3)


@pytest.mark.contract
def test_a_rate_of_zero_is_an_answer():
    def own(y, rate, args):
        return jstats.poisson.logpmf(y, rate)

    sensor = dj.Sensor(lambda t, x, args: x[0] + x[1] * t, log_likelihood=own)
    model = dj.Model(dj.Transition(lambda t, x, args: x), sensor, bounds=(0, np.inf))
    doses = np.arange(12.0)
    problem = (GN, model, [1.0, 1.0])
    fit = dj.fit(*problem, dj.Observations(doses, [0, 0, 0, 1, 2, 1, 3, 4, 2, 5, 6, 5]))
    np.testing.assert_allclose(fit.mean, [0, 29 / doses.sum()], rtol=1e-6)
    # With no counts at all, the deviance is twice the expected number.
    limits = dj.confidence_intervals(*problem, dj.Observations(doses, 0 * doses))
    np.testing.assert_allclose(limits.upper, stats.chi2.ppf(0.95, 1) / 2 / np.array([12, 66]), 1e-4)
