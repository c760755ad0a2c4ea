"""One pass over the data: the cost and, if asked, its square-root information matrix.

The whitened Jacobian A and residuals e are reduced block by block with QR factorisations,

    [R z; A e] = Q [R' z'; 0 *],

as in the square-root information filter. The normal equations are never formed, and the whole
Jacobian is kept only on request. See Bierman, "Factorization Methods for Discrete Sequential
Estimation" (1977).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax.batch.costs.base import DataRows, small_product
from dajax.batch.dense_output import Nodes
from dajax.batch.problem import FitProblem, Subproblem
from dajax.batch.trajectory import initial_node, integrate_block, place_nodes

# Up to this many unknowns, the sensor's gradient is found in forward mode.
_MOST_FORWARD_COLUMNS = 16
# The state transition matrices are kept only if they hold at most about this many floats.
_MOST_KEPT = 2**21


class ReferenceTrajectory(NamedTuple):
    """The reference trajectory of a pass, block by block, which the backward sweep follows.

    Attributes:
        segment_length: The length of the segments of the block's dense output.
        nodes: Where the integrator stopped.
        departures: The dynamic states at the node before each node.
        arrivals: The dynamic states at each node.
        states: The dynamic states at each row.
        features: The features of each row, as in `RowCost`.
        stm: The state transition matrix from the node before to each node, if it is kept.
        weighted: The weighted Jacobian of each row, with the weighted residuals as a last column,
            if it is kept.
    """

    segment_length: Float[Array, " blocks"]
    nodes: Nodes
    departures: Float[Array, "blocks rows s"]
    arrivals: Float[Array, "blocks rows s"]
    states: Float[Array, "blocks rows s"]
    features: Float[Array, "blocks rows k"]
    stm: Float[Array, "blocks rows s n"] | None
    weighted: Float[Array, "blocks rows m d+1"] | None = None

    def of_block(self, index: Array) -> "ReferenceTrajectory":
        """The part of the trajectory that belongs to one block."""
        return jax.tree.map(lambda x: x[index], self)

    def with_block(self, index: Array, block: "ReferenceTrajectory") -> "ReferenceTrajectory":
        """The trajectory with one block replaced. What it does not keep is dropped."""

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
        signal: The sum of the squares of those values, in units of the noise.
    """

    cost: Float[Array, ""]
    squares: Float[Array, ""]
    logs: Float[Array, ""]
    measured: Float[Array, ""]
    signal: Float[Array, ""]

    @staticmethod
    def of_prior(cost: Float[Array, ""]) -> "Misfit":
        """The sums before any row, when the prior has this cost."""
        zero = jnp.zeros(())
        return Misfit(cost, 2 * cost, zero, zero, zero)


class SquareRootInformation(NamedTuple):
    """The linearised least-squares problem, reduced to a triangle by an orthogonal matrix Q.

    After a step dz, the weighted residuals are `Q @ (r[:, :-1] @ dz + r[:, -1])`.

    Attributes:
        r: The square-root information matrix, with the transformed residuals as a last column.
        noise_hessian: The Hessian's term from the likelihood's curvature. It is in the basis Q, and
            then in any parameters on which the likelihood depends directly.
        sensor_hessian: Its term from the model's second derivatives, in the unknowns.
        shifts: The derivatives of those parameters in the unknowns.
        predicts: Whether each unknown moves any prediction. One that does not is the noise's alone.
    """

    r: Float[Array, "n n+1"]
    noise_hessian: Float[Array, "n+p n+p"]
    sensor_hessian: Float[Array, "n n"]
    shifts: Float[Array, "p n"]
    predicts: Bool[Array, " n"]

    @staticmethod
    def of_rows(r: Float[Array, "n n+1"], shifts: Array | None = None) -> "SquareRootInformation":
        """The information of plain least squares, whose Hessian has no further term."""
        size = len(r)
        shifts = jnp.zeros((0, size)) if shifts is None else shifts
        noise_hessian = jnp.zeros((size + len(shifts),) * 2)
        none = jnp.zeros(size, bool)
        return SquareRootInformation(r, noise_hessian, jnp.zeros((size, size)), shifts, none)

    def noise_term(self, axes: Float[Array, "n k"], images: Array) -> Float[Array, "k k"]:
        """The `noise_hessian` along `axes` of the unknowns, whose `images` are `R @ axes`."""
        directions = jnp.concatenate([images, self.shifts @ axes])
        return directions.T @ self.noise_hessian @ directions


