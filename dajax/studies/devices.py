"""Spreading chunks of runs over the devices of one process, and over processes."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

# (inputs, indices of the runs) -> a pytree of arrays
Work = Callable[[Any, Any], PyTree]

_IN_FLIGHT = 8


def spread(
    work: Work, inputs: PyTree, first: int, last: int, chunk: int, devices: Sequence[Any]
) -> Iterator[tuple[int, PyTree]]:
    """Do the runs from `first` up to `last`, a chunk on each device of each process at a time.

    Yields how far each round got, and its NumPy results, with a first axis over the chunks in
    order. The last round may go past `last`.
    """
    program, arrays = _place(work, inputs, devices)
    widths = from_every_process(np.array([len(devices) * chunk]))
    own = widths[: jax.process_index()].sum() + np.arange(len(devices) * chunk)
    pending: collections.deque[tuple[int, PyTree]] = collections.deque()
    for start in range(first, last, stride := int(widths.sum())):
        pending.append((min(start + stride, last), program(arrays, start + own)))
        # Devices work ahead of the host, and so need not wait for one another.
        while pending and (len(pending) > _IN_FLIGHT or start + stride >= last):
            done, results = pending.popleft()
            yield done, from_every_process(jax.tree.map(np.asarray, results))


def lower(work: Work, inputs: PyTree, chunk: int, devices: Sequence[Any]) -> jax.stages.Lowered:
    """The program that `spread` runs. Once this is compiled, `spread` finds it in JAX's cache."""
    program, arrays = _place(work, inputs, devices)
    return program.lower(arrays, np.arange(len(devices) * chunk))


def _place(work: Work, inputs: PyTree, devices: Sequence[Any]) -> tuple[jax.stages.Wrapped, Any]:
    """The program, and the arrays of `inputs` copied to every device."""
    mesh = Mesh(np.array(devices), ("runs",))
    arrays, static = eqx.partition(inputs, eqx.is_array)
    arrays = jax.device_put(jax.tree.leaves(arrays), NamedSharding(mesh, PartitionSpec()))
    leaves, structure = jax.tree.flatten(static, is_leaf=lambda leaf: leaf is None)
    holes = tuple(map(eqx.is_array, structure.flatten_up_to(inputs)))
    return _program(work, mesh, structure, tuple(leaves), holes), arrays


@functools.lru_cache(maxsize=64)
def _program(
    work: Work, mesh: Mesh, structure: Any, static: tuple[Any, ...], holes: tuple[bool, ...]
) -> jax.stages.Wrapped:
    def on_device(arrays: list[Any], indices: Any) -> PyTree:
        given = iter(arrays)
        leaves = [next(given) if hole else leaf for leaf, hole in zip(static, holes, strict=True)]
        return jax.tree.map(lambda x: x[None], work(structure.unflatten(leaves), indices))

    if mesh.size == 1:
        return jax.jit(on_device)
    everywhere, by_run = PartitionSpec(), PartitionSpec("runs")
    return jax.jit(
        jax.shard_map(
            on_device, mesh=mesh, in_specs=(everywhere, by_run), out_specs=by_run, check_vma=False
        )
    )


def from_every_process(tree: PyTree) -> PyTree:
    """Each process's arrays, joined along their first axis."""
    if jax.process_count() == 1:
        return tree
    return multihost_utils.process_allgather(tree, tiled=True)
