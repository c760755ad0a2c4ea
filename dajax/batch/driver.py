"""`fit`: the state at one time that best explains all the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from dajax._base.checks import as_vector, known
from dajax._base.errors import (
    InputError,
    NumericalError,
    Status,
    first_failure,
    raise_on_failure,
    status_if,
)
from dajax._base.lanes import in_lanes
from dajax._base.linalg import triangularize
from dajax.batch.base import Method
from dajax.batch.implicit import Solution, attach
from dajax.batch.problem import Guess, Problem
from dajax.batch.result import Costate, FitResult
from dajax.batch.search import search
from dajax.distributions import Distribution, Gaussian
from dajax.dynamics.integration import Time
from dajax.model import Model, Observations
from dajax.model.model import check_data, interval_starts

_NAMED_SHARE = 1e-3
_MOST_NAMED = 8


def fit(
    method: Method,
    model: Model,
    guess: Any,
    observations: Observations,
    t0: Any = 0.0,
    *,
    throw: bool = True,
) -> FitResult:
    """Estimate the state at `t0`, with any parameters that `augment` added, from all the rows.

    Args:
        method: `Variational()` or `GaussNewton()`.
        model: The dynamics, which must have no process noise, and the sensor.
        guess: An array to start from, for maximum likelihood; or a `Gaussian`, which is then the
            prior too. What that gives no variance is held fixed.
        observations: The data.
        t0: The time of the state, at or before the first row.
        throw: Whether to raise if the fit fails, or to return NaN and a status.
    """
    if not isinstance(method, Method):
        raise InputError(f"`method` must be `Variational()` or `GaussNewton()`, not {method!r}.")
    t0 = check_data(model, observations, t0)
    _check_noise(model, observations)
    result, shares = _fit(method, model, _as_guess(guess, model), observations, t0)
    if throw and known(result.status) == Status.UNOBSERVABLE:
        direction = _describe(model, np.asarray(result.unobservable), np.asarray(shares))
        raise NumericalError(
            f"The fit failed: the data do not fix {direction}. Measure something that depends on "
            "it, estimate fewer parameters, or pass a Gaussian prior as the guess.",
            Status.UNOBSERVABLE,
        )
    if throw and known(result.status) == Status.NOT_CONVERGED:
        raise NumericalError(
            f"The fit did not converge in {result.iterations} steps. Start closer, or raise "
            "`max_iterations`. If the integration errs by as much as the data do, lower the ODE's "
            "`rtol`. Pass throw=False to get a status instead.",
            Status.NOT_CONVERGED,
        )
    raise_on_failure(result.status, "The fit", throw)
    return result


@eqx.filter_jit
def _fit(
    method: Method, model: Model, guess: Guess, observations: Observations, t0: Time
) -> tuple[FitResult, Array]:
    problem = Problem(model, guess, observations, t0)
    arrays, static = eqx.partition((method, problem), eqx.is_array)
    # Runs take different numbers of steps, so under `vmap` a CPU does best to take them in turn.
    solve = in_lanes(lambda arrays: _solve(*eqx.combine(arrays, static)), 1)
    solution, costate, iterations, status, direction, shares = solve(lax.stop_gradient(arrays))
    z, factor, residuals = attach(problem, solution, strict=method.strict)

    def unless_failed(x: Array) -> Array:
        return x * jnp.where(
            status == 0, 1.0, jnp.nan
        )  # a product, so that derivatives are NaN too

    return FitResult(
        mean=unless_failed(problem.state(z)),
        chol=unless_failed(triangularize(problem.basis @ factor)),
        residuals=unless_failed(jnp.where(problem.rows.mask, residuals, jnp.nan)),
        iterations=iterations,
        status=status,
        unobservable=jnp.where(status == Status.UNOBSERVABLE, direction, 0.0),
        costate=costate and Costate(costate.times, unless_failed(costate.values)),
    ), shares


def _solve(method: Method, problem: Problem) -> tuple[Any, ...]:
    best, iterations, status = search(method, problem, _input_status(problem))
    quadratic = best.quadratic
    residuals = best.track.residuals.reshape(-1, problem.model.sensor.size)[: problem.count]
    # The weakest axis comes last. An entry's share in it is weighed by its effect on the data.
    weakest = quadratic.axes[:, -1]
    direction = problem.basis @ weakest
    shares = jnp.abs(weakest * quadratic.lengths)
    solution = Solution(best.z, quadratic.factor(), residuals)
    direction /= direction[jnp.argmax(shares)]
    return solution, method.costate(problem, best), iterations, status, direction, shares


def _input_status(problem: Problem) -> Int[Array, ""]:
    """For the faults that a trace kept from being raised."""
    rows = problem.rows
    weights = jnp.diagonal(rows.whitener, axis1=1, axis2=2)
    exact = (rows.mask & ~(jnp.abs(weights) > 0)).any()
    noisy = jnp.bool_(False)
    for source in _process_noise(problem.model):
        noisy |= (source != 0).any()
    disorder = interval_starts(rows.times, problem.t0)[1].max()
    return first_failure(disorder, status_if(exact | noisy, Status.INVALID_INPUT))


def _process_noise(model: Model) -> list[Array]:
    """Arrays that are all zero if the dynamics have no noise."""
    noise, diffusion = model.dynamics.noise, getattr(model.dynamics, "diffusion", None)
    sources: list[Any] = [] if noise is None else [noise.mean, noise.chol]
    if diffusion is not None:
        sources.append(np.ones(()) if callable(diffusion) else diffusion)
    return sources


def _check_noise(model: Model, observations: Observations) -> None:
    if any((numbers := known(x)) is not None and numbers.any() for x in _process_noise(model)):
        raise InputError(
            "The model has process noise, but a fit follows one exact path from the state at `t0`. "
            "Leave `noise` and `diffusion` out of the dynamics, or use `smooth`, which takes them."
        )
    noise = model.sensor.noise
    if not hasattr(noise, "log_density"):
        raise InputError(
            f"A fit needs the density of the sensor's `noise`, and a {type(noise).__name__} has "
            "none. Use a Gaussian, a StudentT or a LogDensity."
        )
    chol, values = known(noise.chol), known(observations.values)
    std = None if observations.std is None else known(observations.std)
    if chol is not None and std is not None and np.isinf(chol).any():
        raise InputError(
            "`std` cannot rescale a noise of infinite variance; give it `dof` above 2."
        )
    if chol is None or values is None:
        return
    exact = ~chol.any(axis=1) if std is None else ~chol.any(axis=1) | (std == 0)
    if (exact := exact & ~np.isnan(values)).any():
        row, column = np.argwhere(exact)[0]
        raise InputError(
            f"Column {column} of row {row} is measured with no noise, which a fit cannot weigh. "
            "Give it a positive `std`, or mark it NaN."
        )


def _as_guess(guess: Any, model: Model) -> Guess:
    if isinstance(guess, Distribution) and not isinstance(guess, Gaussian):
        raise InputError(
            f"`guess` must be an array or a Gaussian, not a {type(guess).__name__}. To match its "
            "moments, pass `Gaussian(guess.mean, guess.cov)`."
        )
    if isinstance(guess, Gaussian):
        state, basis = guess.mean, guess.chol
    else:
        state = as_vector(guess, "guess")
        basis = np.eye(len(state))
    if len(state) <= (added := model.dynamics.parameters.size):
        raise InputError(
            f"`guess` has {len(state)} entries, but must hold the model's own and then the {added} "
            "that `augment` added."
        )
    return Guess(state, basis, np.array(isinstance(guess, Gaussian)))


def _describe(model: Model, direction: np.ndarray, shares: np.ndarray) -> str:
    """A direction of the state, by the entries that matter in it."""
    parameters = model.dynamics.parameters
    names = [f"x[{i}]" for i in range(len(direction) - parameters.size)]
    for path, shape in zip(parameters.paths, parameters.shapes, strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        names += [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]
    named = np.flatnonzero(shares > _NAMED_SHARE * shares.max())
    if len(named) == 1:
        return names[named[0]]
    largest = sorted(sorted(named, key=lambda i: -shares[i])[:_MOST_NAMED])
    terms = ", ".join(f"{names[i]} by {direction[i]:.4g}" for i in largest)
    more = f", and {len(named) - len(largest)} more" if len(named) > len(largest) else ""
    return f"the direction that changes {terms}{more}"
