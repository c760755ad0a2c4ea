"""Dates, durations and switches, in the forms that users hold them."""

import datetime
import operator

import numpy as np
import pandas as pd
import pytest

from dajax import InputError, astro
from dajax.astro import Epoch

TEXT = "2023-05-06T07:08:09.25"
EPOCH = Epoch.parse(TEXT)
NAIVE = datetime.datetime(2023, 5, 6, 7, 8, 9, 250_000)
DATES = [
    TEXT,
    NAIVE,
    NAIVE.replace(hour=9, tzinfo=datetime.timezone(datetime.timedelta(hours=2))),
    np.datetime64(TEXT),
    pd.Timestamp(TEXT),
    pd.Timestamp(TEXT, tz="UTC").tz_convert("Asia/Tokyo"),
]
TWO_MINUTES = [120, np.timedelta64(2, "m"), datetime.timedelta(minutes=2), pd.Timedelta("2min")]
RECORDS = astro.Ephemeris("probe", EPOCH + 30.0 * np.arange(20), 7e6)


@pytest.mark.parametrize("date", DATES, ids=repr)
def test_a_date_is_taken_wherever_an_epoch_is(date):
    assert EPOCH == date == Epoch.parse(date)
    assert (EPOCH + 1.5) - date == 1.5 == -(date - (EPOCH + 1.5))
    assert date < EPOCH + 1e-6 and date != EPOCH + 1e-6
    assert astro.Manoeuvre(date).epoch == EPOCH
    assert len(astro.select(RECORDS, start=date)[0]) == 19
    assert astro.Ephemeris("probe", [date], 7e6).epochs[0] == EPOCH


@pytest.mark.parametrize("column", [pd.DatetimeIndex, pd.Series, np.array, list, iter])
def test_columns_of_dates_and_back(column):
    dates = np.datetime64(TEXT, "ns") + np.array([0, 1, 10**15 + 7]).astype("timedelta64[ns]")
    epochs = Epoch.parse(column(dates), "TAI")
    np.testing.assert_allclose(epochs - epochs[0], [0, 1e-9, 1e6 + 7e-9], rtol=0, atol=2e-10)
    np.testing.assert_array_equal(epochs.datetime64("TAI"), dates)
    assert epochs[0] - EPOCH == -37


@pytest.mark.parametrize("duration", TWO_MINUTES, ids=repr)
def test_a_duration_keeps_its_unit(duration):
    assert (EPOCH + duration) - EPOCH == (duration + EPOCH) - EPOCH == EPOCH - (EPOCH - duration)
    assert (operator.add(EPOCH, [duration]) - EPOCH).tolist() == [120]
    assert Epoch.from_mjd(60000, duration) - Epoch.from_mjd(60000) == 120
    burn = astro.Manoeuvre(EPOCH, duration=duration, time_std=duration)
    assert burn.duration == burn.time_std == 120
    assert len(astro.select(RECORDS, step=duration)[0]) == 5
    assert len(astro.select(RECORDS, hours=duration)[0]) == (
        20 if duration is TWO_MINUTES[0] else 5
    )
    rates = astro.Tracking("a", [EPOCH], "b", "range_rate", 0.0, integration_interval=duration)
    assert rates.integration_interval == 120


def test_a_column_of_durations():
    assert ((EPOCH + pd.to_timedelta([1, 2], unit="h")) - EPOCH).tolist() == [3600, 7200]


def test_epochs_compare_to_the_nanosecond():
    ticks = np.array([-(10**9), -1, 0, 1, 10**9])
    for relation in (operator.lt, operator.le, operator.eq, operator.ne, operator.ge, operator.gt):
        np.testing.assert_array_equal(relation(EPOCH + 1e-9 * ticks, EPOCH), relation(ticks, 0))
    assert len({EPOCH + 0.1 + 0.2, EPOCH + 0.3, EPOCH + 0.75 - 1e-12, EPOCH + 0.75}) == 2
    assert EPOCH != 5 and EPOCH not in (None, "soon")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: EPOCH + np.timedelta64(1, "M"), "no fixed length"),
        (lambda: EPOCH + NAIVE, "a number or a duration"),
        (lambda: EPOCH + "60", "a number or a duration"),
        (lambda: EPOCH < 5.0, "not a date"),
        (lambda: Epoch.parse([NAIVE, pd.NaT]), "none missing"),
        (lambda: Epoch.parse("2016-12-31T23:59:60.5").datetime64(), "leap second"),
        (lambda: astro.select(RECORDS, start="soon"), "`start`: 'soon' is not a date"),
        (lambda: astro.Forces(drag="harris-priester"), "`drag` is .* use True or False"),
        (lambda: astro.Forces(moon="de440"), "`moon`"),
        (lambda: astro.Forces(subdaily="no"), "`subdaily`"),
        (lambda: astro.Forces(drag=2.2), "`drag`"),
        (lambda: astro.Forces(tides="ecom"), "True, False or 'iers'"),
        (lambda: astro.Tracking("a", [EPOCH], "b", "range", 1, refraction_applied="no"), "True"),
    ],
)
def test_what_has_no_meaning_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
