"""The measurement model: a satellite's position, or its range, range rate and angles at a station.

A signal leaves the station at t_u, is at the satellite at t_b, and is back at t_d. The light-time
equations of the uplink and the downlink are solved in the GCRF:

    c (t_b - t_u) = |r(t_b) - s(t_u)|,    c (t_d - t_b) = |r(t_b) - s(t_d)|

The range is the mean length of the legs, plus the tropospheric delay and the relativistic (Shapiro)
delay 2 GM / c^2 ln((r + s + rho) / (r + s - rho)). The range rate is its derivative in the time
tag. Azimuth and elevation are topocentric, with refraction. Right ascension and declination are
astrometric: as measured against catalogue stars.

Integrated Doppler over a count of T seconds is (rho(t + T/2) - rho(t - T/2)) / T. The orbit is
carried to the two ends by the classical Runge-Kutta method, under the point mass, J2 and the Moon
if a kernel places it. The other forces move both ends alike, and so all but cancel: an acceleration
a leaves about a T / 8 for each radian that the line of sight turns. A bias of the time tag
carries the orbit in the same way, and turns the station with the Earth.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dajax.astro.accelerations import oblate_gravity, third_body
from dajax.astro.constants import EARTH_GM, MOON_GM, SPEED_OF_LIGHT
from dajax.astro.measurements.troposphere import Air

_Values = Array | np.ndarray
_SIDES = np.array([-1.0, 1.0])
_STEPS_OF_A_DELAY = 4
_SCHWARZSCHILD_RADIUS = 2 * EARTH_GM / SPEED_OF_LIGHT**2


class Count(NamedTuple):
    """The count of integrated Doppler that is centred on a time tag.

    Attributes:
        steps: The integration steps that lead from its middle to its end, in seconds. They are
            zeros for a measurement that is instantaneous.
        ends: The station at its start and at its end, along an axis of 2.
    """

    steps: Float[_Values, "... steps"]
    ends: "Site"


class Site(NamedTuple):
    """A station and its signal at one time tag, or at each of many. Vectors are in the GCRF.

    Attributes:
        position: Of the station, in metres.
        velocity: Of the station, in m/s.
        spin: The Earth's angular velocity, in rad/s.
        axes: The topocentric axes: the rows are east, north and up.
        catalogue: The rotation to the frame of right ascension and declination.
        aberration: The Earth's barycentric velocity over that of light, or zeros.
        lag: The signal is at the satellite this many light times after the tag: -1, 0 or 1.
        legs: The weights of the uplink and of the downlink in a range.
        center_of_mass: Metres from the reflectors to the satellite's centre of mass.
        air: The troposphere over the station.
        station: The station's index among all the stations.
        slot: Its index among those that measure this kind.
        doppler: The count, or None if the arc has no integrated Doppler.
        moon: The Moon's position and velocity, if its pull counts within a light time.
    """

    position: Float[_Values, "... 3"]
    velocity: Float[_Values, "... 3"]
    spin: Float[_Values, "... 3"]
    axes: Float[_Values, "... 3 3"]
    catalogue: Float[_Values, "... 3 3"]
    aberration: Float[_Values, "... 3"]
    lag: Float[_Values, "..."]
    legs: Float[_Values, "... 2"]
    center_of_mass: Float[_Values, "..."]
    air: Air
    station: Int[_Values, "..."]
    slot: Int[_Values, "..."]
    doppler: Count | None = None
    moon: Float[_Values, "... 6"] | None = None


class OrbitSensor(eqx.Module):
    """The measurement function of an orbit problem.

    Attributes:
        kinds: What it predicts, among the keys of `records.COMPONENTS`.
    """

    kinds: tuple[str, ...] = eqx.field(static=True)

    def __call__(
        self,
        t: Float[ArrayLike, ""],
        x: Float[Array, "6"],
        args: Mapping[str, Any],
        site: Site | None = None,
    ) -> Float[Array, " components"]:
        """Predict the measurements of one row.

        Args:
            t: Not used: whatever depends on the time is in `site`.
            x: Position and velocity in the GCRF at the time tag, `[6]` in metres and m/s.
            args: The stations' biases and offsets, if there are any.
            site: The station of this row, unless only positions and velocities are measured.

        Returns:
            The components of every one of `kinds`, side by side, in metres, m/s and radians.
        """
        values = {"position": x[:3], "velocity": x[3:]}
        if site is not None:
            values |= self._from_station(x, args, site)
        return jnp.concatenate([values[kind] for kind in self.kinds])

    def _from_station(self, x: Array, args: Mapping[str, Any], site: Site) -> dict[str, Array]:
        def parameter(name: str, index: ArrayLike) -> Array:
            return jnp.take(args[name], index, axis=0, mode="clip")

        offset = parameter("station_offset", site.station) if "station_offset" in args else None
        if "time_bias" in args:
            delay = parameter("time_bias", site.station)
            x = _carried(x, jnp.full(_STEPS_OF_A_DELAY, delay / _STEPS_OF_A_DELAY), site)
            site = _delayed(site, delay)
        signal = _signal(x, site, offset)
        values: dict[str, Any] = {"range": signal.range[None]}
        if "range_rate" in self.kinds:
            rate = _range_rate(x, site, signal)
            if site.doppler is not None:
                halves = jnp.stack([-site.doppler.steps, site.doppler.steps])
                ends = jax.vmap(lambda steps: _carried(x, steps, site))(halves)
                ranges = jax.vmap(lambda x, end: _signal(x, end, offset).range)
                first, last = ranges(ends, site.doppler.ends)
                seconds = 2 * jnp.sum(site.doppler.steps)
                counted = seconds > 0
                rate = jnp.where(counted, (last - first) / jnp.where(counted, seconds, 1.0), rate)
            values["range_rate"] = rate[None]
        if "azel" in self.kinds:
            east, north, up = signal.topocentric
            azimuth, elevation = _longitude_latitude(north, east, up)
            values["azel"] = jnp.stack([azimuth, elevation + site.air.bending(elevation)])
        if "radec" in self.kinds:
            # A plate solution takes the stars' annual aberration out of the satellite too.
            astrometric = site.catalogue @ (signal.line - site.aberration)
            values["radec"] = jnp.stack(_longitude_latitude(*astrometric))
        for kind in values:
            if f"{kind}_bias" in args:
                values[kind] += parameter(f"{kind}_bias", site.slot)
        return values


class _Signal(NamedTuple):
    """One signal's path. Times count from its tag, and directions point to the satellite."""

    bounce: Float[Array, ""]
    events: Float[Array, "2"]
    directions: Float[Array, "2 3"]
    line: Float[Array, "3"]
    topocentric: Float[Array, "3"]
    distance: Float[Array, ""]
    range: Float[Array, ""]


