"""The equations of a jaxpr that are not smooth, and the surfaces on which they are not.

Such an equation is smooth while a function of its inputs, its *operand*, stays within a *cell*: one
side of zero, the gap between two integers or two knots, or one ordering of several numbers. This
module knows single equations. `finding` applies it to a whole field.
"""

import enum
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from dajax._jaxpr.interpreter import CALLS, Values, bind, callee, walk
from dajax._jaxpr.tracing import source_line

# The calls, branches and loops that lead to an equation, and then that equation.
Key = tuple[Any, ...]
Visit = Callable[[Key, JaxprEqn, Values], Values]


class CellKind(enum.Enum):
    """Where the edges of an operand's cells are."""

    ZERO = enum.auto()
    INTEGERS = enum.auto()
    KNOTS = enum.auto()
    LARGEST = enum.auto()  # where another entry of a row becomes its largest
    SORTED = enum.auto()  # where two entries of a row change places


class Operand(NamedTuple):
    """What a switch tests: a vector, or the rows of a matrix if it tests their order."""

    kind: CellKind
    value: Array
    knots: Array | None = None

    @property
    def guards(self) -> int:
        """How many edges its cells have in all."""
        return self.value.size * (2 if self.kind in (CellKind.INTEGERS, CellKind.KNOTS) else 1)


