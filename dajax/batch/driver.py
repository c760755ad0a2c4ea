"""`fit`: the state at one time that best explains all the data."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from dajax._base.errors import (
    InputError,
    NumericalError,
    Status,
    first_failure,
    nan_if_failed,
    raise_on_failure,
    status_if,
)
from dajax._base.inputs.checks import as_vector, known, traced
from dajax._base.inputs.samplers import on_draw
from dajax._base.linalg import triangularize
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import Labels, labels_of, with_fields
from dajax._base.types import Numbers, Time, TimeLike
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax.batch.base import Method
from dajax.batch.diagnostics import ADVICE, residual_errors
from dajax.batch.discrete import interval_by_interval
from dajax.batch.implicit import Minimum, differentiable
from dajax.batch.problem import FitGuess, FitProblem
from dajax.batch.result import Costate, FitResult
from dajax.batch.trust_region import minimize
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.anchored import on_space
from dajax.distributions.base import HasDensity
from dajax.dynamics import ODE
from dajax.dynamics.event import event_at_fault
from dajax.dynamics.solvers.roots import describe_slopes, infinite_slopes
from dajax.filters.safeguards.consistency import consistency_status, raise_if_inconsistent
from dajax.model import Model, Observations
from dajax.model.model import check_clocks, check_data, events_of, interval_starts, require_model
from dajax.model.names import result_labels
from dajax.model.padding import Count, first_rows, with_spare_rows
from dajax.model.reading import measured_errors
from dajax.spaces.names import error_names, innovation_names
from dajax.spaces.space import check_points, dimension, is_flat

_NAMED_SHARE = 1e-3
_MOST_NAMED = 8


def fit(
    method: Method,
    model: Model,
    guess: Numbers | Gaussian,
    observations: Observations,
    t0: TimeLike | None = None,
    *,
    throw: bool = True,
) -> FitResult:
    """Estimate the state at `t0`, with any parameters that `augment` added, from all the rows.

    Args:
        method: `Variational()` or `GaussNewton()`.
        model: The dynamics, which must have no process noise, and the sensor.
        guess: A state to start from, `[n]`, for maximum likelihood; or a `Gaussian`, which is then
            the prior too. What that gives no variance is held fixed.
        observations: The data.
        t0: The time of the state, at or before the first row. It is zero when left out, and
            must be given if the rows start far from zero.
        throw: Whether to raise if the fit fails, or to return NaN and a status. A fit whose
            residuals are persistently about four times the noise, or more, is
            `Status.INCONSISTENT`. That raises too, but keeps its estimates.

    Returns:
        The state at `t0`, its covariance and the residuals.

    Example:
        ```python
        decay = dj.ODE(lambda t, x, args: -x)
        model = dj.Model(decay, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.01)))
        data = dj.Observations([1.0, 2.0], [0.736, 0.271])
        assert abs(dj.fit(dj.GaussNewton(), model, [1.0], data).mean[0] - 2) < 0.01
        ```
    """
    if not isinstance(method, Method):
        raise InputError(f"`method` must be `Variational()` or `GaussNewton()`, not {method!r}.")
    start = _as_guess(guess, require_model(model))
    given = observations
    model, observations, t0 = check_data(model, observations, t0, start.origin)
    labels = result_labels(model, labels_of(given), len(start.origin))
    _check_noise(model, observations, labels)
    rows, count = with_spare_rows(observations, (method, model, start, t0))
    result, shares = _fit(method, model, start, rows, t0, count)
    if count is not None:
        residuals = first_rows(result.residuals, len(observations))
        costate = first_rows(result.costate, 2 * len(observations) + 1)
        errors = first_rows(result._errors, len(observations))
        result = with_fields(result, residuals=residuals, costate=costate, _errors=errors)
    result = with_fields(result, times=observations.times, _labels=labels)
    throw = throw and not on_draw()
    if known(result.status) == Status.INCONSISTENT:
        if throw:
            raise_if_inconsistent(result, "The fit", "residuals", ADVICE)
        return result
    if cause := event_at_fault(events_of(model), result.status):
        raise_on_failure(result.status, "The fit", throw, cause)
    if throw and known(result.status) == Status.UNOBSERVABLE:
        direction = _describe(labels, np.asarray(result.unobservable), np.asarray(shares))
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
    if throw and known(result.status) == Status.NOT_FINITE:
        cause = _guess_at_fault(model, start, t0, labels)
    raise_on_failure(result.status, "The fit", throw, cause)
    return result


def _guess_at_fault(model: Model, guess: FitGuess, t0: Time, labels: Labels) -> str:
    """If the field's slope is infinite in an entry that is not held fixed, a sentence to say so."""
    ode = model.dynamics
    if not isinstance(ode, ODE) or not is_flat(model.space) or traced((model, guess, t0)):
        return ""
    infinite = infinite_slopes(ode, guess.origin, t0, model.args) & guess.basis.any(axis=1)
    return describe_slopes(infinite, error_names(labels, len(infinite)))


