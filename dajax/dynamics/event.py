"""`Event`: a surface on which the state is reset, or the field changes form."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
from jaxtyping import Array, Int

from dajax._base.errors import InputError, Status
from dajax._base.inputs.checks import as_function, known
from dajax._base.results.labels import with_fields
from dajax._base.types import StateFunction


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
        self.direction = int(direction)
        self._name = _name_of(condition)

    def map_functions(self, change: Callable[[Any], Any]) -> Self:
        """Replace the condition and the jump.

        Args:
            change: Gives the replacement of a function.

        Returns:
            A copy of this event.
        """
        jump = None if self.jump is None else change(self.jump)
        return with_fields(self, condition=change(self.condition), jump=jump)


def _name_of(function: Any) -> str:
    """The name of a function, for error messages. It is empty for a lambda."""
    while isinstance(function, jax.tree_util.Partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return "" if name == "<lambda>" else name


def as_events(events: Any) -> tuple[Event, ...]:
    """Validate the `events` argument, which may also be a single event."""
    events = [events] if isinstance(events, Event) else events
    if not isinstance(events, Sequence) or not all(isinstance(x, Event) for x in events):
        raise InputError(
            f"`events` must be a list of `Event(condition, jump)`, not {events!r:.60}."
        )
    return tuple(events)


def event_at_fault(events: Sequence[Event], status: Int[Array, "..."]) -> str:
    """Describe the first failure in `status` if a named event caused it, or say nothing."""
    codes = known(status)
    if codes is None or not codes.any():
        return ""
    failure = Status(int(codes[codes != 0][0]))
    names = [event._name for event in events]
    # A status carries the index of its event. The slice is empty if that is not one of these.
    if failure.event is None or not any(names[failure.event : failure.event + 1]):
        return ""
    return f"At the event `{names[failure.event]}`: {failure.advice}."
