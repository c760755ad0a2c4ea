"""The Kalman measurement update in square-root (array) form, which the Gaussian filters share.

With X and Y the columns of a joint covariance factor of the state and the predicted measurement,
and R^(1/2) a factor of the noise, one orthogonal triangularisation gives

    [Y  R^(1/2)]      [S^(1/2)      0      ]
    [X     0   ]  ->  [K S^(1/2)  P^(1/2)  ]

where S is the innovation's covariance, K the Kalman gain, and P the updated covariance.

A state is written `mean + chol @ z`, so z is the whitened state, and never a measurement.
"""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import (
    covariance,
    log_determinant,
    regular,
    solve_lower,
    swamps,
    triangularize,
)
from dajax._base.module import Module
from dajax._base.trees import frozen
from dajax._jaxpr.cpu.hints import most_of_lanes, rarely
from dajax.filters.base import Innovation, Link
from dajax.model import Measurement

# Both are relative: the rounding error after some hundreds of operations, and the most by which an
# exact measurement may differ from a value that is already known exactly.
_ROUNDING = 1e-13
_AGREEMENT = 1e-6


class GaussianBelief(Module):
    """A belief that holds only a mean and a factor of the covariance.

    Attributes:
        skew: If `mean` is the mode of a density that is not Gaussian, the change that would take it
            to that density's mean. `chol` is then a factor of the mean square error about the mode.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    status: Int[Array, ""]
    skew: Float[Array, " n"] | None = None

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)


class FactoredPrediction(Module):
    """A prediction in the form that `condition` takes."""

    @property
    @abc.abstractmethod
    def columns(self) -> Float[Array, "n 1+k"]:
        """The mean, then the columns of a covariance factor. The first n go with the previous z."""

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.columns[:, 0]

    @property
    def chol(self) -> Float[Array, "n n"]:
        return triangularize(self.columns[:, 1:])

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)


def without_rounding(
    state: Float[Array, "n 1+k"], expected: Float[Array, "m 1+k"], measurement: Measurement
) -> Float[Array, "m 1+k"]:
    """Zero the variance in `expected` of exact measurements of what is already known exactly.

    After an exact measurement of a combination of states, its variance cancels only to rounding. If
    it were measured again, that rounding would count as information on the other states. This is a
    test of numerical rank, whose threshold is the change in the reading when the state moves by its
    own rounding error.
    """
    exact = measurement.mask & ~measurement.noise_factor.any(axis=1)

    def test(state: Array, expected: Array, row: Measurement) -> tuple[Array, Array]:
        """Flag the quantities that are known exactly, and those of them that agree too."""
        mean = state[:, 0]
        probe = np.cos(np.arange(1, len(mean) + 1) ** 2)  # so that no likely combination cancels
        perturbation = _ROUNDING * probe * jnp.sum(jnp.abs(state), axis=1)
        up, down = jax.vmap(row.predict)(jnp.stack([mean + perturbation, mean - perturbation]))
        floor = jnp.abs(row.wrap(up - down)) + _ROUNDING * jnp.abs(expected[:, 0])
        known = exact & (jnp.sum(expected[:, 1:] ** 2, axis=1) <= floor**2)
        agrees = jnp.abs(row.residual(expected[:, 0])) <= floor * (_AGREEMENT / _ROUNDING)
        return known, known & agrees

    # Few sensors have no noise, and the others are spared the test.
    operands = frozen((state, expected, measurement))
    known, agrees = lax.cond(
        most_of_lanes(exact.any()), lambda: rarely(lambda: test(*operands)), lambda: (exact, exact)
    )
    # A value that agrees with such a prediction replaces it, so that the residual is exactly zero.
    center = jnp.where(agrees, measurement.value, expected[:, 0])
    return jnp.hstack([center[:, None], jnp.where(known[:, None], 0.0, expected[:, 1:])])


def condition(
    state: Float[Array, "n 1+k"],
    expected: Float[Array, "m 1+k"],
    measurement: Measurement,
    status: Int[Array, ""],
) -> tuple[GaussianBelief, Innovation]:
    """The measurement update.

    `state` and `expected`, the measurement without its noise, each hold a mean and then k
    columns of their joint covariance's factor: their coefficients in the same k uncorrelated
    variables of unit variance.
    """
    size = len(expected)
    noise = jnp.pad(measurement.noise_factor, ((0, len(state)), (0, 0)))
    columns = jnp.concatenate([expected[:, 1:], state[:, 1:]])
    joint = triangularize(jnp.concatenate([columns, noise], axis=1))
    residual = measurement.residual(expected[:, 0])
    whitened, innovation, mismatch = innovate(joint[:size, :size], residual, measurement)
    mean = state[:, 0] + joint[size:, :size] @ whitened
    return GaussianBelief(mean, joint[size:, size:], first_failure(status, mismatch)), innovation


def with_noise(
    expected: Float[Array, "m 1+k"], measurement: Measurement
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The mean of a predicted measurement, and its covariance S including the noise."""
    return expected[:, 0], covariance(jnp.hstack([expected[:, 1:], measurement.noise_factor]))


def condition_and_link(
    state: Float[Array, "n 1+k"],
    expected: Float[Array, "m 1+k"],
    measurement: Measurement,
    status: Int[Array, ""],
) -> tuple[GaussianBelief, Innovation, Link]:
    """The update of the state augmented by the previous z, which gives the smoother's gain."""
    size, columns = state.shape
    both = jnp.concatenate([state, jnp.eye(size, columns, 1)])
    joint, innovation = condition(both, expected, measurement, status)
    belief, link = separate(joint)
    return belief, innovation, link


def separate(joint: GaussianBelief) -> tuple[GaussianBelief, Link]:
    """Split a joint belief in the state and the previous z into a marginal and a conditional."""
    n = len(joint.mean) // 2
    belief = GaussianBelief(joint.mean[:n], joint.chol[:n, :n], joint.status)
    return belief, Link(joint.mean[n:], joint.chol[n:, :n], joint.chol[n:, n:])


def innovate(
    chol: Float[Array, "m m"], residual: Float[Array, " m"], measurement: Measurement
) -> tuple[Float[Array, " m"], Innovation, Int[Array, ""]]:
    """The whitened residual, its statistics, and a status, given a factor of its covariance."""
    whitened = solve_lower(chol, residual)
    nis = jnp.sum(whitened**2)
    uncertain = regular(chol)
    log_likelihood = -(nis + jnp.sum(uncertain) * math.log(2 * math.pi)) / 2 - log_determinant(chol)
    # A quantity that is predicted exactly gives no information, but must agree with the prediction.
    unexplained = jnp.abs(residual - chol @ whitened)
    magnitude = jnp.abs(measurement.value).max() + jnp.abs(chol).sum(axis=1)
    contradicted = jnp.any(~uncertain & (unexplained > _AGREEMENT * magnitude))
    status = first_failure(
        status_if(swamps(chol, measurement.noise_factor), Status.PRECISION_LOST),
        status_if(contradicted, Status.SINGULAR),
    )
    return whitened, Innovation(residual, nis, log_likelihood), status
