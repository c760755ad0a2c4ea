"""The costate along the whole arc: the backward sweep, the Hessian that it gives, and its history.

It is the gradient, in the state at one time, of the cost of all the rows after that time.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax.batch.adjoint import carry_back, vary
from dajax.batch.problem import Problem, Rows, Stage, whiten
from dajax.batch.result import Costate
from dajax.batch.stops import Stops
from dajax.batch.survey import Track, pull_back
from dajax.batch.trajectory import first_point, plan, visit, within_cells
from dajax.taylor.series import Series


class Sweep(NamedTuple):
    """The costate of the moving part of the state, at both ends of the hop to each stop."""

    leaving: Float[Array, "blocks rows own"]
    arriving: Float[Array, "blocks rows own"]


def blank_sweep(problem: Problem) -> Sweep:
    return Sweep(*jnp.zeros((2, *problem.layout, problem.own)))


def sweep(
    problem: Problem,
    adjoint: diffrax.AbstractAdjoint | None,
    z: Float[Array, " n"],
    stage: Stage,
    track: Track,
) -> tuple[Float[Array, " n"], Sweep]:
    """From zero after the last row, back to `t0`. Gives the cost's gradient in the unknowns."""
    parameters, blocks = problem.state(z)[problem.own :], problem.blocks_in(stage)

    def through_block(done: Array, carry: Any) -> Any:
        costate, gradient, record = carry
        index = blocks - 1 - done
        rows, stops, starts = _block(problem, index, stage, track)
        moving, fixed = _slopes(problem, rows, index, parameters, track)
        jumps, departures = stops.to_stops(moving), track.departures[index]

        def hop(done: Array, carry: Any) -> Any:
            costate, gradient, (leaving, arriving) = carry
            k = stops.count - 1 - done
            end = costate + jumps[k]
            start, gain = carry_back(
                problem.model, adjoint, departures[k], parameters, end, starts[k], stops.times[k]
            )
            record = Sweep(leaving.at[index, k].set(start), arriving.at[index, k].set(end))
            return start, gradient + gain, record

        return lax.fori_loop(0, stops.count, hop, (costate, gradient + fixed.sum(axis=0), record))

    end = (jnp.zeros(problem.own), jnp.zeros_like(parameters), blank_sweep(problem))
    *parts, record = lax.fori_loop(0, blocks, through_block, end)
    return jnp.concatenate(parts) @ problem.basis + problem.prior_slope(z), record


def dynamics_bend(
    problem: Problem,
    z: Float[Array, " n"],
    stage: Stage,
    track: Track,
    costates: Sweep,
    axes: Float[Array, "n k"],
) -> Float[Array, "k k"]:
    """What the dynamics' second derivatives add to the Hessian along `axes` of the unknowns.

    Zero where they cannot be found accurately, which leaves the least-squares Hessian.
    """
    own = problem.own
    parameters, variations = problem.state(z)[own:], problem.basis @ axes

    def through_block(index: Array, carry: Any) -> Any:
        _, stops, starts = _block(problem, index, stage, track)

        def hop(k: Array, carry: Any) -> Any:
            moved, bend, trusted = carry
            state = Series(
                jnp.concatenate([track.departures[index, k], parameters]),
                (jnp.concatenate([moved, variations[own:]]),),
            )
            ends = costates.leaving[index, k], costates.arriving[index, k]
            moved, more, sound = vary(problem.model, state, ends, starts[k], stops.times[k])
            return moved, bend + more, trusted & sound

        return lax.fori_loop(0, jnp.where(carry[2], stops.count, 0), hop, carry)

    start = (variations[:own], jnp.zeros((axes.shape[1],) * 2), jnp.bool_(True))
    _, bend, trusted = lax.fori_loop(0, problem.blocks_in(stage), through_block, start)
    return jnp.where(trusted, bend, 0.0)


def history(problem: Problem, z: Float[Array, " n"], track: Track, costates: Sweep) -> Costate:
    """The costate at every row, from that at the stops.

    Between jumps its product with any variation of the state is constant. That fills in the rows
    of a crowded cell, and gives the parameters' costate.
    """
    own, count = problem.own, problem.count
    parameters = problem.state(z)[own:]

    def of_block(index: Array) -> tuple[Array, ...]:
        rows, stops, starts = _block(problem, index, problem.whole, track)
        moving, fixed = _slopes(problem, rows, index, parameters, track)
        start = jnp.concatenate([track.departures[index, 0], parameters])
        points = visit(problem, first_point(problem, start, True), parameters, starts[0], stops)[0]
        assert points.local is not None
        transition, driven = jnp.split(stops.to_rows(within_cells(stops, points)), [own], axis=2)

        def product(matrices: Array, vectors: Array) -> Array:
            return jnp.sum(matrices * vectors[:, :, None], axis=1)

        opens = (stops.index != jnp.roll(stops.index, 1)).at[0].set(True)
        pulled = product(transition, moving)
        earlier = jnp.cumsum(pulled, axis=0) - pulled
        earlier -= earlier[lax.cummax(jnp.where(opens, jnp.arange(len(opens)), 0))]
        invariant = costates.arriving[index, stops.index] - earlier
        before = jnp.linalg.solve(transition.mT, invariant[..., None])[..., 0]
        after = before - moving
        within = product(driven, before) - jnp.roll(product(driven, after), 1, axis=0)
        across = product(points.local[stops.index][..., own:], before)
        return before, after, jnp.where(opens[:, None], across, within), fixed

    parts = lax.map(of_block, jnp.arange(problem.layout[0]))
    before, after, gains, fixed = (lax.collapse(x, 0, 2)[:count] for x in parts)
    to_come = lax.cumsum(gains + fixed, reverse=True)
    sides = [jnp.hstack([before, to_come - gains]), jnp.hstack([after, to_come - gains - fixed])]
    first = jnp.concatenate([costates.leaving[0, 0], to_come[0]])
    return Costate(
        jnp.concatenate([problem.t0[None], jnp.repeat(problem.rows.times, 2)]),
        jnp.concatenate([first[None], jnp.stack(sides, axis=1).reshape(2 * count, -1)]),
    )


def _block(problem: Problem, index: Array, stage: Stage, track: Track) -> tuple[Rows, Stops, Array]:
    """A block's rows, its stops, and the time at which the hop to each starts."""
    rows, count, before = problem.block(index, stage)
    stops = plan(problem, rows, count, track.reach[index])
    return rows, stops, jnp.concatenate([before[None], stops.times[:-1]])


def _slopes(
    problem: Problem, rows: Rows, index: Array, parameters: Array, track: Track
) -> tuple[Float[Array, "rows own"], Float[Array, "rows p"]]:
    """The gradient of each row's cost in the state's two parts."""

    def one(row: Rows, x: Array, residual: Array) -> tuple[Array, Array]:
        return pull_back(problem, row, x, parameters, problem.slope(row, whiten(row, residual)))

    return jax.vmap(one)(rows, track.states[index], track.residuals[index])
