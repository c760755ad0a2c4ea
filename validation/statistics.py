"""Tests of Monte Carlo samples. No tolerance here depends on the samples under test."""

import math
from decimal import Decimal

import numpy as np
import scipy.stats

# Of a hundred right figures, all lie within this many standard errors 95% of the time.
STANDARD_ERRORS = 3.5
_TAIL = scipy.stats.norm.sf(STANDARD_ERRORS)


def mean_agrees(
    samples: np.ndarray, printed: str, runs: int, scatter: float, power: float = 1.0
) -> bool:
    """Whether `mean(samples) ** power` and a figure from `runs` other runs differ by chance.

    `scatter` is the standard deviation of one right sample over its mean. The figure's last digit
    counts towards the tolerance.
    """
    figure = Decimal(printed)
    half_digit = 0.5 * 10.0 ** int(figure.as_tuple().exponent)
    found = samples.mean() ** power
    nearest = np.clip(found, float(figure) - half_digit, float(figure) + half_digit)
    error = power * scatter * math.sqrt(1 / len(samples) + 1 / runs)
    return abs(math.log(found / nearest)) <= STANDARD_ERRORS * error


def counts_below(total: int, rank: int, runs: int) -> tuple[int, int]:
    """How many of `total` runs may lie below the run of this `rank` among `runs` other ones.

    If both sets are drawn alike, the count is beta-binomial whatever their distribution.
    """
    low, high = scipy.stats.betabinom(total, rank, runs + 1 - rank).ppf([_TAIL, 1 - _TAIL])
    return int(low), int(high)


def most_events(total: int, chance: float) -> int:
    """How many of `total` runs may show an event that has at most this chance."""
    return int(scipy.stats.binom(total, chance).isf(_TAIL))
