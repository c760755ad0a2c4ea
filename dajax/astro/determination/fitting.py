"""`fit_orbit`: batch least squares with data editing, and checks of the result.

Every first orbit that the records allow is fitted with the full model. The best is the answer only
if it explains the records, is well enough determined, stays above ground and has no rival.
"""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from dajax._base.errors import InputError, Note, NumericalError, Status
from dajax.astro.determination import diagnostics
from dajax.astro.determination.burn_estimates import insignificant_burn_notes, manoeuvres_at
from dajax.astro.determination.candidates import candidates
from dajax.astro.determination.curvature import bends
from dajax.astro.determination.evaluation import impact_in_arc, normalised_residuals, residuals_of
from dajax.astro.determination.linearisation import Prior
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.profile import stretch
from dajax.astro.determination.results import OrbitEstimate
from dajax.astro.determination.solving import Solution
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.measurements.residuals import Residuals
from dajax.astro.measurements.screening import check_sightings, impossible_rows
from dajax.astro.time.epoch import Epoch
from dajax.batch import GaussNewton, Method

DEFAULT_GATE = 0.999999

# In standard deviations: the distance between two orbits that are not one.
_DISTINCT = 5.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrbitFit(OrbitEstimate):
    """A fitted orbit that has passed its checks. Print it for a summary.

    Attributes:
        mean: The state at `epoch`, `[n]`, as `names` labels it.
        cov: Its covariance, `[n, n]`. It is not rescaled by the residuals.
        rejected: `[T]`: the rows of the problem's observations that were left out.
        residuals: The residuals of the records that were used, by kind and station.
        outliers: The residuals of the records that were left out.
        chi_square: The mean square of the used residuals over their variances; near 1 if the
            sigmas and the model are right.
        iterations: The steps tried, in all the fits that led to this orbit.
        notes: What a reader should know before trusting the orbit, starting with the problem's
            assumptions. Each is a string with a `code`.
        manoeuvres: The problem's, on radial, transverse and normal axes. Those that were estimated
            have a `cov`.
        orbit: The problem that was fitted.
    """

    mean: Float[np.ndarray, " n"]
    cov: Float[np.ndarray, "n n"]
    rejected: Bool[np.ndarray, " T"]
    residuals: list[Residuals]
    outliers: list[Residuals]
    chi_square: float
    iterations: int
    notes: tuple[Note, ...]
    manoeuvres: tuple[Manoeuvre, ...] = ()
    orbit: OrbitProblem = dataclasses.field(kw_only=True)

    @property
    def epoch(self) -> Epoch:
        """The instant at which `mean` and `cov` hold, which is that of the first record."""
        return self.orbit.epoch

    @property
    def stages(self) -> dict[str, list[Residuals]]:
        """The residuals of the records in the "fit", and of those that were "rejected"."""
        return {"fit": self.residuals, "rejected": self.outliers}

    def ephemeris(self) -> Ephemeris:
        return self.predict(self.orbit.epochs)

    def _facts(self) -> str:
        return (
            f"{len(self.rejected)} records, {self.rejected.sum()} rejected, "
            f"{self.iterations} iterations, chi_square={self.chi_square:.3g}"
        )


def fit_orbit(
    orbit: OrbitProblem, method: Method | None = None, *, gate: float | None = DEFAULT_GATE
) -> OrbitFit:
    """Fit an orbit by batch least squares, leave out the outliers, and validate the result.

    Unlike a bare `dj.fit`, it tries every first orbit that the records allow, holds weakly observed
    parameters to their physical sizes, and offers no state that it has reason to doubt.

    Args:
        orbit: The problem, without process noise.
        method: `GaussNewton()` unless given.
        gate: The probability that a good record is kept. With None or 1, all are kept but the
            impossible: zeros, and positions inside the Earth.

    Returns:
        The estimate, with its residuals and its notes.

    Raises:
        NumericalError: If no orbit fits the records, or many do, or the one that does passes
            through the Earth.
        InputError: If the object is below the horizon of a station that measured it.
    """
    gate = 1.0 if gate is None else gate
    method = method or GaussNewton()
    arc = orbit.arc
    if not 0 < gate <= 1:
        raise InputError(f"`gate` must be a probability, such as 0.999, or None; not {gate}")
    check_sightings(arc)
    impossible = impossible_rows(arc)
    solutions, notes = candidates(orbit, method, ~impossible, gate)
    best, factor = _choose(orbit, solutions, gate)
    linear = best.linear
    used = best.used

    notes += diagnostics.weak_orbit_notes(linear.mean, best.scatter * factor, arc)
    notes += diagnostics.visibility_notes(arc, linear.path.means, used)
    notes += diagnostics.impossible_record_notes(arc, impossible)
    notes += _record_notes(orbit, best)
    notes += _parameter_notes(orbit, best)
    notes += diagnostics.orbit_notes(linear.mean, orbit.forces)
    manoeuvres = manoeuvres_at(orbit, linear.mean, factor @ factor.T, 0.0)
    notes += insignificant_burn_notes(manoeuvres, orbit.manoeuvres)
    rejected = impossible | best.editing.rejected
    return OrbitFit(
        linear.mean,
        factor @ factor.T,
        rejected,
        residuals_of(orbit, linear, ~rejected),
        residuals_of(orbit, linear, rejected),
        best.chi_square,
        best.iterations,
        (*orbit.notes, *notes),
        manoeuvres,
        orbit=orbit,
    )