@compiled("the fit")
def _fit(
    method: Method,
    model: Model,
    guess: FitGuess,
    observations: Observations,
    t0: Time,
    count: Count,
) -> tuple[FitResult, Array]:
    clocks = check_clocks(model, guess.origin, t0, observations.times, observations.context)
    problem = FitProblem(interval_by_interval(model, guess.origin), guess, observations, t0, count)
    arrays, static = eqx.partition((method, problem), eqx.is_array)
    # Runs take different numbers of steps, so under `vmap` a CPU does best to take them in turn.
    solve = in_lanes(lambda arrays: _solve(*eqx.combine(arrays, static)), 1)
    solution, costate, iterations, status, direction, shares = solve(lax.stop_gradient(arrays))
    status = first_failure(clocks, status)
    z, factor, residuals = differentiable(problem, solution, strict=method.strict)

    def unless_failed(x: Array) -> Array:
        return x * nan_if_failed(status)

    errors = residual_errors(problem, unless_failed(residuals))
    return FitResult(
        mean=unless_failed(problem.state(z)),
        chol=unless_failed(triangularize(problem.errors(z, factor))),
        residuals=unless_failed(jnp.where(problem.rows.mask, residuals, jnp.nan)),
        iterations=iterations,
        status=first_failure(status, consistency_status(errors)),
        unobservable=jnp.where(status == Status.UNOBSERVABLE, direction, 0.0),
        costate=costate and Costate(costate.times, unless_failed(costate.values)),
        _errors=errors,
    ), shares


def _solve(method: Method, problem: FitProblem) -> tuple[Any, ...]:
    best, iterations, status = minimize(method, problem, _input_status(problem))
    quadratic = best.quadratic
    residuals = best.trajectory.residuals.reshape(-1, problem.model.sensor.size)[: problem.count]
    # The weakest axis comes last. An entry's share in it is weighed by its effect on the data.
    weakest = quadratic.axes[:, -1]
    direction = problem.errors(best.z, weakest)
    shares = jnp.abs(weakest * quadratic.column_norms)
    solution = Minimum(best.z, quadratic.factor(), residuals)
    direction /= direction[jnp.argmax(shares)]
    return solution, method.costate(problem, best), iterations, status, direction, shares


def _input_status(problem: FitProblem) -> Int[Array, ""]:
    """For the faults that a trace kept from being raised."""
    rows = problem.rows
    weights = jnp.diagonal(rows.whitener, axis1=1, axis2=2)
    exact = (rows.mask & ~(jnp.abs(weights) > 0)).any()
    noisy = jnp.bool_(False)
    for source in problem.model.dynamics.noise_levels():
        noisy |= jnp.any(source != 0)
    disorder = interval_starts(rows.times, problem.t0)[1].max()
    return first_failure(disorder, status_if(exact | noisy, Status.INVALID_INPUT))


def _check_noise(model: Model, observations: Observations, labels: Labels) -> None:
    levels = map(known, model.dynamics.noise_levels())
    if any(level is not None and np.any(level) for level in levels):
        raise InputError(
            "The model has process noise, but a fit follows one exact path from the state at `t0`. "
            "Leave `noise` and `diffusion` out of the dynamics, or use `smooth`, which takes them."
        )
    noise = model.sensor.noise
    if model.sensor.takes_noise:
        raise InputError(
            "A fit needs a noise that is added, but the sensor's `h` takes `v`. Transform the data "
            "so that it is, as a logarithm does for a relative error, or use `smooth`."
        )
    if not isinstance(noise, HasDensity):
        raise InputError(
            f"A fit needs the density of the sensor's `noise`, and a {type(noise).__name__} has "
            "none. Use a Gaussian, a StudentT or a LogDensity."
        )
    chol = known(noise.chol)
    values = known(observations.values)
    std = None if observations.std is None else known(observations.std)
    if chol is not None and std is not None and np.isinf(chol).any():
        raise InputError(
            "`std` cannot rescale a noise of infinite variance; give it `dof` above 2."
        )
    if chol is None or values is None or observations.cov is not None:
        return
    exact = ~chol.any(axis=1) if std is None else ~chol.any(axis=1) | (std == 0)
    if (exact := exact & np.asarray(measured_errors(model.sensor.space, values))).any():
        row, column = np.argwhere(exact)[0]
        named = labels.quantities or labels.inferred_quantities
        name = f" ({innovation_names(labels, len(chol))[column]})" if named else ""
        raise InputError(
            f"Column {column}{name} of row {row} is measured with no noise, which a fit cannot "
            "weigh. Give it a positive `std`, or mark it NaN."
        )


def _as_guess(guess: Any, model: Model) -> FitGuess:
    if isinstance(guess, Distribution) and not isinstance(guess, Gaussian):
        raise InputError(
            f"`guess` must be an array or a Gaussian, not a {type(guess).__name__}. To match its "
            "moments, pass `Gaussian(guess.mean, guess.cov)`."
        )
    if isinstance(guess, Gaussian):
        state = guess.mean
        basis = on_space(guess, model.space, "guess").chol
    else:
        state = as_vector(guess, "guess")
        check_points(model.space, state, "guess")
        basis = np.eye(dimension(model.space, len(state)))
    if len(state) <= (added := model.dynamics.parameters.size):
        raise InputError(
            f"`guess` has {len(state)} entries, but must hold the model's own and then the {added} "
            "that `augment` added."
        )
    return FitGuess(state, basis, np.array(isinstance(guess, Gaussian)))


def _describe(labels: Labels, direction: np.ndarray, shares: np.ndarray) -> str:
    """A direction of the state, by the entries that matter in it."""
    names = error_names(labels, len(direction))
    named = np.flatnonzero(shares > _NAMED_SHARE * shares.max())
    if len(named) == 1:
        return names[named[0]]
    largest = sorted(sorted(named, key=lambda i: -shares[i])[:_MOST_NAMED])
    terms = ", ".join(f"{names[i]} by {direction[i]:.4g}" for i in largest)
    more = f", and {len(named) - len(largest)} more" if len(named) > len(largest) else ""
    return f"the direction that changes {terms}{more}"
