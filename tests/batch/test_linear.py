"""Fits of a linear model in discrete time, against weighted least squares in NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dajax as dj
from tests import cases

ROWS, SIZE = 300, 3  # two blocks
METHODS = pytest.mark.parametrize("method", [dj.GaussNewton(), dj.Variational()], ids=["gn", "var"])


class Case:
    def __init__(self, seed, units=(1.0, 1.0, 1.0), F=None, H=None):
        rng, units = np.random.default_rng(seed), np.array(units)
        F = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0] * 0.998 if F is None else F
        H = rng.normal(size=(2, SIZE)) if H is None else H
        self.F, self.H = units[:, None] * F / units, H / units
        self.truth = units * rng.normal(size=SIZE)
        self.noise = dj.Gaussian(rng.normal(size=2), cases.random_cov(rng, 2))
        self.maps = [self.H @ np.linalg.matrix_power(self.F, k + 1) for k in range(ROWS)]
        self.values = np.array(self.maps) @ self.truth + rng.normal(size=(ROWS, 2))
        self.values[rng.random((ROWS, 2)) < 0.2] = np.nan
        self.std = rng.uniform(0.5, 2, size=(ROWS, 2))

    def fit(self, method, guess, **options):
        sensor = dj.Sensor(cases.linear_sensor, self.noise)
        model = dj.Model(dj.Transition(cases.linear_map), sensor, {"F": self.F, "H": self.H})
        data = dj.Observations(np.arange(ROWS), self.values, self.std)
        return dj.fit(method, model, guess, data, **options)

    def whitened(self):
        correlation = np.asarray(self.noise.cov / np.outer(self.noise.std, self.noise.std))
        for matrix, value, std in zip(self.maps, self.values, self.std, strict=True):
            seen = ~np.isnan(value)
            factor = np.linalg.cholesky((correlation * np.outer(std, std))[np.ix_(seen, seen)])
            row = np.column_stack([matrix, value - np.asarray(self.noise.mean)])
            yield np.linalg.solve(factor, row[seen])

    def normal_equations(self):
        rows = np.concatenate(list(self.whitened()))
        return rows[:, :-1].T @ rows[:, :-1], rows[:, :-1].T @ rows[:, -1]


@pytest.mark.contract
@METHODS
@given(seed=st.integers(0, 10**6))
def test_maximum_likelihood_with_masks_correlations_and_row_sigmas(method, seed):
    case = Case(seed)
    fit, (information, pull) = case.fit(method, np.zeros(SIZE)), case.normal_equations()
    np.testing.assert_allclose(fit.mean, np.linalg.solve(information, pull), atol=1e-9)
    np.testing.assert_allclose(fit.cov @ information, np.eye(SIZE), atol=1e-8)
    expected = case.values - np.array(case.maps) @ np.asarray(fit.mean) - np.array(case.noise.mean)
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-9)
    assert fit.iterations == 1 and fit.ok and not fit.unobservable.any()


@METHODS
@pytest.mark.parametrize("rank", [3, 2, 1, 0])
def test_a_prior_of_any_rank(method, rank):
    case, rng = Case(1), np.random.default_rng(rank)
    mean, factor = rng.normal(size=SIZE), 0.1 * rng.normal(size=(SIZE, SIZE))
    factor[:, rank:] = 0
    fit = case.fit(method, dj.Gaussian(mean, factor=factor))
    information, pull = case.normal_equations()
    cov = factor @ np.linalg.inv(np.eye(SIZE) + factor.T @ information @ factor) @ factor.T
    np.testing.assert_allclose(fit.cov, cov, atol=1e-13)
    np.testing.assert_allclose(fit.mean, mean + cov @ (pull - information @ mean), atol=1e-9)


@METHODS
def test_units_and_huge_priors_change_nothing(method):
    units = np.array([4e14, 1e-9, 1.0])
    plain = Case(2).fit(method, np.zeros(SIZE))
    for guess in (np.zeros(SIZE), dj.Gaussian(np.zeros(SIZE), std=1e40 * units)):
        fit = Case(2, units).fit(method, guess)
        np.testing.assert_allclose(fit.mean / units, plain.mean, rtol=1e-8)
        np.testing.assert_allclose(fit.cov / np.outer(units, units), plain.cov, rtol=1e-8)


@METHODS
def test_an_unobservable_direction_is_named(method):
    case = Case(3, F=np.eye(SIZE), H=np.array([[1.0, 2, 0], [0, 0, 1]]))
    with pytest.raises(dj.NumericalError, match=r"x\[0\] by -?[12], x\[1\] by -?(0.5|1) is not"):
        case.fit(method, np.zeros(SIZE))
    fit = case.fit(method, np.zeros(SIZE), throw=False)
    assert fit.status == dj.Status.UNOBSERVABLE and np.isinf(fit.std[:2]).all()
    # What is determined is what a fit finds with one entry of that direction fixed.
    reduced = case.fit(method, np.zeros(SIZE), fixed=[1])
    determined = [fit.mean @ np.array([1, 2, 0]), fit.mean[2], fit.std[2], fit.log_likelihood]
    np.testing.assert_allclose(
        determined, [*reduced.mean[::2], reduced.std[2], reduced.log_likelihood]
    )
    np.testing.assert_allclose(fit.unobservable / fit.unobservable[0], [1, -0.5, 0], atol=1e-12)
    assert case.fit(method, dj.Gaussian(np.zeros(SIZE), std=1e6)).ok

    with pytest.raises(dj.NumericalError, match=r"failed: x\[1\] is not observable\."):
        Case(3, F=np.eye(SIZE), H=np.eye(SIZE)[::2]).fit(method, np.zeros(SIZE))


@METHODS
def test_no_data_gives_back_the_prior_and_nothing_without_one(method):
    case, prior = Case(4), dj.Gaussian([1.0, 2, 3], std=[3.0, 2, 1])
    case.values[:] = np.nan
    fit = case.fit(method, prior)
    np.testing.assert_allclose([fit.mean, fit.std], [prior.mean, prior.std])
    assert case.fit(method, prior.mean, throw=False).status == dj.Status.UNOBSERVABLE


def test_the_costate_follows_the_discrete_conjugate_system():
    case = Case(5)
    costate = case.fit(dj.Variational(), np.zeros(SIZE)).costate
    values = np.asarray(costate.values)
    np.testing.assert_allclose(values[0:-1:2], values[1::2] @ case.F, atol=1e-11)
    np.testing.assert_allclose(values[[0, -1]], 0, atol=1e-9)
    assert np.abs(values).max() > 1 and not costate.jumps[np.isnan(case.values).all(axis=1)].any()


def test_new_numbers_do_not_recompile(caplog):
    Case(6).fit(dj.GaussNewton(), np.zeros(SIZE))
    case, prior = Case(7), dj.Gaussian(np.ones(SIZE), std=np.ones(SIZE))
    with jax.log_compiles():
        case.fit(dj.GaussNewton(tolerance=1e-3, max_iterations=7), prior, t0=-1)
    assert "_fit" not in caplog.text