COMPARISONS = frozenset({"lt", "le", "gt", "ge", "lt_to", "le_to"})
TABLES = frozenset({"knots_passed", "searchsorted"})
REMAINDERS = frozenset({"rem", "remainder", "fmod"})
QUOTIENTS = REMAINDERS | {"floor_divide"}
CALLBACKS = frozenset({"ffi_call", "io_callback", "pure_callback"})
SIGNS = frozenset({"sign", "signbit"})
# Each rounding jumps where its argument plus this offset is an integer.
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "round": 0.5, "convert_element_type": 0.0}
_EXTREMES = frozenset({"reduce_max", "reduce_min", "argmax", "argmin"})
# These choose among all their entries, so a change of choice is a change in the order of those.
_SELECTIONS = frozenset(
    {"cummax", "cummin", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"}
)
_SORTS = frozenset({"sort", "top_k", "approx_top_k"})
# Of a complex number, these jump across a branch cut on the real axis.
_COMPLEX_CUTS = frozenset({"log", "sqrt", "rsqrt", "pow"})

# The switches whose result is continuous, so that only its slope jumps.
KINKS = _SELECTIONS | {"abs", "max", "min", "clamp", "cbrt", "reduce_max", "reduce_min"}
# The switches that `outcome` and `with_outcome` can hold on one side.
HOLDABLE = COMPARISONS | TABLES | QUOTIENTS | SIGNS | _ROUNDINGS.keys() | {"abs", "max", "min"}
_SWITCHES = HOLDABLE | KINKS | _EXTREMES | _SORTS | {"atan2"}

# The functions of JAX and dajax that are treated as one equation. All others are looked into.
_WHOLE = TABLES | QUOTIENTS | {"signbit", "trunc", "hypot", "smooth_step"}
# JAX computes these smooth functions piecewise, so their switches need not be followed.
_SMOOTH = frozenset(
    {"sinc", "logaddexp", "logaddexp2", "logsumexp", "_softmax", "log_softmax", "frexp"}
)
# Eigenvectors change places or signs, and a softmax may be steep. Where JAX does not keep a softmax
# whole, it shows by stopping the gradient of its largest entry.
_OPAQUE = CALLBACKS | frozenset(
    {"eig", "eigh", "log_softmax", "logsumexp", "softmax", "stop_gradient", "svd", "while"}
)
# The functions of these files of JAX count as smooth, apart from the norms.
_SMOOTH_MODULES = ("linalg.py", "special.py")
_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_DAJAX = f"{Path(__file__).parents[2]}{os.sep}"


def traverse(jaxpr: Any, consts: Sequence[Any], args: Values, key: Key, visit: Visit) -> Values:
    """Visit each equation that the outputs need, with a key that tells it from all others.

    Plain calls are entered. Branches, loops and functions with a custom derivative are visited.
    """

    def apply(eqn: JaxprEqn, operands: Values) -> Values:
        name = name_of(eqn)
        if name not in CALLS and name != "custom_vjp_call":
            return visit((*key, eqn), eqn, operands)
        return enter(callee(eqn), operands, (*key, eqn), visit)

    return walk(jaxpr, consts, args, apply)


def enter(body: Any, args: Values, key: Key, visit: Visit) -> Values:
    """Traverse a jaxpr that holds its own constants."""
    return traverse(getattr(body, "jaxpr", body), getattr(body, "consts", ()), args, key, visit)


def name_of(eqn: JaxprEqn) -> str:
    """The name of the primitive, or of the library function if that is treated as one equation."""
    source = _library_source(eqn)
    if not source:
        return eqn.primitive.name
    # JAX describes a function as "name at file:line".
    name, _, place = source.partition(" at ")
    name = eqn.params.get("name", name)
    if name in _WHOLE and len(eqn.invars) <= 2:
        return name
    smooth = place.rpartition(":")[0].endswith(_SMOOTH_MODULES) and "norm" not in name
    return "smooth" if smooth or name in _SMOOTH else eqn.primitive.name


def _library_source(eqn: JaxprEqn) -> str:
    """Where the function that an equation calls is defined, if it is JAX's or dajax's."""
    if eqn.primitive.name not in ("jit", "custom_jvp_call"):
        return ""
    source = callee(eqn).jaxpr.debug_info.func_src_info or ""
    marker = _DAJAX in source and eqn.params.get("name") in _WHOLE
    return source if marker or _JAX in source else ""


def origin(key: Key) -> JaxprEqn:
    """The equation that the user wrote. JAX caches a library's, with its first caller's line."""
    calls = (x for x in key if isinstance(x, JaxprEqn) and _library_source(x))
    return next(calls, key[-1])


def line_of(key: Key) -> str:
    """The file and the line of the user's code that an equation comes from."""
    return source_line(origin(key))


def is_own(key: Key) -> bool:
    """Whether an equation is of dajax's own models, whose pieces join smoothly."""
    # These two are dajax's too, but exist to show the solver a switch.
    marker = name_of(key[-1]) in ("knots_passed", "smooth_step")
    return not marker and line_of(key).startswith(_DAJAX)


def bodies_of(eqn: JaxprEqn, args: Values) -> list[tuple[Any, Values]]:
    """The jaxprs inside a branch, a loop or a custom derivative, each with its inputs."""
    params = eqn.params
    match name_of(eqn):
        case "cond":
            return [(branch, args[1:]) for branch in params["branches"]]
        case "scan" | "custom_jvp_call":
            return [(callee(eqn), args)]
        case "while":
            first = params["cond_nconsts"]
            test = args[:first] + args[first + params["body_nconsts"] :]
            return [(params["body_jaxpr"], args[first:]), (params["cond_jaxpr"], test)]
        case "custom_linear_solve":
            lengths = params["const_lengths"]
            return [(params["jaxprs"].matvec, args[: lengths.matvec] + args[sum(lengths) :])]
        case _:
            return []


def carry_of(eqn: JaxprEqn) -> slice:
    """Which inputs of a loop's body are its carry. They are also the body's first outputs."""
    if eqn.primitive.name == "while":
        first = eqn.params["body_nconsts"]
        return slice(first, first + len(eqn.outvars))

    # A scan slices some inputs and stacks some outputs, which shows in their ranks.
    def same_rank(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(outside, inside, strict=True))

    end = same_rank(eqn.invars, callee(eqn).in_avals)
    return slice(end - same_rank(eqn.outvars, callee(eqn).out_avals), end)


def has_dtype(var: Any, kind: Any) -> bool:
    """Whether a variable of a jaxpr is an array of this kind of number."""
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, kind)


def is_switch(eqn: JaxprEqn) -> bool:
    """Whether an equation jumps or has a kink on the edges of some cells."""
    name = name_of(eqn)
    if any(0 in getattr(var.aval, "shape", ()) for var in eqn.invars):
        return False
    if name in _COMPLEX_CUTS:
        return has_dtype(eqn.invars[0], jnp.complexfloating)
    if name not in _SWITCHES or not any(has_dtype(var, jnp.floating) for var in eqn.invars):
        return False
    return name != "convert_element_type" or has_dtype(eqn.outvars[0], jnp.integer)


