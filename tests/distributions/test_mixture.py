"""`Mixture`, against SciPy and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import dajax as dj

WEIGHTS = np.array([0.3, 0.7])
MEANS = np.array([[1.0, -2.0], [4.0, 0.5]])
COVS = np.array([[[1.0, 0.6], [0.6, 2.0]], [[0.25, -0.1], [-0.1, 0.5]]])


def quadrature():
    """Points and weights that integrate polynomials of degree 19 over the mixture."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    grid = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    points = MEANS[:, None] + grid @ np.linalg.cholesky(COVS).mT
    shares = np.outer(WEIGHTS, np.outer(weights, weights)).ravel()
    return points.reshape(-1, 2), shares / shares.sum()


def test_moments_are_those_of_quadrature():
    mixture = dj.Mixture(10 * WEIGHTS, MEANS, COVS)
    points, shares = quadrature()
    d = points - shares @ points
    np.testing.assert_allclose(mixture.mean, shares @ points)
    np.testing.assert_allclose(mixture.covs, COVS)
    np.testing.assert_allclose(mixture.cov, np.einsum("p,pi,pj->ij", shares, d, d))
    fourth = np.einsum("p,pi,pj,pk,pl->ijkl", shares, d, d, d, d)
    np.testing.assert_allclose(jax.jit(lambda x: x.central(4))(mixture), fourth)


def test_density_and_its_marginal_are_scipys():
    x = np.array([2.0, -1.0])
    density = jax.jit(dj.Mixture.log_density)
    mixture = dj.Mixture(WEIGHTS, MEANS, COVS)
    whole = WEIGHTS @ [multivariate_normal(m, c).pdf(x) for m, c in zip(MEANS, COVS, strict=True)]
    second = WEIGHTS @ norm.pdf(x[1], MEANS[:, 1], np.sqrt(COVS[:, 1, 1]))
    np.testing.assert_allclose(density(mixture, x), np.log(whole))
    np.testing.assert_allclose(density(mixture, x, jnp.array([False, True])), np.log(second))


def test_draws_have_its_distribution():
    mixture = dj.Mixture(WEIGHTS, MEANS, COVS)
    draws = jax.jit(lambda key: mixture.sample(key, (200, 200)))(jax.random.key(0))
    direction = np.array([1.0, -2.0])
    share = WEIGHTS @ norm.cdf(3.5, MEANS @ direction, np.sqrt(direction @ COVS @ direction))
    assert abs(np.mean(np.asarray(draws) @ direction < 3.5) - share) < 0.01  # four sigma


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([1, -1], MEANS, COVS), "`weights` must be zero or positive"),
        (([0, 0], MEANS, COVS), r"sum\(weights\)"),
        (([1, 1, 1], MEANS, COVS), r"`means` must have shape \(3, n\)"),
        ((WEIGHTS, MEANS, COVS[0]), r"`covs` must have shape \(2, 2, 2\)"),
        ((WEIGHTS, [0, 1], [1, -1]), "negative variance"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(dj.InputError, match=message):
        dj.Mixture(*given)


def bend(x):
    return jnp.array([x[0], x[1] + x[0] ** 2])


def test_each_component_is_propagated_exactly():
    image = dj.propagate(dj.expand(bend, [0.0, 0.0], order=2), dj.Mixture(WEIGHTS, MEANS, COVS))
    points, shares = quadrature()
    values = np.column_stack([points[:, 0], points[:, 1] + points[:, 0] ** 2])
    np.testing.assert_allclose(image.weights, WEIGHTS)
    np.testing.assert_allclose(image.mean, shares @ values)
    np.testing.assert_allclose(image.cov, np.cov(values.T, aweights=shares, bias=True))


@pytest.mark.slow
def test_a_split_gaussian_takes_the_shape_of_its_image():
    """The map keeps areas, so the density of the image is that of the point that it came from."""
    m = dj.expand(bend, [0.0, 0.0], order=2)
    before = np.random.default_rng(0).normal(size=(2000, 2)) * [1.0, 0.2]
    exact = norm.logpdf(before, scale=[1.0, 0.2]).sum(axis=1)

    def divergence(count):
        image = dj.propagate(m, dj.Gaussian(0.0, std=[1.0, 0.2]), components=count)
        assert len(image.weights) <= count
        return np.mean(exact - jax.vmap(lambda x: image.log_density(bend(x)))(before))

    assert divergence(1) > 1.5
    assert divergence(40) < 0.1


def test_the_density_is_of_one_point():
    with pytest.raises(dj.InputError, match="must be one point"):
        dj.Mixture([0.5, 0.5], [0.0, 3.0], [1.0, 1.0]).log_density(np.arange(3.0))
