"""`tune`: a filter's settings by gradient descent."""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from dajax._base.errors import InputError, NumericalError, Status
from dajax._base.inputs.checks import as_args, as_count
from dajax._base.module import Module
from dajax._base.programs.compiling import compiled
from dajax._base.programs.traced import Traced, traced_on
from dajax._base.types import TimeLike
from dajax.model import Observations
from dajax.studies.constraints import unwrap
from dajax.studies.objectives import Build, Measure, Objective, Score, make_objective
from dajax.studies.progress import progress_bar
from dajax.studies.scenario import Scenario

# Backtracking accepts a step of this fraction of its length even if the loss has risen.
_SHORTEST_STEP = 1 / 32


class Tuned(Module):
    """What `tune` found.

    Attributes:
        params: The best settings seen, as `build` takes them.
        loss: Their loss.
        losses: The loss at each step, from that of the start; infinite where a run failed.
    """

    params: PyTree
    loss: Float[Array, ""]
    losses: Float[Array, " steps"]

    def __repr__(self) -> str:
        def brief(leaf: Any) -> Any:
            small = eqx.is_inexact_array(leaf) and leaf.size <= 16
            return np.vectorize(lambda x: float(f"{x:.4g}"))(leaf).tolist() if small else leaf

        params = eqx.tree_pformat(jax.tree.map(brief, self.params), width=1000)
        return f"Tuned(params={params}, loss={self.loss:.6g}, steps={len(self.losses)})"


def tune(
    build: Build,
    params: PyTree,
    data: Observations | Scenario,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    *,
    objective: Measure = "likelihood",
    t0: TimeLike | None = None,
    runs: int = 32,
    key: PRNGKeyArray | None = None,
    progress: bool = True,
) -> Tuned:
    """Find the settings under which a filter does best.

    A step that makes a run fail is taken back, and tried again at half its length.

    Args:
        build: Gives `(filter, model, prior)` from settings shaped like `params`.
        params: The starting settings: any pytree, whose floats are tuned. For each `Positive` or
            `PositiveDefinite` in it, `build` gets a plain array.
        data: Real observations, or a scenario from which runs are drawn once.
        optimizer: Any of optax's. The default is Adam at a rate that falls from 0.3, which suits
            `Positive` settings and others of order one.
        steps: How many times to evaluate the loss.
        objective: "likelihood" is the negative log-likelihood of the innovations. On a scenario,
            "error" is the mean squared error, "consistency" is the mean squared logarithm of NEES
            and NIS over their expected values, and any function of a `Study` serves too.
        t0: The time of the prior. A scenario has its own.
        runs: How many runs of a scenario to draw.
        key: The key to draw them from.
        progress: Whether to show a bar, on a terminal.

    Returns:
        The best settings, and the loss at each step.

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
    steps = as_count(steps, "steps")
    key = jax.random.key(0) if key is None else key
    loss_of = make_objective(build, data, objective, t0, runs, key)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.9)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"`optimizer` must be optax's, as in optax.adam(0.1), not {optimizer!r}.")
    free, fixed = eqx.partition(as_args(params, "params"), eqx.is_inexact_array)
    if not jax.tree.leaves(free):
        raise InputError("`params` holds nothing to tune. Write its numbers as floats: 1.0, not 1.")
    free = jax.tree.map(lambda x: jnp.asarray(x, dtype=float), free)

    # The user's functions are traced once, as they are now, for all the steps.
    score_of = traced_on(lambda free: loss_of(eqx.combine(free, fixed)), free)
    state = optimizer.init(free)
    proposal = None
    losses: list[float] = []
    best = free
    accepted = free  # the last settings from which a step was proposed
    accepted_loss = math.inf
    update = None
    length = 1.0
    backtracking = False
    with progress_bar("Tuning", steps, progress) as show:
        for step in range(steps):
            score, gradient, usable = evaluate(score_of, free)
            if step == 0 and not usable:
                raise _cannot_start(Status(int(score.status)) or Status.NOT_FINITE)
            loss = float(score.loss) if usable else math.inf
            losses.append(loss)
            if loss <= min(losses):
                best = free
            # Just short of a failure the gradient is often wild, so backtrack until the loss falls.
            still_worse = backtracking and loss > accepted_loss and length > _SHORTEST_STEP
            backtracking = not usable or still_worse
            if backtracking:
                length /= 2
            else:
                accepted = free
                accepted_loss = loss
                length = min(2 * length, 1.0)
                here = (state, score_of, free, score, gradient)
                proposal = proposal or traced_on(partial(propose, optimizer, loss_of), *here)
                update, state = _call(proposal, *here)
            free = _move(accepted, update, length)
            show(step + 1, f"loss {min(losses):.6g}")
    return Tuned(unwrap(eqx.combine(best, fixed)), jnp.asarray(min(losses)), jnp.asarray(losses))


@compiled("the gradient")
def evaluate(score_of: Traced, free: PyTree) -> tuple[Score, PyTree, Array]:
    """The score, the loss's gradient, and whether both can be used."""

    def loss(free: PyTree) -> tuple[Array, Score]:
        score = score_of(free)
        return score.loss, score

    gradient, score = jax.grad(loss, has_aux=True)(free)
    finite = jnp.isfinite(score.loss + optax.tree.norm(gradient))
    return score, gradient, finite & (score.status == 0)


@compiled("the optimizer's step")
def _call(function: Traced, *args: Any) -> Any:
    return function(*args)


def propose(
    optimizer: optax.GradientTransformation,
    loss_of: Objective,
    state: optax.OptState,
    score_of: Traced,
    free: PyTree,
    here: Score,
    gradient: PyTree,
) -> tuple[PyTree, optax.OptState]:
    """The optimiser's update of the settings, and its next state, on the compressed loss."""

    def flattened(free: PyTree) -> Array:  # for optimisers with a line search
        score = score_of(free)
        return jnp.where(score.status == 0, loss_of.flatten(score.loss, here), jnp.inf)

    value, slope = jax.value_and_grad(loss_of.flatten)(here.loss, here)
    gradient = optax.tree.scale(slope, gradient)
    extras = {"value": value, "grad": gradient, "value_fn": flattened}
    return optax.with_extra_args_support(optimizer).update(gradient, state, free, **extras)


_move = jax.jit(lambda free, update, length: optax.tree.add_scale(free, length, update))


def _cannot_start(status: Status) -> NumericalError:
    return NumericalError(
        f"Tuning cannot start, as the filter or its gradient fails at `params`: {status.advice}. "
        "Larger noises are the safer start.",
        status,
    )
