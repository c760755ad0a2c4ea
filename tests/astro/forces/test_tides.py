"""The precise forces, term by term. `test_real.py` holds their sum against real orbits."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import dajax as dj
from dajax.astro import Epoch, Forces, accelerations
from dajax.astro.constants import ASTRONOMICAL_UNIT, MOON_GM, SUN_GM
from dajax.astro.forces.harmonics import ChangingHarmonics
from dajax.astro.geometry import bodies
from dajax.astro.geometry.frames import to_gcrf
from dajax.astro.measurements import station_tides as stations
from dajax.astro.tides import gravity, waves
from dajax.astro.time.iers import ARCSECOND

EPOCH = Epoch.parse("2016-02-13T16:00:00")
R, V = np.array([4e6, -3e6, 4.6e6]), np.array([3e3, 6.8e3, 1.8e3])
# The test case of the routine DEHANTTIDEINEL of the IERS, for 2009-04-13.
SITE = np.array([[4075578.385, 931852.890, 4801570.154]])
SUN = [137859926952.015, 54228127881.4350, 23509422341.6960]
MOON = [-179996231.920342, -312468450.131567, -169288918.592160]


def test_a_stations_solid_tide_is_that_of_the_iers():
    found = stations.solid(SITE, np.array([[SUN], [MOON]]), Epoch.parse(["2009-04-13T00:00:00"]))
    np.testing.assert_allclose(found, [[0.0770042, 0.0630406, 0.0551657]], atol=1e-4)


def test_the_solid_tide_in_the_coefficients_is_close_to_the_plain_bulge():
    harmonics, pulling = ChangingHarmonics(gravity.DEGREE), np.array([SUN, MOON])
    found = harmonics(harmonics.weights(gravity.solid(pulling)), R)
    bulge = sum(map(accelerations.solid_tide, [R, R], pulling, [SUN_GM, MOON_GM]))
    assert np.linalg.norm(found - bulge) < 0.03 * np.linalg.norm(bulge)


def test_the_waves_have_their_known_periods():
    """Of M2, S2, K1 and O1, in hours."""
    doodson = np.array([[2, 0, 0], [2, 2, -2], [1, 1, 0], [1, -1, 0]])
    angles = waves.phases(np.pad(doodson, ((0, 0), (0, 3))), EPOCH + np.array([0.0, 3600.0]))
    periods = 2 * np.pi / ((angles[1] - angles[0]) % (2 * np.pi))
    np.testing.assert_allclose(periods, [12.4206, 12.0, 23.9345, 25.8193], atol=1e-4)


def test_the_tides_turn_the_earth_by_under_a_milliarcsecond_or_two():
    epochs = EPOCH + 3600.0 * np.arange(48)
    change = to_gcrf("ITRF", epochs, True) @ to_gcrf("ITRF", epochs).mT - np.eye(3)
    assert 2e-4 < np.abs(change).max() / ARCSECOND < 2e-3


def test_ecom_points_along_its_axes_and_ends_in_the_shadow():
    sun, r, v = np.array([ASTRONOMICAL_UNIT, 0, 0]), np.array([0, 2.6e7, 0]), [-3.9e3, 0.0, 0.0]
    found = jax.vmap(lambda c: accelerations.ecom(r, np.array(v), sun, c))(np.eye(5))
    # The satellite is a quarter of a turn past noon, so cos u is 0 and sin u is 1.
    expected = [[1, 0, 0], [0, 0, 1], [0, -1, 0], [0, 0, 0], [0, -1, 0]]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    assert not accelerations.ecom(np.array([-2.6e7, 0, 0]), V, sun, np.ones(5)).any()


def test_the_kernel_agrees_with_de440_and_has_its_own_velocities():
    (before, now, after) = (bodies.states(["SUN", "MOON"], EPOCH + t) for t in (-10.0, 0.0, 10.0))
    assert np.linalg.norm(now[0, :3] - [119736286688, -79345025654, -34397768352]) < 500
    assert np.linalg.norm(now[1, :3] - [310176035, 189374128, 58187691]) < 10
    np.testing.assert_allclose((after - before)[:, :3] / 20, now[:, 3:], atol=1e-3)


def test_a_kernel_that_cannot_serve_is_named(tmp_path):
    (tmp_path / "text.bsp").write_text("no kernel" * 200)
    for kernel, words in (("none.bsp", "cannot read"), ("text.bsp", "not a binary kernel")):
        with pytest.raises(dj.InputError, match=words):
            bodies.states(["MOON"], EPOCH, tmp_path / kernel)
    with pytest.raises(dj.InputError, match="lacks 2060-01-01"):
        bodies.states(["MOON"], Epoch.parse("2060-01-01T12:00:00", "TT"))


@pytest.mark.contract
def test_the_precise_terms_have_the_same_derivatives_in_both_modes_and_as_a_series():
    """Less the Earth's own attraction, which would hide them."""
    precise = dataclasses.replace(
        Forces.precise(), degree=2, sun=False, moon=False, radiation="ecom"
    )
    field, args = precise.field(EPOCH, 0.0, 600.0), {"ecom": 1e-7 * np.arange(1.0, 6)}
    field = eqx.tree_at(lambda field: field.forces[0].static, field, lambda place: 0 * place)
    x, scale = np.r_[-R, V], np.repeat([1e6, 1e3], 3)

    def acceleration(u):
        return 1e7 * field(100.0, x + scale * u, args)[3:]

    series, reverse = dj.expand(acceleration, np.zeros(6), 2), jax.jit(jax.jacrev(acceleration))
    assert 0.1 < np.abs(series.constant).max() < 100
    np.testing.assert_allclose(series.tensor(1), reverse(np.zeros(6)), rtol=1e-7, atol=1e-9)
    differences = [(reverse(step) - reverse(-step)) / 2e-4 for step in 1e-4 * np.eye(6)]
    np.testing.assert_allclose(series.tensor(2), np.stack(differences, -1), rtol=1e-5, atol=1e-6)
