"""The search for the most probable path: Gauss-Newton steps with a line search, and its derivative.

The derivative is that of the fixed point, by the implicit function theorem. Its linear system is
solved by the generalised minimal residual method (GMRES), each of whose products is one more pass
of the smoother. So it too costs time linear in the rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import solve_lower, triangularize
from dajax._base.programs.compiling import compiled
from dajax._base.programs.user_code import for_derivative_rule
from dajax.filters.result import Chain
from dajax.filters.smoothing.path import Path, Problem, Step
from dajax.spaces.space import magnitudes, plus

# The lengths of a step, in standard deviations: at which to stop, and which counts as converged.
_TOLERANCE = 1e-8
_GOOD_ENOUGH = 1e-2
_PATIENCE = 3
_SHARES = np.array([1.0, 2.0, 0.7, 0.5, 0.3, 0.1, 0.03, 0.003])
_KRYLOV = 30
_RESTARTS = 10
_SOLVED = 1e-10


class Found(NamedTuple):
    path: Path
    mean: Float[Array, "T n"]
    chain: Chain
    sizes: Float[Array, "T m"]


class _Search(NamedTuple):
    """`path` is where to linearise next, and `chosen` the last share's place in `_SHARES`."""

    path: Path
    found: Found
    distance: Float[Array, ""]
    idle: Int[Array, ""]
    chosen: Int[Array, ""]
    passes: Int[Array, ""]
    status: Int[Array, ""]


def most_probable(problem: Problem, path: Path, limit: ArrayLike) -> tuple[Found, Array, Array]:
    """From `path`, in at most `limit` steps. Also gives their number, and a status."""
    arrays, static = eqx.partition((problem, path), eqx.is_array)
    fixed, path = eqx.combine(lax.stop_gradient(arrays), static)
    found, iterations, status = _search(fixed, path, limit)
    step = for_derivative_rule(Problem.step, problem, path)
    return _attach((problem, step), found), iterations, status


def _search(problem: Problem, path: Path, limit: ArrayLike) -> tuple[Found, Array, Array]:
    linearize = compiled("the smoother")(Problem.step)  # so that it is traced once

    def iterate(state: _Search) -> _Search:
        step = linearize(problem, state.path)
        distance = _distance(problem, state.path, step)
        paths, costs = jax.vmap(lambda share: problem.follow(state.path, step, share))(_SHARES)
        # Near the minimum the costs differ by rounding alone, and the last share is kept. With an
        # exact measurement they say nothing of how well it is met.
        as_good = costs[state.chosen] <= costs.min() + 1e-12 * (1 + costs.min())
        chosen = jnp.where(as_good, state.chosen, jnp.argmin(costs))
        chosen = jnp.where(step.rows.exact.any(), jnp.argmax(jnp.isfinite(costs)), chosen)
        found = Found(state.path, step.mean, step.chain, step.sizes)
        return _Search(
            jax.tree.map(lambda x: x[chosen], paths),
            found,
            distance,
            jnp.where(distance < 0.99 * state.distance, 0, state.idle + 1),
            chosen,
            state.passes + 1,
            step.status,
        )

    def unfinished(state: _Search) -> Array:
        stalled = (state.idle >= _PATIENCE) & (state.distance <= _GOOD_ENOUGH)
        hopeful = (state.status == 0) & (state.passes <= limit)
        return hopeful & (state.distance > _TOLERANCE) & ~stalled

    shapes = eqx.filter_eval_shape(linearize, problem, path)
    zero = jnp.zeros((), int)
    blank = jax.tree.map(jnp.zeros_like, Found(path, shapes.mean, shapes.chain, shapes.sizes))
    start = _Search(path, blank, jnp.array(jnp.inf), zero, zero, zero, jnp.int32(0))
    end = lax.while_loop(unfinished, iterate, start)
    unsettled = status_if(~(end.distance <= _GOOD_ENOUGH), Status.NOT_CONVERGED)
    return end.found, end.passes - 1, first_failure(end.status, unsettled)


def _resolution(problem: Problem, path: Path) -> Float[Array, " d"]:
    """A spread for each coordinate, against which the integration's error is a short step."""
    sizes = jnp.abs(jax.vmap(lambda x: magnitudes(problem.model.space, x))(path.states)).max(axis=0)
    return 1e3 * jnp.maximum(problem.model.dynamics.relative_error, 1e-14) * sizes


def _distance(problem: Problem, path: Path, step: Step) -> Float[Array, ""]:
    """The most that a step moves any row's state, in its standard deviations."""
    floor = jnp.diag(_resolution(problem, path))

    def length(factor: Array, error: Array) -> Array:
        return jnp.linalg.norm(solve_lower(triangularize(jnp.hstack([factor, floor])), error))

    return jax.vmap(length)(step.chain.factor @ step.chain.spread, step.target.states).max()


@eqx.filter_custom_jvp
def _attach(given: tuple[Problem, Callable[..., Step]], found: Found) -> Found:
    """`found`, as the function that it is of the problem, which is given with its `step`."""
    return found


@_attach.def_jvp
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Found, Found]:
    (given, found) = primals
    (change, _) = tangents
    problem = given[0]
    found = _attach(given, found)
    path = found.path
    chain = lax.stop_gradient(found.chain)
    scale = jnp.linalg.norm(chain.factor @ chain.spread, axis=2) + _resolution(problem, path)[None]
    scale = jnp.where(scale > 0, scale, 1.0)
    origin, unravel = ravel_pytree(Path(path.start, scale, path.draws))
    origin = jnp.zeros_like(origin)

    def outcome(given: tuple[Problem, Callable[..., Step]], u: Array) -> tuple[Array, Found]:
        """The step that is left at a path which is u from the solution."""
        problem, linearize = given
        start, errors, draws = unravel(u)
        states = jax.vmap(lambda x, e: plus(problem.model.space, x, e))(path.states, scale * errors)
        moved = Path(path.start + start, states, path.draws + draws)
        step = linearize(problem, moved)
        start, errors, draws = step.target
        left = Path(start - moved.start, errors / scale, draws - moved.draws)
        return ravel_pytree(left)[0], Found(moved, step.mean, step.chain, step.sizes)

    forcing, direct = eqx.filter_jvp(lambda p: outcome(p, origin), (given,), (change,))[1]
    linear = jax.linearize(lambda u: outcome(given, u), origin)[1]
    du = lax.custom_linear_solve(lambda u: -linear(u)[0], forcing, _gmres, _gmres)
    total = jax.tree.map(
        lambda a, b: b if a is None else a + b, direct, linear(du)[1], is_leaf=lambda x: x is None
    )
    return found, total


def _gmres(product: Any, rhs: Array) -> Array:
    """NaN unless it converges."""
    x, _ = jax.scipy.sparse.linalg.gmres(
        product, rhs, tol=_SOLVED, restart=_KRYLOV, maxiter=_RESTARTS, solve_method="incremental"
    )
    return jnp.where(jnp.linalg.norm(product(x) - rhs) <= 1e-6 * jnp.linalg.norm(rhs), x, jnp.nan)
