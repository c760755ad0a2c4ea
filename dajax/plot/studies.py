"""Figures of Monte Carlo studies: errors, consistency and error budgets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from dajax._base.errors import InputError
from dajax._base.results.labels import labels_of
from dajax._base.types import Numbers
from dajax.plot.style import axes, finish, line_style, log_scale, named, signed_scale, with_unit
from dajax.plot.times import time_axis
from dajax.spaces.names import error_names, innovation_names
from dajax.studies import Budget, Study
from dajax.studies.comparison import Components, components_of, indices, length, pick, variance

Studies = Study | Mapping[str, Study]

_MOST_RUNS = 100
_MOST_NAMED = 3


def errors(
    study: Study,
    component: int | str = 0,
    ax: Axes | None = None,
    *,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """Draw one component of the error against the estimator's 3-sigma bounds.

    The grey lines are single runs, if the study kept any.

    Args:
        study: What `monte_carlo` gave.
        component: The index or the name of the state to draw.
        ax: The axes to draw on. A new figure's, when left out.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.

    Returns:
        The axes.
    """
    ax = axes(ax)
    names = components_of(study)
    times, clock = time_axis(ax, study)
    component = indices(component, names)[0]
    if study.kept is not None:
        runs = scale * pick(study.kept.error[:_MOST_RUNS], component)[..., 0]
        ax.plot(times, runs.T, color="0.55", linewidth=0.5, alpha=0.4)[0].set_label("runs")
    predicted = 3 * scale * pick(study.predicted_std, component)
    found = 3 * scale * pick(study.rmse, component)
    both = np.array([[1, -1]])
    ax.plot(times, predicted * both, color="C3")[0].set_label("3 sigma, predicted")
    ax.plot(times, found * both, "--", color="C0")[0].set_label("3 RMS, over the runs")
    signed_scale(ax, predicted)
    return finish(ax, clock, with_unit(f"error of {names[component]}", unit))


def rmse(
    studies: Studies,
    components: Components = slice(None),
    ax: Axes | None = None,
    *,
    bound: Numbers | None = None,
    scale: float = 1.0,
    unit: str = "",
) -> Axes:
    """Draw each estimator's root mean square (RMS) error and, dotted, what it predicts.

    Args:
        studies: A `Study`, or several by name, as from `compare`.
        components: The indices or the names of the states: one, several or a slice.
        ax: The axes to draw on. A new figure's, when left out.
        bound: What `cramer_rao` gives, `[T, n, n]`.
        scale: A factor for the values, to bring them to `unit`.
        unit: The unit to name on the axis.

    Returns:
        The axes.
    """
    ax = axes(ax)
    studies = named(studies, "RMS error")
    clock = "time"
    title = "RMS error"
    for index, (name, study) in enumerate(studies.items()):
        style = line_style(index, len(studies), len(study.times))
        times, clock = time_axis(ax, study)
        names = components_of(study)
        chosen = indices(components, names)
        if labels_of(study).states and len(chosen) <= _MOST_NAMED:
            title = f"RMS error of {', '.join(names[i] for i in chosen)}"
        ax.plot(times, scale * length(study.rmse, chosen), label=name, **style)
        predicted = scale * length(study.predicted_std, chosen)
        ax.plot(times, predicted, ":", color=style["color"], linewidth=1.2)
        if bound is not None and index == len(studies) - 1:
            lower = scale * np.sqrt(variance(np.asarray(bound), chosen))
            ax.plot(times, lower, "k--", linewidth=1, label="Cramér-Rao bound")
    ax.add_line(Line2D([], [], color="0.4", linestyle=":", label="own prediction"))
    log_scale(ax)
    return finish(ax, clock, with_unit(title, unit))


def nees(studies: Studies, ax: Axes | None = None, *, probability: float = 0.95) -> Axes:
    """Draw the mean normalised estimation error squared (NEES), and its chi-square band.

    Args:
        studies: A `Study`, or several by name, as from `compare`.
        ax: The axes to draw on. A new figure's, when left out.
        probability: The chance that a consistent estimator lies in the band.

    Returns:
        The axes.
    """
    return _consistency(studies, "nees", axes(ax), probability)


def nis(studies: Studies, ax: Axes | None = None, *, probability: float = 0.95) -> Axes:
    """Draw the mean normalised innovation squared (NIS), and its chi-square band.

    Args:
        studies: A `Study`, or several by name, as from `compare`.
        ax: The axes to draw on. A new figure's, when left out.
        probability: The chance that a consistent estimator lies in the band.

    Returns:
        The axes.
    """
    return _consistency(studies, "nis", axes(ax), probability)


def _consistency(studies: Studies, statistic: str, ax: Axes, probability: float) -> Axes:
    """Draw each study's "nees" or "nis", and the band of the study with the fewest failures."""
    studies = named(studies, statistic.upper())
    for index, (name, study) in enumerate(studies.items()):
        style = line_style(index, len(studies), len(study.times))
        values = study.nees if statistic == "nees" else study.nis
        ax.plot(time_axis(ax, study)[0], values, label=name, **style)
    reference = min(studies.values(), key=lambda study: study.failed)
    bounds = reference.nees_bounds if statistic == "nees" else reference.nis_bounds
    low, high = bounds(probability)
    label = f"{100 * probability:g}% bounds"
    times, clock = time_axis(ax, reference)
    ax.fill_between(times, low, high, color="0.8", edgecolor="0.5", label=label)
    top = np.nanmax(high, initial=0)
    if ax.dataLim.ymax > 5 * top > 0:  # a linear axis would squash the band
        _magnify(ax, round(float(top + np.nanmax(low)) / 2) or 1)
    return finish(ax, clock, f"mean {statistic.upper()}")


