"""The job "study": estimators compared over the same Monte Carlo runs."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

import jax
from pydantic import Field

import dajax
from dajax._base.errors import InputError, NumericalError
from dajax._base.settings import use_every_core
from dajax.cli.config.model import Count, Quantity, inside, quantities
from dajax.cli.config.scenario import ScenarioTables, build_scenario, count_quantities
from dajax.cli.config.schema import Config
from dajax.cli.estimators import EstimatorChoice
from dajax.cli.output.folder import Output
from dajax.cli.output.terminal import warn
from dajax.cli.studies import report
from dajax.io.schema import ConfigPath, OneOrMore
from dajax.studies.monte_carlo import compile_studies

# How many single runs the figure of errors shows.
_RUNS_DRAWN = 50


class StudySettings(ScenarioTables, Config):
    """The keys of a study."""

    estimators: Annotated[list[EstimatorChoice], OneOrMore, Field(min_length=1)]
    runs: Count = 100
    report: dict[str, Quantity] = Field(default_factory=dict)
    moments: bool = False
    budget: bool = False
    checkpoint: ConfigPath | None = None


def run(settings: StudySettings, output: Output) -> dict[str, Any]:
    """Run the Monte Carlo study of each estimator, and report them side by side."""
    use_every_core()
    scenario, estimators, key = prepare(settings)
    shown = quantities(settings.report, len(scenario.prior.mean))
    bound = compile_studies(
        estimators.values(), scenario, settings.runs, key, meanwhile=lambda: _bound(scenario)
    )
    studies = {}
    for label, estimator in estimators.items():
        name = re.sub(r"\W+", "-", label.lower()).strip("-")
        file = settings.checkpoint and settings.checkpoint / f"{name}.npz"
        study = dajax.monte_carlo(
            estimator, scenario, settings.runs, key, keep=_RUNS_DRAWN, checkpoint=file
        )
        studies[label] = study
        for status, count in study.failures.items():
            warn(f"{label}: {count} of {study.runs} runs failed and are left out: {status.advice}")
        if study.inconsistent:
            warn(
                f"{label}: {study.inconsistent} of {study.runs} runs are inconsistent with their "
                "data, and stay in the statistics"
            )
    if all(study.failed == study.runs for study in studies.values()):
        raise NumericalError("every run failed")

    summary = report.report(studies, bound, shown, output)
    if settings.moments:
        report.print_moments(studies)
    if settings.budget:
        sensors = settings.sensor.labels(count_quantities(scenario.model, scenario.prior))
        summary["budget"] = report.report_budget(scenario, sensors, shown, output)
    return {"runs": settings.runs, **summary}


def _bound(scenario: dajax.Scenario) -> jax.Array | None:
    """The Cramér-Rao bound, or None and a note if the scenario has none."""
    try:
        return dajax.cramer_rao(scenario)
    except dajax.DajaxError as error:
        warn(f"no Cramér-Rao bound. {error.cause}")
        return None


def prepare(settings: StudySettings) -> tuple[dajax.Scenario, dict[str, Any], jax.Array]:
    """The scenario, the estimators by name, and the key of the runs."""
    scenario = build_scenario(settings, settings.seed)
    key = jax.random.key(settings.seed)
    reference = scenario.true_mean[: len(scenario.prior.mean)]
    own_key = jax.random.fold_in(key, 2**32 - 2)  # beyond the index of any run
    with inside("estimators"):
        built = [one.build(reference=reference, key=own_key) for one in settings.estimators]
        return scenario, dict(zip(labels(settings.estimators), built, strict=True)), key


def labels(estimators: Sequence[EstimatorChoice]) -> list[str]:
    """A distinct label for each estimator. Those of one name add the options that differ."""
    names = []
    for estimator in estimators:
        namesakes = [other for other in estimators if other.label == estimator.label]
        differences = ", ".join(
            f"{key}={str(value).lower()}"
            for key, value in estimator.options.items()
            if any(other.options[key] != value for other in namesakes)
        )
        names.append(f"{estimator.label} ({differences})" if differences else estimator.label)
        if names[-1] in names[:-1]:
            raise InputError(f"{names[-1]} is given twice")
    return names
