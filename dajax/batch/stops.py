"""Where the integrator stops within a block of rows, and how the rows follow from the stops.

Time is cut into cells of length `reach`. Where a cell has few rows, each is a stop. Where it has
many, the stops are its Chebyshev points and the rows are interpolated. That is dense output for
any solver, and unlike a solver's own its error can be measured.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

NODES = 12
_POINTS = np.polynomial.chebyshev.chebpts2(NODES)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, NODES - 1))


class Stops(NamedTuple):
    """Of each array over the stops only the first `total` entries mean anything.

    Attributes:
        starts: The time of the stop before each stop.
        times: The time of each stop.
        total: The number of stops.
        inner: For each stop, whether it continues a crowded cell.
        of_row: For each row its own stop, or the first of its crowded cell.
        crowded: For each row, whether it is interpolated.
        weights: For each such row, the weights of its cell's stops. None if none can be.
    """

    starts: Float[Array, " rows"]
    times: Float[Array, " rows"]
    total: Int[Array, ""]
    inner: Bool[Array, " rows"]
    of_row: Int[Array, " rows"]
    crowded: Bool[Array, " rows"]
    weights: Float[Array, "rows nodes"] | None

    def over_cells(self, visit: Callable[[Array, Array, Any], Any], carry: Any) -> Any:
        """Fold `visit(first stop, which rows, carry)` over the crowded cells."""
        if self.weights is None:
            return carry
        end = len(self.times)

        def following(stop: Any) -> Array:
            return jnp.min(jnp.where(self.crowded & (self.of_row > stop), self.of_row, end))

        def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
            stop, carry = state
            return following(stop), visit(stop, self.of_row == stop, carry)

        return lax.while_loop(lambda state: state[0] < end, step, (following(-1), carry))[1]

    def to_rows(self, values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """What is known at the stops, at the rows."""
        flat = values.reshape(len(values), -1)

        def interpolate(stop: Array, rows: Array, result: Array) -> Array:
            assert self.weights is not None
            nodes = lax.dynamic_slice_in_dim(flat, stop, NODES)
            return jnp.where(rows[:, None], nodes[:1] + self.weights @ (nodes - nodes[:1]), result)

        return self.over_cells(interpolate, flat[self.of_row]).reshape(values.shape)

    def to_stops(self, values: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
        """The transpose of `to_rows`."""

        def share(stop: Array, rows: Array, result: Array) -> Array:
            assert self.weights is not None
            shares = jnp.where(rows[:, None], values, 0.0).T @ self.weights
            return lax.dynamic_update_slice_in_dim(result, shares.T, stop, 0)

        direct = jnp.where(self.crowded[:, None], 0.0, values)
        return self.over_cells(share, jnp.zeros_like(values).at[self.of_row].add(direct))

    def safe_reach(self, error_of: Callable[[Callable[[Array], Array]], Array]) -> Float[Array, ""]:
        """A shorter reach if some cell's polynomials miss their tolerance, and otherwise infinity.

        `error_of` gives a cell's error over that allowed. Its argument picks out the cell's stops.
        """

        def check(stop: Array, _: Array, reach: Array) -> Array:
            error = error_of(lambda values: lax.dynamic_slice_in_dim(values, stop, NODES))
            span = self.times[stop + NODES - 1] - self.times[stop]
            shorter = span * jnp.clip(0.8 * error ** (-1 / (NODES - 2)), 0.05, 0.7)
            return jnp.where(error > 1, jnp.minimum(reach, shorter), reach)

        return self.over_cells(check, jnp.full((), jnp.inf))


def interpolation_error(nodes: Float[Array, "nodes ..."]) -> Float[Array, "..."]:
    """The larger of the last two Chebyshev coefficients."""
    return jnp.abs(jnp.tensordot(_TO_SERIES[-2:], nodes - nodes[:1], 1)).max(axis=0)


def every_row(times: Float[Array, " rows"], count: Int[Array, ""], before: Array) -> Stops:
    never, index = jnp.zeros(len(times), bool), jnp.minimum(jnp.arange(len(times)), count - 1)
    return Stops(jnp.append(before, times[:-1]), times, count, never, index, never, None)


def by_cells(
    times: Float[Array, " rows"], count: Int[Array, ""], before: Array, reach: Array
) -> Stops:
    """The stops for the first `count` rows. Later rows must repeat the last of those."""
    size = len(times)
    row = jnp.arange(size)
    cell = jnp.floor((times - times[0]) / reach)
    first = jnp.searchsorted(cell, cell, "left")
    last = jnp.minimum(jnp.searchsorted(cell, cell, "right"), count) - 1
    start, span = times[first], times[last] - times[first]
    crowded = (last - first >= NODES) & (span > 0)

    # The first rows of a crowded cell lend their places to its stops.
    place = row - first
    nodes = start + span * jnp.asarray((1 + _POINTS) / 2)[jnp.minimum(place, NODES - 1)]
    nodes = jnp.where(place == NODES - 1, times[last], nodes)
    used = (row < count) & (~crowded | (place < NODES))
    rank = running_sum(used.astype(int)) - 1
    order = jnp.zeros(size, int).at[jnp.where(used, rank, size)].set(row, mode="drop")

    x = 2 * (times - start) / jnp.where(crowded, span, 1.0) - 1
    chebyshev = [jnp.ones(size), x]
    while len(chebyshev) < NODES:
        chebyshev.append(2 * x * chebyshev[-1] - chebyshev[-2])
    stop_times = jnp.where(crowded, nodes, times)[order]
    return Stops(
        starts=jnp.append(before, stop_times[:-1]),
        times=stop_times,
        total=rank[-1] + 1,
        inner=(crowded & (place > 0))[order],
        of_row=jnp.where(crowded, rank[first], rank),
        crowded=crowded,
        weights=jnp.stack(chebyshev, axis=1) @ _TO_SERIES,
    )


def running_sum(values: Array, reverse: bool = False) -> Array:
    """`cumsum` along the first axis. As a loop it compiles to one kernel rather than a dozen."""
    zero = jnp.zeros_like(values[0])
    return lax.scan(lambda total, x: (total + x, total + x), zero, values, reverse=reverse)[1]
