"""The time of each row of a CSV file, from whichever columns give it, and its time scale.

Counts of days or seconds are kept as decimals until the day is split off: a Julian date in one
float resolves only 40 microseconds, which is 30 cm of a low orbit.
"""

import datetime
import re
from decimal import Decimal
from typing import NamedTuple

from dajax.io.collector import Stamp, to_day, to_epochs
from dajax.io.csv import cells
from dajax.io.csv.columns import SCALES, SECONDS, TIMES, words_of
from dajax.io.csv.sheet import Sheet
from dajax.io.source import Line, quoted, tidy

_DAY = 86400
_WEEK = 604800
# The modified Julian days from which GPS time and Unix time count.
_GPS_ZERO = 44244
_UNIX_ZERO = 40587
# Galileo and NavIC count weeks from 1999-08-22, and BeiDou from 2006-01-01.
_WEEK_ZERO = {"GAL": 51412, "IRN": 51412, "BDT": 53736}
_JD_OF_MJD_ZERO = Decimal("2400000.5")
# The ways to date a row, in order of preference. Each takes all its columns.
_LAYOUTS = (
    ("date", "time"),
    ("date", "second_of_day"),
    ("date", "hour", "minute", "seconds"),
    ("week", "time"),
    ("time",),
    ("mjd", "second_of_day"),
    ("mjd", "seconds"),
    ("date",),
    ("mjd",),
    ("jd",),
    ("week", "second_of_week"),
    ("week", "seconds"),
    ("unix",),
    ("year", "month", "day", "hour", "minute", "seconds"),
    ("year", "month", "day", "second_of_day"),
    ("year", "day_of_year", "hour", "minute", "seconds"),
    ("year", "day_of_year", "second_of_day"),
    ("seconds",),
)
# The seconds in a unit of each column that adds to a day or a week.
_CLOCK = {"hour": 3600, "minute": 60} | dict.fromkeys(
    ("seconds", "second_of_day", "second_of_week", "time", "unix"), 1
)
_SCALE_SUFFIX = re.compile(rf"(.*?) ?\b({'|'.join(SCALES)})", re.IGNORECASE)
_ZONE = re.compile(r"(.*\d:\d\d(?:[.,]\d*)?) ?(?:Z|(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?)", re.I)


class RowTimes(NamedTuple):
    """The times of a sheet's rows.

    Attributes:
        stamps: The time of each row.
        stated: The time scale that each row's cell or column names, or an empty string.
        implied: The time scale that its form implies (UTC for a zone, GPS for a week), if any.
        unused: The names of the columns of times that were not needed.
    """

    stamps: list[Stamp]
    stated: list[str]
    implied: list[str]
    unused: list[str]


def read_times(sheet: Sheet, declared: list[str]) -> RowTimes:
    """Date the rows of a sheet. A time that lacks a part raises an `InputError`.

    `declared` is the time scale of each row by its label or by the user, or an empty string.
    """
    found = {column.quantity: column for column in sheet.cells if column.quantity in TIMES}
    layout = next((parts for parts in _LAYOUTS if _fits(sheet, parts)), None)
    if layout is None:
        raise sheet.header.error(
            "the columns of the time are not complete: a week needs its seconds, seconds their "
            "date, and a year its day and time of day"
        )
    unused = [sheet.names[column] for name, column in found.items() if name not in layout]
    scale = next((found[name].system for name in layout if found[name].system), "")
    count = len(sheet.rows)
    if set(layout) <= {"date", "time"}:
        parts = zip(*(sheet.cells[found[name]] for name in layout), strict=True)
        texts = [row[0]._replace(text=" ".join(cell.text for cell in row)) for row in parts]
        # Dates without a time of day must not be used while a column that may hold it is ignored.
        clocks = [n for n in (*unused, *sheet.unused) if {"time", "hour"} & {*words_of(n)[:1]}]
        if clocks and not any(":" in cell.text for cell in texts):
            raise sheet.header.error(
                f"{quoted(clocks[0])} is not a time of day that dajax can place; "
                "write 00:01:30 under time_utc"
            )
        texts, stated, implied = zip(*(_split_scale(cell, scale) for cell in texts), strict=True)
        return RowTimes([*cells.to_iso(texts)], [*stated], [*implied], unused)
    # Every other layout gives the time in numbers, which are added up as decimals.
    numbers = {}
    for name in layout:
        column = sheet.cells[found[name]]
        if name == "date":
            numbers["mjd"] = _days_of_dates(column)
        else:
            in_a_second = SECONDS.get(found[name].unit, 1)
            numbers[name] = [_decimal(cell, sheet.mark) / in_a_second for cell in column]
    rows = (dict(zip(numbers, row, strict=True)) for row in zip(*numbers.values(), strict=True))
    implied = ["UTC" if layout[0] == "unix" else ""] * count
    if layout[0] == "week":
        implied = [scale or (own if own in _WEEK_ZERO else "GPS") for own in declared]
    stamps = [_stamp(sheet, *each) for each in zip(sheet.rows, rows, implied, strict=True)]
    return RowTimes(stamps, [scale] * count, implied, unused)


