"""Runs the studies, prints their table, and exits with 1 if a check fails."""

import argparse
import math
import os
import sys
from collections.abc import Iterator, Mapping
from decimal import Decimal

import numpy as np

from validation import reference as ref
from validation.running import BOUND, Job, Outcome, run_all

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
# Of a hundred right figures, all lie within this many standard errors 95% of the time.
STANDARD_ERRORS = 3.5

Outcomes = Mapping[Job, Outcome]
Check = tuple[str, bool]


def agrees(samples: np.ndarray, printed: str, runs: int, power: float = 1.0) -> bool:
    """Whether `mean(samples) ** power` and a figure from `runs` other runs differ by chance."""
    figure = Decimal(printed)
    half_digit = 0.5 * 10.0 ** int(figure.as_tuple().exponent)
    found = samples.mean() ** power
    nearest = np.clip(found, float(figure) - half_digit, float(figure) + half_digit)
    scatter = power * samples.std() / samples.mean() * math.sqrt(1 / len(samples) + 1 / runs)
    return abs(math.log(found / nearest)) <= STANDARD_ERRORS * scatter


def rms(outcome: Outcome, step: int = 0) -> float:
    """After `step`, or after the last one."""
    return (
        math.sqrt(outcome.square_error[:, step - 1].mean())
        if outcome.square_error.size
        else math.nan
    )


def against_the_table(outcomes: Outcomes) -> Iterator[Check]:
    for row in ref.ROWS:
        for label, entry in (row.entries | ({BOUND: row.bound} if row.bound else {})).items():
            if (outcome := outcomes.get((row.config, label))) is None:
                continue
            where, runs = f"{row.config}, step {row.step}, {label}", ref.runs(row.config, label)
            error, _, nees = entry.partition(" ")
            squares = outcome.square_error[:, row.step - 1]
            found = f"{where}: {rms(outcome, row.step):.4g} m against {error}"
            yield found, agrees(squares, error, runs, 0.5)
            if nees:
                samples = outcome.nees[:, row.step - 1]
                yield (
                    f"{where}: NEES {samples.mean():.3g} against {nees}",
                    agrees(samples, nees, runs),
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
            yield within(job, "failed runs", outcome.failed, 0, 0 if "angles" in config else 10)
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
    for label, roots in ref.SCALAR.items():
        if (outcome := outcomes.get(("scalar", label))) is None:
            continue
        squares = outcome.square_error[:, -1]
        moments = zip((2, 3, 4), roots, outcome.predicted_moments, outcome.moments, strict=True)
        for k, root, own, sample in moments:
            where = f"scalar, {label}, moment {k}"
            own_root = own ** (1 / k)
            yield f"{where}: root {own_root:.6f} against {root}", abs(own_root - root) < 1e-4
            scatter = math.sqrt((np.mean(squares**k) - sample**2) / len(squares))
            close = abs(sample - own) < STANDARD_ERRORS * scatter
            yield f"{where}: {sample:.4g} over the runs against {own:.4g}", close


def print_table(outcomes: Outcomes, configs: list[str]) -> None:
    def cell(outcome: Outcome, step: int) -> str:
        nees = f" [{outcome.nees[:, step - 1].mean():.3g}]" if outcome.nees.size else ""
        lost = f", {outcome.failed} failed" if outcome.failed else ""
        return f"{rms(outcome, step):.3g}{nees}{lost}"

    print("RMS position error in metres [mean NEES]\n")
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
