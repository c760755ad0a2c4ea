"""Real processes. Run as a script, this file is one of them."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

RUNS = 10_001


def statistics(runs=RUNS, **options):
    import dajax as dj
    from tests.studies import systems

    study = dj.monte_carlo(dj.EKF(), systems.scenario(), runs, systems.KEY, keep=100, **options)
    parts = (study.bias, study.rmse, study.predicted_std, study.nees, study.nis, study.kept.error)
    return np.concatenate([np.ravel(part) for part in parts])


def start(folder, devices, *cluster):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-m", "tests.studies.test_devices", folder, *cluster]
    return subprocess.Popen(list(map(str, command)), env=environment, cwd=Path(__file__).parents[2])


def finish(*processes):
    try:
        assert [process.wait(timeout=400) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.contract
def test_a_study_killed_on_one_device_and_resumed_on_two_gives_the_same_statistics(tmp_path):
    first = start(tmp_path, 1)
    while not (tmp_path / "checkpoint").exists() and first.poll() is None:
        time.sleep(0.005)
    first.kill()
    first.wait()
    with np.load(tmp_path / "checkpoint") as saved:
        assert 0 < saved["done"] < RUNS
    finish(start(tmp_path, 2))
    np.testing.assert_allclose(np.load(tmp_path / "0.npy"), statistics(), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [(1, 1), (1, 2), (3, 2)])
def test_two_processes_give_the_same_statistics(tmp_path, devices):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    finish(*(start(tmp_path, devices[index], address, index) for index in range(2)))
    for index in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{index}.npy"), statistics(), rtol=1e-9)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, *cluster = sys.argv[1:]
    if cluster:
        address, index = cluster
        jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
        with pytest.raises(Exception, match="chunks of 8, 16 runs"):
            statistics(chunk=8 * (1 + int(index)))
    assert jax.local_device_count() == int(os.environ["JAX_NUM_CPU_DEVICES"])
    assert jax.process_count() == (2 if cluster else 1)
    result = statistics(checkpoint=Path(folder, "checkpoint"))
    np.save(Path(folder, f"{jax.process_index()}.npy"), result)
