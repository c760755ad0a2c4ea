"""The mixture filter on Lorenz-63, beside DAPPER's filters with their published tuning.

The case is that of Sakov, Oliver and Bertino (2012), as DAPPER has it: no process noise, and all
three states measured every 0.25 with variance 2. Every filter gets the same rows and the same
Runge-Kutta steps. The score is the mean, after the first 64 rows, of the RMS error over the states.

Run as `python -m benchmarks.lorenz`.
"""

from benchmarks import harness  # isort: skip

import os

import jax
import jax.numpy as jnp
import numpy as np

import dajax as dj

ROWS = 1000
SETTLING = 64
STEP = 0.01
STEPS = 25
START = [1.509, -1.531, 25.46]


def rates(x, y, z):
    return 10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z


def interval(t, x, args):
    """The classical Runge-Kutta steps from one row to the next."""

    def ahead(x, slopes, share):
        return [entry + share * STEP * slope for entry, slope in zip(x, slopes, strict=True)]

    def step(_, x):
        a = rates(*x)
        b = rates(*ahead(x, a, 0.5))
        c = rates(*ahead(x, b, 0.5))
        d = rates(*ahead(x, c, 1.0))
        return ahead(x, [p + 2 * (q + r) + s for p, q, r, s in zip(a, b, c, d, strict=True)], 1 / 6)

    return jnp.stack(jax.lax.fori_loop(0, STEPS, step, list(x)))


def score(errors):
    return float(np.sqrt(np.mean(errors**2, axis=1))[SETTLING:].mean())


def dapper_case():
    """DAPPER's model, its truth at every step, and its measurements."""
    os.environ.setdefault("MPLBACKEND", "agg")
    import dapper
    from dapper.mods.Lorenz63.sakov2012 import HMM
    from dapper.tools import progressbar

    progressbar.disable_progbar = True
    dapper.set_seed(3000)
    HMM.tseq.Ko = ROWS - 1
    return HMM, *HMM.simulate()


def dapper_rows(case, truth):
    from dapper import da_methods

    methods = {
        "iterative ensemble smoother": da_methods.iEnKS("Sqrt", N=10, infl=1.02, rot=True),
        "800 particles": da_methods.PartFilt(N=800, reg=0.9, NER=0.2),
        "4,000 particles": da_methods.PartFilt(N=4000, reg=0.7, NER=0.05),
    }
    for name, method in methods.items():
        start = harness.clock()
        method.assimilate(*case)
        seconds = harness.clock() - start
        yield [f"DAPPER, {name}", score(method.stats.mu.a - truth), 1e3 * seconds / ROWS, ""]


def dajax_rows(values, truth):
    sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(np.zeros(3), std=np.sqrt(2)))
    model = dj.Model(dj.Transition(interval), sensor)
    prior = dj.Gaussian(START, std=np.sqrt(2))
    data = dj.Observations(STEP * STEPS * np.arange(1, ROWS + 1), values)
    run = harness.timed(lambda: dj.run_filter(dj.MixtureFilter(), model, prior, data))
    yield ["MixtureFilter()", score(run.result.mean - truth), 1e3 * run.best / ROWS, run.first]


if __name__ == "__main__":
    case = dapper_case()
    truth = case[1][STEPS::STEPS]
    values = np.stack(list(case[2]))
    header = ["filter", "score", "ms a row", "first call, s"]
    rows = (row for part in (dajax_rows(values, truth), dapper_rows(case, truth)) for row in part)
    harness.print_table(f"Lorenz-63, {ROWS:,} rows", header, rows)
