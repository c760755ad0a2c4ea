"""The particle filter: prediction by one Taylor map against integrating every particle, and its
consistency on the orbit case with angles alone.

Run as `python -m benchmarks.particles [--particles N] [--runs N]`.
"""

import argparse

from benchmarks import harness  # isort: skip

import jax
import numpy as np

import dajax as dj
from dajax import astro
from tests.cases import ARCSEC, LENGTH, STD0, X0, kepler, orbit_times, range_and_angles

INTERVAL = 300.0
LOW_ORBIT = np.array([7.1e6, 0.0, 0.0, 0.0, 4500.0, 6000.0])


def position(t, x, args):
    return x[:3]


def prediction(particles):
    """Both ways run the same compiled program: a tolerance of zero rejects the map."""
    forces = astro.Forces(drag=True)
    field = forces.field(astro.Epoch.parse("2024-01-01T00:00:00", "UTC"), 0.0, INTERVAL)
    sensor = dj.Sensor(position, dj.Gaussian(np.zeros(3), std=10.0))
    model = dj.Model(dj.ODE(field, 1e-10, 1e-6), sensor, jax.device_put(forces.args))
    prior = dj.Gaussian(LOW_ORBIT, std=[1e3] * 3 + [1.0] * 3)
    by_map, by_integration = (dj.ParticleFilter(particles, tolerance=x) for x in (1e-3, 0.0))
    cloud = by_map.init(model, prior, 0.0)

    mapped = harness.timed(lambda: by_map.predict(model, cloud, 0.0, INTERVAL))
    start = harness.clock()
    exact = jax.block_until_ready(by_integration.predict(model, cloud, 0.0, INTERVAL))
    integrating = harness.clock() - start

    assert not mapped.result.extras["integrated"]
    misses = np.linalg.norm((mapped.result.particles - exact.particles)[:, :3], axis=1)
    harness.print_table(
        f"Predicting {particles:,} particles over {INTERVAL:.0f} s: 20 x 20 gravity, Sun, Moon, "
        "radiation pressure and drag",
        ["method", "seconds", "times faster", "largest error, m", "first call, s"],
        [
            ["integrating each", integrating, 1.0, "", ""],
            ["order-2 map", mapped.best, integrating / mapped.best, misses.max(), mapped.first],
        ],
    )


def consistency(particles, runs):
    noise = dj.Gaussian(np.zeros(3), std=10 * ARCSEC)
    model = dj.Model(dj.ODE(kepler), dj.Sensor(range_and_angles, noise, angles=(1,)))
    prior = dj.Gaussian(X0, std=STD0)
    scenario = dj.Scenario(model, prior, orbit_times(), truth=X0, measured=[False, True, True])
    start = harness.clock()
    study = dj.monte_carlo(dj.ParticleFilter(particles), scenario, runs, jax.random.key(0))
    error = LENGTH * float(np.linalg.norm(study.rmse[-1, :3]))
    seconds = harness.clock() - start
    bound = LENGTH * float(np.sqrt(np.trace(dj.cramer_rao(scenario)[-1, :3, :3])))
    harness.print_table(
        f"The orbit case with angles alone, 10 arcsec, after 48 rows, over {runs} runs",
        ["particles", "failed", "NEES", "position RMS, m", "bound, m", "seconds, with compiling"],
        [[particles, int(study.failed), float(study.nees[-1]), error, bound, seconds]],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=2000, help="in the study")
    parser.add_argument("--runs", type=int, default=200, help="of the study; 0 leaves it out")
    options = parser.parse_args()
    prediction(100_000)
    if options.runs:
        consistency(options.particles, options.runs)
