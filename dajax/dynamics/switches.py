"""Finding, in a field's jaxpr, the operations at which it can jump: its switches.

A switch is a comparison, a `sign`, a rounding or a table look-up whose operand depends on the time
or the state. Its outcome is constant while that operand stays within a *cell*: one side of zero,
or the gap between two integers or two knots.

If the operand is an affine function of the time alone, the switch is *timed*: when it leaves its
cell is known in advance, and its outcome is held fixed until then (discontinuity locking). Any
other is *watched*: the edges of its cell are surfaces for the solver to locate.
"""

import enum
import functools
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from dajax._jaxpr.interpreter import CALLS, Values, bind, callee, walk
from dajax._jaxpr.tracing import source_line

Key = tuple[int, ...]
Visit = Callable[[Key, JaxprEqn, Values], Values]


class Kind(enum.Enum):
    """Where the edges of a switch's cells are."""

    ZERO = enum.auto()
    INTEGERS = enum.auto()
    KNOTS = enum.auto()


class Operand(NamedTuple):
    """What a switch tests, flattened, and its knots if it has any."""

    kind: Kind
    value: Array
    knots: Array | None = None


class _Needs(enum.IntEnum):
    """What a value depends on, between two timed switches."""

    NOTHING = 0
    AFFINE_TIME = 1
    TIME = 2
    STATE = 3


_COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
_TABLES = frozenset({"knots_passed", "searchsorted"})
_QUOTIENTS = frozenset({"rem", "remainder", "fmod", "floor_divide"})
_REMAINDERS = _QUOTIENTS - {"floor_divide"}
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "round": 0.5, "rint": 0.5}
# The functions of JAX's own to look into. The branches of the rest are continuous.
_SWITCHING_LIBRARY = frozenset({"heaviside", "digitize", "_piecewise", "round", "rint", "divmod"})
_CHOICES = frozenset({"argmax", "argmin", "argsort"})
_LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type copy neg reshape slice squeeze
    stack sub transpose""".split()  # noqa: SIM905
)
_JAX, _DAJAX = (
    f"{path}{os.sep}" for path in (Path(jax.__file__).parent, Path(__file__).parents[1])
)


class Switches:
    """The switches of a jaxpr in `(t, x)`.

    Attributes:
        timed, watched: The switches of each sort.
        of_signals: Those that are the look-up of a `Signal` or of `jump_times`.
        unlocked: Whether the jaxpr may test the time where the outcome cannot be held: inside a
            branch or, if it is `opaque`, anywhere.
        hidden: The source lines of switches inside loops, and of choices by `argmax`, which the
            solver cannot follow.
    """

    def __init__(self, jaxpr: Any, opaque: bool = False) -> None:
        self._jaxpr, self._constant = jaxpr, set[Key]()
        self.timed: list[Key] = []
        self.watched: list[Key] = []
        self.of_signals: set[Key] = set()
        self.hidden: list[str] = []
        self._branched: set[Key] = set()
        inputs = [_Needs.AFFINE_TIME, _Needs.STATE]
        _traverse(jaxpr, [_Needs.NOTHING] * len(jaxpr.constvars), inputs, (), self._classify)
        self.unlocked = opaque or bool(self._branched)

    def warn_of_hidden(self) -> None:
        for line in dict.fromkeys(self.hidden):
            warnings.warn(
                f"The field may jump at {line}, where the solver cannot follow it. "
                "If it does, steps and derivatives will be wrong: declare where, with "
                "`ODE(events=[Event(condition)])` or `jump_times=`, or use a plain `jnp.where`.",
                stacklevel=2,
            )

    def operands(
        self, consts: Values, t: Array, x: Array, keys: Sequence[Key], held: Visit | None = None
    ) -> list[Operand]:
        """What each of these switches tests, with the timed ones `held` as `lock` gave them."""
        found: dict[Key, Operand] = {}

        def visit(key: Key, eqn: JaxprEqn, args: Values) -> Values:
            if key in keys:
                found[key] = _operand(eqn, args)
            if eqn.primitive.name == "cond" and any(k[: len(key)] == key for k in keys):
                for i, branch in enumerate(eqn.params["branches"]):
                    _traverse(branch.jaxpr, branch.consts, args[1:], (*key, i), visit)
            return held(key, eqn, args) if held else bind(eqn, *args)

        if keys:
            _traverse(self._jaxpr, consts, [t, x], (), visit)
        return [found[key] for key in keys]

    def lock(
        self, consts: Values, t: Array, x: Array, revise: Callable[[Key, Array], Array]
    ) -> Visit:
        """A way to `run` with each timed switch held as it is at `t`, or as `revise` has it.

        All that is then constant is computed here, once, and not at each evaluation.
        """
        outcomes: dict[Key, Array] = {}
        constants: dict[Key, Values] = {}

        def record(key: Key, eqn: JaxprEqn, args: Values) -> Values:
            if key in self.timed:
                outcomes[key] = revise(key, _outcome(eqn, args))
            results = replay(key, eqn, args)
            return constants.setdefault(key, results) if key in self._constant else results

        def replay(key: Key, eqn: JaxprEqn, args: Values) -> Values:
            if key in constants:
                return constants[key]
            if key not in outcomes:
                return bind(eqn, *args)
            return [
                args[0] - args[1] * outcomes[key] if _name(eqn) in _REMAINDERS else outcomes[key]
            ]

        if self.timed:
            _traverse(self._jaxpr, consts, [t, x], (), record)
        return replay

    def run(self, consts: Values, held: Visit, t: Array, x: Array) -> Values:
        return _traverse(self._jaxpr, consts, [t, x], (), held)

    def _classify(self, key: Key, eqn: JaxprEqn, args: Values, looped: bool = False) -> Values:
        needs = [x if isinstance(x, _Needs) else _Needs.NOTHING for x in args]
        most, name = max(needs, default=_Needs.NOTHING), _name(eqn)
        switch = most > _Needs.NOTHING and _is_switch(eqn)
        if (switch and looped) or (most and name in _CHOICES and _is_float(eqn.invars[0])):
            self.hidden.append(source_line(eqn))
        elif switch:
            # The divisor, the knots, or the magnitude that gets a sign.
            moves = name in _QUOTIENTS and needs[1]
            moves = moves or (name in {*_TABLES, "copysign"} and needs[0])
            timed = most == _Needs.AFFINE_TIME and not moves
            (self.timed if timed else self.watched).append(key)
            if name == "knots_passed":
                self.of_signals.add(key)
            if timed:
                return [most if name in _REMAINDERS else _Needs.NOTHING]
        elif most and name in ("cond", "scan", "while"):
            self._classify_inside(key, eqn, needs, looped)
        if not most:
            self._constant.add(key)
        scaled = (name == "mul" and not all(needs)) or (name == "div" and not needs[1])
        affine = not switch and (name in _LINEAR or scaled)
        return [most if affine or not most else max(most, _Needs.TIME)] * len(eqn.outvars)

    def _classify_inside(self, key: Key, eqn: JaxprEqn, needs: list[_Needs], looped: bool) -> None:
        branching = eqn.primitive.name == "cond"
        visit = functools.partial(self._classify, looped=looped or not branching)
        bodies = (
            eqn.params["branches"] if branching else [eqn.params.get("body_jaxpr") or callee(eqn)]
        )
        for i, body in enumerate(bodies):
            inputs = needs[1:] if branching else [max(needs)] * len(body.jaxpr.invars)
            _traverse(body.jaxpr, [_Needs.NOTHING] * len(body.consts), inputs, (*key, i), visit)
        self._branched.update(k for k in self.timed if k[: len(key)] == key)


def _traverse(jaxpr: Any, consts: Sequence[Any], args: Values, key: Key, visit: Visit) -> Values:
    """Visit each equation that the outputs need, with a key that tells it from all others."""

    def apply(eqn: JaxprEqn, operands: Values) -> Values:
        if not _is_opened(eqn):
            return visit((*key, id(eqn)), eqn, operands)
        inner = callee(eqn)
        parts = getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())
        return _traverse(*parts, operands, (*key, id(eqn)), visit)

    return walk(jaxpr, consts, args, apply)


def _name(eqn: JaxprEqn) -> str:
    """The primitive's, or that of the library function that the equation calls."""
    if eqn.primitive.name != "jit":
        return eqn.primitive.name
    source = callee(eqn).jaxpr.debug_info.func_src_info or ""
    return eqn.params["name"] if _JAX in source or _DAJAX in source else "jit"


