"""A fit with a `gate`: fitting and editing in turn, until the set of outliers has settled."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from dajax._base.errors import NumericalError, has_failed
from dajax._base.types import ScalarLike
from dajax.batch.analysis.linearization import Linearization
from dajax.batch.analysis.outliers import OutlierGate, Outliers, find_outliers
from dajax.batch.gauss_newton import GaussNewton
from dajax.batch.inputs import FitInputs, as_guess, require_gaussian_noise, require_one_added_noise
from dajax.batch.program import FitOutputs, RowTerms, require_untraced, run_fit
from dajax.distributions import Gaussian
from dajax.spaces.space import is_flat

_MOST_ROUNDS = 10
# A prior's factor is inverted only up to this condition number, once its rows are scaled to one.
_WELL_CONDITIONED = 1e4


class EditedFit(NamedTuple):
    """The outcome of fitting and editing.

    Attributes:
        outputs: The last fit, with the steps of all the fits and the residuals of all the rows.
        outliers: The rows that it left out, and those that drift but were kept.
        settled: Whether the set of outliers had stopped changing.
        linear: All the rows, linearised about the estimate; or None if the fit failed.
    """

    outputs: FitOutputs
    outliers: Outliers
    settled: bool
    linear: Linearization | None


def fit_and_edit(
    inputs: FitInputs,
    gate: ScalarLike | OutlierGate,
    outliers: Outliers | None = None,
    prior_about: Callable[[np.ndarray], Gaussian] | None = None,
) -> EditedFit:
    """Fit the rows that pass the gate.

    Args:
        inputs: The fit's problem.
        gate: The probability that a good row is kept, or an `OutlierGate`.
        outliers: The outliers at the guess, if they are known already.
        prior_about: A function that centres the vague entries of the prior on an estimate. A fit
            starts at its prior's mean, so each round then starts where the last one ended.
    """
    require_untraced(inputs)
    require_one_added_noise(inputs, "`gate`")
    require_gaussian_noise(inputs.model, "`gate`")
    gate = gate if isinstance(gate, OutlierGate) else OutlierGate(gate)
    outliers = outliers or _outliers_at_guess(inputs, gate)
    iterations = 0
    tried = set()
    while True:
        rejected = outliers.rejected
        outputs = run_fit(inputs.without(rejected), evaluate_only=False)
        iterations += int(outputs.iterations)
        outputs = outputs._replace(iterations=jax.device_put(np.int64(iterations)))
        if has_failed(int(outputs.status)):
            return EditedFit(outputs, outliers, True, None)
        state = np.asarray(outputs.mean)
        # A fit of all the rows has just linearised them, which saves one pass over the data.
        terms = None if rejected.any() else _terms_of_fit(inputs, outputs)
        if prior_about is not None:
            inputs = inputs._replace(guess=as_guess(prior_about(state), inputs.model))
        elif not inputs.guess.has_prior:
            inputs = inputs._replace(guess=inputs.guess._replace(origin=outputs.mean))
        linear = Linearization(inputs, state, terms)
        outliers = find_outliers(linear, gate, rejected)
        tried.add(rejected.tobytes())
        # Rows on the edge of the gate may go in and out for ever. Either choice then serves.
        settled = outliers.rejected.tobytes() in tried
        if settled or len(tried) == _MOST_ROUNDS:
            outputs = outputs._replace(residuals=jax.device_put(linear.differences))
            outliers = Outliers(rejected, outliers.drifting & ~rejected)
            return EditedFit(outputs, outliers, settled, linear)


def _terms_of_fit(inputs: FitInputs, outputs: FitOutputs) -> RowTerms | None:
    """Convert a fit's last Jacobian from its own unknowns to the state, if that is accurate.

    The state is `origin + basis @ z`, so the Jacobian in z is multiplied by the inverse of `basis`.
    """
    # `Variational` may keep an old Jacobian, and on a curved space the errors change their chart.
    if not (isinstance(inputs.method, GaussNewton) and is_flat(inputs.model.space)):
        return None
    if inputs.limits is not None:  # the unknowns then have another basis
        return None
    basis = np.asarray(inputs.guess.basis)
    std = np.linalg.norm(basis, axis=1)
    if not std.all() or np.linalg.cond(basis / std[:, None]) > _WELL_CONDITIONED:
        return None
    terms = jax.device_get(outputs.terms)
    jacobian = terms.weighted[..., :-1] @ np.linalg.inv(basis / std[:, None]) / std
    return terms._replace(weighted=np.concatenate([jacobian, terms.weighted[..., -1:]], axis=-1))


def _outliers_at_guess(inputs: FitInputs, gate: OutlierGate) -> Outliers:
    """Edit before the first fit, which a gross outlier could draw away to another minimum."""
    try:
        return find_outliers(Linearization(inputs, np.asarray(inputs.guess.origin)), gate)
    except NumericalError:
        # The path from the guess fails before the last row, but the fit can start on a short arc.
        none = np.zeros(len(inputs.observations), bool)
        return Outliers(none, none)