def _fits(sheet: Sheet, layout: tuple[str, ...]) -> bool:
    """Whether the sheet has all the columns of a layout, with cells of the right form."""
    found = [column for name in layout if (column := sheet.column(name))]
    if len(found) < len(layout):
        return False
    # A column that is called a time may hold a plain count, as the seconds of a week are.
    if "time" in layout and layout[0] != "date":
        is_count = bool(re.fullmatch(r"[\d.,]+([eE][-+]?\d+)?", sheet.cells[found[-1]][0].text))
        others = any(sheet.column(name) for name in ("week", "mjd", "jd", "unix"))
        if layout[0] == "week":
            return is_count and not sheet.column("second_of_week")
        return not (is_count and others)
    # A day with a fraction has its time of day already.
    if layout[0] == "mjd" and len(layout) > 1:
        return all(re.fullmatch(r"\d+([.,]0*)?", cell.text) for cell in sheet.cells[found[0]])
    # Seconds alone give a date only in GPS time, whose count has a known start.
    return layout != ("seconds",) or found[0].system == "GPS"


def _split_scale(cell: Line, scale: str) -> tuple[Line, str, str]:
    """Split a cell into its date, its stated time scale, and "UTC" if it has a time zone."""
    text = tidy(cell.text)
    if suffix := _SCALE_SUFFIX.fullmatch(text):
        text = suffix[1]
        own = SCALES[suffix[2].lower()]
        if scale not in ("", own):
            raise cell.error(f"{quoted(cell.text)} is not in {scale}, as its column says")
        scale = own
    if (zone := _ZONE.fullmatch(text)) and zone[2]:
        text = f"{zone[1]}{zone[2]}{zone[3]:0>2}:{zone[4] or '00'}"
    return cell._replace(text=text), scale, "UTC" if zone else ""


def _decimal(cell: Line, mark: str) -> Decimal:
    """Read a count of days, weeks or seconds with all its digits."""
    text = cells.digits(cell, mark)
    is_number = re.fullmatch(r"\d{1,14}(\.\d{0,30})?(e[-+]?\d\d?)?", text, re.ASCII | re.IGNORECASE)
    if not is_number or Decimal(text) > 10**14:
        raise cell.error(f"{quoted(cell.text)} is not a count of days, weeks or seconds")
    # A spreadsheet rounds a long count to a form such as 1.4E+09, which has a positive exponent.
    if int(Decimal(text).as_tuple().exponent) > 0:
        raise cell.error(f"{quoted(cell.text)} has lost its last digits; write the time in full")
    return Decimal(text)


def _days_of_dates(column: list[Line]) -> list[Decimal]:
    """Convert a column of dates without a time of day to modified Julian days."""
    days, seconds = to_epochs(column, cells.to_iso(column), "TAI").mjd("TAI")
    if seconds.any():
        raise column[seconds.argmax()].error("a date has a time of day, and so has another column")
    return [Decimal(int(day)) for day in days]


def _stamp(sheet: Sheet, line: Line, row: dict[str, Decimal], scale: str) -> Stamp:
    """Compute the modified Julian day and the second of a row whose time is given in numbers."""
    seconds = sum((size * row.get(name, 0) for name, size in _CLOCK.items()), Decimal(0))
    if "week" in row:
        if seconds > _WEEK or row["week"] % 1:
            raise line.error("a week is a whole number, and has 604800 seconds; check the units")
        days = _start_of_week(sheet, line, row["week"], scale)
    elif "unix" in row:
        days = Decimal(_UNIX_ZERO)
    elif len(row) == 1 and "seconds" in row:
        if seconds <= _WEEK:
            raise line.error("these are seconds of a week; add a column gps_week")
        days = Decimal(_GPS_ZERO)
    else:
        if seconds >= _DAY + 1:
            raise line.error(f"{seconds} is not a second of the day")
        days = _day_number(line, row)
        return float(days // 1), float(days % 1 * _DAY + seconds)
    # These counts have no leap seconds, so their days are all alike.
    return float(days + seconds // _DAY), float(seconds % _DAY)


def _start_of_week(sheet: Sheet, line: Line, week: Decimal, scale: str) -> Decimal:
    """Compute the modified Julian day on which a week of a navigation system begins."""
    zero = _WEEK_ZERO.get(scale, _GPS_ZERO)
    today = datetime.date.today()
    next_year = to_day(line, today.year, today.month, today.day) + 366
    # RINEX numbers these systems' weeks as GPS does. Read as their own, they are 20 years late.
    if scale in ("GAL", "IRN") and zero + 7 * week > next_year:
        sheet.source.note_record(
            line, f"a week of {scale} that lies years ahead is counted from 1980"
        )
        zero = _GPS_ZERO
    if week < 1024 and scale not in ("GAL", "BDT"):  # whose counters have more than ten bits
        year = 1980 if zero == _GPS_ZERO else 1999
        text = f"a week under 1024 is counted from {year}; if it has rolled over, add 1024 or 2048"
        sheet.source.note_record(line, text)
    return zero + 7 * week


def _day_number(line: Line, row: dict[str, Decimal]) -> Decimal:
    """Compute a row's modified Julian date from its Julian date or its calendar date."""
    if "year" not in row:
        return row["mjd"] if "mjd" in row else row["jd"] - _JD_OF_MJD_ZERO
    parts = [row["year"], row.get("month", 1), row.get("day", 1), row.get("day_of_year", 1)]
    year, month, day, ordinal = map(int, parts)
    if not 1000 <= year < 9999 or any(part % 1 for part in parts):
        raise line.error("the year, with its four digits, and the day are not a date")
    mjd = to_day(line, year, month, day) + ordinal - 1
    if not to_day(line, year) <= mjd < to_day(line, year + 1):
        raise line.error(f"day {ordinal} of the year {year} is not a date")
    return Decimal(mjd)
