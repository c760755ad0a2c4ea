"""`track_orbit`: a sequential filter over tracking records, judged before it is reported."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool

from dajax._base.errors import NumericalError, Status, has_failed, raise_on_failure
from dajax.astro.determination import diagnostics as verdicts
from dajax.astro.determination.burn_estimates import manoeuvres_at, on_insignificant, size_of
from dajax.astro.determination.detection import Profile, Suspect, suspects
from dajax.astro.determination.evaluation import observations_of
from dajax.astro.determination.linearisation import Rows
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.geometry.surface import height
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.residuals import Residuals, sort_residuals
from dajax.astro.measurements.screening import check_sightings, check_visibility, impossible_rows
from dajax.astro.time.epoch import Epoch
from dajax.filters import Filter, FilterResult, SmootherResult, run_filter
from dajax.filters import smooth as run_smoother

# This many rejections in a row at the end are not chance.
_LOST = 3
_MOST_BURNS = 10
_MOST_PASSES = 6
# A burn has mended the filter if the innovations after it are within this of their usual level.
_MENDED = 4.0
# A burn's time is not Gaussian if its profile likelihood is this much wider than the filter says.
_CURVED = 1.3
# How the errors that are the filter's own doing begin.
FILTER = "The filter"


@dataclasses.dataclass(frozen=True, eq=False)
class OrbitTrack:
    """A filter's run that has passed its checks.

    Attributes:
        result: The estimate after each of the problem's `T` rows. Its status is `INCONSISTENT` if
            the forces fall far short of the records, and `notes` then say so.
        rejected: `[T]`: the rows that were left out, by the gate or as impossible.
        residuals: Observed minus computed after each update, by kind and station. Only the
            impossible records are missing.
        last: The last row whose estimate holds. It is not the final one if the filter rejected
            every record from there on, and so has lost the object.
        nis: The normalised innovation squared of each used measurement, on average; near 1 if the
            filter's sigmas are honest.
        notes: What a reader should know before trusting it.
        orbit: The problem that `result` belongs to: the one given, with any burns that were found.
        manoeuvres: Its manoeuvres, on radial, transverse and normal axes. Those that were estimated
            have a `cov`.
        smoothed: The estimate at each row from all of them, if it was asked for.
    """

    result: FilterResult
    rejected: Bool[np.ndarray, " T"] = dataclasses.field(repr=False)
    residuals: list[Residuals]
    last: int
    nis: float
    notes: tuple[str, ...]
    orbit: OrbitProblem
    manoeuvres: tuple[Manoeuvre, ...]
    smoothed: SmootherResult | None


def track_orbit(
    orbit: OrbitProblem,
    filter: Filter,
    *,
    gate: float | None = None,
    detect: bool = True,
    smooth: bool = False,
) -> OrbitTrack:
    """Run a filter from the problem's `prior`, and judge the result as an analyst would.

    Args:
        orbit: The problem.
        filter: Any filter, such as `HNEKF()`.
        gate: The probability that a good record is kept. By default all are kept but the
            impossible: zeros, and positions inside the Earth.
        detect: Whether to look for burns that the problem lacks. Each that is found joins the
            state, and the filter is run again.
        smooth: Whether to run the smoother too.

    Returns:
        The filter's result and the notes on it. The problem's own `notes` apply too.

    Raises:
        NumericalError: If the records fix no orbit, or the filter fails, takes no record or ends
            underground.
        InputError: If the object is below the horizon of a station that measured it.
    """
    arc = orbit._arc
    found = orbit._found
    notes = []
    check_sightings(arc)
    if found is not None and not orbit._priors.given[0]:
        if error := verdicts.unfixed(found.state, found.factor, arc):
            raise error
        notes += verdicts.on_weakness(found.state, found.factor, arc)
        rivals = found.hypotheses[found.costs < found.costs[0] + verdicts.DECISIVE]
        # Where a burn lets no one orbit fit, the search ends on several that the prior covers.
        if (np.abs(rivals - found.state) > np.repeat(found[1:3], 3)).any():
            raise verdicts.ambiguity(list(rivals))
    impossible = impossible_rows(arc)
    observations = observations_of(orbit, ~impossible)

    def run(orbit: OrbitProblem) -> FilterResult:
        return run_filter(filter, orbit.model, orbit.prior, observations, gate=gate, throw=False)

    orbit, result, burns = (
        _with_burns(orbit, run, ~impossible) if detect else (orbit, run(orbit), [])
    )
    means = np.asarray(result.mean)
    gated = np.asarray(result.rejected)
    # An inconsistent run is judged below, since forces that fall short still give a useful orbit.
    if has_failed(result.status):
        status = Status(int(result.status))
        row = int(np.isnan(means[:, 0]).argmax())
        raise NumericalError(
            f"{FILTER} lost the orbit at {arc.epochs[row].iso(digits=0)} UTC ({status.name}).",
            status,
        )
    used = ~gated & ~impossible
    if not used.any():
        raise NumericalError(f"{FILTER} rejected every record.", Status.NOT_CONVERGED)

    last = int(np.flatnonzero(used)[-1])
    lost = gated[last:].sum() >= _LOST
    if height(means[last]) < 0:
        raise verdicts.through_the_earth(arc, float(result.times[last]))
    nis = np.nansum(np.asarray(result.nis)[used]) / np.isfinite(arc.values[used]).sum()
    differences = orbit._differences(means, arc)
    misfit = verdicts.gross_misfit(
        sort_residuals(orbit.object, arc, differences, means, used), means
    )
    if misfit and nis > verdicts.OVERCONFIDENT:
        raise NumericalError(
            f"{FILTER} has diverged: even its updates leave {misfit}.", Status.NOT_CONVERGED
        )
    notes += check_visibility(arc, means[:, :3], used)
    notes += verdicts.on_impossible(arc, impossible)
    notes += _on_records(arc, gated, last if lost else None, float(nis))
    if (restarted := np.asarray(result.restarted)).any():
        notes.append(
            "the records left the orbit but agreed with each other, so the filter widened its "
            f"covariance and followed them: {verdicts.listing(arc, restarted)}. Look for a "
            "manoeuvre just before"
        )
    if not (result.ok or lost or nis > verdicts.OVERCONFIDENT):
        notes.append(
            f"some prediction errors are persistently {result.error_ratio:.2g} times what the "
            "filter expects, so its sigmas are too small; raise `process_noise` or `sigma`"
        )
    notes += verdicts.on_orbit(means[last], orbit.forces)
    residuals = sort_residuals(orbit.object, arc, differences, means, ~impossible)
    manoeuvres = manoeuvres_at(
        orbit, means[last], np.asarray(result.cov[last]), float(result.times[last])
    )
    notes += on_insignificant(manoeuvres, orbit.manoeuvres)
    for suspect in burns:
        k = orbit.manoeuvres.index(suspect.manoeuvre)
        burn = _widened(manoeuvres[k], suspect.profile, orbit.epoch)
        manoeuvres = (*manoeuvres[:k], burn, *manoeuvres[k + 1 :])
        notes.append(
            "an unannounced manoeuvre of {:.3g} +- {:.2g} m/s".format(*size_of(burn))
            + f" was found at {burn.epoch.iso(digits=0)} UTC +- {burn.time_std:,.1f} s, and the "
            "filter was run again with it as an impulse"
        )
    smoothed = None
    if smooth:
        smoothed = run_smoother(
            filter, orbit.model, orbit.prior, observations, gate=gate, throw=False
        )
        if has_failed(smoothed.status):
            raise_on_failure(smoothed.status, "The smoother")
    last = last if lost else len(used) - 1
    return OrbitTrack(
        result, ~used, residuals, last, float(nis), tuple(notes), orbit, manoeuvres, smoothed
    )


def _with_burns(
    orbit: OrbitProblem, run: Callable[[OrbitProblem], FilterResult], usable: Rows
) -> tuple[OrbitProblem, FilterResult, list[Suspect]]:
    """Adds each suspected burn that brings the filter's innovations back to their level."""
    result = run(orbit)
    found = []
    counts = np.isfinite(orbit._arc.values).sum(axis=1)
    for _ in range(_MOST_BURNS):
        first = int(found[-1].rows[0]) if found else 0
        if (suspect := next(suspects(orbit, result, usable, first), None)) is None:
            break
        suspect, trial, again = _relinearised(orbit, suspect, run)
        rows = suspect.rows
        # A gate that had to restart the filter there would hide that the burn did not mend it.
        if again.restarted[rows[0] : rows[-1] + 1].any():
            break
        if not np.median(np.asarray(again.nis)[rows] / counts[rows]) < _MENDED * suspect.level:
            break
        orbit = trial
        result = again
        found = [*found, suspect]
    return orbit, result, found


