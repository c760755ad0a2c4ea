"""A derivative whose transpose is given by hand, and which JAX can still batch and differentiate.

`jax.custom_vjp` would rule out forward mode. Here the tangent comes from a primitive that holds a
linear map and its transpose. Forward mode runs the one, reverse mode swaps them, and neither is
traced until it is needed.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from dajax._jaxpr.autodiff.tangents import beside, changing, jvp_of_some, merged, no_change
from dajax._jaxpr.interpreter import Values

# Up to this many differentiated numbers, a column of the Jacobian for each beats an adjoint.
MOST_COLUMNS = 32


class Adjoint(NamedTuple):
    """A function of a list of arrays, and its derivatives. None may close over a traced value.

    Tangents and cotangents of the operands are lists that hold None for those that do not change.

    Attributes:
        function: Gives a pytree of floats, and any other pytree. JAX can differentiate it.
        recorded: Gives that pair, and a tape.
        tangent: Of the floats, from the operands and their tangents. JAX can differentiate it.
        cotangents: From the operands, the tape and the floats' cotangent.
    """

    function: Callable[[Values], tuple[PyTree, PyTree]]
    recorded: Callable[[Values], tuple[tuple[PyTree, PyTree], PyTree]]
    tangent: Callable[[Values, Values], PyTree]
    cotangents: Callable[[Values, PyTree, PyTree], Values]


def jvp_with_adjoint(rules: Adjoint, primals: Values, tangents: Values) -> tuple[Any, PyTree]:
    """The function's pair, and a tangent of its floats that transposes to `cotangents`."""
    pair, tape = _recorded(rules, primals)
    (results, outputs) = jax.tree.flatten(pair[0])
    (cache, taped) = jax.tree.flatten(tape)
    changes, inputs = jax.tree.flatten(tangents)

    def forward(primals: Values, cache: Values | None, changes: Values) -> Values:
        return jax.tree.leaves(rules.tangent(primals, inputs.unflatten(changes)))

    def backward(primals: Values, cache: Values | None, cotangents: Values) -> Values:
        tape = rules.recorded(primals)[1] if cache is None else taped.unflatten(cache)
        try:
            return jax.tree.leaves(rules.cotangents(primals, tape, outputs.unflatten(cotangents)))
        except (ValueError, NotImplementedError):
            # JAX cannot reverse some part of the function. Any other fault shows again below.
            return _by_columns(functools.partial(forward, primals, None), shapes[0], cotangents)

    shapes = _shapes(changes), _shapes(results)
    linear = _Map(forward, backward, *shapes, len(primals), reversible=True)
    return pair, outputs.unflatten(_linear_p.bind(*primals, *cache, *changes, linear=linear))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _recorded(rules: Adjoint, primals: Values) -> Any:
    return rules.recorded(primals)


def _recorded_jvp(rules: Adjoint, primals: Any, tangents: Any) -> Any:
    """The tape gets no tangent: a derivative of the adjoint records its own."""
    pair, tape = _recorded(rules, primals[0])
    _, change = jvp_of_some(lambda *flat: rules.function(list(flat))[0], primals[0], tangents[0])
    others, tape_change = jax.tree.map(no_change, (pair[1], tape))
    return (pair, tape), ((change, others), tape_change)


_recorded.defjvp(_recorded_jvp, symbolic_zeros=True)


def _by_columns(forward: Callable[[Values], Values], inputs: Values, cotangents: Values) -> Values:
    """The transpose of `forward`, for a function that has only a forward derivative."""
    zero, unravel = ravel_pytree([jnp.zeros(x.shape, x.dtype) for x in inputs])

    def entry(i: jax.Array) -> jax.Array:
        column = forward(unravel(zero.at[i].set(1)))
        return ravel_pytree(column)[0] @ ravel_pytree(cotangents)[0]

    return unravel(lax.map(entry, jnp.arange(len(zero)), batch_size=64).astype(zero.dtype))


def _shapes(values: Sequence[Any]) -> Values:
    return [jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in values]


Direction = Callable[[Values, Values | None, Values], Values]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Map:
    """Attributes:
    forward: Of the point, a cache that it can do without, and the operands that it is linear in.
    backward: Its transpose.
    inputs: The shapes of those operands.
    outputs: The shapes of its results.
    point: How many arrays the point has.
    reversible: Whether JAX can reverse `forward`. If not, it can reverse `backward`.
    """

    forward: Direction
    backward: Direction
    inputs: Values
    outputs: Values
    point: int
    reversible: bool

    def split(self, args: Sequence[Any]) -> tuple[Values, Values, Values]:
        first = len(args) - len(self.inputs)
        return list(args[: self.point]), list(args[self.point : first]), list(args[first:])


