"""Integrating a Taylor series of the state, and the derivative of that flow.

A derivative by a few numbers comes from the variational equations (`sensitivity`), at the price of
a column for each. One by many comes from the adjoint (`adjoint`). Both serve both of JAX's modes.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from dajax._base.errors import Status, first_failure, nan_if_failed, status_if
from dajax._base.types import Time
from dajax._jaxpr.autodiff.linear import MOST_COLUMNS
from dajax._jaxpr.autodiff.tangents import changing, no_change
from dajax._jaxpr.cpu.hints import computed_once, most_of_lanes
from dajax._jaxpr.cpu.hoisting import without_look_ups
from dajax._jaxpr.cpu.lanes import in_lanes, lanes_for
from dajax._jaxpr.interpreter import Values, run_plain
from dajax._jaxpr.tracing import trace
from dajax.dynamics.hybrid.location import Locator, Stop, Watch
from dajax.dynamics.hybrid.monitor import Checks, Monitor, Monitored, total_order
from dajax.dynamics.hybrid.schedule import Interval
from dajax.dynamics.solvers.adjoint import by_adjoint
from dajax.dynamics.solvers.blocks import block_width, run_in_blocks
from dajax.dynamics.solvers.bulirsch_stoer import GraggBulirschStoer
from dajax.dynamics.solvers.control import (
    MOST_WATCHED,
    Controller,
    EqualSteps,
    Tolerance,
    with_probes,
    without_probes,
)
from dajax.dynamics.solvers.diffrax_solver import DiffraxSolver, has_adjoint
from dajax.dynamics.solvers.pulses import may_hold_pulse
from dajax.dynamics.solvers.sensitivity import OpenField, by_columns
from dajax.dynamics.solvers.stepping import Field, Loop, Progress
from dajax.taylor.rules import push_jaxpr
from dajax.taylor.series import Series, total

Outcome = tuple[Series, Any]

_STEPS_OVER_A_PULSE = 128


class Integrator(eqx.Module):
    """How to integrate: `ODE`'s settings, and what is known of the field.

    Attributes:
        positions: As in `Structure`.
        first_step: The share of the interval to try first.
        forced: Whether the field may depend on the time in a way that a step could pass over.
        longest_step: The largest share of the interval that a step may take, if there is a limit.
        fewer_steps: If this is a part of an interval, its share of the fixed `steps`.
        watch: The guards to stop at. With these, the status comes with the `Stop`.
        directions: How many of the series' are wanted, if the field can take any few at a time.
        monitor: What to check on each step, of a field that is not smooth everywhere.
    """

    tolerance: Tolerance
    solver: diffrax.AbstractSolver | None
    steps: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    positions: int = eqx.field(static=True)
    first_step: Float[ArrayLike, ""]
    forced: bool = eqx.field(static=True, default=False)
    longest_step: Float[Array, ""] | None = None
    fewer_steps: Float[Array, ""] | None = None
    watch: Watch | None = None
    directions: int = eqx.field(static=True, default=0)
    monitor: Monitor | None = None

    def __call__(self, field: Field, y0: Series, t0: Time, t1: Time) -> Outcome:
        """The series at `t1`, NaN if the status is not OK. `y0` comes from `with_probes`."""
        t0 = jnp.asarray(t0, float)
        t1 = jnp.asarray(t1, float)
        jaxpr, consts, structure = trace(field, t0, y0)

        def opened(consts: Sequence[Array], t: Array, y: Series) -> Series:
            return jax.tree.unflatten(structure, run_plain(jaxpr, consts, [t, *jax.tree.leaves(y)]))

        settings = self._wary_of_pulses(lambda t: opened(consts, t, y0), t0, t1)
        return _solve(opened, Problem.of(settings, list(consts), y0, t0, t1))

    def along(self, jaxpr: Any, consts: Sequence[Any], y0: Series, t0: Time, t1: Time) -> Outcome:
        """The same, for any series and a field of `(t, x)` that has been traced."""
        t0 = jnp.asarray(t0, float)
        t1 = jnp.asarray(t1, float)
        run, consts = without_look_ups(jaxpr, list(consts))
        closed = jax.make_jaxpr(run)(consts, [t0, y0.value])

        @jax.jit  # so that it is expanded once for each shape
        def field(consts: Sequence[Array], t: Array, y: Series) -> Series:
            return push_jaxpr(closed.jaxpr, closed.consts, [*consts, t, y], held=True)[0]

        start = y0.dense() if self.steps else with_probes(y0.dense())
        settings = self._wary_of_pulses(lambda t: run(consts, [t, y0.value]), t0, t1)
        settings = dataclasses.replace(settings, directions=0 if y0.by_monomial else y0.directions)
        end, status = _solve(field, Problem.of(settings, consts, start, t0, t1))
        return without_probes(end, y0.directions), status

    def _wary_of_pulses(self, rate: Callable[[Time], Any], t0: Time, t1: Time) -> "Integrator":
        """These settings, with short steps if `rate` may hold a narrow pulse in the interval."""
        suspect = may_hold_pulse(rate, t0, t1) if self.forced and not self.steps else None
        if suspect is None:
            return self
        longest = jnp.where(suspect, 1 / min(_STEPS_OVER_A_PULSE, self.max_steps / 2), 1.0)
        first = jnp.minimum(self.first_step, longest)
        return dataclasses.replace(self, first_step=first, longest_step=longest)

    def method(self) -> GraggBulirschStoer | DiffraxSolver:
        if self.solver is None:
            return GraggBulirschStoer(self.positions, None if self.steps else self.tolerance)
        return DiffraxSolver.of(self.solver, self.tolerance, adaptive=not self.steps)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    value: Any


class Problem(NamedTuple):
    """An initial value problem but for its field, as a pytree of arrays alone.

    Attributes:
        consts: What the field closed over.
        arrays: Those of the `Integrator`.
        static: The rest of it.
    """

    consts: Values
    y0: Series
    t0: Time
    t1: Time
    arrays: Any
    static: _Static

    @staticmethod
    def of(settings: Integrator, consts: Values, y0: Series, t0: Time, t1: Time) -> "Problem":
        arrays, static = eqx.partition(settings, eqx.is_array)
        return Problem(consts, y0, t0, t1, arrays, _Static(static))

    @property
    def settings(self) -> Integrator:
        return eqx.combine(self.arrays, self.static.value)

    def time(self, fraction: Array) -> Time:
        return self.t0 + fraction * (self.t1 - self.t0)

    def loop(self, field: OpenField) -> Loop:
        settings = self.settings
        fixed = settings.steps
        watch = settings.watch
        count = fixed if settings.fewer_steps is None else settings.fewer_steps
        adaptive = Controller(settings.first_step, settings.longest_step)
        most = fixed or settings.max_steps
        control = adaptive if count is None else EqualSteps(count)
        if watch is not None:
            control = Locator(adaptive, watch, count)
            most = (fixed or 0) + settings.max_steps
        if settings.monitor is not None and settings.monitor.serves(total_order(self.y0)):
            interval = Interval(self.t0, self.t1)
            order = total_order(self.y0)
            rtol = settings.tolerance.rtol
            control = Monitored(
                control, settings.monitor, interval, order, not fixed, not watch, rtol
            )

        def rate(fraction: Array, y: Series) -> Series:
            return field(self.consts, self.time(fraction), y)

        return Loop(settings.method(), control, rate, self.t1 - self.t0, most)

    def outcome(self, end: Progress) -> Outcome:
        """An interval of no length leaves the series as it is, whatever the field."""
        instant = self.t1 == self.t0
        gave_up = end.halted | (end.start < 1)
        stop: Any = end.control
        checks = stop if isinstance(stop, Checks) else None
        stop = checks.inner if checks else stop
        if watching := isinstance(stop, Stop):
            stop = stop._replace(reached=stop.reached & ~instant)
            gave_up &= ~stop.reached.any()
        stayed_finite = stop.finite if watching else jnp.asarray(stop)
        status = first_failure(
            checks.failure(gave_up) if checks else 0,
            status_if(gave_up & stayed_finite, Status.INTEGRATION_FAILED),
            status_if(gave_up | ~jnp.isfinite(end.y.value).all(), Status.NOT_FINITE),
        )
        sound = computed_once(nan_if_failed(status))
        y1 = jax.tree.map(lambda y0, y: jnp.where(instant, y0, y * sound), self.y0, end.y)
        status = jnp.where(instant, jnp.int32(0), status)
        return y1, (status, stop) if watching else status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(field: OpenField, problem: Problem) -> Outcome:
    settings = problem.static.value
    directions = settings.directions if settings.solver is None else 0

    def solve(problem: Problem, lanes: int = 1) -> Outcome:
        loop = problem.loop(field)
        if width := block_width(problem.y0, directions, lanes):
            return problem.outcome(run_in_blocks(loop, problem.y0, directions, width))
        end = lax.while_loop(
            lambda now: most_of_lanes(loop.unfinished(now)),
            lambda now: loop.advance(now)[0],
            loop.begin(problem.y0),
        )
        return problem.outcome(end)

    lanes = lanes_for(sum(x.size for x in jax.tree.leaves(problem.y0)))
    return in_lanes(solve, lanes, tailored=solve if directions > MOST_WATCHED else None)(problem)


def _solve_jvp(field: OpenField, primals: Any, tangents: Any) -> tuple[Outcome, Any]:
    (problem,) = primals
    (change,) = tangents
    consts, y0, t0, t1 = problem[:4]
    d_consts = changing(change.consts)
    (d_t0, d_t1) = changing([change.t0, change.t1])
    d_y0 = changing([change.y0.value, *change.y0.terms])
    if d_t0 is not None:  # a later start is an earlier state
        rate = field(consts, t0, y0)
        d_y0 = [total([d, -r * d_t0]) for d, r in zip(d_y0, (rate.value, *rate.terms), strict=True)]
    states = y0.value.size if jax.tree.leaves(d_y0) else 0
    count = states + sum(d.size for d in jax.tree.leaves(d_consts))

    def solve(field: OpenField, consts: Values, y0: Series) -> Outcome:
        return _solve(field, problem._replace(consts=consts, y0=y0))

    if count > MOST_COLUMNS and has_adjoint(problem.settings.solver):
        (y1, status), d_y1 = by_adjoint(_solve, field, problem, (d_consts, d_y0))
    elif count:
        (y1, status), d_y1 = by_columns(solve, field, (consts, t0, y0), (d_consts, d_y0))
    else:
        y1, status = _solve(field, problem)
        d_y1 = jax.tree.map(jnp.zeros_like, y1)
    if d_t1 is not None:
        if isinstance(status, tuple):  # where it stopped on a surface, the time is a constant
            d_t1 = d_t1 * ~status[1].reached.any()
        d_y1 = jax.tree.map(lambda d, rate: d + rate * d_t1, d_y1, field(consts, t1, y1))
    return (y1, status), (d_y1, jax.tree.map(no_change, status))


_solve.defjvp(_solve_jvp, symbolic_zeros=True)
