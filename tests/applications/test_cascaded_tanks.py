"""The Cascaded Tanks of Schoukens and Noël: real data, with an input and two overflows."""

import json
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "8-cascaded-tanks.ipynb"
NEURAL_MODEL = 0.33  # V RMS, as Forgione and Piga publish it


def run_notebook():
    names = {"__name__": __name__}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    names["plt"].close(names["figure"])
    return names


def test_the_notebooks_free_run_beats_the_published_neural_model(data, monkeypatch):
    file = data("benchmarks/cascaded_tanks.csv")
    monkeypatch.setenv("DAJAX_TEST_DATA", str(file.parents[1]))
    measured = np.genfromtxt(file, delimiter=",", names=True)["yVal"]
    assert np.sqrt(np.mean((run_notebook()["predicted"] - measured) ** 2)) < NEURAL_MODEL


def test_without_the_file_it_says_that_it_simulates(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DAJAX_TEST_DATA", str(tmp_path))
    names = run_notebook()
    assert "test record (SIMULATED" in capsys.readouterr().out
    assert np.sqrt(np.mean((names["predicted"] - names["y_test"]) ** 2)) < 2 * 0.1  # its noise
