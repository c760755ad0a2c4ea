"""Converting NumPy and pandas inputs to plain arrays: masks, nullable columns and dates."""

import dataclasses
import datetime
import sys
from typing import Any, NamedTuple

import numpy as np

from dajax._base.errors import InputError

_SECOND = np.timedelta64(1, "s")


class Dates(NamedTuple):
    """Dates as `datetime64`. If they had a `zone`, they are in Coordinated Universal Time."""

    instants: np.ndarray
    zone: datetime.tzinfo | None


@dataclasses.dataclass(frozen=True)
class ClockOrigin:
    """The date at which a model's time is zero: whole seconds from 1970, and a fraction of one.

    Like NumPy and pandas, the clock counts no leap seconds.
    """

    seconds: int
    fraction: float
    zone: datetime.tzinfo | None

    @staticmethod
    def of(dates: Dates) -> "ClockOrigin":
        """The origin at the first of `dates`."""
        whole, fraction = _split_seconds(dates.instants.ravel()[:1])
        # Summing gives zero if there is no first date. The caller reports that.
        return ClockOrigin(int(whole.sum()), float(np.nan_to_num(fraction).sum()), dates.zone)

    def seconds_to(self, dates: Dates, name: str) -> np.ndarray:
        """The seconds from this origin to each of `dates`, and NaN for a missing one."""
        self.require_like(dates.zone, name)
        whole, fraction = _split_seconds(dates.instants)
        return np.asarray((whole - self.seconds) + (fraction - self.fraction))

    def seconds_from(self, other: "ClockOrigin", name: str) -> float:
        """The seconds from an `other` origin to this one, which is that of the dates `name`."""
        other.require_like(self.zone, name)
        return (self.seconds - other.seconds) + (self.fraction - other.fraction)

    def require_like(self, zone: datetime.tzinfo | None, name: str) -> None:
        """Raise if only one of this origin and the dates `name` has a time zone."""
        if (zone is None) != (self.zone is None):
            has = "has no time zone, but" if zone is None else "has a time zone, but none of"
            raise InputError(f"`{name}` {has} the other dates have one. Give all of them a zone.")


def read(value: Any, name: str) -> np.ndarray | Dates:
    """Convert `value` to dates, or to an array with NaN for gaps and durations in seconds."""
    array, zone = read_as_given(value, name)
    if array.dtype.kind == "M":
        return Dates(array, zone)
    if array.dtype.kind != "m":
        return array
    if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
        raise InputError(f"`{name}` is a duration of no fixed length. Give it in days or seconds.")
    return np.asarray(array / _SECOND)


def read_as_given(value: Any, name: str) -> tuple[np.ndarray, datetime.tzinfo | None]:
    """Convert `value` to an array in its own unit. Also return the time zone of any dates."""
    array, zone = _to_numpy(value, name)
    return _from_objects(array, name) if array.dtype.kind == "O" else (array, zone)


def column_names(value: Any) -> tuple[str, ...] | None:
    """The column names of a pandas table or series, if they are distinct strings."""
    pandas = sys.modules.get("pandas")
    if not (pandas and isinstance(value, pandas.Series | pandas.DataFrame)):
        return None
    names = tuple(value.columns if value.ndim == 2 else [value.name])
    return names if len({x for x in names if isinstance(x, str) and x}) == len(names) else None


def read_numbers(value: Any, name: str, epoch: ClockOrigin | None = None) -> np.ndarray:
    """Convert `value` as `read` does, but with dates as the seconds from `epoch`."""
    array = read(value, name)
    if not isinstance(array, Dates):
        return array
    if epoch is None:
        raise InputError(
            f"`{name}` holds dates, but there is no date to count them from. Subtract the date at "
            "which your time is zero: a duration is taken as seconds. `Observations` takes dates, "
            "and its `times` are then the seconds from the first."
        )
    return epoch.seconds_to(array, name)


def needs_reading(value: Any) -> bool:
    """Whether `value` is a pandas object, a masked array, a date or a duration.

    JAX cannot take these, or would drop their masks, so they must go through `read` first.
    """
    if isinstance(value, np.ndarray | np.generic):
        return isinstance(value, np.ma.MaskedArray) or value.dtype.kind in "mMO"
    pandas = sys.modules.get("pandas")
    kinds: tuple[type, ...] = (datetime.date, datetime.timedelta)
    if pandas:
        kinds += (
            pandas.Series,
            pandas.DataFrame,
            pandas.Index,
            pandas.api.extensions.ExtensionArray,
        )
    return isinstance(value, kinds)


