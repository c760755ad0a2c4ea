"""`track` and `fit` from end to end."""

import csv
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from dajax import NumericalError, astro, io
from dajax.astro import Epoch
from dajax.astro.geometry.states import concatenate
from dajax.cli.orbits import track
from tests.astro import simulated
from validation.orbit_simulation import state_from_elements

CONFIGS = Path(__file__).parents[2] / "configs"
RADAR_TRUTH = np.array([5.2e6, 1.1e6, 5.6e6, -4300, -3300, 4700])


@pytest.mark.contract
def test_track_predicts_each_next_position_of_lageos(summary, data):
    flags = "--object L52 --hours 24 --step 600 --sigma 0.05 --forces j2 --process-noise 2e-8"
    path = data("sp3/ilrsa.orb.lageos2.160319.v35.sp3")
    result = summary("track", path, *flags.split(), "--predict-hours", 0)
    assert result["rms_m"] < 0.05 < result["prediction_rms_m"] < 5
    assert result["residuals"]["prediction"]["radial"]["count"] == result["steps"] - 6 == 139
    assert result["settings"]["process_noise"] == 2e-8


@pytest.mark.slow
def test_a_filter_that_fails_names_the_date_and_the_flags_to_try(command):
    far = "guess=2024-03-01T00:00:00,5.3e6,1.1e6,5.6e6,-4300,-3300,4700"
    # A stated prior keeps the filter from starting again from a fit.
    flags = "--set", "filter=haekf", "--set", far, "--set", "prior_std.position=1e4"
    result = command("run", CONFIGS / "radar-track.toml", *flags)
    assert result.status == 1
    assert "lost the orbit at 2024-03-01" in result.err
    assert "--guess" in result.err and "--filter than HAEKF-2" in result.err


def test_a_filter_that_fails_keeps_its_code_under_the_advice(monkeypatch):
    failure = NumericalError("It diverged.", code="filter_failed")
    monkeypatch.setattr(astro, "track_orbit", mock.Mock(side_effect=failure))
    with pytest.raises(NumericalError, match="Give a closer --guess") as error:
        track._run_filter(mock.Mock(seed=0), mock.Mock())
    assert error.value.code == "filter_failed"


def test_fit_finds_the_simulated_orbit_and_writes_it(command, summary):
    Path("radar.csv").write_text((CONFIGS / "radar.csv").read_text().replace("West", "=$W_$"))
    Path("job.toml").write_text((CONFIGS / "radar-fit.toml").read_text().replace("West", "=$W_$"))
    result = summary("run", "job.toml")
    state = result["state"]
    error = np.r_[state["position_m"], state["velocity_m_s"]] - RADAR_TRUTH
    assert error @ np.linalg.solve(state["covariance"], error) < 22.5  # chi-square, 99.9%
    assert result["rms_m"] == pytest.approx(10, rel=0.4)
    assert result["residuals"]["fit"]["azimuth"]["std"] == pytest.approx(0.02, rel=0.4)
    assert result["prediction_rms_m"] < 100

    (oem,), (table,) = (io.read(f"out/orbit.{end}").series for end in ("oem", "csv"))
    np.testing.assert_allclose(oem.positions[0], state["position_m"], rtol=1e-14)
    np.testing.assert_allclose(oem.covariances[0], state["covariance"], rtol=1e-12)
    np.testing.assert_allclose(table.positions, oem.positions, rtol=1e-14)
    with open("out/residuals.csv") as file:
        assert {row["station"] for row in csv.DictReader(file)} == {"North", "East", "'=$W_$"}

    failed = command("run", "job.toml", "--out", "out", "--set", "method.max_iterations=1")
    assert failed.status == 1
    assert json.loads(Path("out/summary.json").read_text()) == result


@pytest.mark.parametrize("kind", ["fit", pytest.param("track", marks=pytest.mark.contract)])
def test_a_few_python_calls_give_the_commands_numbers(summary, kind):
    sites = ["North=64,-147,200", "East=36,138,900", "West=40,-4,700"]
    flags = [
        "--forces",
        "j2",
        "--hours",
        "3",
        "--sigma",
        "range=10,azel=0.02",
        "--predict-hours",
        "2",
    ]
    written = summary(kind, CONFIGS / "radar.csv", *flags, *(f"--stations={x}" for x in sites))

    keys = {"forces": "j2", "hours": 3, "sigma": {"range": 10, "azel": 0.02}, "predict_hours": 2}
    keys["process_noise"] = "typical" if kind == "track" else 0
    orbit = astro.OrbitProblem.from_files(CONFIGS / "radar.csv", stations=sites, **keys)
    result = astro.track_orbit(orbit) if kind == "track" else astro.fit_orbit(orbit)
    ranges, _ = result.prediction_errors(orbit.held_back)

    state = written["state"]
    np.testing.assert_allclose(result.mean, state["position_m"] + state["velocity_m_s"], rtol=1e-13)
    np.testing.assert_allclose(result.cov, state["covariance"], rtol=1e-10)
    assert result.rms_m == written["rms_m"]
    ahead = "forecast_rms_m" if kind == "track" else "prediction_rms_m"
    assert ranges.rms == pytest.approx(written[ahead], rel=1e-12)
    assert list(result.notes) == written["notes"]
    assert written["note_codes"] == [note.code for note in result.notes]
    assert "standard_weather" in written["note_codes"] and "note" not in written["note_codes"]


