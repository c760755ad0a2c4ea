"""The checks that follow each method of every filter, including a user's own."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from dajax._base.errors import InputError
from dajax.filters.beliefs import checked_for_finiteness, missing_attribute
from dajax.filters.safeguards.surfaces import confined, take_surfaces
from dajax.model import Measurement

METHODS = ("init", "predict", "update", "update_and_link")


def safeguarded(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wrap the filter's method of this name in the checks that hold for every filter.

    The method must return a `Belief`. One that is not finite gets a status, and an update may not
    move the estimate across the surface of an event.
    """
    if name not in METHODS or getattr(method, "is_safeguarded", False):
        return method
    signature = inspect.signature(method)

    def step(*args: Any, **keywords: Any) -> Any:
        return checked_for_finiteness(_require_belief(method(*args, **keywords), method))

    def update(*args: Any, **keywords: Any) -> Any:
        call = signature.bind(*args, **keywords)
        # A call without a `Measurement` is left to the method, which reports what is wrong.
        if len(call.args) < 3 or not isinstance(call.args[2], Measurement):
            return method(*args, **keywords)
        filter, before, measurement, *rest = call.args
        surfaces, measurement = take_surfaces(measurement)
        outcome = method(filter, before, measurement, *rest, **call.kwargs)
        _require_belief(outcome[0], method)
        belief, *others = confined(surfaces, before, tuple(outcome)) if surfaces else outcome
        return checked_for_finiteness(belief), *others

    wrapper: Any = functools.wraps(method)(update if name.startswith("update") else step)
    wrapper.is_safeguarded = True
    return wrapper


def _require_belief(belief: Any, method: Callable[..., Any]) -> Any:
    name = missing_attribute(belief)
    if name:
        raise InputError(
            f"`{method.__qualname__}` must return a belief with `mean`, `chol` and `status`, "
            f"but {type(belief).__name__} has no `{name}`. Add it, as a field or a property."
        )
    return belief
