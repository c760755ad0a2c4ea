import json
from pathlib import Path

import numpy as np
import pytest

from dajax._base.errors import InputError
from dajax.astro.cases import navigation_model, navigation_state
from dajax.cli.config.schema import read_table
from dajax.cli.kinds import run_job

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("variant", [1, 2, 3])
def test_the_configs_are_the_papers_variants(variant):
    table = read_table(CONFIGS / f"variational-{variant}.toml")
    expected = navigation_model(variant).sensor.noise.std
    np.testing.assert_allclose(table["sensor"]["noise"]["std"], expected, rtol=1e-4)
    np.testing.assert_allclose(table["truth"]["state"], navigation_state(), atol=0.01)


@pytest.mark.slow
def test_the_error_of_a_mean_falls_as_the_root_of_the_sample_size(tmp_path):
    table = {
        "kind": "sample-size",
        "out": tmp_path,
        "sizes": [4, 1, 16],
        "runs": 200,
        "dynamics": {"step": "linear"},
        "sensor": {"function": "linear", "noise": {"std": 2.0}},
        "args": {"A": [[1.0]], "H": [[1.0]]},
        "prior": {"std": 0.5},
        "times": {"step": 1, "count": 16},
    }
    for use_prior, information in ((False, 0), (True, 4)):
        run_job(table | {"use_prior": use_prior})
        summary = json.loads((tmp_path / "summary.json").read_text())
        expected = (information + np.array([1, 4, 16]) / 4) ** -0.5
        np.testing.assert_allclose(summary["state_predicted_std"], expected)
        np.testing.assert_allclose(summary["state_rmse"], expected, rtol=0.2)
    assert {"costate.png", "sample-size.png", "statistics.csv"} <= set(summary["files"])
    with pytest.raises(InputError, match="'sizes' goes up to 17"):
        run_job(table | {"sizes": [17]})
