"""Evaluating the operands of a field's switches, wherever in its jaxpr they lie.

Those in a branch are evaluated whether or not the branch is taken. Those in a scan are stacked, one
for each pass. A loop that cannot be followed gives one number in their place, its *fingerprint*,
which is a hash of the cells of all its switches in all its passes.

A switch is an equation at which the field jumps or has a kink. Its operand is the quantity that it
tests, and a cell is a range of that over which it is smooth. A key names an equation by the calls,
branches and loops that lead to it.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Int

from dajax._jaxpr.interpreter import Values, bind
from dajax.dynamics.switches.nonsmooth import (
    CellKind,
    Key,
    Operand,
    Visit,
    bodies_of,
    carry_of,
    enter,
    is_switch,
    name_of,
    operand_of,
    spectrum_of,
)

Found = dict[Key, Operand]
# A prime, for the hashes.
_MULTIPLIER = 1_000_003
# A gap between eigenvalues counts as at least this share of the largest.
_LEAST_GAP = 1e-12


class Input(NamedTuple):
    """A marker after an equation's key that asks for one input, in the shape of the result."""

    position: int


def observer(keys: Collection[Key], found: Found, apply: Visit | None = None) -> Visit:
    """Wrap `apply`, which evaluates equations, to put the operands of `keys` in `found`."""
    # The keys of the equations that enclose a wanted one.
    around = {key[:length] for key in keys for length in range(1, len(key))}

    def visit(key: Key, eqn: JaxprEqn, args: Values) -> Values:
        name = name_of(eqn)
        if name in ("scan", "while") and key in keys:  # a loop that cannot be followed
            results, fingerprint = _with_fingerprint(key, eqn, args)
            found[key] = Operand(CellKind.ZERO, fingerprint[None])
            return results
        if key in keys:
            found[key] = operand_of(eqn, args) if is_switch(eqn) else _argument(eqn, args)
        for i, arg in enumerate(args if key in around else ()):
            place = (*key, Input(i))
            if place in keys:
                aval: Any = eqn.outvars[0].aval
                found[place] = Operand(CellKind.ZERO, jnp.broadcast_to(arg, aval.shape).ravel())
        if key in around and name == "scan":
            return _scan(key, eqn, args, keys, found)
        if key in around:
            for i, (body, inputs) in enumerate(bodies_of(eqn, args)):
                enter(body, inputs, (*key, i), visit)
        return apply(key, eqn, args) if apply else bind(eqn, *args)

    return visit


def _argument(eqn: JaxprEqn, args: Values) -> Operand:
    """The operand of a root, a bump or a `smooth_step`."""
    name = name_of(eqn)
    spectrum = spectrum_of(eqn)
    if spectrum:  # the gap between two eigenvalues is the root of its square
        values = spectrum(args[0])
        # The floor hides the rounding of two that are always equal.
        floor = _LEAST_GAP * jnp.abs(values).max(axis=-1, keepdims=True)
        return Operand(CellKind.ZERO, jnp.ravel(jnp.diff(values) ** 2 + floor**2))
    if name in ("hypot", "abs"):
        return Operand(CellKind.ZERO, jnp.ravel(sum(abs(x) ** 2 for x in args)))
    return Operand(
        CellKind.ZERO, jnp.ravel(1 - args[0] ** 2 if name in ("asin", "acos") else args[0])
    )


def _run_scan(eqn: JaxprEqn, args: Values, step: Callable[[Values], tuple[Values, Any]]) -> Any:
    """A scan's results, and what `step` gives beside its body's outputs, stacked."""
    carry = carry_of(eqn)

    def one_pass(state: Values, sliced: Values) -> tuple[Values, Any]:
        outputs, extra = step([*args[: carry.start], *state, *sliced])
        return outputs[: len(state)], (outputs[len(state) :], extra)

    options = {name: eqn.params[name] for name in ("length", "reverse")}
    last, (stacked, extras) = lax.scan(one_pass, args[carry], args[carry.stop :], **options)
    return last + stacked, extras


def _scan(key: Key, eqn: JaxprEqn, args: Values, keys: Collection[Key], found: Found) -> Values:
    """Run a scan, and stack the operands that are found in each of its passes."""
    inner: Found = {}

    def step(inputs: Values) -> tuple[Values, Values]:
        outputs = enter(eqn.params["jaxpr"], inputs, (*key, 0), observer(keys, inner))
        for place, (_, value, knots) in inner.items():
            if knots is not None:  # they may differ from pass to pass
                inner[place] = Operand(CellKind.ZERO, jnp.ravel(value[:, None] - knots[None, :]))
        return outputs, [operand.value for operand in inner.values()]

    results, values = _run_scan(eqn, args, step)
    for (place, operand), value in zip(inner.items(), values, strict=True):
        found[place] = Operand(operand.kind, value.reshape(-1, *operand.value.shape[1:]))
    return results


def _with_fingerprint(key: Key, eqn: JaxprEqn, args: Values) -> tuple[Values, Int[Array, ""]]:
    """The results of a loop, and its fingerprint."""
    (body, inputs), *test = bodies_of(eqn, args)
    if not test:  # a scan, which has no condition
        results, hashes = _run_scan(eqn, args, lambda inputs: _hashed(body, inputs, key))
        return results, _hash(hashes)
    carry = carry_of(eqn)
    condition = test[0][0]
    consts = args[: eqn.params["cond_nconsts"]]

    def unfinished(state: tuple[Values, Array]) -> Array:
        return jnp.any(enter(condition, [*consts, *state[0]], key, observer((), {}))[0])

    def one_pass(state: tuple[Values, Array]) -> tuple[Values, Array]:
        outputs, more = _hashed(body, [*inputs[: carry.start], *state[0]], key)
        return outputs, state[1] * _MULTIPLIER + more + 1  # the one counts the passes

    return lax.while_loop(unfinished, one_pass, (inputs[carry], jnp.int32(0)))


def _hashed(body: Any, args: Values, key: Key) -> tuple[Values, Int[Array, ""]]:
    """The outputs of a jaxpr, and a hash of the cells of its switches."""
    hashes = [jnp.int32(0)]

    def visit(key: Key, eqn: JaxprEqn, args: Values) -> Values:
        if name_of(eqn) in ("scan", "while"):
            results, fingerprint = _with_fingerprint(key, eqn, args)
            hashes.append(fingerprint)
            return results
        if is_switch(eqn):
            hashes.append(_hash(_cells(operand_of(eqn, args))))
        for inner, inputs in bodies_of(eqn, args):
            enter(inner, inputs, key, visit)
        return bind(eqn, *args)

    return enter(body, args, key, visit), _hash(jnp.stack(hashes))


def _cells(operand: Operand) -> Array:
    """The cell that each entry of an operand is in."""
    kind, value, knots = operand
    if knots is not None:
        return jnp.searchsorted(knots, value)
    if kind in (CellKind.LARGEST, CellKind.SORTED):
        return jnp.argsort(value)
    return value > 0 if kind is CellKind.ZERO else jnp.floor(value)


def _hash(numbers: Array) -> Int[Array, ""]:
    """Hash integers by a sum with odd weights, which wraps around in 32 bits."""
    weights = (2 * jnp.arange(numbers.size, dtype=jnp.int32) + _MULTIPLIER) ** 3
    return jnp.sum(weights * numbers.ravel().astype(jnp.int32), dtype=jnp.int32)
