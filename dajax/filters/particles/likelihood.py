"""The log-density of a row's residuals, over the quantities that were measured."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError, Status, status_if
from dajax._base.linalg import WIDEST_RATIO, regular, solve_lower, triangularize
from dajax.distributions import Discrete, Gaussian, Mixture
from dajax.distributions.base import HasDensity, typical_size
from dajax.distributions.mixture import log_of_weights
from dajax.model import Measurement
from dajax.model.measurement import with_added_noise

Density = Callable[[Float[Array, " m"]], Float[Array, ""]]

# An exact measurement's width, relative to the predicted spread. It is at least `_ROUNDING` of the
# value, and at most `_SHARE_OF_NOISE` of the process noise.
_EXACT_WIDTH = 1e-6
_ROUNDING = 1e-10
_SHARE_OF_NOISE = 0.1
# The points of a discrete noise are blurred by this share of its standard deviation.
_ATOM_WIDTH = 0.05
_NODES = 64
# The Gauss-Newton steps of `implicit_density`, and their longest, in standard deviations.
_ITERATIONS = 12
_LONGEST_STEP = 2.0


def least_width(
    measurement: Measurement, factor: Float[Array, "m m"], noise_share: Float[Array, ""]
) -> tuple[Float[Array, " m"], Int[Array, ""]]:
    """The standard deviation to assume for a quantity measured without noise, and a status.

    No particle ever lands on an exact measurement, so it needs a width. That must be small beside
    the spread of the prediction, which has this `factor`. It must also be small beside the process
    noise, which is `noise_share` of that spread, and may be all that the update leaves.
    """
    share = jnp.minimum(_EXACT_WIDTH, _SHARE_OF_NOISE * noise_share)
    width = jnp.maximum(share, 1 / WIDEST_RATIO) * jnp.linalg.norm(factor, axis=1)
    exact = jnp.any(measurement.mask & ~measurement.noise_factor.any(axis=1))
    status = status_if(exact & (share < 1 / WIDEST_RATIO), Status.PRECISION_LOST)
    return lax.stop_gradient(jnp.maximum(width, _ROUNDING * jnp.abs(measurement.value))), status


def log_likelihoods_of(
    measurement: Measurement, width: Float[Array, " m"], x: Float[Array, "count n"]
) -> Float[Array, " count"]:
    """The log-likelihood of each state. It is minus infinity where the sensor is undefined."""

    def density(x: Array) -> Array:
        if measurement.noisy is not None:
            return implicit_density(measurement, width)(x)
        predicted = measurement.predict(x)
        if measurement.likelihood is not None:
            return measurement.likelihood(x, measurement.value, predicted, measurement.mask).sum()
        return residual_density(measurement, width)(measurement.residual(predicted))

    log_likelihoods = jax.vmap(density)(x)
    return jnp.where(jnp.isnan(log_likelihoods), -jnp.inf, log_likelihoods)


def residual_density(measurement: Measurement, least: Float[Array, " m"]) -> Density:
    """Make the function that gives the log-density of a residual.

    `least` is the smallest standard deviation of each quantity, from `least_width`.
    """
    noise = measurement.noise
    zero = jnp.zeros_like(least)
    if isinstance(noise, Gaussian):
        exact = ~regular(triangularize(measurement.noise_factor))
        factor = jnp.concatenate([measurement.noise_factor, jnp.diag(exact * least)], axis=1)
        return Gaussian(zero, factor=factor).log_density
    if isinstance(noise, Discrete):
        kernel = Gaussian(zero, std=jnp.maximum(_ATOM_WIDTH * measurement.gain * noise.std, least))
        atoms = measurement.gain[None, :] * (noise.points - noise.mean[None, :])
        return lambda residual: jax.nn.logsumexp(
            jax.vmap(kernel.log_density)(residual[None, :] - atoms), b=noise.weights
        )
    if isinstance(noise, Mixture):
        # Each component is a Gaussian noise, with its own marginals and exact quantities.
        offsets = measurement.gain[None, :] * (noise.means - noise.mean[None, :])

        def component(residual: Array, chol: Array) -> Array:
            row = with_added_noise(measurement, chol)
            return residual_density(row, least)(residual)

        return lambda residual: jax.nn.logsumexp(
            jax.vmap(component)(residual[None, :] - offsets, noise.chols)
            + log_of_weights(noise.weights)
        )
    if not isinstance(noise, HasDensity):
        raise InputError(
            f"The particle filter needs the density of the sensor's `noise`, and a "
            f"{type(noise).__name__} has none. Give it a `log_density(x)` method, or pass a sample "
            "of it as a `Discrete`."
        )
    return functools.partial(_marginal_density, noise, measurement)


def implicit_density(
    measurement: Measurement, width: Float[Array, " m"]
) -> Callable[[Float[Array, " n"]], Float[Array, ""]]:
    """The log-likelihood of a state, for a sensor that takes `v`, by Laplace's method.

    Gauss-Newton finds the least whitened draw that explains the row, and the sensor is linearised
    there. That is exact if it is linear in `v`, or if one draw alone gives each reading.
    """
    noise = measurement.noise
    if not isinstance(noise, Gaussian):
        raise InputError(
            f"For a sensor that takes `v` the particle filter needs a Gaussian `noise`, not a "
            f"{type(noise).__name__}. Give `h` a Gaussian `v`, and transform it there."
        )

    def linearize(x: Array, draw: Array) -> tuple[Array, Array]:
        """The reading's Jacobian in the draw, and the residual extrapolated to a draw of zero."""

        def reading(draw: Array) -> tuple[Array, Array]:
            value = measurement.reading(x, noise.chol @ draw)
            return value, value

        slopes, value = jax.jacfwd(reading, has_aux=True)(draw)
        return slopes, measurement.residual(value) + slopes @ draw

    def density(x: Array) -> Array:
        def improve(draw: Array, _: None) -> tuple[Array, None]:
            """One step towards the minimum-norm draw that explains the residual."""
            slopes, residual = linearize(x, draw)
            root = triangularize(slopes)
            step = solve_lower(root, residual) @ solve_lower(root, slopes) - draw
            return draw + step / jnp.sqrt(jnp.maximum(step @ step / _LONGEST_STEP**2, 1.0)), None

        draw, _ = lax.scan(improve, jnp.zeros_like(noise.mean), length=_ITERATIONS)
        slopes, residual = linearize(x, draw)
        return residual_density(with_added_noise(measurement, slopes), width)(residual)

    return density


