"""A run that carries on from another, against one unbroken run over both arcs."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import dajax as dj
from dajax import astro, io
from dajax.astro import Manoeuvre
from tests.astro.simulated import LIMIT, LOW, as_guess, chi_square, positions, problem
from validation.orbit_simulation import EPOCH

RECORD, _ = positions()
CONFIGS = Path(__file__).parents[2] / "configs"
RADAR = {
    "forces": "j2",
    "sigma": {"range": 10, "azel": 0.02},
    "stations": ["North=64,-147,200", "East=36,138,900", "West=40,-4,700"],
}


def assert_same(one, other, tolerance=1e-3):
    """Two continuations agree in every entry and every correlation, in units of their sigmas.

    The tolerance is a millimetre or so, for the integrator. One record more moves 0.1 sigma.
    """
    assert sorted(one.names) == sorted(other.names) and one.epoch == other.epoch
    order = [other.names.index(name) for name in one.names]
    std = np.sqrt(np.diag(one.cov))
    assert np.abs((one.mean - other.mean[order]) / std).max() < tolerance
    difference = one.cov - other.cov[np.ix_(order, order)]
    assert np.abs(difference / np.outer(std, std)).max() < tolerance


def stored(result, folder):
    io.write_summary(folder / "summary.json", result)
    return io.read_summary(folder / "summary.json")


def test_two_tracks_equal_one_and_no_record_counts_twice(tmp_path):
    start = as_guess(LOW)
    whole = astro.track_orbit(problem(RECORD, guess=start), dj.EKF())
    first = astro.track_orbit(problem(RECORD[:20], guess=start), dj.EKF())
    # The second run is given every record again.
    second = astro.track_orbit(problem(RECORD, guess=stored(first, tmp_path)), dj.EKF())
    assert len(second.rejected) == 28 and "continued" in [note.code for note in second.notes]
    assert_same(whole.continuation, second.continuation)
    with pytest.raises(dj.InputError, match="none after that"):
        problem(RECORD, guess=whole)


@pytest.mark.slow
def test_two_fits_equal_one():
    whole = astro.fit_orbit(problem(RECORD))
    second = astro.fit_orbit(problem(RECORD[20:], guess=astro.fit_orbit(problem(RECORD[:20]))))
    assert_same(whole.continuation, second.continuation, 1e-2)


@pytest.mark.slow
def test_three_tracks_keep_the_biases_of_absent_stations_and_the_time_of_the_forces(tmp_path):
    keys = RADAR | {
        "estimate": ["range_bias", "empirical"],
        "empirical": ["linear"],
        "process_noise": 1e-9,
        "guess": "2024-03-01T00:00:00,5200100,1.1e6,5.6e6,-4300,-3300,4700",
    }

    def run(**changes):
        orbit = astro.OrbitProblem.from_files(CONFIGS / "radar.csv", **keys | changes)
        return astro.track_orbit(orbit, detect=False)

    first = run(hours=2.1)
    second = run(hours=0.5, guess=first, estimate=None)
    third = run(guess=stored(second, tmp_path))
    assert "carried" in second.orbit.parameters.places
    assert_same(run().continuation, third.continuation)


@pytest.mark.slow
def test_a_burn_under_way_is_carried_and_a_past_one_is_not_applied_again(tmp_path):
    record, _ = positions(burn_time=1000.0, burn=0.5)
    past = Manoeuvre(EPOCH + 1000.0)
    firing = Manoeuvre(EPOCH + 5000.0, [0, 0, 0], duration=1500.0, std=1.0)
    options = {"manoeuvres": [past, firing], "guess": as_guess(LOW)}
    whole = astro.track_orbit(problem(record[:21], **options), dj.EKF())
    first = astro.track_orbit(problem(record[:19], **options), dj.EKF())
    options["guess"] = stored(first, tmp_path)
    second = astro.track_orbit(problem(record[:21], **options), dj.EKF())
    assert len(second.manoeuvres) == 1 and len(second.continuation.names) == 9
    assert_same(whole.continuation, second.continuation)


def earlier_with(**changes):
    """An estimate of the first record's state, with a drag coefficient."""
    keys = {
        "object": "probe",
        "epoch": EPOCH + 0.0,
        "until": EPOCH + 0.0,
        "names": [*"xyz", "vx", "vy", "vz", "cd"],
        "units": [*"mmm", "m/s", "m/s", "m/s", ""],
        "mean": np.r_[LOW, 3.0],
        "cov": np.eye(7),
        "forces": {"area_to_mass": 0.01, "parameters": ["cd"]},
    }
    return astro.Continuation(**keys | changes)


