"""Names and dates reach tables, summaries and errors, and change nothing else."""

import datetime
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal

import dajax as dj
from tests.model.test_arrays import NAIVE, PARIS, START

# A float64 of seconds cannot hold these nanoseconds.
FINE = np.array(
    [
        "1700-01-01T00:00:00.000000001",
        "2024-03-01T00:00:00.123456789",
        "2250-01-01T00:00:00.999999999",
    ],
    "datetime64[ns]",
)
DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="day")
INDICES = {
    "datetime": (NAIVE, pd.DatetimeIndex(NAIVE).as_unit("us")),
    "zoned": (PARIS, pd.DatetimeIndex(PARIS).as_unit("us")),
    "column": (pd.Series(DAYS), pd.DatetimeIndex(DAYS, freq=None)),
    "index": (DAYS, DAYS),
    "milliseconds": (np.array(NAIVE, "M8[ms]"), pd.DatetimeIndex(NAIVE).as_unit("ms")),
    "nanoseconds": (FINE, pd.DatetimeIndex(FINE)),
    "years": (
        np.array(["1500", "1501", "2500"], "M8[Y]"),
        pd.Index(np.array(["1500", "1501", "2500"], "M8[s]")),
    ),
    "months": (pd.period_range("2023-01", periods=3, freq="M"),) * 2,
    "durations": (pd.to_timedelta([1, 2 * 10**17 + 1, 9 * 10**18 - 1], unit="ns"),) * 2,
    "timedelta": (
        [x - START for x in NAIVE],
        pd.to_timedelta([0, 1500, 3602000], unit="ms").as_unit("us"),
    ),
    "numbers": ([0.1, 0.5, 7], pd.Index([0.1, 0.5, 7.0], name="time")),
}
VALUES = np.array([[1.0, 2.0], [np.nan, 1.0], [3.0, 0.5]])
PRIOR, KEY = dj.Gaussian([0.0, 0.0], std=1.0), jax.random.key(0)


def still(t, x, args):
    return x


def first_twice(t, x, args):
    return x[:1] * jnp.ones(2)


NOISE = dj.Gaussian(0.0, std=[1.0, 2.0])
PLAIN = dj.Model(dj.Transition(still), dj.Sensor(still, NOISE), {"k": 1.0, "b": {"c": np.ones(2)}})
NAMED = dj.Model(
    PLAIN.dynamics, dj.Sensor(still, NOISE, names=["u", "v"]), PLAIN.args, names=["hare", "<lynx>"]
)


def filtered(data, model=NAMED):
    return dj.run_filter(dj.EKF(), model, PRIOR, data)


