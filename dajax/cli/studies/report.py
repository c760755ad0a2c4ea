"""The tables, series and figures of a study."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import dajax
from dajax import plot
from dajax._base.results.labels import labels_of
from dajax.cli.config.model import Quantity
from dajax.cli.output.folder import Output
from dajax.cli.output.terminal import print_table
from dajax.plot.style import with_unit
from dajax.studies import Study
from dajax.studies.comparison import components_of, length, variance

Studies = Mapping[str, Study]
Shown = Mapping[str, Quantity]

_ORDERS = (2, 3, 4)
_MOST_COLUMNS = 3


def report(studies: Studies, bound: Any, shown: Shown, output: Output) -> dict[str, Any]:
    """Print, draw and write the comparison, and return its statistics at the last row.

    `bound` is the Cramér-Rao bound, if there is one, and `shown` the quantities to report.
    """
    series = {label: _series(study, shown) for label, study in studies.items()}
    bounds = {}
    if bound is not None:
        bounds = {name: q.scale * np.sqrt(variance(bound, q.states)) for name, q in shown.items()}
    _print_comparison(studies, series, bounds, shown)
    first = next(iter(studies.values()))
    if labels_of(first).states:
        _print_states(studies, components_of(first))

    times = np.asarray(first.times)
    columns = {
        "estimator": np.repeat(list(studies), len(times)),
        "time": np.tile(times, len(studies)),
    }
    for key in next(iter(series.values())):
        columns[key] = np.concatenate([one[key] for one in series.values()])
    for name, values in bounds.items():
        columns[column(name, "bound", shown[name])] = np.tile(values, len(studies))
    output.csv("statistics.csv", columns)
    output.figure("errors.png", _errors_figure(studies, shown))
    output.figure("comparison.png", _comparison_figure(studies, bound, shown))
    return {
        "names": list(components_of(first)),
        "estimators": {label: _final(study, series[label]) for label, study in studies.items()},
        "bound": {column(name, "bound", shown[name]): x[-1] for name, x in bounds.items()},
    }


def column(name: str, statistic: str, quantity: Quantity) -> str:
    """The name of a statistic's column. It ends in its unit, as in `velocity_rmse_m_s`."""
    return re.sub(r"\W+", "_", f"{name} {statistic} {quantity.unit}".strip())


def _series(study: Study, shown: Shown) -> dict[str, np.ndarray]:
    """A study's columns of statistics.csv, each with a value for every row."""
    statistics = {"rmse": study.rmse, "predicted_std": study.predicted_std, "bias": study.bias}
    series = {
        column(name, statistic, quantity): quantity.scale * length(values, quantity.states)
        for name, quantity in shown.items()
        for statistic, values in statistics.items()
    }
    for name, values, (low, high) in (
        ("nees", study.nees, study.nees_bounds()),
        ("nis", study.nis, study.nis_bounds()),
    ):
        series |= {name: np.asarray(values), f"{name}_low": low, f"{name}_high": high}
    return series


