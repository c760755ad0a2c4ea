"""One row at a time: `Tracker` and its exported C, beside filterpy and filters coded in C.

Run as `python -m benchmarks.real_time [tracker] [memory] [c]`. The last needs `gcc`, and
`arm-none-eabi-gcc` for the sizes on a Cortex-M7.
"""

from benchmarks import harness  # isort: skip

import ctypes
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import KalmanFilter

import dajax as dj
from tests import cases
from tests.applications import broad, kitti
from tests.export.toolchain import CORTEX_M7

ROWS = 2000
DT = 0.1
# The whole record is run by one call, so that the time is C's alone.
LOOPS = """
#include "nav.h"
int run(long count, const double *times, const double *values, const double *more, double *mean)
{
    static nav_state s;
    int status = 0;
    nav_init(&s);
    for (long k = 0; k < count; ++k) {
        SETTINGS
        status |= nav_step(&s, times[k], values + NAV_VALUES * k);
    }
    nav_mean(&s, mean);
    return status;
}
"""
PLAIN_LOOP = """
#include "plain_filters.c"
void run(long count, const double *values, double *y, int substeps)
{
    for (long k = 0; k < count; ++k) STEP(y, 0.1, values + VALUES * k, substeps);
}
"""


def simulated(model, prior, times):
    return model, prior, dj.simulate(dj.Scenario(model, prior, times), jax.random.key(0))[1]


def pendulum():
    ode = dj.ODE(lambda t, x, args: jnp.stack([x[1], -jnp.sin(x[0])]), diffusion=[[0.0], [0.01]])
    sensor = dj.Sensor(lambda t, x, args: jnp.sin(x[0]), dj.Gaussian(0.0, std=0.01))
    prior = dj.Gaussian([1.0, 0.0], std=0.05)
    return simulated(dj.Model(ode, sensor), prior, DT * np.arange(1, ROWS + 1))


def velocity():
    def coast(t, x, args, *, dt):
        return jnp.concatenate([x[:3] + dt * x[3:], x[3:]])

    dynamics = dj.Transition(coast, dj.Gaussian(0.0, std=np.repeat([0.01, 0.1], 3)))
    sensor = dj.Sensor(lambda t, x, args: x[:3], dj.Gaussian(np.zeros(3), std=0.5))
    prior = dj.Gaussian(np.zeros(6), std=1.0)
    return simulated(dj.Model(dynamics, sensor), prior, DT * np.arange(1, ROWS + 1))


def orbit(spread=1.0):
    prior = dj.Gaussian(cases.X0, std=spread * cases.STD0)
    return simulated(cases.orbit_model(), prior, cases.orbit_times(count=480))


def inertial():
    log = kitti.read(60)
    return kitti.model(log), kitti.prior(log), kitti.rows(log)


def attitude():
    data = Path(os.environ.get("DAJAX_TEST_DATA", harness.ROOT.parent / "shared" / "data"))
    return broad.problem(data / "benchmarks" / "broad")


# The EKF diverges from the orbit's own prior, so it gets a narrow one.
CASES = {
    "pendulum, EKF": (dj.EKF(), pendulum),
    "constant velocity, EKF": (dj.EKF(), velocity),
    "pendulum, IEKF": (dj.IEKF(), pendulum),
    "pendulum, UKF": (dj.UKF(), pendulum),
    "orbit, EKF": (dj.EKF(), lambda: orbit(1e-4)),
    "orbit, HNEKF-2": (dj.HNEKF(2), orbit),
    "attitude on BROAD, EKF": (dj.EKF(), attitude),
    "inertial on KITTI, EKF": (dj.EKF(), inertial),
}


def filterpy_step():
    """Seconds for a predict and an update of the constant-velocity model, and the last mean."""
    values = np.asarray(velocity()[2].values)

    def run():
        peer = KalmanFilter(6, 3)
        peer.F = np.eye(6) + DT * np.eye(6, k=3)
        peer.Q = np.diag(np.repeat([1e-4, 1e-2], 3))
        peer.H = np.eye(3, 6)
        peer.R = 0.25 * np.eye(3)
        for value in values:
            peer.predict()
            peer.update(value)
        return peer.x.ravel()

    timing = harness.timed(run, repeats=15)
    return timing.best / len(values), timing.result


def tracker():
    table = []
    for name in ("pendulum, EKF", "constant velocity, EKF", "orbit, EKF", "orbit, HNEKF-2"):
        filter, case = CASES[name]
        model, prior, rows = case()
        start = harness.clock()
        dj.Tracker(filter, model, prior)
        making = harness.clock() - start
        pairs = list(zip(np.asarray(rows.times), np.asarray(rows.values), strict=True))
        best = np.inf
        for _ in range(10):
            each = dj.Tracker(filter, model, prior)
            start = harness.clock()
            means = [each.step(t, y).mean for t, y in pairs]
            best = min(best, (harness.clock() - start) / len(pairs))
        apart = np.abs(np.array(means) - dj.run_filter(filter, model, prior, rows).mean).max()
        peer, last = filterpy_step()
        if case is velocity:
            np.testing.assert_allclose(means[-1], last, rtol=1e-9)
        table.append([name, 1e6 * best, 1e6 * peer, best / peer, making, float(apart)])
    header = ["case", "a step, µs", "filterpy's, µs", "ratio", "making it, s", "from `run_filter`"]
    harness.print_table("`Tracker.step`, with the mean read", header, table)


