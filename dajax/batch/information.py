"""One pass over the data: the cost and, if asked, its square-root information matrix.

The whitened Jacobian A and residuals e are reduced block by block with QR factorisations,

    [R z; A e] = Q [R' z'; 0 *],

as in the square-root information filter. The normal equations are never formed, nor is the whole
Jacobian held. See Bierman, "Factorization Methods for Discrete Sequential Estimation" (1977).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax.batch.decompositions import upper_triangle
from dajax.batch.dense_output import Nodes
from dajax.batch.problem import Problem, Rows, Subproblem, small_product, whiten
from dajax.batch.trajectory import initial_node, integrate_block, place_nodes

_MOST_FORWARD_COLUMNS = 16
_MOST_KEPT = 2**21


class Trajectory(NamedTuple):
    """The reference trajectory of a pass, block by block, which the backward sweep follows.

    Attributes:
        segment_length: That of the block's dense output.
        nodes: Where the integrator stopped.
        departures: The dynamic states at the node before each node.
        arrivals: The same at each node.
        states: The same at each row.
        residuals: Measured minus predicted at each row.
        stm: As in `NodeState`, at each node, if it is kept.
    """

    segment_length: Float[Array, " blocks"]
    nodes: Nodes
    departures: Float[Array, "blocks rows s"]
    arrivals: Float[Array, "blocks rows s"]
    states: Float[Array, "blocks rows s"]
    residuals: Float[Array, "blocks rows m"]
    stm: Float[Array, "blocks rows s n"] | None

    def of_block(self, index: Array) -> "Trajectory":
        return jax.tree.map(lambda x: x[index], self)

    def with_block(self, index: Array, block: "Trajectory") -> "Trajectory":
        def put(whole: Array | None, part: Array | None) -> Array | None:
            absent = whole is None or part is None
            return whole if absent else lax.dynamic_update_index_in_dim(whole, part, index, 0)

        return jax.tree.map(put, self, block, is_leaf=lambda x: x is None)


class Misfit(NamedTuple):
    """Sums over the rows of a subproblem.

    Attributes:
        cost: The negative log-likelihood, plus the prior's term.
        squares: The sum of the squared weighted residuals.
        logs: The sum of log(1 + residual**2), a robust measure of their typical size.
        measured: The number of measured values.
    """

    cost: Float[Array, ""]
    squares: Float[Array, ""]
    logs: Float[Array, ""]
    measured: Float[Array, ""]


class SquareRootInformation(NamedTuple):
    """After a step dz, the weighted residuals are `Q @ (r[:, :-1] @ dz + r[:, -1])`.

    Attributes:
        r: The square-root information matrix, with the transformed residuals as a last column.
        noise_hessian: The Hessian's term from a non-Gaussian noise's curvature, in the basis Q.
        sensor_hessian: Its term from the sensor's second derivatives, in the unknowns.
    """

    r: Float[Array, "n n+1"]
    noise_hessian: Float[Array, "n n"]
    sensor_hessian: Float[Array, "n n"]


class DataPass(NamedTuple):
    trajectory: Trajectory
    misfit: Misfit
    information: SquareRootInformation | None
    status: Int[Array, ""]


def blank_trajectory(problem: Problem, keep_stm: bool = False) -> Trajectory:
    states = jnp.zeros((*problem.layout, problem.dynamic))
    residuals = jnp.zeros((*problem.layout, problem.model.sensor.size))
    segment_length = jnp.full(len(states), jnp.finfo(float).max)
    nodes = jax.eval_shape(
        jax.vmap(lambda r: place_nodes(problem, problem.block(0, problem.full), r)), segment_length
    )
    nodes = jax.tree.map(jnp.zeros_like, nodes)
    kept = keep_stm and states.size * problem.size <= _MOST_KEPT
    stm = jnp.zeros((*states.shape, problem.entries)) if kept else None
    return Trajectory(segment_length, nodes, states, states, states, residuals, stm)


def pass_over_data(
    problem: Problem,
    z: Float[Array, " n"],
    subproblem: Subproblem,
    trajectory: Trajectory,
    order: int,
) -> DataPass:
    """Go through the subproblem's rows with `order` derivatives of the sensor: 0, 1 or 2."""
    size = problem.size
    state = problem.state(z)
    sensitivity = problem.sensitivity(z)
    parameters = state[problem.dynamic :]
    prior = problem.prior_gradient(z)

    def through_block(carry: Any) -> Any:
        index, point, (trajectory, misfit, information, _) = carry
        block = problem.block(index, subproblem)
        solution = integrate_block(
            problem, point, parameters, block, trajectory.segment_length[index]
        )
        rows = block[0]
        states = solution.nodes.to_rows(solution.points.x)
        if solution.points.tangent is None:
            residuals = jax.vmap(problem.residual, (0, 0, None))(rows, states, parameters)
        else:
            tangents = solution.nodes.to_rows(solution.points.tangent)
            residuals, information = _accumulate(
                problem, information, rows, states, parameters, tangents, sensitivity, order
            )
        departures = jnp.concatenate([point.x[None], solution.points.x[:-1]])
        record = Trajectory(
            solution.segment_length,
            solution.nodes,
            departures,
            solution.points.x,
            states,
            residuals,
            solution.points.stm,
        )
        trajectory = trajectory.with_block(index, record)
        misfit = jax.tree.map(jnp.add, misfit, _misfit(problem, rows, residuals))
        return index + 1, solution.end, DataPass(trajectory, misfit, information, solution.status)

    information = None
    if order:
        r = jnp.column_stack([problem.has_prior * jnp.eye(size), prior])
        information = SquareRootInformation(r, jnp.zeros((size, size)), jnp.zeros((size, size)))
    misfit = Misfit(prior @ prior / 2, prior @ prior, jnp.zeros(()), jnp.zeros(()))
    result = lax.while_loop(
        lambda carry: (carry[0] < problem.blocks_in(subproblem)) & (carry[2].status == 0),
        through_block,
        (
            0,
            initial_node(problem, state, sensitivity if order else None),
            DataPass(trajectory, misfit, information, jnp.int32(0)),
        ),
    )[2]
    total = result.misfit.cost + (jnp.sum(result.information.r) if result.information else 0.0)
    status = first_failure(result.status, status_if(~jnp.isfinite(total), Status.NOT_FINITE))
    return result._replace(status=status)


