"""BROAD, of Laidig, Caruso, Cereatti and Seel: real inertial data with optical truth."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow

NOTEBOOK = "09-attitude.ipynb"
VQF = 3.07  # degrees, the mean over the same three trials


def scores_of(names):
    return {name: names["score"](x, names["trials"][name]) for name, x in names["found"].items()}


def test_one_tuned_setting_beats_vqf(run_notebook, data, monkeypatch):
    monkeypatch.setenv("DAJAX_TEST_DATA", str(data("benchmarks/broad").parents[1]))
    scores = scores_of(run_notebook(NOTEBOOK))
    assert list(scores) == ["02", "21", "33"]
    assert np.mean(list(scores.values())) < VQF


def test_without_the_files_it_says_that_it_simulates(run_notebook, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DAJAX_TEST_DATA", str(tmp_path))
    scores = scores_of(run_notebook(NOTEBOOK))
    assert "trial SIMULATED" in capsys.readouterr().out
    assert scores["SIMULATED"] < VQF
