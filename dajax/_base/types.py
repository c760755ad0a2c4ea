"""Names for what users pass. The functions of `checks` turn each into an array."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

ScalarLike: TypeAlias = float | ArrayLike
"""One real number: Python's, NumPy's or JAX's, traced or not."""

Numbers: TypeAlias = ArrayLike | Sequence[Any] | np.typing.ArrayLike
"""An array of real numbers, or anything that NumPy reads as one, such as a pandas column."""

TimeLike: TypeAlias = ScalarLike | datetime.date | datetime.timedelta | np.datetime64
"""A time: a number, a duration, or a date if the times that go with it are dates."""

Time: TypeAlias = Float[Array, ""]
"""A time, in the units of the dynamics."""

Args: TypeAlias = PyTree
"""A model's constants: any pytree, passed to its functions as `args`."""

StateFunction: TypeAlias = Callable[[Any, Any, Any], Numbers]
"""A JAX function of `(t, x, args)`: a time, a state `[n]` and the model's constants."""


Device: TypeAlias = Any
"""One of `jax.local_devices()`. JAX gives its class no name that a type checker accepts."""
