import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from dajax import InputError
from dajax.astro import Ephemeris, Epoch, Station, Tracking
from dajax.astro.accelerations import oblate_gravity
from dajax.astro.constants import EARTH_GM
from dajax.astro.first_guess.search import first_guess
from dajax.astro.geometry.frames import to_gcrf, turn
from dajax.astro.measurements.arc import Arc, ArcSettings

EPOCH = Epoch.parse("2020-06-24")
ARCSECOND = np.radians(1 / 3600)
# Radius, speed as a multiple of the circular one, and the length of a pass.
ORBITS = {
    "low": (7e6, 1.0, 400),
    "gnss": (2.66e7, 1.0, 5000),
    "high": (4.2e7, 1.0, 14000),
    "transfer": (2e7, 1.1, 4000),
}


def orbit(name, seed):
    radius, speed, _ = ORBITS[name]
    axes = Rotation.random(random_state=seed).as_matrix()
    start = np.r_[radius * axes[0], speed * np.sqrt(EARTH_GM / radius) * axes[1]]

    def states(times):
        def field(_, x):
            return np.r_[x[3:], oblate_gravity(x[:3])]

        return solve_ivp(
            field, (0, times[-1] + 1), start, "DOP853", times, rtol=1e-11, atol=1e-6
        ).y.T

    return start, states


def station_under(states, time):
    fixed = to_gcrf("ITRF", EPOCH + time).T @ states([time])[0, :3]
    latitude, longitude = np.degrees(
        [np.arcsin(fixed[2] / np.linalg.norm(fixed)), np.arctan2(fixed[1], fixed[0])]
    )
    return Station.geodetic("s", latitude - 4 * np.sign(latitude), longitude + 3, 0.0)


def track(states, station, kind, times, std, rng):
    rotation = to_gcrf("ITRF", EPOCH + times)
    line = states(times)[:, :3] - rotation @ station.position
    if kind == "azel":
        line = turn(station.axes @ rotation.mT, line)[:, [1, 0, 2]]
    distance = np.linalg.norm(line, axis=1)
    angles = np.column_stack([np.arctan2(line[:, 1], line[:, 0]), np.arcsin(line[:, 2] / distance)])
    values = distance if kind == "range" else angles
    return Tracking("a", EPOCH + times, "s", kind, rng.normal(values, std), std=std)


def guess_from(records, stations=()):
    return first_guess(Arc(records, ArcSettings(stations)))


def assert_near(guess, truth, fraction):
    errors = np.linalg.norm(np.reshape(guess.state - truth, (2, 3)), axis=1)
    assert (errors < fraction * np.linalg.norm(truth.reshape(2, 3), axis=1)).all()
    assert (errors < [guess.position_std, guess.velocity_std]).all()


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("step", [10.0, 900.0, 4000.0])
def test_positions_at_any_spacing(name, step):
    (truth, states), times = orbit(name, int(step)), step * np.arange(12)
    noisy = np.random.default_rng(0).normal(states(times)[:, :3], 1.0)
    assert_near(guess_from([Ephemeris("a", EPOCH + times, noisy)]), truth, 3e-5)


def test_velocities_in_the_wrong_unit_do_no_harm_and_a_lone_state_is_taken():
    (truth, states), times = orbit("low", 0), 60.0 * np.arange(9)
    r, v = np.split(states(times), 2, axis=1)
    assert_near(guess_from([Ephemeris("a", EPOCH + times, r, v / 10)]), truth, 1e-7)
    assert_near(guess_from([Ephemeris("a", EPOCH + times, r, v)[0]]), truth, 1e-12)


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("seed", range(2))
def test_ranges_between_angles(name, seed):
    (truth, states), rng = orbit(name, seed), np.random.default_rng(seed)
    times = np.linspace(0, ORBITS[name][2], 41)
    station = station_under(states, times[20])
    records = [
        track(states, station, "range", times[::2], 10.0, rng),
        track(states, station, "azel", times[1::2], 30 * ARCSECOND, rng),
    ]
    assert_near(guess_from(records, [station]), truth, 2e-3)


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize(("kind", "count"), [("radec", 3), ("radec", 30), ("azel", 30)])
def test_angles_alone(name, kind, count):
    (truth, states), rng = orbit(name, count), np.random.default_rng(count)
    times = np.linspace(0, ORBITS[name][2], count)
    station = station_under(states, times[count // 2])
    assert_near(
        guess_from([track(states, station, kind, times, ARCSECOND, rng)], [station]), truth, 0.02
    )


def test_data_that_fix_no_orbit_ask_for_a_guess():
    (_, states), times, rng = orbit("low", 0), 60.0 * np.arange(6), np.random.default_rng(0)
    station = station_under(states, 150.0)
    for record in (
        track(states, station, "range", times, 1.0, rng),
        track(states, station, "radec", times[:2], ARCSECOND, rng),
        Ephemeris("kilometres", EPOCH + times, states(times)[:, :3] / 1e3),
        Ephemeris("scattered", EPOCH + times, rng.normal(0, 7e6, (6, 3))),
    ):
        with pytest.raises(InputError, match="give a `guess`"):
            guess_from([record], [station])
