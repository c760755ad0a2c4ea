"""The forces and the antennas of flyby.toml. Time counts in seconds from EPOCH."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dajax import astro
from dajax.astro.constants import EARTH_SPIN

EPOCH = astro.Epoch.parse("2026-04-06T12:21:38.803")
# The three sites of the Deep Space Network, roughly.
SITES = {"Goldstone": (35.4, -116.9), "Madrid": (40.4, -4.2), "Canberra": (-35.4, 149.0)}
ANTENNAS = np.array([astro.Station.geodetic(name, *at, 0.0).position for name, at in SITES.items()])

motion = astro.Forces(degree=2, order=0, radiation=False, kernel="de421").field(EPOCH, 0, 36 * 3600)


def range_and_rate(t: Float[Array, ""], x: Float[Array, "6"], args: None) -> Float[Array, "2"]:
    """From the antenna that has the Moon highest in its sky, with no light time."""
    sky = motion.sky(t)
    antennas = ANTENNAS @ sky.to_itrf
    antenna = antennas[jnp.argmax(antennas @ sky.moon)]
    line = x[:3] - antenna
    velocity = x[3:] - EARTH_SPIN * jnp.cross(sky.to_itrf[2], antenna)
    return jnp.stack([line @ line, line @ velocity]) / jnp.linalg.norm(line)
