import jax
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
