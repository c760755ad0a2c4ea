"""`Measurement`: one row of data, with the masks and the angles that every estimator shares."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dajax._base.errors import InputError
from dajax._base.module import Module
from dajax.distributions import Distribution, Gaussian
from dajax.model.measured_point import MeasuredPoint
from dajax.spaces import Chart
from dajax.spaces.space import wrap


class Measurement(Module):
    """One row, as an estimator sees it. Made by `Model.measurement`.

    A quantity that was not measured is zero everywhere: in `value`, in `predict`, in the noise and
    in `residual`. Its variance is then zero, and the routines for covariance factors skip it. For
    a sensor of quaternions, or on a user's `Space`, all of these are in error coordinates.

    Attributes:
        time: When it was measured.
        value: What was measured.
        mask: Which quantities were measured.
        noise: The sensor's noise, before `gain`.
        gain: This row's noise is `noise.mean + gain * (draw - noise.mean)`, masked. It is the ratio
            of the row's `std` to the sensor's, and not a Kalman gain.
        h: The sensor's function of the state alone, at this row.
        angles: The indices of the quantities that wrap at 2 pi.
        noisy: For a sensor that takes `v`, its function of the state and of the draw's deviation
            from its mean. `gain` is then only the mask.
        point: For a sensor of quaternions, or on a user's `Space`, the point that was measured.
        chart: If `h` takes the state's coordinates in a chart, and not the state, that chart.
        confined: Whether the update in progress already keeps the estimate from crossing the
            surfaces of events, and holds the consider parameters, so that an update nested in it
            need not.
        likelihood: For a sensor with a `log_likelihood`, that as a function of the state, the
            value, the prediction and the mask. `noise` then has no moments.
    """

    time: Float[Array, ""]
    value: Float[Array, " m"]
    mask: Bool[Array, " m"]
    noise: Distribution
    gain: Float[Array, " m"]
    h: Callable[[Array], Array]
    angles: tuple[int, ...] = eqx.field(static=True)
    noisy: Callable[[Array, Array], Array] | None = None
    point: MeasuredPoint | None = None
    chart: Chart | None = None
    confined: bool = eqx.field(static=True, default=False)
    likelihood: Callable[[Array, Array, Array, Array], Array] | None = None

    def predict(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """The measurement expected of a state: the sensor's function plus the noise's mean.

        Args:
            x: The state, `[n]`.

        Returns:
            `[m]`, zero where nothing was measured.
        """
        y = self._coordinates(self.h(x))
        is_added = self.noisy is None and self.likelihood is None
        return jnp.where(self.mask, y + self.noise.mean if is_added else y, 0.0)

    def reading(self, x: Float[Array, " n"], error: Float[Array, " k"]) -> Float[Array, " m"]:
        """What the sensor reads of a state, for one draw of its noise.

        Args:
            x: The state, `[n]`.
            error: The draw's deviation from the noise's mean.

        Returns:
            `[m]`, zero where nothing was measured.
        """
        if self.noisy is None:
            return self.predict(x) + self.gain * error
        return jnp.where(self.mask, self._coordinates(self.noisy(x, error)), 0.0)

    def linearized(self, x: Float[Array, " n"]) -> "Measurement":
        """The row with additive noise. For a sensor that takes `v`, that is linearised at `x`.

        Args:
            x: The state at which to differentiate the sensor by `v`, `[n]`.

        Returns:
            A row that has a `noise_factor`.
        """
        if self.noisy is None:
            return self
        jacobian = jax.jacfwd(self.reading, 1)(x, jnp.zeros_like(self.noise.mean))
        return with_added_noise(self, jacobian @ self.noise.chol)

    def residual(self, predicted: Float[Array, " m"]) -> Float[Array, " m"]:
        """Measured minus predicted.

        Args:
            predicted: What `predict` gave, or its mean, `[m]`.

        Returns:
            `[m]`, with angles within half a turn.
        """
        return self.wrap(self.value - predicted)

    def wrap(self, difference: Float[Array, " m"]) -> Float[Array, " m"]:
        """A difference of two measurements, with its angles brought within half a turn.

        Args:
            difference: `[m]`, with angles in radians.

        Returns:
            `[m]`.
        """
        return wrap(difference, self.angles)

    @property
    def noise_factor(self) -> Float[Array, "m m"]:
        """A triangular factor of the noise's covariance. Masked rows are zero, but not columns."""
        if self.noisy is not None:
            raise InputError(
                "This sensor takes `v`, so its noise depends on the state, and has no one factor. "
                "In a filter of your own, use `measurement.linearized(mean)`."
            )
        return self.gain[:, None] * self.noise.chol

    def without(self, dropped: Bool[Array, "*#m"]) -> "Measurement":
        """The same row with more of its quantities, or all of them, not measured.

        Args:
            dropped: A flag for each quantity, `[m]`, or one for all.

        Returns:
            The row with those masked.
        """
        fields = (self.value, self.mask, self.gain)
        zeroed = tuple(jnp.where(dropped, jnp.zeros_like(x), x) for x in fields)
        return eqx.tree_at(lambda row: (row.value, row.mask, row.gain), self, zeroed)

    def _coordinates(self, y: Array) -> Float[Array, " m"]:
        """The coordinates of a predicted measurement, which on a flat space are its entries."""
        return y if self.point is None else self.point.coordinates(y)


def about_prediction(measurement: Measurement, x: Float[Array, " n"]) -> Measurement:
    """Centre the row's coordinates on the prediction at x, for a filter that takes moments."""
    if measurement.point is None:
        return measurement
    return dataclasses.replace(measurement, point=measurement.point.about(measurement.h(x)))


def of_coordinates(measurement: Measurement, chart: Chart) -> Measurement:
    """Rewrite the row so that its sensor takes the state's coordinates in `chart`."""
    h = jax.tree_util.Partial(_at_point, measurement.h, chart)
    noisy = measurement.noisy and jax.tree_util.Partial(_at_point, measurement.noisy, chart)
    terms = measurement.likelihood
    terms = terms and jax.tree_util.Partial(_at_point, terms, chart)
    return dataclasses.replace(measurement, h=h, noisy=noisy, chart=chart, likelihood=terms)


def _at_point(function: Callable[..., Array], chart: Chart, e: Array, *rest: Array) -> Array:
    """Call a function of the state at the point whose coordinates in `chart` are e."""
    return function(chart.point(e), *rest)


def with_added_noise(measurement: Measurement, factor: Float[Array, "m k"]) -> Measurement:
    """Replace the row's noise by an added Gaussian one, whose factor `gain` will multiply."""
    noise = Gaussian(jnp.zeros(len(factor)), factor=factor)
    return dataclasses.replace(measurement, noise=noise, noisy=None)
