"""Simulated tracking of random orbits, by SciPy's integrator and plain geometry.

The truth is a point mass with J2 about the true pole. Signals travel in a vacuum, and every record
is taken above its station's horizon. Of dajax, only the Earth's orientation and constants are used.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from dajax.astro import Ephemeris, Epoch, Station, Tracking
from dajax.astro.constants import EARTH_GM, EARTH_J2, EARTH_RADIUS, EARTH_SPIN, SPEED_OF_LIGHT
from dajax.astro.geometry.frames import to_gcrf

EPOCH = Epoch.parse("2021-09-14T00:00:00")
SIGMA = {
    "position": 5.0,
    "range": 10.0,
    "range_rate": 0.05,
    "azel": np.radians(0.02),
    "radec": np.radians(1 / 3600),
}
ORBITS = ("low", "molniya", "gps", "geostationary", "hyperbolic")
_TO_GCRF = to_gcrf("ITRF", EPOCH)
_POLE = to_gcrf("PEF", EPOCH)[:, 2]


def state_from_elements(perigee: float, e: float, *angles: float) -> np.ndarray:
    """From the perigee radius, and the inclination, node, argument of perigee and true anomaly."""
    inclination, node, argument, anomaly = np.radians(angles)
    p, cos, sin = perigee * (1 + e), np.cos(anomaly), np.sin(anomaly)
    in_plane = [p / (1 + e * cos) * np.array([cos, sin, 0]), np.array([-sin, e + cos, 0])]
    r, v = Rotation.from_euler("ZXZ", [node, inclination, argument]).apply(in_plane)
    return np.r_[r, np.sqrt(EARTH_GM / p) * v]


def random_state(orbit: str, rng: np.random.Generator) -> np.ndarray:
    u = rng.uniform
    node, argument, anomaly = u(0, 360, 3)
    shapes = {
        "low": (EARTH_RADIUS + u(350e3, 1400e3), u(0, 0.02), u(20, 110), node, argument, anomaly),
        "molniya": (EARTH_RADIUS + u(600e3, 1500e3), u(0.7, 0.74), 63.4, node, 270, u(90, 270)),
        "gps": (26400e3, u(0, 0.02), u(53, 57), node, argument, anomaly),
        "geostationary": (42164e3 + u(-50e3, 50e3), u(0, 1e-3), u(0, 5), node, argument, anomaly),
        "hyperbolic": (u(7000e3, 30000e3), u(1.1, 3), u(0, 180), node, argument, u(-100, 40)),
    }
    return state_from_elements(*shapes[orbit])


class Truth:
    """An orbit from its state at `EPOCH`, with a velocity change `burn` at `burn_time` if given."""

    def __init__(
        self, state: np.ndarray, seconds: float, burn_time: float = np.inf, burn: float = 0.0
    ) -> None:
        def field(_: float, x: np.ndarray) -> np.ndarray:
            r = x[:3]
            square, z = r @ r, r @ _POLE
            zonal = (1 - 5 * z**2 / square) * r + 2 * z * _POLE
            total = r + 1.5 * EARTH_J2 * EARTH_RADIUS**2 / square * zonal
            return np.concatenate([x[3:], -EARTH_GM * total / square**1.5])

        def solve(start: float, x: np.ndarray) -> object:
            span = (start, seconds + 1)
            return solve_ivp(field, span, x, "DOP853", dense_output=True, rtol=1e-12, atol=1e-7).sol

        self._burn_time = burn_time
        self._before = self._after = solve(0.0, state)
        if burn:
            r, v = np.split(self._before(burn_time), 2)
            self._after = solve(burn_time, np.r_[r, v * (1 + burn / np.linalg.norm(v))])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The GCRF states, `[rows, 6]`."""
        return np.where(times < self._burn_time, self._before(times), self._after(times)).T

    def station_near(self, name: str, time: float, offset: np.ndarray) -> Station:
        """A station that is `offset` degrees north and east of the ground track at `time`."""
        x, y, z = to_gcrf("ITRF", EPOCH + time).T @ self(np.array([time]))[0, :3]
        under = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
        latitude, longitude = under + offset
        return Station.geodetic(name, np.clip(latitude, -89, 89), longitude, 0.0)

    def elevations(self, station: Station, times: np.ndarray) -> np.ndarray:
        """In degrees, roughly: for choosing when to observe."""
        spin = Rotation.from_rotvec(EARTH_SPIN * times[:, None] * _POLE)
        line = self(times)[:, :3] - spin.apply(_TO_GCRF @ station.position)
        up = np.sum(line * spin.apply(_TO_GCRF @ station.axes[2]), axis=1)
        return np.degrees(np.arcsin(up / np.linalg.norm(line, axis=1)))

    def measure(self, kind: str, station: Station, times: np.ndarray) -> np.ndarray:
        """Exact values, `[rows, components]`, of a signal that arrives at `times`."""
        if kind == "position":
            return self(times)[:, :3]
        if kind == "range_rate":
            before, after = (self.measure("range", station, times + t) for t in (-0.02, 0.02))
            return (after - before) / 0.04
        rotation, distance = to_gcrf("ITRF", EPOCH + times), np.zeros(len(times))
        for _ in range(3):
            line = self(times - distance / SPEED_OF_LIGHT)[:, :3] - rotation @ station.position
            distance = np.linalg.norm(line, axis=1)
        if kind == "range":
            return distance[:, None]
        if kind == "azel":
            line = (station.axes @ rotation.mT @ line[..., None])[:, [1, 0, 2], 0]
        around = np.arctan2(line[:, 1], line[:, 0])
        return np.column_stack([around, np.arcsin(line[:, 2] / distance)])


def record(
    kind: str, station: Station, times: np.ndarray, values: np.ndarray
) -> Ephemeris | Tracking:
    if kind == "position":
        return Ephemeris("probe", EPOCH + times, values)
    corrected = {"refraction_applied": True, "aberration_applied": True}
    return Tracking(
        "probe", EPOCH + times, station.name, kind, values, path="downlink", **corrected
    )


class Tracklet(NamedTuple):
    station: Station
    times: np.ndarray


def observe(
    truth: Truth,
    tracklets: list[Tracklet],
    kinds: tuple[str, ...],
    rng: np.random.Generator,
    outliers: float = 0.0,
) -> list[Ephemeris | Tracking]:
    """Noisy records. A share `outliers` of each kind is 30 to 100,000 sigmas off, or else zero."""
    records, counts = [], [len(tracklet.times) for tracklet in tracklets]
    for kind in kinds:
        values = np.vstack([truth.measure(kind, *tracklet) for tracklet in tracklets])
        errors = rng.normal(size=values.shape)
        wild = rng.permutation(len(values))[: int(outliers * len(values))]
        largest = min(5.0, np.log10(0.2 / SIGMA[kind])) if kind in ("azel", "radec") else 5.0
        errors[wild] *= 10 ** rng.uniform(1.5, largest, (len(wild), 1))
        if kind == "radec":
            errors[:, 0] /= np.cos(values[:, 1])
        values += SIGMA[kind] * errors
        values[wild[rng.random(len(wild)) < 0.2]] = 0.0
        parts = np.split(values, np.cumsum(counts)[:-1])
        records += [record(kind, *one, part) for one, part in zip(tracklets, parts, strict=True)]
    return records
