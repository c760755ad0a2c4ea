"""What NumPy and pandas users hold means the same as the plain array."""

import datetime
import zoneinfo

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dajax as dj

NAN = np.nan
MASKED = np.ma.masked_equal([1.0, -999.0, 2.0], -999.0)
GAPS = {
    "mask": MASKED,
    "mask on integers": np.ma.masked_equal([1, -999, 2], -999),
    "list of masked numbers": list(MASKED),
    "list of masked rows": list(MASKED[:, None]),
    "nested lists": [[x] for x in MASKED],
    "None": [1.0, None, 2.0],
    "Float64": pd.Series([1.0, None, 2.0], dtype="Float64"),
    "Int64": pd.array([1, None, 2], dtype="Int64"),
    "objects": pd.Series([1.0, pd.NA, 2]),
    "frame": pd.DataFrame({"y": [1, None, 2]}, index=[7, 5, 3]).convert_dtypes(),
}
START = datetime.datetime(2024, 3, 31, 0, 59, 59)
SECONDS = [0.0, 1.5, 3602.0]
NAIVE = [START + datetime.timedelta(seconds=s) for s in SECONDS]
# Paris puts its clocks forward between the first two.
PARIS = [
    x.replace(tzinfo=datetime.UTC).astimezone(zoneinfo.ZoneInfo("Europe/Paris")) for x in NAIVE
]
TIMES = {
    "datetime": NAIVE,
    "datetime with a zone": PARIS,
    "milliseconds": np.array(NAIVE, "datetime64[ms]"),
    "nanoseconds": np.array(NAIVE, "datetime64[ns]"),
    "index": pd.DatetimeIndex(NAIVE),
    "column with a zone": pd.Series(PARIS),
    "timestamps with a zone": list(pd.Series(PARIS)),
    "timedelta": [x - START for x in NAIVE],
    "timedelta64": np.array([0, 1500, 3602000], "timedelta64[ms]"),
    "durations": pd.Series(pd.to_timedelta(SECONDS, unit="s")),
}


def itself(t, x, args):
    return x


def unit_rate(t, x, args):
    return 1 + 0 * x


def driven(t, x, args):
    return x + args["u"].ravel()[t.astype(int)]


SENSOR, PRIOR = dj.Sensor(itself, dj.Gaussian(0.0, 1.0)), dj.Gaussian(0.0, 1.0)
CLOCK = dj.Model(dj.ODE(unit_rate), SENSOR)


@pytest.mark.parametrize("name", GAPS)
def test_what_is_masked_or_missing_is_not_a_number(name):
    data = dj.Observations([1, 2, 3], GAPS[name], std=GAPS[name])
    assert_array_equal(data.values[:, 0], [1, NAN, 2])
    assert_array_equal(data.std[:, 0], [1, NAN, 2])
    with pytest.raises(dj.InputError, match="`mean` must be finite"):
        dj.Gaussian(GAPS[name], std=1.0)


def test_a_mask_holds_online_in_a_context_and_in_args():
    model = dj.Model(dj.Transition(itself), SENSOR, {"u": MASKED})
    assert not model.measurement(2.0, MASKED[1]).mask.any()
    assert_array_equal(model.args["u"], [1, NAN, 2])
    assert_array_equal(dj.Observations([1, 2, 3], MASKED, context=MASKED).context, [1, NAN, 2])


@pytest.mark.parametrize("name", TIMES)
def test_dates_and_durations_are_seconds_from_the_first(name):
    data = dj.Observations(TIMES[name], [NAN] * 3, context={"sent": TIMES[name]})
    assert_array_equal(data.times, SECONDS)
    assert_array_equal(data.context["sent"], SECONDS)
    assert_array_equal(data[1:].times, SECONDS[1:])
    assert_array_equal(dj.Scenario(CLOCK, PRIOR, TIMES[name]).times, SECONDS)


def test_dates_keep_nanoseconds_and_reach_any_century():
    fine = np.datetime64("2024-03-01T00:00:00.000000001") + np.arange(2)
    assert_allclose(dj.Observations(fine, [0, 0]).times, [0, 1e-9], rtol=1e-12)
    years = np.array(["1500", "1501"], "datetime64[Y]")
    assert_array_equal(dj.Observations(years, [0, 0]).times, [0, 365 * 86400])
    months = pd.period_range("2023-02", periods=2, freq="M")
    assert_array_equal(dj.Observations(months, [0, 0]).times, [0, 28 * 86400])


