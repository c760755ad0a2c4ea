"""`Observations`: measured data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dajax._base.checks import as_floats, known, require_positive
from dajax._base.errors import InputError


class Observations(eqx.Module):
    """Rows of measurements. Slicing picks rows.

    Args:
        times: The time of each row, never decreasing. Rows may share a time.
        values: `[T, m]`, or `[T]` for a single quantity. NaN marks what was not measured.
        std: `[T, m]`, or anything that broadcasts to it: standard deviations that replace the
            sensor's. The sensor's correlations, and the shape of its distribution, are kept.
            NaN leaves the sensor's own.
        context: A pytree of arrays with a row for each time, such as stations or weather.
    """

    times: Float[Array, " T"]
    values: Float[Array, "T m"]
    std: Float[Array, "T m"] | None
    context: PyTree

    def __init__(self, times: Any, values: Any, std: Any = None, context: PyTree = None) -> None:
        self.times = as_times(times)
        values, count = as_floats(values, "values", allow_nan=True), len(self.times)
        if values.ndim not in (1, 2) or len(values) != count or values.size == 0:
            raise InputError(
                f"`values` must have shape [{count}, m], a row for each of the {count} times, but "
                f"has shape {values.shape}."
            )
        self.values = values if values.ndim == 2 else values[:, None]
        self.std = None if std is None else as_std(std, self.values.shape)
        self.context = as_context(context, count)

    def __len__(self) -> int:
        return self.times.shape[-1]

    def __getitem__(self, rows: Any) -> "Observations":
        if isinstance(rows, int | np.integer):
            rows = slice(range(len(self))[rows], range(len(self))[rows] + 1)
        rows = np.asarray(rows) if isinstance(rows, list) else rows
        picked = jax.tree.map(lambda x: x[rows], (self.times, self.values, self.std, self.context))
        return Observations(*picked)


def as_times(times: Any) -> Float[Array, " T"]:
    times = as_floats(times, "times")
    if times.size == 0:
        raise InputError("`times` is empty: there must be at least one observation.")
    if times.ndim != 1:
        raise InputError(f"`times` must be a vector, but has shape {times.shape}.")
    numbers = known(times)
    if numbers is not None and (falls := np.flatnonzero(np.diff(numbers) < 0)).size:
        i = falls[0]
        raise InputError(
            f"`times` must not decrease, but goes from {numbers[i]} to {numbers[i + 1]} at row "
            f"{i + 1}. Sort the rows by time."
        )
    return times


def as_std(std: Any, shape: tuple[int, ...]) -> Float[Array, "T m"]:
    std = as_floats(std, "std", allow_nan=True)
    require_positive(std, "std", or_zero=True)
    try:
        return jnp.broadcast_to(std[:, None] if (*std.shape, 1) == shape else std, shape)
    except ValueError:
        raise InputError(f"`std` must have shape {shape}, but has shape {std.shape}.") from None


def as_context(context: PyTree, count: int) -> PyTree:
    def convert(path: Any, leaf: Any) -> Array:
        name = "context" + jax.tree_util.keystr(path)
        try:
            numbers = known(leaf)
            array = jnp.asarray(leaf if numbers is None else numbers)
        except (TypeError, ValueError):
            raise InputError(f"`{name}` must hold numbers; number the things it names.") from None
        if array.shape[:1] != (count,):
            raise InputError(f"`{name}` must have {count} rows, but has shape {array.shape}.")
        return array

    def is_column(node: Any) -> bool:
        return isinstance(node, list) and not any(hasattr(x, "shape") and x.shape for x in node)

    return jax.tree.map_with_path(convert, context, is_leaf=is_column)
