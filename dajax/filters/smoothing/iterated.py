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
from dajax._jaxpr.autodiff.implicit import with_implicit_derivative
from dajax.filters.result import Chain
from dajax.filters.smoothing.path import PathProblem, PathStep, StatePath
from dajax.spaces.space import magnitudes, plus

# The lengths of a step, in standard deviations: at which to stop, and which counts as converged.
_TOLERANCE = 1e-8
_GOOD_ENOUGH = 1e-2
_PATIENCE = 3
# The shares of a step that the line search tries.
_SHARES = np.array([1.0, 2.0, 0.7, 0.5, 0.3, 0.1, 0.03, 0.003])
# The settings of GMRES: the size of its subspace, its restarts, and its tolerance.
_KRYLOV = 30
_RESTARTS = 10
_SOLVED = 1e-10


class SmoothedPath(NamedTuple):
    """A path, with the means, errors and whitened innovations of the smoother along it."""

    path: StatePath
    mean: Float[Array, "T n"]
    chain: Chain
    sizes: Float[Array, "T m"]


class _Search(NamedTuple):
    """The state of the search.

    Attributes:
        path: Where to linearise next.
        found: The smoother's results along the last path.
        distance: The length of the last step, in standard deviations.
        idle: The number of steps in a row that were no shorter than the one before.
        chosen: The index in `_SHARES` of the share of the last step that was taken.
        passes: The number of passes of the smoother.
        status: A `Status` code.
    """

    path: StatePath
    found: SmoothedPath
    distance: Float[Array, ""]
    idle: Int[Array, ""]
    chosen: Int[Array, ""]
    passes: Int[Array, ""]
    status: Int[Array, ""]


def most_probable(
    problem: PathProblem, path: StatePath, limit: ArrayLike
) -> tuple[SmoothedPath, Array, Array]:
    """Search for the most probable path from `path`, in at most `limit` steps.

    Returns:
        The smoother's results along it, the number of steps, and a status.
    """
    arrays, static = eqx.partition((problem, path), eqx.is_array)
    fixed, path = eqx.combine(lax.stop_gradient(arrays), static)
    found, iterations, status = _search(fixed, path, limit)
    step = for_derivative_rule(PathProblem.step, problem, path)
    size = path.start.size * (1 + len(path.states)) + path.draws.size
    found = with_implicit_derivative(_remaining_step, (problem, step), found, size, _solve)
    return found, iterations, status


def _search(
    problem: PathProblem, path: StatePath, limit: ArrayLike
) -> tuple[SmoothedPath, Array, Array]:
    """Take Gauss-Newton steps, each to the best of several shares of its length."""
    linearize = compiled("the smoother")(PathProblem.step)  # so that it is traced once

    def iterate(state: _Search) -> _Search:
        step = linearize(problem, state.path)
        distance = _distance(problem, state.path, step)
        paths, costs = jax.vmap(lambda share: problem.follow(state.path, step, share))(_SHARES)
        # Near the minimum the costs differ by rounding alone, and the last share is kept. With an
        # exact measurement they say nothing of how well it is met.
        as_good = costs[state.chosen] <= costs.min() + 1e-12 * (1 + costs.min())
        chosen = jnp.where(as_good, state.chosen, jnp.argmin(costs))
        chosen = jnp.where(step.rows.exact.any(), jnp.argmax(jnp.isfinite(costs)), chosen)
        found = SmoothedPath(state.path, step.mean, step.chain, step.sizes)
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
    blank = jax.tree.map(
        jnp.zeros_like, SmoothedPath(path, shapes.mean, shapes.chain, shapes.sizes)
    )
    start = _Search(path, blank, jnp.array(jnp.inf), zero, zero, zero, jnp.int32(0))
    end = lax.while_loop(unfinished, iterate, start)
    unsettled = status_if(~(end.distance <= _GOOD_ENOUGH), Status.NOT_CONVERGED)
    return end.found, end.passes - 1, first_failure(end.status, unsettled)


def _resolution(problem: PathProblem, path: StatePath) -> Float[Array, " d"]:
    """A spread for each coordinate, against which the integration's error is a short step."""
    sizes = jnp.abs(jax.vmap(lambda x: magnitudes(problem.model.space, x))(path.states)).max(axis=0)
    return 1e3 * jnp.maximum(problem.model.dynamics.relative_error, 1e-14) * sizes


def _distance(problem: PathProblem, path: StatePath, step: PathStep) -> Float[Array, ""]:
    """The most that a step moves any row's state, in its standard deviations."""
    floor = jnp.diag(_resolution(problem, path))

    def length(factor: Array, error: Array) -> Array:
        return jnp.linalg.norm(solve_lower(triangularize(jnp.hstack([factor, floor])), error))

    return jax.vmap(length)(step.chain.factor @ step.chain.spread, step.target.states).max()


def _remaining_step(
    parameters: tuple[PathProblem, Callable[..., PathStep]], found: SmoothedPath, u: Array
) -> tuple[Array, SmoothedPath]:
    """The Gauss-Newton step, and the smoother's results, at a path that is u from the solution.

    Both u and the step are flat vectors in standard deviations, so that GMRES is well scaled.
    """
    problem, linearize = parameters
    path = found.path
    std = jnp.linalg.norm(found.chain.factor @ found.chain.spread, axis=2)
    scale = lax.stop_gradient(std + _resolution(problem, path)[None])
    scale = jnp.where(scale > 0, scale, 1.0)
    _, unravel = ravel_pytree(StatePath(path.start, scale, path.draws))
    start, errors, draws = unravel(u)
    states = jax.vmap(lambda x, e: plus(problem.model.space, x, e))(path.states, scale * errors)
    moved = StatePath(path.start + start, states, path.draws + draws)
    step = linearize(problem, moved)
    start, errors, draws = step.target
    remaining = StatePath(start - moved.start, errors / scale, draws - moved.draws)
    return ravel_pytree(remaining)[0], SmoothedPath(moved, step.mean, step.chain, step.sizes)


def _solve(product: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a linear system by GMRES, in a form that has derivatives in both modes."""
    return lax.custom_linear_solve(product, rhs, _gmres, _gmres)


def _gmres(product: Any, rhs: Array) -> Array:
    """The solution of `product(x) = rhs`, or NaN if GMRES does not converge."""
    x, _ = jax.scipy.sparse.linalg.gmres(
        product, rhs, tol=_SOLVED, restart=_KRYLOV, maxiter=_RESTARTS, solve_method="incremental"
    )
    return jnp.where(jnp.linalg.norm(product(x) - rhs) <= 1e-6 * jnp.linalg.norm(rhs), x, jnp.nan)
