"""How smooth a field is on one surface, from the orders at which its expressions vanish there.

Let u be the distance from the surface. Each expression is O(u^k), and the part of it that is not
smooth is O(u^d). For `abs(u)` both are 1. A sum takes the least of each, a product adds them, and a
power multiplies them. So `u * abs(u)` has d = 2, and `u / abs(u)` has d = 0, which is a jump.

A flow that crosses the surface has right derivatives up to order d even if the solver ignores it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dajax.dynamics.switches.expressions import Graph, Node
from dajax.dynamics.switches.nonsmooth import COMPARISONS

# The result of each of these vanishes if all its inputs do.
_VANISHING = frozenset(
    """abs add add_any asin asinh atan atanh clamp erf expm1 hypot log1p max min move neg reduce_max
    reduce_min reduce_sum sin sinh sub tan tanh""".split()  # noqa: SIM905
)
# Each entry of these results depends only on the same entry of the inputs.
_ENTRYWISE = frozenset(
    {"abs", "add", "div", "integer_pow", "max", "min", "mul", "neg", "pow", "square", "sub"}
)


class Behaviour(NamedTuple):
    """An expression near the surface.

    Attributes:
        zero: k, the order at which it vanishes.
        degree: d, the order of its part that is not smooth. Infinite if it has none.
        singular: Whether it holds a root or a quotient of something that vanishes. Its Taylor
            coefficients of orders above d + 1 are then lost to rounding near the surface.
        truth: For a comparison, its result near the surface if that is known.
    """

    zero: float = 0.0
    degree: float = math.inf
    singular: bool = False
    truth: bool | None = None


def behaviour_of_field(
    graph: Graph, vanishing: Sequence[Node], source: Node | None, degree: float, zero: float = 0.0
) -> Behaviour:
    """How a graph's outputs behave where some expressions vanish.

    Args:
        graph: The field.
        vanishing: The expressions that are zero on the surface.
        source: The expression that is not smooth there.
        degree: The order of its part that is not smooth.
        zero: The order at which it vanishes, if that does not follow from `vanishing`.
    """
    entries = np.concatenate([[], *(x.entries.ravel() for x in vanishing if x.entries is not None)])
    identities = {x.identity for x in vanishing}
    found: dict[Node, Behaviour] = {}
    # A second sweep takes in what a loop carries from one pass to the next.
    for _ in range(1 + any(x.carried for x in graph.nodes)):
        for node in graph.nodes:
            inputs = [found[x] for x in node.inputs]
            if node.carried in found:
                inputs.append(found[node.carried])
            own = _combine(node, inputs) if any(x != Behaviour() for x in inputs) else Behaviour()
            moved = node.name == "move" and np.isin(np.asarray(node.entries), entries).all()
            if moved or node.identity in identities:
                own = own._replace(zero=1.0)
            if node is source:
                own = own._replace(zero=own.zero or zero, degree=min(degree, own.degree))
            found[node] = own
    return _least([found[x] for x in graph.outputs])


def degree_by_entry(graph: Graph, vanishing: Sequence[Node], source: Node) -> float:
    """A lower bound on the degree of a kink in an array, whose entries vanish at different places.

    `v * abs(v)` has degree 2, but `v[::-1] * abs(v)` has not. So a factor is counted only while
    the operations work entry by entry.
    """
    identities = {x.identity for x in vanishing}
    found: dict[Node, Behaviour] = {}
    degree = math.inf
    for node in graph.nodes:
        inputs = [found[x] for x in node.inputs]
        own = Behaviour()
        if node.name in _ENTRYWISE and all(x.shape in ((), node.shape) for x in node.inputs):
            own = _combine(node, inputs)
        else:
            degree = min([degree, *(x.degree for x in inputs)])
        if node.identity in identities:
            own = own._replace(zero=1.0)
        found[node] = own._replace(degree=1.0) if node is source else own
    return min(degree, *(found[x].degree for x in graph.outputs))


def _combine(node: Node, inputs: list[Behaviour]) -> Behaviour:
    """Derive the behaviour of an expression from that of its inputs."""
    name = node.name
    if node.exponent is not None:
        return _power(inputs[0], node.exponent)
    if name == "pow" and inputs[0].zero > 0:  # an unknown exponent may be any positive number
        return _power(inputs[0], 0.5)
    if name in ("mul", "dot_general"):
        return _product(*inputs)
    if name == "div":
        return _product(inputs[0], _power(inputs[1], -1))
    if name == "stop_gradient":  # only a jump still has an effect
        return inputs[0] if inputs[0].degree <= 0 else Behaviour(inputs[0].zero)
    if name in ("eq", "ne", "is_finite"):
        return _equality(node, inputs)
    if name == "select_n" and inputs[0].truth is not None:
        # The inputs are the test, the value if it is false, and the value if it is true.
        return inputs[1 + inputs[0].truth]
    if name in ("select_n", "max", "min", "clamp"):
        # An unbounded input is not the one that is chosen, or the solver could not get there.
        inputs = [x if x.zero >= 0 else Behaviour() for x in inputs]
    if name in _VANISHING:
        # A literal zero vanishes to every order.
        return _least([x for x, y in zip(inputs, node.inputs, strict=True) if y.value != 0])
    least = _least(inputs)
    if name in COMPARISONS:
        return Behaviour(degree=max(least.degree, 1.0), truth=_truth(node, inputs))
    return Behaviour(0.0, max(least.degree, 0.0), least.singular)


def _least(terms: Sequence[Behaviour]) -> Behaviour:
    """The behaviour of a sum, which is that of its roughest term."""
    terms = terms or [Behaviour()]  # none is left of a sum of literal zeros
    zero = min(x.zero for x in terms)
    return Behaviour(zero, min(x.degree for x in terms), any(x.singular for x in terms))


def _product(x: Behaviour, y: Behaviour) -> Behaviour:
    """The behaviour of a product: each factor's rough part is multiplied by the other factor."""
    degree = min(x.degree + y.zero, y.degree + x.zero)
    divides = min(x.zero, y.zero) < 0 and math.isfinite(degree)
    return Behaviour(x.zero + y.zero, degree, x.singular or y.singular or divides)


