"""Artemis II, by NASA's ephemeris and the tables of JPL's Horizons."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dajax as dj
from dajax import astro, io
from dajax.astro import Epoch
from dajax.astro.geometry import bodies
from dajax.cli.config.schema import read_table
from tests.astro.simulated import says
from tests.astro.test_forces import rate

slow = pytest.mark.slow
START = Epoch.parse("2026-04-06T12:20:00")


@pytest.fixture(scope="module")
def flyby(data):
    records = io.read(data("artemis2/artemis2-oem.asc")).series
    return astro.select(records, start=START, hours=24)[0]


def test_about_the_moon_the_flyby_has_its_published_height(flyby):
    lunar = astro.convert(flyby, center="MOON")
    distances = np.linalg.norm(lunar.positions, axis=1)
    assert distances.min() == pytest.approx(8282e3, abs=5e3)
    back = astro.convert(lunar, "EME2000")
    np.testing.assert_allclose(back.velocities, flyby.velocities, atol=1e-6)
    with pytest.raises(dj.InputError, match="centred on Mars"):
        astro.convert(dataclasses.replace(flyby, center="Mars"))


@slow
@pytest.mark.parametrize("center", ["EARTH", "MOON"])
def test_a_fit_follows_the_flyby(flyby, center):
    orbit = astro.OrbitProblem(astro.convert(flyby, center=center))
    (residuals,) = astro.fit_orbit(orbit).residuals
    assert len(residuals.values) == 360 and np.linalg.norm(residuals.values, axis=1).max() < 1e3
    assert says(orbit.notes, "de421 places the Moon")


@slow
def test_a_prediction_ends_on_the_moon(flyby):
    orbit = astro.OrbitProblem(flyby)
    falling = bodies.states(["MOON"], orbit.epoch)[0] + [3e6, 0, 0, 0, 0, 0]
    states, impact = orbit.predict(np.r_[falling, 1.3], orbit.epoch + 600.0 * np.arange(12))
    # From rest at r, the fall to R takes sqrt(r^3 / 2 GM) (sqrt(x (1 - x)) + acos(sqrt(x))).
    x = 1737.4e3 / 3e6
    fall = (3e6**3 / 9.8056e12) ** 0.5 * ((x * (1 - x)) ** 0.5 + np.arccos(x**0.5))
    assert impact - orbit.epoch == pytest.approx(fall, abs=1) and len(states) == 4


@slow
@pytest.mark.parametrize(("time", "size"), [("06T03:03:26", 3.01), ("08T00:03:00", 0.496)])
def test_the_two_corrections(data, time, size):
    when, records = (
        Epoch.parse(f"2026-04-{time}"),
        io.read(data("artemis2/horizons_results-earth.txt")),
    )
    arc = astro.select(records.series, start=when - 2400.0, hours=4 / 3)
    (burn,) = astro.fit_orbit(astro.OrbitProblem(arc, manoeuvres=astro.Manoeuvre(when))).manoeuvres
    assert np.linalg.norm(burn.delta_v) == pytest.approx(size, rel=0.05)


def test_the_config_of_the_flyby_follows_the_real_one(flyby, monkeypatch):
    folder = Path(__file__).parents[2] / "configs"
    monkeypatch.syspath_prepend(folder)
    from flyby import EPOCH, motion

    state, span = read_table(folder / "flyby.toml")["truth"]["state"], flyby.epochs[-1] - EPOCH
    path = solve_ivp(
        lambda t, x: rate(motion, np.array(t), x, None), (0, span), state, "DOP853", rtol=1e-11
    )
    assert np.linalg.norm(path.y[:3, -1] - astro.convert(flyby).positions[-1]) < 1e3
