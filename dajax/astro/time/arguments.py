"""Conversion of arguments that are durations or switches. `epoch.as_epoch` converts dates."""

import datetime
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import Dates, read, read_as_given

Duration: TypeAlias = ArrayLike | datetime.timedelta
"""Seconds, or durations of Python, NumPy or pandas."""


def as_seconds(value: Any, name: str, unit: float = 1.0) -> np.ndarray:
    """Convert numbers or durations to seconds.

    Args:
        value: Numbers, or durations of Python, NumPy, pandas or astropy.
        name: The argument's name, for errors.
        unit: The seconds that a plain number of 1 stands for.

    Returns:
        Seconds, in the shape of `value`.
    """
    if type(value) in (int, float):
        return np.asarray(unit * value)
    try:
        if hasattr(value, "to_value"):  # NumPy would drop the unit of astropy's quantities
            return np.asarray(value.to_value("s"), float)
        given, _ = read_as_given(value, name)
        numbers = read(given, name)
        if not isinstance(numbers, Dates) and numbers.dtype.kind in "biuf":
            return numbers.astype(float) * (1.0 if given.dtype.kind == "m" else unit)
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must be a number or a duration, not {value!r:.80}")


def as_duration(value: Any, name: str, unit: float = 1.0) -> float:
    """Convert one number or duration to seconds, as `as_seconds` does."""
    seconds = as_seconds(value, name, unit)
    if seconds.ndim:
        raise InputError(f"`{name}` must be one number or duration, but has shape {seconds.shape}")
    return float(seconds)


def as_switch(value: Any, name: str, model: str | None = None) -> Any:
    """Check an argument that is on or off. Text such as "no" would otherwise count as true.

    Args:
        value: True or False. The numbers 1 and 0, and None, are taken as these.
        name: The argument's name, for errors.
        model: The name of a model that may stand in place of True.

    Returns:
        True, False or `model`.
    """
    if isinstance(value, str) and value == model:
        return model
    if value is None or (np.ndim(value) == 0 and not isinstance(value, str) and value in (0, 1)):
        return bool(value)
    choices = f"True, False or {model!r}" if model else "True or False"
    raise InputError(f"`{name}` is {value!r}; use {choices}")
