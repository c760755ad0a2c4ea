"""Keeping particles within a model's bounds.

The bounds condition the state: the prior and each prediction lose the particles that lie outside,
and the rest are normalised again. A kernel density estimate spills over a bound, and what it spills
is reflected back, which keeps both the mass and the density at the bound. See Silverman, "Density
Estimation for Statistics and Data Analysis" (1986), section 2.10.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.errors import InputError
from dajax.dynamics.error_state import ErrorDynamics
from dajax.model import Measurement, Model
from dajax.model.bounds import Bounds, error_bounds
from dajax.model.model import model_of
from dajax.spaces import Chart

_REFLECTIONS = 8
# A prediction may pass a bound by this many standard deviations through its numerical error alone.
_NUMERICAL_ERROR = 1e-3


def bounds_after_step(model: Model, size: int) -> Bounds | None:
    """The bounds on the particles that the model's dynamics give."""
    dynamics = model.dynamics
    return _in_chart(model, dynamics.after if isinstance(dynamics, ErrorDynamics) else None, size)


def bounds_at_row(measurement: Measurement, size: int) -> Bounds | None:
    """The bounds on the particles that a row's sensor takes."""
    model = model_of(measurement)
    return None if model is None else _in_chart(model, measurement.chart, size)


def _in_chart(model: Model, chart: Chart | None, size: int) -> Bounds | None:
    bounds = model.bounds_of(size if chart is None else len(chart.anchor))
    if bounds is None or chart is None:
        return bounds
    return Bounds(*(chart.offset + x for x in error_bounds(bounds, chart.space, chart.anchor)))


def clipped(bounds: Bounds, x: Float[Array, "count n"]) -> Float[Array, "count n"]:
    """Move each entry that is beyond a bound onto it."""
    return jnp.clip(x, bounds.lower[None, :], bounds.upper[None, :])


def have_left(
    bounds: Bounds, x: Float[Array, "count n"], std: Float[Array, " n"], absolute_error: Any
) -> Bool[Array, " count"]:
    """Flag the predicted particles that are beyond a bound by more than their numerical error."""
    allowed = _NUMERICAL_ERROR * std + 100 * absolute_error
    return jnp.any(jnp.abs(x - clipped(bounds, x)) > allowed[None, :], axis=1)


def reflected(
    bounds: Bounds, cov: Float[Array, "n n"], x: Float[Array, "count n"]
) -> Float[Array, "count n"]:
    """Reflect each point in the bounds that it is beyond, taking the furthest first.

    The reflection is a mirror image in the coordinates that whiten `cov`. It therefore moves the
    correlated entries too, and a point stays on any thin ridge that the density has.
    """
    variances = jnp.where(jnp.diagonal(cov) > 0, jnp.diagonal(cov), 1.0)

    def reflect(_: Array, x: Array) -> Array:
        steps = (clipped(bounds, x) - x) / variances[None, :]
        furthest = jnp.argmax(steps**2 * variances[None, :], axis=1)
        return x + 2 * (steps * jax.nn.one_hot(furthest, len(cov))) @ cov

    # In an acute corner a point may need more reflections than these.
    return clipped(bounds, lax.fori_loop(0, _REFLECTIONS, reflect, x))


@jax.custom_jvp
def without_derivative(x: Any) -> Any:
    """Return `x`, a result that the bounds have cut, and raise if it is differentiated."""
    return x


@without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> NoReturn:
    raise InputError(
        "`ParticleFilter` has no derivative for a model with `bounds`, because its particles do "
        "not show how much probability crosses them. Use `IEKF` or `MixtureFilter`, or in place of "
        "a bound estimate the logarithm of that entry."
    )
