"""Studies, maps and single runs on a GPU, beside all the cores of the same machine.

Each line is measured in a process of its own for each kind of device. Without a GPU, only the
CPU's columns are filled. Usage: python -m benchmarks.accelerator [JOB ...]
"""

import json
import os
import subprocess
import sys

from benchmarks import harness  # isort: split

import jax
import jax.numpy as jnp
import numpy as np

import dajax as dj
from tests.cases import LENGTH, STD0, X0, kepler, orbit_model, orbit_times


def scenario():
    return dj.Scenario(orbit_model(), dj.Gaussian(X0, std=STD0), orbit_times(), truth=X0)


def study(estimator, runs):
    """The final RMS error of the position, in metres."""
    case = scenario()

    def job():
        result = dj.monte_carlo(estimator, case, runs, jax.random.key(0), progress=False)
        return LENGTH * np.linalg.norm(result.rmse[-1, :3])

    return job


def flow_maps(order, count):
    """The sum of the coefficients' sizes."""
    starts = X0 + STD0 * np.random.default_rng(0).normal(size=(count, 6))
    ode = dj.ODE(kepler)
    return lambda: jnp.abs(dj.flow(ode, starts, 0.0, 2 * np.pi, order).coefficients).sum()


def samples(order, count):
    """The mean size of the samples after one orbit."""
    polynomial = dj.flow(dj.ODE(kepler), X0, 0.0, 2 * np.pi, order)
    deviations = STD0 * jax.random.normal(jax.random.key(0), (count, 6))
    return lambda: jnp.abs(polynomial(deviations)).mean()


def one_run(estimator):
    """The log-likelihood."""
    case = scenario()
    _, observations = dj.simulate(case, jax.random.key(0))
    return lambda: dj.run_filter(estimator, case.model, case.prior, observations).log_likelihood


JOBS = {
    "262,144 runs of the EKF": lambda: study(dj.EKF(), 262_144),
    "262,144 runs of HNEKF-2": lambda: study(dj.HNEKF(2), 262_144),
    "65,536 runs of the UKF": lambda: study(dj.UKF(), 65_536),
    "16,384 flow maps of order 2": lambda: flow_maps(2, 16_384),
    "4,096 flow maps of order 4": lambda: flow_maps(4, 4_096),
    "10 million samples of a map of order 4": lambda: samples(4, 10**7),
    "one run of HNEKF-2": lambda: one_run(dj.HNEKF(2)),
}


def measure(name, platform):
    """The job's figure, its first call and its best later call, on one kind of device."""
    environment = os.environ | {"JAX_PLATFORMS": platform}
    environment["DAJAX_BENCH_CORES"] = json.dumps(harness.ALL_CORES)
    command = [sys.executable, "-m", "benchmarks.accelerator", "--measure", name]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    has_gpu = jax.default_backend() == "gpu"

    def line(name):
        cpu_figure, cpu_first, cpu_best = measure(name, "cpu")
        if not has_gpu:
            return [name, cpu_best, "", "", cpu_first, "", ""]
        figure, first, best = measure(name, "cuda")
        difference = abs(figure / cpu_figure - 1)
        return [name, cpu_best, best, cpu_best / best, cpu_first, first, difference]

    header = ["job", "CPU, s", "GPU, s", "speed-up", "CPU's first call, s", "GPU's first call, s"]
    title = f"{jax.devices()[0].device_kind} beside {len(harness.ALL_CORES)} cores"
    harness.print_table(title, [*header, "relative difference"], map(line, sys.argv[1:] or JOBS))


if __name__ == "__main__":
    if "--measure" in sys.argv:
        dj.setup(cache=False)
        timing = harness.timed(JOBS[sys.argv[-1]](), repeats=3)
        print(json.dumps([float(timing.result), timing.first, timing.best]))
    else:
        main()
