"""The costate along the whole arc: the backward sweep, its Hessian term, and its history.

The costate lambda(t) is the gradient, in the state at t, of the cost of all later rows. It is zero
after the last row, obeys the adjoint equation lambda' = -(df/dx)^T lambda between rows, and jumps
at each row by the gradient of that row's cost. So one sweep backwards gives the gradient at `t0`.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax.batch.adjoint.hessian import variational_step
from dajax.batch.adjoint.interval import adaptive_ode, costate_step
from dajax.batch.base import Costate
from dajax.batch.costs.base import DataRows, small_product
from dajax.batch.dense_output import Nodes, running_sum
from dajax.batch.information import ReferenceTrajectory, row_gradient
from dajax.batch.problem import FitProblem, Subproblem
from dajax.batch.trajectory import chained, initial_node, integrate_nodes
from dajax.spaces.space import is_flat, tangent_basis
from dajax.taylor.series import Series

# The log of the factor by which volumes may shrink over an interval that is integrated backwards.
_MOST_CONTRACTION = 10.0


class Sweep(NamedTuple):
    """The costate of the dynamic states, at both ends of the interval that leads to each node.

    `start` is that of the whole state at `t0`.
    """

    leaving: Float[Array, "blocks rows s"]
    arriving: Float[Array, "blocks rows s"]
    start: Float[Array, " n"]


def blank_sweep(problem: FitProblem) -> Sweep:
    """A sweep of zeros, to start a loop with."""
    zeros = jnp.zeros((*problem.layout, problem.dynamic))
    return Sweep(zeros, zeros, jnp.zeros(problem.entries))


def sweep(
    problem: FitProblem,
    adjoint: diffrax.AbstractAdjoint | None,
    z: Float[Array, " n"],
    subproblem: Subproblem,
    trajectory: ReferenceTrajectory,
    by_stm: bool = False,
) -> tuple[Float[Array, " n"], Sweep]:
    """Carry the costate from zero after the last row back to `t0`.

    The transposed state transition matrix solves the adjoint equation. So with `by_stm`, which
    needs the trajectory's own matrices, nothing is integrated.

    Returns:
        The gradient of the cost in the unknowns, and the costate at every node.
    """
    parameters = problem.unknowns.state(z)[problem.dynamic :]
    blocks = problem.blocks_in(subproblem)

    def through_block(done: Array, carry: Any) -> Any:
        costate, gradient, record = carry
        index = blocks - 1 - done
        block = trajectory.of_block(index)
        by_state, by_constants = _row_gradients(
            problem, problem.block(index, subproblem)[0], block, parameters
        )
        nodes = block.nodes
        jumps = block.nodes.to_nodes(by_state)

        def interval(done: Array, carry: Any) -> Any:
            costate, gradient, (leaving, arriving, first) = carry
            k = nodes.total - 1 - done
            end = costate + jumps[k]
            if by_stm:
                start, increment = _by_stm(block, k, end)
            else:
                start, increment = _step_back(problem, adjoint, block, k, parameters, end)
            after, before = (
                lax.dynamic_update_slice(whole, x[None, None], (index, k, 0))
                for whole, x in ((leaving, start), (arriving, end))
            )
            record = Sweep(after, before, first)
            return start, gradient + increment, record

        return lax.fori_loop(
            0, nodes.total, interval, (costate, gradient + by_constants.sum(axis=0), record)
        )

    end = (jnp.zeros(problem.dynamic), jnp.zeros_like(parameters), blank_sweep(problem))
    *parts, record = lax.fori_loop(0, blocks, through_block, end)
    costate = jnp.concatenate(parts)
    gradient = costate @ problem.unknowns.sensitivity(z) + jax.grad(problem.unknowns.prior_cost)(z)
    return gradient, record._replace(start=costate)


def _step_back(
    problem: FitProblem,
    adjoint: diffrax.AbstractAdjoint | None,
    block: ReferenceTrajectory,
    k: Array,
    parameters: Array,
    costate: Array,
) -> tuple[Array, Array]:
    """The costate before the interval to node `k`, and the increment of the parameters'."""
    nodes = block.nodes
    states = (block.departures[k], block.arrivals[k])

    def integrate() -> tuple[Array, Array]:
        span = nodes.starts[k], nodes.times[k]
        return costate_step(problem.model, adjoint, states, parameters, costate, *span)

    ode = adaptive_ode(problem.model)
    if block.stm is None or ode is None or adjoint is None:
        return integrate()
    # Two things are unstable if the flow contracts fast. `BacksolveAdjoint` integrates the state
    # backwards, and any diffrax adjoint takes an explicit solver in place of the default.
    if ode.solver is not None and not isinstance(adjoint, diffrax.BacksolveAdjoint):
        return integrate()
    contracts = jnp.linalg.slogdet(block.stm[k, :, : problem.dynamic])[1] < -_MOST_CONTRACTION
    return lax.cond(contracts, lambda: _by_stm(block, k, costate), integrate)


