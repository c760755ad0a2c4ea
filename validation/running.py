"""Running the configs' studies, so that those which can share a compiled program do."""

import concurrent.futures
import functools
import multiprocessing
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import dajax as dj
from dajax._base.errors import has_failed
from dajax.cli.config.schema import read_table
from dajax.cli.studies import study
from dajax.io.schema import validate
from validation import reference

CONFIGS = Path(__file__).parents[1] / "configs"
BOUND = "bound"

_ORBIT_ROWS = 48
# Started first, so that no core is left waiting for them at the end.
_SLOWEST = ("particle", "damap", "hodakf")

Job = tuple[str, str]


class Outcome(NamedTuple):
    """Of the runs that did not fail: `[runs, T]` each, and the last row's moments, `[3]` each.

    The bound has a `scatter`, `[T]`: the standard deviation over the mean of the squared position
    error, were that Gaussian with the bound's covariance.
    """

    square_error: np.ndarray
    nees: np.ndarray
    failed: int = 0
    moments: Any = None
    predicted_moments: Any = None
    scatter: Any = None


def run_all(configs: Iterable[str], share: float, workers: int) -> dict[Job, Outcome]:
    """The outcome of each config's estimators and of its bound, from `workers` processes."""
    groups: dict[str, list[Job]] = {}
    for config in configs:
        estimators = _settings(config).estimators
        for label, estimator in zip(study.labels(estimators), estimators, strict=True):
            groups.setdefault(repr(estimator), []).append((config, label))
        groups.setdefault(BOUND, []).append((config, BOUND))
    order = sorted(groups, key=lambda name: [slow not in name for slow in _SLOWEST])
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(workers, context) as pool:
        results = pool.map(_run_group, [groups[name] for name in order], [share] * len(order))
        return {job: outcome for result in results for job, outcome in result.items()}


def _settings(config: str) -> study.StudySettings:
    path = CONFIGS / f"{config}.toml"
    return validate(study.StudySettings, read_table(path) | {"out": "unused"}, path)


def _run_group(jobs: Sequence[Job], share: float) -> dict[Job, Outcome]:
    jax.config.update("jax_enable_x64", True)
    outcomes = {}
    for job in jobs:
        start = time.process_time()
        outcomes[job] = _run(*job, share)
        print(
            f"{job[0]}, {job[1]}: {time.process_time() - start:.0f} s", file=sys.stderr, flush=True
        )
    return outcomes


@functools.cache
def prepare(config: str) -> tuple[Any, ...]:
    """The scenario, the estimators by label, the key, and what counts as the position."""
    settings = _settings(config)
    scenario, estimators, key = study.prepare(settings)
    if config.startswith("orbit"):
        scenario = _padded(scenario, _ORBIT_ROWS)
    return scenario, estimators, key, settings.report.get("position")


def _padded(scenario: dj.Scenario, rows: int) -> dj.Scenario:
    """With empty rows at the last time, which change nothing but the shapes."""
    extra = (0, rows - len(scenario.times))
    times = np.pad(scenario.times, extra, mode="edge")
    measured = np.pad(scenario.measured, (extra, (0, 0)))
    model, prior, truth = scenario.model, scenario.prior, scenario.truth
    return dj.Scenario(model, prior, times, scenario.t0, truth, measured=measured)


def _run(config: str, label: str, share: float) -> Outcome:
    scenario, estimators, key, position = prepare(config)
    states, scale = (position.states, position.scale) if position else ([0], 1.0)
    if label == BOUND:
        covs = np.asarray(dj.cramer_rao(scenario))[:, states][:, :, states]
        variance = np.trace(covs, axis1=1, axis2=2)
        scatter = np.sqrt(2 * np.sum(covs**2, axis=(1, 2))) / variance
        return Outcome(scale**2 * variance[None], np.zeros(0), scatter=scatter)
    runs = reference.own_runs(config, label, share)
    result = dj.monte_carlo(estimators[label], scenario, runs, key, keep=True, progress=False)
    assert result.kept is not None
    good = ~has_failed(np.asarray(result.kept.status))
    errors = scale * np.asarray(result.kept.error)[good][..., states]
    moments = [
        np.array([np.asarray(central(k))[-1, 0] for k in (2, 3, 4)])
        for central in (result.central, result.predicted_central)
    ]
    nees = np.asarray(result.kept.nees)[good]
    return Outcome((errors**2).sum(axis=-1), nees, result.failed, *moments)
