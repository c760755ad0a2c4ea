"""The minimiser that every batch method shares: a trust region, with continuation in the data.

Each step is a Levenberg-Marquardt step. The trust-region ratio, the actual reduction of the cost
over the predicted one, decides whether it is accepted and how the radius changes: see Nocedal and
Wright, "Numerical Optimization" (2006), chapters 4 and 10.

An arc is the first so many rows of the data. The whole arc is tried first. If the ratio falls
below 0.9, the problem is too nonlinear from this guess, and continuation takes over. The fit
returns to the guess with a quarter of the rows, until an arc is nearly linear and its fit explains
it, and then lengthens the arc threefold at a time. If that fails, damped steps are tried on the
whole arc. A heavy-tailed noise has a continuation of its own (graduated non-convexity): it starts
as wide as the residuals, and narrows.

A step along a narrow, curved valley climbs its wall, which keeps the radius small. So a poor step
is followed by a correction at right angles to it, and the two are tested together. That is the
second-order correction of Nocedal and Wright, section 15.6.

A gradual continuation starts from the first row, and lengthens the arc by half at a time. It
follows the path of an iterated filter, but relinearises all the earlier rows as it goes.

All this is one loop that evaluates one point a pass, so that the model is compiled once.
"""

import enum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax.batch.base import Evaluation, Request
from dajax.batch.minimizer.objective import Objective
from dajax.batch.minimizer.quadratic import Quadratic
from dajax.batch.problem import Subproblem
from dajax.model.bounds import Bounds

Tree = TypeVar("Tree")

_EPS = float(np.finfo(float).eps)
# The continuation shortens and lengthens the arc by these factors, and moves on from a subproblem
# after this many steps at most. It is given up after this many in all.
_SHRINK = 4
_GROW = 3
_GROW_GRADUALLY = 1.5
_STEPS_PER_SUBPROBLEM = 12
_CONTINUATION_STEPS = 200
# Distances to the minimum, in multiples of `_NoiseFloors.noise`. Within the first a point counts as
# near, and within the second a fit that has stalled may end.
_SIGNIFICANT = 3.0
_CLOSE_ENOUGH = 0.1
# Near the minimum, progress has stalled after this many idle steps, or this many rejected in a row.
_MOST_IDLE = 3
_FUTILE_REJECTIONS = 5
# Unless the distance that is left is a negligible share of a standard deviation, this many idle
# steps are allowed.
_NEGLIGIBLE = 1e-3
_PATIENCE = 12
# Anywhere else, the fit gives up after this many steps rejected in a row.
_MOST_REJECTIONS = 30
# The trust-region ratios above which a step is accepted, and at which the problem counts as linear.
_ACCEPTED_RATIO = 1e-4
_LINEAR_RATIO = 0.9
# Those below which the radius shrinks, and above which it grows.
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
# A correction is at most this share of the length of its step.
_CORRECTION = 0.5
# A cautious step changes an entry by at most this share of its size. So that it can pass through
# zero, that size counts as at least this share of its guess.
_CAUTION = 0.5
_LEAST_SIZE = 0.02
# Weighted residuals with a root mean square above this show that a point does not explain the data.
_UNEXPLAINED = 30.0


class Continuation(enum.IntEnum):
    """When the minimiser shortens the arc."""

    NEVER = 0
    IF_NONLINEAR = 1
    GRADUAL = 2


