"""The iteration that every method shares: step control, and stages that lead up to the problem.

It first tries the whole arc. While the cost falls as the quadratic model promises, that is all.
At the first broken promise it returns to the guess with a shorter arc, until one is nearly linear
and is explained by its fit, and then lengthens that by stages. Should this lead nowhere, it tries
damped steps on the whole arc.
Heavy-tailed noise starts as wide as the errors are, and narrows by stages too.

Each pass of the one loop evaluates one point, so the model is compiled once.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import Status, first_failure, status_if
from dajax.batch.base import Evaluation, Method, Request
from dajax.batch.problem import Problem, Stage, whiten
from dajax.batch.quadratic import blank_quadratic
from dajax.batch.stops import running_sum
from dajax.batch.survey import Misfit, blank_track

Tree = TypeVar("Tree")

_EPS = float(np.finfo(float).eps)
_SHRINK, _GROW = 4, 3
_STEPS_IN_A_STAGE = 12
_SIGNIFICANT = 3.0
_MOST_IDLE, _FUTILE_REJECTIONS, _MOST_REJECTIONS = 3, 5, 30
_CLOSE_ENOUGH = 0.1
_KEPT, _UNEXPLAINED = 0.9, 30.0


class _State(NamedTuple):
    """Attributes:
    best: The point that steps start from.
    request: What to evaluate next. With an infinite ceiling it is no step, but a new start.
    promise: The fall in cost that the step promised.
    length: The step's length.
    radius: The longest step allowed.
    steps: The steps tried in this stage.
    rejections: The steps rejected in a row.
    idle: The steps near the minimum that came no nearer.
    probing: Whether a broken promise still shortens the arc.
    shortened: Whether the arc was shortened, so that the whole arc is still to be tried.
    """

    best: Evaluation
    request: Request
    promise: Float[Array, ""]
    length: Float[Array, ""]
    radius: Float[Array, ""]
    iterations: Int[Array, ""]
    steps: Int[Array, ""]
    rejections: Int[Array, ""]
    idle: Int[Array, ""]
    probing: Bool[Array, ""]
    shortened: Bool[Array, ""]
    done: Bool[Array, ""]
    status: Int[Array, ""]


class _Scales(NamedTuple):
    """Distances in standard deviations.

    Attributes:
        scatter: That of the errors which no step can remove; near one for a good model.
        rounding: What rounding alone may leave.
        blur: What the integration's error may leave.
    """

    scatter: Float[Array, ""]
    rounding: Float[Array, ""]
    blur: Float[Array, ""]

    @property
    def noise(self) -> Float[Array, ""]:
        return jnp.maximum(self.scatter, self.blur)


def search(
    method: Method, problem: Problem, status: Int[Array, ""]
) -> tuple[Evaluation, Int[Array, ""], Int[Array, ""]]:
    """The last point, the number of steps tried, and a status that starts as `status`."""
    measured = running_sum(jnp.sum(problem.rows.mask, axis=1))
    fewest = jnp.minimum(jnp.sum(measured < 2 * problem.own) + 1, problem.count)
    signal = jnp.linalg.norm(jax.vmap(whiten)(problem.rows, problem.rows.values))

    def iterate(state: _State) -> _State:
        new = method.evaluate(problem, state.request, state.best)
        state, rough, stalled = _judge(method, problem, state, new, signal)
        scales = _scales(problem, state.best, signal)
        return _choose(method, problem, state, scales, fewest, rough, stalled)

    zero, size, no = jnp.zeros(()), problem.size, jnp.bool_(False)
    blank = Evaluation(
        jnp.zeros(size),
        blank_track(problem, keep_local=method.strict),
        Misfit(zero, zero, zero, zero),
        blank_quadratic(size),
        no,
        status,
        method.blank_extra(problem),
    )
    request, count = _start(blank.z, problem.whole), jnp.zeros((), int)
    first = _State(
        blank,
        request,
        zero,
        zero,
        zero,
        count,
        count,
        count,
        count,
        method.safeguard,
        no,
        no,
        status,
    )
    last = lax.while_loop(lambda state: ~state.done, iterate, first._replace(done=status != 0))
    saddle = ~jnp.isfinite(last.best.quadratic.factor()).all()
    return (
        last.best,
        last.iterations,
        first_failure(last.status, status_if(saddle, Status.NOT_CONVERGED)),
    )


def _start(z: Array, stage: Stage) -> Request:
    return Request(z, stage, jnp.full((), jnp.inf), jnp.bool_(True))


def _pick(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    condition = lax.optimization_barrier(condition)  # or XLA compiles it again for every leaf
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def _scales(problem: Problem, point: Evaluation, signal: Array) -> _Scales:
    spare = point.misfit.measured - jnp.where(problem.has_prior, 0, problem.size)
    left = jnp.maximum(point.misfit.squares - point.quadratic.distance**2, 0.0)
    scatter = jnp.sqrt(left / jnp.maximum(spare, 1.0))
    most = _CLOSE_ENOUGH * jnp.maximum(scatter, 1.0)
    rtol = jnp.maximum(getattr(problem.model.dynamics, "rtol", 0.0), 1e-13)
    rounding = jnp.clip(100 * _EPS * signal, 1e-12, most / 10)
    blur = jnp.clip(100 * rtol * signal, 1e-9, most)
    return lax.optimization_barrier(_Scales(scatter, rounding, blur))


def _judge(
    method: Method, problem: Problem, state: _State, new: Evaluation, signal: Array
) -> tuple[_State, Array, Array]:
    """Take or reject a point. Also says whether its step broke its promise, or gained nothing."""
    old, starting = state.best, jnp.isinf(state.request.ceiling)
    scales = _scales(problem, old, signal)
    before, after = old.quadratic.distance, new.quadratic.distance
    usable = (new.status == 0) & (new.misfit.cost <= state.request.ceiling)
    gain = jnp.where(usable, (old.misfit.cost - new.misfit.cost) / state.promise, -1.0)
    # Close to the minimum the cost changes by less than its own error; the gradient still tells.
    near = before <= _SIGNIFICANT * scales.noise
    by_gradient = (before**2 - after**2) / (2 * state.promise)
    gain = jnp.where(usable & near, jnp.maximum(gain, by_gradient), gain)
    taken = starting | (gain > 1e-4) | ~method.safeguard
    # Where the residuals are huge, any step is short beside their scatter, and yet far from right.
    telling = ~near | ((scales.scatter > _UNEXPLAINED) & (before > _CLOSE_ENOUGH * scales.noise))
    rough = jnp.where(starting, new.status != 0, method.safeguard & telling & (gain < _KEPT))
    slow = ~starting & (~taken | (after > before / 3))

    radius = jnp.where(gain > 0.75, jnp.maximum(state.radius, 3 * state.length), state.radius)
    radius = jnp.where((gain < 0.25) & old.current, state.length / 4, radius)
    rejections = jnp.where(taken, 0, state.rejections + 1)
    idle = jnp.where(starting, 0, state.idle + (near & (~taken | (after > 0.9 * before))))
    # A field that is not smooth can leave far more than `blur`. That shows as steps that gain
    # nothing, or that fail even when cut a thousandfold.
    stalled = (
        (slow & old.current & (before <= scales.blur))
        | ((idle >= _MOST_IDLE) & (before <= _CLOSE_ENOUGH * scales.noise))
        | ((rejections >= _FUTILE_REJECTIONS) & (before <= scales.noise))
    )
    state = state._replace(
        best=_pick(taken, new, old),
        request=state.request._replace(renew=slow),
        radius=jnp.where(starting | ~method.safeguard, jnp.inf, radius),
        rejections=rejections,
        idle=idle,
    )
    # A step with an old Hessian says nothing of how linear the problem is.
    return state, rough & (starting | old.current), stalled


def _choose(
    method: Method,
    problem: Problem,
    state: _State,
    scales: _Scales,
    fewest: Array,
    rough: Array,
    stalled: Array,
) -> _State:
    """What to do next. Of the options below, the last whose condition holds is taken."""
    best, stage = state.best, state.request.stage
    quadratic, origin = best.quadratic, jnp.zeros_like(best.z)
    last_stage = (stage.rows == problem.count) & (stage.spread == 1)

    def restart(z: Array, stage: Stage, **changes: Any) -> _State:
        return state._replace(request=_start(z, stage), steps=0 * state.steps, **changes)

    # A short arc moves only what it clearly determines, and leaves the rest to longer ones.
    clear = jnp.abs(quadratic.pull) > _SIGNIFICANT * scales.noise
    pull = jnp.where(clear | (stage.rows == problem.count), quadratic.pull, 0.0)
    near = quadratic.distance <= _SIGNIFICANT * scales.noise
    step, length, promise = quadratic._replace(pull=pull).step(state.radius, near)
    ceiling = best.misfit.cost + near * (scales.noise**2 + scales.blur * best.misfit.squares**0.5)
    ceiling = jnp.where(method.safeguard, ceiling, jnp.finfo(float).max)
    result = state._replace(
        request=Request(best.z + step, stage, ceiling, state.request.renew),
        promise=promise,
        length=length,
        iterations=state.iterations + 1,
        steps=state.steps + 1,
    )

    close = quadratic.distance <= jnp.maximum(method.tolerance * scales.scatter, scales.rounding)
    converged = last_stage & (close | stalled)
    outdated = ~best.current & (converged | (state.rejections > 0))
    result = _pick(outdated, restart(best.z, stage), result)

    typical = jnp.sqrt(jnp.expm1(best.misfit.logs / jnp.maximum(best.misfit.measured, 1.0)))
    settled = ~last_stage & (~clear.any() | (state.steps >= _STEPS_IN_A_STAGE))
    narrower = jnp.maximum(stage.spread * jnp.minimum(typical, 1 / _GROW), 1.0)
    longer = Stage(jnp.minimum(stage.rows * _GROW, problem.count), stage.spread)
    onward = _pick(stage.rows < problem.count, longer, Stage(stage.rows, narrower))
    result = _pick(settled, restart(best.z, onward, probing=jnp.bool_(False)), result)

    too_narrow = method.safeguard & (state.steps == 0) & (typical > 10) & (best.z == 0).all()
    wider = Stage(stage.rows, stage.spread * typical)
    result = _pick(too_narrow, restart(best.z, wider), result)

    budget = jnp.where(state.shortened, 3 * method.max_iterations // 4, method.max_iterations)
    converged &= best.current
    exhausted = (state.iterations >= budget) | (state.rejections >= _MOST_REJECTIONS)
    stepping = result.iterations > state.iterations
    status = first_failure(
        best.status,
        status_if(converged & ~quadratic.seen.all(), Status.UNOBSERVABLE),
        status_if(~converged & exhausted & stepping, Status.NOT_CONVERGED),
    )
    finished = state._replace(done=jnp.bool_(True), status=status)
    result = _pick(converged | (status != 0), finished, result)

    no = jnp.bool_(False)
    whole = restart(origin, problem.whole, probing=no, shortened=no)
    result = _pick((status != 0) & state.shortened, whole, result)

    shorter = Stage(jnp.maximum(stage.rows // _SHRINK, fewest), jnp.ones(()))
    # A wild step can keep its promise by luck, and land in a false minimum.
    astray = settled & state.shortened & (scales.scatter > _UNEXPLAINED)
    retreat = (rough | astray) & state.probing & (stage.rows > fewest) & ~exhausted
    return _pick(retreat, restart(origin, shorter, shortened=~no), result)
