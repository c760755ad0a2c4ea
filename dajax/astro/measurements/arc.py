"""A tracking arc: records of every kind, merged into one table in order of time.

Each row is one measurement, with its standard deviations and its station. An estimator takes the
table as its observations, and initial orbit determination takes it as lines of sight.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from dajax._base.errors import InputError
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import with_fields
from dajax.astro.forces.model import Forces
from dajax.astro.geometry.frames import convert
from dajax.astro.measurements.base import Observable, Values, bias_of
from dajax.astro.measurements.observables import FREQUENCY, OBSERVABLES, POSITION, VELOCITY
from dajax.astro.measurements.passes import carrier_offsets, find_passes
from dajax.astro.measurements.records import Ephemeris, Tracking
from dajax.astro.measurements.selection import Record
from dajax.astro.measurements.sensor import OrbitSensor, RowContext, station_parameters
from dajax.astro.measurements.signal import Site
from dajax.astro.measurements.sites import count_of, count_steps, find_station, site_of
from dajax.astro.measurements.stations import Station
from dajax.astro.measurements.troposphere import is_optical
from dajax.astro.parameters import Parameter, declared_by
from dajax.astro.time.epoch import Epoch
from dajax.distributions import Gaussian
from dajax.model import Sensor


class ArcSeries(NamedTuple):
    """The part of an arc that holds one observable from one source.

    Attributes:
        kind: The observable.
        station: The name of the source, or None for positions and velocities.
        rows: The indices of its rows in the arc.
        columns: The columns of its observable.
    """

    kind: Observable
    station: str | None
    rows: np.ndarray
    columns: slice


@dataclasses.dataclass(frozen=True)
class ArcSettings:
    """All that is needed to turn records into an arc. `OrbitProblem` describes the attributes.

    The `forces` supply the tides that move the stations, and the kernel that places the Moon.
    """

    stations: Sequence[Station] = ()
    sigma: Mapping[str, float] = dataclasses.field(default_factory=dict)
    center_of_mass: float = 0.0
    forces: Forces = dataclasses.field(default_factory=Forces)
    aberration_applied: bool | None = None


class Arc:
    """The measurements of one object, with a row for each time and a column for each component.

    Positions and velocities are in the GCRF. Velocities count as measurements only where `sigma`
    names them, since most files derive them from the positions.

    Attributes:
        records: The records, as they were given.
        settings: The settings, as they were given.
        epochs: The time of each row, `[rows]`.
        kinds: The observables that it has.
        columns: The names of their components.
        values: `[rows, columns]`, with NaN for what a row does not measure.
        std: Their standard deviations, likewise.
        unknown_noise: Whether each row's `std` is only an estimate from the records, `[rows]`.
        passes: The passes of its frequencies.
        velocities: The velocities that the records give, measured or not, `[rows, 3]`.
        series: Its rows, grouped by observable and source.
        sites: The ground station of each row, or None if there is none.
        context: The sensor's context for each row, or None if there are only ephemerides.
    """

    def __init__(self, records: Sequence[Record], settings: ArcSettings) -> None:
        self.records = records
        self.settings = settings
        records = [self._prepared(record) for record in records]
        epochs = Epoch.concatenate([record.epochs for record in records])
        order = epochs.argsort()
        self.epochs = epochs[order]
        # For each record, the rows of the sorted table that it fills.
        places = np.split(np.argsort(order), np.cumsum([len(record) for record in records])[:-1])
        self._fill_table(records, places)

        tracking = [
            (record, rows)
            for record, rows in zip(records, places, strict=True)
            if isinstance(record, Tracking)
        ]
        self.sites = self._sites([pair for pair in tracking if pair[0].observable.uses_station])
        self.context = self._context(tracking) if tracking else None
        self.passes = find_passes(tracking, self.epochs)
        self.unknown_noise = np.zeros(len(self.epochs), bool)
        if FREQUENCY in self.kinds:
            self._use_passes()

    def stations(self) -> list[str]:
        """List the ground stations, in the order of their parameters."""
        return sorted({str(series.station) for series in self.series if series.kind.uses_station})

    def sources(self, kind: Observable) -> list[str]:
        """List the sources of one observable, in the order of their biases."""
        return sorted(str(one.station) for one in self.series if one.kind.name == kind.name)

    @property
    def parameters(self) -> list[Parameter]:
        """The parameters that the sensor can read: the observables' own, and the stations'."""
        own = [one for kind in self.kinds for one in declared_by(kind)]
        biases = [bias for kind in self.kinds for bias in bias_of(kind, self.sources(kind))]
        shared = station_parameters(self.stations()) if self.stations() else []
        offsets = [carrier_offsets(self.passes)] if self.passes else []
        return [*own, *biases, *offsets, *shared]

    @property
    def angles(self) -> list[int]:
        """The columns whose values wrap around at a full turn."""
        return [self._columns(kind).start + i for kind in self.kinds for i in kind.angles]

    def sensor(self) -> Sensor:
        """Make the sensor. Its noise is only a typical one, as each row brings its own."""
        noise = Gaussian(np.zeros(len(self.columns)), std=np.nanmedian(self.std, axis=0))
        # A gate rejects a whole record, as the fits' editing does.
        return with_fields(Sensor(OrbitSensor(self.kinds), noise, self.angles), _is_record=True)

    def differences(
        self, epoch: Epoch, states: Float[np.ndarray, "rows n"], args: Mapping[str, np.ndarray]
    ) -> Float[np.ndarray, "rows columns"]:
        """Compute observed minus computed, from each row's state and `args`. Time 0 is `epoch`."""
        times = self.epochs - epoch
        computed = _observe(OrbitSensor(self.kinds), times, states[:, :6], args, self.context)
        differences = self.values - np.asarray(computed)
        angles = self.angles
        differences[:, angles] -= 2 * np.pi * np.round(differences[:, angles] / (2 * np.pi))
        return differences

    def _prepared(self, record: Record) -> Record:
        """Convert an ephemeris to the GCRF, or give a station's record the station's own name."""
        settings = self.settings
        if isinstance(record, Ephemeris):
            return convert(record, subdaily=settings.forces.subdaily, kernel=settings.forces.kernel)
        if not record.observable.uses_station:
            return record
        station = find_station(record.station, settings.stations)
        applied = bool(settings.aberration_applied) or record.aberration_applied
        return dataclasses.replace(record, station=station.name, aberration_applied=applied)

    def _fill_table(self, records: Sequence[Record], places: Sequence[np.ndarray]) -> None:
        """Lay the records' values out in columns, and group the rows into series."""
        measured = [_measured(record, self.settings.sigma) for record in records]
        self.kinds = _distinct(part.kind for parts in measured for part in parts)
        self.columns = tuple(name for kind in self.kinds for name in kind.components)
        if twice := [name for name in self.columns if self.columns.count(name) > 1]:
            raise InputError(f"two observables have a component named {twice[0]!r}; rename one")
        self.values, self.std = np.full((2, len(self.epochs), len(self.columns)), np.nan)
        self.velocities = np.full((len(self.epochs), 3), np.nan)

        members: dict[tuple[str, str | None], list[np.ndarray]] = {}
        for record, parts, rows in zip(records, measured, places, strict=True):
            source = record.station if isinstance(record, Tracking) else None
            for kind, values, std in parts:
                self.values[rows, self._columns(kind)] = values
                self.std[rows, self._columns(kind)] = std
                present = rows[np.isfinite(values).any(axis=1)]
                members.setdefault((kind.name, source), []).append(present)
            if isinstance(record, Ephemeris) and record.velocities is not None:
                self.velocities[rows] = record.velocities
        self.series = [
            ArcSeries(kind, source, np.sort(np.concatenate(rows)), self._columns(kind))
            for kind in self.kinds
            for (name, source), rows in members.items()
            if name == kind.name
        ]

    def _sites(self, placed: Sequence[tuple[Tracking, np.ndarray]]) -> Site | None:
        """Compute the station's state and its troposphere at each row."""
        steps = count_steps(record for record, _ in placed)
        sites = []
        for record, rows in placed:
            station = find_station(record.station, self.settings.stations)
            setting = record, station, self.settings.center_of_mass, self.settings.forces
            site = site_of(*setting)._replace(
                station=np.full(len(record), self.stations().index(station.name)),
                doppler=count_of(*setting, steps) if steps else None,
            )
            sites.append((site, rows))
        return self._gathered(sites) if sites else None

    def _context(self, placed: Sequence[tuple[Tracking, np.ndarray]]) -> RowContext:
        """Collect each row's station, the slot of its bias and the user's own context."""
        slots = np.zeros(len(self.epochs), int)
        contexts: dict[str, list[tuple[Any, np.ndarray]]] = {}
        for record, rows in placed:
            slots[rows] = self.sources(record.observable).index(record.station)
            contexts.setdefault(record.kind, []).append((record.context, rows))
        for name, parts in contexts.items():
            if len({None if part is None else part.shape[1:] for part, _ in parts}) > 1:
                raise InputError(f"the records of {name} need a `context` of one shape, or none")
        own = {k: self._gathered(parts) for k, parts in contexts.items() if parts[0][0] is not None}
        return RowContext(self.sites, slots, own)

    def _use_passes(self) -> None:
        """Give each frequency the carrier and the index of its pass, and any missing noise."""
        assert self.sites is not None and self.context is not None
        if not self.passes:
            raise InputError(
                "every frequency is below 1 MHz; give the whole frequency in Hz, and not its shift"
            )
        # A row outside the passes is masked, and takes the numbers of the first to stay finite.
        carrier = np.full(len(self.epochs), self.passes[0].carrier)
        noise = np.full(len(self.epochs), self.passes[0].noise)
        for index, one in enumerate(self.passes):
            carrier[one.rows] = one.carrier
            noise[one.rows] = one.noise
            self.context.slot[one.rows] = index
        column = self._columns(FREQUENCY).start
        self.unknown_noise = np.isfinite(self.values[:, column]) & np.isnan(self.std[:, column])
        self.std[self.unknown_noise, column] = noise[self.unknown_noise]
        self.sites = self.sites._replace(carrier=carrier)
        self.context = self.context._replace(site=self.sites)

    def _gathered(self, parts: Sequence[tuple[Any, np.ndarray]]) -> Any:
        """Merge pytrees that each cover some rows into one that covers them all.

        The sensor predicts every observable at every row. A row that no part covers therefore
        borrows the first entry, so that its masked predictions stay finite.
        """
        trees, places = zip(*parts, strict=True)
        rows = np.concatenate(places)
        source = np.zeros(len(self.epochs), int)
        source[rows] = np.arange(len(rows))
        return jax.tree.map(lambda *columns: np.concatenate(columns)[source], *trees)

    def _columns(self, kind: Observable) -> slice:
        """Find the columns of the table that hold one observable."""
        start = self.columns.index(kind.components[0])
        return slice(start, start + len(kind.components))


