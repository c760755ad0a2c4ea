"""The costate along the whole arc: the backward sweep, the Hessian that it gives, and its history.

It is the gradient, in the state at one time, of the cost of all the rows after that time.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax.batch.adjoint import carry_back, retraces, vary
from dajax.batch.problem import Problem, Rows, Stage, small_product, whiten
from dajax.batch.result import Costate
from dajax.batch.stops import running_sum
from dajax.batch.survey import Track, pull_back
from dajax.batch.trajectory import first_point, visit
from dajax.taylor.series import Series

# The logarithm of the factor by which volumes may shrink over a hop that is retraced.
_MOST_CONTRACTION = 10.0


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
        block = track.of_block(index)
        moving, fixed = _slopes(problem, problem.block(index, stage)[0], block, parameters)
        stops, jumps = block.stops, block.stops.to_stops(moving)

        def hop(done: Array, carry: Any) -> Any:
            costate, gradient, (leaving, arriving) = carry
            k = stops.total - 1 - done
            end = costate + jumps[k]
            start, gain = _hop_back(problem, adjoint, block, k, parameters, end)
            record = Sweep(leaving.at[index, k].set(start), arriving.at[index, k].set(end))
            return start, gradient + gain, record

        return lax.fori_loop(0, stops.total, hop, (costate, gradient + fixed.sum(axis=0), record))

    end = (jnp.zeros(problem.own), jnp.zeros_like(parameters), blank_sweep(problem))
    *parts, record = lax.fori_loop(0, blocks, through_block, end)
    return jnp.concatenate(parts) @ problem.basis + problem.prior_slope(z), record


def _hop_back(
    problem: Problem,
    adjoint: diffrax.AbstractAdjoint | None,
    block: Track,
    k: Array,
    parameters: Array,
    costate: Array,
) -> tuple[Array, Array]:
    """The costate before the hop to stop `k`, and what the parameters' gains over it."""
    stops, states = block.stops, (block.departures[k], block.arrivals[k])

    def integrate() -> tuple[Array, Array]:
        span = stops.starts[k], stops.times[k]
        return carry_back(problem.model, adjoint, states, parameters, costate, *span)

    if block.local is None or not retraces(problem.model, adjoint):
        return integrate()
    moving, driven = jnp.split(block.local[k], [problem.own], axis=1)
    single = ~(stops.inner[k] & stops.inner[k - 1])
    contracts = single & (jnp.linalg.slogdet(moving)[1] < -_MOST_CONTRACTION)
    return lax.cond(contracts, lambda: (costate @ moving, costate @ driven), integrate)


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
        stops = track.of_block(index).stops

        def hop(k: Array, carry: Any) -> Any:
            moved, bend, trusted = carry
            state = Series(
                jnp.concatenate([track.departures[index, k], parameters]),
                (jnp.concatenate([moved, variations[own:]]),),
            )
            ends = costates.leaving[index, k], costates.arriving[index, k]
            span = stops.starts[k], stops.times[k]
            moved, more, sound = vary(problem.model, state, ends, *span, stops.inner[k])
            return moved, bend + more, trusted & sound

        return lax.fori_loop(0, jnp.where(carry[2], stops.total, 0), hop, carry)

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
        block = track.of_block(index)
        stops, rows = block.stops, problem.block(index, problem.whole)[0]
        moving, fixed = _slopes(problem, rows, block, parameters)
        arriving = costates.arriving[index, stops.of_row]
        local = block.local
        if local is None:  # too large to have been kept
            start = first_point(problem, jnp.concatenate([block.departures[0], parameters]), True)
            local = visit(problem, start, parameters, stops)[0].local
        assert local is not None
        within = jnp.where(stops.inner[:, None, None], local, jnp.eye(own, problem.size))
        transition, driven = jnp.split(stops.to_rows(within).mT, [own], axis=1)

        product = jax.vmap(small_product)
        pulled = product(transition, moving)
        earlier = running_sum(pulled) - pulled
        first = jnp.searchsorted(stops.of_row, stops.of_row)
        before = jnp.linalg.solve(transition, (arriving - earlier + earlier[first])[..., None])[
            ..., 0
        ]
        after = before - moving
        gains = jnp.where(
            (first == jnp.arange(len(first)))[:, None],
            product(local[stops.of_row].mT[:, own:], before),
            product(driven, before) - jnp.roll(product(driven, after), 1, axis=0),
        )
        return before, after, gains, fixed

    parts = lax.map(of_block, jnp.arange(problem.layout[0]))
    before, after, gains, fixed = (lax.collapse(x, 0, 2)[:count] for x in parts)
    to_come = running_sum(gains + fixed, reverse=True)
    sides = [jnp.hstack([before, to_come - gains]), jnp.hstack([after, to_come - gains - fixed])]
    first = jnp.concatenate([costates.leaving[0, 0], to_come[0]])
    return Costate(
        jnp.concatenate([problem.t0[None], jnp.repeat(problem.rows.times, 2)]),
        jnp.concatenate([first[None], jnp.stack(sides, axis=1).reshape(2 * count, -1)]),
    )


def _slopes(
    problem: Problem, rows: Rows, block: Track, parameters: Array
) -> tuple[Float[Array, "rows own"], Float[Array, "rows p"]]:
    """The gradient of each row's cost in the state's two parts."""

    def one(row: Rows, x: Array, residual: Array) -> tuple[Array, Array]:
        return pull_back(problem, row, x, parameters, problem.slope(row, whiten(row, residual)))

    return jax.vmap(one)(rows, block.states, block.residuals)
