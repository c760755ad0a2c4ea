"""A field as a graph of expressions in which equal expressions are one node (value numbering).

A jaxpr repeats itself: `x[1] / abs(x[1])` slices the state twice. Here both slices are one node,
which lets `singularities` and `identities` see that a numerator and a denominator vanish together.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from dajax._jaxpr.cpu.unrolling import literal
from dajax._jaxpr.interpreter import Values
from dajax.dynamics.solvers.structure import MOVES
from dajax.dynamics.switches.nonsmooth import (
    Key,
    bodies_of,
    carry_of,
    enter,
    has_dtype,
    name_of,
    traverse,
)

# The entries of a larger array than this are not numbered.
_LARGEST = 4096
# The primitives that are powers with a fixed exponent.
_EXPONENTS = {"sqrt": 0.5, "rsqrt": -0.5, "cbrt": 1 / 3, "square": 2.0}
_NEVER_NEGATIVE = frozenset({"abs", "exp", "logistic", "cosh", "hypot"})
# The result of each of these is not negative if none of its inputs is.
_KEEP_SIGN = frozenset({"move", "add", "mul", "div", "reduce_sum", "min"})
_PIECEWISE_LINEAR = frozenset(
    """abs add clamp convert_element_type dynamic_slice either gather ge gt le lt max min move neg
    reduce_sum select_n sub""".split()  # noqa: SIM905
)


@dataclasses.dataclass(eq=False)
class Node:
    """An expression.

    Attributes:
        name: Its primitive, "input", "move" for a rearrangement, or "either" for the result of a
            branch or a loop.
        inputs: The expressions that it is computed from.
        entries: A number for each of its entries, which a rearrangement keeps. None if it is large.
        value: The value of all its entries, if that is a literal.
        exponent: If it is a power of its first input, the literal exponent.
        nonnegative: Whether its form shows that it is never negative.
        power: 0 if it is constant, 1 if it is piecewise linear in the inputs, and otherwise 2.
        carried: For the carry of a loop, what a pass of the loop makes of it.
    """

    name: str
    inputs: tuple["Node", ...]
    shape: tuple[int, ...]
    entries: np.ndarray | None
    value: float | None = None
    exponent: float | None = None
    nonnegative: bool = False
    power: int = 0
    carried: "Node | None" = None

    @property
    def identity(self) -> Any:
        """What is equal for equal expressions. A repeated scalar is equal to that scalar."""
        if self.value is not None:
            return self.value
        if self.entries is None or not self.entries.size:
            return self
        if (self.entries == self.entries.flat[0]).all():
            return (int(self.entries.flat[0]),)
        return self.shape, self.entries.tobytes()


class Graph:
    """The expressions of a jaxpr.

    Attributes:
        nodes: All of them, each after its inputs.
        outputs: Those that the jaxpr returns.
        inputs, results: Those that each equation takes and gives.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.nodes: list[Node] = []
        self.inputs: dict[Key, list[Node]] = {}
        self.results: dict[Key, list[Node]] = {}
        self._known: dict[Any, Node] = {}
        self._entries = 0
        consts = [self._new("input", (), var.aval) for var in jaxpr.constvars]
        args = [self._new("input", (), var.aval) for var in jaxpr.invars]
        for node in args:
            node.power = 1
        outputs = traverse(jaxpr, consts, args, (), self._visit)
        self.outputs = [self._as_node(x) for x in outputs]

    def _new(self, name: str, inputs: Sequence[Node], aval: Any) -> Node:
        """Add a node of this abstract value's shape, with new numbers for its entries."""
        shape = tuple(getattr(aval, "shape", ()))
        size = math.prod(shape)
        entries = self._entries + np.arange(size).reshape(shape) if size <= _LARGEST else None
        self._entries += size
        self.nodes.append(Node(name, tuple(inputs), shape, entries, power=_power(name, inputs)))
        return self.nodes[-1]

    def _as_node(self, x: Any) -> Node:
        """Return a node as it is, or make one for a literal."""
        if isinstance(x, Node):
            return x
        node = self._new("input", (), x)
        node.value = literal(x)
        node.nonnegative = node.value is not None and node.value >= 0
        return node

    def _visit(self, key: Key, eqn: JaxprEqn, args: Values) -> Values:
        """Record the nodes of an equation's inputs and results."""
        inputs = self.inputs[key] = [self._as_node(x) for x in args]
        if bodies_of(eqn, inputs):
            results = self._nested(key, eqn, inputs)
        else:
            results = [self._result(eqn, inputs, i) for i in range(len(eqn.outvars))]
        self.results[key] = results
        return results

    def _nested(self, key: Key, eqn: JaxprEqn, inputs: list[Node]) -> list[Node]:
        """A branch, or one pass of a loop, as if it were inlined."""
        name = name_of(eqn)
        looping = name in ("scan", "while")
        given = []
        for i, (body, args) in enumerate(bodies_of(eqn, inputs)):
            carry = range(len(args))[carry_of(eqn)] if looping and i == 0 else range(0)
            # What changes from one pass to the next is a new expression.
            args = [
                self._new("either", [x], aval) if j in carry or x.shape != aval.shape else x
                for j, (x, aval) in enumerate(zip(args, body.in_avals, strict=True))
            ]
            given.append([self._as_node(x) for x in enter(body, args, (*key, i), self._visit)])
            for j, after in zip(carry, given[-1], strict=False):
                args[j].carried = after
        if name == "custom_jvp_call":
            return given[0]
        # Any result may depend on the choice of branch, or on the test that ends the loop.
        shared = {"cond": inputs[:1], "while": given[-1], "custom_linear_solve": inputs}
        sources = [x for x in given if len(x) == len(eqn.outvars)]
        return [
            self._new("either", [*shared.get(name, []), *(x[j] for x in sources)], var.aval)
            for j, var in enumerate(eqn.outvars)
        ]

    def _result(self, eqn: JaxprEqn, inputs: list[Node], index: int) -> Node:
        """The node of an equation's result, which is an earlier node if that is the same."""
        name = name_of(eqn)
        aval: Any = eqn.outvars[index].aval
        shape = getattr(aval, "shape", ())
        real = all(has_dtype(var, np.floating) for var in (*eqn.invars, *eqn.outvars))
        small = math.prod(shape) <= _LARGEST and all(x.entries is not None for x in inputs)
        moved = name in MOVES and small and (real or all(x.value is not None for x in inputs))
        # Equations are equal if their signatures are. One with an unhashable parameter equals no
        # other.
        params = tuple(x for x in eqn.params.items() if x[1].__hash__ is not None)
        signature = (name, params, index, shape, *(x.identity for x in inputs))
        if signature in self._known and len(params) == len(eqn.params):
            return self._known[signature]
        node = self._known[signature] = self._new("move" if moved else name, inputs, aval)
        if moved:
            parts = MOVES[name](eqn.params, *(x.entries for x in inputs))
            node.entries = np.reshape(parts[index], shape)
            if len({x.value for x in inputs}) == 1:
                node.value = inputs[0].value
        elif name == "mul" and inputs[0].identity == inputs[1].identity:
            node.name = "square"
        if real:
            node.exponent = inputs[1].value if name == "pow" else _EXPONENTS.get(node.name)
            node.exponent = eqn.params["y"] if name == "integer_pow" else node.exponent
            node.nonnegative = _is_nonnegative(node)
        return node


