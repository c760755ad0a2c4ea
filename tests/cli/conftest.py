import json
from types import SimpleNamespace

import jax
import pytest

from dajax.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `dajax ...` in this process, in an empty folder, without touching the user's cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir or "")

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run


@pytest.fixture
def summary(command):
    """Runs a command that must succeed, and returns its summary.json."""

    def run(*arguments, out="out"):
        result = command(*arguments, "--out", out)
        assert result.status == 0, result.err
        with open(f"{out}/summary.json") as file:
            return json.load(file)

    return run