def _magnify(ax: Axes, centre: int) -> None:
    """Set a vertical scale that is fine near `centre`, and still has room for a million."""

    def forward(y: Any) -> Any:
        return np.arcsinh(4 * np.log(np.maximum(y, 1e-300) / centre))

    def inverse(height: Any) -> Any:
        return centre * np.exp(np.minimum(np.sinh(height) / 4, 700))

    low = max(ax.dataLim.ymin, 1e-9)
    high = ax.dataLim.ymax
    ax.set_yscale("function", functions=(forward, inverse))
    ax.set_ylim(inverse(forward(low) - 0.2), inverse(forward(high) + 0.2))
    ticks = [centre * ratio for ratio in (0.5, 1, 1.5, 3)] + [1e-4, 0.1, 1e2, 1e4, 1e8, 1e16]
    ticks = [tick for tick in sorted(ticks) if ax.get_ylim()[0] <= tick <= ax.get_ylim()[1]]
    ax.set_yticks(ticks, [f"{tick:.3g}".replace("e+0", "e").replace("e+", "e") for tick in ticks])


def budget(
    budget: Budget,
    components: Components = slice(None),
    ax: Axes | None = None,
    *,
    sensors: Sequence[str] | None = None,
) -> Axes:
    """Draw each source's share of the variance.

    Args:
        budget: What `error_budget` gave.
        components: The indices or the names of the states: one, several or a slice.
        ax: The axes to draw on. A new figure's, when left out.
        sensors: A name for each sensor. By default, the `names` of the model's sensor.

    Returns:
        The axes.
    """
    labels = labels_of(budget)
    count = len(budget.sensors)
    own = labels.quantities and innovation_names(labels, count)
    sensors = sensors or own or [f"sensor {index}" for index in range(count)]
    components = indices(components, error_names(labels, budget.prior.shape[-1]))
    if len(sensors) != len(budget.sensors):
        raise InputError(f"`sensors` must give {len(budget.sensors)} names, not {len(sensors)}.")
    sources = np.concatenate([[budget.prior, budget.process], budget.sensors])
    # A sensor whose noise is correlated with another's can have a small negative share.
    variances = np.maximum(variance(sources, components), 0)
    ax = axes(ax)
    total = variances.sum(axis=0)
    shares = 100 * variances / np.where(total > 0, total, 1.0)
    names = ["prior", "process noise", *sensors]
    times, clock = time_axis(ax, budget)
    ax.stackplot(times, shares, labels=names, alpha=0.85)
    ax.set_ylim(0, 100)
    ax.margins(x=0)
    return finish(ax, clock, "share of the variance (%)")
