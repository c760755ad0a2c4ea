"""Dates of the Gregorian calendar, and their ISO 8601 text. No time scale enters here."""

import calendar
import re

import erfa
import numpy as np
from numpy.typing import ArrayLike

from dajax._base.errors import InputError

MJD_ZERO = np.datetime64("1858-11-17")
JD_OF_MJD_ZERO = 2400000.5
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# The first and the last year that dates of nanoseconds and of microseconds are converted for.
_YEARS = {"ns": (1678, 2261), "us": (1, 9999)}
_ISO = re.compile(
    r"(?P<year>\d{4})[-/](?:(?P<month>\d\d?)[-/](?P<day>\d\d?)|(?P<ordinal>\d{3}))"
    r"(?:(?:T| +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d?(?:[.,]\d*)?))?)?"
    r" ?(?:Z|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d))?",
    re.IGNORECASE | re.ASCII,
)


def read_fields(text: str) -> tuple[float, ...]:
    """Split ISO 8601 text into numbers.

    They are the year, the month, the day, the days to add to that date (for a day of the year), the
    minute of the day, the zone's offset in minutes, and the second.
    """
    match = _ISO.fullmatch(text.strip())
    if match is None:
        raise InputError(
            f"{text[:40]!r} is not a date; write 2016-02-13T16:00:00 or 2016-044T16:00:00"
        )
    year = int(match["year"])
    month = int(match["month"] or 1)
    day = int(match["day"] or 1)
    ordinal = int(match["ordinal"] or 1)
    hour = int(match["hour"] or 0)
    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    in_day = (hour < 24 and minute < 60 and second < 61) or (hour, minute, second) == (24, 0, 0)
    if not (1 <= ordinal <= 365 + calendar.isleap(year) and in_day):
        raise InputError(f"{text[:40]!r} has a day of the year or a time of day out of range")
    zone = 60 * int(match["zone_hour"] or 0) + int(match["zone_minute"] or 0)
    zone = -zone if match["sign"] == "-" else zone
    return year, month, day, ordinal - 1, 60 * hour + minute, zone, second


def day_number(year: ArrayLike, month: ArrayLike, day: ArrayLike) -> np.ndarray:
    """Convert calendar dates to modified Julian days, and refuse a date that does not exist."""
    parts = np.array(np.broadcast_arrays(year, month, day), float)
    valid = np.all((parts >= 1) & (parts <= 9999) & (parts == np.floor(parts)), axis=0)
    if valid.all():
        _, days, status = erfa.ufunc.cal2jd(*parts.astype(np.intc))
        valid = status == 0
        if valid.all():
            return days.astype(np.int64)
    year, month, day = parts[:, ~valid][:, 0]
    raise InputError(f"year {year:g}, month {month:g}, day {day:g} is not a date of the calendar")


def format_iso(day: int, seconds: float, digits: int) -> str:
    """Write a modified Julian day and its seconds as ISO 8601 text, truncated to `digits`."""
    whole, decimals = divmod(int(seconds * 10**digits), 10**digits)
    minutes = min(whole // 60, 1439)  # a leap second stays in the last minute, as second 60
    clock = f"{minutes // 60:02}:{minutes % 60:02}:{whole - 60 * minutes:02}"
    tail = f".{decimals:0{digits}}" if digits else ""
    return f"{MJD_ZERO + np.timedelta64(day, 'D')}T{clock}{tail}"


def to_datetime64(day: np.ndarray, seconds: np.ndarray, unit: str) -> np.ndarray:
    """Convert modified Julian days and their seconds to NumPy dates, rounded to "ns" or "us"."""
    if np.any(seconds >= 86400):
        raise InputError(
            "the dates of Python, NumPy and pandas cannot hold a leap second; ask for the scale TAI"
        )
    first, last = _YEARS[unit]
    if np.any((day < day_number(first, 1, 1)) | (day > day_number(last, 12, 31))):
        raise InputError(f"this kind of date holds only the years {first} to {last}; use `iso`")
    ticks = np.round(np.asarray(seconds) * (1e9 if unit == "ns" else 1e6))
    return MJD_ZERO + np.asarray(day).astype("m8[D]") + ticks.astype(f"m8[{unit}]")
