"""The gradient of PEtab problems' log-likelihoods, beside CVODES with sensitivities through CasADi.

The gradient is taken at the nominal values. Its error is the largest in any entry, over its largest
entry or over one if that is more. Each solver takes the loosest `rtol` that brings the error under
the target, and CVODES takes the faster of its forward and adjoint modes. Give the first letters of
problems as arguments to run only those.
"""

import contextlib
import io
import os
import statistics
import sys
from pathlib import Path

from benchmarks.harness import ROOT, print_table, timed

# isort: split
import jax
import numpy as np

import dajax as dj
from benchmarks.petab_peer import Peer
from validation.petab.problem import build, on_own_scale
from validation.petab.tables import read_tables

DATA = Path(os.environ.get("DAJAX_TEST_DATA", ROOT.parent / "shared" / "data")) / "petab"
TARGET = 1e-4
RTOLS = 10.0 ** -np.arange(5, 13)
REFERENCE_RTOL = 1e-12
ATOL_OVER_RTOL = 1e-4
MOST_FAILURES = 2


def by_dajax(tables):
    @jax.jit
    @jax.value_and_grad
    def both(parameters, rtol):
        problem = build(tables, rtol=rtol, atol=ATOL_OVER_RTOL * rtol)
        return dj.log_likelihood(problem.model, parameters, problem.experiments)

    return lambda rtol: lambda parameters: both(parameters, np.float64(rtol))


def at_target(solver, point, reference):
    """The milliseconds and the error of the first call that meets the target, or of the best."""
    size = max(np.abs(reference).max(), 1.0)
    tried = []
    failures = 0
    for rtol in RTOLS:
        gradient = solver(rtol)
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi lists a failure's inputs
                error = np.abs(gradient(point)[1] - reference).max() / size
        except RuntimeError:  # CVODES has given up
            error = np.nan
        if np.isnan(error):
            failures += 1
        else:
            tried.append((float(error), gradient))
        if error < TARGET or failures == MOST_FAILURES:
            break
    if not tried:
        return np.inf, np.inf
    error, gradient = min(tried, key=lambda x: x[0])
    return 1e3 * timed(lambda: gradient(point), budget=0.5).best, error


def compare(path):
    tables = read_tables(path)
    point = on_own_scale(tables, "nominalValue")
    ours = by_dajax(tables)
    first = timed(lambda: ours(RTOLS[0])(point), repeats=1).first
    # The reference is dajax's own, and CVODES's error shows how closely it agrees with that.
    reference = np.asarray(ours(REFERENCE_RTOL)(point)[1])
    time, error = at_target(ours, point, reference)
    peer = Peer(tables)

    def by_cvodes(mode):
        def solver(rtol):
            return peer.gradient(rtol, ATOL_OVER_RTOL * rtol, adjoint=mode == "adjoint")

        return *at_target(solver, point, reference), mode

    theirs = min(map(by_cvodes, ("forward", "adjoint")), key=lambda x: (max(x[1], TARGET), x[0]))
    # Times are compared only at equal accuracy.
    ratio = time / theirs[0] if max(error, theirs[1]) < TARGET else ""
    sizes = [len(tables.system.rates), len(point)]
    return [path.stem.split("_")[0], *sizes, time, error, *theirs, ratio, first]


def rows_of(paths):
    ratios = []
    for row in map(compare, paths):
        ratios += [row[-2]] if row[-2] else []
        yield row
    yield ["geometric mean", *[""] * 7, statistics.geometric_mean(ratios or [np.nan]), ""]


if __name__ == "__main__":
    paths = [x for name in sys.argv[1:] or [""] for x in sorted(DATA.glob(f"{name}*/*.yaml"))]
    header = ["problem", "states", "parameters", "dajax, ms", "its error", "CVODES, ms"]
    header += ["its error", "its mode", "dajax over CVODES", "dajax's first call, s"]
    if paths:
        print_table("Gradients of PEtab problems", header, rows_of(paths))
    else:
        print(f"{DATA} is absent; point DAJAX_TEST_DATA at the test data")
