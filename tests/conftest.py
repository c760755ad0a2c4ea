import gc
import logging
import os
from pathlib import Path

import jax
import jaxlib
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ.setdefault("MPLBACKEND", "Agg")

# Tests spend their time compiling, and these more than halve it. Setting XLA_FLAGS, even to
# nothing, brings back the optimised code.
QUICK_COMPILATION = "--xla_backend_optimization_level=0"
if jaxlib.__version__.startswith("0.10."):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)

# The threads of OpenBLAS spin while they wait for a core that another worker has, which makes some
# tests twenty times as costly. Workers and subprocesses inherit this before they load the library.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Tracing makes many small objects, and by default a tenth of the time goes on sweeping them.
gc.set_threshold(200_000, 50, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_programs():
    """Each holds memory mappings, of which Linux allows a process 65,530: too few for the suite."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def data():
    """Finds a real tracking file by its path below the data folder."""
    default = Path(__file__).parents[2] / "shared" / "data"
    root = Path(os.environ.get("DAJAX_TEST_DATA", default))

    def find(name):
        path = root / name
        if not path.exists():
            message = f"{path} is absent; point DAJAX_TEST_DATA at the test data"
            if os.environ.get("CI"):
                pytest.fail(message)
            pytest.skip(message)
        return path

    return find


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles during a test."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def default_logging():
    """The command line quietens dajax's logger, which must not reach the tests after it."""
    logging.getLogger("dajax").setLevel(logging.NOTSET)
