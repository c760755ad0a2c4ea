"""`setup`: JAX's settings for a notebook or a script."""

import contextlib
import os
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from dajax._base.errors import InputError

CACHE_GB = 2.0
_DEVICES = "jax_num_cpu_devices"


def setup(*, cache: bool | str | os.PathLike[str] = True, cache_gb: float = CACHE_GB) -> None:
    """Turn on float64, every core of the CPU, and a cache of compiled programs on disk.

    Call it before any array is made: once JAX has started, its devices are fixed. What the
    environment sets already, by `JAX_NUM_CPU_DEVICES` or `JAX_COMPILATION_CACHE_DIR`, is kept.

    Args:
        cache: The folder for the programs. True is the user's cache folder, which the command line
            shares, and False is none.
        cache_gb: The folder's size limit. The programs that were used longest ago go first.

    Example:
        ```python
        dj.setup(cache=False)
        assert jnp.zeros(1).dtype == np.float64
        ```
    """
    if (
        isinstance(cache_gb, bool)
        or not isinstance(cache_gb, int | float)
        or not 0 < cache_gb < 1e6
    ):
        raise InputError(f"`cache_gb` must be a positive number, not {cache_gb!r}.")
    if not isinstance(cache, bool | str | os.PathLike):
        raise InputError(f"`cache` must be a folder, True or False, not {cache!r}.")
    jax.config.update("jax_enable_x64", True)
    use_every_core()
    if cache is not False:
        keep_compiled_programs(None if cache is True else Path(cache), cache_gb)


def use_every_core() -> None:
    """Give JAX a CPU device for each core, unless it has started or was told how many."""
    if "device_count" in os.environ.get("XLA_FLAGS", "") or jax.config.values[_DEVICES] > 0:
        return
    affinity = getattr(os, "sched_getaffinity", None)
    with contextlib.suppress(RuntimeError):
        jax.config.update(_DEVICES, len(affinity(0)) if affinity else os.cpu_count() or 1)


def keep_compiled_programs(folder: Path | None = None, gigabytes: float = CACHE_GB) -> None:
    """Point JAX's persistent cache at a folder. The user's own is skipped if it is read-only."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder is None and "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    chosen = Path(platformdirs.user_cache_dir("dajax")) if folder is None else folder.expanduser()
    try:
        chosen.mkdir(parents=True, exist_ok=True)
        if not os.access(chosen, os.W_OK):
            raise PermissionError("it is read-only")
        _date_entries(chosen)
    except OSError as error:
        if folder is None:
            return
        raise InputError(f"Cannot keep compiled programs in `cache`, {chosen}: {error}") from None
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_compilation_cache_max_size", int(gigabytes * 1e9))
    compilation_cache.reset_cache()  # it keeps the settings that it had at the first compilation


def _date_entries(folder: Path) -> None:
    """JAX evicts by a file of the time of last use, which it writes only when there is a limit."""
    names = {entry.name for entry in os.scandir(folder)}
    for name in names:
        if name.endswith("-cache") and (stamp := f"{name[:-6]}-atime") not in names:
            (folder / stamp).write_bytes((folder / name).stat().st_mtime_ns.to_bytes(8, "little"))
