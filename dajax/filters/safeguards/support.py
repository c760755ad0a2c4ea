"""The refusal of a model whose bounds or likelihood a filter would ignore."""

from typing import Any

from dajax._base.errors import InputError
from dajax._base.programs.compiling import is_within_call
from dajax.model import Measurement, Model
from dajax.model.model import model_of


def require_support(filter: Any, model: Model) -> None:
    """Raise unless the filter declares that it takes all the parts that the model has."""
    name = type(filter).__name__
    if model.has_bounds and not filter.takes_bounds:
        raise InputError(
            f"{name} cannot keep to the model's `bounds`. Use `IEKF`, `MixtureFilter` or `smooth` "
            "with `iterations`, or leave the bounds out."
        )
    if model.sensor.has_likelihood and not filter.takes_likelihood:
        raise InputError(
            f"{name} needs the moments of the sensor's `noise`, but the sensor has a "
            "`log_likelihood` in its place. Use `IEKF`, `MixtureFilter` or `ParticleFilter`, or "
            "give the sensor a `noise`."
        )


def require_online_support(filter: Any, *args: Any) -> None:
    """Apply `require_support` to a user's own call of a method with these arguments.

    A call that another filter makes is not tested, because the outer filter answers for it.
    """
    if is_within_call():
        return
    for x in args:
        model = model_of(x) if isinstance(x, Measurement) and not x.confined else x
        if isinstance(model, Model):
            require_support(filter, model)
