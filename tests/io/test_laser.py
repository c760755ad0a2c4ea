"""The files of laser ranging: CRD, CPF and SINEX."""

import numpy as np
import pytest

from dajax import io
from dajax._base.errors import InputError
from dajax.astro import Epoch

LIGHT = 299792458.0


def test_a_pass_across_midnight(sample):
    contents = io.read(sample("laser.npt"))
    (series,) = contents.series
    assert (series.object, series.station, series.time_tag) == ("probe", "1234", "transmit")
    assert series.epochs.iso("UTC", 0) == ["2021-03-04T23:59:10", "2021-03-05T00:00:50"]
    np.testing.assert_allclose(series.values[:, 0], [0.020 * LIGHT, 0.0205 * LIGHT], rtol=1e-15)
    np.testing.assert_allclose(series.weather, [[100050, 281, 0.45], [100150, 283, 0.55]])
    assert series.wavelength == pytest.approx(532e-9)
    assert not (series.refraction_applied or series.center_of_mass_applied)


def test_the_flags_of_a_pass(sample):
    flags = "0 0 0 1 0 2 0\n"
    (series,) = io.read(sample("laser.npt", {flags: "1 1 0 1 0 2 0\n", "std 2": "std 1"})).series
    assert series.refraction_applied and series.center_of_mass_applied
    assert series.time_tag == "bounce"
    for other, what in (("0 0 0 1 0 1 0\n", "not two-way"), ("0 0 0 0 0 2 0\n", "station's delay")):
        contents = io.read(sample("laser.npt", {flags: other}))
        assert not contents.series
        assert [len(part) for part in contents.unmodelled if what in part.what] == [2]


@pytest.mark.parametrize(
    ("name", "ranges", "stations"),
    [("lageos2_20160214.npt", 95, 4), ("lageos1-test.npt", 14, 2), ("crd201_all_samples", 86, 5)],
)
def test_real_files_account_for_every_range(data, name, ranges, stations):
    contents = io.read(data(f"slr/{name}"))
    skipped = sum(len(part) for part in contents.unmodelled if part.what != "pointing angles")
    assert contents.records == sum(map(len, contents.series)) + skipped == ranges
    assert len({series.station for series in contents.series}) == stations


def test_predictions(sample):
    (orbit,) = io.read(sample("prediction.cpf")).series
    assert (orbit.object, orbit.frame) == ("probe", "ITRF")
    assert orbit.epochs[1].iso("UTC", 0) == "2021-03-04T00:05:00"
    np.testing.assert_array_equal(orbit.positions[1], [6600000.125, 2200000, 3])


def test_real_ranges_agree_with_the_prediction_and_the_stations(data):
    (orbit,) = io.read(data("slr/lageos2_cpf_160213_5441.sgf")).series
    files = data("slr/SLRF2014_POS+VEL_2030.0_200428.snx"), data("slr/ecc_une.snx")
    site = io.read_stations(*files, epoch=orbit.epochs[0])["7090"].position_at(orbit.epochs[0])
    np.testing.assert_allclose(site, [-2389009.028, 5043332.002, -3078525.462], atol=1e-3, rtol=0)

    ranges = io.read(data("slr/lageos2_20160214.npt")).series[0][0]
    times = orbit.epochs - (ranges.epochs[0] + ranges.values[0, 0] / LIGHT)
    near = np.argsort(np.abs(times))[:10]
    position = np.polyfit(times[near] / 1e3, orbit.positions[near], 9)[-1]
    # What is left is the troposphere's delay.
    assert 1 < ranges.values[0, 0] - np.linalg.norm(position - site) < 4


@pytest.mark.parametrize(
    ("date", "position"),
    [("2006-01-01", [6378103, -100, -200]), ("2014-01-01", [6378203, -99, -200])],
)
def test_a_station_has_the_solution_drift_and_offset_of_its_date(sample, date, position):
    epoch = Epoch.parse(date)
    station = io.read_stations(sample("network.snx"), epoch=epoch)["1234"]
    np.testing.assert_allclose(station.position_at(epoch), position, atol=1e-6, rtol=0)


def test_a_station_without_an_offset_for_the_date_is_left_out(sample):
    assert io.read_stations(sample("network.snx"), epoch=Epoch.parse("2001-01-01")) == {}


def test_a_sinex_cut_off_is_refused(sample):
    with pytest.raises(InputError, match="line 20: the file is cut off"):
        io.read_stations(sample("network.snx", {"%ENDSNX": ""}), epoch=Epoch.parse("2014-01-01"))


UNKNOWN_END = "-1 -1 -1 -1 -1 -1"


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("0 30 0", "2021 3 14 22 0 0", [0.5, 22]),
        ("0 30 0", "2021 3 14 22 0 0", [22]),
        ("0 30 0", UNKNOWN_END, [0.5, 22]),
        ("3 0 0", "2021 3 15 2 0 0", [3, 25.5]),
        ("3 0 0", "2021 3 15 9 0 0", [4, 20, 28]),
        ("0 0 30", "2021 3 14 0 20 0", [-0.01, 0.2]),
        ("23 50 0", "na na na na na na", [23.9, 24.1]),
    ],
)
def test_each_range_has_the_day_that_its_pass_allows(written, start, end, hours):
    path = written(
        *("H1 CRD 2 2021 3 16 1", "H2 HILL 7999 1 1 7 ILRS", "H3 far 2100101 1 99999 0 1 1"),
        *(f"H4 1 2021 3 14 {start} {end} 0 0 0 0 1 0 2 0", "C0 0 532.000 std"),
        *(f"11 {3600 * (hour % 24):.1f} 0.25 std 2 300" for hour in hours),
        "H8",
    )
    (ranges,) = io.read(path).series
    np.testing.assert_allclose((ranges.epochs - Epoch.parse("2021-03-14")) / 3600, hours)


