"""The case of Mironov, Mironov, Sokolov and Yusupov: an orbit from positions and velocities."""

import itertools

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dajax as dj
from dajax import plot
from dajax.astro.cases import navigation_model, navigation_state

MODEL, X0 = navigation_model(), navigation_state()
STD = np.asarray(MODEL.sensor.noise.std)
OFFSET = np.repeat([5e5, 500], 3)
GUESSES = X0 + OFFSET * np.array(list(itertools.product([1, -1], repeat=6)))
SECONDS = np.arange(1.0, 201)
ORBIT = SECONDS * 6298 / 200


def equation_23(t, state):
    x, y, z = state[:3]
    square = x**2 + y**2 + z**2
    b, c, d = 6371e3 * square**-1.5, 1.5 * -67889.273 * 6371e3**2 / square, 5 * z**2 / square
    a = b * (62564951 + c * (d - 1))
    return np.array([*state[3:6], -a * x, -a * y, (2 * b * c - a) * z])


def jacobian(state):
    return np.array([equation_23(0, state + 1e-20j * e).imag for e in np.eye(6)]).T * 1e20


def integrate(field, start, times, t0=0.0):
    span = (t0, times[-1])
    return solve_ivp(field, span, start, "DOP853", times, rtol=3e-14, atol=1e-14).y.T


def observe(times, seed=0):
    path = integrate(equation_23, X0, times)
    return dj.Observations(times, path + STD * np.random.default_rng(seed).normal(size=path.shape))


def shoot(start, data):
    """The canonical system from a zero costate: the costate about each row, U and eq. 12's sum."""

    def canonical(t, y):
        slope = jacobian(y[:6])
        return np.r_[equation_23(t, y), -slope.T @ y[6:12], (slope @ y[12:].reshape(6, 6)).ravel()]

    y, t0, costates, normal = np.r_[start, np.zeros(6), np.eye(6).ravel()], 0.0, [np.zeros(6)], 0
    for t, value in zip(np.asarray(data.times), np.asarray(data.values), strict=True):
        y = solve_ivp(canonical, (t0, t), y, "DOP853", first_step=t - t0, rtol=1e-13).y[:, -1]
        jump, transition, t0 = (value - y[:6]) / STD**2, y[12:].reshape(6, 6), t
        costates += [y[6:12].copy(), y[6:12] + jump]
        y[6:12], normal = costates[-1], normal + transition.T @ jump
    return np.array(costates), transition, normal


def assert_agree(fit, other):
    np.testing.assert_allclose(fit.mean[:3], other.mean[:3], rtol=0, atol=1e-4)
    np.testing.assert_allclose(fit.mean[3:], other.mean[3:], rtol=0, atol=1e-6)


@pytest.mark.contract
@pytest.mark.parametrize("times", [SECONDS, ORBIT], ids=["200s", "orbit"])
def test_both_methods_agree_and_the_costate_is_that_of_the_canonical_system(times):
    data = observe(times)
    fit = dj.fit(dj.Variational(), MODEL, GUESSES[0], data)
    direct = dj.fit(dj.GaussNewton(), MODEL, GUESSES[0], data)
    assert_agree(fit, direct)
    np.testing.assert_allclose(fit.std, direct.std, rtol=1e-3)
    path = integrate(equation_23, np.asarray(fit.mean), times)
    np.testing.assert_allclose(fit.residuals, data.values - path, rtol=0, atol=1e-4)

    costate = np.asarray(fit.costate.values)
    size = np.abs(costate).max(axis=0)
    np.testing.assert_allclose(costate[[0, -1]] / size, 0, atol=1e-4)
    np.testing.assert_allclose((costate - shoot(fit.mean, data)[0]) / size, 0, atol=1e-3)
    np.testing.assert_allclose(fit.costate.jumps, np.asarray(fit.residuals) / STD**2, atol=1e-7)


