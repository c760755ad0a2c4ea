"""The search for the most probable path by Gauss-Newton steps, and its derivative.

A filter's path is usually close enough that full steps converge, and each then costs one pass of a
smoother. That is checked as they go: each must be at most half as long as the one before, which is
Deuflhard's natural monotonicity test, from "Newton Methods for Nonlinear Problems". If one is not,
the search starts again with damped steps, whose lengths a line search on the cost chooses.

No step leaves a plane about which the cost is symmetric, though the cost may be greatest there, as
for a measurement of x**2 with a prior mean of zero. So if some uncertain state ends at the prior's
mean in every row, the search is made once more from beside that path. A bound may hold a
false minimum too, so a path that touches one is sought once more from inside.

The derivative is that of the fixed point, by the implicit function theorem. Its linear system is
solved by the generalised minimal residual method (GMRES), each of whose products is one more pass
of the smoother. So it too costs time linear in the rows.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.programs.compiling import compiled
from dajax._base.programs.user_code import for_derivative_rule
from dajax._base.trees import tree_where
from dajax._jaxpr.autodiff.implicit import with_implicit_derivative
from dajax._jaxpr.rare_paths import Rarity, alarm, rare_paths_left_out
from dajax.filters.smoothing.backward import Chain
from dajax.filters.smoothing.path import PathProblem, PathStep, StatePath
from dajax.filters.smoothing.reweighted import ReweightedProblem

# The search stops at a step within the integration's own error, but between these two lengths. They
# are in standard deviations, as are the length below which rounding may keep a step from shrinking,
# and that which counts as converged.
_TOLERANCES = (1e-8, 1e-6)
_ROUNDING = 1e-4
_GOOD_ENOUGH = 1e-2
_PATIENCE = 3
# The ratios of a full step to the one before: the most allowed, and the least expected of the next.
_SLOWEST = 0.5
_FASTEST = 0.01
# The shares of a step that the line search tries.
_SHARES = np.array([1.0, 2.0, 0.7, 0.5, 0.3, 0.1, 0.03, 0.003])
# How far from a plane of symmetry the search starts again, in standard deviations.
_NUDGE = 0.03
# A search from inside the bounds has found another minimum if its cost is lower by this much.
_LOWER = 1e-3
# The settings of GMRES: the size of its subspace, its restarts, and its tolerance.
_KRYLOV = 30
_RESTARTS = 10
_SOLVED = 1e-10


class SmoothedPath(NamedTuple):
    """A path, with the parts of the `PathStep` along it that make a result."""

    path: StatePath
    chain: Chain
    sizes: Float[Array, "T m"]
    scale: Float[Array, "T d"]
    cost: Float[Array, ""]
    held: Any

    @staticmethod
    def of(path: StatePath, step: PathStep) -> "SmoothedPath":
        return SmoothedPath(path, step.chain, step.sizes, step.scale, step.cost, step.held)


class Found(NamedTuple):
    """The end of a search: its last path, its number of steps, and a `Status` code."""

    last: SmoothedPath
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class _Search(NamedTuple):
    """The state of the search.

    Attributes:
        path: Where to linearise next.
        found: The results so far.
        distance: The length of the last step, in standard deviations.
        settled: Whether the next step is expected to be negligible.
        idle: The number of steps in a row that were no shorter than the one before.
        chosen: The index in `_SHARES` of the share of the last step that was taken.
    """

    path: StatePath
    found: Found
    distance: Float[Array, ""]
    settled: Bool[Array, ""]
    idle: Int[Array, ""]
    chosen: Int[Array, ""]


def most_probable(problem: PathProblem, path: StatePath, limit: ArrayLike) -> Found:
    """Search for the most probable path from `path`, in at most `limit` steps."""
    arrays, static = eqx.partition((problem, path), eqx.is_array)
    fixed, path = eqx.combine(lax.stop_gradient(arrays), static)
    found = _search(fixed, path, limit)
    step = for_derivative_rule(_step_at_solution, problem, path, found.last.held)
    size = path.start.size * (1 + len(path.states)) + path.draws.size
    last = with_implicit_derivative(_remaining_step, (problem, step), found.last, size, _solve)
    return found._replace(last=last)


def _search(problem: PathProblem, path: StatePath, limit: ArrayLike) -> Found:
    """Take Gauss-Newton steps until the next would be negligible."""
    linearize = compiled("the smoother")(type(problem).step)  # so that it is traced once
    # Most searches need no damped steps, which take long to compile and much memory to run.
    steerable = problem.model.has_bounds or not rare_paths_left_out(Rarity.CHECK)

    def iterate(is_damped: Array, state: _Search) -> _Search:
        step = linearize(problem, state.path, steerable)
        distance = step.distance
        taken = (problem.moved(state.path, step.target), state.chosen)
        if steerable:
            taken = _line_search(problem, state, step, is_damped, taken)
        ratio = distance / state.distance
        too_slow = ~is_damped & (ratio > _SLOWEST) & (distance > _ROUNDING)
        status = first_failure(step.status, status_if(too_slow, Status.NOT_CONVERGED))
        last = SmoothedPath.of(state.path, step)
        # The result includes this step, so its error is the next. Two full steps predict that.
        is_steady = ~is_damped & jnp.isfinite(state.distance)
        remaining = distance * jnp.where(is_steady, jnp.clip(ratio, _FASTEST, 1.0), 1.0)
        return _Search(
            path=taken[0],
            found=Found(last, state.found.iterations + 1, status),
            distance=distance,
            settled=~(remaining > jnp.clip(step.blur, *_TOLERANCES)),
            idle=jnp.where(ratio < 0.99, 0, state.idle + 1),
            chosen=taken[1],
        )

    def unfinished(state: _Search) -> Array:
        stalled = (state.idle >= _PATIENCE) & (state.distance <= _GOOD_ENOUGH)
        hopeful = (state.found.status == 0) & (state.found.iterations < limit)
        return hopeful & ~state.settled & ~stalled

    shapes = eqx.filter_eval_shape(linearize, problem, path, steerable)
    zero = jnp.zeros((), int)
    blank = SmoothedPath.of(path, shapes)
    nothing = Found(jax.tree.map(jnp.zeros_like, blank), zero - 1, jnp.int32(0))

    def attempt(path: StatePath, is_damped: Array) -> Found:
        start = _Search(path, nothing, jnp.array(jnp.inf), jnp.bool_(False), zero, zero)
        end = lax.while_loop(unfinished, functools.partial(iterate, is_damped), start)
        unsettled = status_if(~(end.distance <= _GOOD_ENOUGH), Status.NOT_CONVERGED)
        return end.found._replace(status=first_failure(end.found.status, unsettled))

    if not steerable:
        found = attempt(path, jnp.bool_(False))
        # No step could help if the filter has failed, and left no path to start from.
        failed = (found.status != 0) & jnp.isfinite(path.start).all()
        needed = alarm(failed | _unmoved(problem, found).any(), Rarity.CHECK)
        return found._replace(status=jnp.where(needed, Status.NOT_CONVERGED, found.status))

    # As a loop, the attempts share one copy of the program. Attempt 0 takes full steps, attempt 1
    # takes damped steps, and attempt 2 takes them from beside a plane of symmetry. Attempt 3 takes
    # them from inside the active bounds.
    def make(state: tuple[Array, Found]) -> tuple[Array, Found]:
        number, before = state
        is_nudged = number == 2
        start = tree_where(is_nudged, _nudged(problem, before), path)
        found = attempt(tree_where(number == 3, _inside(problem, before)[0], start), number > 0)
        found = tree_where(is_nudged & ~_has_left(problem, before, found), before, found)
        is_lower = (before.status != 0) | (found.last.cost < before.last.cost - _LOWER)
        found = tree_where((number == 3) & ~(is_lower & (found.status == 0)), before, found)
        is_symmetric = (number < 2) & _unmoved(problem, found).any()
        last = jnp.where((number < 3) & _inside(problem, found)[1], 3, 4)
        needs_damping = (number == 0) & (found.status != 0)
        return jnp.where(needs_damping, 1, jnp.where(is_symmetric, 2, last)), found

    return lax.while_loop(lambda state: state[0] < 4, make, (zero, nothing))[1]


def _inside(problem: PathProblem, found: Found) -> tuple[StatePath, Bool[Array, ""]]:
    """The path moved off its active bounds, and whether it has any."""
    if isinstance(problem, ReweightedProblem) and problem.model.has_bounds:
        return problem.from_inside(found.last.path, found.last)
    return found.last.path, jnp.bool_(False)


def _unmoved(problem: PathProblem, found: Found) -> Bool[Array, " d"]:
    """The uncertain coordinates in which a converged path has not left the prior's mean."""
    last = found.last
    errors = problem.errors(last.path.states, problem.prior.mean)
    still = (jnp.abs(errors) <= _TOLERANCES[1] * last.scale).all(axis=0)
    # The filter's factor shows what is known exactly, which `scale` does not.
    uncertain = (last.chain.chol != 0).any(axis=(0, 2))
    # A path that leaves no residual is a minimum.
    return still & uncertain & (last.sizes > 0).any() & (found.status == 0)


