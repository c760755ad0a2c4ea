"""One pass over the data: the cost, and if asked its least-squares model, by QR block by block."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax.batch.problem import Problem, Rows, Stage, small_product, whiten
from dajax.batch.stops import Stops
from dajax.batch.trajectory import cross, first_point, plan

_MOST_FORWARD_COLUMNS = 16
_MOST_KEPT = 2**21


class Track(NamedTuple):
    """What a pass leaves behind for each block.

    Attributes:
        reach: The length of its cells.
        stops: Where the integrator stopped.
        departures: The moving part of the state at the stop before each stop.
        arrivals: The same at each stop.
        states: The same at each row.
        residuals: Measured minus predicted at each row.
        local: As in `Point`, at each stop, if it is kept.
    """

    reach: Float[Array, " blocks"]
    stops: Stops
    departures: Float[Array, "blocks rows own"]
    arrivals: Float[Array, "blocks rows own"]
    states: Float[Array, "blocks rows own"]
    residuals: Float[Array, "blocks rows m"]
    local: Float[Array, "blocks rows own n"] | None

    def of_block(self, index: Array) -> "Track":
        return jax.tree.map(lambda x: x[index], self)

    def with_block(self, index: Array, block: "Track") -> "Track":
        def put(whole: Array | None, part: Array | None) -> Array | None:
            return whole if whole is None or part is None else whole.at[index].set(part)

        return jax.tree.map(put, self, block, is_leaf=lambda x: x is None)


class Misfit(NamedTuple):
    """Sums over the rows of a stage.

    Attributes:
        cost: Minus the log-likelihood, with the prior's.
        squares: The sum of the squared weighted errors.
        logs: The sum of log(1 + error**2), which tells their typical size despite outliers.
        measured: The number of measured values.
    """

    cost: Float[Array, ""]
    squares: Float[Array, ""]
    logs: Float[Array, ""]
    measured: Float[Array, ""]


class Factored(NamedTuple):
    """The weighted errors are `Q @ (triangle[:, :-1] @ dz + triangle[:, -1])` after a step dz.

    Attributes:
        triangle: The R of that QR factorisation.
        noise_bend: What the noise's own curvature adds to the Hessian, in the basis Q.
        sensor_bend: What the sensor's adds, in the unknowns.
    """

    triangle: Float[Array, "n n+1"]
    noise_bend: Float[Array, "n n"]
    sensor_bend: Float[Array, "n n"]


class Survey(NamedTuple):
    track: Track
    misfit: Misfit
    factored: Factored | None
    status: Int[Array, ""]


def blank_track(problem: Problem, keep_local: bool = False) -> Track:
    states = jnp.zeros((*problem.layout, problem.own))
    residuals = jnp.zeros((*problem.layout, problem.model.sensor.size))
    reach = jnp.full(len(states), jnp.finfo(float).max)
    stops = jax.eval_shape(
        jax.vmap(lambda r: plan(problem, problem.block(0, problem.whole), r)), reach
    )
    stops = jax.tree.map(jnp.zeros_like, stops)
    kept = keep_local and states.size * problem.size <= _MOST_KEPT
    local = jnp.zeros((*states.shape, problem.size)) if kept else None
    return Track(reach, stops, states, states, states, residuals, local)


def survey(
    problem: Problem, z: Float[Array, " n"], stage: Stage, track: Track, order: int
) -> Survey:
    """Go through the stage's rows with `order` derivatives of the sensor: 0, 1 or 2."""
    size, state = problem.size, problem.state(z)
    parameters, prior = state[problem.own :], problem.prior_slope(z)

    def through_block(carry: Any) -> Any:
        index, point, (track, misfit, factored, _) = carry
        block = problem.block(index, stage)
        leg = cross(problem, point, parameters, block, track.reach[index])
        rows, states = block[0], leg.stops.to_rows(leg.points.x)
        if leg.points.tangent is None:
            residuals = jax.vmap(problem.residual, (0, 0, None))(rows, states, parameters)
        else:
            tangents = leg.stops.to_rows(leg.points.tangent)
            residuals, factored = _absorb(
                problem, factored, rows, states, parameters, tangents, order
            )
        departures = jnp.concatenate([point.x[None], leg.points.x[:-1]])
        record = Track(
            leg.reach, leg.stops, departures, leg.points.x, states, residuals, leg.points.local
        )
        track = track.with_block(index, record)
        misfit = jax.tree.map(jnp.add, misfit, _misfit(problem, rows, residuals))
        return index + 1, leg.end, Survey(track, misfit, factored, leg.status)

    factored = None
    if order:
        triangle = jnp.column_stack([problem.has_prior * jnp.eye(size), prior])
        factored = Factored(triangle, jnp.zeros((size, size)), jnp.zeros((size, size)))
    misfit = Misfit(prior @ prior / 2, prior @ prior, jnp.zeros(()), jnp.zeros(()))
    result = lax.while_loop(
        lambda carry: (carry[0] < problem.blocks_in(stage)) & (carry[2].status == 0),
        through_block,
        (0, first_point(problem, state, order > 0), Survey(track, misfit, factored, jnp.int32(0))),
    )[2]
    total = result.misfit.cost + (jnp.sum(result.factored.triangle) if result.factored else 0.0)
    status = first_failure(result.status, status_if(~jnp.isfinite(total), Status.NOT_FINITE))
    return result._replace(status=status)


