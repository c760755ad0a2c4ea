"""Orbits under J2 and J3 by SciPy, with impulses and covariances, to hold ephemerides against."""

import numpy as np
from scipy.integrate import solve_ivp

from dajax import astro
from dajax.astro.constants import EARTH_GM, EARTH_J2, EARTH_RADIUS

EPOCH = astro.Epoch.parse("2003-04-05T06:00:00")
_J3 = -2.53e-6


def _rate(_, flat):
    """The gradient of the zonal potential, for many states at once."""
    x = flat.reshape(-1, 6)
    radius = np.linalg.norm(x[:, :3], axis=1, keepdims=True)
    up = x[:, :3] / radius
    s = up[:, 2:]
    north = np.array([0, 0, 1]) - s * up
    j2 = EARTH_J2 * (EARTH_RADIUS / radius) ** 2
    j3 = _J3 * (EARTH_RADIUS / radius) ** 3
    radial = -1 + 1.5 * j2 * (3 * s**2 - 1) + 2 * j3 * (5 * s**3 - 3 * s)
    lateral = -3 * j2 * s - 1.5 * j3 * (5 * s**2 - 1)
    return np.hstack([x[:, 3:], EARTH_GM / radius**2 * (radial * up + lateral * north)]).ravel()


def orbit(state, stop, std=None):
    """A function from times to an ephemeris. `std` is that of each entry at time zero."""
    steps = np.diag(np.repeat([1.0, 1e-3], 3))
    starts = state[None] if std is None else np.vstack([state, state + steps, state - steps])
    tolerances = {"rtol": 1e-13, "atol": 1e-9}
    path = solve_ivp(_rate, (0, stop), starts.ravel(), "DOP853", dense_output=True, **tolerances)

    def at(times):
        x = path.sol(times).T.reshape(len(times), -1, 6)
        covs = None
        if std is not None:
            factors = (x[:, 1:7] - x[:, 7:]).mT / (2 * np.diag(steps)) * std
            covs = factors @ factors.mT
        return astro.Ephemeris("probe", EPOCH + times, x[:, 0, :3], x[:, 0, 3:], covariances=covs)

    return at
