"""Instants, and their conversion from and to dates in any time scale.

An instant is kept in International Atomic Time (TAI), as whole seconds and a fraction.
A modified Julian date (MJD) counts days from 1858-11-17.
"""

import dataclasses
import datetime
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import read_as_given
from dajax.astro.time import gregorian, iers, scales
from dajax.astro.time.arguments import Duration, as_duration, as_seconds
from dajax.astro.time.scales import time_scale

Index: TypeAlias = int | slice | np.integer | np.ndarray | Sequence[int] | tuple
"""What selects from a NumPy array: a number, a slice, a list of numbers or a mask."""

Date: TypeAlias = str | datetime.date | np.datetime64
"""A date as ISO 8601 text, or as Python, NumPy or pandas holds it."""

_DAY = 86400


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Epoch:
    """An instant, or an array of them, accurate to ten picoseconds at any date.

    Make one with `parse`, `from_calendar` or `from_mjd`. The difference of two is in SI seconds,
    and seconds or a duration can be added to one. A time scale matters only in reading and writing
    it. Instants compare to the nanosecond, with each other and with dates, which are taken as UTC.

    Attributes:
        whole: Whole seconds of International Atomic Time (TAI) since 1858-11-17, of any shape.
        fraction: The rest, from 0 up to 1 s, of the same shape.
    """

    whole: np.ndarray
    fraction: np.ndarray

    # These make NumPy and pandas leave an operation with an `Epoch` to the methods below.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @classmethod
    def parse(cls, text: Date | Iterable[Date], scale: str = "UTC") -> "Epoch":
        """Make instants from ISO 8601 text, or from the dates of Python, NumPy or pandas.

        Args:
            text: Such as `2016-02-13T16:00:00.5` or `2016-044T16:00:00.5`, or many such. A zone
                (`Z`, `+05:30`) may follow. Or a `datetime`, a `datetime64`, a `Timestamp`, or an
                array, an index or a column of them.
            scale: One of UTC, TAI, TT, GPS, GAL, QZS, IRN, BDT, GLO, UT1, TDB, TCB and TCG.

        Returns:
            One instant for one date, and otherwise an array `[count]`.
        """
        if isinstance(text, str):
            return cls.parse([text], scale)[0]
        if not isinstance(text, Iterable) or getattr(text, "ndim", 1) != 1:
            return cls._from_dates(text, scale)
        if not hasattr(text, "dtype"):  # an iterator can be read only once
            text = list(text)
        if not all(isinstance(one, str) for one in text):
            return cls._from_dates(text, scale)
        fields = np.reshape([gregorian.read_fields(str(one)) for one in text], (-1, 7))
        year, month, day, ordinal, minutes, zone, second = fields.T
        days = gregorian.day_number(year, month, day) + ordinal
        shift, minutes = np.divmod(minutes - zone, 1440)
        days = days + shift
        leap = second >= 60
        if leap.any():  # second 60 exists only in a day's last minute, if that has 61 seconds
            start = cls.from_mjd(days, 60 * minutes, scale)
            if np.any((cls.from_mjd(days + 1, 0, scale) - start)[leap].round() != 61):
                raise InputError(f"a time has second 60 where {scale} has no leap second")
        return cls.from_mjd(days, 60 * minutes + second, scale)

    @classmethod
    def _from_dates(cls, value: Any, scale: str) -> "Epoch":
        """Convert the dates of Python, NumPy or pandas."""
        dates, zone = read_as_given(value, "date")
        if zone is not None and time_scale(scale) not in scales.LEAPING:
            raise InputError(f"a date with a time zone is in UTC, so it cannot be read as {scale}")
        if dates.dtype.kind != "M" or np.isnat(dates).any():
            raise InputError(
                f"{value!r:.80} is not a date; give an Epoch, ISO 8601 text, a datetime or a "
                "datetime64, with none missing"
            )
        days = dates.astype("datetime64[D]")
        return cls.from_mjd((days - gregorian.MJD_ZERO).astype(np.int64), dates - days, scale)

    @classmethod
    def from_calendar(
        cls,
        year: ArrayLike,
        month: ArrayLike,
        day: ArrayLike,
        hour: ArrayLike = 0,
        minute: ArrayLike = 0,
        second: Duration = 0.0,
        scale: str = "UTC",
    ) -> "Epoch":
        """Make instants from Gregorian dates and times of day, as numbers or arrays.

        Args:
            year: The year, with all its digits.
            month: The month, from 1 to 12.
            day: The day of the month, from 1.
            hour: The hour, from 0 to 24.
            minute: The minute, from 0 to 60.
            second: The second, which may count from the start of the day.
            scale: The time scale, as in `parse`.

        Returns:
            Instants, in the shape to which the arguments broadcast.
        """
        hours = as_seconds(hour, "hour", 3600) / 3600
        minutes = as_seconds(minute, "minute", 60) / 60
        if np.any((hours < 0) | (hours > 24) | (minutes < 0) | (minutes > 60)):
            raise InputError("an hour or a minute is out of range; check the time of day")
        days = gregorian.day_number(year, month, day)
        seconds = 3600.0 * hours + 60.0 * minutes + as_seconds(second, "second")
        return cls.from_mjd(days, seconds, scale)

    @classmethod
    def from_mjd(cls, day: ArrayLike, seconds: Duration = 0.0, scale: str = "UTC") -> "Epoch":
        """Make instants from a modified Julian date (MJD), and seconds after it.

        Args:
            day: Days since 1858-11-17. A fraction is allowed, but resolves only a microsecond.
            seconds: Seconds to add to it.
            scale: The time scale, as in `parse`.

        Returns:
            Instants, in the shape to which the arguments broadcast.
        """
        scale = time_scale(scale)
        if np.asarray(day).dtype.kind in "mM":
            raise InputError("`day` must be a number of days; `Epoch.parse` takes dates")
        day = np.asarray(day, float)
        seconds = as_seconds(seconds, "seconds")
        if not np.all(np.abs(day) < 3e6):
            raise InputError("a date is not finite or is thousands of years away; check it")
        midnight = np.floor(day).astype(np.int64)
        clock = cls(midnight * _DAY, np.zeros(midnight.shape)) + (day - midnight) * _DAY + seconds
        if scale in scales.LEAPING:
            return clock + iers.tai_minus_utc(midnight)
        # The offset of a scale may depend on the instant, so it is found by fixed-point iteration.
        epoch = clock
        for _ in range(1 if scale in scales.MINUS_TAI else 3):
            epoch = clock - epoch._scale_minus_tai(scale)
        return epoch

    @classmethod
    def concatenate(cls, epochs: Sequence["Epoch"]) -> "Epoch":
        """Join instants and arrays of them.

        Args:
            epochs: Each is one instant, or an array `[count]`.

        Returns:
            One array of them all, in the order given.
        """
        return cls(np.hstack([e.whole for e in epochs]), np.hstack([e.fraction for e in epochs]))

    def mjd(self, scale: str = "UTC") -> tuple[np.ndarray, np.ndarray]:
        """The modified Julian date (MJD), in two parts.

        Args:
            scale: The time scale, as in `parse`.

        Returns:
            The whole day, and the seconds since it began, each in the shape of the instants.
        """
        scale = time_scale(scale)
        if scale not in scales.LEAPING:
            clock = self + self._scale_minus_tai(scale)
            return clock.whole // _DAY, clock.whole % _DAY + clock.fraction
        # UTC lags TAI, so the first seconds of a day of TAI belong to the previous day of UTC.
        day = self.whole // _DAY
        day = day - (self.whole - day * _DAY < iers.tai_minus_utc(day))
        return day, self.whole - day * _DAY - iers.tai_minus_utc(day) + self.fraction

    def julian(self, scale: str) -> tuple[np.ndarray, np.ndarray]:
        """The Julian date in two parts, as pyerfa takes it.

        Args:
            scale: The time scale, as in `parse`.

        Returns:
            The Julian date of the last midnight, and the fraction of a day since then.
        """
        day, seconds = self.mjd(scale)
        return day + gregorian.JD_OF_MJD_ZERO, seconds / _DAY

    def iso(self, scale: str = "UTC", digits: int = 6) -> Any:
        """Format as ISO 8601 text, such as `2016-02-13T16:00:00.000000`.

        Args:
            scale: The time scale, as in `parse`.
            digits: The decimals of the second, up to 9.

        Returns:
            A string for one instant, or a list of strings for an array.
        """
        # Adding half a unit first lets the rounding carry across midnight and leap seconds.
        days, seconds = (self + 0.5 * 10.0**-digits).mjd(scale)
        pairs = zip(np.ravel(days), np.ravel(seconds), strict=True)
        texts = [gregorian.format_iso(day, second, digits) for day, second in pairs]
        return texts if self.shape else texts[0]

    def datetime64(self, scale: str = "UTC") -> np.ndarray:
        """Convert to NumPy's dates, which pandas and matplotlib take too.

        Args:
            scale: The time scale, as in `parse`.

        Returns:
            Dates to the nanosecond. A leap second raises an `InputError`.
        """
        return gregorian.to_datetime64(*self.mjd(scale), "ns")

    def to_datetime(self, scale: str = "UTC") -> Any:
        """Convert to Python's dates, rounded to their resolution of a microsecond.

        Args:
            scale: The time scale, as in `parse`. Only dates in UTC are given a time zone.

        Returns:
            A `datetime`, or a list of them for an array. A leap second raises an `InputError`.
        """
        dates = gregorian.to_datetime64(*self.mjd(scale), "us").astype(object)
        zone = datetime.UTC if time_scale(scale) == "UTC" else None
        aware = [date.replace(tzinfo=zone) for date in np.ravel(dates)]
        return np.reshape(aware, self.shape).tolist()

    def to_pandas(self, scale: str = "UTC") -> Any:
        """Convert to the dates of pandas, to the nanosecond.

        Args:
            scale: The time scale, as in `parse`. Only dates in UTC are given a time zone.

        Returns:
            A `Timestamp`, or a `DatetimeIndex` for an array. A leap second raises an `InputError`.
        """
        try:
            import pandas
        except ImportError:
            raise InputError("`to_pandas` needs pandas: pip install 'dajax[pandas]'") from None
        if len(self.shape) > 1:
            raise InputError(f"a pandas index has one dimension, not the shape {self.shape}")
        return pandas.to_datetime(self.datetime64(scale), utc=time_scale(scale) == "UTC")

    def argsort(self) -> np.ndarray:
        """Sort an array by time. Ties keep their order.

        Returns:
            The indices that put it in order, `[count]`.
        """
        return np.lexsort((self.fraction, self.whole))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of instants: `()` for one."""
        return np.shape(self.whole)

    def __len__(self) -> int:
        return len(self.whole)

    def __bool__(self) -> bool:
        return np.size(self.whole) > 0

    def __getitem__(self, index: Index) -> "Epoch":
        return Epoch(np.asarray(self.whole[index]), np.asarray(self.fraction[index]))

    def __iter__(self) -> Iterator["Epoch"]:
        return (self[row] for row in range(len(self)))

    def __add__(self, seconds: Duration) -> "Epoch":
        seconds = as_seconds(seconds, "seconds")
        if not np.all(np.abs(seconds) < 1e12):
            raise InputError("a time is not finite or is thousands of years away; check it")
        whole = np.floor(seconds)
        carry, fraction = np.divmod(self.fraction + (seconds - whole), 1.0)
        return Epoch(
            np.asarray(self.whole + (whole + carry).astype(np.int64)), np.asarray(fraction)
        )

    __radd__ = __add__

    @overload
    def __sub__(self, other: "Epoch | Date") -> np.ndarray: ...
    @overload
    def __sub__(self, other: float | np.ndarray | datetime.timedelta) -> "Epoch": ...
    def __sub__(self, other: Any) -> "np.ndarray | Epoch":
        if not _is_date(other):
            return self + -as_seconds(other, "seconds")
        other = as_epoch(other, "date")
        return (self.whole - other.whole) + (self.fraction - other.fraction)

    def __rsub__(self, other: Date) -> np.ndarray:
        return as_epoch(other, "date") - self

    def __eq__(self, other: object) -> Any:
        try:
            return self._compare(operator.eq, other)
        except InputError:
            return NotImplemented

    def __ne__(self, other: object) -> Any:
        return np.logical_not(self == other)

    def __lt__(self, other: "Epoch | Date") -> Any:
        return self._compare(operator.lt, other)

    def __le__(self, other: "Epoch | Date") -> Any:
        return self._compare(operator.le, other)

    def __gt__(self, other: "Epoch | Date") -> Any:
        return self._compare(operator.gt, other)

    def __ge__(self, other: "Epoch | Date") -> Any:
        return self._compare(operator.ge, other)

    def __hash__(self) -> int:
        return hash(tuple(np.ravel(self._nanoseconds()).tolist()))

    def _nanoseconds(self) -> np.ndarray:
        """Pack seconds and nanoseconds into complex numbers, which NumPy orders by both."""
        carry, nanoseconds = np.divmod(np.round(1e9 * self.fraction), 1e9)
        return self.whole + carry + 1j * nanoseconds

    def _compare(self, relation: Callable[[Any, Any], Any], other: Any) -> Any:
        result = relation(self._nanoseconds(), as_epoch(other, "date")._nanoseconds())
        return result if np.ndim(result) else bool(result)

    def __repr__(self) -> str:
        if self.shape and len(self) > 2:
            return f"Epoch({len(self)} from {self[0].iso('TAI')} to {self[-1].iso('TAI')} TAI)"
        return f"Epoch({self.iso('TAI')} TAI)"

    def _scale_minus_tai(self, scale: str) -> float | np.ndarray:
        """How far a scale other than UTC is ahead of TAI at these instants, in seconds."""
        if scale in scales.MINUS_TAI:
            return scales.MINUS_TAI[scale]
        if scale == "UT1":
            return iers.orientation((self.whole + self.fraction) / _DAY).ut1_minus_tai
        return scales.relativistic_minus_tai(scale, *self.julian("TT"))


def as_epoch(value: Any, name: str) -> Epoch:
    """Convert an argument to instants.

    Args:
        value: An `Epoch`, a list of them, or dates in UTC as `Epoch.parse` takes them.
        name: The argument's name, for errors.

    Returns:
        The instants, in the shape of `value`.
    """
    if isinstance(value, Epoch):
        return value
    if isinstance(value, list | tuple) and any(isinstance(one, Epoch) for one in value):
        return Epoch.concatenate([as_epoch(one, name) for one in value])
    try:
        return Epoch.parse(value)
    except InputError as error:
        raise InputError(f"`{name}`: {error}") from None


def as_instant(value: Any, name: str) -> Epoch:
    """Convert an argument to one instant, as `as_epoch` does."""
    epoch = as_epoch(value, name)
    if epoch.shape:
        raise InputError(f"`{name}` must be one instant, but has shape {epoch.shape}")
    return epoch


def seconds_after(origin: Epoch, value: Any, name: str) -> float:
    """Convert a time that is given as seconds, a duration or a date to seconds after `origin`."""
    if _is_date(value):
        return float(as_instant(value, name) - origin)
    return as_duration(value, name)


def _is_date(value: Any) -> bool:
    """Whether a value is an instant, and not a number or a duration."""
    if type(value) in (int, float):
        return False
    return isinstance(value, Epoch | str) or read_as_given(value, "date")[0].dtype.kind == "M"
