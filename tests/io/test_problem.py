"""`OrbitProblem.from_files` with Python's objects. tests/cli has the same keys as text."""

import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dajax as dj
from dajax import astro, io
from tests.io.element_lines import two_lines

RADAR = Path(__file__).parents[2] / "configs" / "radar.csv"
SAMPLES = Path(__file__).parent / "samples"
SITES = {"North": (64, -147, 200), "East": (36, 138, 900), "West": (40, -4, 700)}
STATIONS = {name: astro.Station.geodetic(name, *place) for name, place in SITES.items()}
START = astro.Epoch.parse("2024-03-01")
TRUTH = astro.Ephemeris(
    "truth", START + np.zeros(1), [[5.2e6, 1.1e6, 5.6e6]], [[-4300, -3300, 4700]]
)


class Leak(astro.Force):
    parameters = (astro.Parameter("leak", 0.0, prior_std=1e-4),)

    def acceleration(self, t, position, velocity, args):
        return args["leak"] * velocity


def radar(**keys):
    keys = {"stations": STATIONS, "forces": "j2", "guess": TRUTH} | keys
    return astro.OrbitProblem.from_files(RADAR, **keys)


@pytest.mark.parametrize(
    "start",
    [
        START,
        datetime.datetime(2024, 3, 1),
        datetime.date(2024, 3, 1),
        np.datetime64("2024-03-01T00:00:00"),
        pd.Timestamp("2024-03-01T09:00", tz="Asia/Tokyo"),
    ],
)
def test_times_may_be_dates_and_durations(start):
    ahead = np.timedelta64(2, "h")
    orbit = radar(start=start, hours=datetime.timedelta(hours=3), predict_hours=ahead)
    assert (orbit.epoch, len(orbit.epochs)) == (START, 36)
    assert [len(series) for series in orbit.held_back] == [5, 5]
    assert len(radar(step=pd.Timedelta("1h")).epochs) == len(radar(step=3600).epochs) < 20


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"forces": astro.Forces.j2(), "degree": 4}, "leave the order of these `forces` at 0"),
        ({"gate": 0.99}, r"fit_orbit\(orbit, gate=\)"),
        ({"args": {"cr": 1.0}}, "`parameters=`"),
        ({"guess": TRUTH.states[0]}, "an array has no date"),
    ],
)
def test_a_misplaced_key_is_refused_with_the_fix(keys, message):
    with pytest.raises(dj.InputError, match=message):
        radar(**keys)


def test_files_may_be_a_list():
    orbit = astro.OrbitProblem.from_files([RADAR], stations=STATIONS, forces="j2", guess=TRUTH)
    assert orbit.inputs == radar().inputs


def test_with_nothing_held_back_there_are_no_errors_of_prediction():
    orbit = radar()
    assert orbit.held_back == orbit.residuals(orbit.guess, orbit.held_back) == []


def test_stations_may_mix_objects_text_and_tables():
    east = dict(zip(("latitude", "longitude", "height"), SITES["East"], strict=True), name="east")
    mixed = radar(stations=[STATIONS["North"], east, "West=40,-4,700"])
    np.testing.assert_array_equal(mixed.arc.sites.position, radar().arc.sites.position)


def test_forces_may_be_an_object_whose_parameters_go_by_name():
    forces = dataclasses.replace(astro.Forces.j2(), extra=[Leak()], drag=True)
    keys = {"parameters": {"leak": 2e-9, "azel_bias": np.array([0.5, 0])}, "prior_std": {"leak": 3}}
    orbit = radar(forces=forces, estimate=["leak", "azel_bias"], area_to_mass=0.02, **keys)
    assert orbit.forces == dataclasses.replace(forces, area_to_mass=0.02)
    np.testing.assert_allclose(orbit.guess[6:9], [2e-9, np.radians(0.5), 0])
    assert orbit.prior.std[6] == pytest.approx(3)


def test_burns_may_be_objects_or_dates():
    known = astro.Manoeuvre(START + 600.0, [0, 1, 0])
    dates = [START + 1200.0, np.datetime64("2024-03-01T01:00"), datetime.datetime(2024, 3, 1, 2)]
    first, *others = radar(manoeuvres=[known, *dates]).manoeuvres
    assert first is known and all(burn.estimated for burn in others)
    assert [burn.epoch - START for burn in others] == [1200, 3600, 7200]


