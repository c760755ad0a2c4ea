"""Fits of several experiments, against one dense fit of closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import dajax as dj
from dajax.batch.inputs import check_inputs

GN = dj.GaussNewton()
SLOW = pytest.mark.slow
METHODS = pytest.mark.parametrize("method", [GN, pytest.param(dj.Variational(), marks=SLOW)])
SENSOR = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.1))
# A level that relaxes at the rate k, towards its gain times the run's input u.
RELAX = dj.ODE(lambda t, x, a: a["k"] * (a["gain"] * a["u"] - x), rtol=1e-11)
MODEL = dj.augment(dj.Model(RELAX, SENSOR, {"k": 1.0, "gain": 1.0, "u": 0.0}), "k", "gain")
INPUTS = [0, 1, 3, 2]
TIMES = [np.linspace(0.3, 5, count) for count in (4, 9, 6, 13)]


def at_rest(args):
    return args["gain"] ** 2 / args["k"]


def levels(p):
    """The closed form. Runs 0 and 3 have starts to estimate, 1 a known one, and 2 a function."""
    starts = [p[2], 1.0, p[1] ** 2 / p[0], p[3]]
    runs = zip(starts, INPUTS, TIMES, strict=True)
    return [p[1] * u + (x - p[1] * u) * jnp.exp(-p[0] * t) for x, u, t in runs]


RNG = np.random.default_rng(0)
VALUES = [np.asarray(y) + 0.1 * RNG.normal(size=len(y)) for y in levels([0.7, 1.5, 2.2, -0.4])]


def experiments(values=VALUES):
    starts = [dj.Gaussian([2.0], std=0.3), [1.0], at_rest, dj.Gaussian([0.0], std=0.5)]
    runs = zip(TIMES, values, starts, INPUTS, strict=True)
    return [dj.Experiment(dj.Observations(t, y), x, {"u": u}) for t, y, x, u in runs]


def errors(p):
    misses = (jnp.concatenate(levels(p)) - np.concatenate(VALUES)) / 0.1
    return jnp.append(misses, jnp.array([(p[2] - 2) / 0.3, p[3] / 0.5]))


def by_scipy(**options):
    tolerances = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return least_squares(errors, [1, 1, 2, 0], jax.jacfwd(errors), **tolerances, **options)


@pytest.mark.contract
@METHODS
def test_every_kind_of_start_equals_one_dense_fit(method):
    fit = dj.fit(method, MODEL, [2.0, 1.0], experiments())
    right = by_scipy()
    exact = jax.hessian(lambda p: jnp.sum(errors(p) ** 2) / 2)(right.x)
    cov = np.linalg.inv(exact if method.strict else right.jac.T @ right.jac)
    slope = jax.grad(lambda p: p[1] ** 2 / p[0])(right.x)
    np.testing.assert_allclose(fit.mean, right.x[:2], rtol=1e-6)
    np.testing.assert_allclose(fit.cov, cov[:2, :2], rtol=1e-5)
    starts = [right.x[2], 1, right.x[1] ** 2 / right.x[0], right.x[3]]
    np.testing.assert_allclose(fit.runs.mean[:, 0], starts, rtol=1e-6)
    variances = [cov[2, 2], 0, slope @ cov @ slope, cov[3, 3]]
    np.testing.assert_allclose(fit.runs.cov[:, 0, 0], variances, rtol=1e-5)
    np.testing.assert_allclose(fit.residuals[:, 0], -0.1 * right.fun[:-2], atol=1e-6)
    np.testing.assert_allclose(fit.chi_square, 2 * right.cost, rtol=1e-8)
    assert fit.to_dataframe()["experiment"].value_counts(sort=False).tolist() == [4, 9, 6, 13]


@SLOW
@METHODS
def test_bounds_hold_a_start_and_a_parameter(method):
    model = dj.Model(RELAX, SENSOR, MODEL.args, bounds=(-0.2, np.inf))
    model = dj.augment(model, "k", "gain", bounds={"k": (0.75, 5)})
    fit = dj.fit(method, model, [2.0, 1.0], experiments())
    right = by_scipy(bounds=([0.75, -np.inf, -0.2, -0.2], np.inf))
    assert right.active_mask.tolist() == [-1, 0, 0, -1]
    np.testing.assert_allclose([*fit.mean, *fit.runs.mean[::3, 0]], right.x, rtol=1e-6)
    assert fit.at_bound.tolist() == [True, False]


@SLOW
@METHODS
def test_derivatives_in_the_data_equal_differences(method):
    @jax.jit
    def results(scale):
        fit = dj.fit(method, MODEL, [2.0, 1.0], experiments([scale * VALUES[0], *VALUES[1:]]))
        return jnp.concatenate([fit.mean, fit.std, fit.log_likelihood[None]])

    differences = (results(1.001) - results(0.999)) / 0.002
    np.testing.assert_allclose(jax.jacrev(results)(1.0), differences, rtol=2e-3)


@SLOW
def test_inputs_of_different_lengths_share_one_loop():
    times = np.arange(0.5, 6)
    ode = dj.ODE(lambda t, x, a: a["b"] * a["u"](t))
    model = dj.augment(dj.Model(ode, SENSOR, {"b": 1.0, "u": dj.Signal([0], [[0]])}), "b")
    runs = []
    for knots in (2, 3, 6):
        samples = np.arange(1.0, knots + 1)
        held = samples[np.minimum(np.arange(6), knots - 1)]
        rows = dj.Observations(times, 2 * (np.cumsum(held) - held / 2))
        runs.append(dj.Experiment(rows, [0.0], {"u": dj.Signal(samples - 1, samples[:, None])}))
    assert len(check_inputs(GN, model, [1.0], runs, None).experiments.groups) == 1
    np.testing.assert_allclose(dj.fit(GN, model, [1.0], runs).mean, 2, rtol=1e-8)


@SLOW
def test_runs_that_differ_in_kind_keep_their_order():
    runs = experiments()
    rows = dj.Observations(TIMES[1], VALUES[1], std=0.1)
    runs[1] = dj.Experiment(rows, [1.0], {"u": 1})
    fit = dj.fit(GN, MODEL, [2.0, 1.0], runs)
    np.testing.assert_allclose(fit.residuals[:, 0], -0.1 * by_scipy().fun[:-2], atol=1e-6)
    assert fit.runs.mean[1, 0] == 1


def test_the_program_does_not_grow_with_the_experiments():
    def length(count):
        runs = experiments()[1:2] * count
        return len(str(jax.make_jaxpr(lambda p: dj.log_likelihood(MODEL, p, runs))(jnp.ones(2))))

    assert length(40) < 1.2 * length(2)


@pytest.mark.parametrize(
    ("guess", "start", "args", "words"),
    [
        ([1.0, 1, 1], [1.0], None, "only the 2 shared entries"),
        ([1.0, 1], [1.0], {"k": 2.0}, "Experiment 1 .* made that a shared parameter"),
        ([1.0, 1], [1.0], {"uu": 2.0}, "Did you mean 'u'"),
        ([1.0, 1], [1.0, 2.0], None, "another size"),
    ],
)
def test_faults_are_named(guess, start, args, words):
    rows = dj.Observations([1.0], [1.0])
    with pytest.raises(dj.InputError, match=words):
        dj.fit(GN, MODEL, guess, [dj.Experiment(rows, [0.0]), dj.Experiment(rows, start, args)])


@SLOW
def test_a_start_reads_a_signal_on_the_clock_of_its_rows():
    dates = np.datetime64("2024-01-01") + np.arange(4) * np.timedelta64(1, "s")
    level = dj.Signal(dates, [5.0, 3.0, 7.0, 9.0])
    model = dj.augment(dj.Model(dj.ODE(lambda t, x, a: 0 * x), SENSOR, {"b": 1.0}), "b")
    run = dj.Experiment(dj.Observations(dates[1:], [6.0] * 3), lambda a: a["b"] * level(0.0))
    np.testing.assert_allclose(dj.fit(GN, model, [1.0], [run]).mean, 2)