def spectrum_of(eqn: JaxprEqn) -> Callable[[Array], Array] | None:
    """The function that gives an equation's sorted eigenvalues or singular values, if any."""
    name = name_of(eqn)
    name = eqn.params.get("name", name).lstrip("_") if name == "smooth" else name
    if name in ("svd", "svdvals"):  # one that reaches zero turns back, as if it met its negative
        return lambda a: jnp.insert(jnp.linalg.svdvals(a)[..., ::-1], 0, 0.0, axis=-1)
    return jnp.linalg.eigvalsh if name in ("eigh", "eigvalsh") else None


def function_of(eqn: JaxprEqn) -> str:
    """The name of the library function that an equation calls, or else of its primitive."""
    own = _library_source(eqn).partition(" at ")[0]
    return eqn.params.get("name", own) if own else eqn.primitive.name


def is_opaque(key: Key) -> bool:
    """Whether an equation may change abruptly in a way that its parts do not show."""
    name = function_of(key[-1]).lstrip("_")
    return name in _OPAQUE and not is_own(key)


def is_kink(eqn: JaxprEqn) -> bool:
    """Whether a switch is continuous. A sort is not if it also moves other arrays."""
    return name_of(eqn) in KINKS or (name_of(eqn) == "sort" and len(eqn.invars) == 1)


def operand_of(eqn: JaxprEqn, args: Values) -> Operand:
    """What a switch tests, given its inputs."""
    name = name_of(eqn)
    if name in _COMPLEX_CUTS:
        return Operand(CellKind.ZERO, jnp.ravel(jnp.imag(args[0])))
    first = jnp.asarray(args[0], float)
    last = jnp.asarray(args[-1], float)
    if name in TABLES:
        return Operand(CellKind.KNOTS, last.ravel(), first)
    if name in _EXTREMES:
        rows = _rows(first if name.endswith("max") else -first, eqn.params["axes"])
        return Operand(CellKind.LARGEST, rows)
    if name in _SORTS:
        axis = next(eqn.params[x] for x in eqn.params if x.endswith(("dimension", "axis")))
        keys = args[: eqn.params.get("num_keys", 1)]
        return Operand(CellKind.SORTED, jnp.vstack([_rows(1.0 * x, [axis]) for x in keys]))
    if name in _SELECTIONS:
        entries = jnp.append(first, last) if len(args) > 1 else first
        return Operand(CellKind.SORTED, entries.reshape(1, -1))
    if name == "clamp":
        return Operand(CellKind.ZERO, jnp.append(args[1] - first, last - args[1]))
    if name in COMPARISONS or name in ("max", "min"):
        return Operand(CellKind.ZERO, jnp.ravel(first - last))
    if name in QUOTIENTS:
        return Operand(CellKind.INTEGERS, jnp.ravel(first / last))
    if name in _ROUNDINGS:
        return Operand(CellKind.INTEGERS, jnp.ravel(first + _ROUNDINGS[name]))
    # That leaves signs, absolute values, cube roots and the cut of `atan2`.
    return Operand(CellKind.ZERO, first.ravel())


def _rows(x: Array, axes: Sequence[int]) -> Array:
    """A matrix with these axes along its rows."""
    length = math.prod(x.shape[axis] for axis in axes)
    return jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(-1, length)


def outcome(eqn: JaxprEqn, args: Values) -> Array:
    """What is constant within a cell: a switch's result, its quotient, or its choice of side."""
    name = name_of(eqn)
    if name in KINKS:
        return jnp.asarray(args[0] > (0 if name == "abs" else args[1]))
    (result,) = bind(eqn, *args)
    if name in REMAINDERS:
        result = jnp.round((args[0] - result) / args[1])
    return jax.lax.stop_gradient(result)


def with_outcome(eqn: JaxprEqn, args: Values, held: Array) -> Array:
    """The result of a switch whose `outcome` is held."""
    match name_of(eqn):
        case "abs":
            return jnp.where(held, args[0], -args[0])
        case "max":
            return jnp.where(held, args[0], args[1])
        case "min":
            return jnp.where(held, args[1], args[0])
        case name:
            return args[0] - args[1] * held if name in REMAINDERS else held