class DataPass(NamedTuple):
    """The results of a pass. `information` is None if no derivatives were asked for."""

    trajectory: ReferenceTrajectory
    misfit: Misfit
    information: SquareRootInformation | None
    status: Int[Array, ""]


def blank_trajectory(
    problem: FitProblem, keep_stm: bool = False, keep_jacobian: bool = False
) -> ReferenceTrajectory:
    """A trajectory of zeros, whose structure decides what each pass keeps."""
    states = jnp.zeros((*problem.layout, problem.dynamic))
    quantities = problem.rows.mask.shape[1]
    features = jnp.zeros((*problem.layout, problem.terms.width(quantities)))
    segment_length = jnp.full(len(states), jnp.finfo(float).max)
    nodes = jax.eval_shape(
        jax.vmap(lambda r: place_nodes(problem, problem.block(0, problem.full), r)), segment_length
    )
    nodes = jax.tree.map(jnp.zeros_like, nodes)
    kept = keep_stm and states.size * problem.size <= _MOST_KEPT
    stm = jnp.zeros((*states.shape, problem.entries)) if kept else None
    weighted = jnp.zeros((*features.shape, problem.size + 1)) if keep_jacobian else None
    return ReferenceTrajectory(
        segment_length, nodes, states, states, states, features, stm, weighted
    )


def pass_over_data(
    problem: FitProblem,
    z: Float[Array, " n"],
    subproblem: Subproblem,
    trajectory: ReferenceTrajectory,
    order: int,
) -> DataPass:
    """Go through the subproblem's rows with `order` derivatives of the sensor: 0, 1 or 2."""
    unknowns = problem.unknowns
    state = unknowns.state(z)
    sensitivity = unknowns.sensitivity(z)
    parameters = state[problem.dynamic :]

    def through_block(carry: Any) -> Any:
        index, point, (trajectory, misfit, information, _) = carry
        block = problem.block(index, subproblem)
        solution = integrate_block(
            problem, point, parameters, block, trajectory.segment_length[index]
        )
        rows, _, _ = block
        states = solution.nodes.to_rows(solution.points.x)
        if solution.points.tangent is None:
            weighted = None
            features = jax.vmap(problem.terms.features, (0, 0, None))(rows, states, parameters)
        else:
            tangents = solution.nodes.to_rows(solution.points.tangent)
            features, weighted, information = _accumulate(
                problem, information, rows, states, parameters, tangents, sensitivity, order
            )
        departures = jnp.concatenate([point.x[None], solution.points.x[:-1]])
        record = ReferenceTrajectory(
            solution.segment_length,
            solution.nodes,
            departures,
            solution.points.x,
            states,
            features,
            solution.points.stm,
            weighted,
        )
        trajectory = trajectory.with_block(index, record)
        misfit = jax.tree.map(jnp.add, misfit, _misfit(problem, rows, features))
        return index + 1, solution.end, DataPass(trajectory, misfit, information, solution.status)

    information = None
    if order:
        shifts = sensitivity[problem.entries - problem.terms.own_parameters :]
        information = SquareRootInformation.of_rows(unknowns.prior_rows(z), shifts)
    misfit = Misfit.of_prior(unknowns.prior_cost(z))
    # The loop carries the block's index, the state at its start, and the `DataPass` so far.
    result = lax.while_loop(
        lambda carry: (carry[0] < problem.blocks_in(subproblem)) & (carry[2].status == 0),
        through_block,
        (
            0,
            initial_node(problem, state, sensitivity if order else None),
            DataPass(trajectory, misfit, information, jnp.int32(0)),
        ),
    )[2]
    # This sum is finite only if all its terms are.
    total = result.misfit.cost + (jnp.sum(result.information.r) if result.information else 0.0)
    status = first_failure(result.status, status_if(~jnp.isfinite(total), Status.NOT_FINITE))
    return result._replace(status=status)


