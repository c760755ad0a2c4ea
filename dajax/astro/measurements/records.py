"""Tracking records as files hold them, in metres, seconds and radians.

An `Ephemeris` is a table of an object's states. A `Tracking` is a table of one observable (range,
range rate or a pair of angles) from one ground station.
"""

import dataclasses
from collections.abc import Sequence
from typing import Literal, Self, get_args

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.time.arguments import as_duration, as_switch
from dajax.astro.time.epoch import Date, Epoch, Index, as_epoch

Kind = Literal["range", "range_rate", "azel", "radec"]
Path = Literal["two_way", "downlink", "uplink"]
TimeTag = Literal["receive", "transmit", "bounce"]
Refraction = Literal["standard", "itu"]

# The longest Doppler count, in seconds. Within one, the sensor carries the orbit under J2 alone.
LONGEST_COUNT = 1000.0

# Rows that are no more than this many seconds apart are at one instant.
SAME_INSTANT = 1e-6

COMPONENTS: dict[str, tuple[str, ...]] = {
    "position": ("x", "y", "z"),
    "velocity": ("vx", "vy", "vz"),
    "range": ("range",),
    "range_rate": ("range_rate",),
    "azel": ("azimuth", "elevation"),
    "radec": ("right_ascension", "declination"),
}
UNITS = {
    "position": "m",
    "velocity": "m/s",
    "range": "m",
    "range_rate": "m/s",
    "azel": "rad",
    "radec": "rad",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A table with a row for each epoch. Indexing it selects rows.

    Attributes:
        object: The name of the satellite.
        epochs: The time of each row, `[rows]`.
    """

    object: str
    epochs: Epoch

    def __len__(self) -> int:
        return len(self.epochs)

    def __getitem__(self, rows: Index) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[rows])
        columns = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray | Epoch)}
        return dataclasses.replace(self, **columns)

    def _shape_columns(self, **shapes: tuple[int, ...]) -> None:
        """Makes each named column an array with a row for each epoch."""
        object.__setattr__(self, "epochs", as_epoch(self.epochs, "epochs"))
        if len(self.epochs.shape) != 1:
            raise InputError("`epochs` must be an array of instants, such as Epoch.parse([...])")
        for name, shape in shapes.items():
            if (value := getattr(self, name)) is None:
                continue
            value = np.asarray(value, float)
            full = (len(self), *shape)
            if value.ndim == 0:
                value = np.full(full, value)
            elif shape == (1,) and value.ndim == 1:
                value = value[:, None]
            if value.shape != full:
                raise InputError(f"`{name}` has shape {value.shape}; its epochs need {full}")
            object.__setattr__(self, name, value)


@dataclasses.dataclass(frozen=True, eq=False)
class Ephemeris(Rows):
    """Positions of one object, and perhaps velocities. NaN marks a value that is absent.

    Attributes:
        object: The name of the satellite.
        epochs: The time of each row, `[rows]`.
        positions: `[rows, 3]`, in metres.
        velocities: `[rows, 3]`, in m/s.
        frame: The reference frame, named as in the file.
        center: The body at the frame's origin.
        covariances: Of position and velocity in `frame`, `[rows, 6, 6]`, in metres and m/s.
        std: The standard deviation of each position component, `[rows, 3]` in metres, where the
            file gives only that.
        object_id: The international designator, such as "1992-070B", or the file's identifier.
        around_burns: More states, for `at` and `io.write_oem`: those before and after the start and
            the end of each burn, as two rows at one instant, and others where burns lie close.
            `OrbitProblem` fills it in. Selecting rows keeps it.
        orientation_std: The part of `covariances` that is due to a predicted Earth orientation,
            `[rows, 2]`: the standard deviations of the pole and of the rotation angle, in radians.
            They are negative in an Earth-fixed frame. `convert` and `OrbitProblem` fill it in.
    """

    positions: Float[np.ndarray, "rows 3"]
    velocities: Float[np.ndarray, "rows 3"] | None = None
    _: dataclasses.KW_ONLY
    frame: str = "GCRF"
    center: str = "EARTH"
    covariances: Float[np.ndarray, "rows 6 6"] | None = None
    std: Float[np.ndarray, "rows 3"] | None = None
    object_id: str | None = None
    around_burns: "Ephemeris | None" = dataclasses.field(default=None, repr=False)
    orientation_std: Float[np.ndarray, "rows 2"] | None = dataclasses.field(
        default=None, repr=False
    )

    def __post_init__(self) -> None:
        self._shape_columns(**_COLUMNS)

    @property
    def states(self) -> Float[np.ndarray, "rows 6"]:
        """Positions and velocities side by side, with NaN for velocities that are absent."""
        absent = np.full((len(self), 3), np.nan)
        return np.hstack([self.positions, absent if self.velocities is None else self.velocities])

    def with_covariance(self) -> "Ephemeris":
        """The rows that have a position, a velocity and a covariance.

        Returns:
            Those rows, which may be none.
        """
        if self.covariances is None:
            return self[:0]
        values = np.hstack([self.states, self.covariances.reshape(-1, 36)])
        return self[np.flatnonzero(np.isfinite(values).all(axis=1))]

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
        from dajax.astro.measurements.interpolation import (
            interpolate,  # it needs the frames, which need this
        )

        if not tolerance > 0:
            raise InputError(f"`tolerance` is {tolerance}; it must be above 0 m")
        epochs = as_epoch(epochs, "epochs")
        if len(epochs.shape) > 1:
            raise InputError(
                f"`epochs` must be an instant or a vector, not of shape {epochs.shape}"
            )
        return interpolate(self, Epoch.concatenate([epochs]), tolerance)


_COLUMNS = {
    "positions": (3,),
    "velocities": (3,),
    "covariances": (6, 6),
    "std": (3,),
    "orientation_std": (2,),
}


def burns_within(ephemeris: Ephemeris) -> Ephemeris | None:
    """The rows of `around_burns` after the first row of an ephemeris and up to its last."""
    if ephemeris.around_burns is None or not len(ephemeris):
        return None
    own = ephemeris.epochs - ephemeris.epochs[0]
    times = ephemeris.around_burns.epochs - ephemeris.epochs[0]
    within = (times > own.min() + SAME_INSTANT) & (times <= own.max() + SAME_INSTANT)
    return ephemeris.around_burns[within] if within.any() else None


def concatenate(parts: Sequence[Ephemeris], like: Ephemeris | None = None) -> Ephemeris:
    """Join the rows of ephemerides in one frame, with the columns of `like` or of the first."""
    like = parts[0] if like is None else like

    def column(part: Ephemeris, name: str) -> np.ndarray:
        absent = 0.0 if name == "orientation_std" else np.nan
        values = getattr(part, name)
        return np.full((len(part), *_COLUMNS[name]), absent) if values is None else values

    names = [name for name in _COLUMNS if getattr(like, name) is not None]
    columns = {name: np.concatenate([column(part, name) for part in parts]) for name in names}
    extra = [rows for part in parts if (rows := burns_within(part)) is not None]
    extra.sort(key=lambda part: part.covariances is None)
    return dataclasses.replace(
        like,
        epochs=Epoch.concatenate([part.epochs for part in parts]),
        around_burns=concatenate(extra) if extra else None,
        **columns,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Tracking(Rows):
    """One kind of measurement of one object from one station. NaN marks a value that is absent.

    A two-way range is half the round trip, and a two-way range rate the rate of that. Azimuth runs
    from north through east. Right ascension and declination are taken as measured against catalogue
    stars, which removes refraction and leaves annual aberration.

    Attributes:
        object: The name of the satellite.
        epochs: The time tag of each row, `[rows]`.
        station: The name of the ground station.
        kind: "range", "range_rate", "azel" (azimuth and elevation) or "radec" (right ascension and
            declination).
        values: `[rows, 1]` in metres or m/s, or `[rows, 2]` in radians.
        path: The signal's path: "two_way", "downlink" or "uplink".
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
            this. At 0 it is instantaneous.
        refraction: The bending of a radio signal without `weather`: that of a "standard"
            atmosphere, or the "itu" curve of ITU-R P.834, for biases that were found with it.
    """

    station: str
    kind: Kind
    values: Float[np.ndarray, "rows components"]
    _: dataclasses.KW_ONLY
    path: Path = "two_way"
    time_tag: TimeTag = "receive"
    frame: str = "GCRF"
    std: Float[np.ndarray, "rows components"] | None = None
    weather: Float[np.ndarray, "rows 3"] | None = None
    wavelength: float | None = None
    refraction_applied: bool = False
    center_of_mass_applied: bool = False
    aberration_applied: bool = False
    integration_interval: float = 0.0
    refraction: Refraction = "standard"

    def __post_init__(self) -> None:
        literals = {"kind": Kind, "path": Path, "time_tag": TimeTag, "refraction": Refraction}
        for name, choices in literals.items():
            if getattr(self, name) not in get_args(choices):
                raise InputError(
                    f"`{name}` is {getattr(self, name)!r}; use one of {get_args(choices)}"
                )
        if self.time_tag == "bounce" and self.path != "two_way":
            raise InputError("a one-way signal has no bounce; tag it at 'receive' or 'transmit'")
        longest = LONGEST_COUNT if self.kind == "range_rate" else 0
        for name in ("refraction_applied", "center_of_mass_applied", "aberration_applied"):
            object.__setattr__(self, name, as_switch(getattr(self, name), name))
        interval = as_duration(self.integration_interval, "integration_interval")
        object.__setattr__(self, "integration_interval", interval)
        if not 0 <= interval <= longest:
            raise InputError(
                f"`integration_interval` is {self.integration_interval}; it is for range rates, "
                f"and must be one number from 0 to {LONGEST_COUNT:g} s"
            )
        width = (len(COMPONENTS[self.kind]),)
        self._shape_columns(values=width, std=width, weather=(3,))
