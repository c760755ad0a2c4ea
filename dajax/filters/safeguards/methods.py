"""The checks that follow each method of every filter, including a user's own."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from dajax._base.errors import InputError, Status
from dajax.filters.beliefs import checked_for_finiteness, missing_attribute, with_failure
from dajax.filters.safeguards.branches import is_of_other_branch
from dajax.filters.safeguards.consider import as_schmidt
from dajax.filters.safeguards.support import require_online_support
from dajax.filters.safeguards.surfaces import confined, surfaces_at
from dajax.filters.safeguards.wraps import sensor_wrapped
from dajax.model import Measurement, Model
from dajax.model.model import model_of

METHODS = ("init", "predict", "update", "update_and_link")


def safeguarded(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wrap the filter's method of this name in the checks that hold for every filter.

    The method must return a `Belief`. One that is not finite gets a status, and so does one whose
    row is the wrap of an undeclared angle. An update may not move the estimate across the surface
    of an event, nor use a row from the other side of its jump, nor learn a consider parameter.
    """
    if name not in METHODS or getattr(method, "is_safeguarded", False):
        return method
    signature = inspect.signature(method)

    def step(*args: Any, **keywords: Any) -> Any:
        require_online_support(*args, *keywords.values())
        return checked_for_finiteness(_require_belief(method(*args, **keywords), method))

    def update(*args: Any, **keywords: Any) -> Any:
        call = signature.bind(*args, **keywords)
        # A call without a `Measurement` is left to the method, which reports what is wrong.
        if len(call.args) < 3 or not isinstance(call.args[2], Measurement):
            return method(*args, **keywords)
        filter, before, measurement, *rest = call.args
        require_online_support(filter, measurement)
        model = _model_to_enforce(measurement)
        surfaces = surfaces_at(model, measurement.time, measurement.chart) if model else []
        considers = model is not None and bool(model.dynamics.parameters.held)
        if surfaces or considers:
            # An update that is nested in this one must leave both to it.
            measurement = dataclasses.replace(measurement, confined=True)
        skipped = is_of_other_branch(surfaces, before, measurement)
        if skipped is not None:
            measurement = measurement.without(skipped)
        outcome = method(filter, before, measurement, *rest, **call.kwargs)
        _require_belief(outcome[0], method)
        if model and considers:
            outcome = as_schmidt(filter, model, measurement.time, before, tuple(outcome))
        outcome = confined(surfaces, before, tuple(outcome)) if surfaces else outcome
        belief, innovation, *links = outcome
        wrapped = sensor_wrapped(before, belief, measurement)
        if wrapped is not None:
            belief = with_failure(belief, wrapped, Status.UNDECLARED_ANGLE)
        if skipped is not None:
            residual = jnp.where(skipped, jnp.nan, innovation.residual)
            innovation = innovation._replace(residual=residual)
        return checked_for_finiteness(belief), innovation, *links

    wrapper: Any = functools.wraps(method)(update if name.startswith("update") else step)
    wrapper.is_safeguarded = True
    return wrapper


def _model_to_enforce(measurement: Measurement) -> Model | None:
    """The row's model, unless its events and consider parameters are left to another update."""
    model = model_of(measurement)
    # On a space that is the inner filter of the error coordinates, whose row has a chart.
    is_outer = model is not None and model.space is not None and measurement.chart is None
    return None if measurement.confined or is_outer else model


def _require_belief(belief: Any, method: Callable[..., Any]) -> Any:
    name = missing_attribute(belief)
    if name:
        raise InputError(
            f"`{method.__qualname__}` must return a belief with `mean`, `chol` and `status`, "
            f"but {type(belief).__name__} has no `{name}`. Add it, as a field or a property."
        )
    return belief
