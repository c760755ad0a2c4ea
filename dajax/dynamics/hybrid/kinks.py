"""Step control at the kinks of a continuous field, where the series needs no correction.

An error estimate can miss a kink, so a step that crosses one is rejected. The secant method then
finds it, and a step ends just past it. That is far less to compile than a stop at a guard.

The operand of a kink is the quantity that changes sign there, as u does in `abs(u)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dajax.dynamics.solvers.stepping import Fraction, SolverStep
from dajax.dynamics.switches.nonsmooth import CellKind

# A step may end past a kink by this share of the step that first crossed it.
_OVERSHOOT = 1e-10
# The least overshoot, as a share of the interval, which rounding can still resolve.
_SHORTEST_STEP = 4e-15
# An operand that stays under this share of its peak has settled on its kink.
_SETTLED = 1e-13
# Rounding in an operand can keep the secant method from converging.
_MOST_REJECTIONS = 12


class Search(NamedTuple):
    """The search for a kink.

    Attributes:
        bracket: The end of the last step that was rejected for crossing it.
        length: The length of the first such step.
        rejections: How many there have been. Zero if no kink is being sought.
        peaks: The largest size so far of each operand.
    """

    bracket: Fraction
    length: Fraction
    rejections: Int[Array, ""]
    peaks: Float[Array, " kinks"]

    @staticmethod
    def begin(count: int) -> "Search":
        return Search(jnp.zeros(()), jnp.zeros(()), jnp.int32(0), jnp.zeros(count))


def distances(kinds: Sequence[CellKind], values: Sequence[Array]) -> Float[Array, "3 kinks"]:
    """Turn the operands at a step's start, middle and end into numbers that vanish at a kink."""
    parts = []
    for kind, value in zip(kinds, values, strict=True):
        if kind is not CellKind.ZERO:  # the gaps between the entries, in their order at the start
            value = jnp.take_along_axis(value, jnp.argsort(value[:1]), axis=-1)
            above = value[..., -1:] if kind is CellKind.LARGEST else jnp.roll(value, -1, axis=-1)
            value = above - value
        parts.append(value.reshape(3, -1))
    return jnp.nan_to_num(jnp.hstack(parts), posinf=0.0, neginf=0.0)


def vertex(first: Array, middle: Array, last: Array) -> tuple[Array, Array]:
    """The turning point of the parabola through values at 0, 1/2 and 1: its place and its value."""
    quadratic = 2 * (first - 2 * middle + last)
    place = (first - last + quadratic) / (2 * quadratic)
    return place, first - quadratic * place**2


def search_step(
    search: Search, step: SolverStep, values: Float[Array, "3 kinks"], accurate: Bool[Array, ""]
) -> tuple[Search, Bool[Array, " kinks"], Bool[Array, ""], Fraction]:
    """Advance the search by one attempted step.

    Returns:
        The search, the kinks that the step crosses, whether to reject it, and a limit on the next.
    """
    first, middle, last = values
    size = step.end - step.start
    peaks = jnp.maximum(search.peaks, jnp.abs(first))
    active = jnp.maximum(jnp.abs(first), jnp.abs(last)) > _SETTLED * peaks
    crossed = active & (first != 0) & (jnp.sign(first) != jnp.sign(last))
    # Where the secant is zero, from the step's start.
    zeros = size * first / (first - last)
    nearest = jnp.where(crossed, zeros, jnp.inf).min()
    # The parabola through the three values may also cross zero and return.
    place, turn = vertex(first, middle, last)
    dips = (place > 0) & (place < 1) & (first * turn < 0)
    deepest = jnp.where(dips & active & ~crossed, jnp.maximum(place, 0.1) * size, jnp.inf).min()

    searching = search.rejections > 0
    length = jnp.where(searching, search.length, size)
    overshoot = jnp.maximum(_OVERSHOOT * length, _SHORTEST_STEP)
    aim = jnp.minimum(nearest + overshoot / 2, deepest)
    rejected = (aim < size - overshoot / 2) & (search.rejections < _MOST_REJECTIONS)
    kept = accurate & ~rejected
    # After a step that fell short, the secant is extended towards the bracket.
    ahead = jnp.where(active & (zeros >= size), zeros + overshoot / 2, jnp.inf).min() - size
    found = kept & (crossed.any() | (step.end >= search.bracket))
    limit = jnp.where(searching & kept & ~found, ahead, jnp.inf)
    # A step that error control rejects anyway can start a search, but is not counted in one.
    counted = rejected & (accurate | ~searching)
    after = Search(
        bracket=jnp.where(rejected, step.end, search.bracket),
        length=length,
        rejections=jnp.where(found, 0, search.rejections + counted),
        peaks=peaks,
    )
    return after, crossed, rejected, jnp.where(rejected, aim, limit)
