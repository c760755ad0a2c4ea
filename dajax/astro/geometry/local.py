"""Local axes: those that move with a satellite, and those of a place on the ground.

Each function returns unit vectors as the rows of a matrix. The matrix times a vector therefore
gives the vector's local components, and its transpose converts them back.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vectors = TypeVar("Vectors", np.ndarray, Array)

AXIS_NAMES = {"RTN": ("radial", "transverse", "normal"), "TNW": ("tangential", "inward", "normal")}


def orbit_axes(states: Vectors, frame: str = "RTN") -> Vectors:
    """Compute the local orbital axes of inertial states, with NumPy or with JAX.

    The first axis lies along the position in the RTN frame (radial, transverse, normal), and along
    the velocity in the TNW frame. The third lies along the angular momentum in both.

    Args:
        states: Positions and velocities, `[..., 6]`. Further entries are ignored.
        frame: "RTN" or "TNW".

    Returns:
        The three unit vectors as rows, `[..., 3, 3]`, in an array of the same library.
    """
    xp: Any = jnp if isinstance(states, jax.Array) else np
    position = states[..., :3]
    velocity = states[..., 3:6]
    first = _unit({"RTN": position, "TNW": velocity}[frame])
    normal = _unit(xp.cross(position, velocity))
    return xp.stack([first, xp.cross(normal, first), normal], axis=-2)


def topocentric_axes(
    latitude: Float[np.ndarray, "..."] | float, longitude: Float[np.ndarray, "..."] | float
) -> Float[np.ndarray, "... 3 3"]:
    """Compute the directions of east, north and up in the Earth-fixed frame.

    Args:
        latitude: The geodetic or the geocentric latitude, in radians.
        longitude: The east longitude, in radians, of the same shape.

    Returns:
        The three unit vectors as rows, `[..., 3, 3]`.
    """
    cos = np.cos(longitude)
    sin = np.sin(longitude)
    east = np.stack([-sin, cos, np.zeros_like(cos)], axis=-1)
    up = np.stack([np.cos(latitude) * cos, np.cos(latitude) * sin, np.sin(latitude)], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def _unit(vectors: Any) -> Any:
    """Normalise vectors. In JAX, `rsqrt` has a cheaper Taylor series than a division has."""
    square = (vectors**2).sum(axis=-1, keepdims=True)
    return vectors * (jax.lax.rsqrt(square) if isinstance(square, jax.Array) else square**-0.5)
