"""Tracking records as files hold them, in metres, seconds and radians.

An `Ephemeris` is a table of an object's states. A `Tracking` is a table of one observable, such as
range or a pair of angles, from one source.
"""

import dataclasses
import numbers
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax._base.results.tables import columns
from dajax.astro.geometry.states import Rows, StateTable
from dajax.astro.measurements.base import Observable
from dajax.astro.measurements.interpolation import interpolate
from dajax.astro.measurements.observables import (
    FREQUENCY,
    LOWEST_FREQUENCY,
    OBSERVABLES,
    StateVector,
    as_observable,
)
from dajax.astro.parameters import STATE_NAMES
from dajax.astro.time.arguments import as_duration, as_switch
from dajax.astro.time.epoch import Date, Epoch, as_epoch

if TYPE_CHECKING:
    import pandas

LinkKind = Literal["two_way", "downlink", "uplink"]
TimeTag = Literal["receive", "transmit", "bounce"]
Refraction = Literal["standard", "itu"]

# The longest Doppler count, in seconds. Within one, the sensor carries the orbit under J2 alone.
LONGEST_COUNT = 1000.0


@dataclasses.dataclass(frozen=True, eq=False)
class Ephemeris(StateTable):
    """Positions of one object, and perhaps velocities. NaN marks a value that is absent.

    Attributes:
        object: The name of the satellite.
        epochs: The time of each row, `[rows]`.
        positions: `[rows, 3]`, in metres.
        velocities: `[rows, 3]`, in m/s.
        frame: The reference frame, named as in the file.
        center: The body at the frame's origin.
        covariances: The covariance of each state in `frame`, `[rows, 6, 6]`, in metres and m/s.
        std: The standard deviation of each position component, `[rows, 3]` in metres, where the
            file gives only that.
        object_id: The international designator, such as "1992-070B", or the file's identifier.
        around_burns: More states, for `at` and `io.write_oem`: those before and after the start and
            the end of each burn, as two rows at one instant, and others where burns lie close.
            `OrbitProblem` fills it in. Selecting rows keeps it.
        orientation_std: The part of `covariances` that is due to a predicted Earth orientation,
            `[rows, 2]`: the standard deviations of the pole and of the rotation angle, in radians.
            They are negative in an Earth-fixed frame. `convert` and `OrbitProblem` fill it in.
        time_origin: The instant from which `t` counted in the forces that gave these states, if
            they could depend on it. `propagate` counts from there, or else from the state itself.
    """

    def __repr__(self) -> str:
        rows = "positions" if self.velocities is None else "states"
        spread = "" if self.covariances is None else " with covariances"
        center = "" if self.center == "EARTH" else f" about {self.center}"
        contents = f"{len(self)} {rows}{spread} in {self.frame}{center}"
        return f"Ephemeris({self.object}: {contents}{_span(self.epochs)})"

    def at(self, epochs: Epoch | Date, *, tolerance: float = 1.0) -> "Ephemeris":
        """Interpolate the states and their covariances, and check the error.

        States follow Hermite or Lagrange polynomials, of the degree whose estimated error is least.
        The covariances on both sides are propagated to each epoch and blended, which keeps them
        positive semi-definite. No row is used from beyond a burn in `around_burns`, or from beyond
        an instant at which two rows differ. At that instant itself the later state is given.

        Args:
            epochs: One instant or an array of them, in any order.
            tolerance: The largest error of a position that is accepted, in metres. A velocity's is
                that over a quarter of the step between rows.

        Returns:
            A row for each epoch, in the same frame. Its covariance is NaN unless the ephemeris has
            one on each side.

        Raises:
            InputError: If an epoch lies beyond an end, or the rows are too sparse or too rough.
        """
        if not tolerance > 0:
            raise InputError(f"`tolerance` is {tolerance}; it must be above 0 m")
        epochs = as_epoch(epochs, "epochs")
        if len(epochs.shape) > 1:
            raise InputError(
                f"`epochs` must be an instant or a vector, not of shape {epochs.shape}"
            )
        return interpolate(self, Epoch.concatenate([epochs]), tolerance)

    def to_dataframe(self, scale: str = "UTC") -> "pandas.DataFrame":
        """Make a pandas table, indexed by date.

        Args:
            scale: The time scale of the dates. Only UTC has a time zone.

        Returns:
            `x`, `y` and `z` in metres, and `vx`, `vy` and `vz` in m/s if there are velocities, in
            `frame`. Each has a `NAME_std` if there are `covariances` or `std`.
        """
        names = STATE_NAMES[:3] if self.velocities is None else STATE_NAMES
        spread = {}
        if self.covariances is not None:
            variances = np.diagonal(self.covariances, axis1=1, axis2=2)
            spread["std"] = np.sqrt(np.maximum(variances, 0))
        elif self.std is not None:
            spread["std"] = np.pad(self.std, [(0, 0), (0, 3)], constant_values=np.nan)
        return self._dataframe(columns(names, mean=self.states, **spread), scale)


