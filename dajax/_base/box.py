"""Steps that stay within bounds, by the primal active-set method.

A quadratic is given in whitened coordinates u, in which it is a sphere, and the bounded variables
are `factor @ u`. Holding one of them removes one direction from u, which is a rank-one update of
the factor. See Nocedal and Wright, "Numerical Optimization" (2006), section 16.5.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import solve_lower, triangularize


def bounded_step(
    factor: Float[Array, "n k"],
    target: Float[Array, " k"],
    lower: Float[Array, " n"],
    upper: Float[Array, " n"],
) -> tuple[Float[Array, " k"], Float[Array, " n"]]:
    """Move u from zero towards `target`, keeping `lower <= factor @ u <= upper`.

    Zero must be within the bounds. Each variable that meets a bound is held there, and the rest go
    on. None is released, so the caller must repeat the step to reach the constrained minimum.

    Returns:
        u, and `factor @ u` with the variables that were held exactly on their bounds.
    """

    def leg(state: Any) -> Any:
        """Follow `direction` to its end, or to the first bound on the way."""
        _, u, x, direction, rest, held = state
        rates = jnp.where(held, 0.0, rest @ direction)
        ahead = jnp.where(rates > 0, upper, lower)
        shares = jnp.where(rates == 0, jnp.inf, (ahead - x) / jnp.where(rates == 0, 1.0, rates))
        first = jnp.argmin(shares)
        stopped = shares[first] < 1
        share = jnp.clip(shares[first], 0.0, 1.0)
        met = stopped & (jnp.arange(len(x)) == first)
        x = jnp.where(met, ahead, jnp.clip(x + share * rates, lower, upper))
        # What is left of the move is projected off the direction that would move that variable.
        normal = rest[first] / jnp.linalg.norm(rest[first])
        left = (1 - share) * (direction - normal * (normal @ direction))
        rest -= jnp.outer(rest @ normal, normal)
        return stopped, u + share * direction, x, left, rest, held | met

    zeros = jnp.zeros_like(lower)
    start = (jnp.bool_(True), jnp.zeros_like(target), zeros, target, factor, zeros != 0)
    _, u, x, *_ = lax.while_loop(lambda state: state[0], leg, start)
    return u, x


def held_directions(
    factor: Float[Array, "n k"], held: Bool[Array, " n"]
) -> tuple[Float[Array, "n k"], Float[Array, "n n"]]:
    """The directions of u that would move the `held` variables.

    Returns:
        A basis of orthonormal rows and rows of zeros, and the triangle that takes it to those
        variables' rows of `factor`.
    """
    rows = jnp.where(held[:, None], factor, 0.0)
    triangle = triangularize(rows)
    return solve_lower(triangle, rows), triangle