def test_t0_may_be_a_date_and_new_dates_do_not_recompile(caplog):
    data, early = dj.Observations(PARIS, [NAN] * 3), pd.Timestamp("2024-03-31 00:59:49", tz="UTC")
    assert_allclose(dj.run_filter(dj.EKF(), CLOCK, PRIOR, data).mean[:, 0], SECONDS)
    with jax.log_compiles():
        later = dj.Observations([x + datetime.timedelta(days=9) for x in NAIVE], data.values)
        dj.run_filter(dj.EKF(), CLOCK, PRIOR, later)
    assert "Compiling" not in caplog.text
    result = dj.run_filter(dj.EKF(), CLOCK, PRIOR, data, t0=early)
    assert_allclose(result.mean[:, 0], np.add(SECONDS, 10))
    assert_allclose(dj.flow(CLOCK.dynamics, 0.0, early, PARIS[1], order=0).constant, 11.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.Observations([NAIVE[0], PARIS[1]], [0, 0]), "with and without a time zone"),
        (lambda: dj.Scenario(CLOCK, PRIOR, PARIS, t0=START), "`t0` has no time zone"),
        (lambda: dj.Scenario(CLOCK, PRIOR, SECONDS, t0=START), "`t0` holds dates"),
        (lambda: dj.Observations([START, pd.NaT], [0, 0]), "`times` must be finite"),
        (lambda: dj.Observations(np.array([1], "timedelta64[M]"), [0]), "no fixed length"),
        (lambda: dj.Observations([1, 2, 3], pd.DataFrame({"t": NAIVE})), "column of dates"),
        (lambda: CLOCK.measurement(np.datetime64(START), 1.0), "`time` holds dates"),
        (lambda: dj.Model(CLOCK.dynamics, SENSOR, {"a": pd.Series(["x"])}), r"`args\['a'\]`"),
    ],
)
def test_what_has_no_one_meaning_is_refused_by_name(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1.0, 2.0], index=[1, 0]),
        pd.Series([1, 2], dtype="Int64"),
        pd.DataFrame({"u": [1.0, 2.0]}),
        pd.to_timedelta([1, 2], unit="s"),
    ],
)
def test_columns_and_frames_in_args_are_arrays(column):
    model = dj.Model(dj.Transition(driven), SENSOR, {"u": column})
    result = dj.run_filter(dj.EKF(), model, PRIOR, dj.Observations([1, 2], [NAN, NAN]))
    assert_allclose(result.mean[:, 0], [1, 3])


def test_a_frames_column_by_name_gets_the_mend():
    model = dj.Model(dj.Transition(driven), SENSOR, pd.DataFrame({"u": [1.0, 2.0]}))
    with pytest.raises(dj.InputError, match=r"dict\(frame\)"):
        dj.run_filter(dj.EKF(), model, PRIOR, dj.Observations([1, 2], [NAN, NAN]))


@pytest.mark.parametrize("rank", [2, 4, 6])
def test_a_covariance_computed_in_float32_is_one(rank):
    rng = np.random.default_rng(rank)
    for _ in range(20):
        factor = (rng.normal(size=(6, rank)) * 10.0 ** rng.integers(-3, 4, (6, 1))).astype("f4")
        middle = np.diag(rng.uniform(1, 2, rank)).astype("f4")
        cov = factor @ middle @ factor.T
        bounds = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
        assert_allclose(dj.Gaussian(0.0, cov).cov / bounds, cov / bounds, atol=1e-5)


def test_a_bare_number_among_durations_is_refused():
    with pytest.raises(dj.InputError, match="mixes durations"):
        dj.Observations([np.timedelta64(1, "m"), 90], [0.0, 0.0])


def test_a_zero_keeps_its_sign():
    zeros = [0.0, -0.0, 0.0]
    model = dj.Model(dj.Transition(driven), SENSOR, zeros)
    assert_array_equal(np.signbit(model.args), np.signbit(zeros))
