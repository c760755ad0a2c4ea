"""`Observations`: measured data."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import ClockOrigin, column_names, needs_reading
from dajax._base.inputs.calendar import calendar_of
from dajax._base.inputs.checks import (
    array_library,
    as_array,
    as_floats,
    epoch_of,
    known,
    on_host,
    require_positive,
)
from dajax._base.module import Module
from dajax._base.results.labels import NO_LABELS, Labels, with_fields
from dajax._base.types import Numbers
from dajax.distributions.gaussian import checked_covariance


class Observations(Module):
    """Rows of measurements. Slicing picks rows.

    Args:
        times: The time of each row, `[T]`, never decreasing. Rows may share a time. Durations
            become seconds. Dates become the seconds from the first, which is then the default `t0`.
        values: `[T, m]`, or `[T]` for a single quantity. NaN, a mask or a missing value marks what
            was not measured. The columns of a pandas table name the quantities.
        std: `[T, m]`, or anything that broadcasts to it: standard deviations that replace the
            sensor's. The sensor's correlations, and the shape of its distribution, are kept.
            NaN leaves the sensor's own. For a sensor with a `space`, this and `cov` have a column
            for each error coordinate.
        context: A pytree of arrays with a row for each time, such as stations or weather.
        cov: `[T, m, m]`, or one `[m, m]` for all: covariances that replace that of the sensor's
            Gaussian noise, in place of `std`. The entries of what was not measured may be NaN.

    Example:
        ```python
        data = dj.Observations([1.0, 2.0, 4.0], [[0.5, 0.1], [0.4, np.nan], [0.2, 0.3]])
        assert len(data[:2]) == 2
        ```
    """

    times: Float[Array, " T"]
    values: Float[Array, "T m"]
    std: Float[Array, "T m"] | None
    context: PyTree
    cov: Float[Array, "T m m"] | None
    _epoch: ClockOrigin | None = eqx.field(static=True)
    _labels: Labels = eqx.field(default=NO_LABELS, repr=False)

    def __init__(
        self,
        times: Numbers,
        values: Numbers,
        std: Numbers | None = None,
        context: PyTree = None,
        *,
        cov: Numbers | None = None,
    ) -> None:
        self._epoch = epoch_of(times, "times")
        self.times = as_times(times, self._epoch)
        self._labels = _labels(times, values)
        values = as_floats(values, "values", allow_nan=True)
        count = len(self.times)
        if values.ndim not in (1, 2) or len(values) != count or values.size == 0:
            raise InputError(
                f"`values` must have shape [{count}, m], a row for each of the {count} times, but "
                f"has shape {values.shape}."
            )
        self.values = values if values.ndim == 2 else on_host(lambda _, x: x[:, None], values)
        self.std = None if std is None else as_std(std, self.values.shape)
        if std is not None and cov is not None:
            raise InputError("Give the rows either `std` or `cov`, not both.")
        self.cov = None if cov is None else _as_covariances(cov, self.values)
        self.context = as_context(context, count, self._epoch)

    def __len__(self) -> int:
        return self.times.shape[-1]

    def __getitem__(self, rows: Any) -> "Observations":
        if isinstance(rows, int | np.integer):  # a single row keeps its axis
            index = range(len(self))[rows]
            rows = slice(index, index + 1)
        rows = np.asarray(rows) if isinstance(rows, list) or needs_reading(rows) else rows
        fields = (self.times, self.values, self.std, self.context, self.cov, self._labels.stamps)
        *picked, cov, stamps = jax.tree.map(
            lambda x: array_library(rows, x).asarray(x)[rows], fields
        )
        labels = dataclasses.replace(self._labels, stamps=stamps)
        return with_epoch(Observations(*picked, cov=cov), self._epoch, labels)


def epoch(observations: Observations) -> ClockOrigin | None:
    """The date at which the rows' times are zero, if they were given as dates."""
    return observations._epoch


def seconds_from(origin: ClockOrigin | None, observations: Observations, name: str) -> float:
    """The rows' zero of time, on a tracker's clock that starts at `origin`."""
    own = epoch(observations)
    if own is not None and origin is not None:
        return own.seconds_from(origin, name)
    if own is not origin:
        raise InputError(f"Only one of `{name}` and the tracker has dates. Give dates to both.")
    return 0.0