def stacked(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@pytest.mark.parametrize("name", INDICES)
def test_a_table_has_the_times_as_they_were_given(name):
    times, index = INDICES[name]
    data = dj.Observations(times, VALUES)
    assert_index_equal(filtered(data).to_dataframe().index, index, exact=True)
    assert_index_equal(filtered(data[[False, True, True]]).to_dataframe().index, index[1:])


def test_the_columns_hold_the_results_numbers():
    result = filtered(dj.Observations(DAYS, VALUES))
    table = result.to_dataframe()
    assert_allclose(table["hare"], [1 / 2, 1 / 2, 4 / 3])
    assert_allclose(table["<lynx>_std"] ** 2, [4 / 5, 4 / 6, 4 / 7])
    assert_allclose(table["u_innovation"], [1, np.nan, 2.5])
    assert_array_equal(table["nis"], result.nis)
    assert table["rejected"].dtype == bool and table.index.freq == DAYS.freq
    assert_array_equal(result.mean, filtered(dj.Observations(DAYS, VALUES), PLAIN).mean)


@pytest.mark.contract
def test_smoothers_fits_and_studies_keep_names_and_dates():
    data = dj.Observations(DAYS, VALUES)
    smoothed = dj.smooth(dj.EKF(), NAMED, PRIOR, data).to_dataframe()
    assert_allclose(smoothed["hare"], 4 / 3)
    fit = dj.fit(dj.GaussNewton(), NAMED, PRIOR, data)
    assert_allclose(fit.to_dataframe()["u_residual"], [-1 / 3, np.nan, 5 / 3])
    assert_allclose(fit.to_dataframe("state").loc["hare"], [4 / 3, 3**-0.5])
    scenario = dj.Scenario(NAMED, PRIOR, DAYS)
    studies = dj.compare({"a": dj.EKF(), "b": dj.EKF()}, scenario, 8, KEY)
    assert_array_equal(studies.to_dataframe()["b"]["<lynx>_rmse"], studies["b"].rmse[:, 1])
    assert studies.table("<lynx>") == studies.table(1) != studies.table("hare")
    assert "RMS hare" in repr(studies)
    simulated = filtered(dj.simulate(scenario, KEY)[1])
    for table in (smoothed, *(x.to_dataframe() for x in (fit, studies, simulated))):
        assert_index_equal(table.index, DAYS)
    for shown in (fit, studies, studies["a"], simulated):
        assert "<lynx>" in repr(shown) and len(repr(shown)) < 500
        assert "&lt;lynx&gt;" in shown._repr_html_() and "<lynx>" not in shown._repr_html_()
    assert "2024-04-01 00:00:00+02:00" in repr(simulated)


def test_labels_pass_through_jit_and_new_dates_do_not_recompile_or_go_stale(caplog):
    early, late = (filtered(dj.Observations(DAYS.shift(k), VALUES)) for k in (0, 90))
    same = jax.jit(lambda result: result)
    assert_frame_equal(same(early).to_dataframe(), early.to_dataframe())
    with jax.log_compiles():
        passed = same(late)
    assert "Compiling" not in caplog.text
    assert_index_equal(passed.to_dataframe().index, DAYS.shift(90))
    both = stacked(early, late).to_dataframe()
    assert both.index.names == ["run", "day"]
    assert_frame_equal(both.loc[1], late.to_dataframe(), check_freq=False)
    with pytest.raises(dj.InputError, match="needs numbers"):
        jax.jit(lambda result: result.to_dataframe())(early)


def test_times_that_were_replaced_do_not_keep_the_old_dates():
    data = eqx.tree_at(lambda data: data.times, dj.Observations(DAYS, VALUES), jnp.arange(3.0))
    assert list(filtered(data).to_dataframe().index) == [0, 1, 2]


def test_inferred_names_label_a_table_and_leave_the_pytree_as_it_was():
    frames = [pd.DataFrame(VALUES, columns=list(columns)) for columns in ("ab", "cd")]
    data = [dj.Observations([1, 2, 3], values) for values in (*frames, VALUES)]
    results = [filtered(one, PLAIN) for one in data]
    assert "d_innovation" in results[1].to_dataframe() and "x[1]" in results[1].to_dataframe()
    assert "d_innovation" in filtered(data[1][1:], PLAIN).to_dataframe()
    assert "y[1]_innovation" in stacked(*results).to_dataframe()
    assert stacked(*data).values.shape == (3, 3, 2)


def test_parameters_are_named_by_augment():
    assert dj.augment(dj.augment(NAMED, "k"), "b").names[1:] == ("<lynx>", "k", "b.c[0]", "b.c[1]")
    model = dj.Model(PLAIN.dynamics, dj.Sensor(first_twice, NOISE), PLAIN.args)
    data = dj.Observations([1, 2, 3], VALUES)
    assert list(filtered(data, dj.augment(model, "k")).to_dataframe())[:2] == ["x[0]", "k"]


@pytest.mark.contract
def test_errors_give_names_and_dates():
    blind = dj.Model(PLAIN.dynamics, dj.Sensor(first_twice, NOISE), names=["seen", "hidden"])
    with pytest.raises(dj.NumericalError, match="hidden is not observable"):
        dj.fit(dj.GaussNewton(), blind, [0.0, 0.0], dj.Observations([1, 2, 3], VALUES))
    with pytest.raises(dj.InputError, match=r"Column 1 \(v\) of row 0"):
        dj.fit(dj.GaussNewton(), NAMED, PRIOR, dj.Observations(DAYS, VALUES, std=[1.0, 0.0]))
    with pytest.raises(dj.NumericalError, match=r"row 0 \(2024-03-30 00:00:00\+01:00\)"):
        filtered(dj.Observations(DAYS, 1e300 * VALUES))


def named(*names):
    return dj.Model(PLAIN.dynamics, PLAIN.sensor, PLAIN.args, names=names)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: named("a", "a"), "'a' twice"),
        (lambda: named("a", 1), "must be strings"),
        (lambda: named("a", ""), "not empty"),
        (lambda: dj.Sensor(still, NOISE, names="uv"), "must be a list"),
        (lambda: dj.Sensor(still, NOISE, names={"u", "v"}), "must be a list"),
        (lambda: dj.Scenario(named("a"), PRIOR, [1.0]), r"1 `names` \(a\), but the state has 2"),
        (lambda: dj.augment(named("k", "a"), "k"), "'k' already"),
        (
            lambda: dj.Scenario(
                dj.Model(PLAIN.dynamics, dj.Sensor(still, NOISE, names=["u"])), PRIOR, [1.0]
            ),
            "sensor has 1 `names`",
        ),
        (
            lambda: filtered(dj.Observations(DAYS, pd.DataFrame(VALUES, columns=["v", "u"]))),
            "in the sensor's order",
        ),
        (
            lambda: filtered(dj.Observations(DAYS, VALUES), named("a", "nis")).to_dataframe(),
            "two columns 'nis'",
        ),
    ],
)
def test_bad_names_are_refused(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


def test_without_pandas_a_result_prints_and_a_table_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    result = filtered(dj.Observations([START + datetime.timedelta(k) for k in range(3)], VALUES))
    assert "2024-04-02 00:59:59" in repr(result)
    with pytest.raises(dj.DajaxError, match=r"dajax\[pandas\]"):
        result.to_dataframe()
