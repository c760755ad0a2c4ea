"""Functions that change only how something is compiled."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Inexact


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
