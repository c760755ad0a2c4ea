import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from tests.cases import STD0, X0, kepler
from tests.distributions.references import assert_moments, normal_rule, product_rule

SKEWED = ([-1.0, 3.0, 9.0], [15, 2, 1])


def random_map(rng, variables=2, order=3, out=(2,), batch=()):
    size = math.comb(variables + order, order)
    center, rows = rng.normal(size=(*batch, variables)), rng.normal(size=(*batch, *out, size))
    return dj.TaylorMap(jnp.asarray(center), jnp.asarray(rows), order, jnp.zeros(batch, jnp.int32))


def image(m, points):
    monomials = np.prod((points - np.asarray(m.center))[:, None, :] ** m.exponents, axis=-1)
    return monomials @ np.reshape(np.asarray(m.coefficients), (-1, monomials.shape[1])).T


@pytest.mark.parametrize("rank", [2, 1, 0])
@pytest.mark.parametrize("seed", range(3))
def test_gaussian_off_the_centre_matches_quadrature(seed, rank):
    rng = np.random.default_rng(seed)
    m, mean, factor = random_map(rng), rng.normal(size=2), rng.normal(size=(2, 2))
    factor[:, rank:] = 0
    z, weights = product_rule(*[normal_rule(8)] * 2)
    found = dj.propagate(m, dj.Gaussian(mean, factor @ factor.T), moments=5)
    if rank:
        assert_moments(found, image(m, mean + z @ factor.T), weights, 5)
    else:
        np.testing.assert_allclose(found.mean, image(m, mean[None])[0])
        assert not found.central(4).any()


def test_discrete_matches_enumeration_with_more_outputs_than_inputs():
    rng = np.random.default_rng(0)
    m, points, weights = random_map(rng, out=(2, 2)), rng.normal(size=(4, 2)), np.arange(1, 5) / 10
    assert_moments(dj.propagate(m, dj.Discrete(points, weights)), image(m, points), weights, 4)


def test_moments_that_reach_far_enough_propagate_exactly():
    rng = np.random.default_rng(0)
    first, second = random_map(rng, order=1), random_map(rng, order=2)
    points, weights = product_rule(SKEWED, normal_rule(3))
    between = dj.propagate(first, dj.Discrete(points, weights), moments=6)
    found = dj.propagate(second, between, moments=3)
    assert_moments(found, image(second, image(first, points)), weights, 3)


def test_narrow_directions_keep_their_moments():
    def bend(x):
        return jnp.stack([x[0], x[0] + 1e-7 * x[1] ** 2])

    found = dj.propagate(dj.expand(bend, jnp.zeros(2), 2), dj.Gaussian(np.zeros(2), std=1.0))
    difference = dj.expand(lambda y: (y[1] - y[0]) * 1e7, jnp.zeros(2), 1)
    chi_square = dj.propagate(difference, found)
    moments = [chi_square.central(k).item() for k in (2, 3, 4)]
    np.testing.assert_allclose(moments, [2, 8, 60], rtol=1e-6)


def test_a_batch_of_maps_and_its_samples():
    m = random_map(np.random.default_rng(0), order=2, batch=(3,))
    gaussian = dj.Gaussian([0.1, 0.2], std=[0.5, 0.3])
    found, (z, weights) = dj.propagate(m, gaussian, 3), product_rule(*[normal_rule(4)] * 2)
    assert found.central(3).shape == (3, 2, 2, 2)
    for i in range(3):
        one = jax.tree.map(lambda x, i=i: x[i] if x.shape[:1] == (3,) else x, found)
        assert_moments(one, image(m[i], z * [0.5, 0.3] + [0.1, 0.2]), weights, 3)
    draws = found.sample(jax.random.key(0), 10_000)
    assert (abs(draws.mean(axis=0) - found.mean) < 0.04 * found.std).all()


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_the_closed_form(derivative):
    square = dj.expand(lambda x: x**2, jnp.zeros(1), 2)

    def moments(p):
        normal = dj.propagate(square, dj.Gaussian(p[:1], std=p[1]))
        two = dj.propagate(square, dj.Discrete(p[0] + p[1] * jnp.array([-1.0, 1.0])))
        return jnp.stack([x.central(k).sum() for x in (normal, two) for k in (2, 4)])

    def exact(p):
        a, b = (p[0] * p[1]) ** 2, p[1] ** 4
        return jnp.stack([4 * a + 2 * b, 48 * a**2 + 240 * a * b + 60 * b**2, 4 * a, 16 * a**2])

    found, expected = jax.jit(derivative(moments)), jax.jit(derivative(exact))
    for p in jnp.array([[0.7, 0.4], [0.0, 0.4], [0.7, 0.0]]):
        np.testing.assert_allclose(found(p), expected(p), atol=1e-12)