def _to_numpy(value: Any, name: str) -> tuple[np.ndarray, datetime.tzinfo | None]:
    """Remove pandas' and NumPy's wrappers. The array may still hold Python objects."""
    pandas = sys.modules.get("pandas")  # if it is not imported, nothing can be of its types
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value) or value.dtype.kind in "SUV":  # text or records have no NaN
            return np.asarray(value), None
        return np.where(value.mask, _missing_value(value.dtype), value.data), None
    if pandas and isinstance(value, pandas.DataFrame) and value.shape[1]:
        columns = [read(column, name) for _, column in value.items()]
        if any(isinstance(column, Dates) for column in columns):
            raise InputError(f"`{name}` is a table with a column of dates. Pass that on its own.")
        return np.column_stack([np.asarray(column) for column in columns]), None
    if pandas and isinstance(value, pandas.Series | pandas.Index) and value.dtype.kind == "M":
        index = pandas.DatetimeIndex(value)
        return np.asarray(index.tz_convert(None) if index.tz else index), index.tz
    if isinstance(value, list | tuple) and _holds_masks(value):
        return np.array([_to_numpy(item, name)[0] for item in value]), None
    array = np.asarray(value)
    # NumPy would give a bare number the unit of the durations beside it.
    is_list = isinstance(value, list | tuple) and array.dtype.kind == "m"
    if is_list and any(np.asarray(item).dtype.kind in "biu" for item in value):
        raise InputError(f"`{name}` mixes durations with bare numbers. Give each a unit.")
    return array, None


def _holds_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether a nested list holds a masked array, whose mask `np.asarray` would drop."""
    kinds = set(map(type, items))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    nested = not kinds.isdisjoint((list, tuple))
    return nested and any(_holds_masks(item) for item in items if isinstance(item, list | tuple))


def _from_objects(array: np.ndarray, name: str) -> tuple[np.ndarray, datetime.tzinfo | None]:
    """Convert an array of Python objects to numbers, dates or durations, with their time zone."""
    pandas = sys.modules.get("pandas")
    blanks = (None, np.ma.masked, *((pandas.NA, pandas.NaT) if pandas else ()))
    items = array.ravel().tolist()
    missing = np.array(
        [any(x is blank for blank in blanks) or (isinstance(x, float) and x != x) for x in items],
        bool,
    )
    items = [x for x, absent in zip(items, missing, strict=True) if not absent]
    if pandas:
        items = [x.to_timestamp() if isinstance(x, pandas.Period) else x for x in items]
    zones = [x.tzinfo if isinstance(x, datetime.datetime) else None for x in items]
    if len({zone is None for zone in zones}) > 1:
        raise InputError(f"`{name}` mixes dates with and without a time zone. Give all a zone.")
    present = np.array([_numpy_scalar(x, pandas) for x in items])
    if present.shape != (len(items),) or present.dtype.kind not in "biufmM":
        # These are not all numbers or times. The caller's conversion says what is wrong.
        return np.where(missing.reshape(array.shape), np.nan, array), None
    if missing.any():
        filled = np.full(len(missing), _missing_value(present.dtype))
        filled[~missing] = present
        present = filled
    return present.reshape(array.shape), zones[0] if zones else None


def _missing_value(dtype: np.dtype) -> np.ndarray | float:
    """The marker of a gap: NaT for dates (kind M) and durations (kind m), and otherwise NaN."""
    return np.array("NaT", dtype) if dtype.kind in "mM" else np.nan


def _numpy_scalar(x: Any, pandas: Any) -> Any:
    """Convert a date or a duration of Python or pandas to NumPy's, and leave anything else."""
    if pandas and isinstance(x, pandas.Timestamp | pandas.Timedelta):
        return x.to_numpy()
    if isinstance(x, datetime.datetime) and x.tzinfo is not None:
        x = x.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(x, datetime.date):
        return np.datetime64(x)
    return np.timedelta64(x) if isinstance(x, datetime.timedelta) else x


def _split_seconds(instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split dates into whole seconds and a fraction, to keep nanoseconds in any century."""
    whole = instants.astype("datetime64[s]")
    return np.where(np.isnat(whole), 0, whole.astype(np.int64)), (instants - whole) / _SECOND
