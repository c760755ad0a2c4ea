"""The primitives that move the entries of arrays, by their indices.

A rule takes the type of its first result, the operands and the primitive's parameters.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from dajax._jaxpr.c.code import COUNTER, TYPES, Affine, Index, Scalar, index_text
from dajax._jaxpr.c.scalars import (
    constant,
    converted,
    is_known,
    operate,
)
from dajax._jaxpr.c.tensors import (
    ArrayCode,
    Buffer,
    Indices,
    Patched,
    Put,
    Result,
    Tensor,
    flat,
    is_fixed,
    reread,
)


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


MOVEMENTS: dict[str, Callable[..., Any]] = {
    **{f"scatter-{x}": functools.partial(_scatter, x) for x in ("add", "sub", "mul", "max", "min")},
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "scatter": functools.partial(_scatter, None),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda out, x, **_: _reshape(out, x),
    "stack": stack,
    "transpose": _transpose,
    "unstack": lambda out, x, *, axis: [row_of(x, k, axis) for k in range(x.shape[axis])],
}
