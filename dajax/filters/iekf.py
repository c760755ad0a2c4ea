"""The iterated extended Kalman filter."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dajax._base.errors import Status
from dajax._base.inputs.checks import as_count, as_scalar, require_positive
from dajax._base.trees import tree_where
from dajax._base.types import ScalarLike, Time
from dajax.distributions import Distribution
from dajax.dynamics.base import ProcessNoise
from dajax.dynamics.solvers.integration import Outcome
from dajax.filters.base import Belief, Filter, Innovation, Link
from dajax.filters.iteration.interval import MAX_ITERATIONS, TOLERANCE, IntervalBelief, first_skew
from dajax.filters.iteration.modes import most_probable
from dajax.filters.kalman import GaussianBelief, separate
from dajax.filters.online import online
from dajax.filters.safeguards.branches import has_other_branch
from dajax.filters.safeguards.surfaces import Estimate, surfaces_at, within_reach
from dajax.model import Measurement, Model
from dajax.taylor.series import Series

# A fit whose NIS is this much above that with the linear flow has stepped across a jump.
_FALSE_MINIMUM = 4.0


class IEKF(Filter):
    """The iterated extended Kalman filter (IEKF), which relinearises the flow and the sensor.

    Each row is a Gauss-Newton fit of the state at the row before, and of the process noise since:
    with both whitened as u, it minimises `u @ u + r(u) @ inverse(R) @ r(u)`, where r is the
    residual. See Bell and Cathey, "The iterated Kalman filter update as a Gauss-Newton method"
    (1993).

    If the sensor's noise has another density, or the sensor has a `log_likelihood`, the fit is of
    that: the estimate is the posterior's mode, and the covariance the mean square error about it.
    The next row starts from the posterior's mean. The fit keeps to the model's `bounds`, which
    leave the covariance as it is.

    The flow has a kink or a step where an event's jump falls at either end of the interval. If the
    fit does not converge next to one, or ends at a false minimum beyond it, that row keeps the flow
    as linearised for the prediction, and relinearises only the sensor.

    Choose it when measurements are far sharper than the prior and determine the states in which the
    model is nonlinear. It needs only first derivatives, so it also suits large states.

    Args:
        tolerance: Stop at a step this short, in standard deviations of the new estimate.
        max_iterations: Fail after this many, unless the steps have fallen below 0.1.
    """

    tolerance: Float[Array, ""]
    max_iterations: int = eqx.field(static=True)

    takes_bounds: ClassVar[bool] = True
    takes_likelihood: ClassVar[bool] = True

    def __init__(
        self, tolerance: ScalarLike = TOLERANCE, max_iterations: int = MAX_ITERATIONS
    ) -> None:
        self.tolerance = as_scalar(tolerance, "tolerance")
        require_positive(self.tolerance, "tolerance", or_zero=True)
        self.max_iterations = as_count(max_iterations, "max_iterations")

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> GaussianBelief:
        return GaussianBelief(prior.mean, prior.chol, jnp.int32(0), first_skew(model, prior))

    @online
    def predict(self, model: Model, belief: Belief, t0: Time, t1: Time) -> IntervalBelief:
        skew = getattr(belief, "skew", None)
        before = GaussianBelief(belief.mean, belief.chol, belief.status, skew)
        return IntervalBelief.over(model, before, t0, t1)

    @online
    def update(self, belief: Belief, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        return self.update_and_link(belief, measurement)[:2]

    @online
    def update_and_link(
        self, belief: Belief, measurement: Measurement
    ) -> tuple[GaussianBelief, Innovation, Link]:
        interval = IntervalBelief.of(belief)
        joint, innovation, _, _ = fit_row(
            interval, measurement, self.tolerance, self.max_iterations
        )
        # The link needs the state and the earlier z, but not the process noise.
        kept = 2 * len(interval.mean)
        after, link = separate(
            GaussianBelief(joint.mean[:kept], joint.chol[:kept, :kept], joint.status)
        )
        after, link = interval.completed(after, link, joint)
        return after, innovation, link

    @online
    def predict_measurement(self, belief: Belief, measurement: Measurement) -> tuple[Array, Array]:
        return IntervalBelief.of(belief).predict_measurement(measurement)


def fit_row(
    interval: IntervalBelief, measurement: Measurement, tolerance: ScalarLike, limit: int
) -> tuple[GaussianBelief, Innovation, Array, Bool[Array, ""] | None]:
    """Run `most_probable`, with a linear flow where a jump defeats it.

    Returns its results, and whether the flow was kept linear, or None if there are no jumps.
    """
    joint, innovation, u = most_probable(interval, measurement, tolerance, limit)
    near = _next_to_a_jump(interval)
    if near is None:
        return joint, innovation, u, None
    linear = most_probable(_with_linear_flow(interval), measurement, tolerance, limit)[:2]
    is_worse = innovation.nis > linear[1].nis + _FALSE_MINIMUM
    stuck = near & ((joint.status == Status.NOT_CONVERGED) | is_worse)
    return *tree_where(stuck, (*linear, interval.origin), (joint, innovation, u)), stuck


def _next_to_a_jump(interval: IntervalBelief) -> Bool[Array, ""] | None:
    """Whether a jump may fall at either end of the interval, or None if there are no jumps."""
    assert isinstance(interval.advance, jax.tree_util.Partial)
    if not interval.advance.args:  # nothing happens in this interval
        return None
    model, t0, t1 = interval.advance.args
    if model.space is not None or not surfaces_at(model, t0, None):
        return None
    start = Estimate(interval.before.mean, interval.before.chol)
    end = Estimate(interval.mean, interval.chol)
    was_reset = has_other_branch(surfaces_at(model, t1, None), *end)
    return within_reach(model, t0, start) | within_reach(model, t1, end) | was_reset


def _with_linear_flow(interval: IntervalBelief) -> IntervalBelief:
    """The same prediction, as a linear function of the whitened state before and of the noise."""
    size = len(interval.mean)
    (slopes,) = interval.linear.terms

    def advance(z: Series) -> Outcome:
        return Series(interval.mean + slopes[:, :size] @ z.value, (slopes[:, :size],)), jnp.int32(0)

    whitened = GaussianBelief(jnp.zeros(size), jnp.eye(size), jnp.int32(0))
    noise = ProcessNoise(jnp.zeros(size), slopes[:, size:], jnp.int32(0))
    return dataclasses.replace(interval, before=whitened, advance=advance, noise=noise, inner=None)
