"""Reverse mode for a function with a `while_loop`, which JAX can differentiate only forwards."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dajax._jaxpr.autodiff.checkpoints import reversible_while_loop
from dajax._jaxpr.autodiff.linear import MOST_COLUMNS
from dajax._jaxpr.autodiff.tangents import changing, is_float, jvp_of_some, no_change
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax._jaxpr.interpreter import Values

Result = TypeVar("Result")
WhileLoop = Callable[[Any, Any, Any], Any]
Flat = Callable[[Sequence[Any], WhileLoop], Values]


def by_jacobian(function: Callable[[Any, bool, WhileLoop], Result], inputs: Any) -> Result:
    """Call `function(inputs, False, loop)`, but differentiate it with the flag True.

    The flag lets the function skip work that only its derivative needs. It must run its loops with
    `loop`, and must not close over a traced value.

    If few inputs are differentiated, forward mode finds the whole Jacobian. The product of that
    with the tangents is linear, so JAX can transpose it, and both modes work to any depth. With
    many inputs, `loop` is `reversible_while_loop` in place of `lax.while_loop`.
    """
    leaves, structure = jax.tree.flatten(inputs)
    shapes: list[Any] = []

    def flat(differentiated: bool, leaves: Sequence[Any], loop: WhileLoop) -> Values:
        result = function(structure.unflatten(leaves), differentiated, loop)
        results, shape = jax.tree.flatten(result)
        shapes.append(shape)
        return results

    results = _apply(functools.partial(flat, False), functools.partial(flat, True), leaves)
    return shapes[0].unflatten(results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _apply(value: Flat, smooth: Flat, inputs: Values) -> Values:
    """Evaluate `value`, under a rule that differentiates `smooth` in its place."""
    return in_lanes(lambda inputs: value(inputs, lax.while_loop), None)(inputs)


def _apply_jvp(value: Flat, smooth: Flat, primals: Any, tangents: Any) -> tuple[Values, Values]:
    """The derivative rule of `_apply`: the product of the whole Jacobian and the tangents."""
    (inputs,) = primals
    changes = changing(tangents[0])
    active = [i for i, change in enumerate(changes) if change is not None]
    # The differentiated inputs are laid end to end in one vector, and these are their bounds.
    ends = np.cumsum([0, *(jnp.size(changes[i]) for i in active)])
    if ends[-1] > MOST_COLUMNS:
        return jvp_of_some(lambda *x: smooth(x, reversible_while_loop), inputs, changes)

    def with_jacobian(inputs: Sequence[Any], loop: WhileLoop) -> Values:
        """The Jacobian of each float result, followed by all the results."""

        def shifted(shift: jax.Array) -> tuple[Values, Values]:
            moved = list(inputs)
            for i, start, end in zip(active, ends, ends[1:], strict=False):
                part = shift[start:end].reshape(moved[i].shape)
                moved[i] = moved[i] + part.astype(moved[i].dtype)
            results = smooth(moved, loop)
            return [x for x in results if is_float(x)], results

        jacobians, results = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(ends[-1]))
        return [*jacobians, *results]

    # The Jacobian goes through this same rule, which gives the higher derivatives.
    both = _apply(with_jacobian, with_jacobian, inputs)
    count = sum(map(is_float, both)) // 2  # each float result comes with one Jacobian
    jacobians = iter(both[:count])
    results = both[count:]
    change = jnp.concatenate([jnp.zeros(0), *(changes[i].ravel() for i in active)])
    return results, [next(jacobians) @ change if is_float(x) else no_change(x) for x in results]


_apply.defjvp(_apply_jvp, symbolic_zeros=True)