class Outcome(NamedTuple):
    """The last accepted point, the number of steps tried, and a status.

    The point's cost is infinite unless it is that of the whole problem.
    """

    point: Evaluation
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class _Minimizer(NamedTuple):
    """The state of the iteration.

    Attributes:
        best: The last accepted point, from which steps start.
        request: What to evaluate next. With an infinite `max_cost` it is a restart, not a step.
        predicted_reduction: The reduction of the cost that the quadratic model gave for the step.
        length: The step's length.
        radius: The trust region's radius.
        iterations: The steps tried in all.
        steps: The steps tried on this subproblem.
        rejections: The steps rejected in a row.
        idle: The steps near the minimum that came no nearer, since the cost last fell as predicted.
        may_shorten: Whether a low trust-region ratio still shortens the arc.
        shortened: Whether the arc was shortened, so that the whole arc is still to be tried.
        narrowed: Whether the noise has begun to narrow, after which it must not widen again.
        done: Whether the loop is to end.
        status: A `Status` code.
        guess: The unknowns from which the iteration started.
        gradual: Whether the continuation is gradual.
        cautious: Whether the steps are limited by the sizes of the entries.
        least_noise: The share of the stated noise that a gradual continuation assumes at least.
        corrected: Whether the request is the correction of a step.
        fewest: The rows of the shortest arc to try.
    """

    best: Evaluation
    request: Request
    predicted_reduction: Float[Array, ""]
    length: Float[Array, ""]
    radius: Float[Array, ""]
    iterations: Int[Array, ""]
    steps: Int[Array, ""]
    rejections: Int[Array, ""]
    idle: Int[Array, ""]
    may_shorten: Bool[Array, ""]
    shortened: Bool[Array, ""]
    narrowed: Bool[Array, ""]
    done: Bool[Array, ""]
    status: Int[Array, ""]
    guess: Float[Array, " n"]
    gradual: Bool[Array, ""]
    cautious: Bool[Array, ""]
    least_noise: Float[Array, ""]
    corrected: Bool[Array, ""]
    fewest: Int[Array, ""]


class _Verdict(NamedTuple):
    """Whether a step showed the problem to be nonlinear, has stalled, or is to be corrected."""

    nonlinear: Bool[Array, ""]
    stalled: Bool[Array, ""]
    corrects: Bool[Array, ""]


class _NoiseFloors(NamedTuple):
    """Distances to the minimum, in standard deviations, below which progress means little.

    Attributes:
        scatter: The root mean square of the post-fit weighted residuals; near one for a good model.
        rounding: What rounding alone may leave.
        integration: What the integration's error may leave.
    """

    scatter: Float[Array, ""]
    rounding: Float[Array, ""]
    integration: Float[Array, ""]

    @property
    def noise(self) -> Float[Array, ""]:
        """The larger of the scatter and the integration's error."""
        return jnp.maximum(self.scatter, self.integration)


def minimize(
    objective: Objective,
    guess: Float[Array, " n"],
    status: Int[Array, ""],
    continuation: Any = Continuation.IF_NONLINEAR,
    *,
    cautious: Any = False,
    least_noise: Any = 1.0,
    evaluate_only: Any = False,
) -> Outcome:
    """Minimise the cost from the unknowns `guess`, unless `status` says that the input is at fault.

    A `cautious` step changes no entry by more than a share of its size. If `evaluate_only` is true,
    the loop ends after its first point.
    """
    method = objective.method

    def iterate(state: _Minimizer) -> _Minimizer:
        new = objective.evaluate(state.request, state.best)
        bounds = _bounds(objective, new.z, new.quadratic, state.request.subproblem)
        new = new._replace(quadratic=new.quadratic.at_bounds(new.z, bounds))
        state, verdict = _accept_or_reject(objective, state, new)
        state = _next_request(objective, state, new, verdict)
        return state._replace(done=state.done | evaluate_only)

    gradual = jnp.asarray(continuation == Continuation.GRADUAL)
    full = objective.problem.full
    request = _start(guess, full._replace(rows=jnp.where(gradual, 1, full.rows)))
    # No cost is below minus infinity, so `Variational` does not sweep back for its costate.
    request = request._replace(max_cost=jnp.where(evaluate_only, -jnp.inf, request.max_cost))
    zero = jnp.zeros(())
    count = jnp.zeros((), int)
    first = _Minimizer(
        best=objective.blank()._replace(status=status),
        request=request,
        predicted_reduction=zero,
        length=zero,
        radius=zero,
        iterations=count,
        steps=count,
        rejections=count,
        idle=count,
        may_shorten=method.safeguard & (continuation == Continuation.IF_NONLINEAR),
        shortened=gradual,
        narrowed=jnp.bool_(False),
        done=status != 0,
        status=status,
        guess=guess,
        gradual=gradual,
        cautious=jnp.asarray(cautious),
        least_noise=zero + least_noise,
        corrected=jnp.bool_(False),
        fewest=objective.problem.fewest,
    )
    last = lax.while_loop(lambda state: ~state.done, iterate, first)
    best = last.best
    saddle = ~jnp.isfinite(best.quadratic.root(objective.unknowns.bounds is not None)).all()
    has_cost = (best.status == 0) & _is_full(objective, last.request.subproblem)
    misfit = best.misfit._replace(cost=jnp.where(has_cost, best.misfit.cost, jnp.inf))
    status = first_failure(last.status, status_if(saddle, Status.NOT_CONVERGED))
    return Outcome(best._replace(misfit=misfit), last.iterations, status)


