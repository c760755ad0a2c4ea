"""BROAD, of Laidig, Caruso, Cereatti and Seel: real inertial data with optical truth."""

import json
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "9-attitude.ipynb"
VQF = 3.07  # degrees, the mean over the same three trials


def run_notebook():
    names = {"__name__": __name__}
    for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    names["plt"].close(names["figure"])
    return {name: names["score"](x, names["trials"][name]) for name, x in names["found"].items()}


def test_one_tuned_setting_beats_vqf(data, monkeypatch):
    monkeypatch.setenv("DAJAX_TEST_DATA", str(data("benchmarks/broad").parents[1]))
    scores = run_notebook()
    assert list(scores) == ["02", "21", "33"]
    assert np.mean(list(scores.values())) < VQF


def test_without_the_files_it_says_that_it_simulates(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DAJAX_TEST_DATA", str(tmp_path))
    scores = run_notebook()
    assert "trial SIMULATED" in capsys.readouterr().out
    assert scores["SIMULATED"] < VQF
