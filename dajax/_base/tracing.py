"""Calling and tracing users' functions, with errors that say what to change in them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from dajax._base.errors import InputError


def call_user(function: Callable[..., Any], what: str, *args: Any) -> Float[Array, "..."]:
    """`function(*args)` as one float array. `what` names the function in errors."""
    try:
        result = function(*args)
    except (TypeError, ValueError) as error:
        if (fault := _fault(error, len(args))) is None:
            raise
        raise InputError(f"{what} {fault}") from error
    try:
        return jnp.asarray(result, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must return one array, not {type(result).__name__}.") from error


def _fault(error: Exception, arguments: int) -> str | None:
    """Which of the usual slips `error` comes from, if any."""
    errors = jax.errors
    if isinstance(error, errors.TracerArrayConversionError) or (
        isinstance(error, ValueError) and isinstance(error.__cause__, errors.JAXTypeError)
    ):
        return (
            "passes its input to NumPy, which JAX cannot follow. Use `jax.numpy` in place of "
            "`numpy`, and build the result with `jnp.stack`."
        )
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            "has a Python `if`, `while`, `min` or `max` on its input, which JAX cannot follow. "
            "Use `jnp.where`, `jax.lax.cond` or `jax.lax.while_loop`."
        )
    if isinstance(error, errors.ConcretizationTypeError):
        return (
            "turns its input into a Python number, as `float` and the `math` module do. Use "
            "`jax.numpy` throughout."
        )
    if "in-place item assignment" in str(error):
        return "assigns to an entry of a JAX array. Write `y = y.at[i].set(value)`, or `jnp.stack`."
    if isinstance(error, TypeError) and error.__traceback__ and not error.__traceback__.tb_next:
        return f"does not take {arguments} arguments: {error}"
    return None


def call_for_vector(
    function: Callable[..., Any], what: str, size: int, why: str, *args: Any
) -> Float[Array, " size"]:
    """As `call_user`, for a function that must return `size` numbers because of `why`."""
    result = call_user(function, what, *args)
    if result.shape != (size,) and (result.shape, size) != ((), 1):
        raise InputError(
            f"{what} returns shape {result.shape}, but must return shape ({size},): {why}."
        )
    return result.reshape(size)


def stage(function: Callable[..., Any], *args: Any) -> tuple[Any, Sequence[Any], Any]:
    """Trace `function` into a jaxpr, the values it closes over, and its output's structure."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return closed.jaxpr, closed.consts, jax.tree.structure(shapes)


def source_line(eqn: JaxprEqn) -> str:
    """Where in the user's code an equation comes from."""
    return source_info_util.summarize(eqn.source_info) or "an unknown line"