@pytest.mark.parametrize(
    ("name", "edits", "words", "count"),
    [
        ("laser.npt", {"1 0 2 0\n": "1 0 2 1\n"}, "suspect", 2),
        ("laser.npt", {"1 1 4 ILRS": "1 1 10 ILRS"}, "time scale 10", 2),
        ("laser.npt", {"H4 1": "H4 2"}, "engineering", 2),
        ("laser.npt", {"H8": "50 std 50.0 na na na 5\nH8"}, "unclear or absent", 2),
        ("laser.npt", {"11 50.0": "11 5000.0"}, "outside the span", 1),
        (
            "laser.npt",
            {"11 50.0 0.041000000000 std 2 120": "10 50 0.04 std 2 0"},
            "noise or data",
            1,
        ),
        ("laser.npt", {"280.0": "7.0", "284.0": "11.0"}, "no plausible weather", 2),
        ("prediction.cpf", {"0 0 0 1\n": "0 0 1 1\n"}, "of the reflectors", 2),
        ("prediction.cpf", {"300.0 0": "300.0 1"}, "leap second", 1),
    ],
)
def test_doubts_are_noted_with_their_count(sample, counted, name, edits, words, count):
    assert not io.read(sample(name)).notes
    assert counted(io.read(sample(name, edits)), words) == count


def test_a_transponders_delay_is_not_taken_for_range(sample):
    assert not io.read(sample("laser.npt", {"99999 0 1 1": "99999 1 3 1"})).series


@pytest.mark.parametrize(
    ("fields", "offset"),
    [
        ("XYZ-123.4560 -50.0000-100.5000", [-123.456, -50, -100.5]),
        ("XYZ1234.56781000.0001   2.0000        12340101", [1234.5678, 1000.0001, 2]),
        ("UNE-100.2500 1.5E-01 2.0", [-100.25, 2, 0.15]),
    ],
)
def test_fields_of_an_eccentricity_may_touch(sample, fields, offset):
    path = sample("network.snx", {"UNE   3.0000-200.0000-100.0000": fields})
    station = io.read_stations(path, epoch=Epoch.parse("2006-01-01"))["1234"]
    np.testing.assert_allclose(station.position - [6378100, 0, 0], offset, atol=1e-8)


@pytest.mark.parametrize(("date", "years"), [("2006-01-01", 0), ("2014-01-01", 4)])
def test_post_seismic_deformation_moves_a_station(sample, written, date, years):
    terms = {"ALOG_E": 0.1, "TLOG_E": 2, "AEXP_U": -0.2, "TEXP_U": 8}
    lines = [f"1 {key} 1234 A ---- 10:001:00000 m 2 {value} 0.1" for key, value in terms.items()]
    header = "%=SNX 2.02", "+SOLUTION/ESTIMATE"
    epoch, network = Epoch.parse(date), sample("network.snx")
    still = io.read_stations(network, epoch=epoch)["1234"]
    moved = io.read_stations(network, written(*header, *lines, "%ENDSNX"), epoch=epoch)["1234"]
    expected = [-0.2 * (1 - np.exp(-years / 8)), 0.1 * np.log(1 + years / 2), 0]
    np.testing.assert_allclose(moved.position - still.position, expected, atol=1e-5)
    with pytest.raises(InputError, match="line 5: this amplitude has no relaxation time"):
        io.read_stations(written(*header, *lines[:3], "%ENDSNX"), epoch=epoch)


@pytest.mark.parametrize("unknown", ["na", "-1", "0000000"])
def test_an_unknown_identifier_is_not_a_name_of_the_target(sample, unknown):
    assert io.read(sample("laser.npt", {"99999": "00099"})).aliases.keys() == {"2199901", "99"}
    assert io.read(sample("laser.npt", {"99999": unknown})).aliases == {"2199901": "probe"}
    assert io.read(sample("laser.npt", {"2199901": unknown})).aliases == {"99999": "probe"}
    assert io.read(sample("prediction.cpf", {"2199901": unknown})).aliases == {"99999": "probe"}


def test_a_wavelength_holds_only_for_its_own_station(sample):
    def with_second_pass(station):
        header = f"H2 Hill {station} 1 1 4\nH4 1 2021 3 5 1 0 0 {UNKNOWN_END} 0 0 0 0 1 0 2 0"
        return sample("laser.npt", {"H9": f"{header}\n11 3700.0 0.04 std 2 120\nH8\nH9"})

    assert [len(series) for series in io.read(with_second_pass(1234)).series] == [3]
    with pytest.raises(InputError, match="line 15: no C0 record of station 5678"):
        io.read(with_second_pass(5678))


@pytest.mark.parametrize(
    ("name", "edits", "line"),
    [
        ("laser.npt", {"CRD 2": "CRD 3"}, 1),
        ("laser.npt", {"H9": "H1 CRD 3 2021 3 5 1\nH9"}, 13),
        ("prediction.cpf", {"CPF 2": "CPF 3"}, 1),
    ],
)
def test_an_unknown_version_is_refused(sample, name, edits, line):
    with pytest.raises(InputError, match=f"line {line}: .*version 3"):
        io.read(sample(name, edits))
