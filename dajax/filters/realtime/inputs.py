"""What a tracker is given at each step, converted to the form that its program was compiled for."""

import contextlib
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import ClockOrigin, read_numbers
from dajax._base.inputs.checks import as_array, as_floats
from dajax._base.trees import dotted
from dajax.distributions import Distribution
from dajax.distributions.gaussian import checked_covariance
from dajax.dynamics.signal import signals_on_clock
from dajax.filters.realtime.program import on_device
from dajax.model import Model, Observations
from dajax.model.model import model_on_clock, require_model
from dajax.model.observations import is_list_of_numbers, with_epoch
from dajax.spaces.space import dimension

# An array of more entries than this is copied to the device once, and not at every step.
_LARGE = 1024


def blank_row(
    model: Model,
    prior: Distribution,
    t0: float,
    clock: ClockOrigin | None,
    context: PyTree,
    cov: Any,
) -> Observations:
    """An empty row at `t0`, which has all that the tracker's rows may have."""
    sensor = require_model(model).sensor
    context = jax.tree.map(
        lambda x: as_array(x, "context", clock), context, is_leaf=is_list_of_numbers
    )
    given = (model_on_clock(model, clock), np.float64(t0), prior.mean, context)
    (count,) = eqx.filter_eval_shape(Model.observe, *given).shape
    size = dimension(sensor.space, count)
    takes_std = cov is None and not sensor.has_likelihood and sensor.size == size
    std = np.full((1, size), np.nan) if takes_std else None
    columns = jax.tree.map(lambda x: np.asarray(x)[None], context)
    row = Observations([t0], np.full((1, count), np.nan), std, columns, cov=cov)
    return with_epoch(row, clock)


class RowReader:
    """Packs rows that have the form of `blank`. Any dates become the seconds from `clock`."""

    def __init__(self, model: Model, blank: Observations, clock: ClockOrigin | None) -> None:
        self._clock = clock
        self._blank = blank
        self._estimated = model.dynamics.parameters.paths
        self._columns = blank.values.shape[1]
        self._context = jax.tree.map(lambda x: np.asarray(x)[0], blank.context)
        noise = [] if blank.cov is None else np.ravel(model.sensor.noise.cov)
        noise = noise if blank.std is None else np.ravel(blank.std)
        self._empty = np.concatenate([np.full(1 + self._columns, np.nan), noise])

    def vector(self, time: float, values: Any, std: Any, cov: Any) -> np.ndarray:
        """The time, the values, and then the `std` or the `cov`."""
        vector = self._empty.copy()
        end = 1 + self._columns
        vector[0] = time
        if values is not None:
            vector[1:end] = _of_size(values, "values", (self._columns,))
        if std is not None:
            if self._blank.std is None:
                raise InputError(
                    "This tracker's rows cannot have a `std`, because they have a `cov`, or the "
                    "sensor has no `noise` with one component for each quantity."
                )
            std = _numbers(std, "std")
            vector[end:] = _of_size(std, "std", vector[end:].shape) if std.ndim else std
        if cov is not None:
            if self._blank.cov is None:
                raise InputError("For rows with a `cov`, give one to `Tracker` too, as an example.")
            cov = _of_size(cov, "cov", self._blank.cov.shape[1:])
            checked_covariance(np.nan_to_num(cov))
            vector[end:] = cov.ravel()
        return vector

    def context(self, context: PyTree, has_values: bool) -> list[Any]:
        """The arrays of a row's context. An empty row needs none."""
        if context is None and not has_values:
            return jax.tree.leaves(self._context)
        if (context is None) != (self._context is None):
            raise InputError(
                "A sensor that takes a `context` needs one with each row, and an example of it as "
                "the `context` of `Tracker`."
            )
        if context is None:
            return []
        return jax.tree.leaves(like(self._context, context, "context", self._clock))

    def args(self, held: PyTree, given: PyTree) -> PyTree:
        """The `args` that were `held`, with those that are `given`."""
        given = given if self._clock is None else signals_on_clock(given, self._clock)
        args = like(held, given, "args")
        before = jax.tree.leaves_with_path(held) if self._estimated else ()
        for (path, old), new in zip(before, jax.tree.leaves(args), strict=False):
            if path in self._estimated and not np.array_equal(old, new):
                raise InputError(
                    f"`args.{dotted(path)}` cannot be set, because `augment` has put it in the "
                    "state. Start a tracker from a prior that has the new value."
                )
        return args

    def observations(self, vector: np.ndarray, context: list[Any]) -> Observations:
        """A packed row as `Observations`, which validates it."""
        times, values, noise = np.split(vector, [1, 1 + self._columns])
        std = None if self._blank.std is None else noise[None]
        cov = None if self._blank.cov is None else noise.reshape(self._blank.cov.shape)
        columns = jax.tree.structure(self._context).unflatten([x[None] for x in context])
        return Observations(times, values[None], std, columns, cov=cov)


