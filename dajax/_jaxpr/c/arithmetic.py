"""The primitives that compute: entry by entry, or by sums over axes.

A rule takes the type of its first result, the operands and the primitive's parameters.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from dajax._jaxpr.c.code import Scalar
from dajax._jaxpr.c.scalars import (
    OPERATIONS,
    constant,
    converted,
    operate,
    power,
    reinterpreted,
)
from dajax._jaxpr.c.tensors import (
    MOST_UNROLLED,
    ArrayCode,
    Buffer,
    Indices,
    Result,
    Tensor,
    reread,
)


def _elementwise(out: Result, function: Callable[..., Scalar], *xs: Tensor) -> Tensor:
    """Apply a function of scalars. An operand may be a scalar, or have axes of length one."""
    xs = tuple(x if x.shape == out.shape else reread(x) for x in xs)

    def entry(index: Indices) -> Scalar:
        own = ([k if n > 1 else 0 for k, n in zip(index, x.shape, strict=False)] for x in xs)
        return function(*(x.at(k) for x, k in zip(xs, own, strict=True)))

    return out.formula(entry, 1 + sum(x.cost for x in xs))


def _operation(name: str, out: Result, *xs: Tensor, **_: Any) -> Tensor:
    return _elementwise(out, functools.partial(operate, out.code, name), *xs)


def _convert(out: Result, x: Tensor, **_: Any) -> Tensor:
    if x.dtype == out.dtype:
        return x
    return _elementwise(out, lambda a: converted(out.code, a, out.dtype), x)


def _pow(out: Result, x: Tensor, y: Tensor) -> Tensor:
    return _operation("pow", out, x, _convert(out._replace(shape=y.shape), y))


def _round(out: Result, x: Tensor, *, rounding_method: Any) -> Tensor:
    is_away = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    return _operation("round" if is_away else "rint", out, x)


def _select(out: Result, which: Tensor, *cases: Tensor) -> Tensor:
    def entry(which: Scalar, result: Scalar, *others: Scalar) -> Scalar:
        for k, other in enumerate(others, 1):
            result = operate(out.code, "if", is_at_least(out.code, which, k), other, result)
        return result

    return _elementwise(out, entry, which, *cases)


def is_at_least(code: ArrayCode, x: Scalar, bound: int) -> Scalar:
    """Compare an integer with a bound, or a Boolean with one."""
    return x if x.dtype == bool else operate(code, "ge", x, constant(bound, x.dtype))


def _accumulated(
    out: Result, name: str, extents: Sequence[int], term: Callable[[Indices, Indices], Scalar]
) -> Tensor:
    """Combine by the operation of this name the terms `term(index, k)`, for all k in `extents`."""
    code = out.code
    first = constant(_identity(name, out.dtype), out.dtype)
    combine = functools.partial(operate, code, name)
    count = math.prod(extents)
    is_short = count <= min(MOST_UNROLLED, code.unrolling.entries)
    if is_short or (code.is_small(extents) and code.is_small(out.shape)):

        def entry(index: Indices) -> Scalar:
            terms = [term(index, k) for k in np.ndindex(*extents)]
            return functools.reduce(combine, terms) if terms else first

        return out.formula(entry, 2 * count)

    # The loops over k are outermost, so that successive operations are independent.
    total = Buffer(*out)
    code.for_each(out.shape, lambda index: total.put(index, first))

    def add(both: Indices) -> None:
        index = both[len(extents) :]
        new = term(index, both[: len(extents)])
        total.change(index, lambda old: combine(old, new))

    code.for_each((*extents, *out.shape), add)
    return total


def _identity(name: str, dtype: np.dtype) -> Any:
    if name not in ("max", "min"):
        return {"mul": 1, "and": -1}.get(name, 0)
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if name == "max" else np.iinfo(dtype).max
    return name == "min" if dtype.kind == "b" else -np.inf if name == "max" else np.inf


def _merged(rank: int, rest: Indices, *given: tuple[Sequence[int], Indices]) -> Indices:
    """An index from its entries on some groups of axes, and from the `rest` on the others."""
    known = {axis: k for axes, index in given for axis, k in zip(axes, index, strict=True)}
    others = iter(rest)
    return [known[axis] if axis in known else next(others) for axis in range(rank)]


def _reduce(name: str, out: Result, x: Tensor, *, axes: Any, **_: Any) -> Tensor:
    def term(index: Indices, k: Indices) -> Scalar:
        return x.at(_merged(len(x.shape), index, (axes, k)))

    return _accumulated(out, name, [x.shape[axis] for axis in axes], term)


def _dot(out: Result, x: Tensor, y: Tensor, *, dimension_numbers: Any, **_: Any) -> Tensor:
    summed, batch = dimension_numbers
    extents = [x.shape[axis] for axis in summed[0]]
    work = math.prod((*out.shape, *extents))
    operands = [reread(z) if z.size < work else z for z in (x, y)]
    # The result has the batch axes, then the other axes of x, and then those of y.
    starts = (len(batch[0]), len(x.shape) - len(extents))

    def factor(side: int, index: Indices, k: Indices) -> Scalar:
        groups = (index[starts[side] :], (summed[side], k), (batch[side], index[: starts[0]]))
        z = operands[side]
        return converted(out.code, z.at(_merged(len(z.shape), *groups)), out.dtype)

    times, plus = ("and", "or") if out.dtype == bool else ("mul", "add")
    return _accumulated(
        out, plus, extents, lambda *at: operate(out.code, times, factor(0, *at), factor(1, *at))
    )


_REDUCTIONS = {"sum": "add", "prod": "mul"} | {x: x for x in ("max", "min", "and", "or", "xor")}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_operation, name) for name in OPERATIONS},
    **{f"reduce_{x}": functools.partial(_reduce, name) for x, name in _REDUCTIONS.items()},
    "bitcast_convert_type": lambda out, x, **_: _elementwise(
        out, lambda a: reinterpreted(out.code, a, out.dtype), x
    ),
    "convert_element_type": _convert,
    "dot_general": _dot,
    "integer_pow": lambda out, x, *, y: _elementwise(out, lambda a: power(out.code, a, y), x),
    "pow": _pow,
    "round": _round,
    "select_n": _select,
}
