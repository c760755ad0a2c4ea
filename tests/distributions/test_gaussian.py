import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import dajax as dj
from tests.cases import random_cov


@pytest.mark.parametrize("seed", range(3))
def test_cov_and_factor_agree_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-9, 9, 3)
    factor = units[:, None] * rng.normal(size=(3, 2))
    for gaussian in dj.Gaussian(0.0, factor @ factor.T), dj.Gaussian(0.0, factor=factor):
        scale = np.outer(units, units)
        np.testing.assert_allclose(gaussian.cov / scale, factor @ factor.T / scale, atol=1e-11)
        np.testing.assert_allclose(gaussian.std, np.linalg.norm(factor, axis=1))


def test_central_moments_follow_isserlis():
    cov = random_cov(np.random.default_rng(0), 3)
    gaussian = dj.Gaussian(np.ones(3), cov)
    pairings = sum(np.einsum(f"{p}->ijkl", cov, cov) for p in ("ij,kl", "ik,jl", "il,jk"))
    np.testing.assert_allclose(gaussian.central(4), pairings)
    np.testing.assert_allclose(gaussian.central(6)[1, 1, 1, 1, 1, 1], 15 * cov[1, 1] ** 3)
    np.testing.assert_array_equal(gaussian.central(3), np.zeros((3, 3, 3)))


def test_samples_of_a_singular_gaussian_stay_on_its_plane():
    factor = np.array([[1.0, 0.0], [2.0, 1.0], [3.0, 1.0]])
    draws = dj.Gaussian([1.0, 1.0, 2.0], factor @ factor.T).sample(jax.random.key(0), 40_000)
    np.testing.assert_allclose(draws[:, 0] + draws[:, 1], draws[:, 2], atol=1e-12)
    np.testing.assert_allclose(np.cov(draws.T), factor @ factor.T, rtol=0.04)


def test_log_density_matches_scipy():
    cov, x = random_cov(np.random.default_rng(1), 3), np.array([0.3, -1.0, 2.0])
    expected = scipy.stats.multivariate_normal(np.ones(3), cov).logpdf(x)
    assert dj.Gaussian(np.ones(3), cov).log_density(jnp.asarray(x)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"cov": np.eye(2), "std": 1.0}, "exactly one"),
        ({"cov": np.ones(2)}, "std="),
        ({"cov": np.eye(3)}, "2 components"),
        ({"cov": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"cov": [[1, 2], [2, 1]]}, "semi-definite"),
        ({"cov": [[-1, 0], [0, 1]]}, "negative variance"),
        ({"std": [1, -1]}, "`std` must be zero or positive"),
        ({"std": [1, np.nan]}, "finite"),
    ],
)
def test_bad_spread_is_refused(arguments, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Gaussian(np.zeros(2), **arguments)
