"""Choosing the variables' scales.

Interpolation subtracts series along different directions. If one variable moves the function far
more than another, the mixed coefficients of the two drown in rounding, by that ratio to the power
of the degree. So each variable is measured in an estimate of the series' radius of convergence
along it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax._base.checks import as_floats, require_positive
from dajax._base.errors import InputError
from dajax.taylor.basis import Basis
from dajax.taylor.series import Series


def as_scale(scale: Any, size: int) -> Float[Array, " n"] | None:
    if scale is None:
        return None
    scale = as_floats(scale, "scale")
    if scale.shape not in ((), (size,)):
        raise InputError(f"`scale` must have shape ({size},), but has shape {scale.shape}.")
    require_positive(scale, "scale")
    return jnp.broadcast_to(scale, (size,))


def natural_scale(
    pilot: Callable[[Series], Series], x0: Float[Array, " n"], order: int
) -> Float[Array, " n"]:
    """Scales from `pilot`, the function or a rough copy, expanded to `order` along each axis.

    They follow a change of units in any input or output.
    """
    x0 = lax.stop_gradient(x0)
    size = x0.shape[0]
    series = lax.stop_gradient(pilot(Series(x0, (jnp.eye(size), *[None] * (order - 1))).dense()))
    terms = [jnp.abs(term).reshape(-1, size) for term in series.terms]
    # An output that is zero by chance still has a size: what the inputs' own sizes give it.
    linear_size = jnp.max(terms[0] * jnp.abs(x0)[None, :], axis=1)
    sizes = [jnp.maximum(jnp.abs(series.value).ravel(), linear_size)[:, None], *terms]

    def usable(lengths: Array, otherwise: float) -> Array:
        return jnp.where(jnp.isfinite(lengths) & (lengths > 0), lengths, otherwise)

    # Where a term overtakes all lower ones; two degrees, as either may vanish by symmetry.
    radius = jnp.full(size, jnp.inf)
    for k in range(max(order - 1, 2), order + 1):
        overtakes = [(sizes[j] / sizes[k]) ** (1 / (k - j)) for j in range(k)]
        last = usable(jnp.stack(overtakes), 0.0).max(axis=0)
        radius = jnp.minimum(radius, usable(last, jnp.inf).min(axis=0))
    # Along a straight axis: where the linear term has reached the size of every output.
    straight = usable(usable(sizes[0] / sizes[1], 0.0).max(axis=0), jnp.inf)
    scale = jnp.where(radius < 1e3 * straight, radius, straight)
    return jnp.where(jnp.isfinite(scale), scale, jnp.where(x0 == 0, 1.0, jnp.abs(x0)))


def unscale(basis: Basis, series: Series, scale: Float[Array, " n"]) -> Float[Array, "... size"]:
    """The coefficients in the variables themselves, from series seeded with `scale`."""
    return jnp.einsum("...m,m->...m", basis.interpolate(series), basis.monomials(1 / scale))
