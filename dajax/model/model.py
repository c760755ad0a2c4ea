"""`Model`: dynamics, a sensor and their parameters."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dajax._base.errors import InputError, Status, status_if
from dajax._base.inputs.arrays import Epoch
from dajax._base.inputs.calling import call_for_vector, call_user
from dajax._base.inputs.checks import as_args, as_floats, as_scalar, known
from dajax._base.module import Module
from dajax._base.results.labels import as_names, with_fields
from dajax._base.types import Numbers, ScalarLike, Time
from dajax.distributions import Distribution, Gaussian
from dajax.dynamics import ODE, Dynamics, Event, Transition
from dajax.dynamics.clock import clock_status, function_on_clock, on_clock
from dajax.model.measurement import Measurement
from dajax.model.names import check_names
from dajax.model.observations import Observations, epoch, with_epoch
from dajax.model.reading import Reading
from dajax.model.sensor import Sensor
from dajax.spaces import Space
from dajax.spaces.space import as_space, check_points, dimension, plus

# A first time of this size is taken for the seconds since some calendar's epoch.
_EPOCH_SECONDS = 3e8
# How many times their span the rows may be from a default `t0`: a record, and a few rows.
_FAR = 10
_VERY_FAR = 5000
_RECORD_ROWS = 10


class Model(Module):
    """What every filter, fit and study is given.

    Args:
        dynamics: An `ODE` or a `Transition`.
        sensor: A `Sensor`.
        args: Any pytree, passed to the functions of both. Changing its floats does not recompile.
        space: The `Space` of the state, if it holds angles or quaternions or is otherwise not a
            vector. Spreads, added noise, diffusion and every covariance are then those of its
            error.
        names: A name for each entry of the state, for tables, figures and errors.

    Example:
        ```python
        decay = dj.ODE(lambda t, x, args: -args["rate"] * x)
        sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.01))
        model = dj.Model(decay, sensor, {"rate": 1.0})
        ```
    """

    dynamics: Dynamics
    sensor: Sensor
    args: PyTree
    space: Space | None
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        dynamics: Dynamics,
        sensor: Sensor,
        args: PyTree = None,
        *,
        space: Space | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise InputError(
                f"`dynamics` must be `ODE(field)` or `Transition(step)`, not "
                f"{type(dynamics).__name__}."
            )
        if not isinstance(sensor, Sensor):
            raise InputError(f"`sensor` must be `Sensor(h, noise)`, not {type(sensor).__name__}.")
        self.dynamics = dynamics
        self.sensor = sensor
        self.args = as_args(args)
        self.space = as_space(space)
        self.names = as_names(names)

    def observe(
        self, t: ScalarLike, state: Float[Array, " n"], context: PyTree = None
    ) -> Float[Array, " m"]:
        """What the sensor reads of a state, without noise.

        Args:
            t: The time.
            state: `[n]`, with any parameters that `augment` added.
            context: One row of the observations' context, if they have one.

        Returns:
            `[m]`.
        """
        return _observe(self, t, context, None, state)

    def measurement(
        self,
        time: ScalarLike,
        value: Numbers,
        std: Numbers | None = None,
        context: PyTree = None,
        *,
        cov: Numbers | None = None,
    ) -> Measurement:
        """One row of `Observations`, ready for a filter's `update`.

        Args:
            time: When it was measured.
            value: `[m]`, with NaN for what was not measured.
            std: `[m]`: standard deviations that replace the sensor's.
            context: This row's context, if the sensor takes one.
            cov: `[m, m]`: a covariance that replaces the sensor's, in place of `std`.

        Returns:
            The row, with its mask and its noise.
        """
        time = as_scalar(time, "time")
        value = as_floats(value, "value", allow_nan=True)
        value = jnp.atleast_1d(value)
        sensor = self.sensor
        noise = self.sensor.noise
        mask = ~jnp.isnan(value)
        point = None
        columns = len(value)
        if sensor.space is not None:
            check_points(sensor.space, value, "value")
            point = Reading.of(sensor.space, value)
            value = point.offset
            mask = point.mask
        size = len(value) if sensor.takes_noise and std is None and cov is None else sensor.size
        if value.shape != (size,):
            wanted = f"shape ({size},)" if point is None else f"{size} error coordinates"
            raise InputError(f"`value` must have {wanted}, but has shape {value.shape}.")
        gain = jnp.ones(size)
        if std is not None:
            std = jnp.broadcast_to(as_floats(std, "std", allow_nan=True), (size,))
            own = noise.std
            given = ~jnp.isnan(std)
            gain = jnp.where(given, jnp.where(given, std, 0.0) / jnp.where(own > 0, own, 1.0), 1.0)
            gain = jnp.where((std < 0) | ((std > 0) & (own == 0)), jnp.nan, gain)
        if cov is not None:
            cov = as_floats(cov, "cov", allow_nan=True)
            if std is not None or cov.size != size**2:
                raise InputError(
                    f"`cov` must have shape {(size, size)}, and takes the place of `std`."
                )
            cov = jnp.where(jnp.outer(mask, mask), cov.reshape(size, size), 0.0)
            noise = Gaussian(_require_gaussian(noise).mean, cov)
        h = jax.tree_util.Partial(_observe, self, time, context, None)
        noisy = None
        if sensor.takes_noise:
            scale = 1.0 if std is None else gain
            noisy = jax.tree_util.Partial(
                _observe_with_error, self, time, context, jnp.zeros(columns), scale
            )
            h = jax.tree_util.Partial(noisy, error=jnp.zeros_like(noise.mean))
            gain = jnp.ones(size)
        zero = jnp.zeros(size)
        value = jnp.where(mask, value, zero)
        gain = jnp.where(mask, gain, zero)
        return Measurement(time, value, mask, noise, gain, h, sensor.angles, noisy, point)


def measurement_of(model: Model, row: Observations) -> Measurement:
    """Of one row, which a `scan` or a `vmap` has taken out of the observations."""
    return model.measurement(row.times, row.values, row.std, row.context, cov=row.cov)


def complete_row(model: Model, row: Observations, x: Float[Array, " n"] | None) -> Measurement:
    """The row as if every quantity had been measured: on a space, as the state x predicts."""
    values = jnp.zeros_like(row.values)
    if model.sensor.space is not None and x is not None:
        values = model.observe(row.times, x, row.context)
    if (cov := row.cov) is not None:
        gaps = jnp.isnan(jnp.diagonal(cov))
        cov = jnp.where(jnp.outer(gaps, gaps), model.sensor.noise.cov, jnp.nan_to_num(cov))
    return model.measurement(row.times, values, row.std, row.context, cov=cov)


def sensor_output(model: Model, row: Observations, x: Array, error: Array) -> Float[Array, " m"]:
    """What the sensor gives for a state, and a deviation of its noise from the mean."""
    measurement = complete_row(model, row, x)
    if measurement.noisy is not None:
        return measurement.noisy(x, error)
    if (space := model.sensor.space) is None:
        return measurement.reading(x, error)
    return plus(space, measurement.h(x), measurement.noise.mean + measurement.gain * error)


def _observe(model: Model, t: Any, context: PyTree, v: Array | None, state: Array) -> Array:
    sensor = model.sensor
    (x, args) = model.dynamics.parameters.split(state, model.args)
    given = (t, x, args) if context is None else (t, x, args, context)
    if sensor.takes_noise:
        v = sensor.noise.mean if v is None else v
        return jnp.ravel(call_user(sensor.h, "The sensor's `h`", *given, v=v))
    if sensor.space is not None:
        y = jnp.ravel(call_user(sensor.h, "The sensor's `h`", *given))
        if (size := dimension(sensor.space, len(y))) != sensor.size:
            raise InputError(
                f"The sensor's `h` returns {len(y)} values, which have {size} error coordinates "
                f"in its space, but its `noise` has {sensor.size} components."
            )
        return y
    why = "one value for each component of the sensor's `noise`"
    return call_for_vector(sensor.h, "The sensor's `h`", sensor.size, why, *given)


def _observe_with_error(
    model: Model, t: Array, context: PyTree, row: Array, scale: Any, x: Array, error: Array
) -> Array:
    reading = _observe(model, t, context, model.sensor.noise.mean + scale * error, x)
    if len(reading) != len(row) or max(model.sensor.angles, default=0) >= len(row):
        raise InputError(
            f"The sensor's `h` returns {len(reading)} values, with `angles` {model.sensor.angles}, "
            f"but a row has {len(row)}."
        )
    return reading


def _require_gaussian(noise: Distribution) -> Gaussian:
    if not isinstance(noise, Gaussian):
        raise InputError(
            f"`cov` replaces the covariance of a Gaussian noise, but the sensor's is a "
            f"{type(noise).__name__}. Give the rows a `std`, which keeps its shape."
        )
    return noise


def model_on_clock(model: Model, epoch: Epoch | None) -> Model:
    """The model whose time is the seconds from `epoch`."""
    if epoch is None:
        return model
    sensor = with_fields(model.sensor, h=function_on_clock(model.sensor.h, epoch))
    return with_fields(model, dynamics=on_clock(model.dynamics, epoch), sensor=sensor)


def observe_first(model: Model, x: Array, context: PyTree) -> Array:
    """A reading with the first row's context, which is enough to show its shape."""
    return model.observe(jnp.zeros(()), x, jax.tree.map(lambda column: column[0], context))


