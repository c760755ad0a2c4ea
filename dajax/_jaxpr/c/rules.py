"""The primitives that compute or move the entries of arrays.

A rule takes the type of its first result, the operands and the primitive's parameters.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from dajax._jaxpr.c.code import COUNTER, TYPES, Affine, Index, Scalar, index_text
from dajax._jaxpr.c.scalars import (
    OPERATIONS,
    constant,
    converted,
    is_known,
    operate,
    power,
    reinterpreted,
)
from dajax._jaxpr.c.tensors import (
    MOST_UNROLLED,
    ArrayCode,
    Buffer,
    Formula,
    Indices,
    Patched,
    Put,
    Tensor,
    flat,
    is_fixed,
)

# An array of more entries than this, such as a log, is computed again rather than stored.
HUGE = 4096


class Result(NamedTuple):
    """The type of a primitive's result."""

    code: ArrayCode
    shape: tuple[int, ...]
    dtype: np.dtype

    def formula(self, entry: Callable[[Indices], Any], cost: int = 0, pieces: Any = None) -> Tensor:
        return Formula(*self, entry, cost, pieces)

    def view(self, x: Tensor, source: Callable[[Indices], Indices]) -> Tensor:
        """The array whose entries are those of x at other indices."""
        return self.formula(lambda index: x.at(source(index)), x.cost)


def reread(x: Tensor) -> Tensor:
    """Prepare an array whose entries will each be read several times."""
    return x.in_memory() if x.cost and x.size <= HUGE else x


def elementwise(out: Result, function: Callable[..., Scalar], *xs: Tensor) -> Tensor:
    """Apply a function of scalars. An operand may be a scalar, or have axes of length one."""
    xs = tuple(x if x.shape == out.shape else reread(x) for x in xs)

    def entry(index: Indices) -> Scalar:
        own = ([k if n > 1 else 0 for k, n in zip(index, x.shape, strict=False)] for x in xs)
        return function(*(x.at(k) for x, k in zip(xs, own, strict=True)))

    return out.formula(entry, 1 + sum(x.cost for x in xs))


def _operation(name: str, out: Result, *xs: Tensor, **_: Any) -> Tensor:
    return elementwise(out, functools.partial(operate, out.code, name), *xs)


def _convert(out: Result, x: Tensor, **_: Any) -> Tensor:
    if x.dtype == out.dtype:
        return x
    return elementwise(out, lambda a: converted(out.code, a, out.dtype), x)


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

    return elementwise(out, entry, which, *cases)


def is_at_least(code: ArrayCode, x: Scalar, bound: int) -> Scalar:
    """Compare an integer with a bound, or a Boolean with one."""
    return x if x.dtype == bool else operate(code, "ge", x, constant(bound, x.dtype))


def _broadcast(out: Result, x: Tensor, *, broadcast_dimensions: Any, **_: Any) -> Tensor:
    x = reread(x) if x.size < math.prod(out.shape) else x
    pairs = list(zip(broadcast_dimensions, x.shape, strict=True))
    return out.view(x, lambda index: [index[axis] if n > 1 else 0 for axis, n in pairs])


def _reshape(out: Result, x: Tensor, *, dimensions: Any = None, **_: Any) -> Tensor:
    x = x if dimensions is None else _transpose(out, x, permutation=dimensions)
    if isinstance(x, Buffer):
        return Buffer(*out, x.variable)
    # If only axes of length one come or go, the other indices stay as they are.
    own = [n for n in out.shape if n != 1]
    if own == [n for n in x.shape if n != 1]:

        def source(index: Indices) -> Indices:
            long = (k for k, n in zip(index, out.shape, strict=True) if n != 1)
            return [0 if n == 1 else next(long) for n in x.shape]

        return out.view(x, source)

    def entry(index: Indices) -> Scalar | None:
        place: Any = flat(index, out.shape)
        if is_fixed(index):
            return x.at(list(map(int, np.unravel_index(place, x.shape))))
        return out.code.load(x.in_memory().variable, place)

    return out.formula(entry, x.cost)


def _transpose(out: Result, x: Tensor, *, permutation: Any) -> Tensor:
    out = out._replace(shape=tuple(x.shape[axis] for axis in permutation))
    return out.view(x, lambda index: [index[axis] for axis in np.argsort(permutation)])


