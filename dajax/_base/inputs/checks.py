"""Turning what users pass into arrays, or into an error that names the argument.

A value is traced if `jit`, `vmap` or `grad` has replaced it by a placeholder, and concrete if its
numbers can be read. Only concrete values can be checked here.

The checks on numbers are also waived while `in_untraced_numpyro_model()` is true. NumPyro is then
trying a model on random values of its parameters, and a bad one must not stop the sampler.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PyTree

from dajax._base.errors import InputError, PrecisionError
from dajax._base.inputs.arrays import ClockOrigin, Dates, needs_reading, read, read_numbers
from dajax._base.inputs.samplers import in_untraced_numpyro_model


def require_float64() -> None:
    """Raise unless JAX has been configured for double precision."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise PrecisionError(
            "dajax needs float64. Call `dajax.setup()` before creating any array. It turns on "
            "JAX's setting `jax_enable_x64`."
        )


def traced(tree: PyTree) -> bool:
    """Whether any leaf of `tree` is a tracer of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def array_library(*trees: PyTree) -> Any:
    """NumPy, which compiles nothing and whose results can be read; or `jax.numpy` for tracers."""
    return jnp if traced(trees) else np


def known(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None under a trace, where they cannot be checked."""
    return None if traced(value) else np.asarray(value)


def as_floats(
    value: Any, name: str, *, allow_nan: bool = False, epoch: ClockOrigin | None = None
) -> Float[Array, "..."]:
    """Convert `value` to a float64 array of finite numbers, or raise an error that quotes `name`.

    A masked or missing entry counts as NaN, which only `allow_nan` permits. A duration becomes
    seconds, and a date the seconds from `epoch`. A concrete value gives a concrete array even
    inside `jit`, so that later checks can read it.
    """
    require_float64()
    if type(value) in (int, float) and math.isfinite(value):
        return _device_scalar(float(value))
    try:
        if traced(value):
            return jnp.asarray(value, dtype=float)
        numbers = read_numbers(value, name, epoch)
        if value is None or numbers.dtype.kind in "cSU":  # complex numbers, bytes or text
            raise TypeError(f"got {value!r}")
        numbers = numbers.astype(float, copy=False)
    except InputError:  # this is a ValueError too, but already names the cause
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be an array of real numbers: {error}") from None
    bad = np.isinf(numbers) if allow_nan else ~np.isfinite(numbers)
    if bad.any() and not in_untraced_numpyro_model():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if numbers.ndim else ""
        may_have_gaps = needs_reading(value)  # as a masked array or a pandas object may
        missing = " A masked or missing entry counts as NaN." if may_have_gaps else ""
        raise InputError(f"`{name}` must be finite, but holds {numbers[bad][0]}{place}.{missing}")
    # A JAX array cannot change, so it needs no copy. A weakly typed one is converted all the same,
    # because `jit` would compile separately for it.
    if isinstance(value, jax.Array) and value.dtype == np.float64 and not value.weak_type:
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(numbers.copy())  # or JAX may share memory that the user can change


def _device_scalar(value: float) -> Float[Array, ""]:
    """A float as a JAX array. It is cached, as the copy takes longer than a small compiled call."""
    return _cached_scalar(value, math.copysign(1.0, value))


