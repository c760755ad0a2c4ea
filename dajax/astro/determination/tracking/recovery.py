"""Telling that a filter has diverged, and recovering from that or failing.

A filter that diverges trusts an estimate that its records contradict. There are two usual causes,
and each has its cure. A start that is too rough for the filter's linearisation is replaced by a
batch fit. A model that lacks a force gets more process noise, at the level of greatest likelihood.
A filter whose sigmas are somewhat too small is kept only if the realistic covariance, which is the
one that is handed on, covers its innovations. See Jazwinski, "Stochastic Processes and Filtering
Theory", on divergence and its compensation.
"""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from dajax._base.errors import Note, NumericalError, Status, has_failed
from dajax._base.progress import step
from dajax.astro.determination import diagnostics
from dajax.astro.determination.continuation import lasting_entries
from dajax.astro.determination.fitting import fit_orbit
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.tracking.runs import SETTLING_STEPS, FilterRun, Runner
from dajax.astro.forces.base import SurfaceCoefficient
from dajax.astro.measurements.residuals import group_residuals

# A level of the innovations is the median over this many rows.
_ROWS = 8
# Missing forces may keep the normalised innovation squared up to this factor above 1. A filter has
# diverged if it ends this factor above even that usual level.
_FAR_ABOVE = 100.0
# A coefficient of drag or sunlight is absurd this many of its typical sigmas from its usual value.
_ABSURD = 5.0
# A fit's covariance is this much wider as a filter's prior, so that its records hardly count twice.
_WIDER = 100.0
# The densities of the process noise that are tried, in m2/s3.
_NOISES = 10.0 ** np.arange(-13, 1)


def checked_start(orbit: OrbitProblem) -> tuple[OrbitProblem, list[Note]]:
    """Return the problem with one orbit to start from, and notes on it, or raise an error."""
    found = orbit.start.found
    if found is None or orbit.priors.given[0]:
        return orbit, []
    rivals = found.hypotheses[found.costs < found.costs[0] + diagnostics.DECISIVE]
    # Where a burn lets no one orbit fit, the search ends on several that the prior covers.
    is_ambiguous = len(rivals) > 1 and (np.abs(rivals - found.state) > found.std).any()
    if is_ambiguous or diagnostics.observability_error(found.state, found.factor, orbit.arc):
        # The search has only a rough model. The fit decides with the full one, or raises.
        return _from_fit(orbit)
    return orbit, [*diagnostics.weak_orbit_notes(found.state, found.factor, orbit.arc)]


def recovered(orbit: OrbitProblem, search: Runner, run: Runner) -> tuple[FilterRun, list[Note]]:
    """Return a run that has not diverged, with notes on how it was made, or raise an error.

    `search` runs the filter and may look for burns. `run` only runs it.
    """
    first = search(orbit)
    error = _failure(first)
    notes = []
    never_held = error and (
        _has_no_estimate(first) or _usual_level(first) > diagnostics.OVERCONFIDENT
    )
    # The error of a filter's first linearisation can pass for a burn.
    has_early_burn = bool(first.burns) and first.burns[0].rows[0] < SETTLING_STEPS
    if (never_held or has_early_burn) and not orbit.priors.given[0]:
        with contextlib.suppress(NumericalError):
            restarted, its_notes = _from_fit(orbit)
            second = search(restarted)
            holds = _failure(second) is None
            if error or (holds and len(second.burns) < len(first.burns)):
                first = second
                notes = its_notes
                error = None if holds else error
    if error is None:
        _check_end(first)
        return first, notes
    if _has_no_estimate(first):
        raise error

    _check_end(first)
    with step("Raising the process noise"):
        best = max(_with_more_noise(first, run), key=_log_likelihood, default=None)
    if best is None:
        raise error
    if never_held and _is_only_noisier(first, best):
        return first, notes
    noise = best.orbit.predictor.motion.process_noise
    text = (
        f"{error.cause.removeprefix('The ').rstrip('.')}. It was run again with a process noise of "
        f"{noise:g} m2/s3, the likeliest; look for a manoeuvre, outliers or a missing force"
    )
    return best, [*notes, Note(f"the {text}", "process_noise_raised")]


