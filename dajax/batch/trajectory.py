"""Carrying the state, and its derivatives if asked, through one block of rows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax.batch.problem import Problem, Rows, small_product
from dajax.batch.stops import NODES, Stops, by_cells, every_row, interpolation_error
from dajax.dynamics import ODE, Dynamics
from dajax.dynamics.control import with_probes, without_probes
from dajax.dynamics.integration import Outcome, Time
from dajax.model import Model
from dajax.taylor.series import Series

_DERIVATIVE_RTOL = 1e-9


class Point(NamedTuple):
    """The moving part of the state at one stop, or at each of a block's.

    Attributes:
        x: Its value.
        tangent: Its derivative in the unknowns, if wanted.
        local: Its derivative, if wanted, in the whole state at the first stop of its crowded cell,
            or otherwise at the stop before.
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


def plan(problem: Problem, block: tuple[Rows, Array, Time], reach: Array) -> Stops:
    rows, count, before = block
    if interpolates(problem):
        return by_cells(rows.times, count, before, reach)
    return every_row(rows.times, count, before)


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
    ode = problem.model.dynamics

    def attempt(reach: Array) -> Leg:
        stops = plan(problem, block, reach)
        points, end, status = visit(problem, start, parameters, stops)
        return Leg(stops, points, end, reach, status)

    if start.local is None or not interpolates(problem):
        return attempt(reach)
    assert isinstance(ode, ODE)

    def again(state: tuple[Leg, Array]) -> tuple[Leg, Array]:
        leg = attempt(state[1])
        reach = leg.stops.safe_reach(lambda pick: _error(ode, jax.tree.map(pick, leg.points)))
        return leg, jnp.where(leg.status == 0, reach, jnp.inf)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, reach))
    return lax.while_loop(lambda state: jnp.isfinite(state[1]), again, (blank, reach))[0]


def _error(ode: ODE, cell: Point) -> Float[Array, ""]:
    """That of interpolating a cell's state and its derivative, over what is allowed."""
    assert cell.local is not None
    rtol, sizes = jnp.maximum(ode.rtol, 1e-14), jnp.abs(cell.x).max(axis=0)
    _, own, size = cell.local.shape
    local = cell.local.at[0].set(jnp.eye(own, size)) / _sizes(sizes)[None, :, None]
    # Each column is held to its largest entry, since the others may be rounding alone.
    allowed = jnp.maximum(rtol, _DERIVATIVE_RTOL) * jnp.abs(local).max(axis=(0, 1)) + 1e-300
    return jnp.maximum(
        (interpolation_error(cell.x) / (ode.atol + rtol * sizes)).max(),
        (interpolation_error(local) / allowed[None, :]).max(),
    )


def visit(
    problem: Problem, start: Point, parameters: Float[Array, " p"], stops: Stops
) -> tuple[Point, Point, Int[Array, ""]]:
    """The points at all the stops, the last of them, and a status."""
    own = problem.own

    def step(state: Any) -> Any:
        k, point, points, _ = state
        span, derivatives = (stops.starts[k], stops.times[k]), point.tangent is not None
        x, matrix, status = hop(
            problem.model, point.x, parameters, *span, stops.inner[k], derivatives
        )
        if matrix is None:
            point = Point(x)
        else:
            moving, driven = matrix[:, :own], matrix[:, own:]
            continued = stops.inner[k] & stops.inner[k - 1]
            chained = small_product(moving, point.local) + jnp.pad(driven, ((0, 0), (own, 0)))
            tangent = small_product(moving, point.tangent) + driven @ problem.basis[own:]
            point = Point(x, tangent, jnp.where(continued, chained, matrix))
        points = jax.tree.map(lambda all, one: all.at[k].set(one), points, point)
        return k + 1, point, points, status

    blank = jax.tree.map(lambda x: jnp.zeros((len(stops.times), *x.shape)), start)
    _, end, points, status = lax.while_loop(
        lambda state: (state[0] < stops.total) & (state[-1] == 0),
        step,
        (0, start, blank, jnp.int32(0)),
    )
    return points, end, status


@eqx.filter_jit  # so that every use shares one trace of the field
def hop(
    model: Model,
    x: Float[Array, " own"],
    parameters: Float[Array, " p"],
    t0: Time,
    t1: Time,
    irregular: Bool[Array, ""],
    derivatives: bool,
) -> tuple[Float[Array, " own"], Float[Array, "own n"] | None, Int[Array, ""]]:
    """The moving part of the state at `t1`, its derivative in the whole state, and a status."""
    state = jnp.concatenate([x, parameters])
    sizes = _sizes(state)
    whole = Series(state, (jnp.diag(sizes),) if derivatives else ())
    end, status = advance_head(model.dynamics, whole, len(x), t0, t1, model.args, irregular)
    return end.value, end.terms[0] / sizes[None, :] if derivatives else None, status


def advance_head(
    dynamics: Dynamics, whole: Series, size: int, t0: Time, t1: Time, args: PyTree, irregular: Any
) -> Outcome:
    """Advance the first `size` entries of a series whose other entries are constant.

    Those stay out of the integrator, whose work would otherwise grow with their square.
    """

    def head(series: Series) -> Series:
        return jax.tree.map(lambda part: part[:size], series)

    if not isinstance(dynamics, ODE):
        end, status = dynamics.advance(whole, t0, t1, args)
        return head(end), status
    field, structure = dynamics.on_series(whole.value, args)
    if 2 * structure.positions > size:
        structure = structure._replace(positions=0)
    probed = with_probes(whole)

    def rate(t: Time, y: Series) -> Series:
        return head(field(t, jax.tree.map(lambda a, b: jnp.concatenate([a, b[size:]]), y, probed)))

    end, status = lax.cond(
        t1 == t0,
        lambda: (head(probed), jnp.int32(0)),
        lambda: dynamics.integrator(structure, irregular)(rate, head(probed), t0, t1),
    )
    return without_probes(end, whole.directions), status


def _sizes(x: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(jnp.abs(x) > 1e-100, jnp.abs(x), 1.0)
