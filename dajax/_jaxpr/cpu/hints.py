"""Functions that change only how something is compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, Inexact, Int, PyTree, Shaped

from dajax._jaxpr.cpu.passes import is_enabled

# For `.at[...]`, with indices that need neither wrapping nor clamping.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_ACCELERATOR_NUMBERS = 1 << 25


def rows_of(x: Array, index: Int[ArrayLike, "*shape"]) -> Array:
    """Return `x[index]`, without checking that the indices are in bounds."""
    if is_range(index):  # a slice fuses with what reads it, where a gather would be a copy
        return x[index[0] : index[-1] + 1]
    return x.at[index].get(**IN_BOUNDS)


def is_range(index: Any) -> TypeGuard[np.ndarray]:
    """Whether indices are known while tracing, and are a vector of consecutive numbers."""
    is_vector = isinstance(index, np.ndarray) and index.ndim == 1 and index.size > 0
    return is_vector and bool((np.diff(index) == 1).all())


def row(table: PyTree, index: Int[ArrayLike, ""]) -> PyTree:
    """Take one row of each array of a pytree. The index must not be negative."""
    pick = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda rows: pick(rows, index), table)


def with_row(table: PyTree, index: Int[ArrayLike, ""], values: PyTree) -> PyTree:
    """Replace one row of each array of a pytree. An index beyond the end replaces the last row."""
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda rows, x: put(rows, jnp.asarray(x, rows.dtype), index), table, values)


def on_cpu() -> bool:
    """Whether programs are to be shaped for a CPU's cache and compiler, or for an accelerator."""
    return jax.default_backend() == "cpu"


def chunk_length(items: int, numbers: int, cached: int = 1 << 16, fewest: int = 1) -> int:
    """The number of `items` to process at once, if each works on `numbers` floats.

    A CPU takes what fits its cache, which holds `cached` floats, and an accelerator what fits a
    small part of its memory. The chunks come out nearly equal.
    """
    most = max((cached if on_cpu() else _ACCELERATOR_NUMBERS) // max(numbers, 1), fewest)
    return max(-(-items // max(-(-items // most), 1)), 1)


@jax.jit
def most_of_lanes(x: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """Return `x` or, under `in_lanes`, its maximum over the lanes, which they then share.

    Use it on the test or the count of a loop whose body does no harm to a finished lane. The
    results of finished lanes then need not be frozen.
    """
    return lax.max(x, x)


@jax.jit
def computed_once(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Keep XLA's CPU back end from recomputing `x` inside everything that uses it.

    XLA removes barriers before it fuses operations, but it never duplicates a division. So `x` is
    divided by a one that the barrier hides from constant folding.
    """
    if not (on_cpu() and is_enabled("computed_once")):
        return x
    return x / lax.optimization_barrier(jnp.ones_like(x))


def rarely(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that seldom runs, so that its exported C is made short rather than fast."""

    def rarely(*args: Any) -> Any:
        return function(*args)

    return jax.jit(rarely)(*args)


def is_call_of(hint: Any, eqn: JaxprEqn) -> bool:
    """Whether an equation calls one of this module's functions, and not a user's of that name."""
    if eqn.primitive.name != "jit" or eqn.params["name"] != hint.__name__:
        return False
    return eqn.params["jaxpr"].jaxpr.debug_info.func_filename == __file__
