"""Tables of records print as one line, since a file may hold thousands of rows."""

import numpy as np

from dajax import astro

EPOCHS = astro.Epoch.parse("2024-03-01") + 60.0 * np.arange(3)
ONES = np.ones((3, 3))


def test_an_ephemeris_prints_what_it_holds():
    positions = astro.Ephemeris("probe", EPOCHS, ONES, frame="ITRF")
    span = "2024-03-01T00:00:00 to 2024-03-01T00:02:00 UTC"
    assert repr(positions) == f"Ephemeris(probe: 3 positions in ITRF, {span})"
    assert repr(positions[:0]) == "Ephemeris(probe: 0 positions in ITRF)"
    covariances = np.tile(np.eye(6), (3, 1, 1))
    states = astro.Ephemeris("probe", EPOCHS, ONES, ONES, center="MOON", covariances=covariances)
    assert f"3 states with covariances in GCRF about MOON, {span}" in repr(states)


def test_a_record_from_before_1972_prints_in_tai():
    early = astro.Tracking("probe", astro.Epoch.parse(["1965-01-01"], "TAI"), "A", "range", [[1e6]])
    assert repr(early) == "Tracking(probe: 1 of range from A, 1965-01-01T00:00:00 TAI)"
