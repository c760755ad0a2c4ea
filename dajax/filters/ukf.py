"""The unscented Kalman filter, in square-root form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.inputs.checks import as_scalar, known, require_positive
from dajax._base.linalg import cholesky, covariance, safe_sqrt, triangularize
from dajax._base.types import ScalarLike, Time
from dajax.distributions import Distribution
from dajax.dynamics.noise.expansion import added_noise
from dajax.filters.base import Belief, Filter, Innovation, Link
from dajax.filters.kalman import (
    FactoredPrediction,
    GaussianBelief,
    condition,
    condition_and_link,
    with_noise,
    without_rounding,
)
from dajax.filters.online import online
from dajax.filters.safeguards.precision import precision_status
from dajax.model import Measurement, Model
from dajax.model.measurement import about_prediction, with_added_noise
from dajax.taylor.series import Series

_ROUNDING = 4 * float(np.finfo(float).eps)


class SigmaBelief(FactoredPrediction):
    """A prediction, as the sigma points that the dynamics have moved.

    Attributes:
        points: The centre, then n steps forward and n back for the state before, and as many again
            for the process noise, if there is any.
        unscented: Their unscented mean, then the columns of a factor of their covariance.
    """

    points: Float[Array, "n 1+2k"]
    unscented: Float[Array, "n 1+2k"]
    status: Int[Array, ""]

    @property
    def columns(self) -> Float[Array, "n 1+2k"]:
        return self.unscented


class UKF(Filter):
    """The unscented Kalman filter (UKF), with the scaled unscented transform.

    It sends 2n + 1 sigma points through the dynamics and the sensor, and takes no derivatives.
    Choose it for a model with kinks or table look-ups. On smooth models it is close to
    `HNEKF(order=2)`, but misses the products of different variables. See Julier, "The scaled
    unscented transformation" (2002).

    Args:
        alpha: The points lie `alpha * sqrt(n + kappa)` standard deviations from the mean. Values
            far below 1 lose digits, and can diverge.
        beta: Extra weight for the centre in the covariance. 2 suits a Gaussian.
        kappa: Added to n in the spread.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]

    def __init__(
        self, alpha: ScalarLike = 1.0, beta: ScalarLike = 2.0, kappa: ScalarLike = 0.0
    ) -> None:
        self.alpha = as_scalar(alpha, "alpha")
        self.beta = as_scalar(beta, "beta")
        self.kappa = as_scalar(kappa, "kappa")
        require_positive(self.alpha, "alpha")

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> GaussianBelief:
        size = len(prior.mean)
        valid = (size + self.kappa > 0) & (self._center_weight(size) >= 0)
        return GaussianBelief(prior.mean, prior.chol, status_if(~valid, Status.INVALID_INPUT))

    def check(self, model: Model, prior: Distribution) -> None:
        size = len(prior.mean)
        alpha, beta, kappa = (known(x) for x in (self.alpha, self.beta, self.kappa))
        if alpha is None or beta is None or kappa is None:
            return
        if size + kappa <= 0:
            raise InputError(f"`kappa` must be above {-size} for {size} states, not {kappa}.")
        least = -(alpha**2) * kappa / size
        if beta < least:
            raise InputError(
                f"`beta` must be at least {least + 0:.6g} for {size} states with this `alpha` and "
                f"`kappa`, not {beta}. Below that the covariance can be negative."
            )

    @online
    def predict(self, model: Model, belief: Belief, t0: Time, t1: Time) -> SigmaBelief:
        mean = belief.mean
        dynamics = model.dynamics
        points = self._points(mean, belief.chol)
        noise = added_noise(dynamics, mean, belief.chol, 2, t0, t1, model.args)
        inner = dynamics.noise
        if dynamics.takes_noise and inner is not None:

            def step(x: Array, error: Array) -> tuple[Array, Array]:
                start = Series(jnp.append(x, inner.mean + error))
                end, status = dynamics.advance_with_noise(start, len(x), t0, t1, model.args)
                return end.value, status

            points, factor, statuses = self._transform_noise(step, points, inner.chol, lambda x: x)
            noise = noise._replace(factor=jnp.hstack([noise.factor, factor]))
        else:
            move = jax.vmap(lambda x: dynamics.move(x, t0, t1, model.args), 1, (1, 0))
            points, statuses = move(points)
        status = first_failure(belief.status, statuses.max(), noise.status)
        points = points + noise.mean[:, None]
        # The added noise gets 2n points of its own about the centre, so that the sensor sees it.
        if noise.factor.size:
            square = noise.factor.shape == belief.chol.shape
            factor = noise.factor if square else triangularize(noise.factor)
            points = jnp.hstack([points, self._points(points[:, 0], factor)[:, 1:]])
        return self._belief(points, status)

    @online
    def update(self, belief: Belief, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        belief = self._as_points(belief)
        return condition(belief.columns, *self._update_inputs(belief, measurement))

    @online
    def update_and_link(
        self, belief: SigmaBelief, measurement: Measurement
    ) -> tuple[GaussianBelief, Innovation, Link]:
        return condition_and_link(belief.columns, *self._update_inputs(belief, measurement))

    @online
    def predict_measurement(self, belief: Belief, measurement: Measurement) -> tuple[Array, Array]:
        return with_noise(*self._expected_measurement(self._as_points(belief), measurement))

    def _as_points(self, belief: Belief) -> SigmaBelief:
        """Convert any belief to its sigma points."""
        if isinstance(belief, SigmaBelief):
            return belief
        return self._belief(self._points(belief.mean, belief.chol), belief.status)

    def _spread(self, size: int) -> Float[Array, ""]:
        """The distance of the sigma points from the mean, in standard deviations."""
        return self.alpha * jnp.sqrt(size + self.kappa)

    def _center_weight(self, size: int) -> Float[Array, ""]:
        """The weight in the covariance of the mean's shift from the centre point."""
        return self.beta + self.alpha**2 * self.kappa / size

    def _points(self, center: Float[Array, " n"], factor: Float[Array, "n n"]) -> Array:
        """The sigma points as columns: the centre, n steps forward, and n steps back."""
        steps = self._spread(len(center)) * factor
        return center[:, None] + jnp.hstack([jnp.zeros_like(center[:, None]), steps, -steps])

    def _belief(self, points: Array, status: Array) -> SigmaBelief:
        return SigmaBelief(points, self._transform(points, len(points)), status)

    def _update_inputs(
        self, belief: SigmaBelief, measurement: Measurement
    ) -> tuple[Array, Measurement, Int[Array, ""]]:
        """The sensor's columns, the row and the status, as `condition` takes them."""
        expected, measurement = self._expected_measurement(belief, measurement)
        state = belief.columns
        linear = (state.shape[1] + 1) // 2  # the mean and the first differences
        precision = precision_status(state[:, :linear], expected[:, :linear], measurement)
        status = first_failure(belief.status, precision)
        return without_rounding(state, expected, measurement), measurement, status

    def _expected_measurement(
        self, belief: SigmaBelief, measurement: Measurement
    ) -> tuple[Array, Measurement]:
        """The unscented transform of the sensor, and the row with the noise left to add."""
        measurement = about_prediction(measurement, belief.points[:, 0])
        if measurement.noisy is None:
            values = jax.vmap(measurement.predict, 1, 1)(belief.points)
        else:
            row = measurement
            values, factor, _ = self._transform_noise(
                lambda x, error: (row.reading(x, error), 0), belief.points, row.noise.chol, row.wrap
            )
            measurement = with_added_noise(row, factor)
        # Angles are unwrapped about the value at the centre.
        offsets = values - values[:, :1]
        turns = jax.vmap(measurement.wrap, 1, 1)(offsets) - offsets
        return self._transform(values + turns, len(belief.points)), measurement

    def _transform_noise(
        self,
        function: Callable[[Array, Array], Any],
        points: Array,
        chol: Array,
        wrap: Callable[[Array], Array],
    ) -> tuple[Array, Array, Array]:
        """Average over a noise that is not additive, by a transform at each of the points.

        Returns the mean at each point, a factor of the mean covariance, and the statuses. One set
        of points for both state and noise would miss their products, which is how such a noise
        acts.
        """
        standard = UKF()
        count = len(chol)
        errors = standard._points(jnp.zeros(count), chol)

        def at(x: Array) -> tuple[Array, Array]:
            values, statuses = jax.vmap(function, (None, 1), (1, 0))(x, errors)
            values = values[:, :1] + jax.vmap(wrap, 1, 1)(values - values[:, :1])
            return standard._transform(values, count), statuses

        columns, statuses = jax.vmap(at, 1)(points)
        covs = covariance(columns[..., 1:])
        cov = covs[0] + jnp.sum(covs[1:] - covs[:1], axis=0) / (2 * self._spread(len(points)) ** 2)
        return columns[..., 0].T, cholesky(cov, lenient=True), statuses

    def _transform(self, values: Float[Array, "m 1+2k"], size: int) -> Float[Array, "m 1+2k"]:
        """The unscented mean, followed by the columns of a factor of the unscented covariance.

        The centre's weight may be negative, so the usual square-root form needs a Cholesky
        downdate. Regrouping the points into first and second differences gives a sum of squares,
        which does not.
        """
        center = values[:, :1]
        spread = self._spread(size)
        offsets = (values[:, 1:] - center).reshape(len(values), -1, 2, size)
        forward = offsets[:, :, 0]
        back = offsets[:, :, 1]
        floor = _ROUNDING * (jnp.abs(center[:, None]) + jnp.abs(forward))
        first_differences = _zero_if_rounding(forward - back, floor) / (2 * spread)
        second_differences = _zero_if_rounding(forward + back, floor) / (2 * spread**2)
        shifts = jnp.sum(second_differences, axis=2, keepdims=True)
        second_differences = (
            spread * (second_differences - shifts / size)
            + safe_sqrt(self._center_weight(size) / size) * shifts
        )
        columns = [
            part.reshape(len(values), -1) for part in (first_differences, second_differences)
        ]
        return jnp.hstack([center + jnp.sum(shifts, axis=1), *columns])


def _zero_if_rounding(difference: Array, floor: Array) -> Array:
    """Zero the differences that are within rounding, but keep their derivatives."""
    # Rounding would count as variance, which a measurement without noise would then act on.
    return difference - lax.stop_gradient(jnp.where(jnp.abs(difference) <= floor, difference, 0.0))
