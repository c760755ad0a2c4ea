"""Orbits in units where the central body's gravitational parameter, or the system's, is one."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

State = Float[Array, " 6"]


def kepler(t: Any, x: State, args: Any) -> State:
    """Motion about a point mass."""
    r = x[:3]
    return jnp.concatenate([x[3:], -r * (r @ r) ** -1.5])


def three_body(t: Any, x: State, args: Any) -> State:
    """The circular restricted three-body problem in its rotating frame; `args["mu"]` is the
    smaller body's share of the mass."""
    mu, r, v = args["mu"], x[:3], x[3:]
    axis = jnp.array([1.0, 0.0, 0.0])
    first, second = r + mu * axis, r - (1 - mu) * axis
    gravity = (mu - 1) * (first @ first) ** -1.5 * first - mu * (second @ second) ** -1.5 * second
    turning = jnp.stack([r[0] + 2 * v[1], r[1] - 2 * v[0], jnp.zeros(())])
    return jnp.concatenate([v, gravity + turning])


def range_and_angles(t: Any, x: State, args: Any) -> Float[Array, " 3"]:
    """Range, right ascension and declination, from the origin."""
    distance = jnp.linalg.norm(x[:3])
    return jnp.stack([distance, jnp.arctan2(x[1], x[0]), jnp.arcsin(x[2] / distance)])


def range_rate_and_angles(t: Any, x: State, args: Any) -> Float[Array, " 3"]:
    """Range rate, right ascension and declination of the three-body problem's smaller body, as
    seen from the spacecraft in the rotating frame."""
    sight = jnp.array([1.0, 0.0, 0.0]) * (1 - args["mu"]) - x[:3]
    distance, right_ascension, declination = range_and_angles(t, sight, args)
    return jnp.stack([-(sight @ x[3:]) / distance, right_ascension, declination])
