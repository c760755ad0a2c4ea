"""A tracking arc: records of every kind, merged into one table in order of time.

Each row is one measurement, with its standard deviations and its station. An estimator takes the
table as its observations, and initial orbit determination takes it as lines of sight.
"""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from dajax._base.errors import InputError
from dajax.astro.first_guess import Sightings
from dajax.astro.forces.model import Forces
from dajax.astro.geometry.frames import convert, turn
from dajax.astro.measurements.records import COMPONENTS, Ephemeris, Tracking
from dajax.astro.measurements.selection import Record
from dajax.astro.measurements.sensor import Site
from dajax.astro.measurements.sites import count_of, count_steps, find_station, site_of
from dajax.astro.measurements.stations import Station
from dajax.astro.measurements.troposphere import is_optical
from dajax.astro.time.epoch import Epoch
from dajax.astro.time.iers import ARCSECOND

_DEFAULT_STD = {
    "position": 1.0,
    "range": 10.0,
    "range_rate": 0.01,
    "azel": np.radians(0.02),
    "radec": ARCSECOND,
}
_LASER_STD = 0.1
_LONGEST_RANGE_GAP = 900.0


class Series(NamedTuple):
    """The part of an arc that holds one kind of measurement from one station.

    Attributes:
        kind: A key of `records.COMPONENTS`.
        station: Its name, or None for positions and velocities.
        rows: The indices of its rows in the arc.
        columns: Those of its kind.
    """

    kind: str
    station: str | None
    rows: np.ndarray
    columns: slice


