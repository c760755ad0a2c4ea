"""The clock of a model's functions: the date of its zero, and whether their signals share it.

A model's time is a number, and a `Signal` has samples at times called knots. If the two count from
different zeros, the signal is read far outside its knots and silently gives its end value.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import Status, status_if
from dajax._base.inputs.arrays import ClockOrigin
from dajax._base.programs.user_code import holds_code, holds_users_function
from dajax._base.types import Time
from dajax._jaxpr.interpreter import Values, bind, callee, walk
from dajax._jaxpr.tracing import trace
from dajax.dynamics.base import Dynamics
from dajax.dynamics.event import Event
from dajax.dynamics.signal import OnClock

Owner = TypeVar("Owner", bound=Dynamics | Event)

# A signal with this many knots is taken to be a log, whose last value is not meant to last.
_LOG_KNOTS = 100


def on_clock(owner: Owner, epoch: ClockOrigin | None) -> Owner:
    """Copy the dynamics, or an event, so that their time is the seconds from `epoch`."""
    if epoch is None:
        return owner
    return cast(Owner, owner.map_functions(lambda function: function_on_clock(function, epoch)))


def function_on_clock(function: Callable[..., Any], epoch: ClockOrigin) -> Callable[..., Any]:
    """Put a user's function on this clock, in place of any clock that it was on."""
    function = function.function if isinstance(function, OnClock) else function
    return OnClock(function, epoch) if holds_code(function) else function


def clock_status(
    dynamics: Dynamics,
    x: Float[Array, " n"],
    times: Float[Array, " count"],
    args: PyTree,
    sensor: Callable[[Time, Array], Any] | None = None,
) -> Int[Array, ""]:
    """Give `OTHER_CLOCK` if, at these times, some signal is read only far outside its knots."""
    traced = trace_functions(dynamics, times[0], x, args, sensor)
    # The check evaluates the functions, so it is skipped if they have side effects.
    if traced is None or not _reads_signal(traced[0]) or traced[0].effects:
        return jnp.int32(Status.OK)
    jaxpr, consts = traced
    # For each signal, its knots and the times at which it is read.
    readings: dict[int, tuple[Array, list[Array]]] = {}

    def apply(eqn: JaxprEqn, operands: Values) -> Values:
        """Evaluate an equation, and record it if it is a signal's call of `knots_passed`."""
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


def trace_functions(
    dynamics: Dynamics,
    t: Time,
    x: Float[Array, " n"],
    args: PyTree,
    sensor: Callable[[Time, Array], Any] | None = None,
) -> tuple[Any, Sequence[Any]] | None:
    """Trace all of a model's functions into one jaxpr of `(t, x)`, with its constants.

    A compiled function calls this first, so that all of the user's code is traced before any
    costly work is done. The result is None if the user wrote none of the functions.
    """
    if not holds_users_function((dynamics, sensor)):
        return None

    def call_all(t: Time, x: Array) -> Any:
        return dynamics.call_functions(t, x, args), sensor and sensor(t, x)

    return trace(call_all, t, x)[:2]


def _reads_signal(jaxpr: Any) -> bool:
    """Whether a jaxpr, or any that it calls, looks up a signal by `knots_passed`."""
    calls = [eqn for eqn in jaxpr.eqns if eqn.primitive.name == "jit"]
    return any(x.params["name"] == "knots_passed" or _reads_signal(callee(x)) for x in calls)


def _misses(knots: Float[Array, " K"], times: Float[Array, " count"]) -> Bool[Array, ""]:
    """Whether all the times lie on one side of the knots, and far from them."""
    gap = jnp.maximum(knots[0] - times.max(), times.min() - knots[-1])
    length = knots[-1] - knots[0]
    # A few knots may be a schedule, whose last value is meant to last.
    allowed = jnp.maximum(length, jnp.ptp(times)) * max(_LOG_KNOTS / len(knots), 1.0)
    return (length > 0) & (gap > allowed)
