import datetime

import erfa
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dajax._base.errors import InputError
from dajax.astro import Epoch
from dajax.astro.time import iers
from dajax.astro.time.scales import TIME_SCALES


@pytest.mark.parametrize(
    ("scale", "ahead"),
    [("TAI", 37), ("TT", 69.184), ("GPS", 18), ("GAL", 18), ("BDT", 4), ("GLO", 0), ("gpst", 18)],
)
def test_clocks_run_ahead_of_utc_by_their_published_offsets(scale, ahead):
    text = "2020-06-24T12:00:00"
    assert Epoch.parse(text) - Epoch.parse(text, scale) == pytest.approx(ahead, abs=1e-12)


def test_scales_match_the_worked_example_of_the_sofa_time_cookbook():
    epoch = Epoch.parse("2006-01-15T21:24:37.5")
    assert epoch.iso("TT") == "2006-01-15T21:25:42.684000"
    assert epoch.iso("TCG") == "2006-01-15T21:25:43.322690"
    assert epoch.iso("TDB", 4) == "2006-01-15T21:25:42.6844"
    assert epoch.iso("TCB", 4) == "2006-01-15T21:25:56.8940"
    assert epoch.iso("UT1", 3) == "2006-01-15T21:24:37.834"


def test_a_leap_second_is_read_written_and_counted():
    texts = ["2016-12-31T23:59:59.5", "2016-12-31T23:59:60.5", "2017-01-01T00:00:00.5"]
    epochs = Epoch.parse(texts)
    np.testing.assert_array_equal(epochs - epochs[0], [0, 1, 2])
    assert epochs.iso(digits=1) == texts
    assert (epochs[1] + 0.4999999).iso(digits=3) == "2017-01-01T00:00:00.000"
    assert Epoch.from_calendar(2016, 12, 31, second=86400.5) - epochs[1] == 0
    np.testing.assert_allclose(np.diff(sum(epochs.julian("UT1"))) * 86400, 1, atol=1e-4)


@given(st.integers(41400, 60000), st.floats(0, 86399), st.sampled_from(TIME_SCALES))
def test_every_scale_reads_back_what_it_writes(day, seconds, scale):
    epoch = Epoch.from_mjd(day, seconds, scale)
    back = epoch.mjd(scale)
    assert (back[0] - day) * 86400 + back[1] == pytest.approx(seconds, abs=1e-10)
    assert abs(Epoch.parse(epoch.iso(scale, 9), scale) - epoch) < 6e-10


@given(st.integers(41400, 60000), st.floats(0, 0.9))
def test_utc_agrees_with_erfa(day, fraction):
    year, month, date, _ = erfa.jd2cal(2400000.5, day)
    ours = Epoch.from_calendar(year, month, date, second=fraction * 86400)
    ahead = ours - Epoch.from_mjd(day + fraction, scale="TAI")
    assert ahead == pytest.approx(erfa.dat(year, month, date, fraction), abs=1e-6)


def test_picoseconds_survive():
    epoch = Epoch.parse("2016-02-13T16:00:00")
    assert (epoch + 3e-12) - epoch == pytest.approx(3e-12, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    ["2016-044T16:00:00", "2016-02-13 16:00", "2016/2/13t16:00:00,0z", "2016-02-14T01:30+09:30"],
)
def test_dates_as_people_write_them(text):
    assert Epoch.parse(text) - Epoch.from_calendar(2016, 2, 13, 16) == 0


@pytest.mark.parametrize(
    "text",
    [
        "2015-02-29",
        "2015-366",
        "2016-13-01",
        "2016-02-13T25:00",
        "2016-02-13T23:59:60",
        "1960-001",
        "",
    ],
)
def test_impossible_dates_are_refused(text):
    with pytest.raises(InputError):
        Epoch.parse(text)


def test_unknown_scale_lists_the_known():
    with pytest.raises(InputError, match="GPS"):
        Epoch.parse("2016-044", "SCLK")


def test_arrays_sort_and_join():
    epochs = Epoch.concatenate(
        [Epoch.parse("2016-044") + np.array([2.5, 2.25]), Epoch.parse("2016-044")]
    )
    np.testing.assert_array_equal(epochs.argsort(), [2, 1, 0])


def test_a_date_beyond_the_orientation_table_gets_the_fix():
    with pytest.raises(InputError, match=r"2090-01-01 is outside.*astropy-iers-data"):
        Epoch.parse("2090-01-01T12:00").julian("UT1")


def test_the_orientation_table_has_no_jump_or_gap():
    first, table = iers._daily_table()
    daily = iers.orientation(np.arange(first, first + len(table) - 1))
    assert np.abs(np.diff(daily.ut1_minus_tai)).max() < 5e-3
    assert np.abs(np.diff(daily.pole_x)).max() < 0.03 * iers.ARCSECOND


def test_dates_of_pandas_come_back_to_the_nanosecond_across_a_change_of_the_clocks():
    dates = pd.date_range("2023-10-29 00:30:00.000000007", periods=4, freq="h", tz="Europe/Berlin")
    epochs = Epoch.parse(dates)
    np.testing.assert_allclose(epochs - epochs[0], 3600 * np.arange(4), rtol=0, atol=1e-10)
    assert epochs.to_pandas().equals(dates.tz_convert("UTC"))
    assert epochs[2].to_pandas() == dates[2] and isinstance(epochs[2].to_pandas(), pd.Timestamp)
    assert epochs[0].to_pandas("GPS") == pd.Timestamp("2023-10-28 22:30:18.000000007")


def test_dates_of_python_are_rounded_to_the_microsecond():
    epochs = Epoch.parse(["2020-01-01T00:00:00.0000014", "2020-01-01T23:59:59.9999996"])
    start = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
    assert epochs.to_datetime() == [start.replace(microsecond=1), start.replace(day=2)]
    assert epochs[0].to_datetime("TAI") == datetime.datetime(2020, 1, 1, 0, 0, 37, 1)
    assert Epoch.parse("1500-03-01", "TT").to_datetime("TT") == datetime.datetime(1500, 3, 1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Epoch.parse("2016-12-31T23:59:60.5").to_datetime(), "leap second"),
        (lambda: Epoch.parse("2016-12-31T23:59:60.5").to_pandas(), "leap second"),
        (lambda: Epoch.parse("2300-01-01").to_pandas(), "1678 to 2261"),
        (lambda: Epoch.parse(pd.Timestamp("2020-01-01", tz="UTC"), "GPS"), "time zone"),
        (lambda: Epoch.parse(pd.DatetimeIndex(["2020-01-01", None])), "none missing"),
        (lambda: Epoch.from_calendar(2020, 1, 1.5), "day 1.5 is not a date"),
    ],
)
def test_what_a_date_cannot_hold_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