def _by_stm(block: ReferenceTrajectory, k: Array, costate: Array) -> tuple[Array, Array]:
    """Step the costate back over an interval with the transposed state transition matrix."""
    assert block.stm is not None
    whole = small_product(block.stm[k].T, costate)
    return whole[: len(costate)], whole[len(costate) :]


def dynamics_hessian(
    problem: FitProblem,
    z: Float[Array, " n"],
    subproblem: Subproblem,
    trajectory: ReferenceTrajectory,
    costates: Sweep,
    axes: Float[Array, "n k"],
) -> Float[Array, "k k"]:
    """The Hessian's term from the dynamics' second derivatives, along `axes` of the unknowns.

    It is NaN if the second derivatives do not exist.
    """
    dynamic = problem.dynamic
    parameters = problem.unknowns.state(z)[dynamic:]
    variations = problem.unknowns.sensitivity(z) @ axes

    def through_block(index: Array, carry: Any) -> Any:
        nodes = trajectory.of_block(index).nodes

        def interval(k: Array, carry: Any) -> Any:
            moved, hessian, unstable = carry
            state = Series(
                jnp.concatenate([trajectory.departures[index, k], parameters]),
                (jnp.concatenate([moved, variations[dynamic:]]),),
            )
            ends = costates.leaving[index, k], costates.arriving[index, k]
            span = nodes.starts[k], nodes.times[k]
            moved, more, unstable = variational_step(
                problem.model, state, ends, *span, nodes.interior[k], unstable
            )
            return moved, hessian + more, unstable

        return lax.fori_loop(0, nodes.total, interval, carry)

    start = (variations[:dynamic], jnp.zeros((axes.shape[1],) * 2), jnp.bool_(False))
    _, hessian, _ = lax.fori_loop(0, problem.blocks_in(subproblem), through_block, start)
    if not is_flat(problem.model.space):  # the state at `t0` is not linear in the unknowns
        hessian += (
            axes.T @ jax.hessian(lambda z: costates.start @ problem.unknowns.state(z))(z) @ axes
        )
    return hessian


