"""The compiled program of a fit.

It has two forms. The plain form searches for the best minimum. The other minimises once and keeps
the Jacobian and the path, or is told at run time only to evaluate the guess. Editing outliers and
profiling need many fits and linearisations, and all of those share that one program.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import InputError, Status, first_failure
from dajax._base.inputs.checks import traced
from dajax._base.linalg import triangularize
from dajax._base.programs.compiling import compiled
from dajax._base.types import Time
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax.batch.base import Costate, Evaluation, Method
from dajax.batch.diagnostics import residual_errors
from dajax.batch.discrete import interval_by_interval
from dajax.batch.experiments.experiment import Experiments
from dajax.batch.experiments.objective import ManyRuns
from dajax.batch.experiments.problem import JointProblem
from dajax.batch.implicit import differentiable
from dajax.batch.inputs import FitInputs
from dajax.batch.minimizer.objective import Objective, OneRun, Solution
from dajax.batch.minimizer.search import Ends, Starts, has_minimum, search
from dajax.batch.minimizer.trust_region import minimize
from dajax.batch.problem import FitProblem, data_rows
from dajax.batch.starts import from_each
from dajax.batch.unknowns import FitGuess, Unknowns
from dajax.filters.safeguards.consistency import Errors, consistency_status
from dajax.model import Model, Observations
from dajax.model.bounds import Bounds
from dajax.model.checks import check_clocks
from dajax.model.padding import Count, first_rows, with_spare_rows


class Record(NamedTuple):
    """One run's data. If the rows are padded, `used` is the number of real ones."""

    model: Model
    observations: Observations
    t0: Time
    used: Count = None


FitData = Record | Experiments


class RowTerms(NamedTuple):
    """What each row contributes to the cost at one point.

    Attributes:
        states: The dynamic states.
        residuals: Measured minus predicted, and zero where nothing was measured.
        weighted: The weighted Jacobian of the residuals, with those residuals as a last column.
        costs: The row's negative log-likelihood, up to a constant.
        measured: Which of the row's values were measured.
        status: A `Status` code for the evaluation of the model.
    """

    states: Float[Array, "T s"]
    residuals: Float[Array, "T m"]
    weighted: Float[Array, "T m d+1"]
    costs: Float[Array, " T"]
    measured: Bool[Array, "T m"]
    status: Int[Array, ""]


