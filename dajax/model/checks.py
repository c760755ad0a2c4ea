"""The checks of a model against its data: sizes, names, noises and times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dajax._base.errors import InputError, Status, status_if
from dajax._base.inputs.checks import as_scalar, known
from dajax._base.results.labels import labels_of, with_fields
from dajax._base.types import Time
from dajax.dynamics.clock import clock_status
from dajax.model.bounds import require_plain
from dajax.model.model import (
    Model,
    model_on_clock,
    observe_first,
    require_model,
    require_no_row_noise,
)
from dajax.model.names import state_names
from dajax.model.observations import Observations, epoch, with_epoch
from dajax.spaces.space import check_points, dimension, is_flat

# A first time above this is taken to count seconds from a calendar's epoch, such as 1970.
EPOCH_SECONDS = 3e8
# The rows may start at most this many times their span after a default `t0`. The second limit
# applies to a record of fewer than `_LONG_RECORD` rows.
_FAR = 10
_VERY_FAR = 5000
_LONG_RECORD = 10


def check_data(
    model: Any, observations: Any, t0: Any, x: Array
) -> tuple[Model, Observations, Time]:
    """Validate a model and its data against each other.

    Returns:
        The model, the observations and `t0`, with any dates converted to seconds. `x` is any
        state, and gives the state's size.
    """
    sensor = require_model(model).sensor
    if not isinstance(observations, Observations):
        raise InputError(
            f"`observations` must be `Observations(times, values)`, not "
            f"{type(observations).__name__}."
        )
    if observations.values.ndim != 2:
        raise InputError("`observations` holds a batch of runs; map over them with `jax.vmap`.")
    # A noise that goes into `h` may have any size, unless the rows rescale it column by column.
    any_size = sensor.takes_noise and observations.std is None and observations.cov is None
    if sensor.has_likelihood:
        require_no_row_noise(observations.std, observations.cov)
        any_size = True
    columns = observations.values.shape[1]
    size = columns if is_flat(sensor.space) else dimension(sensor.space, columns)
    if not any_size and size != sensor.size:
        errors = "" if size == columns else f", which have {size} error coordinates"
        raise InputError(
            f"`values` has {columns} columns{errors}, but the sensor's `noise` has {sensor.size} "
            "components."
        )
    if not is_flat(sensor.space):
        check_points(sensor.space, observations.values, "values")
    observations = _check_row_noise(observations, size)
    if observations.std is not None:
        chol = known(sensor.noise.chol)
        std = known(observations.std)
        if chol is not None and std is not None and (std[:, ~chol.any(axis=1)] > 0).any():
            raise InputError(
                "`std` rescales the sensor's `noise`, which is zero. Give the sensor any nonzero "
                "noise."
            )
    _check_names(model, observations, len(x))
    if bounds := model.bounds_of(len(x)):
        require_plain(bounds, model.space, state_names(model, len(x)))
    t0 = _check_start(observations, _default_start(model, observations) if t0 is None else t0)
    model = model_on_clock(model, epoch(observations))
    return model, with_epoch(observations, None), t0


def check_clocks(
    model: Model, x: Float[Array, " n"], t0: Time, times: Float[Array, " T"], context: PyTree
) -> Int[Array, ""]:
    """A status that fails if a `Signal` is on another clock than the rows. `x` is any state."""
    sensor = jax.tree_util.Partial(observe_first, model, context)
    return clock_status(model.dynamics, x, jnp.append(t0, times[-1]), model.args, sensor)


def interval_starts(
    times: Float[Array, " T"], t0: Float[Array, ""]
) -> tuple[Float[Array, " T"], Int[Array, " T"]]:
    """The start of the interval before each row, and a failure for each time that goes back.

    Times are otherwise validated on input, which is not possible under a trace.
    """
    starts = jnp.concatenate([t0[None], times[:-1]])
    return starts, status_if(~(times >= starts), Status.INVALID_INPUT)


def _check_names(model: Model, observations: Observations, size: int) -> None:
    """Raise unless every entry has a name, and named columns are in the sensor's order."""
    if model.names is not None:
        state_names(model, size)
    names = model.sensor.names
    if names is None:
        return
    count = observations.values.shape[1]
    if len(names) != count:
        raise InputError(f"The sensor has {len(names)} `names`, but `values` has {count} columns.")
    columns = labels_of(observations).inferred_quantities
    if columns and any(c in names and c != name for c, name in zip(columns, names, strict=True)):
        raise InputError(
            f"The columns of `values` are {list(columns)}, but the sensor's `names` are "
            f"{list(names)}. Put the columns in the sensor's order."
        )


def _check_row_noise(observations: Observations, size: int) -> Observations:
    """Return the rows with a `std` or `cov` of `size` columns, one for each error coordinate."""
    std = observations.std
    cov = observations.cov
    count = len(observations)
    if cov is not None and cov.shape[-1] != size:
        raise InputError(f"`cov` must have shape {(count, size, size)}, not {cov.shape}.")
    if std is None or std.shape[1] == size:
        return observations
    numbers = known(std)
    alike = numbers is None or np.array_equal(numbers[:, 1:], numbers[:, :-1], equal_nan=True)
    if std.shape != observations.values.shape or not alike:
        raise InputError(f"`std` must have shape {(count, size)}, but has shape {std.shape}.")
    return with_fields(observations, std=std[:, :size])  # one number a row, which was broadcast


def _default_start(model: Model, observations: Observations) -> float:
    """The default `t0`, zero. Raises if the rows are so late that zero is surely not meant."""
    times = known(observations.times)
    if times is None or model.dynamics.ignores_interval:
        return 0.0
    first = times[0]
    span = times[-1] - times[0]
    # A long record shows its own scale of time. A few rows need stronger evidence.
    ratio = _FAR if len(times) >= _LONG_RECORD else _VERY_FAR
    if first > ratio * span > 0 or first > max(EPOCH_SECONDS, _FAR * span):
        raise InputError(
            f"The rows start at t = {first:.10g} and span only {span:.6g}, so `t0` must be given: "
            f"the time at which the prior or the guess holds. Pass `t0={first:.10g}` if that is "
            "the first row's, or `t0=0.0` if the dynamics really start from zero."
        )
    return 0.0


def _check_start(observations: Observations, t0: Any) -> Time:
    """Convert `t0` to the rows' clock, and raise if it is after the first row."""
    t0 = as_scalar(t0, "t0", epoch(observations))
    start = known(t0)
    numbers = known(observations.times)
    if start is not None and numbers is not None and numbers[0] < start:
        raise InputError(
            f"The first time, {numbers[0]}, is before `t0`, {start}. Set `t0` to the time at which "
            "the prior or the guess holds."
        )
    return t0
