"""The linear update in square-root form, which the Gaussian filters share."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import covariance, log_determinant, regular, solve_lower, triangularize
from dajax.filters.base import Innovation, Link
from dajax.model import Measurement

_ROUNDING, _AGREEMENT = 1e-13, 1e-6


class GaussianBelief(eqx.Module):
    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    status: Int[Array, ""]

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)


class LoadedBelief(eqx.Module):
    """A prediction in the form that `condition` takes."""

    @property
    @abc.abstractmethod
    def loadings(self) -> Float[Array, "n 1+k"]:
        """The mean, then loadings on uncorrelated variables, the z of the state before first."""

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.loadings[:, 0]

    @property
    def chol(self) -> Float[Array, "n n"]:
        return triangularize(self.loadings[:, 1:])

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)


def without_rounding(
    state: Float[Array, "n 1+k"], expected: Float[Array, "m 1+k"], measurement: Measurement
) -> Float[Array, "m 1+k"]:
    """`expected`, with no variance in what is measured without noise and is known already.

    Measure a combination of states exactly, and its variance cancels only to rounding. Measured
    again, that rounding would pass for news of the other states.
    """
    mean, loadings = state[:, 0], state[:, 1:]
    uneven = np.cos(np.arange(1, len(mean) + 1) ** 2)  # so that no likely combination cancels
    nudge = _ROUNDING * uneven * (jnp.abs(mean) + jnp.sum(jnp.abs(loadings), axis=1))
    up, down = jax.vmap(measurement.predict)(jnp.stack([mean + nudge, mean - nudge]))
    floor = jnp.abs(measurement.wrap(up - down)) + _ROUNDING * jnp.abs(expected[:, 0])
    exact = ~measurement.noise_factor.any(axis=1)
    known = exact & (jnp.sum(expected[:, 1:] ** 2, axis=1) <= floor**2)
    agrees = jnp.abs(measurement.residual(expected[:, 0])) <= floor * (_AGREEMENT / _ROUNDING)
    center = jnp.where(known & agrees, measurement.value, expected[:, 0])
    return jnp.hstack([center[:, None], jnp.where(known[:, None], 0.0, expected[:, 1:])])


def condition(
    state: Float[Array, "n 1+k"],
    expected: Float[Array, "m 1+k"],
    measurement: Measurement,
    status: Int[Array, ""],
) -> tuple[GaussianBelief, Innovation]:
    """Update on a measurement.

    `state` and `expected`, the measurement without its noise, each hold a mean and then the
    loadings on the same k uncorrelated variables of unit variance.
    """
    size = len(expected)
    noise = jnp.pad(measurement.noise_factor, ((0, len(state)), (0, 0)))
    loadings = jnp.concatenate([expected[:, 1:], state[:, 1:]])
    joint = triangularize(jnp.concatenate([loadings, noise], axis=1))
    residual = measurement.residual(expected[:, 0])
    whitened, innovation, mismatch = innovate(joint[:size, :size], residual, measurement)
    mean = state[:, 0] + joint[size:, :size] @ whitened
    return GaussianBelief(mean, joint[size:, size:], first_failure(status, mismatch)), innovation


def condition_and_link(
    state: Float[Array, "n 1+k"],
    expected: Float[Array, "m 1+k"],
    measurement: Measurement,
    status: Int[Array, ""],
) -> tuple[GaussianBelief, Innovation, Link]:
    """`condition`, where the first n of the variables are the z of the state before."""
    size, columns = state.shape
    both = jnp.concatenate([state, jnp.eye(size, columns, 1)])
    joint, innovation = condition(both, expected, measurement, status)
    belief, link = separate(joint)
    return belief, innovation, link


def separate(joint: GaussianBelief) -> tuple[GaussianBelief, Link]:
    """Split a belief in a state and, after it, the z of the state before."""
    n = len(joint.mean) // 2
    belief = GaussianBelief(joint.mean[:n], joint.chol[:n, :n], joint.status)
    return belief, Link(joint.mean[n:], joint.chol[n:, :n], joint.chol[n:, n:])


def innovate(
    chol: Float[Array, "m m"], residual: Float[Array, " m"], measurement: Measurement
) -> tuple[Float[Array, " m"], Innovation, Int[Array, ""]]:
    """The whitened residual, its statistics, and a status, given a factor of its covariance."""
    whitened = solve_lower(chol, residual)
    nis, uncertain = jnp.sum(whitened**2), regular(chol)
    log_likelihood = -(nis + jnp.sum(uncertain) * math.log(2 * math.pi)) / 2 - log_determinant(chol)
    # A quantity that is predicted exactly tells nothing new, but had better agree.
    unexplained = jnp.abs(residual - chol @ whitened)
    size = jnp.abs(measurement.value).max() + jnp.abs(chol).sum(axis=1)
    contradicted = jnp.any(~uncertain & (unexplained > _AGREEMENT * size))
    status = status_if(contradicted, Status.SINGULAR)
    return whitened, Innovation(residual, nis, log_likelihood), status
