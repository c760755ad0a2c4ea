"""`track_orbit` on arcs that could throw a filter off: long burns, rough starts, missing forces."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dajax as dj
from dajax import astro
from dajax.astro import Manoeuvre
from dajax.astro.constants import EARTH_GM
from dajax.astro.determination.tracking import detection, recovery
from tests.astro.simulated import LIMIT, LOW, as_guess, chi_square, positions, problem, shifted
from validation.orbit_simulation import EPOCH

POINT_MASS = dataclasses.replace(astro.Forces.j2(), degree=0)
START = 6100.0
DURATION = 900.0
SPARSE = 240.0 * np.arange(48)


def thrusting(times, delta_v, start=START, duration=DURATION):
    """Positions with 1 m of noise through a burn on RTN axes, by SciPy, and the last true state."""

    def field(_, x, firing):
        normal = np.cross(x[:3], x[3:])
        axes = np.array([x[:3], np.cross(normal, x[:3]), normal])
        thrust = (
            firing * np.divide(delta_v, duration) @ (axes / np.linalg.norm(axes, axis=1)[:, None])
        )
        return np.r_[x[3:], thrust - EARTH_GM * x[:3] / np.linalg.norm(x[:3]) ** 3]

    x = LOW
    states = np.zeros((len(times), 6))
    edges = [0, start, start + duration, times[-1] + duration]
    for span, firing in zip(itertools.pairwise(edges), [0, 1, 0], strict=True):
        path = solve_ivp(field, span, x, "DOP853", None, True, args=[firing], rtol=1e-12, atol=1e-8)
        inside = (times >= span[0]) & (times <= span[1])
        states[inside] = path.sol(times).T[inside]
        x = path.y[:, -1]
    noise = np.random.default_rng(0).normal(size=(len(times), 3))
    return astro.Ephemeris("probe", EPOCH + times, states[:, :3] + noise), states[-1]


def coasting(record, **options):
    return problem(record, **{"forces": POINT_MASS, "sigma": 1.0, "guess": as_guess(LOW)} | options)


def codes(result):
    return [note.code for note in result.notes]


@pytest.mark.parametrize(
    ("times", "delta_v"),
    [
        (SPARSE, [0, 1.6, 0]),
        (SPARSE, [3, -10, 5]),
        (np.union1d(SPARSE, START + np.arange(0, DURATION, 3)), [0.1, 1.6, 0]),
    ],
    ids=["sparse", "large", "dense while it lasts"],
)
@pytest.mark.contract
def test_a_long_burn_is_suspected_as_one(times, delta_v):
    orbit = coasting(thrusting(times, delta_v)[0])
    result = dj.run_filter(dj.EKF(), orbit.model, orbit.prior, orbit.observations, throw=False)
    burn = next(detection.candidate_burns(orbit, result, np.ones(len(times), bool), 0)).manoeuvre
    assert abs(burn.epoch - EPOCH - START) < 60 and abs(burn.duration - DURATION) < 120
    assert np.linalg.norm(burn.delta_v - delta_v) < 0.05 * np.linalg.norm(delta_v)


@pytest.mark.slow
@pytest.mark.parametrize("step", [10.0, 240.0])
@pytest.mark.parametrize("size", [0.1, 1.6, 30.0])
def test_a_long_burn_is_found_within_its_sigmas(step, size):
    record, end = thrusting(np.arange(0, 11300, step), [0, size, 0])
    track = astro.track_orbit(coasting(record), dj.EKF())
    (burn,) = track.manoeuvres
    assert abs(burn.epoch - EPOCH - START) < 4 * burn.time_std
    assert abs(burn.duration - DURATION) < 4 * burn.duration_std
    error = burn.delta_v - [0, size, 0]
    assert error @ np.linalg.solve(burn.cov, error) < LIMIT and chi_square(track, end) < LIMIT


@pytest.mark.slow
def test_the_errors_of_a_burns_ends_act_as_moving_them_does():
    times = np.array([START - 100, START + 400, START + 3000])
    record, _ = thrusting(SPARSE, [0, 1.6, 0])
    burn = Manoeuvre(EPOCH + START, [0, 1.6, 0], duration=DURATION, time_std=1, duration_std=1)
    path = coasting(record, manoeuvres=burn).predictor.path(np.r_[LOW, 0, 0], 0.0, times)
    for column, change in ((6, [1, 0]), (7, [0, 1])):
        ends = [np.add([START, DURATION], sign * np.array(change)) for sign in (1, -1)]
        later, earlier = (thrusting(times, [0, 1.6, 0], *x)[0].positions for x in ends)
        np.testing.assert_allclose(
            path.transitions[:, :3, column], (later - earlier) / 2, atol=1e-3
        )


@pytest.mark.slow
def test_a_burn_between_two_runs_is_found():
    record, truth = positions(burn_time=7100.0, burn=0.5)
    first = astro.track_orbit(problem(record[:20]), dj.EKF())
    second = astro.track_orbit(problem(record[27:], guess=first), dj.EKF())
    (burn,) = second.manoeuvres
    assert abs(burn.epoch - EPOCH - 7100) < 4 * burn.time_std
    assert chi_square(second, truth(np.array([14100.0]))[0]) < LIMIT


@pytest.mark.contract
def test_a_filter_that_a_burn_throws_off_is_given_more_noise():
    record, end = thrusting(SPARSE, [0, 1.6, 0])
    track = astro.track_orbit(coasting(record, process_noise=1e-12), dj.EKF(), detect=False)
    assert "process_noise_raised" in codes(track) and chi_square(track, end) < LIMIT


@pytest.mark.slow
def test_a_burn_that_lasts_to_the_last_record_is_not_reported_as_over():
    record, end = thrusting(np.arange(0, START + 600, 10.0), [0, 1.6, 0])
    track = astro.track_orbit(coasting(record, process_noise=1e-12), dj.EKF())
    assert not track.manoeuvres and "process_noise_raised" in codes(track)
    assert np.linalg.norm(track.mean[:3] - end[:3]) < 5


def test_a_filter_whose_last_record_strays_fails():
    with pytest.raises(dj.NumericalError, match="too few to tell") as error:
        astro.track_orbit(problem(shifted(positions()[0], [47], 2e3)), dj.EKF())
    assert error.value.code == "last_records_stray"


@pytest.mark.slow
def test_records_that_are_only_noisier_than_their_sigma_get_no_process_noise():
    orbit = problem(positions()[0], sigma=0.01, process_noise=1e-20)
    track = astro.track_orbit(orbit, dj.EKF())
    assert "large_innovations" in codes(track) and "process_noise_raised" not in codes(track)


@pytest.mark.contract
def test_innovations_that_the_realistic_covariance_covers_are_no_divergence():
    record, truth = positions(burn_time=7100.0, burn=0.02)
    track = astro.track_orbit(problem(record, process_noise=1e-12), dj.EKF(), detect=False)
    assert "large_innovations" in codes(track) and "process_noise_raised" not in codes(track)
    assert track.nis > 50 and chi_square(track, truth(np.array([14100.0]))[0]) < LIMIT


@pytest.mark.contract
def test_ten_records_after_a_burn_are_enough_to_recover():
    record, truth = positions(burn_time=11000.0, burn=0.3)
    track = astro.track_orbit(problem(record, process_noise=1e-12), dj.EKF(), detect=False)
    assert "process_noise_raised" in codes(track)
    assert chi_square(track, truth(np.array([14100.0]))[0]) < LIMIT


# From 5 m/s the innovations are only seven times their sigmas, and a burn would explain them too.
@pytest.mark.parametrize(
    ("error", "detect"),
    [(5.0, False), *(pytest.param(x, True, marks=pytest.mark.slow) for x in (5.0, 100.0))],
)
def test_a_filter_that_diverges_from_a_rough_guess_starts_from_a_fit(error, detect):
    times = 2400.0 * np.arange(48)
    record, truth = positions(times=times)
    rough = as_guess(LOW + error * np.r_[0, 0, 0, 1, -1, 1])
    track = astro.track_orbit(problem(record, guess=rough), dj.EKF(), detect=detect)
    assert not track.manoeuvres
    assert "started_from_fit" in codes(track) and chi_square(track, truth(times[-1:])[0]) < LIMIT


def test_a_clean_arc_with_one_first_orbit_is_not_ambiguous(data):
    path = data("low-orbit/GFZOP_RSO_L65_G_20240218_220000_20240219_120000_v03.sp3")
    orbit = astro.OrbitProblem.from_files(path, step=300)
    assert recovery.checked_start(orbit) == (orbit, [])


@pytest.mark.slow
@pytest.mark.parametrize("detect", [True, False])
def test_the_reboost_of_the_space_station(data, detect):
    path = data("low-orbit/ISS.OEM_J2K_EPH.txt")
    keys = {"start": "2024-02-23T18:00:00", "hours": 12, "step": 240, "process_noise": "typical"}
    orbit = astro.OrbitProblem.from_files(
        path, guess=path, drag=True, area_to_mass=0.003476, **keys
    )
    track = astro.track_orbit(orbit, dj.EKF(), detect=detect)
    assert 0 < track.parameters["cd"]["value"] < 10
    assert ("process_noise_raised" in codes(track)) != detect
    if detect:
        (burn,) = track.manoeuvres
        # NASA's header gives 1.6 m/s, with ignition at 00:21.
        assert np.linalg.norm(burn.delta_v) == pytest.approx(1.6, rel=0.1)
        assert abs(burn.epoch - astro.Epoch.parse("2024-02-24T00:21:00")) < 60
