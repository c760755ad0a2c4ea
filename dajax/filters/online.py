"""What makes a filter's methods fit to be called by hand."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx

from dajax._base.checks import as_scalar, known
from dajax._base.errors import InputError, NumericalError, Status
from dajax.dynamics.base import as_noise
from dajax.model import Measurement
from dajax.model.model import require_model

Method = TypeVar("Method", bound=Callable[..., Any])


def online(method: Method) -> Method:
    """Check a method's arguments, compile it once for all numbers, and raise if its belief failed.

    Under a trace nothing is raised, and the belief's `status` tells.
    """
    signature, compiled = inspect.signature(method), eqx.filter_jit(method)

    @functools.wraps(method)
    def checked(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        given = {name: _CHECKS[name](x, name) for name, x in given.items()}
        if "prior" in given:
            given["self"].check(given["model"], given["prior"])
        result = compiled(*given.values())
        belief = result if hasattr(result, "status") else result[0]
        if (code := known(belief.status)) is not None and code:
            status = Status(int(code))
            what = f"{type(given['self']).__name__}.{method.__name__}"
            raise NumericalError(f"{what} failed: {status.advice}.", status)
        return result

    return cast(Method, checked)


def _require_belief(belief: Any, name: str) -> Any:
    if not hasattr(belief, "status"):
        raise InputError(
            f"`{name}` must be what `init` or `predict` returned, or the first of what `update` "
            f"returned, not {type(belief).__name__}."
        )
    return belief


def _require_measurement(measurement: Any, name: str) -> Measurement:
    if not isinstance(measurement, Measurement):
        raise InputError(
            f"`{name}` must be `model.measurement(time, value)`, not {type(measurement).__name__}."
        )
    return measurement


_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    "self": lambda filter, _: filter,
    "model": require_model,
    "prior": as_noise,
    "belief": _require_belief,
    "t0": as_scalar,
    "t1": as_scalar,
    "measurement": _require_measurement,
}
