"""Spare rows, so that a few more observations do not compile again.

A program is compiled for a capacity, and loops over as many rows as it is told at run time. Such a
loop has no reverse-mode derivative, so under `grad` a filter passes over the spare rows instead.
Any other call under a transformation gets its rows as they are.
"""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Int

from dajax._base.inputs.checks import traced
from dajax._base.programs.compiling import transformations
from dajax._jaxpr.cpu.hints import row, with_row
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax.model.observations import Observations

Tree = TypeVar("Tree")
Count = Int[ArrayLike, ""] | None

_FEWEST = 24
_SPARE = 8
_MOST_KEPT = 256
_capacities: collections.OrderedDict[Hashable, list[int]] = collections.OrderedDict()
_first_lengths: dict[Hashable, int] = {}


class Differentiable(NamedTuple):
    """A count of rows for a loop that JAX can reverse."""

    rows: Int[ArrayLike, ""]


def with_spare_rows(
    observations: Observations, problem: Any, under_grad: bool = False
) -> tuple[Observations, Count]:
    """The rows, then empty ones at the last time; and how many are real, or None if all are.

    `problem` is whatever else the program is compiled for. `under_grad` is whether that program
    can be differentiated with a count.
    """
    allowed = {"JVPTrace", "LinearizeTrace"} if under_grad else set()
    if not set(transformations()) <= allowed or traced(observations):
        return observations, None
    shapes = (getattr(x, "shape", None) for x in jax.tree.leaves(problem))
    count = len(observations)
    key = (*map(type, problem), *shapes)
    index = np.minimum(np.arange(_capacity(key, count)), count - 1)
    padded = jax.tree.map(lambda x: np.asarray(x)[index], observations)
    padded.values[count:] = np.nan
    return padded, np.int32(count)


def _capacity(key: Hashable, count: int) -> int:
    """One that this problem has had, if that is near. Otherwise an eighth more, rounded up."""
    known = _capacities[key] = _capacities.pop(key, [])
    if len(_capacities) > _MOST_KEPT:
        _capacities.popitem(last=False)
    if near := [size for size in known if count <= size <= 2 * count + _FEWEST]:
        return min(near)
    wanted = max(count + max(count // 8, _SPARE), _FEWEST)
    unit = 1 << (wanted.bit_length() - 3)
    known.append(-(-wanted // unit) * unit)
    return known[-1]


def scan_rows(
    step: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    rows: Any,
    count: Count | Differentiable,
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` rows. The others' records are zero."""
    return in_lanes(lambda: _scan(step, start, rows, count), None)()


def _scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    rows: Any,
    count: Count | Differentiable,
) -> tuple[Any, Any]:
    if count is None:
        return lax.scan(step, start, rows)
    step, length = jax.jit(step), len(jax.tree.leaves(rows)[0])  # so that it is traced once
    start = jax.tree.map(jnp.asarray, start)
    shapes = jax.eval_shape(step, start, row(rows, 0))[1]
    if isinstance(count, Differentiable):

        def passed_over(carry: Any, _: Any) -> Any:
            return carry, jax.tree.map(jnp.zeros_like, shapes)

        real = jnp.arange(length) < count.rows
        return lax.scan(
            lambda c, x: lax.cond(x[0], step, passed_over, c, x[1]), start, (real, rows)
        )
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)

    def body(k: Any, state: Any) -> Any:
        carry, record = step(state[0], row(rows, k))
        return carry, with_row(state[1], k, record)

    return lax.fori_loop(jnp.zeros_like(count), count, body, (start, blank))


def first_rows(tree: Tree, count: int) -> Tree:
    """Of each array but the scalars. On the host, as a slice of a new length would compile."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, x in enumerate(leaves) if isinstance(x, jax.Array) and x.ndim]
    if traced(whole := [leaves[i] for i in places]):
        cut = _cut(whole, count)
    else:
        # A program takes arrays in far faster than `device_put`, but is only for one length.
        kept = _first_lengths.setdefault(tuple(x.shape for x in whole), count) == count
        cut = (_unchanged if kept else jax.device_put)([np.asarray(x)[:count] for x in whole])
    for i, x in zip(places, cut, strict=True):
        leaves[i] = x
    return structure.unflatten(leaves)


@jax.jit
def _unchanged(arrays: list[Any]) -> list[Any]:
    return arrays


@functools.partial(jax.jit, static_argnums=1)
def _cut(arrays: list[Any], count: int) -> list[Any]:
    return [x[:count] for x in arrays]