@pytest.mark.contract
def test_equation_14_ties_the_forward_costate_to_the_backward_one():
    """Away from the optimum, where neither is zero: a prior holds the state there."""
    data, start = observe(SECONDS), X0 + OFFSET / 100
    forward, transition, normal = shoot(start, data)
    np.testing.assert_allclose(forward[-1], np.linalg.solve(transition.T, normal), rtol=1e-9)
    held = dj.fit(dj.Variational(), MODEL, dj.Gaussian(start, std=0.0), data)
    np.testing.assert_allclose(transition.T @ forward[-1], -held.costate.values[0], rtol=1e-8)


@pytest.mark.slow
def test_the_covariance_is_that_of_equation_22():
    """With errors so large that the second derivatives show."""
    data = observe(ORBIT)
    wrong = 3e5 * np.random.default_rng(1).normal(size=(200, 6)) * STD / STD[0]
    data = dj.Observations(ORBIT, data.values + wrong)
    fit = dj.fit(dj.Variational(), MODEL, X0, data, throw=False)
    steps, mean = 100 * np.asarray(fit.chol).T, np.asarray(fit.mean)
    slopes = [shoot(mean + step, data)[0][-1] - shoot(mean - step, data)[0][-1] for step in steps]
    information = -steps @ shoot(mean, data)[1].T @ np.array(slopes).T / 2e4
    np.testing.assert_allclose(information, np.eye(6), atol=1e-4)
    direct = dj.fit(dj.GaussNewton(), MODEL, X0, data, throw=False)
    assert np.abs(direct.std / fit.std - 1).max() > 1e-3


@pytest.mark.contract
@pytest.mark.parametrize("safeguard", [True, False])
def test_strict_newton_takes_three_steps_on_the_short_arc(safeguard):
    data, method = observe(SECONDS), dj.Variational(safeguard=safeguard)
    assert max(dj.fit(method, MODEL, guess, data).iterations for guess in GUESSES) <= 3


@pytest.mark.contract
def test_rough_guesses_converge_over_one_orbit_only_with_the_safeguards():
    data = observe(ORBIT)
    best = dj.fit(dj.GaussNewton(), MODEL, X0, data)
    for guess in GUESSES[::9]:
        assert_agree(dj.fit(dj.Variational(), MODEL, guess, data), best)
    bare = dj.Variational(safeguard=False, max_iterations=20)
    assert not all(dj.fit(bare, MODEL, guess, data, throw=False).ok for guess in GUESSES[::9])


@pytest.mark.slow
def test_too_few_iterations_give_no_estimate():
    data, method = observe(ORBIT), dj.Variational(max_iterations=2)
    with pytest.raises(dj.NumericalError, match="did not converge"):
        dj.fit(method, MODEL, GUESSES[0], data)
    fit = dj.fit(method, MODEL, GUESSES[0], data, throw=False)
    assert fit.status == dj.Status.NOT_CONVERGED and fit.iterations == 2
    assert all(np.isnan(x).all() for x in (fit.mean, fit.cov, fit.residuals, fit.costate.values))


@pytest.mark.parametrize("orbits", [2.2, 7])
def test_a_lucky_first_step_does_not_end_in_a_false_minimum(orbits):
    data = observe(orbits * ORBIT)
    fit = dj.fit(dj.GaussNewton(), MODEL, GUESSES[28], data)
    assert (np.abs(fit.mean - X0) < 4 * fit.std).all()


def test_a_guess_that_cannot_be_integrated_gives_no_estimate():
    fit = dj.fit(dj.GaussNewton(), MODEL, np.zeros(6), observe(SECONDS), throw=False)
    assert fit.status == dj.Status.NOT_FINITE and np.isnan(fit.mean).all()


def test_the_costate_figure_draws_every_jump():
    data = observe(SECONDS)
    fit = dj.fit(dj.Variational(), MODEL, X0, data)
    line = plot.costate(fit, [4]).lines[0]
    np.testing.assert_array_equal(
        line.get_xydata().T, [fit.costate.times, fit.costate.values[:, 4]]
    )
    with pytest.raises(dj.InputError, match="no costate"):
        plot.costate(dj.fit(dj.GaussNewton(), MODEL, X0, data))


