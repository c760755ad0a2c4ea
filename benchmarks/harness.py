"""What the benchmarks share: one core, float64, timing and tables. Import it before JAX."""

import itertools
import json
import os
import platform
import resource
import time
from pathlib import Path
from typing import NamedTuple

ALL_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
if ALL_CORES:
    os.sched_setaffinity(0, json.loads(os.environ.get("DAJAX_BENCH_CORES", "0")) or ALL_CORES[-1:])

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

# On a busy machine, DAJAX_BENCH_CLOCK=cpu counts this process's CPU time instead.
clock = time.process_time if os.environ.get("DAJAX_BENCH_CLOCK") == "cpu" else time.perf_counter


class Timing(NamedTuple):
    result: object
    first: float
    best: float


def timed(function, repeats=5, budget=2.0):
    """The first call, which compiles, and the best of the calls after it, in seconds."""

    def once():
        start = clock()
        result = jax.block_until_ready(function())
        return result, clock() - start

    result, first = once()
    times = [once()[1]]
    while len(times) < repeats and sum(times) < budget:
        times.append(once()[1])
    return Timing(result, first, min(times))


def peak_memory_gb():
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, Python {platform.python_version()}, JAX {jax.__version__}"


def print_table(title, header, rows):
    """As Markdown, ready for docs/performance.md."""
    print(f"\n{title} ({hardware()}, {jax.default_backend()})\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in row)
        print("| " + " | ".join(cells) + " |", flush=True)
