"""Printing a function's body: what is needed, each expression just before its first use."""

import collections
import itertools
import re
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dajax._jaxpr.c.code import TYPES, Block, Code, Line, Node, Variable

# A local array of more entries than this shares its memory with others.
_SHARED = 48
# An expression that is used once is written in its place, unless it is longer than this.
_LONGEST_INLINE = 48
# These need no parentheses: a call, and a variable or its entry.
_PRIMARY = re.compile(r"\w+\([^()]*\)|\{0\}(\[.*\])?")


class Printed(NamedTuple):
    """The text of a function's body, that of the tables and helpers that it uses, and its size."""

    body: str
    definitions: str
    operations: int


def printed(code: Code) -> Printed:
    printer = _Printer(code.root)
    body = "\n".join(printer.with_shared_arrays())
    helpers = [source for name, source in code.helpers.items() if f"{name}(" in body]
    return Printed(body, "\n\n".join(helpers + printer.tables), len(printer.uses))


def literal(x: Any) -> str:
    """A number as C reads it back exactly."""
    if x.dtype.kind == "b":
        return "true" if x else "false"
    if x.dtype.kind == "f":
        return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(str(x), repr(float(x)))
    if x.dtype.kind == "u":
        return f"{x}u"
    # The least integer has no literal, because its magnitude is too large.
    return f"({x + 1} - 1)" if x == np.iinfo(x.dtype).min else str(x)


def table_text(name: str, values: np.ndarray) -> str:
    """The definition of an array of constants."""
    entries = ", ".join(map(literal, values.ravel()))
    rows = textwrap.fill(entries, 100, initial_indent="    ", subsequent_indent="    ")
    return f"static const {TYPES[values.dtype]} {name}[{values.size}] = {{\n{rows}\n}};"


def _needed(root: Block) -> set[int]:
    """The identities of the statements and the blocks that lead to a result."""
    found: set[int] = set()
    pending: list[Any] = [root]
    while pending:
        item = pending.pop()
        if id(item) in found or not isinstance(item, Node | Line | Block):
            continue
        found.add(id(item))
        if isinstance(item, Block):
            pending += [item.parent, item.opening, *item.controls]
        elif isinstance(item, Line):
            pending += [item.block, *item.args]
        else:
            pending += item.writers if isinstance(item, Variable) else item.args
    return found


class _Printer:
    """Places the expressions, and then prints the tree.

    Attributes:
        uses: How often each expression is used. A use from another block counts twice.
        tables: The definitions of the tables so far.
    """

    def __init__(self, root: Block) -> None:
        self.uses: collections.Counter[Node] = collections.Counter()
        self.tables: list[str] = []
        self._needed = _needed(root)
        self._before: dict[int, list[Node]] = collections.defaultdict(list)
        self._texts: dict[Node, str] = {}
        self._numbers = itertools.count()
        self._lines: list[str] = []
        self._loops: list[tuple[int, int]] = []
        self._shared: dict[str, Variable] = {}
        self._place(root, {})
        self._print(root, "    ")

    def _statements(self, block: Block) -> Iterator[Line | Block]:
        return (item for item in block.body if id(item) in self._needed)

    def _place(self, block: Block, current: dict[Block, Line | Block]) -> None:
        """Put each expression before the `current` statement of its home, at its first use."""
        for item in self._statements(block):
            current[block] = item
            line = item.opening if isinstance(item, Block) else item
            # This is a depth-first search, without the recursion that a long chain would exhaust.
            pending: list[tuple[Any, Any]] = [(x, line) for x in (line.args if line else ())]
            while pending:
                node, user = pending.pop()
                if user is None:
                    if not (isinstance(node, Variable) and node.text):
                        self._before[id(current[node.home])].append(node)
                elif isinstance(node, Node):
                    if node not in self.uses:
                        pending += [(node, None), *((x, node) for x in reversed(node.args))]
                    is_local = node.home is (user.block if isinstance(user, Line) else user.home)
                    self.uses[node] += 1 if is_local else 2
            if isinstance(item, Block):
                self._place(item, current)

    def _print(self, block: Block, indent: str) -> None:
        for item in self._statements(block):
            for node in self._before[id(item)]:
                self._define(node, indent)
            if isinstance(item, Line):
                self._lines.append(indent + self._filled(item))
            elif item.opening is None:
                self._print(item, indent)
            else:
                start = len(self._lines)
                self._lines.append(f"{indent}{self._filled(item.opening)} {{")
                self._print(item, indent + "    ")
                self._lines.append(indent + "}")
                if item.is_loop:
                    self._loops.append((start, len(self._lines) - 1))

    def _filled(self, item: Node | Line) -> str:
        def text_of(x: Any) -> str:
            if isinstance(x, Node):
                return self._texts.get(x, x.text)
            return f"({text})" if (text := literal(x)).startswith("-") else text

        return item.text.format(*map(text_of, item.args))

    def _define(self, node: Node, indent: str) -> None:
        """Give an expression or a variable its text, and declare it if it needs a name."""
        kind = TYPES[node.dtype]
        if not isinstance(node, Variable):
            text = self._filled(node)
            # A compiler that sees through a cast warns of comparisons that are always true.
            is_cast = node.dtype.kind != "f" and node.text.startswith("(")
            if self.uses[node] == 1 and len(text) <= _LONGEST_INLINE and not is_cast:
                self._texts[node] = text if _PRIMARY.fullmatch(node.text) else f"({text})"
                return
            name = f"v{next(self._numbers)}"
            self._lines.append(f"{indent}const {kind} {name} = {text};")
        elif node.table is not None:
            name = f"table{len(self.tables)}"
            self.tables.append(table_text(name, node.table))
        elif (node.size or 0) > _SHARED:
            name = f"@{len(self._shared)}@"
            self._shared[name] = node
        else:
            name = f"a{next(self._numbers)}"
            self._lines.append(f"{indent}{kind} {name}{f'[{node.size}]' if node.size else ''};")
        self._texts[node] = name

    def with_shared_arrays(self) -> list[str]:
        """The lines, in which large arrays whose lives do not overlap have one name."""
        pattern = re.compile(r"@\d+@")
        lives: dict[str, list[int]] = {}
        for number, line in enumerate(self._lines):
            for name in pattern.findall(line):
                lives.setdefault(name, [number, number])[1] = number
        arrays: list[_Array] = []
        names = {}
        for life in lives.values():
            # A life that starts or ends in a loop, but not both, lasts for the whole loop.
            for start, end in self._loops:
                if (start <= life[0] <= end) != (start <= life[1] <= end):
                    life[:] = min(life[0], start), max(life[1], end)
        for name, (first, last) in sorted(lives.items(), key=lambda pair: pair[1]):
            variable = self._shared[name]
            size = variable.size or 0
            free = [x for x in arrays if x.dtype == variable.dtype and x.last < first]
            array = min(free, key=lambda x: (x.size < size, abs(x.size - size)), default=None)
            if array is None:
                arrays.append(array := _Array(f"work{len(arrays)}", variable.dtype))
            array.size = max(array.size, size)
            array.last = last
            names[name] = array.name
        declarations = [f"    {TYPES[x.dtype]} {x.name}[{x.size}];" for x in arrays]
        return declarations + [pattern.sub(lambda m: names[m[0]], line) for line in self._lines]


class _Array:
    """A shared array, and the last line that uses it so far."""

    def __init__(self, name: str, dtype: np.dtype) -> None:
        self.name = name
        self.dtype = dtype
        self.size = 0
        self.last = -1
