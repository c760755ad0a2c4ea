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
