"""The smartLoc drive through Potsdamer Platz, by the code of its notebook."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import dajax as dj

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "15-city-drive.ipynb"


@pytest.mark.slow
def test_a_noise_learnt_from_the_measurements_beats_the_published_mixtures(data, monkeypatch):
    folder = data("smartloc/Berlin_Potsdamer_Platz_Input.txt").parent
    monkeypatch.setenv("SMARTLOC", str(folder))
    monkeypatch.setattr(dj, "setup", lambda: None)  # the tests have their own settings
    found = {}
    for cell in json.loads(NOTEBOOK.read_text())["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code" and "plt.show" not in source:
            with jax.numpy_rank_promotion("allow"):  # as it is for users
                exec(source, found)
    # The tests of libRSF give 68 m for Gaussian noise, and 19 m for its best mixture.
    assert abs(found["rms"]["EKF, Gaussian"] - 68) < 10
    for name in ("IEKF, mixture", "smoother, mixture"):
        assert found["results"][name].ok
        assert found["rms"][name] < 19
        # With the right variance, Chebyshev's inequality holds for errors of any distribution.
        assert np.mean(np.abs(found["errors"][name]) > 3 * found["stds"][name]) < 1 / 9
