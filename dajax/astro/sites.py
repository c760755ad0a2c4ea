"""Where each station was, and what lay in its signal's way, at each of its measurements."""

from collections.abc import Iterable

import erfa
import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.constants import (
    ASTRONOMICAL_UNIT,
    DAY,
    EARTH_GM,
    EARTH_RADIUS,
    MOON_GM,
    SPEED_OF_LIGHT,
    SUN_GM,
)
from dajax.astro.frames import state_to_gcrf, to_gcrf, turn
from dajax.astro.records import Tracking
from dajax.astro.sensor import Site
from dajax.astro.stations import Station
from dajax.astro.tables import sun_and_moon
from dajax.astro.time import Epoch
from dajax.astro.troposphere import air_over

_LEGS = {"two_way": (0.5, 0.5), "uplink": (1.0, 0.0), "downlink": (0.0, 1.0)}
_LAG = {
    ("two_way", "receive"): -1.0,
    ("downlink", "receive"): -1.0,
    ("two_way", "transmit"): 1.0,
    ("uplink", "transmit"): 1.0,
}
_LOVE_H2, _SHIDA_L2 = 0.6078, 0.0847


def find_station(name: str, stations: Iterable[Station]) -> Station:
    """The last station of that name, in any letter case."""
    known = {station.name.casefold(): station for station in stations}
    if name.casefold() not in known:
        names = [station.name for station in known.values()]
        given = f" (given: {', '.join(names[:12])}{', ...' * (len(names) > 12)})" if names else ""
        raise InputError(f"station {name!r} has no position; add it to `stations`{given}")
    return known[name.casefold()]


def site_of(record: Tracking, station: Station, center_of_mass: float, tides: bool) -> Site:
    """The sensor's context for each row of a record, but for the indices of its station."""
    epochs, rows = record.epochs, len(record)
    matrix = state_to_gcrf("ITRF", epochs)
    rotation, rate = matrix[:, :3, :3], matrix[:, 3:, :3]
    fixed = station.position_at(epochs)
    position = turn(rotation, fixed)
    if tides:
        position += _tidal_displacement(position, epochs)
    aberration = np.zeros((rows, 3))
    if record.kind == "radec" and not record.aberration_applied:
        barycentric = erfa.epv00(*epochs.julian("TT"))[1]
        aberration = barycentric["v"] * ASTRONOMICAL_UNIT / DAY / SPEED_OF_LIGHT
    return Site(
        position=position,
        velocity=turn(rate, fixed),
        spin=(rate @ rotation.mT)[:, (2, 0, 1), (1, 2, 0)],
        axes=station.axes @ rotation.mT,
        catalogue=to_gcrf(record.frame if record.kind == "radec" else "GCRF", epochs).mT,
        aberration=aberration,
        lag=np.full(rows, _LAG.get((record.path, record.time_tag), 0.0)),
        legs=np.tile(_LEGS[record.path], (rows, 1)),
        center_of_mass=np.full(rows, 0.0 if record.center_of_mass_applied else center_of_mass),
        air=air_over(station, record),
        station=np.zeros(rows, int),
        slot=np.zeros(rows, int),
    )


def _tidal_displacement(
    position: Float[np.ndarray, "rows 3"], epochs: Epoch
) -> Float[np.ndarray, "rows 3"]:
    """The degree-2 solid tide, up to 0.4 m."""
    bodies = sun_and_moon(epochs)
    distance = np.linalg.norm(bodies, axis=-1, keepdims=True)
    up = position / np.linalg.norm(position, axis=-1, keepdims=True)
    toward = bodies / distance
    cosine = np.sum(up * toward, axis=-1, keepdims=True)
    size = np.reshape([SUN_GM, MOON_GM], (2, 1, 1)) / EARTH_GM * EARTH_RADIUS**4 / distance**3
    shape = _LOVE_H2 * (1.5 * cosine**2 - 0.5) * up + 3 * _SHIDA_L2 * cosine * (
        toward - cosine * up
    )
    return np.sum(size * shape, axis=0)
