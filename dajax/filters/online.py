"""The checks and the compilation that let a filter's methods be called one row at a time."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from dajax._base.errors import InputError, NumericalError, Status, without_detail
from dajax._base.inputs.checks import as_scalar, known
from dajax._base.inputs.samplers import in_numpyro_model
from dajax._base.programs.compiling import compiled, is_within_call
from dajax.distributions.anchored import on_space
from dajax.dynamics.event import event_at_fault
from dajax.filters.base import HasStatus
from dajax.filters.beliefs import as_prior, missing_attribute, replaced
from dajax.filters.error_state import ErrorBelief, ErrorState
from dajax.filters.kalman import GaussianBelief
from dajax.filters.safeguards.methods import safeguarded
from dajax.filters.safeguards.support import require_online_support
from dajax.model import Measurement
from dajax.model.model import require_model

Method = TypeVar("Method", bound=Callable[..., Any])

_BACKWARDS = (
    "`t1` is before `t0`, but a `Transition`, or a `noise` that each interval adds, cannot be run "
    "backwards. A `Tracker` with a `window` takes a late measurement."
)


def online(method: Method) -> Method:
    """Check a method's arguments, compile it once for all numbers, and raise if its belief failed.

    Under a trace nothing is raised, and the caller must check the belief's `status`.
    """
    signature = inspect.signature(method)
    guarded = safeguarded(method, method.__name__)
    on_vectors = compiled("the filter")(guarded)

    @compiled("the filter")
    def on_errors(filter: Any, *args: Any) -> Any:
        return getattr(ErrorState(filter), method.__name__)(*args)

    @functools.wraps(guarded)
    def checked(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        given = {name: _CHECKS[name](x, name) for name, x in given.items()}
        require_online_support(*given.values())
        if "prior" in given:
            given["self"].check(given["model"], given["prior"])
            given["prior"] = on_space(given["prior"], given["model"].space)
        result = (on_errors if _has_space(given) else on_vectors)(*given.values())
        belief = result[0] if isinstance(result, tuple) else result
        code = known(belief.status) if isinstance(belief, HasStatus) else None
        # A sampler's draw may fail, and is then rejected by its status.
        if code is not None and code and not in_numpyro_model():
            status = Status(int(code))
            if status == Status.INVALID_INPUT and given.get("t1", 0) < given.get("t0", 0):
                raise InputError(_BACKWARDS)
            what = f"{type(given['self']).__name__}.{method.__name__}"
            events = given["model"].dynamics.declared_events if "model" in given else ()
            cause = event_at_fault(events, belief.status) or f"{status.advice}."
            raise NumericalError(f"{what} failed: {cause}", status)
        if code is None and isinstance(belief, HasStatus) and not is_within_call():
            # Under the user's own trace, the status must compare equal to a plain `Status`.
            plain = replaced(belief, lambda x: x.status, without_detail(belief.status)) or belief
            return (plain, *result[1:]) if isinstance(result, tuple) else plain
        return result

    return cast(Method, checked)


def _has_space(given: dict[str, Any]) -> bool:
    """Whether a call is on a `Space`. Raises if its belief and its model disagree on that."""
    has_space = isinstance(given.get("belief"), ErrorBelief)
    if "model" not in given:
        return has_space
    if "belief" in given and has_space != (given["model"].space is not None):
        raise InputError("`belief` comes from a model with another `space`. Start it with `init`.")
    return given["model"].space is not None


def _require_belief(belief: Any, name: str) -> Any:
    if missing_attribute(belief):
        raise InputError(
            f"`{name}` must be what `init` or `predict` returned, or the first of what `update` "
            f"returned, not {type(belief).__name__}."
        )
    if any(base.__module__.startswith("dajax.") for base in type(belief).__mro__):
        return belief
    # A compiled program would get only a stand-in for a user's own class, without its attributes.
    return GaussianBelief(belief.mean, belief.chol, belief.status)


def _require_measurement(measurement: Any, name: str) -> Measurement:
    if not isinstance(measurement, Measurement):
        raise InputError(
            f"`{name}` must be `model.measurement(time, value)`, not {type(measurement).__name__}."
        )
    return measurement


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "self": lambda filter, _: filter,
    "model": require_model,
    "prior": as_prior,
    "belief": _require_belief,
    "t0": as_scalar,
    "t1": as_scalar,
    "measurement": _require_measurement,
}