def _relinearised(
    orbit: OrbitProblem, suspect: Suspect, run: Callable[[OrbitProblem], FilterResult]
) -> tuple[Suspect, OrbitProblem, FilterResult]:
    """The filter takes a burn's time to first order, so the burn is moved to where it finds it."""
    burn = suspect.manoeuvre
    row = suspect.rows[-1]
    for passes in itertools.count(1):
        trial = orbit._with_manoeuvre(burn)
        result = run(trial)
        mean = np.asarray(result.mean[row])
        cov = np.asarray(result.cov[row])
        if passes == _MOST_PASSES or not np.isfinite(mean).all():
            break
        seen = manoeuvres_at(trial, mean, cov, float(result.times[row]))
        seen = seen[trial.manoeuvres.index(burn)]
        if abs(seen.epoch - burn.epoch) < seen.time_std / 3:
            break
        burn = dataclasses.replace(burn, epoch=seen.epoch, delta_v=seen.delta_v)
    return suspect._replace(manoeuvre=burn), trial, result  # pyright: ignore


def _widened(burn: Manoeuvre, profile: Profile, epoch: Epoch) -> Manoeuvre:
    """In a gap between passes a whole curve of burns can fit, which a filter sees one point of."""
    time_std = float(profile.weights @ (profile.times - (burn.epoch - epoch)) ** 2) ** 0.5
    if time_std < _CURVED * burn.time_std:
        return burn
    others = profile.delta_v - np.asarray(burn.delta_v)
    cov = np.asarray(burn.cov) + profile.weights * others.T @ others
    return dataclasses.replace(burn, cov=(cov + cov.T) / 2, time_std=time_std)