def memory():
    model, prior, rows = velocity()
    each = dj.Tracker(dj.EKF(), model, prior, window=10 * DT)
    noises = np.random.default_rng(0).normal(size=rows.values.shape) / 2
    sizes = {}
    for k in range(1, 1_000_001):
        each.step(DT * k, noises[k % ROWS])
        if k in (10_000, 100_000, 1_000_000):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            sizes[f"after {k:,} steps"] = f"{pages * resource.getpagesize() / 1e6:.1f}"
    harness.print_table("The resident memory, MB", list(sizes), [sizes.values()])


def compiled(folder, *command):
    """Run a compiler, and return its CPU time."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    subprocess.run(command, cwd=folder, check=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before


def library(folder, name, source, *more):
    (folder / f"{name}.c").write_text(source)
    compiled(
        folder, "gcc", "-O2", "-shared", "-fPIC", f"{name}.c", *more, "-lm", "-o", f"{name}.so"
    )
    return ctypes.CDLL(str(folder / f"{name}.so")).run


def footprint(folder):
    """The kilobytes of code, without constants, and of stack, of the last `nav.o`."""
    sections = subprocess.run(["size", "-A", "nav.o"], cwd=folder, capture_output=True, text=True)
    code = int(re.search(r"\.text\s+(\d+)", sections.stdout)[1])
    stack = int(re.search(r"nav_step\s+(\d+)", (folder / "nav.su").read_text())[1])
    return f"{code / 1e3:.0f}, {stack / 1e3:.0f}"


def pointers(*arrays):
    return [x.ctypes.data_as(ctypes.c_void_p) for x in arrays]


def plain_step(folder, case, prior, values, expected):
    """The seconds of a coded filter, with the fewest substeps that end within 1e-9 of dajax."""
    flags = [f"-DSTEP={case.__name__}_step", f"-DVALUES={values.shape[1]}"]
    run = library(folder, "plain", PLAIN_LOOP, *flags, f"-I{Path(__file__).parent}")
    cov = np.asarray(prior.cov)
    start = np.append(prior.mean, cov[np.triu_indices(2)] if case is pendulum else cov)

    def last_mean(substeps):
        y = start.copy()
        run(ctypes.c_long(len(values)), *pointers(values, y), substeps)
        return y[: len(cov)]

    substeps = next(k for k in range(1, 100) if np.abs(last_mean(k) - expected).max() < 1e-9)
    best = (harness.timed(lambda k=k: last_mean(k), 50).best / len(values) for k in (substeps, 1))
    return substeps, *best


def exported(name, folder, peers):
    filter, case = CASES[name]
    model, prior, rows = case()
    context = None if rows.context is None else rows.context[0]
    dj.Tracker(filter, model, prior, context=context).export_c(folder, rows=rows[:2])
    on_target = ""
    if shutil.which("arm-none-eabi-gcc"):
        compiled(folder, "arm-none-eabi-gcc", *CORTEX_M7, "-Os", "-fstack-usage", "-c", "nav.c")
        on_target = footprint(folder)
    compiling = compiled(folder, "gcc", "-std=c99", "-O2", "-fPIC", "-fstack-usage", "-c", "nav.c")

    times, values = np.array(rows.times), np.array(rows.values)
    more = np.zeros(1) if context is None else np.hstack([rows.std, rows.context])
    settings = "memcpy(&s.row, more + k * (sizeof s.row / 8), sizeof s.row);" * (
        context is not None
    )
    source = "#include <string.h>" + LOOPS.replace("SETTINGS", settings)
    run = library(folder, "loop", source, "nav.o")
    mean = np.zeros(len(prior.mean))
    timing = harness.timed(
        lambda: run(ctypes.c_long(len(rows)), *pointers(times, values, more, mean)), 50
    )
    assert timing.result == 0
    seconds = timing.best / len(rows)
    expected = np.asarray(dj.run_filter(filter, model, prior, rows).mean[-1])
    if name in ("pendulum, EKF", "constant velocity, EKF"):
        substeps, coded, single = plain_step(folder, case, prior, values, expected)
        figures = [1e6 * coded, substeps, seconds / coded, 1e6 * single]
        peers.append([name, 1e6 * seconds, filterpy_step()[0] / seconds, *figures])
    apart = np.abs(mean - expected).max()
    return [name, 1e6 * seconds, compiling, footprint(folder), on_target, float(apart)]


def c():
    table = []
    peers = []
    for name in CASES:
        with tempfile.TemporaryDirectory() as folder:
            table.append(exported(name, Path(folder), peers))
    header = ["case", "a step, µs", "`gcc -O2`, s", "code and stack, kB"]
    header += ["the same on a Cortex-M7, `-Os`", "last mean from JAX's"]
    harness.print_table("The exported C", header, table)
    header = ["case", "exported, µs", "times as fast as filterpy", "coded in C, µs", "its substeps"]
    harness.print_table("Beside the peers", [*header, "ratio", "with one substep, µs"], peers)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["tracker", "memory", "c"]:
        {"tracker": tracker, "memory": memory, "c": c}[part]()
