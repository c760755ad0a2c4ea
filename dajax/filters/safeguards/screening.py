"""Costly tests within a filter, which run only when needed and are never differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import solve_lower, triangularize
from dajax._jaxpr.cpu.hints import rarely
from dajax._jaxpr.rare_paths import Rarity, alarm, rare_paths_left_out
from dajax.model import Measurement
from dajax.model.density import as_reading
from dajax.spaces.space import Space, plus

# The step of a difference, in standard deviations.
_STEP = 1e-3


def confirmed(
    suspected: Bool[Array, ""], test: Callable[[Array], Bool[Array, ""]], operand: Array
) -> Bool[Array, ""]:
    """Return `suspected and test(operand)`, running the test only if it is needed.

    Under `vmap` the test runs only if some case is suspected. A program that can be compiled again
    leaves the test out until a run needs it.
    """
    if rare_paths_left_out(Rarity.CHECK):
        return alarm(suspected, Rarity.CHECK)

    def once(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # The operand is made to depend on the loop's state, or XLA would move the test out of it.
        return jnp.bool_(False), rarely(test, jnp.where(state[0], operand, 0.0))

    # This is a loop that runs at most once, because `vmap` would evaluate both sides of a branch.
    return lax.while_loop(lambda state: state[0], once, (suspected, jnp.bool_(False)))[1]


def local_nis(row: Measurement, space: Space | None, x: Array, chol: Array) -> Float[Array, ""]:
    """A row's NIS, with the sensor linearised at x by differences, as it may have no derivative."""
    row = as_reading(row, x)
    expected = row.predict(x)
    moved = jax.vmap(lambda column: row.predict(plus(space, x, _STEP * column)))(chol.T)
    slopes = jax.vmap(row.wrap)(moved - expected[None]).T / _STEP
    factor = triangularize(jnp.hstack([slopes, row.linearized(x).noise_factor]))
    return jnp.sum(solve_lower(factor, row.residual(expected)) ** 2)
