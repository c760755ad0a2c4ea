"""The statistical checks of `make validate` pass what is right, and fail what is not."""

import numpy as np
import pytest

from validation import reference
from validation.__main__ import by_means, by_quantiles

RUNS = 250


def passes(checks):
    return all(passed for _, passed in checks)


@pytest.mark.parametrize("factor", [10, 1e3, 1e6])
def test_one_run_in_fifty_that_diverges_fails_however_far_it_goes(factor):
    errors = np.random.default_rng(0).normal(size=(RUNS, 6))

    def judge(errors):
        squares = np.sum(errors[:, :3] ** 2, axis=1)
        return passes(
            by_means(squares, np.sum(errors**2, axis=1), "1.73 6.0", 1000, (2 / 3) ** 0.5)
        )

    assert judge(errors)
    errors[::50] *= factor
    assert not judge(errors)


def test_quantiles_pass_heavy_tails_that_are_alike_and_fail_those_twice_as_wide():
    rng = np.random.default_rng(0)
    ranks = [reference.rank(level, 1000) - 1 for level in reference.LEVELS]
    for _ in range(20):
        figures = np.sort(np.abs(rng.standard_cauchy(1000)))[ranks]
        quantiles = reference.Quantiles(1000, tuple(figures), tuple(figures**2))
        squares = rng.standard_cauchy(RUNS) ** 2
        assert passes(by_quantiles(squares, squares, 0, quantiles))
        assert not passes(by_quantiles(4 * squares, 4 * squares, 0, quantiles))
        assert not passes(by_quantiles(squares, squares, RUNS // 3, quantiles))
