"""Where a component may lie: within the bounds of the state, and short of the surfaces of events.

A Gaussian is truncated at its bounded entries in turn, and each time taken as Gaussian again. See
Simon and Simon, "Constrained Kalman filtering via density function truncation for turbofan engine
health estimation" (2010). That is exact for one bound, and the mixture filter splits a component
that lies across any.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import safe_sqrt, triangularize
from dajax._base.results.labels import with_fields
from dajax.distributions.splitting import stretched
from dajax.dynamics.error_state import ErrorDynamics
from dajax.filters.safeguards.surfaces import Estimate, JumpSurface, confined_mean, surfaces_at
from dajax.model import Model
from dajax.model.bounds import Bounds, error_bounds
from dajax.spaces import Chart

# The density is integrated out to this many standard deviations, or as far down from its peak.
_REACH = 8.0
# A surface is within reach at up to this many standard deviations.
_NEAR = 4.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


class Truncated(NamedTuple):
    """A Gaussian's moments within the bounds.

    Attributes:
        log_mass: The logarithm of its probability there.
        cuts: The share of each bounded entry's variance that was cut off.
    """

    mean: Float[Array, " r"]
    chol: Float[Array, "r r"]
    log_mass: Float[Array, ""]
    cuts: Float[Array, " n"]


class Limits(NamedTuple):
    """The bounds, if there are any, and the surfaces at which the state jumps."""

    bounds: Bounds | None
    surfaces: list[JumpSurface]

    def excludes(self, x: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether x is outside the bounds, where the model need not be defined."""
        if self.bounds is None:
            return jnp.bool_(False)
        return jnp.any((x < self.bounds.lower) | (x > self.bounds.upper))

    def confined(self, whole: Estimate, x: Float[Array, " n"], chol: Array) -> Float[Array, " n"]:
        """Keep a point of a component on the side of each surface that its `whole` is on."""
        return confined_mean(self.surfaces, whole, Estimate(x, chol), False) if self.surfaces else x


def normal_of_nearest(surfaces: list[JumpSurface], linear: Float[Array, "n 1+k"]) -> Array:
    """The unit normal, in v, of the nearest surface that lies within reach of a component.

    The component is `linear @ [1, v]`. Without such a surface the normal is zero.
    """
    mean, slopes = linear[:, 0], linear[:, 1:]
    nearest, found = _NEAR, jnp.zeros(slopes.shape[1])
    for surface in surfaces:
        normal = jax.jacfwd(surface.condition)(mean) @ slopes
        length = jnp.linalg.norm(normal)
        distance = jnp.abs(surface.condition(mean)) / length
        found = jnp.where(distance < nearest, normal / length, found)
        nearest = jnp.fmin(distance, nearest)
    return found


def limits_of(model: Model | None, time: Array, chart: Chart | None, size: int) -> Limits:
    """The model's limits on a filter's `size` coordinates, which may be those of a chart."""
    if model is None:
        return Limits(None, [])
    bounds = model.bounds_of(size if chart is None else len(chart.anchor))
    if bounds is not None and chart is not None:
        bounds = Bounds(
            *(chart.offset + x for x in error_bounds(bounds, chart.space, chart.anchor))
        )
    return Limits(bounds, surfaces_at(model, time, chart))


def interval_limits(model: Model, t0: Array, t1: Array, size: int) -> tuple[Limits, Limits]:
    """The limits at both ends of an interval, for a model that may be of error coordinates."""
    dynamics = model.dynamics
    if not isinstance(dynamics, ErrorDynamics):
        return limits_of(model, t0, None, size), limits_of(model, t1, None, size)
    model = with_fields(model, dynamics=dynamics.dynamics, space=dynamics.error_space)
    return limits_of(model, t0, dynamics.before, size), limits_of(model, t1, dynamics.after, size)


def truncated(mean: Float[Array, " r"], factor: Float[Array, "r k"], bounds: Bounds) -> Truncated:
    """Truncate a Gaussian whose first entries have these bounds."""
    size = len(bounds.lower)

    def cut(state: tuple[Array, Array], entry: tuple[Array, ...]) -> tuple[tuple, tuple]:
        mean, factor = state
        index, lower, upper = entry
        std = safe_sqrt(factor[index] @ factor[index])
        scale = jnp.where(std > 0, std, 1.0)

        def whitened(bound: Array, side: float) -> Array:
            applies = jnp.isfinite(bound) & (std > 0)
            return jnp.where(applies, (jnp.where(applies, bound, 0.0) - mean[index]) / scale, side)

        log_mass, shift, variance = _standard(whitened(lower, -jnp.inf), whitened(upper, jnp.inf))
        # An entry that is known exactly is either inside or outside.
        outside = (std == 0) & ((mean[index] < lower) | (mean[index] > upper))
        direction = factor[index] / scale
        after = mean + shift * factor @ direction, stretched(factor, direction, jnp.sqrt(variance))
        return after, (jnp.where(outside, -jnp.inf, log_mass), 1 - variance)

    entries = (jnp.arange(size), *map(jnp.asarray, bounds))
    (mean, factor), (log_masses, cuts) = lax.scan(cut, (mean, factor), entries)
    # A later entry's cut may have pulled an earlier one's mean out again.
    mean = jnp.concatenate([jnp.clip(mean[:size], *bounds), mean[size:]])
    return Truncated(mean, triangularize(factor), log_masses.sum(), cuts)


def _standard(lower: Array, upper: Array) -> tuple[Array, ...]:
    """The log-probability, the mean and the variance of a standard normal between two limits.

    The closed forms lose all their digits far out in a tail, so Gauss-Legendre quadrature is used.
    """
    peak = jnp.clip(0.0, lower, upper)
    # These are measured from the peak. At `reach` the density has fallen as it does at `_REACH`.
    reach = _REACH**2 / (jnp.hypot(peak, _REACH) + jnp.abs(peak))
    start = jnp.maximum(lower - peak, -reach)
    end = jnp.minimum(upper - peak, reach)
    points = (start + end) / 2 + (end - start) / 2 * _NODES
    density = _WEIGHTS * jnp.exp(-points * (peak + points / 2))
    shares = density / density.sum()
    shift = shares @ points
    log_mass = jnp.log(density.sum() * (end - start) / np.sqrt(8 * np.pi)) - peak**2 / 2
    is_whole = (lower < -_REACH) & (upper > _REACH)
    moments = (log_mass, peak + shift, shares @ (points - shift) ** 2)
    return tuple(jnp.where(is_whole, x, y) for x, y in zip((0.0, 0.0, 1.0), moments, strict=True))
