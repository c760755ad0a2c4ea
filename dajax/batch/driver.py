"""`fit`: the state at one time that best explains all the data."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from dajax._base.errors import THROW_ADVICE, InputError, NumericalError, Status, raise_on_failure
from dajax._base.inputs.checks import known, traced
from dajax._base.inputs.samplers import in_numpyro_model
from dajax._base.results.labels import Labels
from dajax._base.types import Numbers, ScalarLike, TimeLike
from dajax.batch.analysis.editing import fit_and_edit
from dajax.batch.analysis.outliers import OutlierGate
from dajax.batch.base import Costate, Method
from dajax.batch.consider import run_considering
from dajax.batch.diagnostics import ADVICE, invalid_input
from dajax.batch.experiments.experiment import Experiment
from dajax.batch.inputs import FitInputs, check_inputs
from dajax.batch.problem import row_cost
from dajax.batch.program import FitOutputs
from dajax.batch.result import FitResult, Runs
from dajax.distributions import Gaussian
from dajax.dynamics.event import event_at_fault
from dajax.dynamics.solvers.roots import describe_slopes
from dajax.filters.safeguards.consistency import raise_if_inconsistent
from dajax.model import Model, Observations
from dajax.spaces.names import error_names
from dajax.spaces.space import is_flat

# An error names the entries with at least this share in an unobservable direction, up to this many.
_NAMED_SHARE = 1e-3
_MOST_NAMED = 8


def fit(
    method: Method,
    model: Model,
    guess: Numbers | Gaussian,
    observations: Observations | Sequence[Experiment],
    t0: TimeLike | None = None,
    *,
    fixed: Sequence[int | str] = (),
    starts: int | Numbers | None = None,
    gate: ScalarLike | OutlierGate | None = None,
    throw: bool = True,
) -> FitResult:
    """Estimate the state at `t0`, with any parameters that `augment` added, from all the rows.

    Args:
        method: `Variational()` or `GaussNewton()`.
        model: The dynamics, which must have no process noise, and the sensor.
        guess: A state to start from, `[n]`, for maximum likelihood; or a `Gaussian`, which is then
            the prior too. What that gives no variance is held fixed.
        observations: The data. Or a list of `Experiment`s: the guess and the result then have only
            the parameters that `augment` added, which the experiments share.
        t0: The time of the state, at or before the first row. It is zero when left out, and
            must be given if the rows start far from zero.
        fixed: The entries that stay at the guess, by index or by name.
        starts: How many more guesses to try, drawn within the model's bounds or from the prior. Or
            those guesses, `[K, n]`. The result is the best, and its `minima` lists the others.
        gate: The probability that a good row is kept, such as 0.9999, or an `OutlierGate`. Gross
            outliers are then left out, and marked in the result's `rejected`. It needs a Gaussian
            noise, and cannot be used under `jit`, `vmap` or `grad`.
        throw: Whether to raise if the fit fails, or to return NaN and a status. A fit whose
            residuals are persistently about four times the noise, or more, is
            `Status.INCONSISTENT`. That raises too, but keeps its estimates. So does a fit that is
            `Status.UNOBSERVABLE`, with an infinite `std` for what the data do not determine.

    Returns:
        The state at `t0`, its covariance, the residuals and the log-likelihood.

    Example:
        ```python
        decay = dj.ODE(lambda t, x, args: -x)
        model = dj.Model(decay, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=0.01)))
        data = dj.Observations([1.0, 2.0], [0.736, 0.271])
        assert abs(dj.fit(dj.GaussNewton(), model, [1.0], data).mean[0] - 2) < 0.01
        ```
    """
    inputs = check_inputs(method, model, guess, observations, t0, fixed, starts)
    if gate is not None and starts is not None:
        raise InputError(
            "A fit cannot take both `gate` and `starts`, as each guess would keep other rows. Find "
            "the best minimum with a `StudentT` noise, and then fit from it with the `gate`."
        )
    # Inside a NumPyro model, a failure must not stop the sampler.
    throw = throw and not in_numpyro_model()
    if gate is None:
        outputs = run_considering(inputs)
        rejected = drifting = outputs.errors.rejected  # which is false for every row
    else:
        # Fit and reject outliers in turn. `settled` says that the set of outliers stopped changing.
        outputs, outliers, settled, _ = fit_and_edit(inputs, gate)
        rejected, drifting = jax.device_put(outliers)
        if not settled:
            cause = "Its outliers did not settle. Check the sensor's `noise`, or leave `gate` out."
            outputs = _not_converged(outputs)
            raise_on_failure(outputs.status, "The fit", throw, cause)
        if inputs.considered is not None and settled:
            outputs = outputs._replace(chol=run_considering(inputs.without(outliers.rejected)).chol)
    result = FitResult(
        mean=outputs.mean,
        chol=outputs.chol,
        residuals=outputs.residuals,
        iterations=outputs.iterations,
        status=outputs.status,
        unobservable=outputs.unobservable,
        costate=outputs.costate,
        times=inputs.observations.times,
        rejected=rejected,
        drifting=drifting,
        log_likelihood=outputs.log_likelihood,
        chi_square=outputs.chi_square,
        dof=outputs.dof,
        at_bound=outputs.at_bound,
        runs=_runs(inputs, outputs),
        _gaussian=row_cost(inputs.model).gaussian,
        _ends=outputs.ends,
        _errors=outputs.errors,
        _labels=inputs.labels,
    )
    if throw and known(result.status) == Status.INCONSISTENT:
        raise_if_inconsistent(result, "The fit", "residuals", ADVICE)
    elif throw:
        raise_if_failed(inputs, outputs, result)
    return result


def _runs(inputs: FitInputs, outputs: FitOutputs) -> Runs | None:
    """What a fit of several experiments says of each."""
    if inputs.experiments is None or outputs.starts is None:
        return None
    groups, places, _ = inputs.experiments
    lengths = np.concatenate([group.runs.used for group in groups])[np.asarray(places)]
    return Runs(*outputs.starts, np.repeat(np.arange(len(lengths)), lengths))


def _not_converged(outputs: FitOutputs) -> FitOutputs:
    """The outputs with NaN for every estimate, and the status `NOT_CONVERGED`."""
    costate = outputs.costate
    return outputs._replace(
        mean=jnp.nan * outputs.mean,
        chol=jnp.nan * outputs.chol,
        residuals=jnp.nan * outputs.residuals,
        log_likelihood=jnp.nan * outputs.log_likelihood,
        chi_square=jnp.nan * outputs.chi_square,
        costate=costate and Costate(costate.times, jnp.nan * costate.values),
        status=jnp.int32(Status.NOT_CONVERGED),
    )


def raise_if_failed(
    inputs: FitInputs, outputs: FitOutputs, result: FitResult | None = None
) -> None:
    """Raise the error that explains a fit's status, unless that is OK or traced."""
    status = known(outputs.status)
    if status == Status.UNOBSERVABLE:
        shares = np.asarray(outputs.shares)
        direction = _describe(inputs.labels, np.asarray(outputs.unobservable), shares)
        raise NumericalError(
            f"The fit failed: {direction} is not observable. Measure something that depends on "
            "it, estimate fewer parameters, or pass a Gaussian prior as the guess.",
            Status.UNOBSERVABLE,
            result,
            advice="Pass throw=False to get the minimum and what is determined." if result else "",
        )
    if status == Status.NOT_CONVERGED:
        raise NumericalError(
            f"The fit did not converge in {outputs.iterations} steps. Start closer, or raise "
            "`max_iterations`. If the integration's errors are as large as the noise, lower the "
            "ODE's `rtol`.",
            Status.NOT_CONVERGED,
            advice=THROW_ADVICE,
        )
    # Every other fault of the input has been raised before the program ran.
    if status == Status.INVALID_INPUT:
        raise invalid_input(inputs.model)
    if status == Status.NOT_FINITE:
        cause = _guess_at_fault(inputs)
    else:
        cause = event_at_fault(inputs.model.dynamics.declared_events, outputs.status)
    raise_on_failure(outputs.status, "The fit", throw=True, cause=cause)


def _guess_at_fault(inputs: FitInputs) -> str:
    """If the field's slope is infinite in an entry that is not held fixed, a sentence to say so."""
    _, model, guess, _, t0, labels, *_ = inputs
    if inputs.experiments or not is_flat(model.space) or traced((model, guess, t0)):
        return ""
    infinite = model.dynamics.infinite_slopes(t0, guess.origin, model.args)
    infinite &= guess.basis.any(axis=1)
    return describe_slopes(infinite, error_names(labels, len(infinite)))


def _describe(labels: Labels, direction: np.ndarray, shares: np.ndarray) -> str:
    """Describe a direction of the state in words, by the entries that matter in it."""
    names = error_names(labels, len(direction))
    named = np.flatnonzero(shares > _NAMED_SHARE * shares.max())
    if len(named) == 1:
        return names[named[0]]
    largest = sorted(sorted(named, key=lambda i: -shares[i])[:_MOST_NAMED])
    terms = ", ".join(f"{names[i]} by {direction[i]:.4g}" for i in largest)
    more = f", and {len(named) - len(largest)} more" if len(named) > len(largest) else ""
    return f"the direction that changes {terms}{more}"