@functools.lru_cache(maxsize=256)
def _cached_scalar(value: float, _sign: float) -> Float[Array, ""]:
    """Copy a float to the device. The sign is in the cache's key because `0.0 == -0.0`."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.float64(value))


def on_host(function: Callable[[Any, Any], Any], x: Array) -> Array:
    """Evaluate `function(numpy, x)`, or `function(jax.numpy, x)` if x is traced.

    NumPy is preferred because `jax.numpy` compiles each operation for each new shape.
    """
    if isinstance(x, Tracer):
        return function(jnp, x)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(function(np, np.asarray(x))))


def as_scalar(value: Any, name: str, epoch: ClockOrigin | None = None) -> Float[Array, ""]:
    """Convert `value` as `as_floats` does, and require a single number."""
    if isinstance(value, bool | np.bool_):
        raise InputError(f"`{name}` must be a number, not {value}.")
    array = as_floats(value, name, epoch=epoch)
    if array.ndim:
        raise InputError(f"`{name}` must be one number, but has shape {array.shape}.")
    return array


def as_vector(value: Any, name: str) -> Float[Array, " n"]:
    """Convert `value` as `as_floats` does, and require a vector. A number becomes one entry."""
    array = as_floats(value, name)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"`{name}` must be a vector, but has shape {array.shape}.")
    return array if array.ndim else on_host(lambda _, x: x[None], array)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Validate a size or an order. It determines a program's shapes, so it cannot be traced."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return count


def require_positive(value: Float[Array, "..."], name: str, *, or_zero: bool = False) -> None:
    """Raise if a concrete `value` has a negative entry, or a zero unless `or_zero`. NaN passes."""
    numbers = known(value)
    if numbers is None:
        return
    bad = numbers < 0 if or_zero else numbers <= 0
    if bad.any() and not in_untraced_numpyro_model():
        kind = "zero or positive" if or_zero else "positive"
        raise InputError(f"`{name}` must be {kind}, but holds {numbers[bad][0]}.")


def as_spread(value: Float[Array, "..."], name: str, *, or_zero: bool = False) -> Array:
    """Validate a standard deviation or a scale, as `require_positive` does.

    Where that cannot raise, a negative entry becomes NaN. Otherwise squaring it to a variance would
    hide the mistake.
    """
    require_positive(value, name, or_zero=or_zero)
    if traced(value) or in_untraced_numpyro_model():
        return jnp.where(value < 0, jnp.nan, value)
    return value


def as_function(function: Any, name: str) -> Callable[..., Any]:
    """Wrap a function as a pytree, so that its owner can pass through a plain `jax.jit`."""
    if not callable(function):
        raise InputError(f"`{name}` must be a function, not {type(function).__name__}.")
    # A plain function is one leaf, which `jit` would refuse. A callable module is a pytree already.
    structure = jax.tree.structure(function)
    is_leaf = jax.tree_util.treedef_is_leaf(structure)
    return jax.tree_util.Partial(function) if is_leaf and structure.num_leaves else function


def as_args(args: PyTree, name: str = "args") -> PyTree:
    """Convert the numbers among a model's constants to arrays, so that new ones do not recompile.

    Integers, strings and other objects are left as they are, since the user's code may branch on
    them or use them as shapes.
    """

    def convert(path: Any, leaf: Any) -> Any:
        """Convert one leaf. Its `path` in the pytree serves to name it in an error."""
        if isinstance(leaf, float | np.floating):
            return _device_scalar(float(leaf))
        if needs_reading(leaf):  # a pandas object, a masked array, a date or a duration
            return as_array(leaf, name + jax.tree_util.keystr(path))
        return leaf

    require_float64()
    return jax.tree.map_with_path(convert, args)


def as_array(value: Any, name: str, epoch: ClockOrigin | None = None) -> Array:
    """Convert `value` to an array, keeping integers and booleans, and allowing NaN and infinity.

    Gaps, durations and dates are converted as in `as_floats`.
    """
    try:
        numbers = value if traced(value) else read_numbers(value, name, epoch)
        with jax.ensure_compile_time_eval():
            return jnp.asarray(numbers)  # which, unlike `device_put`, copies the user's array
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"`{name}` must hold numbers; replace any names by indices.") from None


def epoch_of(times: Any, name: str) -> ClockOrigin | None:
    """The first of `times`, as the date at which time is zero, or None if they are not dates."""
    if isinstance(times, jax.Array | float | int) or traced(times):
        return None
    try:
        dates = read(times, name)
    except InputError:
        raise
    except (TypeError, ValueError):  # `as_floats` will say why
        return None
    return ClockOrigin.of(dates) if isinstance(dates, Dates) else None