def with_epoch(
    observations: Observations, epoch: ClockOrigin | None, labels: Labels = NO_LABELS
) -> Observations:
    """Replace the rows' origin of time. Programs get None, so that new dates do not recompile."""
    return with_fields(observations, _epoch=epoch, _labels=labels)


def _labels(times: Any, values: Any) -> Labels:
    """Record the dates and the column names that the user's arrays came with."""
    calendar, stamps = calendar_of(times)
    columns = column_names(values)
    if calendar is None and columns is None:
        return NO_LABELS
    return Labels(calendar=calendar, stamps=stamps, inferred_quantities=columns)


def as_times(times: Any, epoch: ClockOrigin | None) -> Float[Array, " T"]:
    """Convert `times` to a vector of floats, and raise if it is empty or decreases."""
    times = as_floats(times, "times", epoch=epoch)
    if times.size == 0:
        raise InputError("`times` is empty: there must be at least one observation.")
    if times.ndim != 1:
        raise InputError(f"`times` must be a vector, but has shape {times.shape}.")
    numbers = known(times)
    if numbers is not None and (np.diff(numbers) < 0).any():
        i = np.argmax(np.diff(numbers) < 0)
        raise InputError(
            f"`times` must not decrease, but goes from {numbers[i]} to {numbers[i + 1]} at row "
            f"{i + 1}. Sort the rows by time."
        )
    return times


def as_std(std: Any, shape: tuple[int, ...]) -> Float[Array, "T m"]:
    """Validate the rows' standard deviations, and broadcast them to the `shape` of the values."""
    std = as_floats(std, "std", allow_nan=True)
    require_positive(std, "std", or_zero=True)
    shape = (shape[0], _width(std, shape[1]))
    try:
        by_row = (*std.shape, 1) == shape  # a vector [T] for a single quantity
        return on_host(lambda xp, x: xp.broadcast_to(x[:, None] if by_row else x, shape), std)
    except ValueError:
        raise InputError(f"`std` must have shape {shape}, but has shape {std.shape}.") from None


def _width(spread: Array, columns: int) -> int:
    """The number of columns of a `std` or a `cov`.

    On a space it may be below the values' `columns`. `check_data` compares it with the sensor's.
    """
    return spread.shape[-1] if spread.ndim and 1 < spread.shape[-1] < columns else columns


def _as_covariances(cov: Any, values: Float[Array, "T m"]) -> Float[Array, "T m m"]:
    """Validate the rows' covariances. Entries of quantities that were not measured may be NaN."""
    cov = as_floats(cov, "cov", allow_nan=True)
    count, size = values.shape
    if size == 1 and cov.ndim < 2:
        cov = cov[..., None, None]
    size = _width(cov, size)
    if cov.shape not in ((count, size, size), (size, size)):
        raise InputError(f"`cov` must have shape {(count, size, size)}, not {cov.shape}.")
    cov = jnp.broadcast_to(cov, (count, size, size))
    numbers = known(cov)
    measured = known(values)
    if numbers is None or measured is None:
        return cov
    if size < values.shape[1]:  # only the sensor's space can say which entries were measured
        measured = np.diagonal(numbers, axis1=1, axis2=2)
    used = ~np.isnan(measured[:, :, None] + measured[:, None, :])
    numbers = np.where(used, numbers, 0.0)
    gaps = np.isnan(numbers).any(axis=(1, 2))
    if gaps.any():
        raise InputError(f"`cov[{np.argmax(gaps)}]` is NaN for a quantity that was measured.")
    return jnp.where(used, checked_covariance(numbers), cov)


def as_context(context: PyTree, count: int, epoch: ClockOrigin | None) -> PyTree:
    """Convert each column of `context` to an array of `count` rows."""

    def convert(path: Any, leaf: Any) -> Array:
        name = "context" + jax.tree_util.keystr(path)
        array = as_array(leaf, name, epoch)
        if array.shape[:1] != (count,):
            raise InputError(f"`{name}` must have {count} rows, but has shape {array.shape}.")
        return array

    return jax.tree.map_with_path(convert, context, is_leaf=is_list_of_numbers)


def is_list_of_numbers(node: Any) -> bool:
    """Whether a node of a context is one array, as opposed to a list of several."""
    return isinstance(node, list) and not any(eqx.is_array(x) and x.shape for x in node)
