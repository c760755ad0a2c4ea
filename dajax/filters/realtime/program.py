"""The compiled step of a tracker, whose state and report are packed into one vector.

Each array that passes between Python and XLA costs about as much time as a small filter's
arithmetic. So a step takes the last step's vector and one for the row, and returns one vector.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxlib import xla_client
from jaxtyping import Array, PyTree

from dajax._base.inputs.arrays import ClockOrigin
from dajax._base.inputs.checks import array_library
from dajax._base.programs.compiling import Notice, traced_once
from dajax._base.results.labels import with_fields
from dajax._jaxpr.cpu.hints import on_cpu
from dajax._jaxpr.cpu.kernel import with_bodies
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax._jaxpr.cpu.unrolling import Limits, unrolled
from dajax._jaxpr.interpreter import Values, run_plain, walk
from dajax.filters.driver import Run
from dajax.filters.realtime.step import Report, State, changing_arrays, take_row


class Layout(NamedTuple):
    """The places of some arrays in a vector of floats. A random key is held as its numbers.

    Attributes:
        starts: Where each array starts, and then the length of the vector.
        forms: The shape and the type of each array's numbers, and the kind of key that it is.
    """

    starts: tuple[int, ...]
    forms: tuple[tuple[tuple[int, ...], Any, Any], ...]

    @staticmethod
    def of(arrays: Sequence[Any]) -> "Layout":
        """The layout for arrays of these shapes and types."""
        plain = [_numbers(x) for x in arrays]
        kinds = [jax.random.key_impl(x) if _is_key(x) else None for x in arrays]
        forms = ((x.shape, x.dtype, kind) for x, kind in zip(plain, kinds, strict=True))
        return Layout((0, *itertools.accumulate(x.size for x in plain)), tuple(forms))

    def part(self, vector: Any, index: int) -> Any:
        """One of the arrays."""
        shape, dtype, kind = self.forms[index]
        numbers = vector[self.starts[index] : self.starts[index + 1]].reshape(shape).astype(dtype)
        return numbers if kind is None else jax.random.wrap_key_data(numbers, impl=kind)

    def unpack(self, vector: Any) -> list[Any]:
        return [self.part(vector, index) for index in range(len(self.forms))]


def pack(arrays: Sequence[Any]) -> Any:
    """Join arrays into one vector of floats."""
    xp = array_library(arrays)
    return xp.concatenate([xp.ravel(xp.asarray(_numbers(x), float)) for x in arrays])


class Places(NamedTuple):
    """Which operands of the step's jaxpr are which. Any others are constants.

    Attributes:
        state: The state's `changing_arrays`.
        row: The row's time, its values, and its `std` or `cov` if it has one.
        context: The arrays of the row's context.
        args: The arrays of the model's `args`.
    """

    state: tuple[int, ...]
    row: tuple[int, ...]
    context: tuple[int, ...]
    args: tuple[int, ...]


@functools.cache
def _device() -> Any:
    """The device for every step.

    JAX's own CPU hands each call to another thread, which takes several times as long as a small
    step. A client of the tracker's own runs it in the caller's thread, and changes no setting.
    """
    if not on_cpu():
        return jax.devices()[0]
    return xla_client.make_cpu_client(asynchronous=False).devices()[0]


def on_device(tree: PyTree) -> PyTree:
    """Copy arrays to where the steps run, so that no step has to."""
    return jax.device_put(jax.tree.map(_copy, tree), _device())


class Step(NamedTuple):
    """A row that a tracker has taken.

    Attributes:
        row: The time, the values, and any `std` or `cov`, in one vector.
        context: The arrays of its context.
        args: The model's `args` for it.
        arrays: The arrays of those.
        result: The vector that the program gave.
    """

    time: float
    row: np.ndarray
    context: list[Any]
    args: PyTree
    arrays: list[Any]
    result: Any = None


class Program:
    """The step of a tracker, with the user's code as it was when this was made.

    Attributes:
        closed: The jaxpr of `take_row`. Its results are the report's fields and the state's arrays.
        operands: An example of each of its operands.
        places: The role of each.
        layout: The places of the results in a step's vector.
        first: That vector before any row.
        origin: The date at which time is zero, if the tracker takes dates.
    """

    def __init__(self, run: Run, state: State, report: Report, origin: ClockOrigin | None) -> None:
        self.origin = origin
        row = jax.tree.map(lambda x: np.asarray(x)[0], run.observations)
        # The copies are told from each other, and from the constants, by their identity.
        args, state, row = jax.tree.map(_copy, (run.model.args, state, row))
        model = with_fields(run.model, args=args)
        self.closed, self.operands = traced_once(
            take_row, run.filter, model, run.gate, run.t0, state, row
        )
        arrays, self._state_with = changing_arrays(state)
        groups = (arrays, (row.times, row.values, row.std, row.cov), row.context, args)
        place = {id(x): k for k, x in enumerate(self.operands)}
        self.places = Places(*(tuple(place[id(x)] for x in arrays_of(y)) for y in groups))
        # The user may yet write to an array that a function closes over.
        self.operands = list(map(_copy, self.operands))
        results = [*map(np.asarray, report), *arrays]
        self.layout = Layout.of(results)
        self.first = pack(results)
        given = set(itertools.chain(*self.places))
        constants = [x for k, x in enumerate(self.operands) if k not in given]
        self._constants = on_device(constants)
        row_layout = Layout.of([self.operands[k] for k in self.places.row])
        self._compiled = _compiled(self.closed, self.places, self.layout, row_layout)

    def __call__(self, last: Any, row: np.ndarray, context: list[Any], args: list[Any]) -> Array:
        """Take a step from the `last` step's vector. `row` holds the arrays of `Places.row`."""
        return self._compiled(last, row, context, args, self._constants)

    def with_row_of(self, vector: np.ndarray, other: np.ndarray) -> np.ndarray:
        """A step's vector, with the fields that describe its row taken from an `other` step's."""
        fields = map(Report._fields.index, ("innovation", "inconsistent"))
        start, end = (self.layout.starts[k] for k in fields)
        return np.concatenate([vector[:start], other[start:end], vector[end:]])

    def state(self, vector: np.ndarray) -> State:
        """The state that a step's vector holds."""
        return self._state_with(jax.device_put(self.layout.unpack(vector)[len(Report._fields) :]))


