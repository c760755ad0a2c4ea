"""Bounds, fixed entries and profile intervals, against SciPy."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, lsq_linear, minimize_scalar
from scipy.stats import chi2

import dajax as dj
import dajax.plot

CASES = int(os.environ.get("DAJAX_TEST_CASES", "1"))
STILL = dj.Transition(lambda t, x, args: x)
LINEAR = dj.Sensor(lambda t, x, args, row: row @ x, dj.Gaussian(0.0, std=1.0))
TIMES = np.arange(1.0, 21)
GN = dj.GaussNewton()


def linear_case(seed):
    """Five correlated unknowns in different units, some of whose true values are out of bounds."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-6, 6, 5)
    rows = rng.normal(size=(20, 5)) @ (np.eye(5) + rng.normal(size=(5, 5))) / units
    values = rows @ (0.5 * rng.normal(size=5) * units) + rng.normal(size=20)
    lower = np.where(rng.random(5) < 0.7, -0.2, -np.inf) * units
    upper = np.where(rng.random(5) < 0.7, 0.3, np.inf) * units
    factor = units[:, None] * np.linalg.cholesky(np.cov(rng.normal(size=(5, 9))))
    model = dj.Model(STILL, LINEAR, bounds=(lower, upper))
    return model, dj.Observations(TIMES, values, context=rows), factor, units


@pytest.mark.parametrize("method", [GN, pytest.param(dj.Variational(), marks=pytest.mark.slow)])
def test_random_bounded_least_squares_equals_scipys(method):
    held = 0
    for seed in range(30 * CASES):
        model, data, factor, units = linear_case(seed)
        rows, values = np.asarray(data.context) * units, np.asarray(data.values[:, 0])
        guess = np.zeros(5)
        if seed % 2:  # a correlated prior, whose mean is outside some bounds
            guess = dj.Gaussian(0.4 * units, factor=factor)
            root = np.linalg.inv(factor / units[:, None])
            rows, values = np.vstack([rows, root]), np.r_[values, root @ np.full(5, 0.4)]
        right = lsq_linear(rows, values, np.array(model.bounds) / units, method="bvls", tol=1e-14)
        fit = dj.fit(method, model, guess, data, throw=False)
        std = np.sqrt(np.diag(np.linalg.inv(rows.T @ rows)))
        assert np.abs((fit.mean / units - right.x) / std).max() < 1e-5, seed
        np.testing.assert_allclose(fit.std / units, std, rtol=1e-8)
        assert fit.at_bound.tolist() == (right.active_mask != 0).tolist()
        held += fit.at_bound.sum()
    assert held > 30


@pytest.mark.contract
def test_fixed_entries_stay_and_condition_the_prior():
    model, data, factor, units = linear_case(0)
    wide = dj.Model(STILL, LINEAR, bounds=(np.full(5, -np.inf), np.inf), names=list("abcde"))
    rows, values = np.asarray(data.context) * units, np.asarray(data.values[:, 0])
    root = np.linalg.inv(factor / units[:, None])
    for guess, prior_rows in (
        (0.1 * units, root[:0]),
        (dj.Gaussian(0.1 * units, factor=factor), root),
    ):
        fit = dj.fit(GN, wide, guess, data, fixed=[0, "d"], throw=False)
        misses = np.r_[values - rows.sum(axis=1) / 10, np.zeros(len(prior_rows))]
        change = np.linalg.lstsq(np.vstack([rows, prior_rows])[:, [1, 2, 4]], misses)[0]
        np.testing.assert_allclose(fit.mean / units, 0.1 + np.insert(change, [0, 2], 0), rtol=1e-8)
        assert fit.std[0] == fit.std[3] == 0 and fit.dof == (20 if len(prior_rows) else 17)
    for fixed, words in ((["f"], "The names are a, b"), ([5], "from 0 to 4"), ([True], "True")):
        with pytest.raises(dj.InputError, match=words):
            dj.fit(GN, wide, units, data, fixed=fixed)
    with pytest.raises(dj.InputError, match=r"The guess of x\[\d\] is"):
        dj.fit(GN, model, units, data)


@pytest.mark.contract
def test_an_entry_on_a_bound_moves_with_that_bound_and_not_with_the_data():
    rows = np.random.default_rng(0).normal(size=(20, 2)) + 1
    values = rows @ [1.0, -1.0]

    def estimate(bound, scale):
        model = dj.Model(STILL, LINEAR, bounds=(jnp.stack([-jnp.inf, bound]), np.inf))
        data = dj.Observations(TIMES, scale * values, context=rows)
        return dj.fit(GN, model, dj.Gaussian([0.0, 0.0], std=1e9), data).mean

    by_bound, by_scale = jax.jacrev(estimate, (0, 1))(-0.5, 1.0)
    slope = rows[:, 0] / (rows[:, 0] @ rows[:, 0])
    np.testing.assert_allclose(by_bound, [-slope @ rows[:, 1], 1], atol=1e-9)
    np.testing.assert_allclose(by_scale, [slope @ values, 0], atol=1e-9)


def saturating(doses, values, upper=np.inf):
    """Michaelis-Menten kinetics, and the least sum of squares at each half-saturation K."""
    sensor = dj.Sensor(lambda t, x, a, s: x[0] * s / (x[1] + s), dj.Gaussian(0.0, std=1.0))
    model = dj.Model(STILL, sensor, names=["V", "K"], bounds=([0, 0], [np.inf, upper]))

    def squares(half):
        shape = doses / (half + doses)
        return np.sum((values - shape * (shape @ values) / (shape @ shape)) ** 2)

    return (GN, model, [5.0, 1.0], dj.Observations(TIMES, values, context=doses)), squares


def test_profile_intervals_far_from_symmetric_equal_brute_force():
    doses = np.linspace(0.2, 4, 20)
    values = 10 * doses / (2 + doses) + np.random.default_rng(1).normal(size=20)
    problem, squares = saturating(doses, values)
    best = minimize_scalar(squares, (1, 3), tol=1e-12)

    def excess(half):
        return squares(half) - best.fun - chi2.ppf(0.95, 1)

    right = [brentq(excess, 1e-3, best.x), brentq(excess, best.x, 1e3)]
    assert right[1] - best.x > 2 * (best.x - right[0])
    intervals = dj.confidence_intervals(*problem, at=dj.fit(*problem))
    np.testing.assert_allclose([intervals.lower[1], intervals.upper[1]], right, rtol=1e-5)
    assert [ax.get_xlabel() for ax in dajax.plot.profiles(intervals)] == ["V", "K"]


@pytest.mark.parametrize("upper", [50.0, np.inf])
def test_an_interval_that_the_data_leave_open_ends_at_the_bound(upper):
    doses = np.linspace(0.2, 4, 20)
    problem, squares = saturating(doses, 30 * doses / (20 + doses), upper)
    assert squares(1e9) < chi2.ppf(0.95, 1)
    assert dj.confidence_intervals(*problem, entries=["K"]).upper[0] == upper


def test_a_fit_that_runs_off_to_infinity_still_has_its_lower_limit():
    doses = np.linspace(0.2, 4, 20)
    problem, squares = saturating(doses, 2 * doses + 0.1 * doses**2)
    right = brentq(lambda half: squares(half) - squares(1e15) - chi2.ppf(0.95, 1), 1e-3, 1e6)
    intervals = dj.confidence_intervals(*problem, entries=["K"])
    np.testing.assert_allclose([*intervals.lower, *intervals.upper], [right, np.inf], rtol=1e-4)
