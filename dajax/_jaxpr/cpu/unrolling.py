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


# The default limits. XLA fuses a sum this short into the operations that use it, at little cost.
SHORT = Limits(length=6, work=256)
# The largest whole exponent for which multiplications replace `pow`. Their rounding errors add up.
_LARGEST_EXPONENT = 64
# A function of an equation's operands that gives its result, or None to keep the equation.
Rewrite = Callable[..., Array] | None
# The operation by which each reduction combines two entries.
_FOLDS = {
    "reduce_sum": operator.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
}


def unrolled(eqn: JaxprEqn, args: Sequence[Any], limits: Limits, selections: bool) -> Any | None:
    """A jaxpr to run in place of `eqn`, or None where the primitive is best left alone.

    Args:
        eqn: One equation of a jaxpr, which applies a JAX primitive.
        args: Its operands. They show whether an exponent is known, and whether a product is that of
            a vector with itself.
        limits: The largest sums and products to unroll.
        selections: Whether to unroll maxima, minima and logical reductions too. That changes the
            derivative of a maximum at a tie, so it is only for code that is not differentiated.
    """
    name = eqn.primitive.name
    # A pass that can be disabled must change only the speed. Rewriting a whole power does more: at
    # zero, the higher derivatives of `x**2.0` are NaN, and those of `x**2` are finite.
    if name != "pow" and not is_enabled("unrolling"):
        return None
    if name not in ("reduce_sum", "dot_general", "pow") and not (selections and name in _FOLDS):
        return None
    # These are the types of the operands and then of the result. The rewrites convert no types, so
    # all must be float64, or all boolean.
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if {aval.dtype for aval in avals} not in ({np.dtype(float)}, {np.dtype(bool)}):
        return None
    shapes = [aval.shape for aval in avals]
    if name == "pow":
        function = _power(args[1])
    elif name == "dot_general":
        function = _dot(eqn, shapes, limits, same=args[0] is args[1])
    else:
        function = _reduction(eqn, shapes[0], limits)
    if function is None:
        return None
    return jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals[:-1]])


def literal(value: Any) -> float | None:
    """The number in `value`, if it is a real scalar that is known while tracing."""
    # A constant that is written into a jaxpr is a Python or NumPy number. A JAX array may be
    # traced, and a tuple is an interpreter's wrapper around a value that varies.
    if isinstance(value, tuple | jax.Array) or np.ndim(value) or np.iscomplexobj(value):
        return None
    return float(value)


def _slices(x: Array, axis: int) -> list[Array]:
    """The slices of `x` along an axis, each of length one."""
    return [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis])]


def _fold(combine: Callable[[Array, Array], Array], slices: list[Array], axis: int) -> Array:
    """Combine slices from left to right, as in `(a + b) + c`, and drop their axis."""
    result = lax.squeeze(functools.reduce(combine, slices), [axis])
    # XLA would repeat a long sum inside each operation that uses it. `computed_once` prevents that
    # by a division, which booleans do not have.
    return computed_once(result) if len(slices) > SHORT.length and result.dtype != bool else result


def _reduction(eqn: JaxprEqn, shape: tuple[int, ...], limits: Limits) -> Rewrite:
    """An unrolled form of a reduction, or None if it is too long."""
    # The last axis is reduced first, so that dropping it does not renumber the others.
    axes = sorted(eqn.params["axes"], reverse=True)
    if not 0 < math.prod(shape[axis] for axis in axes) <= limits.length:
        return None
    combine = _FOLDS[eqn.primitive.name]
    return lambda x: functools.reduce(
        lambda x, axis: _fold(combine, _slices(x, axis), axis), axes, x
    )


def _dot(eqn: JaxprEqn, shapes: list[Any], limits: Limits, *, same: bool) -> Rewrite:
    """An unrolled form of a small product, or None. `same` says that its operands are one array."""
    x_shape, _, result_shape = shapes
    # `left` and `right` are the axes of x and y that are summed over.
    (left, right), (batch, _) = eqn.params["dimension_numbers"]
    if batch or len(left) != 1:
        return None
    length = x_shape[left[0]]
    if not 0 < length <= limits.length or length * math.prod(result_shape) > limits.work:
        return None
    if same and len(x_shape) == 1:  # a sum of squares
        return lambda x, _: _fold(operator.add, _slices(x * x, 0), 0)

    def product(x: Array, y: Array) -> Array:
        # The summed axis goes first. The others are set to broadcast, as in an outer product.
        x = jnp.moveaxis(x, left[0], 0)
        y = jnp.moveaxis(y, right[0], 0)
        after = tuple(range(x.ndim, x.ndim + y.ndim - 1))
        before = tuple(range(1, x.ndim))
        x = lax.expand_dims(x, after)
        y = lax.expand_dims(y, before)
        if length <= SHORT.length:  # fewer equations to trace, and short enough to fuse anyway
            return _fold(operator.add, _slices(x * y, 0), 0)
        return _fold(operator.add, list(map(operator.mul, _slices(x, 0), _slices(y, 0))), 0)

    return product


def _power(exponent: Any) -> Rewrite:
    """Repeated multiplication in place of `pow`, or None unless the exponent is a small integer."""
    number = literal(exponent)
    if number is None or not number.is_integer() or abs(number) > _LARGEST_EXPONENT:
        return None
    return lambda x, _: lax.integer_pow(x, int(number))
