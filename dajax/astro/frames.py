"""Reference frames centred on the Earth, and the rotations from each to the GCRF."""

import dataclasses
import re

import erfa
import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro import iers
from dajax.astro.constants import DAY
from dajax.astro.records import Ephemeris
from dajax.astro.time import Epoch

# The realisations of the ITRF differ by centimetres, and are not told apart.
_FRAMES = {
    "GCRF": r"GCR[FS]|ICR[FS]\d?",
    "EME2000": r"EME2(000|K)|J2(000|K)|MJ2000EQ",
    "ITRF": r"(ITR[FS]?|IG[SBC]|SLRF?|WGS)\d*|ECE?F",
    "TEME": r"TEME(OFDATE)?",
    "TOD": r"TOD(EARTH)?",
    "MOD": r"MOD(EARTH)?",
    "PEF": r"PEF|TIR[FS]|GTOD|TDR|GRC|EFG",
    "CIRS": r"CIR[FS]",
}
_J2000 = 2451545.0
_POLE_NODES_A_DAY = 4


def frame_name(name: str) -> str:
    """The standard name of a frame as a file declares it: IGb14 and ITRF-97 are both ITRF."""
    key = re.sub(r"[\s_-]", "", name).upper()
    for frame, pattern in _FRAMES.items():
        if re.fullmatch(pattern, key):
            return frame
    raise InputError(f"unknown reference frame {name!r}; use one of {', '.join(_FRAMES)}")


def to_gcrf(frame: str, epochs: Epoch) -> Float[np.ndarray, "... 3 3"]:
    """The matrices that turn a vector's components in `frame` into those in the GCRF."""
    return np.swapaxes(_from_gcrf(frame_name(frame), epochs), -1, -2)


def state_to_gcrf(frame: str, epochs: Epoch) -> Float[np.ndarray, "... 6 6"]:
    """The same for position and velocity together, so with the turning of the frame."""
    matrix = np.zeros((*epochs.shape, 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = to_gcrf(frame, epochs)
    matrix[..., 3:, :3] = to_gcrf(frame, epochs + 0.5) - to_gcrf(frame, epochs - 0.5)
    return matrix


def convert(ephemeris: Ephemeris, frame: str = "GCRF") -> Ephemeris:
    """The same ephemeris, covariances included, in another frame."""
    if ephemeris.center.strip().upper() != "EARTH":
        raise InputError(
            f"the ephemeris of {ephemeris.object} is centred on {ephemeris.center}; "
            "only orbits about the Earth are modelled"
        )
    if frame_name(frame) == frame_name(ephemeris.frame):
        return dataclasses.replace(ephemeris, frame=frame)
    epochs, velocities = ephemeris.epochs, ephemeris.velocities
    matrix = np.linalg.solve(state_to_gcrf(frame, epochs), state_to_gcrf(ephemeris.frame, epochs))
    rotation, covariances, std = matrix[:, :3, :3], ephemeris.covariances, ephemeris.std
    if velocities is not None:
        velocities = turn(matrix[:, 3:], np.hstack([ephemeris.positions, velocities]))
    return dataclasses.replace(
        ephemeris,
        frame=frame,
        positions=turn(rotation, ephemeris.positions),
        velocities=velocities,
        covariances=None if covariances is None else matrix @ covariances @ matrix.mT,
        std=None if std is None else np.sqrt(turn(rotation**2, std**2)),
    )


def turn(
    matrices: Float[np.ndarray, "... m n"], vectors: Float[np.ndarray, "... n"]
) -> Float[np.ndarray, "... m"]:
    """Each matrix times its vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _from_gcrf(frame: str, epochs: Epoch) -> Float[np.ndarray, "... 3 3"]:
    tt = epochs.julian("TT")
    if frame == "GCRF":
        return np.broadcast_to(np.eye(3), (*epochs.shape, 3, 3))
    if frame in ("EME2000", "MOD", "TOD"):
        bias = np.broadcast_to(erfa.bp06(_J2000, 0.0)[0], (*epochs.shape, 3, 3))
        if frame == "EME2000":
            return bias
        return (erfa.pmat76 if frame == "MOD" else erfa.pnm80)(*tt) @ bias
    observed = iers.orientation((epochs.whole + epochs.fraction) / DAY)
    x, y, s = _celestial_pole((tt[0] - _J2000) + tt[1])
    cirs = erfa.c2ixys(x + observed.nutation_x, y + observed.nutation_y, s)
    if frame == "CIRS":
        return cirs
    ut1 = (epochs + observed.ut1_minus_tai).julian("TAI")
    spun = erfa.rz(erfa.era00(*ut1), cirs)
    if frame == "PEF":
        return spun
    if frame == "TEME":
        return erfa.rz(-erfa.gmst82(*ut1), spun)
    return erfa.pom00(observed.pole_x, observed.pole_y, erfa.sp00(*tt)) @ spun


def _celestial_pole(days: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "3 *batch"]:
    """IAU 2006/2000A. Its series is slow to sum and smooth, so dense times share a few nodes."""
    at = np.asarray(days * _POLE_NODES_A_DAY)
    first = np.asarray(np.floor(at) - 1)
    around = first[..., None] + np.arange(4)
    nodes, index = np.unique(around, return_inverse=True)
    values = np.stack(erfa.xys06a(_J2000, nodes / _POLE_NODES_A_DAY), axis=-1)
    return np.moveaxis(iers.cubic(values[index.reshape(around.shape)], at - first), -1, 0)
