"""Proving from its jaxpr that a function is affine in its argument."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

from dajax._jaxpr.interpreter import CALLS, callee, live_equations

# These are linear in all their floats together. No index or predicate can depend on the argument,
# because nothing that gives one is listed.
_LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice
    split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)


def degree_of(function: Callable[[Array], Any], x: Array) -> int:
    """Zero if the function ignores x, one if it is affine in x, and two if it may be neither."""
    return max(_degrees(jax.make_jaxpr(function)(x).jaxpr, [1]), default=0)


def _degrees(jaxpr: Any, inputs: list[int]) -> list[int]:
    """The degrees of a jaxpr's outputs, from those of its inputs."""
    degrees = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Any) -> list[int]:
        return [0 if isinstance(x, Literal) else degrees.get(x, 0) for x in atoms]

    for eqn in live_equations(jaxpr):
        name = eqn.primitive.name
        given = read(eqn.invars)
        if not any(given):
            continue
        if name in CALLS:
            inner = callee(eqn)
            found = _degrees(getattr(inner, "jaxpr", inner), given)
        elif any(getattr(x.aval, "dtype", None) != jnp.float64 for x in eqn.outvars):
            found = [2] * len(eqn.outvars)
        elif name in ("mul", "dot_general") or (name == "div" and not given[1]):
            found = [min(sum(given), 2)]
        else:
            found = [max(given) if name in _LINEAR else 2] * len(eqn.outvars)
        degrees.update(zip(eqn.outvars, found, strict=True))
    return read(jaxpr.outvars)
