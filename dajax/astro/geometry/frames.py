"""Reference frames, and the rotations from each to the GCRF.

The Geocentric Celestial and International Terrestrial Reference Frames (GCRF, ITRF) are related by
the IAU 2006/2000A transformation on the Celestial Intermediate Origin, as pyerfa computes it:

    r_ITRF = W(x_p, y_p, s') R_3(ERA) Q(X + dX, Y + dY, s) r_GCRF

Q is precession and nutation, and leads to the Celestial Intermediate Reference System (CIRS). The
Earth rotation angle (ERA) leads on to the pseudo Earth-fixed frame (PEF), and W is polar motion.
The true equator, mean equinox frame (TEME) is PEF turned back by the sidereal time of 1982.

The mean equator and equinox of J2000 (EME2000) differs from the GCRF by a fixed bias. From it, IAU
1976 precession gives the mean of date frame (MOD), and IAU 1980 nutation the true of date (TOD).
The ecliptic frame (ECLIPJ2000) is the GCRF turned about x by the obliquity of 1976, as JPL has it.
"""

import dataclasses
import functools
import re

import erfa
import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.constants import DAY
from dajax.astro.geometry import bodies
from dajax.astro.geometry.states import AnyEphemeris
from dajax.astro.tides import waves
from dajax.astro.time import iers
from dajax.astro.time.arguments import as_switch
from dajax.astro.time.epoch import Epoch

# The realisations of the ITRF differ by centimetres, and are not told apart.
_FRAMES = {
    "GCRF": r"GCR[FS]|ICR[FS]\d?",
    "EME2000": r"EME(2000|2K|00)|J2(000|K)|MJ2000EQ",
    "ITRF": r"(ITR[FS]?|IG[SBC]|SLRF?|WGS)\d*|ECE?F|ECR",
    "TEME": r"TEME(OFDATE)?",
    "TOD": r"TOD(EARTH)?",
    "MOD": r"MOD(EARTH)?",
    "PEF": r"PEF|TIR[FS]|GTOD|TDR|GRC|EFG",
    "CIRS": r"CIR[FS]",
    "ECLIPJ2000": r"ECLIP(TIC)?J2000|MJ2000EC",
}
OF_DATE = ("TOD", "MOD", "TEME", "CIRS")
ROTATING = ("ITRF", "PEF")
# "TOD frozen at 2020-01-01T00:00:00" keeps the axes of that date, as CCSDS's REF_FRAME_EPOCH asks.
FROZEN_AT = " frozen at "
_J2000 = 2451545.0
_POLE_NODES_A_DAY = 4
_OBLIQUITY = 84381.448 * iers.ARCSECOND


def frame_name(name: str) -> str:
    """The standard name of a frame.

    Args:
        name: As a file declares it: IGb14 and ITRF-97 are both ITRF.

    Returns:
        GCRF, EME2000, ITRF, TEME, TOD, MOD, PEF, CIRS or ECLIPJ2000. An unknown name raises an
        `InputError`.
    """
    if frame := known_frame(name):
        return frame
    raise InputError(f"unknown reference frame {name!r}; use one of {', '.join(_FRAMES)}")


@functools.lru_cache(maxsize=256)
def known_frame(name: str) -> str | None:
    """Return the standard name of a frame, or None if it is not known."""
    name, frozen, date = name.partition(FROZEN_AT)
    key = re.sub(r"[\s_-]", "", name).upper()
    frame = next((frame for frame, pattern in _FRAMES.items() if re.fullmatch(pattern, key)), None)
    return frame and frame + frozen + date


def to_gcrf(frame: str, epochs: Epoch, subdaily: bool = False) -> Float[np.ndarray, "... 3 3"]:
    """The rotation from a frame to the GCRF.

    Args:
        frame: A name that `frame_name` knows.
        epochs: Instants, of any shape.
        subdaily: Whether the tides change the Earth's orientation within the day.

    Returns:
        Matrices `[..., 3, 3]` that take a vector's components in `frame` to those in the GCRF.
    """
    return np.swapaxes(_from_gcrf(frame_name(frame), epochs, subdaily), -1, -2)


def earth_axes(epochs: Epoch, subdaily: bool = False) -> Float[np.ndarray, "... 3 3"]:
    """The rotation from the GCRF to the ITRF, as the forces need it.

    After the Earth orientation table its last values are held. A second of error in Universal Time
    changes the tesseral forces by less than a thousandth, and the zonal ones not at all.
    """
    return _from_gcrf("ITRF", epochs, subdaily, hold=True)


