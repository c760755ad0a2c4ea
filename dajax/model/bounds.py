"""Bounds on the entries of a state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax._base.errors import InputError
from dajax._base.inputs.checks import array_library, as_array, known
from dajax.spaces.space import Augmented, Space, dimension, is_custom


class Bounds(NamedTuple):
    """The least and the greatest value of each entry. Infinity stands for no bound."""

    lower: Any
    upper: Any


def as_bounds(bounds: Any, name: str) -> Bounds:
    """Validate a user's pair `(lower, upper)` of numbers or arrays, and give both one shape."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"`{name}` must be a pair, as in `(0, np.inf)`, not {bounds!r}.")
    lower = as_array(-np.inf if bounds[0] is None else bounds[0], name)
    upper = as_array(np.inf if bounds[1] is None else bounds[1], name)
    xp = array_library(lower, upper)
    try:
        lower, upper = xp.broadcast_arrays(xp.asarray(lower, float), xp.asarray(upper, float))
    except ValueError:
        raise InputError(
            f"`{name}` has lower bounds of shape {lower.shape}, but upper ones of {upper.shape}."
        ) from None
    if xp is np and not (lower < upper).all():
        raise InputError(
            f"`{name}` must be `(lower, upper)`, with each lower bound below its upper one, but "
            f"is {bounds!r}. It is not a list of pairs. Use `np.inf` for no bound."
        )
    return Bounds(as_array(lower, name), as_array(upper, name))


def joined(own: Bounds | None, added: Bounds | None, size: int, parameters: int) -> Bounds | None:
    """The bounds on a whole state, from the model's own and those that `augment` added.

    A number bounds the model's own entries. An array may cover those, or the whole state.
    """
    if own is None and added is None:
        return None
    dynamic = size - parameters
    if own is not None and own.lower.shape not in ((), (dynamic,), (size,)):
        raise InputError(
            f"The model's `bounds` must be numbers or have {dynamic} entries, one for each of the "
            f"state's, but have shape {own.lower.shape}."
        )
    whole = unbounded(size) if own is None else padded(own, 0, size, dynamic)
    return whole if added is None else intersection(whole, padded(added, dynamic, size))


def unbounded(size: int) -> Bounds:
    """Infinite bounds on `size` entries."""
    return Bounds(np.full(size, -np.inf), np.full(size, np.inf))


def padded(bounds: Bounds, start: int, size: int, repeats: int = 1) -> Bounds:
    """Bounds on `size` entries, which are these from `start` on, and infinite elsewhere.

    Bounds that are single numbers apply to `repeats` entries.
    """
    xp = array_library(bounds)
    lower, upper = (xp.repeat(xp.asarray(x), 1 if x.ndim else repeats) for x in bounds)
    widths = (start, size - start - len(lower))
    lower = xp.pad(lower, widths, constant_values=-np.inf)
    upper = xp.pad(upper, widths, constant_values=np.inf)
    return Bounds(lower, upper)


def intersection(first: Bounds, second: Bounds) -> Bounds:
    """The bounds that are met where both of these are."""
    xp = array_library(first, second)
    return Bounds(xp.maximum(first.lower, second.lower), xp.minimum(first.upper, second.upper))


def plain_entries(space: Space | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries that are plain numbers, which alone may be bounded, and their errors' indices."""
    entries = np.arange(size)
    if space is None:
        return entries, entries
    if is_custom(space):
        entries = entries[size - (space.count if isinstance(space, Augmented) else 0) :]
        return entries, entries - size + dimension(space, size)
    turning = [*space.angles, *(start + k for start in space.quaternions for k in range(4))]
    entries = np.setdiff1d(entries, turning)
    return entries, entries - np.searchsorted(sorted(space.quaternions), entries)


def error_bounds(bounds: Bounds, space: Space | None, x: Float[Array, " n"]) -> Bounds:
    """The bounds on an error from x, in the space's error coordinates."""
    entries, errors = plain_entries(space, len(x))
    free = jnp.full(dimension(space, len(x)), jnp.inf)
    lower = (-free).at[errors].set((bounds.lower - x)[entries])
    upper = free.at[errors].set((bounds.upper - x)[entries])
    return Bounds(lower, upper)


def clipped(x: Float[Array, " n"], bounds: Bounds) -> Float[Array, " n"]:
    """Remove what rounding has left beyond the bounds, and keep the derivative."""
    fixed, bounds = lax.stop_gradient((x, bounds))
    return jnp.clip(fixed, *bounds) + (x - fixed)


def require_plain(bounds: Bounds, space: Space | None, names: tuple[str, ...]) -> None:
    """Raise if an entry that is part of an angle, a quaternion or a user's space has a bound."""
    numbers = known(bounds)
    if numbers is None:
        return
    bounded = np.flatnonzero(np.isfinite(numbers).any(axis=0))
    curved = np.setdiff1d(bounded, plain_entries(space, len(names))[0])
    if curved.size:
        raise InputError(
            f"`bounds` limits {names[curved[0]]}, but the model's `space` makes that an angle or "
            "part of a curved set. Give it infinite bounds, or leave it out of the space."
        )
