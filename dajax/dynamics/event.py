"""`Event`: a surface on which the state is reset, or the field changes form."""

import zlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from dajax._base.checks import as_function, known
from dajax._base.errors import KINDS, InputError, Status, status_of_event
from dajax._base.types import StateFunction

# The lines of the user's code that a status can name, by the number that stands for each.
_LINES: dict[int, str] = {}


class Event(eqx.Module):
    """What happens where `condition(t, x, args)` crosses zero.

    Maps of any order, and derivatives, include the change in the time of crossing. To first order
    that is the saltation matrix, `J + (f_after - J @ f_before) @ g_x / (dg/dt)`, where J is the
    Jacobian of `jump` and g the condition.

    Args:
        condition: A JAX function that gives one number.
        jump: A JAX function `(t, x, args)` that gives the state just after, `[n]`. Without it, the
            event marks a surface on which the field changes form.
        direction: 1 for crossings upwards only, -1 for downwards only, and 0 for both.

    Example:
        ```python
        bounce = dj.Event(lambda t, x, args: x[0], lambda t, x, args: x * jnp.array([1, -0.9]), -1)
        ball = dj.ODE(lambda t, x, args: jnp.array([x[1], -9.8]), events=[bounce])
        assert dj.flow(ball, [1.0, 0.0], 0.0, 1.0, order=1).constant[0] > 0
        ```
    """

    condition: StateFunction
    jump: StateFunction | None
    direction: int = eqx.field(static=True)
    _name: str = eqx.field(static=True)

    def __init__(
        self, condition: StateFunction, jump: StateFunction | None = None, direction: int = 0
    ) -> None:
        self.condition = as_function(condition, "condition")
        self.jump = None if jump is None else as_function(jump, "jump")
        if direction not in (-1, 0, 1):
            raise InputError(f"`direction` must be 1, -1 or 0, not {direction!r}.")
        self.direction, self._name = int(direction), _name_of(condition)


def _name_of(function: Any) -> str:
    while isinstance(function, jax.tree_util.Partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return "" if name == "<lambda>" else name


def as_events(events: Any) -> tuple[Event, ...]:
    events = [events] if isinstance(events, Event) else events
    if not isinstance(events, Sequence) or not all(isinstance(x, Event) for x in events):
        raise InputError(
            f"`events` must be a list of `Event(condition, jump)`, not {events!r:.60}."
        )
    return tuple(events)


def status_of_line(failed: Bool[Array, ""], line: str) -> Int[Array, ""]:
    """The status of a run that crossed a switch which cannot be followed.

    It holds a hash of the line in place of an event's index, so a program that was compiled by
    another process names the same line.
    """
    number = 2**20 + zlib.crc32(line.encode()) % (2**31 // KINDS - 2**21)
    _LINES[number] = line
    return status_of_event(failed, Status.INTEGRATION_FAILED, jnp.int32(number))


def event_at_fault(events: Sequence[Event], status: Int[Array, "..."]) -> str:
    """A sentence on the first failure in `status`, if a named event or a switch caused it."""
    codes = known(status)
    if codes is None or not codes.any():
        return ""
    failure = Status(int(codes[codes != 0][0]))
    if failure.event in _LINES:
        return (
            f"The path crosses a point where the field is not smooth, at {_LINES[failure.event]}, "
            "and the result cannot be carried across it to this order. If that is a loop, declare "
            "its switch with an `Event` or `jump_times`. If it is a root or a quotient of "
            "something that vanishes there, round it off, as in `jnp.sqrt(v @ v + 1e-6)`, write a "
            "jump with `jnp.sign`, or lower the order."
        )
    names = [event._name for event in events]
    if failure.event is None or not any(names[failure.event : failure.event + 1]):
        return ""
    return f"At the event `{names[failure.event]}`: {failure.advice}."
