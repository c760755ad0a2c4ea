"""`tune`: the settings of a filter that minimise a loss, found by its gradient."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import as_args, as_count
from dajax._base.module import Module
from dajax._base.programs.compiling import compiled
from dajax._base.programs.traced import Traced, has_forward_mode, traced_on
from dajax._base.progress import step
from dajax._base.types import TimeLike
from dajax._jaxpr.contexts import forward_only
from dajax.dynamics.base import as_noise
from dajax.filters.driver import most_forward_settings
from dajax.filters.row import has_particles
from dajax.model import Observations
from dajax.model.model import require_model
from dajax.studies.constraints import is_constrained, unwrap
from dajax.studies.objectives import Build, Measure, Objective, Score, make_objective
from dajax.studies.quasi_newton import Point, Vector, minimize
from dajax.studies.scenario import Scenario

# Backtracking accepts a step of this fraction of its length even if the loss has risen.
_SHORTEST_STEP = 1 / 32
_OPTAX_STEPS = 200
_MOST_STEPS = 2000
# With up to this many settings, the test of convergence measures the whole Hessian.
_MOST_SURVEYED = 64


class Tuned(Module):
    """What `tune` found.

    Attributes:
        params: The best settings seen, as `build` takes them.
        loss: Their loss.
        losses: The loss at each step, from that of the start; infinite where a run failed.
        converged: Whether `params` passed the test for a local minimum.
    """

    params: PyTree
    loss: Float[Array, ""]
    losses: Float[Array, " steps"]
    converged: bool = False

    def __repr__(self) -> str:
        def brief(leaf: Any) -> Any:
            small = eqx.is_inexact_array(leaf) and leaf.size <= 16
            return np.vectorize(lambda x: float(f"{x:.4g}"))(leaf).tolist() if small else leaf

        params = eqx.tree_pformat(jax.tree.map(brief, self.params), width=1000)
        ending = f"steps={len(self.losses)}, converged={self.converged}"
        return f"Tuned(params={params}, loss={self.loss:.6g}, {ending})"


def tune(
    build: Build,
    params: PyTree,
    data: Observations | Scenario,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    *,
    objective: Measure = "likelihood",
    t0: TimeLike | None = None,
    runs: int = 32,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> Tuned:
    """Find the settings under which a filter does best.

    The default method is L-BFGS, which stops when it has converged. For a few settings that takes
    some tens of steps. A step that makes a run fail is taken back, and tried again shorter.

    Args:
        build: Gives `(filter, model, prior)` from settings shaped like `params`.
        params: The starting settings: any pytree, whose floats are tuned. For each `Positive` or
            `PositiveDefinite` in it, `build` gets a plain array.
        data: Real observations, or a scenario from which runs are drawn once.
        optimizer: Any of optax's, in place of L-BFGS. It takes all its `steps`, by default 200.
            A particle filter, whose gradient is a random estimate, gets Adam.
        steps: The most times to evaluate the loss. If neither this nor `optimizer` is given, a
            search that does not converge raises a `NumericalError`, whose `result` it is.
        objective: "likelihood" is the negative log-likelihood of the innovations. On a scenario,
            "error" is the mean squared error, "consistency" is the mean squared logarithm of NEES
            and NIS over their expected values, and any function of a `Study` serves too.
        t0: The time of the prior. A scenario has its own.
        runs: How many runs of a scenario to draw.
        key: The key to draw them from.
        progress: Whether to show a bar, on a terminal.

    Returns:
        The best settings, the loss at each step, and whether the search converged.

    Example:
        ```python
        def build(std):
            still = dj.Transition(lambda t, x, args: x)
            sensor = dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=std))
            return dj.EKF(), dj.Model(still, sensor), dj.Gaussian(0.0, std=0.0)

        data = dj.Observations([1.0, 2.0], [2.0, -2.0])
        assert abs(dj.tune(build, dj.Positive(1.0), data).params - 2) < 0.01
        ```
    """
    steps = None if steps is None else as_count(steps, "steps")
    key = jax.random.key(0) if key is None else key
    loss_of = make_objective(build, data, objective, t0, runs, key)
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise InputError(f"`optimizer` must be optax's, as in optax.adam(0.1), not {optimizer!r}.")
    params = as_args(params, "params")
    free, fixed = eqx.partition(params, eqx.is_inexact_array)
    if not jax.tree.leaves(free):
        raise InputError("`params` holds nothing to tune. Write its numbers as floats: 1.0, not 1.")
    free = jax.tree.map(lambda x: jnp.asarray(x, dtype=float), free)
    is_random, most_forward = eqx.filter_eval_shape(lambda x: _survey(*loss_of.built(x)), params)
    if optimizer is None and is_random:
        rate = optax.cosine_decay_schedule(0.3, steps or _OPTAX_STEPS)
        optimizer = optax.adam(rate, b1=0.7, b2=0.9)
    if optimizer is not None:
        steps = steps or _OPTAX_STEPS

    start, unravel = ravel_pytree(free)
    # An optimiser of optax's may take gradients of its own, in reverse mode.
    forward = optimizer is None and len(start) <= most_forward
    score_of = _Loss.of(lambda x: loss_of(eqx.combine(unravel(x), fixed)), start, forward)
    with step("Tuning", steps, progress) as show:
        search = _Search(loss_of, score_of, steps or _MOST_STEPS, show)
        if optimizer is None:
            converged = _by_quasi_newton(search, free, search.evaluate(np.asarray(start)))
        else:
            _by_optax(search, free, optimizer)
            converged = _is_minimum(search, free)
    params = unwrap(eqx.combine(unravel(jnp.asarray(search.best.x)), fixed))
    tuned = Tuned(params, jnp.asarray(search.best.loss), jnp.asarray(search.losses), converged)
    if not converged and steps is None:
        raise _not_converged(search, tuned)
    return tuned


def _survey(filter: Any, model: Any, prior: Any) -> tuple[bool, int]:
    """Whether the filter is random, and the most settings for which forward mode is the faster."""
    most = most_forward_settings(filter, require_model(model), as_noise(prior, "prior"))
    return has_particles(filter), most


class _Loss(eqx.Module):
    """The score as a function of a vector of settings, traced once for all the steps."""

    traced: Traced
    forward: bool = eqx.field(static=True)

    @staticmethod
    def of(function: Callable[[Array], Score], start: Array, forward: bool) -> "_Loss":
        """Trace the function, for forward mode alone if that is wanted and it has one."""
        with forward_only(forward):
            traced = traced_on(function, start)
        if forward and not has_forward_mode(traced):
            return _Loss.of(function, start, False)
        return _Loss(traced, forward)

    def __call__(self, x: Array | Vector) -> Score:
        return self.traced(x)


class _OutOfStepsError(Exception):
    """Ends a search that has used all its steps."""


class _Search:
    """Evaluates the loss at a vector of settings, and keeps the history and the best point."""

    best: Point
    score: Score  # of the latest evaluation

    def __init__(
        self, loss_of: Objective, score_of: _Loss, steps: int, show: Callable[[int, str], None]
    ) -> None:
        self.loss_of = loss_of
        self.score_of = score_of
        self.steps = steps
        self.show = show
        self.losses: list[float] = []
        self.failure: Status | None = None  # of the latest run that failed

    def evaluate(self, x: Vector) -> Point:
        """Evaluate the loss and its gradient. Raises if the first evaluation fails."""
        if len(self.losses) == self.steps:
            raise _OutOfStepsError
        self.score, gradient = jax.device_get(_score_and_gradient(self.score_of, x))
        loss = float(self.score.loss)
        if self.score.status == 0 and np.isfinite(loss + gradient.sum()):
            weight = self.loss_of.slope(self.score)
            point = Point(x, loss, weight * gradient, weight, self.loss_of.negligible(self.score))
        else:
            self.failure = Status(int(self.score.status)) or Status.NOT_FINITE
            if not self.losses:
                raise _cannot_start(self.failure)
            point = self.best._replace(x=x, loss=math.inf)
        if not self.losses or point.loss <= self.best.loss:
            self.best = point
        self.losses.append(point.loss)
        self.show(len(self.losses), f"loss {self.best.loss:.6g}")
        return point


def _by_quasi_newton(search: _Search, free: PyTree, start: Point) -> bool:
    """Minimise by L-BFGS, on scales that do not depend on the units. Returns if it converged."""
    nodes = jax.tree.leaves(free, is_leaf=is_constrained)
    counts = [sum(map(np.size, jax.tree.leaves(node))) for node in nodes]
    constrained = np.repeat(list(map(is_constrained, nodes)), counts)
    few = len(start.x) <= _MOST_SURVEYED
    sizes = np.abs(start.x)
    if not few:  # the weights of a layer share one scale
        layers = np.split(sizes, np.cumsum(counts)[:-1])
        sizes = np.repeat([np.sqrt(np.sum(x**2) / max(len(x), 1)) for x in layers], counts)
    # A zero has no size, so its scale is the step that would change the loss a great deal.
    slopes = np.abs(start.gradient) if few else np.full(len(sizes), np.abs(start.gradient).max())
    by_slope = 1e5 * start.negligible / np.where(slopes > 0, slopes, 1e5 * start.negligible)
    if not few:
        # No survey would find that a layer's size is too small for the loss to show, as that of a
        # rounding error is. So such a layer counts as zero.
        negligible = sizes < 1e-3 * np.minimum(by_slope, sizes[~constrained].max(initial=0.0))
        sloping = [x.any() for x in np.split(start.gradient, np.cumsum(counts)[:-1])]
        sizes = np.where(negligible & np.repeat(sloping, counts), 0.0, sizes)
    sizes = np.where(sizes > 0, sizes, by_slope)

    def scale_at(x: Vector) -> Vector:
        return np.where(constrained, 1.0, np.maximum(sizes, np.abs(x) * few))

    with contextlib.suppress(_OutOfStepsError):
        return minimize(search.evaluate, start, scale_at, constrained | few)
    return False


def _by_optax(search: _Search, free: PyTree, optimizer: optax.GradientTransformation) -> None:
    """Take all the steps of one of optax's optimisers, and halve any step at which a run fails."""
    x, unravel = ravel_pytree(free)
    x = np.asarray(x)
    state = optimizer.init(free)
    proposal = None
    accepted = None  # the last point from which a step was proposed
    update = np.zeros_like(x)
    length = 1.0
    backtracking = False
    for _ in range(search.steps):
        point = search.evaluate(x)
        accepted = accepted or point
        # Just short of a failure the gradient is often wild, so backtrack until the loss falls.
        still_worse = backtracking and point.loss > accepted.loss and length > _SHORTEST_STEP
        backtracking = point.loss == math.inf or still_worse
        if backtracking:
            length /= 2
        else:
            accepted = point
            length = min(2 * length, 1.0)
            here = (state, search.score_of, x, search.score, point.gradient)
            propose = partial(_propose, optimizer, search.loss_of, unravel)
            proposal = proposal or traced_on(propose, *here)
            update, state = _call(proposal, *here)
        x = accepted.x + length * np.asarray(update)


