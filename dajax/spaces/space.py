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

# How far from one a quaternion's length may be before it is taken for a wrong index.
LENGTH_TOLERANCE = 0.1


def _as_indices(indices: Sequence[int] | int) -> tuple[int, ...]:
    """Convert one index, or several, to a sorted tuple."""
    try:
        # A mask of booleans would pass for the indices 0 and 1.
        given = np.atleast_1d(indices)
        found = [-1] if given.dtype == bool else sorted(map(operator.index, given.tolist()))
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
        twice = sorted(i for i in set(used) if used.count(i) > 1)
        if twice:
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
        size = _error_size(self, x)
        if dx.shape != (size,):
            raise InputError(f"`dx` must have shape ({size},), but has shape {dx.shape}.")
        parts = [
            quaternion.plus(x[entries], dx[errors]) if is_quaternion else x[entries] + dx[errors]
            for entries, errors, is_quaternion in _segments(self, len(x))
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
        _error_size(self, x)  # raises if the points are too short
        parts = [
            quaternion.minus(y[entries], x[entries]) if is_quaternion else y[entries] - x[entries]
            for entries, _, is_quaternion in _segments(self, len(x))
        ]
        # Each quaternion before an angle moves that angle down by one in the error.
        angles = [i - sum(start < i for start in self.quaternions) for i in self.angles]
        return wrap(jnp.concatenate(parts), angles)

    def _proxy(self, stand_in: StandIn) -> "Space":
        """The space that stands for a user's subclass in a compiled program."""
        if not is_custom(self):
            return Space(angles=self.angles, quaternions=self.quaternions)
        return _UsersSpace(stand_in=stand_in, angles=self.angles, quaternions=self.quaternions)


class _UsersSpace(Space, Proxy):
    """A user's space, represented by the traces of its `plus` and `minus`."""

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


class CarriedSpace(eqx.Module):
    """A wrapper that makes only a space's arrays leaves, so that a loop can carry the space."""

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
    """Call `space.plus` and check the result's shape. Without a space, add the vectors."""
    if space is None:
        return x + dx
    y = call_user(space.plus, "The space's `plus`", x, dx)
    if y.size != len(x):
        raise InputError(f"The space's `plus` returns shape {y.shape} for a point of {x.shape}.")
    return y.ravel()


def minus(space: Space | None, y: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " d"]:
    """Call `space.minus` and flatten the result. Without a space, subtract the vectors."""
    return y - x if space is None else call_user(space.minus, "The space's `minus`", y, x).ravel()


def is_custom(space: Space | None) -> bool:
    """Whether the space is a subclass with a `plus` and a `minus` of its own."""
    return space is not None and type(space).plus is not Space.plus


def is_flat(space: Space | None) -> bool:
    """Whether errors add as vectors do: the space has only plain entries and angles."""
    return space is None or not (is_custom(space) or space.quaternions)


def dimension(space: Space | None, size: int) -> int:
    """How many error coordinates a point of `size` entries has."""
    x = jax.ShapeDtypeStruct((size,), float)
    if is_custom(space):
        return jax.eval_shape(lambda x: minus(space, x, x), x).size
    return size if space is None else _error_size(space, x)


def tangent_basis(space: Space | None, x: Float[Array, " n"]) -> Float[Array, "n d"]:
    """The derivative of `plus(x, dx)` at zero."""
    return jax.jacfwd(lambda dx: plus(space, x, dx))(jnp.zeros(dimension(space, len(x))))


def split_basis(
    space: Space | None, x: Float[Array, " n"]
) -> tuple[Float[np.ndarray, "n d"], Float[Array, "n curved"]]:
    """Split the `tangent_basis` into the part that is the same everywhere, and its other columns.

    The first result has zeros in those columns, which are a quaternion's, or all of a user's space.
    """
    if is_custom(space):
        basis = tangent_basis(space, x)
        return np.zeros(basis.shape), basis
    fixed = np.zeros((len(x), dimension(space, len(x))))
    columns = [jnp.zeros((len(x), 0))]
    for entries, errors, is_quaternion in _segments(space or Space(), len(x)):
        if is_quaternion:
            rows = (entries.start, len(x) - entries.stop)
            columns.append(jnp.pad(quaternion.slopes(x[entries]), (rows, (0, 0))))
        else:
            fixed[entries, errors] = np.eye(entries.stop - entries.start)
    return fixed, jnp.hstack(columns)


def magnitudes(space: Space | None, x: Float[Array, " n"]) -> Float[Array, " d"]:
    """The magnitude of x in each error coordinate. Rounding errors are proportional to it."""
    x = jax.lax.stop_gradient(x)
    if space is None or not is_custom(space):
        parts = [
            jnp.ones(3) if is_quaternion else x[entries]
            for entries, _, is_quaternion in _segments(space or Space(), len(x))
        ]
        return jnp.concatenate(parts)
    # A relative change of every entry changes the error by at most |d minus / dy| |x| times that.
    return jax.lax.stop_gradient(jnp.abs(jax.jacfwd(minus, 1)(space, x, x)) @ jnp.abs(x))


def wrap(difference: Float[Array, " m"], angles: Sequence[int]) -> Float[Array, " m"]:
    """Bring the entries of `difference` at the indices `angles` within half a turn of zero."""
    if not angles:
        return difference
    turn = 2 * math.pi
    whole_turns = turn * np.isin(np.arange(len(difference)), angles)
    return difference - whole_turns * jnp.round(difference / turn)


def as_space(space: Any) -> Space | None:
    """Validate a user's `space` argument. A space of plain vectors becomes None."""
    if not isinstance(space, Space | None):
        raise InputError(f"`space` must be `Space(angles=..., quaternions=...)`, not {space!r}.")
    return space if space and (space.angles or not is_flat(space)) else None


def check_points(space: Space | None, points: Float[Array, "*rows n"], name: str) -> None:
    """Raise if concrete points are clearly not in the space. NaN entries are accepted."""
    if space is None:
        return
    numbers = known(points)
    if numbers is None:
        return
    dimension(space, numbers.shape[-1])  # raises if the points are too short
    for start in space.quaternions:
        lengths = np.linalg.norm(numbers[..., start : start + 4], axis=-1)
        wrong = np.abs(lengths - 1) > LENGTH_TOLERANCE
        if wrong.any():
            row = f" in row {np.argmax(wrong)}" if wrong.ndim else ""
            raise InputError(
                f"Entries {start} to {start + 3} of `{name}` must be a unit quaternion, but have "
                f"length {lengths[wrong][0]:.4g}{row}. Check the index in the space's "
                "`quaternions`, or divide by the length."
            )
    if is_custom(space) and numbers.ndim == 1 and not traced(space):
        _check_axioms(space, numbers, name)


def _check_axioms(space: Space, x: np.ndarray, name: str) -> None:
    """Raise unless a user's `minus` inverts its `plus` at x, to first order in the error."""
    with jax.ensure_compile_time_eval() if transformations() else contextlib.nullcontext():
        error, moved, jacobian = map(known, _round_trip(space, jnp.asarray(x)))
    if error is None or moved is None or jacobian is None:
        return
    if not (np.isfinite(error).all() and np.isfinite(moved).all()):
        raise InputError(f"`{name}` is outside its space: `minus` or `plus` is not finite there.")
    if not np.isfinite(jacobian).all():
        raise InputError(
            f"The space's `plus` or `minus` has no finite derivative at `{name}` with no error. "
            "The length of a zero vector has none: use a power series near zero."
        )
    sizes = np.abs(np.asarray(magnitudes(space, jnp.asarray(x))))
    scale = np.where(sizes > 0, sizes, 1.0)
    # The tolerances are relative to each coordinate's magnitude, so any units pass alike.
    is_zero = np.abs(np.concatenate([error, moved])) <= 1e-6 * np.tile(scale, 2)
    tolerance = 1e-6 * np.maximum(np.outer(scale, 1 / scale), 1)
    is_identity = np.abs(jacobian - np.eye(len(jacobian))) <= tolerance
    if not (is_zero.all() and is_identity.all()):
        raise InputError(
            f"The space's `minus` does not undo its `plus` at `{name}`. It must hold that "
            "`plus(x, 0) == x` and `minus(plus(x, dx), x) == dx`; mind the order of y and x."
        )


@compiled("the space")
def _round_trip(space: Space, x: Array) -> tuple[Array, Array, Array]:
    """Evaluate `minus(x, x)`, and `minus(plus(x, dx), x)` and its Jacobian at `dx = 0`."""

    def there_and_back(dx: Array) -> Array:
        return minus(space, plus(space, x, dx), x)

    error = minus(space, x, x)
    zero = jnp.zeros_like(error)
    return error, there_and_back(zero), jax.jacfwd(there_and_back)(zero)


def _error_size(space: Space, x: Any) -> int:
    """The number of error coordinates of x. Raises if x is too short for the space's indices."""
    last = max([*space.angles, *(start + 3 for start in space.quaternions)], default=0)
    if len(x.shape) != 1 or x.shape[0] <= last:
        raise InputError(
            f"The space needs a vector of at least {last + 1} entries for its `angles` "
            f"{space.angles} and `quaternions` {space.quaternions}, not one of shape {x.shape}."
        )
    return x.shape[0] - len(space.quaternions)


def _segments(space: Space, size: int) -> Iterator[tuple[slice, slice, bool]]:
    """Split a point into its quaternions and the plain entries between them.

    Yields:
        A segment's slice of the point, its slice of the error, and whether it is a quaternion.
    """
    # The odd segments are the quaternions, and each has one error coordinate fewer than entries.
    edges = [0, *(start + k for start in space.quaternions for k in (0, 4)), size]
    for k, (start, end) in enumerate(itertools.pairwise(edges)):
        if end > start:
            yield slice(start, end), slice(start - k // 2, end - (k + 1) // 2), k % 2 == 1
