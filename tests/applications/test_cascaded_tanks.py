"""The Cascaded Tanks of Schoukens and Noël: real data, with an input and two overflows."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow

NOTEBOOK = "08-cascaded-tanks.ipynb"
NEURAL_MODEL = 0.33  # V RMS, as Forgione and Piga publish it


def test_the_notebooks_free_run_beats_the_published_neural_model(run_notebook, data, monkeypatch):
    file = data("benchmarks/cascaded_tanks.csv")
    monkeypatch.setenv("DAJAX_TEST_DATA", str(file.parents[1]))
    measured = np.genfromtxt(file, delimiter=",", names=True)["yVal"]
    assert np.sqrt(np.mean((run_notebook(NOTEBOOK)["predicted"] - measured) ** 2)) < NEURAL_MODEL


def test_without_the_file_it_says_that_it_simulates(run_notebook, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DAJAX_TEST_DATA", str(tmp_path))
    names = run_notebook(NOTEBOOK)
    assert "test record (SIMULATED" in capsys.readouterr().out
    assert np.sqrt(np.mean((names["predicted"] - names["y_test"]) ** 2)) < 2 * 0.1  # its noise
