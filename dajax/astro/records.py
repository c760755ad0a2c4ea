"""Tracking data as files hold it, in metres, seconds and radians."""

import dataclasses
from typing import Any, Literal, Self, get_args

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.time import Epoch

Kind = Literal["range", "range_rate", "azel", "radec"]
Path = Literal["two_way", "downlink", "uplink"]
TimeTag = Literal["receive", "transmit", "bounce"]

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
    """A table with a row for each epoch. Indexing it selects rows."""

    object: str
    epochs: Epoch

    def __len__(self) -> int:
        return len(self.epochs)

    def __getitem__(self, rows: Any) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[rows])
        columns = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray | Epoch)}
        return dataclasses.replace(self, **columns)

    def _shape_columns(self, **shapes: tuple[int, ...]) -> None:
        """Makes each named column an array with a row for each epoch."""
        if not isinstance(self.epochs, Epoch) or len(self.epochs.shape) != 1:
            raise InputError("`epochs` must be an array of instants, such as Epoch.parse([...])")
        for name, shape in shapes.items():
            if (value := getattr(self, name)) is None:
                continue
            value, full = np.asarray(value, float), (len(self), *shape)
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

    `frame` is named as in the file. `covariances` are of position and velocity in that frame, and
    `std` is the standard deviation of each position component where the file gives only that.
    """

    positions: Float[np.ndarray, "rows 3"]
    velocities: Float[np.ndarray, "rows 3"] | None = None
    _: dataclasses.KW_ONLY
    frame: str = "GCRF"
    center: str = "EARTH"
    covariances: Float[np.ndarray, "rows 6 6"] | None = None
    std: Float[np.ndarray, "rows 3"] | None = None

    def __post_init__(self) -> None:
        self._shape_columns(positions=(3,), velocities=(3,), covariances=(6, 6), std=(3,))


@dataclasses.dataclass(frozen=True, eq=False)
class Tracking(Rows):
    """One kind of measurement of one object from one station. NaN marks a value that is absent.

    A two-way range is half the round trip, and a two-way range rate the rate of that. Azimuth runs
    from north through east. `time_tag` says which event of the signal the epochs date; `frame` is
    that of right ascension and declination. A `wavelength` under 20 micrometres selects optical
    refraction, and anything else radio refraction; without `weather` a standard atmosphere is
    taken. Right ascension and declination are taken as measured against catalogue stars, which
    removes refraction and leaves annual aberration. The three `_applied` flags say that the values
    are already corrected.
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
    """Pressure (Pa), temperature (K) and relative humidity (0 to 1) at the station."""
    wavelength: float | None = None
    refraction_applied: bool = False
    center_of_mass_applied: bool = False
    aberration_applied: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("kind", Kind), ("path", Path), ("time_tag", TimeTag)):
            if getattr(self, name) not in get_args(choices):
                raise InputError(
                    f"`{name}` is {getattr(self, name)!r}; use one of {get_args(choices)}"
                )
        if self.time_tag == "bounce" and self.path != "two_way":
            raise InputError("a one-way signal has no bounce; tag it at 'receive' or 'transmit'")
        width = (len(COMPONENTS[self.kind]),)
        self._shape_columns(values=width, std=width, weather=(3,))