def _failure(run: FilterRun) -> NumericalError | None:
    """Return the error for a run that has failed or diverged."""
    arc = run.orbit.arc
    # An inconsistent run has not failed, since forces that fall short still give a useful orbit.
    if has_failed(run.result.status):
        status = Status(int(run.result.status))
        row = int(np.isnan(np.asarray(run.result.mean)[:, 0]).argmax())
        text = f"lost the orbit at {arc.epochs[row].iso(digits=0)} UTC ({status.name})"
        return NumericalError(f"The filter {text}.", status, code="filter_failed")
    if not run.used.any():
        text = "rejected every record"
    elif sign := _disqualifying_sign(run) or _large_innovations(run):
        text = f"has diverged: {sign}"
    else:
        return None
    return NumericalError(f"The filter {text}.", Status.NOT_CONVERGED, code="filter_failed")


def _has_no_estimate(run: FilterRun) -> bool:
    return bool(has_failed(run.result.status)) or not run.used.any()


def _disqualifying_sign(run: FilterRun) -> str | None:
    """Describe any sign that neither the estimate nor its realistic covariance can be trusted."""
    return _gross_misfit(run) or _absurd_coefficient(run) or _uncovered_innovations(run)


def _gross_misfit(run: FilterRun) -> str | None:
    """Describe residuals that are too large to be those of the right orbit, if there are any."""
    if run.nis <= diagnostics.OVERCONFIDENT:
        return None
    orbit = run.orbit
    means = np.asarray(run.result.mean)
    residuals = group_residuals(orbit.object, orbit.arc, orbit.differences(means), means, run.used)
    misfit = diagnostics.gross_misfit(residuals, means, orbit.arc)
    return misfit and f"even its updates leave {misfit}"


def _absurd_coefficient(run: FilterRun) -> str | None:
    """Describe a coefficient of drag or sunlight that has taken up the filter's error, if any."""
    parameters = run.orbit.parameters
    for one in (x for x in parameters.estimated if isinstance(x, SurfaceCoefficient)):
        (place,) = parameters.places[one.name]
        value = float(np.asarray(run.result.mean)[run.last, place])
        std = float(np.asarray(run.result.std)[run.last, place])
        # A large coefficient that fits the records only shows that `area_to_mass` is too small.
        is_suspect = value < -3 * std or run.nis > diagnostics.OVERCONFIDENT
        if is_suspect and abs(value - one.value) > _ABSURD * one.prior_std:
            return f"it ends with {one.name} = {value:.3g} +- {std:.2g}"
    return None


def _uncovered_innovations(run: FilterRun) -> str | None:
    """Describe innovations that are too large even for the realistic covariance, if any are."""
    # The analysis of the errors is spared where the filter's own sigmas hold.
    ratio = run.error_ratio(realistic=False)
    if ratio > diagnostics.OUTSIDE_SIGMAS:
        with contextlib.suppress(NumericalError):
            ratio = run.error_ratio(realistic=True)
    if not ratio > diagnostics.OUTSIDE_SIGMAS:
        return None
    return f"its prediction errors are {ratio:.3g} times what its covariance allows"


def _large_innovations(run: FilterRun) -> str | None:
    """Describe the last innovations, if they are far above both their sigmas and their past."""
    level = np.median(run.levels[run.used][-_ROWS:])
    if not level > _FAR_ABOVE * min(_usual_level(run), _FAR_ABOVE):
        return None
    return f"its last prediction errors are {np.sqrt(level):.3g} times what it expects"


