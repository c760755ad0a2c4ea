import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.transform import Rotation

from dajax.astro.conjunction import ball

inward_flux, mass_inside = jax.jit(ball.inward_flux), jax.jit(ball.mass_inside)


@pytest.mark.parametrize("size", [2, 3])
@given(log_std=st.floats(-2, 3), sigmas=st.floats(-3, 20))
def test_the_mass_of_an_isotropic_gaussian_is_a_noncentral_chi_square(size, log_std, sigmas):
    std = 10**log_std
    miss = abs(1 + sigmas * std)
    # As a Poisson mixture, since SciPy's own function gives zero in the far tail.
    k = np.arange(20_000)
    expected = stats.poisson.pmf(k, (miss / std) ** 2 / 2) @ stats.chi2.cdf(std**-2, size + 2 * k)
    mean = miss * np.array([0.6, 0.8, 0.0])[:size]
    assert mass_inside(mean, std * np.eye(size), 1.0) == pytest.approx(expected, rel=1e-4, abs=0)


def test_the_flux_of_a_gas_at_rest_is_that_of_kinetic_theory():
    std, speed, radius = 3.0, 0.2, 4.0
    density = stats.multivariate_normal(np.zeros(3), std**2).pdf([radius, 0, 0])
    expected = 4 * np.pi * radius**2 * density * speed / np.sqrt(2 * np.pi)
    flux = inward_flux(np.zeros(6), np.diag(np.repeat([std, speed], 3)), radius)
    assert flux == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("stds", [(30, 100, 900), (0.02, 3, 50), (0.03, 0.05, 8), (0.1, 0.2, 0.3)])
def test_the_flux_of_straight_motion_sums_to_the_mass_of_the_disc(stds):
    position = Rotation.from_rotvec([0.3, 1.1, -0.7]).as_matrix() * stds
    factor = np.zeros((6, 6))
    factor[:3, :3] = position
    cov, miss = (position @ position.T)[:2, :2], np.array([0.5, 0.6])

    def strip(x):
        half, slope = np.sqrt(1 - x**2), cov[0, 1] / cov[0, 0]
        y = stats.norm(miss[1] + slope * (x - miss[0]), np.sqrt(cov[1, 1] - slope * cov[0, 1]))
        return stats.norm.pdf(x, miss[0], np.sqrt(cov[0, 0])) * (y.cdf(half) - y.cdf(-half))

    expected = integrate.quad(strip, -1, 1, epsabs=0, epsrel=1e-6)[0]
    # Where the mean is when a point of the disc's line is at its likeliest, and the spread of that.
    information = np.linalg.inv(position @ position.T)[2]
    middle, reach = -information[:2] @ miss / information[2], np.linalg.norm(information)
    along = middle + np.linspace(-1, 1, 300) * (6 / information[2] ** 0.5 + reach / information[2])
    rates = [inward_flux(np.r_[miss, z, 0, 0, 1], factor, 1.0) for z in along]
    assert np.trapezoid(rates, along) == pytest.approx(expected, rel=2e-3)