def _final(study: Study, series: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """A study's entry in the summary: its failures, and its statistics at the last row."""
    by_state = {
        "rmse": study.rmse,
        "predicted_std": study.predicted_std,
        "bias": study.bias,
        **{f"central_{k}": study.central(k) for k in _ORDERS},
        **{f"predicted_central_{k}": study.predicted_central(k) for k in _ORDERS},
    }
    return {
        "failed": study.failed,
        "inconsistent": study.inconsistent,
        "failures": {status.name.lower(): count for status, count in study.failures.items()},
        **{key: np.asarray(values)[-1] for key, values in {**series, **by_state}.items()},
    }


def _print_comparison(
    studies: Studies, series: Mapping[str, Any], bounds: Mapping[str, Any], shown: Shown
) -> None:
    """Print a line for each estimator, and one for the Cramér-Rao bound if there is one."""
    least_failed = min(studies.values(), key=lambda study: study.failed)
    header = [""]
    rows = [[label] for label in [*studies, *(["Cramér-Rao"] if bounds else [])]]

    def add(title: str, cells: Sequence[Any], bound: Any = None) -> None:
        header.append(title)
        for row, cell in zip(rows, [*cells, bound], strict=False):
            row.append(cell)

    def last(key: str) -> list[float]:
        return [one[key][-1] for one in series.values()]

    for index, (name, quantity) in enumerate(shown.items()):
        title = f"{name}\n{with_unit('RMS', quantity.unit)}"
        add(title, last(column(name, "rmse", quantity)), bounds[name][-1] if bounds else None)
        if index == 0:
            add("its own\nsigma", last(column(name, "predicted_std", quantity)))
    add("NEES", last("nees"))
    add("NIS", last("nis"))
    add("failed", [study.failed for study in studies.values()])
    low, high = least_failed.nees_bounds()[:, -1]
    print_table(
        f"After {len(least_failed.times)} rows, over {least_failed.runs} runs "
        f"(a consistent NEES is {low:.3g} to {high:.3g}, 95% of the time)",
        header,
        rows,
    )


def _print_states(studies: Studies, names: Sequence[str]) -> None:
    errors = (np.asarray(study.rmse)[-1].tolist() for study in studies.values())
    print_table(
        "The final RMS error of each state", ["", *studies], zip(names, *errors, strict=True)
    )


def print_moments(studies: Studies) -> None:
    """Print the final error's moments beside each estimator's own, as roots in the state's unit."""

    def root(moments: Any, k: int) -> np.ndarray:
        last = np.asarray(moments)[-1]
        return np.sign(last) * np.abs(last) ** (1 / k)

    rows = []
    for label, study in studies.items():
        kinds = (study.central, study.predicted_central)
        roots = np.array([root(moments(k), k) for k in _ORDERS for moments in kinds])
        names = components_of(study) if labels_of(study).named else range(roots.shape[1])
        rows += [(label, name, *cells) for name, cells in zip(names, roots.T, strict=True)]
    header = [f"k = {k}\n{kind}" for k in _ORDERS for kind in ("sample", "own")]
    print_table("The k-th root of the final error's k-th central moment", ("", "x", *header), rows)


def report_budget(
    scenario: dajax.Scenario, sensors: Sequence[str], shown: Shown, output: Output
) -> dict[str, Any]:
    """Print and draw the error budget, and return each source's final standard deviations."""
    budget = dajax.error_budget(scenario)
    sources = {"prior": budget.prior, "process noise": budget.process}
    sources |= zip(sensors, budget.sensors, strict=True)
    parts = {
        source: {
            column(name, "std", q): q.scale * np.sqrt(max(variance(cov, q.states)[-1], 0))
            for name, q in shown.items()
        }
        for source, cov in {**sources, "root sum of squares": budget.total}.items()
    }
    print_table(
        "What each source of error leaves in the final bound",
        ["", *(with_unit(name, quantity.unit) for name, quantity in shown.items())],
        [(source, *values.values()) for source, values in parts.items()],
    )
    figure = Figure(figsize=(5.5 * len(shown), 4), layout="constrained")
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for ax, (name, quantity) in zip(panels, shown.items(), strict=True):
        plot.budget(budget, quantity.states, ax, sensors=sensors).set_title(name)
    output.figure("budget.png", figure)
    return parts


def share_legend(figure: Figure) -> None:
    """Move the first axes' legend below the figure, and drop the others."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    for ax in figure.axes:
        legend = ax.get_legend()
        if legend:
            legend.remove()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4))


def _errors_figure(studies: Studies, shown: Shown) -> Figure:
    """Draw the errors, with a row of axes for each estimator and a column for the first states."""
    states = [(state, quantity) for quantity in shown.values() for state in quantity.states]
    states = states[:_MOST_COLUMNS]
    figure = Figure(figsize=(4 + 3 * len(states), 1 + 2.6 * len(studies)), layout="constrained")
    grid = figure.subplots(len(studies), len(states), squeeze=False, sharex=True)
    for row, (label, study) in zip(grid, studies.items(), strict=True):
        for ax, (state, quantity) in zip(row, states, strict=True):
            plot.errors(study, state, ax, scale=quantity.scale, unit=quantity.unit)
            ax.set_title(label, fontsize="medium")
            ax.set_xlabel("time" if label == list(studies)[-1] else "")
    share_legend(figure)
    return figure


def _comparison_figure(studies: Studies, bound: Any, shown: Shown) -> Figure:
    """Draw each quantity's RMS error in two columns, and the NEES and the NIS below them."""
    rows = 1 + (len(shown) + 1) // 2
    figure = Figure(figsize=(11, 1 + 3.6 * rows), layout="constrained")
    for index, (name, q) in enumerate(shown.items(), 1):
        alone = index == len(shown) and index % 2
        ax = figure.add_subplot(rows, 2, (index, index + 1) if alone else index)
        plot.rmse(studies, q.states, ax, bound=bound, scale=q.scale, unit=q.unit).set_title(name)
    for index, draw in enumerate((plot.nees, plot.nis), 2 * rows - 1):
        draw(studies, figure.add_subplot(rows, 2, index)).set_title("grey: 95% if consistent")
    share_legend(figure)
    return figure
