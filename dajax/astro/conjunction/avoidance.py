"""`least_burn`: the smallest impulse that brings a probability of collision below a limit.

The burns that leave too high a probability fill a region about zero, and the least burn is the
nearest point of its boundary. There the burn is parallel to the probability's downhill gradient. So
the search goes along a direction to the boundary, turns to the gradient there, and repeats. It
starts from both senses of each axis, since the two sides of a miss give a local minimum each.

In three variables, differences give the gradient as fast as `jax.grad` does, with nothing more to
compile.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import as_scalar, require_positive, traced
from dajax._base.types import Numbers
from dajax.astro.conjunction.encounter import Conjunction
from dajax.astro.conjunction.probability import (
    CollisionRisk,
    as_window,
    assess,
    collision_probability,
    pair_of,
)

Vector = Float[np.ndarray, "3"]

# In m/s.
_FIRST_TRY = 1e-3
_LARGEST = 100.0
_MOST_TURNS = 12
# As shares of the burn: how closely the boundary is found, and the step of a difference.
_TOLERANCE = 1e-3
_STEP = 3e-3
# Transverse first: it is most often the best, and then cuts the other searches short.
_STARTS = np.kron(np.eye(3)[[1, 0, 2]], [[1.0], [-1.0]]) + 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class AvoidanceBurn:
    """An impulse by the primary, and the risk that it leaves.

    Attributes:
        delta_v: On its radial, transverse and normal axes, m/s, `[3]`. It is zero if the
            probability is low enough already.
        lead: How many seconds before the encounter it is made.
        risk: The probability from then on, computed afresh for the new orbit, with its `notes`.
    """

    delta_v: Vector
    lead: float
    risk: CollisionRisk

    @property
    def magnitude(self) -> float:
        """The size of `delta_v`, m/s."""
        return float(np.linalg.norm(self.delta_v))


def least_burn(
    conjunction: Conjunction, below: float, lead: float, *, window: Numbers | None = None
) -> AvoidanceBurn:
    """The smallest burn of the primary that brings `collision_probability` below a limit.

    The burn is an exact impulse, in any direction. The call cannot be traced.

    Args:
        conjunction: The two objects.
        below: The probability to get below. What the window holds before the burn counts too.
        lead: How many seconds before the encounter to burn.
        window: As for `collision_probability`.

    Returns:
        The burn, and the risk that a full recomputation finds after it.

    Raises:
        NumericalError: If no burn of up to 100 m/s is enough.
    """
    pair = pair_of(conjunction)
    limit = as_scalar(below, "below")
    ahead = as_scalar(lead, "lead")
    if traced((pair, limit, ahead, window)):
        raise InputError("`least_burn` cannot be traced; `collision_probability` can.")
    require_positive(ahead, "lead")
    below = float(limit)
    lead = float(ahead)
    window = np.array(as_window(window, pair))
    if not 1e-100 <= below < 1:
        raise InputError(f"`below` must be a probability, such as 1e-6, not {below:g}.")
    if -lead >= window[1]:
        raise InputError(f"The window ends before the burn, at {window[1]:g} s; raise `lead`.")
    allowed = below
    if -lead > window[0]:
        before = collision_probability(conjunction, window=[window[0], -lead]).probability
        window[0] = -lead
        allowed = below - float(before)
        if allowed <= 0:
            raise NumericalError(
                f"The probability is {before:.3g} before the burn is made; burn earlier.",
                Status.OUT_OF_RANGE,
            )

    def excess(delta_v: Vector) -> float:
        """Nearly linear in the burn, for a Gaussian. A failed integral does not count as safe."""
        found = assess(conjunction.after_burn(delta_v, lead)._pair(), window)
        value = float(np.nan_to_num(found.fields["probability"], nan=1.0))
        return math.sqrt(-math.log(allowed)) - math.sqrt(-math.log(max(value, 1e-300)))

    best = np.zeros(3)
    if collision_probability(conjunction, window=window).probability > allowed:
        best = _nearest_exit(excess)
    risk = collision_probability(conjunction.after_burn(best, lead), window=window)
    if not risk.probability <= allowed:
        raise NumericalError(
            f"The burn that was found leaves a probability of {risk.probability:.3g}.",
            Status.NOT_CONVERGED,
        )
    return AvoidanceBurn(best, lead, risk)


def _nearest_exit(excess: Callable[[Vector], float]) -> Vector:
    """The least vector at which `excess` is not positive."""
    at_zero = excess(np.zeros(3))
    exits = []
    for direction in _STARTS:
        guess = min(map(np.linalg.norm, exits), default=_FIRST_TRY)
        point = _exit_along(excess, direction, at_zero, float(guess), _LARGEST)
        for _ in range(_MOST_TURNS):
            if point is None:
                break
            exits.append(point)
            size = float(np.linalg.norm(point))
            step = _STEP * min(map(np.linalg.norm, exits))
            downhill = excess(point) - np.array([excess(point + x) for x in step * np.eye(3)])
            if not downhill.any():
                break
            downhill /= np.linalg.norm(downhill)
            cosine = float(downhill @ point) / size
            tried = (downhill @ x > (1 - _TOLERANCE / 10) * np.linalg.norm(x) for x in exits)
            if cosine <= 0 or any(tried):
                break
            # Where the boundary bends away, the full turn overshoots, and a part of it gains.
            turns = (share * downhill + (1 - share) * point / size for share in (1, 0.5, 0.2))
            found = (
                _exit_along(excess, x / np.linalg.norm(x), at_zero, cosine * size, size)
                for x in turns
            )
            point = next((x for x in found if x is not None), None)
    if not exits:
        raise NumericalError(
            f"No burn of up to {_LARGEST:g} m/s brings the probability low enough; burn earlier.",
            Status.NOT_CONVERGED,
        )
    return min(exits, key=lambda x: float(np.linalg.norm(x)))


def _exit_along(
    excess: Callable[[Vector], float], direction: Vector, at_zero: float, guess: float, most: float
) -> Vector | None:
    """Just past the boundary, unless that is beyond `most`. It is the Illinois regula falsi."""
    (low, above) = (0.0, at_zero)
    high = min(guess, most)
    while (under := excess(high * direction)) > 0:
        if high >= most:
            return None
        low = high
        above = under
        high = min(4 * high, most)
    side = 0
    while high - low > _TOLERANCE * high:
        margin = _TOLERANCE * high / 2
        size = np.clip((low * under - high * above) / (under - above), low + margin, high - margin)
        if (value := excess(size * direction)) > 0:
            low = size
            above = value
            under = under / (2 if side > 0 else 1)
            side = 1
        else:
            high = size
            under = value
            above = above / (2 if side < 0 else 1)
            side = -1
    return high * direction