def _signal(x: Array, site: Site, offset: Array | None) -> _Signal:
    """With the station moved by `offset` (east, north, up)."""
    if offset is not None:
        site = site._replace(position=site.position + offset @ site.axes)
    lines, bounce, events = _solve_light_time(x, site)
    lengths = _norm(lines)
    directions = lines / lengths[:, None]
    # Angles are those of the downlink where there is one.
    leg = jnp.where(site.legs[1] > 0, np.array([0.0, 1.0]), np.array([1.0, 0.0]))
    line = leg @ directions
    distance = jnp.asarray(site.legs @ lengths)
    topocentric = jnp.asarray(site.axes @ (line - (leg @ events) * jnp.cross(site.spin, line)))
    delay = site.air.delay(topocentric[2]) + _shapiro_delay(x[:3], site.position)
    measured = distance + (delay - site.center_of_mass)
    return _Signal(bounce, events, directions, line, topocentric, distance, measured)


def _solve_light_time(x: Array, site: Site) -> tuple[Float[Array, "2 3"], Array, Array]:
    """The lines of sight of the uplink and the downlink, t_b, and t_u with t_d.

    Times count from the tag. Both ends follow parabolas, and the light time is solved to first
    order in their speeds: together good to 0.2 mm out to the geostationary belt.
    """
    gravity = _with_moon(oblate_gravity(x[:3]), x, site)
    line = x[:3] - site.position
    light_time = (_norm(line) + site.lag * (line @ x[3:]) / SPEED_OF_LIGHT) / SPEED_OF_LIGHT
    bounce = light_time * site.lag
    events = bounce + light_time * _SIDES
    target = x[:3] + bounce * (x[3:] + bounce / 2 * gravity)
    travel = events[:, None] * _station_velocity(site, events / 2)
    return (target - site.position)[None] - travel, bounce, events


