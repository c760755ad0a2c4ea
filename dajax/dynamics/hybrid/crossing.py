"""Carrying a Taylor series of the state through an event.

The path itself is already on the surface, but its neighbours, which the series stands for, reach
it earlier or later. Hénon's trick brings each onto it: with the guard g as the independent
variable, `dz/dg = f / (dg/dt)` is integrated to zero. There the state is reset, and the same step,
with the time in place of g and the new field, brings them all back to the path's own time.

To first order this is the saltation matrix. The path moves by no more than its rounding, to the
side of the surface on which the field has the form that is wanted.

A guard is a function of z, the state followed by the time, that is positive until its event or
switch happens. The mode says which side of each guard's surface the state is on.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_of_event
from dajax._base.trees import tree_where
from dajax._jaxpr.tracing import trace
from dajax.dynamics.hybrid.guards import BAND, Guards, GuardValues, HybridMode, too_many_surfaces
from dajax.dynamics.hybrid.lyapunov import Lyapunov
from dajax.dynamics.solvers.bulirsch_stoer import unit_step
from dajax.taylor.rules import push, push_jaxpr
from dajax.taylor.series import Series

# The orders of derivatives that may be taken of a series, beyond its own.
_SPARE_ORDERS = 6


class Declared(NamedTuple):
    """The declared events, which are the first guards.

    Attributes:
        directions: The direction of each.
        jumps: For each, the z just after as a function of z, or None.
        terminal: Whether the last one ends the integration.
    """

    directions: tuple[int, ...]
    jumps: tuple[Callable[[Array], Array] | None, ...]
    terminal: bool


class Crossing(NamedTuple):
    """The result of passing a guard.

    Attributes:
        z: The series of the state and the time, just after an event or, if it is `final`, at it.
        event: The index of the declared event that happened, or a negative number.
    """

    z: Series
    mode: HybridMode
    event: Int[Array, ""]
    final: Bool[Array, ""]
    status: Int[Array, ""]


def first_mode(guards: Guards, declared: Declared, z: Array) -> HybridMode:
    """Choose the mode at the start of an interval.

    A state on a surface takes the side that it moves to. The exception is a reset with a direction,
    whose surface the state is exactly on. It takes the side before, so that the reset happens.
    """
    z = lax.stop_gradient(z)
    cells = guards.cells(z)
    mode = HybridMode(cells, jnp.zeros_like(cells))
    count = len(declared.directions)
    if not count:
        return mode
    value, rate, _, tolerance = (x[:count] for x in guards.read(z, mode))
    own = cells[:count]
    before = -guards.interval.direction * jnp.array(declared.directions, float)
    resets = jnp.array([jump is not None for jump in declared.jumps]) & (before != 0)
    # A reset at a given time has happened at the end of the interval before.
    of_state = guards.gradients(z, cells)[:count, :-1] * guards.smooth(z)[None, :-1]
    timed = (guards.gradients(z, cells)[:count, -1] != 0) & ~of_state.any(axis=1)
    own = jnp.where(resets & (value == 0) & ~timed, before, own)
    if declared.terminal:  # a start on the section, to within the tolerance, is no crossing
        arriving = (value[-1] <= tolerance[-1]) & (rate[-1] < 0)
        own = own.at[-1].set(jnp.where(arriving, -1, 1) * cells[count - 1])
    return mode._replace(cells=cells.at[:count].set(own))


def cross(
    guards: Guards,
    declared: Declared,
    lyapunov: Lyapunov | None,
    z: Series,
    mode: HybridMode,
    reading: GuardValues,
    curvature: Float[Array, " guards"],
    reached: Bool[Array, " guards"],
) -> Crossing:
    """Pass the first of the `reached` guards. z holds the state, the time, and any covariance."""
    count = len(declared.directions)
    sign = guards.interval.direction
    size = len(z.value) - (lyapunov.size**2 if lyapunov else 0)

    def of_guards(values: Sequence[float], rest: float) -> Array:
        """Extend values for the declared events to all the guards, with `rest` for the others."""
        return jnp.array([*values, *[rest] * (len(reached) - count)], float)

    # An event's cell is its side of zero, and its direction is in forward time.
    firing = of_guards(declared.directions, jnp.nan) * mode.cells * sign <= 0
    resets = firing & (of_guards([jump is not None for jump in declared.jumps], 0) > 0)
    ending = firing & (jnp.arange(len(reached)) == count - 1) & declared.terminal
    # Of several guards, the terminal event goes first, then resets, then other events.
    j = jnp.argmax(reached * (1 + firing * 1 + resets * 2 + ending * 4))
    value, rate, rounding, tolerance = (x[j] for x in reading)
    final = ending[j]
    resetting = resets[j] & ~ending[j]
    sliding = mode.bands[j] > 0

    # A guard may also jump across zero, which leaves no time of crossing to vary.
    sudden = sliding | (jnp.abs(value) > 4 * rounding + tolerance)
    # A path is tangent if its guard's parabola turns within the tolerance of the surface. Only a
    # transversal crossing has a time that varies smoothly with the neighbours.
    tangent = ~sudden & (rate**2 <= 2 * jnp.abs(curvature[j]) * tolerance)
    varies = ~sudden & ~tangent & (rate < 0)
    grazing = firing[j] & tangent & (resetting | final | (curvature[j] > 0))

    def to_side(z: Array, mode: HybridMode, target: Array, wanted: Array) -> Array:
        """The shift, along the path but in the guard's own variables, that gives it this value."""
        gradient = guards.gradients(z, mode.cells)[j]
        motion = jnp.where(gradient != 0, guards.field(z, mode), 0.0)
        time = (target - guards.distances(z, mode.cells)[j]) / (gradient @ motion)
        return lax.stop_gradient(jnp.where(wanted & jnp.isfinite(time), time * motion, 0.0))

    def jump(z: Array) -> Array:
        """Apply the reset of guard j, if it has one that is due."""
        maps = [lambda z: z, *(jump or (lambda z: z) for jump in declared.jumps)]
        return lax.switch(jnp.where(resetting, j + 1, 0), maps, z) if any(declared.jumps) else z

    # The path's own way through, which fixes the mode after it.
    # `back` undoes any overshoot before the reset, and `over` then moves a state that is still
    # heading into the surface to its far side.
    point = lax.stop_gradient(z.value[:size])
    back = to_side(point, mode, rounding / 2, ~sudden & (value <= 0))
    landed = jump(point + back)
    inside = guards.read(landed, mode)
    stuck = (jnp.abs(inside.value[j]) <= 4 * rounding) & (inside.rate[j] < 0)
    over = to_side(landed, mode, -rounding, stuck & ~sliding & ~final)
    new, chatters = _next_mode(guards, landed + over, mode, j, reading, varies | tangent)
    chatters &= ~resetting & ~final

    # The reset, which also carries any covariance through the saltation matrix.
    def through(w: Array) -> Array:
        after = jump(w[:size]) + over
        if lyapunov is None:
            return after
        slope = jax.jacfwd(jump)(w[:size])
        before = guards.field(w[:size], mode)
        normal = guards.gradients(w[:size], mode.cells)[j]
        delay = jnp.where(varies, normal / jnp.where(varies, normal @ before, 1.0), 0.0)
        saltation = slope + jnp.outer(guards.field(after, new) - slope @ before, delay)
        return jnp.append(after, lyapunov.transformed(w[size:], saltation))

    # The first stage projects onto the surface and resets. The second returns to the path's time.
    def stage(z: Series, first: Array) -> tuple[Series, None]:
        now = tree_where(first, mode, new)

        def surface(w: Array) -> Array:
            return jnp.where(first, guards.distances(w[:size], mode.cells)[j], w[size - 1])

        def field(w: Array) -> Array:
            own = functools.partial(guards.field, mode=now)
            return own(w) if lyapunov is None else lyapunov.rate(own, w)

        z = _project(z, surface, field, varies & (first | ~final))
        passed = push(through, z)
        return tree_where(first & ~final, passed, z), None

    z = Series(z.value.at[:size].add(back), z.terms)
    z, _ = lax.scan(stage, z, jnp.array([True, False]))
    if declared.terminal:  # the last of the way, which is within rounding
        z = Series(z.value + to_side(point + back, mode, jnp.zeros(()), final & varies), z.terms)
    event = jnp.where(j < count, j, -1)
    status = first_failure(
        status_of_event(grazing, Status.GRAZING, event),
        status_of_event(resetting & (sign < 0), Status.IRREVERSIBLE, event),
        status_of_event(chatters, Status.CHATTERING, event),
    )
    return Crossing(z, new, jnp.where(firing[j], event, -1), final, status)