def arrays_of(tree: Any) -> list[Any]:
    """The leaves of a pytree that are arrays."""
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))


@functools.lru_cache(maxsize=32)
def _compiled(closed: Any, places: Places, layout: Layout, row_layout: Layout) -> Any:
    """Compile a step now, so that the first row does not have to wait."""
    given = list(itertools.chain(*places))
    order = given + [k for k in range(len(closed.in_avals)) if k not in given]

    def step(last: Array, row: Array, *others: list[Array]) -> Array:
        state = layout.unpack(last)[len(Report._fields) :]
        operands = itertools.chain(state, row_layout.unpack(row), *others)
        by_place = dict(zip(order, operands, strict=True))
        results = _without_short_sums(closed, [by_place[k] for k in sorted(order)])
        return pack(results)

    shaped = functools.partial(jax.ShapeDtypeStruct, sharding=on_device(np.zeros(0)).sharding)
    shapes = [shaped(x.shape, x.dtype) for x in closed.in_avals]
    vectors = [shaped(x.starts[-1:], float) for x in (layout, row_layout)]
    groups = (places.context, places.args, order[len(given) :])
    others = [[shapes[k] for k in group] for group in groups]
    with Notice() as notice:
        notice.start("the tracker")
        return jax.jit(in_lanes(step, None)).lower(*vectors, *others).compile()


def _without_short_sums(closed: Any, args: Values) -> Values:
    """Evaluate a jaxpr with its short reductions unrolled.

    XLA allocates three buffers for each reduction at every call, whether or not it runs.
    """

    def apply(eqn: JaxprEqn, operands: Values) -> Values:
        if eqn.primitive.name.startswith("reduce_"):
            plain = unrolled(eqn, operands, Limits(length=16, work=0), selections=True)
            if plain is not None:
                return run_plain(plain.jaxpr, plain.consts, operands)
        return with_bodies(eqn, operands, _without_short_sums)

    return walk(getattr(closed, "jaxpr", closed), getattr(closed, "consts", ()), args, apply)


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _numbers(x: Any) -> Any:
    return jax.random.key_data(x) if _is_key(x) else x


def _copy(leaf: Any) -> Any:
    """A new object that holds an array's numbers. Any other leaf is returned as it is."""
    if not eqx.is_array(leaf):
        return leaf
    return jax.random.clone(leaf) if _is_key(leaf) else np.array(leaf)
