"""Surface weather at a station: which readings are plausible, and their value at other times."""

import numpy as np
from jaxtyping import Float

# Bounds on pressure (Pa), temperature (K) and relative humidity, in the order of
# `Tracking.weather`.
_PLAUSIBLE = ((3e4, 1.2e5), (180.0, 340.0), (0.0, 1.1))
# A reading is not applied to a measurement that is further from it than this many seconds.
REACH = 6 * 3600.0


def is_plausible(component: int, value: float) -> bool:
    """Whether a pressure (0), temperature (1) or humidity (2) can occur at a station."""
    low, high = _PLAUSIBLE[component]
    return low <= value < high


def interpolate(
    at: Float[np.ndarray, " rows"],
    times: Float[np.ndarray, " readings"],
    values: Float[np.ndarray, " readings"],
) -> Float[np.ndarray, " rows"]:
    """Interpolate readings linearly, and hold the first and the last.

    Args:
        at: The times of the measurements, in seconds.
        times: The times of the readings, in order.
        values: The readings.

    Returns:
        The value at each measurement, or NaN where no reading is within `REACH`.
    """
    near = np.searchsorted(times, at - REACH) < np.searchsorted(times, at + REACH, "right")
    return np.where(near, np.interp(at, times, values), np.nan)
