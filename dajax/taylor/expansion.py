"""`expand`: the Taylor map of a JAX function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dajax._base.errors import InputError, raise_on_failure
from dajax._base.inputs.calling import call_user
from dajax._base.inputs.checks import as_count, as_floats, as_function
from dajax._base.programs.compiling import compiled
from dajax._base.types import Numbers
from dajax.taylor.basis import basis_of, require_memory
from dajax.taylor.map import TaylorMap, checked_map
from dajax.taylor.rules import is_polynomial, push
from dajax.taylor.scaling import as_scale, unscale


def expand(
    f: Callable[[Array], Numbers],
    x0: Numbers,
    order: int,
    *,
    scale: Numbers | None = None,
    throw: bool = True,
) -> TaylorMap:
    """The Taylor map of `f` about `x0`.

    Args:
        f: Any JAX function from a vector to an array.
        x0: The point of expansion: a vector, or a number for a function of one.
        order: The highest degree.
        scale: Units for the variables during the computation. The result does not depend on them,
            unless the terms would overflow in the variables' own units.
        throw: Whether to raise where `f` has no such expansion, or to return NaN and a status.

    Returns:
        The polynomial in the deviation from `x0`.

    Example:
        ```python
        m = dj.expand(lambda x: jnp.sin(x[0]) * x[1], [0.0, 2.0], order=3)
        assert abs(m.coefficient([3, 0]) + 1 / 3) < 1e-12
        ```
    """
    x0 = as_floats(x0, "x0")
    order = as_count(order, "order", 0)
    if x0.ndim > 1 or x0.size == 0:
        raise InputError(
            f"`x0` must be a vector, not of shape {x0.shape}; use `jax.vmap` for many."
        )
    result = _expand(as_function(f, "f"), x0, order, as_scale(scale, x0.size))
    raise_on_failure(result.status_detail, "Expanding `f` at `x0`", throw)
    return result


@compiled("the map")
def _expand(
    f: Callable[[Any], Any], x0: Float[Array, "*n"], order: int, scale: Float[Array, " n"] | None
) -> TaylorMap:
    """Push a Taylor series through `f`, in variables that are scaled by `scale`."""

    def function(x: Array) -> Array:
        return call_user(f, "`f`", x.reshape(x0.shape))

    center = x0.ravel()
    status_ok = jnp.int32(0)
    if order == 0:
        return checked_map(center, function(center)[..., None], order, status_ok)
    require_memory(center.size, order, jax.eval_shape(function, center).size)
    scale = jnp.ones_like(center) if scale is None else jax.lax.stop_gradient(scale)
    basis = basis_of(center.size, order)
    series = push(function, basis.seed_by_monomial(center, jnp.diag(scale)))
    # Below order three the terms cannot show that a series diverges, so nothing reads the flag.
    truncated = order >= 3 and not is_polynomial(function, center, order)
    return checked_map(center, unscale(basis, series, scale), order, status_ok, truncated)