def state_to_gcrf(
    frame: str, epochs: Epoch, subdaily: bool = False
) -> Float[np.ndarray, "... 6 6"]:
    """The transformation of position and velocity from a frame to the GCRF.

    Args:
        frame: A name that `frame_name` knows.
        epochs: Instants, of any shape.
        subdaily: Whether the tides change the Earth's orientation within the day.

    Returns:
        Matrices `[..., 6, 6]`. The lower left block is the rotation's rate, per second, by a
        central difference.
    """
    before, now, after = (to_gcrf(frame, epochs + shift, subdaily) for shift in (-0.5, 0.0, 0.5))
    matrix = np.zeros((*epochs.shape, 6, 6))
    matrix[..., :3, :3] = matrix[..., 3:, 3:] = now
    matrix[..., 3:, :3] = after - before
    return matrix


def convert(
    ephemeris: AnyEphemeris,
    frame: str = "GCRF",
    *,
    center: str = "EARTH",
    subdaily: bool = False,
    kernel: bodies.Kernel | None = None,
) -> AnyEphemeris:
    """Express an ephemeris in another reference frame, or about another centre.

    Args:
        ephemeris: States about the Earth, the Moon, the Sun, or the barycentre of the Earth and
            the Moon or of the solar system.
        frame: GCRF, EME2000, ITRF, TEME, TOD, MOD, PEF, CIRS or ECLIPJ2000, or another name for one
            of these.
        center: The new origin, such as "MOON".
        subdaily: Whether the tides change the Earth's orientation, as in `Forces`.
        kernel: The JPL kernel that places the centres; DE421 unless given.

    Returns:
        The same ephemeris in `frame`, with its velocities, covariances and standard deviations.
        Between an Earth-fixed frame and an inertial one, at dates whose Earth orientation is only
        predicted, the covariances take in the error of that prediction. Converting back removes it.
    """
    subdaily = as_switch(subdaily, "subdaily")
    if ephemeris.around_burns is not None:
        options = {"center": center, "subdaily": subdaily, "kernel": kernel}
        rows = convert(dataclasses.replace(ephemeris, around_burns=None), frame, **options)
        return dataclasses.replace(
            rows, around_burns=convert(ephemeris.around_burns, frame, **options)
        )
    old = _center(ephemeris.center, ephemeris.frame, ephemeris.object)
    new = _center(center, frame, ephemeris.object)
    # One error of the Earth's orientation enters with opposite signs on the way in and out.
    sign = (frame_name(ephemeris.frame) in ROTATING) - (frame_name(frame) in ROTATING)
    error = sign * iers.prediction_std(ephemeris.epochs.whole / DAY)
    uncertain = ephemeris.covariances is not None and error.any()
    if old == new and not uncertain:
        return _turned(ephemeris, frame, subdaily)
    inertial = _turned(ephemeris, "GCRF", subdaily)
    if not uncertain:
        return _turned(_moved(inertial, new, kernel), frame, subdaily)
    if inertial.orientation_std is not None:
        error += inertial.orientation_std
    geocentric = with_orientation_std(_moved(inertial, "EARTH", kernel), error)
    return _turned(_moved(geocentric, new, kernel), frame, subdaily)


def in_frame(ephemeris: AnyEphemeris, frame: str) -> AnyEphemeris:
    """Rotate an inertial ephemeris to other inertial axes, about its own centre."""
    extra = ephemeris.around_burns
    extra = None if extra is None else _turned(extra, frame, False)
    return dataclasses.replace(_turned(ephemeris, frame, False), around_burns=extra)


def with_orientation_std(ephemeris: AnyEphemeris, std: Float[np.ndarray, "rows 2"]) -> AnyEphemeris:
    """Change the part of the covariances that is due to the Earth's orientation.

    A small rotation by the angle a about the axis u moves a state by `a (u x r, u x v)`.

    Args:
        ephemeris: States about the Earth in the GCRF, with covariances.
        std: The new `orientation_std`.

    Returns:
        The same states, whose covariances hold that error in place of the one that they held.
    """
    assert ephemeris.covariances is not None
    held = 0.0 if ephemeris.orientation_std is None else ephemeris.orientation_std
    variances = (std**2 - held**2)[:, (0, 0, 1)]
    axes = _from_gcrf("CIRS", ephemeris.epochs)[:, :, None]
    vectors = np.nan_to_num(ephemeris.states).reshape(-1, 1, 2, 3)
    moves = np.cross(axes, vectors).reshape(-1, 3, 6)
    covariances = ephemeris.covariances + moves.mT @ (variances[..., None] * moves)
    return dataclasses.replace(ephemeris, covariances=covariances, orientation_std=std)