def _on_records(arc: Arc, gated: Rows, lost_after: int | None, nis: float) -> Iterator[str]:
    if gated.any():
        yield (
            f"the gate left out {gated.sum()} of {len(gated)} steps; the residuals include them: "
            f"{verdicts.listing(arc, gated)}"
        )
    if lost_after is not None:
        before, since = arc.epochs[lost_after : lost_after + 2].iso(digits=0)
        yield (
            f"every record since {since} UTC was rejected, {gated[lost_after:].sum()} in all, so "
            f"the filter has lost the object and its orbit holds only until {before} UTC. Look for "
            "a manoeuvre near then, or raise `process_noise`"
        )
    for kind, station, rows, _ in arc.series if lost_after is None and len(arc.series) > 1 else ():
        tail = rows[len(rows) - np.argmin(np.r_[gated[rows][::-1], False]) :]
        if len(tail) >= _LOST:
            yield (
                f"every record of {kind}{f' from {station}' if station else ''} since "
                f"{arc.epochs[tail[0]].iso(digits=0)} UTC was rejected, {len(tail)} in all. Look "
                "for a manoeuvre near then, or for a bias"
            )
    if nis > verdicts.OVERCONFIDENT:
        yield (
            f"the prediction errors are {np.sqrt(nis):.2g} times what the filter expects, so its "
            "sigmas are too small; raise `process_noise` or `sigma`, or try another filter"
        )
