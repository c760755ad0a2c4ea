"""Unit quaternions, scalar first, and the rotation vectors between them.

The exponential and the logarithm divide by the angle. Near zero each is its power series in the
angle's square, so that derivatives of every order are finite there.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Quaternion = Float[Array, " 4"]
Rotation = Float[Array, " 3"]

_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(8)]
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(8)]
# Below these squares, the first term that each series leaves out is far under rounding.
_SMALL_HALF_ANGLE = 0.04
_SMALL_TANGENT = 0.0025

_PARTNER = np.array([[0, 1, 2, 3], [1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
_SIGN = np.array([[1.0, -1, -1, -1], [1, 1, -1, 1], [1, 1, 1, -1], [1, -1, 1, 1]])


def multiply(p: Quaternion, q: Quaternion) -> Quaternion:
    """Hamilton's product."""
    return (p[_PARTNER] * _SIGN) @ q


def plus(q: Quaternion, rotation: Rotation) -> Quaternion:
    """`q` times the exponential of a rotation vector in body axes, of unit length."""
    square = rotation @ rotation / 4
    cosine, sinc = _even(
        lambda half: jnp.stack([jnp.cos(half), jnp.sin(half) / half]),
        np.column_stack([_COSINE, _SINC]),
        square,
        _SMALL_HALF_ANGLE,
    )
    return multiply(q / jnp.sqrt(q @ q), jnp.append(cosine, sinc / 2 * rotation))


def minus(p: Quaternion, q: Quaternion) -> Rotation:
    """The shortest rotation from `q` to `p`, in body axes. Their signs and lengths drop out."""
    turn = multiply(q * _SIGN[0], p)
    # The modified Rodrigues parameters, whose length is the tangent of a quarter of the angle.
    rodrigues = turn[1:] / (turn[0] + jnp.where(turn[0] < 0, -1.0, 1.0) * jnp.sqrt(turn @ turn))
    ratio = _even(lambda t: jnp.arctan(t) / t, _ARCTANGENT, rodrigues @ rodrigues, _SMALL_TANGENT)
    return 4 * ratio * rodrigues


def _even(
    function: Callable[[Array], Array],
    series: Sequence[float] | np.ndarray,
    square: Float[Array, ""],
    small: float,
) -> Array:
    """An even function of the root of `square`."""
    near = square < small
    terms = np.asarray(series)
    total = jnp.asarray(terms[-1])
    for term in terms[-2::-1]:
        total = term + square * total
    return jnp.where(near, total, function(jnp.sqrt(jnp.where(near, 1.0, square))))
