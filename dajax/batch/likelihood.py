"""`log_likelihood`: how well one state, or one set of parameters, explains the data."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dajax._base.errors import (
    InputError,
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_if,
)
from dajax._base.inputs.checks import as_vector, known
from dajax._base.programs.compiling import compiled
from dajax._base.types import Numbers, TimeLike
from dajax.batch.diagnostics import invalid_input
from dajax.batch.experiments.experiment import Experiment
from dajax.batch.gauss_newton import GaussNewton
from dajax.batch.inputs import check_problem
from dajax.batch.program import FitData, Record, data_of, problem_of
from dajax.batch.unknowns import FitGuess
from dajax.model import Model, Observations

_MOST_FORWARD = 64


def log_likelihood(
    model: Model,
    state: Numbers,
    observations: Observations | Sequence[Experiment],
    t0: TimeLike | None = None,
    *,
    throw: bool = True,
) -> Float[Array, ""]:
    """The log-likelihood that `fit` maximises, at a given state, as a sampler needs it.

    Args:
        model: The dynamics, which must have no process noise, and the sensor. Its bounds are not
            applied.
        state: The state at `t0`, `[n]`; or, for experiments, the parameters that they share.
        observations: The data, or a list of experiments whose starts are not estimated.
        t0: The time of the state, as in `fit`.
        throw: Whether to raise if the path cannot be integrated, or to return NaN.

    Returns:
        A scalar, with the constants of the density. It has derivatives in every argument.
    """
    inputs = check_problem(GaussNewton(), model, as_vector(state, "state"), observations, t0)
    if inputs.experiments and any(x.estimates_starts for x in inputs.experiments.groups):
        raise InputError(
            "`log_likelihood` needs each experiment's `start` as an array or a function, but one "
            "is a Gaussian. Use `fit` with every parameter `fixed`, which estimates the starts."
        )
    value, status = _log_likelihood(data_of(inputs), inputs.guess)
    if throw and known(status) == Status.INVALID_INPUT:
        raise invalid_input(model)
    raise_on_failure(status, "The log-likelihood", throw)
    return value


def _most_forward(data: FitData, guess: FitGuess) -> int:
    """The most settings for which forward mode gives the gradient sooner than reverse mode.

    Reverse mode gives each interval its own columns or its own probe. Those start off the slow
    manifold of a stiff system, so the solver has to follow a fast transient after every row.
    """
    if isinstance(data, Record):
        model, state = data.model, guess.origin
    else:
        group = data.groups[0]
        model, state = group.model, jnp.append(group.runs.mean[0], guess.origin)
    dynamics = model.dynamics
    is_flow = dynamics.is_integrated and not dynamics.has_surfaces(state, model.args)
    return _MOST_FORWARD if is_flow else 0


@compiled("the log-likelihood", forward=_most_forward)
def _log_likelihood(data: FitData, guess: FitGuess) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Follow the path from the guess, and sum the terms of the rows."""
    problem: Any = problem_of(data, guess, limits=None)
    features, status = problem.follow(problem.unknowns.guess)
    value = problem.row_fits(features).log_likelihoods.sum()
    undefined = status_if(jnp.isnan(value), Status.NOT_FINITE)
    status = first_failure(problem.input_status(), status, undefined)
    return value * nan_if_failed(status), status
