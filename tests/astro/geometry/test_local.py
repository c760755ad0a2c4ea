import jax
import numpy as np
import pytest

from dajax.astro.geometry.local import orbit_axes, topocentric_axes

# At +y and climbing at 45 degrees, on a prograde equatorial orbit.
STATE = np.array([0.0, 7e6, 0.0, -5e3, 5e3, 0.0])
HALF = 0.5**0.5


@pytest.mark.parametrize("compute", [orbit_axes, jax.jit(orbit_axes, static_argnums=1)])
def test_the_orbital_axes_of_a_known_state(compute):
    rtn = [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]
    tnw = [[-HALF, HALF, 0], [-HALF, -HALF, 0], [0, 0, 1]]
    np.testing.assert_allclose(compute(STATE, "RTN"), rtn, atol=1e-15)
    np.testing.assert_allclose(compute(np.tile(STATE, (2, 1)), "TNW"), [tnw, tnw], atol=1e-15)


def test_east_north_and_up_at_45_north_and_90_east():
    expected = [[-1, 0, 0], [0, -HALF, HALF], [0, HALF, HALF]]
    np.testing.assert_allclose(topocentric_axes(np.pi / 4, np.pi / 2), expected, atol=1e-15)
