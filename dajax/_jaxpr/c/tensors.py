"""Arrays, each as a function from an index to a scalar expression."""

import abc
import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dajax._jaxpr.c.code import Affine, Code, Index, Scalar, Variable
from dajax._jaxpr.c.scalars import is_known

Indices = Sequence[Index]
Put = Callable[[Indices, Scalar], None]

# A loop's body holds at most this many entries of an array.
MOST_UNROLLED = 8
# A longer copy is a loop, which a compiler takes for one operation.
_MOST_COPIED = 12
# An array of more entries than this, such as a log, is computed again rather than stored.
_HUGE = 4096


class Unrolling(NamedTuple):
    """The longest axis, and the most entries, of an array that is computed entry by entry."""

    axis: int
    entries: int


class ArrayCode(Code):
    """A function's body, with the choice of which arrays get loops."""

    def __init__(self, unrolling: Unrolling) -> None:
        super().__init__()
        self.unrolling = unrolling

    def is_small(self, shape: Sequence[int]) -> bool:
        size = math.prod(shape)
        fits = size <= self.unrolling.entries and max(shape, default=0) <= self.unrolling.axis
        return fits or size == 0

    def for_each(self, shape: Sequence[int], visit: Callable[[Indices], None]) -> None:
        """Visit every index of a shape. The longest axes of a large one become loops."""
        looped = []
        most = min(MOST_UNROLLED, self.unrolling.entries)
        left = 1 if self.is_small(shape) else math.prod(shape)
        for axis in sorted(range(len(shape)), key=lambda k: (shape[k], k), reverse=True):
            if left > most or (left > 1 and not looped):
                looped.append(axis)
                left //= shape[axis]
        choices: list[Any] = list(map(range, shape))
        with contextlib.ExitStack() as loops:
            for axis in sorted(looped):
                loop, counter = self.counted_loop(shape[axis])
                loops.enter_context(self.inside(loop))
                choices[axis] = [counter]
            for index in itertools.product(*choices):
                visit(index)


def is_fixed(index: Indices) -> bool:
    """Whether an index is known while translating."""
    return not any(isinstance(k, Affine) for k in index)


def flat(index: Indices, shape: Sequence[int]) -> Index:
    """The place of an entry in row-major order."""
    place: Index = 0
    for k, length in zip(index, shape, strict=True):
        place = place * length + k
    return place


class Tensor(abc.ABC):
    """An array.

    Attributes:
        cost: The number of operations that reading an entry repeats.
    """

    cost = 0

    def __init__(self, code: ArrayCode, shape: Sequence[int], dtype: np.dtype) -> None:
        self.code = code
        self.shape = tuple(shape)
        self.size = math.prod(shape)
        self.dtype = dtype

    @abc.abstractmethod
    def at(self, index: Indices) -> Scalar:
        """One entry."""

    @abc.abstractmethod
    def in_memory(self) -> "Buffer":
        """The same array, in a variable."""

    def write(self, put: Put) -> None:
        """Hand each entry to `put`."""
        self.code.for_each(self.shape, lambda index: put(index, self.at(index)))

    def copy_to(self, buffer: "Buffer") -> None:
        self.write(buffer.put)

    def snapshot(self) -> "Tensor":
        """The same array, in a form that later assignments to other variables do not change."""
        return unrolled(self) if self.code.is_small(self.shape) else self.in_memory()


class Buffer(Tensor):
    """An array in a variable, which is a new local one unless it is given."""

    def __init__(
        self, code: ArrayCode, shape: Sequence[int], dtype: Any, variable: Variable | None = None
    ) -> None:
        super().__init__(code, shape, dtype)
        self.variable = variable or code.variable(dtype, self.size if self.size > 1 else None)

    def at(self, index: Indices) -> Scalar:
        return self.code.load(self.variable, flat(index, self.shape))

    def put(self, index: Indices, value: Scalar) -> None:
        self.code.store(self.variable, flat(index, self.shape), value)

    def change(self, index: Indices, function: Callable[[Scalar], Scalar]) -> None:
        """Replace an entry by a function of it."""
        old = self.code.load(self.variable, flat(index, self.shape), again=True)
        if (new := function(old)) is not old:
            self.put(index, new)

    def in_memory(self) -> "Buffer":
        return self

    def copy_to(self, buffer: "Buffer") -> None:
        if buffer is not self:
            buffer.fill(lambda k: self.code.load(self.variable, k))

    def fill(self, entry: Callable[[Index], Scalar]) -> None:
        """Set each entry to a function of its place in memory."""
        if self.size <= _MOST_COPIED:
            for k in range(self.size):
                self.code.store(self.variable, k, entry(k))
            return
        loop, k = self.code.counted_loop(self.size)
        with self.code.inside(loop):
            self.code.store(self.variable, k, entry(k))

    def snapshot(self) -> Tensor:
        if not self.variable.changes:
            return self
        return Formula(self.code, self.shape, self.dtype, self.at).snapshot()


