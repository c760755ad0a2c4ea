"""Compiling a small program, loops and all, as one CPU kernel.

XLA's CPU back end compiles each fused operation by itself, and dispatches each at run time. For a
small problem both cost several times the arithmetic. It can instead emit a whole call as one
function, which it does automatically only for the smallest loops. That emitter lacks scatters,
sorts and library calls, so a program is first checked against the operations that it is known to
have.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from dajax._jaxpr.cpu.hints import computed_once
from dajax._jaxpr.cpu.passes import is_enabled
from dajax._jaxpr.cpu.scatters import can_rewrite, without_scatter
from dajax._jaxpr.cpu.trailing import ELEMENTWISE
from dajax._jaxpr.interpreter import CALLS, Values, bind, callee, run_plain, walk

# These equations hold no jaxpr, but stand for one. The second is of the loops in diffrax's solvers.
_TRACED_LATE = ("linear_map", "maybe_set")
INLINED = CALLS | {"custom_jvp_call", "custom_vjp_call", *_TRACED_LATE}
_REDUCTIONS = {"argmax", "argmin", *(f"reduce_{x}" for x in ("and", "max", "min", "or", "sum"))}
_ALSO_SUPPORTED = frozenset(
    """alarm broadcast_in_dim clamp concatenate cond cosh dynamic_slice dynamic_update_slice
    empty2 erf exp2 expm1 gather iota le_to log1p logistic lt_to nextafter optimization_barrier pad
    platform_index reshape rev scan sinh slice split squeeze stack transpose unstack while
    complex conj imag real
    nonbatchable select_if_vmap unvmap_all unvmap_any
    ceil log2 one_minus_square xor""".split()  # noqa: SIM905
)
_SCATTERS = frozenset({"scatter", "scatter-add"})
_REWRITTEN = {"dot_general", "empty2", "in_lanes", "reshard", *_SCATTERS, *_TRACED_LATE}
_TYPES = frozenset(
    map(np.dtype, ("bool", "int32", "uint32", "int64", "float32", "float64", "complex128"))
)
_BODIES = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",), "cond": ("branches",)}
# From these sizes on, XLA gives a reduction, or a product of a vector and a matrix, to a library.
_LIBRARY_REDUCTION = 1 << 12
_LIBRARY_MATRIX = 1 << 19
_MOST_COLUMNS = 8
# A look-up takes at most the first number of entries from a table of at least the second.
_LOOK_UP = 1 << 8
_LARGE_TABLE = 1 << 13


class Survey(NamedTuple):
    """What some equations hold, with all that they call.

    Attributes:
        supported: Whether the emitter can compile all of it.
        rewritten: Whether `_rewrite` changes any of it.
        loops: Whether it has a loop.
        length: The number of equations.
        largest: The size of the largest array that it makes.
    """

    supported: bool
    rewritten: bool
    loops: bool
    length: int
    largest: int


_surveys: weakref.WeakKeyDictionary[Any, Survey] = weakref.WeakKeyDictionary()


def survey(equations: Sequence[JaxprEqn]) -> Survey:
    """Survey equations. Each jaxpr that they call is visited only once in its life."""
    parts = [Survey(True, False, False, 0, 0)]
    for eqn in equations:
        name = eqn.primitive.name
        rewritten = name in _REWRITTEN or _is_slow_to_analyse(eqn) or _is_look_up(eqn)
        sizes = [getattr(var.aval, "size", 0) for var in eqn.outvars]
        loops = name in ("while", "scan")
        parts.append(Survey(_is_supported(eqn), rewritten, loops, 1, max(sizes, default=0)))
        inner = [called_jaxpr(eqn).jaxpr] if name in _TRACED_LATE else jaxprs_in_params(eqn.params)
        parts += map(_survey_of_jaxpr, inner)
    supported, rewritten, loops, counts, sizes = zip(*parts, strict=True)
    return Survey(all(supported), any(rewritten), any(loops), sum(counts), max(sizes))


def _survey_of_jaxpr(jaxpr: Any) -> Survey:
    if jaxpr not in _surveys:
        _surveys[jaxpr] = survey(jaxpr.eqns)
    return _surveys[jaxpr]


def called_jaxpr(eqn: JaxprEqn) -> Any:
    """The jaxpr that a call runs. Some are traced only when they are asked for."""
    if eqn.primitive.name == "maybe_set":
        function = functools.partial(eqn.primitive.impl, **eqn.params)
        return jax.make_jaxpr(function)(*(var.aval for var in eqn.invars))
    if eqn.primitive.name == "linear_map":
        return eqn.params["linear"].traced(tuple(var.aval for var in eqn.invars))
    return callee(eqn)


def is_one_kernel(closed: Any) -> bool:
    """Whether a closed jaxpr has a loop, and no operation that the emitter lacks."""
    if not is_enabled("kernel"):
        return False
    found = _survey_of_jaxpr(closed.jaxpr)
    return found.loops and found.supported and all(map(has_supported_type, closed.in_avals))


def as_one_kernel(jaxpr: Any, consts: Sequence[Any], args: Sequence[Any]) -> Values:
    """Run a jaxpr of supported operations as one kernel. Only a lowering rule may call this.

    The call is marked as holding only supported operations. `vmap` or `grad` could add others.
    """
    given = [*consts, *args]

    # The emitter aborts the process if a parameter is unused. So an extra result reads every
    # parameter, empty arrays are not passed, and a barrier keeps XLA from replacing a parameter by
    # a constant.
    def kernel(operands: Values) -> tuple[Values, Array]:
        flat = [jnp.zeros_like(x) if y is None else y for x, y in zip(given, operands, strict=True)]
        firsts = (x[(0,) * x.ndim].real.astype(float) for x in operands if x is not None)
        results = walk(jaxpr, flat[: len(consts)], flat[len(consts) :], _rewrite)
        return results, functools.reduce(operator.add, firsts, jnp.zeros(()))

    results, checksum = jax.jit(kernel)(
        lax.optimization_barrier([x if jnp.size(x) else None for x in given])
    )
    # Metadata on a value goes to the operation that produced it, which is the call.
    set_xla_metadata(checksum, xla_cpu_small_call="true", inlineable="false")
    return results


def has_supported_type(aval: Any) -> bool:
    """Whether a value's dtype is one that the emitter handles."""
    return getattr(aval, "dtype", None) in _TYPES


