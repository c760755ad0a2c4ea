"""The clock of a model's functions: the date of its zero, and whether their signals share it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import Status, status_if
from dajax._base.inputs.arrays import Epoch
from dajax._base.inputs.calling import call_user
from dajax._base.programs.user_code import holds_code, holds_users_function
from dajax._base.results.labels import with_fields
from dajax._base.types import Time
from dajax._jaxpr.interpreter import Values, bind, callee, walk
from dajax._jaxpr.tracing import trace
from dajax.dynamics.base import Dynamics
from dajax.dynamics.event import Event
from dajax.dynamics.ode import ODE
from dajax.dynamics.signal import OnClock
from dajax.dynamics.transition import Transition

Owner = TypeVar("Owner")

_FUNCTIONS = {ODE: ("field", "diffusion"), Transition: ("step",), Event: ("condition", "jump")}
_LOG_KNOTS = 100


def on_clock(owner: Owner, epoch: Epoch | None) -> Owner:
    """The dynamics, or the event, whose time is the seconds from `epoch`."""
    if epoch is None:
        return owner
    names = next((names for kind, names in _FUNCTIONS.items() if isinstance(owner, kind)), ())
    fields: dict[str, Any] = {
        name: function_on_clock(getattr(owner, name), epoch) for name in names
    }
    if isinstance(owner, ODE):
        fields["events"] = tuple(on_clock(event, epoch) for event in owner.events)
    return with_fields(owner, **fields)


def function_on_clock(function: Callable[..., Any], epoch: Epoch) -> Callable[..., Any]:
    """A user's function on this clock, in place of any that it was on."""
    function = function.function if isinstance(function, OnClock) else function
    return OnClock(function, epoch) if holds_code(function) else function


def clock_status(
    dynamics: Dynamics,
    x: Float[Array, " n"],
    times: Float[Array, " count"],
    args: PyTree,
    sensor: Callable[[Time, Array], Any] | None = None,
) -> Int[Array, ""]:
    """`OTHER_CLOCK` if a run over these times reads some signal only far outside its knots.

    It calls every function of the model, so a program that starts with it learns all the traces
    that it needs before it has done any costly work.
    """
    if not holds_users_function((dynamics, sensor)):  # the functions of dajax read no signal
        return jnp.int32(Status.OK)

    def call_all(t: Time, x: Array) -> Any:
        return _call_functions(dynamics, t, x, args), sensor and sensor(t, x)

    jaxpr, consts, _ = trace(call_all, times[0], x)
    if not _reads_signal(jaxpr) or jaxpr.effects:
        return jnp.int32(Status.OK)
    readings: dict[int, tuple[Array, list[Array]]] = {}

    def apply(eqn: JaxprEqn, operands: Values) -> Values:
        if eqn.primitive.name != "jit":
            return bind(eqn, *operands)
        if eqn.params["name"] == "knots_passed":
            knots, asked = operands
            readings.setdefault(id(knots), (knots, []))[1].append(jnp.ravel(asked))
        return walk(callee(eqn).jaxpr, callee(eqn).consts, operands, apply)

    # A signal that is read at a function of the state is a table, and NaN exempts it.
    for t in (times.min(), times.max()):
        walk(jaxpr, consts, [t, jnp.full_like(x, jnp.nan)], apply)
    missed = [_misses(knots, jnp.concatenate(asked)) for knots, asked in readings.values()]
    return status_if(jnp.array(missed, bool).any(), Status.OTHER_CLOCK)


def _call_functions(dynamics: Dynamics, t: Time, x: Array, args: PyTree) -> list[Array]:
    if isinstance(dynamics, Transition):
        return [dynamics.next_state(t, x, args, jnp.ones(()))]
    if not isinstance(dynamics, ODE):
        return []
    functions = [("`diffusion`", dynamics.diffusion)]
    for event in dynamics.events:
        functions += [
            ("An event's `condition`", event.condition),
            ("An event's `jump`", event.jump),
        ]
    given = (t, *dynamics.parameters.split(x, args))
    others = [call_user(f, what, *given) for what, f in functions if callable(f)]
    return [dynamics.rate(t, x, args, jnp.ones(())), *others]


def _reads_signal(jaxpr: Any) -> bool:
    calls = [eqn for eqn in jaxpr.eqns if eqn.primitive.name == "jit"]
    return any(x.params["name"] == "knots_passed" or _reads_signal(callee(x)) for x in calls)


def _misses(knots: Float[Array, " K"], times: Float[Array, " count"]) -> Bool[Array, ""]:
    """Whether all the times lie on one side of the knots, and far from them."""
    gap = jnp.maximum(knots[0] - times.max(), times.min() - knots[-1])
    length = knots[-1] - knots[0]
    # A few knots may be a schedule, whose last value is meant to last.
    allowed = jnp.maximum(length, jnp.ptp(times)) * max(_LOG_KNOTS / len(knots), 1.0)
    return (length > 0) & (gap > allowed)
