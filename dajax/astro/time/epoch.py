"""Instants, and the time scales in which files write them.

An instant is kept in International Atomic Time (TAI), as whole seconds and a fraction. The scales:

    UTC             Coordinated Universal Time: TAI less the leap seconds, from 1972
    TT              Terrestrial Time: TAI + 32.184 s
    GPS, GAL, QZS,  the times of GPS, Galileo, QZSS and NavIC: TAI - 19 s
      IRN
    BDT, GLO        BeiDou Time: TAI - 33 s; GLONASS time, which files write as UTC
    UT1             Universal Time, the Earth's rotation angle, from the IERS's daily table
    TDB, TCB, TCG   Barycentric Dynamical, Barycentric Coordinate and Geocentric Coordinate Time,
                    by pyerfa's transformations from TT

A modified Julian date (MJD) counts days from 1858-11-17.
"""

import dataclasses
import datetime
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, overload

import erfa
import numpy as np
from numpy.typing import ArrayLike

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import read_as_given
from dajax.astro.time import iers
from dajax.astro.time.arguments import Duration, as_duration, as_seconds
from dajax.astro.time.gregorian import MJD_ZERO, day_number, read_fields

Index: TypeAlias = int | slice | np.integer | np.ndarray | Sequence[int] | tuple
"""What selects from a NumPy array: a number, a slice, a list of numbers or a mask."""

Date: TypeAlias = str | datetime.date | np.datetime64
"""A date as ISO 8601 text, or as Python, NumPy or pandas holds it."""

_DAY = 86400
_JD_OF_MJD_ZERO = 2400000.5
_MINUS_TAI = {"TAI": 0.0, "TT": 32.184, "GPS": -19, "GAL": -19, "QZS": -19, "IRN": -19, "BDT": -33}
_ALIASES = {"TDT": "TT", "GPST": "GPS", "GST": "GAL", "BDS": "BDT", "QZSS": "QZS", "UT": "UT1"}
# GLO is UTC, as SP3 and RINEX define it: without the three hours of Moscow time.
_LEAPING = ("UTC", "GLO")
TIME_SCALES = (*_LEAPING, *_MINUS_TAI, "UT1", "TDB", "TCB", "TCG")


