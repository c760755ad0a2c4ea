"""Exact identities that turn a hidden switch into a plain one.

`mu * v / abs(v)` is `mu * sign(v)`, but next to v = 0 its Taylor coefficients are quotients of
rounding errors. `sqrt(v**2)` is `abs(v)` and `arctan(tan(v))` is a sawtooth, but neither holds a
primitive that switches. Such expressions are rewritten before the solver sees them.
"""

import collections
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from dajax._jaxpr.interpreter import Values, bind
from dajax.dynamics.switches.expressions import Graph, Node
from dajax.dynamics.switches.nonsmooth import Key, has_dtype, origin, traverse

# An equation's result, from the values of the expressions before it.
Rewrite = Callable[[dict[Node, Any]], Array]
# A product of powers, as the exponent of each factor.
_Monomial = dict[Node, int]


def _wrapped(angle: Array, period: float) -> Array:
    """Reduce an angle to within half a period of zero."""
    return angle - period * jnp.round(angle / period)


# For each pair (outer, inner), the sawtooth or triangle wave that equals `outer(inner(x))`.
_INVERSES: dict[tuple[str, str], Callable[[Array], Array]] = {
    ("atan", "tan"): lambda x: _wrapped(x, np.pi),
    ("acos", "cos"): lambda x: jnp.abs(_wrapped(x, 2 * np.pi)),
    ("acos", "sin"): lambda x: jnp.abs(_wrapped(x - np.pi / 2, 2 * np.pi)),
    ("asin", "sin"): lambda x: np.pi / 2 - jnp.abs(_wrapped(x - np.pi / 2, 2 * np.pi)),
    ("asin", "cos"): lambda x: np.pi / 2 - jnp.abs(_wrapped(x, 2 * np.pi)),
}
INVERSE_FUNCTIONS = frozenset(outer for outer, _ in _INVERSES)


def find_rewrites(graph: Graph) -> dict[Key, Rewrite]:
    """The equations to which an identity applies, each with what replaces it."""
    rewrites: dict[Key, Rewrite] = {}
    monomials: dict[Node, _Monomial] = {}
    for key, results in graph.results.items():
        nested = any(isinstance(step, int) for step in key)  # in a branch or a loop
        if nested or len(results) != 1 or not has_dtype(key[-1].outvars[0], np.floating):
            continue
        node = results[0]
        monomial = monomials[node] = _monomial(node, monomials)
        base = _base_of_root(node)
        inverse = _INVERSES.get((node.name, node.inputs[0].name)) if node.inputs else None
        cancelled = _cancelled(monomial)
        if base is not None:
            rewrites[key] = functools.partial(_root, base, 2 * (node.exponent or 0))
        elif node.name == "cbrt" and node.inputs[0].exponent == 3:
            rewrites[key] = functools.partial(_applied, jnp.asarray, node.inputs[0].inputs[0])
        elif inverse:
            rewrites[key] = functools.partial(_applied, inverse, node.inputs[0].inputs[0])
        elif cancelled:
            rewrites[key] = functools.partial(_product, *cancelled)
            monomials[node] = {node: 1}
    return rewrites


def rewritten(jaxpr: Any, consts: Values, graph: Graph, *args: Array) -> Values:
    """Evaluate a jaxpr with the identities applied."""
    rewrites = find_rewrites(graph)
    values: dict[Node, Any] = {}

    def visit(key: Key, eqn: JaxprEqn, operands: Values) -> Values:
        values.update(zip(graph.inputs[key], operands, strict=True))
        # The new equations keep the line of the user's code.
        with source_info_util.user_context(origin(key).source_info.traceback):
            if key not in rewrites:
                return bind(eqn, *operands)
            aval: Any = eqn.outvars[0].aval
            result = rewrites[key](values).astype(aval.dtype)
            if result.size == 1:
                result = result.reshape(())
            return [jnp.broadcast_to(result, aval.shape)]

    return traverse(jaxpr, consts, list(args), (), visit)


def _base_of_root(node: Node) -> Node | None:
    """Find u, if a node is a root of the single square `u**2`."""
    if node.exponent is None or node.exponent % 1 == 0:
        return None
    square, *_ = node.inputs
    while square.name in ("move", "reduce_sum") and _is_scalar(square.inputs[0]):
        if len(square.inputs) != 1:
            return None
        square = square.inputs[0]
    dotted = square.name == "dot_general" and square.nonnegative and _is_scalar(square.inputs[0])
    return square.inputs[0] if square.exponent == 2 or dotted else None


def _is_scalar(node: Node) -> bool:
    return math.prod(node.shape) == 1


def _monomial(node: Node, known: dict[Node, _Monomial]) -> _Monomial:
    """A node as a product of powers of other nodes. Each of those is a scalar or has its shape."""
    if node.exponent is not None and node.exponent % 1 == 0:
        powers = [int(node.exponent)]
    elif node.name in ("mul", "div"):
        powers = [1, 1 if node.name == "mul" else -1]
    elif node.name == "move" and len(node.inputs) == 1 and _is_scalar(node.inputs[0]):
        powers = [1]
    else:
        return {node: 1}
    total: _Monomial = collections.defaultdict(int)
    for part, power in zip(node.inputs, powers, strict=False):
        for factor, exponent in known.get(part, {part: 1}).items():
            total[factor] += power * exponent
    return total


def _cancelled(monomial: _Monomial) -> tuple[_Monomial, Node] | None:
    """Take `sign(u)` out of a product that holds `u / abs(u)`, and return the rest and u."""
    for magnitude, power in monomial.items():
        if magnitude.name != "abs":
            continue
        for factor, other in monomial.items():
            base = factor.inputs[0] if factor.name == "neg" else factor
            if power * other < 0 and base.identity == magnitude.inputs[0].identity:
                step = 1 if power > 0 else -1
                return {**monomial, magnitude: power - step, factor: other + step}, factor
    return None


def _value(node: Node, values: dict[Node, Any]) -> Array:
    """The value of a node, as a scalar if it has one entry, so that it broadcasts."""
    value = jnp.asarray(values[node])
    return value.reshape(()) if value.size == 1 else value


def _product(monomial: _Monomial, signed: Node, values: dict[Node, Any]) -> Array:
    """Evaluate a product of powers, times the sign of `signed`."""
    factors = [_value(node, values) ** power for node, power in monomial.items() if power]
    return functools.reduce(operator.mul, factors, jnp.sign(_value(signed, values)))


def _root(base: Node, exponent: float, values: dict[Node, Any]) -> Array:
    """Evaluate `abs(base) ** exponent`, which replaces a root of the square of `base`."""
    return jnp.abs(_value(base, values)) ** (int(exponent) if exponent % 1 == 0 else exponent)


def _applied(function: Callable[[Array], Array], node: Node, values: dict[Node, Any]) -> Array:
    """Evaluate a function of a node's value."""
    return function(_value(node, values))
