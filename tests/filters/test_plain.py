"""Single runs of the papers' filters against the plain ones of `validation/plain.py`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from tests import cases
from tests.filters.suite import bob, swing, swinging, swings
from validation import plain

ARGS = {"damping": 0.2}
ROWS = 3
PROCESS, NOISE, SPREAD = 0.02, 0.05, 0.2


def row(measured, move=lambda x: swing(0.0, x, ARGS), process=PROCESS):
    sense = functools.partial(bob, 0.0, args=None)
    return plain.Row(move, process * np.eye(2), sense, NOISE * np.eye(2), measured)


def assert_same(result, k, mean, cov, tolerance=1e-10):
    """In the reference's standard deviations."""
    root = np.linalg.cholesky(cov)
    assert_allclose(np.linalg.solve(root, result.mean[k] - mean), 0, atol=tolerance)
    white = np.linalg.solve(root, result.chol[k])
    assert_allclose(white @ white.T, np.eye(len(mean)), atol=tolerance)


@pytest.mark.parametrize(
    ("filter", "order", "update"),
    [
        (dj.HNEKF(2), 2, 1),
        (dj.HODAKF(2, 2, moments=2), 2, 2),
        pytest.param(dj.HNEKF(3), 3, 1, marks=pytest.mark.slow),
        pytest.param(dj.HODAKF(2, 3, moments=2), 2, 3, marks=pytest.mark.slow),
    ],
)
def test_the_filters_with_a_gaussian_state(filter, order, update):
    (model, prior), data = swinging(PROCESS, NOISE, SPREAD), swings()
    result = dj.run_filter(filter, model, prior, data)
    step = jax.jit(lambda m, chol, y: plain.gaussian_hodakf(m, chol, row(y), order, update))
    mean, chol = prior.mean, prior.chol
    for k, measured in enumerate(data.values):
        mean, chol = step(mean, chol, measured)
        assert_same(result, k, mean, chol @ chol.T)


@pytest.mark.contract
def test_hodakf_carries_its_third_and_fourth_moments_from_row_to_row():
    atoms = dj.Discrete([[1, 1], [-1, 1], [0, -2], [3, 0], [-2, -1]], [3, 3, 2, 1, 2])
    errors = dj.Discrete(NOISE * (atoms.points - atoms.mean[None, :]), atoms.weights)
    model = dj.Model(dj.Transition(swing), dj.Sensor(bob, errors), ARGS)
    prior, data = dj.Gaussian([0.8, 0.1], std=0.02), swings(ROWS)
    result = dj.run_filter(dj.HODAKF(2, 2, moments=4), model, prior, data)

    noise = plain.Rule(np.asarray(errors.points) / NOISE, np.asarray(errors.weights))
    mean, chol, state = prior.mean, prior.chol, plain.normal(2, 16)
    for k, measured in enumerate(data.values):
        rule, noiseless = plain.product(state, noise), row(measured)._replace(process=np.eye(2, 0))
        mean, error = map(np.asarray, plain.hodakf(mean, chol, noiseless, 2, 2, rule))
        chol = np.asarray(plain.factor(error, rule.weights))
        assert_same(result, k, mean, chol @ chol.T, 1e-8)
        third = np.einsum("p,pi,pj,pk", rule.weights, *[error] * 3)
        fourth = np.einsum("p,pi,pj,pk,pl", rule.weights, *[error] * 4)
        assert_allclose(result.central(3)[k], third, atol=1e-8 * chol.max() ** 3, rtol=0)
        assert_allclose(result.central(4)[k], fourth, atol=1e-8 * chol.max() ** 4, rtol=0)
        state = plain.closure(np.linalg.solve(chol, error.T).T, rule.weights, 16)


def squeeze(t, x, args):
    """A map that changes volume, and has an inverse in closed form."""
    rate = 0.9 * x[1] - 0.3 * jnp.sin(x[0])
    return jnp.stack([jnp.sinh(x[0] + 0.3 * rate), rate])


def unsqueeze(x):
    angle = jnp.arcsinh(x[0]) - 0.3 * x[1]
    return jnp.stack([angle, (x[1] + 0.3 * jnp.sin(angle)) / 0.9])


@pytest.mark.contract
@pytest.mark.parametrize("reexpand", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_damap(reexpand):
    model = dj.Model(dj.Transition(squeeze), dj.Sensor(bob, dj.Gaussian([0, 0], std=NOISE)))
    prior, data = dj.Gaussian([0.8, 0.1], std=0.05), swings(2)
    result = dj.run_filter(dj.DAMAP(2, reexpand), model, prior, data)
    density = plain.Density(prior.mean, prior.cov, lambda x: 0.0)
    for k, measured in enumerate(data.values):
        moved = row(measured, functools.partial(squeeze, 0.0, args=None))
        density = plain.damap(density, moved, unsqueeze, 2, reexpand)
        # Where it expands is the end of an iteration, which stops at 1e-6 standard deviations.
        assert_same(result, k, density.mode, density.cov, 1e-7 if reexpand else 1e-10)
    assert not result.extras["reduced"].any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "reference"),
    [
        (dj.HNEKF(2), functools.partial(plain.gaussian_hodakf, order=2, update=1)),
        (dj.UKF(), plain.ukf),
        (dj.IEKF(), plain.iekf),
    ],
    ids=["hnekf", "ukf", "iekf"],
)
def test_on_the_orbit_case(filter, reference):
    """The range is 1e-8 of the state, so the flow's error of 1e-12 is 1e-4 standard deviations."""
    model, times = cases.orbit_model(), cases.orbit_times(count=ROWS)
    model = dj.Model(dj.ODE(cases.kepler, rtol=1e-13, atol=1e-15), model.sensor)
    move = plain.flow(lambda t, x: cases.kepler(t, x, None), 0.0, times[0], 4)
    sense, noise = lambda x: cases.range_and_angles(0.0, x, None), model.sensor.noise.chol
    rng, truth, values = np.random.default_rng(0), cases.X0, []
    for _ in times:
        truth = move(truth)
        values.append(sense(truth) + noise @ rng.normal(size=3))
    prior = dj.Gaussian(cases.X0 + cases.STD0 * rng.normal(size=6), std=cases.STD0)
    result = dj.run_filter(filter, model, prior, dj.Observations(times, np.array(values)))
    step = jax.jit(lambda m, c, y: reference(m, c, plain.Row(move, np.eye(6, 0), sense, noise, y)))
    mean, chol = prior.mean, prior.chol
    for k, measured in enumerate(values):
        mean, chol = step(mean, chol, measured)
        assert_same(result, k, mean, chol @ chol.T, 1e-4)
