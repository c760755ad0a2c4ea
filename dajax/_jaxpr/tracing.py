"""Tracing a function to a jaxpr, JAX's intermediate representation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn

from dajax._jaxpr.interpreter import run_plain


def trace(function: Callable[..., Any], *args: Any) -> tuple[Any, Sequence[Any], Any]:
    """Trace `function` into a jaxpr, the values it closes over, and its output's structure."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return closed.jaxpr, closed.consts, jax.tree.structure(shapes)


def source_line(eqn: JaxprEqn) -> str:
    """Where in the user's code an equation comes from."""
    return source_info_util.summarize(eqn.source_info) or "an unknown line"


def opened(function: Callable[..., Any], *args: Any) -> Any:
    """Convert a function to a pytree whose leaves are the values that it closes over."""
    jaxpr, consts, structure = trace(function, *args)

    def run(consts: Sequence[Any], *args: Any) -> Any:
        return structure.unflatten(run_plain(jaxpr, consts, jax.tree.leaves(args)))

    return jax.tree_util.Partial(run, list(consts))
