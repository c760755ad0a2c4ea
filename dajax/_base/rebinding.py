"""Making leaves of the traced values that a user's function closes over.

A derivative rule sees only its arguments. So an estimator that is differentiated at its solution
would miss a number that reached the model through a closure, and take its derivative as zero.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer

from dajax._base.closures import Traced, snapshot
from dajax._base.compiling import transformations

Tree = TypeVar("Tree")
_DEEPEST = 8


class _Rebound(eqx.Module):
    """`template`, with other values in some cells of its closure and in its defaults."""

    template: types.FunctionType = eqx.field(static=True)
    cells: dict[int, "_Split"]
    defaults: "_Split"

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        old: Any = self.template
        closure = tuple(
            types.CellType(self.cells[i].joined()) if i in self.cells else cell
            for i, cell in enumerate(old.__closure__ or ())
        )
        positional, named = self.defaults.joined()
        function = types.FunctionType(old.__code__, old.__globals__, None, positional, closure)
        function.__kwdefaults__ = named
        return function(*args, **keywords)


class _Split(eqx.Module):
    """A pytree with only its tracers as leaves."""

    tracers: list[Any]
    rest: Callable[[], tuple[list[Any], Any]] = eqx.field(static=True)

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        self.tracers = [x if isinstance(x, Tracer) else None for x in leaves]
        others = [None if isinstance(x, Tracer) else x for x in leaves]
        self.rest = lambda: (others, structure)

    def joined(self) -> Any:
        others, structure = self.rest()
        pairs = zip(self.tracers, others, strict=True)
        return structure.unflatten([y if x is None else x for x, y in pairs])


def with_open_closures(tree: Tree) -> Tree:
    """The same, with each function that closes over a tracer as a pytree that holds it."""
    return _opened(tree, ()) if transformations() else tree


def _opened(tree: Any, within: tuple[Any, ...]) -> Any:
    def open_one(node: Any) -> Any:
        if isinstance(node, functools.partial):
            function, args, keywords = _opened((node.func, node.args, node.keywords), within)
            if type(node) is not functools.partial and function is node.func:  # a pytree already
                return jax.tree.map(open_one, node)
            return eqx.Partial(function, *args, **keywords)
        if not isinstance(node, types.FunctionType) or node in within or len(within) > _DEEPEST:
            return node
        names = {name for name, value in snapshot(node).items() if isinstance(value, Traced)}
        if not names:
            return node
        cells = enumerate(zip(node.__code__.co_freevars, node.__closure__ or (), strict=True))
        inner = (*within, node)
        values = {i: cell.cell_contents for i, (name, cell) in cells if name in names}
        defaults = _Split(_opened((node.__defaults__, node.__kwdefaults__), inner))
        return _Rebound(node, {i: _Split(_opened(x, inner)) for i, x in values.items()}, defaults)

    return jax.tree.map(open_one, tree, is_leaf=lambda node: isinstance(node, functools.partial))