def _is_opened(eqn: JaxprEqn) -> bool:
    name = _name(eqn)
    if name in _SWITCHING_LIBRARY:
        return eqn.primitive.name == "jit"
    return name in CALLS or name == "custom_vjp_call"


def _is_float(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.floating)


def _is_switch(eqn: JaxprEqn) -> bool:
    name, floats = _name(eqn), [_is_float(var) for var in eqn.invars]
    if name == "convert_element_type":
        switch = floats[0] and jnp.issubdtype(eqn.params["new_dtype"], jnp.integer)
    else:
        signed = name in _COMPARISONS or name in ("sign", "signbit", "copysign")
        switch = any(floats) and (signed or name in _TABLES | _QUOTIENTS | _ROUNDINGS.keys())
    # The branches of dajax's own force models are continuous.
    return switch and (name == "knots_passed" or not source_line(eqn).startswith(_DAJAX))


def _operand(eqn: JaxprEqn, args: Values) -> Operand:
    name = _name(eqn)
    first, last = (jnp.asarray(x, float) for x in (args[0], args[-1]))
    if name in _TABLES:
        return Operand(Kind.KNOTS, last.ravel(), first)
    first, last = jnp.broadcast_arrays(first, last)
    if name in _COMPARISONS:
        return Operand(Kind.ZERO, jnp.ravel(first - last))
    if name in ("sign", "signbit", "copysign"):
        return Operand(Kind.ZERO, last.ravel())
    value = first / last if name in _QUOTIENTS else first + _ROUNDINGS.get(name, 0.0)
    return Operand(Kind.INTEGERS, value.ravel())


def _outcome(eqn: JaxprEqn, args: Values) -> Array:
    """A switch's result or, for a remainder, its quotient."""
    (result,) = bind(eqn, *args)
    if _name(eqn) in _REMAINDERS:
        result = jnp.round((args[0] - result) / args[1])
    return result if _name(eqn) == "copysign" else jax.lax.stop_gradient(result)
