"""CCSDS Orbit Ephemeris Messages (OEM, 502.0-B-3 section 5): tables of states and covariances.

Keyword = value notation (KVN) and XML are both read. `oem_writer` writes the first.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from dajax._base.errors import InputError
from dajax.astro.geometry.frames import FROZEN_AT
from dajax.astro.measurements.records import Ephemeris
from dajax.io.ccsds import covariance
from dajax.io.ccsds import syntax as ccsds
from dajax.io.ccsds.segments import Segment, read_segments
from dajax.io.collector import Collector, SeriesBuilder, to_epoch, to_epochs
from dajax.io.contents import RECORDS, Contents
from dajax.io.file_format import FileFormat, Hints
from dajax.io.source import Line, Source, quoted

# Table 5-3 of the standard.
_KEYWORDS = r"""
    OBJECT_(NAME|ID) | CENTER_NAME | REF_FRAME(_EPOCH)? | TIME_SYSTEM
    | (USEABLE_)?(START|STOP)_TIME | INTERPOLATION(_DEGREE)?
"""
# The sign of a time inside the span, when it is counted from each end.
_ENDS = {"START": 1, "STOP": -1}
_PADDING = "states outside the useable span"
# Metadata often give a time with fewer digits than the states do, so this many seconds are allowed.
_ROUNDING = 1e-3
_SAME_INSTANT = 1e-6


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    """Read an OEM in either encoding."""
    version, segments = read_segments(source, first, "OEM")
    collector = Collector(source)
    _tell_apart(segments)
    tables = [read_states(segment, collector, index) for index, segment in enumerate(segments)]
    if segments and not segments[-1].covariances and not ccsds.is_xml(first):
        _check_whole(source, segments[-1], tables[-1])
    useable = [_within(*pair, "USEABLE_") for pair in zip(segments, tables, strict=True)]
    # The standard's own samples are abridged so far that no state is left in their useable spans.
    trim = any(mask.any() for mask in useable)
    for segment, rows, mask in zip(segments, tables, useable, strict=True):
        segment.note_unknown(source, _KEYWORDS)
        for row in np.flatnonzero(~_within(segment, rows, "")):
            source.note_record(rows.lines[row], "states outside START_TIME and STOP_TIME are used")
        _attach_covariances(segment, rows, collector)
        for row in np.flatnonzero(~mask):
            line = rows.lines[row]
            stamp = rows.stamps[row]
            if trim:
                collector.skip(line, stamp, rows.scale, rows.fields["object"], _PADDING)
                source.note_record(
                    line, f"{_PADDING} are there for interpolation, and are left out"
                )
            else:
                source.note_record(line, f"the file has only {_PADDING}; they may be fictitious")
        if trim and not mask.all():
            _trim(segment, rows, mask)
    return collector.finish("OEM", version, note_jumps=True)


def _tell_apart(segments: list[Segment]) -> None:
    """Add the identifier to a name that several objects share, as the pieces of a break-up do."""
    orbits = [segment.orbit for segment in segments]
    identifiers: dict[str, set[str]] = {}
    for orbit in (one for one in orbits if one["object_id"]):
        identifiers.setdefault(orbit["object"].casefold(), set()).add(orbit["object_id"].casefold())
    for segment, orbit in zip(segments, orbits, strict=True):
        if orbit["object_id"] and len(identifiers[orbit["object"].casefold()]) > 1:
            line = segment.metadata["OBJECT_NAME"]
            text = f"{orbit['object']} ({orbit['object_id']})"
            segment.metadata["OBJECT_NAME"] = line._replace(text=text)


def _trim(segment: Segment, rows: SeriesBuilder, useable: np.ndarray) -> None:
    """Keep the useable states, and interpolate one at each end of their span that has none."""
    whole = rows.build()
    rows.keep(useable)
    for end in _ENDS if useable.any() else ():
        line = segment.metadata.get(f"USEABLE_{end}_TIME")
        if line is None:
            continue
        epoch = to_epoch(line, rows.scale)
        if np.abs(whole.epochs - epoch).min() <= _ROUNDING:
            continue
        # If the covariances cannot be interpolated, the states alone may be.
        for table in (whole, dataclasses.replace(whole, covariances=None)):
            with contextlib.suppress(InputError):
                state = table.at(epoch)
                names = ("positions", "velocities", "covariances")
                found = {name: getattr(state, name) for name in names}
                rows.add(line, line.text, **{k: v[0] for k, v in found.items() if v is not None})
                break


def _within(segment: Segment, rows: SeriesBuilder, span: str) -> np.ndarray:
    """Test which states lie between START_TIME and STOP_TIME. `span` is "USEABLE_" or ""."""
    inside = np.ones(len(rows.lines), bool)
    bounds = {sign: segment.metadata.get(f"{span}{end}_TIME") for end, sign in _ENDS.items()}
    if rows.lines and any(bounds.values()):
        epochs = rows.epochs()
        for sign, line in bounds.items():
            if line:
                inside &= sign * (epochs - to_epoch(line, rows.scale)) >= -_ROUNDING
    return inside


def read_states(segment: Segment, collector: Collector, index: int = 0) -> SeriesBuilder:
    """Read a segment's states as a series of their own, since a burn may lie between segments."""
    scale = segment.scale
    orbit = segment.orbit
    if orbit["object_id"]:
        collector.aliases[orbit["object_id"]] = orbit["object"]
    rows = collector.rows(Ephemeris, scale, index, **orbit)
    for key, line in segment.data:
        stamp, *words = ccsds.dated_words(line) or [""]
        if key or len(words) not in (6, 9):
            raise line.error(
                f"a state is a time and 6 or 9 numbers, not {quoted(line.text)}; "
                "the line may be cut off"
            )
        state = [1e3 * line.real(word, "each part of a state") for word in words]
        rows.add(line, stamp, positions=state[:3], velocities=state[3:6])
        if "REF_FRAME_EPOCH" in segment.metadata and FROZEN_AT not in orbit["frame"]:
            collector.source.note_record(
                line, "REF_FRAME_EPOCH is not used: the frame is not one of date"
            )
        collector.records += 1
        if len(state) == 9:
            collector.skip(line, stamp, scale, orbit["object"], "accelerations")
    return rows


