"""CCSDS Orbit Ephemeris Messages (502.0-B): reading either encoding, and writing KVN."""

import datetime
import re
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from dajax._base.errors import InputError
from dajax.astro import Ephemeris
from dajax.astro import time as astro_time
from dajax.io import ccsds
from dajax.io.atomic import write_files
from dajax.io.contents import Collector, Contents, Hints, Rows, to_epochs
from dajax.io.source import Line, Source, quoted

SIGNATURE = ccsds.signature("OEM")

_LOWER = np.tril_indices(6)
_SAME_INSTANT = 1e-6


def parse(source: Source, first: Line, hints: Hints) -> Contents:
    version, segments = ccsds.read_segments(source, first, "OEM")
    collector = Collector(source)
    for index, segment in enumerate(segments):
        rows = read_states(segment, collector, index)
        _attach_covariances(segment, rows, collector)
        if index == len(segments) - 1 and not segment.covariances and first.text[0] != "<":
            _check_whole(source, segment, rows)
    return collector.finish("OEM", version)


def read_states(segment: ccsds.Segment, collector: Collector, index: int = 0) -> Rows:
    """Each segment is a series of its own, since a manoeuvre may lie between two."""
    scale, orbit = segment.scale, segment.orbit
    collector.aliases |= segment.aliases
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
        collector.records += 1
        if len(state) == 9:
            collector.skip(line, stamp, scale, orbit["object"], "accelerations")
    return rows


def attach_covariance(
    rows: Rows, row: int, lower: Sequence[float], frame: str | None
) -> str | None:
    """Give a row its covariance, from a lower triangle in km. Returns why not, if it cannot."""
    matrix = np.zeros((6, 6))
    matrix[_LOWER] = matrix.T[_LOWER] = 1e6 * np.asarray(lower)
    state = rows.columns[row]
    same = {frame or rows.fields["frame"], rows.fields["frame"]}
    if frame in ("RTN", "RSW", "RIC") and not rows.fields["frame"].startswith("ITRF"):
        radial = np.asarray(state["positions"]) / 1e6
        normal = np.cross(radial, state["velocities"])
        axes = np.stack([radial, np.cross(normal / (np.abs(normal).max() or 1), radial), normal], 1)
        if not np.abs(axes).max(axis=0).all():
            return "covariances in RTN of a state that has no orbit plane"
        axes /= np.abs(axes).max(axis=0)
        rotation = np.kron(np.eye(2), axes / np.linalg.norm(axes, axis=0))
        matrix = rotation @ matrix @ rotation.T
    elif len(same) > 1 and same != {"J2000", "EME2000"}:
        return f"covariances in {str(frame)[:20]}"
    state["covariances"] = matrix


def _attach_covariances(segment: ccsds.Segment, rows: Rows, collector: Collector) -> None:
    matrices = list(_covariances(segment))
    if not matrices:
        return
    if not rows.lines:
        raise segment.start.error("the segment that starts here has covariances and no states")
    lines = [line for line, _, _ in matrices]
    epochs = to_epochs(lines, [line.text for line in lines], rows.scale)
    times = to_epochs(rows.lines, rows.stamps, rows.scale) - epochs[0]
    order = np.argsort(times)
    found = np.searchsorted(times[order], epochs - epochs[0] - _SAME_INSTANT)
    nearest = order[np.minimum(found, len(order) - 1)]
    matched = np.abs(times[nearest] - (epochs - epochs[0])) <= _SAME_INSTANT
    for (line, frame, lower), row, has_state in zip(matrices, nearest, matched, strict=True):
        reason = "covariances between states"
        if has_state:
            reason = attach_covariance(rows, row, lower, frame)
        if reason:
            collector.skip(line, line.text, rows.scale, rows.fields["object"], reason)