def test_the_program_has_no_host_callback():
    fit = jax.jit(lambda *given: dj.fit(dj.Variational(), *given))
    assert "callback" not in fit.lower(MODEL, X0, observe(SECONDS)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "guesses"),
    [(ORBIT, GUESSES), (60 * np.arange(1.0, 1441), GUESSES[[0, 2, 6, 8, 18, 24, 45, 63]])],
    ids=["orbit", "day"],
)
def test_rough_guesses_converge_on_long_arcs(times, guesses):
    data = observe(times)
    best = dj.fit(dj.Variational(), MODEL, X0, data)
    assert (np.abs(best.mean - X0) < 4 * best.std).all()
    for guess in guesses:
        fit = dj.fit(dj.Variational(), MODEL, guess, data)
        np.testing.assert_allclose((fit.mean - best.mean) / best.std, 0, atol=1e-2)


@pytest.mark.slow
def test_the_fit_is_consistent_over_500_runs():
    scenario = dj.Scenario(MODEL, dj.Gaussian(X0, std=OFFSET), SECONDS, truth=X0)
    study = dj.monte_carlo(dj.Variational(), scenario, runs=500, key=jax.random.key(0))
    assert study.failed == 0 and 5.5 <= study.nees[0] <= 6.5


@pytest.mark.slow
def test_student_t_ignores_gross_outliers():
    noise = dj.StudentT(0, STD, dof=4)
    robust, errors = eqx.tree_at(lambda model: model.sensor.noise, MODEL, noise), []
    for seed, guess in enumerate(GUESSES):
        data, rng = observe(SECONDS, seed), np.random.default_rng([seed, 1])
        gross = STD * 10 ** rng.uniform(1, 5, (200, 1)) * rng.normal(1, 1, (200, 6))
        dirty = dj.Observations(SECONDS, data.values + gross * (rng.random((200, 1)) < 0.1))
        given = [(MODEL, data), (robust, dirty), (MODEL, dirty)]
        fits = [dj.fit(dj.GaussNewton(), m, guess, rows, throw=False) for m, rows in given]
        assert fits[0].ok and fits[1].ok
        errors.append([fit.mean - X0 for fit in fits])
    clean, student, gaussian = np.sqrt(np.mean(np.square(errors), axis=0))
    assert (student < 2 * clean).all() and (gaussian > 100 * clean).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        dj.Variational(diffrax.RecursiveCheckpointAdjoint(), newton="modified"),
        dj.Variational(diffrax.DirectAdjoint()),
        dj.Variational(diffrax.BacksolveAdjoint()),
        dj.Variational(newton="modified"),
    ],
    ids=["checkpoints-modified", "direct", "backsolve", "modified"],
)
def test_drag_is_estimated_with_the_other_adjoints(method):
    low, times = navigation_state(altitude=3e5), ORBIT[::10]
    model = dj.augment(navigation_model(), "ballistic")
    maps = dj.flow(model.dynamics, np.r_[low, 0.02], 0, times, 1, model.args)
    path, slopes = np.asarray(maps.constant)[:, :6], np.asarray(maps.tensor(1))[:, :6]
    data = dj.Observations(times, path + STD * np.random.default_rng(0).normal(size=path.shape))
    fit = dj.fit(method, model, np.r_[low + OFFSET / 100, 0], data)
    expected = np.linalg.norm(np.linalg.pinv((slopes / STD[:, None]).reshape(-1, 7)), axis=1)
    np.testing.assert_allclose(fit.std, expected, rtol=0.01)
    assert abs(fit.mean[6] - 0.02) < 3 * fit.std[6]
    costate = np.asarray(fit.costate.values)
    np.testing.assert_allclose(costate[[0, -1]] / np.abs(costate).max(axis=0), 0, atol=1e-4)