def _attach_covariances(segment: Segment, rows: SeriesBuilder, collector: Collector) -> None:
    """Attach each covariance to its state, or count it as unmodelled."""
    matrices = list(_covariances(segment))
    if not matrices:
        return
    if not rows.lines:
        raise segment.start.error("the segment that starts here has covariances and no states")
    lines = [line for line, _, _ in matrices]
    epochs = to_epochs(lines, [line.text for line in lines], rows.scale)
    times = rows.epochs() - epochs[0]
    # Match each covariance to the state that has its epoch.
    order = np.argsort(times)
    found = np.searchsorted(times[order], epochs - epochs[0] - _SAME_INSTANT)
    nearest = order[np.minimum(found, len(order) - 1)]
    matched = np.abs(times[nearest] - (epochs - epochs[0])) <= _SAME_INSTANT
    for (line, frame, lower), row, has_state in zip(matrices, nearest, matched, strict=True):
        reason = "covariances between states"
        if has_state:
            reason = covariance.attach(rows, row, lower, frame)
        if reason:
            collector.skip(line, line.text, rows.scale, rows.fields["object"], reason)


def _covariances(segment: Segment) -> Iterator[tuple[Line, str | None, list[float]]]:
    """Yield the epoch, the frame and the lower triangle of each covariance."""
    epoch = None
    frame = None
    lower = []
    # Each EPOCH ends the covariance before it, so one more is appended to end the last.
    for key, line in [*segment.covariances, ("EPOCH", segment.start)]:
        if key == "EPOCH":
            if epoch and len(lower) != len(ccsds.COVARIANCE):
                raise epoch.error(f"this covariance has {len(lower)} numbers, and needs 21")
            if epoch:
                yield epoch, frame, lower
            epoch = line
            frame = None
            lower = []
        elif epoch is None or key not in ("", "COV_REF_FRAME"):
            raise line.error("a covariance is EPOCH, perhaps COV_REF_FRAME, and 21 numbers")
        elif key:
            frame = line.text.upper()
        else:
            lower += [line.real(word, "each part of a covariance") for word in line.text.split()]


def _check_whole(source: Source, segment: Segment, rows: SeriesBuilder) -> None:
    """Look for a cut in KVN: a short last number is an error, and an early last state a note."""
    # The number is short only if every velocity before it shows the digits that it should have.
    numbers = [word for line in rows.lines[-6:] for word in line.text.split()[-3:]]
    if stop := segment.metadata.get("STOP_TIME"):
        times = np.sort(rows.epochs() - to_epoch(stop, rows.scale))
        # The states end early if STOP_TIME is over half of the shortest step after the last one.
        if -times[-1] > max(np.diff(times).min(initial=-times[-1]) / 2, _ROUNDING):
            early = f"its states end {-times[-1]:g} s before STOP_TIME"
            *whole, last = (len(number.partition(".")[2]) for number in numbers)
            if not source.text[-1].isspace() and last < min(whole):
                raise source.cut_off(f"{early}. If it is whole, end the line with a line break")
            source.note_record(rows.lines[0], f"{early}, so the file may be cut off", len(times))
    if len(rows.lines) > 2:
        source.check_last_number(numbers)


FORMAT = FileFormat("OEM", RECORDS, ccsds.signature("OEM"), parse)
