"""Where a trajectory meets the Earth or the Moon, even between the times at which it is known."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dajax.astro.constants import EARTH_FLATTENING, EARTH_GM, EARTH_RADIUS, MOON_GM, MOON_RADIUS
from dajax.astro.geometry.twobody import Scalars, States, dot, norm, perigee_radius

Advance = Callable[[np.ndarray, float, np.ndarray], np.ndarray]
"""A function of a state, its time and other times that gives the states then, or NaN."""
MoonPath = Callable[[np.ndarray], np.ndarray]
"""A function that gives the Moon's positions at some times."""
_Height = Callable[[np.ndarray, np.ndarray], np.ndarray]

# An osculating perigee this high is safe: J2 moves it less, and drag leaves no lower orbit.
_MARGIN = 100e3
# A scan takes this many samples at once. In seconds, the next two are the least spacing that it
# needs to find a crossing, and the accuracy to which it then locates that.
_SAMPLES = 32
_FINEST_SCAN = 5.0
_TOLERANCE = 0.05
# The Moon's own speed, twice, and that of a fall onto it.
_LUNAR_SPEED = 2200.0 + (2 * MOON_GM / MOON_RADIUS) ** 0.5


def height(states: States) -> Scalars:
    """Compute the height above the ellipsoid, to within 100 m."""
    radius = norm(states[..., :3])
    return radius - EARTH_RADIUS * (1 - EARTH_FLATTENING * (states[..., 2] / radius) ** 2)


def first_impact(
    advance: Advance,
    times: Float[np.ndarray, " rows"],
    states: Float[np.ndarray, "rows n"],
    moon: MoonPath | None = None,
) -> float | None:
    """Find the first time at a surface along `states`, whose `times` run either way."""

    def lowest(times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Compute the height above the nearer surface."""
        if moon is None:
            return height(states)
        return np.minimum(height(states), norm(states[..., :3] - moon(times)) - MOON_RADIUS)

    with np.errstate(all="ignore"):
        heights = lowest(times, states)
        extra = 0.0 if moon is None else _LUNAR_SPEED
        if not heights[0] > 0:
            return float(times[0])
        # An interval is safe if its perigee is high, or if it is too short to reach the ground and
        # return. A NaN, where the integration failed, leaves it in doubt.
        high = (perigee_radius(states) > EARTH_RADIUS + _MARGIN) & (moon is None)
        reach = (_top_speed(states[:-1]) + extra) * abs(np.diff(times))
        safe = (high[:-1] & high[1:]) | ((heights[:-1] + heights[1:] > reach) & (heights[1:] > 0))
        for i in np.flatnonzero(~safe & np.isfinite(heights[:-1])):
            time = _scan(advance, lowest, extra, states[i], times[i], times[i + 1])
            if time is not None:
                return time
    return None


def _scan(
    advance: Advance,
    lowest: _Height,
    extra_speed: float,
    state: np.ndarray,
    start: float,
    stop: float,
) -> float | None:
    """Sample an interval too finely to miss the surface, and then narrow in on a crossing."""
    while start != stop:
        # The surface cannot be reached in less time than this.
        clear = lowest(np.asarray(start), state) / (_top_speed(state) + extra_speed)
        reach = max(float(clear), _SAMPLES * _FINEST_SCAN)
        end = stop if abs(stop - start) <= reach else start + np.sign(stop - start) * reach
        times = np.linspace(start, end, _SAMPLES + 1)
        states = np.vstack([state, advance(state, start, times[1:])])
        heights = lowest(times, states)
        # This is the last sample before the first that is not above ground, or -1 if all are.
        last = int(np.argmin(heights > 0)) - 1
        if last >= 0:
            if np.isnan(heights[last + 1]):
                return None
            if abs(times[1] - times[0]) < _TOLERANCE:
                return float(times[last])
            start = times[last]
            state = states[last]
            stop = times[last + 1]
        else:
            start = end
            state = states[-1]
    return None


def _top_speed(states: States) -> Scalars:
    """Bound the speed that an orbit can have anywhere above the ground."""
    return np.sqrt(dot(states[..., 3:6], states[..., 3:6]) + 2 * EARTH_GM / EARTH_RADIUS)
