"""How the orbit study scales with cores and runs, and what a likelihood's gradient costs.

    python -m benchmarks.scaling [--million]

Each line of a table is measured in a process of its own, which has its own cores and memory.
"""

import json
import os
import subprocess
import sys
import time

from benchmarks import harness  # isort: split

import jax
import numpy as np

import dajax as dj
from tests import cases


def study(runs, repeats):
    scenario = dj.Scenario(cases.orbit_model(), prior(), cases.orbit_times(), truth=cases.X0)
    dj.monte_carlo(dj.HNEKF(2), scenario, 1, jax.random.key(0))
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = dj.monte_carlo(dj.HNEKF(2), scenario, runs, jax.random.key(0))
        seconds.append(time.perf_counter() - start)
    error = cases.LENGTH * float(np.linalg.norm(result.rmse[-1, :3]))
    return min(seconds), error, float(result.nees[-1]), result.failed


def gradient(rows, process_noise):
    """Of the log-likelihood, by the logarithms of the noises' standard deviations."""
    base = cases.orbit_model()
    settings = np.log([*base.sensor.noise.std, 1e-9])

    def model(settings):
        std = jax.numpy.exp(settings)
        sensor = dj.Sensor(base.sensor.h, dj.Gaussian(0.0, std=std[:3]), base.sensor.angles)
        diffusion = std[3] * np.eye(6, 3, -3) if process_noise else None
        return dj.Model(dj.ODE(cases.kepler, diffusion=diffusion), sensor)

    scenario = dj.Scenario(model(settings), prior(), cases.orbit_times(count=rows))
    _, observations = dj.simulate(scenario, jax.random.key(0))

    def likelihood(settings):
        return dj.run_filter(dj.HNEKF(2), model(settings), prior(), observations).log_likelihood

    forward, both = (
        harness.timed(lambda f=f: f(settings), repeats=3)
        for f in (jax.jit(likelihood), jax.jit(jax.value_and_grad(likelihood)))
    )
    assert np.isfinite(both.result[1]).all()
    return forward.best, both.best


def prior():
    return dj.Gaussian(cases.X0, std=cases.STD0)


def measure(cores, function, *arguments):
    """`function(*arguments)` on this many cores, followed by its process's peak memory in GB."""
    pinned = json.dumps(harness.ALL_CORES[-cores:])
    environment = os.environ | {"DAJAX_BENCH_CORES": pinned, "JAX_NUM_CPU_DEVICES": str(cores)}
    request = json.dumps([function.__name__, *arguments])
    command = [sys.executable, "-m", "benchmarks.scaling", "--measure", request]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    most = len(harness.ALL_CORES) or os.cpu_count() or 1
    sizes = [(1, 10_000, 2), (min(most, 2), 10_000, 2), (min(most, 2), 100_000, 1)]
    if "--million" in sys.argv:
        sizes.append((most, 1_000_000, 1))
    rows = []
    for cores, runs, repeats in sizes:
        seconds, error, nees, failed, memory = measure(cores, study, runs, repeats)
        each = 1e3 * seconds / runs
        speedup = rows[0][3] / each if rows else 1.0
        rows.append((cores, f"{runs:,}", seconds, each, speedup, memory, error, nees, failed))
    header = ["cores", "runs", "s", "ms a run", "speed-up", "peak GB", "RMS (m)", "NEES", "failed"]
    harness.print_table("The orbit study of HNEKF-2, once compiled", header, rows)

    rows = []
    for noisy in (False, True):
        forward, both, memory = measure(1, gradient, 10_000, noisy)
        noises = "sensor and process" if noisy else "sensor"
        rows.append((noises, forward, both, both / forward, memory))
    header = ["noises", "forward (s)", "with gradient (s)", "ratio", "peak GB"]
    harness.print_table("HNEKF-2's log-likelihood over 10,000 rows, on one core", header, rows)


if __name__ == "__main__":
    if "--measure" in sys.argv:
        name, *arguments = json.loads(sys.argv[-1])
        print(json.dumps([*globals()[name](*arguments), harness.peak_memory_gb()]))
    else:
        main()