def history(
    problem: FitProblem, z: Float[Array, " n"], trajectory: ReferenceTrajectory, costates: Sweep
) -> Costate:
    """The costate at every row, from that at the nodes.

    Between jumps its product with any variation of the state is constant. That fills in the rows of
    an interpolated segment, and gives the parameters' costate.
    """
    dynamic = problem.dynamic
    count = problem.count
    parameters = problem.unknowns.state(z)[dynamic:]

    def of_block(index: Array) -> tuple[Array, ...]:
        block = trajectory.of_block(index)
        nodes = block.nodes
        rows = problem.block(index, problem.full)[0]
        by_state, by_constants = _row_gradients(problem, rows, block, parameters)
        arriving = costates.arriving[index, nodes.of_row]
        stm = block.stm
        if stm is None:  # too large to have been kept
            state = jnp.concatenate([block.departures[0], parameters])
            start = initial_node(problem, state, problem.unknowns.sensitivity(z))
            stm = integrate_nodes(problem, start, parameters, nodes)[0].stm
        assert stm is not None
        if nodes.weights is None:
            before = arriving
            increments = jax.vmap(small_product)(stm.mT[:, dynamic:], arriving)
        else:
            before, increments = _within_segments(nodes, stm, arriving, by_state)
        return before, before - by_state, increments, by_constants

    parts = lax.map(of_block, jnp.arange(problem.layout[0]))
    before, after, increments, by_constants = (lax.collapse(x, 0, 2)[:count] for x in parts)
    increments = jnp.where((jnp.arange(count) < problem.used)[:, None], increments, 0.0)
    # The parameters' costate is the sum of all that later intervals and rows add to it.
    to_come = running_sum(increments + by_constants, reverse=True)
    sides = [
        jnp.hstack([before, to_come - increments]),
        jnp.hstack([after, to_come - increments - by_constants]),
    ]
    first = jnp.concatenate([costates.leaving[0, 0], to_come[0]])
    values = jnp.concatenate([first[None], jnp.stack(sides, axis=1).reshape(2 * count, -1)])
    ode = problem.model.dynamics.ode
    if ode is not None:
        # While an entry is held where the field's slope is infinite, it has no costate.
        infinite = ode.infinite_slopes(problem.t0, problem.unknowns.state(z), problem.model.args)
        moved = (
            lax.collapse(trajectory.states, 0, 2)[:count]
            != problem.unknowns.state(z)[None, :dynamic]
        )
        moved = jnp.pad(jnp.repeat(moved, 2, axis=0), ((1, 0), (0, len(parameters))))
        values = jnp.where(infinite[None, :] & ~moved, jnp.nan, values)
    space = problem.model.space
    if not is_flat(space):
        # The costate is reported in the error coordinates at each state.
        states = jnp.repeat(lax.collapse(trajectory.states, 0, 2)[:count], 2, axis=0)
        states = jnp.concatenate([problem.unknowns.state(z)[None, :dynamic], states])
        values = jax.vmap(lambda v, x: v @ tangent_basis(space, jnp.append(x, parameters)))(
            values, states
        )
    return Costate(jnp.concatenate([problem.t0[None], jnp.repeat(problem.rows.times, 2)]), values)


def _within_segments(
    nodes: Nodes, stm: Array, arriving: Array, by_state: Array
) -> tuple[Float[Array, "rows s"], Float[Array, "rows p"]]:
    """The costate before each row's jump, and the parameters' increment since the row before."""
    dynamic = arriving.shape[1]
    within = chained(stm, nodes.interior, nodes.total)
    transition, by_parameters = jnp.split(nodes.to_rows(within).mT, [dynamic], axis=1)

    # Each jump is mapped back to the start of its segment. There the earlier jumps are taken off
    # the costate, and the rest is mapped forwards to the row again.
    product = jax.vmap(small_product)
    mapped_back = product(transition, by_state)
    earlier = running_sum(mapped_back) - mapped_back
    first = jnp.searchsorted(nodes.of_row, nodes.of_row)
    before = jnp.linalg.solve(transition, (arriving - earlier + earlier[first])[..., None])[..., 0]
    after = before - by_state
    increments = jnp.where(
        (first == jnp.arange(len(first)))[:, None],
        product(stm[nodes.of_row].mT[:, dynamic:], before),
        product(by_parameters, before) - jnp.roll(product(by_parameters, after), 1, axis=0),
    )
    return before, increments


def _row_gradients(
    problem: FitProblem, rows: DataRows, block: ReferenceTrajectory, parameters: Array
) -> tuple[Float[Array, "rows s"], Float[Array, "rows p"]]:
    """The gradient of each row's cost in the dynamic states, and in the parameters."""

    def one(row: DataRows, x: Array, features: Array) -> tuple[Array, Array]:
        return row_gradient(problem, row, x, parameters, features)

    return jax.vmap(one)(rows, block.states, block.features)
