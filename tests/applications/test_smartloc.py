"""The smartLoc drive through Potsdamer Platz, by the code of its notebook."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BEFORE = "import functools, json, dajax; dajax.setup = functools.partial(dajax.setup, cache=False)"
AFTER = """
print(json.dumps({
    name: [float(rms[name]), bool(result.ok), float(np.mean(abs(errors[name]) > 3 * stds[name]))]
    for name, result in results.items()
}))
"""


@pytest.mark.slow
def test_a_noise_learnt_from_the_measurements_beats_the_published_mixtures(data):
    folder = data("smartloc/Berlin_Potsdamer_Platz_Input.txt").parent
    cells = json.loads((ROOT / "notebooks" / "15-city-drive.ipynb").read_text("utf-8"))["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    # Its time goes on running, so it gets a process of its own, with the compiler's optimisation.
    done = subprocess.run(
        [sys.executable, "-c", "\n".join([BEFORE, *code, AFTER])],
        env=os.environ | {"SMARTLOC": str(folder), "XLA_FLAGS": ""},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        check=True,
    )
    found = json.loads(done.stdout.splitlines()[-1])
    # The tests of libRSF give 68 m for Gaussian noise, and 19 m for its best mixture.
    assert abs(found["EKF, Gaussian"][0] - 68) < 10
    for name in ("IEKF, mixture", "smoother, mixture"):
        rms, ok, beyond = found[name]
        assert ok and rms < 19
        # With the right variance, Chebyshev's inequality holds for errors of any distribution.
        assert beyond < 1 / 9
