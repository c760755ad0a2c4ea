"""From an `ODE` to the system that is integrated: a smooth one if it can be, or else a hybrid."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from dajax._base.inputs.calling import call_for_vector
from dajax._base.types import Time
from dajax._jaxpr.tracing import opened, trace
from dajax.dynamics.event import Event
from dajax.dynamics.hybrid.flow import Equations, Hybrid
from dajax.dynamics.hybrid.monitor import Monitor
from dajax.dynamics.noise.lyapunov import Curved
from dajax.dynamics.signal import knots_passed
from dajax.dynamics.solvers.integration import Outcome
from dajax.dynamics.solvers.structure import structure_of
from dajax.dynamics.switches.finding import Switches
from dajax.dynamics.switches.identities import rewritten
from dajax.spaces import Space
from dajax.spaces.space import is_flat
from dajax.taylor.series import Series

if TYPE_CHECKING:
    from dajax.dynamics.ode import ODE

Rate = Callable[[Time, Array], Array]


class Form(NamedTuple):
    """A field's `Structure`, and what to check on each step along it."""

    positions: int
    autonomous: bool
    monitor: Monitor | None


def form_of(jaxpr: Any, consts: Sequence[Any], x: Array, switches: Switches | None = None) -> Form:
    """The form of a field that was traced as a function of `(t, x)`."""
    structure = structure_of(jaxpr, len(x))
    monitor = Monitor.of(switches or Switches(jaxpr), consts, x)
    return Form(structure.positions, structure.autonomous, monitor)


def _declares_jumps(ode: "ODE") -> bool:
    return bool(ode.events) or ode.jump_times is not None


def is_smooth(ode: "ODE", jaxpr: Any) -> bool:
    """Whether an ODE declares no jump, and a function of `(t, x)` from it has no switch."""
    return not _declares_jumps(ode) and Switches(jaxpr).smooth


def integrate(
    ode: "ODE", rate: Rate, y: Series, size: int, t0: Time, t1: Time, args: PyTree
) -> Outcome:
    """Carry y, the state's `size` entries and then any constants, along `rate`."""
    jaxpr, consts, _ = trace(rate, jnp.zeros(()), y.value)
    switches = Switches(jaxpr)
    if _declares_jumps(ode) or not switches.smooth:
        return hybrid(ode, rate, y.value, size, args).advance(y, len(y.value), t0, t1)
    form = form_of(jaxpr, consts, y.value, switches)
    return ode.integrator(form).along(jaxpr, consts, y, t0, t1)


def hybrid(
    ode: "ODE",
    rate: Rate,
    y: Array,
    size: int,
    args: PyTree,
    terminal: Event | None = None,
    unit: Array | None = None,
    second_order: bool = False,
    space: Space | None = None,
) -> Hybrid:
    """The system of `integrate`. With a `unit`, it also carries the diffusion's covariance."""
    events = ode.events if terminal is None else (*ode.events, terminal)

    def of_event(function: Any, what: str, count: int, why: str, t: Time, y: Array) -> Array:
        return call_for_vector(function, what, count, why, t, *ode.parameters.split(y[:size], args))

    def equations(t: Time, y: Array) -> Equations:
        why = "the one number that crosses zero"
        conditions = [of_event(e.condition, "An event's `condition`", 1, why, t, y) for e in events]
        return Equations(
            rate=rate(t, y),
            conditions=jnp.concatenate([jnp.zeros(0), *conditions]),
            source=jnp.zeros((0, 0))
            if unit is None
            else ode.diffusion_at(t, y[:size], args, space),
            breaks=jnp.int32(0) if ode.jump_times is None else knots_passed(ode.jump_times, t),
        )

    def reset(event: Event) -> Any:
        def jump(t: Time, y: Array) -> Array:
            own = size - ode.parameters.size
            after = of_event(event.jump, "An event's `jump`", own, "the state after it", t, y)
            return jnp.concatenate([after, y[own:]])

        return None if event.jump is None else opened(jump, jnp.zeros(()), y)

    jaxpr, consts, _ = trace(equations, jnp.zeros(()), y)
    opaque = ode.jump_times is not None
    switches = Switches(jaxpr, opaque)
    while switches.hidden:  # one identity may make way for another
        simpler = functools.partial(rewritten, jaxpr, list(consts), switches.graph)
        jaxpr, consts, _ = trace(simpler, jnp.zeros(()), y)
        switches = Switches(jaxpr, opaque)
    autonomous = structure_of(trace(rate, jnp.zeros(()), y)[0], len(y)).autonomous
    autonomous &= unit is None or not callable(ode.diffusion)
    integrator = ode.integrator(Form(0, autonomous, Monitor.of(switches, consts, y)))
    if unit is not None:
        tolerance = dataclasses.replace(ode.tolerance, covariance=size - ode.parameters.size)
        integrator = dataclasses.replace(integrator, tolerance=tolerance)
    return Hybrid(
        switches=switches,
        consts=list(consts),
        directions=tuple(event.direction for event in events),
        jumps=tuple(map(reset, events)),
        integrator=integrator,
        max_events=ode.max_events,
        unit=unit,
        second_order=second_order,
        terminal=terminal is not None,
        curved=None if is_flat(space) else Curved.of(space, ode.parameters.size, y),
    )


def has_surfaces(ode: "ODE", x: Array, args: PyTree) -> bool:
    """Whether paths may meet different events, which no Taylor map of one of them can show."""
    if ode.events:
        return True
    switches = Switches(trace(lambda t, x: ode.rate(t, x, args), jnp.zeros(()), x)[0])
    return bool(switches.watched or switches.hidden)