def _slice(out: Result, x: Tensor, *, start_indices: Any, strides: Any = None, **_: Any) -> Tensor:
    steps = list(zip(start_indices, strides or itertools.repeat(1), strict=False))
    return out.view(x, lambda index: [k * n + at for k, (at, n) in zip(index, steps, strict=True)])


def _reverse(out: Result, x: Tensor, *, dimensions: Any) -> Tensor:
    starts = [n - 1 if axis in dimensions else 0 for axis, n in enumerate(x.shape)]
    strides = [-1 if axis in dimensions else 1 for axis in range(len(starts))]
    return _slice(out, x, start_indices=starts, strides=strides)


def _split(out: Result, x: Tensor, *, sizes: Any, axis: int) -> list[Tensor]:
    origin = [0] * len(x.shape)
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [
        _slice(
            out._replace(shape=_with(x.shape, axis, int(n))),
            x,
            start_indices=_with(origin, axis, at),
        )
        for n, at in zip(sizes, starts, strict=False)
    ]


def row_of(x: Tensor, row: Index, axis: int = 0) -> Tensor:
    """The part of an array at one index of an axis."""
    out = Result(x.code, x.shape[:axis] + x.shape[axis + 1 :], x.dtype)
    return out.view(x, lambda index: (*index[:axis], row, *index[axis:]))


def _with(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


def _concatenate(out: Result, *xs: Tensor, dimension: int) -> Tensor:
    axis = dimension
    starts = itertools.accumulate((x.shape[axis] for x in xs), initial=0)
    parts = [(x, start) for x, start in zip(xs, starts, strict=False) if x.size]

    def entry(index: Indices) -> Scalar | None:
        k = index[axis]
        if isinstance(k, Affine):
            return parts[0][0].at(index) if len(parts) == 1 else None
        x, start = next(part for part in reversed(parts) if part[1] <= k)
        return x.at(_with(index, axis, k - start))

    def pieces(put: Put) -> None:
        for x, start in parts:
            x.write(lambda at, value, k=start: put(_with(at, axis, at[axis] + k), value))

    return out.formula(entry, max((x.cost for x in xs), default=0), pieces)


def stack(out: Result, *xs: Tensor, axis: int = 0) -> Tensor:
    layer = out._replace(shape=_with(out.shape, axis, 1))
    return _concatenate(out, *(_reshape(layer, x) for x in xs), dimension=axis)


def _pad(out: Result, x: Tensor, fill: Tensor, *, padding_config: Any) -> Tensor:
    steps = [(int(low), int(between) + 1) for low, _, between in padding_config]
    padded = [axis for axis, amounts in enumerate(padding_config) if any(amounts)]

    def entry(index: Indices) -> Scalar | None:
        source = list(index)
        for axis in padded:
            k = index[axis]
            if isinstance(k, Affine):
                return None
            source[axis], rest = divmod(k - steps[axis][0], steps[axis][1])
            if rest or source[axis] not in range(x.shape[axis]):
                return fill.at(())
        return x.at(source)

    def pieces(put: Put) -> None:
        def put_inside(index: Indices, value: Scalar) -> None:
            put([k * n + at for k, (at, n) in zip(index, steps, strict=True)], value)

        out.code.for_each(out.shape, lambda index: put(index, fill.at(())))
        x.write(put_inside)

    return out.formula(entry, x.cost, pieces)


def _iota(out: Result, *, dimension: int, **_: Any) -> Tensor:
    def entry(index: Indices) -> Scalar:
        text, args = index_text(index[dimension])
        if not args:
            return constant(index[dimension], out.dtype)
        return out.code.node(f"({TYPES[out.dtype]})({text})", out.dtype, *args)

    return out.formula(entry)


def _clamped(code: ArrayCode, start: Scalar, last: int) -> tuple[Index, Scalar]:
    """The start of a slice, moved to between zero and `last`, and whether it was there already."""
    start = converted(code, start, np.dtype("int64"))
    inside = operate(code, "clamp", np.int64(0), start, np.int64(last))
    index = int(inside) if is_known(inside) else Affine.of(converted(code, inside, COUNTER))
    return index if last else 0, operate(code, "eq", inside, start)


def _starts(x: Tensor, starts: Sequence[Tensor], sizes: Sequence[int]) -> list[Index]:
    triples = zip(starts, x.shape, sizes, strict=True)
    return [_clamped(x.code, start.at(()), n - size)[0] for start, n, size in triples]


def _dynamic_slice(out: Result, x: Tensor, *starts: Tensor, **_: Any) -> Tensor:
    return _slice(out, x, start_indices=_starts(x, starts, out.shape))


def _dynamic_update_slice(out: Result, x: Tensor, update: Tensor, *given: Tensor) -> Tensor:
    starts = _starts(x, given, update.shape)
    update = update.snapshot()

    def patch(buffer: Buffer) -> None:
        def put(index: Indices, value: Scalar) -> None:
            buffer.put([k + at for k, at in zip(index, starts, strict=True)], value)

        update.write(put)

    return Patched(x, patch)


def _locator(
    x: Tensor, indices: Tensor, numbers: Any, shape: Sequence[int]
) -> Callable[[Indices], tuple[Indices, Scalar]]:
    """Map an index of a gather's result, or of a scatter's updates, to one of the operand x.

    The function also tells whether the window was in bounds. The `numbers` of both primitives list
    the same things in the same order, and `shape` is that of the result or the updates.
    """
    window, collapsed, indexed, batched, batched_indices = numbers
    spanned = [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *batched)]
    sizes = {axis: shape[own] for axis, own in zip(spanned, window, strict=True)}

    def locate(index: Indices) -> tuple[Indices, Scalar]:
        batch = [k for axis, k in enumerate(index) if axis not in window]
        place: list[Index] = [0] * len(x.shape)
        for axis, own in zip(spanned, window, strict=True):
            place[axis] = index[own]
        for axis, own in zip(batched, batched_indices, strict=True):
            place[axis] = batch[own]
        is_inside = np.True_
        for k, axis in enumerate(indexed):
            last = x.shape[axis] - sizes.get(axis, 1)
            start, fits = _clamped(x.code, indices.at((*batch, k)), last)
            place[axis] += start
            is_inside = operate(x.code, "and", is_inside, fits)
        return place, is_inside

    return locate


