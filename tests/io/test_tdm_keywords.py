"""Each keyword of a TDM that changes what a value means is applied, or counted in a note."""

import numpy as np
import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Epoch

LIGHT = 299792458.0
START = Epoch.parse("2021-03-14T00:00:00")
PAIR = [("ANGLE_1", 0, 120), ("ANGLE_2", 0, 40)]
RANGE = [("RANGE", 0, 1500)]


def segment(data, names=("Hill", "Probe", "Vale"), **metadata):
    metadata = {"TIME_SYSTEM": "UTC", "ANGLE_TYPE": "AZEL"} | metadata
    metadata |= {f"PARTICIPANT_{n}": name for n, name in enumerate(names, 1)}
    return [
        *("META_START", *(f"{key} = {value}" for key, value in metadata.items()), "META_STOP"),
        *("DATA_START", *(f"{k} = {(START + t).iso()} {value}" for k, t, value in data)),
        "DATA_STOP",
    ]


@pytest.fixture
def read(written):
    return lambda lines, **hints: io.read(written("CCSDS_TDM_VERS = 2.0", *lines), **hints)


@pytest.mark.parametrize(
    ("path", "unit", "value", "microseconds"),
    [
        ("1,2,1", "s", 2 * 1.5e6 / LIGHT + 15e-6, 0),
        ("1,2,1", "km", 1500, 15 / 2),
        ("2,1", "km", 1500, 4 + 2),
        ("1,2", "km", 1500, 1 + 8),
    ],
)
def test_every_delay_on_the_path_leaves_the_range(read, path, unit, value, microseconds):
    delays = {"TRANSMIT_DELAY_1": 1e-6, "RECEIVE_DELAY_1": 2e-6, "RECEIVE_DELAY_3": 1.0}
    delays |= {"TRANSMIT_DELAY_2": 4e-6, "RECEIVE_DELAY_2": 8e-6}
    lines = segment([("RANGE", 0, value)], PATH=path, RANGE_UNITS=unit, **delays)
    (ranges,) = read(lines, station="Hill").series
    assert ranges.station == "Hill"
    assert ranges.values[0, 0] == pytest.approx(1.5e6 - 1e-6 * microseconds * LIGHT, abs=1e-6)


@pytest.mark.parametrize(
    ("path", "station", "object"),
    [("1,2,3", "Vale", "Probe"), ("3,2,1", "Hill", "Probe"), ("3,1,2,3", "Vale", "Probe")],
)
def test_angles_belong_to_the_last_leg(read, path, station, object):
    delays = {"RECEIVE_DELAY_1": 0.25, "RECEIVE_DELAY_3": 0.5}
    (angles,) = read(segment(PAIR, PATH=path, **delays)).series
    assert (angles.station, angles.object, angles.path) == (station, object, "downlink")
    assert angles.epochs[0] - START == {"Hill": -0.25, "Vale": -0.5}[station]


@pytest.mark.parametrize(("written_as", "angles"), [(95, [300, 85]), (350, [120, -10])])
def test_a_second_angle_may_run_all_the_way_round(read, written_as, angles):
    (series,) = read(segment([("ANGLE_2", 0, written_as), PAIR[0]], PATH="2,1")).series
    np.testing.assert_allclose(np.degrees(series.values), [angles])


@pytest.mark.parametrize(
    ("data", "metadata", "words", "count"),
    [
        (PAIR + RANGE, {"DATA_QUALITY": "degraded"}, "DEGRADED", 3),
        (PAIR, {"DATA_QUALITY": "VALIDATED"}, "DATA_QUALITY", 0),
        (RANGE, {"CORRECTION_RANGE": 1}, "CORRECTIONS_APPLIED is missing", 1),
        (RANGE, {"RANGE_UNIT": "s"}, "'RANGE_UNIT' is not a keyword", 1),
        (RANGE, {"PATH": "2,1"}, "either clock", 1),
        (PAIR, {"PATH": ""}, "the station is 'Hill'", 2),
        (PAIR, {"CORRECTION_ABERRATION_DIURNAL": 1e-4}, "DIURNAL", 2),
        (PAIR, {"ANGLE_TYPE": "RADEC", "REFERENCE_FRAME": "ITRF2000"}, "hour angle", 1),
        ([("DOPPLER_INTEGRATED", 0, 1)], {"INTEGRATION_INTERVAL": 60}, "so it is MIDDLE", 1),
        ([("DOPPLER_INTEGRATED", 0, 1)], {"INTEGRATION_INTERVAL": 600}, "J2 alone", 1),
    ],
)
def test_doubts_are_noted_with_their_count(read, counted, data, metadata, words, count):
    assert counted(read(segment(data, **{"PATH": "1,2,1"} | metadata)), words) == count