class FitOutputs(NamedTuple):
    """The arrays that the program returns. Most are as in `FitResult`.

    Attributes:
        shares: How much each entry of the state takes part in the least observable direction.
        errors: The normalised residuals, for the test of consistency.
        cost: The cost at which the minimiser ended, whether or not it had converged.
        ends: Where each minimisation ended, or None from the program that keeps the Jacobian.
        starts: The mean and the covariance of the start of each experiment, if there are any.
        terms: The terms of each row, or None from the plain program.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "d d"]
    residuals: Float[Array, "T m"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    unobservable: Float[Array, " d"]
    shares: Float[Array, " d"]
    costate: Costate | None
    errors: Errors
    log_likelihood: Float[Array, ""]
    chi_square: Float[Array, ""]
    dof: Int[Array, ""]
    at_bound: Bool[Array, " n"]
    cost: Float[Array, ""]
    ends: Ends | None
    starts: tuple[Float[Array, "E s"], Float[Array, "E e e"]] | None
    terms: RowTerms | None


class _Found(NamedTuple):
    """What the minimiser found. `undetermined` marks the errors that are not observable."""

    solution: Solution
    undetermined: Bool[Array, " d"]
    status: Int[Array, ""]
    outputs: dict[str, Any]  # the fields of `FitOutputs` that have no derivative


def run_fit(inputs: FitInputs, evaluate_only: bool | None = None) -> FitOutputs:
    """Run the plain program or, if `evaluate_only` is given, the one that keeps the Jacobian."""
    if evaluate_only is None:
        return from_each(
            lambda starts: run_from(inputs, starts), inputs.guess.origin, inputs.starts
        )
    outputs = run_from(inputs, np.array(evaluate_only))
    require_untraced(outputs)
    return outputs


def run_from(inputs: FitInputs, task: Starts | Bool[ArrayLike, ""]) -> FitOutputs:
    """Call the program once: with the guesses to minimise from, or with `evaluate_only`."""
    data = data_of(inputs)
    if isinstance(data, Record):
        # The rows may be padded, so that records of similar length share a program.
        others = (inputs.method, inputs.model, inputs.guess, inputs.t0)
        rows, count = with_spare_rows(inputs.observations, others)
        data = data._replace(observations=rows, used=count)
    outputs = _fit(inputs.method, data, inputs.guess, inputs.limits, task)
    if not isinstance(data, Record) or data.used is None:
        return outputs
    length = len(inputs.observations)
    return outputs._replace(
        residuals=first_rows(outputs.residuals, length),
        costate=first_rows(outputs.costate, 2 * length + 1),
        errors=first_rows(outputs.errors, length),
        terms=outputs.terms and first_rows(outputs.terms, length),
    )


def data_of(inputs: FitInputs) -> FitData:
    """The model and the rows, as a program takes them."""
    return inputs.experiments or Record(inputs.model, inputs.observations, inputs.t0)


def problem_of(data: FitData, guess: FitGuess, limits: Bounds | None) -> FitProblem | JointProblem:
    """Prepare the rows and the unknowns, within a program."""
    if isinstance(data, Experiments):
        return JointProblem(data, Unknowns(guess, None, limits))
    model, rows, t0, count = data
    clocks = check_clocks(model, guess.origin, t0, rows.times, rows.context)
    model = interval_by_interval(model, guess.origin)
    unknowns = Unknowns(guess, model.space, limits)
    used = jnp.asarray(len(rows) if count is None else count, int)
    return FitProblem(model, unknowns, data_rows(model, rows), t0, used, clocks)


def require_untraced(tree: Any) -> None:
    """Raise under a trace, where the loops that run on the host cannot read the numbers."""
    # Under `jit`, even a sum of constants is traced.
    if traced((tree, jnp.add(0.0, 0.0))):
        raise InputError(
            "A fit's `gate` and `linearize` cannot run under `jit`, `vmap` or `grad`. Call them "
            "outside. To fit under a trace, set the rows that were `rejected` to NaN, or give the "
            "sensor a `StudentT` noise."
        )


@compiled("the fit")
def _fit(
    method: Method,
    data: FitData,
    guess: FitGuess,
    limits: Bounds | None,
    task: Starts | Bool[ArrayLike, ""],
) -> FitOutputs:
    """Minimise the cost, give the solution its derivatives, and test it against the data."""
    problem = problem_of(data, guess, limits)
    if isinstance(problem, JointProblem):
        objective = ManyRuns(method, problem)
    else:
        objective = OneRun(method, problem, keeps_jacobian=not isinstance(task, Starts))
    arrays, static = eqx.partition((objective, task), eqx.is_array)
    # Fits take different numbers of steps, so under `vmap` a CPU does best to take them in turn.
    solve = in_lanes(lambda arrays: _solve(*eqx.combine(arrays, static)), lanes=1)
    (minimum, held, observable, starts), undetermined, status, outputs = solve(
        lax.stop_gradient(arrays)
    )
    # The minimiser is not differentiated. The implicit function theorem gives its derivative.
    z, factor, features = differentiable(problem, minimum, held, observable, strict=method.strict)

    def unless_failed(tree: Any) -> Any:
        """Multiply by NaN if there is no minimum, so that the derivatives are NaN too."""
        return jax.tree.map(lambda x: x * jnp.where(has_minimum(status), 1.0, jnp.nan), tree)

    unknowns = problem.unknowns
    size = unknowns.size
    mean = unknowns.state(z[:size])
    chol = triangularize(unknowns.errors(z[:size], factor[:size] * observable[None]))
    chol = jnp.where(undetermined[:, None], np.diag(np.full(size, np.inf)), chol)
    fits = problem.row_fits(features)
    # With every entry held fixed, nothing is estimated, and the fit only evaluates the residuals.
    tested = has_minimum(status) & (jnp.any(unknowns.basis != 0) | (len(z) > size))
    errors = residual_errors(fits, tested, problem.terms.is_robust)
    costate = outputs.pop("costate")
    return FitOutputs(
        mean=unless_failed(mean),
        chol=unless_failed(chol),
        residuals=unless_failed(jnp.where(fits.measured, fits.residuals, jnp.nan)),
        status=first_failure(status, consistency_status(errors)),
        costate=costate and Costate(costate.times, unless_failed(costate.values)),
        errors=errors,
        log_likelihood=unless_failed(fits.log_likelihoods.sum()),
        chi_square=unless_failed(fits.deviances.sum() + 2 * problem.prior_cost(z)),
        dof=(fits.measured.sum() - unknowns.estimated + jnp.sum(~observable)).astype(int),
        at_bound=unknowns.on_bounds(mean) & has_minimum(status),
        starts=unless_failed(starts),
        **outputs,
    )


def _solve(objective: Objective, task: Starts | Bool[Array, ""]) -> _Found:
    """Minimise the cost. This is the part of a fit that is never differentiated."""
    problem = objective.problem
    unknowns = objective.unknowns
    status = problem.input_status()
    if isinstance(task, Starts):
        (best, iterations, status), ends = search(objective, task, status)
        terms = None
    else:
        guess = unknowns.within(unknowns.guess)
        best, iterations, status = minimize(objective, guess, status, evaluate_only=task)
        ends = None
        terms = _row_terms(problem, best)
    # A wrap also keeps a fit from converging, and is then the cause to name.
    status = first_failure(jnp.where(best.status == 0, objective.check(best), 0), status)
    # The weakest axis comes last. An entry's share in it is weighed by its effect on the data.
    quadratic = best.quadratic
    weakest = quadratic.axes[:, -1]
    shares = jnp.abs(weakest * quadratic.column_norms)
    rows = unknowns.errors(best.z, jnp.eye(unknowns.size))
    direction = rows @ weakest
    direction /= direction[jnp.argmax(shares)]
    is_run = isinstance(problem, FitProblem)
    outputs = {
        "iterations": iterations,
        "unobservable": jnp.where(status == Status.UNOBSERVABLE, direction, 0.0),
        "shares": shares,
        "costate": objective.method.costate(problem, best) if is_run else None,
        "cost": best.misfit.cost,
        "ends": ends,
        "terms": terms,
    }
    return _Found(objective.solution(best), quadratic.undetermined(rows), status, outputs)


def _row_terms(problem: FitProblem, point: Evaluation) -> RowTerms:
    """Collect what each row contributes to the cost at `point`."""
    trajectory = point.trajectory
    residuals = problem.by_row(trajectory.features)
    return RowTerms(
        states=problem.by_row(trajectory.states),
        residuals=residuals,
        weighted=problem.by_row(trajectory.weighted),
        costs=jax.vmap(problem.terms.cost)(problem.rows, residuals),
        measured=problem.rows.mask,
        status=point.status,
    )
