"""Short sums and simple powers, rewritten as elementwise arithmetic.

XLA's CPU back end gives every reduction, matrix product and `pow` a kernel or a library call of
its own. Over three components that costs several times what the fused arithmetic does.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from dajax._jaxpr.cpu.hints import computed_once
from dajax._jaxpr.cpu.passes import is_enabled


class Limits(NamedTuple):
    """The longest sum, and the most multiplications in a matrix product, worth unrolling."""

    length: int
    work: int


SHORT = Limits(length=6, work=256)
Rewrite = Callable[..., Array] | None
_FOLDS = {
    "reduce_sum": operator.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}


def unrolled(eqn: JaxprEqn, args: Sequence[Any], limits: Limits, choices: bool) -> Any | None:
    """A jaxpr to run in place of `eqn`, or None where the primitive is best left alone.

    If `choices` is true, maxima, minima and logical reductions are unrolled too. That would change
    the derivative of a maximum at a tie, so it is only for code that is not differentiated again.
    """
    name = eqn.primitive.name
    if name != "pow" and not is_enabled("unrolling"):
        return None
    if name not in ("reduce_sum", "dot_general", "pow") and not (choices and name in _FOLDS):
        return None
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if {aval.dtype for aval in avals} not in ({np.dtype(float)}, {np.dtype(bool)}):
        return None
    shapes = [aval.shape for aval in avals]
    if name == "pow":
        function = _power(args[1])
    elif name == "dot_general":
        function = _dot(eqn, args[0] is args[1], shapes, limits)
    else:
        function = _reduction(eqn, shapes[0], limits)
    if function is None:
        return None
    return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals[:-1]])


def literal(value: Any) -> float | None:
    """The number in `value`, if it is a real scalar that is known while tracing."""
    if isinstance(value, tuple | jax.Array) or np.ndim(value) or np.iscomplexobj(value):
        return None
    return float(value)


def _parts(x: Array, axis: int) -> list[Array]:
    """The slices of `x` along an axis, each of length one."""
    return [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis])]


def _fold(combine: Callable[[Array, Array], Array], parts: list[Array], axis: int) -> Array:
    """Combine slices pairwise, and drop their axis."""
    result = lax.squeeze(functools.reduce(combine, parts), [axis])
    return computed_once(result) if len(parts) > SHORT.length and result.dtype != bool else result


def _reduction(eqn: JaxprEqn, shape: tuple[int, ...], limits: Limits) -> Rewrite:
    """An unrolled form of a reduction, or None if it is too long."""
    axes = sorted(eqn.params["axes"], reverse=True)
    if not 0 < math.prod(shape[axis] for axis in axes) <= limits.length:
        return None
    combine = _FOLDS[eqn.primitive.name]
    return lambda x: functools.reduce(
        lambda x, axis: _fold(combine, _parts(x, axis), axis), axes, x
    )


def _dot(eqn: JaxprEqn, same: bool, shapes: list[Any], limits: Limits) -> Rewrite:
    """An unrolled form of a small product, or None. `same` says that its operands are one array."""
    (left, right), (batch, _) = eqn.params["dimension_numbers"]
    if batch or len(left) != 1:
        return None
    length = shapes[0][left[0]]
    if not 0 < length <= limits.length or length * math.prod(shapes[2]) > limits.work:
        return None
    if same and len(shapes[0]) == 1:
        return lambda x, _: _fold(operator.add, _parts(x * x, 0), 0)

    def product(x: Array, y: Array) -> Array:
        x = jnp.moveaxis(x, left[0], 0)
        y = jnp.moveaxis(y, right[0], 0)
        after = tuple(range(x.ndim, x.ndim + y.ndim - 1))
        before = tuple(range(1, x.ndim))
        x = lax.expand_dims(x, after)
        y = lax.expand_dims(y, before)
        if length <= SHORT.length:  # fewer equations to trace, and short enough to fuse anyway
            return _fold(operator.add, _parts(x * y, 0), 0)
        return _fold(operator.add, list(map(operator.mul, _parts(x, 0), _parts(y, 0))), 0)

    return product


def _power(exponent: Any) -> Rewrite:
    """Repeated multiplication in place of `pow`, or None unless the exponent is a small integer."""
    number = literal(exponent)
    if number is None or not number.is_integer() or abs(number) > 64:
        return None
    return lambda x, _: lax.integer_pow(x, int(number))
