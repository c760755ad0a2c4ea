"""`fit_orbit`: batch least squares with data editing, and checks of the result.

Every first orbit that the records allow is fitted with the full model. The best is the answer only
if it explains the records, is well enough determined, stays above ground and has no rival.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri

from dajax._base.errors import InputError, Note, NumericalError, Status
from dajax._base.inputs.checks import as_scalar
from dajax._base.progress import step
from dajax.astro.constants import DEFAULT_GATE
from dajax.astro.determination import diagnostics
from dajax.astro.determination.burn_estimates import insignificant_burn_notes, manoeuvres_at
from dajax.astro.determination.candidates import fit_candidates
from dajax.astro.determination.covariance.analysis import ArcAnalysis, Realistic
from dajax.astro.determination.covariance.estimation import Estimation
from dajax.astro.determination.covariance.history import History
from dajax.astro.determination.covariance.levels import is_suspect
from dajax.astro.determination.noise_levels import noise_notes, rescaled_std
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.results import OrbitEstimate
from dajax.astro.determination.snapshot import snapshot
from dajax.astro.determination.solving import OrbitSolution, OrbitSolver
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.geometry.twobody import natural_units
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.measurements.residuals import Residuals, group_residuals
from dajax.astro.measurements.screening import check_sightings, impossible_rows
from dajax.astro.time.arguments import as_switch
from dajax.astro.time.epoch import Epoch
from dajax.batch import GaussNewton, Method, widen_covariance

# Two solutions are different orbits if they are this many standard deviations apart.
_DISTINCT = 5.0
# The curvature is tested if the longest sigma exceeds the first fraction of the orbit's size, and
# the profile likelihood if it exceeds the second.
_CURVED = 3e-6
_NOT_PARABOLIC = 3e-3
# A level of noise settles in two or three fits.
_MOST_NOISE_FITS = 6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrbitFit(OrbitEstimate):
    """A fitted orbit that has passed its checks. Print it for a summary.

    Attributes:
        mean: The state at `epoch`, `[n]`, as `names` labels it.
        formal_cov: The covariance that it would have if the forces were exact and the sigmas right,
            `[n, n]`. `cov` is the one that allows for what the residuals show.
        rejected: `[T]`: the rows of the problem's observations that were left out.
        residuals: The residuals of the records that were used, by kind and station.
        outliers: The residuals of the records that were left out.
        chi_square: The mean square of the used residuals over their variances; near 1 if the
            sigmas and the model are right.
        iterations: The steps tried, in all the fits that led to this orbit.
        notes: What a reader should know before trusting the orbit, starting with the problem's
            assumptions. Each is a string with a `code`.
        manoeuvres: The problem's burns, on radial, transverse and normal axes. Those that were
            estimated have a `cov`.
        orbit: The problem that was fitted, with copies of your own forces and observables.
    """

    mean: Float[np.ndarray, " n"]
    formal_cov: Float[np.ndarray, "n n"]
    rejected: Bool[np.ndarray, " T"]
    residuals: list[Residuals]
    outliers: list[Residuals]
    chi_square: float
    iterations: int
    notes: tuple[Note, ...]
    manoeuvres: tuple[Manoeuvre, ...] = ()
    orbit: OrbitProblem = dataclasses.field(kw_only=True)
    _estimation: Estimation | None = dataclasses.field(default=None, kw_only=True)
    _is_suspect: bool = dataclasses.field(default=False, kw_only=True)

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

    def _at_end(self) -> tuple[Epoch, np.ndarray, np.ndarray, float]:
        end = self.orbit.epochs[-1]
        times = np.array([end - self.epoch])
        path = self.orbit.predictor.path(self.mean, 0.0, times, self._spread).checked()
        return end, path.means[0], path.covs[0], self.chi_square

    @functools.cached_property
    def _realistic(self) -> Realistic | None:  # pyright: ignore[reportIncompatibleMethodOverride]
        analysis = ArcAnalysis(self._estimation) if self._estimation and self._is_suspect else None
        return analysis.of_fit(self.formal_cov) if analysis and analysis.found else None

    @property
    def _history(self) -> History | None:
        if self._estimation is None:
            return None
        times = self.orbit.epochs - self.epoch
        path = self.orbit.predictor.path(self.mean, 0.0, times, self._spread).checked()
        measured = self._estimation.measurements(path.means)
        cut = self._estimation.earliest_handed_on(measured.times)
        kept = measured.take((measured.times >= cut) & (measured.times < times[-1]))
        history = History(self.names, times[-1], path.covs[-1], kept).shifted(-times[-1])
        return history if len(kept.times) else None

    def _facts(self) -> str:
        return (
            f"{len(self.rejected)} records, {self.rejected.sum()} rejected, "
            f"{self.iterations} iterations, chi_square={self.chi_square:.3g}"
        )


def fit_orbit(
    orbit: OrbitProblem,
    method: Method | None = None,
    *,
    gate: float | None = DEFAULT_GATE,
    realistic_covariance: bool = True,
) -> OrbitFit:
    """Fit an orbit by batch least squares, leave out the outliers, and validate the result.

    Unlike a bare `dj.fit`, it tries every first orbit that the records allow, holds weakly observed
    parameters to their physical sizes, and returns no state that has failed a check.

    Args:
        orbit: The problem, without process noise.
        method: `GaussNewton()` unless given.
        gate: The probability that a good record is kept. With None or 1, all are kept but the
            impossible: zeros, and positions inside the Earth.
        realistic_covariance: Whether covariances allow for the errors of the forces and of the
            measurements that the residuals show. They are otherwise formal.

    Returns:
        The estimate, with its residuals and its notes.

    Raises:
        NumericalError: If no orbit fits the records, or many do, or the one that does passes
            through the Earth.
        InputError: If the object is below the horizon of a station that measured it.
    """
    gate = 1.0 if gate is None else float(as_scalar(gate, "gate"))
    realistic = as_switch(realistic_covariance, "realistic_covariance")
    orbit = snapshot(orbit)
    method = method or GaussNewton()
    arc = orbit.arc
    if not 0 < gate <= 1:
        raise InputError(f"`gate` must be a probability, such as 0.999, or None; not {gate}")
    check_sightings(arc)
    impossible = impossible_rows(arc)
    solutions, notes = fit_candidates(OrbitSolver(orbit, method, ~impossible, gate))
    for _ in range(_MOST_NOISE_FITS if arc.unknown_noise.any() else 0):
        # The residuals of a wrong orbit must not pass for noise, so they are checked first.
        best = _ranked(solutions, gate)[0]
        _check_residuals(orbit, best)
        std = rescaled_std(orbit.arc, best)
        if std is None:
            break
        orbit = orbit.with_std(std)
        solutions, notes = fit_candidates(OrbitSolver(orbit, method, ~impossible, gate))
    best, factor = _choose(orbit, solutions, gate)
    path = best.linear.path
    rejected = impossible | best.outliers.rejected
    cov = factor @ factor.T
    manoeuvres = manoeuvres_at(orbit, best.state, cov, 0.0)

    notes += diagnostics.weak_orbit_notes(best.state, best.linear.scatter * factor, arc)
    notes += diagnostics.visibility_notes(arc, path, ~rejected)
    notes += diagnostics.impossible_record_notes(arc, impossible)
    notes += _record_notes(arc, best)
    notes += noise_notes(orbit.arc)
    notes += _element_set_notes(best)
    notes += _parameter_notes(orbit, best)
    notes += diagnostics.orbit_notes(best.state, orbit.forces)
    notes += insignificant_burn_notes(manoeuvres, orbit.manoeuvres)
    # The fit never saw the impossible records, so it has no residuals for them.
    differences = orbit.differences(path) if impossible.any() else best.differences
    prior = np.asarray(best.priors.about(best.state).chol)
    estimation = Estimation(orbit, best.state, 0.0, ~rejected, prior).with_history()
    if orbit.earlier is not None and estimation.history is None:
        _check_earlier(orbit, best)
    fit = OrbitFit(
        best.state,
        cov,
        rejected,
        group_residuals(orbit.object, arc, best.differences, path, ~rejected),
        group_residuals(orbit.object, arc, differences, path, rejected),
        best.chi_square,
        best.iterations,
        (*orbit.notes, *notes),
        manoeuvres,
        orbit=orbit,
        _estimation=estimation if realistic else None,
        _is_suspect=realistic and (estimation.history is not None or is_suspect(best.linear)),
    )
    if any(burn.estimated for burn in manoeuvres) and fit.cov is not cov:
        # The fit is frozen, but nobody else has seen it yet.
        object.__setattr__(fit, "manoeuvres", manoeuvres_at(orbit, best.state, fit.cov, 0.0))
    return fit


@step("Checking the fit")
def _choose(
    orbit: OrbitProblem, solutions: list[OrbitSolution], gate: float
) -> tuple[OrbitSolution, Float[np.ndarray, "n _"]]:
    """Return the best solution that stays above ground, and a factor of its covariance.

    Any other solution that is nearly as good must lie within that covariance.
    """
    scatter = min(solution.linear.scatter for solution in solutions)
    ranked = _ranked(solutions, gate)
    limit = ranked[0].cost(scatter, gate) + diagnostics.DECISIVE
    _check_residuals(orbit, ranked[0])

    distinct: list[tuple[OrbitSolution, np.ndarray]] = []
    for rival in (solution for solution in ranked if solution.cost(scatter, gate) < limit):
        _check_observability(orbit, rival, scatter * rival.factor)
        distances = (_mahalanobis(rival.state - one.state, factor) for one, factor in distinct)
        is_new = min(distances, default=np.inf) > _DISTINCT * scatter
        if is_new and _impact_in_arc(orbit, rival) is None:
            distinct.append((rival, _widened_factor(orbit, rival)))
    if not distinct:
        time = _impact_in_arc(orbit, ranked[0]) or 0.0
        body = orbit.predictor.body_at(ranked[0].state, 0.0, time)
        raise diagnostics.impact_error(orbit.arc, time, body)
    if len(distinct) > 1:
        raise diagnostics.ambiguity_error([solution.state for solution, _ in distinct])
    return distinct[0]


def _ranked(solutions: list[OrbitSolution], gate: float) -> list[OrbitSolution]:
    """Sort solutions by their cost, with the sigmas scaled to the smallest scatter among them."""
    scatter = min(solution.linear.scatter for solution in solutions)
    return sorted(solutions, key=lambda solution: solution.cost(scatter, gate))


def _mahalanobis(error: Float[np.ndarray, " n"], factor: Float[np.ndarray, "n _"]) -> float:
    """Compute the length of an error in standard deviations, from a factor of the covariance."""
    # The rows are scaled to one, so that the units of the state do not decide the rank.
    std = np.linalg.norm(factor, axis=1)
    std = np.where(std > 0, std, 1.0)
    return float(np.linalg.norm(np.linalg.lstsq(factor / std[:, None], error / std)[0]))


def _impact_in_arc(orbit: OrbitProblem, solution: OrbitSolution) -> float | None:
    """Find when the orbit first goes underground, if it does so within the arc."""
    linear = solution.linear
    propagator = orbit.predictor.propagator(0.0, linear.times)
    return propagator.impact(linear.state, 0.0, linear.times, linear.path)


def _widened_factor(orbit: OrbitProblem, solution: OrbitSolution) -> Float[np.ndarray, "n _"]:
    """Return a factor of the covariance, with what nonlinearity adds to the formal one.

    The states that fit a short arc lie along a curve. Parallax also fades with distance, so such an
    arc rules out far orbits less firmly than the formal covariance says.
    """
    formal = solution.factor
    scatter = solution.linear.scatter
    units = natural_units(solution.state)
    longest = np.linalg.norm(formal[:6] / units[:, None], 2)
    if longest < _CURVED:
        return formal
    # Position and velocity alone decide which axes are the longest.
    scale = np.r_[units, np.full(len(formal) - 6, np.inf)]
    profiles = int(scatter * longest >= _NOT_PARABOLIC)
    try:
        widened = widen_covariance(solution.linear, scale, axes=3, profiles=profiles)
    except NumericalError as error:
        # A profile has no minimum where four sigmas reach past the station, or out to infinity.
        if error.status not in (Status.UNOBSERVABLE, Status.NOT_CONVERGED):
            raise
        raise diagnostics.unobservable_error(orbit.arc) from None
    stretched = np.hstack([formal, widened.stretch])
    _check_observability(orbit, solution, scatter * stretched)
    return np.hstack([stretched, widened.curvature])


def _check_observability(
    orbit: OrbitProblem, solution: OrbitSolution, factor: Float[np.ndarray, "n _"]
) -> None:
    """Raise an error if a factor of the covariance shows that the orbit is not observable."""
    error = diagnostics.observability_error(solution.state, factor, orbit.arc)
    if error:
        raise error


def _check_residuals(orbit: OrbitProblem, solution: OrbitSolution) -> None:
    """Raise an error if the residuals are too large to be those of the right orbit."""
    linear = solution.linear
    used = linear.measured.sum(axis=1) > 0
    residuals = group_residuals(orbit.object, orbit.arc, linear.differences, linear.path, used)
    misfit = diagnostics.gross_misfit(residuals, linear.path, orbit.arc)
    if misfit and solution.chi_square > diagnostics.OVERCONFIDENT:
        raise NumericalError(
            f"No orbit was found that fits the records: the best leaves {misfit}, and "
            f"{linear.scatter:.3g} times `sigma` overall. Check that they are of one object that "
            "made no other `manoeuvres`, and their units and stations; or give a `guess`."
            + "".join(f" Also, {note}." for note in _drift_notes(orbit.arc, solution)),
            Status.NOT_CONVERGED,
            code="no_fit",
        )


def _check_earlier(orbit: OrbitProblem, solution: OrbitSolution) -> None:
    """Raise an error if the records fit far better without the estimate that they carry on from.

    Without the earlier run's history, the realistic covariance cannot allow for such a conflict.
    """
    if solution.chi_square <= diagnostics.OVERCONFIDENT:
        return
    linear = solution.linear
    free = solution.priors._replace(given=np.zeros(len(linear.state), bool))
    correction = linear.with_prior(free.about(linear.state)).solve().correction
    left = (linear.residuals - linear.jacobian @ correction)[linear.measured]
    if solution.chi_square > diagnostics.OVERCONFIDENT * np.mean(left**2):
        raise NumericalError(
            "The records contradict the estimate that they carry on from, which leaves them "
            f"{np.sqrt(solution.chi_square):.3g} times their sigmas. Give any manoeuvre since "
            f"{(orbit.epoch + orbit.filter_start[0]).iso(digits=0)} UTC, or let `track` find it; "
            "or start again with the earlier orbit.oem as the guess.",
            Status.INCONSISTENT,
            code="earlier_estimate_contradicted",
        )


def _record_notes(arc: Arc, solution: OrbitSolution) -> Iterator[Note]:
    """Note the outliers, the records that drift, and residuals that exceed their sigmas."""
    rejected = solution.outliers.rejected
    if rejected.any():
        yield Note(
            f"left out {rejected.sum()} of {len(rejected)} records as outliers: "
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
    measured = int(solution.linear.measured.sum())
    # This is the largest mean square that chance explains, kept between 2 and `OVERCONFIDENT`.
    by_chance = np.clip(chdtri(measured, 1e-6) / measured, 2, diagnostics.OVERCONFIDENT)
    if measured <= 6:
        yield Note(
            "there are no more measurements than unknowns, so an error in one would not show",
            "no_redundancy",
        )
    elif solution.chi_square > by_chance:
        yield Note(
            f"the residuals are {np.sqrt(solution.chi_square):.3g} times `sigma`, so the formal "
            "sigmas are too small; model more forces or biases, or raise `sigma` if the residuals "
            "look like noise",
            "large_residuals",
        )


def _drift_notes(arc: Arc, solution: OrbitSolution) -> Iterator[Note]:
    """Note a run of records that fails the gate, but was kept because it drifts away."""
    rows = np.flatnonzero(solution.outliers.drifting)
    if rows.size:
        first, last = arc.epochs[rows[[0, -1]]].iso(digits=0)
        yield Note(
            f"the records from {first} to {last} UTC drift away from the orbit that fits the "
            "others, as after a manoeuvre or under a force that is not modelled; they were kept",
            "drifting_records",
        )


def _element_set_notes(solution: OrbitSolution) -> Iterator[Note]:
    """Note an element set that counts as a prior, and one that the records contradict."""
    elements = solution.priors.elements
    if elements is None:
        return
    if solution.priors.assumed[0]:
        size = "the" if elements.widening == 1 else f"{elements.widening:g} times the"
        yield Note(
            f"the element set counts as a prior, with {size} usual errors of a set that is "
            f"{elements.age:.1f} days old; a `prior_std` of position and velocity sets another",
            "element_set_prior",
        )
    if note := elements.contradiction(solution.state):
        yield note


def _parameter_notes(orbit: OrbitProblem, solution: OrbitSolution) -> Iterator[Note]:
    """Note the priors that are in force, and estimates that are not physical."""
    priors = solution.priors
    std = np.linalg.norm(solution.factor, axis=1)
    names = np.array(orbit.names)
    mean = solution.state
    if priors.given[0] and orbit.earlier is None:
        yield Note(
            "the first guess counts as a prior on position and velocity, as `prior_std` asks",
            "guess_is_prior",
        )
    if (held := names[6:][priors.assumed[6:]]).size:
        yield Note(
            f"the data hardly determine {', '.join(held)}, so a prior of the typical size holds "
            "each; `prior_std` sets another",
            "parameters_held",
        )
    yield from diagnostics.implausible_parameter_notes(orbit.parameters, mean, std)
