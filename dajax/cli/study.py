"""The kind "study": estimators compared over the same Monte Carlo runs."""

import contextlib
import os
import re
from collections.abc import Sequence
from typing import Annotated, Any

import jax
from pydantic import Field

import dajax
from dajax._base.errors import InputError, NumericalError
from dajax.cli import study_report
from dajax.cli.config import Config, ConfigPath, OneOrMore
from dajax.cli.estimators import Estimator
from dajax.cli.model_settings import Count, Quantity, inside, quantities
from dajax.cli.output import Output
from dajax.cli.scenario_settings import ScenarioTables, build_scenario
from dajax.cli.terminal import warn
from dajax.studies.monte_carlo import compile_studies

_RUNS_DRAWN = 50


class Settings(ScenarioTables, Config):
    estimators: Annotated[list[Estimator], OneOrMore, Field(min_length=1)]
    runs: Count = 100
    report: dict[str, Quantity] = Field(default_factory=dict)
    moments: bool = False
    budget: bool = False
    checkpoint: ConfigPath | None = None


def run(settings: Settings, output: Output) -> dict[str, Any]:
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
        studies[label] = study = dajax.monte_carlo(
            estimator, scenario, settings.runs, key, keep=_RUNS_DRAWN, checkpoint=file
        )
        for status, count in study.failures.items():
            warn(f"{label}: {count} of {study.runs} runs failed and are left out: {status.advice}")
    if all(study.failed == study.runs for study in studies.values()):
        raise NumericalError("every run failed")

    summary = study_report.report(studies, bound, shown, output)
    if settings.moments:
        study_report.print_moments(studies)
    if settings.budget:
        sensors = settings.sensor.labels(scenario.model.sensor.size)
        summary["budget"] = study_report.report_budget(scenario, sensors, shown, output)
    return {"runs": settings.runs, **summary}


def _bound(scenario: dajax.Scenario) -> jax.Array | None:
    try:
        return dajax.cramer_rao(scenario)
    except dajax.DajaxError as error:
        warn(f"no Cramér-Rao bound. {str(error).partition(' Pass throw')[0]}")
        return None


def prepare(settings: Settings) -> tuple[dajax.Scenario, dict[str, Any], jax.Array]:
    """The scenario, the estimators by name, and the key of the runs."""
    scenario, key = build_scenario(settings, settings.seed), jax.random.key(settings.seed)
    reference = scenario.true_mean[: len(scenario.prior.mean)]
    own_key = jax.random.fold_in(key, 2**32 - 2)  # beyond the index of any run
    with inside("estimators"):
        built = [one.build(reference=reference, key=own_key) for one in settings.estimators]
        return scenario, dict(zip(labels(settings.estimators), built, strict=True)), key


def use_every_core() -> None:
    """Give JAX a CPU device for each core, unless it has started or was told how many."""
    told = "device_count" in os.environ.get("XLA_FLAGS", "") or "JAX_NUM_CPU_DEVICES" in os.environ
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    if not told:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores)


def labels(estimators: Sequence[Estimator]) -> list[str]:
    """Names that tell the estimators apart, by the options in which namesakes differ."""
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
