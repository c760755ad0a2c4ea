"""Runs the studies, prints their table, and exits with 1 if a check fails."""

import argparse
import math
import os
import sys
from collections.abc import Iterator, Mapping

import numpy as np
import scipy.stats

from validation import reference as ref
from validation.running import BOUND, Job, Outcome, run_all
from validation.statistics import STANDARD_ERRORS, counts_below, mean_agrees, most_events

CONFIGS = [
    "orbit-range-angles",
    "orbit-angles-only",
    "orbit-12",
    "orbit-4",
    "orbit-particle",
    "orbit-skewed",
    "halo",
    "halo-angles",
    "scalar",
]
STATES = 6

Outcomes = Mapping[Job, Outcome]
Check = tuple[str, bool]


def rms(outcome: Outcome, step: int = 0) -> float:
    """After `step`, or after the last one."""
    return (
        math.sqrt(outcome.square_error[:, step - 1].mean())
        if outcome.square_error.size
        else math.nan
    )


def against_the_table(outcomes: Outcomes) -> Iterator[Check]:
    for row in ref.ROWS:
        if (bound := outcomes.get((row.config, BOUND))) is None:
            continue
        step = row.step - 1
        if row.bound:
            words = f"{row.config}: bound {rms(bound, row.step):.4g} m against {row.bound}"
            yield words, mean_agrees(bound.square_error[:, step], row.bound, 1, 0.0, 0.5)
        for label, entry in row.entries.items():
            if (outcome := outcomes.get((row.config, label))) is None:
                continue
            squares, nees = outcome.square_error[:, step], outcome.nees[:, step]
            if quantiles := ref.QUANTILES.get((row.config, row.step, label)):
                checks = by_quantiles(squares, nees, outcome.failed, quantiles)
            elif (row.config, row.step, label) in ref.MEAN_ONLY:
                checks = by_inequalities(squares, nees, entry, label != ref.PUBLISHED)
            else:
                runs = ref.runs(row.config, label)
                checks = by_means(squares, nees, entry, runs, bound.scatter[step])
            for words, passed in checks:
                yield f"{row.config}, step {row.step}, {label}: {words}", passed


def by_means(
    squares: np.ndarray, nees: np.ndarray, entry: str, runs: int, scatter: float
) -> Iterator[Check]:
    """For a filter on the bound, whose errors are Gaussian and whose NEES is chi-square."""
    error, _, mean_nees = entry.partition(" ")
    words = f"{math.sqrt(squares.mean()):.4g} m against {error}"
    yield words, mean_agrees(squares, error, runs, scatter, 0.5)
    if mean_nees:
        words = f"NEES {nees.mean():.3g} against {mean_nees}"
        yield words, mean_agrees(nees, mean_nees, runs, math.sqrt(2 / STATES))


def by_quantiles(
    squares: np.ndarray, nees: np.ndarray, failed: int, quantiles: ref.Quantiles
) -> Iterator[Check]:
    """For heavy tails, where a mean rests on a few runs. A failed run is above every quantile."""
    statistics = (("m", np.sqrt(squares), quantiles.error), ("in NEES", nees, quantiles.nees))
    for unit, samples, figures in statistics:
        for level, figure in zip(ref.LEVELS, figures, strict=True):
            count, rank = np.count_nonzero(samples < figure), ref.rank(level, quantiles.runs)
            low, high = counts_below(len(samples) + failed, rank, quantiles.runs)
            yield f"{count} runs under {figure} {unit}, in [{low}, {high}]", low <= count <= high


def by_inequalities(
    squares: np.ndarray, nees: np.ndarray, entry: str, consistent: bool
) -> Iterator[Check]:
    """For heavy tails with only a mean to go by: Markov's inequality, and chi-square's median."""
    error, mean_nees = map(float, entry.split())
    for name, samples, mean in (("squared error", squares, error**2), ("NEES", nees, mean_nees)):
        count, most = np.count_nonzero(samples > 10 * mean), most_events(len(samples), 0.1)
        yield f"{count} runs over ten times the mean {name}, at most {most}", count <= most
    count = np.count_nonzero(nees > scipy.stats.chi2(STATES).median())
    most = most_events(len(nees), 0.5)
    central = len(nees) - most <= count <= most
    yield (
        f"{count} of {len(nees)} runs over the median NEES",
        central if consistent else count > most,
    )


