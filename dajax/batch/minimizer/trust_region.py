"""The minimiser that every batch method shares: a trust region, with continuation in the data.

Each step is a Levenberg-Marquardt step, which `ratio_test` accepts or rejects.

An arc is the first so many rows of the data. The whole arc is tried first. If the ratio falls
below 0.9, the problem is too nonlinear from this guess, and continuation takes over. The fit
returns to the guess with a quarter of the rows, until an arc is nearly linear and its fit explains
it, and then lengthens the arc threefold at a time. If that fails, damped steps are tried on the
whole arc. A heavy-tailed noise has a continuation of its own (graduated non-convexity): it starts
as wide as the residuals, and narrows.

A gradual continuation starts from the first row, and lengthens the arc by half at a time. It
follows the path of an iterated filter, but relinearises all the earlier rows as it goes.

All this is one loop that evaluates one point a pass, so that the model is compiled once.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax.batch.base import Evaluation, Request
from dajax.batch.minimizer.objective import Objective
from dajax.batch.minimizer.quadratic import Quadratic
from dajax.batch.minimizer.ratio_test import (
    NEGLIGIBLE,
    SIGNIFICANT,
    UNEXPLAINED,
    Progress,
    Verdict,
    accept_or_reject,
    noise_floors,
    pick,
)
from dajax.batch.problem import Subproblem
from dajax.model.bounds import Bounds

# The continuation shortens and lengthens the arc by these factors, and moves on from a subproblem
# after this many steps at most. It is given up after this many in all.
_SHRINK = 4
_GROW = 3
_GROW_GRADUALLY = 1.5
_STEPS_PER_SUBPROBLEM = 12
_CONTINUATION_STEPS = 200
# The fit gives up after this many steps rejected in a row.
_MOST_REJECTIONS = 30
# A correction is at most this share of the length of its step.
_CORRECTION = 0.5
# A cautious step changes an entry by at most this share of its size. So that it can pass through
# zero, that size counts as at least this share of its guess.
_CAUTION = 0.5
_LEAST_SIZE = 0.02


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

    def iterate(state: Progress) -> Progress:
        new = objective.evaluate(state.request, state.best)
        bounds = _bounds(objective, new.z, new.quadratic, state.request.subproblem)
        new = new._replace(quadratic=new.quadratic.at_bounds(new.z, bounds))
        state, verdict = accept_or_reject(objective, state, new)
        state = _next_request(objective, state, new, verdict)
        return state._replace(done=state.done | evaluate_only)

    gradual = jnp.asarray(continuation == Continuation.GRADUAL)
    full = objective.problem.full
    request = _start(guess, full._replace(rows=jnp.where(gradual, 1, full.rows)))
    # No cost is below minus infinity, so `Variational` does not sweep back for its costate.
    request = request._replace(max_cost=jnp.where(evaluate_only, -jnp.inf, request.max_cost))
    zero = jnp.zeros(())
    count = jnp.zeros((), int)
    first = Progress(
        best=objective.blank()._replace(status=status),
        request=request,
        predicted_reduction=zero,
        length=zero,
        radius=zero,
        iterations=count,
        steps=count,
        rejections=count,
        futile=count,
        miss=zero,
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


def _next_request(
    objective: Objective, state: Progress, new: Evaluation, verdict: Verdict
) -> Progress:
    """Decide what comes next: a step, a restart on another subproblem, or the end.

    The options are worked out in turn, and the last one that applies wins.
    """
    method = objective.method
    problem = objective.problem
    best = state.best
    subproblem = state.request.subproblem
    quadratic = best.quadratic
    floors = noise_floors(objective, state)
    is_full = _is_full(objective, subproblem)

    def restart(z: Array, subproblem: Subproblem, **changes: Any) -> Progress:
        return state._replace(request=_start(z, subproblem), steps=0 * state.steps, **changes)

    # The default is a step, or its correction. A short arc moves only what it clearly determines,
    # and the first arcs of a gradual continuation are too short to show any scatter.
    nonlinear, stalled, corrects = verdict
    z, model = pick(corrects, (new.z, new.quadratic), (best.z, quadratic))
    noise = jnp.maximum(floors.noise, state.gradual * state.least_noise)
    significant = jnp.abs(model.descent - model.blocked) > SIGNIFICANT * noise
    moves = significant | (subproblem.rows == problem.used)
    model = model._replace(descent=jnp.where(moves, model.descent, model.blocked))
    near = quadratic.decrement <= SIGNIFICANT * floors.noise
    unknowns = objective.unknowns
    least = _LEAST_SIZE * jnp.abs(unknowns.magnitudes(state.guess))
    sizes = jnp.maximum(jnp.abs(unknowns.magnitudes(z)), least)
    reach = jnp.where(state.cautious & (sizes > 0), _CAUTION * sizes, jnp.inf)
    bounds = _bounds(objective, z, model, subproblem)
    radius = jnp.where(corrects, _CORRECTION * state.length, state.radius)
    end, *measures = model.step(z, bounds, radius, reach, z - best.z, near)
    # A correction is judged by the length and the prediction of the step that it corrects.
    earlier = [state.length, state.predicted_reduction]
    length, predicted_reduction = pick(corrects, earlier, measures)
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
    was_slow = state.request.new_hessian & (state.steps > 0)
    tolerance = jnp.where(was_slow, 0.1, 1.0) * method.tolerance
    close = quadratic.decrement <= jnp.maximum(tolerance * floors.scatter, floors.rounding)
    # Large residuals make every Gauss-Newton step slow, so the last may end a little further away.
    is_last = was_slow & (state.iterations >= method.max_iterations)
    close |= is_last & (quadratic.decrement <= NEGLIGIBLE * jnp.minimum(floors.scatter, 1.0))
    converged = is_full & (close | stalled)
    # An old Hessian is renewed before the fit may end, and after a rejected step.
    outdated = ~best.fresh_hessian & (converged | (state.rejections > 0))
    result = pick(outdated, restart(best.z, subproblem), result)

    # Once a subproblem has settled, the arc grows; or, if it is whole, the noise narrows.
    # `typical` is a robust size of the whitened residuals. It is zero for a Gaussian noise.
    typical = jnp.sqrt(jnp.expm1(best.misfit.logs / jnp.maximum(best.misfit.measured, 1.0)))
    settled = ~is_full & ~corrects & (~significant.any() | (state.steps >= _STEPS_PER_SUBPROBLEM))
    narrower = jnp.maximum(subproblem.inflation * jnp.minimum(typical, 1 / _GROW), 1.0)
    rows = jnp.ceil(subproblem.rows * jnp.where(state.gradual, _GROW_GRADUALLY, _GROW)).astype(int)
    longer = Subproblem(jnp.minimum(rows, problem.used), subproblem.inflation)
    following = pick(subproblem.rows < problem.used, longer, Subproblem(subproblem.rows, narrower))
    narrowed = subproblem.rows == problem.used
    onward = restart(best.z, following, may_shorten=jnp.bool_(False), narrowed=narrowed)
    result = pick(settled, onward, result)

    # A heavy-tailed noise that is far narrower than the residuals at the guess is widened first.
    too_narrow = method.safeguard & (state.steps == 0) & (typical > 10)
    too_narrow &= (best.z == state.guess).all()
    # A guess that is right but for the noise's width would otherwise widen and narrow for ever.
    too_narrow &= ~state.narrowed
    wider = Subproblem(subproblem.rows, subproblem.inflation * typical)
    result = pick(too_narrow, restart(best.z, wider), result)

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
    result = pick(converged | (status != 0), finished, result)

    # If the continuation has failed, damped steps are tried on the whole arc.
    no = jnp.bool_(False)
    whole = restart(state.guess, problem.full, may_shorten=no, shortened=no, narrowed=no)
    result = pick((status != 0) & state.shortened, whole, result)

    # If the problem is too nonlinear, the fit returns to the guess with a shorter arc.
    shorter = Subproblem(jnp.maximum(subproblem.rows // _SHRINK, state.fewest), jnp.ones(()))
    # A long step can pass the ratio test by luck, and land in a local minimum.
    false_minimum = settled & state.shortened & (floors.scatter > UNEXPLAINED)
    shorten = (nonlinear | false_minimum) & state.may_shorten & ~exhausted
    shorten &= subproblem.rows > state.fewest
    return pick(shorten, restart(state.guess, shorter, shortened=~no), result)
