"""Sigmoids of the state, such as `tanh(k * x)`, which may be as steep as a jump.

The derivatives of a flow gain the change in the time of crossing only within the sigmoid's narrow
middle. So a step that leaps over it is rejected. If the argument comes from a size of W, the terms
of order p peak there at W**(p - 1) times their final size, and then cancel. The run fails if that
leaves too few digits.

A jump that no switch shows is the limit of an infinite W. Such are `arctan(y / x)` where x changes
sign, a test for NaN, and the angle of a real number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dajax.dynamics.solvers.stepping import Fraction, Step
from dajax.dynamics.switches.expressions import Graph, Node
from dajax.dynamics.switches.nonsmooth import Key, has_dtype, is_own, line_of, name_of
from dajax.dynamics.switches.observation import Input
from dajax.dynamics.switches.singularities import behaviour_of_field, degree_by_entry

_SIGMOIDS = frozenset({"tanh", "logistic", "erf", "erfc", "atan"})
_TESTS = frozenset({"ne", "eq", "is_finite"})
_EPS = float(np.finfo(float).eps)
_HUGE = 1e100
# The most that an argument may change in a step across zero, and the size at which it is past.
_LONGEST_STRIDE = 30.0
_PAST = 10.0
_SHORTEST_STEP = 1e-15
# No sigmoid whose argument stays under this is refused, at any order.
_GENTLE = 300.0
# The share of `rtol` that the solver's error comes to, and the error that a crossing may leave.
_ERROR_SHARE = 0.5
_LARGEST_ERROR = 1e-4
# The rounding of an argument grows by about this factor over the steps of a crossing.
_ROUNDING_GROWTH = 500.0
# A relative change of the state, which shows how much of its rounding reaches an argument.
NUDGE = 2.0**-30


class Sigmoid(NamedTuple):
    """A function that passes from one level to another as its argument passes from -1 to 1.

    Attributes:
        inputs: The keys of the values from which `argument` computes that argument.
        degree: If the sigmoid were a jump, the order of the field's part that is not smooth.
        line: That of the user's code.
        abrupt: Whether the argument may change sign without passing through zero.
    """

    inputs: tuple[Key, ...]
    argument: Callable[..., Array]
    degree: float
    line: str
    abrupt: bool = True


def may_be_sigmoid(key: Key) -> bool:
    """Whether an equation is worth the closer look of `sigmoid_at`."""
    eqn = key[-1]
    named = name_of(eqn) in _SIGMOIDS | _TESTS | {"atan2", "exp", "div", "rsqrt"}
    return named and has_dtype(eqn.invars[0], jnp.floating) and not is_own(key)


def sigmoid_at(graph: Graph, key: Key, needs_state: Callable[[Key], bool]) -> Sigmoid | None:
    """The sigmoid that an equation of the state completes, if there is one."""
    node = graph.results[key][0]
    inputs = graph.inputs[key]
    first = (*key, Input(0))
    if node.name in _TESTS:
        for_nan = len({x.identity for x in inputs}) == 1 and inputs[0].power > 1
        return Sigmoid((first,), _side_of_nan, 0.0, line_of(key)) if for_nan else None
    if node.name == "atan2":
        real = inputs[0].name == "imag" or not inputs[0].power
        return (
            Sigmoid((first, (*key, Input(1))), _side_of_axis, 0.0, line_of(key)) if real else None
        )
    if node.name in ("div", "rsqrt"):
        return _rounded_sign(graph, key, needs_state)
    if node.name not in _SIGMOIDS and not (node.name == "exp" and _is_logistic(graph, node)):
        return None
    vanishing = [inputs[0]]
    while (factor := _without_constant(vanishing[-1])) is not None:
        vanishing.append(factor)
    degree = max(behaviour_of_field(graph, vanishing, node, 0.0).degree, 0.0)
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


def _is_logistic(graph: Graph, exponential: Node) -> bool:
    """Whether an exponential has a constant added to it, as in `1 / (1 + exp(-u))`."""
    sums = (x for x in graph.nodes if x.name == "add" and exponential in x.inputs)
    return any(not term.power for x in sums for term in x.inputs)


def _without_constant(node: Node) -> Node | None:
    """The u of a node that is a constant times u."""
    if node.name in ("mul", "div") and not node.inputs[1].power:
        return node.inputs[0]
    return node.inputs[1] if node.name == "mul" and not node.inputs[0].power else None


def _rounded_sign(graph: Graph, key: Key, needs_state: Callable[[Key], bool]) -> Sigmoid | None:
    """The sigmoid of a division by `sqrt(v**2 + c)` or `abs(v) + c`, if the field is bounded."""

    def key_of(node: Node) -> Key | None:
        # Both inputs must be seen in the same branch, or the same pass of a loop.
        nesting = [x for x in key if isinstance(x, int)]
        keys = (x for x, results in graph.results.items() if results[0:1] == [node])
        return next(
            (x for x in keys if nesting == [] == [y for y in x if isinstance(y, int)]), None
        )

    total = graph.inputs[key][-1]
    total = total.inputs[0] if total.exponent == 0.5 else total
    if total.name != "add" or (of_total := key_of(total)) is None:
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
        field = behaviour_of_field(graph, magnitude.inputs[:1], total, exponent, exponent)
        if field.degree >= 0 and has_dtype(of_magnitude[-1].invars[0], jnp.floating):
            inputs = ((*of_magnitude, Input(0)), (*of_total, Input(1 - i)))
            argument = _over_root if exponent == 2 else _over
            return Sigmoid(inputs, argument, field.degree, line_of(key), abrupt=False)
    return None


def _over(value: Array, width: Array) -> Array:
    """With no width there is a plain jump, which the checks of switches and roots find."""
    return jnp.where(width == 0, 0.0, value / jnp.abs(width))


def _over_root(value: Array, square: Array) -> Array:
    return _over(value, jnp.sqrt(jnp.abs(square)))


def _side_of_nan(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), -_HUGE, _HUGE)


def _side_of_axis(y: Array, x: Array) -> Array:
    return jnp.where(y == 0, _HUGE * jnp.sign(x), 0.0)


class Passage(NamedTuple):
    """The path's way through the entries of a sigmoid.

    Attributes:
        peaks: The largest size of each argument since it last changed sign.
        widths: The W of that change.
        errors: The relative error of the steps at that change.
    """

    peaks: Float[Array, " entries"]
    widths: Float[Array, " entries"]
    errors: Float[Array, " entries"]

    @staticmethod
    def begin(count: int) -> "Passage":
        return Passage(*jnp.zeros((3, count)))


def follow_step(
    passage: Passage,
    step: Step,
    values: Float[Array, "3 entries"],
    order: float,
    rtol: Array,
    harmless: Bool[Array, ""] | None,
) -> tuple[Passage, Fraction, Bool[Array, ""]]:
    """Follow the arguments over one step, for derivatives of an order above the sigmoid's degree.

    The `values` are those at the step's start, at its end, and at its start after a `NUDGE`. A step
    that is `harmless` may leap over the sigmoid. That is None unless the sigmoid is abrupt.

    Returns:
        The passage, the length to try instead (infinite if this one will do), and whether to fail.
    """
    first, last, nudged = jnp.clip(values.astype(float), -_HUGE, _HUGE)
    size = step.end - step.start
    crossed = (first != 0) & (jnp.sign(first) * last <= 0)
    stride = jnp.abs(last - first)
    peaks = jnp.maximum(passage.peaks, jnp.abs(first))
    # An argument that was once large, but crosses zero slowly, is not steep.
    widths = jnp.where(crossed, jnp.minimum(peaks, stride / size), passage.widths)
    leaps = crossed & (stride > _LONGEST_STRIDE)
    # The rounding that counts is that in the middle, which the start of a leap does not show.
    rounding = _ROUNDING_GROWTH * _EPS * jnp.where(leaps, 0.0, jnp.abs(nudged - first)) / NUDGE
    if harmless is not None:
        widths = jnp.where(leaps & harmless, 0.0, widths)
        leaps &= ~harmless
    errors = jnp.where(crossed, _ERROR_SHARE * rtol + rounding, passage.errors)
    allowed = jnp.maximum(_LARGEST_ERROR, 1e3 * rtol)
    lost = (widths > _GENTLE) & (errors * widths ** (order - 1) > allowed)
    if harmless is not None:  # a shorter step may yet prove harmless
        lost &= ~leaps
    # Aim a little short of the secant's zero, or across it from close by.
    aims = jnp.clip(jnp.maximum(0.9 * jnp.abs(first), _LONGEST_STRIDE / 4) / stride, 0.01, 0.9)
    length = size * jnp.where(leaps, aims, jnp.inf).min(initial=jnp.inf)
    failed = (lost & (jnp.abs(last) > _PAST)).any() | (length < _SHORTEST_STEP * step.start)
    return Passage(jnp.where(crossed, 0.0, peaks), widths, errors), length, failed
