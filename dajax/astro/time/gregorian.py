"""Dates of the Gregorian calendar, and their ISO 8601 text. No time scale enters here."""

import re

import numpy as np
from numpy.typing import ArrayLike

from dajax._base.errors import InputError

MJD_ZERO = np.datetime64("1858-11-17")
_ISO = re.compile(
    r"(?P<year>\d{4})[-/](?:(?P<month>\d\d?)[-/](?P<day>\d\d?)|(?P<ordinal>\d{3}))"
    r"(?:(?:T| +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d?(?:[.,]\d*)?))?)?"
    r" ?(?:Z|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d))?",
    re.IGNORECASE | re.ASCII,
)


def read_fields(text: str) -> tuple[float, ...]:
    """The year, month, day, days after that, minute of the day, zone in minutes, and second."""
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
    leap_year = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    in_day = (hour < 24 and minute < 60 and second < 61) or (hour, minute, second) == (24, 0, 0)
    if not (1 <= ordinal <= 365 + leap_year and in_day):
        raise InputError(f"{text[:40]!r} has a day of the year or a time of day out of range")
    zone = 60 * int(match["zone_hour"] or 0) + int(match["zone_minute"] or 0)
    zone = -zone if match["sign"] == "-" else zone
    return year, month, day, ordinal - 1, 60 * hour + minute, zone, second


def day_number(year: ArrayLike, month: ArrayLike, day: ArrayLike) -> np.ndarray:
    """The modified Julian day of a calendar date."""
    y, m, d = np.broadcast_arrays(*(np.asarray(part, float) for part in (year, month, day)))
    valid = (y >= 1) & (y <= 9999) & (m >= 1) & (m <= 12) & (d >= 1) & (d <= 31)
    if valid.all():
        months = (12 * (y - 1970) + m - 1).astype(np.int64).astype("datetime64[M]")
        dates = months.astype("datetime64[D]") + (d - 1).astype(np.int64)
        valid = dates.astype("datetime64[M]") == months
        if np.all(valid):
            return np.subtract(dates, MJD_ZERO).astype(np.int64)
    y, m, d = (part[~valid][0] for part in (y, m, d))
    raise InputError(f"year {y:g}, month {m:g}, day {d:g} is not a date of the calendar")
