"""The extended Kalman filter, at first order and at any higher one."""

import equinox as eqx
import jax.numpy as jnp

from dajax._base.checks import as_count
from dajax._base.errors import first_failure
from dajax.distributions import Distribution
from dajax.dynamics.integration import Time
from dajax.filters.base import Belief, Filter, Innovation, Link
from dajax.filters.kalman import GaussianBelief
from dajax.filters.online import online
from dajax.filters.prediction import PolynomialBelief
from dajax.model import Measurement, Model
from dajax.taylor.basis import basis_of, require_room
from dajax.taylor.series import Series


class HNEKF(Filter):
    """The higher-order numerical extended Kalman filter.

    It expands the flow, and the sensor after it, about each estimate, and takes the exact mean and
    covariance of those polynomials. Choose it when the EKF grows overconfident: order 2 usually
    cures that. From Valli, Armellin, Di Lizia and Lavagna, "Uncertainty Propagation and Nonlinear
    Filtering for Space Navigation using Differential Algebra".

    Args:
        order: The degree of the polynomials.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2) -> None:
        self.order = as_count(order, "order")

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> GaussianBelief:
        require_room(len(prior.mean), self.order, len(prior.mean))
        return GaussianBelief(prior.mean, prior.chol, jnp.int32(0))

    @online
    def predict(self, model: Model, belief: Belief, t0: Time, t1: Time) -> PolynomialBelief:
        mean = belief.mean
        start = basis_of(len(mean), self.order).seed(mean, belief.chol)
        moved, status = model.dynamics.advance(start, t0, t1, model.args)
        noise = model.dynamics.process_noise(mean, t0, t1, model.args)
        status = first_failure(belief.status, status, noise.status)
        return PolynomialBelief(Series(moved.value + noise.mean, moved.terms), noise.factor, status)

    @online
    def update(self, belief: Belief, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        return PolynomialBelief.of(belief, self.order).update(measurement)

    @online
    def update_and_link(
        self, belief: PolynomialBelief, measurement: Measurement
    ) -> tuple[GaussianBelief, Innovation, Link]:
        return belief.update_and_link(measurement)


class EKF(HNEKF):
    """The extended Kalman filter, in square-root form.

    The cheapest filter, and enough while the model is nearly linear over the uncertainty.
    """

    def __init__(self) -> None:
        self.order = 1
