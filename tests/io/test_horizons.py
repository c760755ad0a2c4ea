import json
import re

import numpy as np
import pytest

from dajax import astro, io
from dajax._base.errors import InputError

NAME, AU, DAY = "horizons.txt", 149597870700.0, 86400.0
POSITION, VELOCITY = np.array([7000500.0, -1000, 2000]), np.array([250.0, 7500, -125])


def with_commas(text):
    head, rest = text.split("$$SOE\n")
    columns = "JDTDB, Calendar Date (TDB), X, Y, Z, VX, VY, VZ,"
    rows = re.sub(r" TDB\n|\s+V?[XYZ] ?=", ",", rest).replace(" = ", ", ").replace(",,", ",")
    return re.sub(r"JDTDB\n.*\n.*", columns, head) + "$$SOE\n" + rows


def test_a_table_is_read_in_its_time_scale(sample):
    contents = io.read(sample(NAME))
    (states,) = contents.series
    assert (contents.format, states.object, contents.aliases) == (
        "Horizons",
        "Probe",
        {"-999": "Probe"},
    )
    assert list(states.epochs.iso("TDB", 4)) == [f"2021-03-04T00:0{m}:00.0000" for m in "01"]
    np.testing.assert_array_equal([states.positions[0], states.velocities[0]], [POSITION, VELOCITY])
    (in_utc,) = io.read(sample(NAME, {"JDTDB": "JDUT", " TDB": " UTC"})).series
    np.testing.assert_allclose(in_utc.epochs - states.epochs, 69.184, atol=2e-3)


@pytest.mark.parametrize(
    "change",
    [
        with_commas,
        lambda text: json.dumps({"signature": {"version": "1.2"}, "result": text}),
        lambda text: re.sub(r"V?[XYZ] ?=", " ", text),
    ],
    ids=["commas", "JSON", "no labels"],
)
def test_every_layout_reads_alike(sample, digest, change):
    assert digest(sample(NAME, change=change)) == digest(sample(NAME))


@pytest.mark.parametrize(("units", "length", "time"), [("KM-D", 1e3, DAY), ("AU-D", AU, DAY)])
def test_units(sample, units, length, time):
    (states,) = io.read(sample(NAME, {"KM-S": units})).series
    np.testing.assert_allclose(states.positions[0], POSITION / 1e3 * length)
    np.testing.assert_allclose(states.velocities[0], VELOCITY / 1e3 * length / time)


def test_the_ecliptic_and_the_moon(sample):
    (states,) = io.read(sample(NAME, {": ICRF": ": Ecliptic of J2000.0"})).series
    (x, y, z), tilt = POSITION, np.radians(23.4392911)
    expected = [x, y * np.cos(tilt) - z * np.sin(tilt), y * np.sin(tilt) + z * np.cos(tilt)]
    np.testing.assert_allclose(astro.convert(states).positions[0], expected, atol=1e-4)
    assert io.read(sample(NAME, {"Earth (399)": "Moon (301)"})).series[0].center == "MOON"


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"GEOMETRIC": "ASTROMETRIC"}, "line 9.*VEC_CORR=NONE"),
        ({"BODY CENTER": "Greenwich"}, "the centre is a site"),
        ({"KM-S": "MI-H"}, "KM-S, KM-D or AU-D"),
        ({": ICRF": ": FK4/B1950.0"}, "ask for the ICRF"),
        ({"Output units": "Units"}, "lacks 'Output units'"),
        ({"$$EOE": ""}, "cut off"),
        ({" VZ=-1.249000000000000E-01": ""}, "line 20.*lacks VZ"),
        ({"Mar-04 00:01": "Mar-05 00:01"}, "disagree"),
        ({"   X     Y     Z": " EC QR IN"}, "ask Horizons for a vector table"),
    ],
)
def test_what_cannot_be_used_is_named(sample, edits, words):
    with pytest.raises(InputError, match=words):
        io.read(sample(NAME, edits))


def test_two_real_tables_in_other_units_and_frames_agree(data):
    """They are of different navigation solutions, so only to some kilometres."""
    paths = (data(f"artemis2/{x}.txt") for x in ("horizons_results-earth", "artemis2-horizons-gap"))
    ecliptic, equatorial = (io.read(path).series[0] for path in paths)
    assert (len(ecliptic), ecliptic.frame) == (2568, "ECLIPJ2000")
    rows = np.flatnonzero(np.abs(ecliptic.epochs - equatorial.epochs[400]) < 301)[:2]
    times = ecliptic.epochs[rows] - equatorial.epochs[400]
    between = [np.interp(0, times, axis) for axis in astro.convert(ecliptic[rows]).positions.T]
    assert np.linalg.norm(between - equatorial.positions[400]) < 5e3


def test_the_jump_in_a_real_ephemeris_is_noted(data):
    (note,) = [x for x in io.read(data("artemis2/artemis2-oem.asc")).notes if "jump" in x]
    assert re.search(r"joined: 8[78]\.\d km just after 2026-04-05T14:59:0[56]", note)


def test_an_old_table_leaves_the_name_of_its_dates_blank(sample):
    def as_old_table(text):
        row = "2459277.5, A.D. 2021-Mar-04 00:00:00.0000, 7000, 1, 2, 0.25, 7.5, 0,"
        return (
            f"{text[: text.index('JDTDB')]}JDCT ,   , X, Y, Z, VX, VY, VZ,\n$$SOE\n{row}\n$$EOE\n"
        )

    (state,) = io.read(sample("horizons.txt", change=as_old_table)).series
    assert state.states.tolist() == [[7e6, 1e3, 2e3, 250, 7500, 0]]
