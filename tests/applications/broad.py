"""The attitude filter of `notebooks/09-attitude.ipynb`, on the first of BROAD's trials."""

import json
import os
from pathlib import Path
from unittest import mock

import dajax as dj

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "09-attitude.ipynb"


def problem(folder):
    """The model, the prior and the rows that the notebook gives to `run_filter`."""
    names = {"__name__": __name__}
    with (
        mock.patch.dict(os.environ, DAJAX_TEST_DATA=str(folder.parents[1])),
        mock.patch.object(dj, "setup"),
    ):
        for cell in json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]:
            if "model" in cell["metadata"].get("tags", ()):
                exec("".join(cell["source"]), names)
    imu, start, _ = names["preintegrate"](names["trials"]["02"], names["BLOCK"])
    with mock.patch.object(dj, "run_filter", lambda _, *given: given):
        return names["estimate"](names["GUESS"], imu, start, names["BLOCK"] * names["DT"])
