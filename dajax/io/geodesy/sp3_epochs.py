"""The epoch lines of an SP3 file, with corrections of the dates that real writers get wrong.

A writer that rounds or carries badly prints hour 24, minute 60, second 60 or day 0, sometimes with
the next larger field already advanced and sometimes not. The epochs are evenly spaced, so the
neighbours and the header's interval tell which instant is meant.
"""

import bisect
import calendar
from collections.abc import Sequence

from dajax.io.collector import to_day
from dajax.io.source import Line, Source, quoted, to_number

_DAY = 86400
_SAME_INSTANT = 1e-3

# A modified Julian day, and the seconds since it began.
Stamp = tuple[int, float]


def read_epochs(source: Source, first: Line, lines: Sequence[Line]) -> list[Stamp]:
    """Find the instant of each epoch line.

    Args:
        source: The file, which takes a note of each date that is corrected.
        first: Its first line, which gives the start.
        lines: Its epoch lines, in order.

    Returns:
        A stamp for each line. One that stays ambiguous raises an `InputError`.
    """
    second_line = source.find("##")
    # That line gives the GPS week, the second of the week, and then the interval in seconds.
    interval = to_number("".join(second_line.text[2:].split()[2:3])) if second_line else 0.0
    readings = [_readings(line, line.text[1:]) for line in lines]
    stamps = [options[0] for options in readings]
    sure = [index for index, options in enumerate(readings) if len(options) == 1]
    for index, (line, options) in enumerate(zip(lines, readings, strict=True)):
        if len(options) == 1:
            continue
        # The anchors are the nearest unambiguous epochs before and after this one.
        place = bisect.bisect(sure, index)
        anchors = {j: _seconds(stamps[j]) for j in sure[max(place - 1, 0) : place + 1]}
        if not anchors:  # no epoch is certain, so use the start that the header gives
            start = _readings(first, first.text[3:])
            anchors = {-1: _seconds(start[0]) - interval} if len(start) == 1 else {}
        stamps[index] = _choose(line, options, {j - index: t for j, t in anchors.items()}, interval)
        source.note_record(
            line, "a date out of range is corrected by its neighbours and the interval"
        )
    _fix_slipped_days(source, lines, stamps, interval)
    return stamps


def _seconds(stamp: Stamp) -> float:
    """Convert a stamp to seconds since MJD 0."""
    return stamp[0] * _DAY + stamp[1]


def _readings(line: Line, text: str) -> list[Stamp]:
    """List the literal reading of a date and, if a field is out of range, its other readings."""
    *words, last = Line(line.file, line.number, text).fields(6, "an epoch")[:6]
    year, month, day, hour, minute = (line.integer(word, "each part of the date") for word in words)
    second = line.real(last, "the second")
    if not 0 <= second < 61:
        raise line.error(f"{quoted(last)} is not a second of a minute")
    if not (0 <= hour <= 24 and 0 <= minute <= 60):
        raise line.error("an hour or a minute is out of range; check the time of day")
    first_day = to_day(line, year, month)
    last_day = calendar.monthrange(year, month)[1]
    if not 0 <= day <= last_day + 1:
        raise line.error(f"year {year}, month {month}, day {day} is not a date of the calendar")
    mjd = first_day + day - 1
    if hour < 24 and minute < 60 and second < 60 and 0 < day <= last_day:
        return [(mjd, 3600 * hour + 60 * minute + second)]
    # A field that overflowed may have been carried into the next one already, or not yet.
    # So the instant may be one such unit earlier than it reads. Day 0 may also stand for day 1.
    doubts = {-_DAY: hour == 24 or day > last_day, -3600: minute == 60, -60: second >= 60}
    shifts = [0, *(shift for shift, doubt in doubts.items() if doubt), *[_DAY] * (day == 0)]
    # The seconds are not carried, so that a leap second stays in its day.
    carried = (divmod(3600 * hour + 60 * minute + shift, _DAY) for shift in shifts)
    return [(mjd + days, seconds + second) for days, seconds in carried]


def _choose(line: Line, options: list[Stamp], anchors: dict[int, float], interval: float) -> Stamp:
    """Choose the reading that fits `anchors`: the times of certain epochs, by their offset."""
    if not anchors:
        return options[0]

    def on_grid(time: float) -> bool:
        return any(abs(time + k * interval - t) < _SAME_INSTANT for k, t in anchors.items())

    def in_order(time: float) -> bool:
        return all((t - time) * k > 0 for k, t in anchors.items())

    # A reading that is in order and on the even grid is preferred to one that is only in order.
    ordered = [option for option in options if in_order(_seconds(option))]
    for fitting in ([option for option in ordered if on_grid(_seconds(option))], ordered):
        if len(fitting) == 1:
            return fitting[0]
    raise line.error(
        f"{quoted(line.text)} is not a date, and its neighbours do not show which is meant"
    )


def _fix_slipped_days(
    source: Source, lines: Sequence[Line], stamps: list[Stamp], interval: float
) -> None:
    """Move an epoch that is exactly a day from the empty place between its neighbours."""
    taken = {round(_seconds(stamp), 3) for stamp in stamps}
    for index in range(1, len(stamps)):
        before, time, *after = map(_seconds, stamps[index - 1 : index + 2])
        place = before + interval
        between = bool(after) and abs(after[0] - interval - place) < _SAME_INSTANT
        slipped = abs(abs(time - place) - _DAY) < _SAME_INSTANT
        if between and slipped and round(place, 3) not in taken:
            stamps[index] = stamps[index][0] + (1 if time < place else -1), stamps[index][1]
            source.note_record(
                lines[index], "a date is a day from its neighbours, and is corrected"
            )
        elif time < before:
            source.note_record(lines[index], "an epoch is earlier than the one before it")