def _power(x: Behaviour, exponent: float) -> Behaviour:
    """The behaviour of a power. A fractional power of a vanishing base is itself not smooth."""
    zero = x.zero * exponent
    degree = x.degree + (exponent - 1) * x.zero
    if x.zero > 0 and exponent % 1:
        return Behaviour(zero, min(degree, zero), singular=True)
    divides = x.zero > 0 and exponent < 0 and math.isfinite(degree)
    return Behaviour(zero, degree, x.singular or divides)


def _equality(node: Node, inputs: list[Behaviour]) -> Behaviour:
    """The behaviour of a test for equality, which is a jump if an input has a kink.

    A kink's result can equal its input on a whole side, as in the derivative of `maximum`. Tests
    for NaN and for infinity are exempt.
    """
    for_nan = len({x.identity for x in node.inputs}) == 1
    for_infinity = any(math.isinf(x.value or 0) for x in node.inputs)
    if for_nan or for_infinity or math.isinf(_least(inputs).degree):
        return Behaviour()
    return Behaviour(degree=0.0)


def _truth(node: Node, inputs: list[Behaviour]) -> bool | None:
    """The result of comparing a magnitude that vanishes with a threshold that does not."""
    for small, other in ((0, 1), (1, 0)):
        threshold = inputs[other].zero == 0 and node.inputs[other].value != 0
        if threshold and inputs[small].zero > 0 and node.inputs[small].nonnegative:
            # "lt" and "le" are true if the small input comes first, and "gt" and "ge" if second.
            return node.name.startswith("l") == (small == 0)
    return None
