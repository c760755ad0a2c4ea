"""Domain splitting against DACEyPy's, over three sigma of the orbit case for one orbit."""

from benchmarks.harness import clock, print_table, timed

# isort: split
import numpy as np
from daceypy import ADS, DA, array

import dajax as dj
from tests import peers
from tests.cases import STD0, X0, kepler

ORBIT, ORDER, HALF_WIDTHS = 2 * np.pi, 4, 3 * STD0
DACE_STEPS = 10  # of order eight, which leaves a tenth of the tolerance


def with_dace(tolerance, dx):
    DA.init(ORDER, 6)
    box = array([float(X0[i]) + float(HALF_WIDTHS[i]) * DA(i + 1) for i in range(6)])

    def move(domain):
        moved = peers.dace_kepler(list(domain.box), ORBIT, DACE_STEPS)
        return ADS(domain.box, domain.nsplit, array(moved))

    start = clock()
    domains = ADS.eval([ADS(box, [])], tolerance, 100, move, log_fun=lambda *_: None)
    seconds = clock() - start
    values = np.full_like(dx, np.nan)
    for domain in domains:
        local = (X0 + dx - domain.box.cons()) / np.diag(domain.box.linear())
        for i in np.flatnonzero((np.abs(local) <= 1).all(axis=1)):
            values[i] = domain.manifold.eval(local[i])
    return len(domains), values, seconds


def main():
    ode = dj.ODE(kepler, rtol=1e-6, atol=1e-6)
    dx = HALF_WIDTHS * np.random.default_rng(0).uniform(-1, 1, size=(10_000, 6))
    truth = np.asarray(dj.flow(dj.ODE(kepler), X0 + dx, 0.0, ORBIT, 0).constant)

    def error(values):
        return float(np.linalg.norm(values - truth, axis=1).max())

    single = timed(lambda: dj.flow(ode, X0, 0.0, ORBIT, ORDER))
    split = timed(lambda: dj.split_flow(ode, X0, HALF_WIDTHS, 0.0, ORBIT, ORDER, 1e-4), 2)
    pieces, values, seconds = with_dace(1e-4, dx)
    rows = [
        ["one map", 1, error(single.result(dx)), single.first, single.best],
        ["`split_flow`", split.result.pieces, error(split.result(dx)), split.first, split.best],
        ["DACEyPy", pieces, error(values), "", seconds],
    ]
    header = ["method", "pieces", "largest error", "first call, s", "time, s"]
    print_table("Domain splitting at order 4, tolerance 1e-4", header, rows)


if __name__ == "__main__":
    main()
