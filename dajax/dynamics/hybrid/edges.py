"""Step control at an edge that is smooth but steep, such as that of the Earth's shadow.

An error estimate is only right if the field is smooth on the scale of the step. A long step across
a steep edge is far less accurate than it claims. So a field marks such an edge with `smooth_step`,
and steps end just before it, and cross it in a few short ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

# Beyond this argument `smooth_step` is constant to within 1e-6.
_HALF_WIDTH = 1.7
# The change of the argument that a step across the edge aims for, and the most that is accepted.
_STRIDE = 1.2
_LONGEST_STRIDE = 1.6
# A step towards the edge aims to cover this share of the way, so that it seldom overshoots.
_APPROACH = 0.93
# The shares of a step at which `check_step` evaluates the interpolant.
_SAMPLES = np.linspace(0.0, 1.0, 17)[:, None]


@jax.jit
def smooth_step(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The share of a unit disc that lies before a straight edge at x, to within 0.01.

    Unlike the exact share, it has derivatives of every order. The solver finds this call by name.
    """
    return (1 + jnp.tanh(x * (1.2 + x**2))) / 2


def longest_step(
    value: Float[Array, " edges"], rate: Float[Array, " edges"], curvature: Float[Array, " edges"]
) -> Float[Array, ""]:
    """The step to try next, from the arguments of `smooth_step` and their two derivatives."""

    def time_to_cover(distance: Array | float, speed: Array, acceleration: Array) -> Array:
        """Solve `distance = speed t + acceleration t**2 / 2`. The time is infinite if never."""
        denominator = speed + jnp.sqrt(speed**2 + 2 * acceleration * distance)
        return jnp.where(denominator > 0, 2 * distance / denominator, jnp.inf)

    inwards = -jnp.sign(value)
    distance = _APPROACH * (jnp.abs(value) - _HALF_WIDTH)
    approach = time_to_cover(distance, inwards * rate, inwards * curvature)
    stride = time_to_cover(_STRIDE, jnp.abs(rate), jnp.abs(curvature))
    steps = jnp.maximum(jnp.where(distance > 0, approach, 0.0), stride)
    return jnp.where(jnp.isfinite(value), steps, jnp.inf).min()


def check_step(
    values: Float[Array, "2 edges"], rates: Float[Array, "2 edges"]
) -> tuple[Bool[Array, ""], Float[Array, "2 edges"]]:
    """Whether a step of length one is too long, and the arguments' curvatures at its two ends.

    Between the ends each argument is taken to be its cubic Hermite interpolant.
    """
    rise = values[1] - values[0]
    quadratic = 3 * rise - 2 * rates[0] - rates[1]
    cubic = rates[0] + rates[1] - 2 * rise
    s = _SAMPLES
    path = values[:1] + s * (rates[:1] + s * (quadratic[None] + s * cubic[None]))
    # This exceeds the interpolant's error for a sinusoid, over steps of up to two radians.
    doubt = (s * (1 - s)) ** 2 / 2 * jnp.maximum(jnp.abs(quadratic), jnp.abs(cubic))[None]
    touches = (jnp.sign(values[:1]) * path - doubt < _HALF_WIDTH).any(axis=0)
    too_long = touches & (jnp.ptp(path, axis=0) > _LONGEST_STRIDE)
    return too_long.any(), jnp.stack([2 * quadratic, 2 * quadratic + 6 * cubic])
