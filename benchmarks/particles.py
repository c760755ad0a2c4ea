"""The particle filter's prediction by one Taylor map, against integrating every particle.

Run as `python -m benchmarks.particles`.
"""

from benchmarks import harness  # isort: skip

import jax
import numpy as np

import dajax as dj
from dajax import astro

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


if __name__ == "__main__":
    prediction(100_000)
