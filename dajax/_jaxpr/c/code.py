"""The body of a C function, as a tree of statements over a graph of pure expressions.

An expression has no place in the tree until it is printed, and only knows the block that it belongs
in. So one that nothing needs costs nothing, and equal ones are the same object.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

TYPES = {np.dtype(bool): "bool", np.dtype("float32"): "float", np.dtype("float64"): "double"} | {
    np.dtype(f"{sign}int{bits}"): f"{sign}int{bits}_t"
    for sign in ("", "u")
    for bits in (8, 16, 32, 64)
}
COUNTER = np.dtype("int32")


class Node:
    """An expression: `text` with its `args` put in, as by `str.format`. It belongs in `home`."""

    __slots__ = ("args", "dtype", "home", "text")

    def __init__(self, text: str, args: tuple[Any, ...], dtype: np.dtype, home: "Block") -> None:
        self.text = text
        self.args = args
        self.dtype = dtype
        self.home = home


# A value that is known while translating is a NumPy scalar.
Scalar = Any


class Variable(Node):
    """A variable, which is an array unless `size` is None. It has no `text` if it is a local one.

    Attributes:
        writers: The statements that assign to it.
        changes: Whether it may be assigned to again after it has been read.
        is_shared: Whether more than one operation may read it.
        table: The contents of an array of constants.
    """

    __slots__ = ("changes", "is_shared", "size", "table", "writers")

    def __init__(self, name: str, dtype: np.dtype, size: int | None, home: "Block") -> None:
        super().__init__(name, (), dtype, home)
        self.size = size
        self.writers: list[Line] = []
        self.changes = False
        self.is_shared = bool(name)
        self.table: np.ndarray | None = None


class Line(NamedTuple):
    """A statement, or the opening of a block. It is written as a `Node` is."""

    text: str
    args: tuple[Any, ...]
    block: "Block"


class Block:
    """Statements in order. With an `opening` they have braces, and are a loop or a branch.

    Attributes:
        controls: Those of its statements that it needs whatever it assigns to, such as a `break`.
        nodes: The expressions that belong in it, by their text and their arguments.
    """

    def __init__(self, parent: "Block | None", is_loop: bool = False) -> None:
        self.parent = parent
        self.depth: int = 0 if parent is None else parent.depth + 1
        self.is_loop = is_loop
        self.opening: Line | None = None
        self.body: list[Line | Block] = []
        self.controls: list[Line] = []
        self.nodes: dict[Any, Node] = {}


@dataclasses.dataclass(frozen=True)
class Affine:
    """An index that is not known: a sum of multiples of integer expressions, and a constant."""

    terms: tuple[tuple[Node, int], ...]
    constant: int = 0

    __array_ufunc__ = None  # so that a NumPy integer leaves its sum with one to `__radd__`

    @staticmethod
    def of(node: Node) -> "Affine":
        return Affine(((node, 1),))

    def __add__(self, other: Any) -> "Affine":
        if isinstance(other, Affine):
            return Affine(self.terms + other.terms, self.constant + other.constant)
        return Affine(self.terms, self.constant + other)

    def __mul__(self, factor: Any) -> "Affine":
        return Affine(tuple((x, k * factor) for x, k in self.terms), self.constant * factor)

    __radd__ = __add__


Index = int | Affine


def index_text(index: Index, first: int = 0) -> tuple[str, tuple[Node, ...]]:
    """The text of an index, whose arguments are numbered from `first`, and those arguments."""
    if not isinstance(index, Affine):
        return str(index), ()
    parts = [f"{k} * {{{i}}}".removeprefix("1 * ") for i, (_, k) in enumerate(index.terms, first)]
    text = " + ".join([*parts, str(index.constant)]).removesuffix(" + 0").replace("+ -", "- ")
    return text, tuple(node for node, _ in index.terms)


class Code:
    """Builds the body of one function.

    Attributes:
        root: The whole body.
        place: The block that new statements go to.
        scope: The innermost loop or branch of the jaxpr. No expression is moved out of it, since it
            may never run. Expressions do leave the loops over an array that they do not depend on.
        helpers: The source of each function that an expression may call, by its name.
        count: The number of expressions so far.
    """

    def __init__(self) -> None:
        self.root = self.place = self.scope = Block(None)
        self.helpers: dict[str, str] = {}
        self.count = 0
        self._tables: dict[Any, Variable] = {}

    def node(self, text: str, dtype: np.dtype, *args: Scalar) -> Node:
        """The expression with this text, which is an earlier one if that is in scope."""
        home = self.scope
        key = [text, dtype]
        for x in args:
            is_node = isinstance(x, Node)
            key.append(x if is_node else x.tobytes())
            if is_node and x.home.depth > home.depth:
                home = x.home
        key = tuple(key)
        block = home
        while block is not None:
            if key in block.nodes:
                return block.nodes[key]
            block = block.parent
        self.count += 1
        node = home.nodes[key] = Node(text, args, dtype, home)
        return node

    def variable(self, dtype: np.dtype, size: int | None, name: str = "") -> Variable:
        """A new local variable or, with a `name`, one that the function is given."""
        return Variable(name, dtype, size, self.root if name else self.scope)

    def table(self, values: np.ndarray) -> Variable:
        """An array of constants."""
        key = (values.dtype, values.tobytes())
        if key not in self._tables:
            table = self._tables[key] = Variable("", values.dtype, values.size, self.root)
            table.table = values.ravel()
            table.is_shared = True
        return self._tables[key]

    def load(self, variable: Variable, index: Index, again: bool = False) -> Node:
        """Read an entry of a variable. With `again`, it is read anew where it is first used."""
        text, args = _entry(variable, index)
        if again:
            return Node(text, args, variable.dtype, self.place)
        return self.node(text, variable.dtype, *args)

    def store(self, variable: Variable, index: Index, value: Scalar) -> None:
        """Assign to an entry of a variable."""
        text, args = _entry(variable, index)
        line = Line(f"{text} = {{{len(args)}}};", (*args, value), self.place)
        self.place.body.append(line)
        variable.writers.append(line)
        if variable.text:  # the caller sees it
            self.root.controls.append(line)

    def control(self, text: str, *args: Scalar) -> None:
        """Add a statement that is kept whenever its block is."""
        line = Line(text, args, self.place)
        self.place.body.append(line)
        self.place.controls.append(line)

    def block(self, opening: str = "", *args: Scalar, is_loop: bool = False) -> Block:
        """Add a block.

        Without an `opening` it only groups its statements. Every expression from outside that they
        need is then evaluated before the first of them.
        """
        block = Block(self.place, is_loop)
        block.opening = Line(opening, args, self.place) if opening else None
        self.place.body.append(block)
        return block

    def counted_loop(self, length: int) -> tuple[Block, Affine]:
        """Add a loop of a fixed length, and return its counter too."""
        loop = self.block(is_loop=True)
        counter = Variable(f"i{loop.depth}", COUNTER, None, loop)
        name = counter.text
        loop.opening = Line(
            f"for (int32_t {name} = 0; {name} < {length}; ++{name})", (), self.place
        )
        return loop, Affine.of(counter)

    @contextlib.contextmanager
    def inside(self, place: Block, scope: Block | None = None) -> Iterator[None]:
        """A context in which statements go to `place`, with another `scope` if one is given."""
        before = (self.place, self.scope)
        self.place = place
        self.scope = scope or self.scope
        yield
        self.place, self.scope = before


def _entry(variable: Variable, index: Index) -> tuple[str, tuple[Node, ...]]:
    if variable.size is None:
        return "{0}", (variable,)
    text, args = index_text(index, 1)
    return f"{{0}}[{text}]", (variable, *args)