@pytest.mark.parametrize(
    ("data", "metadata"),
    [
        (PAIR + RANGE, {"MODE": "SINGLE_DIFF", "PATH": "2,1"}),
        (PAIR, {"PATH_1": "2,1", "PATH_2": "2,3"}),
        (PAIR, {"PATH": "1,2,3", "TIMETAG_REF": "TRANSMIT"}),
        (RANGE, {"PATH": "1,2,1", "RANGE_MODE": "ONE_WAY"}),
    ],
)
def test_other_observables_are_not_taken_for_these(read, data, metadata):
    contents = read(segment(data, **metadata))
    assert not contents.series and sum(map(len, contents.unmodelled)) == len(data)


def test_a_unit_that_is_not_the_standards_is_refused(read, sample):
    with pytest.raises(InputError, match="CORRECTION_RANGE is in 'm'"):
        read(segment(RANGE, PATH="1,2,1", CORRECTION_RANGE="500 [m]"))
    with pytest.raises(InputError, match="ANGLE_1 is in 'rad'"):
        io.read(sample("pass.xml", change=lambda t: t.replace("<ANGLE_1", '<ANGLE_1 units="rad"')))


def test_green_light_is_not_radio(read):
    assert read(segment(RANGE, PATH="1,2,1", TRANSMIT_BAND="GREEN")).series[0].wavelength == 532e-9


WEATHER = [("PRESSURE", -10, 900), ("PRESSURE", 30, 904), ("TEMPERATURE", 5, 270)]


@pytest.mark.parametrize("apart", [False, True])
def test_weather_is_interpolated_to_its_stations_measurements(read, counted, apart):
    air, ranges = [*WEATHER, ("RHUMIDITY", 0, 80)], [*RANGE, ("RANGE", 86400, 1600)]
    lines = segment(ranges + air * (not apart), PATH="1,2,1") + segment(RANGE, PATH="3,2,3")
    contents = read(lines + segment(air, ["HILL"]) * apart)
    hill, vale = contents.series
    np.testing.assert_allclose(hill.weather, [[90100, 270, 0.8], [np.nan] * 3])
    assert vale.weather is None and not contents.unmodelled
    assert (counted(contents, "PRESSURE is applied"), counted(contents, "too old")) == (2, 1)


def test_weather_that_is_impossible_or_of_no_use_is_counted(read):
    lines = segment([*RANGE, ("TEMPERATURE", 0, 15)], PATH="1,2,1") + segment(WEATHER[:2], ["Vale"])
    contents = read(lines)
    assert contents.series[0].weather is None
    assert {u.what: len(u) for u in contents.unmodelled} == {"TEMPERATURE": 1, "PRESSURE": 2}


@pytest.mark.parametrize(
    ("names", "shift"),
    [(["Hill", "UTC"], 0.3), (["UTC-NIST", "Hill"], -0.3), (["Hill", "Vale"], 0)],
)
def test_a_stations_clock_corrects_its_time_tags(read, names, shift):
    clock = [("CLOCK_BIAS", -100, 0.2), ("CLOCK_DRIFT", -100, 1e-3), ("CLOCK_BIAS", 50, 9.0)]
    contents = read(segment(clock, names) + segment(RANGE, PATH="1,2,1"))
    assert contents.series[0].epochs[0] - START == pytest.approx(shift)
    assert sum(map(len, contents.unmodelled)) == (0 if shift else 3)