def time_scale(name: str) -> str:
    """The standard name of a time scale.

    Args:
        name: As a file or a user writes it, such as "gpst".

    Returns:
        One of `TIME_SCALES`. An unknown name raises an `InputError` that lists them.
    """
    key = name.strip().upper()
    key = _ALIASES.get(key, key)
    if key not in TIME_SCALES:
        raise InputError(f"unknown time scale {name!r}; use one of {', '.join(TIME_SCALES)}")
    return key


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Epoch:
    """An instant, or an array of them, good to ten picoseconds at any date.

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
        """From ISO 8601 text, or from the dates of Python, NumPy or pandas.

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
        fields = np.reshape([read_fields(str(one)) for one in text], (-1, 7))
        year, month, day, ordinal, minutes, zone, second = fields.T
        days = day_number(year, month, day) + ordinal
        shift, minutes = np.divmod(minutes - zone, 1440)
        days = days + shift
        if np.any(leap := second >= 60):
            start = cls.from_mjd(days, 60 * minutes, scale)
            if np.any((cls.from_mjd(days + 1, 0, scale) - start)[leap].round() != 61):
                raise InputError(f"a time has second 60 where {scale} has no leap second")
        return cls.from_mjd(days, 60 * minutes + second, scale)

    @classmethod
    def _from_dates(cls, value: Any, scale: str) -> "Epoch":
        dates, _ = read_as_given(value, "date")
        if dates.dtype.kind != "M" or np.isnat(dates).any():
            raise InputError(
                f"{value!r:.80} is not a date; give an Epoch, ISO 8601 text, a datetime or a "
                "datetime64, with none missing"
            )
        days = dates.astype("datetime64[D]")
        return cls.from_mjd((days - MJD_ZERO).astype(np.int64), dates - days, scale)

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
        """From a date of the Gregorian calendar and a time of day, as numbers or arrays.

        Args:
            year: With all its digits.
            month: From 1 to 12.
            day: Of the month, from 1.
            hour: From 0 to 24.
            minute: From 0 to 60.
            second: It may count from the start of the day.
            scale: The time scale, as in `parse`.

        Returns:
            Instants, in the shape to which the arguments broadcast.
        """
        hours = as_seconds(hour, "hour", 3600) / 3600
        minutes = as_seconds(minute, "minute", 60) / 60
        if np.any((hours < 0) | (hours > 24) | (minutes < 0) | (minutes > 60)):
            raise InputError("an hour or a minute is out of range; check the time of day")
        days = day_number(year, month, day)
        seconds = 3600.0 * hours + 60.0 * minutes + as_seconds(second, "second")
        return cls.from_mjd(days, seconds, scale)

    @classmethod
    def from_mjd(cls, day: ArrayLike, seconds: Duration = 0.0, scale: str = "UTC") -> "Epoch":
        """From a modified Julian date (MJD), and seconds after it.

        Args:
            day: Days since 1858-11-17. A fraction is allowed, but resolves only a microsecond.
            seconds: Added to it.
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
        if scale in _LEAPING:
            return clock + iers.tai_minus_utc(midnight)
        epoch = clock
        for _ in range(1 if scale in _MINUS_TAI else 3):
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
        if scale not in _LEAPING:
            clock = self + self._scale_minus_tai(scale)
            return clock.whole // _DAY, clock.whole % _DAY + clock.fraction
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
        return day + _JD_OF_MJD_ZERO, seconds / _DAY

    def iso(self, scale: str = "UTC", digits: int = 6) -> Any:
        """As ISO 8601 text, such as `2016-02-13T16:00:00.000000`.

        Args:
            scale: The time scale, as in `parse`.
            digits: The decimals of the second, up to 9.

        Returns:
            A string for one instant, or a list of strings for an array.
        """
        # Adding half a unit first lets the rounding carry across midnight and leap seconds.
        days, seconds = (self + 0.5 * 10.0**-digits).mjd(scale)
        texts = []
        for day, ticks in zip(np.ravel(days), np.ravel(seconds * 10**digits), strict=True):
            whole, decimals = divmod(int(ticks), 10**digits)
            minutes = min(whole // 60, 1439)
            clock = f"{minutes // 60:02}:{minutes % 60:02}:{whole - 60 * minutes:02}"
            tail = f".{decimals:0{digits}}" if digits else ""
            texts.append(f"{MJD_ZERO + np.timedelta64(day, 'D')}T{clock}{tail}")
        return texts if self.shape else texts[0]

    def datetime64(self, scale: str = "UTC") -> np.ndarray:
        """As NumPy's dates, which pandas and matplotlib take too.

        Args:
            scale: The time scale, as in `parse`.

        Returns:
            Dates to the nanosecond, in the shape of the instants.
        """
        day, seconds = self.mjd(scale)
        dates = MJD_ZERO + np.asarray(day).astype("timedelta64[D]")
        if np.any(seconds >= _DAY):
            raise InputError("a datetime64 cannot hold a leap second; ask for the scale TAI")
        if np.any(np.abs(dates.astype(np.int64)) > 2**63 / 1e9 / _DAY - 1):
            raise InputError("a datetime64 holds nanoseconds only from 1678 to 2262; use `iso`")
        return dates + np.round(1e9 * np.asarray(seconds)).astype("timedelta64[ns]")

    def argsort(self) -> np.ndarray:
        """Sort an array by time. Ties keep their order.

        Returns:
            The indices that put it in order, `[count]`.
        """
        return np.lexsort((self.fraction, self.whole))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array of instants: `()` for one."""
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
        """Whole seconds and nanoseconds, as complex numbers, which NumPy orders in that way."""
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
        if scale in _MINUS_TAI:
            return _MINUS_TAI[scale]
        if scale == "UT1":
            return iers.orientation((self.whole + self.fraction) / _DAY).ut1_minus_tai
        start = self.julian("TT")
        if scale == "TCG":
            end = erfa.tttcg(*start)
        else:
            end = erfa.tttdb(*start, erfa.dtdb(*start, 0.0, 0.0, 0.0, 0.0))
            end = erfa.tdbtcb(*end) if scale == "TCB" else end
        return _MINUS_TAI["TT"] + ((end[0] - start[0]) + (end[1] - start[1])) * _DAY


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
    if type(value) in (int, float):
        return False
    return isinstance(value, Epoch | str) or read_as_given(value, "date")[0].dtype.kind == "M"
