"""A `vmap` rule for small problems on a CPU: cache-sized chunks, with the batch axis last."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from dajax._base.hints import computed_once
from dajax._base.interpreter import CALLS, Interpreter, Values, run_plain
from dajax._base.tracing import stage
from dajax._base.trailing import bind_trailing, widen
from dajax._base.unrolling import Limits, unrolled

Result = TypeVar("Result")

_WORTH_UNROLLING = Limits(length=40, work=600)


def lanes_for(numbers: int) -> int:
    """How many problems to work on at once when each keeps `numbers` floats in play.

    LLVM unrolls a loop shorter than 64 instead of vectorising it. So a problem too large for 64
    copies to fit the cache goes alone, and fills the registers by itself.
    """
    return 256 if numbers <= 32 else 64 if numbers <= 2000 else 1


def in_lanes(function: Callable[..., Result], lanes: int) -> Callable[..., Result]:
    """`function` of array pytrees, run `lanes` cases at a time when it is under `jax.vmap`.

    Results are those of `function`. Derivatives, and other back ends, use it as it is.
    """
    if jax.default_backend() != "cpu":
        return function

    def wrapped(*args: Any) -> Result:
        jaxpr, consts, structure = stage(function, *args)

        def run(interpreter: Callable[..., Values], *flat: Any) -> Values:
            return interpreter(jaxpr, flat[: len(consts)], flat[len(consts) :])

        plain = functools.partial(run, run_plain)
        batchable = jax.custom_batching.custom_vmap(plain)

        @batchable.def_vmap
        def _(size: int, batched: Any, *flat: Any) -> tuple[Values, list[bool]]:
            if lanes == 1:
                results = lax.map(
                    lambda parts: batchable(*_merged(parts, flat)), _only(batched, flat)
                )
            else:
                results = _in_chunks(run, lanes, size, _only(batched, flat), flat)
            return results, [True] * len(results)

        differentiable = jax.custom_jvp(lambda *flat: _tied(batchable(*flat), flat))
        differentiable.defjvp(functools.partial(_plain_jvp, plain), symbolic_zeros=True)
        return jax.tree.unflatten(structure, differentiable(*consts, *jax.tree.leaves(args)))

    return wrapped


def _only(wanted: Sequence[bool], values: Sequence[Any]) -> Values:
    return [x if flag else None for x, flag in zip(values, wanted, strict=True)]


def _merged(parts: Sequence[Any], others: Sequence[Any]) -> Values:
    return [other if part is None else part for part, other in zip(parts, others, strict=True)]


def _tied(results: Values, operands: Sequence[Any]) -> Values:
    """`results`, batched along their first axis by every `vmap` that batches an operand.

    JAX takes it on trust that a function and its custom JVP come out of `vmap` alike.
    """
    never = functools.reduce(operator.or_, map(_never, operands), False)
    return [lax.select(never, *[x[None][0]] * 2) for x in map(jnp.asarray, results)]


def _never(x: Any) -> Array:
    nothing = jnp.ravel(x)[:0]
    return jnp.any(nothing == nothing)


def _plain_jvp(function: Callable[..., Values], primals: Any, tangents: Any) -> Any:
    moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

    def of_moving(parts: Values) -> Values:
        return _tied(function(*_merged(parts, primals)), primals)

    return jax.jvp(of_moving, [_only(moving, primals)], [_only(moving, tangents)])


def _in_chunks(
    run: Callable[..., Values], lanes: int, size: int, batched: Values, flat: Sequence[Any]
) -> Values:
    chunks = -(-size // lanes)
    lanes = min(lanes, size)
    interpreter = _LaneInterpreter(lanes)

    def split(x: Array) -> Array:
        if spare := chunks * lanes - size:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (spare, *x.shape[1:]))])
        return x.reshape(chunks, lanes, *x.shape[1:])

    def chunk(parts: Values) -> Values:
        boxes = jax.tree.map(lambda x: _Lanes(jnp.moveaxis(x, 0, -1)), parts)
        results = run(interpreter.run, *_merged(boxes, flat))
        return [jnp.moveaxis(interpreter.promote(x).array, -1, 0) for x in results]

    results = lax.map(chunk, jax.tree.map(split, batched))
    return [x.reshape(chunks * lanes, *x.shape[2:])[:size] for x in results]


class _Lanes(NamedTuple):
    array: Array


class _LaneInterpreter(Interpreter):
    box = _Lanes
    inlined = CALLS | {"custom_jvp_call", "custom_vjp_call"}

    def __init__(self, lanes: int) -> None:
        super().__init__()
        self.lanes = lanes

    def promote(self, value: Any) -> _Lanes:
        return value if isinstance(value, _Lanes) else _Lanes(widen(value, self.lanes))

    def apply(self, eqn: JaxprEqn, args: Values) -> Values:
        if eqn.primitive.name == "jit" and args and isinstance(args[0], _Lanes):
            if eqn.params["name"] == "any_lane":
                return [args[0].array.any()]
            if eqn.params["name"] == "computed_once":
                return [_Lanes(computed_once(args[0].array))]
        return super().apply(eqn, args)

    def rewritten(self, eqn: JaxprEqn, args: Values) -> Any | None:
        if not any(self.boxed(args)):
            return super().rewritten(eqn, args)
        return unrolled(eqn, args, _WORTH_UNROLLING, choices=True)

    def primitive(self, eqn: JaxprEqn, args: Values) -> Values:
        arrays = [x.array if isinstance(x, _Lanes) else x for x in args]
        results, wide = bind_trailing(eqn, arrays, self.boxed(args), self.lanes)
        return [_Lanes(x) if flag else x for x, flag in zip(results, wide, strict=True)]

    def iterate(
        self, test: Callable[[Values], Any], step: Callable[[Values], Values], carry: Values
    ) -> Values:
        first = test(carry)
        if not isinstance(first, _Lanes):
            return lax.while_loop(test, step, carry)

        # Finished lanes run on, and only a copy of their result is frozen. So a counter that all
        # lanes share stays one number, where `jax.vmap` would make it one a lane.
        def advance(state: tuple[Array, Values, Values]) -> tuple[Array, Values, Values]:
            active, carry, frozen = state
            carry = step(carry)
            frozen = [
                lax.select(jnp.broadcast_to(active, old.shape), self.promote(new).array, old)
                for new, old in zip(carry, frozen, strict=True)
            ]
            return active & test(carry).array, carry, frozen

        start = (first.array, carry, [self.promote(x).array for x in carry])
        return [_Lanes(x) for x in lax.while_loop(lambda state: state[0].any(), advance, start)[2]]
