"""Motion under a point mass and J2 in closed form, by Deprit's radial intermediary.

The elimination of the parallax removes J2's short-period terms to first order. What is left is a
Kepler problem in the radius, with the angular momentum `h` changed to

    h * sqrt(1 + epsilon (3 cos(i)**2 - 1)),    epsilon = -J2 (R / p)**2 / 2,

in a plane that precesses in step with the true anomaly. It holds for any inclination and for
hyperbolas, and its cost does not depend on the span. The error is of order J2 squared: in a low
orbit tens of metres, and a drift along the track of a kilometre or two a day.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dajax.astro.constants import EARTH_GM, EARTH_J2, EARTH_RADIUS
from dajax.astro.geometry.twobody import Scalars, States, Vectors, cross, dot, kepler, norm


class _Polar(NamedTuple):
    """A state as its radius, radial rate and angular momentum, and the orbit's unit vectors."""

    radius: Scalars
    rate: Scalars
    momentum: Scalars
    radial: Vectors
    transverse: Vectors
    normal: Vectors


def propagate(
    states: Float[np.ndarray, "orbits 6"],
    times: Float[np.ndarray, "#orbits rows"],
    pole: Float[np.ndarray, "3"],
) -> Float[np.ndarray, "orbits rows 6"]:
    """Propagate states by `times` seconds, about an Earth whose axis is the unit vector `pole`."""
    mean = _short_period(_polar(states), pole, -1)
    epsilon = _epsilon(mean.momentum)
    cosine = mean.normal @ pole
    scale = np.sqrt(1 + epsilon * (3 * cosine**2 - 1))
    times = np.broadcast_to(times, (len(states), times.shape[-1]))
    radius, rate, swept = kepler(mean.radius, mean.rate, mean.momentum * scale, times)

    # The argument of latitude and the node both advance in proportion to the true anomaly.
    latitude = (((1 + epsilon * (1 - 6 * cosine**2)) / scale)[:, None] * swept)[..., None]
    node = ((3 * epsilon * cosine / scale)[:, None] * swept)[..., None]
    cos = np.cos(node)
    sin = np.sin(node)

    def precessed(axis: Vectors) -> Vectors:
        """Rotate an axis about the pole, by the change of the node."""
        fixed = (axis @ pole)[:, None] * pole
        return fixed[:, None] + cos * (axis - fixed)[:, None] + sin * cross(pole, axis)[:, None]

    radial, transverse, normal = map(precessed, mean[3:])
    cos = np.cos(latitude)
    sin = np.sin(latitude)
    axes = cos * radial + sin * transverse, cos * transverse - sin * radial, normal
    return _cartesian(_short_period(_Polar(radius, rate, mean.momentum[:, None], *axes), pole, 1))


def _epsilon(momentum: Scalars) -> Scalars:
    """Compute epsilon, faded out for a nearly vertical path, where the series would diverge."""
    p = momentum**2 / (EARTH_GM * EARTH_RADIUS)
    return -EARTH_J2 / 2 * p**10 / (p**12 + 0.3**12)


def _short_period(state: _Polar, pole: Float[np.ndarray, "3"], sign: int) -> _Polar:
    """Add the short-period terms, or with a negative `sign` remove them.

    The changes of node, inclination and argument of latitude are written as one small rotation,
    which has no singularity in the equator.
    """
    radius, rate, momentum, radial, transverse, normal = state
    epsilon = sign * _epsilon(momentum)
    p = momentum**2 / EARTH_GM
    e_cos = p / radius - 1
    e_sin = p * rate / momentum
    # With the argument of latitude u, xi = sin(i) sin(u) and chi = sin(i) cos(u). Then sin2 and
    # cos2 are sin(i)**2 times the sine and the cosine of 2u.
    xi = radial @ pole
    chi = transverse @ pole
    cosine = normal @ pole
    sin2 = 2 * xi * chi
    cos2 = chi**2 - xi**2
    zonal = 3 * cosine**2 - 1
    a = 1.5 + 2 * e_cos
    roll = (epsilon * cosine * (2 * e_sin * xi - a * chi))[..., None]
    pitch = (epsilon * cosine * (4 * e_sin * chi - a * xi))[..., None]
    yaw = (epsilon * (e_sin * (cos2 - zonal) - (0.25 + e_cos) * sin2))[..., None]
    return _Polar(
        radius + epsilon * p * (zonal - cos2) / 2,
        rate + epsilon * momentum / p * (1 + e_cos) ** 2 * sin2,
        momentum * (1 - epsilon * (a * cos2 + e_sin * sin2)),
        radial + yaw * transverse - pitch * normal,
        transverse + roll * normal - yaw * radial,
        normal + pitch * radial - roll * transverse,
    )


def _polar(states: States) -> _Polar:
    """Convert Cartesian states to polar ones."""
    r = states[..., :3]
    v = states[..., 3:]
    h = cross(r, v)
    radius = norm(r)
    momentum = norm(h)
    radial = r / radius[..., None]
    normal = h / momentum[..., None]
    return _Polar(radius, dot(radial, v), momentum, radial, cross(normal, radial), normal)


def _cartesian(state: _Polar) -> States:
    """Convert polar states to Cartesian ones."""
    radius, rate, momentum = (x[..., None] for x in state[:3])
    velocity = rate * state.radial + momentum / radius * state.transverse
    return np.concatenate([radius * state.radial, velocity], axis=-1)
