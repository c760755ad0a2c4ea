"""What each pass that steers XLA gains, on a job of the kind that it is meant for.

Each job runs in a fresh process with every pass, and again without one. Run it under the oldest and
the newest JAX. Usage: python -m benchmarks.passes [PASS ...]
"""

import os
import sys

from benchmarks.harness import in_subprocess, print_table, timed

# isort: split
import jax
import jax.numpy as jnp
import numpy as np

import dajax as dj
from tests.cases import STD0, X0, kepler, orbit_model, orbit_times, pendulum

PRIOR = dj.Gaussian(X0, std=STD0)


def orbit_data(rows):
    scenario = dj.Scenario(orbit_model(), dj.Gaussian(X0, std=1e-6), orbit_times(count=rows))
    return scenario.model, scenario.prior, dj.simulate(scenario, jax.random.key(0))[1]


def one_filter():
    data = orbit_data(2000)
    return lambda: dj.run_filter(dj.EKF(), *data).log_likelihood


def one_fit():
    data = orbit_data(200)
    return lambda: dj.fit(dj.GaussNewton(), *data).mean


def study():
    scenario = dj.Scenario(orbit_model(), PRIOR, orbit_times(), truth=X0)
    return lambda: dj.monte_carlo(dj.EKF(), scenario, 2048, jax.random.key(0), progress=False).rmse


def maps(order, count):
    starts = X0 + STD0 * np.random.default_rng(0).normal(size=(count, 6))
    return lambda: dj.flow(dj.ODE(kepler), starts, 0.0, 2 * np.pi, order).coefficients


def lorenz_96():
    def field(t, x, args):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    start = 8 + np.random.default_rng(0).normal(size=200)
    return lambda: dj.flow(dj.ODE(field), start, 0.0, 1.0, 1).coefficients


def gradient_by_samples():
    times = np.linspace(0.0, 100.0, 5000)

    def field(t, x, torque):
        return pendulum(t, x, {"damping": 0.1}) + jnp.array([0.0, torque(t)])

    def end(values):
        torque = dj.Signal(times, values, "previous")
        return dj.flow(dj.ODE(field), [1.0, 0.0], 0.0, 100.0, 0, torque).constant[0]

    gradient = jax.jit(jax.grad(end))
    return lambda: gradient(0.3 * np.sin(times))


JOBS = {
    "an EKF over 2,000 rows": one_filter,
    "a fit of 200 rows": one_fit,
    "a study of the EKF": study,
    "256 maps of order 2": lambda: maps(2, 256),
    "64 maps of order 4": lambda: maps(4, 64),
    "one map of order 8": lambda: maps(8, 1),
    "a map of Lorenz-96, 200 states": lorenz_96,
    "a gradient by 5,000 samples": gradient_by_samples,
}
PASSES = {
    "kernel": ["an EKF over 2,000 rows", "a fit of 200 rows"],
    "lanes": ["a study of the EKF"],
    "unrolling": ["a study of the EKF"],
    "computed_once": ["64 maps of order 4"],
    "wide_vectors": ["256 maps of order 2", "64 maps of order 4"],
    "blocks": ["64 maps of order 4", "one map of order 8"],
    "gather": ["a map of Lorenz-96, 200 states"],
    "hoisting": ["a gradient by 5,000 samples"],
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

    rows = (line(name, job) for name in sys.argv[1:] or PASSES for job in PASSES[name])
    header = ["pass", "job", "with it, ms", "gain", "gain in the first call"]
    print_table("The passes that steer XLA", header, rows)


if __name__ == "__main__":
    main()
