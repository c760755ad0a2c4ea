"""A close approach: its encounter plane, and its rate of collision against time."""

import numpy as np
from matplotlib.axes import Axes

from dajax.astro import CollisionRisk
from dajax.plot.style import axes, ellipse, finish

_METHODS = (("2-D method", "C1", "--"), ("curved motion, near contact", "C0", "-"))


def encounter_plane(risk: CollisionRisk, ax: Axes | None = None) -> Axes:
    """Draw the miss vector's ellipses of one, two and three sigma, and the hard-body disc.

    There are two sets: the 2-D method's, and that of the curved motion about its likeliest
    collision. Where they differ near the disc, the 2-D value is wrong. The axes' scales differ.

    Args:
        risk: The result of `astro.collision_probability`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = axes(ax)
    misses = zip(np.asarray(risk.miss), np.asarray(risk.miss_cov), _METHODS, strict=True)
    for mean, cov, (label, colour, style) in misses:
        if np.isfinite(cov).all():
            variances, directions = np.linalg.eigh(cov)
            factor = directions * np.sqrt(np.abs(variances))
            for sigma in (1, 2, 3):
                line = {"color": colour, "linestyle": style, "linewidth": 1.5 / sigma}
                ax.plot(*ellipse(mean, sigma * factor), label=label if sigma == 1 else "", **line)
    radius = float(risk.radius)
    ax.fill(*ellipse(np.zeros(2), radius * np.eye(2)), color="C3", alpha=0.5)
    ax.plot(0, 0, "+", color="C3", label=f"hard body, {radius:g} m")
    return finish(ax, "miss along the major axis (m)", "miss along the minor axis (m)")


def collision_rate(risk: CollisionRisk, ax: Axes | None = None) -> Axes:
    """Draw the rate of entries into the hard-body sphere, over the times at which it matters.

    Args:
        risk: The result of `astro.collision_probability`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    ax = axes(ax)
    times = np.asarray(risk.times)
    rates = np.asarray(risk.rates)
    shown = np.flatnonzero(rates > 1e-4 * rates.max())
    if shown.size:
        rows = slice(max(shown[0] - 1, 0), shown[-1] + 2)
        times = times[rows]
        rates = rates[rows]
    ax.plot(times, rates, color="C0")
    ax.fill_between(times, rates, color="C0", alpha=0.15)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=6)
    return finish(ax, "time from the encounter (s)", "collision rate (1/s)", legend=False)
