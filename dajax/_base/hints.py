"""Functions that change only how something is compiled."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Inexact, Int

# For `.at[...]`, with indices that need neither wrapping nor clamping.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def rows_of(x: Array, index: Int[ArrayLike, "*shape"]) -> Array:
    """`x[index]`, for indices that are known to be in bounds."""
    return x.at[index].get(**IN_BOUNDS)


@jax.jit
def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `in_lanes`, whether any lane has `flag`.

    As the test of a loop whose body does no harm to a finished lane, this saves freezing them.
    """
    return flag | False


@jax.jit
def computed_once(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Keep XLA's CPU back end from recomputing `x` inside everything that uses it.

    It drops barriers before it fuses, but it never repeats a division.
    """
    if jax.default_backend() != "cpu":
        return x
    return x / lax.optimization_barrier(jnp.ones_like(x))
