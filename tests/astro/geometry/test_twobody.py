"""The closed-form orbits of the first guess, against numerical integration."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dajax import astro
from dajax.astro.constants import EARTH_GM, EARTH_RADIUS
from dajax.astro.first_guess.intermediary import propagate
from dajax.astro.geometry.frames import to_gcrf
from dajax.astro.geometry.twobody import lambert
from validation.orbit_simulation import EPOCH, Truth, state_from_elements

ORBITS = {
    "low": (7e6, 0.001, 98, 30, 40, 50),
    "equatorial": (7e6, 0.0, 0, 0, 0, 70),
    "critical": (7.2e6, 0.72, 63.4, 200, 270, 300),
    "retrograde": (9e6, 0.2, 170, 100, 20, 190),
    "nearly parabolic": (8e6, 0.99999, 40, 10, 80, 330),
    "hyperbolic": (7e6, 1.8, 120, 250, 130, 290),
}


@pytest.mark.parametrize("name", ORBITS)
def test_elements_are_those_that_made_the_state(name):
    perigee, e, *angles = ORBITS[name]
    found = astro.elements(state_from_elements(*ORBITS[name]))
    assert found.semi_major_axis == pytest.approx(perigee / (1 - e), rel=1e-9)
    assert found.eccentricity == pytest.approx(e, abs=1e-12)
    np.testing.assert_allclose(np.degrees(found[2:6]), angles, atol=1e-8)
    assert found.perigee_height == pytest.approx(perigee - EARTH_RADIUS, abs=1.0)
    apogee = perigee * (1 + e) / (1 - e) - EARTH_RADIUS if e < 1 else np.nan
    assert found.apogee_height == pytest.approx(apogee, rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("name", ORBITS)
def test_the_intermediary_errs_by_the_square_of_j2(name):
    state, times = state_from_elements(*ORBITS[name]), np.array([0.0, 700.0, 2500.0, 6000.0])
    closed = propagate(state[None], times, to_gcrf("PEF", EPOCH)[:, 2])[0]
    # J2 itself moves these orbits by 10 to 100 km; its square is a thousandth of that.
    errors = closed - Truth(state, times[-1])(times)
    assert np.abs(errors[:, :3]).max() < 300 and np.abs(errors[:, 3:]).max() < 0.3


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("elapsed", [5.0, 2000.0, 50000.0])
def test_one_lambert_arc_is_the_true_orbit_and_all_arrive(name, elapsed):
    def arrival(state):
        def field(_, x):
            return np.r_[x[3:], -EARTH_GM * x[:3] / np.linalg.norm(x[:3]) ** 3]

        return solve_ivp(field, (0, elapsed), state, "DOP853", rtol=1e-11, atol=1e-6).y[:3, -1]

    state = state_from_elements(*ORBITS[name])
    end, (long_way, revolutions) = arrival(state), np.mgrid[0:2, -9:10].reshape(2, -1)
    with np.errstate(all="ignore"):
        velocities = lambert(state[:3], end, np.array(elapsed), long_way, revolutions)
    assert np.nanmin(np.linalg.norm(velocities - state[3:], axis=1)) < 1e-3
    last = velocities[np.isfinite(velocities).all(axis=1) & (long_way == 0)][-1]
    assert np.linalg.norm(arrival(np.r_[state[:3], last]) - end) < 1e-4 * np.linalg.norm(end)
