"""A fit with a `gate`: fitting and editing in turn, until the set of outliers has settled."""

import jax
import numpy as np

from dajax._base.errors import NumericalError, has_failed
from dajax._base.types import ScalarLike
from dajax.batch.analysis.linearization import Linearization
from dajax.batch.analysis.outliers import OutlierGate, Outliers, find_outliers
from dajax.batch.inputs import FitInputs, require_gaussian_noise
from dajax.batch.program import FitOutputs, require_untraced, run_fit

_MOST_ROUNDS = 10


def fit_and_edit(
    inputs: FitInputs, gate: ScalarLike | OutlierGate
) -> tuple[FitOutputs, Outliers, bool]:
    """Fit the rows that pass the gate.

    Returns:
        The last fit, with the steps of all the fits and the residuals of all the rows; the
        outliers that it left out; and whether those had settled.
    """
    require_untraced(inputs)
    require_gaussian_noise(inputs.model, "`gate`")
    gate = gate if isinstance(gate, OutlierGate) else OutlierGate(gate)
    outliers = _outliers_at_guess(inputs, gate)
    iterations = 0
    tried = set()
    while True:
        rejected = outliers.rejected
        outputs = run_fit(inputs.without(rejected), evaluate_only=False)
        iterations += int(outputs.iterations)
        outputs = outputs._replace(iterations=jax.device_put(np.int64(iterations)))
        if has_failed(int(outputs.status)):
            return outputs, outliers, True
        linear = Linearization(inputs, np.asarray(outputs.mean))
        outliers = find_outliers(linear, gate, rejected)
        tried.add(rejected.tobytes())
        # Rows on the edge of the gate may go in and out for ever. Either choice then serves.
        settled = outliers.rejected.tobytes() in tried
        if settled or len(tried) == _MOST_ROUNDS:
            outputs = outputs._replace(residuals=jax.device_put(linear.differences))
            return outputs, Outliers(rejected, outliers.drifting & ~rejected), settled
        if not inputs.guess.has_prior:
            inputs = inputs._replace(guess=inputs.guess._replace(origin=outputs.mean))


def _outliers_at_guess(inputs: FitInputs, gate: OutlierGate) -> Outliers:
    """Edit before the first fit, which a gross outlier could draw away to another minimum."""
    try:
        return find_outliers(Linearization(inputs, np.asarray(inputs.guess.origin)), gate)
    except NumericalError:
        # The path from the guess fails before the last row, but the fit can start on a short arc.
        none = np.zeros(len(inputs.observations), bool)
        return Outliers(none, none)
