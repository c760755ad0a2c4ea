"""The time axis of a figure: dates, if the rows were given dates."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from dajax._base.results.labels import labels_of


def time_axis(ax: Axes, result: Any, times: Any = None) -> tuple[np.ndarray, str]:
    """The abscissas of the result's rows, or of other `times` on its clock, and their label."""
    labels = labels_of(result)
    rows = result.times
    times = np.asarray(rows if times is None else times)
    calendar = labels.dated(rows)
    if calendar is None:
        return times, "time"
    if calendar.dtype.kind == "m":
        return times, "time (s)"
    # The seconds from 1970 at which the result's time is zero.
    zero = np.asarray(labels.stamps)[0] @ [1.0, 1e-9] - float(rows[0])
    locator = dates.AutoDateLocator(calendar.zone)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, calendar.zone))
    instants = np.rint(1e6 * (zero + times)).astype(np.int64).view("datetime64[us]")
    return instants, "date" if calendar.zone is None else f"date ({calendar.zone})"
