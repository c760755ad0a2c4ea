"""The covariance of an estimate that cannot tell whether a jump has happened yet.

A filter follows one branch of the motion: the ball is about to bounce, or has just done so. If the
estimate is k standard deviations from the event's surface, the truth is on the other branch with
the probability p = Phi(-k), and then differs by the whole jump d. So the mean square error is

    P + p d d',

which is what a result reports. The belief that the filter carries keeps P. That is right for it,
because the two branches join again once both have passed the surface.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax._base.linalg import safe_sqrt, solve_lower, triangularize
from dajax._base.types import Time
from dajax.filters.safeguards.surfaces import JumpSurface, surfaces_at
from dajax.model import Model
from dajax.spaces import Chart

# Beyond this many standard deviations from a surface, the other branch is ignored.
_FARTHEST = 8.0


def with_other_branches(
    model: Model, time: Time, mean: Float[Array, " n"], chol: Float[Array, "d d"]
) -> Float[Array, "d d"]:
    """A factor of the covariance, with the error that a jump close to this time may cause."""
    if not surfaces_at(model, time, None):
        return chol
    chart = Chart.at(model.space, mean)
    errors = [_branch_error(x, chart.offset, chol) for x in surfaces_at(model, time, chart)]
    return triangularize(jnp.column_stack([chol, *errors]))


def _branch_error(
    surface: JumpSurface, e: Float[Array, " d"], chol: Float[Array, "d d"]
) -> Float[Array, " d"]:
    """The vector `sqrt(p) d` for one surface at the coordinates e, or zero if it has no jump."""
    level = surface.condition(e)
    std = safe_sqrt(jnp.sum((jax.jacfwd(surface.condition)(e) @ chol) ** 2))

    def error() -> Array:
        side = jnp.sign(level)
        rate, rate_after, _ = lax.stop_gradient(surface.passage(e))
        approaches = side * rate < 0
        # A path that leaves the surface has either come through it, or been turned back by it.
        has_jumped = surface.fires(-side) | (surface.fires(side) & (rate * rate_after < 0))
        jump = surface.jumped(e) - e
        step = jnp.where(approaches, jump, _undone(surface, e, jump))
        applies = jnp.where(approaches, surface.fires(side), has_jumped)
        return jnp.where(applies, jnp.sqrt(_normal_tail(jnp.abs(level) / std)) * step, 0.0)

    return lax.cond(jnp.abs(level) < _FARTHEST * std, error, lambda: jnp.zeros_like(e))


def _undone(
    surface: JumpSurface, e: Float[Array, " d"], jump: Float[Array, " d"]
) -> Float[Array, " d"]:
    """The shortest step from e to a state whose jump leads to e, by one step of Newton's method."""
    jacobian = jax.jacfwd(surface.jumped)(e)
    factor = triangularize(jacobian)
    return -solve_lower(factor, jump) @ solve_lower(factor, jacobian)


def _normal_tail(k: Float[Array, ""]) -> Float[Array, ""]:
    """Phi(-k), to within 6%: the upper bound 7.1.13 of Abramowitz and Stegun's handbook.

    The error function itself would keep a filter's loop from compiling as one kernel.
    """
    return np.sqrt(2 / np.pi) * jnp.exp(-(k**2) / 2) / (k + jnp.sqrt(k**2 + 8 / np.pi))
