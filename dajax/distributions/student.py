"""Noises that are known by their density: `StudentT`, and `LogDensity` for any other."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.inputs.calling import call_user
from dajax._base.inputs.checks import (
    as_count,
    as_function,
    as_scalar,
    as_spread,
    as_vector,
    known,
    require_positive,
)
from dajax._base.types import Numbers, ScalarLike
from dajax.distributions.base import Distribution, as_shape


class StudentT(Distribution):
    """Independent components, each Student's t. As a sensor's noise it lets a fit ignore outliers.

    Args:
        mean: The centre. A number serves for every component.
        scale: The width of each component: about the standard deviation of the good data.
        dof: The degrees of freedom. One gives Cauchy's distribution, and many the Gaussian. At two
            or fewer the variance is infinite, which fits accept and Kalman filters do not.
    """

    mean: Float[Array, " n"]
    scale: Float[Array, " n"]
    dof: Float[Array, ""]
    chol: Float[Array, "n n"]

    def __init__(self, mean: Numbers, scale: Numbers, dof: ScalarLike = 4.0) -> None:
        mean = as_vector(mean, "mean")
        scale = as_vector(scale, "scale")
        self.dof = as_scalar(dof, "dof")
        scale = as_spread(scale, "scale")
        require_positive(self.dof, "dof")
        if len(mean) != len(scale) and min(len(mean), len(scale)) > 1:
            raise InputError(f"`mean` has {len(mean)} components, but `scale` has {len(scale)}.")
        self.mean, self.scale = jnp.broadcast_arrays(mean, scale)
        finite = self.dof > 2
        std = self.scale * jnp.sqrt(self.dof / jnp.where(finite, self.dof - 2, 1.0))
        self.chol = jnp.diag(jnp.where(finite, std, jnp.inf))

    def central(self, k: int) -> Float[Array, "..."]:
        size = len(self.mean)
        dof = known(self.dof)
        if as_count(k, "k", 0) and dof is not None and dof <= k:
            raise InputError(
                f"Student's t with `dof` {dof:g} has no moment of order {k}. Raise `dof` above {k}."
            )
        # The moments of one component obey m[j] = m[j - 2] scale**2 (j - 1) dof / (dof - j).
        moments = [jnp.ones(size), jnp.zeros(size)]
        for j in range(2, k + 1):
            ratio = jnp.where(self.dof > j, (j - 1) * self.dof / (self.dof - j), jnp.nan)
            moments.append(moments[j - 2] * self.scale**2 * ratio)
        # The components are independent, so an entry of the tensor is a product: each component
        # gives the moment whose order is how often it is among the entry's indices.
        components = np.arange(size)
        repeats = np.sum(np.indices((size,) * k)[..., None] == components, axis=0)
        return jnp.prod(jnp.stack(moments)[repeats, components], axis=-1)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        draws = jax.random.t(key, self.dof, (*as_shape(shape), len(self.mean)))
        mean, scale = (jnp.broadcast_to(x, draws.shape) for x in (self.mean, self.scale))
        return mean + scale * draws

    def log_density(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The log-density at `x`.

        Args:
            x: A point, `[n]`.

        Returns:
            A scalar.
        """
        dof = self.dof
        peak = gammaln((dof + 1) / 2) - gammaln(dof / 2) - jnp.log(dof * math.pi) / 2
        fall = (dof + 1) / 2 * jnp.log1p(((x - self.mean) / self.scale) ** 2 / dof)
        return jnp.sum(peak - jnp.log(self.scale) - fall)


class LogDensity(Distribution):
    """A noise about zero, given by any twice differentiable log-density.

    Args:
        function: Takes the error, `[n]`, in the sensor's units, and gives the log-density up to a
            constant, or terms that sum to it. A fit refuses a row that has only some of a group
            of components that depend on each other. To change or differentiate the function's own
            parameters, make it a `jax.tree_util.Partial` or an Equinox module.
        std: The standard deviation of each component. A fit needs only its rough size, unless the
            rows have their own `std`. A Kalman filter uses only these, and the correlations that
            the density's curvature at zero gives.
        sampler: `sampler(key, shape)` gives draws of `shape`, whose last entry is n. Only
            simulation needs it.
    """

    function: Callable[[Array], Any]
    sampler: Callable[[PRNGKeyArray, tuple[int, ...]], Any] | None
    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]

    def __init__(
        self,
        function: Callable[[Array], Any],
        std: Numbers,
        sampler: Callable[[PRNGKeyArray, tuple[int, ...]], Any] | None = None,
    ) -> None:
        std = as_spread(as_vector(std, "std"), "std")
        self.function = as_function(function, "function")
        self.sampler = None if sampler is None else as_function(sampler, "sampler")
        self.mean = jnp.zeros_like(std)
        self.chol = jnp.diag(std)
        if len(std) > 1:
            self.chol = std[:, None] * _correlation_factor(
                -jax.hessian(self.log_density)(self.mean)
            )

    def central(self, k: int) -> Float[Array, "..."]:
        if as_count(k, "k", 0) > 2:
            raise InputError(f"A LogDensity knows its moments up to the second, not order {k}.")
        return (jnp.ones(()), self.mean * 0, self.cov)[k]

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        if self.sampler is None:
            raise InputError("To draw from a LogDensity, give it a `sampler(key, shape)`.")
        shape = (*as_shape(shape), len(self.mean))
        draws = call_user(self.sampler, "`sampler`", key, shape)
        if draws.shape != shape:
            raise InputError(f"`sampler` returns shape {draws.shape} when asked for {shape}.")
        return draws + jnp.broadcast_to(self.mean, shape)

    def log_density(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The log-density at `x`, up to a constant.

        Args:
            x: A point, `[n]`.

        Returns:
            A scalar.
        """
        return jnp.sum(call_user(self.function, "The log-density", x - self.mean))


def _correlation_factor(precision: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The factor of the correlations that a precision matrix implies, or else the identity."""
    is_definite = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(precision))).all()
    precision = jnp.where(is_definite, precision, jnp.eye(len(precision)))
    factor = jnp.linalg.cholesky(jnp.linalg.inv(precision))
    return factor / jnp.linalg.norm(factor, axis=1, keepdims=True)
