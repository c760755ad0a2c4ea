"""Linearisation, outliers, profiles and curvature, against NumPy, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq, least_squares, minimize_scalar
from scipy.spatial.transform import Rotation

import dajax as dj
from dajax.batch.analysis import editing
from dajax.batch.inputs import check_inputs

METHOD = dj.GaussNewton()
TIMES = np.arange(1.0, 61.0) / 10
NOISE = np.array([[0.01, 0.012], [0.012, 0.04]])
TRUTH = np.array([2.5, 0.8])
PRIOR = dj.Gaussian([2.45, 0.85], [[0.01, 0.002], [0.002, 0.004]])
GATE = 0.9999


def constant(t, x, args):
    return x


def spinning(t, x, args):
    return jnp.stack([x[1], 0.0])


SPIN = dj.Model(dj.ODE(spinning), dj.Sensor(constant, dj.Gaussian([0, 0], NOISE), angles=0))
MAPS = np.array([[[1, t], [0, 1]] for t in TIMES])


def spin_values(seed=0):
    """An angle and its rate, with correlated noise and some values missing."""
    rng = np.random.default_rng(seed)
    values = MAPS @ TRUTH + rng.multivariate_normal([0, 0], NOISE, len(TIMES))
    values[3::7, 0] = np.nan
    values[1::5, 1] = np.nan
    return values


def wrapped(values):
    return dj.Observations(TIMES, np.column_stack([values[:, 0] % (2 * np.pi), values[:, 1]]))


def least_squares_in_numpy(values, rows, prior):
    information = np.zeros((2, 2)) if prior is None else np.linalg.inv(prior.cov)
    pull = np.zeros(2) if prior is None else information @ np.asarray(prior.mean)
    for matrix, value in zip(MAPS[rows], values[rows], strict=True):
        seen = ~np.isnan(value)
        weight = np.linalg.inv(NOISE[np.ix_(seen, seen)])
        information = information + matrix[seen].T @ weight @ matrix[seen]
        pull = pull + matrix[seen].T @ weight @ value[seen]
    return np.linalg.solve(information, pull), np.linalg.inv(information)


def spin_fit(values, prior=None, gate=GATE, **options):
    guess = TRUTH + 0.05 if prior is None else prior
    return dj.fit(METHOD, SPIN, guess, wrapped(values), gate=gate, **options)


PRIORS = pytest.mark.parametrize("prior", [None, PRIOR], ids=["no-prior", "prior"])


@PRIORS
@pytest.mark.parametrize("outlier", [0.0, 3.0])
def test_an_edited_fit_returns_its_linearisation(prior, outlier):
    values = spin_values()
    values[20, 1] += outlier
    inputs = check_inputs(METHOD, SPIN, prior or TRUTH, wrapped(values), None)
    fit = editing.fit_and_edit(inputs, GATE)
    used = ~fit.outliers.rejected
    assert used.all() == (outlier == 0)
    mean, cov = least_squares_in_numpy(values, used, prior)
    solution = fit.linear.solve(used)
    assert_allclose(fit.linear.state + solution.correction, mean, rtol=1e-8)
    assert_allclose(solution.factor @ solution.factor.T, cov, rtol=1e-7)


@PRIORS
def test_a_linearisation_solves_the_linear_problem_from_any_state(prior):
    values = spin_values()
    state = TRUTH + 0.02
    linear = dj.linearize(METHOD, SPIN, prior or TRUTH, wrapped(values), at=state)
    assert_allclose(linear.path, MAPS @ state)
    assert_allclose(linear.differences, values - MAPS @ state, atol=1e-9)
    kept = TIMES < 4
    mean, cov = least_squares_in_numpy(values, kept, prior)
    replaced = linear.with_prior(dj.Gaussian(TRUTH, std=1.0)).with_prior(prior or TRUTH)
    for solution in (linear.solve(kept), replaced.without(~kept).solve()):
        assert_allclose(state + solution.correction, mean, rtol=1e-9)
        assert_allclose(solution.factor @ solution.factor.T, cov, rtol=1e-8)


@PRIORS
def test_deleted_residuals_are_those_of_a_fit_without_the_row(prior):
    values = spin_values()
    used = np.arange(len(TIMES)) % 3 > 0
    expected = []
    for row, value in enumerate(values):
        mean, cov = least_squares_in_numpy(values, used & (np.arange(len(used)) != row), prior)
        seen = ~np.isnan(value)
        error = (value - MAPS[row] @ mean)[seen]
        spread = (NOISE + MAPS[row] @ cov @ MAPS[row].T)[np.ix_(seen, seen)]
        expected.append(error @ np.linalg.solve(spread, error))
    linear = dj.linearize(METHOD, SPIN, prior or TRUTH, wrapped(values))
    assert_allclose(linear.deleted_residuals(used), expected, rtol=1e-5, atol=1e-12)


@PRIORS
@pytest.mark.parametrize("rows", [[], [0, 25, 59], [20, 21, 22, 23, 24, 40]])
def test_gross_outliers_are_left_out(prior, rows):
    values = spin_values()
    values[rows] += [2.5, 1e3]
    fit = spin_fit(values, prior)
    assert_array_equal(np.flatnonzero(fit.rejected), rows)
    mean, cov = least_squares_in_numpy(values, ~np.asarray(fit.rejected), prior)
    assert_allclose(fit.mean, mean, rtol=1e-8)
    assert_allclose(fit.cov, cov, rtol=1e-8)
    assert_allclose(fit.residuals, values - MAPS @ mean, atol=1e-7)
    assert fit.ok and not fit.drifting.any()


def test_an_outlier_may_show_only_against_the_correlation():
    values = spin_values()
    values[30] = MAPS[30] @ TRUTH + [0.27, -0.54]  # each is only 2.7 standard deviations out
    assert_array_equal(np.flatnonzero(spin_fit(values).rejected), [30])
    assert not spin_fit(values, gate=1).rejected.any()


def test_a_noise_that_is_understated_costs_no_good_row():
    values = MAPS @ TRUTH + 6 * (spin_values() - MAPS @ TRUTH)
    values[30, 1] += 50
    fit = spin_fit(values, throw=False)
    assert_array_equal(np.flatnonzero(fit.rejected), [30])
    assert fit.status == dj.Status.INCONSISTENT


def test_rows_that_drift_away_are_kept():
    values = spin_values()
    values[:, 1] += 20 * np.maximum(TIMES - 5.2, 0)
    fit = spin_fit(values, throw=False)
    assert not fit.rejected.any()
    assert fit.drifting[-3:].all() and not fit.drifting[:50].any()


def test_a_jump_is_a_fault_of_the_model_only_where_one_may_show():
    values = spin_values()
    values[:, 0] = np.nan
    values[52:, 1] += 30
    assert spin_fit(values, PRIOR).rejected.sum() == 7
    assert not spin_fit(
        values, PRIOR, dj.OutlierGate(GATE, may_jump=[1]), throw=False
    ).rejected.any()


def test_a_noisy_instrument_is_compared_with_itself():
    noisy = np.arange(len(TIMES)) % 5 == 0
    values = spin_values()
    values[noisy, 1] += 4 * np.random.default_rng(0).normal(size=12)
    groups = np.where(noisy, "old", "new")
    assert spin_fit(values).rejected.sum() > 5
    assert not spin_fit(values, gate=dj.OutlierGate(GATE, groups)).rejected.any()


def test_outliers_that_do_not_settle_fail_the_fit(monkeypatch):
    rows = iter(np.eye(len(TIMES), dtype=bool))
    monkeypatch.setattr(editing, "find_outliers", lambda *_: editing.Outliers(*[next(rows)] * 2))
    with pytest.raises(dj.NumericalError, match="did not settle"):
        spin_fit(spin_values())
    fit = spin_fit(spin_values(), throw=False)
    assert fit.status == dj.Status.NOT_CONVERGED and np.isnan(fit.mean).all()


def test_a_gate_keeps_the_error_of_an_unobservable_state():
    values = spin_values()
    values[:, 0] = np.nan
    with pytest.raises(dj.NumericalError, match=r"x\[0\] is not observable"):
        spin_fit(values)
    with pytest.raises(dj.NumericalError, match="not observable"):
        dj.widen_covariance(dj.linearize(METHOD, SPIN, TRUTH, wrapped(values)))


def test_the_analysis_shares_one_program_with_the_gated_fit(caplog):
    spin_fit(spin_values())
    values = spin_values(1)
    values[9] += 2
    with jax.log_compiles():
        fit = spin_fit(values, PRIOR)
        dj.widen_covariance(dj.linearize(METHOD, SPIN, PRIOR, wrapped(values), at=fit))
    assert "_fit" not in caplog.text


@PRIORS
def test_a_linear_problem_has_a_parabola_and_is_not_widened(prior):
    values = spin_values()
    values[9] += 2
    fit = spin_fit(values, prior)
    linear = dj.linearize(METHOD, SPIN, prior or TRUTH, wrapped(values), at=fit)
    offsets = np.array([0.3, -0.1, 0.0, 0.02])
    for direction, c in (("x[1]", [0, 1]), (0, [1, 0]), ([1, 3], [1, 3])):
        pull = np.asarray(fit.cov) @ c
        profile = dj.profile_likelihood(linear, direction, offsets)
        assert_allclose(profile.deviance, offsets**2 / (pull @ c), atol=1e-6)
        assert_allclose(profile.slopes, 2 * offsets / (pull @ c), atol=1e-5)
        assert_allclose(profile.states, np.asarray(fit.mean) + np.outer(offsets, pull / (pull @ c)))
    assert_allclose(dj.widen_covariance(linear).cov, fit.cov, rtol=1e-6)


def decay(t, x, args):
    return jnp.stack([-x[1] * x[0], 0.0])


def level(t, x, args):
    return x[:1]


@pytest.mark.parametrize(
    ("method", "noise"),
    [
        (METHOD, dj.Gaussian(0.0, std=0.2)),
        pytest.param(METHOD, dj.StudentT(0.0, 0.2, dof=4), marks=pytest.mark.slow),
        pytest.param(dj.Variational(), dj.Gaussian(0.0, std=0.2), marks=pytest.mark.slow),
    ],
)
def test_the_profile_of_a_decay_rate_is_scipys(method, noise):
    times = TIMES[::6]
    values = 2 * np.exp(-0.7 * times) + 0.2 * np.random.default_rng(0).normal(size=10)
    prior = dj.Gaussian([1.5, 1.0], std=[1.0, 2.0])
    given = (method, dj.Model(dj.ODE(decay), dj.Sensor(level, noise)), prior)
    data = dj.Observations(times, values)
    is_gaussian = isinstance(noise, dj.Gaussian)
    fit = dj.fit(*given, data, gate=1 if is_gaussian else None)

    def cost(start, rate):
        squares = ((values - start * np.exp(-rate * times)) / 0.2) ** 2
        terms = squares if is_gaussian else 5 * np.log1p(squares / 4)
        return terms.sum() + (start - 1.5) ** 2 + (rate - 1) ** 2 / 4

    offsets = np.array([-0.4, -0.1, 0.2, 1.0, 3.0])
    rates = float(fit.mean[1]) + offsets
    best = [minimize_scalar(cost, (1.5, 2.0), args=(rate,)) for rate in rates]
    profile = dj.profile_likelihood(dj.linearize(*given, data, at=fit), 1, offsets)
    least = cost(*np.asarray(fit.mean))
    assert_allclose(profile.deviance, [x.fun - least for x in best], atol=1e-4)
    assert_allclose(profile.states, np.column_stack([[x.x for x in best], rates]), atol=1e-3)


def features(t, x, args):
    """A parabolic valley in the first two entries, and a parallax in the third."""
    return jnp.stack([x[0], x[1] - args * x[0] ** 2, jnp.exp(-jnp.log(x[2]))])


def features_at_the_minimum(curvature, parallax_std):
    noise = dj.Gaussian(np.zeros(3), std=[1.0, 0.01, parallax_std])
    model = dj.Model(dj.Transition(constant), dj.Sensor(features, noise), np.array(curvature))
    return dj.linearize(METHOD, model, [0.0, 0.0, 1.0], dj.Observations([1.0], [[0.0, 0.0, 1.0]]))


def test_a_curved_valley_widens_the_covariance_across_it():
    widened = dj.widen_covariance(features_at_the_minimum(0.5, 1e-6), np.ones(3), profiles=1)
    assert_allclose(np.diag(widened.cov), [1, 0.01**2 + (3.5 * 0.5) ** 2, 1e-12], rtol=1e-4)
    x, y = np.random.default_rng(0).normal(size=(2, 10_000))
    errors = np.stack([x, 0.01 * y + 0.5 * x**2])
    distances = np.linalg.norm(errors / np.sqrt(np.diag(widened.cov))[:2, None], axis=0)
    assert np.mean(distances > 5) < 1e-3


def test_a_parallax_stretches_the_covariance_to_where_the_data_rule_a_distance_out():
    widened = dj.widen_covariance(features_at_the_minimum(0.0, 0.1), np.ones(3), axes=0)
    furthest = brentq(lambda distance: (1 - 1 / distance) / 0.1 - 4, 1, 10)
    assert_allclose(1 + 4 * np.sqrt(widened.cov[2, 2]), furthest, rtol=0.02)
    with pytest.raises(dj.NumericalError, match="barely observable"):
        dj.widen_covariance(features_at_the_minimum(0.0, 0.3), np.ones(3))


def test_a_profile_fails_where_the_model_is_undefined():
    linear = features_at_the_minimum(0.0, 0.1)
    with pytest.raises(dj.NumericalError, match="offset of -2"):
        dj.profile_likelihood(linear, 2, [1.0, -2.0])
    profile = dj.profile_likelihood(linear, 2, [1.0, -2.0, -0.5], throw=False)
    assert_allclose(profile.deviance, [25, np.nan, 100], rtol=1e-5)
    assert_array_equal(profile.ok, [True, False, True])


@pytest.mark.contract
@pytest.mark.parametrize("has_prior", [False, True])
def test_outliers_and_the_profile_of_an_attitude_are_scipys(has_prior):
    rng = np.random.default_rng(0)
    start = Rotation.from_rotvec([0.4, -0.8, 1.1])
    errors = 0.2 * rng.normal(size=(16, 3)) + 0.3
    errors[5] = [-1.5, 1.5, -1.0]
    seen = start * Rotation.from_rotvec(errors)
    space = dj.Space(quaternions=0)
    sensor = dj.Sensor(constant, dj.Gaussian(np.zeros(3), std=0.2), space=space)
    model = dj.Model(dj.Transition(constant), sensor, space=space)
    origin = start.as_quat(scalar_first=True)
    std = np.array([0.1, 0.2, 0.3])
    guess = dj.Gaussian(origin, std=std, space=space) if has_prior else origin
    given = (METHOD, model, guess, dj.Observations(np.arange(16), seen.as_quat(scalar_first=True)))
    fit = dj.fit(*given, gate=GATE)
    assert_array_equal(np.flatnonzero(fit.rejected), [5])
    estimate = Rotation.from_quat(fit.mean, scalar_first=True)

    def residuals(others, offset):
        attitude = estimate * Rotation.from_rotvec([offset, *others])
        data = (attitude.inv() * seen[np.arange(16) != 5]).as_rotvec().ravel() / 0.2
        return np.r_[data, has_prior * (start.inv() * attitude).as_rotvec() / std]

    linear = dj.linearize(*given, at=fit)
    factor = linear.solve().factor
    assert_allclose(factor @ factor.T, fit.cov, atol=1e-10)
    costs = [2 * least_squares(residuals, [0, 0], args=(s,)).cost for s in (0.0, -0.3, 0.6)]
    profile = dj.profile_likelihood(linear, "rotation_x", [0.0, -0.3, 0.6])
    assert_allclose(profile.deviance, np.array(costs) - costs[0], atol=1e-4)


def test_a_trace_is_refused():
    data = wrapped(spin_values())
    with pytest.raises(dj.InputError, match="cannot run under `jit`"):
        jax.vmap(lambda guess: dj.fit(METHOD, SPIN, guess, data, gate=GATE))(np.ones((2, 2)))
    with pytest.raises(dj.InputError, match="cannot run under `jit`"):
        jax.jit(lambda: dj.linearize(METHOD, SPIN, TRUTH, data).cost)()


HEAVY = dj.Model(SPIN.dynamics, dj.Sensor(constant, dj.StudentT([0.0, 0.0], 1.0, dof=4)))
HELD = dj.Gaussian(TRUTH, std=[1.0, 0.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: dj.fit(METHOD, SPIN, TRUTH, data, gate=3), "must be a probability"),
        (lambda data: dj.fit(METHOD, HEAVY, TRUTH, data, gate=GATE), "needs a Gaussian noise"),
        (lambda data: spin_fit(spin_values(), gate=dj.OutlierGate(GATE, [1])), "`groups`"),
        (lambda data: spin_fit(spin_values(), gate=dj.OutlierGate(GATE, None, 2)), "`may_jump`"),
        (lambda data: dj.linearize(METHOD, SPIN, TRUTH, data, at=[1.0]), "has 1 entries"),
        (lambda data: dj.linearize(METHOD, SPIN, HELD, data, at=[2.5, 1]), "holds fixed"),
        (lambda data: dj.linearize(METHOD, SPIN, TRUTH, data).solve([0, 1]), "`used` must be"),
        (lambda data: dj.widen_covariance(spin_fit(spin_values())), "must come from `linearize`"),
        (
            lambda data: dj.widen_covariance(dj.linearize(METHOD, SPIN, TRUTH + 0.1, data)),
            "from the minimum",
        ),
        (
            lambda data: dj.widen_covariance(dj.linearize(METHOD, SPIN, TRUTH, data), [1, 0]),
            "`scale` must be",
        ),
        (
            lambda data: dj.profile_likelihood(dj.linearize(METHOD, SPIN, TRUTH, data), "k", [1]),
            "one of the names",
        ),
        (
            lambda data: dj.profile_likelihood(dj.linearize(METHOD, SPIN, HELD, data), 1, [1]),
            "holds the state fixed",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dj.InputError, match=message):
        call(wrapped(MAPS @ TRUTH))


@pytest.mark.contract
def test_large_residuals_neither_stop_a_fit_short_nor_pass_for_its_minimum():
    times = np.linspace(0.25, 5, 20)
    values = np.exp(-0.7 * times) + 0.1 * np.random.default_rng(1).normal(size=20)
    values[[3, 12]] += [3, -2]
    sensor = dj.Sensor(lambda t, x, args: x[0] * jnp.exp(-x[1] * t), dj.Gaussian(0.0, std=0.1))
    model = dj.Model(dj.Transition(lambda t, x, args: x), sensor)
    problem = (dj.GaussNewton(), model, [1.0, 1.0], dj.Observations(times, values))

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    best = least_squares(lambda x: values - x[0] * np.exp(-x[1] * times), [1, 1], **tight).x
    fit = dj.fit(*problem, gate=1.0)
    assert (np.abs(fit.mean - best) < 1e-3 * fit.std).all()

    # The edited fit's state is no minimum once its outliers are back.
    edited = dj.fit(*problem, gate=0.9999)
    with pytest.raises(dj.InputError, match="from the minimum"):
        dj.profile_likelihood(dj.linearize(*problem, at=edited.mean), 1, [0.1])