def _apply(*args: Any, linear: _Map) -> Values:
    pairs = zip(linear.forward(*linear.split(args)), linear.outputs, strict=True)
    return [jnp.asarray(x, shape.dtype) for x, shape in pairs]


def _transpose(cotangents: Values, *args: Any, linear: _Map) -> Values:
    (point, cache, operands) = linear.split(args)
    m = linear
    swapped = _Map(m.backward, m.forward, m.outputs, m.inputs, m.point, not m.reversible)
    results = _linear_p.bind(*point, *cache, *map(ad.instantiate_zeros, cotangents), linear=swapped)
    wanted = [x if ad.is_undefined_primal(x) else None for x in operands]
    return [None] * (len(point) + len(cache)) + beside(wanted, results)


def _jvp(args: Values, tangents: Values, *, linear: _Map) -> tuple[Values, Values]:
    (point, cache, operands), (moves, _, changes) = map(linear.split, (args, changing(tangents)))
    results = _linear_p.bind(*args, linear=linear)
    parts = [[jnp.zeros_like(x) for x in results]]
    if jax.tree.leaves(changes):
        changes = merged(changes, list(map(jnp.zeros_like, operands)))
        parts.append(_linear_p.bind(*point, *cache, *changes, linear=linear))
    if jax.tree.leaves(moves):
        along = _along_the_point(linear, jax.tree.structure(moves), _shapes(jax.tree.leaves(moves)))
        parts.append(_linear_p.bind(*point, *operands, *jax.tree.leaves(moves), linear=along))
    return results, [functools.reduce(jnp.add, each) for each in zip(*parts, strict=True)]


def _along_the_point(linear: _Map, moving: Any, shapes: Values) -> _Map:
    """The change of `linear`'s results with its point, which is linear in that point's tangent.

    Its own point is the old one and the old operands.
    """
    count = linear.point
    holes = moving.unflatten(shapes)

    def forward(both: Values, cache: Values | None, moves: Values) -> Values:
        def results(*point: Any) -> Values:
            return linear.forward(list(point), None, both[count:])

        return jvp_of_some(results, both[:count], moving.unflatten(moves))[1]

    def backward(both: Values, cache: Values | None, cotangents: Values) -> Values:
        function = linear.forward
        x = both[count:]
        y = cotangents
        if not linear.reversible:  # y . A x is x . A' y
            function, x, y = linear.backward, y, x
        start = beside(holes, both[:count])
        _, pull = jax.vjp(lambda parts: function(merged(parts, both[:count]), None, x), start)
        return jax.tree.leaves(pull(y))

    return _Map(forward, backward, shapes, linear.outputs, count + len(linear.inputs), False)


def _batch(args: Values, axes: Sequence[int | None], *, linear: _Map) -> tuple[Values, list[int]]:
    args = [
        x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes, strict=True)
    ]
    size = next(len(x) for x, axis in zip(args, axes, strict=True) if axis is not None)
    of_point, of_cache, of_operands = linear.split([None if axis is None else 0 for axis in axes])

    def mapped(function: Direction, last: Any) -> Direction:
        return lambda point, cache, operands: jax.vmap(
            function, (of_point, None if cache is None else of_cache, last), axis_size=size
        )(point, cache, operands)

    def backward(point: Values, cache: Values | None, cotangents: Values) -> Values:
        pairs = zip(mapped(linear.backward, 0)(point, cache, cotangents), of_operands, strict=True)
        return [x.sum(axis=0) if axis is None else x for x, axis in pairs]

    batched = dataclasses.replace(
        linear,
        forward=mapped(linear.forward, of_operands),
        backward=backward,
        inputs=_shapes(linear.split(args)[2]),
        outputs=[jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in linear.outputs],
    )
    return _linear_p.bind(*args, linear=batched), [0] * len(linear.outputs)


_linear_p = Primitive("linear_map")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(
    lambda *_, linear: [jax.core.ShapedArray(x.shape, x.dtype) for x in linear.outputs]
)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
batching.primitive_batchers[_linear_p] = _batch
