"""What each pass that steers XLA gains, on a job of the kind that it is meant for.

Each job runs in a fresh process with every pass, and again without one. Run it under the oldest and
the newest JAX. Usage: python -m benchmarks.passes [PASS ...]
"""

import os
import sys

from benchmarks.harness import in_subprocess, print_table, timed

# isort: split
import jax
import numpy as np

import dajax as dj
from tests.cases import STD0, X0, kepler, orbit_model, orbit_times

PRIOR = dj.Gaussian(X0, std=STD0)


def one_filter():
    scenario = dj.Scenario(orbit_model(), dj.Gaussian(X0, std=1e-6), orbit_times(count=2000))
    _, observations = dj.simulate(scenario, jax.random.key(0))
    return lambda: dj.run_filter(dj.EKF(), scenario.model, scenario.prior, observations).mean


def study():
    scenario = dj.Scenario(orbit_model(), PRIOR, orbit_times(), truth=X0)
    return lambda: dj.monte_carlo(dj.EKF(), scenario, 2048, jax.random.key(0), progress=False).rmse


def maps(order, count):
    starts = X0 + STD0 * np.random.default_rng(0).normal(size=(count, 6))
    return lambda: dj.flow(dj.ODE(kepler), starts, 0.0, 2 * np.pi, order).coefficients


JOBS = {
    "an EKF over 2,000 rows": one_filter,
    "a study of the EKF": study,
    "16 maps of order 6": lambda: maps(6, 16),
    "one map of order 8": lambda: maps(8, 1),
}
PASSES = {
    "kernel": "an EKF over 2,000 rows",
    "lanes": "a study of the EKF",
    "unrolling": "a study of the EKF",
    "computed_once": "16 maps of order 6",
    "wide_vectors": "16 maps of order 6",
    "blocks": "one map of order 8",
}


def measure(job):
    timing = timed(JOBS[job](), repeats=20, budget=1.0)
    return {"first": timing.first, "best": timing.best}


def main():
    with_all = {}

    def line(name, job):
        if job not in with_all:
            with_all[job] = in_subprocess(measure, job)
        os.environ["DAJAX_DISABLE"] = name
        without = in_subprocess(measure, job)
        del os.environ["DAJAX_DISABLE"]
        gains = [without[key] / with_all[job][key] for key in ("best", "first")]
        return [name, job, 1e3 * with_all[job]["best"], *gains]

    rows = (line(name, PASSES[name]) for name in sys.argv[1:] or PASSES)
    header = ["pass", "job", "with it, ms", "gain", "gain in the first call"]
    print_table("The passes that steer XLA", header, rows)


if __name__ == "__main__":
    main()
