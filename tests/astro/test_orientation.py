"""Dates at which the Earth's orientation is only predicted, or not even that."""

import dataclasses

import numpy as np
import pytest

import dajax as dj
from dajax import astro
from dajax.astro import Epoch
from dajax.astro.time import iers
from tests.astro.simulated import GEOSTATIONARY, LOW, says

STEPS = 900.0 * np.arange(12)
COV = np.diag([1.0] * 3 + [1e-8] * 3)


def fixed(days):
    """A geostationary object, some days after the last observed orientation."""
    epochs = Epoch.from_mjd(iers.last_observed_day() + days) + STEPS
    positions = np.tile([42164.69e3, 0, 0], (len(STEPS), 1))
    return astro.Ephemeris("probe", epochs, positions, 0.0, frame="ITRF", covariances=[COV] * 12)


def along_track_std(rows):
    along = rows.velocities[0] / np.linalg.norm(rows.velocities[0])
    return np.sqrt(along @ rows.covariances[0, :3, :3] @ along)


def test_a_conversion_takes_in_the_error_of_the_prediction_and_gives_it_back():
    assert along_track_std(astro.convert(fixed(-10))) == pytest.approx(1)
    inertial = astro.convert(fixed(180), "EME2000")
    # The bulletin of March 2026 was 0.104 s off after 180 days, which is 318 m at this height.
    assert 318 / 3 < along_track_std(inertial) < 318
    np.testing.assert_allclose(astro.convert(inertial, "ITRF").covariances[0], COV, atol=1e-9)


@pytest.mark.parametrize(
    ("days", "frame", "uncertain"), [(180, "ITRF", 1), (180, "GCRF", 0), (-9, "ITRF", 0)]
)
def test_an_orbit_from_earth_fixed_records_is_as_uncertain_as_their_axes(days, frame, uncertain):
    records = astro.convert(fixed(days), frame)
    orbit = astro.OrbitProblem(records, forces=astro.Forces.j2(), guess=records)
    rows = orbit.ephemeris(astro.convert(records).states, [COV] * 12)
    assert says(orbit.notes, "orientation is predicted") == uncertain
    assert (along_track_std(rows) > 100) == uncertain
    np.testing.assert_allclose(
        astro.convert(rows, frame).covariances[0].diagonal()[:3], 1, atol=0.1
    )


def test_after_the_table_only_what_turns_with_the_earth_is_refused():
    epochs = Epoch.from_mjd(iers.last_day() + 1000) + STEPS[:1]
    state = astro.Ephemeris("probe", epochs, [LOW[:3]], [LOW[3:]], frame="TEME")
    # The true equator and mean equinox is within the nutation of the true equator and equinox.
    np.testing.assert_allclose(astro.convert(state, "TOD").positions, state.positions, atol=700)
    orbit = astro.OrbitProblem(state, forces=astro.Forces.precise(), guess=state)
    assert says(orbit.notes, "hold its last values")
    field = orbit.forces.field(epochs[0], 0.0, 1.0)
    assert np.isfinite(field.sky.table.coefficients[1]).all()
    with pytest.raises(dj.InputError, match="outside the Earth orientation table"):
        astro.convert(dataclasses.replace(state, positions=[GEOSTATIONARY[:3]]), "ITRF")