def check_clocks(
    model: Model, x: Float[Array, " n"], t0: Time, times: Float[Array, " T"], context: PyTree
) -> Int[Array, ""]:
    """A status for a signal that is on another clock than the rows. `x` is any state."""
    row = jax.tree.map(lambda column: column[0], context)
    sensor = jax.tree_util.Partial(_observe_row, model, row)
    return clock_status(model.dynamics, x, jnp.append(t0, times[-1]), model.args, sensor)


def _observe_row(model: Model, context: PyTree, t: Time, x: Array) -> Array:
    return model.observe(t, x, context)


def events_of(model: Model) -> tuple[Event, ...]:
    return model.dynamics.events if isinstance(model.dynamics, ODE) else ()


def require_model(model: Any, name: str = "model") -> Model:
    if not isinstance(model, Model):
        raise InputError(f"`{name}` must be `Model(dynamics, sensor)`, not {type(model).__name__}.")
    return model


def check_data(
    model: Any, observations: Any, t0: Any, x: Array
) -> tuple[Model, Observations, Time]:
    """Check that a model and its data fit together, and give them in seconds. x is a state."""
    sensor = require_model(model).sensor
    if not isinstance(observations, Observations):
        raise InputError(
            f"`observations` must be `Observations(times, values)`, not "
            f"{type(observations).__name__}."
        )
    if observations.values.ndim != 2:
        raise InputError("`observations` holds a batch of runs; map over them with `jax.vmap`.")
    own_size = sensor.takes_noise and observations.std is None and observations.cov is None
    size = dimension(sensor.space, columns := observations.values.shape[1])
    if size != sensor.size and not own_size:
        errors = "" if size == columns else f", which have {size} error coordinates"
        raise InputError(
            f"`values` has {columns} columns{errors}, but the sensor's `noise` has {sensor.size} "
            "components."
        )
    check_points(sensor.space, observations.values, "values")
    observations = _with_spread_of(size, observations)
    if observations.std is not None:
        chol = known(sensor.noise.chol)
        std = known(observations.std)
        if chol is not None and std is not None and (std[:, ~chol.any(axis=1)] > 0).any():
            raise InputError(
                "`std` rescales the sensor's `noise`, which is zero. Give the sensor any nonzero "
                "noise."
            )
    check_names(model, observations, len(x))
    t0 = _check_start(observations, _default_start(model, observations) if t0 is None else t0)
    model = model_on_clock(model, epoch(observations))
    return model, with_epoch(observations, None), t0


