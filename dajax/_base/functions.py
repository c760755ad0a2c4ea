"""Knowing a user's function by what it computes, so that one defined again keeps its programs.

A program is compiled for a `Behaviour`, which stands in for the function and notes the fingerprint
of its trace for each kind of arguments that it meets. Another function takes over that behaviour
only if it traces to the same fingerprints. That costs a trace of the function, not of the program.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.tree_util import Partial

from dajax._base.calling import as_user_code, clock
from dajax._base.closures import Snapshot, Traced, in_library, snapshot
from dajax._jaxpr.fingerprint import fingerprint, rule_sources

Tree = TypeVar("Tree")
Function = Callable[..., Any]
# The arguments' structure, their shapes or static values, and the clock.
Signature = tuple[Any, tuple[Any, ...], Any]

_MOST_KEPT, _MOST_VERSIONS, _MOST_SIGNATURES = 256, 16, 16


class Behaviour:
    """Calls the latest function that has been found to behave in this way.

    Attributes:
        traces: The fingerprint for each signature; None where a trace does not show all.
        volatile: The names that the function itself assigns, such as a count of its calls.
    """

    def __init__(self, function: Function) -> None:
        self.function, self.partial = function, Partial(self)
        self.traces: dict[Signature, str | None] = {}
        self.volatile: set[str] = set()

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        result = self.function(*args, **keywords)
        leaves, structure = jax.tree.flatten((args, keywords))
        signature = (structure, tuple(map(_abstract, leaves)), clock.value)
        if signature not in self.traces:
            before = snapshot(self.function)
            self.traces[signature] = _fingerprint(self.function, signature)
            after = snapshot(self.function)
            self.volatile |= {name for name in after if after[name] != before.get(name)}
            if (known := _known.get(id(self.function))) and known.behaviour is self:
                known.checked.add(signature)
        return result


@dataclasses.dataclass
class _Known:
    """A function, the values that it read, and the signatures for which it has its behaviour."""

    function: Function
    values: Snapshot
    behaviour: Behaviour
    checked: set[Signature]


_known: collections.OrderedDict[int, _Known] = collections.OrderedDict()
_versions: collections.OrderedDict[Hashable, list[Behaviour]] = collections.OrderedDict()


def flatten_by_behaviour(tree: Any) -> tuple[list[Any], Any]:
    """The leaves and the structure, with each of the user's functions as its `Behaviour`."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_users_function)
    taken: dict[Behaviour, Function] = {}
    return [_stand_in(x, taken) if type(x) is Partial else x for x in leaves], structure


def by_behaviour(tree: Tree) -> Tree:
    leaves, structure = flatten_by_behaviour(tree)
    return structure.unflatten(leaves)


def _is_users_function(node: Any) -> bool:
    """As `as_function` wraps one."""
    if type(node) is not Partial or node.args or node.keywords:
        return False
    module = getattr(node.func, "__module__", None) or ""
    return not module.startswith("dajax.")


def _stand_in(wrapped: Partial, taken: dict[Behaviour, Function]) -> Partial:
    """Two functions of one call never share, as they may differ for arguments yet to come."""
    function = wrapped.func
    values, known = snapshot(function), _known.get(id(function))
    # A tracer ties it to one call of a transformation, unless it only keeps a log of its arguments.
    traced = {name for name, value in values.items() if isinstance(value, Traced)}
    if traced - (known.behaviour.volatile if known else set()):
        return wrapped
    _known.pop(id(function), None)
    if known is None or not _still_holds(known, values, taken):
        behaviour = _find(function, taken)
        known = _Known(function, values, behaviour, set(behaviour.traces))
    _keep(_known, id(function), known)
    taken[known.behaviour] = known.behaviour.function = function
    return known.behaviour.partial


def _still_holds(known: _Known, values: Snapshot, taken: dict[Behaviour, Function]) -> bool:
    behaviour = known.behaviour
    same = values == known.values or all(
        values.get(name) == known.values.get(name)
        for name in (values.keys() | known.values.keys()) - behaviour.volatile
    )
    alone = taken.get(behaviour, known.function) is known.function
    return same and alone and len(known.checked) == len(behaviour.traces)


def _find(function: Function, taken: dict[Behaviour, Function]) -> Behaviour:
    code = getattr(function, "__code__", None)
    name = (code.co_name, code.co_code) if code else type(function).__name__
    versions, of_new = _versions.pop(name, []), functools.cache(Partial(_fingerprint, function))

    def matches(behaviour: Behaviour) -> bool:
        traces = behaviour.traces
        if behaviour in taken or len(traces) > _MOST_SIGNATURES or None in traces.values():
            return False
        return all(of_new(signature) == found for signature, found in traces.items())

    behaviour = next(filter(matches, versions), None) or Behaviour(function)
    others = [other for other in versions if other is not behaviour]
    _keep(_versions, name, [behaviour, *others][:_MOST_VERSIONS])
    return behaviour


def _keep(recent: collections.OrderedDict[Any, Any], key: Hashable, value: Any) -> None:
    recent[key] = value
    if len(recent) > _MOST_KEPT:
        recent.popitem(last=False)


def _abstract(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return type(leaf), leaf
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _fingerprint(function: Function, signature: Signature) -> str | None:
    """None if the trace fails, or hides what the user wrote: a callback, or a derivative's rule."""
    structure, leaves, epoch = signature
    shapes = [x for x in leaves if isinstance(x, jax.ShapeDtypeStruct)]

    def call(*arrays: Any) -> Any:
        given = iter(arrays)
        filled = [next(given) if isinstance(x, jax.ShapeDtypeStruct) else x[1] for x in leaves]
        args, keywords = structure.unflatten(filled)
        return function(*args, **keywords)

    def with_derivative(*arrays: Any) -> Any:
        tangents = eqx.filter(arrays, eqx.is_inexact_array)
        return eqx.filter_jvp(call, arrays, tangents)

    try:
        with clock(epoch), as_user_code():
            program, result = jax.make_jaxpr(call, return_shape=True)(*shapes)
            sources = list(rule_sources(program))
            if program.effects or not all(map(in_library, sources)):
                return None
            if sources:  # a user can give a library's function a rule through a library's wrapper
                program = jax.make_jaxpr(with_derivative)(*shapes)
        return f"{fingerprint(program, [])} {result}"
    except Exception:  # the call that matters will raise it, or had arguments that it can take
        return None
