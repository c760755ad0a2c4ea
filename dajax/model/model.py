"""`Model`: dynamics, a sensor and their parameters."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from dajax._base.checks import as_args, as_floats, as_scalar, known
from dajax._base.errors import InputError, Status, status_if
from dajax._base.tracing import call_for_vector
from dajax.dynamics import Dynamics
from dajax.model.measurement import Measurement
from dajax.model.observations import Observations
from dajax.model.sensor import Sensor


class Model(eqx.Module):
    """What every filter, fit and study is given.

    Args:
        dynamics: An `ODE` or a `Transition`.
        sensor: A `Sensor`.
        args: Any pytree, passed to the functions of both. Changing its floats does not recompile.
    """

    dynamics: Dynamics
    sensor: Sensor
    args: PyTree

    def __init__(self, dynamics: Dynamics, sensor: Sensor, args: PyTree = None) -> None:
        if not isinstance(dynamics, Dynamics):
            raise InputError(
                f"`dynamics` must be `ODE(field)` or `Transition(step)`, not "
                f"{type(dynamics).__name__}."
            )
        if not isinstance(sensor, Sensor):
            raise InputError(f"`sensor` must be `Sensor(h, noise)`, not {type(sensor).__name__}.")
        self.dynamics, self.sensor, self.args = dynamics, sensor, as_args(args)

    def observe(
        self, t: Any, state: Float[Array, " n"], context: PyTree = None
    ) -> Float[Array, " m"]:
        """What the sensor reads of a state, without noise."""
        x, args = self.dynamics.parameters.split(state, self.args)
        row = () if context is None else (context,)
        why = "one value for each component of the sensor's `noise`"
        return call_for_vector(
            self.sensor.h, "The sensor's `h`", self.sensor.size, why, t, x, args, *row
        )

    def measurement(
        self, time: Any, value: Any, std: Any = None, context: PyTree = None
    ) -> Measurement:
        """One row of `Observations`, ready for a filter's `update`."""
        time, size = as_scalar(time, "time"), self.sensor.size
        value = jnp.atleast_1d(as_floats(value, "value", allow_nan=True))
        if value.shape != (size,):
            raise InputError(f"`value` must have shape ({size},), but has shape {value.shape}.")
        mask, noise, gain = ~jnp.isnan(value), self.sensor.noise, jnp.ones(size)
        if std is not None:
            std, own = jnp.broadcast_to(as_floats(std, "std", allow_nan=True), (size,)), noise.std
            given = ~jnp.isnan(std)
            gain = jnp.where(given, jnp.where(given, std, 0.0) / jnp.where(own > 0, own, 1.0), 1.0)
            gain = jnp.where(given & (std > 0) & (own == 0), jnp.nan, gain)
        h = jax.tree_util.Partial(_observe, self, time, context)
        zero = jnp.zeros(size)
        value, gain = jnp.where(mask, value, zero), jnp.where(mask, gain, zero)
        return Measurement(time, value, mask, noise, gain, h, self.sensor.angles)


def _observe(model: Model, time: Array, context: PyTree, x: Array) -> Array:
    return model.observe(time, x, context)


def require_model(model: Any, name: str = "model") -> Model:
    if not isinstance(model, Model):
        raise InputError(f"`{name}` must be `Model(dynamics, sensor)`, not {type(model).__name__}.")
    return model


def check_data(model: Any, observations: Any, t0: Any) -> Float[Array, ""]:
    """Check that a model and its data fit together, and give `t0` as an array."""
    sensor = require_model(model).sensor
    if not isinstance(observations, Observations):
        raise InputError(
            f"`observations` must be `Observations(times, values)`, not "
            f"{type(observations).__name__}."
        )
    if observations.values.ndim != 2:
        raise InputError("`observations` holds a batch of runs; map over them with `jax.vmap`.")
    if observations.values.shape[1] != sensor.size:
        raise InputError(
            f"`values` has {observations.values.shape[1]} columns, but the sensor's `noise` has "
            f"{sensor.size} components."
        )
    if observations.std is not None:
        chol, std = known(sensor.noise.chol), known(observations.std)
        if chol is not None and std is not None and (std[:, ~chol.any(axis=1)] > 0).any():
            raise InputError(
                "`std` rescales the sensor's `noise`, which is zero. Give the sensor any nonzero "
                "noise."
            )
    return check_start(observations.times, t0)


def check_start(times: Float[Array, " T"], t0: Any) -> Float[Array, ""]:
    t0 = as_scalar(t0, "t0")
    start, numbers = known(t0), known(times)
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