@dataclasses.dataclass(frozen=True, eq=False)
class Tracking(Rows):
    """One kind of measurement of one object from one station. NaN marks a value that is absent.

    A two-way range is half the round trip, and a two-way range rate the rate of that. Azimuth runs
    from north through east. Right ascension and declination are taken as measured against catalogue
    stars, which removes refraction and leaves annual aberration.

    Attributes:
        object: The name of the satellite.
        epochs: The time tag of each row, `[rows]`.
        station: The name of the ground station. For an observable that uses none, it is any label
            for the source of the values, or None.
        kind: "range", "range_rate", "frequency" (as received), "azel" (azimuth and elevation) or
            "radec" (right ascension and declination); or an `Observable` of your own, which is then
            replaced here by its name.
        values: `[rows, 1]` in metres, m/s or Hz, or `[rows, 2]` in radians.
        path: The signal's path: "two_way", "downlink" or "uplink". By default a frequency is of a
            downlink, and any other kind is two-way.
        time_tag: The event that the epochs date: "receive", "transmit" or "bounce".
        frame: The reference frame of right ascension and declination.
        std: Standard deviations, with the shape and units of `values`.
        weather: Pressure (Pa), temperature (K) and relative humidity (0 to 1) at the station,
            `[rows, 3]`. Without it a standard atmosphere is taken.
        wavelength: In metres. Under 20 micrometres it selects optical refraction, and otherwise
            radio refraction.
        refraction_applied: Whether the values are already corrected for the troposphere.
        center_of_mass_applied: Whether ranges already refer to the satellite's centre of mass.
        aberration_applied: Whether the angles are already corrected for annual aberration.
        integration_interval: The count time of integrated Doppler, in seconds, up to 1000. Each
            range rate is then the change in range over a count centred on its epoch, divided by
            this, and each frequency the mean over that count. At 0 it is instantaneous.
        carrier: The frequency that would be received without a Doppler shift, in Hz: the one that
            was sent, times any turnaround ratio. By default it is found from the values.
        refraction: The bending of a radio signal without `weather`: that of a "standard"
            atmosphere, or the "itu" curve of ITU-R P.834, for biases that were found with it.
        context: Numbers that the `predict` of your own observable needs, `[rows, ...]`, such as the
            position of another satellite at each epoch.
        observable: The object that `kind` names. It is filled in automatically.
    """

    station: str
    kind: Any
    values: Float[np.ndarray, "rows components"]
    _: dataclasses.KW_ONLY
    path: LinkKind = None  # pyright: ignore[reportAssignmentType]
    time_tag: TimeTag = "receive"
    frame: str = "GCRF"
    std: Float[np.ndarray, "rows components"] | None = None
    weather: Float[np.ndarray, "rows 3"] | None = None
    wavelength: float | None = None
    refraction_applied: bool = False
    center_of_mass_applied: bool = False
    aberration_applied: bool = False
    integration_interval: float = 0.0
    carrier: float | None = None
    refraction: Refraction = "standard"
    context: Float[np.ndarray, "rows ..."] | None = None
    observable: Observable = dataclasses.field(default=OBSERVABLES["range"], repr=False)

    def __post_init__(self) -> None:
        observable = as_observable(self.kind, self.observable)
        if isinstance(observable, StateVector):
            raise InputError(f"`kind` is {observable.name!r}; give such values as an `Ephemeris`")
        if observable.uses_station and (self.station is None or self.context is not None):
            raise InputError(f"records of {observable.name} need a `station`, and no `context`")
        vars(self).update(observable=observable, kind=observable.name, station=self.station or "")
        if self.path is None:
            vars(self)["path"] = "downlink" if observable is FREQUENCY else "two_way"
        if self.carrier is not None:
            is_number = isinstance(self.carrier, numbers.Real)
            if not (is_number and LOWEST_FREQUENCY <= self.carrier < np.inf):
                raise InputError(f"`carrier` is {self.carrier}; give one frequency in Hz")
        literals = {"path": LinkKind, "time_tag": TimeTag, "refraction": Refraction}
        for name, choices in literals.items():
            if getattr(self, name) not in get_args(choices):
                raise InputError(
                    f"`{name}` is {getattr(self, name)!r}; use one of {get_args(choices)}"
                )
        if self.time_tag == "bounce" and self.path != "two_way":
            raise InputError("a one-way signal has no bounce; tag it at 'receive' or 'transmit'")
        longest = LONGEST_COUNT if observable.is_doppler else 0
        for name in ("refraction_applied", "center_of_mass_applied", "aberration_applied"):
            object.__setattr__(self, name, as_switch(getattr(self, name), name))
        interval = as_duration(self.integration_interval, "integration_interval")
        object.__setattr__(self, "integration_interval", interval)
        if not 0 <= interval <= longest:
            raise InputError(
                f"`integration_interval` is {self.integration_interval}; it is for Doppler, "
                f"and must be one number from 0 to {LONGEST_COUNT:g} s"
            )
        width = (len(observable.components),)
        self._shape_columns(values=width, std=width, weather=(3,))
        if self.context is not None:
            if np.shape(self.context)[:1] not in ((), (len(self),)):
                raise InputError(
                    f"`context` has shape {np.shape(self.context)}, but needs a row for each of "
                    f"the {len(self)} epochs; repeat a constant with `np.tile(x, ({len(self)}, 1))`"
                )
            self._shape_columns(context=np.shape(self.context)[1:])
            if not np.isfinite(self.context).all():
                raise InputError(f"the `context` of {self.kind} must hold finite numbers")

    def __repr__(self) -> str:
        source = f" from {self.station}" if self.station else ""
        return f"Tracking({self.object}: {len(self)} of {self.kind}{source}{_span(self.epochs)})"

    def to_dataframe(self, scale: str = "UTC") -> "pandas.DataFrame":
        """Make a pandas table, indexed by date.

        Args:
            scale: The time scale of the dates. Only UTC has a time zone.

        Returns:
            A column for each component, in SI units and radians, with a `NAME_std` if there is
            `std`; then `station`.
        """
        spread = {} if self.std is None else {"std": self.std}
        named = columns(tuple(self.observable.components), mean=self.values, **spread)
        return self._dataframe(named, scale).assign(station=self.station)


def _span(epochs: Epoch) -> str:
    """Format the first and the last of a table's epochs, for its `repr`."""
    if not len(epochs):
        return ""
    # TAI is used where UTC is not defined, since a `repr` must not raise.
    ends = epochs[np.unique([0, len(epochs) - 1])]
    try:
        return f", {' to '.join(ends.iso('UTC', 0))} UTC"
    except InputError:
        return f", {' to '.join(ends.iso('TAI', 0))} TAI"
