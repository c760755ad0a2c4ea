import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from dajax import astro, io
from tests.astro.conjunction.cases import LOW, STD, axes_of, crossing, ephemeris, kvn, xml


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


def write_pair(std=STD):
    """Two files that differ in frame, time scale and step, and meet 20 m apart at 12:30:30."""
    seconds = 60.0 * np.arange(61)
    first = ephemeris("A", LOW, 1830.0, seconds)
    second = ephemeris("B", crossing() * np.repeat([1, 1.05], 3), 1830.0, seconds[::2] + 7, std)
    io.write_oem("a.oem", first)
    io.write_oem("b.oem", astro.convert(second, "ITRF"), "GPS")


def test_an_approach_of_two_ephemerides_has_the_entry_of_a_message(summary):
    write_pair()
    Path("c.cdm").write_text(kvn())
    results = summary("collision", "a.oem", "b.oem", "c.cdm", "--radius", 5)
    message, entry = results["conjunctions"]
    assert set(entry) - set(message) == {"miss_m", "offset_m", "speed_m_s"}
    assert set(message) < set(entry) and Path("out", entry["figure"]).exists()
    assert entry["objects"] == ["A", "B"] and entry["tca"] == "2024-03-01T12:30:30.000"
    (whole,) = results["screenings"]
    values = entry["probability"], entry["probability_2d"], whole["probability"]
    assert values == pytest.approx([expected(20)] * 3, rel=2e-3)


def test_without_a_covariance_the_misses_are_given_and_sigmas_are_asked_for(command, summary):
    write_pair(std=None)
    result = command("collision", "a.oem", "b.oem", "--radius", 5, "--out", "out")
    assert result.status == 0 and "B has no covariance" in result.err and "--sigma" in result.err
    (entry,) = json.loads(Path("out/summary.json").read_text())["conjunctions"]
    assert entry["probability"] is None and entry["miss_m"] == pytest.approx(20, abs=0.02)
    for flags in (["--sigma", 999, "--sigma", "10,10,10"], ["--set", "sigma=[10, 10, 10]"]):
        (entry,) = summary("collision", "a.oem", "b.oem", "--radius", 5, *flags)["conjunctions"]
        assert entry["probability"] == pytest.approx(expected(20), rel=2e-3)


def test_every_object_of_a_file_is_screened(summary):
    write_pair(std=None)
    io.write_oem("c.oem", ephemeris("C", crossing(above=9e3), 1830.0, 60.0 * np.arange(40), None))
    more = Path("c.oem").read_text()
    Path("b.oem").write_text(Path("b.oem").read_text() + more[more.index("META_START") :])
    results = summary("collision", "a.oem", "b.oem", "--radius", 5, "--distance", 1e3)
    assert [entry["objects"] for entry in results["conjunctions"]] == [["A", "B"]]
    assert results["screenings"][1]["nearest"]["miss_m"] == pytest.approx(9e3)
    assert "no_close_approach" in results["note_codes"]
    assert summary("collision", "b.oem", "--radius", 5)["screenings"][0]["objects"] == ["B", "C"]


def test_objects_of_one_name_are_not_taken_for_one(command, summary):
    write_pair()
    io.write_oem("c.oem", ephemeris("B", crossing(above=3e5), 1830.0, 60.0 * np.arange(1, 61)))
    more = Path("c.oem").read_text()
    both = Path("b.oem").read_text() + more[more.index("META_START") :]
    Path("b.oem").write_text(both)
    result = command("collision", "a.oem", "b.oem", "--radius", 5)
    assert result.status == 2 and "a name of its own" in result.err
    pieces = iter("BC")
    Path("b.oem").write_text(re.sub("_ID = .*", lambda _: f"_ID = 1999-025{next(pieces)}", both))
    (entry,) = summary("collision", "a.oem", "b.oem", "--radius", 5)["conjunctions"]
    assert entry["objects"] == ["A", "B (1999-025B)"]
    assert entry["probability"] == pytest.approx(expected(20), rel=2e-3)


@pytest.mark.parametrize(
    "end", ["START_TIME = 2024-03-01T12:30:10", "STOP_TIME = 2024-03-01T12:30:50"]
)
def test_the_useable_span_is_searched_to_its_ends(summary, end):
    write_pair()
    text = Path("a.oem").read_text()
    Path("a.oem").write_text(text.replace("META_STOP", f"USEABLE_{end}\nMETA_STOP"))
    (entry,) = summary("collision", "a.oem", "b.oem", "--radius", 5)["conjunctions"]
    assert entry["probability"] == pytest.approx(expected(20), rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a.oem", "b.oem"], "give --radius M"),
        (["a.oem", "--radius", 5], "the only ephemeris"),
        (["a.oem", "a.oem", "--radius", 5], "of the same object"),
        (["a.oem", "b.oem", "--radius", 5, "--set", "window=[-1, 1]"], "`window` is for messages"),
        (["a.oem", "b.oem", "--radius", 5, "--sigma", "1,2"], "give one number, R,T,N"),
        (["a.oem", "b.oem", "--radius", 5, "--sigma", "wide"], "'sigma"),
    ],
)
def test_a_bad_pair_of_ephemerides_is_refused(command, arguments, cause):
    write_pair()
    result = command("collision", *arguments)
    assert result.status == 2 and cause in result.err


@pytest.mark.slow
def test_an_approach_of_two_ephemerides_gets_its_burn(summary):
    write_pair()
    flags = "--radius", 5, "--below", 1e-5, "--burn-hours", 0.4
    (entry,) = summary("collision", "a.oem", "b.oem", *flags)["conjunctions"]
    assert entry["burn"]["epoch"] == "2024-03-01T12:06:30.000"
    # The primary's file is written again for the orbit after that burn.
    old = ephemeris("A", LOW, 1830.0, 390.0).states[0]
    new = old + np.r_[0, 0, 0, entry["burn"]["delta_v_m_s"] @ axes_of(old)]
    io.write_oem("a.oem", ephemeris("A", new, 390.0, 60.0 * np.arange(7, 61), std_at=1830.0))
    (after,) = summary("collision", "a.oem", "b.oem", "--radius", 5)["conjunctions"]
    assert after["probability"] == pytest.approx(1e-5, rel=0.03)