def against_limits(outcomes: Outcomes) -> Iterator[Check]:
    def within(job: Job, what: str, value: float, low: float, high: float) -> Check:
        return f"{', '.join(job)}: {what} {value:.4g} in [{low}, {high}]", low <= value <= high

    for job, outcome in outcomes.items():
        config, label = job
        if label == BOUND or config == "scalar":
            continue
        ratio = rms(outcome) / rms(outcomes[config, BOUND])
        if label not in (ref.EKF, ref.PUBLISHED):
            yield within(job, "failed runs", outcome.failed, 0, 0)
        if label in (ref.HODAKF_2, ref.HODAKF_4) and config == "orbit-range-angles":
            yield within(job, "metres after step 1", rms(outcome, 1), 0, 30)
        if label in (ref.HODAKF_2, ref.HODAKF_4) and config == "orbit-skewed":
            yield within(job, "metres after step 3", rms(outcome, 3), 0, 8)
        if label in (ref.DAMAP, ref.IEKF) and config == "orbit-4":
            yield within(job, "error over the bound", ratio, 0.9, 1.1)
        if job == ("orbit-4", ref.PUBLISHED):
            yield (
                f"{config}, {label}: diverges",
                outcome.failed > len(outcome.nees) / 10 or not ratio < 100,
            )
        if label in (ref.HNEKF, ref.HAEKF) and config == "halo":
            yield within(job, "metres", rms(outcome), 0, 4)
        if label in (ref.HNEKF, ref.HAEKF) and config.startswith("halo"):
            nees = outcome.nees[:, ref.HALO_RESOLVED - 1].mean()
            yield within(job, f"NEES at step {ref.HALO_RESOLVED}", nees, 5, 7.5)
        if label == ref.PARTICLE or (config == "halo-angles" and label != ref.EKF):
            yield within(job, "error over the bound", ratio, 0.75, 1.25)
        if label == ref.PARTICLE:
            yield within(job, "NEES", outcome.nees[:, -1].mean(), 5, 7.5)


def against_scalar_moments(outcomes: Outcomes) -> Iterator[Check]:
    for label, (roots, scatters) in ref.SCALAR.items():
        if (outcome := outcomes.get(("scalar", label))) is None:
            continue
        for i, k in enumerate((2, 3, 4)):
            where, root = f"scalar, {label}, moment {k}", roots[i]
            own, sample = outcome.predicted_moments[i] ** (1 / k), outcome.moments[i]
            yield f"{where}: root {own:.6f} against {root}", abs(own - root) < 1e-4
            allowed = STANDARD_ERRORS * scatters[i] / math.sqrt(len(outcome.nees))
            words = f"{where}: {sample:.4g} over the runs against {root**k:.4g}"
            yield words, abs(sample - root**k) < allowed


def print_table(outcomes: Outcomes, configs: list[str]) -> None:
    def cell(outcome: Outcome, step: int) -> str:
        nees = ""
        if outcome.nees.size:
            samples = outcome.nees[:, step - 1]
            nees = f" [{samples.mean():.3g}, {np.median(samples):.3g}]"
        lost = f", {outcome.failed} failed" if outcome.failed else ""
        return f"{rms(outcome, step):.3g}{nees}{lost}"

    print("RMS position error in metres [mean NEES, median NEES]\n")
    print("| config | estimator | at the end | early | at step |\n|---|---|---|---|---|")
    early = {row.config: row.step for row in ref.ROWS if row.step < 10}
    for config in configs:
        for (name, label), outcome in sorted(outcomes.items()):
            if name == config != "scalar":
                step = early.get(config, 1)
                print(
                    "",
                    config,
                    label,
                    cell(outcome, 0),
                    f"{rms(outcome, step):.3g}",
                    step,
                    "",
                    sep="|",
                )


def main() -> int:
    parser = argparse.ArgumentParser("python -m validation", description=__doc__)
    parser.add_argument("configs", nargs="*", help=f"some of {', '.join(CONFIGS)}")
    parser.add_argument("--share", type=float, default=1.0, help="of the reference's runs to make")
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 4))
    options = parser.parse_args()
    # The particle filter's study is the costliest, and cannot do with fewer runs.
    configs = options.configs or [c for c in CONFIGS if options.share >= 1 or "particle" not in c]
    if unknown := set(configs) - set(CONFIGS):
        parser.error(f"unknown config {', '.join(sorted(unknown))}")
    outcomes = run_all(configs, options.share, options.workers)
    print_table(outcomes, configs)
    wanted = {(row.config, label) for row in ref.ROWS for label in row.entries}
    wanted |= {("scalar", label) for label in ref.SCALAR} | {("orbit-particle", ref.PARTICLE)}
    checks = [
        (f"{', '.join(job)} is in its config", job in outcomes)
        for job in wanted
        if job[0] in configs
    ]
    for against in (against_the_table, against_limits, against_scalar_moments):
        checks += against(outcomes)
    failures = [words for words, passed in checks if not passed]
    print("", *(f"FAILED {words}" for words in failures), sep="\n")
    print(f"{len(checks) - len(failures)} of {len(checks)} checks passed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
