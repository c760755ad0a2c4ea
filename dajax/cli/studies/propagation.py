"""The job "propagation": a distribution propagated by Taylor maps, against integrated samples."""

from typing import Annotated, Any

import jax
import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

import dajax
from dajax import plot
from dajax._base.errors import InputError
from dajax._base.results.labels import Names
from dajax.cli.config.inputs import InputTable, note_held_ends
from dajax.cli.config.model import (
    Args,
    Count,
    DynamicsTable,
    Quantity,
    Spread,
    StateNames,
    TimesTable,
    build_args,
    check_names,
    inside,
    quantities,
)
from dajax.cli.config.schema import Config
from dajax.cli.output.folder import Output
from dajax.cli.output.terminal import print_table
from dajax.cli.studies import splitting
from dajax.cli.studies.report import share_legend
from dajax.cli.studies.splitting import Splitting
from dajax.io.schema import OneOrMore
from dajax.studies.comparison import length, variance
from dajax.studies.quadrature import expectation_points

_MOST_NUMBERS = 10**8


class PropagationSettings(Config):
    """The keys of a propagation."""

    dynamics: DynamicsTable
    args: Args = Field(default_factory=dict)
    inputs: dict[str, InputTable] = Field(default_factory=dict)
    names: StateNames = None
    prior: Spread
    times: TimesTable
    orders: Annotated[list[Count], OneOrMore, Field(min_length=1)] = Field([1, 2, 3, 4])
    samples: Annotated[int, Field(ge=2, le=10**6)] = 2000
    quadrature_points: Annotated[int, Field(ge=0, le=10**7)] = 20_000
    splitting: Splitting | None = None
    report: dict[str, Quantity] = Field(default_factory=dict)


def run(settings: PropagationSettings, output: Output) -> dict[str, Any]:
    """Compare the mean and the spread that each order predicts with the true ones."""
    with inside("prior"):
        prior = settings.prior.build()
    args = build_args(settings.args, settings.inputs)
    t0 = settings.times.start
    times = settings.times.build()
    note_held_ends(args, min(t0, times.min()), max(t0, times.max()))
    ode = settings.dynamics.build(prior.mean, args)
    if not isinstance(ode, dajax.ODE) or ode.noise is not None or ode.diffusion is not None:
        raise InputError("in 'dynamics': a propagation needs a `field`, and takes no noise")
    names = check_names(settings.names, len(prior.mean))
    shown = quantities(settings.report, len(prior.mean))

    samples = prior.sample(jax.random.key(settings.seed), settings.samples)
    # The true moments come from a quadrature rule if one is affordable, or else from the samples.
    rule = expectation_points(prior, settings.quadrature_points)
    if rule is None:
        rule = (f"{settings.samples} samples", samples, np.full(len(samples), 1 / len(samples)))
    method, points, weights = rule
    if (len(samples) + len(points)) * len(times) * len(prior.mean) > _MOST_NUMBERS:
        raise InputError("too much to hold: lower `samples` or `quadrature_points`, or the times")
    paths = dajax.flow(ode, np.concatenate([samples, points]), t0, times, 0, args).constant
    samples_by_time, nodes = np.split(np.swapaxes(paths, 0, 1), [len(samples)], axis=1)
    truths = [dajax.Discrete(carried, weights) for carried in nodes]
    maps = dajax.flow(ode, prior.mean, t0, times, max(settings.orders), args)
    at_each_time = [jax.tree.map(lambda x, row=row: x[row], maps) for row in range(len(times))]
    predictions = {
        f"order {order}": [dajax.propagate(m.truncate(order), prior, 2) for m in at_each_time]
        for order in sorted(set(settings.orders))
    }

    summary = _report(times, truths, predictions, shown, method, output)
    view = _plane(next(iter(shown.values())), len(prior.mean))
    if len(prior.mean) > 1:
        output.figure("cloud.png", _figure(times, samples_by_time, predictions, view, names))
    if settings.splitting:
        key = jax.random.fold_in(jax.random.key(settings.seed), 1)
        summary["splitting"] = splitting.run(
            settings.splitting, ode, args, prior, (t0, times[-1]), view, names, key, output
        )
    return summary


def _plane(quantity: Quantity, size: int) -> Quantity:
    """Choose two states to draw: the quantity's first two, or its only one and the next."""
    if len(quantity.states) > 1:
        return quantity.model_copy(update={"states": quantity.states[:2]})
    return Quantity(states=sorted([quantity.states[0], (quantity.states[0] + 1) % size]))


def _report(
    times: np.ndarray,
    truths: list[Any],
    predictions: dict[str, list[Any]],
    shown: dict[str, Quantity],
    method: str,
    output: Output,
) -> dict[str, Any]:
    """Print and write the percentage errors of each prediction, and return the summary."""

    def stacked(distributions: list[Any]) -> dict[str, np.ndarray]:
        return {key: np.array([getattr(d, key) for d in distributions]) for key in ("mean", "cov")}

    truth = stacked(truths)
    columns = {"time": times}
    results: dict[str, Any] = {label: stacked(each) for label, each in predictions.items()}
    for name, quantity in shown.items():
        states = quantity.states
        for result in results.values():
            with np.errstate(divide="ignore", invalid="ignore"):
                miss = length(result["mean"] - truth["mean"], states)
                miss = miss / length(truth["mean"], states)
                spread = np.sqrt(variance(result["cov"], states) / variance(truth["cov"], states))
            result[f"{name}_mean_error_percent"] = 100 * miss
            result[f"{name}_std_error_percent"] = 100 * (spread - 1)
        for statistic, words in (("mean", "mean"), ("std", "standard deviation")):
            key = f"{name}_{statistic}_error_percent"
            errors = {label: result[key] for label, result in results.items()}
            print_table(
                f"Error of the {name}'s {words} in percent, against {method}",
                ["time", *errors],
                zip(times, *errors.values(), strict=True),
            )
            columns |= {f"{label.replace(' ', '_')}_{key}": x for label, x in errors.items()}
    output.csv("errors.csv", columns)
    return {"times": times, "truth": {"method": method, **truth}, "predictions": results}


def _figure(
    times: np.ndarray,
    samples_by_time: Any,
    predictions: dict[str, list[Any]],
    view: Quantity,
    names: Names | None,
) -> Figure:
    """Draw the samples and the predictions at the last time, and at up to three before it."""
    rows = np.unique(np.linspace(len(times) - 1, 0, min(len(times), 4)).round().astype(int))
    shape = (len(rows) + 1) // 2, min(len(rows), 2)
    figure = Figure(figsize=(2 + 4.5 * shape[1], 1 + 4 * shape[0]), layout="constrained")
    for index, row in enumerate(rows, 1):
        now = {label: each[row] for label, each in predictions.items()}
        ax = figure.add_subplot(*shape, index, title=f"t = {times[row]:.4g}")
        samples = samples_by_time[row]
        plot.cloud(samples, now, view.states, ax, scale=view.scale, unit=view.unit, names=names)
    figure.suptitle("Integrated samples, and each map's mean and 3-sigma ellipse")
    share_legend(figure)
    return figure
