"""The extended Kalman filter, at first order and at any higher one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from dajax._base.errors import first_failure
from dajax._base.inputs.checks import as_count
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.dynamics.noise.expansion import added_noise, joined_with_noise
from dajax.filters.base import Belief, Filter, Innovation, Link
from dajax.filters.kalman import GaussianBelief
from dajax.filters.online import online
from dajax.filters.prediction import PolynomialBelief
from dajax.filters.safeguards.truncation import flow_status
from dajax.model import Measurement, Model
from dajax.taylor.basis import basis_of, require_memory
from dajax.taylor.series import Series


class HNEKF(Filter):
    """The higher-order numerical extended Kalman filter (HNEKF).

    With the estimate written `mean + chol @ z`, it expands the flow x(z), and the sensor after it
    y(z), to `order` in the standard normal z. The exact moments of those polynomials go into the
    Kalman update: `K = cov(x, y) @ inverse(cov(y) + R)`, and the new mean is
    `E[x] + K @ (measured - E[y])`.

    Choose it when the EKF grows overconfident: order 2 usually cures that. Where the estimate is so
    uncertain that a series does not hold over its spread, the run fails with `Status.OUT_OF_RANGE`.
    From Valli, Armellin, Di Lizia and Lavagna, "Uncertainty Propagation and Nonlinear Filtering for
    Space Navigation using Differential Algebra".

    Args:
        order: The degree of the polynomials.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2) -> None:
        self.order = as_count(order, "order")

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> GaussianBelief:
        require_memory(len(prior.mean), self.order, len(prior.mean))
        return GaussianBelief(prior.mean, prior.chol, jnp.int32(0))

    @online
    def predict(self, model: Model, belief: Belief, t0: Time, t1: Time) -> PolynomialBelief:
        mean = belief.mean
        chol = belief.chol
        dynamics = model.dynamics
        interval = (t0, t1, model.args)
        center, factor = joined_with_noise(dynamics, mean, chol)
        basis = basis_of(len(center), self.order)
        moved, status = dynamics.advance_with_noise(
            basis.seed(center, factor), len(mean), *interval
        )
        noise = added_noise(dynamics, mean, chol, self.order, *interval)
        polynomial = basis.interpolate(moved)
        in_range = flow_status(model, basis, polynomial, center, factor, noise.factor, t0, t1)
        status = first_failure(belief.status, status, noise.status, in_range)
        moved = Series(moved.value + noise.mean, moved.terms)
        return PolynomialBelief(moved, noise.factor, status, len(center) - len(mean))

    @online
    def update(self, belief: Belief, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        return PolynomialBelief.of(belief, self.order).update(measurement)

    @online
    def update_and_link(
        self, belief: PolynomialBelief, measurement: Measurement
    ) -> tuple[GaussianBelief, Innovation, Link]:
        return belief.update_and_link(measurement)

    @online
    def predict_measurement(self, belief: Belief, measurement: Measurement) -> tuple[Array, Array]:
        return PolynomialBelief.of(belief, self.order).predict_measurement(measurement)


class EKF(HNEKF):
    """The extended Kalman filter (EKF), in square-root form: `HNEKF` at order one.

    The cheapest filter, and enough while the model is nearly linear over the uncertainty.
    """

    def __init__(self) -> None:
        self.order = 1
