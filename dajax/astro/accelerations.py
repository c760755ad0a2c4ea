"""Accelerations of a satellite, as plain JAX functions of geocentric inertial vectors in SI."""

from collections.abc import Sequence
from typing import Literal, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from dajax.astro.constants import (
    ASTRONOMICAL_UNIT,
    EARTH_GM,
    EARTH_J2,
    EARTH_RADIUS,
    EARTH_SPIN,
    SOLAR_PRESSURE,
    SPEED_OF_LIGHT,
    SUN_RADIUS,
)

Vector = Float[Array, "3"]
Scalar = Float[Array, ""] | float
EmpiricalTerm = Literal["constant", "linear", "once_per_rev"]
EmpiricalFrame = Literal["rtn", "inertial"]
_Positions = TypeVar("_Positions", np.ndarray, Array)

_LOVE_K2 = 0.30


def oblate_gravity(position: _Positions) -> _Positions:
    """The Earth's point mass and J2 about the z axis: enough for a short or a rough step."""
    square = (position**2).sum(axis=-1, keepdims=True)
    oblateness = np.array([1.0, 1.0, 3.0]) - 5 * position[..., 2:] ** 2 / square
    factor = 1 + 1.5 * EARTH_J2 * EARTH_RADIUS**2 / square * oblateness
    return cast(_Positions, -EARTH_GM * factor * position / square**1.5)


def third_body(position: Vector, body: Vector, gm: Scalar) -> Vector:
    """The pull of a distant point mass on the satellite, less its pull on the Earth."""
    offset = body - position
    return gm * (offset * _inverse_norm(offset) ** 3 - body * _inverse_norm(body) ** 3)


def solid_tide(position: Vector, body: Vector, gm: Scalar) -> Vector:
    """The pull of the degree-2 bulge that a distant body raises in an elastic Earth."""
    near, far = _inverse_norm(position), _inverse_norm(body)
    cosine = jnp.sum(position * body) * near * far
    strength = 1.5 * _LOVE_K2 * EARTH_RADIUS**5 * gm * far**3 * near**4
    return strength * ((1 - 5 * cosine**2) * near * position + 2 * cosine * far * body)


def relativistic(position: Vector, velocity: Vector) -> Vector:
    """The Schwarzschild correction to the Earth's pull."""
    near = _inverse_norm(position)
    radial = (4 * EARTH_GM * near - jnp.sum(velocity**2)) * position
    along = 4 * jnp.sum(position * velocity) * velocity
    return EARTH_GM / SPEED_OF_LIGHT**2 * near**3 * (radial + along)


def sunlight(position: Vector, sun: Vector) -> Float[Array, ""]:
    """The part of the Sun's disc that the Earth leaves visible, smooth to every order."""
    near, far = _inverse_norm(position), _inverse_norm(sun - position)
    sin_limb = jnp.minimum(EARTH_RADIUS * near, 1 - 1e-9)
    cos_separation = -jnp.sum(position * (sun - position)) * near * far
    # Cosines, since the angle itself has no derivative on the shadow's axis.
    above_limb = (jnp.sqrt(1 - sin_limb**2) - cos_separation) / sin_limb
    radii = above_limb / (SUN_RADIUS * far)
    # Within 0.01 of the area of a disc beyond a straight edge, which has no second derivative.
    return (1 + jnp.tanh(radii * (1.2 + radii**2))) / 2


def radiation_pressure(position: Vector, sun: Vector, cr_area_to_mass: Scalar) -> Vector:
    """Sunlight on a sphere, with the Earth's shadow."""
    toward = sun - position
    pressure = SOLAR_PRESSURE * ASTRONOMICAL_UNIT**2 * sunlight(position, sun)
    return -cr_area_to_mass * pressure * _inverse_norm(toward) ** 3 * toward


def drag(
    position: Vector, velocity: Vector, pole: Vector, density: Scalar, cd_area_to_mass: Scalar
) -> Vector:
    """Drag on a sphere in air that turns with the Earth."""
    wind = velocity - EARTH_SPIN * jnp.cross(pole, position)
    # A geostationary satellite rests in the air, where the speed has no derivative.
    speed = jnp.sqrt(jnp.sum(wind**2) + 1e-6)
    return -0.5 * cd_area_to_mass * density * speed * wind


def empirical(
    t: Scalar,
    position: Vector,
    velocity: Vector,
    coefficients: Float[ArrayLike, "rows 3"],
    terms: Sequence[EmpiricalTerm],
    frame: EmpiricalFrame = "rtn",
) -> Vector:
    """A free acceleration along radial, transverse and normal, or along the inertial axes.

    `coefficients` has a row for "constant" (m/s2), one for "linear" (m/s3, from t = 0) and two for
    "once_per_rev" (the cosine and sine of the true longitude), in the order of `terms`.
    """
    radial = position * _inverse_norm(position)
    normal = jnp.cross(position, velocity)
    normal = normal * _inverse_norm(normal)
    # The longitude, unlike the angle from the node, is defined for an equatorial orbit.
    longitude = radial[:2] - normal[:2] * radial[2] / (1 + normal[2])
    shapes = {"constant": jnp.ones(1), "linear": jnp.reshape(t, 1), "once_per_rev": longitude}
    factors = jnp.concatenate([shapes[term] for term in terms])
    total = jnp.sum(factors[:, None] * coefficients, axis=0)
    if frame == "inertial":
        return total
    return total[0] * radial + total[1] * jnp.cross(normal, radial) + total[2] * normal


def _inverse_norm(vector: Vector) -> Float[Array, ""]:
    return lax.rsqrt(jnp.sum(vector**2))
