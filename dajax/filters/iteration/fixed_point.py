"""Fixed-point iteration with Anderson acceleration and backtracking, and its implicit derivative.

The iterated Kalman update (Gauss-Newton) and the search for a mode (Newton) both run in it. The
derivative comes from the implicit function theorem, in both modes and to any depth.

`batch.trust_region` is the other minimiser. This one runs at every row of a filter, where that one
costs too much: on one row of the orbit case, `fit` takes 1.6 times as long to run as `IEKF` and
1.3 times as long to compile. Nor can a fit take process noise or an exact measurement.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.trees import tree_where
from dajax._jaxpr.autodiff.implicit import with_implicit_derivative
from dajax._jaxpr.tracing import opened

# Rounding and the integrator's error put a floor under the steps. A floor up to this will do.
_GOOD_ENOUGH = 0.1
_PATIENCE = 3
_MOST_BACKTRACKS = 20
_MOST_EXTRAPOLATION = 10.0


class Iterate(NamedTuple):
    """One pass of an iteration.

    Attributes:
        proposal: Where to go next.
        distance: How far that is, in standard deviations.
        cost: What the iteration minimises, at its input. A short enough step must lower it.
        aux: Any pytree of what was worked out on the way.
    """

    proposal: Float[Array, " k"]
    distance: Float[Array, ""]
    cost: Float[Array, ""]
    aux: Any


Pass = Callable[[Array], Iterate]


def fixed_point(
    step: Pass, start: Float[Array, " k"], tolerance: Any, limit: int
) -> tuple[Iterate, Bool[Array, ""]]:
    """Iterate `step` until it proposes its own input.

    `start` is taken as a step from the origin, along which the iteration backtracks if it must.

    Returns:
        The pass that came closest to a fixed point, and whether it converged.
    """
    # The values that `step` closes over become its leaves, so that it can be differentiated.
    step = opened(step, start)
    step_alone, start, tolerance = lax.stop_gradient((step, start, jnp.asarray(tolerance)))
    found = _iterate(step_alone, start, tolerance, limit)
    _, best = with_implicit_derivative(_remaining_step, step, found, len(start))
    return best, best.distance <= jnp.maximum(tolerance, _GOOD_ENOUGH)


def _remaining_step(
    step: Pass, solution: tuple[Array, Iterate], shift: Array
) -> tuple[Array, tuple[Array, Iterate]]:
    """The step that is proposed near the fixed point, where it is zero, and the pass there."""
    point = solution[0] + shift
    found = step(point)
    return found.proposal - point, (point, found)


class _Iteration(NamedTuple):
    """The state of the iteration.

    Attributes:
        passes: The number of passes made.
        idle: The number of passes in a row that came no closer.
        monotone: Whether a step must lower the cost to be accepted.
        point: Where the next pass starts.
        last: The last accepted point, the step proposed there, and its cost.
        best: The point with the shortest step so far, and its pass.
    """

    passes: Array
    idle: Array
    monotone: Array
    point: Array
    last: tuple[Array, Array, Array]
    best: tuple[Array, Iterate]


def _iterate(step: Pass, start: Array, tolerance: Array, limit: int) -> tuple[Array, Iterate]:
    """Run the iteration, and return its best point with the pass made there."""

    def advance(state: _Iteration) -> _Iteration:
        point = state.point
        least = state.best[1].distance
        before, last_change, last_cost = state.last
        found = step(point)
        # A sound step along a narrow, curved valley raises the cost. So the cost is watched only
        # once free steps have failed.
        rose = state.monotone & (found.cost > last_cost)
        taken = jnp.isfinite(found.distance) & ~rose
        change = found.proposal - point
        # A rejected step is cut to a third, along the last accepted direction.
        share = jnp.linalg.norm(point - before) / jnp.linalg.norm(last_change)
        backtracked = before + jnp.minimum(share / 3, 0.5) * last_change
        return _Iteration(
            state.passes + 1,
            jnp.where(found.distance < 0.9 * least, 0, state.idle + 1),
            state.monotone | (state.idle >= 2 * _PATIENCE),
            jnp.where(taken, _anderson(before, last_change, point, change), backtracked),
            tree_where(taken, (point, change, found.cost), state.last),
            tree_where(found.distance < least, (point, found), state.best),
        )

    def unfinished(state: _Iteration) -> Array:
        least = state.best[1].distance
        stalled = (state.idle >= _PATIENCE) & (least <= _GOOD_ENOUGH)
        hopeful = jnp.isfinite(state.point).all() & (state.passes < limit)
        hopeful &= jnp.isfinite(least) | (state.passes < _MOST_BACKTRACKS)
        return hopeful & (least > tolerance) & ~stalled

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(step, start))
    best = (start, nothing._replace(distance=jnp.float64(jnp.inf)))
    origin = (jnp.zeros_like(start), start, jnp.float64(0))
    state = _Iteration(jnp.int32(0), jnp.int32(0), jnp.bool_(False), start, origin, best)
    return lax.while_loop(unfinished, advance, state).best


def _anderson(before: Array, last_change: Array, point: Array, change: Array) -> Array:
    """The next point, by Anderson acceleration of depth one: a secant step on the residuals.

    It applies where a step is more than a tenth of the last, so that the iteration oscillates or
    converges slowly. Steps that grow are left alone, since they lead away from a maximum of the
    cost.
    """
    difference = change - last_change
    weight = jnp.sum(change * difference) / jnp.sum(difference * difference)
    slow = jnp.sum(change**2) > 0.01 * jnp.sum(last_change**2)
    weight = jnp.where(slow & (weight < 1), jnp.maximum(weight, -_MOST_EXTRAPOLATION), 0.0)
    return point + change - weight * (point - before + difference)
