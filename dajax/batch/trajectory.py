"""The reference trajectory and its state transition matrix (STM), through one block of rows.

The variational equations are integrated beside the state from node to node, and the STMs of the
intervals are chained to give the sensitivity of each node's state to the unknowns.

A node is a time at which the integrator stops. It is a row's time, unless the rows are so close
that dense output is cheaper. Their states are then interpolated within segments of several nodes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import Status
from dajax._base.programs.compiling import compiled
from dajax._base.trees import tree_where
from dajax._base.types import Time
from dajax.batch.costs.base import DataRows, small_product
from dajax.batch.dense_output import (
    SEGMENT_NODES,
    Nodes,
    by_segments,
    every_row,
    interpolation_error,
)
from dajax.batch.problem import FitProblem
from dajax.dynamics import ODE, Dynamics
from dajax.dynamics.solvers.control import with_probes, without_probes
from dajax.dynamics.solvers.integration import Outcome
from dajax.model import Model
from dajax.taylor.series import Series

# The STM is never interpolated to a tighter relative tolerance than this.
_DERIVATIVE_RTOL = 1e-9


class NodeState(NamedTuple):
    """The dynamic states at one node, or at each of a block's.

    Attributes:
        x: The states.
        tangent: Their sensitivity to the unknowns, if wanted.
        stm: Their rows of the state transition matrix, from the node before, if wanted.
        shifts: The parameters' sensitivity to the unknowns, which every node shares.
    """

    x: Float[Array, "... s"]
    tangent: Float[Array, "... s n"] | None = None
    stm: Float[Array, "... s n"] | None = None
    shifts: Float[Array, "p d"] | None = None


class BlockSolution(NamedTuple):
    """The integration of a block, with a `segment_length` at which the interpolation holds."""

    nodes: Nodes
    points: NodeState
    end: NodeState
    segment_length: Float[Array, ""]
    status: Int[Array, ""]


def interpolates(problem: FitProblem) -> bool:
    """Whether dense output is used. Fixed `steps` tie the dynamics to the rows, so not then."""
    ode = problem.model.dynamics.ode
    return ode is not None and ode.steps is None and problem.count > 2 * SEGMENT_NODES


def place_nodes(
    problem: FitProblem, block: tuple[DataRows, Array, Time], segment_length: Array
) -> Nodes:
    """The times at which the integrator stops within a block."""
    rows, count, before = block
    if interpolates(problem):
        return by_segments(rows.times, count, before, segment_length)
    return every_row(rows.times, count, before)


def initial_node(
    problem: FitProblem, state: Float[Array, " n"], sensitivity: Float[Array, "n d"] | None
) -> NodeState:
    """The node that an integration starts from; without derivatives if `sensitivity` is None."""
    dynamic = problem.dynamic
    if sensitivity is None:
        return NodeState(state[:dynamic])
    stm = jnp.eye(dynamic, problem.entries)
    return NodeState(state[:dynamic], sensitivity[:dynamic], stm, sensitivity[dynamic:])


def integrate_block(
    problem: FitProblem,
    start: NodeState,
    parameters: Float[Array, " p"],
    block: tuple[DataRows, Array, Time],
    segment_length: Float[Array, ""],
) -> BlockSolution:
    """Integrate a block. With derivatives, shorten the segments until dense output is accurate."""
    ode = problem.model.dynamics.ode

    def attempt(segment_length: Array) -> BlockSolution:
        nodes = place_nodes(problem, block, segment_length)
        points, end, status = integrate_nodes(problem, start, parameters, nodes)
        return BlockSolution(nodes, points, end, segment_length, status)

    if start.stm is None or not interpolates(problem):
        return attempt(segment_length)

    def again(state: tuple[BlockSolution, Array]) -> tuple[BlockSolution, Array]:
        """Try a segment length, and return the next one to try, or infinity to stop."""
        solution = attempt(state[1])
        segment_length = solution.nodes.shorter_segment(
            lambda pick: _error(ode, jax.tree.map(pick, solution.points))
        )
        return solution, jnp.where(solution.status == 0, segment_length, jnp.inf)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, segment_length))
    return lax.while_loop(lambda state: jnp.isfinite(state[1]), again, (blank, segment_length))[0]


def _error(ode: ODE, segment: NodeState) -> Float[Array, ""]:
    """The error of interpolating a segment's state and STM, over what is allowed."""
    assert segment.stm is not None
    rtol = jnp.maximum(ode.rtol, 1e-14)
    sizes = jnp.abs(segment.x).max(axis=0)
    stm = chained(segment.stm, jnp.arange(SEGMENT_NODES) > 0, SEGMENT_NODES)
    stm /= _sizes(sizes)[None, :, None]
    # Each column is held to its largest entry, since the others may be rounding alone.
    allowed = jnp.maximum(rtol, _DERIVATIVE_RTOL) * jnp.abs(stm).max(axis=(0, 1)) + 1e-300
    return jnp.maximum(
        (interpolation_error(segment.x) / (ode.atol + rtol * sizes + 1e-306)).max(),
        (interpolation_error(stm) / allowed[None, :]).max(),
    )


