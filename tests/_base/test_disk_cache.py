import os
import subprocess
import sys
import zlib

import pytest

import dajax as dj
from dajax._base.programs import disk_cache

SETUP = """
import sys, os, jax, jax.numpy as jnp, dajax as dj
dj.setup(cache_gb=float(sys.argv[1]))
assert jnp.zeros(1).dtype == "float64" and jax.device_count() == len(os.sched_getaffinity(0))
for size in range(2, 12):
    jnp.sin(jnp.zeros(size))
"""


def run(gigabytes, **variables):
    environment = {k: x for k, x in os.environ.items() if not k.startswith("JAX_")}
    command = [sys.executable, "-W", "error", "-c", SETUP, str(gigabytes)]
    subprocess.run(command, env=environment | variables, check=True)


def entry(folder, number, age=0):
    path = folder / f"jit_f-{number:064x}-cache"
    path.write_bytes(zlib.compress(os.urandom(1000)))
    os.utime(path, (1e9 - age, 1e9 - age))
    return path


@pytest.mark.contract
@pytest.mark.skipif(sys.platform != "linux", reason="finds the cache by XDG_CACHE_HOME")
def test_the_limit_holds_and_an_entry_that_was_cut_off_is_replaced(tmp_path):
    folder = tmp_path / "dajax"
    run(1, XDG_CACHE_HOME=str(tmp_path))
    assert folder.stat().st_mode & 0o077 == 0
    whole = sum(file.stat().st_size for file in folder.glob("*-cache"))
    for file in folder.glob("*-cache"):
        file.write_bytes(file.read_bytes()[:50])
    # JAX warns of an entry that it cannot read, which would end this run.
    run(whole / 2e9, JAX_COMPILATION_CACHE_DIR=str(folder))
    sizes = [file.stat().st_size for file in folder.glob("*-cache")]
    assert min(sizes) > 50 and sum(sizes) <= whole / 2


def test_the_oldest_entries_go_first_and_other_files_stay(tmp_path, monkeypatch):
    entries = [entry(tmp_path, number, age) for number, age in enumerate([5, 1, 9, 3])]
    (tmp_path / "my-cache").write_text("mine")
    disk_cache._trim(tmp_path, 3500)
    assert [path.exists() for path in entries] == [True, True, False, True]
    monkeypatch.setattr(disk_cache, "_MOST_ENTRIES", 0)
    disk_cache._trim(tmp_path, 3500)
    assert [path.name for path in tmp_path.glob("*-cache")] == ["my-cache"]


@pytest.mark.skipif(os.name != "posix", reason="reads POSIX permissions")
@pytest.mark.parametrize("below", ["", "private"])
def test_a_folder_that_anyone_can_write_to_is_refused(tmp_path, below):
    tmp_path.chmod(0o777)
    with pytest.raises(dj.InputError, match="other users can write"):
        disk_cache.keep_compiled_programs(tmp_path / below)


@pytest.mark.skipif(os.name != "posix", reason="reads POSIX permissions")
def test_a_parent_that_another_user_owns_is_refused(tmp_path, monkeypatch):
    folder = tmp_path / "private"
    folder.mkdir()
    tmp_path.chmod(0o775)  # as under a umask of 002
    disk_cache._require_private(folder)
    real_stat = type(tmp_path).stat

    def with_other_owner(path, **options):
        details = list(real_stat(path, **options))
        details[4] += 4321 * (path == tmp_path)
        return os.stat_result(details)

    monkeypatch.setattr(type(tmp_path), "stat", with_other_owner)
    with pytest.raises(PermissionError, match="other users can write"):
        disk_cache._require_private(folder)


@pytest.mark.parametrize("options", [{"cache_gb": 0}, {"cache": 3}])
def test_setup_names_a_bad_option(options):
    with pytest.raises(dj.InputError, match=f"`{next(iter(options))}`"):
        dj.setup(**options)
