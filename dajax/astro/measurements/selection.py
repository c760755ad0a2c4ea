"""Choosing the object, the span and the spacing of the records to use."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from dajax._base.errors import InputError
from dajax.astro.measurements.names import ObjectNames, RecordFile
from dajax.astro.measurements.records import Ephemeris, Tracking
from dajax.astro.time.arguments import Duration, as_duration
from dajax.astro.time.epoch import Date, Epoch, as_instant

Record = Ephemeris | Tracking
_Record = TypeVar("_Record", bound=Record)

_SAME_TIME = 1e-6


def select(
    records: _Record | Iterable[_Record] | RecordFile | Iterable[RecordFile],
    object: str | None = None,
    *,
    start: Epoch | Date | None = None,
    hours: Duration | None = None,
    step: Duration | None = None,
) -> list[_Record]:
    """Choose the records of one object, and a span and a spacing of them.

    Args:
        records: `Ephemeris` and `Tracking` records. Or the results of `io.read` for one file or
            several, in which the object is found by any of its names and numbers.
        object: The object's name, in any letter case. Needed only if there are several.
        start: Where the span begins; by default at the first record. A record at `start` itself
            is left out, so that an arc can follow another without overlap.
        hours: The span's length, in hours or as a duration; by default it has no end.
        step: Keep the first record in each such number of seconds, for each station and kind.

    Returns:
        The records, each in order of time and without its empty rows. With `start` there may be
        none.
    """
    start = None if start is None else as_instant(start, "start")
    length = np.inf if hours is None else _positive(hours, "hours", 3600.0)
    spacing = None if step is None else _positive(step, "step", 1.0)
    chosen = [_tidy(record) for record in _of_object(records, object)]
    chosen = [record for record in chosen if len(record)]
    if not chosen:
        raise InputError(f"every record of {object or 'the object'} is empty; check the file")
    anchor = chosen[0].epochs[0]
    chosen.sort(key=lambda record: float(record.epochs[0] - anchor))
    if spacing is not None:
        chosen = _thin(chosen, spacing)
    origin = chosen[0].epochs[0] if start is None else start
    earliest = -np.inf if start is None else _SAME_TIME
    latest = length + _SAME_TIME
    windows = []
    for record in chosen:
        times = record.epochs - origin
        windows.append(record[(times > earliest) & (times <= latest)])
    return [window for window in windows if len(window)]


def _positive(value: Duration, name: str, unit: float) -> float:
    """Convert a duration to seconds, and check that it is above zero."""
    seconds = as_duration(value, name, unit)
    if not seconds > 0:
        raise InputError(f"`{name}` is {value}; it must be above 0")
    return seconds


def _of_object(records: Any, name: str | None) -> list[Any]:
    """Choose the records of the named object, or of the only one."""
    records = [records] if isinstance(records, Record | RecordFile) else list(records)
    if records and all(isinstance(file, RecordFile) for file in records):
        names = ObjectNames([] if name is None else [str(name)], records)
        return _of_object([series for file in records for series in names.records_in(file)], None)
    groups: dict[str, list] = defaultdict(list)
    for record in records:
        if not isinstance(record, Record):
            raise InputError(
                f"`records` holds a {type(record).__name__}; give Ephemeris and Tracking records"
            )
        groups[record.object.casefold()].append(record)
    if not groups:
        raise InputError("there are no positions and no station measurements; check the file")
    if name is None and len(groups) == 1:
        return next(iter(groups.values()))
    if name is not None and name.casefold() in groups:
        return groups[name.casefold()]
    cause = "several objects" if name is None else f"no object {name!r}"
    names = ", ".join(group[0].object for group in groups.values())
    raise InputError(f"the records hold {cause}; choose `object` among {names}")


def _tidy(record: _Record) -> _Record:
    """Sort a record by time, and drop its empty rows."""
    if isinstance(record, Ephemeris):
        present = np.isfinite(record.positions).all(axis=1)
    else:
        present = np.isfinite(record.values).any(axis=1)
    order = record.epochs.argsort()
    return record[order[np.asarray(present)[order]]]


def _thin(records: list[_Record], step: float) -> list[_Record]:
    """Keep the first row of each bin. Bins count from a series' first record, across its files."""
    origins: dict[tuple, Epoch] = {}
    taken: dict[tuple, np.ndarray] = defaultdict(lambda: np.empty(0))
    thinned = []
    for record in records:
        series = (record.station, record.kind) if isinstance(record, Tracking) else ()
        times = record.epochs - origins.setdefault(series, record.epochs[0])
        bins, first = np.unique(np.floor((times + _SAME_TIME) / step), return_index=True)
        thinned.append(record[first[~np.isin(bins, taken[series])]])
        taken[series] = np.union1d(taken[series], bins)
    return thinned
