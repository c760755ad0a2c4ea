"""The dates or durations of rows, kept exactly so that a table can give them back.

Seconds from the first row lose nanoseconds after a hundred days. So each row has a stamp of two
whole numbers: seconds, from 1970 if it is a date, and nanoseconds. They are held as floats, which
pass through `grad`, and as an array, so that new dates do not recompile.
"""

import contextlib
import dataclasses
import datetime
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dajax._base.inputs.arrays import read_as_given
from dajax._base.inputs.checks import traced

Stamps = Float[np.ndarray, "T 2"]

_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclasses.dataclass(frozen=True)
class Calendar:
    """The form in which the user gave the times.

    Attributes:
        dtype: NumPy's type of date or duration, with its resolution.
        zone: The time zone of the dates.
        name: The name of a pandas index.
        frequency: The frequency of a pandas index.
        periods: Whether the index was a `PeriodIndex`.
    """

    dtype: np.dtype
    zone: datetime.tzinfo | None
    name: str | None
    frequency: Any
    periods: bool

    def index(self, stamps: Stamps, pandas: Any) -> Any:
        """The times as a pandas index."""
        index = pandas.Index(self._values(stamps), name=self.name)
        if self.periods:
            return index.to_period(self.frequency)
        if self.zone is not None:
            index = index.tz_localize("UTC").tz_convert(self.zone)
        if self.frequency is not None:
            with contextlib.suppress(ValueError):  # only some of the rows were kept
                index = type(index)(index, freq=self.frequency)
        return index

    def text(self, stamp: Float[np.ndarray, " 2"]) -> str:
        """Format one of the times, to the microsecond."""
        value = self._values(stamp[None])[0]
        item = value.astype(f"{self.dtype.kind}8[us]").item()
        if self.zone is not None and isinstance(item, datetime.datetime):
            return str(item.replace(tzinfo=datetime.UTC).astimezone(self.zone))
        # NumPy gives an integer for a date that is outside the range of Python's.
        return str(value if isinstance(item, int) else item).removesuffix(" 00:00:00")

    def _values(self, stamps: Stamps) -> np.ndarray:
        """Convert stamps back to NumPy dates or durations."""
        ticks = _TICKS_A_SECOND[np.datetime_data(self.dtype)[0]]
        seconds, nanoseconds = np.rint(stamps).astype(np.int64).T
        return (seconds * ticks + nanoseconds // (10**9 // ticks)).view(self.dtype)


def calendar_of(times: Any) -> tuple[Calendar, Stamps] | tuple[None, None]:
    """The calendar and the stamps of validated `times`, or two Nones for plain numbers."""
    if isinstance(times, jax.Array) or traced(times):
        return None, None
    values, zone = read_as_given(times, "times")
    kind = values.dtype.kind
    if kind not in "mM":
        return None, None
    unit = np.datetime_data(values.dtype)[0]
    if unit not in _TICKS_A_SECOND:  # pandas has only these
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    values = values.astype(f"{kind}8[{unit}]")
    ticks = _TICKS_A_SECOND[unit]
    seconds, rest = np.divmod(values.view(np.int64), ticks)
    stamps = np.stack([seconds, rest * (10**9 // ticks)], axis=1).astype(float)
    name = getattr(times, "name", None)
    periods = str(getattr(times, "dtype", "")).startswith("period")
    frequency = times.dtype.freq if periods else getattr(times, "freq", None)
    name = name if isinstance(name, str) else None
    return Calendar(values.dtype, zone, name, frequency, periods), stamps


def agree(stamps: Stamps, times: Float[np.ndarray, " T"]) -> bool:
    """Whether these are still the stamps of `times`, which a caller may have replaced."""
    if stamps.shape != (*times.shape, 2):
        return False
    elapsed = (stamps - stamps[0]) @ [1.0, 1e-9]
    return np.allclose(elapsed, times - times[0], rtol=0, atol=2e-9 + 1e-14 * np.abs(times).max())
