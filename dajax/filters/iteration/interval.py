"""The iterated Kalman update over one interval, which `IEKF` and `DAMAP` share.

A prediction is kept as a function of the state before and of the process noise, so that it can be
linearised again anywhere. A Kalman update about the latest point is then a Gauss-Newton step
towards the maximum a posteriori estimate.

Where a sensor's density is not Gaussian, each interval starts from the mean and the covariance of
the last posterior, as in assumed density filtering, and not from its mode. The mode of a one-sided
likelihood lies at its edge, where the next such reading would seem as informative as the first.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import cholesky, covariance, regular, solve_lower, triangularize
from dajax._base.results.labels import with_fields
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.dynamics.base import ProcessNoise
from dajax.dynamics.noise.expansion import added_noise
from dajax.dynamics.solvers.integration import Outcome
from dajax.filters.base import Innovation, Link, linearized_moments
from dajax.filters.iteration.fixed_point import Iterate, fixed_point
from dajax.filters.kalman import GaussianBelief, condition, without_rounding
from dajax.filters.safeguards.precision import precision_status
from dajax.filters.safeguards.truncation import flow_status
from dajax.model import Measurement, Model
from dajax.model.density import has_density
from dajax.taylor.basis import Basis
from dajax.taylor.rules import push
from dajax.taylor.series import Series

TOLERANCE = 1e-6
MAX_ITERATIONS = 500
_ROUNDING = 16 * float(np.finfo(float).eps)
# The most of a mean square error that the distance from the mode to the mean may account for. It is
# this for a uniform density with its mode at one end, and only an approximation can give more.
_MOST_SKEW = 0.75


class IntervalBelief(eqx.Module):
    """A prediction that can be linearised again, anywhere in the interval's inputs.

    The state is `advance(before.mean + before.chol @ z) + noise.mean + noise.factor @ w`, and u is
    z followed by w. If the dynamics take their noise as an argument, its whitened draw is the last
    part of w. The mean and the covariance are those that the EKF predicts.

    Attributes:
        before: The belief at the start of the interval.
        advance: The flow over the interval.
        noise: The process noise that is added after it.
        linear: The state at u = 0, with its derivatives in u as the first term.
        inner: The distribution of the noise that the dynamics take as an argument, if any.
        centring: If `before` was moved from its mode to its mean, an offset and a matrix that take
            z to the whitened state of the belief as it was given.
    """

    before: Any
    advance: Callable[..., Outcome]
    noise: ProcessNoise
    linear: Series
    status: Int[Array, ""]
    inner: Distribution | None = None
    centring: tuple[Array, Array] | None = None

    @staticmethod
    def over(model: Model, belief: Any, t0: Time, t1: Time, order: int = 1) -> "IntervalBelief":
        """Predict from t0 to t1. A diffusion's dependence on the state is expanded to `order`."""
        belief, centring = _centred(belief)
        interval = IntervalBelief._over(model, belief, t0, t1, order)
        return dataclasses.replace(interval, centring=centring)

    @staticmethod
    def _over(model: Model, belief: Any, t0: Time, t1: Time, order: int) -> "IntervalBelief":
        dynamics = model.dynamics
        mean = belief.mean
        advance = jax.tree_util.Partial(_advance, model, t0, t1)
        inner = dynamics.noise
        if not dynamics.takes_noise or inner is None:
            start = Series(mean, (belief.chol,))
            moved, diffused = dynamics.advance_and_diffuse(start, len(mean), t0, t1, model.args)
            if order > 1:  # the average is None unless the diffusion depends on the state
                spread = (mean, belief.chol)
                diffused = (
                    dynamics.averaged_diffusion(spread, order, t0, t1, model.args) or diffused
                )
            noise = dynamics.with_added_noise(diffused, len(mean), t0, t1)
            return IntervalBelief._from(belief, advance, noise, moved)
        noise = added_noise(dynamics, mean, belief.chol, order, t0, t1, model.args)
        u = jnp.zeros(len(belief.mean) + noise.factor.shape[1] + len(inner.mean))
        unlinearized = IntervalBelief(
            belief, advance, noise, Series(belief.mean), belief.status, inner
        )
        first = IntervalBelief._from(belief, *unlinearized.at(u))
        return dataclasses.replace(unlinearized, linear=first.linear, status=first.status)

    def at(self, u: Float[Array, " u"]) -> tuple[Callable[[Series], Outcome], ProcessNoise]:
        """The flow with the noise's draw held at its value in u, and the equivalent added noise."""
        if self.inner is None:
            return self.advance, self.noise
        x = self.earlier(u)
        draw = u[-len(self.inner.mean) :]
        w = self._draw(u)
        constant_state = Series(x, (jnp.zeros((len(x), len(w))),))
        (slope,) = self.advance(constant_state, Series(w, (self.inner.chol,)))[0].terms
        mean, factor, status = self.noise
        noise = ProcessNoise(mean - slope @ draw, jnp.hstack([factor, slope]), status)
        return jax.tree_util.Partial(self.advance, w=Series(w)), noise

    def range_status(
        self, basis: Basis, moved: Array, u: Array, factor: Float[Array, "n variables"]
    ) -> Int[Array, ""]:
        """Check that `moved`, the flow's polynomial at u, holds over a spread of this `factor`."""
        assert isinstance(self.advance, jax.tree_util.Partial)
        if not self.advance.args:  # nothing happens in this interval
            return jnp.int32(0)
        model, t0, t1 = self.advance.args
        center = self.earlier(u)
        if self.inner is not None:
            center = jnp.append(center, self._draw(u))
            factor = jnp.pad(factor, ((0, len(self.inner.mean)), (0, 0)))
        noise = self.linear.terms[0][:, len(self.mean) :]
        return flow_status(model, basis, moved, center, factor, noise, t0, t1)

    def _draw(self, u: Float[Array, " u"]) -> Array:
        """The draw, at u, of the noise that the dynamics take."""
        assert self.inner is not None
        return self.inner.mean + self.inner.chol @ u[-len(self.inner.mean) :]

    @staticmethod
    def of(belief: Any) -> "IntervalBelief":
        """Convert any belief to one of these, over an interval in which nothing happens."""
        if isinstance(belief, IntervalBelief):
            return belief
        size = len(belief.mean)
        noise = ProcessNoise(jnp.zeros(size), jnp.zeros((size, 0)), jnp.int32(0))
        belief, centring = _centred(belief)
        interval = IntervalBelief._from(belief, jax.tree_util.Partial(_identity), noise)
        return dataclasses.replace(interval, centring=centring)

    @staticmethod
    def _from(
        belief: Any,
        advance: Callable[[Series], Outcome],
        noise: ProcessNoise,
        outcome: Outcome | None = None,
    ) -> "IntervalBelief":
        """Linearise a flow at the belief's mean, unless its `outcome` there is given."""
        moved, status = outcome or advance(Series(belief.mean, (belief.chol,)))
        linear = add_noise(moved.value, moved.terms[0], noise, jnp.zeros(noise.factor.shape[1]))
        status = first_failure(belief.status, status, noise.status)
        return IntervalBelief(belief, advance, noise, linear, status)

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.linear.value

    @property
    def chol(self) -> Float[Array, "n n"]:
        return triangularize(self.linear.terms[0])

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    @property
    def skew(self) -> Float[Array, " n"] | None:
        return None if self.centring is None else jnp.zeros_like(self.mean)

    def completed(self, after: Any, link: Link, joint: GaussianBelief) -> tuple[Any, Link]:
        """Give an updated belief the skew of `joint`, and extend its link through the centring."""
        if self.centring is None:
            return after, link
        offset, matrix = self.centring
        link = Link(offset + matrix @ link.offset, matrix @ link.gain, matrix @ link.chol)
        return with_fields(after, skew=self.skew if joint.skew is None else joint.skew), link

    @property
    def origin(self) -> Float[Array, " u"]:
        """The point u = 0."""
        return jnp.zeros(self.linear.directions)

    def earlier(self, u: Float[Array, " u"]) -> Float[Array, " n"]:
        """The state at the start of the interval."""
        return self.before.mean + self.before.chol @ u[: len(self.mean)]

    def predict_measurement(self, measurement: Measurement) -> tuple[Array, Array]:
        return linearized_moments(self.mean, self.linear.terms[0], measurement)

    def first_update(self, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        """The update of the EKF. The belief is in the state followed by u."""
        measurement = measurement.linearized(self.mean)
        expected = push(measurement.predict, self.linear)
        precision = precision_status(_columns(self.linear), _columns(expected), measurement)
        status = first_failure(self.status, precision)
        return condition(*about_origin(self.linear, expected, self.origin, measurement), status)

    def linearized(
        self, u: Float[Array, " u"], measurement: Measurement
    ) -> tuple[Series, Measurement, Series]:
        """The state at u, the row with added noise, and its prediction. Both series are in u."""
        advance, noise = self.at(u)
        moved, _ = advance(Series(self.earlier(u), (self.before.chol,)))
        state = add_noise(moved.value, moved.terms[0], noise, u[len(self.mean) :])
        row = measurement.linearized(state.value)
        return state, row, push(row.predict, state)

    def most_probable(
        self, measurement: Measurement, tolerance: Any, limit: int
    ) -> tuple[GaussianBelief, Innovation, Float[Array, " u"]]:
        """Iterate the update by Gauss-Newton steps, starting from `first_update`.

        Returns the belief in the state followed by u, the innovation, and the u of the last
        linearisation.
        """
        size = len(self.mean)
        added = None if measurement.noisy else triangularize(measurement.noise_factor)

        def step(u: Array) -> Iterate:
            state, row, expected = self.linearized(u, measurement)
            chol_noise = triangularize(row.noise_factor) if added is None else added
            exact = jnp.any(row.mask & ~regular(chol_noise))  # which has no finite cost
            inputs = about_origin(state, expected, u, row)
            joint, innovation = condition(*inputs, jnp.int32(0))
            change = joint.mean[size:] - u
            seen = solve_lower(chol_noise, expected.terms[0] @ change)
            distance = step_length(state, change, seen)
            misfit = solve_lower(chol_noise, measurement.residual(expected.value))
            cost = jnp.where(exact, 0.0, u @ u + misfit @ misfit)
            shortcut = _mean_of_u(*inputs[1:])
            return Iterate(joint.mean[size:], distance, cost, (joint, innovation, u), shortcut)

        first, first_innovation = self.first_update(measurement)
        best, converged = fixed_point(step, first.mean[size:], tolerance, limit)
        joint, innovation, u = best.aux
        status = first_failure(
            self.status,
            status_if(first.status == Status.PRECISION_LOST, Status.PRECISION_LOST),
            status_if(~jnp.isfinite(first.mean).all(), Status.NOT_FINITE),
            status_if(~converged, Status.NOT_CONVERGED),
            joint.status,
        )
        # A gate needs a NIS even for a row that no state explains, so the EKF's is used there.
        nis = jnp.where(converged, innovation.nis, first_innovation.nis)
        mean = jnp.where(status == 0, joint.mean, jnp.nan)
        innovation = Innovation(first_innovation.residual, nis, innovation.log_likelihood)
        return GaussianBelief(mean, joint.chol, status), innovation, u


def step_length(state: Series, change: Float[Array, " u"], seen: Array) -> Float[Array, ""]:
    """The length of a change of u, in standard deviations of the posterior.

    `seen` is the whitened change of the prediction. A step that is lost in the rounding of the
    state counts as zero.
    """
    whitened = jax.lax.stop_gradient(jnp.concatenate([change, seen]))
    is_rounding = jnp.abs(state.terms[0] @ change) <= _ROUNDING * jnp.abs(state.value)
    return jnp.where(is_rounding.all(), 0.0, jnp.linalg.norm(whitened))


def add_noise(
    value: Float[Array, " n"], slope: Float[Array, "n n"], noise: ProcessNoise, w: Array
) -> Series:
    """Add the noise w to a propagated state, and extend its derivatives from z to u."""
    return Series(value + noise.mean + noise.factor @ w, (jnp.hstack([slope, noise.factor]),))


def _columns(x: Series) -> Float[Array, "n 1+u"]:
    """A first-order series as a mean followed by the columns of a factor."""
    return jnp.hstack([x.value[:, None], x.terms[0]])


def about_origin(
    state: Series, expected: Series, u: Float[Array, " u"], measurement: Measurement
) -> tuple[Array, Array, Measurement]:
    """What `condition` takes to update the state and u, for a model that is linearised at `u`."""
    state_at, expected_at = map(_columns, (state, expected))
    expected_at = without_rounding(state_at, expected_at, measurement)
    # Angles must wrap where the model was evaluated, and not after the extrapolation to u = 0,
    # which may span more than half a turn.
    difference = measurement.value - expected_at[:, 0]
    turns = difference - measurement.wrap(difference)

    def from_origin(rows: Array, offset: Any) -> Array:
        return jnp.hstack([(rows[:, 0] + offset - rows[:, 1:] @ u)[:, None], rows[:, 1:]])

    rows = jnp.concatenate([from_origin(state_at, 0.0), jnp.eye(len(u), len(u) + 1, 1)])
    unwrapped = dataclasses.replace(measurement, angles=())
    return rows, from_origin(expected_at, turns), unwrapped


def _mean_of_u(expected: Float[Array, "m 1+u"], measurement: Measurement) -> Float[Array, " u"]:
    """The updated mean of u, `H.T @ inverse(S) @ residual`, for which only S is factored."""
    slopes = expected[:, 1:]
    chol = triangularize(jnp.hstack([slopes, measurement.noise_factor]))
    return solve_lower(chol, measurement.residual(expected[:, 0])) @ solve_lower(chol, slopes)


def first_skew(model: Model, prior: Distribution) -> Float[Array, " n"] | None:
    """The skew of a filter's first belief. A model whose sensor has no density never needs one."""
    return jnp.zeros_like(prior.mean) if has_density(model.sensor) else None


def _centred(belief: Any) -> tuple[Any, tuple[Array, Array] | None]:
    """Move a belief that has a skew from its mode to its mean. Also return the `centring`."""
    if getattr(belief, "skew", None) is None:
        return belief, None
    offset = solve_lower(belief.chol, belief.skew)
    offset /= jnp.sqrt(jnp.maximum(offset @ offset / _MOST_SKEW, 1.0))
    matrix = cholesky(jnp.eye(len(offset)) - jnp.outer(offset, offset))
    mean = belief.mean + belief.chol @ offset
    return with_fields(belief, mean=mean, chol=belief.chol @ matrix, skew=None), (offset, matrix)


def _advance(model: Model, t0: Time, t1: Time, x: Series, w: Series | None = None) -> Outcome:
    if w is None:
        return model.dynamics.advance(x, t0, t1, model.args)
    w = Series(w.value, w.terms or (None,) * x.order).dense(x.directions)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), x.dense(), w)
    return model.dynamics.advance_with_noise(both, len(x.value), t0, t1, model.args)


def _identity(x: Series) -> Outcome:
    return x.dense(), jnp.int32(0)
