from pathlib import Path

import numpy as np
import pytest

import dajax as dj
from dajax.cli.studies.tunable import TunableSettings
from dajax.studies.constraints import unwrap
from tests.studies import systems

LEVEL = """
kind = "tuning"
filter = "ekf"
tune = "sensor_noise"
dynamics.step = "linear"
sensor = { function = "linear", noise.std = [1.0, 1.0] }
args = { A = 1.0, H = [[1.0], [1.0]] }
prior = { mean = 0.0, std = 0.0 }
"""


@pytest.mark.contract
def test_noises_are_tuned_on_a_table_with_gaps(summary):
    values = np.random.default_rng(0).normal(size=(50, 2)) * [0.01, 30.0]
    values[::3, 1] = np.nan
    lines = [f"{t}, {a}, {b}".replace("nan", "") for t, (a, b) in enumerate(values)]
    Path("rows.csv").write_text("\n".join(["time,a,b", *lines]))
    Path("level.toml").write_text(LEVEL + 'data = "rows.csv"')
    found = summary("run", "level.toml")
    rms = np.sqrt(np.nanmean(values**2, axis=0))
    np.testing.assert_allclose(found["tuned"]["sensor_noise_std"], rms, rtol=2e-3)
    assert found["nis"] == pytest.approx(np.isfinite(values).sum() / 50, rel=5e-3)


@pytest.mark.parametrize(
    ("lines", "rows", "message"),
    [
        ("", "", "exactly one of [tracking], data and [times]"),
        ('data = "rows.csv"\nobjective = "error"', "", "needs a truth"),
        ('data = "rows.csv"\nruns = 3', "", "'runs' has no use"),
        ('data = "rows.csv"', "time,a,b", "no row of numbers"),
        ('data = "rows.csv"', "0,1,2\n1,2", "line 2: it has 1 values"),
        ('data = "rows.csv"', "0 1 2\n1 x 2", "line 2"),
    ],
)
def test_mistakes_are_named(command, lines, rows, message):
    Path("rows.csv").write_text(rows)
    Path("level.toml").write_text(LEVEL + lines)
    result = command("run", "level.toml")
    assert result.status == 2 and message in result.err


def test_each_knob_turns_its_own_setting():
    prior = dj.Discrete([[0.0, 1.0], [2.0, 5.0]])
    tunable = TunableSettings(dj.UKF(), systems.model(), prior, None)
    start = unwrap(tunable.start(["process_noise", "prior", "args.F", "filter.beta"]))
    filter, model, prior = tunable({name: 2 * value for name, value in start.items()})
    np.testing.assert_allclose(model.dynamics.noise.cov, 4 * systems.Q)
    np.testing.assert_allclose(model.sensor.noise.cov, systems.R)
    np.testing.assert_allclose(model.args["F"], 2 * systems.F)
    np.testing.assert_allclose(prior.points, [[-1, -1], [3, 7]])
    np.testing.assert_allclose([filter.alpha, filter.beta], [1, 4])
    with pytest.raises(dj.InputError, match=r"did you mean 'filter\.alpha'"):
        tunable.start(["filter.alfa"])


@pytest.mark.slow
def test_process_noise_tuned_on_a_day_of_lageos_suits_the_next(summary, data):
    file = data("sp3/ilrsa.orb.lageos2.160319.v35.sp3")
    Path("lageos.toml").write_text(
        f"kind = 'tuning'\nfilter = 'ekf'\nsteps = 16\n[tracking]\nfiles = '{file}'\n"
        "object = 'L52'\nhours = 24\nstep = 600\nsigma = 0.05\nforces = 'j2'\n"
        "process_noise = 4e-9\n"
    )
    found = summary("run", "lageos.toml")
    assert 1e-8 < found["tuned"]["process_noise_m2_s3"] < 4e-8
    assert 2 < found["nis_held_out"] < 4.5
