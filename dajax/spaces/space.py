"""`Space`: how to add an error to a state that is not a vector, and how to take one from two."""

import contextlib
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dajax._base.errors import InputError
from dajax._base.inputs.calling import call_user
from dajax._base.inputs.checks import known, traced
from dajax._base.module import Module
from dajax._base.programs.compiling import compiled, transformations
from dajax._base.programs.user_code import Proxy, StandIn
from dajax.spaces import quaternion

_UNIT_LENGTH = 0.1


def _as_indices(indices: Sequence[int] | int) -> tuple[int, ...]:
    try:
        found = sorted(map(operator.index, np.atleast_1d(indices).tolist()))
    except (TypeError, ValueError):
        found = [-1]
    if min(found, default=0) < 0:
        raise InputError(f"`angles` and `quaternions` must be indices from 0, not {indices!r}.")
    return tuple(found)


class Space(Module):
    """The set that a state or a measurement lives in, if it is not a plain vector.

    An error dx is a vector, and `plus(x, dx)` is the point that it leads to from x. Every spread,
    noise and covariance is in these error coordinates. See Hertzberg, Wagner, Frese and Schröder,
    "Integrating Generic Sensor Fusion Algorithms with Sound State Representations through
    Encapsulation of Manifolds" (2013).

    For any other set, subclass it and override `plus` and `minus`. They must be smooth near zero,
    with `plus(x, 0) == x` and `minus(plus(x, dx), x) == dx`.

    Attributes:
        angles: The indices of the entries that wrap at 2 pi.
        quaternions: The index at which each unit quaternion starts. It has four entries, scalar
            first, and three error coordinates: a rotation vector in body axes.

    Example:
        ```python
        space = dj.Space(angles=[0], quaternions=[1])
        x = jnp.array([3.0, 1.0, 0.0, 0.0, 0.0])
        y = space.plus(x, jnp.array([0.5, 0.0, 0.0, 0.2]))
        assert y[0] < 0 and abs(space.minus(y, x)[0] - 0.5) < 1e-12
        ```
    """

    angles: tuple[int, ...] = eqx.field(
        static=True, default=(), converter=_as_indices, kw_only=True
    )
    quaternions: tuple[int, ...] = eqx.field(
        static=True, default=(), converter=_as_indices, kw_only=True
    )

    def __check_init__(self) -> None:
        used = [*self.angles, *(start + k for start in self.quaternions for k in range(4))]
        if twice := sorted(i for i in set(used) if used.count(i) > 1):
            raise InputError(
                f"Entry {twice[0]} is named twice by `angles` and `quaternions`. A quaternion "
                "takes four entries, from the index that is given for it."
            )
        if (type(self).plus is Space.plus) != (type(self).minus is Space.minus):
            raise InputError(f"{type(self).__name__} must override both `plus` and `minus`.")

    def plus(self, x: Float[Array, " n"], dx: Float[Array, " d"]) -> Float[Array, " n"]:
        """The point that an error leads to.

        Args:
            x: A point, `[n]`.
            dx: An error, `[d]`.

        Returns:
            `[n]`, with angles within half a turn of zero and quaternions of unit length.
        """
        x = jnp.asarray(x, float)
        dx = jnp.asarray(dx, float)
        if dx.shape != (size := _errors(self, x),):
            raise InputError(f"`dx` must have shape ({size},), but has shape {dx.shape}.")
        parts = [
            quaternion.plus(x[own], dx[error]) if turns else x[own] + dx[error]
            for own, error, turns in _runs(self, len(x))
        ]
        return wrap(jnp.concatenate(parts), self.angles)

    def minus(self, y: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " d"]:
        """The error that leads from x to y.

        Args:
            y: A point, `[n]`.
            x: Another, `[n]`.

        Returns:
            `[d]`, with no angle or rotation of more than half a turn.
        """
        y = jnp.asarray(y, float)
        x = jnp.asarray(x, float)
        if y.shape != x.shape:
            raise InputError(f"`y` and `x` must have one shape, not {y.shape} and {x.shape}.")
        _errors(self, x)
        parts = [
            quaternion.minus(y[own], x[own]) if turns else y[own] - x[own]
            for own, _, turns in _runs(self, len(x))
        ]
        angles = [i - sum(start < i for start in self.quaternions) for i in self.angles]
        return wrap(jnp.concatenate(parts), angles)

    def _proxy(self, stand_in: StandIn) -> "Space":
        """What serves for a user's subclass in a compiled program."""
        if not is_custom(self):
            return Space(angles=self.angles, quaternions=self.quaternions)
        return _UsersSpace(stand_in=stand_in, angles=self.angles, quaternions=self.quaternions)


