"""Leap seconds and Earth orientation parameters, from the tables that astropy-iers-data carries.

They are those of the International Earth Rotation and Reference Systems Service (IERS): the final
C04 series, continued by the rapid series of Bulletin A. Daily values are interpolated by four-point
Lagrange polynomials. The sub-daily terms are in `tides`. The last year of the table is predicted.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import astropy_iers_data
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from dajax._base.errors import InputError
from dajax.astro.constants import DAY, EARTH_SPIN
from dajax.astro.time.gregorian import MJD_ZERO

ARCSECOND = np.pi / 648000
# The columns of Bulletin A that hold the day, the pole, UT1 - UTC and the celestial pole offsets.
_MJD = slice(7, 15)
_POLE = (slice(18, 27), slice(37, 46))
_UT1 = slice(58, 68)
_NUTATION = (slice(97, 106), slice(116, 125))
# This column has an I if UT1 - UTC was observed, and a P if it is predicted.
_UT1_FLAG = slice(57, 58)


class Orientation(NamedTuple):
    """The Earth orientation parameters, which are observed because no theory predicts them.

    Attributes:
        pole_x: Polar motion x_p, in radians.
        pole_y: Polar motion y_p, in radians.
        ut1_minus_tai: Universal Time less atomic time, in seconds.
        nutation_x: The celestial pole offset dX from IAU 2006/2000A, in radians.
        nutation_y: The celestial pole offset dY, in radians.
    """

    pole_x: Float[np.ndarray, "..."]
    pole_y: Float[np.ndarray, "..."]
    ut1_minus_tai: Float[np.ndarray, "..."]
    nutation_x: Float[np.ndarray, "..."]
    nutation_y: Float[np.ndarray, "..."]


@functools.cache
def leap_seconds() -> tuple[np.ndarray, np.ndarray]:
    """The modified Julian days on which TAI - UTC changed, and its value from each."""
    table = np.loadtxt(astropy_iers_data.IERS_LEAP_SECOND_FILE, usecols=(0, 4)).astype(np.int64)
    return table[:, 0], table[:, 1]


def tai_minus_utc(day: ArrayLike) -> np.ndarray:
    """Look up TAI - UTC: the initial ten seconds, and the leap seconds since then.

    Args:
        day: Modified Julian days of UTC, from 1972.

    Returns:
        TAI - UTC in whole seconds, in the same shape.
    """
    days, offsets = leap_seconds()
    index = np.searchsorted(days, day, side="right") - 1
    if np.any(index < 0):
        raise InputError(
            f"UTC is defined here from 1972-01-01, and {date_of(np.min(day))} is earlier; "
            "check the date, or give it in TAI or TT"
        )
    return offsets[index]


def orientation(mjd_tai: ArrayLike, *, hold: bool = False) -> Orientation:
    """Interpolate the Earth orientation parameters.

    Args:
        mjd_tai: Modified Julian dates in TAI, of any shape.
        hold: Whether a date after the table gets its last values. That suits the forces, and
            frames that do not turn with the Earth, but would misplace a station by 400 m.

    Returns:
        Each parameter in that shape. A date outside the table raises an `InputError`.
    """
    mjd = np.asarray(mjd_tai, float)
    first, table = _daily_table()
    last = last_day()
    if hold:
        mjd = np.minimum(mjd, last)
    outside = ~((mjd >= first) & (mjd <= last))
    if outside.any():
        raise InputError(
            f"{date_of(mjd[outside][0])} is outside the Earth orientation table, which runs from "
            f"{date_of(first)} to {date_of(last)}; check the date, or for a recent one run "
            "`pip install --upgrade astropy-iers-data`"
        )
    # The table has a row for each midnight of UTC. The four rows around each date are used.
    days = mjd - tai_minus_utc(mjd) / DAY - first
    start = np.asarray(np.clip(np.floor(days).astype(int) - 1, 0, len(table) - 4))
    values = cubic(table[start[..., None] + np.arange(4)], days - start)
    return Orientation(*np.moveaxis(values, -1, 0))


def prediction_std(mjd_tai: ArrayLike) -> Float[np.ndarray, "... 2"]:
    """The uncertainty of the Earth's orientation where the table predicts it.

    The growth with time is fitted to the errors of past bulletins, which after some months were up
    to nine times what those bulletins stated.

    Args:
        mjd_tai: Modified Julian dates in TAI, of any shape.

    Returns:
        The standard deviations of each coordinate of the pole and of the rotation angle, in
        radians. They are zero up to the last observed day.
    """
    days = np.maximum(np.asarray(mjd_tai, float) - last_observed_day(), 0.0)
    return np.stack([2e-3 * ARCSECOND * days**0.5, 1e-4 * EARTH_SPIN * days**1.25], axis=-1)


@functools.cache
def last_observed_day() -> int:
    """The modified Julian day after which the table holds predictions."""
    lines = Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()
    return int(float(next(line for line in reversed(lines) if line[_UT1_FLAG] == "I")[_MJD]))


def last_day() -> int:
    """The modified Julian day on which the table ends."""
    first, table = _daily_table()
    return first + len(table) - 1


def cubic(
    nodes: Float[np.ndarray, "*batch 4 width"], at: Float[np.ndarray, "*batch"]
) -> Float[np.ndarray, "*batch width"]:
    """Four-point Lagrange interpolation.

    Args:
        nodes: Values at 0, 1, 2 and 3, `[..., 4, width]`.
        at: Where to interpolate, `[...]`.

    Returns:
        The values there, `[..., width]`.
    """
    a, b, c, d = (at - k for k in range(4))
    weights = np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=-1)
    return np.sum(weights[..., None] * nodes, axis=-2)


@functools.cache
def _daily_table() -> tuple[int, np.ndarray]:
    """The final C04 series since 1972, continued by the rapid series and its predictions."""
    first = int(leap_seconds()[0][0])
    # Both series are read as the day, x_p, y_p, UT1 - UTC, dX and dY.
    final = np.loadtxt(astropy_iers_data.IERS_B_FILE, usecols=range(4, 10))
    final = final[final[:, 0] >= first]
    rapid = [
        [float(line[columns].strip() or 0) for columns in (_MJD, *_POLE, _UT1, *_NUTATION)]
        for line in Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()
        if line[_UT1].strip() and float(line[_MJD]) > final[-1, 0]
    ]
    # Bulletin A gives dX and dY in milliarcseconds, where C04 has arcseconds.
    milliarcseconds = np.array([1, 1, 1, 1, 1e-3, 1e-3])
    rows = np.concatenate([final, np.reshape(rapid, (-1, 6)) * milliarcseconds])
    table = rows[:, 1:] * np.array([ARCSECOND, ARCSECOND, 1, ARCSECOND, ARCSECOND])
    # UT1 - UTC jumps at each leap second; UT1 - TAI can be interpolated.
    table[:, 2] -= tai_minus_utc(rows[:, 0])
    return first, table


def date_of(mjd: float) -> str:
    """The calendar date of a modified Julian date, for a message."""
    if not abs(mjd) < 1e9:
        return f"day {mjd}"
    return str(MJD_ZERO + np.timedelta64(int(mjd), "D"))