def test_a_typical_process_noise_follows_the_forces():
    assert radar().predictor.motion.process_noise == 0
    assert radar(process_noise="typical").predictor.motion.process_noise == 1e-7


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"hour": 3}, "unknown key 'hour'; did you mean 'hours'"),
        ({"estimate": "leak"}, "unknown name 'leak'"),
        ({"forces": Leak()}, "unknown forces"),
        ({"forces": astro.Forces.j2(), "process_noise": "typical"}, "give a number"),
        ({"guess": []}, "guess"),
        ({"stations": [STATIONS["North"]]}, "no coordinates.*keyword is `stations`"),
        ({"start": START + np.zeros(2)}, "one instant"),
        ({"hours": -datetime.timedelta(hours=1)}, "'hours'"),
    ],
)
def test_a_bad_key_is_named(keys, cause):
    with pytest.raises(dj.InputError, match=cause):
        radar(**keys)


def test_a_guess_may_be_element_sets_of_which_the_objects_nearest_is_taken(tmp_path):
    path = tmp_path / "sets.tle"
    path.write_text(f"Probe\n{two_lines('00123')}Other\n{two_lines('00124', motion=14.0)}")
    own, other = io.read_element_sets(path)
    older = dataclasses.replace(other, names=own.names, number=123, epoch=own.epoch - 9e6)
    expected = astro.convert(own.propagate(START)).states[0]
    contents = io.read(RADAR)
    for guess in (own, [older, other, own]):
        direct = astro.OrbitProblem(contents, STATIONS, forces=astro.Forces.j2(), guess=guess)
        for orbit in (direct, radar(guess=guess), radar(guess=path)):
            np.testing.assert_allclose(orbit.guess, expected, rtol=1e-12)
            assert [note.code for note in orbit.notes].count("element_set_guess") == 1
    strangers = [other, dataclasses.replace(own, names=("Third",))]
    with pytest.raises(dj.InputError, match="no object 'Probe'"):
        astro.OrbitProblem(contents, STATIONS, guess=strangers)
    with pytest.raises(dj.InputError, match="from_files"):
        astro.OrbitProblem(contents, STATIONS, guess=str(path))


def test_select_finds_an_object_in_files_by_any_of_its_names():
    orbit = io.read(SAMPLES / "orbit.sp3")
    (coded,) = astro.select(orbit, "LAGEOS-1")
    assert coded.object == "L51"
    named = dataclasses.replace(coded, object="lageos1")
    ranging = dataclasses.replace(
        orbit, series=(named,), unmodelled=(), aliases={"8820": "lageos1"}
    )
    assert [one.object for one in astro.select([orbit, ranging], "8820")] == 2 * ["lageos1"]
    with pytest.raises(dj.InputError, match="several objects"):
        astro.select(orbit)


def test_records_and_residuals_make_tables_with_dates():
    dates = pd.DatetimeIndex(["2024-03-01T00:00:00", "2024-03-01T00:01:00.5"], tz="UTC")
    positions = [[1.0, 2, 3], [4, 5, 6]]
    table = astro.Ephemeris("a", dates, positions, std=0.5).to_dataframe()
    assert list(table.index) == list(dates) and table.index.name == "time"
    assert table.iloc[1].to_dict() == {"x": 4, "y": 5, "z": 6} | {f"{x}_std": 0.5 for x in "xyz"}
    covariances = np.tile(np.diag(np.arange(6.0) ** 2), (2, 1, 1))
    states = astro.Ephemeris("a", dates, positions, 7.0, covariances=covariances)
    assert states.to_dataframe()[["vz", "vz_std"]].to_numpy().tolist() == 2 * [[7, 5]]
    assert states.to_dataframe("TAI").index[0] == pd.Timestamp("2024-03-01T00:00:37")

    angles = np.array([[0.1, 0.2], [0.3, 0.4]])
    for series in (
        astro.Tracking("a", dates, "East", "azel", angles),
        astro.Residuals("a", astro.Epoch.parse(dates), "azel", "East", angles),
    ):
        row = series.to_dataframe().loc[dates[1]]
        assert row.to_dict() == {"azimuth": 0.3, "elevation": 0.4, "station": "East"}
