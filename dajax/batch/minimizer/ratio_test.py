"""The ratio test of the trust region, and the signs that its steps have stalled.

The trust-region ratio is the actual reduction of the cost over the predicted one. It decides
whether a step is accepted and how the radius changes: see Nocedal and Wright, "Numerical
Optimization" (2006), chapters 4 and 10.

A step along a narrow, curved valley climbs its wall, which keeps the radius small. So a poor step
is followed by a correction at right angles to it, and the two are tested together. That is their
second-order correction, of section 15.6.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax.batch.base import Evaluation, Request
from dajax.batch.minimizer.objective import Objective

Tree = TypeVar("Tree")

_EPS = float(np.finfo(float).eps)
# Distances to the minimum, in multiples of `NoiseFloors.noise`. Within the first a point counts as
# near, and within the second a fit that has stalled may end.
SIGNIFICANT = 3.0
_CLOSE_ENOUGH = 0.1
# Near the minimum, progress has stalled after this many idle steps; or after this many rejected in
# a row, if this many of those were futile.
_MOST_IDLE = 3
_REJECTIONS = 5
_MOST_FUTILE = 2
# Unless the distance that is left is a negligible share of a standard deviation, this many idle
# steps are allowed.
NEGLIGIBLE = 1e-3
_PATIENCE = 12
# The trust-region ratios above which a step is accepted, and at which the problem counts as linear.
_ACCEPTED_RATIO = 1e-4
_LINEAR_RATIO = 0.9
# Those below which the radius shrinks, and above which it grows.
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
# Weighted residuals with a root mean square above this show that a point does not explain the data.
UNEXPLAINED = 30.0


class Progress(NamedTuple):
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
        futile: How many of those missed their prediction nearly as badly as the one before.
        miss: By how much the last step missed its predicted reduction, as a multiple of that.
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
    futile: Int[Array, ""]
    miss: Float[Array, ""]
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


class Verdict(NamedTuple):
    """Whether a step showed the problem to be nonlinear, has stalled, or is to be corrected."""

    nonlinear: Bool[Array, ""]
    stalled: Bool[Array, ""]
    corrects: Bool[Array, ""]


class NoiseFloors(NamedTuple):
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


def accept_or_reject(
    objective: Objective, state: Progress, new: Evaluation
) -> tuple[Progress, Verdict]:
    """Apply the ratio test to a new point, and update the radius."""
    method = objective.method
    old = state.best
    starting = jnp.isinf(state.request.max_cost)
    floors = noise_floors(objective, state)
    before = old.quadratic.decrement
    after = new.quadratic.decrement
    usable = (new.status == 0) & (new.misfit.cost <= state.request.max_cost)
    reduction = old.misfit.cost - new.misfit.cost
    ratio = jnp.where(usable, reduction / state.predicted_reduction, -1.0)
    # A cost that falls as predicted shows real progress, even if the minimum comes no nearer.
    progressed = (ratio > _POOR_RATIO) & (ratio < 2)
    # Close to the minimum the cost changes by less than its own error; the gradient still tells.
    near = before <= SIGNIFICANT * floors.noise
    by_gradient = (before**2 - after**2) / (2 * state.predicted_reduction)
    ratio = jnp.where(usable & near, jnp.maximum(ratio, by_gradient), ratio)
    taken = starting | (ratio > _ACCEPTED_RATIO) | ~method.safeguard
    # Where the residuals are huge, any step is short beside their scatter, and yet far from right.
    informative = ~near | ((floors.scatter > UNEXPLAINED) & (before > _CLOSE_ENOUGH * floors.noise))
    nonlinear = jnp.where(
        starting, new.status != 0, method.safeguard & informative & (ratio < _LINEAR_RATIO)
    )
    nonlinear &= starting | old.fresh_hessian  # a step with an old Hessian says nothing of that
    # The correction is worth trying if the new point's own model promises a good step in all.
    promises = reduction + after**2 / 2 > _GOOD_RATIO * state.predicted_reduction
    corrects = method.safeguard & ~starting & ~state.corrected & (ratio < _GOOD_RATIO) & promises
    corrects &= (new.status == 0) & new.fresh_hessian & (before > floors.integration)
    corrects &= ~(nonlinear & state.may_shorten)
    # A step is slow unless it cuts the distance to a third. The next one then needs a new Hessian.
    slow = ~starting & (~taken | (after > before / 3))

    # The radius grows after a step that the model predicted well, and shrinks after a poor one.
    larger = jnp.maximum(state.radius, 3 * state.length)
    radius = jnp.where(ratio > _GOOD_RATIO, larger, state.radius)
    radius = jnp.where((ratio < _POOR_RATIO) & old.fresh_hessian, state.length / 4, radius)
    radius = jnp.where(starting | ~method.safeguard, jnp.inf, radius)
    rejections = jnp.where(taken, 0, state.rejections + 1)
    # On a smooth cost, a shorter step misses its prediction by less.
    miss = jnp.where(new.status == 0, 1 - reduction / state.predicted_reduction, jnp.inf)
    futile = jnp.where(taken, 0, state.futile + (miss > state.miss / 2))
    is_idle = near & (~taken | (after > 0.9 * before))
    idle = jnp.where(starting | progressed, 0, state.idle + is_idle)
    # A field that is not smooth can leave far more than `floors.integration`. That shows as steps
    # that gain nothing, or that fail even when cut a thousandfold.
    stalled = (
        (slow & old.fresh_hessian & (before <= floors.integration))
        | ((idle >= _MOST_IDLE) & (before <= jnp.maximum(floors.integration, NEGLIGIBLE)))
        | ((idle >= _PATIENCE) & (before <= _CLOSE_ENOUGH * floors.noise))
        | ((rejections >= _REJECTIONS) & (futile >= _MOST_FUTILE) & (before <= floors.noise))
    )
    # Until its correction is known, a step is neither taken nor held against the radius.
    judged = state._replace(
        radius=radius, rejections=rejections, futile=futile, miss=miss, idle=idle
    )
    state = pick(corrects, state, judged)._replace(
        best=pick(taken & ~corrects, new, old),
        request=state.request._replace(new_hessian=slow),
        corrected=corrects,
    )
    return state, Verdict(nonlinear, stalled & ~corrects, corrects)


def noise_floors(objective: Objective, state: Progress) -> NoiseFloors:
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
    return lax.optimization_barrier(NoiseFloors(scatter, rounding, integration))


def pick(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Choose between two pytrees, passing over the leaves that they share."""
    condition = lax.optimization_barrier(condition)  # or XLA compiles it again for every leaf
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