def pull_back(
    problem: Problem, row: Rows, x: Array, parameters: Array, slope: Float[Array, " m"]
) -> tuple[Float[Array, " own"], Float[Array, " p"]]:
    """The gradient of `slope @ whiten(row, residual)` in the state's two parts.

    Forward mode is used while it is cheap: it passes through `while_loop`, and over whatever NaN
    the sensor gives for a quantity that was not measured.
    """
    weights = small_product(row.whitener.T, slope)[None, :]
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
    squares = jax.vmap(problem.slope)(rows, errors) ** 2 / jax.vmap(problem.weight)(errors)
    return Misfit(cost, jnp.sum(squares), jnp.sum(jnp.log1p(errors**2)), count)


def _absorb(
    problem: Problem,
    factored: Factored,
    rows: Rows,
    states: Array,
    parameters: Array,
    tangents: Array,
    order: int,
) -> tuple[Array, Factored]:
    """The block's residuals, and the factorisation with its rows added."""
    size, shifts = problem.size, problem.basis[problem.own :]

    def linearize(row: Rows, x: Array, tangent: Array) -> tuple[Array, Array]:
        def along(dx: Array, dp: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda *at: problem.residual(row, *at), (x, parameters), (dx, dp))

        residual, jacobian = jax.vmap(along, 1, (None, 1))(tangent, shifts)
        return residual, whiten(row, jacobian)

    residuals, jacobians = jax.vmap(linearize)(rows, states, tangents)
    errors = jax.vmap(whiten)(rows, residuals)
    slopes, roots = jax.vmap(problem.slope)(rows, errors), jax.vmap(problem.weight)(errors) ** 0.5
    weighted = jnp.concatenate([roots[..., None] * jacobians, (slopes / roots)[..., None]], axis=-1)
    stacked = jnp.concatenate([factored.triangle, weighted.reshape(-1, size + 1)])

    _, noise_bend, sensor_bend = factored
    if problem.gaussian:
        triangle = jnp.linalg.qr(stacked, mode="r")
    else:
        q, triangle = jnp.linalg.qr(stacked)
        old, new = q[:size, :size], q[size:, :size].reshape(*errors.shape, size)
        excess = jax.vmap(jax.hessian(problem.cost))(errors) / jax.vmap(jnp.outer)(roots, roots)
        excess -= jnp.eye(errors.shape[1])[None]
        noise_bend = old.T @ noise_bend @ old + jnp.einsum("rai,rab,rbj->ij", new, excess, new)
    if order == 2:

        def gradients(states: Array, parameters: Array) -> tuple[Array, Array]:
            each = jax.vmap(lambda row, x, slope: pull_back(problem, row, x, parameters, slope))
            moving, fixed = each(rows, states, slopes)
            return moving, jnp.sum(fixed, axis=0)

        def bend(dx: Array, dp: Array) -> tuple[Array, Array]:
            return jax.jvp(gradients, (states, parameters), (dx, dp))[1]

        moving, fixed = jax.vmap(bend, -1, -1)(tangents, shifts)
        sensor_bend += jnp.einsum("rai,raj->ij", tangents, moving) + shifts.T @ fixed
    return residuals, Factored(triangle[:size], noise_bend, sensor_bend)