class Known(Tensor):
    """An array of constants."""

    def __init__(self, code: ArrayCode, values: np.ndarray) -> None:
        super().__init__(code, values.shape, values.dtype)
        self.values = values

    def at(self, index: Indices) -> Scalar:
        if is_fixed(index):
            return self.values[tuple(index)]  # pyright: ignore
        part = self.values[tuple(slice(None) if isinstance(k, Affine) else k for k in index)]
        return part.flat[0] if (part == part.flat[0]).all() else self.in_memory().at(index)

    def in_memory(self) -> Buffer:
        return Buffer(self.code, self.shape, self.dtype, self.code.table(self.values))

    def copy_to(self, buffer: Buffer) -> None:
        row = Known(self.code, self.values.ravel())
        buffer.fill(lambda k: row.at([k]))

    def snapshot(self) -> Tensor:
        return self


class Formula(Tensor):
    """An array whose entries are computed where they are read, until it is put in memory.

    Args:
        entry: Gives an entry, or None if that takes the array in memory.
        pieces: Hands all the entries to a `Put`, if `entry` cannot give each.
    """

    def __init__(
        self,
        code: ArrayCode,
        shape: Sequence[int],
        dtype: np.dtype,
        entry: Callable[[Indices], Scalar | None],
        cost: int = 0,
        pieces: Callable[[Put], None] | None = None,
    ) -> None:
        super().__init__(code, shape, dtype)
        self.cost = cost
        self._entry = entry
        self._pieces = pieces
        self._buffer: Buffer | None = None
        # The need for memory may show only inside a later loop, so a place is kept here.
        self._place = (code.block(), code.scope)

    def at(self, index: Indices) -> Scalar:
        # What needs no computing is read at its source, which keeps its constants known.
        found = None if self._buffer and self.cost else self._entry(index)
        return self.in_memory().at(index) if found is None else found

    def write(self, put: Put) -> None:
        if self._pieces is None or self._buffer or self.code.is_small(self.shape):
            super().write(put)
        else:
            self._pieces(put)

    def in_memory(self) -> Buffer:
        if self._buffer is None:
            with self.code.inside(*self._place):
                buffer = Buffer(self.code, self.shape, self.dtype)
                self.copy_to(buffer)
            self._buffer = buffer
        return self._buffer


class Patched(Formula):
    """An array with a few entries replaced. Copied to its own source, it is changed in place."""

    def __init__(self, source: Tensor, patch: Callable[[Buffer], None]) -> None:
        super().__init__(source.code, source.shape, source.dtype, lambda _: None)
        self.source = source
        self._patch = patch

    def write(self, put: Put) -> None:
        self.in_memory().write(put)

    def copy_to(self, buffer: Buffer) -> None:
        self.source.copy_to(buffer)
        self._patch(buffer)

    def snapshot(self) -> Tensor:
        return self.in_memory()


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
    return x.in_memory() if x.cost and x.size <= _HUGE else x


def unrolled(x: Tensor) -> Tensor:
    """Make the expression of each entry now, in the present scope."""
    entries = {index: x.at(index) for index in np.ndindex(x.shape)}
    if all(map(is_known, entries.values())):
        return Known(x.code, np.array([*entries.values()], x.dtype).reshape(x.shape))

    def write(put: Put) -> None:
        for index, entry in entries.items():
            put(index, entry)

    return Formula(x.code, x.shape, x.dtype, lambda index: entries.get(tuple(index)), pieces=write)


def assign(buffers: Sequence[Buffer], values: Sequence[Tensor]) -> None:
    """Assign to several variables at once, although the values may read them."""

    def prepared(buffer: Buffer, value: Tensor) -> Tensor:
        source = value
        while isinstance(source, Patched):
            source = source.source
        return value if source is buffer else value.snapshot()

    values = list(map(prepared, buffers, values))
    for code in {buffer.code for buffer in buffers}:
        with code.inside(code.block()):
            for buffer, value in zip(buffers, values, strict=True):
                value.copy_to(buffer)