def _usual_level(run: FilterRun) -> float:
    """Find the lowest level that the innovations kept once the filter had settled, or 1 if less."""
    levels = run.levels[run.used]
    earlier = run.orbit.earlier
    settled = levels[min(SETTLING_STEPS, len(levels) // 2) :]
    medians = [np.median(x) for x in np.array_split(settled, max(len(settled) // _ROWS, 1))]
    return max(min([*medians, np.inf if earlier is None else earlier.misfit]), 1.0)


def _check_end(run: FilterRun) -> None:
    """Raise an error if the last few records alone leave the orbit, as no cause can be told."""
    levels = run.levels[run.used]
    earlier = run.orbit.earlier
    last = np.clip(len(levels) // 2, _ROWS // 2, _ROWS)
    others = np.r_[levels[:-last], [] if earlier is None else earlier.misfit]
    usual = max(np.quantile(others, 0.9), 1.0) if others.size else np.inf
    is_off = levels[-_ROWS:] > diagnostics.OVERCONFIDENT * usual
    if levels[-1] > _FAR_ABOVE * usual and is_off.sum() <= _ROWS // 2:
        row = np.flatnonzero(run.used)[-_ROWS:][is_off.argmax()]
        raise NumericalError(
            f"The records from {run.orbit.epochs[row].iso(digits=0)} UTC on are up to "
            f"{np.sqrt(levels[-_ROWS:].max()):.3g} sigmas from the orbit, and too few to tell a "
            "burn from outliers. Add later records, end the arc before them, or set a `gate`.",
            Status.INCONSISTENT,
            code="last_records_stray",
        )


def _from_fit(orbit: OrbitProblem) -> tuple[OrbitProblem, list[Note]]:
    """Start a problem from the batch fit of its own records, with far wider sigmas."""
    fit = fit_orbit(orbit.with_process_noise(0.0))
    # The burns keep their own priors.
    kept = list(lasting_entries(fit.names, (), fit.epoch)[0])
    cov = _WIDER * max(fit.chi_square, 1.0) * fit.cov[np.ix_(kept, kept)]
    text = (
        "the first guess was too rough for the filter, so it starts from a batch fit of the "
        f"records, with {np.sqrt(_WIDER):g} times its sigmas"
    )
    notes = [Note(text, "started_from_fit"), *(x for x in fit.notes if x.code == "weak_orbit")]
    return orbit.with_start([fit.names[i] for i in kept], fit.mean[kept], cov), notes


def _with_more_noise(first: FilterRun, run: Runner) -> Iterator[FilterRun]:
    """Yield the runs that hold with ever more process noise, until the likelihood falls."""
    least = first.orbit.predictor.motion.process_noise
    previous = -np.inf
    for noise in (x for x in _NOISES if x > 2 * least):
        trial = dataclasses.replace(run(first.orbit.with_process_noise(noise)), burns=first.burns)
        if _has_no_estimate(trial):
            return
        if trial.nis > diagnostics.OVERCONFIDENT:
            continue
        if _log_likelihood(trial) < previous:
            return
        previous = _log_likelihood(trial)
        # With enough noise a filter follows any records, but then no longer knows the orbit.
        mean, factor = (np.asarray(x)[trial.last] for x in (trial.result.mean, trial.result.chol))
        is_weak = any(diagnostics.weak_orbit_notes(mean, factor, first.orbit.arc))
        if _failure(trial) is None and not is_weak:
            yield trial


def _log_likelihood(run: FilterRun) -> float:
    return float(run.result.log_likelihood)


def _is_only_noisier(first: FilterRun, other: FilterRun) -> bool:
    """Check whether sigmas that are all too small explain a run better than `other` does."""
    if _disqualifying_sign(first):
        return False
    # This is the log-likelihood with every variance multiplied by its likeliest factor.
    gain = first.counts[first.used].sum() / 2 * (first.nis - 1 - np.log(first.nis))
    return _log_likelihood(first) + gain > _log_likelihood(other)
