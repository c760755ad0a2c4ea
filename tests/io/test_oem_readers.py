"""What dajax writes, as other programs read and interpolate it."""

import dataclasses
import re

import numpy as np
import pytest

from dajax import InputError, astro, io
from dajax.astro.geometry.states import concatenate
from tests.astro import reference_orbit, simulated
from validation.orbit_simulation import EPOCH

GRID = 300.0 * np.arange(31)
# Among them are times just before, within and just after the burns.
BETWEEN = np.sort(np.r_[np.arange(70.0, 9000.0, 410.0), 3099.0, 3101.0, 6130.0, 6165.0])


@pytest.fixture(scope="module")
def burning():
    """An orbit at the default step through an impulse and a longer burn, and its states between."""
    burns = [
        astro.Manoeuvre(EPOCH + 3100.0, [0, 2.0, 0.5]),
        astro.Manoeuvre(EPOCH + 6100.0, [1.0, -3.0, 0], duration=60.0),
    ]
    guess = simulated.as_guess(simulated.LOW)
    orbit = simulated.problem(simulated.positions()[0], manoeuvres=burns, guess=guess)
    cov = np.diag([4.0] * 3 + [1e-4] * 3)
    return [orbit.propagate(simulated.LOW, EPOCH + times, cov) for times in (GRID, BETWEEN)]


@pytest.mark.contract
def test_dajax_interpolates_up_to_a_burn_in_memory_and_from_the_file(burning, tmp_path):
    rows, expected = burning
    io.write_oem(tmp_path / "a", astro.convert(rows, "ITRF"))
    parts = io.read(tmp_path / "a").series
    assert [part.epochs[0] - EPOCH for part in parts] == pytest.approx([0, 3100, 6100, 6160])
    within = [(expected.epochs > x.epochs[0]) & (expected.epochs < x.epochs[-1]) for x in parts]
    read = concatenate([x.at(expected.epochs[own]) for x, own in zip(parts, within, strict=True)])
    for found in (rows.at(expected.epochs), astro.convert(read)):
        np.testing.assert_allclose(found.states, expected.states, rtol=0, atol=0.01)
        scale = np.abs(expected.covariances).max(axis=(1, 2), keepdims=True)
        np.testing.assert_allclose(
            found.covariances / scale, expected.covariances / scale, atol=1e-4
        )


@pytest.mark.contract
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_the_oem_package_interpolates_through_burns(burning, tmp_path, version):
    oem = pytest.importorskip("oem")
    time = pytest.importorskip("astropy.time")
    rows, expected = burning
    rows = rows if version == "2.0" else dataclasses.replace(rows, covariances=None)
    io.write_oem(tmp_path / "a", rows, "TAI")
    message = oem.OrbitEphemerisMessage.open(tmp_path / "a")
    assert message.version == version
    found = [message(time.Time(text, scale="tai")) for text in expected.epochs.iso("TAI")]
    errors = np.linalg.norm([1e3 * x.position for x in found] - expected.positions, axis=1)
    # It ignores the velocities. The remainder of its polynomial is 0.013 r (n h)^8 at an end, or
    # 11 m, and a twelfth of that in the middle. J2 doubles both.
    assert errors.max() < 25 and np.median(errors) < 2.5
    if version == "2.0":
        np.testing.assert_allclose(1e6 * message.covariances[3].matrix, rows.covariances[3])


def test_a_filter_s_estimates_are_not_interpolated_across_a_burn(tmp_path):
    record, truth = simulated.positions()
    burn = astro.Manoeuvre(EPOCH + 3100.0, [0, 1e-4, 0])
    orbit = simulated.problem(record, manoeuvres=burn, guess=simulated.as_guess(simulated.LOW))
    estimates = orbit.ephemeris(truth(simulated.EVERY_FIVE_MINUTES))
    io.write_oem(tmp_path / "a", estimates)
    assert [len(part) for part in io.read(tmp_path / "a").series] == [11, 37]
    with pytest.raises(InputError, match="a burn lies between"):
        estimates.at(EPOCH + 3200.0)


