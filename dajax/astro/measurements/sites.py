"""The station's side of the measurement model, computed ahead for each row of a record.

That is the station's state and axes in the GCRF, its displacement by the tides, the troposphere
over it, and the annual aberration.
"""

import dataclasses
from collections.abc import Iterable

import erfa
import jax
import numpy as np

from dajax._base.errors import InputError
from dajax.astro.constants import ASTRONOMICAL_UNIT, DAY, SPEED_OF_LIGHT
from dajax.astro.forces.model import Forces
from dajax.astro.geometry import bodies
from dajax.astro.geometry.frames import state_to_gcrf, to_gcrf, turn
from dajax.astro.measurements import station_tides as tides
from dajax.astro.measurements.records import Tracking
from dajax.astro.measurements.signal import Count, Site
from dajax.astro.measurements.stations import Station
from dajax.astro.measurements.troposphere import air_over

_LEGS = {"two_way": (0.5, 0.5), "uplink": (1.0, 0.0), "downlink": (0.0, 1.0)}
_LAG = {
    ("two_way", "receive"): -1.0,
    ("downlink", "receive"): -1.0,
    ("two_way", "transmit"): 1.0,
    ("uplink", "transmit"): 1.0,
}
# Over a shorter count a range difference is mostly rounding, and the rate is as good as constant.
_SHORTEST_COUNT = 0.01
# Runge-Kutta steps of this many seconds follow a low orbit to 0.1 mm each.
_LONGEST_STEP = 15.0


def find_station(name: str, stations: Iterable[Station]) -> Station:
    """Look a station up by its name, in any letter case.

    Args:
        name: The name in a record.
        stations: The stations to search.

    Returns:
        The last of that name. If there is none, an `InputError` lists those that there are.
    """
    known = {station.name.casefold(): station for station in stations}
    if name.casefold() not in known:
        names = [station.name for station in known.values()]
        given = f" (given: {', '.join(names[:12])}{', ...' * (len(names) > 12)})" if names else ""
        raise InputError(f"station {name!r} has no position; add it to `stations`{given}")
    return known[name.casefold()]


def site_of(record: Tracking, station: Station, center_of_mass: float, forces: Forces) -> Site:
    """The sensor's context for each row of a record.

    Args:
        record: The measurements.
        station: The station that made them.
        center_of_mass: Metres from the reflectors to the satellite's centre of mass.
        forces: The forces, whose tides move the station and turn the Earth.

    Returns:
        A `Site` whose arrays have a leading axis of rows. Its `station` indices are zeros.
    """
    epochs = record.epochs
    rows = len(record)
    matrix = state_to_gcrf("ITRF", epochs, forces.subdaily)
    rotation = matrix[:, :3, :3]
    rate = matrix[:, 3:, :3]
    fixed = station.position_at(epochs)
    position = turn(rotation, fixed)
    if forces.tides:
        pulling = turn(rotation.mT, bodies.sun_and_moon(epochs, forces.kernel))
        if forces.tides == "iers":
            position += turn(
                rotation, tides.solid(fixed, pulling, epochs) + tides.pole(fixed, epochs)
            )
        else:
            position += turn(rotation, tides.second_degree(fixed, pulling))
    astrometric = record.observable.is_astrometric
    aberration = np.zeros((rows, 3))
    if astrometric and not record.aberration_applied:
        barycentric = erfa.epv00(*epochs.julian("TT"))[1]
        aberration = barycentric["v"] * ASTRONOMICAL_UNIT / DAY / SPEED_OF_LIGHT
    return Site(
        position=position,
        velocity=turn(rate, fixed),
        # The rate of a rotation times its transpose is the cross-product matrix of the spin.
        spin=(rate @ rotation.mT)[:, (2, 0, 1), (1, 2, 0)],
        axes=station.axes @ rotation.mT,
        catalogue=to_gcrf(record.frame if astrometric else "GCRF", epochs).mT,
        aberration=aberration,
        lag=np.full(rows, _LAG.get((record.path, record.time_tag), 0.0)),
        legs=np.tile(_LEGS[record.path], (rows, 1)),
        center_of_mass=np.full(rows, 0.0 if record.center_of_mass_applied else center_of_mass),
        air=air_over(station, record),
        station=np.zeros(rows, int),
        moon=bodies.states(["MOON"], epochs, forces.kernel)[0] if forces.kernel else None,
    )


def count_steps(records: Iterable[Tracking]) -> int:
    """The integration steps that half the longest Doppler count needs.

    Args:
        records: All the station records of an arc, which share one compiled sensor.

    Returns:
        The number of steps, or 0 if no record is integrated Doppler.
    """
    longest = max((record.integration_interval for record in records), default=0.0)
    return 0 if longest < _SHORTEST_COUNT else int(np.ceil(longest / 2 / _LONGEST_STEP))


def count_of(
    record: Tracking, station: Station, center_of_mass: float, forces: Forces, steps: int
) -> Count:
    """The Doppler count of each row of a record.

    Args:
        record: The measurements. Any but integrated Doppler get a count of no length.
        station: The station that made them.
        center_of_mass: Metres from the reflectors to the satellite's centre of mass.
        forces: The forces, whose tides move the station and turn the Earth.
        steps: The result of `count_steps`.

    Returns:
        A `Count` whose arrays have a leading axis of rows.
    """
    half = record.integration_interval / 2 if count_steps([record]) else 0.0
    ends = (dataclasses.replace(record, epochs=record.epochs + t) for t in (-half, half))
    sites = (site_of(end, station, center_of_mass, forces) for end in ends)
    stacked = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *sites)
    return Count(np.full((len(record), steps), half / steps), stacked)
