"""The covariance of a state in a CCSDS orbit message, rotated into the frame of that state.

It may be given in another Earth-centred frame, or on local orbital axes (502.0-B-3, 3.2.4.11):
radial, transverse and normal (RTN), or along the velocity, inward and normal (TNW). Local axes are
those of the inertial velocity, and are treated as not rotating.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.geometry.frames import ROTATING, known_frame, state_to_gcrf
from dajax.astro.geometry.local import orbit_axes
from dajax.io.collector import SeriesBuilder, to_epochs

_LOWER = np.tril_indices(6)
_RADIAL_FIRST = ("RTN", "RSW", "RIC", "QSW", "UVW", "RSW_INERTIAL")
_VELOCITY_FIRST = ("TNW", "TNW_INERTIAL")


def attach(rows: SeriesBuilder, row: int, lower: Sequence[float], frame: str | None) -> str | None:
    """Give a state its covariance.

    Args:
        rows: The states of one segment.
        row: The index of the state.
        lower: The 21 numbers of the lower triangle, row by row, in km and km/s.
        frame: The COV_REF_FRAME, if there is one.

    Returns:
        None if it was attached, or else a description of why it cannot be used.
    """
    matrix = np.zeros((6, 6))
    matrix[_LOWER] = matrix.T[_LOWER] = 1e6 * np.asarray(lower)
    if (np.diag(matrix) < 0).any():
        return "covariances with a negative variance"
    try:
        jacobian = _to_frame_of_state(rows, row, frame or rows.fields["frame"])
    except InputError:
        return f"covariances in {str(frame)[:20]}"
    if not np.isfinite(jacobian).all():
        return f"covariances in {frame} of a state that has no orbit plane"
    rows.columns[row]["covariances"] = jacobian @ matrix @ jacobian.T


def _to_frame_of_state(rows: SeriesBuilder, row: int, frame: str) -> Float[np.ndarray, "6 6"]:
    """Compute the Jacobian from the covariance's frame to the frame of one state."""
    target = rows.fields["frame"]
    if (known_frame(frame) or frame) == (known_frame(target) or target):
        return np.eye(6)
    state = np.r_[rows.columns[row]["positions"], rows.columns[row]["velocities"]]
    local = frame in _RADIAL_FIRST + _VELOCITY_FIRST
    if local and known_frame(target) not in ROTATING:
        return local_axes(frame, state)
    if rows.fields["center"] != "EARTH" and {known_frame(frame), known_frame(target)} & {*ROTATING}:
        raise InputError("an Earth-fixed frame about another body")
    epoch = to_epochs([rows.lines[row]], [rows.stamps[row]], rows.scale)[0]
    to_gcrf = state_to_gcrf(target, epoch)
    source = local_axes(frame, to_gcrf @ state) if local else state_to_gcrf(frame, epoch)
    return np.linalg.solve(to_gcrf, source)


def local_axes(frame: str, state: Float[np.ndarray, "6"]) -> Float[np.ndarray, "6 6"]:
    """Compute the rotation of a state from local axes. It is NaN without an orbit plane."""
    with np.errstate(all="ignore"):
        axes = orbit_axes(state, "RTN" if frame in _RADIAL_FIRST else "TNW")
    return np.kron(np.eye(2), axes.T)
