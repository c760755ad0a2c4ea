"""Orbit determination with no first guess, over many simulated problems.

    python -m validation.orbit_sweep [--count N] [--seed S] [--data NAME...] [--verbose]

Each problem crosses an orbit, a kind of data, a number and a length of tracklets, the gaps between
them and a share of outliers. It is fitted once from the true state and once with no guess. The
sweep fails if any answer is over five sigmas from the truth, or if under 95% of the problems that
converge from the truth also converge without it. Problems with one kind of data have one shape,
and so share their compiled programs.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import dajax as dj
from dajax import astro
from validation.orbit_simulation import EPOCH, ORBITS, SIGMA, Tracklet, Truth, observe, random_state

DATA = {
    "positions": ("position",),
    "optical": ("radec",),
    "azel": ("azel",),
    "radar": ("range", "azel"),
    "doppler": ("range", "range_rate", "azel"),
}
RECORDS = 60
# The shortest and longest tracklet, in seconds.
LENGTHS = {"low": (40, 400), "hyperbolic": (120, 3600)}
HIGH_LENGTHS = (180, 3 * 3600)
GAPS = {"hours": (2 * 3600, 8 * 3600), "nights": (18 * 3600, 50 * 3600)}
LOWEST_ELEVATION = 10.0
# In six dimensions, the distance that is as rare as five sigmas are in one.
FIVE_SIGMAS = stats.chi.isf(2 * stats.norm.sf(5), 6)
LEAST_SHARE = 0.95
OUTCOMES = ("right", "no orbit fixed", "failed", "WRONG")


class Problem(NamedTuple):
    label: str
    records: list
    stations: list[astro.Station]
    truth: astro.Ephemeris


def simulate(orbit: str, data: str, rng: np.random.Generator) -> Problem:
    count, outliers = rng.choice([1, 2, 2, 3, 4]), rng.choice([0, 0.02, 0.05])
    gaps = "hours" if orbit == "hyperbolic" else rng.choice(list(GAPS))
    length = np.exp(rng.uniform(*np.log(LENGTHS.get(orbit, HIGH_LENGTHS))))
    starts = 10 + np.r_[0, np.cumsum(rng.uniform(*GAPS[gaps], count - 1) + length)]
    patience = 0.0 if orbit == "hyperbolic" else 12 * 3600.0
    truth = Truth(random_state(orbit, rng), starts[-1] + count * (length + patience))

    tracklets, offsets, delay = [], np.linspace(0, length, RECORDS // count), 0.0
    for start in starts:
        # The first station takes its next pass if one comes soon; otherwise another station looks.
        station, start = None, start + delay
        if tracklets:
            waits = np.arange(0, patience + 1, 60.0)
            times = start + waits[:, None] + np.linspace(0, length, 5)
            seen = truth.elevations(tracklets[0].station, times.ravel()).reshape(times.shape)
            if (passes := waits[seen.min(axis=1) > LOWEST_ELEVATION]).size:
                station, start, delay = tracklets[0].station, start + passes[0], delay + passes[0]
        for reach in np.geomspace(40, 0.1, 30) if station is None else ():
            offset = reach * rng.uniform(-1, 1, 2)
            station = truth.station_near(f"S{len(tracklets)}", start + length / 2, offset)
            if truth.elevations(station, start + offsets).min() > LOWEST_ELEVATION:
                break
        times = start + offsets
        # A tracklet that no station could see whole is cut short.
        while truth.elevations(station, times).min() < 0:
            times = (times + times.mean()) / 2
        tracklets.append(Tracklet(station, times))

    first = tracklets[0].times[:1]
    state = astro.Ephemeris("probe", EPOCH + first, *np.split(truth(first), 2, axis=1))
    label = f"{orbit}, {data}, {count} x {length:.0f} s, {gaps} apart, {outliers:.0%} outliers"
    records = observe(truth, tracklets, DATA[data], rng, outliers)
    return Problem(label, records, [tracklet.station for tracklet in tracklets], state)


def attempt(problem: Problem, guess: astro.Ephemeris | None) -> tuple[str, str]:
    """One of `OUTCOMES`, and the error's size or the failure's message."""
    try:
        options = {"forces": astro.Forces.j2(), "sigma": SIGMA, "guess": guess}
        fit = astro.fit_orbit(astro.OrbitProblem(problem.records, problem.stations, **options))
    except dj.DajaxError as error:
        return (
            "no orbit fixed" if error.code in ("unobservable", "ambiguous_orbit") else "failed"
        ), str(error)
    error = fit.mean - np.r_[problem.truth.positions[0], problem.truth.velocities[0]]
    std = np.sqrt(np.diag(fit.cov))
    sigmas = error / std
    distance = np.sqrt(sigmas @ np.linalg.solve(fit.cov / np.outer(std, std), sigmas))
    right = distance < FIVE_SIGMAS and np.abs(sigmas).max() < 5
    size = f"distance {distance:.1f}, largest entry {np.abs(sigmas).max():.1f} sigmas"
    return ("right" if right else "WRONG"), size


def sweep(count: int, seed: int, data: list[str], verbose: bool = False) -> dict[str, Counter]:
    """The outcomes with no guess, and how those from the truth compare, by orbit and by data."""
    tally: dict[str, Counter] = defaultdict(Counter, {name: Counter() for name in (*ORBITS, *data)})
    for number in range(count):
        orbit, kind = ORBITS[number % len(ORBITS)], data[number // len(ORBITS) % len(data)]
        problem = simulate(orbit, kind, np.random.default_rng([seed, number]))
        known, _ = attempt(problem, problem.truth)
        outcome, detail = attempt(problem, None)
        if verbose or "WRONG" in (known, outcome) or known == "right" != outcome:
            print(f"{number}: {problem.label}: from the truth {known}; {outcome}: {detail}")
        for name in (orbit, kind, "all"):
            tally[name].update(["problems", outcome])
            tally[name]["from the truth"] += known == "right"
            tally[name]["both"] += known == outcome == "right"
            tally[name]["WRONG"] += known == "WRONG" != outcome
    return tally


def passes(total: Counter) -> bool:
    return not total["WRONG"] and total["both"] >= LEAST_SHARE * total["from the truth"] > 0


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", nargs="+", choices=list(DATA), default=list(DATA))
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    tally = sweep(options.count, options.seed, options.data, options.verbose)
    columns = ("problems", *OUTCOMES, "from the truth", "both")
    print(f"| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, counts in tally.items():
        print(f"| {name} | {' | '.join(str(counts[column]) for column in columns)} |")
    print(f"{time.perf_counter() - start:.0f} s")
    sys.exit(not passes(tally["all"]))


if __name__ == "__main__":
    main()
