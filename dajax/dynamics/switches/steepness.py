"""Step control at sigmoids of the state, such as `tanh(k * x)`, which may be as steep as a jump.

The derivatives of a flow gain the change in the time of crossing only within the sigmoid's narrow
middle. So a step that leaps over it is rejected. If the argument comes from a size of W, the terms
of order p peak there at W**(p - 1) times their final size, and then cancel. The flow fails if that
leaves too few digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dajax.dynamics.solvers.stepping import Fraction, SolverStep
from dajax.dynamics.switches.sigmoids import HUGE

_EPS = float(np.finfo(float).eps)
# The most that an argument may change in a step across zero, and the size at which it is past.
_LONGEST_STRIDE = 30.0
_PAST = 10.0
# The flow fails if a crossing needs a step this small beside the fraction that is done.
_SHORTEST_STEP = 1e-15
# A bump that is narrower than this share of the interval is not looked for.
_NARROWEST_BUMP = 1e-12
# No sigmoid whose argument stays under this is refused, at any order.
_GENTLE = 300.0
# The share of `rtol` that the solver's error comes to, and the error that a crossing may leave.
_ERROR_SHARE = 0.5
_LARGEST_ERROR = 1e-4
# The rounding of an argument grows by about this factor over the steps of a crossing.
_ROUNDING_GROWTH = 500.0
# A relative change of the state, which shows how much of its rounding reaches an argument.
NUDGE = 2.0**-30


class Passage(NamedTuple):
    """The path's way through the entries of a sigmoid.

    Attributes:
        peaks: The largest size of each argument since it last changed sign.
        widths: The size W that each argument came from, at that change.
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
    step: SolverStep,
    values: Float[Array, "3 entries"],
    order: float,
    rtol: Array,
    harmless: Bool[Array, ""] | None,
) -> tuple[Passage, Fraction, Bool[Array, ""]]:
    """Follow the arguments over one step, for derivatives `order` above the sigmoid's degree.

    The `values` are those at the step's start, at its end, and at its start after a `NUDGE`. A step
    that is `harmless` may leap over the sigmoid. That is None unless the sigmoid is abrupt.

    Returns:
        The passage, the length to try instead (infinite if this one will do), and whether to fail.
    """
    first, last, nudged = jnp.clip(values.astype(float), -HUGE, HUGE)
    size = step.end - step.start
    crossed = (first != 0) & (jnp.sign(first) * last <= 0)
    stride = jnp.abs(last - first)
    peaks = jnp.maximum(passage.peaks, jnp.abs(first))
    # An argument that was once large, but crosses zero slowly, is not steep.
    widths = jnp.where(crossed, jnp.minimum(peaks, stride / size), passage.widths)
    leaps = crossed & (stride > _LONGEST_STRIDE)
    if order <= 0:  # only the bump matters, and no term is lost at its edges
        leaps &= size > _NARROWEST_BUMP
    # The rounding that counts is that in the middle, which the start of a leap does not show.
    rounding = _ROUNDING_GROWTH * _EPS * jnp.where(leaps, 0.0, jnp.abs(nudged - first)) / NUDGE
    if harmless is not None:
        widths = jnp.where(leaps & harmless, 0.0, widths)
        leaps &= ~harmless
    errors = jnp.where(crossed, _ERROR_SHARE * rtol + rounding, passage.errors)
    # A loose tolerance allows the crossing a larger error, in proportion.
    allowed = jnp.maximum(_LARGEST_ERROR, 1e3 * rtol)
    lost = (widths > _GENTLE) & (errors * widths ** (order - 1) > allowed)
    if harmless is not None:  # a shorter step may yet prove harmless
        lost &= ~leaps
    # Aim a little short of the secant's zero, or across it from close by.
    aims = jnp.clip(jnp.maximum(0.9 * jnp.abs(first), _LONGEST_STRIDE / 4) / stride, 0.01, 0.9)
    length = size * jnp.where(leaps, aims, jnp.inf).min(initial=jnp.inf)
    failed = (lost & (jnp.abs(last) > _PAST)).any() | (length < _SHORTEST_STEP * step.start)
    return Passage(jnp.where(crossed, 0.0, peaks), widths, errors), length, failed
