"""Every filter on nonlinear models: consistency, failure, derivatives and stepping by hand."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import dajax as dj
from tests.cases import pendulum
from tests.filters.suite import (
    FILTERS,
    VARIANTS,
    bob,
    central_differences,
    every_filter,
    swinging,
    swings,
)

RUNS = 100
TIMES = 0.4 * np.arange(1, 21)


def truths(rate, prior, times, rng):
    """The paths of all the runs, `[runs, T, n]`, from SciPy."""
    starts = rng.multivariate_normal(prior.mean, prior.cov, RUNS).T
    solution = solve_ivp(
        lambda t, x: np.ravel(rate(*x.reshape(starts.shape))),
        (0.0, times[-1]),
        starts.ravel(),
        "DOP853",
        times,
        rtol=1e-11,
        atol=1e-12,
    )
    return solution.y.reshape(*starts.shape, -1).transpose(1, 2, 0)


@eqx.filter_jit
def run_all(filter, model, prior, times, values):
    return jax.vmap(lambda v: dj.run_filter(filter, model, prior, dj.Observations(times, v)))(
        values
    )


def final_nees(result, states):
    error = np.asarray(result.mean[:, -1]) - states[:, -1]
    return np.mean(np.sum(np.linalg.solve(result.chol[:, -1], error[..., None]) ** 2, axis=1))


@functools.cache
def pendulums(unit=1.0):
    """The damping is estimated too. The sensor reads in `unit`, and so does the damping."""
    rng, prior = np.random.default_rng(0), dj.Gaussian([0.8, 0.0, 0.2], std=[0.03, 0.03, 0.01])
    states = truths(lambda a, w, c: [w, -np.sin(a) - c * w, 0 * c], prior, TIMES, rng)
    angle, rate, _ = np.moveaxis(states, -1, 0)
    values = np.stack([np.sin(angle), rate * np.cos(angle)], axis=-1)
    values = (values + 0.02 * rng.normal(size=values.shape)) / unit
    sensor = dj.Sensor(bob_in_units, dj.Gaussian(np.zeros(2), std=0.02 / unit))
    model = dj.Model(
        dj.ODE(pendulum_in_units, max_steps=100), sensor, {"damping": 0.0, "unit": unit}
    )
    scales = np.array([1.0, 1.0, 1 / unit])
    prior = dj.Gaussian(prior.mean * scales, std=prior.std * scales)
    return dj.augment(model, "damping"), prior, values, states * scales


def pendulum_in_units(t, x, args):
    return pendulum(t, x, {"damping": args["damping"] * args["unit"]})


def bob_in_units(t, x, args):
    return bob(t, x, args) / args["unit"]


@every_filter(slow=set(FILTERS) - {"ekf", "hnekf"})
class TestDampedPendulum:
    def test_is_consistent_and_learns_the_damping(self, filter):
        model, prior, values, states = pendulums()
        result = run_all(filter, model, prior, TIMES, values)
        assert result.ok.all()
        assert 2.25 < final_nees(result, states) < 3.87  # 99.9% bounds of chi-square
        assert 1.85 < np.mean(result.nis) < 2.15
        assert np.mean(result.std[:, -1, 2]) < 0.8 * prior.std[2]

    @pytest.mark.parametrize("unit", [1e-9, 1e9])
    def test_units_do_not_matter(self, filter, unit):
        plain, scaled = (
            run_all(filter, m, p, TIMES, v) for m, p, v, _ in map(pendulums, (1.0, unit))
        )
        assert_allclose(scaled.mean * np.array([[[1.0, 1.0, unit]]]), plain.mean, atol=1e-7)
        assert_allclose(scaled.nis, plain.nis, atol=1e-5)

    def test_a_diverging_run_leaves_the_others_unchanged(self, filter):
        model, prior, values, _ = pendulums()
        spoilt = values.copy()
        spoilt[37, 5] = 1e200
        sound, mixed = (run_all(filter, model, prior, TIMES, v) for v in (values, spoilt))
        assert np.flatnonzero(mixed.status).tolist() == [37]
        assert np.isnan(mixed.mean[37, 5:]).all() and np.isnan(mixed.log_likelihood[37])
        assert_array_equal(mixed.mean[37, :5], sound.mean[37, :5])
        for field in ("mean", "chol", "log_likelihood"):
            assert_array_equal(*(np.delete(getattr(r, field), 37, axis=0) for r in (sound, mixed)))


def lorenz_rates(x, y, z):
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def lorenz(t, x, args):
    return jnp.stack(lorenz_rates(*x))


def first_and_last(t, x, args):
    return x[::2]


@pytest.mark.slow
@every_filter(without=VARIANTS)
def test_tracks_lorenz_63(filter):
    # Chaos soon takes the truth out of the range of a reference's maps.
    times = (0.02 if isinstance(filter, dj.HAEKF) else 0.1) * np.arange(1, 41)
    rng, prior = np.random.default_rng(0), dj.Gaussian([-5.9, -5.5, 24.6], std=0.1)
    states = truths(lorenz_rates, prior, times, rng)
    values = states[..., ::2] + 0.1 * rng.normal(size=(RUNS, len(times), 2))
    sensor = dj.Sensor(first_and_last, dj.Gaussian(np.zeros(2), std=0.1))
    model = dj.Model(dj.ODE(lorenz, diffusion=0.003 * np.eye(3)), sensor)
    result = run_all(filter, model, prior, times, values)
    assert result.ok.all()
    assert np.sqrt(np.mean((result.mean - states)[:, -1] ** 2)) < 0.05
    assert 1.0 < final_nees(result, states) < 3.87  # the truth has none of the process noise


SETTINGS = np.array([0.02, 0.05, 0.1, 0.2])


def log_likelihood(settings, filter, observations):
    return dj.run_filter(filter, *swinging(*settings), observations).log_likelihood


@every_filter(slow=set(FILTERS) - {"ekf"})
def test_the_gradient_matches_finite_differences(filter):
    observations = swings()
    expected = central_differences(
        lambda x: log_likelihood(x, filter, observations), SETTINGS, 1e-6
    )
    gradient = jax.jit(jax.grad(log_likelihood))(SETTINGS, filter, observations)
    assert_allclose(gradient, expected, rtol=1e-6)


def smoothed_start(settings, filter, observations):
    sensor = dj.Sensor(bob, dj.Gaussian(np.zeros(2), std=settings[0]))
    model = dj.Model(dj.ODE(pendulum), sensor, {"damping": settings[1]})
    result = dj.smooth(filter, model, dj.Gaussian([0.8, 0.1], std=0.1), observations)
    return jnp.concatenate([result.mean[0], result.std[0], result.log_likelihood[None]])


@pytest.mark.slow
@every_filter(without=("ekf", "hnekf", "hodakf", *VARIANTS))
def test_forward_derivatives_of_a_smoothed_flow(filter):
    observations, settings = dj.Observations(0.3 * swings().times, swings().values), SETTINGS[1::2]
    both = jax.jit(
        jax.jacfwd(lambda x: (smoothed_start(x, filter, observations),) * 2, has_aux=True)
    )
    expected = central_differences(lambda x: both(x)[1], settings, 1e-5)
    assert_allclose(both(settings)[0].T, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.contract
@every_filter(slow=set(FILTERS) - {"ekf", "ukf"}, without=VARIANTS)
def test_stepping_by_hand_equals_the_driver(filter):
    (model, prior), observations = swinging(), swings()
    values = np.array(observations.values)
    values[3] = np.nan
    result = dj.run_filter(filter, model, prior, dj.Observations(observations.times, values))
    belief = filter.init(model, prior, 0)
    for k, value in enumerate(values):
        belief = filter.predict(model, belief, k, k + 1.0)
        if k != 3:  # so two predictions follow each other
            belief, innovation = filter.update(belief, model.measurement(k + 1.0, value))
    assert_allclose(belief.mean, result.mean[-1], atol=1e-10)
    assert_allclose(belief.cov, result.cov[-1], atol=1e-12)
    assert_allclose(innovation.nis, result.nis[-1], rtol=1e-8)

    again, _ = filter.update(belief, model.measurement(8.0, values[-1]))
    slope = jax.jacfwd(bob, 1)(0.0, belief.mean, None)
    information = np.linalg.inv(belief.cov) + slope.T @ slope / 0.05**2
    assert_allclose(np.diag(again.cov), np.diag(np.linalg.inv(information)), rtol=0.03)


@pytest.mark.parametrize(
    "name", ["ukf", "iekf", "haekf", pytest.param("damap", marks=pytest.mark.slow)]
)
def test_new_numbers_do_not_recompile(name, caplog):
    filter, observations = FILTERS[name], swings()
    dj.run_filter(filter, *swinging(), observations)
    other = jax.tree.map(lambda x: 1.1 * x, filter)
    (model, prior), later = swinging(0.03, 0.06, 0.2, 0.1), swings()
    with jax.log_compiles():
        dj.run_filter(other, model, prior, later, t0=0.5)
    assert "Compiling" not in caplog.text
