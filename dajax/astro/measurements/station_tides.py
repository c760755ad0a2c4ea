"""The tidal displacement of a station from its tide-free position in the ITRF.

For a body of gravitational parameter GM_j, at distance d along the unit vector u, and with the Love
and Shida numbers h_2 and l_2, the main part is up to 0.4 m (eq. 7.5):

    GM_j R^4 / (GM d^3) [h_2 (3 (u.up)^2 - 1) / 2 up + 3 l_2 (u.up) (u - (u.up) up)]

The rest of sections 7.1.1 and 7.1.4 comes to a few centimetres. Loading by the oceans, of that size
on a coast, needs a table for each station and is left out. Numbers of equations and sections are
those of the IERS Conventions (2010).
"""

import numpy as np
from jaxtyping import Float

from dajax.astro.constants import EARTH_GM, EARTH_RADIUS, MOON_GM, SUN_GM
from dajax.astro.geometry.local import topocentric_axes
from dajax.astro.geometry.twobody import dot, norm, unit
from dajax.astro.tides import waves
from dajax.astro.time.epoch import Epoch

Vectors = Float[np.ndarray, "rows 3"]
Bodies = Float[np.ndarray, "2 rows 3"]

_LOVE_H2 = 0.6078
_SHIDA_L2 = 0.0847
_LOVE_H3 = 0.292
_SHIDA_L3 = 0.015
# For the diurnal and the semidiurnal band: the imaginary parts of h and l, and l's part l^(1).
_BANDS = {1: (-0.0025, -0.0007, 0.0012), 2: (-0.0022, -0.0007, 0.0024)}


def second_degree(position: Vectors, sun_and_moon: Bodies, flattened: bool = False) -> Vectors:
    """Compute the tide of degree 2.

    If `flattened`, the Love and Shida numbers vary with latitude, and the vectors must be
    Earth-fixed. Otherwise they may be on any axes.
    """
    up, size, cosine, across = _geometry(position, sun_and_moon)
    zonal = flattened * (1.5 * up[:, 2:] ** 2 - 0.5)
    love = _LOVE_H2 - 0.0006 * zonal
    shida = _SHIDA_L2 + 0.0002 * zonal
    return np.sum(size * (love * (1.5 * cosine**2 - 0.5) * up + 3 * shida * cosine * across), 0)


def solid(position: Vectors, sun_and_moon: Bodies, epochs: Epoch) -> Vectors:
    """Compute the whole solid tide. All vectors are Earth-fixed."""
    up, size, cosine, across = _geometry(position, sun_and_moon)
    shape = _LOVE_H3 * (2.5 * cosine**3 - 1.5 * cosine) * up
    shape += _SHIDA_L3 * (7.5 * cosine**2 - 1.5) * across
    third = np.sum(size * EARTH_RADIUS / norm(sun_and_moon)[..., None] * shape, axis=0)
    latitude, longitude = _angles(position)
    local = _anelastic(latitude, longitude, size[..., 0], sun_and_moon)
    local += _by_frequency(latitude, longitude, epochs)
    return (
        second_degree(position, sun_and_moon, flattened=True) + third + _from_local(position, local)
    )


def pole(position: Vectors, epochs: Epoch) -> Vectors:
    """Compute the pole tide, which reaches 25 mm (eq. 7.26)."""
    latitude, longitude = _angles(position)
    m1, m2 = waves.wobble(epochs)
    along = m1 * np.cos(longitude) + m2 * np.sin(longitude)
    east = 9 * np.sin(latitude) * (m1 * np.sin(longitude) - m2 * np.cos(longitude))
    local = [east, -9 * np.cos(2 * latitude) * along, -33 * np.sin(2 * latitude) * along]
    return _from_local(position, 1e-3 * np.array(local))


def _geometry(position: Vectors, bodies: Bodies) -> tuple[np.ndarray, ...]:
    """Return the vertical, and each body's tidal scale, zenith cosine and horizontal part."""
    up = unit(position)
    toward = unit(bodies)
    masses = np.reshape([SUN_GM, MOON_GM], (2, 1, 1))
    cosine = dot(up[None], toward)[..., None]
    size = masses / EARTH_GM * EARTH_RADIUS**4 / norm(bodies)[..., None] ** 3
    return up, size, cosine, toward - cosine * up


def _angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute geocentric latitudes and longitudes."""
    return np.arcsin(unit(vectors)[..., 2]), np.arctan2(vectors[..., 1], vectors[..., 0])


def _from_local(position: Vectors, east_north_up: Float[np.ndarray, "3 rows"]) -> Vectors:
    """Convert displacements east, north and up to the Earth-fixed frame."""
    return np.einsum("ar,rai->ri", east_north_up, topocentric_axes(*_angles(position)))


def _anelastic(
    latitude: np.ndarray, longitude: np.ndarray, size: np.ndarray, bodies: Bodies
) -> Float[np.ndarray, "3 rows"]:
    """Compute the out-of-phase terms, and those of l^(1) (eqs. 7.8 to 7.11)."""
    declination, beneath = _angles(bodies)
    turn = np.exp(1j * (longitude - beneath))
    sin = np.sin(latitude)
    cos = np.cos(latitude)
    twice = np.sin(2 * latitude)
    cos_twice = np.cos(2 * latitude)
    # The diurnal band varies with the hour angle of each body.
    wave = np.sum(size * np.sin(2 * declination) * turn, axis=0)
    love, shida, extra = _BANDS[1]
    east = 1.5 * sin * (extra * cos_twice * wave.imag - shida * wave.real)
    north = -1.5 * (shida * cos_twice * wave.imag + extra * sin**2 * wave.real)
    up = -0.75 * love * twice * wave.imag
    # The semidiurnal band varies with twice the hour angle.
    wave = np.sum(size * (np.cos(declination) * turn) ** 2, axis=0)
    love, shida, extra = _BANDS[2]
    east -= 1.5 * cos * (shida * wave.real + extra * sin**2 * wave.imag)
    north += 0.75 * twice * (shida * wave.imag - extra * wave.real)
    return np.array([east, north, up - 0.75 * love * cos**2 * wave.imag])


def _by_frequency(
    latitude: np.ndarray, longitude: np.ndarray, epochs: Epoch
) -> Float[np.ndarray, "3 rows"]:
    """Compute the corrections for Love numbers that depend on frequency (eqs. 7.12 and 7.13)."""
    multipliers, amplitudes = waves.table("stations")
    diurnal = multipliers[:, 0] == 1
    sin = np.sin(latitude)
    twice = np.sin(2 * latitude)
    theta = waves.phases(multipliers, epochs) + np.outer(longitude, diurnal)
    slow_up, slow_north = waves.summed(theta[:, ~diurnal], amplitudes[~diurnal]).T
    up, north = waves.summed(theta[:, diurnal], amplitudes[diurnal]).T
    east = waves.summed(theta[:, diurnal] + np.pi / 2, amplitudes[diurnal])[:, 1]
    north = north * np.cos(2 * latitude) + slow_north * twice
    return 1e-3 * np.array([east * sin, north, up * twice + slow_up * (1.5 * sin**2 - 0.5)])