def _moved(inertial: AnyEphemeris, center: str, kernel: bodies.Kernel | None) -> AnyEphemeris:
    """Move a GCRF ephemeris to another centre."""
    old = _center(inertial.center, inertial.frame, inertial.object)
    if old == center:
        return inertial
    shift = np.subtract(*bodies.states([old, center], inertial.epochs, kernel))
    velocities = None if inertial.velocities is None else inertial.velocities + shift[:, 3:]
    return dataclasses.replace(
        inertial, center=center, positions=inertial.positions + shift[:, :3], velocities=velocities
    )


def _center(name: str, frame: str, object: str) -> str:
    """Validate the name of a centre, and that the frame can have it."""
    if (center := bodies.center_name(name)) is None:
        raise InputError(
            f"the ephemeris of {object} is centred on {name}; only orbits about the Earth and the "
            "Moon are modelled"
        )
    if center != "EARTH" and frame_name(frame) in ROTATING:
        raise InputError(
            f"the ephemeris of {object} cannot be centred on {name} in {frame}, which turns with "
            "the Earth; use an inertial frame"
        )
    return center


def _turned(ephemeris: AnyEphemeris, frame: str, subdaily: bool) -> AnyEphemeris:
    """Rotate an ephemeris's states and their uncertainties to another frame."""
    if frame_name(frame) == frame_name(ephemeris.frame):
        return dataclasses.replace(ephemeris, frame=frame)
    epochs = ephemeris.epochs
    velocities = ephemeris.velocities
    new, old = (state_to_gcrf(name, epochs, subdaily) for name in (frame, ephemeris.frame))
    matrix = np.linalg.solve(new, old)
    rotation = matrix[:, :3, :3]
    covariances = ephemeris.covariances
    std = ephemeris.std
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
    """Multiply each vector by its matrix.

    Args:
        matrices: `[..., m, n]`.
        vectors: `[..., n]`.

    Returns:
        The products, `[..., m]`.
    """
    return np.einsum("...ij,...j->...i", matrices, vectors)


def _from_gcrf(
    frame: str, epochs: Epoch, subdaily: bool = False, hold: bool = False
) -> Float[np.ndarray, "... 3 3"]:
    """Compute the rotation from the GCRF. `hold` extends the orientation table's last values."""
    frame, frozen, date = frame.partition(FROZEN_AT)
    if frozen:
        # The minute by which time scales differ precesses the axes by 0.1 milliarcseconds.
        return np.broadcast_to(_from_gcrf(frame, Epoch.parse(date, "TT")), (*epochs.shape, 3, 3))
    tt = epochs.julian("TT")
    if frame == "GCRF":
        return np.broadcast_to(np.eye(3), (*epochs.shape, 3, 3))
    if frame == "ECLIPJ2000":
        return np.broadcast_to(erfa.rx(_OBLIQUITY, np.eye(3)), (*epochs.shape, 3, 3))
    if frame in ("EME2000", "MOD", "TOD"):
        bias = np.broadcast_to(erfa.bp06(_J2000, 0.0)[0], (*epochs.shape, 3, 3))
        if frame == "EME2000":
            return bias
        return (erfa.pmat76 if frame == "MOD" else erfa.pnm80)(*tt) @ bias
    hold = hold or frame not in ROTATING
    observed = iers.orientation((epochs.whole + epochs.fraction) / DAY, hold=hold)
    x, y, s = _celestial_pole((tt[0] - _J2000) + tt[1])
    cirs = erfa.c2ixys(x + observed.nutation_x, y + observed.nutation_y, s)
    if frame == "CIRS":
        return cirs
    tidal_x, tidal_y, tidal_time = waves.rotation(epochs) if subdaily else (0.0, 0.0, 0.0)
    ut1 = (epochs + (observed.ut1_minus_tai + tidal_time)).julian("TAI")
    spun = erfa.rz(erfa.era00(*ut1), cirs)
    if frame == "PEF":
        return spun
    if frame == "TEME":
        return erfa.rz(-erfa.gmst82(*ut1), spun)
    return erfa.pom00(observed.pole_x + tidal_x, observed.pole_y + tidal_y, erfa.sp00(*tt)) @ spun


def _celestial_pole(days: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "3 *batch"]:
    """Compute X and Y of the Celestial Intermediate Pole, and the locator s (IAU 2006/2000A).

    The series is slow to sum and smooth, so it is interpolated by cubics between shared nodes.
    """
    at = np.asarray(days * _POLE_NODES_A_DAY)
    first = np.asarray(np.floor(at) - 1)
    around = first[..., None] + np.arange(4)
    nodes, index = np.unique(around, return_inverse=True)
    values = np.stack(erfa.xys06a(_J2000, nodes / _POLE_NODES_A_DAY), axis=-1)
    return np.moveaxis(iers.cubic(values[index.reshape(around.shape)], at - first), -1, 0)