def _numbers(value: Any, name: str) -> np.ndarray:
    """Convert to floats, as `as_floats` does, but at once if they are plain ones already."""
    if isinstance(value, float | int | list | tuple | jax.Array) or type(value) is np.ndarray:
        with contextlib.suppress(ValueError):  # `as_floats` says what is wrong with a ragged list
            if (numbers := np.asarray(value)).dtype.kind in "fi":
                return numbers
    return np.asarray(as_floats(value, name, allow_nan=True))


def _of_size(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Convert to floats of this shape. A number may stand for an array of one entry."""
    numbers = _numbers(value, name)
    if numbers.shape == shape or (numbers.ndim == 0 and max(shape) == 1):
        return numbers.reshape(shape)
    raise InputError(f"`{name}` must have shape {shape}, but has shape {numbers.shape}.")


def like(old: PyTree, new: PyTree, name: str, clock: ClockOrigin | None = None) -> PyTree:
    """Copy `new` into the form of `old`. In `args`, a dict keeps the entries that `new` lacks."""
    if eqx.is_array(old):
        return _array_like(old, new, name, clock)
    if isinstance(old, dict) and isinstance(new, Mapping):
        for key in new.keys() - old.keys():
            raise InputError(f"`{name}` has no entry {key!r}. It has {list(old)}.")
        if name.startswith("context") and len(new) < len(old):
            raise InputError(f"`{name}` must have the entries {list(old)}, but has {list(new)}.")
        return old | {key: like(old[key], x, f"{name}.{key}", clock) for key, x in new.items()}
    # Any other node is opened by one level. A leaf is then its own child, with an empty path.
    children, structure = jax.tree.flatten_with_path(old, is_leaf=lambda x: x is not old)
    if not children or children[0][0]:
        try:
            pairs = zip(children, structure.flatten_up_to(new), strict=True)
        except (TypeError, ValueError) as error:
            raise InputError(f"`{name}` must keep the form that it started with: {error}") from None
        return structure.unflatten(
            [like(x, y, f"{name}.{dotted(key)}", clock) for (key, x), y in pairs]
        )
    if new is not old and not (np.isscalar(new) and new == old):
        raise InputError(
            f"`{name}` started as {old!r}, which is compiled into the tracker. For an entry that "
            "changes, start with a float or an array."
        )
    return old


def _array_like(old: Any, new: Any, name: str, clock: ClockOrigin | None) -> Any:
    """Copy one array, since the caller may write to it again before a late row needs it."""
    is_plain = isinstance(new, float | int) or (type(new) is np.ndarray and new.dtype.kind == "f")
    try:
        given = np.asarray(new) if is_plain else read_numbers(new, name, clock)
        copy = given.astype(old.dtype, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must hold numbers of {old.dtype}: {error}") from None
    if given.shape != old.shape:
        raise InputError(
            f"`{name}` must keep its shape {old.shape}, but has shape {given.shape}. Pad it, as by "
            "repeating the last sample of a `Signal`."
        )
    if old.dtype.kind in "iu" and not np.array_equal(copy, given):
        raise InputError(f"`{name}` started as {old.dtype}, which cannot hold {given}.")
    return on_device(copy) if copy.size > _LARGE else copy
