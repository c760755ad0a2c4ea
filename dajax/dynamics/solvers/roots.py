"""Derivatives of a field that takes a root, or another power under one, of exactly zero.

The slope of `sqrt(x)` is infinite at zero, and JAX multiplies it by a tangent of zero to get NaN.
But a change that leaves x at zero leaves the root at zero. This matters for a state that is known
to start at zero, such as the level of an empty tank. `taylor.rules` does the same for series.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Bool, Float

from dajax._jaxpr.autodiff.tangents import changing, jvp_of_some
from dajax._jaxpr.interpreter import Values, bind, callee, walk
from dajax._jaxpr.tracing import trace
from dajax.taylor.rules import is_root, push_jaxpr
from dajax.taylor.series import Series


def infinite_slopes(
    rate: Callable[[Array], Array], x: Float[Array, " n"], order: int
) -> Bool[Array, " n"]:
    """The entries of the state in which a root gives a finite field an infinite derivative."""
    jaxpr, consts, _ = trace(rate, x)
    if not has_roots(jaxpr):
        return jnp.zeros(len(x), bool)
    axes = Series(jnp.asarray(x), (jnp.eye(len(x)), *[None] * (order - 1))).dense()
    (along,) = push_jaxpr(jaxpr, consts, [axes], held=True)
    return ~jnp.isfinite(jnp.stack(along.terms)).all(axis=(0, 1)) & jnp.isfinite(along.value).all()


def describe_slopes(infinite: Bool[Array, " n"], names: Sequence[str]) -> str:
    """A cause for an error's message, which is empty if no slope is infinite."""
    found = ", ".join(names[i] for i in np.flatnonzero(infinite).tolist())
    return found and (
        f"At the start the field has an infinite derivative in {found}, as a root has at zero. "
        "Start just above zero, or hold that entry fixed: a fit or a filter does so if its prior "
        "has no variance there."
    )


def has_roots(jaxpr: Any) -> bool:
    """Whether a jaxpr, or any that it calls, takes a root or another fractional power."""
    return any(map(_holds_root, jaxpr.eqns))


def _holds_root(eqn: JaxprEqn) -> bool:
    """Whether an equation is a root, or has one in a jaxpr inside it."""
    return is_root(eqn) or any(map(has_roots, jaxprs_in_params(eqn.params)))


def with_held_zeros(function: Callable[..., Any], checked: bool) -> Callable[..., Any]:
    """Rewrite `function` so that each root of zero has a slope of zero.

    Args:
        function: Any function of pytrees of arrays.
        checked: Whether a tangent that moves such a zero gives NaN. That test is not linear, so it
            serves forward mode only. Reverse mode relies on a forward pass to have made it.
    """

    def rewritten(*args: Any) -> Any:
        jaxpr, consts, structure = trace(function, *args)
        apply = functools.partial(_apply, checked)
        return structure.unflatten(walk(jaxpr, consts, jax.tree.leaves(args), apply))

    return rewritten


def _apply(checked: bool, eqn: JaxprEqn, args: Values) -> Values:
    """Evaluate an equation, with every root in it replaced by `_root`."""

    def run(closed: Any, *args: Any) -> Values:
        return walk(closed.jaxpr, closed.consts, args, functools.partial(_apply, checked))

    def rewritten(closed: Any) -> Any:
        if isinstance(closed, tuple):
            return tuple(map(rewritten, closed))
        return jax.make_jaxpr(functools.partial(run, closed))(*closed.in_avals)

    name = eqn.primitive.name
    if is_root(eqn):
        return [_root(lambda *operands: bind(eqn, *operands)[0], checked, *args)]
    if name not in ("jit", "cond", "scan", "while") or not _holds_root(eqn):
        return bind(eqn, *args)
    if name == "jit":
        return run(callee(eqn), *args)
    bodies = {"jaxpr", "body_jaxpr", "branches"}.intersection(eqn.params)
    return bind(eqn, *args, **{key: rewritten(eqn.params[key]) for key in bodies})


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(power: Callable[..., Array], checked: bool, *operands: Array) -> Array:
    """Evaluate a power, whose derivative at a base of zero `_root_jvp` supplies."""
    return power(*operands)


def _root_jvp(power: Any, checked: bool, operands: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate a power. At a root of zero the change is zero, or NaN if `checked` fails."""
    base, *exponent = operands
    tangents = changing(tangents)
    steep = base == 0
    if exponent:
        steep &= (exponent[0] > 0) & (exponent[0] < 1)
    # The slope is taken at one in place of zero, so that no infinity arises in either mode.
    change = jvp_of_some(power, [jnp.where(steep, 1, base), *exponent], tangents)[1]
    at_zero = 0.0
    if checked and tangents[0] is not None:
        at_zero = jnp.where(tangents[0] == 0, 0.0, jnp.nan).astype(change.dtype)
    return power(*operands), jnp.where(steep, at_zero, change)


_root.defjvp(_root_jvp, symbolic_zeros=True)
