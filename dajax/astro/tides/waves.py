"""The astronomical argument of each tidal wave, and the wobble that drives the pole tide.

Numbers of equations and sections are those of the IERS Conventions (2010).
"""

import functools
from importlib import resources

import erfa
import numpy as np
from jaxtyping import Float

from dajax.astro.constants import DAY
from dajax.astro.time import iers
from dajax.astro.time.epoch import Epoch

_J2000 = 2451545.0
_CENTURY = 36525.0


@functools.cache
def table(name: str) -> tuple[Float[np.ndarray, "waves 6"], Float[np.ndarray, "waves columns"]]:
    """Load a table of waves, as the multipliers of Doodson's variables and the other columns."""
    with resources.files("dajax.astro.tides").joinpath(f"{name}.txt").open() as file:
        rows = np.loadtxt(file)
    # A Doodson number such as 255.555 has a digit for each multiplier, the last five offset by 5.
    digits = np.rint(1000 * rows[:, :1]) // 10 ** np.arange(5, -1, -1) % 10
    return digits - [0, 5, 5, 5, 5, 5], rows[:, 1:]


def phases(
    multipliers: Float[np.ndarray, "waves 6"], epochs: Epoch
) -> Float[np.ndarray, "... waves"]:
    """Compute the argument theta of each wave, in radians."""
    tt = epochs.julian("TT")
    centuries = ((tt[0] - _J2000) + tt[1]) / _CENTURY
    ut1 = (epochs + _orientation(epochs).ut1_minus_tai).julian("TAI")
    # Doodson's six variables follow from the Delaunay arguments and the sidereal time.
    node = erfa.faom03(centuries)
    moon = erfa.faf03(centuries) + node
    sun = moon - erfa.fad03(centuries)
    perigee = moon - erfa.fal03(centuries)
    perihelion = sun - erfa.falp03(centuries)
    lunar_time = erfa.gmst06(*ut1, *tt) + np.pi - moon
    return np.stack([lunar_time, moon, sun, perigee, -node, perihelion], axis=-1) @ multipliers.T


def summed(
    theta: Float[np.ndarray, "... waves"], amplitudes: Float[np.ndarray, "waves pairs"]
) -> Float[np.ndarray, "... quantities"]:
    """Sum `a cos(theta) + b sin(theta)` over the waves, for each pair of columns a and b."""
    return np.cos(theta) @ amplitudes[:, 0::2] + np.sin(theta) @ amplitudes[:, 1::2]


def secular_pole(epochs: Epoch) -> Float[np.ndarray, "2 ..."]:
    """Compute the drift of x_p and y_p, in arcseconds, by the Conventions' update of 2018."""
    tt = epochs.julian("TT")
    years = 100 * ((tt[0] - _J2000) + tt[1]) / _CENTURY
    return np.stack([55.0 + 1.677 * years, 320.5 + 3.460 * years]) / 1000


def wobble(epochs: Epoch) -> Float[np.ndarray, "2 ..."]:
    """Compute the pole's departure m_1, m_2 from that drift, in arcseconds (eq. 7.24)."""
    observed = _orientation(epochs)
    x, y = secular_pole(epochs)
    return np.stack([observed.pole_x / iers.ARCSECOND - x, y - observed.pole_y / iers.ARCSECOND])


def rotation(epochs: Epoch) -> Float[np.ndarray, "3 ..."]:
    """Compute the sub-daily parts of x_p and y_p, in radians, and of UT1, in seconds (5.5)."""
    multipliers, amplitudes = table("rotation")
    units = 1e-6 * np.array([iers.ARCSECOND, iers.ARCSECOND, 1.0])
    return np.moveaxis(summed(phases(multipliers, epochs), amplitudes) * units, -1, 0)


def _orientation(epochs: Epoch) -> iers.Orientation:
    """Look up the Earth orientation parameters, held at their last values beyond the table."""
    return iers.orientation((epochs.whole + epochs.fraction) / DAY, hold=True)
