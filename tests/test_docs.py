"""The code in the README and the manual runs. The blocks of one page share a namespace."""

import functools
import re
import shutil
from pathlib import Path

import pytest

import dajax as dj

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MANUAL = [page for page in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("page", [ROOT / "README.md", *MANUAL], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dj, "setup", functools.partial(dj.setup, cache=False))
    blocks, namespace = BLOCK.findall(page.read_text()), {"__name__": "example"}
    assert blocks
    for block in blocks:
        exec(compile(block, page.name, "exec"), namespace)