def _project(
    z: Series, surface: Callable[[Array], Array], field: Callable[[Array], Array], wanted: Array
) -> Series:
    """Hénon's step: each neighbour of the path, moved along `field` to the path's `surface`."""
    level = push(surface, z)
    offset = Series(level.value - lax.stop_gradient(level.value), level.terms)

    def rate(w: Array, offset: Array) -> Array:
        motion = field(w)
        speed = jnp.where(wanted, jax.jvp(surface, (w,), (motion,))[1], 1.0)
        return jnp.where(wanted, -offset * motion / speed, 0.0)

    jaxpr, consts, _ = trace(rate, z.value, offset.value)
    return unit_step(
        lambda y: push_jaxpr(jaxpr, consts, [y, offset])[0], z, z.order + _SPARE_ORDERS
    )


def _next_mode(
    guards: Guards, z: Array, mode: HybridMode, j: Array, before: GuardValues, met: Array
) -> tuple[HybridMode, Bool[Array, ""]]:
    """The mode at z, just after guard j, and whether the state would chatter on its surface."""
    index = jnp.arange(len(mode.cells))
    count = guards.declared
    bands = jnp.where(index == j, 0.0, mode.bands)
    # Another event on the same surface keeps its side, and so still has its turn.
    near = jnp.abs(guards.distances(z, mode.cells)) <= 4 * before.rounding
    kept = ((index < count) & (index != j) & near) | (bands > 0)
    cells = jnp.where(kept, mode.cells, guards.cells(z))
    after = guards.read(z, HybridMode(cells, bands))
    band = BAND * (after.tolerance + before.rounding[j] * (index == j))
    # If the field on the new side pushes back onto the surface, the state slides along it.
    on = (jnp.abs(after.value) <= after.tolerance + 4 * before.rounding) & (cells != mode.cells)
    returning = met & on & (after.rate * guards.interval.length < -after.tolerance)
    if guards.may_slide:
        bands = jnp.where(returning & guards.slides, band, bands)
    new = HybridMode(cells, bands)
    return new, (returning[j] & (j < count)) | too_many_surfaces(new)
