import erfa
import numpy as np
import pytest

from dajax import InputError
from dajax.astro import Ephemeris, Epoch, convert
from dajax.astro.forces.tables import Sky
from dajax.astro.geometry import frames
from dajax.astro.geometry.bodies import sun_and_moon
from dajax.astro.time import iers

EPOCH = Epoch.parse("2016-02-13T16:00:00")
STATE = Ephemeris(
    "lageos2",
    Epoch.concatenate([EPOCH]),
    [[7526994.072, -9646309.832, 1464110.239]],
    [[3033.794, 1715.265, -4447.659]],
)
# STATE as Orekit 13.1.9 converts it, with its own Earth orientation file.
OREKIT = {
    "EME2000": [7526994.873, -9646309.251, 1464109.952, 3033.79352, 1715.265068, -4447.659301],
    "ITRF": [3173013.29, -11815373.038, 1476312.486, 2607.041305, 163.806114, -4442.987302],
    "TEME": [7559415.887, -9619055.515, 1476331.387, 3034.546213, 1726.007961, -4442.987377],
    "TOD": [7559380.266, -9619083.509, 1476331.387, 3034.552574, 1725.996699, -4442.987377],
    "MOD": [7559413.531, -9619119.889, 1475923.969, 3034.553343, 1726.201752, -4442.907215],
    "PEF": [3173013.377, -11815370.73, 1476330.773, 2607.041041, 163.799166, -4442.987713],
    "CIRS": [7524694.664, -9646241.216, 1476330.773, 3040.747443, 1715.058483, -4442.987713],
}


@pytest.mark.parametrize(
    ("frame", "metres"),
    # The frames of date are conventions that programs read differently, by 0.05 arcsec.
    [
        ("EME2000", 2e-3),
        ("ITRF", 0.03),
        ("PEF", 0.03),
        ("CIRS", 0.02),
        ("TEME", 3),
        ("TOD", 6),
        ("MOD", 6),
    ],
)
def test_frames_agree_with_orekit(frame, metres):
    ours = convert(STATE, frame)
    np.testing.assert_allclose(ours.positions[0], OREKIT[frame][:3], rtol=0, atol=metres)
    np.testing.assert_allclose(ours.velocities[0], OREKIT[frame][3:], rtol=0, atol=2e-3 * metres)


@pytest.mark.parametrize("frame", OREKIT)
def test_a_round_trip_keeps_state_and_covariance(frame):
    root = np.random.default_rng(0).normal(size=(1, 6, 6))
    start = Ephemeris(
        "a", STATE.epochs, STATE.positions, STATE.velocities, covariances=root @ root.mT
    )
    back = convert(convert(start, frame))
    np.testing.assert_allclose(back.positions, start.positions, rtol=0, atol=1e-7)
    np.testing.assert_allclose(back.velocities, start.velocities, rtol=0, atol=1e-10)
    np.testing.assert_allclose(back.covariances, start.covariances, atol=1e-12)


def test_a_covariance_turns_with_its_state():
    offset = np.array([30.0, -20, 10, 0.1, 0.2, -0.3])
    moved = Ephemeris(
        "a",
        STATE.epochs,
        STATE.positions + offset[:3],
        STATE.velocities + offset[3:],
        covariances=np.outer(offset, offset)[None],
    )
    a, b = convert(STATE, "ITRF"), convert(moved, "ITRF")
    turned = np.r_[b.positions[0] - a.positions[0], b.velocities[0] - a.velocities[0]]
    np.testing.assert_allclose(b.covariances[0], np.outer(turned, turned), rtol=1e-6)


@pytest.mark.parametrize(
    ("declared", "frame"),
    [
        ("IGb14", "ITRF"),
        ("ITRF-97", "ITRF"),
        ("SLR08", "ITRF"),
        ("j2000", "EME2000"),
        ("ICRF", "GCRF"),
    ],
)
def test_frames_as_files_name_them(declared, frame):
    assert frames.frame_name(declared) == frame


def test_other_frames_and_centres_are_refused():
    with pytest.raises(InputError, match=r"'RTN'.*EME2000"):
        convert(STATE, "RTN")
    with pytest.raises(InputError, match="MARS"):
        convert(Ephemeris("a", STATE.epochs, STATE.positions, center="MARS"))


def test_the_sky_table_equals_the_series_it_was_made_from():
    sky = Sky(EPOCH, -5000.0, 86400.0)
    for t in np.r_[-5000, 0, 14400, 86400, np.random.default_rng(0).uniform(0, 86400, 4)]:
        epoch = EPOCH + t
        tt, observed = epoch.julian("TT"), iers.orientation(sum(epoch.julian("TAI")) - 2400000.5)
        x, y, _ = erfa.xys06a(*tt)
        x, y = x + observed.nutation_x, y + observed.nutation_y
        exact = erfa.c2txy(*tt, *epoch.julian("UT1"), x, y, observed.pole_x, observed.pole_y)
        to_itrf, *bodies, _ = sky(t)
        np.testing.assert_allclose(to_itrf, exact, rtol=0, atol=2e-11)
        np.testing.assert_allclose(bodies, sun_and_moon(epoch), rtol=0, atol=0.1)


def test_the_sky_is_nan_beyond_its_span_and_keeps_its_shape_for_other_dates():
    sky = Sky(EPOCH, 0.0, 86400.0)
    assert np.isnan(sky(-86400.0).sun).all() and np.isnan(sky(1e9).to_itrf).all()
    assert Sky(EPOCH + 1e8, 0.0, 3e5).table.coefficients.shape == sky.table.coefficients.shape


def test_sun_and_moon_agree_with_de440():
    sun, moon = sun_and_moon(EPOCH)
    assert np.linalg.norm(sun - [119736286688, -79345025654, -34397768352]) < 2e4
    assert np.linalg.norm(moon - [310176035, 189374128, 58187691]) < 2e4