def row_gradient(
    problem: FitProblem, row: DataRows, x: Array, parameters: Array, features: Float[Array, " k"]
) -> tuple[Float[Array, " s"], Float[Array, " p"]]:
    """The gradient of a row's cost in the states and the parameters.

    The cost's slope in the features is taken at `features`, and so is a constant to any derivative
    of this function. Forward mode is used while it is cheap: it passes through `while_loop`, and
    over whatever NaN the sensor gives for a quantity that was not measured.
    """
    terms = problem.terms
    mode = jax.jacfwd if problem.size <= _MOST_FORWARD_COLUMNS else jax.grad
    weights = mode(terms.cost, 1)(row, features)[None, :]
    return mode(lambda *at: small_product(weights, terms.features(row, *at))[0], (0, 1))(
        x, parameters
    )


def _misfit(problem: FitProblem, rows: DataRows, features: Array) -> Misfit:
    """The sums over one block of rows."""
    terms = problem.terms

    def of_row(row: DataRows, features: Array) -> Misfit:
        return Misfit(
            cost=terms.cost(row, features),
            squares=jnp.sum(terms.scores(row, features) ** 2),
            logs=terms.spread(row, features),
            measured=jnp.sum(1.0 * row.mask),
            signal=jnp.sum(terms.whitened_values(row, features) ** 2),
        )

    # One reduction compiles faster than five.
    return Misfit(*jnp.stack(jax.vmap(of_row)(rows, features)).sum(axis=1))


def _accumulate(
    problem: FitProblem,
    information: SquareRootInformation,
    rows: DataRows,
    states: Array,
    parameters: Array,
    tangents: Array,
    sensitivity: Array,
    order: int,
) -> tuple[Array, Array, SquareRootInformation]:
    """Add a block of rows to the square-root information matrix.

    Returns:
        The block's features, its rows of least squares, and the new matrix.
    """
    size = problem.size
    terms = problem.terms
    shifts = sensitivity[problem.dynamic :]  # the parameters' derivatives in the unknowns

    def linearize(row: DataRows, x: Array, tangent: Array) -> tuple[Any, ...]:
        def along(dx: Array, dp: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda *at: terms.features(row, *at), (x, parameters), (dx, dp))

        features, jacobian = jax.vmap(along, 1, (None, 1))(tangent, shifts)
        weighted = terms.weighted(row, features, jacobian)
        excess = terms.excess(row, features, strict=order == 2)
        return features, weighted, excess, jacobian[: len(row.mask)] != 0

    features, weighted, excess, moves = jax.vmap(linearize)(rows, states, tangents)
    stacked = jnp.concatenate([information.r, weighted.reshape(-1, size + 1)])

    _, noise_hessian, sensor_hessian, own_shifts, predicts = information
    if excess is None:
        r = jnp.linalg.qr(stacked, mode="r")
    else:
        # The excess is kept in the basis Q, which each block rotates. The parameters keep theirs.
        q, r = jnp.linalg.qr(stacked)
        own = jnp.eye(terms.own_parameters)
        old = block_diag(q[:size, :size], own)
        new = jax.vmap(block_diag, (0, None))(q[size:, :size].reshape(len(excess), -1, size), own)
        added = jnp.einsum("rai,rab,rbj->ij", new, excess, new)
        noise_hessian = old.T @ noise_hessian @ old + added
    if order == 2:
        # The sensor's second derivatives, weighted by the residuals, along each unknown.

        def gradients(states: Array, parameters: Array) -> tuple[Array, Array]:
            each = jax.vmap(
                lambda row, x, features: row_gradient(problem, row, x, parameters, features)
            )
            by_state, by_parameters = each(rows, states, features)
            return by_state, jnp.sum(by_parameters, axis=0)

        def second_derivative(dx: Array, dp: Array) -> tuple[Array, Array]:
            return jax.jvp(gradients, (states, parameters), (dx, dp))[1]

        by_state, by_parameters = jax.vmap(second_derivative, -1, -1)(tangents, shifts)
        sensor_hessian += jnp.einsum("rai,raj->ij", tangents, by_state) + shifts.T @ by_parameters
    predicts |= moves.any(axis=(0, 1))
    information = SquareRootInformation(
        r[:size], noise_hessian, sensor_hessian, own_shifts, predicts
    )
    return features, weighted, information
