"""Putting a model's functions on a clock, for the signals in dates that they may call."""

from collections.abc import Callable
from typing import Any, TypeVar

from dajax._base.arrays import Epoch
from dajax._base.labels import with_fields
from dajax._base.user_code import holds_code
from dajax.dynamics.event import Event
from dajax.dynamics.ode import ODE
from dajax.dynamics.signal import OnClock
from dajax.dynamics.transition import Transition

Owner = TypeVar("Owner")

_FUNCTIONS = {ODE: ("field", "diffusion"), Transition: ("step",), Event: ("condition", "jump")}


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