@pytest.mark.contract
def test_a_track_that_continues_another_equals_one_unbroken_run(summary):
    job = "run", CONFIGS / "radar-track.toml", "--set", "process_noise=1e-9"
    start = "--set", "guess=2024-03-01T00:00:00,5200100,1.1e6,5.6e6,-4300,-3300,4700"
    whole = summary(*job, *start, out="whole")
    first = summary(*job, *start, "--set", "hours=2.1", out="first")
    guess = f"guess={Path('first/summary.json').resolve()}"
    second = summary(*job, "--set", "hours=1.0", "--set", guess, out="second")
    assert first["steps"] + second["steps"] == whole["steps"]
    assert second["forecast_rms_m"] == pytest.approx(whole["forecast_rms_m"], rel=1e-3)
    np.testing.assert_allclose(
        second["state"]["position_m"], whole["state"]["position_m"], atol=0.01, rtol=0
    )


def test_the_notes_that_explain_an_error_are_printed(command):
    result = command(
        "fit",
        CONFIGS.parent / "tests/io/samples/orbit.sp3",
        "--object",
        "G07",
        "--start",
        "2030-01-01",
    )
    assert result.status == 2 and "note: orbit.sp3: " in result.err
    several = command("fit", CONFIGS.parent / "tests/io/samples/orbit.sp3")
    assert "--object" in several.err and "Python" not in several.err


@pytest.mark.slow
def test_laser_ranging_from_one_command(summary, data):
    result = summary(
        "fit",
        data("slr/lageos2_20160214.npt"),
        *("--stations", data("slr/SLRF2014_POS+VEL_2030.0_200428.snx")),
        *("--stations", data("slr/ecc_une.snx")),
        *("--guess", data("slr/lageos2_cpf_160213_5441.sgf")),
        *("--set", "out_epoch=2016-02-13T16:00:00", "--set", "out_frame=EME2000"),
    )
    assert result["rms_m"] < 0.35
    published = [7526994.072, -9646309.832, 1464110.239]
    assert np.linalg.norm(np.subtract(result["state"]["position_m"], published)) < 1


def write_positions(record):
    rows = [
        f"{time},{x},{y},{z}\n"
        for time, (x, y, z) in zip(record.epochs.iso(), record.positions, strict=True)
    ]
    Path("positions.csv").write_text("".join(["# frame: GCRF\ntime_utc,x_m,y_m,z_m\n", *rows]))
    return "positions.csv", "--forces", "j2", "--sigma", 5


@pytest.mark.contract
def test_the_summary_has_the_elements_the_rejected_and_every_note(command):
    record = simulated.shifted(simulated.positions()[0], [11, 30], 2e3)
    printed = command("fit", *write_positions(record), "--out", "out", "--predict-hours", 1).err
    result = json.loads(Path("out/summary.json").read_text())
    assert [f"note: {note}" for note in result["notes"]] == printed.splitlines()
    assert result["rejected"] == 2 and "row 12 " in printed and "row 31 " in printed
    assert result["rms_m"] == pytest.approx(5 * np.sqrt(3), rel=0.2)
    assert result["residuals"]["rejected"]["radial"]["count"] == 2
    elements = result["elements"]
    assert elements["a_m"] == pytest.approx(6971e3 / 0.999, abs=1)
    assert [elements[key] for key in ("e", "i_deg", "raan_deg")] == pytest.approx(
        [1e-3, 97.8, 30], rel=1e-3
    )


