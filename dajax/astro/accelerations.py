"""Accelerations of an Earth satellite, as plain JAX functions.

Vectors are geocentric and inertial, in metres and seconds. The models are the usual ones of orbit
determination: the J2 zonal term, third-body point masses, the degree-2 solid Earth tide, the
Schwarzschild term, a sphere ("cannonball") in sunlight and in air, and an empirical model of
sunlight on a navigation satellite.
"""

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
from dajax.astro.geometry.local import orbit_axes
from dajax.dynamics.hybrid.edges import smooth_step

Vector = Float[Array, "3"]
Scalar = Float[Array, ""] | float
EmpiricalTerm = Literal["constant", "linear", "once_per_rev"]
EmpiricalFrame = Literal["rtn", "inertial"]
_Positions = TypeVar("_Positions", np.ndarray, Array)

_LOVE_K2 = 0.30


def oblate_gravity(position: _Positions) -> _Positions:
    """The Earth's point mass and J2 about the z axis: enough for a short or a rough step.

    Args:
        position: Positions `[..., 3]`, m, as a NumPy or a JAX array.

    Returns:
        The accelerations `[..., 3]`, m/s2, as an array of the same kind.
    """
    square = (position**2).sum(axis=-1, keepdims=True)
    oblateness = np.array([1.0, 1.0, 3.0]) - 5 * position[..., 2:] ** 2 / square
    factor = 1 + 1.5 * EARTH_J2 * EARTH_RADIUS**2 / square * oblateness
    return cast(_Positions, -EARTH_GM * factor * position / square**1.5)


def third_body(position: Vector, body: Vector, gm: Scalar) -> Vector:
    """The third-body perturbation: a point mass's attraction, less that on the Earth.

    Args:
        position: The satellite's position `[3]`, m.
        body: The body's position `[3]`, m.
        gm: The body's gravitational parameter, m3/s2.

    Returns:
        The acceleration `[3]`, m/s2.
    """
    offset = body - position
    return gm * (offset * _inverse_norm(offset) ** 3 - body * _inverse_norm(body) ** 3)


def solid_tide(position: Vector, body: Vector, gm: Scalar) -> Vector:
    """The attraction of the degree-2 tide that a body raises, with Love number k2 = 0.30.

    Args:
        position: The satellite's position `[3]`, m.
        body: The body's position `[3]`, m.
        gm: The body's gravitational parameter, m3/s2.

    Returns:
        The acceleration `[3]`, m/s2.
    """
    near = _inverse_norm(position)
    far = _inverse_norm(body)
    cosine = jnp.sum(position * body) * near * far
    strength = 1.5 * _LOVE_K2 * EARTH_RADIUS**5 * gm * far**3 * near**4
    return strength * ((1 - 5 * cosine**2) * near * position + 2 * cosine * far * body)


def relativistic(position: Vector, velocity: Vector) -> Vector:
    """The Schwarzschild correction to the Earth's point-mass gravity.

    Args:
        position: The satellite's position `[3]`, m.
        velocity: Its velocity `[3]`, m/s.

    Returns:
        The acceleration `[3]`, m/s2.
    """
    near = _inverse_norm(position)
    radial = (4 * EARTH_GM * near - jnp.sum(velocity**2)) * position
    along = 4 * jnp.sum(position * velocity) * velocity
    return EARTH_GM / SPEED_OF_LIGHT**2 * near**3 * (radial + along)


def sunlight(position: Vector, sun: Vector) -> Float[Array, ""]:
    """The shadow function of a conical Earth shadow, smooth to every order.

    Args:
        position: The satellite's position `[3]`, m.
        sun: The Sun's position `[3]`, m.

    Returns:
        The visible fraction of the Sun's disc: 0 in the umbra and 1 in full sunlight.
    """
    near = _inverse_norm(position)
    far = _inverse_norm(sun - position)
    sin_limb = jnp.minimum(EARTH_RADIUS * near, 1 - 1e-9)
    cos_separation = -jnp.sum(position * (sun - position)) * near * far
    # Cosines, since the angle itself has no derivative on the shadow's axis.
    above_limb = (jnp.sqrt(1 - sin_limb**2) - cos_separation) / sin_limb
    # The argument is the height of the Sun's centre above the limb, in radii of the Sun.
    return smooth_step(above_limb / (SUN_RADIUS * far))