def _is_minimum(search: _Search, free: PyTree) -> bool:
    """Whether L-BFGS converges from the best point of another search, with nothing to gain."""
    best = search.best

    def stop_if_lower(done: int, comment: str) -> None:
        if best.gain(check.best) > 10:
            raise _OutOfStepsError

    check = _Search(search.loss_of, search.score_of, _MOST_STEPS, stop_if_lower)
    return _by_quasi_newton(check, free, check.evaluate(best.x))


@compiled("the gradient")
def _score_and_gradient(score_of: _Loss, x: Array | Vector) -> tuple[Score, Array]:
    """The score at a vector of settings, and the gradient of its loss."""

    def loss(x: Array) -> tuple[Array, Score]:
        score = score_of(x)
        return score.loss, score

    mode = jax.jacfwd if score_of.forward else jax.grad
    gradient, score = mode(loss, has_aux=True)(x)
    return score, gradient


@compiled("the optimizer's step")
def _call(function: Traced, *args: Any) -> Any:
    return function(*args)


def _propose(
    optimizer: optax.GradientTransformation,
    loss_of: Objective,
    unravel: Callable[[Array], PyTree],
    state: optax.OptState,
    score_of: _Loss,
    x: Array,
    here: Score,
    gradient: Array,
) -> tuple[Array, optax.OptState]:
    """The optimiser's update of the settings, and its next state, on the compressed loss."""

    def flattened(free: PyTree) -> Array:  # for optimisers with a line search
        score = score_of(ravel_pytree(free)[0])
        return jnp.where(score.status == 0, loss_of.flatten(score.loss, here), jnp.inf)

    slopes = unravel(gradient)
    extras = {"value": loss_of.flatten(here.loss, here), "grad": slopes, "value_fn": flattened}
    optimizer = optax.with_extra_args_support(optimizer)
    update, state = optimizer.update(slopes, state, unravel(x), **extras)
    return ravel_pytree(update)[0], state


def _not_converged(search: _Search, tuned: Tuned) -> NumericalError:
    """The error for a default search that ended short of a minimum."""
    if len(search.losses) == search.steps:
        cause = "the loss was still falling"
    elif search.failure is not None and math.inf in search.losses[-30:]:
        cause = (
            f"the loss falls towards settings at which the filter fails: {search.failure.advice}. "
            "A setting that must stay positive should be `Positive`"
        )
    else:
        cause = (
            "the loss is too rough to follow; tighten the solver's tolerances or, if the sensor's "
            "density has several modes or heavy tails, pass `optimizer=optax.adam(0.1)`"
        )
    return NumericalError(
        f"Tuning has not converged after {len(search.losses)} steps, as {cause}. Set `steps` to "
        "accept the best settings that so many steps find.",
        Status.NOT_CONVERGED,
        tuned,
    )


def _cannot_start(status: Status) -> NumericalError:
    return NumericalError(
        f"Tuning cannot start, as the filter or its gradient fails at `params`: {status.advice}. "
        "Larger noises are the safer start.",
        status,
    )
