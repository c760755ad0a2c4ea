"""Tracing a function to a jaxpr, JAX's intermediate representation."""

import types
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal

from dajax._jaxpr.interpreter import Values, bind, live_equations, run_plain, walk


def trace(function: Callable[..., Any], *args: Any) -> tuple[Any, Sequence[Any], Any]:
    """Trace `function` into a jaxpr, the values it closes over, and its output's structure."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return closed.jaxpr, closed.consts, jax.tree.structure(shapes)


def source_line(*equations: JaxprEqn) -> str:
    """Where in the user's code an equation comes from, or else the next of those that hold it."""
    lines = (source_info_util.summarize(eqn.source_info) for eqn in equations)
    return next(filter(None, lines), "an unknown line")


def opened(function: Callable[..., Any], *args: Any) -> Any:
    """Convert a function to a pytree whose leaves are the values that it closes over."""
    jaxpr, consts, structure = trace(function, *args)

    def run(consts: Sequence[Any], *args: Any) -> Any:
        return structure.unflatten(run_plain(jaxpr, consts, jax.tree.leaves(args)))

    return jax.tree_util.Partial(run, list(consts))


def hoisted(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """Do now the part of a function's work that depends only on what it closes over.

    A solver's loop would repeat that part at each evaluation, with its derivatives. An operation
    that makes a larger array is left in the function, since the analyses of a field read the zeros
    that it may put there.
    """
    jaxpr, consts, structure = trace(function, *args)
    done = dict(zip(jaxpr.constvars, consts, strict=True))
    left = []

    def apply(eqn: JaxprEqn, operands: Values) -> Values:
        with source_info_util.user_context(eqn.source_info.traceback):  # an error may name the line
            return bind(eqn, *operands)

    def largest(variables: Sequence[Any]) -> int:
        return max((getattr(var.aval, "size", 0) for var in variables), default=0)

    for eqn in live_equations(jaxpr):
        read = [var for var in eqn.invars if not isinstance(var, Literal)]
        is_constant = read and all(var in done for var in read) and not eqn.effects
        if is_constant and largest(eqn.outvars) <= largest(read):
            operands = [var.val if isinstance(var, Literal) else done[var] for var in eqn.invars]
            done.update(zip(eqn.outvars, apply(eqn, operands), strict=True))
        else:
            left.append(eqn)
    rest = types.SimpleNamespace(
        constvars=list(done), invars=jaxpr.invars, outvars=jaxpr.outvars, eqns=left
    )
    values = list(done.values())
    return lambda *args: structure.unflatten(walk(rest, values, jax.tree.leaves(args), apply))
