"""How many of the published starts of two PEtab problems reach the optimum, and in what time.

The starts are those of fides-dev/fides-benchmark, which also gives the value that Data2Dynamics
reached from each. A start succeeds if it ends within 2 of the best log-likelihood. SciPy's
`least_squares` takes the first few, with CVODES's forward sensitivities through CasADi. The
arguments are how many starts to take, how many of them SciPy takes, and the problems.
"""

import contextlib
import io
import sys

from benchmarks.harness import clock, print_table

# isort: split
import casadi
import numpy as np
from scipy.optimize import least_squares

import dajax as dj
from benchmarks.petab import DATA
from benchmarks.petab_peer import Peer
from validation.petab.problem import load, on_own_scale

# The columns of the published starts that hold parameters which are not estimated.
FIXED_COLUMNS = {"Bruno": [], "Boehm": [6, 10]}
# How many starts dajax and SciPy take by default. All of Boehm's would take over twenty minutes.
COUNTS = {"Bruno": (1000, 20), "Boehm": (100, 10)}
RTOL, ATOL = 1e-6, 1e-8
MARGIN = 2.0
# A log sigma enters the least squares as the root of twice itself plus this, as in Data2Dynamics.
OFFSET = 50.0


def by_dajax(problem, starts, least):
    """The successes, the seconds for each start, and the seconds of the first call."""

    def run(starts):
        began = clock()
        given = (problem.model, problem.nominal, problem.experiments)
        minima = dj.fit(dj.GaussNewton(), *given, starts=starts, throw=False).minima
        return minima.count[minima.log_likelihood > least].sum(), clock() - began

    _, first = run(starts[:2])
    # The guess itself is at the optimum, so its successes and its time are taken off.
    own, own_time = run(None)
    successes, seconds = run(starts)
    return successes - own, (seconds - own_time) / len(starts), first


def by_scipy(tables, starts, least):
    """The successes, and the seconds for each start."""
    p, errors, logs = Peer(tables).errors_and_logs(RTOL, ATOL)
    residuals = casadi.vertcat(errors, casadi.sqrt(2 * logs + OFFSET))
    values = casadi.Function("values", [p], [residuals])
    slopes = casadi.Function("slopes", [p], [casadi.jacobian(residuals, p)])
    bounds = on_own_scale(tables, "lowerBound"), on_own_scale(tables, "upperBound")

    def residuals_at(p):
        try:
            return values(p).full().ravel()
        except RuntimeError:  # CVODES has given up, and SciPy then shortens its step
            return np.full(residuals.numel(), np.nan)

    successes = 0
    began = clock()
    for start in starts:
        with (
            contextlib.redirect_stderr(io.StringIO()),
            contextlib.suppress(RuntimeError, ValueError),
        ):
            end = least_squares(residuals_at, start, lambda p: slopes(p).full(), bounds, ftol=1e-12)
            successes += logs.numel() * OFFSET / 2 - end.cost > least
    return successes, (clock() - began) / len(starts)


def compare(name, count, count_for_scipy):
    def published(kind):
        return np.loadtxt(next(DATA.glob(f"starts/{name}*_{kind}.csv")), delimiter=",")

    problem = load(next(DATA.glob(f"{name}*/*.yaml")), rtol=RTOL, atol=ATOL)
    starts = np.delete(published("ps_start"), FIXED_COLUMNS[name], axis=1)[:count]
    reached = -published("fvals")
    least = np.nanmax(reached) - MARGIN
    ours, *times = by_dajax(problem, starts, least)
    theirs, seconds = by_scipy(problem.tables, starts[:count_for_scipy], least)
    counts = [f"{(reached > least).sum()} of {len(reached)}", f"{ours} of {len(starts)}"]
    return [name, *counts, *times, f"{theirs} of {count_for_scipy}", seconds]


if __name__ == "__main__":
    counts = [int(x) for x in sys.argv[1:3]]
    header = ["problem", "published", "dajax", "s a start", "first call, s", "SciPy", "s a start"]
    if DATA.exists():
        rows = (compare(name, *(counts or COUNTS[name])) for name in sys.argv[3:] or FIXED_COLUMNS)
        print_table("Starts that reach the optimum", header, rows)
    else:
        print(f"{DATA} is absent; point DAJAX_TEST_DATA at the test data")
