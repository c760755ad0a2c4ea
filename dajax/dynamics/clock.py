"""Putting a model's functions on a clock, for the signals in dates that they call.

A function may close over such a signal, so the only way to find one is to call it. Where there is
none the functions stay as they are, and new dates do not recompile.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from dajax._base.arrays import Epoch
from dajax._base.calling import call_user
from dajax._base.compiling import compiled
from dajax.dynamics.base import Dynamics
from dajax.dynamics.event import Event
from dajax.dynamics.ode import ODE
from dajax.dynamics.signal import NoClockError, OnClock
from dajax.dynamics.transition import Transition

Owner = TypeVar("Owner")

_FUNCTIONS = {ODE: ("field", "diffusion"), Transition: ("step",), Event: ("condition", "jump")}


def dynamics_on_clock(dynamics: Owner, epoch: Epoch | None, x: ArrayLike, args: PyTree) -> Owner:
    """The dynamics whose time is the seconds from `epoch`. `x` is any state of theirs."""
    if epoch is None:
        return dynamics
    bare = _with_clock(dynamics, None)
    return _with_clock(bare, epoch) if needs_clock(_call_dynamics, bare, x, args) else bare


def event_on_clock(
    event: Event, epoch: Epoch | None, ode: ODE, x: ArrayLike, args: PyTree
) -> Event:
    if epoch is None or not needs_clock(_call_event, event, ode, x, args):
        return event
    return _with_clock(event, epoch)


@compiled("the model")  # for its cache
def needs_clock(call: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `call` meets a signal in dates."""
    try:
        jax.eval_shape(lambda: call(*arguments))
    except NoClockError:
        return True
    return False


def function_on_clock(function: Callable[..., Any], epoch: Epoch | None) -> Callable[..., Any]:
    """On this clock, or on none, in place of any that it was on."""
    function = function.function if isinstance(function, OnClock) else function
    return function if epoch is None else OnClock(function, epoch)


def _with_clock(owner: Any, epoch: Epoch | None) -> Any:
    if isinstance(owner, ODE) and owner.events:
        events = tuple(_with_clock(event, epoch) for event in owner.events)
        owner = eqx.tree_at(lambda ode: ode.events, owner, events)
    for name in next((v for kind, v in _FUNCTIONS.items() if isinstance(owner, kind)), ()):
        where = operator.attrgetter(name)
        if callable(old := where(owner)) and (new := function_on_clock(old, epoch)) is not old:
            owner = eqx.tree_at(where, owner, new)
    return owner


def _call_dynamics(dynamics: Dynamics, x: Array, args: PyTree) -> None:
    t = jnp.zeros(())
    if not isinstance(dynamics, ODE):
        dynamics.move(x, t, t, args)
        return
    dynamics.rate(t, x, args)
    if callable(dynamics.diffusion):
        call_user(dynamics.diffusion, "`diffusion`", t, *dynamics.parameters.split(x, args))
    for event in dynamics.events:
        _call_event(event, dynamics, x, args)


def _call_event(event: Event, ode: ODE, x: Array, args: PyTree) -> None:
    for function in (event.condition, event.jump):
        if function is not None:
            call_user(function, "An event", jnp.zeros(()), *ode.parameters.split(x, args))
