"""`split_flow`: automatic domain splitting, for uncertainties too large for one polynomial.

A box of initial states is halved, along the variable that most reduces the estimated truncation
error, until each piece's Taylor map meets the tolerance.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import (
    as_args,
    as_count,
    as_floats,
    as_scalar,
    as_vector,
    epoch_of,
    require_positive,
    traced,
)
from dajax._base.programs.compiling import compiled
from dajax._base.types import Numbers, Time, TimeLike
from dajax._jaxpr.cpu.hints import on_cpu
from dajax.dynamics.clock import on_clock
from dajax.dynamics.maps.flow import flow, flow_maps, require_ode
from dajax.dynamics.ode import ODE
from dajax.taylor.map import TaylorMap
from dajax.taylor.piecewise import PiecewiseMap, Tree
from dajax.taylor.scaling import verified


@dataclasses.dataclass
class _Box:
    """A node of the tree of halvings. Its `offset` is from the middle of the whole box."""

    offset: np.ndarray
    half_widths: np.ndarray
    depth: int = 0
    variable: int = 0  # the one to halve
    children: tuple[int, int] | None = None
    map: Any = None
    error: Any = None


def split_flow(
    ode: ODE,
    x0: Numbers,
    half_widths: Numbers,
    t0: TimeLike,
    t1: TimeLike,
    order: int = 4,
    tolerance: Numbers = 1e-4,
    args: PyTree = None,
    *,
    max_pieces: int = 4096,
    throw: bool = True,
) -> PiecewiseMap:
    """The flow over a box of initial states, halved until each piece's map is accurate enough.

    Choose it when `flow(...).truncation_error(half_widths)` is too large. The number of pieces
    depends on the data, so this call cannot be traced; its result can.

    Args:
        ode: The dynamics.
        x0: The middle of the box, `[n]`.
        half_widths: Its extent in each variable, `[n]`. A zero holds that variable fixed.
        t0: The initial time.
        t1: The final time.
        order: The degree of each map, at least 2.
        tolerance: The largest truncation error, in the state's units: one number, or one a state.
        args: Passed to the field.
        max_pieces: The limit on pieces.
        throw: Whether to raise if the limit is reached, or to return the pieces so far with the
            `error` that they reach and a status.

    Returns:
        The pieces, as one function of the deviation from `x0`.

    Example:
        ```python
        m = dj.split_flow(dj.ODE(lambda t, x, args: -(x**2)), [1.0], [0.9], 0.0, 3.0)
        assert m.pieces > 1 and abs(m([-0.8])[0] - 0.2 / 1.6) < 1e-3
        ```
    """
    ode = require_ode(ode)
    x0 = as_vector(x0, "x0")
    args = as_args(args)
    epoch = epoch_of(t0, "t0")
    t0 = as_scalar(t0, "t0", epoch)
    t1 = as_scalar(t1, "t1", epoch)
    ode = on_clock(ode, epoch)
    if traced((ode, x0, half_widths, t0, t1, tolerance, args)):
        raise InputError("`split_flow` cannot be traced. Call it first, and trace its result.")
    half_widths = _per_state(half_widths, "half_widths", len(x0), or_zero=True)
    tolerance = _per_state(tolerance, "tolerance", len(x0), or_zero=False)
    order = as_count(order, "order", 2)
    max_pieces = as_count(max_pieces, "max_pieces")
    # The number of boxes that are expanded at once. An accelerator needs many to keep it busy.
    batch = 8 if on_cpu() else 256

    def excess(box: _Box) -> float:
        """The largest error of a box, as a multiple of the tolerance."""
        return float(np.max(box.error / tolerance))

    boxes = [_Box(np.zeros(len(x0)), half_widths)]
    # Each pass expands the newest boxes, and halves those whose error is too large.
    generation = boxes[:]
    while generation:
        for start in range(0, len(generation), batch):
            group = generation[start : start + batch]
            filled = group + group[-1:] * (batch - len(group))  # one size, so one compilation
            centers = np.asarray(x0) + np.stack([box.offset for box in filled])
            widths = np.stack([box.half_widths for box in filled])
            problem = (ode, centers, widths, half_widths, t0, t1, order, args, tolerance)
            results = verified(functools.partial(_expand_pieces, *problem))
            maps, errors, variables = jax.device_get(results)
            for i, box in enumerate(group):
                box.map = jax.tree.map(lambda x, i=i: x[i], maps)
                box.error = errors[i]
                box.variable = int(variables[i])
        worst_first = sorted(
            (box for box in generation if excess(box) > 1), key=excess, reverse=True
        )
        # A binary tree of k nodes has (k + 1) / 2 leaves, and each halving adds one.
        room = max_pieces - (len(boxes) + 1) // 2
        generation = [half for box in worst_first[:room] for half in _halve(box, boxes)]

    leaves = [box for box in boxes if box.children is None]
    error = np.max([box.error for box in leaves], axis=0)
    status = Status.OUT_OF_RANGE if (error > tolerance).any() else Status.OK
    if status and throw:
        worst = np.argmax(error / tolerance)
        cause = " The flow itself fails in part of the box." if np.isinf(error).any() else ""
        raise NumericalError(
            f"`split_flow` reached its limit of {max_pieces} pieces with an error of "
            f"{error[worst]:.2g}, against a tolerance of {tolerance[worst]:.2g}.{cause} Raise "
            "`max_pieces` or `order`.",
            status,
            advice="Pass throw=False to get these pieces instead.",
        )
    maps = jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts)), *[box.map for box in leaves])
    widths = jnp.asarray(np.stack([box.half_widths for box in leaves]))
    fields = (jnp.asarray(half_widths), maps, widths, jnp.asarray(error), jnp.int32(status))
    return PiecewiseMap(x0, *fields, _tree(boxes))


def _per_state(value: Any, name: str, size: int, or_zero: bool) -> np.ndarray:
    """Validate an argument that is one positive number, or one for each state."""
    array = as_floats(value, name)
    if array.shape not in ((), (size,)):
        raise InputError(f"`{name}` must have shape ({size},), but has shape {array.shape}.")
    require_positive(array, name, or_zero=or_zero)
    return np.broadcast_to(array, (size,)).copy()


@compiled("the flow", wide=True)
def _expand_pieces(
    ode: ODE,
    centers: Float[Any, "batch n"],
    widths: Float[Any, "batch n"],
    whole: Float[Any, " n"],
    t0: Time,
    t1: Time,
    order: int,
    args: PyTree,
    tolerance: Float[Any, " n"],
    exact: bool,
) -> tuple[tuple[TaylorMap, Array, Array], Array | None]:
    """Each piece's map, its error, and the variable whose halving would cut that the most."""

    def one(center: Array, widths: Array) -> tuple[tuple[TaylorMap, Array, Array], Array | None]:
        scale = jnp.where(widths > 0, widths, jnp.where(widths.any(), widths.max(), 1.0))
        m, doubtful = flow_maps(ode, center, t0, t1, order, args, scale, exact)
        # Row i is the box with variable i halved, and the last row is the whole box.
        halved = widths[None, :] * (1 - jnp.eye(len(widths) + 1, len(widths)) / 2)
        errors = m.truncation_error(halved)
        after_halving = jnp.where(
            widths > 0, jnp.max(errors[:-1] / tolerance[None, :], axis=1), jnp.inf
        )
        # Where the errors give no guidance, the variable that has been halved least is chosen.
        least_split = jnp.argmax(widths / jnp.where(whole > 0, whole, 1.0))
        if ode.has_surfaces(center, args):
            # The map cannot tell that a corner meets other events, so the corners are integrated.
            corners = _corners(len(center)) * widths[None, :]
            ends = flow(ode, center[None, :] + corners, t0, t1, order=0, args=args).constant
            misses = jnp.abs(ends - m(corners)).max(axis=0)
            errors = errors.at[-1].max(misses)
            # The map's own estimates choose the variable only if they come near the true misses.
            foreseen = (misses <= jnp.maximum(tolerance, 10 * errors[:-1].max(axis=0))).all()
            after_halving = jnp.where(
                foreseen, after_halving, -1.0 * (jnp.arange(len(widths)) == least_split)
            )
        usable = jnp.isfinite(errors).all()
        error = jnp.where(usable, errors[-1], jnp.inf)
        variable = jnp.where(usable, jnp.argmin(after_halving), least_split)
        return (m, error, variable), doubtful

    return jax.vmap(one)(centers, widths)