def _nudged(problem: PathProblem, found: Found) -> StatePath:
    """The path, moved a little in the coordinates that are `_unmoved`."""
    path = found.last.path
    unmoved = _unmoved(problem, found)
    # Equal moves would keep any symmetry between two coordinates.
    shares = _NUDGE * np.linspace(1.0, 0.6, len(unmoved))
    moves = jnp.where(unmoved[None], shares[None] * found.last.scale, 0.0)
    return problem.moved(path, path._replace(states=moves))


def _has_left(problem: PathProblem, before: Found, after: Found) -> Bool[Array, ""]:
    """Whether a search from beside the path `before` went away, so that it was no minimum."""
    apart = jnp.abs(problem.errors(after.last.path.states, before.last.path.states))
    # A minimum may lie close by and yet be distinct, if it is far narrower.
    scale = before.last.scale
    scale = jnp.where(after.status == 0, jnp.minimum(scale, after.last.scale), scale)
    return (_unmoved(problem, before)[None] & (apart > 2 * _NUDGE * scale)).any()


def _line_search(
    problem: PathProblem,
    state: _Search,
    step: PathStep,
    needed: Array,
    otherwise: tuple[StatePath, Array],
) -> tuple[StatePath, Array]:
    """The path of least cost among several shares of a step, and the index of its share."""

    def once(loop: Any) -> Any:
        assert step.steering is not None
        # The shares are made to depend on the loop's state, or XLA would move the search out of it.
        paths, costs = problem.follow(state.path, step, jnp.where(loop[0], _SHARES, 0.0))
        # Near the minimum the costs differ by rounding alone, and the last share is kept. With an
        # exact measurement they say nothing of how well it is met.
        as_good = costs[state.chosen] <= costs.min() + 1e-12 * (1 + costs.min())
        chosen = jnp.where(as_good, state.chosen, jnp.argmin(costs))
        chosen = jnp.where(step.steering.exact.any(), jnp.argmax(jnp.isfinite(costs)), chosen)
        return jnp.bool_(False), (jax.tree.map(lambda x: x[chosen], paths), chosen)

    # This is a loop that runs at most once, because `vmap` would evaluate both sides of a branch.
    return lax.while_loop(lambda loop: loop[0], once, (needed, otherwise))[1]