def radiation_pressure(position: Vector, sun: Vector, cr_area_to_mass: Scalar) -> Vector:
    """Solar radiation pressure on a sphere, with the Earth's shadow.

    Args:
        position: The satellite's position `[3]`, m.
        sun: The Sun's position `[3]`, m.
        cr_area_to_mass: The radiation pressure coefficient times area over mass, m2/kg.

    Returns:
        The acceleration `[3]`, m/s2.
    """
    toward = sun - position
    pressure = SOLAR_PRESSURE * ASTRONOMICAL_UNIT**2 * sunlight(position, sun)
    return -cr_area_to_mass * pressure * _inverse_norm(toward) ** 3 * toward


def ecom(
    position: Vector, velocity: Vector, sun: Vector, coefficients: Float[ArrayLike, "5"]
) -> Vector:
    """Solar radiation pressure by the Empirical CODE Orbit Model (ECOM), with the Earth's shadow.

    It is `D0 e_D + Y0 e_Y + (B0 + Bc cos u + Bs sin u) e_B`. Here e_D points to the Sun, e_Y along
    the solar panels' axis and e_B completes the three, and u is the angle along the orbit from the
    Sun. See Springer, Beutler and Rothacher, "A New Solar Radiation Pressure Model for GPS
    Satellites".

    Args:
        position: The satellite's position `[3]`, m.
        velocity: Its velocity `[3]`, m/s.
        sun: The Sun's position `[3]`, m.
        coefficients: D0, Y0, B0, Bc and Bs, in m/s2 at one astronomical unit.

    Returns:
        The acceleration `[3]`, m/s2.
    """
    far = _inverse_norm(sun - position)
    toward = (sun - position) * far
    radial, along, _ = orbit_axes(jnp.concatenate([position, velocity]))
    # The panels turn over at noon and midnight in no time if the Sun is in the orbit's plane.
    panels = _direction(jnp.cross(toward, radial))
    cos, sin = _direction(jnp.stack([jnp.sum(sun * radial), -jnp.sum(sun * along)]) * far)
    d, y, b, b_cos, b_sin = jnp.asarray(coefficients)
    total = d * toward + y * panels + (b + b_cos * cos + b_sin * sin) * jnp.cross(toward, panels)
    return (ASTRONOMICAL_UNIT * far) ** 2 * sunlight(position, sun) * total


def drag(
    position: Vector, velocity: Vector, pole: Vector, density: Scalar, cd_area_to_mass: Scalar
) -> Vector:
    """Drag on a sphere, `-density * cd_area_to_mass * |w| w / 2`, with `w` relative to the air.

    Args:
        position: The satellite's position `[3]`, m.
        velocity: Its velocity `[3]`, m/s.
        pole: The unit vector `[3]` about which the air rotates with the Earth.
        density: The air's density, kg/m3.
        cd_area_to_mass: The drag coefficient times area over mass, m2/kg.

    Returns:
        The acceleration `[3]`, m/s2.
    """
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
    """An empirical acceleration, to absorb forces that are not modelled.

    Args:
        t: The time, s.
        position: The satellite's position `[3]`, m.
        velocity: Its velocity `[3]`, m/s.
        coefficients: `[rows, 3]`, in the order of `terms`: a row for "constant" (m/s2), one for
            "linear" (m/s3, from t = 0), and two for "once_per_rev" (m/s2; the cosine and sine of
            the true longitude).
        terms: The terms that act.
        frame: "rtn" for radial, transverse and normal axes, or "inertial".

    Returns:
        The acceleration `[3]`, m/s2.
    """
    radial, transverse, normal = orbit_axes(jnp.concatenate([position, velocity]))
    # The longitude, unlike the angle from the node, is defined for an equatorial orbit.
    longitude = radial[:2] - normal[:2] * radial[2] / (1 + normal[2])
    shapes = {"constant": jnp.ones(1), "linear": jnp.reshape(t, 1), "once_per_rev": longitude}
    factors = jnp.concatenate([shapes[term] for term in terms])
    total = jnp.sum(factors[:, None] * coefficients, axis=0)
    if frame == "inertial":
        return total
    return total[0] * radial + total[1] * transverse + total[2] * normal


def _direction(vector: Array) -> Array:
    """Normalise a vector no longer than 1. Below a length of 0.001 the result fades to zero."""
    return vector * lax.rsqrt(jnp.sum(vector**2) + 1e-6)


def _inverse_norm(vector: Vector) -> Float[Array, ""]:
    return lax.rsqrt(jnp.sum(vector**2))
