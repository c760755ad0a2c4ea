"""A `vmap` rule for small problems on a CPU: cache-sized chunks, with the batch axis last."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from dajax._base.hints import any_lane, computed_once
from dajax._base.interpreter import CALLS, Interpreter, Values, run_plain
from dajax._base.tracing import stage
from dajax._base.trailing import bind_trailing, widen
from dajax._base.unrolling import Limits, unrolled

Result = TypeVar("Result")

_WORTH_UNROLLING = Limits(length=32, work=600)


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

        def plain(*flat: Any) -> Values:
            return run_plain(jaxpr, flat[: len(consts)], flat[len(consts) :])

        batchable = jax.custom_batching.custom_vmap(plain)
        batchable.def_vmap(functools.partial(_in_chunks, jaxpr, len(consts), lanes))
        differentiable = jax.custom_jvp(batchable)
        differentiable.defjvp(functools.partial(_plain_jvp, plain), symbolic_zeros=True)
        return jax.tree.unflatten(structure, differentiable(*consts, *jax.tree.leaves(args)))

    return wrapped


def _plain_jvp(function: Callable[..., Values], primals: Any, tangents: Any) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*values: Any) -> Values:
        replaced = dict(zip(moving, values, strict=True))
        return function(*[replaced.get(i, primal) for i, primal in enumerate(primals)])

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _in_chunks(
    jaxpr: Any, constants: int, lanes: int, size: int, batched: Any, *flat: Any
) -> tuple[Values, list[bool]]:
    chunks = -(-size // lanes)
    lanes = min(lanes, size)

    def split(x: Array) -> Array:
        if spare := chunks * lanes - size:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (spare, *x.shape[1:]))])
        return x.reshape(chunks, lanes, *x.shape[1:])

    shared: dict[int, None] = {}

    def chunk(parts: Values) -> Values:
        args = [
            whole if part is None else _Lanes(jnp.moveaxis(part, 0, -1))
            for whole, part in zip(flat, parts, strict=True)
        ]
        if lanes == 1:
            args = [x.array[..., 0] if isinstance(x, _Lanes) else x for x in args]
            return [x[None] for x in map(jnp.asarray, run(args))]
        results = run(args)
        shared.update({i: None for i, x in enumerate(results) if not isinstance(x, _Lanes)})
        return [jnp.moveaxis(x.array, -1, 0) if isinstance(x, _Lanes) else x for x in results]

    def run(args: Values) -> Values:
        return _LaneInterpreter(lanes).run(jaxpr, args[:constants], args[constants:])

    parts = [split(x) if flag else None for x, flag in zip(flat, batched, strict=True)]
    results = lax.map(chunk, parts)
    merged = [
        x[0] if i in shared else x.reshape(chunks * lanes, *x.shape[2:])[:size]
        for i, x in enumerate(results)
    ]
    return merged, [i not in shared for i in range(len(merged))]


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
            if eqn.params["name"] == any_lane.__name__:
                return [args[0].array.any()]
            if eqn.params["name"] == computed_once.__name__:
                return [_Lanes(computed_once(args[0].array))]
        return super().apply(eqn, args)

    def rewritten(self, eqn: JaxprEqn, args: Values) -> Any | None:
        if self.lanes == 1 or not any(self.boxed(args)):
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
