"""The test for a streak of very large errors, which is too short to move the median of a window.

Outliers and heavy tails give very large errors too, but scattered ones. If a share p of the other
errors is very large, k of them come in succession at one of n places with a probability of at most
`n * p ** k`. A streak counts if that is small. See Schilling, "The longest run of heads".
"""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Where a streak counts. A filter may recover from one, so only a streak at its end does.
Where = Literal["anywhere", "at the end", "nowhere"]

_VERY_LARGE = 10.0
SHORTEST_STREAK = 5
_CHANCE = 1e-3
# An outlier causes a decaying transient in a filter's innovations. A streak is taken for one if it
# ends below this share of the largest recent error, which fades by `_FADING` at each measurement.
_TRANSIENT_SHARE = 0.25
_FADING = 0.95


class Streaks(NamedTuple):
    """Running statistics of each quantity's errors.

    Attributes:
        current: The length of the streak that the last error belongs to, or zero.
        longest: The length of the longest streak.
        very_large: How many errors are very large.
        last: The size of the last error.
        peak: The size of the largest recent error.
    """

    current: Any
    longest: Any
    very_large: Any
    last: Any
    peak: Any


def extended(streaks: Streaks, sizes: Float[Array, " m"], rejected: Bool[Array, ""]) -> Streaks:
    """The streaks after one more row. A row that a gate rejected ends a streak."""
    missing = jnp.isnan(sizes)
    very_large = (sizes > _VERY_LARGE) & ~rejected
    current = jnp.where(very_large | missing, streaks.current + very_large, 0.0)
    return Streaks(
        current=current,
        longest=jnp.maximum(streaks.longest, current),
        very_large=streaks.very_large + very_large,
        last=jnp.where(missing, streaks.last, sizes),
        peak=jnp.where(missing, streaks.peak, jnp.maximum(_FADING * streaks.peak, sizes)),
    )


def persists(streaks: Streaks, count: Any, where: Where, xp: Any) -> Bool[Array, " m"]:
    """Whether each quantity, of `count` errors, has a streak that is no accident."""
    length = streaks.longest if where == "anywhere" else streaks.current
    others = count - length
    # Laplace's rule of succession keeps the share above zero.
    share = (streaks.very_large - length + 1) / (others + 2)
    found = (length >= SHORTEST_STREAK) & ((others + 1) * share**length < _CHANCE)
    return (
        found if where == "anywhere" else found & (streaks.last >= _TRANSIENT_SHARE * streaks.peak)
    )


def worst_streak(
    sizes: Float[Array, "T m"], rejected: Bool[Array, " T"], where: Where, xp: Any
) -> tuple[Bool[Array, "T m"], Bool[Array, " m"]]:
    """The errors in each quantity's streak, and whether it persists, from all the rows at once."""
    measured = ~xp.isnan(sizes)
    very_large = (sizes > _VERY_LARGE) & ~rejected[:, None]
    place = xp.cumsum(measured, axis=0)
    count = place[-1:]
    # A streak's length is the number of measurements since the last error that was not very large.
    lengths = place - xp.maximum.accumulate(xp.where(measured & ~very_large, place, 0), axis=0)
    known = xp.where(measured, sizes, 0.0)
    streaks = Streaks(
        current=lengths[-1],
        longest=lengths.max(axis=0),
        very_large=very_large.sum(axis=0),
        last=xp.where(place == count, known, 0.0).max(axis=0),
        peak=(known * _FADING ** (count - place)).max(axis=0),
    )
    end = count
    length = lengths[-1:]
    if where == "anywhere":
        end = xp.take_along_axis(place, lengths.argmax(axis=0)[None], axis=0)
        length = streaks.longest[None]
    inside = measured & (place > end - length) & (place <= end)
    return inside, persists(streaks, count[0], where, xp)
