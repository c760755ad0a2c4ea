"""Failing an update whose innovation is the wrap of an angle that was not declared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from dajax._base.trees import frozen
from dajax.dynamics import Transition
from dajax.model import Measurement, Model
from dajax.model.model import model_of
from dajax.model.wrapping import passed_on, periods_of, sensor_periods, unwrapped
from dajax.spaces.space import is_flat


def sensor_wrapped(
    before: Any, after: Any, measurement: Measurement, innovation: Any
) -> Bool[Array, ""] | None:
    """Whether the row is a period of the sensor from its prediction, or None if it has none."""
    model = model_of(measurement)
    # On a space, the row has been checked before it was given a chart.
    if model is None or measurement.chart is not None:
        return None
    fixed, h = frozen((model, measurement.h))
    periods = sensor_periods(fixed, h, after.mean)
    return periods and _is_far_by(innovation, periods(lax.stop_gradient(before.mean)))


def state_wrapped(
    model: Model, x: Array, measurement: Measurement, innovation: Any
) -> Bool[Array, ""] | None:
    """Whether the row is a period of the state from its prediction, or None if it has none.

    `x` is the state that the prediction started from.
    """
    if not (isinstance(model.dynamics, Transition) and is_flat(model.sensor.space)):
        return None
    (dynamics, args), row, x = frozen(((model.dynamics, model.args), measurement, x))
    step = jax.tree_util.Partial(dynamics.next_state, row.time, args=args, dt=jnp.ones(()))
    periods = periods_of(step, x, len(model.space.angles) if model.space else 0)
    return periods and _is_far_by(innovation, jax.vmap(row.wrap)(passed_on(row.h, x, periods(x))))


def _is_far_by(innovation: Any, periods: Array) -> Bool[Array, ""]:
    """Whether an innovation is one of these periods, and is also too large to be chance."""
    residual, nis = lax.stop_gradient((innovation.residual, innovation.nis))
    # A chi-square exceeds this bound with a probability under 1e-9.
    is_far = nis > 36 + 3 * len(residual)
    return is_far & jnp.any(jnp.abs(unwrapped(residual, periods)) < jnp.abs(residual))
