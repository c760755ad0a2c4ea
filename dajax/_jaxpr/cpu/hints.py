"""Functions that change only how something is compiled."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, Inexact, Int, PyTree, Shaped

from dajax._jaxpr.cpu.passes import is_enabled

# For `.at[...]`, with indices that need neither wrapping nor clamping.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_ACCELERATOR_NUMBERS = 1 << 25


def rows_of(x: Array, index: Int[ArrayLike, "*shape"]) -> Array:
    """`x[index]`, for indices that are known to be in bounds."""
    return x.at[index].get(**IN_BOUNDS)


def row(table: PyTree, index: Int[ArrayLike, ""]) -> PyTree:
    """That row of each array, for an index that is known not to be negative."""
    pick = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda rows: pick(rows, index), table)


def with_row(table: PyTree, index: Int[ArrayLike, ""], values: PyTree) -> PyTree:
    """`table` with a row replaced. An index beyond the end replaces the last."""
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda rows, x: put(rows, jnp.asarray(x, rows.dtype), index), table, values)


def on_cpu() -> bool:
    """Whether programs are to be shaped for a CPU's cache and compiler, or for an accelerator."""
    return jax.default_backend() == "cpu"


def chunk_length(items: int, numbers: int, cached: int = 1 << 16, fewest: int = 1) -> int:
    """How many of `items` to take at once, if each keeps `numbers` floats in play.

    A CPU takes what fits its cache, which holds `cached` floats, and an accelerator what fits a
    small part of its memory. The chunks come out nearly equal.
    """
    most = max((cached if on_cpu() else _ACCELERATOR_NUMBERS) // max(numbers, 1), fewest)
    return max(-(-items // max(-(-items // most), 1)), 1)


@jax.jit
def most_of_lanes(x: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """`x`; but under `in_lanes`, its largest value in any lane, which all of them then share.

    As the test or the count of a loop whose body does no harm to a finished lane, this saves
    freezing those lanes.
    """
    return lax.max(x, x)


@jax.jit
def computed_once(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Keep XLA's CPU back end from recomputing `x` inside everything that uses it.

    It drops barriers before it fuses, but it never repeats a division.
    """
    if not (on_cpu() and is_enabled("computed_once")):
        return x
    return x / lax.optimization_barrier(jnp.ones_like(x))


def is_call_of(hint: Any, eqn: JaxprEqn) -> bool:
    """Whether an equation calls one of this module's functions, and not a user's of that name."""
    if eqn.primitive.name != "jit" or eqn.params["name"] != hint.__name__ or len(eqn.invars) != 1:
        return False
    return eqn.params["jaxpr"].jaxpr.debug_info.func_filename == __file__
