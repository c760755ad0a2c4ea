"""`track` and `fit` from end to end."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from dajax import io

CONFIGS = Path(__file__).parents[2] / "configs"
RADAR_TRUTH = np.array([5.2e6, 1.1e6, 5.6e6, -4300, -3300, 4700])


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
    result = command("run", CONFIGS / "radar-track.toml", "--set", "filter=haekf", "--set", far)
    assert result.status == 1
    assert "HAEKF-2 lost the orbit at 2024-03-01" in result.err and "--guess" in result.err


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