class Arc:
    """The measurements of one object, with a row for each time and a column for each component.

    Positions and velocities are in the GCRF. Velocities count as measurements only where `sigma`
    names them, since most files derive them from the positions.

    Args:
        records: Of one object.
        stations: Where the stations that the records name stand.
        sigma: Standard deviations by kind, in metres, m/s and radians, which overrule the files'.
        center_of_mass: Metres from the reflectors to the satellite's centre of mass.
        forces: Whose tides move the stations and turn the Earth, and whose kernel places the Moon.

    Attributes:
        epochs: The time of each row, `[rows]`.
        kinds: The kinds of measurement that it has.
        columns: The names of their components.
        values: `[rows, columns]`, with NaN for what a row does not measure.
        std: Their standard deviations, likewise.
        series: Its rows by kind and station.
        sites: The sensor's context for each row, or None if there is no station.
    """

    def __init__(
        self,
        records: list[Record],
        stations: Iterable[Station],
        sigma: Mapping[str, float],
        center_of_mass: float,
        forces: Forces,
    ) -> None:
        inertial = functools.partial(convert, subdaily=forces.subdaily, kernel=forces.kernel)
        records = [inertial(r) if isinstance(r, Ephemeris) else r for r in records]
        sources = [
            find_station(r.station, stations) if isinstance(r, Tracking) else None for r in records
        ]
        measured = [_measured(record, sigma) for record in records]
        epochs = Epoch.concatenate([record.epochs for record in records])
        order = epochs.argsort()
        places = np.split(np.argsort(order), np.cumsum([len(record) for record in records])[:-1])
        self.epochs = epochs[order]
        self.kinds = tuple(kind for kind in COMPONENTS if any(kind in each for each in measured))
        self.columns = tuple(name for kind in self.kinds for name in COMPONENTS[kind])
        self.values, self.std = np.full((2, len(order), len(self.columns)), np.nan)
        self._velocities = np.full((len(order), 3), np.nan)

        members: dict[tuple[str, str | None], list[np.ndarray]] = {}
        for record, source, kinds, rows in zip(records, sources, measured, places, strict=True):
            for kind, (values, std) in kinds.items():
                self.values[rows, self._columns(kind)] = values
                self.std[rows, self._columns(kind)] = std
                present = rows[np.isfinite(values).any(axis=1)]
                members.setdefault((kind, source and source.name), []).append(present)
            if isinstance(record, Ephemeris) and record.velocities is not None:
                self._velocities[rows] = record.velocities
        self.series = [
            Series(kind, station, np.sort(np.concatenate(parts)), self._columns(kind))
            for kind in self.kinds
            for (its_kind, station), parts in members.items()
            if its_kind == kind
        ]

        sites = {}
        steps = count_steps(record for record in records if isinstance(record, Tracking))
        for number, (record, source) in enumerate(zip(records, sources, strict=True)):
            if isinstance(record, Tracking) and source is not None:
                setting = record, source, center_of_mass, forces
                sites[number] = site_of(*setting)._replace(
                    station=np.full(len(record), self.stations().index(source.name)),
                    slot=np.full(len(record), self.stations(record.kind).index(source.name)),
                    doppler=count_of(*setting, steps) if steps else None,
                )
        self.sites = _gather(sites, places, len(order))

    def stations(self, kind: str | None = None) -> list[str]:
        """Those that measure `kind`, or anything, in the order of their parameters."""
        names = {series.station for series in self.series if kind in (None, series.kind)}
        return sorted(name for name in names if name is not None)

    def sightings(self) -> Sightings:
        """The rows as directions, each with its station's range at that time if there is one."""
        times = self.epochs - self.epochs[0]
        count = len(self.epochs)
        origins = np.zeros((count, 3))
        directions = np.full((count, 3), np.nan)
        ranges, noise = np.full((2, count), np.nan)
        for kind, station, rows, columns in self.series:
            values = self.values[rows, columns]
            std = self.std[rows, columns][:, -1]
            if kind == "position":
                ranges[rows] = np.maximum(np.linalg.norm(values, axis=1), 1.0)
                directions[rows], noise[rows] = values / ranges[rows, None], std / ranges[rows]
            elif kind in ("azel", "radec") and self.sites is not None:
                around, up = values.T
                x = np.cos(up) * np.cos(around)
                y = np.cos(up) * np.sin(around)
                z = np.sin(up)
                axes = self.sites.axes if kind == "azel" else self.sites.catalogue
                local = np.column_stack([y, x, z] if kind == "azel" else [x, y, z])
                directions[rows] = turn(np.asarray(axes[rows]).mT, local)
                origins[rows] = self.sites.position[rows]
                noise[rows] = std
                ranges[rows] = self._ranges(station, times, rows)
        return Sightings(times, origins, directions, ranges, noise, self._velocities)

    def _ranges(self, station: str | None, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A station's range at the times of `rows`, where it ranged shortly before and after."""
        series = next((s for s in self.series if s[:2] == ("range", station)), None)
        if series is None:
            return np.full(len(rows), np.nan)
        known, first = np.unique(times[series.rows], return_index=True)
        squares = self.values[series.rows[first], series.columns.start] ** 2
        before = np.searchsorted(known, times[rows] + 1e-3) - 1
        after = np.searchsorted(known, times[rows] - 1e-3)
        edges = np.r_[known, np.nan]
        close = edges[after] - edges[before] <= _LONGEST_RANGE_GAP
        # Over a pass the square of the range is nearly a parabola, which a spline follows.
        spline = make_interp_spline(known, squares, k=min(2, len(known) - 1))
        return np.where(close, np.sqrt(np.maximum(spline(times[rows]), 1.0)), np.nan)

    def _columns(self, kind: str) -> slice:
        start = self.columns.index(COMPONENTS[kind][0])
        return slice(start, start + len(COMPONENTS[kind]))


def as_sigmas(sigma: float | Mapping[str, float] | None) -> dict[str, float]:
    """Check the standard deviations that a user gives.

    Args:
        sigma: By kind, or one number of metres for positions and ranges.

    Returns:
        Standard deviations by kind, in metres, m/s and radians.
    """
    if sigma is None:
        return {}
    sigmas: dict[str, Any] = (
        dict(sigma) if isinstance(sigma, Mapping) else {"position": sigma, "range": sigma}
    )
    for kind, value in sigmas.items():
        if kind not in COMPONENTS:
            raise InputError(f"`sigma` names {kind!r}; the kinds are {', '.join(COMPONENTS)}")
        if np.ndim(value) or not 0 < value < np.inf:
            raise InputError(f"`sigma` of {kind} is {value}; it must be one number above 0")
    return sigmas


def _measured(
    record: Record, sigma: Mapping[str, float]
) -> dict[str, tuple[Float[np.ndarray, "rows k"], Float[np.ndarray, "rows k"]]]:
    """Values and standard deviations by kind: the user's, or else the file's, or else typical."""
    if isinstance(record, Ephemeris):
        kind = "position"
        values = record.positions
    else:
        kind = record.kind
        values = record.values
    laser = isinstance(record, Tracking) and kind == "range" and is_optical(record.wavelength)
    std = np.full(values.shape, sigma.get(kind, _LASER_STD if laser else _DEFAULT_STD[kind]), float)
    if kind == "radec":
        std[:, 0] /= np.maximum(np.cos(np.nan_to_num(values[:, 1])), 1e-6)
    if kind not in sigma and record.std is not None:
        std = np.where(record.std > 0, record.std, std)
    measured = {kind: (values, std)}
    if isinstance(record, Ephemeris) and record.velocities is not None and "velocity" in sigma:
        measured["velocity"] = record.velocities, np.full(values.shape, sigma["velocity"])
    return measured


def _gather(sites: dict[int, Site], places: list[np.ndarray], count: int) -> Site | None:
    """One context for all rows. A row of positions borrows a station, whose values it masks."""
    if not sites:
        return None
    rows = np.concatenate([places[number] for number in sites])
    source = np.zeros(count, int)
    source[rows] = np.arange(len(rows))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[source], *sites.values())