def row_gradient(
    problem: Problem, row: Rows, x: Array, parameters: Array, influence: Float[Array, " m"]
) -> tuple[Float[Array, " s"], Float[Array, " p"]]:
    """The gradient of `influence @ whiten(row, residual)` in the states and the parameters.

    Forward mode is used while it is cheap: it passes through `while_loop`, and over whatever NaN
    the sensor gives for a quantity that was not measured.
    """
    weights = small_product(row.whitener.T, influence)[None, :]
    mode = jax.jacfwd if problem.size <= _MOST_FORWARD_COLUMNS else jax.grad
    return mode(lambda *at: small_product(weights, problem.residual(row, *at))[0], (0, 1))(
        x, parameters
    )


def _misfit(problem: Problem, rows: Rows, residuals: Array) -> Misfit:
    errors = jax.vmap(whiten)(rows, residuals)
    count = jnp.sum(rows.mask).astype(float)
    if problem.gaussian:
        squares = errors.ravel() @ errors.ravel()
        return Misfit(squares / 2, squares, jnp.zeros(()), count)
    cost = jnp.sum(jax.vmap(problem.cost)(errors))
    squares = jax.vmap(problem.influence)(rows, errors) ** 2 / jax.vmap(problem.weight)(errors)
    return Misfit(cost, jnp.sum(squares), jnp.sum(jnp.log1p(errors**2)), count)


def _accumulate(
    problem: Problem,
    information: SquareRootInformation,
    rows: Rows,
    states: Array,
    parameters: Array,
    tangents: Array,
    sensitivity: Array,
    order: int,
) -> tuple[Array, SquareRootInformation]:
    """The block's residuals, and the square-root information matrix with its rows added."""
    size = problem.size
    shifts = sensitivity[problem.dynamic :]

    def linearize(row: Rows, x: Array, tangent: Array) -> tuple[Array, Array]:
        def along(dx: Array, dp: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda *at: problem.residual(row, *at), (x, parameters), (dx, dp))

        residual, jacobian = jax.vmap(along, 1, (None, 1))(tangent, shifts)
        return residual, whiten(row, jacobian)

    residuals, jacobians = jax.vmap(linearize)(rows, states, tangents)
    errors = jax.vmap(whiten)(rows, residuals)
    influences = jax.vmap(problem.influence)(rows, errors)
    roots = jax.vmap(problem.weight)(errors) ** 0.5
    weighted = jnp.concatenate(
        [roots[..., None] * jacobians, (influences / roots)[..., None]], axis=-1
    )
    stacked = jnp.concatenate([information.r, weighted.reshape(-1, size + 1)])

    _, noise_hessian, sensor_hessian = information
    if problem.gaussian:
        r = upper_triangle(stacked)
    else:
        q, r = jnp.linalg.qr(stacked)
        old = q[:size, :size]
        new = q[size:, :size].reshape(*errors.shape, size)
        excess = jax.vmap(jax.hessian(problem.cost))(errors) / jax.vmap(jnp.outer)(roots, roots)
        excess -= jnp.eye(errors.shape[1])[None]
        noise_hessian = old.T @ noise_hessian @ old + jnp.einsum(
            "rai,rab,rbj->ij", new, excess, new
        )
    if order == 2:

        def gradients(states: Array, parameters: Array) -> tuple[Array, Array]:
            each = jax.vmap(
                lambda row, x, influence: row_gradient(problem, row, x, parameters, influence)
            )
            by_state, by_parameters = each(rows, states, influences)
            return by_state, jnp.sum(by_parameters, axis=0)

        def second_derivative(dx: Array, dp: Array) -> tuple[Array, Array]:
            return jax.jvp(gradients, (states, parameters), (dx, dp))[1]

        by_state, by_parameters = jax.vmap(second_derivative, -1, -1)(tangents, shifts)
        sensor_hessian += jnp.einsum("rai,raj->ij", tangents, by_state) + shifts.T @ by_parameters
    return residuals, SquareRootInformation(r[:size], noise_hessian, sensor_hessian)