def _range_rate(x: Array, site: Site, signal: _Signal) -> Array:
    """The derivative of the range in the time tag, which is what a Doppler shift measures."""
    velocity = x[3:] + signal.bounce * _with_moon(oblate_gravity(x[:3]), x, site)
    of_station = jnp.sum(signal.directions * _station_velocity(site, signal.events), axis=1)
    relative = signal.directions @ velocity - of_station
    by_bounce = site.legs @ (relative / (1 + _SIDES * of_station / SPEED_OF_LIGHT))
    geometric = by_bounce / (1 - site.lag * by_bounce / SPEED_OF_LIGHT)
    across = velocity - site.velocity
    across -= (across @ signal.line) * signal.line
    line_rate = across / signal.distance - jnp.cross(site.spin, signal.line)
    _, delay_rate = jax.jvp(site.air.delay, [signal.topocentric[2]], [site.axes[2] @ line_rate])
    return geometric + delay_rate


def _delayed(site: Site, delay: Array) -> Site:
    """The site after `delay` more seconds, in which the station turns with the Earth."""
    rate = _norm(site.spin)
    # Rodrigues's formula, for vectors that are rows.
    cross = jnp.cross(site.spin / rate, np.eye(3))
    turn = np.eye(3) + jnp.sin(rate * delay) * cross + (1 - jnp.cos(rate * delay)) * cross @ cross
    moon = site.moon
    if moon is not None:
        moon = jnp.concatenate([moon[:3] + delay * moon[3:], moon[3:]])
    count = site.doppler
    if count is not None:
        count = count._replace(ends=jax.vmap(_delayed, (0, None))(count.ends, delay))
    return site._replace(
        position=site.position @ turn,
        velocity=site.velocity @ turn,
        axes=site.axes @ turn,
        doppler=count,
        moon=moon,
    )


def _carried(x: Array, steps: _Values, site: Site) -> Float[Array, "6"]:
    """The state after these steps of the classical Runge-Kutta method, in seconds."""
    pole = jnp.asarray(site.spin) / _norm(site.spin)
    # J2 acts about the true pole, which this reflection exchanges with the z axis.
    normal = pole + jnp.array([0.0, 0.0, 1.0])
    mirror = jnp.outer(normal, normal) / normal[2] - np.eye(3)

    def field(t: Array, x: Array) -> Array:
        gravity = _with_moon(mirror @ oblate_gravity(mirror @ x[:3]), x, site, t)
        return jnp.concatenate([x[3:], gravity])

    def step(x: Array, interval: tuple[Array, Array]) -> tuple[Array, None]:
        t, h = interval
        k1 = field(t, x)
        k2 = field(t + h / 2, x + h / 2 * k1)
        k3 = field(t + h / 2, x + h / 2 * k2)
        k4 = field(t + h, x + h * k3)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

    return jax.lax.scan(step, x, (jnp.cumsum(steps) - steps, jnp.asarray(steps)))[0]


def _with_moon(gravity: Array, x: Array, site: Site, t: Array | float = 0.0) -> Array:
    """The Earth's `gravity` and the Moon's, `t` seconds after the tag."""
    if site.moon is None:
        return gravity
    place, velocity = jnp.split(site.moon, 2)
    moon = place + t * (velocity + t / 2 * oblate_gravity(place))
    return gravity + third_body(x[:3], moon, MOON_GM)


def _station_velocity(site: Site, times: Float[Array, "2"]) -> Float[Array, "2 3"]:
    return times[:, None] * jnp.cross(site.spin, site.velocity)[None] + site.velocity[None]


def _shapiro_delay(satellite: Array, station: _Values) -> Array:
    """The delay in the Earth's gravity: millimetres, so not worth differentiating."""
    satellite, station = jax.lax.stop_gradient((satellite, station))
    radii = _norm(satellite) + _norm(station)
    distance = _norm(satellite - station)
    # The extra metre keeps a line through the Earth's centre finite.
    return _SCHWARZSCHILD_RADIUS * jnp.log((radii + distance) / (radii - distance + 1))


def _longitude_latitude(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    return jnp.arctan2(y, x), jnp.arctan2(z, jnp.sqrt(x**2 + y**2))


def _norm(vectors: _Values) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))
