import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from dajax import astro, io
from tests.astro.conjunction.cases import LOW, crossing, kvn, xml


def expected(miss, radius=5.0):
    return stats.ncx2.cdf(radius**2 / 200, 2, miss**2 / 200)


def test_a_bad_file_spoils_no_other_and_sets_the_status(command):
    Path("z.xml").write_text(xml().replace("SAT 1", r"$\bad{$ [red]"))
    Path("cut.cdm").write_text(kvn().partition("OBJECT = OBJECT2")[0])
    Path("a.cdm").write_text(kvn((LOW, crossing(above=60.0))))
    files = ["z.xml", "cut.cdm", "absent.cdm", "a.cdm"]
    result = command("collision", *files, "--set", "window=[-100, 100]", "--out", "out")
    assert result.status == 2 and "2 of 4 files failed" in result.err

    entries = json.loads(Path("out/summary.json").read_text())["conjunctions"]
    assert [entry["file"] for entry in entries] == files
    for key in ("probability", "probability_2d"):
        values = [pytest.approx(expected(miss), rel=1e-3) for miss in (20, 60)]
        assert [entry[key] for entry in entries] == [values[0], None, None, values[1]]
    assert "cut off" in entries[1]["error"] and entries[1]["error"] in result.err
    assert f"{entries[3]['probability']:.3e}" in result.out
    assert sorted(path.name for path in Path("out").glob("*.png")) == ["1-z.png", "4-a.png"]


def test_a_failed_integral_exits_with_one(command):
    Path("exact.cdm").write_text(kvn(covs=np.zeros((2, 6, 6))))
    result = command("collision", "exact.cdm", "--out", "out")
    assert result.status == 1 and "singular" in result.err and "throw" not in result.err


@pytest.mark.contract
def test_a_radius_and_samples_are_taken_from_flags(summary):
    Path("a.cdm").write_text(kvn())
    flags = "--radius", 8, "--samples", 20_000, "--set", "window=[-1, 1]"
    results = summary("collision", "a.cdm", *flags)
    (entry,) = results["conjunctions"]
    assert entry["probability"] == pytest.approx(expected(20, 8), rel=1e-3)
    assert entry["sampled"]["probability"] == pytest.approx(expected(20, 8), rel=0.05)
    assert "burn" not in entry and "not the file's 5 m" in results["notes"][0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--below", "1e-6"], "both --below P and --burn-hours H"),
        (["--below", "2", "--burn-hours", "1"], "below"),
        (["--radius", "-1"], "radius"),
    ],
)
def test_bad_flags_are_refused(command, flags, cause):
    result = command("collision", "a.cdm", *flags)
    assert result.status == 2 and cause in result.err


@pytest.mark.slow
def test_the_burn_in_the_summary_brings_the_probability_below(summary):
    Path("a.cdm").write_text(kvn())
    (entry,) = summary("collision", "a.cdm", "--below", 1e-5, "--burn-hours", 6)["conjunctions"]
    assert entry["burn"]["epoch"] == "2024-03-01T06:00:00.000"
    after = io.read_cdm("a.cdm").after_burn(entry["burn"]["delta_v_m_s"], 6 * 3600)
    assert 0.9e-5 < astro.collision_probability(after).probability <= 1e-5


@pytest.mark.slow
def test_every_awkward_file_gives_a_value_or_its_cause(command, data):
    files = sorted(data("conjunction/edge").glob("*.cdm"))
    assert command("collision", *files, "--out", "out").status == 2
    *valued, last = json.loads(Path("out/summary.json").read_text())["conjunctions"]
    assert len(valued) == 7 and all(0 <= entry["probability"] <= 1 for entry in valued)
    assert "not positive definite" in valued[6]["notes"][0]
    assert "no hard-body radius" in last["error"]