def _bounds(
    objective: Objective, z: Array, model: Quadratic, subproblem: Subproblem
) -> Bounds | None:
    """The bounds on a step from z.

    A short arc may be fitted exactly, and an estimate of the noise would then fall to zero. So what
    belongs to the noise alone is held until the arc is whole.
    """
    bounds = objective.unknowns.bounds
    if not objective.problem.terms.may_estimate_noise:
        return bounds
    held = ~model.predicts & (subproblem.rows < objective.problem.used)
    return Bounds(*(jnp.where(held, z, x) for x in bounds or (-jnp.inf, jnp.inf)))


def _is_full(objective: Objective, subproblem: Subproblem) -> Bool[Array, ""]:
    """Whether a subproblem is the whole problem."""
    return (subproblem.rows == objective.problem.used) & (subproblem.inflation == 1)


def _start(z: Array, subproblem: Subproblem) -> Request:
    """The request for the first point of a subproblem, which is accepted whatever it costs."""
    return Request(z, subproblem, max_cost=jnp.full((), jnp.inf), new_hessian=jnp.bool_(True))


def _pick(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Choose between two pytrees, passing over the leaves that they share."""
    condition = lax.optimization_barrier(condition)  # or XLA compiles it again for every leaf
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def _noise_floors(objective: Objective, state: _Minimizer) -> _NoiseFloors:
    """Estimate the floors at the last accepted point."""
    point = state.best
    problem = objective.problem
    # The scatter is what a full step would leave of the squares, over the degrees of freedom.
    spare = point.misfit.measured - objective.unknowns.estimated
    left = jnp.maximum(point.misfit.squares - point.quadratic.decrement**2, 0.0)
    scatter = jnp.sqrt(left / jnp.maximum(spare, 1.0))
    if problem.terms.may_estimate_noise:  # it will then be one at the minimum
        scatter = jnp.maximum(scatter, state.request.subproblem.rows == problem.used)
    data_norm = jnp.sqrt(point.misfit.signal)
    # A relative error in the predictions moves the minimum by up to that share of `data_norm`. Each
    # floor allows a hundred times that, but is kept well below one standard deviation.
    most = _CLOSE_ENOUGH * jnp.maximum(scatter, 1.0)
    rtol = jnp.maximum(problem.model.dynamics.relative_error, 1e-13)
    rounding = jnp.clip(100 * _EPS * data_norm, 1e-12, most / 10)
    integration = jnp.clip(100 * rtol * data_norm, 1e-9, most)
    return lax.optimization_barrier(_NoiseFloors(scatter, rounding, integration))


def _accept_or_reject(
    objective: Objective, state: _Minimizer, new: Evaluation
) -> tuple[_Minimizer, _Verdict]:
    """Apply the ratio test to a new point, and update the radius."""
    method = objective.method
    old = state.best
    starting = jnp.isinf(state.request.max_cost)
    floors = _noise_floors(objective, state)
    before = old.quadratic.decrement
    after = new.quadratic.decrement
    usable = (new.status == 0) & (new.misfit.cost <= state.request.max_cost)
    ratio = jnp.where(usable, (old.misfit.cost - new.misfit.cost) / state.predicted_reduction, -1.0)
    # A cost that falls as predicted shows real progress, even if the minimum comes no nearer.
    progressed = (ratio > _POOR_RATIO) & (ratio < 2)
    # Close to the minimum the cost changes by less than its own error; the gradient still tells.
    near = before <= _SIGNIFICANT * floors.noise
    by_gradient = (before**2 - after**2) / (2 * state.predicted_reduction)
    ratio = jnp.where(usable & near, jnp.maximum(ratio, by_gradient), ratio)
    taken = starting | (ratio > _ACCEPTED_RATIO) | ~method.safeguard
    # Where the residuals are huge, any step is short beside their scatter, and yet far from right.
    informative = ~near | (
        (floors.scatter > _UNEXPLAINED) & (before > _CLOSE_ENOUGH * floors.noise)
    )
    nonlinear = jnp.where(
        starting, new.status != 0, method.safeguard & informative & (ratio < _LINEAR_RATIO)
    )
    nonlinear &= starting | old.fresh_hessian  # a step with an old Hessian says nothing of that
    # The correction is worth trying if the new point's own model promises a good step in all.
    promised = old.misfit.cost - new.misfit.cost + after**2 / 2
    corrects = method.safeguard & ~starting & ~state.corrected & (ratio < _GOOD_RATIO)
    corrects &= (new.status == 0) & new.fresh_hessian & (before > floors.integration)
    corrects &= (promised > _GOOD_RATIO * state.predicted_reduction) & ~(
        nonlinear & state.may_shorten
    )
    # A step is slow unless it cuts the distance to a third. The next one then needs a new Hessian.
    slow = ~starting & (~taken | (after > before / 3))

    # The radius grows after a step that the model predicted well, and shrinks after a poor one.
    radius = jnp.where(
        ratio > _GOOD_RATIO, jnp.maximum(state.radius, 3 * state.length), state.radius
    )
    radius = jnp.where((ratio < _POOR_RATIO) & old.fresh_hessian, state.length / 4, radius)
    rejections = jnp.where(taken, 0, state.rejections + 1)
    idle = jnp.where(
        starting | progressed, 0, state.idle + (near & (~taken | (after > 0.9 * before)))
    )
    # A field that is not smooth can leave far more than `floors.integration`. That shows as steps
    # that gain nothing, or that fail even when cut a thousandfold.
    stalled = (
        (slow & old.fresh_hessian & (before <= floors.integration))
        | ((idle >= _MOST_IDLE) & (before <= jnp.maximum(floors.integration, _NEGLIGIBLE)))
        | ((idle >= _PATIENCE) & (before <= _CLOSE_ENOUGH * floors.noise))
        | ((rejections >= _FUTILE_REJECTIONS) & (before <= floors.noise))
    )
    # Until its correction is known, a step is neither taken nor held against the radius.
    state = state._replace(
        best=_pick(taken & ~corrects, new, old),
        request=state.request._replace(new_hessian=slow),
        radius=jnp.where(
            starting | ~method.safeguard, jnp.inf, jnp.where(corrects, state.radius, radius)
        ),
        rejections=jnp.where(corrects, state.rejections, rejections),
        idle=jnp.where(corrects, state.idle, idle),
        corrected=corrects,
    )
    return state, _Verdict(nonlinear, stalled & ~corrects, corrects)


def _next_request(
    objective: Objective, state: _Minimizer, new: Evaluation, verdict: _Verdict
) -> _Minimizer:
    """Decide what comes next: a step, a restart on another subproblem, or the end.

    The options are worked out in turn, and the last one that applies wins.
    """
    method = objective.method
    problem = objective.problem
    best = state.best
    subproblem = state.request.subproblem
    quadratic = best.quadratic
    floors = _noise_floors(objective, state)
    is_full = _is_full(objective, subproblem)

    def restart(z: Array, subproblem: Subproblem, **changes: Any) -> _Minimizer:
        return state._replace(request=_start(z, subproblem), steps=0 * state.steps, **changes)

    # The default is a step. A short arc moves only what it clearly determines.
    # The first arcs of a gradual continuation are too short to show any scatter.
    noise = jnp.maximum(floors.noise, state.gradual * state.least_noise)
    nonlinear, stalled, corrects = verdict
    z, model = _pick(corrects, (new.z, new.quadratic), (best.z, quadratic))
    significant = jnp.abs(model.descent - model.blocked) > _SIGNIFICANT * noise
    moves = significant | (subproblem.rows == problem.used)
    model = model._replace(descent=jnp.where(moves, model.descent, model.blocked))
    near = quadratic.decrement <= _SIGNIFICANT * floors.noise
    unknowns = objective.unknowns
    least = _LEAST_SIZE * jnp.abs(unknowns.magnitudes(state.guess))
    sizes = jnp.maximum(jnp.abs(unknowns.magnitudes(z)), least)
    reach = jnp.where(state.cautious & (sizes > 0), _CAUTION * sizes, jnp.inf)
    radius = jnp.where(corrects, _CORRECTION * state.length, state.radius)
    end, *measures = model.step(
        z, _bounds(objective, z, model, subproblem), radius, reach, z - best.z, near
    )
    length, predicted_reduction = _pick(
        corrects, [state.length, state.predicted_reduction], measures
    )
    # Near the minimum the cost may rise by its own error, and the gradient then decides.
    max_cost = best.misfit.cost + near * (
        floors.noise**2 + floors.integration * best.misfit.squares**0.5
    )
    max_cost = jnp.where(method.safeguard, max_cost, jnp.finfo(float).max)
    result = state._replace(
        request=Request(end, subproblem, max_cost, state.request.new_hessian),
        predicted_reduction=predicted_reduction,
        length=length,
        iterations=state.iterations + 1,
        steps=state.steps + 1,
    )

    # After a slow step, the minimum is several times as far away as the decrement says.
    tolerance = jnp.where(state.request.new_hessian, 0.1, 1.0) * method.tolerance
    close = quadratic.decrement <= jnp.maximum(tolerance * floors.scatter, floors.rounding)
    # Large residuals make Gauss-Newton steps slow, so the last step may end a little further away.
    close |= (state.iterations >= method.max_iterations) & (
        quadratic.decrement <= _NEGLIGIBLE * jnp.minimum(floors.scatter, 1.0)
    )
    converged = is_full & (close | stalled)
    # An old Hessian is renewed before the fit may end, and after a rejected step.
    outdated = ~best.fresh_hessian & (converged | (state.rejections > 0))
    result = _pick(outdated, restart(best.z, subproblem), result)

    # Once a subproblem has settled, the arc grows; or, if it is whole, the noise narrows.
    # `typical` is a robust size of the whitened residuals. It is zero for a Gaussian noise.
    typical = jnp.sqrt(jnp.expm1(best.misfit.logs / jnp.maximum(best.misfit.measured, 1.0)))
    settled = ~is_full & ~corrects & (~significant.any() | (state.steps >= _STEPS_PER_SUBPROBLEM))
    narrower = jnp.maximum(subproblem.inflation * jnp.minimum(typical, 1 / _GROW), 1.0)
    rows = jnp.ceil(subproblem.rows * jnp.where(state.gradual, _GROW_GRADUALLY, _GROW)).astype(int)
    longer = Subproblem(jnp.minimum(rows, problem.used), subproblem.inflation)
    following = _pick(subproblem.rows < problem.used, longer, Subproblem(subproblem.rows, narrower))
    narrowed = subproblem.rows == problem.used
    onward = restart(best.z, following, may_shorten=jnp.bool_(False), narrowed=narrowed)
    result = _pick(settled, onward, result)

    # A heavy-tailed noise that is far narrower than the residuals at the guess is widened first.
    too_narrow = method.safeguard & (state.steps == 0) & (typical > 10)
    too_narrow &= (best.z == state.guess).all()
    # A guess that is right but for the noise's width would otherwise widen and narrow for ever.
    too_narrow &= ~state.narrowed
    wider = Subproblem(subproblem.rows, subproblem.inflation * typical)
    result = _pick(too_narrow, restart(best.z, wider), result)

    # The fit ends when it converges or fails. A shortened arc leaves steps for a last attempt.
    budget = jnp.minimum(3 * method.max_iterations // 4, _CONTINUATION_STEPS)
    budget = jnp.where(state.shortened, budget, method.max_iterations)
    converged &= best.fresh_hessian
    exhausted = (state.iterations >= budget) | (state.rejections >= _MOST_REJECTIONS)
    stepping = result.iterations > state.iterations
    status = first_failure(
        best.status,
        status_if(converged & ~quadratic.observable.all(), Status.UNOBSERVABLE),
        status_if(~converged & exhausted & stepping, Status.NOT_CONVERGED),
    )
    finished = state._replace(done=jnp.bool_(True), status=status)
    result = _pick(converged | (status != 0), finished, result)

    # If the continuation has failed, damped steps are tried on the whole arc.
    no = jnp.bool_(False)
    whole = restart(state.guess, problem.full, may_shorten=no, shortened=no, narrowed=no)
    result = _pick((status != 0) & state.shortened, whole, result)

    # If the problem is too nonlinear, the fit returns to the guess with a shorter arc.
    shorter = Subproblem(jnp.maximum(subproblem.rows // _SHRINK, state.fewest), jnp.ones(()))
    # A long step can pass the ratio test by luck, and land in a local minimum.
    false_minimum = settled & state.shortened & (floors.scatter > _UNEXPLAINED)
    shorten = (nonlinear | false_minimum) & state.may_shorten & ~exhausted
    shorten &= subproblem.rows > state.fewest
    return _pick(shorten, restart(state.guess, shorter, shortened=~no), result)
