"""The flow of a hybrid system: smooth pieces, joined at breaks in time and at events.

One loop takes the pieces in turn. Each pass integrates to the next break or until a guard stops
it, and then passes that guard. So a program's size does not depend on how many there are.

A break is a time at which the field is known in advance to change. A guard is a function that is
positive until an event or a switch of the state happens, and the mode says which side of each the
state is on. Throughout, z is the state followed by the time.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import (
    Status,
    first_failure,
    nan_if_failed,
    status_if,
    status_of_event,
    status_of_line,
)
from dajax._base.trees import tree_where
from dajax._base.types import Time
from dajax._jaxpr.autodiff.jacobian import WhileLoop, by_jacobian
from dajax._jaxpr.autodiff.tangents import beside
from dajax._jaxpr.contexts import forward_only
from dajax._jaxpr.interpreter import Values
from dajax._jaxpr.tracing import opened, trace
from dajax.dynamics.hybrid.crossing import Crossing, Declared, cross, first_mode
from dajax.dynamics.hybrid.definition import Equations, Hybrid
from dajax.dynamics.hybrid.derivatives import (
    CheapGradient,
    count_derivatives,
    pull_back,
    with_cheap_gradient,
)
from dajax.dynamics.hybrid.guards import Guards, GuardValues, HybridMode
from dajax.dynamics.hybrid.location import Stop, Watch, on_surface
from dajax.dynamics.hybrid.pieces import Pieces
from dajax.dynamics.hybrid.schedule import Piece, Ties, TimeSpan, next_piece, with_value
from dajax.dynamics.solvers.problem import Solved
from dajax.dynamics.solvers.structure import structure_of
from dajax.dynamics.switches.nonsmooth import CellKind, Operand, line_of
from dajax.taylor.series import Series


def advance(
    system: Hybrid, y: Series, size: int, t0: Time, t1: Time
) -> tuple[Series, Int[Array, ""]]:
    """Integrate to `t1` a series that holds `size` states and then any covariance.

    With a terminal event the result is the series of the state and the time there.
    """
    arrays, static = eqx.partition(system, eqx.is_array)

    # The field's derivatives are needed to this order. A covariance needs its Jacobian.
    own_order = y.order
    if system.diffusion is not None and system.columns is None:
        own_order += 1 + system.diffusion.second_order

    def pieces(inputs: Any) -> Pieces:
        arrays, y, interval = inputs
        return Pieces(eqx.combine(arrays, static), interval, size, y)

    def solve(inputs: Any, derivatives: float, loop: WhileLoop) -> tuple[Series, Array]:
        """Integrate so that JAX may take this many derivatives of the result."""
        own = pieces(inputs)
        if system.needs_guards(own_order + derivatives):
            return _Integration(own.system, own.interval, size, derivatives > 0).solve(own.y, loop)
        return own.one_by_one(loop, differentiated=True) if derivatives else own.value()[0]

    def run(inputs: Any, differentiated: bool, loop: WhileLoop) -> tuple[Series, Array]:
        """Integrate with no more guards than the derivatives that JAX is taking need."""
        if not differentiated:
            return solve(inputs, 0, loop)
        if loop is lax.while_loop:  # forward mode, whose derivatives are all in progress
            return solve(inputs, max(count_derivatives(inputs), 1), loop)
        # A loop that can be reversed may be differentiated again later, any number of times.
        if system.needs_guards(own_order + 1):
            return solve(inputs, math.inf, loop)
        leaves, form = jax.tree.flatten(inputs)

        def cotangents(leaves: Values, moving: Values, steps: Array, last: Series) -> Values:
            """The gradient, by the adjoint of the one loop over all the steps where that serves."""
            own = pieces(form.unflatten(leaves))
            # The leaves are the system's arrays, the series, and the two times.
            changing = beside(moving, leaves)[: len(jax.tree.leaves(arrays))]
            if any(moving[-2:]) or not own.is_reversible(changing):
                return pull_back(lambda x: solve(form.unflatten(x), 1, loop), leaves, moving, last)
            totals, first = own.cotangents(changing, steps, last)
            return beside(moving, [*totals, *jax.tree.leaves(first), None, None])

        flow = CheapGradient(
            lambda leaves: pieces(form.unflatten(leaves)).value(),
            cotangents,
            lambda leaves: solve(form.unflatten(leaves), math.inf, loop),
        )
        return with_cheap_gradient(flow, leaves)

    times = TimeSpan(jnp.asarray(t0, float), jnp.asarray(t1, float))
    if forward_only.value and not system.needs_guards(math.inf):  # JAX can differentiate this loop
        return pieces((arrays, y.dense(), times)).one_by_one(lax.while_loop, differentiated=True)
    # JAX cannot reverse a while loop. `by_jacobian` supplies the derivative, and a loop to use.
    return by_jacobian(run, (arrays, y.dense(), times))


class _LoopState(NamedTuple):
    """The state of the loop over the pieces.

    Attributes:
        z: The series of the state, the time and any covariance.
        sizes: The largest size so far of each state, which scales the guards' tolerances.
        mode: The side of each surface that the state is on.
        ties: The breaks in time that are still to be passed at the present time.
        events: How many declared events have happened.
        passes: How many passes in a row have made no headway.
        final: Whether the terminal event has happened.
    """

    z: Series
    sizes: Float[Array, " n"]
    mode: HybridMode
    ties: Ties | None
    events: Int[Array, ""]
    passes: Int[Array, ""]
    done: Bool[Array, ""]
    final: Bool[Array, ""]
    status: Int[Array, ""]


@dataclasses.dataclass
class _Integration:
    """One integration in which the solver stops at surfaces."""

    system: Hybrid
    interval: TimeSpan
    size: int
    differentiated: bool

    def solve(self, y: Series, loop: WhileLoop) -> tuple[Series, Int[Array, ""]]:
        """Take passes until the interval ends, a terminal event happens, or a pass fails."""
        z = self._with_time(y, self.interval.t0)
        zero = jnp.int32(0)
        no = jnp.bool_(False)
        piece = self._piece(z, ties=None)
        ties = None
        sizes = self._sizes(piece, z, jnp.zeros(self.size))
        mode = first_mode(self._guards(piece, sizes), self._declared, z.value[: self.size + 1])
        if piece.ties is not None:
            ties = piece.ties._replace(waiting=jnp.zeros_like(piece.ties.waiting))
        start = _LoopState(
            z, sizes, mode, ties, events=zero, passes=zero, done=no, final=no, status=zero
        )
        end = loop(lambda state: ~state.done & (state.status == 0), self._pass, start)
        status = end.status
        if self.system.terminal:
            status = first_failure(status, status_if(~end.final, Status.NO_CROSSING))
        y = end.z if self.system.terminal else self._without_time(end.z)
        return jax.tree.map(lambda x: x * nan_if_failed(status), y), status

    def _pass(self, state: _LoopState) -> _LoopState:
        """Integrate one piece, or the part of it before a guard."""
        z = state.z
        t = state.z.value[self.size]
        system = self.system
        piece = self._piece(z, state.ties)
        # Pieces and switches that make no headway are limited as a solver's steps are.
        brief = jnp.abs(piece.end - t) <= 4 * self.interval.resolution
        state = self._guarded_pass(state, piece, brief)
        endless = state.passes > system.integrator.max_steps
        return state._replace(
            status=first_failure(state.status, status_if(endless, Status.INTEGRATION_FAILED))
        )

    def _guarded_pass(self, state: _LoopState, piece: Piece, brief: Array) -> _LoopState:
        """Integrate until the piece ends or a guard stops the solver, and pass that guard."""
        system = self.system
        z = state.z
        t = state.z.value[self.size]
        sizes = self._sizes(piece, z, state.sizes)
        guards = self._guards(piece, sizes)
        point, span = lax.stop_gradient((z.value[: self.size + 1], jnp.abs(piece.end - t)))
        mode = state.mode
        # A break in time may have moved the operand of a watched switch to another cell.
        if system.switches.timed and system.switches.watched:
            kept = (jnp.arange(len(mode.cells)) < len(system.directions)) | (mode.bands > 0)
            mode = HybridMode(jnp.where(kept, mode.cells, guards.cells(point)), mode.bands)
        # Move off any surface that the state is exactly on, and find the guards that are due now.
        shift = guards.off_the_surfaces(point, mode)
        z = Series(z.value.at[: self.size + 1].add(shift), z.terms)
        start = guards.read(point + shift, mode)
        due = on_surface(
            start._replace(rate=start.rate * self.interval.length), self.interval.share(span)
        )
        due &= self.interval.length > 0

        # An event that is due at once gets a span of no length. So does a piece that has none,
        # though the shift may have moved the time.
        t = lax.stop_gradient(z.value[self.size])
        end = jnp.where(due.any(), t, jnp.where(span == 0, with_value(piece.end, t), piece.end))
        z, report = self._integrate(piece, z, end, guards, mode, start)
        stop = report.stop._replace(reached=report.stop.reached & report.stopped)
        # The solver gives the guards' rates by the share of the span. Convert them to the time.
        scale = jnp.where(due.any(), 1.0, jnp.maximum(span, 1e-100))
        reading = tree_where(due.any(), start, stop.reading)
        reading = reading._replace(rate=reading.rate / scale)
        # A condition that is NaN has no sign to change, so its event would never happen.
        ends = lax.stop_gradient((point, z.value[: self.size + 1]))
        conditions = [Equations(*piece.function(x[-1], x[:-1])).conditions for x in ends]
        undefined = status_if(jnp.isnan(jnp.concatenate(conditions)).any(), Status.NOT_FINITE)
        status = first_failure(report.status, *self._singular_failures(stop), undefined)
        reached = (due | stop.reached) & (status == 0)

        def on_event() -> Crossing:
            curvature = jnp.where(due.any(), 0.0, stop.curvature / scale**2)
            lyapunov = system.lyapunov(piece, self.interval)
            return cross(guards, self._declared, lyapunov, z, mode, reading, curvature, reached)

        # Pass the guard that was reached, if there is one.
        none = Crossing(z, mode, event=jnp.array(-1), final=jnp.bool_(False), status=jnp.int32(0))
        after = lax.cond(reached.any(), on_event, lambda: none)
        events = state.events + (after.event >= 0)
        many = status_of_event(events > system.max_events, Status.TOO_MANY_EVENTS, after.event)
        ties = piece.ties
        if ties is not None and state.ties is not None:  # the break has not been reached
            waiting = jnp.where(reached.any(), state.ties.waiting, ties.waiting)
            ties = ties._replace(waiting=waiting)
        # The guard's shift may have taken the time past the piece's end.
        now = after.z.value[self.size]
        sign = self.interval.direction
        past = reached.any() & ~after.final & (sign * (now - piece.end) > 0)
        now = jnp.where(past, lax.stop_gradient(piece.end), now)
        return _LoopState(
            z=Series(after.z.value.at[self.size].set(now), after.z.terms),
            sizes=sizes,
            mode=after.mode,
            ties=ties,
            events=events,
            passes=jnp.where(reached.any() | brief, state.passes + (after.event < 0), 0),
            done=jnp.where(reached.any(), after.final, piece.last),
            final=after.final,
            status=first_failure(status, after.status, many),
        )

    @property
    def _declared(self) -> Declared:
        jumps = tuple(jump and functools.partial(_in_z, jump) for jump in self.system.jumps)
        return Declared(self.system.directions, jumps, self.system.terminal)

    @functools.cached_property
    def _guard_owners(self) -> Int[np.ndarray, " guards"]:
        """The index of each guard's watched switch, or -1 for a declared event."""
        switches = self.system.switches

        def guards(t: Array, x: Array) -> list[Array]:
            operands = switches.operands(self.system.consts, t, x, list(switches.watched))
            return [jnp.zeros(operand.guards) for operand in operands]

        shapes = jax.eval_shape(guards, jnp.zeros(()), jnp.zeros(self.size))
        counts = [len(self.system.directions), *(x.size for x in shapes)]
        return np.repeat(np.arange(len(counts)) - 1, counts)

    def _singular_failures(self, stop: Stop) -> list[Array]:
        """Fail at a singular switch if higher derivatives are needed than can cross it."""
        failures = []
        for i, (key, surface) in enumerate(self.system.switches.watched.items()):
            if surface.singular:
                met = (stop.reached & (self._guard_owners == i)).any()
                failed = met & (stop.order > surface.highest_order(guarded=True))
                failures.append(status_of_line(failed, line_of(key)))
        return failures

    def _integrate(
        self,
        piece: Piece,
        z: Series,
        end: Time,
        guards: Guards,
        mode: HybridMode,
        start: GuardValues,
    ) -> Solved:
        """Integrate one smooth span, at whose start the guards have the values `start`."""
        t = z.value[self.size]
        y = self._without_time(z)
        system = self.system
        field = functools.partial(guards.field, mode=mode) if guards.may_slide else None
        rate = system.rate_within(piece, self.size, self.interval, field)
        jaxpr, consts, _ = trace(rate, t, y.value)
        first, last, span = lax.stop_gradient((t, end, end - t))

        def read(s: Array, x: Array) -> GuardValues:
            reading = guards.read(jnp.append(x, jnp.where(s < 1, first + s * span, last)), mode)
            return reading._replace(rate=reading.rate * jnp.abs(span))

        start = start._replace(rate=start.rate * jnp.abs(span))
        point = lax.stop_gradient(z.value[: self.size + 1])
        straight = lax.stop_gradient(guards.straight_for(point, mode, span))
        # A guard may depend on the time where the field does not.
        structure = structure_of(jaxpr, len(y.value))._replace(autonomous=False)
        settings = dataclasses.replace(
            system.integrator_for(structure, span, self.interval),
            monitor=system.monitor and system.monitor.beside_guards(),
            watch=Watch(opened(read, t, point[:-1]), start, straight, self.size),
        )
        moved, report = settings.along(jaxpr, consts, y, t, end)
        short = jnp.where(report.stop.fraction < 1, t + report.stop.fraction * span, end)
        end = jnp.where(report.stopped, lax.stop_gradient(short), end)
        return self._with_time(moved, end), report

    def _piece(self, z: Series, ties: Ties | None) -> Piece:
        """The piece that starts at the time in z."""
        system = self.system
        t = z.value[self.size]
        x = z.value[: self.size]
        arguments = (system.consts, self.interval, t, x, ties, self.differentiated)
        return next_piece(system.switches, *arguments)

    def _sizes(self, piece: Piece, z: Series, before: Array) -> Float[Array, " n"]:
        """The largest size so far of each state, or of its rate times the interval's length."""
        point = z.value[: self.size + 1]
        change = jnp.nan_to_num(piece.smooth(point)[:-1] * self.interval.length)
        return lax.stop_gradient(jnp.abs(jnp.stack([before, point[:-1], change])).max(axis=0))

    def _guards(self, piece: Piece, sizes: Float[Array, " n"]) -> Guards:
        """The guards within a piece: the declared events, and then the watched switches."""
        switches = self.system.switches
        consts = self.system.consts

        def operands(z: Array) -> list[Operand]:
            declared = Operand(CellKind.ZERO, Equations(*piece.function(z[-1], z[:-1])).conditions)
            return [
                declared,
                *switches.operands(consts, z[-1], z[:-1], list(switches.watched), piece.held),
            ]

        tolerance = self.system.integrator.tolerance
        # The default `atol` suits a state of size one, and would blur the surfaces of a small one.
        # A state that has shown no size yet takes that of the others.
        sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(), 1.0))
        return Guards(
            operands,
            piece.smooth,
            self.interval,
            tolerance,
            jnp.minimum(sizes, 1.0) if tolerance.own_scale else 1.0,
            len(self.system.directions),
            # A declared event's owner is -1, which picks the last entry: it never slides.
            np.array([*(x.jumps for x in switches.watched.values()), False])[self._guard_owners],
        )

    def _with_time(self, y: Series, t: Time) -> Series:
        """Insert the time after the state, with no Taylor terms."""

        def insert(x: Array, row: Array) -> Array:
            return jnp.concatenate([x[: self.size], row[None], x[self.size :]])

        return Series(insert(y.value, t), tuple(insert(x, jnp.zeros_like(x[0])) for x in y.terms))

    def _without_time(self, z: Series) -> Series:
        return jax.tree.map(lambda x: jnp.concatenate([x[: self.size], x[self.size + 1 :]]), z)


def _in_z(jump: Callable[[Array, Array], Array], z: Array) -> Array:
    """Apply an event's jump to z, the state followed by the time."""
    return jnp.append(jump(z[-1], z[:-1]), z[-1])
