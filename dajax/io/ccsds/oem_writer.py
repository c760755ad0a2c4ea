"""Writing CCSDS Orbit Ephemeris Messages (OEM, 502.0-B-3 section 5) in keyword = value notation.

A reader interpolates within a segment and never from one to the next (5.2.4.6). So a segment names
its interpolation, and ends at each burn and at each gap that a polynomial could not cross.
"""

import datetime
import itertools
from os import PathLike
from pathlib import Path

import numpy as np
from jaxtyping import Float

from dajax._base.atomic import write_files
from dajax._base.errors import InputError
from dajax.astro.measurements.interpolation import segments
from dajax.astro.measurements.records import Ephemeris
from dajax.io.ccsds.oem_labels import standard_labels

DEGREE = 7
# A step ends a segment if the polynomial there is off by this many metres, and it is a gap: it
# amplifies the rows' noise this many times, or is this many times as long as both its neighbours.
_GAP_ERROR = 30.0
_AMPLIFICATION = 50.0
_LONGER = 4.0


def write_oem(path: str | PathLike[str], ephemeris: Ephemeris, time_scale: str = "UTC") -> None:
    """Write a CCSDS Orbit Ephemeris Message (OEM) in keyword = value notation.

    It has a segment for each stretch between burns, to be interpolated by Lagrange polynomials of
    degree 7. The version is 2.0 if there are covariances, and otherwise 1.0, which GMAT needs.

    Args:
        path: The file to write. If writing fails, an earlier one is left intact.
        ephemeris: Positions and velocities, and covariances if there are any.
        time_scale: The time scale of the epochs. A time scale or a frame that the standard does
            not list is converted to one that it does, and a comment says so.
    """
    write_files({Path(path): format_oem(ephemeris, time_scale).encode()})


def format_oem(ephemeris: Ephemeris, time_scale: str = "UTC") -> str:
    """Make the text that `write_oem` writes."""
    if not isinstance(ephemeris, Ephemeris):
        raise InputError(f"`ephemeris` must be one Ephemeris, not {type(ephemeris).__name__}")
    if ephemeris.velocities is None or not len(ephemeris):
        raise InputError("`ephemeris` needs at least one state, with its velocity, to be an OEM")
    if not np.isfinite(ephemeris.states).all():
        raise InputError("`ephemeris` has states that are not finite; select the rows that are")
    ephemeris, scale, comments, metadata = standard_labels(ephemeris, time_scale)
    body = []
    for part in itertools.chain.from_iterable(map(_cut_at_gaps, segments(ephemeris))):
        body += _segment(part, scale, metadata)
    needs_version_2 = any(line.startswith(("COVARIANCE_START", "REF_FRAME_EPOCH")) for line in body)
    header = [
        f"CCSDS_OEM_VERS = {2 if needs_version_2 else 1}.0",
        *comments,
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
        "ORIGINATOR = dajax",
    ]
    return "\n".join(header + body) + "\n"


def _segment(part: Ephemeris, scale: str, metadata: list[str]) -> list[str]:
    """Make the lines of one segment: its metadata, its states and its finite covariances."""
    times = part.epochs.iso(scale, 9)
    lines = ["", "META_START", *metadata, f"START_TIME = {times[0]}", f"STOP_TIME = {times[-1]}"]
    if degree := min(DEGREE, len(part) - 1):
        lines += ["INTERPOLATION = LAGRANGE", f"INTERPOLATION_DEGREE = {degree}"]
    lines += ["META_STOP", ""]
    lines += [f"{time} {_numbers(x / 1e3)}" for time, x in zip(times, part.states, strict=True)]
    covariances = [] if part.covariances is None else part.covariances / 1e6
    blocks = [
        f"EPOCH = {time}\n" + "\n".join(_numbers(row[: i + 1]) for i, row in enumerate(matrix))
        for time, matrix in zip(times, covariances, strict=False)
        if np.isfinite(matrix).all()
    ]
    return [*lines, "", "COVARIANCE_START", *blocks, "COVARIANCE_STOP"] if blocks else lines


def _numbers(values: np.ndarray) -> str:
    """Format a row of numbers with 16 significant digits."""
    return " ".join(f"{value:.15e}" for value in values)


def reader_error(ephemeris: Ephemeris) -> float:
    """Estimate the largest error, in metres, of a reader that interpolates positions alone."""
    return max((_lagrange(part)[1].max(initial=0.0) for part in segments(ephemeris)), default=0.0)


def _cut_at_gaps(part: Ephemeris) -> list[Ephemeris]:
    """Split an ephemeris at gaps that no polynomial can bridge, as between a filter's passes."""
    amplification, error = _lagrange(part)
    around = np.pad(amplification, 1)
    is_peak = (amplification >= around[:-2]) & (amplification > around[2:])
    steps = np.r_[np.diff(part.epochs - part.epochs[0]), np.nan]
    is_long = steps[:-1] > _LONGER * np.maximum(steps[1:], np.roll(steps, 1)[:-1])
    is_gap = is_long | (is_peak & (amplification > _AMPLIFICATION))
    gaps = np.flatnonzero(is_gap & (error > _GAP_ERROR))
    if not len(gaps):
        return [part]
    pieces = []
    start = 0
    for gap in gaps:
        pieces.append(part[start : gap + 1])
        # Where the step only grows, as from a pass to a forecast, the two segments share a row.
        continues = gap > start and abs(steps[gap + 1] / steps[gap] - 1) < 1e-3
        start = gap if continues else gap + 1
    return [cut for piece in (*pieces, part[start:]) for cut in _cut_at_gaps(piece)]


def _lagrange(part: Ephemeris) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " steps"]]:
    """Assess Lagrange interpolation in the middle of each step.

    The first result is the sum of the absolute weights, by which noise is amplified. The second is
    the error in metres, taken as the difference from a polynomial of one degree more (or one less,
    if the rows are few).
    """
    times = part.epochs - part.epochs[0]
    if len(times) < 2:
        return np.zeros(0), np.zeros(0)
    middles = (times[1:] + times[:-1]) / 2

    def polynomial(count: int) -> tuple[np.ndarray, np.ndarray]:
        first = np.clip(np.arange(len(middles)) + 1 - count // 2, 0, len(times) - count)
        rows = first[:, None] + np.arange(count)
        nodes = times[rows] - middles[:, None]
        # The barycentric formula, with the time of the middle as zero.
        weights = 1 / (nodes * np.prod(nodes[:, :, None] - nodes[:, None] + np.eye(count), axis=2))
        weights /= weights.sum(axis=1, keepdims=True)
        return weights, np.einsum("sr,srk->sk", weights, part.positions[rows])

    count = min(DEGREE + 1, len(times))
    weights, positions = polynomial(count)
    _, others = polynomial(count + 1 if count < len(times) else count - 1)
    return np.abs(weights).sum(axis=1), np.linalg.norm(others - positions, axis=1)
