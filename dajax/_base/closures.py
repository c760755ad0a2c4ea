"""A quick look at the values that a function reads, to notice when one has changed.

JAX keeps a program for as long as it is given the same function object, so it misses a constant
that is assigned later. This follows closures, defaults, global names and the attributes of the
user's own objects. It is a hint to trace again, and no proof that nothing has changed.
"""

import functools
import site
import sys
import sysconfig
import types
from typing import Any

import equinox as eqx
import numpy as np
from jax.core import Tracer

from dajax._base.calling import PACKAGE

_LIBRARIES = (
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    PACKAGE,
)
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_MOST_ITEMS, _MOST_NUMBERS, _DEEPEST = 256, 4096, 8

Snapshot = dict[str, Any]


class Traced:
    """Stands for a value that holds a tracer, and so must not be kept. It equals no other."""


class _TracerError(Exception):
    pass


class _Same:
    """Equal for the same object, which it keeps alive so that its address is not used again."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def in_library(filename: str) -> bool:
    return filename.startswith(_LIBRARIES)


def snapshot(function: Any) -> Snapshot:
    """Something to compare for each name that the function reads."""
    seen = {id(function)}
    names = _names(function.__code__) if isinstance(function, types.FunctionType) else ()
    parts = _parts(function, names) or getattr(function, "__dict__", {})  # a wrapper's

    def summary(value: Any) -> Any:
        try:
            return _summary(value, names, seen, 0)
        except _TracerError:
            seen.intersection_update({id(function)})  # another name may lead to it too
            return Traced()

    return {name: summary(x) for name, x in parts.items()}


def _summary(value: Any, names: tuple[str, ...], seen: set[int], depth: int) -> Any:
    if isinstance(value, _PLAIN):
        return value if value == value else "NaN"
    if isinstance(value, Tracer):
        raise _TracerError
    if isinstance(value, np.ndarray):
        return value.shape, value.flat[:: value.size // _MOST_NUMBERS + 1].tobytes()
    if id(value) in seen or depth > _DEEPEST:
        return _Same(value)
    seen.add(id(value))
    if isinstance(value, types.FunctionType):
        names = _names(value.__code__)
    parts = _parts(value, names).items()
    return _Same(value), [(k, _summary(x, names, seen, depth + 1)) for k, x in parts]


def _parts(value: Any, names: tuple[str, ...]) -> dict[Any, Any]:
    if isinstance(value, types.FunctionType):
        return {} if in_library(value.__code__.co_filename) else _read_by(value, names)
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, dict | list | tuple):
        if len(value) > _MOST_ITEMS:
            return {}
        return dict(value if isinstance(value, dict) else enumerate(value))
    if isinstance(value, types.ModuleType | type):
        own = _is_users(value)
        return {name: vars(value)[name] for name in names if own and name in vars(value)}
    if isinstance(value, types.SimpleNamespace | eqx.Module) or _is_users(type(value)):
        return {"class": type(value), **getattr(value, "__dict__", {})}
    return {}


def _read_by(function: types.FunctionType, names: tuple[str, ...]) -> dict[str, Any]:
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    defaults = (function.__defaults__, function.__kwdefaults__)
    return found | {" code": function.__code__, " defaults": defaults[0], " named": defaults[1]}


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The globals and attributes that it names, with those of the functions inside it."""
    inner = (_names(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return tuple(dict.fromkeys(sum(inner, code.co_names)))


def _is_users(owner: types.ModuleType | type) -> bool:
    module = sys.modules.get(owner.__module__) if isinstance(owner, type) else owner
    if module is None or module.__name__ == "__main__":
        return True
    return not in_library(getattr(module, "__file__", None) or _LIBRARIES[0])
