"""Failing an update whose innovation is the wrap of an angle that was not declared."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from dajax._base.trees import frozen
from dajax.filters.safeguards.screening import confirmed, local_nis
from dajax.model import Measurement, Model
from dajax.model.model import model_of
from dajax.model.wrapping import passed_on, periods_of, sensor_periods, unwrapped
from dajax.spaces.space import is_flat


def sensor_wrapped(before: Any, after: Any, measurement: Measurement) -> Bool[Array, ""] | None:
    """Whether the row is a period of the sensor from its prediction, or None if it has none."""
    model = model_of(measurement)
    # On a space, the row has been checked before it was given a chart. A likelihood has no wraps.
    if model is None or measurement.chart is not None or model.sensor.has_likelihood:
        return None
    model, row = frozen((model, measurement))
    periods = sensor_periods(model, row.h, after.mean)
    if periods is None:
        return None
    # The filter's own innovation will not do, as sigma points on both sides of a cut inflate it.
    x, chol = frozen((before.mean, before.chol))
    suspected = _is_period(row.residual(row.predict(x)), periods(x))
    return confirmed(suspected, lambda x: _is_far(local_nis(row, model.space, x, chol), row), x)


def state_wrapped(
    model: Model, x: Array, measurement: Measurement, innovation: Any
) -> Bool[Array, ""] | None:
    """Whether the row is a period of the state from its prediction, or None if it has none.

    `x` is the state that the prediction started from.
    """
    sensor = model.sensor
    if model.dynamics.is_integrated or not is_flat(sensor.space) or sensor.has_likelihood:
        return None
    (dynamics, args), row, x = frozen(((model.dynamics, model.args), measurement, x))

    def step(x: Array) -> Array:
        # A subclass of `Dynamics` may show no function, and then has no period to find.
        return next(iter(dynamics.call_functions(row.time, x, args)), x)

    periods = periods_of(step, x, len(model.space.angles) if model.space else 0)
    if periods is None:
        return None
    residual, nis = lax.stop_gradient((innovation.residual, innovation.nis))
    changes = jax.vmap(row.wrap)(passed_on(row.h, x, periods(x)))
    return _is_period(residual, changes) & _is_far(nis, row)


def _is_period(residual: Array, periods: Array) -> Bool[Array, ""]:
    return jnp.any(jnp.abs(unwrapped(residual, periods)) < jnp.abs(residual))


def _is_far(nis: Array, row: Measurement) -> Bool[Array, ""]:
    """Whether a NIS is beyond a bound that chi-square exceeds with a probability under 1e-9."""
    return nis > 36 + 3 * len(row.value)
