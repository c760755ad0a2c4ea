"""Tables with a row for each epoch, and the table of states that underlies an `Ephemeris`.

Frame conversion and interpolation both work on a `StateTable`, and return the type that they are
given. `Ephemeris` is defined above both, so that it can offer interpolation as a method.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax._base.results.tables import Columns, import_pandas
from dajax.astro.time.epoch import Epoch, Index, as_epoch

if TYPE_CHECKING:
    import pandas

# Rows that are no more than this many seconds apart are at one instant.
SAME_INSTANT = 1e-6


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
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray | Epoch)}
        columns = {name: array[rows] for name, array in arrays.items() if array.shape}
        return dataclasses.replace(self, **columns)

    def _dataframe(self, named: Columns, scale: str) -> "pandas.DataFrame":
        """Make a pandas table of these columns, indexed by the dates of the rows."""
        pandas = import_pandas()
        return pandas.DataFrame(dict(named), index=self.epochs.to_pandas(scale).rename("time"))

    def _shape_columns(self, **shapes: tuple[int, ...]) -> None:
        """Make each named column an array with a row for each epoch."""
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
class StateTable(Rows):
    """The columns of an `Ephemeris`, whose docstring describes them."""

    positions: Float[np.ndarray, "rows 3"]
    velocities: Float[np.ndarray, "rows 3"] | None = None
    _: dataclasses.KW_ONLY
    frame: str = "GCRF"
    center: str = "EARTH"
    covariances: Float[np.ndarray, "rows 6 6"] | None = None
    std: Float[np.ndarray, "rows 3"] | None = None
    object_id: str | None = None
    around_burns: Self | None = dataclasses.field(default=None, repr=False)
    orientation_std: Float[np.ndarray, "rows 2"] | None = dataclasses.field(
        default=None, repr=False
    )
    time_origin: Epoch | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._shape_columns(**_COLUMNS)

    @property
    def states(self) -> Float[np.ndarray, "rows 6"]:
        """Positions and velocities side by side, with NaN for velocities that are absent."""
        absent = np.full((len(self), 3), np.nan)
        return np.hstack([self.positions, absent if self.velocities is None else self.velocities])

    def with_covariance(self) -> Self:
        """The rows that have a position, a velocity and a covariance.

        Returns:
            Those rows, which may be none.
        """
        if self.covariances is None:
            return self[:0]
        values = np.hstack([self.states, self.covariances.reshape(-1, 36)])
        return self[np.flatnonzero(np.isfinite(values).all(axis=1))]


AnyEphemeris = TypeVar("AnyEphemeris", bound=StateTable)

_COLUMNS = {
    "positions": (3,),
    "velocities": (3,),
    "covariances": (6, 6),
    "std": (3,),
    "orientation_std": (2,),
}


def burns_within(ephemeris: AnyEphemeris) -> AnyEphemeris | None:
    """Return the rows of `around_burns` after the first row of an ephemeris and up to its last."""
    if ephemeris.around_burns is None or not len(ephemeris):
        return None
    own = ephemeris.epochs - ephemeris.epochs[0]
    times = ephemeris.around_burns.epochs - ephemeris.epochs[0]
    within = (times > own.min() + SAME_INSTANT) & (times <= own.max() + SAME_INSTANT)
    return ephemeris.around_burns[within] if within.any() else None


def concatenate(parts: Sequence[AnyEphemeris], like: AnyEphemeris | None = None) -> AnyEphemeris:
    """Join the rows of ephemerides in one frame, with the columns of `like` or of the first."""
    like = parts[0] if like is None else like

    def column(part: AnyEphemeris, name: str) -> np.ndarray:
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
