"""A hash of what a traced program computes, whatever its functions and variables are called.

Each value gets the hash of the operation that makes it and of that operation's inputs, as in a
Merkle tree. So it sees the body of every function and every number that one closes over.
"""

import dataclasses
import enum
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_PLAIN = (bool, int, float, complex, str, enum.Enum, np.dtype, type(None))


def fingerprint(program: ClosedJaxpr, inputs: Sequence[Any]) -> str:
    """Of a program and the arrays that it is given. It holds for one version of JAX."""
    return _Hasher().of([program, *inputs]).hex()


def rule_sources(value: Any) -> Iterator[str]:
    """The files of a program's custom derivatives and callbacks, which a fingerprint cannot see."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        for eqn in value.eqns:
            name, params = eqn.primitive.name, list(eqn.params.values())
            if name.startswith(("custom_jvp", "custom_vjp")):
                parts = [x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in params]
                yield from (
                    x.debug_info.func_filename or "" for x in parts if hasattr(x, "debug_info")
                )
            elif "callback" in name:
                yield ""
            yield from rule_sources(params)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from rule_sources(item)


class _Hasher:
    def __init__(self) -> None:
        self._jaxprs: dict[int, bytes] = {}

    def of(self, value: Any) -> bytes:
        if isinstance(value, ClosedJaxpr):
            return self._of_jaxpr(value, value.jaxpr, value.consts)
        if isinstance(value, Jaxpr):
            return self._of_jaxpr(value, value, ())
        if isinstance(value, tuple | list):
            return _digest(*map(self.of, value))
        if isinstance(value, _PLAIN):
            return _digest(repr(value).encode())
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return _of_array(value)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self.of([getattr(value, field.name) for field in dataclasses.fields(value)])
        return _digest()  # a rule or a sharding, which tracing has already used or results ignore

    def _of_jaxpr(self, owner: Any, jaxpr: Any, consts: Sequence[Any]) -> bytes:
        if id(owner) in self._jaxprs:
            return self._jaxprs[id(owner)]
        hashes = {var: self.of(i) for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        hashes.update(zip(jaxpr.constvars, map(_of_array, consts), strict=False))

        def read(var: Any) -> bytes:
            return _of_array(var.val) if isinstance(var, Literal) else hashes[var]

        for eqn in jaxpr.eqns:
            params = sorted(item for item in eqn.params.items() if item[0] != "name")
            operation = _digest(self.of([eqn.primitive.name, params]), *map(read, eqn.invars))
            hashes.update(
                (var, _digest(operation, self.of(i))) for i, var in enumerate(eqn.outvars)
            )
        return self._jaxprs.setdefault(id(owner), _digest(*map(read, jaxpr.outvars)))


def _of_array(value: Any) -> bytes:
    is_key = isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    return _digest(f"{array.dtype}{array.shape}".encode(), array.tobytes())


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()
