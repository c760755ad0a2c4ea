"""Finding the smooth functions of the state that may be too narrow for a step to see.

A sigmoid, such as `tanh(k * x)`, is a rounded jump, and `softplus(k * x)` is a rounded kink. A jump
that no switch shows is the limit of an infinitely steep sigmoid. Such are `arctan(y / x)` where x
changes sign, a test for NaN, and the angle of a real number. A bump is flat on both sides.

A key names an equation of the field's jaxpr, and ends with the equation itself. A node's `power` is
0 if it is constant, 1 if it is piecewise linear in the time and the state, and otherwise 2.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dajax.dynamics.switches.expressions import Graph, Node
from dajax.dynamics.switches.nonsmooth import Key, function_of, has_dtype, is_own, line_of
from dajax.dynamics.switches.observation import Input
from dajax.dynamics.switches.singularities import behaviour_of_field, degree_by_entry

# The size of the argument on either side of an infinitely steep sigmoid.
HUGE = 1e100
_SIGMOIDS = frozenset({"tanh", "logistic", "erf", "erfc", "atan", "cosh"})
_SOFT_MAXIMA = frozenset({"logaddexp", "logaddexp2"})
# These may complete a rounded sign, such as `v / sqrt(v**2 + c)`.
_ROUNDED = frozenset({"div", "rsqrt", "sqrt"})
_TESTS = frozenset({"ne", "eq", "is_finite"})
# A square that passes through these still makes a bump of an exponential.
_POLYNOMIAL = frozenset(
    {"add", "convert_element_type", "div", "dot_general", "move", "mul", "neg", "reduce_sum", "sub"}
)


class Sigmoid(NamedTuple):
    """A function that passes from one level to another as its argument passes from -1 to 1.

    Attributes:
        inputs: The keys of the values from which `argument` computes that argument.
        degree: If the sigmoid were a jump, the order of the field's part that is not smooth.
        line: The line of the user's code.
        abrupt: Whether the argument may change sign without passing through zero.
        makes_bump: Whether the field may be the same on both sides, so that even its value could
            be missed.
    """

    inputs: tuple[Key, ...]
    argument: Callable[..., Array]
    degree: float
    line: str
    abrupt: bool = True
    makes_bump: bool = False


def may_be_sigmoid(key: Key) -> bool:
    """Whether an equation is worth a closer look."""
    eqn = key[-1]
    named = function_of(eqn) in _SIGMOIDS | _SOFT_MAXIMA | _ROUNDED | _TESTS | {"atan2", "exp"}
    return named and has_dtype(eqn.invars[0], jnp.floating) and not is_own(key)


def find_sigmoids(
    graph: Graph, keys: Sequence[Key], needs_state: Callable[[Key], bool]
) -> list[Sigmoid]:
    """The sigmoids that these equations of the state complete."""
    found = {key: x for key in keys if (x := _sigmoid_at(graph, key, needs_state))}
    # Two sigmoids of a line make a window. The square of one, or `1 / cosh`, makes a bump.
    nodes = {key: graph.results[key][0] for key in found}
    edges = [x for x in nodes.values() if x.name in _SIGMOIDS and x.inputs[0].power == 1]
    squared = {x.inputs[0] for x in graph.nodes if x.exponent == 2}
    sigmoids = {}
    for key, node in nodes.items():
        bump = node.name == "cosh" or (node in edges and (len(edges) > 1 or node in squared))
        sigmoids[found[key].inputs] = found[key]._replace(makes_bump=bump)
    return list(sigmoids.values())


def find_bumps(graph: Graph, keys: Sequence[Key]) -> list[Key]:
    """Select the equations that take the exponential of a sum of squares."""
    quadratic: set[Node] = set()
    for node in graph.nodes:
        form = node.name == "dot_general" and all(x.power for x in node.inputs)
        square = node.power and (form or (node.exponent or 0) in (2, 4, 6, 8))
        if square or (node.name in _POLYNOMIAL and quadratic.intersection(node.inputs)):
            quadratic.add(node)
    return [x for x in keys if function_of(x[-1]) == "exp" and graph.inputs[x][0] in quadratic]


def _sigmoid_at(graph: Graph, key: Key, needs_state: Callable[[Key], bool]) -> Sigmoid | None:
    """The sigmoid that an equation of the state completes, if there is one."""
    node = graph.results[key][0]
    inputs = graph.inputs[key]
    first = (*key, Input(0))
    if node.name in _TESTS:
        # `x != x` tests for NaN, which only a nonlinear expression is taken to produce.
        for_nan = len({x.identity for x in inputs}) == 1 and inputs[0].power > 1
        return Sigmoid((first,), _side_of_nan, degree=0.0, line=line_of(key)) if for_nan else None
    if node.name == "atan2":
        real = inputs[0].name == "imag" or not inputs[0].power
        return (
            Sigmoid((first, (*key, Input(1))), _side_of_axis, degree=0.0, line=line_of(key))
            if real
            else None
        )
    if function_of(key[-1]) in _SOFT_MAXIMA:  # the slope of `softplus` is a sigmoid
        degree = max(behaviour_of_field(graph, [], node, degree=1.0).degree, 0.0)
        abrupt = any(_may_have_pole(graph, x) for x in inputs)
        return Sigmoid((first, (*key, Input(1))), jnp.subtract, degree, line_of(key), abrupt)
    if node.name in _ROUNDED:
        return _rounded_sign(graph, key, needs_state)
    if node.name not in _SIGMOIDS and not (node.name == "exp" and _is_logistic(graph, node)):
        return None
    if node.name == "cosh" and not _is_divisor(graph, node):
        return None
    # A factor that vanishes with the argument, as in `u * tanh(k * u)`, makes the jump a kink.
    vanishing = [inputs[0]]
    while (factor := _without_constant(vanishing[-1])) is not None:
        vanishing.append(factor)
    degree = max(behaviour_of_field(graph, vanishing, node, degree=0.0).degree, 0.0)
    if degree and np.prod(node.shape) > 1:
        degree = min(degree, max(degree_by_entry(graph, vanishing, node) - 1, 0.0))
    return Sigmoid((first,), jnp.asarray, degree, line_of(key), _may_have_pole(graph, inputs[0]))


def _may_have_pole(graph: Graph, argument: Node) -> bool:
    """Whether an expression holds a tangent, or divides by something that varies."""
    found: set[Node] = set()
    for node in graph.nodes:
        divides = node.name in ("div", "tan") or (node.exponent or 0) < 0
        varies = divides and node.inputs[0 if node.exponent else -1].power
        if varies or found.intersection(node.inputs):
            found.add(node)
    return argument in found


def _is_divisor(graph: Graph, node: Node) -> bool:
    """Whether the field divides by an expression, or by a power of it."""
    powers = [node, *(x for x in graph.nodes if x.exponent and x.inputs[0] is node)]
    divides = any(x.name == "div" and x.inputs[1] in powers for x in graph.nodes)
    return divides or any((x.exponent or 0) < 0 for x in powers)


def _is_logistic(graph: Graph, exponential: Node) -> bool:
    """Whether an exponential has a constant added to it, as in `1 / (1 + exp(-u))`."""
    sums = (x for x in graph.nodes if x.name == "add" and exponential in x.inputs)
    logarithms = (x for x in graph.nodes if x.name == "log1p" and exponential in x.inputs)
    return any(not term.power for x in sums for term in x.inputs) or any(logarithms)


def _without_constant(node: Node) -> Node | None:
    """Strip the constant factor from a product, or return None if it has none."""
    if node.name in ("mul", "div") and not node.inputs[1].power:
        return node.inputs[0]
    return node.inputs[1] if node.name == "mul" and not node.inputs[0].power else None


def _rounded_sign(graph: Graph, key: Key, needs_state: Callable[[Key], bool]) -> Sigmoid | None:
    """The sigmoid that `sqrt(v**2 + c)` or `abs(v) + c` makes, if the field is bounded."""

    def key_of(node: Node) -> Key | None:
        """The key of the equation that gives a node, or None if there is none to use."""
        # The two inputs are compared entry by entry, so neither may be in a branch or a loop.
        nesting = [x for x in key if isinstance(x, int)]
        keys = (x for x, results in graph.results.items() if results[0:1] == [node])
        return next(
            (x for x in keys if nesting == [] == [y for y in x if isinstance(y, int)]), None
        )

    total = graph.inputs[key][-1]
    total = total.inputs[0] if total.exponent == 0.5 else total
    of_total = key_of(total) if total.name == "add" else None
    if of_total is None:
        return None
    for i, (magnitude, constant) in enumerate(
        [graph.inputs[of_total], graph.inputs[of_total][::-1]]
    ):
        exponent = 1.0 if magnitude.name == "abs" else magnitude.exponent
        if exponent not in (1, 2) or magnitude.shape != total.shape:
            continue
        of_magnitude = key_of(magnitude)
        of_constant = key_of(constant)
        if of_magnitude is None or (of_constant is not None and needs_state(of_constant)):
            continue
        field = behaviour_of_field(
            graph, magnitude.inputs[:1], total, degree=exponent, zero=exponent
        )
        if field.degree >= 0 and has_dtype(of_magnitude[-1].invars[0], jnp.floating):
            inputs = ((*of_magnitude, Input(0)), (*of_total, Input(1 - i)))
            argument = _over_root if exponent == 2 else _over
            return Sigmoid(inputs, argument, field.degree, line_of(key), abrupt=False)
    return None


def _over(value: Array, width: Array) -> Array:
    """Divide by a width. With none there is a plain jump, which other checks find."""
    return jnp.where(width == 0, 0.0, value / jnp.abs(width))


def _over_root(value: Array, square: Array) -> Array:
    """Divide by a width whose square is given."""
    return _over(value, jnp.sqrt(jnp.abs(square)))


def _side_of_nan(value: Array) -> Array:
    """The argument of a test for NaN, as a sigmoid: negative for NaN, and otherwise positive."""
    return jnp.where(jnp.isnan(value), -HUGE, HUGE)


def _side_of_axis(y: Array, x: Array) -> Array:
    """The argument of `atan2` on the real axis, where the angle jumps as x changes sign."""
    return jnp.where(y == 0, HUGE * jnp.sign(x), 0.0)
