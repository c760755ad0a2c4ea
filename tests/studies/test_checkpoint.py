import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dajax as dj
from dajax.studies import checkpoint
from tests.studies import systems
from tests.studies.systems import KEY, R


def study(file, runs=200, key=KEY, **changes):
    scenario = systems.scenario(**changes)
    return dj.monte_carlo(dj.EKF(), scenario, runs, key, keep=True, checkpoint=file)


def test_an_interrupted_study_resumes_to_the_same_result(tmp_path, monkeypatch):
    save, saved = checkpoint.Checkpoint.save, []

    def save_then_stop(self, tally, final):
        save(self, tally, True)
        saved.append(tally.done)
        if len(saved) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_then_stop)
    with pytest.raises(KeyboardInterrupt):
        study(tmp_path / "a")
    resumed, whole = study(tmp_path / "a"), study(None)
    assert saved == sorted(set(saved)) and saved[-1] == 200
    systems.assert_same(resumed, whole, rtol=0)
    np.testing.assert_array_equal(resumed.kept.error, whole.kept.error)


def test_a_finished_study_is_read_back_or_extended(tmp_path):
    first = study(tmp_path / "a", 45)
    systems.assert_same(study(tmp_path / "a", 45), first, rtol=0)
    systems.assert_same(study(tmp_path / "a", 100), study(None, 100))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": jax.random.key(1)}, "another estimator, scenario, key"),
        ({"R": 1.001 * R}, "another estimator, scenario, key"),
        ({"runs": 10}, "more than the 10"),
    ],
)
def test_other_settings_are_refused_and_the_file_is_kept(tmp_path, changes, message):
    study(tmp_path / "a")
    before = (tmp_path / "a").read_bytes()
    with pytest.raises(dj.InputError, match=message):
        study(tmp_path / "a", **changes)
    assert (tmp_path / "a").read_bytes() == before


@pytest.mark.slow
def test_an_edited_function_of_the_same_name_is_refused(tmp_path):
    def step_by(factor):
        return lambda t, x, args: factor * x

    study(tmp_path / "a", step=step_by(0.9))
    with pytest.raises(dj.InputError, match="other functions"):
        study(tmp_path / "a", step=step_by(0.8))


@pytest.mark.parametrize("length", [0, 10, 3000])
def test_a_damaged_file_is_refused(tmp_path, length):
    study(tmp_path / "a")
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:length])
    with pytest.raises(dj.InputError, match="damaged"):
        study(tmp_path / "a")


def saturating(limit, table=(1.0, 1.0)):
    """The limits are far beyond the first runs, so that repeating those would show nothing."""
    gains = np.array(table)
    return lambda t, x, args: jnp.where(x > limit, gains * limit, 0.9 * x)


def test_a_change_in_a_closure_or_a_body_is_refused_and_a_new_name_is_not(tmp_path):
    first = study(tmp_path / "a", 8, step=saturating(100.0))
    for step in (saturating(50.0), saturating(100.0, (1.0, 2.0)), lambda t, x, args: 0.9 * x):
        with pytest.raises(dj.InputError, match="closures"):
            study(tmp_path / "a", 8, step=step)

    def renamed(t, x, args):
        return saturating(100.0)(t, x, args)

    systems.assert_same(study(tmp_path / "a", 8, step=renamed), first, rtol=0)


def test_another_keep_is_refused(tmp_path):
    study(tmp_path / "a")
    with pytest.raises(dj.InputError, match="`keep`"):
        dj.monte_carlo(dj.EKF(), systems.scenario(), 200, KEY, keep=3, checkpoint=tmp_path / "a")


def test_a_file_from_other_versions_is_judged_by_repeating_its_runs(tmp_path, monkeypatch):
    first = study(tmp_path / "a", step=saturating(100.0))
    monkeypatch.setattr(checkpoint, "_environment", lambda: "later")
    with pytest.raises(dj.InputError, match="do not repeat"):
        study(tmp_path / "a", step=saturating(3.5))  # which the first run does not reach
    systems.assert_same(study(tmp_path / "a", step=saturating(100.0)), first, rtol=0)


def test_a_later_format_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", format_version=3)
    with pytest.raises(dj.InputError, match="format 3"):
        study(tmp_path / "a.npz")


@pytest.mark.contract
def test_the_released_checkpoint_resumes_here_and_then_in_another_process(data, tmp_path):
    script, file = data("../released/study.py"), tmp_path / "study.npz"
    shutil.copyfile(data("../released/study.npz"), file)
    released = runpy.run_path(script)["study"]
    with np.load(file) as saved:
        np.testing.assert_array_equal(released(64, file).nees, saved["sums_nees"] / 64)
    systems.assert_same(released(100, file), released(100))
    twin = shutil.copyfile(file, tmp_path / "twin.npz")
    code = f"import runpy; runpy.run_path({str(script)!r})['study'](128, {str(file)!r})"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, cwd=root)
    systems.assert_same(released(128, file), released(128, twin))
