import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_a_name_is_imported_when_it_is_used():
    code = """
import pickle, sys, dajax
assert "jax" not in sys.modules and {"EKF", "fit"} <= set(dir(dajax))
assert not hasattr(dajax, "absent")
import dajax.studies.monte_carlo
assert dajax.studies.monte_carlo is dajax.monte_carlo and callable(dajax.monte_carlo)
assert pickle.loads(pickle.dumps(dajax.filters.EKF)) is dajax.EKF
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_import_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
from dajax import *
assert all(jax.config.values[name] == value for name, value in before.items())
heavy = {"matplotlib", "typer", "erfa", "astropy_iers_data", "dajax.astro", "dajax.cli", "dajax.io"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.contract
def test_a_wheel_holds_the_package_and_runs_the_main_job(tmp_path):
    pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT]
    subprocess.run(pip, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("dajax-*.whl"))) as wheel:
        files = {p for p in (ROOT / "dajax").rglob("*") if p.is_file() and p.suffix != ".pyc"}
        assert {path.relative_to(ROOT).as_posix() for path in files} <= set(wheel.namelist())
        wheel.extractall(tmp_path)
    run_the_main_job(tmp_path, [sys.executable, "-m", "dajax"])
    where = [sys.executable, "-c", "import dajax; print(dajax.__file__)"]
    assert subprocess.check_output(where, cwd=tmp_path, text=True).startswith(str(tmp_path))


@pytest.mark.slow
def test_an_install_by_git_url_runs_the_main_job(tmp_path, monkeypatch):
    """The last commit goes into a new environment, which has only the declared dependencies."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
    venv.create(tmp_path / "venv", with_pip=True)
    programs = tmp_path / "venv" / "bin"
    subprocess.run([programs / "pip", "install", "--quiet", f"git+{ROOT.as_uri()}"], check=True)
    run_the_main_job(tmp_path, [programs / "dajax"])


def run_the_main_job(folder, program):
    shutil.copy(ROOT / "configs" / "orbit.toml", folder)
    command = [*program, "run", "orbit.toml", "--runs", "8", "--out", "out"]
    subprocess.run(command, cwd=folder, check=True)
    assert (folder / "out" / "summary.json").exists()


FIRST_USE_UNDER_JIT = """
{start}
traces = []

@jax.jit
def spread(x):
    traces.append(dj.run_filter)
    return dj.Gaussian(x, std=2.0).std

assert spread(1.0) == spread(3.0) == 2.0
assert len(traces) == 1
"""


@pytest.mark.parametrize(
    "start",
    [
        "import jax, dajax as dj; jax.config.update('jax_enable_x64', True)",
        "import dajax as dj, jax; dj.setup(cache=False)",
    ],
)
def test_a_name_that_is_first_used_under_jit_does_not_compile_twice(start):
    subprocess.run([sys.executable, "-c", FIRST_USE_UNDER_JIT.format(start=start)], check=True)
