"""A `vmap` rule for small problems on a CPU: cache-sized chunks, with the batch axis last."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from dajax._jaxpr.autodiff.tangents import jvp_of_some, merged
from dajax._jaxpr.cpu.hints import computed_once, is_call_of, most_of_lanes, on_cpu
from dajax._jaxpr.cpu.kernel import as_one_kernel, is_one_kernel
from dajax._jaxpr.cpu.passes import is_enabled
from dajax._jaxpr.cpu.trailing import bind_trailing, widen
from dajax._jaxpr.cpu.unrolling import Limits, unrolled
from dajax._jaxpr.interpreter import CALLS, Interpreter, Values, run_plain
from dajax._jaxpr.tracing import trace

Result = TypeVar("Result")

_WORTH_UNROLLING = Limits(length=40, work=600)
_LANES = 64
_FEWEST_LANES = 32


def lanes_for(numbers: int) -> int:
    """How many problems to work on at once when each keeps `numbers` floats in play.

    LLVM unrolls a loop shorter than 64 instead of vectorising it. So a problem too large for 64
    copies to fit the cache goes alone, and fills the registers by itself.
    """
    return 4 * _LANES if numbers <= 32 else _LANES if numbers <= 2000 else 1


def in_lanes(
    function: Callable[..., Result],
    lanes: int | None,
    tailored: Callable[..., Result] | None = None,
) -> Callable[..., Result]:
    """`function` of array pytrees, run `lanes` cases at a time when it is under `jax.vmap`.

    Results are those of `function`, and every `vmap` of an operand batches them all along their
    first axis. On a CPU a small function also becomes one kernel. Derivatives use `function` as it
    is, and so does `vmap` on other back ends, or if `lanes` is None.

    Within lanes `tailored` takes its place, and is told their number as `lanes`. That must close
    over no traced value.
    """

    def wrapped(*args: Any) -> Result:
        jaxpr, consts, structure = trace(function, *args)
        (leaves, inputs) = jax.tree.flatten(args)
        count = len(consts)
        flat = [*consts, *leaves]
        closed = jax.make_jaxpr(lambda *flat: run_plain(jaxpr, flat[:count], flat[count:]))(*flat)

        @functools.cache
        def for_lanes(lanes: int) -> Any:
            def run(*flat: Any) -> Values:
                assert tailored is not None
                return jax.tree.leaves(tailored(*inputs.unflatten(flat[count:]), lanes=lanes))

            return closed if tailored is None else jax.make_jaxpr(run)(*closed.in_avals)

        results = _in_lanes_p.bind(*flat, jaxpr=closed, lanes=lanes, for_lanes=for_lanes)
        return jax.tree.unflatten(structure, results)

    return wrapped


def _plain(*args: Any, jaxpr: Any, **_: Any) -> Values:
    return run_plain(jaxpr.jaxpr, jaxpr.consts, args)


def _for_cpu(*args: Any, jaxpr: Any, **_: Any) -> Values:
    return as_one_kernel(jaxpr, args) if on_cpu() else _plain(*args, jaxpr=jaxpr)


def _expanded(*args: Any, jaxpr: Any, **params: Any) -> Values:
    """JAX 0.12 keeps `searchsorted` and a few others whole, and asks for their parts to lower."""
    traced = jax.jit(functools.partial(_plain, jaxpr=jaxpr)).trace(*jaxpr.in_avals)
    return _in_lanes_p.bind(*args, jaxpr=traced.lojax.jaxpr, **params)


def _jvp(primals: Values, tangents: Values, *, jaxpr: Any, **_: Any) -> Any:
    return jvp_of_some(functools.partial(_plain, jaxpr=jaxpr), primals, tangents)


def _batch(
    args: Values, axes: Sequence[int | None], *, jaxpr: Any, lanes: int | None, for_lanes: Any
) -> Any:
    pairs = zip(args, axes, strict=True)
    batched = [None if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]

    def one(parts: Values) -> Values:
        return _plain(*merged(parts, args), jaxpr=jaxpr)

    # So few lanes are not vectorised. They only spare the dispatch, of which one kernel has none.
    few = len(jax.tree.leaves(batched)[0]) < _FEWEST_LANES and lanes == _LANES
    if lanes is None or not (on_cpu() and is_enabled("lanes")):
        results = in_lanes(jax.vmap(one), None)(batched)
    elif lanes == 1 or (few and is_one_kernel(jaxpr)):
        results = lax.map(in_lanes(one, 1), batched)
    else:
        results = _in_chunks(for_lanes, lanes, batched, args)
    return results, [0] * len(results)


_in_lanes_p = Primitive("in_lanes")
_in_lanes_p.multiple_results = True
_in_lanes_p.def_impl(_plain)
_in_lanes_p.to_lojax = _expanded
_in_lanes_p.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_in_lanes_p, mlir.lower_fun(_plain))
mlir.register_lowering(_in_lanes_p, mlir.lower_fun(_for_cpu), platform="cpu")
ad.primitive_jvps[_in_lanes_p] = _jvp
batching.primitive_batchers[_in_lanes_p] = _batch


def _in_chunks(for_lanes: Any, lanes: int, batched: Values, flat: Sequence[Any]) -> Values:
    size = len(jax.tree.leaves(batched)[0])
    chunks = -(-size // lanes)
    lanes = min(lanes, size)
    interpreter = _LaneInterpreter(lanes)

    def split(x: Array) -> Array:
        if spare := chunks * lanes - size:
            x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (spare, *x.shape[1:]))])
        return x.reshape(chunks, lanes, *x.shape[1:])

    def chunk(parts: Values) -> Values:
        boxes = jax.tree.map(lambda x: _Lanes(jnp.moveaxis(x, 0, -1)), parts)
        results = interpreter.call(for_lanes(lanes), merged(boxes, flat))
        return [jnp.moveaxis(interpreter.promote(x).array, -1, 0) for x in results]

    results = lax.map(in_lanes(chunk, None), jax.tree.map(split, batched))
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
        if args and isinstance(args[0], _Lanes):
            if is_call_of(most_of_lanes, eqn):
                return [args[0].array.max(axis=-1)]
            if is_call_of(computed_once, eqn):
                return [_Lanes(computed_once(args[0].array))]
        if eqn.primitive.name == "in_lanes" and any(self.boxed(args)):
            return self.call(eqn.params["for_lanes"](self.lanes), args)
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

        def chosen(active: Array, new: Array, old: Array) -> Array:
            # Under `vmap` the test has leading axes too, which are those of every part.
            active = jnp.expand_dims(active, range(active.ndim - 1, old.ndim - 1))
            return lax.select(jnp.broadcast_to(active, old.shape), new, old)

        # Finished lanes run on, and only a copy of their result is frozen. So a counter that all
        # lanes share stays one number, where `jax.vmap` would make it one a lane.
        def advance(state: tuple[Array, Values, Values]) -> tuple[Array, Values, Values]:
            active, carry, frozen = state
            carry = step(carry)
            pairs = zip(carry, frozen, strict=True)
            frozen = [chosen(active, self.promote(new).array, old) for new, old in pairs]
            return active & test(carry).array, carry, frozen

        start = (first.array, carry, [self.promote(x).array for x in carry])
        return [_Lanes(x) for x in lax.while_loop(lambda state: state[0].any(), advance, start)[2]]
