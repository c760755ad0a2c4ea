"""The job "sample-size": a batch fit to more and more of the same simulated rows."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from dajax import plot
from dajax._base.errors import InputError, Status, has_failed, raise_on_failure
from dajax.cli.config.model import Count, Quantity, inside, quantities
from dajax.cli.config.scenario import ScenarioTables, build_scenario
from dajax.cli.config.schema import Config
from dajax.cli.estimators import MethodChoice
from dajax.cli.output.folder import Output
from dajax.cli.output.terminal import print_table
from dajax.cli.studies.report import column
from dajax.io.schema import OneOrMore
from dajax.plot.fits import root_mean_square
from dajax.plot.style import with_unit
from dajax.studies.comparison import length
from dajax.studies.sample_size import fit_first_rows


class SampleSizeSettings(ScenarioTables, Config):
    """The keys of a study of sample size. `sizes` are the numbers of rows to fit."""

    method: MethodChoice = Field("variational", validate_default=True)  # pyright: ignore
    sizes: Annotated[list[Count], OneOrMore, Field(min_length=1)]
    runs: Count = 20
    use_prior: bool = False
    report: dict[str, Quantity] = Field(default_factory=dict)


def run(settings: SampleSizeSettings, output: Output) -> dict[str, Any]:
    """Report the fit's actual and predicted errors for each number of rows."""
    scenario = build_scenario(settings, settings.seed)
    sizes = sorted(set(settings.sizes))
    if sizes[-1] > len(scenario.times):
        raise InputError(
            f"'sizes' goes up to {sizes[-1]}, but [times] has {len(scenario.times)} rows"
        )
    with inside("method"):
        method = settings.method.build()
    key = jax.random.key(settings.seed)
    fits = fit_first_rows(method, scenario, sizes, settings.runs, key, settings.use_prior)
    errors, stds, iterations, status, first = fits
    if has_failed(status).all():
        raise_on_failure(jnp.asarray(status), "The fit")

    shown = quantities(settings.report, errors.shape[-1])
    series = {"rows": np.array(sizes)}
    header = ["rows"]
    for name, quantity in shown.items():
        header += [f"{name}\n{with_unit('RMS', quantity.unit)}", "its own\nsigma"]
        for statistic, values in (("rmse", errors), ("predicted_std", stds)):
            lengths = quantity.scale * length(values, quantity.states)
            series[column(name, statistic, quantity)] = root_mean_square(lengths)
    series["iterations"] = iterations.mean(axis=1)
    series["failed"] = has_failed(status).sum(axis=1)
    series["inconsistent"] = (status == Status.INCONSISTENT).sum(axis=1)
    header += ["iterations", "failed", "incon-\nsistent"]
    title = f"{settings.method.label}, {settings.runs} runs"
    print_table(title, header, zip(*(x.tolist() for x in series.values()), strict=True))
    output.csv("statistics.csv", series)

    figure, panels = _panels(shown)
    for ax, q in panels:
        plot.sample_size(series["rows"], errors, stds, q.states, ax, scale=q.scale, unit=q.unit)
    output.figure("sample-size.png", figure)
    if first.costate is not None and not has_failed(first.status):
        figure, panels = _panels(shown)
        for ax, quantity in panels:
            plot.costate(first, quantity.states, ax)
        output.figure("costate.png", figure)
    return {"runs": settings.runs, **series}


def _panels(shown: dict[str, Quantity]) -> tuple[Figure, list[tuple[Any, Quantity]]]:
    """A figure with one pair of axes for each quantity, and those axes with their quantities."""
    figure = Figure(figsize=(5.5 * len(shown), 4), layout="constrained")
    panels = [figure.add_subplot(1, len(shown), i, title=name) for i, name in enumerate(shown, 1)]
    return figure, list(zip(panels, shown.values(), strict=True))
