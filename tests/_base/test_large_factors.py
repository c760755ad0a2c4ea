"""Factors of so many rows that a library finds them, against exact ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dajax as dj
from dajax._base.linalg import covariance, triangularize

SIZE, WIDTH = 36, 45
with_tangent = jax.jit(lambda rows, d: jax.jvp(triangularize, [rows], [d]))


def known_factor(rng, zero=(), dependent=()):
    """A factor, and orthonormal rows to hide it behind."""
    factor = np.tril(rng.normal(size=(SIZE, SIZE)), -1) / 4 + np.eye(SIZE)
    factor[:, [*zero, *dependent]], factor[list(zero)] = 0.0, 0.0
    return factor, np.linalg.qr(rng.normal(size=(WIDTH, SIZE)))[0].T


@pytest.mark.parametrize(
    ("zero", "dependent"), [((), ()), ((0, 7, 8, 35), ()), ((), (3, 20)), ((5,), (6, 35))]
)
def test_any_rank_in_any_units(zero, dependent):
    rng = np.random.default_rng(0)
    (factor, basis), d = known_factor(rng, zero, dependent), rng.normal(size=(SIZE, WIDTH))
    rows, units = factor @ basis, 10.0 ** rng.integers(-9, 9, size=(SIZE, 1))
    found, tangent = (x / units for x in with_tangent(units * rows, units * d))
    assert_allclose(found, factor, atol=1e-13)
    assert not found[:, [*zero, *dependent]].any()
    assert_allclose(tangent @ factor.T + factor @ tangent.T, d @ rows.T + rows @ d.T, atol=1e-11)


def test_the_derivative_of_a_pivot_that_is_far_smaller_than_its_row():
    """As after a sharp measurement. Stretching the columns of the factor is a known change."""
    rng = np.random.default_rng(1)
    (factor, basis), stretch = known_factor(rng), rng.normal(size=SIZE)
    factor[:, SIZE // 2 :] *= 1e-9
    found, tangent = with_tangent(factor @ basis, factor * stretch[None, :] @ basis)
    assert_allclose(np.diagonal(found), np.diagonal(factor), rtol=1e-4)
    assert_allclose(np.diagonal(tangent) / np.diagonal(factor), stretch, atol=1e-4)


@pytest.mark.contract
def test_second_derivatives_in_reverse_mode_under_vmap():
    rng = np.random.default_rng(2)
    rows = np.array([np.matmul(*known_factor(rng, (), rest)) for rest in [(), (4,)]])
    stretch, weights = rng.normal(size=WIDTH), rng.normal(size=(SIZE, SIZE))

    def curvature(square):
        def cost(s, rows):
            return jnp.sum(weights * square(rows * jnp.exp(s * stretch)[None, :]))

        return jax.jit(jax.vmap(jax.grad(jax.grad(cost)), (None, 0)))(0.0, rows)

    assert_allclose(curvature(lambda x: covariance(triangularize(x))), curvature(covariance))


def test_a_ring_of_states_with_missing_quantities_against_a_plain_filter():
    rng, eye = np.random.default_rng(3), np.eye(SIZE)
    move, values = 0.6 * eye + 0.3 * np.roll(eye, 2, 0), rng.normal(size=(3, SIZE // 2))
    values[1, ::3] = np.nan
    ring = dj.Transition(
        lambda t, x, args: 0.6 * x + 0.3 * jnp.roll(x, 2), dj.Gaussian(np.zeros(SIZE), std=0.1)
    )
    sensor = dj.Sensor(lambda t, x, args: x[::2], dj.Gaussian(np.zeros(SIZE // 2), std=0.5))
    data, mean, cov = dj.Observations([1.0, 2.0, 3.0], values), np.zeros(SIZE), eye
    result = dj.run_filter(dj.EKF(), dj.Model(ring, sensor), dj.Gaussian(mean, cov), data)
    for row in values:
        mean, cov, seen = move @ mean, move @ cov @ move.T + 0.01 * eye, ~np.isnan(row)
        h = eye[::2][seen]
        gain = cov @ h.T @ np.linalg.inv(h @ cov @ h.T + 0.25 * np.eye(len(h)))
        mean, cov = mean + gain @ (row[seen] - h @ mean), cov - gain @ h @ cov
    assert_allclose(result.mean[-1], mean, atol=1e-13)
    assert_allclose(result.cov[-1], cov, atol=1e-13)
