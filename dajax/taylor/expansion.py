"""`expand`: the Taylor map of a JAX function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._base.checks import as_count, as_floats, as_function
from dajax._base.errors import InputError, raise_on_failure
from dajax._base.tracing import call_user
from dajax.taylor.basis import basis_of, require_room
from dajax.taylor.map import TaylorMap, checked_map
from dajax.taylor.rules import push
from dajax.taylor.scaling import as_scale, natural_scale, unscale


def expand(
    f: Callable[[Any], Any], x0: Any, order: int, *, scale: Any = None, throw: bool = True
) -> TaylorMap:
    """The Taylor map of `f` about `x0`.

    Args:
        f: Any JAX function from a vector to an array.
        x0: The point of expansion: a vector, or a number for a function of one.
        order: The highest degree.
        scale: The variables' typical sizes. They affect rounding only, and are found from `f`
            when left out.
        throw: Whether to raise where `f` has no such expansion, or to return NaN and a status.
    """
    x0, order = as_floats(x0, "x0"), as_count(order, "order", 0)
    if x0.ndim > 1 or x0.size == 0:
        raise InputError(
            f"`x0` must be a vector, not of shape {x0.shape}; use `jax.vmap` for many."
        )
    result = _expand(as_function(f, "f"), x0, order, as_scale(scale, x0.size))
    raise_on_failure(result.status, "Expanding `f` at `x0`", throw)
    return result


@eqx.filter_jit
def _expand(
    f: Callable[[Any], Any], x0: Float[Array, "*n"], order: int, scale: Float[Array, " n"] | None
) -> TaylorMap:
    def function(x: Array) -> Array:
        return call_user(f, "`f`", x.reshape(x0.shape))

    center, fine = x0.ravel(), jnp.int32(0)
    if order == 0:
        return checked_map(center, function(center)[..., None], order, fine)
    require_room(center.size, order, jax.eval_shape(function, center).size)
    if scale is None and order > 1 and center.size > 1:
        scale = natural_scale(lambda x: push(function, x), center, min(order, 3))
    scale = jnp.ones_like(center) if scale is None else jax.lax.stop_gradient(scale)
    basis = basis_of(center.size, order)
    series = push(function, basis.seed(center, jnp.diag(scale)))
    return checked_map(center, unscale(basis, series, scale), order, fine)
