"""Adding the burns that were detected to a problem, where the filter then confirms them."""

import dataclasses
import itertools

import numpy as np

from dajax._base.errors import Note, has_failed
from dajax._base.progress import step
from dajax.astro.determination.burn_estimates import is_significant, manoeuvres_at, size_of
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.tracking.detection import candidate_burns
from dajax.astro.determination.tracking.runs import FilterRun, Runner
from dajax.astro.determination.tracking.window import CandidateBurn
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.time.epoch import Epoch

_MOST_BURNS = 10
_MOST_TRIALS = 2
_MOST_PASSES = 6
# A pass's estimate is the next one's prior with sigmas this much wider, so it hardly counts twice.
_WIDER = 10.0
# A burn is accepted if the innovations after it are within this factor of their usual level.
_RECOVERED = 4.0
# A burn's time is not Gaussian if its profile likelihood is this much wider than the filter says.
_CURVED = 1.3


def with_burns(orbit: OrbitProblem, run: Runner) -> FilterRun:
    """Run the filter, with each burn that brings its innovations back to their usual level."""
    accepted = run(orbit)
    for _ in range(_MOST_BURNS):
        first = int(accepted.burns[-1].rows[0]) if accepted.burns else 0
        candidates = candidate_burns(accepted.orbit, accepted.result, accepted.usable, first)
        with step("Looking for manoeuvres"):
            trials = (_tried(accepted, x, run) for x in itertools.islice(candidates, _MOST_TRIALS))
            confirmed = next(filter(_is_confirmed, trials), None)
        if confirmed is None:
            break
        accepted = confirmed
    return accepted


def _tried(before: FilterRun, candidate: CandidateBurn, run: Runner) -> FilterRun:
    """Move a burn to where the filter finds it, and repeat, as its timing is linearised."""
    burn = candidate.manoeuvre
    row = candidate.rows[-1]
    trial = run(before.orbit.with_manoeuvre(burn))
    for _ in range(_MOST_PASSES - 1):
        mean = np.asarray(trial.result.mean[row])
        cov = np.asarray(trial.result.cov[row])
        if not np.isfinite(mean).all():
            break
        estimates = manoeuvres_at(trial.orbit, mean, cov, float(trial.result.times[row]))
        seen = estimates[trial.orbit.manoeuvres.index(burn)]
        if _has_settled(burn, seen):
            break
        burn = _moved(burn, seen)
        trial = run(before.orbit.with_manoeuvre(burn))
    return dataclasses.replace(trial, burns=(*before.burns, candidate._replace(manoeuvre=burn)))


def _has_settled(burn: Manoeuvre, seen: Manoeuvre) -> bool:
    """Check whether the filter's estimate `seen` is so near a burn that the passes can end."""
    if not abs(seen.epoch - burn.epoch) < seen.time_std / 3:
        return False
    is_narrow = burn.time_std < 3 * _WIDER * seen.time_std
    is_as_long = abs(seen.duration - burn.duration) < seen.duration_std / 3
    return not burn.duration or (is_narrow and is_as_long)


def _moved(burn: Manoeuvre, seen: Manoeuvre) -> Manoeuvre:
    """Centre a burn's prior on the filter's estimate `seen`."""
    burn = dataclasses.replace(burn, epoch=seen.epoch, duration=seen.duration, delta_v=seen.delta_v)
    if not burn.duration:
        return burn
    # Under a needlessly wide prior, the first records of a long burn would take the estimate of its
    # timing beyond where that acts linearly.
    return dataclasses.replace(
        burn,
        std=np.minimum(np.asarray(burn.std), _WIDER * np.sqrt(np.diag(np.asarray(seen.cov)))),
        time_std=min(burn.time_std, _WIDER * seen.time_std),
        duration_std=min(burn.duration_std, _WIDER * seen.duration_std),
    )


def _is_confirmed(trial: FilterRun) -> bool:
    """Check whether the latest burn is significant, and leaves the innovations at their level."""
    candidate = trial.burns[-1]
    rows = candidate.rows
    # A gate that had to restart the filter there would hide that the burn did not help.
    if trial.result.restarted[rows[0] : rows[-1] + 1].any():
        return False
    if not np.median(trial.levels[rows]) < _RECOVERED * candidate.level:
        return False
    # Between passes, the forces that the model lacks can add up to what looks like a burn.
    if has_failed(trial.result.status) or trial.errors.final is None:
        return True
    burns = _estimates(trial, realistic=True)
    return is_significant(burns[trial.orbit.manoeuvres.index(candidate.manoeuvre)])


def _estimates(run: FilterRun, realistic: bool) -> tuple[Manoeuvre, ...]:
    """Return the run's last estimate of each of its burns."""
    last = run.errors.last
    cov = np.asarray(run.result.cov[last])
    if realistic and any(x.estimated for x in run.orbit.manoeuvres) and run.errors.final:
        cov = run.errors.final.cov
    mean = np.asarray(run.result.mean[last])
    return manoeuvres_at(run.orbit, mean, cov, float(run.result.times[last]))


def final_burns(run: FilterRun, realistic: bool) -> tuple[tuple[Manoeuvre, ...], list[Note]]:
    """Return the run's last estimate of each of its burns, and a note on each that was found."""
    orbit = run.orbit
    burns = list(_estimates(run, realistic))
    notes = []
    for candidate in run.burns:
        k = orbit.manoeuvres.index(candidate.manoeuvre)
        burn = burns[k] = _widened(burns[k], candidate, orbit.epoch)
        form = "an impulse"
        if burn.duration:
            form = f"a constant thrust of {burn.duration:,.1f} +- {burn.duration_std:,.1f} s"
        notes.append(
            Note(
                "an unannounced manoeuvre of {:.3g} +- {:.2g} m/s".format(*size_of(burn))
                + f" was found at {burn.epoch.iso(digits=0)} UTC +- {burn.time_std:,.1f} s, and "
                f"the filter was run again with it as {form}",
                "burn_found",
            )
        )
    return tuple(burns), notes


def _widened(burn: Manoeuvre, candidate: CandidateBurn, epoch: Epoch) -> Manoeuvre:
    """Widen an impulse's covariance to span its profile likelihood, as is needed between passes."""
    profile = candidate.profile
    if profile is None:
        return burn
    time_std = float(profile.weights @ (profile.times - (burn.epoch - epoch)) ** 2) ** 0.5
    if time_std < _CURVED * burn.time_std:
        return burn
    others = profile.delta_v - np.asarray(burn.delta_v)
    cov = np.asarray(burn.cov) + profile.weights * others.T @ others
    return dataclasses.replace(burn, cov=(cov + cov.T) / 2, time_std=time_std)