def _corners(size: int) -> Float[np.ndarray, "count n"]:
    """The corners of the unit box, or 64 of them at random if it has more."""
    if size > 6:
        return np.random.default_rng(0).choice([-1.0, 1.0], (64, size))
    return 2.0 * np.indices((2,) * size).reshape(size, -1).T - 1


def _halve(box: _Box, boxes: list[_Box]) -> list[_Box]:
    """Split a box along its `variable`, and append the halves to `boxes`."""
    step = np.where(np.arange(len(box.offset)) == box.variable, box.half_widths / 2, 0.0)
    halves = [
        _Box(box.offset + side * step, box.half_widths - step, box.depth + 1) for side in (-1, 1)
    ]
    box.children = (len(boxes), len(boxes) + 1)
    box.map = None
    boxes.extend(halves)
    return halves


def _tree(boxes: list[_Box]) -> Tree:
    """Store the tree of halvings as arrays. A leaf is its own two children."""
    return Tree(
        variable=jnp.asarray(np.array([box.variable for box in boxes])),
        threshold=jnp.asarray(np.array([box.offset[box.variable] for box in boxes])),
        children=jnp.asarray(np.array([box.children or (i, i) for i, box in enumerate(boxes)])),
        piece=jnp.asarray(np.cumsum([box.children is None for box in boxes]) - 1),
        depth=max(box.depth for box in boxes),
    )