@pytest.mark.contract
def test_a_falling_object_has_no_state_underground(summary, command):
    falling = state_from_elements(6208e3, 0.03, 50, 10, 20, 215)
    arguments = write_positions(simulated.positions(falling, 10.0 * np.arange(48))[0])
    result = summary("fit", *arguments)
    (orbit,) = io.read("out/orbit.oem").series
    assert 0 < Epoch.parse(result["impact_epoch"]) - orbit.epochs[-1] < 300
    assert np.linalg.norm(orbit.positions, axis=1).min() > 6356.7e3
    assert simulated.says(result["notes"], f"surface at {result['impact_epoch']}")
    late = command("fit", *arguments, "--set", "out_epoch=2021-09-14T03:00:00")
    assert late.status == 2 and "`out_epoch` is after" in late.err


@pytest.mark.slow
def test_track_ends_its_orbit_where_it_lost_the_object(summary):
    record, truth = simulated.positions(burn_time=12800.0, burn=0.5)
    flags = "--filter ekf --gate 0.999 --set detect_manoeuvres=false"
    result = summary("track", *write_positions(record), *flags.split())
    assert simulated.says(result["notes"], "every record since 2021-09-14T03:35:00")
    assert result["state"]["epoch"].startswith("2021-09-14T03:30:00")
    assert np.linalg.norm(result["state"]["position_m"] - truth(np.array([12600.0]))[0, :3]) < 20
    assert len(io.read("out/orbit.oem").series[0]) == 43


@pytest.mark.slow
def test_track_reports_an_unannounced_burn_and_the_smoothed_orbit(summary):
    record, truth = simulated.positions(burn_time=7100.0, burn=0.5)
    result = summary("track", *write_positions(record), "--filter", "ekf", "--smooth")
    (burn,) = result["manoeuvres"]
    assert burn["epoch"].startswith("2021-09-14T01:5")
    assert (np.abs(np.subtract(burn["delta_v_m_s"], [0, 0.5, 0])) < 4 * np.array(burn["std"])).all()
    before, after = io.read("out/orbit.oem").series
    written = concatenate([before, after])[:48]
    errors = written.positions - truth(simulated.EVERY_FIVE_MINUTES)[:, :3]
    assert np.sqrt(np.mean(errors**2)) < 3  # the measurements' is 5, and the filter's near 4


@pytest.mark.slow
def test_fit_estimates_a_burn_or_takes_an_opms(summary):
    arguments = write_positions(simulated.positions(burn_time=7100.0, burn=0.5)[0])
    (burn,) = summary("fit", *arguments, "--manoeuvre", "2021-09-14T01:58:20")["manoeuvres"]
    assert burn["delta_v_m_s"] == pytest.approx([0, 0.5, 0], abs=0.01) and burn["estimated"]

    keys = {"EPOCH_IGNITION": "2021-09-14T01:58:20", "DURATION": 0, "DELTA_MASS": -1}
    keys |= {"REF_FRAME": "TNW", "DV_1": 0.0005, "DV_2": 0, "DV_3": 0}
    opm = (CONFIGS.parent / "tests/io/samples/state.opm").read_text()
    Path("plan.opm").write_text(opm + "".join(f"MAN_{k} = {v}\n" for k, v in keys.items()))
    result = summary("fit", *arguments, "--manoeuvre", "plan.opm")
    assert result["rms_m"] == pytest.approx(5 * np.sqrt(3), rel=0.2)
    assert not result["manoeuvres"][0]["estimated"]


def test_start_chooses_the_first_record(summary, command):
    arguments = write_positions(simulated.positions()[0])
    result = summary("fit", *arguments, "--start", "2021-09-14T00:10:00", "--hours", 3)
    assert result["state"]["epoch"].startswith("2021-09-14T00:10:00")
    assert result["residuals"]["fit"]["radial"]["count"] == 37
    late = command("fit", *arguments, "--start", "2021-09-15T00:00:00")
    assert late.status == 2 and "no record after `start`" in late.err


def test_a_bad_key_is_the_only_one_blamed(command):
    result = command("track", "positions.csv", "--hours", -1)
    assert result.status == 2 and result.err.count("\n") == 1 and "'hours'" in result.err


@pytest.mark.slow
def test_the_default_step_follows_a_perigee_and_the_oem_may_suit_gmat(summary):
    molniya = state_from_elements(6916e3, 0.74, 63.4, 10, 270, 150)
    arguments = write_positions(simulated.positions(molniya)[0])
    summary("fit", *arguments, "--set", "oem_covariances=false")
    assert Path("out/orbit.oem").read_text().startswith("CCSDS_OEM_VERS = 1.0")
    (orbit,) = io.read("out/orbit.oem").series
    assert orbit.epochs[1] - orbit.epochs[0] < 300
    coarse = summary("fit", *arguments, "--set", "out_step=300")
    assert simulated.says(coarse["notes"], "lower `out_step`")
