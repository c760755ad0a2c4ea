"""What is measured of a satellite: its position, or its range and direction from a station."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dajax.astro.accelerations import oblate_gravity
from dajax.astro.constants import EARTH_GM, SPEED_OF_LIGHT
from dajax.astro.troposphere import Air

_Values = Array | np.ndarray
_SCHWARZSCHILD_RADIUS = 2 * EARTH_GM / SPEED_OF_LIGHT**2


class Site(NamedTuple):
    """A station and its signal at one time tag, or at each of many. Vectors are in the GCRF."""

    position: Float[_Values, "... 3"]
    velocity: Float[_Values, "... 3"]
    spin: Float[_Values, "... 3"]
    axes: Float[_Values, "... 3 3"]
    """The rows are east, north and up."""
    catalogue: Float[_Values, "... 3 3"]
    """To the frame of right ascension and declination."""
    aberration: Float[_Values, "... 3"]
    """The Earth's velocity over that of light."""
    lag: Float[_Values, "..."]
    """The signal is at the satellite this many light times after the tag: -1, 0 or 1."""
    legs: Float[_Values, "... 2"]
    """The shares of the uplink and of the downlink in a range."""
    center_of_mass: Float[_Values, "..."]
    air: Air
    index: Int[_Values, "..."]
    """Among all the stations."""
    slot: Int[_Values, "..."]
    """Among the stations that measure this kind."""


class OrbitSensor(eqx.Module):
    """Predicts the components of every one of `kinds`, side by side, from a GCRF state."""

    kinds: tuple[str, ...] = eqx.field(static=True)

    def __call__(
        self,
        t: Float[ArrayLike, ""],
        x: Float[Array, "6"],
        args: Mapping[str, Any],
        site: Site | None = None,
    ) -> Float[Array, " components"]:
        values = {"position": x[:3], "velocity": x[3:6]}
        if site is not None:
            values |= self._from_station(x, args, site)
        return jnp.concatenate([values[kind] for kind in self.kinds])

    def _from_station(self, x: Array, args: Mapping[str, Any], site: Site) -> dict[str, Array]:
        def own(name: str, index: ArrayLike) -> Array:
            return jnp.take(args[name], index, axis=0, mode="clip")

        if "station_offset" in args:
            offset = own("station_offset", site.index) @ site.axes
            site = site._replace(position=site.position + offset)
        shift = own("time_bias", site.index) if "time_bias" in args else jnp.zeros(())
        values = {}
        if "range_rate" in self.kinds:
            (distance, line, local), (rate, _, _) = jax.jvp(
                lambda shift: _signal(x, site, shift), (shift,), (jnp.ones(()),)
            )
            values["range_rate"] = rate[None]
        else:
            distance, line, local = _signal(x, site, shift)
        values["range"] = distance[None]
        if "azel" in self.kinds:
            azimuth, elevation = _angles(local[1], local[0], local[2])
            values["azel"] = jnp.stack([azimuth, elevation + site.air.bending(elevation)])
        if "radec" in self.kinds:
            # A plate solution takes the stars' annual aberration out of the satellite too.
            values["radec"] = jnp.stack(_angles(*(site.catalogue @ (line - site.aberration))))
        for kind in values:
            if f"{kind}_bias" in args:
                values[kind] += own(f"{kind}_bias", site.slot)
        return values


def _signal(x: Array, site: Site, shift: Array) -> tuple[Array, Array, Array]:
    """The range, and the unit line of sight in the GCRF and in the station's axes.

    Both ends follow parabolas through their states at the tag, which `shift` delays. Each
    iteration of a light time gains the ratio of their speed to that of light.
    """
    half_gravity = oblate_gravity(x[:3]) / 2
    half_centripetal = jnp.cross(site.spin, site.velocity) / 2

    def satellite(dt: Array) -> Array:
        return x[:3] + dt * (x[3:6] + dt * half_gravity)

    def station(dt: Array) -> Array:
        return site.position + dt * (site.velocity + dt * half_centripetal)

    bounce = shift
    for _ in range(2):
        bounce = shift + site.lag * _norm(satellite(bounce) - station(shift)) / SPEED_OF_LIGHT
    target = satellite(bounce)
    sides = np.array([-1.0, 1.0]) / SPEED_OF_LIGHT
    events = bounce + sides * _norm(target - station(bounce))
    events = bounce + sides * _norm(target[None] - jax.vmap(station)(events))
    lines = target[None] - jax.vmap(station)(events)
    lengths = _norm(lines)

    received = site.legs[1] > 0
    line = jnp.where(received, lines[1] / lengths[1], lines[0] / lengths[0])
    turned = jnp.where(received, events[1], events[0]) * site.spin
    local = site.axes @ (line - jnp.cross(turned, line))

    distance = jnp.sum(site.legs * lengths)
    radii = _norm(target) + _norm(station(bounce))
    # The extra metre keeps a line through the Earth's centre finite.
    shapiro = _SCHWARZSCHILD_RADIUS * jnp.log((radii + distance) / (radii - distance + 1))
    return distance + shapiro + site.air.delay(local[2]) - site.center_of_mass, line, local


def _angles(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    return jnp.arctan2(y, x), jnp.arctan2(z, jnp.sqrt(x**2 + y**2))


def _norm(vectors: _Values) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))
