"""Carrying the state, and its derivatives if asked, through one block of rows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import first_failure
from dajax.batch.problem import Problem, Rows
from dajax.batch.stops import NODES, Stops, by_cells, every_row
from dajax.dynamics import ODE
from dajax.dynamics.control import with_probes
from dajax.dynamics.integration import Time
from dajax.model import Model
from dajax.taylor.series import Series

_DERIVATIVE_RTOL = 1e-9


class Point(NamedTuple):
    """The moving part of the state at one stop, or at each of a block's.

    Attributes:
        x: Its value.
        tangent: Its derivative in the unknowns, if wanted.
        local: Its derivative in the whole state at the start of its crowded cell, if wanted.
    """

    x: Float[Array, "... own"]
    tangent: Float[Array, "... own n"] | None = None
    local: Float[Array, "... own n"] | None = None


class Leg(NamedTuple):
    """The passage through a block. `reach` is one at which the interpolation holds."""

    stops: Stops
    points: Point
    end: Point
    reach: Float[Array, ""]
    status: Int[Array, ""]


def interpolates(problem: Problem) -> bool:
    """Fixed `steps` belong to the interval between two rows, as a `Transition` does."""
    dynamics = problem.model.dynamics
    return isinstance(dynamics, ODE) and dynamics.steps is None and problem.count > 2 * NODES


def plan(problem: Problem, rows: Rows, count: Array, reach: Array) -> Stops:
    if interpolates(problem):
        return by_cells(rows.times, count, reach)
    return every_row(rows.times, count)


def first_point(problem: Problem, state: Float[Array, " n"], derivatives: bool) -> Point:
    own = problem.own
    if not derivatives:
        return Point(state[:own])
    return Point(state[:own], problem.basis[:own], jnp.eye(own, problem.size))


def cross(
    problem: Problem,
    start: Point,
    parameters: Float[Array, " p"],
    block: tuple[Rows, Array, Time],
    reach: Float[Array, ""],
) -> Leg:
    """Go through a block. With derivatives, go again until the interpolation is good enough."""
    rows, count, before = block
    ode = problem.model.dynamics

    def attempt(reach: Array) -> Leg:
        stops = plan(problem, rows, count, reach)
        return Leg(stops, *_visit(problem, start, parameters, before, stops, reach))

    if start.local is None or not interpolates(problem):
        return attempt(reach)
    assert isinstance(ode, ODE)
    rtol = jnp.maximum(ode.rtol, 1e-14)

    def again(state: tuple[Leg, Array]) -> tuple[Leg, Array]:
        leg = attempt(jnp.minimum(state[0].reach, state[1]))
        assert leg.points.local is not None
        # A cell's first stop holds the derivative across the hop that led to it.
        opening = ~leg.stops.inner[:, None, None]
        local = jnp.where(opening, jnp.eye(problem.own, problem.size), leg.points.local)
        # Each column is held to its largest entry, since others may be rounding alone.
        scale = _sizes(start.x)[None, :, None]
        local = local / scale
        local /= jnp.maximum(jnp.abs(local).max(axis=(0, 1), keepdims=True), 1e-300)
        checks = (leg.points.x, rtol, ode.atol), (local, 0.0, jnp.maximum(rtol, _DERIVATIVE_RTOL))
        return leg, jnp.where(leg.status == 0, leg.stops.safe_reach(*checks), jnp.inf)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, reach))
    first = (blank._replace(reach=reach), jnp.finfo(float).max)
    return lax.while_loop(lambda state: jnp.isfinite(state[1]), again, first)[0]


def _visit(
    problem: Problem, start: Point, parameters: Array, before: Time, stops: Stops, reach: Array
) -> tuple[Point, Point, Array, Array]:
    own = problem.own

    def step(state: Any) -> Any:
        k, point, t, points, _ = state
        derivatives = point.tangent is not None
        x, matrix, status = hop(problem.model, point.x, parameters, t, stops.times[k], derivatives)
        if matrix is None:
            point = Point(x)
        else:
            moving, driven = matrix[:, :own], matrix[:, own:]
            continued = stops.inner[k] & stops.inner[k - 1]
            chained = (moving @ point.local).at[:, own:].add(driven)
            tangent = moving @ point.tangent + driven @ problem.basis[own:]
            point = Point(x, tangent, jnp.where(continued, chained, matrix))
        points = jax.tree.map(lambda all, one: all.at[k].set(one), points, point)
        return k + 1, point, stops.times[k], points, first_failure(status)

    blank = jax.tree.map(lambda x: jnp.zeros((len(stops.times), *x.shape)), start)
    _, end, _, points, status = lax.while_loop(
        lambda state: (state[0] < stops.count) & (state[-1] == 0),
        step,
        (0, start, before, blank, jnp.int32(0)),
    )
    return points, end, reach, status


@eqx.filter_jit  # so that every use shares one trace of the field
def hop(
    model: Model,
    x: Float[Array, " own"],
    parameters: Float[Array, " p"],
    t0: Time,
    t1: Time,
    derivatives: bool,
) -> tuple[Float[Array, " own"], Float[Array, "own n"] | None, Int[Array, ""]]:
    """The moving part of the state at `t1`, its derivative in the whole state, and a status."""
    dynamics, own, state = model.dynamics, len(x), jnp.concatenate([x, parameters])
    sizes = _sizes(state)
    whole = with_probes(Series(state, (jnp.diag(sizes),) if derivatives else ()))

    def moving(series: Series) -> Series:
        return jax.tree.map(lambda part: part[:own], series)

    def with_parameters(series: Series) -> Series:
        return jax.tree.map(lambda part, all: jnp.concatenate([part, all[own:]]), series, whole)

    if isinstance(dynamics, ODE):
        # The parameters stay out of the integrator, whose work would grow with their square.
        field, structure = dynamics.on_series(state, model.args)
        if 2 * structure.positions > own:
            structure = structure._replace(positions=0)
        integrate = dynamics._integrator(structure)
        end, status = lax.cond(
            t1 == t0,
            lambda: (moving(whole), jnp.int32(0)),
            lambda: integrate(
                lambda t, y: moving(field(t, with_parameters(y))), moving(whole), t0, t1
            ),
        )
    else:
        end, status = dynamics.advance(whole, t0, t1, model.args)
        end = moving(end)
    matrix = end.terms[0][:, : len(state)] / sizes[None, :] if derivatives else None
    return end.value, matrix, status


def _sizes(x: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(jnp.abs(x) > 1e-100, jnp.abs(x), 1.0)