def _power(name: str, inputs: Sequence[Node]) -> int:
    """The `power` of an operation on these inputs: 0, 1 or 2."""
    powers = [x.power for x in inputs]
    if name in ("mul", "dot_general") or (name == "div" and not powers[1]):
        return min(sum(powers), 2)
    return max(powers, default=0) if name in _PIECEWISE_LINEAR else 2 * any(powers)


def is_positive(node: Node) -> bool:
    """Whether its form shows that a node is never zero or negative."""
    if node.name in ("add", "max") and node.nonnegative:
        return any(map(is_positive, node.inputs))
    if node.name in _KEEP_SIGN:
        return all(map(is_positive, node.inputs))
    return (node.value or 0) > 0 or node.name in ("exp", "cosh", "logistic")


def _is_nonnegative(node: Node) -> bool:
    """Whether a node is never negative, from its operation and what is known of its inputs."""
    signs = [x.nonnegative for x in node.inputs]
    if node.exponent is not None:
        return signs[0] or (node.exponent % 2 != 1 and node.name != "cbrt")
    if node.name == "dot_general":
        return node.inputs[0].identity == node.inputs[1].identity and not node.shape
    if node.name == "max":
        return any(signs)
    return node.name in _NEVER_NEGATIVE or (node.name in _KEEP_SIGN and all(signs))


def squared_terms(node: Node) -> list[Node] | None:
    """The expressions whose squares a node sums, with any weights. None if it is no such sum."""
    if node.exponent == 2 or (node.name == "dot_general" and node.nonnegative):
        return [node.inputs[0]]
    terms = [squared_terms(x) for x in node.inputs if node.name in _KEEP_SIGN - {"min"}]
    if node.name in ("mul", "div"):
        return terms[0] or (terms[1] if node.name == "mul" else None)
    if terms and all(terms):
        return [x for part in terms for x in part or ()]
    return None
