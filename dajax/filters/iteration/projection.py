"""The most probable point of a Gaussian within bounds, by an active-set method.

The active bounds are taken as almost exact measurements. Each pass makes the violated ones active,
and releases those whose multiplier pulls outwards. All are changed at once at first, and then only
the first of them, which is sure to end: see Júdice and Pires, "A block principal pivoting algorithm
for large-scale strictly monotone linear complementarity problems". No start within the bounds is
needed, and the bounded variables may depend on each other.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import solve_lower, triangularize
from dajax.model.bounds import Bounds, error_bounds
from dajax.spaces import Chart

# These are in standard deviations: the noise of an active bound, how far inside the bound it puts
# the point so that a model may be singular on the bound itself, and a violation that is a failure.
_SOFTNESS = 1e-6
_MARGIN = 1e-10
_VIOLATION = 1e-4
_BLOCK_PASSES = 6


class Projection(NamedTuple):
    """The shortest whitened `step` into the bounds, and whether there is one."""

    step: Float[Array, " k"]
    is_feasible: Bool[Array, ""]


def bounds_in(bounds: Bounds, chart: Chart | None) -> Bounds:
    """The bounds on the coordinates of a chart, or those on the state if there is none."""
    if chart is None:
        return bounds
    return Bounds(*(chart.offset + x for x in error_bounds(bounds, chart.space, chart.anchor)))


def most_probable_within(
    mean: Float[Array, " n"], factor: Float[Array, "n k"], bounds: Bounds, rounding: Any = 0.0
) -> Projection:
    """Find the shortest v for which `mean + factor @ v` is within the bounds.

    A variable whose standard deviation is not above its `rounding` error counts as known.
    """
    std = jnp.linalg.norm(lax.stop_gradient(factor), axis=1)
    is_free = std > rounding
    scale = jnp.where(is_free, std, 1.0)
    rows = jnp.where(is_free[:, None], factor / scale[:, None], 0.0)
    margin = _MARGIN * jnp.minimum(lax.stop_gradient(bounds.upper - bounds.lower) / scale, 1.0)
    lower = jnp.where(is_free, (bounds.lower - mean) / scale + margin, -jnp.inf)
    upper = jnp.where(is_free, (bounds.upper - mean) / scale - margin, jnp.inf)
    sides = _active_sides(*lax.stop_gradient((rows, lower, upper)))
    step, _ = _held(rows, lower, upper, sides)
    point = mean + factor @ step
    excess = jnp.maximum(bounds.lower - point, point - bounds.upper)
    return Projection(step, ~jnp.any(excess > _VIOLATION * std + 1e3 * rounding))


def _held(rows: Array, lower: Array, upper: Array, sides: Array) -> tuple[Array, Array]:
    """The shortest v that meets the active bounds, and their multipliers.

    `sides` is 1 where a lower bound is active, -1 where an upper one is, and otherwise zero.
    """
    active = sides != 0
    rows = jnp.where(active[:, None], rows, 0.0)
    factor = triangularize(jnp.hstack([rows, jnp.diag(_SOFTNESS * active)]))
    whitened = solve_lower(factor, jnp.where(sides > 0, lower, jnp.where(active, upper, 0.0)))
    return whitened @ solve_lower(factor, rows), whitened @ solve_lower(factor, jnp.eye(len(rows)))


def _active_sides(rows: Array, lower: Array, upper: Array) -> Float[Array, " n"]:
    """Which bounds are active at the solution, in the form that `_held` takes."""

    def wanted(sides: Array, step: Array, multipliers: Array) -> Array:
        point = rows @ step
        # An active bound yields in proportion to its multiplier, and so would a copy of it.
        slack = _MARGIN / 2 + 2 * _SOFTNESS**2 * jnp.abs(multipliers).max()
        violated = 1.0 * (point < lower - slack) - 1.0 * (point > upper + slack)
        return jnp.where(sides == 0, violated, jnp.where(sides * multipliers < 0, 0.0, sides))

    def pivot(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, sides, proposed = state
        is_first = jnp.arange(len(sides)) == jnp.argmax(proposed != sides)
        sides = jnp.where(is_first | (passes < _BLOCK_PASSES), proposed, sides)
        return passes + 1, sides, wanted(sides, *_held(rows, lower, upper, sides))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < _BLOCK_PASSES + 10 * len(rows)) & (state[1] != state[2]).any()

    none = jnp.zeros(len(rows))
    first = (jnp.int32(0), none, wanted(none, jnp.zeros(rows.shape[1]), none))
    return lax.while_loop(unfinished, pivot, first)[1]