def _is_supported(eqn: JaxprEqn) -> bool:
    """Whether the emitter can compile an equation, once `_rewrite` has been applied to it."""
    name = eqn.primitive.name
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    if name == "broadcast_in_dim" and avals[-1].dtype == jax.dtypes.float0:
        return True  # the tangent of an integer, which nothing reads
    if eqn.effects or not all(map(has_supported_type, avals)):
        return False
    if name in _REDUCTIONS:
        return avals[0].size < _LIBRARY_REDUCTION
    if name == "reshard":  # JAX adds one where a constant meets an array that is on a mesh
        return not any(eqn.params["dst_sharding"].spec) and not any(avals[0].sharding.spec)
    if name in _SCATTERS:
        return can_rewrite(eqn)
    if name == "dot_general":
        contracted, batch = eqn.params["dimension_numbers"]
        plain = {aval.dtype for aval in avals} == {np.dtype(float)}
        small = all(aval.size < _LIBRARY_MATRIX for aval in avals)
        if not all(aval.size for aval in avals):
            return True
        if batch[0]:
            return (
                plain and avals[2].size * _extents(contracted, *avals[:2])[0] < _LIBRARY_REDUCTION
            )
        return plain and small and min(_extents(contracted, *avals[:2])) <= _MOST_COLUMNS
    return name in ELEMENTWISE or name in INLINED or name in _ALSO_SUPPORTED


def _run(closed: Any, args: Values) -> Values:
    """Evaluate a closed or an open jaxpr, with `_rewrite` applied to each equation."""
    return walk(getattr(closed, "jaxpr", closed), getattr(closed, "consts", ()), args, _rewrite)


def _rewrite(eqn: JaxprEqn, args: Values) -> Values:
    """Apply an equation, with its products taken a column at a time, and its scatters as sums."""
    if eqn.primitive.name == "reshard":
        return args
    if eqn.primitive.name == "empty2":  # what a branch that was not taken leaves for reverse mode
        return [jnp.zeros_like(var.aval) for var in eqn.outvars]  # pyright: ignore
    if eqn.primitive.name in _SCATTERS:
        return [without_scatter(eqn, *args)]
    if eqn.primitive.name == "dot_general":
        if not all(map(jnp.size, args)):
            result: Any = eqn.outvars[0].aval
            return [jnp.zeros(result.shape, result.dtype)]
        contracted, batch = eqn.params["dimension_numbers"]
        if batch[0]:
            return [_product_by_entries(contracted, batch, *args)]
        return [_product_by_columns(contracted, *args)]
    if _is_look_up(eqn):
        # XLA may split a call of one result among threads, which a kernel cannot then be linked
        # with. So this call has a second result.
        entries, _ = jax.jit(lambda *args: (*bind(eqn, *args), jnp.zeros(())))(*args)
        return [set_xla_metadata(entries, inlineable="false")]
    # What remains may be a call, a loop or a branch with such equations inside it.
    return with_bodies(eqn, args, _run) if survey([eqn]).rewritten else bind(eqn, *args)