def test_the_orbit_table():
    """The true means are from Gauss-Hermite quadrature of an independent integration."""
    truth = np.array(
        [
            [-0.781138184, 0.277115820, 0.416310384],
            [0.809378092, 0.774335090, -0.295402588],
            [0.439917299, -0.707561519, -0.305094008],
            [-0.644754486, -0.382886386, 0.265284967],
        ]
    )
    errors = {
        1: [0.0030714, 0.451232, 3.291713, 6.191627],
        2: [5.80e-6, 0.0040230, 0.108702, 0.272328],
        3: [5.80e-6, 0.0040230, 0.108702, 0.272328],
        4: [1.6e-8, 6.67e-5, 0.007231, 0.027051],
    }
    times = 2 * np.pi * np.array([0.1, 0.5, 0.8, 1.0])
    maps = dj.flow(dj.ODE(kepler, 1e-12, 1e-14), X0, 0.0, times, order=4)
    for order, expected in errors.items():
        mean = dj.propagate(maps.truncate(order), dj.Gaussian(X0, std=STD0), moments=2).mean
        percent = 100 * np.linalg.norm(mean[:, :3] - truth, axis=1) / np.linalg.norm(truth, axis=1)
        half_a_digit = np.where(np.array(expected) > 0.007, 5e-7, 0.0)
        assert (abs(percent - expected) <= 1e-7 + half_a_digit).all(), (order, percent)


@pytest.mark.parametrize(
    ("shape", "distribution", "moments", "message"),
    [
        ((2, 2), np.eye(2), 4, "must be a distribution"),
        ((3, 2), dj.Gaussian(np.zeros(2), std=1.0), 4, "3 variables"),
        ((2, 2), dj.Gaussian(np.zeros(2), std=1.0), 1, "at least 2"),
        ((12, 4), dj.Gaussian(np.zeros(12), std=1.0), 8, "coefficients each"),
        ((12, 1), dj.Discrete(np.eye(12)), 20, "too many"),
    ],
)
def test_bad_input_is_refused(shape, distribution, moments, message):
    m = random_map(np.random.default_rng(0), *shape, out=shape[:1])
    with pytest.raises(dj.InputError, match=message):
        dj.propagate(m, distribution, moments)


@pytest.mark.parametrize("order", [3, 6])
def test_a_series_beyond_its_radius_is_refused(order):
    m = dj.expand(jnp.arctan, jnp.zeros(1), order)
    nodes, weights = np.polynomial.hermite_e.hermegauss(101)
    true = np.sqrt(weights @ np.arctan(0.3 * nodes) ** 2 / weights.sum())
    np.testing.assert_allclose(dj.propagate(m, dj.Gaussian(0.0, std=0.3), 2).std, true, rtol=0.02)
    for outside in (dj.Gaussian(0.0, std=1.5), dj.Gaussian(3.0, std=0.01), dj.Discrete([-3, 3])):
        with pytest.raises(dj.NumericalError, match="does not converge"):
            dj.propagate(m, outside, 2)
    traced = jax.jit(lambda std: dj.propagate(m, dj.Gaussian(0.0, std=std), 2).mean)
    assert np.isnan(traced(1.5)).all()


def test_a_polynomial_is_propagated_at_any_spread():
    m = dj.expand(lambda x: jnp.stack([x[0] + x[0] ** 3, x[0] * x[1]]), jnp.zeros(2), 3)
    found = dj.propagate(m, dj.Gaussian(np.zeros(2), std=10.0), 2)
    np.testing.assert_allclose(np.diag(found.cov), [1e2 + 6e4 + 15e6, 1e4])
