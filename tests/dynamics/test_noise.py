import equinox as eqx
import numpy as np
import pytest
import scipy.linalg

import dajax as dj
from tests.cases import linear_map


@pytest.mark.parametrize(("size", "level"), [(3, 1.0), (3, 1e-12), (10, 1.0)])
def test_diffusion_matches_van_loan(size, level):
    rng = np.random.default_rng(size)
    F, G = rng.normal(size=(size, size)), level * rng.normal(size=(size, 2))
    blocks = scipy.linalg.expm(0.8 * np.block([[-F, G @ G.T / level**2], [0 * F, F.T]]))
    expected = blocks[size:, size:].T @ blocks[:size, size:]
    ode = dj.ODE(linear_map, diffusion=G)
    noise = eqx.filter_jit(dj.ODE.process_noise)(ode, np.zeros(size), 1.0, 1.8, {"F": F})
    factor = np.asarray(noise.factor) / level
    np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-8 * np.abs(expected).max())


def test_an_empty_interval_adds_noise_only_to_a_transition():
    noise, x = dj.Gaussian([1.0], std=2.0), np.zeros(1)
    still = dj.ODE(linear_map, noise=noise).process_noise(x, 1.0, 1.0, None)
    stepped = dj.Transition(linear_map, noise).process_noise(x, 1.0, 1.0, None)
    assert (still.mean, still.factor, stepped.mean, stepped.factor) == (0, 0, 1, 2)
