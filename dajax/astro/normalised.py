"""The two-body and the circular restricted three-body problem, in canonical units.

The gravitational parameter of the central body, or of the pair, is one. Each function has the
`(t, x, args)` signature of a vector field or a sensor.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._base.types import Args, ScalarLike

State = Float[Array, " 6"]


def kepler(t: ScalarLike, x: State, args: Args) -> State:
    """Two-body motion, `r'' = -r / |r|**3`.

    Args:
        t: The time; not used.
        x: Position and velocity `[6]`.
        args: Not used.

    Returns:
        Velocity and acceleration `[6]`.
    """
    r = x[:3]
    return jnp.concatenate([x[3:], -r * (r @ r) ** -1.5])


def three_body(t: ScalarLike, x: State, args: Args) -> State:
    """The circular restricted three-body problem, in its rotating frame about the barycentre.

    Args:
        t: The time; not used.
        x: Position and velocity `[6]`.
        args: `args["mu"]` is the smaller body's share of the mass.

    Returns:
        Velocity and acceleration `[6]`.
    """
    mu = args["mu"]
    r = x[:3]
    v = x[3:]
    axis = jnp.array([1.0, 0.0, 0.0])
    first = r + mu * axis
    second = r - (1 - mu) * axis
    gravity = (mu - 1) * (first @ first) ** -1.5 * first - mu * (second @ second) ** -1.5 * second
    turning = jnp.stack([r[0] + 2 * v[1], r[1] - 2 * v[0], jnp.zeros(())])
    return jnp.concatenate([v, gravity + turning])


def range_and_angles(t: ScalarLike, x: State, args: Args) -> Float[Array, " 3"]:
    """The position in spherical coordinates about the origin.

    Args:
        t: The time; not used.
        x: Position and velocity `[6]`.
        args: Not used.

    Returns:
        Range, right ascension and declination `[3]`; the angles in radians.
    """
    distance = jnp.linalg.norm(x[:3])
    return jnp.stack([distance, jnp.arctan2(x[1], x[0]), jnp.arcsin(x[2] / distance)])


def range_rate_and_angles(t: ScalarLike, x: State, args: Args) -> Float[Array, " 3"]:
    """The three-body problem's smaller body, as seen from the spacecraft in the rotating frame.

    Args:
        t: The time; not used.
        x: Position and velocity `[6]`.
        args: `args["mu"]` is the smaller body's share of the mass.

    Returns:
        Range rate, right ascension and declination `[3]`; the angles in radians.
    """
    sight = jnp.array([1.0, 0.0, 0.0]) * (1 - args["mu"]) - x[:3]
    distance, right_ascension, declination = range_and_angles(t, sight, args)
    return jnp.stack([-(sight @ x[3:]) / distance, right_ascension, declination])
