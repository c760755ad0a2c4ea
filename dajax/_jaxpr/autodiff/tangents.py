"""Derivatives with respect to some of a function's operands, where None marks the others."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from dajax._jaxpr.interpreter import Values


def is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)


def changing(tangents: Sequence[Any]) -> Values:
    """The tangents of a derivative rule, with None for each that is known to be zero."""
    return [
        None if isinstance(x, SymbolicZero | ad.Zero) or not is_float(x) else x for x in tangents
    ]


def beside(parts: Sequence[Any], values: Sequence[Any]) -> Values:
    """A copy of `values` that has None wherever `parts` has None."""
    return [None if part is None else x for part, x in zip(parts, values, strict=True)]


def merged(parts: Sequence[Any], others: Sequence[Any]) -> Values:
    """A copy of `parts` in which each None is replaced by that entry of `others`."""
    return [other if part is None else part for part, other in zip(parts, others, strict=True)]


def no_change(x: Any) -> Any:
    """The zero tangent of `x`."""
    return jnp.zeros_like(x) if is_float(x) else np.zeros(jnp.shape(x), jax.dtypes.float0)


def jvp_of_some(function: Callable[..., Any], primals: Values, tangents: Values) -> Any:
    """Apply `jax.jvp`, holding constant the operands whose tangents are None or zero."""
    tangents = changing(tangents)
    return jax.jvp(
        lambda parts: function(*merged(parts, primals)), [beside(tangents, primals)], [tangents]
    )
