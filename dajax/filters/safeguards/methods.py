"""What holds after each method of every filter, be it dajax's or a user's."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from dajax.filters.beliefs import checked_for_finiteness
from dajax.filters.safeguards.surfaces import confined, take_surfaces
from dajax.model import Measurement

METHODS = ("init", "predict", "update", "update_and_link")


def safeguarded(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    """The filter's method of this name, made to keep two promises.

    A belief that is not finite has a status, and an update respects the surfaces of events.
    """
    if name not in METHODS or getattr(method, "is_safeguarded", False):
        return method
    signature = inspect.signature(method)

    def step(*args: Any, **keywords: Any) -> Any:
        return checked_for_finiteness(method(*args, **keywords))

    def update(*args: Any, **keywords: Any) -> Any:
        call = signature.bind(*args, **keywords)
        if len(call.args) < 3 or not isinstance(call.args[2], Measurement):
            return method(*args, **keywords)
        filter, before, measurement, *rest = call.args
        surfaces, measurement = take_surfaces(measurement)
        outcome = method(filter, before, measurement, *rest, **call.kwargs)
        belief, *others = confined(surfaces, before, tuple(outcome)) if surfaces else outcome
        return checked_for_finiteness(belief), *others

    wrapper: Any = functools.wraps(method)(update if name.startswith("update") else step)
    wrapper.is_safeguarded = True
    return wrapper
