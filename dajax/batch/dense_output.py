"""Dense output by Chebyshev interpolation, so that many close rows cost few integration steps.

Time is cut into segments of equal length. Where a segment has few rows, the integrator stops at
each. Where it has many, it stops at the segment's Chebyshev-Lobatto points and the rows are
interpolated. The times at which it stops are the nodes. This works with any solver, and unlike a
solver's own interpolant its error can be estimated: from the last Chebyshev coefficients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

SEGMENT_NODES = 12
_POINTS = np.polynomial.chebyshev.chebpts2(SEGMENT_NODES)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, SEGMENT_NODES - 1))


class Nodes(NamedTuple):
    """The nodes of one block of rows. Of an array over the nodes, only the first `total` count.

    Attributes:
        starts: The time of the node before each node.
        times: The time of each node.
        total: The number of nodes.
        interior: For each node, whether it continues an interpolated segment.
        of_row: For each row its own node, or the first node of its segment if it is interpolated.
        interpolated: For each row, whether it is interpolated.
        weights: For each such row, the Lagrange weights of its segment's nodes. None if no row can
            be interpolated.
    """

    starts: Float[Array, " rows"]
    times: Float[Array, " rows"]
    total: Int[Array, ""]
    interior: Bool[Array, " rows"]
    of_row: Int[Array, " rows"]
    interpolated: Bool[Array, " rows"]
    weights: Float[Array, "rows nodes"] | None

    def fold_segments(self, visit: Callable[[Array, Array, Any], Any], carry: Any) -> Any:
        """Fold `visit(first node, which rows, carry)` over the interpolated segments."""
        if self.weights is None:
            return carry
        end = len(self.times)

        def following(node: Any) -> Array:
            return jnp.min(jnp.where(self.interpolated & (self.of_row > node), self.of_row, end))

        def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
            node, carry = state
            return following(node), visit(node, self.of_row == node, carry)

        return lax.while_loop(lambda state: state[0] < end, step, (following(-1), carry))[1]

    def to_rows(self, values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        """Interpolate values at the nodes to the rows."""
        flat = values.reshape(len(values), -1)

        def interpolate(node: Array, rows: Array, result: Array) -> Array:
            assert self.weights is not None
            samples = lax.dynamic_slice_in_dim(flat, node, SEGMENT_NODES)
            return jnp.where(
                rows[:, None], samples[:1] + self.weights @ (samples - samples[:1]), result
            )

        return self.fold_segments(interpolate, flat[self.of_row]).reshape(values.shape)

    def to_nodes(self, values: Float[Array, "rows k"]) -> Float[Array, "rows k"]:
        """The transpose of `to_rows`, which moves the costate's jumps from rows to nodes."""

        def share(node: Array, rows: Array, result: Array) -> Array:
            assert self.weights is not None
            shares = jnp.where(rows[:, None], values, 0.0).T @ self.weights
            return lax.dynamic_update_slice_in_dim(result, shares.T, node, 0)

        if self.weights is None:  # the rows that share the last node are past the end, and zero
            return values
        direct = jnp.where(self.interpolated[:, None], 0.0, values)
        return self.fold_segments(share, jnp.zeros_like(values).at[self.of_row].add(direct))

    def shorter_segment(
        self, error_of: Callable[[Callable[[Array], Array]], Array]
    ) -> Float[Array, ""]:
        """A shorter segment length if some interpolant misses its tolerance, otherwise infinity.

        `error_of` gives a segment's error over that allowed. Its argument picks out that segment's
        nodes.
        """

        def check(node: Array, _: Array, segment_length: Array) -> Array:
            error = error_of(lambda values: lax.dynamic_slice_in_dim(values, node, SEGMENT_NODES))
            span = self.times[node + SEGMENT_NODES - 1] - self.times[node]
            shorter = span * jnp.clip(0.8 * error ** (-1 / (SEGMENT_NODES - 2)), 0.05, 0.7)
            return jnp.where(error > 1, jnp.minimum(segment_length, shorter), segment_length)

        return self.fold_segments(check, jnp.full((), jnp.inf))


def interpolation_error(samples: Float[Array, "nodes ..."]) -> Float[Array, "..."]:
    """The larger of the last two Chebyshev coefficients."""
    return jnp.abs(jnp.tensordot(_TO_SERIES[-2:], samples - samples[:1], 1)).max(axis=0)


def every_row(times: Float[Array, " rows"], count: Int[Array, ""], before: Array) -> Nodes:
    """A node at each row, with no interpolation."""
    never = jnp.zeros(len(times), bool)
    index = jnp.minimum(jnp.arange(len(times)), count - 1)
    return Nodes(jnp.append(before, times[:-1]), times, count, never, index, never, None)


def by_segments(
    times: Float[Array, " rows"], count: Int[Array, ""], before: Array, segment_length: Array
) -> Nodes:
    """The nodes for the first `count` rows. Later rows must repeat the last of those."""
    size = len(times)
    row = jnp.arange(size)
    # Find the first and the last row of each row's segment, and whether it is interpolated.
    segment = jnp.floor((times - times[0]) / segment_length)
    first = jnp.searchsorted(segment, segment, "left")
    last = jnp.minimum(jnp.searchsorted(segment, segment, "right"), count) - 1
    start = times[first]
    span = times[last] - times[first]
    interpolated = (last - first >= SEGMENT_NODES) & (span > 0)

    # An interpolated segment's nodes take the array slots of its first rows.
    place = row - first
    node_times = (
        start + span * jnp.asarray((1 + _POINTS) / 2)[jnp.minimum(place, SEGMENT_NODES - 1)]
    )
    node_times = jnp.where(place == SEGMENT_NODES - 1, times[last], node_times)
    used = (row < count) & (~interpolated | (place < SEGMENT_NODES))
    rank = running_sum(used.astype(int)) - 1
    order = jnp.zeros(size, int).at[jnp.where(used, rank, size)].set(row, mode="drop")

    # The weights of a row are the Chebyshev polynomials at its time, in terms of the node values.
    x = 2 * (times - start) / jnp.where(interpolated, span, 1.0) - 1
    chebyshev = [jnp.ones(size), x]
    while len(chebyshev) < SEGMENT_NODES:
        chebyshev.append(2 * x * chebyshev[-1] - chebyshev[-2])
    node_times = jnp.where(interpolated, node_times, times)[order]
    return Nodes(
        starts=jnp.append(before, node_times[:-1]),
        times=node_times,
        total=rank[-1] + 1,
        interior=(interpolated & (place > 0))[order],
        of_row=jnp.where(interpolated, rank[first], rank),
        interpolated=interpolated,
        weights=jnp.stack(chebyshev, axis=1) @ _TO_SERIES,
    )


def running_sum(values: Array, reverse: bool = False) -> Array:
    """The cumulative sum over the rows. As a loop it compiles to one kernel, not a dozen."""
    zero = jnp.zeros_like(values[0])
    return lax.scan(lambda total, x: (total + x, total + x), zero, values, reverse=reverse)[1]
