"""`Model`: dynamics, a sensor and their parameters."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import ClockOrigin
from dajax._base.inputs.calling import call_for_vector, call_user
from dajax._base.inputs.checks import as_args, as_floats, as_scalar
from dajax._base.module import Module
from dajax._base.results.labels import as_names, with_fields
from dajax._base.types import Numbers, ScalarLike, Time
from dajax.distributions import Distribution, Gaussian
from dajax.dynamics import Dynamics
from dajax.dynamics.clock import function_on_clock, on_clock
from dajax.model.bounds import Bounds, as_bounds, joined
from dajax.model.likelihood import Likelihood
from dajax.model.measured_point import MeasuredPoint
from dajax.model.measurement import Measurement
from dajax.model.observations import Observations
from dajax.model.sensor import Sensor
from dajax.spaces import Space
from dajax.spaces.space import as_space, check_points, dimension, is_flat, plus


class Model(Module):
    """A state-space model: the dynamics, the sensor and their constants. Every estimator takes one.

    Args:
        dynamics: An `ODE` or a `Transition`.
        sensor: A `Sensor`.
        args: Any pytree, passed to the functions of both. Changing its floats does not recompile.
        space: The `Space` of the state, if it holds angles or quaternions or is otherwise not a
            vector. Spreads, added noise, diffusion and every covariance are then those of its
            error.
        names: A name for each entry of the state, for tables, figures and errors.
        bounds: `(lower, upper)`: the least and the greatest value of the state's entries. Each is
            a number or `[n]`, and infinite where there is no bound. `augment` takes the bounds of
            the entries that it adds.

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
    bounds: Bounds | None
    _added_bounds: Bounds | None = eqx.field(repr=False)  # on the first entries from `augment`

    def __init__(
        self,
        dynamics: Dynamics,
        sensor: Sensor,
        args: PyTree = None,
        *,
        space: Space | None = None,
        names: Sequence[str] | None = None,
        bounds: tuple[Numbers, Numbers] | None = None,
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
        self.bounds = None if bounds is None else as_bounds(bounds, "bounds")
        self._added_bounds = None

    @property
    def has_bounds(self) -> bool:
        """Whether the model or `augment` was given any `bounds`."""
        return self.bounds is not None or self._added_bounds is not None

    def bounds_of(self, size: int) -> Bounds | None:
        """The bounds on every entry of the state, with any that `augment` added.

        Args:
            size: The number of entries.

        Returns:
            `lower` and `upper`, each `[size]`; or None if the model has no bounds.
        """
        return joined(self.bounds, self._added_bounds, size, self.dynamics.parameters.size)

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
        return _observe(self, t, context, v=None, state=state)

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
        noise = sensor.noise
        mask = ~jnp.isnan(value)
        point = None
        columns = len(value)
        if sensor.space is not None and not is_flat(sensor.space):
            check_points(sensor.space, value, "value")
            point = MeasuredPoint.of(sensor.space, value)
            value = point.offset
            mask = point.mask
        if isinstance(noise, Likelihood):
            require_no_row_noise(std, cov)
            value = jnp.where(mask, value, 0.0)
            h = jax.tree_util.Partial(_observe_all, self, time, context, value)
            terms = jax.tree_util.Partial(_likelihood_terms, self, context)
            return Measurement(time, value, mask, noise, 1.0 * mask, h, (), likelihood=terms)
        # If the noise goes into `h`, its size need not be the number of quantities.
        size = len(value) if sensor.takes_noise and std is None and cov is None else sensor.size
        if value.shape != (size,):
            wanted = f"shape ({size},)" if point is None else f"{size} error coordinates"
            raise InputError(f"`value` must have {wanted}, but has shape {value.shape}.")
        gain = jnp.ones(size)
        if std is not None:
            std = jnp.broadcast_to(as_floats(std, "std", allow_nan=True), (size,))
            gain = _noise_gain(std, noise.std)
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
            # The row's `std` scales `v` inside the sensor, so `gain` is left with only the mask.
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


def _noise_gain(std: Float[Array, " m"], sensor_std: Float[Array, " m"]) -> Float[Array, " m"]:
    """The ratio of a row's standard deviations to the sensor's, or one where the row's is NaN."""
    given = ~jnp.isnan(std)
    ratio = jnp.where(given, std, 0.0) / jnp.where(sensor_std > 0, sensor_std, 1.0)
    gain = jnp.where(given, ratio, 1.0)
    # Under a trace an impossible `std` cannot raise, so it fails the run through a NaN.
    return jnp.where((std < 0) | ((std > 0) & (sensor_std == 0)), jnp.nan, gain)


def measurement_of(model: Model, row: Observations) -> Measurement:
    """The `Measurement` of one row, which a `scan` or a `vmap` has taken from the observations."""
    return model.measurement(row.times, row.values, row.std, row.context, cov=row.cov)


def model_of(measurement: Measurement) -> Model | None:
    """The model that a row came from. An update is not given it, but the row's sensor holds it."""
    leaves = jax.tree.leaves(measurement.h, lambda node: isinstance(node, Model))
    return next((leaf for leaf in leaves if isinstance(leaf, Model)), None)


def complete_row(model: Model, row: Observations, x: Float[Array, " n"] | None) -> Measurement:
    """The row as if every quantity had been measured. Its values are placeholders."""
    values = jnp.zeros_like(row.values)
    if not is_flat(model.sensor.space) and x is not None:  # zero may not be a point of the space
        values = model.observe(row.times, x, row.context)
    cov = row.cov
    if cov is not None:  # the quantities that were not measured get the sensor's covariance
        gaps = jnp.isnan(jnp.diagonal(cov))
        cov = jnp.where(jnp.outer(gaps, gaps), model.sensor.noise.cov, jnp.nan_to_num(cov))
    return model.measurement(row.times, values, row.std, row.context, cov=cov)


def sensor_output(model: Model, row: Observations, x: Array, error: Array) -> Float[Array, " m"]:
    """Simulate the sensor at the state x, for a noise that deviates from its mean by `error`."""
    measurement = complete_row(model, row, x)
    if measurement.noisy is not None:
        return measurement.noisy(x, error)
    space = model.sensor.space
    if is_flat(space):
        return measurement.reading(x, error)
    return plus(space, measurement.h(x), measurement.noise.mean + measurement.gain * error)


def _observe(model: Model, t: Any, context: PyTree, v: Array | None, state: Array) -> Array:
    """Call the sensor's `h` and check the size of its result. `v` defaults to the noise's mean."""
    sensor = model.sensor
    x, args = model.dynamics.parameters.split(state, model.args)
    given = (t, x, args) if context is None else (t, x, args, context)
    if sensor.takes_noise:
        v = sensor.noise.mean if v is None else v
        return jnp.ravel(call_user(sensor.h, "The sensor's `h`", *given, v=v))
    if sensor.has_likelihood:
        return jnp.ravel(call_user(sensor.h, "The sensor's `h`", *given))
    if not is_flat(sensor.space):
        y = jnp.ravel(call_user(sensor.h, "The sensor's `h`", *given))
        size = dimension(sensor.space, len(y))
        if size != sensor.size:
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
    """Call a sensor that takes `v`, with `scale * error` as the noise's deviation from its mean.

    `row` is any array with an entry for each measured quantity. Only its length is used.
    """
    reading = _observe(model, t, context, model.sensor.noise.mean + scale * error, x)
    if len(reading) != len(row) or max(model.sensor.angles, default=0) >= len(row):
        raise InputError(
            f"The sensor's `h` returns {len(reading)} values, with `angles` {model.sensor.angles}, "
            f"but a row has {len(row)}."
        )
    return reading


def _observe_all(model: Model, t: Array, context: PyTree, row: Array, x: Array) -> Array:
    """Call a sensor that has a likelihood, and check that it predicts each entry of `row`."""
    predicted = _observe(model, t, context, None, x)
    if len(predicted) != len(row):
        raise InputError(
            f"The sensor's `h` returns {len(predicted)} values, but a row has {len(row)}."
        )
    return predicted


def _likelihood_terms(
    model: Model, context: PyTree, x: Array, value: Array, predicted: Array, mask: Array
) -> Array:
    """Call the sensor's `log_likelihood`, with the `args` that the state x has."""
    noise: Any = model.sensor.noise
    _, args = model.dynamics.parameters.split(x, model.args)
    return noise.terms(value, predicted, mask, args, context)


def require_no_row_noise(std: Any, cov: Any) -> None:
    """Raise if the rows have a `std` or a `cov`, as a sensor with a likelihood cannot use them."""
    if std is not None or cov is not None:
        raise InputError(
            "The rows' `std` or `cov` replaces that of the sensor's `noise`, but this sensor has a "
            "`log_likelihood`. Put them in the rows' `context`, which that can take as `row`."
        )


def _require_gaussian(noise: Distribution) -> Gaussian:
    """Return the sensor's noise, or raise if it is not Gaussian, as a row's `cov` needs."""
    if not isinstance(noise, Gaussian):
        raise InputError(
            f"`cov` replaces the covariance of a Gaussian noise, but the sensor's is a "
            f"{type(noise).__name__}. Give the rows a `std`, which keeps its shape."
        )
    return noise


def without_bounds(model: Model) -> Model:
    """The same model, with a state that may take any value."""
    return with_fields(model, bounds=None, _added_bounds=None)


def model_on_clock(model: Model, epoch: ClockOrigin | None) -> Model:
    """The model whose time is the seconds from `epoch`."""
    if epoch is None:
        return model
    sensor = with_fields(model.sensor, h=function_on_clock(model.sensor.h, epoch))
    return with_fields(model, dynamics=on_clock(model.dynamics, epoch), sensor=sensor)


def observe_first(model: Model, context: PyTree, t: Time, x: Array) -> Array:
    """Evaluate the sensor at time t and state x, with the first row of `context`."""
    return model.observe(t, x, jax.tree.map(lambda column: column[0], context))


def require_model(model: Any, name: str = "model") -> Model:
    """Return `model`, or raise an error that quotes `name` if it is not a `Model`."""
    if not isinstance(model, Model):
        raise InputError(f"`{name}` must be `Model(dynamics, sensor)`, not {type(model).__name__}.")
    return model