def _marginal_density(noise: Any, measurement: Measurement, residual: Array) -> Array:
    """The noise's own density, integrated numerically over the quantities that are missing."""
    mask = measurement.mask
    gain = jnp.where(mask, measurement.gain, 1.0)

    def at(offset: Array) -> Array:
        return noise.log_density(noise.mean + offset) - jnp.sum(jnp.log(gain))

    def marginal() -> Array:
        nodes, log_weights = _quadrature(len(mask))
        # The k-th missing quantity takes the k-th coordinate of the nodes.
        order = jnp.maximum(jnp.cumsum(~mask) - 1, 0)
        scale = typical_size(noise)
        offsets = jnp.where(mask[None], (residual / gain)[None], nodes[:, order] * scale[None])
        volumes = jnp.where(mask[None], 0.0, log_weights[:, order] + jnp.log(scale)[None])
        total = jax.nn.logsumexp(jax.vmap(at)(offsets) + volumes.sum(axis=1)) - np.log(_NODES)
        return jnp.where(mask.any(), total, 0.0)

    return lax.cond(mask.all(), lambda: at(residual / gain), marginal)


def _quadrature(size: int) -> tuple[Array, Array]:
    """Nodes and log-weights for an integral over all space.

    The nodes are a Korobov lattice mapped to the Cauchy distribution, whose tails cover those of
    any likely noise. Each weight is one over the Cauchy density, in each variable.
    """
    steps = np.array([pow(27, k, _NODES) for k in range(size)])
    nodes = np.tan(np.pi * ((np.outer(np.arange(_NODES), steps) % _NODES + 0.5) / _NODES - 0.5))
    return jnp.asarray(nodes), jnp.asarray(np.log(np.pi * (1 + nodes**2)))