def chained(
    stm: Float[Array, "nodes s n"], interior: Bool[Array, " nodes"], total: Int[Array, ""] | int
) -> Float[Array, "nodes s n"]:
    """The STM to each of the first `total` nodes from the first node of its segment."""
    _, dynamic, size = stm.shape
    of_parameters = jnp.arange(size)[None, :] >= dynamic
    identity = jnp.eye(dynamic, size)

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        product = small_product(stm[k][:, :dynamic], carry[0]) + of_parameters * stm[k]
        matrix = jnp.where(interior[k], product, identity)
        return matrix, lax.dynamic_update_index_in_dim(carry[1], matrix, k, 0)

    return lax.fori_loop(0, total, step, (identity, jnp.broadcast_to(identity, stm.shape)))[1]


def integrate_nodes(
    problem: FitProblem, start: NodeState, parameters: Float[Array, " p"], nodes: Nodes
) -> tuple[NodeState, NodeState, Int[Array, ""]]:
    """The states at all the nodes, the last of them, and a status."""
    dynamic = problem.dynamic

    def step(state: Any) -> Any:
        """Integrate to node k from the node `before` it, and store the result in `points`."""
        k, before, points, retrying, _ = state
        # An entry is held fixed if it does not depend on any unknown.
        held = None
        if before.tangent is not None and start.shifts is not None:
            held = ~jnp.concatenate([before.tangent, start.shifts]).any(axis=1)
        span = (nodes.starts[k], nodes.times[k])
        skipped = None if held is None else held & retrying
        x, matrix, status = integrate_interval(
            problem.model, before.x, parameters, *span, nodes.interior[k], skipped
        )
        if matrix is None or held is None:
            point = NodeState(x)
        else:
            assert start.shifts is not None and before.tangent is not None
            by_state = matrix[:, :dynamic]
            by_parameters = matrix[:, dynamic:]
            tangent = small_product(by_state, before.tangent) + by_parameters @ start.shifts
            # The field's slope may be infinite in an entry that is held fixed, as a root's is at
            # zero. The interval is then integrated again without the columns of those entries.
            retrying = (status == Status.NOT_FINITE) & held.any() & ~retrying
            point = tree_where(retrying, before, NodeState(x, tangent, matrix))
            status = jnp.where(retrying, 0, status)
        points = jax.tree.map(
            lambda all, one: lax.dynamic_update_index_in_dim(all, one, k, 0), points, point
        )
        return k + ~retrying, point, points, retrying, status

    first = start._replace(shifts=None)
    blank = jax.tree.map(lambda x: jnp.zeros((len(nodes.times), *x.shape)), first)
    _, end, points, _, status = lax.while_loop(
        lambda state: (state[0] < nodes.total) & (state[-1] == 0),
        step,
        (0, first, blank, jnp.bool_(False), jnp.int32(0)),
    )
    return points, end._replace(shifts=start.shifts), status


@compiled("the fit")  # so that every use shares one trace of the field
def integrate_interval(
    model: Model,
    x: Float[Array, " s"],
    parameters: Float[Array, " p"],
    t0: Time,
    t1: Time,
    irregular: Bool[Array, ""],
    skipped: Bool[Array, " n"] | None,
) -> tuple[Float[Array, " s"], Float[Array, "s n"] | None, Int[Array, ""]]:
    """The dynamic states at `t1`, their rows of the STM from `t0`, and a status.

    The columns that are `skipped` are those of the identity. If that is None, there is no STM.
    """
    state = jnp.concatenate([x, parameters])
    # Each variation is as large as its entry, so that the tolerances apply to it in any units.
    sizes = _sizes(state)
    whole = Series(state, () if skipped is None else (jnp.diag(jnp.where(skipped, 0.0, sizes)),))
    end, status = advance_dynamic_states(
        model.dynamics, whole, len(x), t0, t1, model.args, irregular
    )
    if skipped is None:
        return end.value, None, status
    stm = jnp.where(skipped[None, :], jnp.eye(len(x), len(state)), end.terms[0] / sizes[None, :])
    return end.value, stm, status


def advance_dynamic_states(
    dynamics: Dynamics,
    whole: Series,
    size: int,
    t0: Time,
    t1: Time,
    args: PyTree,
    irregular: Any,
    positions: int | None = None,
) -> Outcome:
    """Advance the first `size` entries of a series whose other entries are constant.

    Those stay out of the integrator, whose work would otherwise grow with their square. `positions`
    is as in `Structure`, and is given for a canonical system, which has no damping.
    """

    def head(series: Series) -> Series:
        return jax.tree.map(lambda part: part[:size], series)

    ode: ODE | None = dynamics.ode
    if ode is None:
        end, status = dynamics.advance(whole, t0, t1, args)
        return head(end), status
    # `positions` is the number of positions in a second-order system, and is zero for any other.
    field, structure = ode.on_series(whole.value, args)
    if positions is not None:
        structure = structure._replace(positions=positions, damped=False)
    elif 2 * structure.positions > size:
        structure = structure._replace(positions=0)
    probed = with_probes(whole)

    def rate(t: Time, y: Series) -> Series:
        return head(field(t, jax.tree.map(lambda a, b: jnp.concatenate([a, b[size:]]), y, probed)))

    end, status = lax.cond(
        t1 == t0,
        lambda: (head(probed), jnp.int32(0)),
        lambda: ode.integrator(structure, irregular)(rate, head(probed), t0, t1),
    )
    return without_probes(end, whole.directions), status


def _sizes(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """The magnitude of each entry, or one where it is zero."""
    return jnp.where(jnp.abs(x) > 1e-100, jnp.abs(x), 1.0)
