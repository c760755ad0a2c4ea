import numpy as np
import pytest
from scipy import optimize, stats

import dajax as dj
from dajax import astro
from dajax.astro.conjunction.avoidance import _nearest_exit
from dajax.astro.conjunction.encounter import pair_of
from dajax.astro.conjunction.probability import assess
from dajax.astro.constants import EARTH_GM
from tests.astro.conjunction.cases import axes_of, isotropic, real
from validation.orbit_simulation import state_from_elements

CIRCULAR = state_from_elements(7000e3, 0.0, 98, 30, 0, 50)
RATE = np.sqrt(EARTH_GM / 7000e3**3)


def hill(seconds):
    """The change in position for a change in velocity, by the Clohessy-Wiltshire equations."""
    angle = RATE * seconds
    sin, versine = np.sin(angle), 1 - np.cos(angle)
    rows = [[sin, 2 * versine, 0], [-2 * versine, 4 * sin - 3 * angle, 0], [0, 0, sin]]
    return np.array(rows) / RATE


def sphere(count):
    """Nearly even directions, on a Fibonacci spiral."""
    height, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.c_[np.sqrt(1 - height**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], height]


def test_a_burn_moves_the_primary_as_hill_says():
    delta_v, conjunction = np.array([2e-3, -1e-3, 3e-3]), isotropic(state=CIRCULAR)
    moved = pair_of(conjunction.after_burn(delta_v, 4000.0)).states(0.0)[0] - CIRCULAR
    np.testing.assert_allclose(axes_of(CIRCULAR) @ moved[:3], hill(4000.0) @ delta_v, atol=1e-3)


def test_the_search_leaves_an_ellipsoid_by_its_nearer_side():
    shape, center = np.array([[90.0, 30, 0], [-20, 10, 5], [1, 0, 2]]), np.array([0.3, -0.2, 0.1])
    found = _nearest_exit(lambda x: 1 - np.linalg.norm(shape @ x - center))
    boundary = np.linalg.solve(shape, (sphere(200_000) + center).T)
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(boundary, axis=0).min(), rel=3e-3)


@pytest.mark.slow
def test_the_least_burn_is_that_of_the_closed_form():
    """The probability fixes the miss distance, and Hill's equations the burn that gives it."""
    lead, below, angle = 20_000.0, 1e-6, 1.5
    miss = optimize.brentq(lambda x: stats.ncx2.cdf(25 / 200, 2, x**2 / 200) - below, 20, 200)
    on_plane = np.array([[1, 0, 0], [0, np.cos(angle / 2), np.sin(angle / 2)]]) @ hill(lead)
    turn = np.linspace(0, 2 * np.pi, 20_000)
    burns = np.linalg.pinv(on_plane) @ (miss * np.array([np.cos(turn), np.sin(turn)]) + [[20], [0]])
    expected = burns[:, np.linalg.norm(burns, axis=0).argmin()]

    conjunction = isotropic(state=CIRCULAR, angle=angle)
    burn = astro.least_burn(conjunction, below, lead, window=[-500, 500])
    assert burn.magnitude == pytest.approx(np.linalg.norm(expected), rel=5e-3)
    assert np.linalg.norm(burn.delta_v - expected) < 0.05 * burn.magnitude
    assert 0.9 * below < burn.risk.probability <= below


@pytest.mark.slow
@pytest.mark.parametrize("name", ["000035946", "20210315_212955", "20211219_235030"])
def test_a_brute_force_search_finds_no_burn_two_percent_smaller(data, name):
    ((conjunction, _),), lead, below = real(data, name), 43_200.0, 1e-6
    burn = astro.least_burn(conjunction, below, lead)
    assert 0.9 * below < burn.risk.probability <= below
    assert astro.sample_collisions(conjunction.after_burn(burn.delta_v, lead)).low < 1.01 * below
    window = np.asarray(burn.risk.window)
    for delta_v in burn.magnitude * np.r_[0.98 * sphere(200), 0.7 * sphere(30), 0.4 * sphere(10)]:
        pair = pair_of(conjunction.after_burn(delta_v, lead))
        assert assess(pair, window).fields["probability"] > below


@pytest.mark.contract
def test_a_pair_that_is_safe_needs_no_burn():
    burn = astro.least_burn(isotropic(), 0.5, 3600.0, window=[-10, 10])
    assert burn.magnitude == 0
    assert burn.risk.probability == pytest.approx(stats.ncx2.cdf(25 / 200, 2, 2.0), rel=1e-3)


def test_a_burn_cannot_undo_what_comes_before_it():
    twins = isotropic(above=0.0)
    with pytest.raises(dj.NumericalError, match="before the burn"):
        astro.least_burn(twins, 1e-6, 600.0, window=[-4000, 100])


@pytest.mark.parametrize(("below", "lead", "cause"), [(1.0, 60, "`below`"), (1e-6, 0, "`lead`")])
def test_bad_input_is_refused_by_name(below, lead, cause):
    with pytest.raises(dj.InputError, match=cause):
        astro.least_burn(isotropic(), below, lead)