def _step_at_solution(problem: PathProblem, path: StatePath, held: Any) -> PathStep:
    return problem.step(path, False, held)


def _remaining_step(
    parameters: tuple[PathProblem, Callable[..., PathStep]], found: SmoothedPath, u: Array
) -> tuple[Array, SmoothedPath]:
    """The Gauss-Newton step, and the smoother's results, at a path that is u from the solution.

    Both u and the step are flat vectors in standard deviations, so that GMRES is well scaled.
    """
    problem, linearize = parameters
    path = found.path
    scale = lax.stop_gradient(jnp.where(found.scale > 0, found.scale, 1.0))
    _, unravel = ravel_pytree(StatePath(path.start, scale, path.draws))
    start, errors, draws = unravel(u)
    moved = problem.moved(path, StatePath(path.start + start, scale * errors, path.draws + draws))
    step = linearize(problem, moved, found.held)
    start, errors, draws = step.target
    remaining = StatePath(start - moved.start, errors / scale, draws - moved.draws)
    return ravel_pytree(remaining)[0], SmoothedPath.of(moved, step)._replace(scale=scale)


def _solve(product: Callable[[Array], Array], rhs: Array) -> Array:
    """Solve a linear system by GMRES, in a form that has derivatives in both modes."""
    return lax.custom_linear_solve(product, rhs, _gmres, _gmres)


def _gmres(product: Any, rhs: Array) -> Array:
    """The solution of `product(x) = rhs`, or NaN if GMRES does not converge."""
    # JAX's GMRES takes a vector that is shorter than the machine's epsilon for zero.
    length = jnp.where(rhs.any(), jnp.abs(rhs).max(), 1.0)
    rhs = rhs / length
    x, _ = jax.scipy.sparse.linalg.gmres(
        product, rhs, tol=_SOLVED, restart=_KRYLOV, maxiter=_RESTARTS, solve_method="incremental"
    )
    is_solved = jnp.linalg.norm(product(x) - rhs) <= 1e-6 * jnp.linalg.norm(rhs)
    return jnp.where(is_solved, length * x, jnp.nan)
