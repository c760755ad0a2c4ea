"""Fixed-point iteration with Anderson acceleration and backtracking, and its implicit derivative.

The iterated Kalman update (Gauss-Newton) and the search for a mode (Newton) both run in it. The
derivative comes from the implicit function theorem, in both modes and to any depth.

`batch.minimizer` is the other minimiser. This one runs at every row of a filter, where that one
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
from dajax._jaxpr.autodiff.implicit import dense_solve, with_implicit_derivative
from dajax._jaxpr.contexts import forward_only
from dajax._jaxpr.cpu.hints import computed_once
from dajax._jaxpr.tracing import opened

# Rounding and the integrator's error put a floor under the steps. A floor up to this will do.
_GOOD_ENOUGH = 0.1
_PATIENCE = 3
_MOST_BACKTRACKS = 20
_MOST_EXTRAPOLATION = 10.0
# A system of up to this size is solved without a library call, from a few columns at a time.
_LARGEST_IN_KERNEL = 32
_COLUMNS = 8


class Iterate(NamedTuple):
    """One pass of an iteration.

    Attributes:
        proposal: Where to go next.
        distance: How far that is, in standard deviations.
        cost: What the iteration minimises, at its input. A short enough step must lower it.
        aux: Any pytree of what was worked out on the way.
        shortcut: The proposal again, if another formula for it is cheaper to differentiate.
    """

    proposal: Float[Array, " k"]
    distance: Float[Array, ""]
    cost: Float[Array, ""]
    aux: Any
    shortcut: Float[Array, " k"] | None = None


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
    with forward_only(False):  # the implicit derivative linearises it
        step = opened(step, start)
    step_alone, start, tolerance = lax.stop_gradient((step, start, jnp.asarray(tolerance)))
    found = iterate(lambda x: step_alone(x)._replace(shortcut=None), start, tolerance, limit)
    best = with_derivative(step, found)
    return best, has_converged(best, tolerance)


def with_derivative(step: Pass, found: tuple[Array, Iterate]) -> Iterate:
    """Give the pass that `iterate` found the derivative of a fixed point of `step`, a pytree."""
    return with_implicit_derivative(_remaining_step, step, found, len(found[0]), _solve)[1]


def has_converged(best: Iterate, tolerance: Any) -> Bool[Array, ""]:
    """Whether a pass is close enough to a fixed point."""
    return best.distance <= jnp.maximum(tolerance, _GOOD_ENOUGH)


def _remaining_step(
    step: Pass, solution: tuple[Array, Iterate], shift: Array
) -> tuple[Array, tuple[Array, Iterate]]:
    """The step that is proposed near the fixed point, where it is zero, and the pass there."""
    point = solution[0] + shift
    found = step(point)
    proposal = found.proposal if found.shortcut is None else found.shortcut
    return proposal - point, (point, found._replace(shortcut=None))


def _solve(product: Callable[[Array], Array], rhs: Float[Array, " k"]) -> Float[Array, " k"]:
    """Solve `product(x) = rhs`, by Gauss-Jordan elimination if the filter then stays one kernel."""
    size = len(rhs)
    if size > _LARGEST_IN_KERNEL:
        return dense_solve(product, rhs)
    chunks = -(-size // _COLUMNS)
    width = -(-size // chunks)
    units = jnp.eye(chunks * width, size).reshape(chunks, width, size)
    matrix = lax.map(jax.vmap(product), units).reshape(-1, size)[:size].T
    index = jnp.arange(size)

    def eliminate(rows: Array, k: Array) -> tuple[Array, None]:
        """Swap the row of the largest pivot into place k, and clear the rest of that column."""
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1.0))
        pivot_row = computed_once(rows[best] / rows[best, k])
        rows = jnp.where((index == best)[:, None], rows[k][None], rows)
        cleared = rows - jnp.outer(rows[:, k], pivot_row)
        return jnp.where((index == k)[:, None], pivot_row[None], cleared), None

    rows = lax.scan(eliminate, jnp.hstack([matrix, jnp.eye(size)]), index)[0]
    return rows[:, size:] @ rhs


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


def iterate(step: Pass, start: Array, tolerance: Array, limit: Any) -> tuple[Array, Iterate]:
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