def _covariances(segment: ccsds.Segment) -> Iterator[tuple[Line, str | None, list[float]]]:
    """The epoch, frame and lower triangle of each covariance."""
    epoch, frame, lower = None, None, []
    for key, line in [*segment.covariances, ("EPOCH", segment.start)]:
        if key == "EPOCH":
            if epoch and len(lower) != len(ccsds.COVARIANCE):
                raise epoch.error(f"this covariance has {len(lower)} numbers, and needs 21")
            if epoch:
                yield epoch, frame, lower
            epoch, frame, lower = line, None, []
        elif epoch is None or key not in ("", "COV_REF_FRAME"):
            raise line.error("a covariance is EPOCH, perhaps COV_REF_FRAME, and 21 numbers")
        elif key:
            frame = line.text.upper()
        else:
            lower += [line.real(word, "each part of a covariance") for word in line.text.split()]


def _check_whole(source: Source, segment: ccsds.Segment, rows: Rows) -> None:
    """KVN has no mark of its end, so the signs are a short number, or an early last state."""
    source.check_last_number([line.text.split()[-1] for line in rows.lines[-20:]])
    if stop := segment.metadata.get("STOP_TIME"):
        epochs = to_epochs([*rows.lines, stop], [*rows.stamps, stop.text], rows.scale)
        times = np.sort(epochs[:-1] - epochs[-1])
        if -times[-1] > max(np.diff(times).min(initial=-times[-1]) / 2, 1e-3):
            raise source.cut_off(
                f"its states end {-times[-1]:g} s before STOP_TIME. "
                f"If it is whole, correct line {stop.number}"
            )


def write_oem(path: str | PathLike[str], ephemeris: Ephemeris, time_scale: str = "UTC") -> None:
    """Write states, and their covariances if there are any, as an OEM 2.0 in KVN."""
    write_files({Path(path): format_oem(ephemeris, time_scale).encode()})


def format_oem(ephemeris: Ephemeris, time_scale: str = "UTC") -> str:
    ephemeris = ephemeris[ephemeris.epochs.argsort()]
    if ephemeris.velocities is None or not len(ephemeris):
        raise InputError("`ephemeris` needs at least one state, with its velocity, to be an OEM")
    states = np.hstack([ephemeris.positions, ephemeris.velocities]) / 1e3
    if not np.isfinite(states).all():
        raise InputError("`ephemeris` has states that are not finite; select the rows that are")
    scale = astro_time.time_scale(time_scale)
    times = ephemeris.epochs.iso(scale, 9)
    lines = [
        "CCSDS_OEM_VERS = 2.0",
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = dajax",
        "",
        "META_START",
        f"OBJECT_NAME = {_kvn_text(ephemeris.object)}",
        f"OBJECT_ID = {_kvn_text(ephemeris.object)}",
        f"CENTER_NAME = {_kvn_text(ephemeris.center)}",
        f"REF_FRAME = {_kvn_text(ephemeris.frame)}",
        f"TIME_SYSTEM = {scale}",
        f"START_TIME = {times[0]}",
        f"STOP_TIME = {times[-1]}",
        "META_STOP",
        "",
        *(f"{time} {_numbers(state)}" for time, state in zip(times, states, strict=True)),
    ]
    covariances = [] if ephemeris.covariances is None else ephemeris.covariances / 1e6
    blocks = [
        f"EPOCH = {time}\n" + "\n".join(_numbers(row[: i + 1]) for i, row in enumerate(matrix))
        for time, matrix in zip(times, covariances, strict=False)
        if np.isfinite(matrix).all()
    ]
    if blocks:
        lines += ["", "COVARIANCE_START", *blocks, "COVARIANCE_STOP"]
    return "\n".join(lines) + "\n"


def _numbers(values: np.ndarray) -> str:
    return " ".join(f"{value:.15e}" for value in values)


def _kvn_text(text: str) -> str:
    """KVN values are printable ASCII on one line, in which brackets would mark a unit."""
    return re.sub(r"[^ -~]|[\[\]=]", "_", text)[:200].strip() or "UNKNOWN"
