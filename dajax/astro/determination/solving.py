"""Fitting one first orbit with the full model, again and again until its outliers have settled.

Outliers are masked by NaN and priors are widened, so every fit is the same compiled program.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from dajax._base.errors import NumericalError, Status, has_failed
from dajax.astro.determination.evaluation import linearise, observations_of
from dajax.astro.determination.linearisation import Linearisation, Rows
from dajax.astro.determination.outliers import Editing, edit
from dajax.astro.determination.priors import Priors
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.geometry.twobody import natural_units
from dajax.batch import FitResult, Method, fit
from dajax.distributions import Gaussian

_MOST_ROUNDS = 10
_WHOLE_STEPS = 15
# A sigma of this fraction of the orbit's size bends the valley of the cost.
_WEAK = 1e-4


class Solution(NamedTuple):
    """Where one first orbit led."""

    linear: Linearisation
    factor: Float[np.ndarray, "n n"]
    priors: Priors
    used: Rows
    editing: Editing
    iterations: int

    @property
    def chi_square(self) -> float:
        return float(np.mean(self.linear.residuals[self.linear.measured & self.used[:, None]] ** 2))

    @property
    def scatter(self) -> float:
        """How many times too small the sigmas are, or 1."""
        return max(self.chi_square, 1.0) ** 0.5

    def cost(self, scatter: float, gate: float) -> float:
        """The chi-square, in which an outlier counts as a record that just passes the gate."""
        outliers = self.linear.measured[self.editing.rejected].sum(axis=1)
        prior = self.priors.about(self.linear.mean).coordinates(self.linear.mean)
        squares = np.sum(self.linear.residuals[self.used] ** 2) / scatter**2
        return float(squares + prior @ prior + chdtri(outliers, 1 - gate).sum())


def solve(
    orbit: OrbitProblem, method: Method, state: Float[np.ndarray, " n"], usable: Rows, gate: float
) -> Solution:
    """Edits the data at `state`, then fits and edits in turn until a fit changes nothing."""
    arc = orbit.arc
    linear = linearise(orbit, state)
    iterations = 0
    # An outlier left in would draw the first fit away from this orbit, perhaps to another.
    rejected = edit(linear, orbit.priors.about(state), arc, usable, usable & False, gate).rejected
    priors = orbit.priors.needed(linear, usable & ~rejected)
    tried = set()
    factor = linear.solve(usable & ~rejected, priors.about(state))[1]
    weak = np.abs(factor[:6] / natural_units(state)[:, None]).max() > _WEAK
    for _ in range(_MOST_ROUNDS):
        used = usable & ~rejected
        prior = priors.about(state)
        start = Gaussian(prior.mean, factor=prior.factor)
        result = _fit(method, orbit, start, used, weak)
        state = np.asarray(result.mean)
        iterations = iterations + int(result.iterations)
        # A clean fit has every residual already, which saves an integration to every row.
        residuals = np.asarray(result.residuals) / arc.std
        moved = linear.moved(state, residuals) if used.all() and not weak else None
        linear = moved or linearise(orbit, state)
        editing = edit(linear, priors.about(state), arc, usable, rejected, gate)
        tried.add(rejected.tobytes())
        # Records on the edge of the gate may go in and out for ever; either choice then serves.
        if editing.rejected.tobytes() not in tried:
            rejected = editing.rejected
            continue
        editing = editing._replace(rejected=rejected)
        solution = Solution(linear, np.asarray(result.chol), priors, used, editing, iterations)
        priors = priors.consistent(linear, used, solution.scatter)
        tried = set()
        if (priors.assumed == solution.priors.assumed).all():
            return solution
    raise NumericalError(
        "The fit could not settle which records are outliers. Check `sigma`, or turn `gate` off.",
        Status.NOT_CONVERGED,
        code="outliers_unsettled",
    )


def _fit(method: Method, orbit: OrbitProblem, start: Gaussian, used: Rows, weak: bool) -> FitResult:
    """Damped steps crawl along a weak orbit's curved valley, where whole ones cut across it."""
    observations = observations_of(orbit, used)
    if weak:
        settings = jnp.asarray(False), jnp.minimum(method.max_iterations, _WHOLE_STEPS)
        undamped = eqx.tree_at(lambda m: (m.safeguard, m.max_iterations), method, settings)
        result = fit(undamped, orbit.model, start, observations, throw=False)
        if not has_failed(result.status):
            return result
    try:
        return fit(method, orbit.model, start, observations)
    except NumericalError as error:
        if error.status != Status.INCONSISTENT:
            raise
        # Forces that fall short leave residuals far above the noise of precise records. The caller
        # tells that from a wrong orbit by their size against the orbit's, and notes it.
        return error.result
