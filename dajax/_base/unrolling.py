"""Short sums and simple powers, rewritten as elementwise arithmetic.

XLA's CPU back end gives every reduction, matrix product and `pow` a kernel or a library call of
its own. Over three components that costs several times what the fused arithmetic does.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

_LONGEST_SUM = 6
_LARGEST_PRODUCT = 256


def unrolled(eqn: JaxprEqn, args: Sequence[Any]) -> Any | None:
    """A jaxpr to run in place of `eqn`, or None where the primitive is best left alone."""
    rewrite = _REWRITES.get(eqn.primitive.name)
    if rewrite is None:
        return None
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if any(aval.dtype != np.float64 for aval in avals):
        return None
    function = rewrite(eqn, args, [aval.shape for aval in avals])
    if function is None:
        return None
    return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals[:-1]])


def literal(value: Any) -> float | None:
    """The number in `value`, if it is a real scalar that is known while tracing."""
    if isinstance(value, tuple | jax.Array) or np.ndim(value) or np.iscomplexobj(value):
        return None
    return float(value)


def _add_along(x: Array, axis: int) -> Array:
    parts = [lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]
    return functools.reduce(operator.add, parts)


def _sum(eqn: JaxprEqn, args: Sequence[Any], shapes: list[Any]) -> Callable[..., Array] | None:
    axes = sorted(eqn.params["axes"], reverse=True)
    if not 0 < math.prod(shapes[0][axis] for axis in axes) <= _LONGEST_SUM:
        return None
    return lambda x: functools.reduce(_add_along, axes, x)


def _dot(eqn: JaxprEqn, args: Sequence[Any], shapes: list[Any]) -> Callable[..., Array] | None:
    (left, right), (batch, _) = eqn.params["dimension_numbers"]
    if batch or len(left) != 1:
        return None
    length = shapes[0][left[0]]
    if not 0 < length <= _LONGEST_SUM or length * math.prod(shapes[2]) > _LARGEST_PRODUCT:
        return None
    if args[0] is args[1] and len(shapes[0]) == 1:
        return lambda x, _: _add_along(x * x, 0)

    def product(x: Array, y: Array) -> Array:
        x, y = jnp.moveaxis(x, left[0], 0), jnp.moveaxis(y, right[0], 0)
        after, before = range(x.ndim, x.ndim + y.ndim - 1), range(1, x.ndim)
        return _add_along(lax.expand_dims(x, tuple(after)) * lax.expand_dims(y, tuple(before)), 0)

    return product


def _power(eqn: JaxprEqn, args: Sequence[Any], shapes: list[Any]) -> Callable[..., Array] | None:
    exponent = literal(args[1])
    if exponent is None or not exponent.is_integer() or abs(exponent) > 64:
        return None
    return lambda x, _: lax.integer_pow(x, int(exponent))


_REWRITES = {"reduce_sum": _sum, "dot_general": _dot, "pow": _power}