def _with_spread_of(size: int, observations: Observations) -> Observations:
    """The rows, whose `std` or `cov` has a column for each of the sensor's errors."""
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
    """Zero, unless the rows are so far from it that their clock has another origin."""
    times = known(observations.times)
    dynamics = model.dynamics
    by_rows = isinstance(dynamics, Transition) and "dt" not in dynamics.keywords
    if times is None or by_rows:
        return 0.0
    first = times[0]
    span = times[-1] - times[0]
    # A long record shows its own scale of time. A few rows need stronger evidence.
    ratio = _FAR if len(times) >= _RECORD_ROWS else _VERY_FAR
    if first > ratio * span > 0 or first > max(_EPOCH_SECONDS, _FAR * span):
        raise InputError(
            f"The rows start at t = {first:.10g} and span only {span:.6g}, so `t0` must be given: "
            f"the time at which the prior or the guess holds. Pass `t0={first:.10g}` if that is "
            "the first row's, or `t0=0.0` if the dynamics really start from zero."
        )
    return 0.0


def _check_start(observations: Observations, t0: Any) -> Time:
    t0 = as_scalar(t0, "t0", epoch(observations))
    start = known(t0)
    numbers = known(observations.times)
    if start is not None and numbers is not None and numbers[0] < start:
        raise InputError(
            f"The first time, {numbers[0]}, is before `t0`, {start}. Set `t0` to the time at which "
            "the prior or the guess holds."
        )
    return t0


def interval_starts(
    times: Float[Array, " T"], t0: Float[Array, ""]
) -> tuple[Float[Array, " T"], Int[Array, " T"]]:
    """When the interval before each row starts, and a status for times that a trace let through."""
    starts = jnp.concatenate([t0[None], times[:-1]])
    return starts, status_if(~(times >= starts), Status.INVALID_INPUT)
