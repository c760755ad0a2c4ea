"""Fixed-point iteration with Anderson acceleration and backtracking, and its implicit derivative.

The iterated Kalman update (Gauss-Newton) and the search for a mode (Newton) both run in it. The
derivative comes from the implicit function theorem, in both modes and to any depth.

`batch.trust_region` is the other minimiser. This one runs at every row of a filter, where that one
costs too much: on one row of the orbit case, `fit` takes 1.6 times as long to run as `IEKF` and
1.3 times as long to compile. Nor can a fit take process noise or an exact measurement.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from dajax._base.trees import tree_where
from dajax._jaxpr.interpreter import run_plain
from dajax._jaxpr.tracing import trace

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


Pass = Callable[[Sequence[Array], Array], Iterate]


def fixed_point(
    step: Callable[[Array], Iterate], start: Float[Array, " k"], tolerance: Any, limit: int
) -> tuple[Iterate, Bool[Array, ""]]:
    """The pass of `step` that came closest to proposing its own input, and whether it converged.

    `start` is taken as a step from the origin, along which the iteration backtracks if it must.
    """
    jaxpr, consts, structure = trace(step, start)

    def opened(consts: Sequence[Array], point: Array) -> Iterate:
        return jax.tree.unflatten(structure, run_plain(jaxpr, consts, [point]))

    blank = jax.tree.unflatten(structure, [var.aval for var in jaxpr.outvars])
    start, tolerance = lax.stop_gradient((start, jnp.asarray(tolerance)))
    _, best = _iterate(opened, blank, limit, list(consts), start, tolerance)
    return best, best.distance <= jnp.maximum(tolerance, _GOOD_ENOUGH)


class _Progress(NamedTuple):
    passes: Array
    idle: Array
    monotone: Array
    point: Array
    last: tuple[Array, Array, Array]
    best: tuple[Array, Iterate]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _iterate(
    step: Pass, blank: Any, limit: int, consts: list[Array], start: Array, tolerance: Array
) -> tuple[Array, Iterate]:
    def advance(state: _Progress) -> _Progress:
        point = state.point
        least = state.best[1].distance
        (before, last_change, last_cost) = state.last
        found = step(consts, point)
        # A sound step along a narrow, curved valley raises the cost. So the cost is watched only
        # once free steps have failed.
        rose = state.monotone & (found.cost > last_cost)
        taken = jnp.isfinite(found.distance) & ~rose
        change = found.proposal - point
        share = jnp.linalg.norm(point - before) / jnp.linalg.norm(last_change)
        backtracked = before + jnp.minimum(share / 3, 0.5) * last_change
        return _Progress(
            state.passes + 1,
            jnp.where(found.distance < 0.9 * least, 0, state.idle + 1),
            state.monotone | (state.idle >= 2 * _PATIENCE),
            jnp.where(taken, _anderson(before, last_change, point, change), backtracked),
            tree_where(taken, (point, change, found.cost), state.last),
            tree_where(found.distance < least, (point, found), state.best),
        )

    def unfinished(state: _Progress) -> Array:
        least = state.best[1].distance
        stalled = (state.idle >= _PATIENCE) & (least <= _GOOD_ENOUGH)
        hopeful = jnp.isfinite(state.point).all() & (state.passes < limit)
        hopeful &= jnp.isfinite(least) | (state.passes < _MOST_BACKTRACKS)
        return hopeful & (least > tolerance) & ~stalled

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
    best = (start, nothing._replace(distance=jnp.float64(jnp.inf)))
    origin = (jnp.zeros_like(start), start, jnp.float64(0))
    state = _Progress(jnp.int32(0), jnp.int32(0), jnp.bool_(False), start, origin, best)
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


def _iterate_jvp(step: Pass, blank: Any, limit: int, primals: Any, tangents: Any) -> Any:
    consts = primals[0]
    d_consts = tangents[0]
    point, _ = _iterate(step, blank, limit, *primals)
    # Only what moves is differentiated, as a flow pays for each number that is.
    moving = [
        i
        for i, tangent in enumerate(d_consts)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]

    def of_moving(values: list[Array], point: Array) -> Iterate:
        replaced: dict[int, Any] = dict(zip(moving, values, strict=True))
        return step([replaced.get(i, const) for i, const in enumerate(consts)], point)

    values, changes = ([each[i] for i in moving] for each in (consts, d_consts))
    best, linear = jax.linearize(of_moving, values, point)
    still = [jnp.zeros_like(value) for value in values]
    identity = jnp.eye(len(point))
    feedback = jax.vmap(lambda unit: linear(still, unit).proposal, out_axes=1)(identity)
    forcing = linear(changes, jnp.zeros_like(point)).proposal
    d_point = jnp.linalg.inv(identity - feedback) @ forcing
    return (point, best), (d_point, linear(changes, d_point))


_iterate.defjvp(_iterate_jvp, symbolic_zeros=True)
