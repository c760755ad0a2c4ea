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
_SIDES = np.array([-1.0, 1.0])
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
    station: Int[_Values, "..."]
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
        values = {"position": x[:3], "velocity": x[3:]}
        if site is not None:
            values |= self._from_station(x, args, site)
        return jnp.concatenate([values[kind] for kind in self.kinds])

    def _from_station(self, x: Array, args: Mapping[str, Any], site: Site) -> dict[str, Array]:
        def own(name: str, index: ArrayLike) -> Array:
            return jnp.take(args[name], index, axis=0, mode="clip")

        if "station_offset" in args:
            offset = own("station_offset", site.station) @ site.axes
            site = site._replace(position=site.position + offset)
        shift = own("time_bias", site.station) if "time_bias" in args else jnp.zeros(())
        lines, bounce, events = _signal(x, site, shift)
        lengths = _norm(lines)
        directions = lines / lengths[:, None]
        # Angles are those of the downlink where there is one.
        leg = jnp.where(site.legs[1] > 0, np.array([0.0, 1.0]), np.array([1.0, 0.0]))
        line, distance = leg @ directions, site.legs @ lengths
        local = site.axes @ (line - (leg @ events) * jnp.cross(site.spin, line))
        extra = site.air.delay(local[2]) + _shapiro(x[:3], site.position) - site.center_of_mass
        values: dict[str, Any] = {"range": (distance + extra)[None]}
        if "range_rate" in self.kinds:
            velocity = x[3:] + bounce * oblate_gravity(x[:3])
            turning = velocity - site.velocity
            turning = (turning - (turning @ line) * line) / distance - jnp.cross(site.spin, line)
            in_air = jax.jvp(site.air.delay, [local[2]], [site.axes[2] @ turning])[1]
            values["range_rate"] = (_rate(site, velocity, directions, events) + in_air)[None]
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


def _signal(x: Array, site: Site, shift: Array) -> tuple[Float[Array, "2 3"], Array, Array]:
    """The lines to the satellite of the uplink and the downlink, and the times of their ends.

    Times count from the tag, which `shift` delays. Both ends follow parabolas, and the light time
    is solved to first order in their speeds: together good to 0.2 mm out to the geostationary belt.
    """
    gravity = oblate_gravity(x[:3])
    line = x[:3] - site.position + shift * (x[3:] - site.velocity)
    light_time = (_norm(line) + site.lag * (line @ x[3:]) / SPEED_OF_LIGHT) / SPEED_OF_LIGHT
    bounce = shift + site.lag * light_time
    events = bounce + _SIDES * light_time
    target = x[:3] + bounce * (x[3:] + bounce / 2 * gravity)
    travel = events[:, None] * _station_velocity(site, events / 2)
    return (target - site.position)[None] - travel, bounce, events


def _rate(site: Site, velocity: Array, directions: Array, events: Array) -> Array:
    """The derivative of the range in the time tag, which is what a Doppler shift measures."""
    of_station = jnp.sum(directions * _station_velocity(site, events), axis=1)
    by_leg = (directions @ velocity - of_station) / (1 + _SIDES * of_station / SPEED_OF_LIGHT)
    by_bounce = site.legs @ by_leg
    return jnp.asarray(by_bounce / (1 - site.lag * by_bounce / SPEED_OF_LIGHT))


def _station_velocity(site: Site, times: Float[Array, "2"]) -> Float[Array, "2 3"]:
    return times[:, None] * jnp.cross(site.spin, site.velocity)[None] + site.velocity[None]


def _shapiro(satellite: Array, station: _Values) -> Array:
    """The delay in the Earth's gravity: millimetres, so not worth differentiating."""
    satellite, station = jax.lax.stop_gradient((satellite, station))
    radii, distance = _norm(satellite) + _norm(station), _norm(satellite - station)
    # The extra metre keeps a line through the Earth's centre finite.
    return _SCHWARZSCHILD_RADIUS * jnp.log((radii + distance) / (radii - distance + 1))


def _angles(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    return jnp.arctan2(y, x), jnp.arctan2(z, jnp.sqrt(x**2 + y**2))


def _norm(vectors: _Values) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))
