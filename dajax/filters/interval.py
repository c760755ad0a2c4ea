"""A prediction that can be made again from any point, which the iterated filters share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import covariance, regular, solve_lower, triangularize
from dajax.dynamics.base import ProcessNoise
from dajax.dynamics.integration import Outcome, Time
from dajax.filters.base import Innovation
from dajax.filters.iteration import Iterate, fixed_point
from dajax.filters.kalman import GaussianBelief, condition, without_rounding
from dajax.model import Measurement, Model
from dajax.taylor.rules import push
from dajax.taylor.series import Series

TOLERANCE, MAX_ITERATIONS = 1e-6, 500
_ROUNDING = 16 * float(np.finfo(float).eps)


class Interval(eqx.Module):
    """The state as `advance(before.mean + before.chol @ z) + noise.mean + noise.factor @ w`.

    z and w together are u. As a belief, this is the prediction of the EKF.

    Attributes:
        linear: The state at u = 0, with its derivatives in u as the first term.
    """

    before: Any
    advance: Callable[[Series], Outcome]
    noise: ProcessNoise
    linear: Series
    status: Int[Array, ""]

    @staticmethod
    def over(model: Model, belief: Any, t0: Time, t1: Time) -> "Interval":
        noise = model.dynamics.process_noise(belief.mean, t0, t1, model.args)
        return Interval._from(belief, jax.tree_util.Partial(_advance, model, t0, t1), noise)

    @staticmethod
    def of(belief: Any) -> "Interval":
        """Any belief as one of these, in which nothing happens unless it is one already."""
        if isinstance(belief, Interval):
            return belief
        size = len(belief.mean)
        noise = ProcessNoise(jnp.zeros(size), jnp.zeros((size, 0)), jnp.int32(0))
        return Interval._from(belief, jax.tree_util.Partial(_stay), noise)

    @staticmethod
    def _from(belief: Any, advance: Callable[[Series], Outcome], noise: ProcessNoise) -> "Interval":
        moved, status = advance(Series(belief.mean, (belief.chol,)))
        linear = add_noise(moved.value, moved.terms[0], noise, jnp.zeros(noise.factor.shape[1]))
        status = first_failure(belief.status, status, noise.status)
        return Interval(belief, advance, noise, linear, status)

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
    def origin(self) -> Float[Array, " u"]:
        return jnp.zeros(self.linear.directions)

    def earlier(self, u: Float[Array, " u"]) -> Float[Array, " n"]:
        """The state at the start of the interval."""
        return self.before.mean + self.before.chol @ u[: len(self.mean)]

    def first_update(self, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        """The update of the EKF. The belief is in the state followed by u."""
        expected = push(measurement.predict, self.linear)
        return _update(self.linear, expected, self.origin, measurement, self.status)

    def most_probable(
        self, measurement: Measurement, tolerance: Any, limit: int
    ) -> tuple[GaussianBelief, Innovation, Float[Array, " u"]]:
        """Gauss-Newton from `first_update`, in the same form, and where it last linearised."""
        size, chol_noise = len(self.mean), triangularize(measurement.noise_factor)
        exact = jnp.any(measurement.mask & ~regular(chol_noise))  # then no cost is finite

        def step(u: Array) -> Iterate:
            moved, _ = self.advance(Series(self.earlier(u), (self.before.chol,)))
            state = add_noise(moved.value, moved.terms[0], self.noise, u[size:])
            expected = push(measurement.predict, state)
            joint, innovation = _update(state, expected, u, measurement, jnp.int32(0))
            change = joint.mean[size:] - u
            whitened = jnp.concatenate(
                [change, solve_lower(chol_noise, expected.terms[0] @ change)]
            )
            lost = jnp.abs(state.terms[0] @ change) <= _ROUNDING * jnp.abs(state.value)
            distance = jnp.where(lost.all(), 0.0, jnp.linalg.norm(jax.lax.stop_gradient(whitened)))
            misfit = solve_lower(chol_noise, measurement.residual(expected.value))
            cost = jnp.where(exact, 0.0, u @ u + misfit @ misfit)
            return Iterate(joint.mean[size:], distance, cost, (joint, innovation, u))

        first, prefit = self.first_update(measurement)
        best, converged = fixed_point(step, first.mean[size:], tolerance, limit)
        joint, innovation, u = best.findings
        status = first_failure(
            self.status,
            status_if(~jnp.isfinite(first.mean).all(), Status.NOT_FINITE),
            status_if(~converged, Status.NOT_CONVERGED),
            joint.status,
        )
        # A gate needs a verdict even on a row so wild that no state explains it.
        nis = jnp.where(converged, innovation.nis, prefit.nis)
        mean = jnp.where(status == 0, joint.mean, jnp.nan)
        innovation = Innovation(prefit.residual, nis, innovation.log_likelihood)
        return GaussianBelief(mean, joint.chol, status), innovation, u


def add_noise(
    value: Float[Array, " n"], slope: Float[Array, "n n"], noise: ProcessNoise, w: Array
) -> Series:
    """A moved state and its derivatives in z, as the state at `w` and its derivatives in u."""
    return Series(value + noise.mean + noise.factor @ w, (jnp.hstack([slope, noise.factor]),))


def _update(
    state: Series, expected: Series, u: Float[Array, " u"], measurement: Measurement, status: Array
) -> tuple[GaussianBelief, Innovation]:
    """The update of a model that is linearised at `u`, for the state followed by u."""
    state_at, expected_at = (jnp.hstack([x.value[:, None], x.terms[0]]) for x in (state, expected))
    expected_at = without_rounding(state_at, expected_at, measurement)
    # Angles wrap where the model was evaluated. From there back to the origin may be a long way.
    difference = measurement.value - expected_at[:, 0]
    turns = difference - measurement.wrap(difference)

    def from_origin(rows: Array, offset: Any) -> Array:
        return jnp.hstack([(rows[:, 0] + offset - rows[:, 1:] @ u)[:, None], rows[:, 1:]])

    rows = jnp.concatenate([from_origin(state_at, 0.0), jnp.eye(len(u), len(u) + 1, 1)])
    unwrapped = dataclasses.replace(measurement, angles=())
    return condition(rows, from_origin(expected_at, turns), unwrapped, status)


def _advance(model: Model, t0: Time, t1: Time, x: Series) -> Outcome:
    return model.dynamics.advance(x, t0, t1, model.args)


def _stay(x: Series) -> Outcome:
    return x.dense(), jnp.int32(0)
