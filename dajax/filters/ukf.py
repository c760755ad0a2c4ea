"""The unscented Kalman filter, in square-root form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.checks import as_scalar, known, require_positive
from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.linalg import safe_sqrt, triangularize
from dajax.distributions import Distribution
from dajax.dynamics.integration import Time
from dajax.filters.base import Belief, Filter, Innovation, Link
from dajax.filters.kalman import (
    GaussianBelief,
    LoadedBelief,
    condition,
    condition_and_link,
    without_rounding,
)
from dajax.filters.online import online
from dajax.model import Measurement, Model

_ROUNDING = 4 * float(np.finfo(float).eps)


class SigmaBelief(LoadedBelief):
    """A prediction, as the sigma points that the dynamics have moved.

    Attributes:
        points: The centre, then n steps forward and n back for the state before, and as many again
            for the process noise, if there is any.
        unscented: Their unscented transform, as loadings.
    """

    points: Float[Array, "n 1+2k"]
    unscented: Float[Array, "n 1+2k"]
    status: Int[Array, ""]

    @property
    def loadings(self) -> Float[Array, "n 1+2k"]:
        return self.unscented


class UKF(Filter):
    """The unscented Kalman filter.

    It sends 2n + 1 sigma points through the dynamics and the sensor, and takes no derivatives.
    Choose it for a model with kinks or table look-ups. On smooth models it is close to
    `HNEKF(order=2)`, but misses the products of different variables.

    Args:
        alpha: The points lie `alpha * sqrt(n + kappa)` standard deviations from the mean. Values
            far below 1 lose digits, and can diverge.
        beta: Extra weight for the centre in the covariance. 2 suits a Gaussian.
        kappa: Added to n in the spread.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]

    def __init__(self, alpha: Any = 1.0, beta: Any = 2.0, kappa: Any = 0.0) -> None:
        self.alpha = as_scalar(alpha, "alpha")
        self.beta, self.kappa = as_scalar(beta, "beta"), as_scalar(kappa, "kappa")
        require_positive(self.alpha, "alpha")

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> GaussianBelief:
        size = len(prior.mean)
        valid = (size + self.kappa > 0) & (self._excess(size) >= 0)
        return GaussianBelief(prior.mean, prior.chol, status_if(~valid, Status.INVALID_INPUT))

    def check(self, model: Model, prior: Distribution) -> None:
        size = len(prior.mean)
        alpha, beta, kappa = (known(x) for x in (self.alpha, self.beta, self.kappa))
        if alpha is None or beta is None or kappa is None:
            return
        if size + kappa <= 0:
            raise InputError(f"`kappa` must be above {-size} for {size} states, not {kappa}.")
        if beta < (least := -(alpha**2) * kappa / size):
            raise InputError(
                f"`beta` must be at least {least + 0:.6g} for {size} states with this `alpha` and "
                f"`kappa`, not {beta}. Below that the covariance can be negative."
            )

    @online
    def predict(self, model: Model, belief: Belief, t0: Time, t1: Time) -> SigmaBelief:
        mean, dynamics = belief.mean, model.dynamics
        move = jax.vmap(lambda x: dynamics.move(x, t0, t1, model.args), 1, (1, 0))
        points, statuses = move(self._points(mean, belief.chol))
        noise = dynamics.process_noise(mean, t0, t1, model.args)
        status = first_failure(belief.status, statuses.max(), noise.status)
        points = points + noise.mean[:, None]
        if noise.factor.size:
            square = noise.factor.shape == belief.chol.shape
            factor = noise.factor if square else triangularize(noise.factor)
            points = jnp.hstack([points, self._points(points[:, 0], factor)[:, 1:]])
        return self._belief(points, status)

    @online
    def update(self, belief: Belief, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        if not isinstance(belief, SigmaBelief):
            belief = self._belief(self._points(belief.mean, belief.chol), belief.status)
        expected = self._observe(belief, measurement)
        return condition(belief.loadings, expected, measurement, belief.status)

    @online
    def update_and_link(
        self, belief: SigmaBelief, measurement: Measurement
    ) -> tuple[GaussianBelief, Innovation, Link]:
        expected = self._observe(belief, measurement)
        return condition_and_link(belief.loadings, expected, measurement, belief.status)

    def _reach(self, size: int) -> Float[Array, ""]:
        return self.alpha * jnp.sqrt(size + self.kappa)

    def _excess(self, size: int) -> Float[Array, ""]:
        return self.beta + self.alpha**2 * self.kappa / size

    def _points(self, center: Float[Array, " n"], factor: Float[Array, "n n"]) -> Array:
        steps = self._reach(len(center)) * factor
        return center[:, None] + jnp.hstack([jnp.zeros_like(center[:, None]), steps, -steps])

    def _belief(self, points: Array, status: Array) -> SigmaBelief:
        return SigmaBelief(points, self._loadings(points, len(points)), status)

    def _observe(self, belief: SigmaBelief, measurement: Measurement) -> Array:
        values = jax.vmap(measurement.predict, 1, 1)(belief.points)
        offsets = values - values[:, :1]
        turns = jax.vmap(measurement.wrap, 1, 1)(offsets) - offsets
        expected = self._loadings(values + turns, len(belief.points))
        return without_rounding(belief.loadings, expected, measurement)

    def _loadings(self, values: Float[Array, "m 1+2k"], size: int) -> Float[Array, "m 1+2k"]:
        """The unscented mean and covariance, regrouped into a sum of squares.

        The centre's weight may be negative, which the usual factor meets with a downdate.
        """
        center, reach = values[:, :1], self._reach(size)
        offsets = (values[:, 1:] - center).reshape(len(values), -1, 2, size)
        forward, back = offsets[:, :, 0], offsets[:, :, 1]
        floor = _ROUNDING * (jnp.abs(center[:, None]) + jnp.abs(forward))
        slopes = _unless_rounding(forward - back, floor) / (2 * reach)
        bends = _unless_rounding(forward + back, floor) / (2 * reach**2)
        shifts = jnp.sum(bends, axis=2, keepdims=True)
        bends = reach * (bends - shifts / size) + safe_sqrt(self._excess(size) / size) * shifts
        columns = [part.reshape(len(values), -1) for part in (slopes, bends)]
        return jnp.hstack([center + jnp.sum(shifts, axis=1), *columns])


def _unless_rounding(difference: Array, floor: Array) -> Array:
    # Rounding would pass for variance, which a measurement without noise would then act on.
    return difference - lax.stop_gradient(jnp.where(jnp.abs(difference) <= floor, difference, 0.0))
