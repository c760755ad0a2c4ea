"""Figures of propagated uncertainty: samples, ellipses, mixtures and split domains."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array

from dajax._base.errors import InputError
from dajax._base.results.labels import Names, as_names, numbered
from dajax._base.types import Numbers
from dajax.distributions import Distribution, Mixture
from dajax.plot.style import ELLIPSE_POINTS, axes, ellipse, finish, line_style, with_unit
from dajax.studies.comparison import pick
from dajax.taylor import PiecewiseMap

_MOST_POINTS = 5000
_DASHES = ("-", "--", "-.", ":")


def cloud(
    samples: Numbers,
    predictions: Mapping[str, Distribution | Numbers] | None = None,
    components: Sequence[int] = (0, 1),
    ax: Axes | None = None,
    *,
    scale: float = 1.0,
    unit: str = "",
    names: Sequence[str] | None = None,
) -> Axes:
    """Draw samples in the plane of two components, and predictions of them.

    Args:
        samples: The sampled states, `[count, n]`.
        predictions: The predictions, by name. A distribution is drawn as its mean and 3-sigma
            ellipse, and an array as points.
        components: The indices of the two states.
        ax: The axes to draw on. A new figure's, when left out.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.
        names: A name for each entry of the state, such as `model.names`.

    Returns:
        The axes.
    """
    samples = np.asarray(samples)
    ax = axes(ax)
    predictions = predictions or {}
    plane = list(components)

    def points(values: Any) -> np.ndarray:
        return scale * pick(values, plane)[:_MOST_POINTS].T

    ax.plot(*points(samples), ".", color="0.7", markersize=3.5, label="samples")
    ax.plot(*scale * pick(samples, plane).mean(axis=0), "k+", ms=11, zorder=3, label="their mean")
    for index, (name, prediction) in enumerate(predictions.items()):
        style = line_style(index, len(predictions), ELLIPSE_POINTS)
        if not isinstance(prediction, Distribution):
            ax.plot(*points(prediction), ".", color=style["color"], markersize=1.2, label=name)
            continue
        mean = scale * pick(prediction.mean, plane)
        outline = ellipse(mean, 3 * scale * np.asarray(prediction.chol)[plane])
        ax.plot(*outline, color=style["color"], linewidth=1.2, linestyle=_DASHES[index % 4])
        ax.plot(*mean, label=name, color=style["color"], marker=style["marker"], markersize=4.5)
    names = _names(names, samples.shape[-1])
    return finish(ax, *(with_unit(names[index], unit) for index in plane))


def mixture(
    distribution: Mixture,
    components: Sequence[int] | None = None,
    ax: Axes | None = None,
    *,
    scale: float = 1.0,
    unit: str = "",
    names: Sequence[str] | None = None,
) -> Axes:
    """Draw a Gaussian mixture: its density for one entry, or its ellipses in the plane of two.

    Args:
        distribution: The mixture, such as `result.mixture(row)`.
        components: The indices of one or two states. By default, the first two.
        ax: The axes to draw on. A new figure's, when left out.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.
        names: A name for each entry of the state, such as `model.names`.

    Returns:
        The axes.
    """
    if not isinstance(distribution, Mixture):
        raise InputError(f"`distribution` must be a `Mixture`, not {type(distribution).__name__}.")
    size = len(distribution.mean)
    plane = list(range(min(size, 2)) if components is None else components)
    if len(plane) not in (1, 2):
        raise InputError(f"`components` must be one or two indices, not {components!r}.")
    ax = axes(ax)
    weights = np.asarray(distribution.weights)
    means = scale * pick(distribution.means, plane)
    factors = scale * np.asarray(distribution.chols)[:, plane]
    labels = [with_unit(_names(names, size)[index], unit) for index in plane]
    color = line_style(0, 1, 1)["color"]
    if len(plane) == 1:
        stds = np.linalg.norm(factors, axis=2)
        x = np.sort((means + stds * np.linspace(-4, 4, 81)).ravel())
        with np.errstate(divide="ignore", invalid="ignore"):  # a point has no density to draw
            terms = weights[:, None] * np.exp(-(((x - means) / stds) ** 2) / 2) / stds
        terms = np.nan_to_num(terms / np.sqrt(2 * np.pi))
        ax.plot(x, terms.T, color="0.7", linewidth=0.7)[0].set_label("components")
        ax.plot(x, terms.sum(axis=0), color=color, label="their sum")
        return finish(ax, labels[0], "probability density")
    ellipses = ellipse(means, 2 * factors)
    # The darker an ellipse, the more weight it has.
    fills = to_rgba_array([color] * len(weights), alpha=0.7 * np.sqrt(weights / weights.max()))
    shapes = PolyCollection(list(ellipses.mT), facecolor=fills, edgecolor="0.4", linewidth=0.4)
    shapes.set_label("components, 2 sigma")
    ax.add_collection(shapes)
    ax.plot(*(weights @ means), "k+", markersize=11, label="their mean")
    return finish(ax, *labels)


def pieces(
    split: PiecewiseMap,
    components: Sequence[int] | None = None,
    ax: Axes | None = None,
    *,
    scale: float = 1.0,
    unit: str = "",
    names: Sequence[str] | None = None,
) -> Axes:
    """Draw how `split_flow` cut its box, in a plane through its centre. Darker is smaller.

    Args:
        split: What `split_flow` gave.
        components: The indices of the two variables. By default, the two that were cut most.
        ax: The axes to draw on. A new figure's, when left out.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.
        names: A name for each entry of the state, such as `model.names`.

    Returns:
        The axes.
    """
    ax = axes(ax)
    box = np.asarray(split.half_widths)
    halves = np.asarray(split.piece_half_widths)
    offsets = np.asarray(split.maps.center) - np.asarray(split.center)
    # How often each piece was halved along each variable. A variable of no width ranks last.
    cuts = np.log2(np.divide(box, halves, out=np.ones_like(halves), where=halves > 0))
    most_cut = np.argsort(-cuts.sum(axis=0) - (box > 0), kind="stable")
    plane = sorted(most_cut[:2]) if components is None else list(components)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    outlines = pick(offsets, plane)[:, None] + corners * pick(halves, plane)[:, None]
    # The centre often lies on a cut, so take the pieces just above it.
    crossing = np.delete(np.abs(offsets - 1e-9 * box) <= halves, plane, axis=1).all(axis=1)
    tiles = PolyCollection(list(scale * outlines[crossing]), cmap="Blues", edgecolor="0.2", lw=0.6)
    depths = cuts.sum(axis=1)[crossing]
    tiles.set_array(depths)
    tiles.set_clim(depths.min() - 1, depths.max() + 2)
    ax.add_collection(tiles)
    ax.autoscale(tight=True)
    names = _names(names, len(box))
    labels = (with_unit(f"{names[index]} from the centre", unit) for index in plane)
    return finish(ax, *labels, legend=False)


def _names(names: Sequence[str] | None, size: int) -> Names:
    names = as_names(names) or numbered("x", size)
    if len(names) != size:
        raise InputError(f"`names` must give {size} names, not {len(names)}.")
    return names