class _UsersSpace(Space, Proxy):
    """A user's space, by the traces of its methods."""

    def plus(self, x: Float[Array, " n"], dx: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.stand_in.call("plus", x, dx)

    def minus(self, y: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " d"]:
        return self.stand_in.call("minus", y, x)


class Augmented(Space):
    """A user's space for a model's own states, with `count` plain parameters after them."""

    own: Space
    count: int = eqx.field(static=True)

    def plus(self, x: Float[Array, " n"], dx: Float[Array, " d"]) -> Float[Array, " n"]:
        k = -self.count
        return jnp.append(plus(self.own, x[:k], dx[:k]), x[k:] + dx[k:])

    def minus(self, y: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " d"]:
        k = -self.count
        return jnp.append(minus(self.own, y[:k], x[:k]), y[k:] - x[k:])


class Held(eqx.Module):
    """A space with only its arrays as leaves, so that its other fields pass through a loop."""

    arrays: Any
    others: Any = eqx.field(static=True)

    def __init__(self, space: Space | None) -> None:
        self.arrays, others = eqx.partition(space, eqx.is_array)
        leaves, structure = jax.tree.flatten(others)
        self.others = tuple(leaves), structure

    @property
    def space(self) -> Space | None:
        leaves, structure = self.others
        return eqx.combine(self.arrays, structure.unflatten(leaves))


def plus(space: Space | None, x: Float[Array, " n"], dx: Float[Array, " d"]) -> Float[Array, " n"]:
    """`space.plus`, checked for its shape. With no space it is the sum."""
    if space is None:
        return x + dx
    y = call_user(space.plus, "The space's `plus`", x, dx)
    if y.size != len(x):
        raise InputError(f"The space's `plus` returns shape {y.shape} for a point of {x.shape}.")
    return y.ravel()


def minus(space: Space | None, y: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " d"]:
    """`space.minus`, as a vector. With no space it is the difference."""
    return y - x if space is None else call_user(space.minus, "The space's `minus`", y, x).ravel()


def is_custom(space: Space | None) -> bool:
    return space is not None and type(space).plus is not Space.plus


def is_flat(space: Space | None) -> bool:
    """Whether errors add as vectors do, which is so of angles."""
    return space is None or not (is_custom(space) or space.quaternions)


def dimension(space: Space | None, size: int) -> int:
    """How many error coordinates a point of `size` entries has."""
    x = jax.ShapeDtypeStruct((size,), float)
    if is_custom(space):
        return jax.eval_shape(lambda x: minus(space, x, x), x).size
    return size if space is None else _errors(space, x)


def tangent_basis(space: Space | None, x: Float[Array, " n"]) -> Float[Array, "n d"]:
    """The derivative of `plus(x, dx)` at zero."""
    return jax.jacfwd(lambda dx: plus(space, x, dx))(jnp.zeros(dimension(space, len(x))))


def magnitudes(space: Space | None, x: Float[Array, " n"]) -> Float[Array, " d"]:
    """A size for each error coordinate at x, of which its rounding is the usual share."""
    x = jax.lax.stop_gradient(x)
    if space is None or not is_custom(space):
        runs = _runs(space or Space(), len(x))
        return jnp.concatenate([jnp.ones(3) if turns else x[own] for own, _, turns in runs])
    return jax.lax.stop_gradient(jnp.abs(jax.jacfwd(minus, 1)(space, x, x)) @ jnp.abs(x))


def wrap(difference: Float[Array, " m"], angles: Sequence[int]) -> Float[Array, " m"]:
    """With the entries at `angles` brought within half a turn of zero."""
    if not angles:
        return difference
    turn = 2 * math.pi
    whole_turns = turn * np.isin(np.arange(len(difference)), angles)
    return difference - whole_turns * jnp.round(difference / turn)


def as_space(space: Any) -> Space | None:
    """A user's argument, or None if it is that of plain vectors."""
    if not isinstance(space, Space | None):
        raise InputError(f"`space` must be `Space(angles=..., quaternions=...)`, not {space!r}.")
    return space if space and (space.angles or not is_flat(space)) else None


def check_points(space: Space | None, points: Float[Array, "*rows n"], name: str) -> None:
    """Raise if concrete points are clearly not in the space. NaN passes."""
    if space is None or (numbers := known(points)) is None:
        return
    dimension(space, numbers.shape[-1])
    for start in space.quaternions:
        lengths = np.linalg.norm(numbers[..., start : start + 4], axis=-1)
        if (wrong := np.abs(lengths - 1) > _UNIT_LENGTH).any():
            row = f" in row {np.argmax(wrong)}" if wrong.ndim else ""
            raise InputError(
                f"Entries {start} to {start + 3} of `{name}` must be a unit quaternion, but have "
                f"length {lengths[wrong][0]:.4g}{row}. Check the index in the space's "
                "`quaternions`, or divide by the length."
            )
    if is_custom(space) and numbers.ndim == 1 and not traced(space):
        _check_laws(space, numbers, name)


def _check_laws(space: Space, x: np.ndarray, name: str) -> None:
    with jax.ensure_compile_time_eval() if transformations() else contextlib.nullcontext():
        error, moved, slopes = map(known, _laws(space, jnp.asarray(x)))
    if error is None or moved is None or slopes is None:
        return
    if not (np.isfinite(error).all() and np.isfinite(moved).all()):
        raise InputError(f"`{name}` is outside its space: `minus` or `plus` is not finite there.")
    if not np.isfinite(slopes).all():
        raise InputError(
            f"The space's `plus` or `minus` has no finite derivative at `{name}` with no error. "
            "The length of a zero vector has none: use a power series near zero."
        )
    sizes = np.abs(np.asarray(magnitudes(space, jnp.asarray(x))))
    scale = np.where(sizes > 0, sizes, 1.0)
    still = np.abs(np.concatenate([error, moved])) <= 1e-6 * np.tile(scale, 2)
    miss = np.abs(slopes - np.eye(len(slopes)))
    if not (still.all() and (miss <= 1e-6 * np.maximum(np.outer(scale, 1 / scale), 1)).all()):
        raise InputError(
            f"The space's `minus` does not undo its `plus` at `{name}`. It must hold that "
            "`plus(x, 0) == x` and `minus(plus(x, dx), x) == dx`; mind the order of y and x."
        )


@compiled("the space")
def _laws(space: Space, x: Array) -> tuple[Array, Array, Array]:
    def there_and_back(dx: Array) -> Array:
        return minus(space, plus(space, x, dx), x)

    error = minus(space, x, x)
    zero = jnp.zeros_like(error)
    return error, there_and_back(zero), jax.jacfwd(there_and_back)(zero)


def _errors(space: Space, x: Any) -> int:
    last = max([*space.angles, *(start + 3 for start in space.quaternions)], default=0)
    if len(x.shape) != 1 or x.shape[0] <= last:
        raise InputError(
            f"The space needs a vector of at least {last + 1} entries for its `angles` "
            f"{space.angles} and `quaternions` {space.quaternions}, not one of shape {x.shape}."
        )
    return x.shape[0] - len(space.quaternions)


def _runs(space: Space, size: int) -> Iterator[tuple[slice, slice, bool]]:
    """Each quaternion, and each stretch between: its entries, its errors, and which it is."""
    edges = [0, *(start + k for start in space.quaternions for k in (0, 4)), size]
    for k, (start, end) in enumerate(itertools.pairwise(edges)):
        if end > start:
            yield slice(start, end), slice(start - k // 2, end - (k + 1) // 2), k % 2 == 1
