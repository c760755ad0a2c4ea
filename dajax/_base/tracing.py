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
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            f"{what} passes its input to NumPy, which JAX cannot follow. "
            "Use `jax.numpy` in place of `numpy`."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} has a Python `if`, `while`, `min` or `max` on its input, which JAX cannot "
            "follow. Use `jnp.where`, `jax.lax.cond` or `jax.lax.while_loop`."
        ) from error
    except jax.errors.ConcretizationTypeError as error:
        raise InputError(
            f"{what} turns its input into a Python number, as `float` and the `math` module do. "
            "Use `jax.numpy` throughout."
        ) from error
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next is None:
            raise InputError(f"{what} does not take {len(args)} arguments: {error}") from error
        raise
    try:
        return jnp.asarray(result, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must return one array, not {type(result).__name__}.") from error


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