def test_the_passes_of_a_filter_and_its_forecast_are_segments(tmp_path):
    seconds = 10.0 * np.arange(30)
    times = np.r_[seconds, 5000 + seconds, 5290 + GRID[1:12]]
    rows = reference_orbit.orbit(simulated.LOW, times[-1])(times)
    rows.positions[:60] += np.random.default_rng(0).normal(0, 5, (60, 3))
    io.write_oem(tmp_path / "a", rows)
    spans = [(x.epochs - rows.epochs[0])[[0, -1]] for x in io.read(tmp_path / "a").series]
    np.testing.assert_allclose(spans, [[0, 290], [5000, 5290], [5290, 8590]])

    times = np.r_[120.0 * np.arange(8), 1800 + 120.0 * np.arange(8)]
    rows = reference_orbit.orbit(simulated.LOW, times[-1])(times)
    rows.positions[:] += np.random.default_rng(0).normal(0, 20, (16, 3))
    io.write_oem(tmp_path / "a", rows)
    assert [len(part) for part in io.read(tmp_path / "a").series] == [8, 8]


@pytest.mark.parametrize("frame", ["MOD", "TOD", "ECLIPJ2000"])
def test_a_state_about_the_moon_stays_about_the_moon(tmp_path, frame):
    lunar = astro.Ephemeris("probe", [EPOCH], 2e6, 900.0, frame=frame, center="Luna")
    io.write_oem(tmp_path / "a", lunar)
    (read,) = io.read(tmp_path / "a").series
    assert (read.center, read.frame) == ("MOON", "EME2000")
    np.testing.assert_allclose(astro.convert(read, frame, center="MOON").states, lunar.states)


@pytest.fixture(scope="module")
def orekit():
    """A function from a file and instants to the GCRF positions that Orekit finds there."""
    data = pytest.importorskip("nstk_data")
    pytest.importorskip("orekit_jpype").initVM()
    from orekit_jpype.pyhelpers import setup_orekit_data

    setup_orekit_data(
        re.sub(r"__init__\.py$", "orekit-data", data.__file__), from_pip_library=False
    )
    from org.orekit.data import DataSource
    from org.orekit.files.ccsds.ndm import ParserBuilder
    from org.orekit.frames import FramesFactory
    from org.orekit.time import AbsoluteDate, TimeScalesFactory

    def positions(path, epochs):
        message = ParserBuilder().buildOemParser().parseMessage(DataSource(str(path)))
        (satellite,) = message.getSatellites().values()
        propagator = satellite.getPropagator()
        dates = [AbsoluteDate(text, TimeScalesFactory.getTAI()) for text in epochs.iso("TAI", 9)]
        states = [propagator.propagate(date).getPosition(FramesFactory.getGCRF()) for date in dates]
        return np.array([list(state.toArray()) for state in states])

    return positions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "center", "scale", "metres"),
    [
        *[
            (frame, "EARTH", "UTC", 0.01)
            for frame in ("GCRF", "EME2000", "ECLIPJ2000", "MOD", "CIRS")
        ],
        ("GCRF", "EARTH", "BDT", 0.01),
        # Programs differ by their Earth orientation, their nutation and their ephemeris.
        *[(frame, "EARTH", "TT", 5.0) for frame in ("ITRF", "PEF", "TEME", "TOD", "ICRF")],
        *[(frame, "MOON", "TT", 50.0) for frame in ("ICRF", "GCRF", "MOD")],
    ],
)
@pytest.mark.parametrize("covariances", [True, False])
def test_orekit_interpolates_through_burns(
    orekit, burning, tmp_path, frame, center, scale, metres, covariances
):
    rows, expected = burning
    rows = rows if covariances else dataclasses.replace(rows, covariances=None)
    io.write_oem(tmp_path / "a", astro.convert(rows, frame, center=center), scale)
    errors = np.linalg.norm(orekit(tmp_path / "a", expected.epochs) - expected.positions, axis=1)
    assert errors.max() < metres


@pytest.mark.slow
@pytest.mark.parametrize("rows", [slice(2), slice(5), slice(11)])
def test_orekit_reads_short_segments(orekit, burning, tmp_path, rows):
    """Eleven rows end just before the impulse."""
    part = burning[0][rows]
    io.write_oem(tmp_path / "a", part)
    np.testing.assert_allclose(
        orekit(tmp_path / "a", part.epochs), part.positions, rtol=0, atol=1e-3
    )