def _choose(
    orbit: OrbitProblem, solutions: list[Solution], gate: float
) -> tuple[Solution, Float[np.ndarray, "n _"]]:
    """The best solution that stays above ground, and a factor of its covariance.

    Any other that is nearly as good must lie within that covariance.
    """
    scatter = min(solution.scatter for solution in solutions)
    ranked = sorted(solutions, key=lambda solution: solution.cost(scatter, gate))
    limit = ranked[0].cost(scatter, gate) + diagnostics.DECISIVE
    _check_explained(orbit, ranked[0])
    distinct: list[tuple[Solution, Prior]] = []
    for rival in (solution for solution in ranked if solution.cost(scatter, gate) < limit):
        linear = rival.linear
        if error := diagnostics.observability_error(linear.mean, scatter * rival.factor, orbit.arc):
            raise error
        distances = (np.linalg.norm(spread.coordinates(linear.mean)) for _, spread in distinct)
        if (
            min(distances, default=np.inf) > _DISTINCT * scatter
            and impact_in_arc(orbit, linear) is None
        ):
            distinct.append((rival, Prior(linear.mean, _widened(orbit, rival))))
    if not distinct:
        time = impact_in_arc(orbit, ranked[0].linear) or 0.0
        body = orbit.predictor.body_at(ranked[0].linear.mean, 0.0, time)
        raise diagnostics.impact_error(orbit.arc, time, body)
    if len(distinct) > 1:
        raise diagnostics.ambiguity_error([spread.mean for _, spread in distinct])
    best, spread = distinct[0]
    return best, spread.factor


def _widened(orbit: OrbitProblem, solution: Solution) -> Float[np.ndarray, "n _"]:
    """A factor of the covariance, with what the problem's nonlinearity adds to the formal one."""
    linear = solution.linear
    formal = solution.factor
    axis, multiple = stretch(orbit, solution)
    factor = np.column_stack([formal, axis * np.sqrt(min(multiple, 1e6) ** 2 - 1)])
    if error := diagnostics.observability_error(linear.mean, solution.scatter * factor, orbit.arc):
        raise error
    extra = bends(linear, solution.used, formal, partial(normalised_residuals, orbit))
    return np.hstack([factor, multiple**2 * extra])


def _check_explained(orbit: OrbitProblem, solution: Solution) -> None:
    residuals = residuals_of(orbit, solution.linear, solution.used)
    misfit = diagnostics.gross_misfit(residuals, solution.linear.path.means)
    if misfit and solution.chi_square > diagnostics.OVERCONFIDENT:
        raise NumericalError(
            f"No orbit was found that fits the records: the best leaves {misfit}, and "
            f"{solution.scatter:.3g} times `sigma` overall. Check that they are of one object that "
            "made no other `manoeuvres`, and their units and stations; or give a `guess`."
            + "".join(f" Also, {note}." for note in _drift_notes(orbit.arc, solution)),
            Status.NOT_CONVERGED,
            code="no_fit",
        )


def _record_notes(orbit: OrbitProblem, solution: Solution) -> Iterator[Note]:
    arc = orbit.arc
    rejected = solution.editing.rejected
    count = len(solution.used)
    if rejected.any():
        yield Note(
            f"left out {rejected.sum()} of {count} records as outliers: "
            f"{diagnostics.list_records(arc, rejected)}. Set `gate` to 1 to keep them",
            "outliers",
        )
    for row, which, result in ((0, "first", "state there"), (-1, "last", "prediction")):
        if rejected[row]:
            yield Note(
                f"the {which} record is among those left out; if the object manoeuvred near then, "
                f"the {result} is wrong",
                "end_rejected",
            )
    yield from _drift_notes(arc, solution)
    measured = int(solution.linear.measured[solution.used].sum())
    if measured <= 6:
        yield Note(
            "there are no more measurements than unknowns, so an error in one would not show",
            "no_redundancy",
        )
    elif solution.chi_square > min(
        diagnostics.OVERCONFIDENT, max(chdtri(measured, 1e-6) / measured, 2)
    ):
        yield Note(
            f"the residuals are {np.sqrt(solution.chi_square):.3g} times `sigma`, so the state's "
            "sigmas are too small; model more forces or biases, or raise `sigma` if the residuals "
            "look like noise",
            "large_residuals",
        )


def _drift_notes(arc: Arc, solution: Solution) -> Iterator[Note]:
    if (rows := np.flatnonzero(solution.editing.drifting)).size:
        first, last = arc.epochs[rows[[0, -1]]].iso(digits=0)
        yield Note(
            f"the records from {first} to {last} UTC drift away from the orbit that fits the "
            "others, as after a manoeuvre or under a force that is not modelled; they were kept",
            "drifting_records",
        )


def _parameter_notes(orbit: OrbitProblem, solution: Solution) -> Iterator[Note]:
    priors = solution.priors
    std = np.linalg.norm(solution.factor, axis=1)
    names = np.array(orbit.names)
    mean = solution.linear.mean
    if priors.given[0]:
        yield Note(
            "the first guess counts as a prior on position and velocity, as `prior_std` asks",
            "guess_is_prior",
        )
    if priors.assumed.any():
        yield Note(
            f"the data hardly determine {', '.join(names[priors.assumed])}, so a prior of the "
            "typical size holds each; `prior_std` sets another",
            "parameters_held",
        )
    for parameter in orbit.parameters.estimated:
        place = orbit.parameters.places[parameter.name]
        for text in parameter.check_estimate(mean[place], std[place]):
            yield Note(text, getattr(text, "code", "implausible_parameter"))