def test_forces_that_change_the_meaning_of_a_parameter_are_refused():
    with pytest.raises(dj.InputError, match="estimates cd, which these forces lack"):
        problem(RECORD, guess=earlier_with())
    heavier = dataclasses.replace(astro.Forces.j2(), drag=True, area_to_mass=0.003)
    with pytest.raises(dj.InputError, match=r"`area_to_mass` from 0\.01 to 0\.003"):
        problem(RECORD, guess=earlier_with(), forces=heavier)
    in_other_air = earlier_with(forces={"atmosphere": "NRLMSISE-00", "parameters": ["cd"]})
    with pytest.raises(dj.InputError, match="from NRLMSISE-00 to Harris-Priester"):
        problem(RECORD, guess=in_other_air, forces=heavier)


def test_the_estimate_of_another_object_is_refused(tmp_path):
    earlier = earlier_with(object="twin", forces={"parameters": []})
    with pytest.raises(dj.InputError, match="estimate of twin, but the records are of probe"):
        problem(RECORD, guess=earlier)
    path = tmp_path / "probe.oem"
    io.write_oem(path, dataclasses.replace(RECORD, velocities=np.ones((48, 3))))
    with pytest.raises(dj.InputError, match="give both names"):
        astro.OrbitProblem.from_files(path, guess=earlier, forces="j2")
    both = astro.OrbitProblem.from_files(path, guess=earlier, forces="j2", object=["probe", "twin"])
    assert both.earlier.object == "probe"


@pytest.mark.contract
def test_a_fit_does_not_hide_a_burn_between_two_runs():
    record, truth = positions(burn_time=7100.0, burn=0.1)
    first = astro.fit_orbit(problem(record[:20]))
    second = astro.fit_orbit(problem(record[27:], guess=first))
    assert first.error_levels == {} and chi_square(second, truth(np.array([8100.0]))[0]) < LIMIT
    without_history = dataclasses.replace(first.continuation, history=None)
    with pytest.raises(dj.NumericalError, match="contradict the estimate"):
        astro.fit_orbit(problem(record[27:], guess=without_history))


def released(folder, kind="track", **settings):
    """Read a summary with the keys that release 0.1.0 wrote."""
    summary = {
        "format_version": 1,
        "dajax_version": "0.1.0",
        "kind": kind,
        "object": "probe",
        "state": {
            "epoch": "2024-03-01T00:00:00.000000000",
            "frame": "GCRF",
            "position_m": LOW[:3].tolist(),
            "velocity_m_s": LOW[3:].tolist(),
            "covariance": np.eye(6).tolist(),
        },
        "parameters": {"azel_bias North azimuth": {"value": 0.18, "std": 0.018, "unit": "deg"}},
        "manoeuvres": [],
        "settings": dict.fromkeys(["start", "hours", "out_epoch", "area_to_mass"])
        | {"empirical_frame": "rtn", **settings},
    }
    (folder / "summary.json").write_text(json.dumps(summary))
    return io.read_summary(folder / "summary.json")


def test_a_released_summary_serves_as_far_as_it_can(tmp_path):
    track = released(tmp_path)
    assert track.until == "2024-03-01T00:00:00" and track.mean[6] == pytest.approx(np.pi / 1000)
    # Twice the diagonal blocks bound the covariance of two parts, however they are correlated.
    np.testing.assert_allclose(np.diag(track.cov), 2 * np.r_[np.ones(6), (np.pi / 1e4) ** 2])
    assert "lacks the correlations" in track.notes[0] and "last record" not in track.notes[0]
    assert released(tmp_path, "fit", hours=3).until == "2024-03-01T03:00:00"
    for vague in (released(tmp_path, "fit"), released(tmp_path, out_epoch="2024-03-01", hours=3)):
        assert vague.until is None and "time of its last record" in vague.notes[0]
        np.testing.assert_allclose(vague.cov, 100 * track.cov)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"track"', '"study"', "'kind' is 'study'"),
        ('"format_version": 1', '"format_version": 2', "'format_version'"),
        ('"covariance": [[1.0', '"covariance": [[-1.0', "cov"),
        ('"position_m": [', '"position_m": [NaN, ', "position_m"),
        ('"manoeuvres": []', '"manoeuvres": [', "line 1: not valid JSON"),
    ],
)
def test_a_damaged_summary_is_refused(tmp_path, old, new, words):
    released(tmp_path)
    path = tmp_path / "summary.json"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(dj.InputError, match=f"summary.json.*{words}"):
        io.read_summary(path)
