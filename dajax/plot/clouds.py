"""Figures of propagated uncertainty. Values are multiplied by `scale` to be in `unit`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dajax.distributions import Distribution
from dajax.plot.style import axes, finish, line_style, with_unit
from dajax.studies.comparison import pick

_MOST_POINTS = 5000


def cloud(
    samples: Any,
    predictions: Mapping[str, Any] | None = None,
    components: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
    *,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """Draw samples, `[count, n]`, in the plane of two components, and predictions of them by name.

    A distribution is drawn as its mean and 3-sigma ellipse, and an array as points.
    """
    ax, predictions, plane = axes(ax), predictions or {}, list(components)

    def points(values: Any) -> np.ndarray:
        return scale * pick(values, plane)[:_MOST_POINTS].T

    ax.plot(*points(samples), ".", color="0.7", markersize=3.5, label="samples")
    ax.plot(*scale * pick(samples, plane).mean(axis=0), "k+", ms=11, zorder=3, label="their mean")
    turn = np.linspace(0, 2 * np.pi, 200)
    for index, (name, prediction) in enumerate(predictions.items()):
        style = line_style(index, len(predictions), len(turn))
        if not isinstance(prediction, Distribution):
            ax.plot(*points(prediction), ".", color=style["color"], markersize=1.2, label=name)
            continue
        mean = scale * pick(prediction.mean, plane)
        directions, lengths, _ = np.linalg.svd(scale * np.asarray(prediction.chol)[plane])
        ellipse = mean[:, None] + 3 * (directions * lengths) @ [np.cos(turn), np.sin(turn)]
        ax.plot(*ellipse, label=name, **style)
        ax.plot(*mean, **style | {"markevery": None})
    return finish(ax, *(with_unit(f"x[{index}]", unit) for index in plane))