def _gather(
    out: Result, x: Tensor, indices: Tensor, *, dimension_numbers: Any, mode: Any, **params: Any
) -> Tensor:
    x = reread(x) if x.size < math.prod(out.shape) else x
    locate = _locator(x, reread(indices), dimension_numbers, out.shape)

    def entry(index: Indices) -> Scalar:
        place, is_inside = locate(index)
        if mode != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(place)
        fill = constant(params["fill_value"], out.dtype)
        return operate(out.code, "if", is_inside, x.at(place), fill)

    return out.formula(entry, 1 + x.cost)


def _scatter(
    name: str | None, out: Result, x: Tensor, indices: Tensor, updates: Tensor, **params: Any
) -> Tensor:
    """Set the entries of x, or combine them with the updates by the operation of this name."""
    code = out.code
    updates = updates.snapshot()
    locate = _locator(x, indices.snapshot(), params["dimension_numbers"], updates.shape)

    def patch(buffer: Buffer) -> None:
        def put(index: Indices, value: Scalar) -> None:
            place, is_inside = locate(index)
            applies = np.True_ if params["mode"] == lax.GatherScatterMode.CLIP else is_inside

            def combined(old: Scalar) -> Scalar:
                new = value if name is None else operate(code, name, old, value)
                return operate(code, "if", applies, new, old)

            buffer.change(place, combined)

        code.for_each(updates.shape, lambda index: put(index, updates.at(index)))

    return Patched(x, patch)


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
RULES: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(_operation, name) for name in OPERATIONS},
    **{f"reduce_{x}": functools.partial(_reduce, name) for x, name in _REDUCTIONS.items()},
    **{f"scatter-{x}": functools.partial(_scatter, x) for x in ("add", "sub", "mul", "max", "min")},
    "bitcast_convert_type": lambda out, x, **_: elementwise(
        out, lambda a: reinterpreted(out.code, a, out.dtype), x
    ),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "convert_element_type": _convert,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "integer_pow": lambda out, x, *, y: elementwise(out, lambda a: power(out.code, a, y), x),
    "iota": _iota,
    "pad": _pad,
    "pow": _pow,
    "reshape": _reshape,
    "rev": _reverse,
    "round": _round,
    "scatter": functools.partial(_scatter, None),
    "select_n": _select,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda out, x, **_: _reshape(out, x),
    "stack": stack,
    "transpose": _transpose,
    "unstack": lambda out, x, *, axis: [row_of(x, k, axis) for k in range(x.shape[axis])],
}