def with_bodies(eqn: JaxprEqn, args: Values, run: Callable[[Any, Values], Values]) -> Values:
    """Apply an equation. If it is a call, a loop or a branch, `run` evaluates its jaxprs."""
    if eqn.primitive.name in INLINED:
        return run(called_jaxpr(eqn), args)

    def rewritten(body: Any) -> Any:
        if isinstance(body, tuple):
            return tuple(map(rewritten, body))
        return jax.make_jaxpr(lambda *args: run(body, list(args)))(*body.in_avals)

    changes = {key: rewritten(eqn.params[key]) for key in _BODIES.get(eqn.primitive.name, ())}
    if not _is_slow_to_analyse(eqn):
        return bind(eqn, *args, **changes)

    # The test is made to read a second value, which a barrier hides from constant folding.
    test = changes["cond_jaxpr"]
    true = lax.optimization_barrier(jnp.bool_(True))
    changes["cond_jaxpr"] = jax.make_jaxpr(
        lambda true, *args: true & run_plain(test.jaxpr, test.consts, args)[0]
    )(true, *test.in_avals)
    return bind(eqn, true, *args, **changes, cond_nconsts=eqn.params["cond_nconsts"] + 1)


def _is_slow_to_analyse(eqn: JaxprEqn) -> bool:
    """Whether an equation is a loop around other loops, and its test reads only one value.

    XLA takes that value for a counter, and copies all that it depends on to find the trip count.
    Several passes do so again and again, which can take longer than the rest of the compilation.
    """
    if eqn.primitive.name != "while" or not _survey_of_jaxpr(eqn.params["body_jaxpr"].jaxpr).loops:
        return False
    test = eqn.params["cond_jaxpr"].jaxpr
    read = [*test.outvars, *(var for each in test.eqns for var in each.invars)]
    return len({*map(id, read)} & {*map(id, test.invars)}) == 1


def _is_look_up(eqn: JaxprEqn) -> bool:
    """Whether an equation reads a few entries of a large table, which needs a call of its own.

    The XLA of JAX 0.12 takes the size of an operation's operands for its work. If two operations
    side by side each have 256 kB, it gives up the whole kernel so that they can run on two threads.
    It does not compare operations that are in different calls.
    """
    if eqn.primitive.name not in ("dynamic_slice", "gather"):
        return False
    avals: list[Any] = [eqn.invars[0].aval, eqn.outvars[0].aval]
    return avals[0].size >= _LARGE_TABLE and avals[1].size <= _LOOK_UP


def _extents(contracted: Any, x: Any, y: Any) -> tuple[int, int, int]:
    """The length of each sum, and the rows and the columns of the product."""
    length = math.prod(x.shape[axis] for axis in contracted[0])
    return length, x.size // length, y.size // length


def _product_by_columns(contracted: Any, x: Array, y: Array) -> Array:
    """A matrix product with one short dimension, as outer or matrix-vector products."""
    length, rows, columns = _extents(contracted, x, y)
    left, right = contracted
    shape = [
        n for z, axes in ((x, left), (y, right)) for i, n in enumerate(z.shape) if i not in axes
    ]

    def flat(z: Array, axes: Sequence[int]) -> Array:
        return jnp.moveaxis(z, axes, range(len(axes))).reshape(length, -1)

    def times_vectors(z: Array, axes: Sequence[int], vectors: Array) -> list[Array]:
        numbers = ((axes, range(len(axes))), ((), ()))
        summed = [z.shape[axis] for axis in axes]
        return [lax.dot_general(z, v.reshape(summed), numbers).ravel() for v in vectors.T]

    if length <= min(rows, columns):
        pairs = zip(flat(x, left), computed_once(flat(y, right)), strict=True)
        product = functools.reduce(operator.add, (a[:, None] * b[None, :] for a, b in pairs))
    elif columns <= rows:
        product = jnp.stack(times_vectors(x, left, flat(y, right)), axis=1)
    else:
        product = jnp.stack(times_vectors(y, right, flat(x, left)))
    return product.reshape(shape)


def _product_by_entries(contracted: Any, batch: Any, x: Array, y: Array) -> Array:
    """A small batch of matrix products, as a sum over the products of their entries."""

    def ordered(z: Array, side: int) -> Array:
        """The operand with its batch axes first, and with the axes to sum over last, as one."""
        free = [axis for axis in range(z.ndim) if axis not in (*batch[side], *contracted[side])]
        z = z.transpose(*batch[side], *free, *contracted[side])
        return z.reshape(*z.shape[: len(batch[side]) + len(free)], -1)

    x = ordered(x, 0)
    y = ordered(y, 1)
    # The result has the batch axes, then the other axes of x, and then those of y.
    of_x = range(len(batch[0]), x.ndim - 1)
    of_y = range(x.ndim - 1, y.ndim - 1 + len(of_x))
    return (jnp.expand_dims(x, tuple(of_y)) * jnp.expand_dims(y, tuple(of_x))).sum(axis=-1)
