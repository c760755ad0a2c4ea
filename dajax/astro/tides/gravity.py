"""The tides' changes of the normalised gravity coefficients, each as the complex number dC - i dS.

For bodies j at distance r_j, latitude phi_j and longitude lambda_j, the solid tide is (eq. 6.6)

    k_nm / (2n + 1) sum_j (GM_j / GM) (R / r_j)^(n + 1) P_nm(sin phi_j) exp(-i m lambda_j)

with a correction for each wave at which the Love number k_2m differs. The oceans add their own
waves (eq. 6.15), and the pole's wobble a tide in both (sections 6.4 and 6.5). These numbers refer
to the IERS Conventions (2010).
"""

import numpy as np
from jaxtyping import Complex, Float

from dajax.astro.constants import EARTH_GM, EARTH_RADIUS, MOON_GM, SUN_GM
from dajax.astro.tides import waves
from dajax.astro.time.epoch import Epoch

DEGREE = 8
Changes = Complex[np.ndarray, "... degree order"]

# Table 6.3, for an anelastic Earth. The last are those by which degree 2 drives degree 4.
_LOVE_2 = np.array([0.30190, 0.29830 - 0.00144j, 0.30102 - 0.00130j])
_LOVE_3 = np.array([0.093, 0.093, 0.093, 0.094])
_LOVE_2_TO_4 = np.array([-0.00089, -0.00080, -0.00057])


def changes(epochs: Epoch, sun_and_moon: Float[np.ndarray, "2 ... 3"]) -> Changes:
    """Sum all the tides, the permanent one included, from the bodies' Earth-fixed positions."""
    total = solid(sun_and_moon) + of_waves("solid", epochs) + of_waves("ocean", epochs)
    total[..., 2, 1] += _pole_tides(epochs)
    return total


def solid(sun_and_moon: Float[np.ndarray, "2 ... 3"]) -> Changes:
    """Compute the solid tide with the same Love numbers at every frequency."""
    distance = np.linalg.norm(sun_and_moon, axis=-1)
    x, y, z = np.moveaxis(sun_and_moon, -1, 0) / distance
    w = x - 1j * y
    near = (EARTH_RADIUS / distance)[..., None]
    # The normalised Legendre functions of degrees 2 and 3, times exp(-i m longitude).
    second = [5**0.5 * (3 * z**2 - 1) / 2, 15**0.5 * z * w, 15**0.5 / 2 * w**2]
    third = [7**0.5 * (5 * z**2 - 3) * z / 2, (21 / 8) ** 0.5 * (5 * z**2 - 1) * w]
    third += [105**0.5 / 2 * z * w**2, (35 / 8) ** 0.5 * w**3]
    masses = np.array([SUN_GM, MOON_GM]) / EARTH_GM
    driving = np.tensordot(masses, near**3 * np.stack(second, axis=-1), 1) / 5
    result = np.zeros((*distance.shape[1:], DEGREE + 1, DEGREE + 1), complex)
    result[..., 2, :3] = _LOVE_2 * driving
    result[..., 4, :3] = _LOVE_2_TO_4 * driving
    result[..., 3, :4] = _LOVE_3 * np.tensordot(masses, near**4 * np.stack(third, axis=-1), 1) / 7
    return result


def of_waves(name: str, epochs: Epoch) -> Changes:
    """Sum the waves of the table "solid" or "ocean"."""
    multipliers, columns = waves.table(name)
    distinct, wave = np.unique(multipliers, axis=0, return_inverse=True)
    # A row has a degree and an order, then the cosine and sine amplitudes of dC and of dS, in
    # units of 1e-12. A wave that has several rows is evaluated once.
    degree, order = columns[:, :2].T.astype(int)
    amplitudes = np.zeros((len(distinct), DEGREE + 1, DEGREE + 1, 2), complex)
    amplitudes[wave, degree, order] = 1e-12 * (columns[:, 2:4] - 1j * columns[:, 4:6])
    total = waves.summed(waves.phases(distinct, epochs), amplitudes.reshape(len(distinct), -1))
    return total.reshape(*epochs.shape, DEGREE + 1, DEGREE + 1)


def _pole_tides(epochs: Epoch) -> Complex[np.ndarray, "..."]:
    """Compute the pole tides in degree 2 and order 1, which hold nine tenths of the ocean's."""
    m1, m2 = waves.wobble(epochs)
    # In each sum the first term is the solid Earth's, and the second is the ocean's.
    c = -1.333e-9 * (m1 + 0.0115 * m2) - 2.1778e-10 * (m1 - 0.01724 * m2)
    s = -1.333e-9 * (m2 - 0.0115 * m1) - 1.7232e-10 * (m2 - 0.03365 * m1)
    return c - 1j * s
