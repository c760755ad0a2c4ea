"""Configs with inputs, events, and functions that ask for `dt`, `w` or `v`."""

from pathlib import Path

import numpy as np
import pytest

import dajax as dj
from dajax.cli.config import schema
from dajax.cli.config.scenario import build_scenario
from dajax.cli.studies import study, tuning
from dajax.io.schema import validate

FUNCTIONS = """\
import jax.numpy as jnp

def fill(t, x, args): return args["pump"](t) + 0 * x
def full(t, x, args): return x[0] - args["brim"]
def tip(t, x, args): return x / 2
def pair(t, x, args): return jnp.append(x, x)
def grow(t, x, args, *, dt, w): return x * (1 + dt * w.sum()) + args["pump"](t)
def gauges(t, x, args, *, v): return jnp.append(x, 2 * x) * (1 + v[0])
"""
MODEL = """\
args = { brim = 3, H = [[1]] }
prior = { mean = 1, std = 0.01 }
times.at = [4.0]

[inputs.pump]
file = "log.csv"

[dynamics]
field = "tank:fill"
jump_times = 2.5

[[dynamics.events]]
condition = "tank:full"
jump = "tank:tip"
direction = 1
"""
STUDY = f"""\
kind = "study"
estimators = "ekf"
sensor = {{ function = "linear", noise.std = 0.1 }}
{MODEL}"""
NOISY = {
    "dynamics": {"step": "tank:grow", "noise": {"std": [0.3, 0.4]}},
    "sensor": {"function": "tank:gauges", "noise": {"std": 0.1}, "use": 1},
}


@pytest.fixture
def job(tmp_path):
    """A config's path, in a folder that is not the current one."""
    folder = tmp_path / "job"
    folder.mkdir()
    (folder / "tank.py").write_text(FUNCTIONS)
    (folder / "log.csv").write_text("time,pump,true\n0,1,5\n3,0.25,7\n")
    (folder / "job.toml").write_text(STUDY)
    return folder / "job.toml"


def scenario(job, changes):
    table = schema.override(schema.read_table(job), {"out": "out", **changes})
    return build_scenario(validate(study.StudySettings, table, job), 0)


def test_the_model_follows_an_input_through_an_event(job):
    """The tank is full at 2, keeps 1.5, and then gains 1 and 0.25."""
    model = scenario(job, {}).model
    np.testing.assert_allclose(
        dj.flow(model.dynamics, [1.0], 0.0, 4.0, 0, model.args).constant, 2.75
    )
    assert model.dynamics.events[0].direction == 1


@pytest.mark.slow
def test_a_propagation_includes_the_time_of_crossing(job, summary):
    """Its slope is 1, as a fuller tank tips sooner; at a fixed time it would be a half."""
    job.write_text(f'kind = "propagation"\norders = 1\nsamples = 2\n{MODEL}')
    predicted = summary("run", job)["predictions"]["order 1"]
    np.testing.assert_allclose(predicted["mean"], [[2.75]])
    np.testing.assert_allclose(predicted["cov"], [[[0.01**2]]])


def test_columns_clocks_and_the_true_input(job, capsys):
    logged = {"file": "log.csv", "values": ["true"], "step": 2, "start": 1, "hold": "Linear"}
    built = scenario(job, {"inputs.pump": logged, "truth.inputs.pump": {"file": "log.csv"}})
    np.testing.assert_array_equal(built.model.args["pump"](2.0), np.array([6.0]), strict=True)
    np.testing.assert_array_equal(built.truth_model.args["pump"](2.0), np.array(1.0), strict=True)
    np.testing.assert_array_equal(built.model.dynamics.jump_times, [2.5])
    warnings = " ".join(capsys.readouterr().err.split())
    assert warnings.count("its ends are held") == 1
    assert "covers the times 1 to 3, and the run 0 to 4" in warnings


def test_functions_may_ask_for_dt_w_and_v(job):
    built = scenario(job, NOISY)
    np.testing.assert_array_equal(built.measured, [[False, True]])
    nothing = dj.Observations([4.0], [[np.nan, np.nan]])
    result = dj.run_filter(dj.EKF(), built.model, built.prior, nothing, 0.0)
    np.testing.assert_allclose(result.mean, [[2.0]])
    np.testing.assert_allclose(result.cov, [[[0.01**2 + 4**2 * (0.3**2 + 0.4**2)]]])


def test_a_tuning_reads_a_column_for_each_quantity_of_a_sensor_with_v(job):
    (job.parent / "rows.csv").write_text("0,1,2\n1,3,4\n")
    table = schema.read_table(job) | NOISY | {"out": "out", "data": "rows.csv"}
    del table["times"], table["estimators"]
    problem = tuning._problem(validate(tuning.TuningSettings, table, job))
    np.testing.assert_array_equal(problem.data.values, [[np.nan, 2], [np.nan, 4]])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"log.csv"', '"lost.csv"', "in 'inputs.pump': cannot read"),
        ('"log.csv"', '"log.csv"\ntime = "t"', "no header that names a column 't'"),
        ('"log.csv"', '"log.csv"\nhold = "lineal"', "did you mean 'linear'?"),
        ('"log.csv"', '"log.csv"\nvalues = []', "'inputs.pump.values': give the name of a column"),
        ('"log.csv"', '"log.csv"\nstart = 1', "give either `time`, a column, or `step`"),
        ('"log.csv"', '"log.csv"\nstep = 1\ntime = "time"', "give either `time`"),
        ("inputs.pump", "inputs.true", "it needs 'pump'; give that under [args] or [inputs]"),
        ("inputs.pump", "inputs.brim", "in 'inputs.brim': [args] has an entry of this name"),
        ("times.at", 'estimate = "pump"\ntimes.at', "'pump' is a known input"),
        ("direction = 1", "direction = 2", "'dynamics.events[0].direction' is '2'"),
        ('"tank:full"', '"full"', "name your function as module:function"),
        ("tank:full", "tank:pair", "in 'events[0]': 'tank.py:pair' returns shape (2,)"),
        ("tank:tip", "tank:pair", "the state just after"),
        ("field =", "step =", "only a `field` takes events, jump_times"),
        ("tank:fill", "tank:grow", "asks for `w`, so give the distribution of that as `noise`"),
        ("tank:fill", "tank:gauges", "asks for `v`"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_gets_its_key(job, command, old, new, words):
    job.write_text(STUDY.replace(old, new))
    result = command("run", job)
    assert result.status == 2
    assert words in " ".join(result.err.split())
    assert not Path("results").exists()
