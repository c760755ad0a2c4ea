import functools
import json
from pathlib import Path

import pytest

import dajax as dj

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


@pytest.fixture
def run_notebook(monkeypatch):
    """Runs a notebook's code in this process, and gives the names that it defines."""
    monkeypatch.setattr(dj, "setup", functools.partial(dj.setup, cache=False))

    def run(file):
        names = {"__name__": __name__}
        for cell in json.loads((NOTEBOOKS / file).read_text(encoding="utf-8"))["cells"]:
            if cell["cell_type"] == "code":
                exec("".join(cell["source"]), names)
        names["plt"].close(names["figure"])
        return names

    return run
