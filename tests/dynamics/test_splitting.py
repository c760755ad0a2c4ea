import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from tests.cases import STD0, X0, kepler


def shear(t, x, args):
    """Each circle turns at its own rate."""
    return (x @ x) * jnp.stack([-x[1], x[0]])


def sheared(x, t):
    z = x[..., 0] + 1j * x[..., 1]
    z = z * np.exp(1j * t * np.abs(z) ** 2)
    return np.stack([z.real, z.imag], axis=-1)


SHEAR, START = dj.ODE(shear), np.array([1.0, 0.0])


@pytest.mark.parametrize("half_widths", [[0.3, 0.2], [0.3, 0.0]])
def test_pieces_tile_the_box_and_meet_the_tolerance(half_widths):
    p = dj.split_flow(SHEAR, START, half_widths, 0.0, 3.0, tolerance=1e-5)
    assert p.ok and p.pieces > 4 and p.error.max() <= 1e-5
    moving = np.flatnonzero(half_widths)
    volume = np.prod(p.piece_half_widths[:, moving], axis=1).sum()
    np.testing.assert_allclose(volume, np.prod(np.take(half_widths, moving)))
    dx = np.random.default_rng(0).uniform(-1, 1, size=(10, 100, 2)) * half_widths
    np.testing.assert_allclose(jax.jit(lambda p: p(dx))(p), sheared(START + dx, 3.0), atol=3e-5)


def test_the_limit_is_reported_with_the_error_reached():
    with pytest.raises(dj.NumericalError, match=r"limit of 5 pieces with an error of 0\.\d+"):
        dj.split_flow(SHEAR, START, 0.3, 0.0, 3.0, max_pieces=5)
    p = dj.split_flow(SHEAR, START, 0.3, 0.0, 3.0, max_pieces=5, throw=False)
    assert (p.pieces, bool(p.ok)) == (5, False) and p.error.max() > 1e-4


def test_pieces_work_in_propagate():
    p = dj.split_flow(SHEAR, START, 0.3, 0.0, 3.0, tolerance=1e-5)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    grid = START + 0.06 * np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    exact = dj.Discrete(sheared(grid, 3.0), np.outer(weights, weights).ravel())
    moments = dj.propagate(p, dj.Gaussian(START, std=0.06))
    np.testing.assert_allclose(moments.mean, exact.mean, atol=2e-5)
    np.testing.assert_allclose(moments.cov, exact.cov, atol=2e-5)
    np.testing.assert_allclose(moments.central(3), exact.central(3), atol=2e-5)


def test_tracing_is_refused():
    with pytest.raises(dj.InputError, match="cannot be traced"):
        jax.jit(lambda x: dj.split_flow(SHEAR, x, 0.3, 0.0, 3.0))(START)


@pytest.mark.slow
def test_orbit_over_three_sigma():
    ode, dx = dj.ODE(kepler), 3 * STD0 * np.random.default_rng(0).uniform(-1, 1, size=(10_000, 6))
    truth = dj.flow(ode, X0 + dx, 0.0, 2 * np.pi, 0).constant
    p = dj.split_flow(ode, X0, 3 * STD0, 0.0, 2 * np.pi, order=4, tolerance=1e-4)
    assert np.linalg.norm(p(dx) - truth, axis=1).max() < 3e-4
    assert np.abs(dj.flow(ode, X0, 0.0, 2 * np.pi, 4)(dx) - truth).max() > 0.1
