"""`Module`: the base of the objects that users hold, which pickle without loss of precision."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from dajax._base.errors import without_detail


class Module(eqx.Module):
    """An Equinox module whose float64 arrays come back from a pickle as float64.

    JAX unpickles an array as float32 in a process that has not yet turned on float64, such as a
    pool's worker when it receives its first task.
    """

    def __getstate__(self) -> dict[str, Any]:
        return jax.tree.map(_protected, vars(self))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class _Double(NamedTuple):
    """A float64 array in a pickle. It is unpickled as a JAX array, and not as this class."""

    numbers: np.ndarray

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.numbers,)


def _protected(leaf: Any) -> Any:
    """Wrap a concrete float64 array in `_Double`, and leave any other leaf as it is."""
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
    return _Double(np.asarray(leaf)) if is_concrete and leaf.dtype == np.float64 else leaf


def _restore(numbers: np.ndarray) -> jax.Array:
    """Rebuild a float64 array, whether or not this process has turned on float64."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.device_put(numbers)


class WithStatus(Module):
    """A result with a `status`. Its `status_detail` keeps which event or line was at fault."""

    status_detail: Array = eqx.field(default=None, kw_only=True, repr=False)

    def __post_init__(self: Any) -> None:
        self.status_detail = self.status
        self.status = without_detail(self.status)