def as_sigmas(
    sigma: float | Mapping[str, float] | None, records: Iterable[Record]
) -> dict[str, float]:
    """Validate the user's standard deviations: by kind, or one for positions and ranges."""
    if sigma is None:
        return {}
    sigmas: dict[str, Any] = (
        dict(sigma) if isinstance(sigma, Mapping) else {"position": sigma, "range": sigma}
    )
    known = dict.fromkeys([*OBSERVABLES, *(observable_of(record).name for record in records)])
    for kind, value in sigmas.items():
        if kind not in known:
            raise InputError(f"`sigma` names {kind!r}; the kinds are {', '.join(known)}")
        if np.ndim(value) or not 0 < value < np.inf:
            raise InputError(f"`sigma` of {kind} is {value}; it must be one number above 0")
    return sigmas


def observable_of(record: Record) -> Observable:
    """Return what a record measures. An ephemeris measures positions."""
    return record.observable if isinstance(record, Tracking) else POSITION


class _Measured(NamedTuple):
    """The values of one observable in one record, and their standard deviations."""

    kind: Observable
    values: Values
    std: Values


def _measured(record: Record, sigma: Mapping[str, float]) -> list[_Measured]:
    """Split a record by observable. Sigmas are the user's, or else the file's, or else typical."""
    kind = observable_of(record)
    values = record.values if isinstance(record, Tracking) else record.positions
    optical = isinstance(record, Tracking) and is_optical(record.wavelength)
    typical = (optical and kind.optical_sigma) or kind.sigma or np.nan
    std = sigma.get(kind.name, typical) * kind.std_factors(values)
    if kind.name not in sigma and record.std is not None:
        std = np.where(record.std > 0, record.std, std)
    if kind is not FREQUENCY and np.isnan(std[np.isfinite(values)]).any():
        raise InputError(
            f"{kind.name} has no standard deviation; give `sigma={{{kind.name!r}: ...}}`, or `std` "
            "in its records"
        )
    measured = [_Measured(kind, values, std)]
    if isinstance(record, Ephemeris) and record.velocities is not None and VELOCITY.name in sigma:
        std = np.full(values.shape, sigma[VELOCITY.name])
        measured.append(_Measured(VELOCITY, record.velocities, std))
    return measured


def _distinct(kinds: Iterable[Observable]) -> tuple[Observable, ...]:
    """List each observable once: the built-in ones in their own order, and then the user's."""
    found: dict[str, Observable] = {}
    for kind in kinds:
        first = found.setdefault(kind.name, kind)
        # Two instances of one class are interchangeable only if neither has an attribute.
        if first is not kind and (type(first) is not type(kind) or vars(first) or vars(kind)):
            raise InputError(
                f"two different observables are named {kind.name!r}; give all such records the "
                "same object, or rename one"
            )
    return tuple(found[name] for name in {**OBSERVABLES, **found} if name in found)


@compiled("the measurement model")
def _observe(sensor: OrbitSensor, *rows: Any) -> Float[Array, "rows columns"]:
    """Predict the measurements of every row."""
    return jax.vmap(sensor)(*rows)
