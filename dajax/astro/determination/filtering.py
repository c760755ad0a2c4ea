"""`track_orbit`: a sequential filter over tracking records, and checks of the result."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from dajax._base.errors import Note, NumericalError, has_failed, raise_on_failure
from dajax._base.inputs.checks import as_scalar
from dajax._base.progress import step
from dajax.astro.determination import diagnostics
from dajax.astro.determination.burn_estimates import insignificant_burn_notes
from dajax.astro.determination.covariance.analysis import Realistic
from dajax.astro.determination.covariance.filters import FilterErrors
from dajax.astro.determination.covariance.history import History
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.results import OrbitEstimate
from dajax.astro.determination.snapshot import snapshot
from dajax.astro.determination.tracking.burns import final_burns, with_burns
from dajax.astro.determination.tracking.recovery import checked_start, recovered
from dajax.astro.determination.tracking.runs import LOST, SETTLING_STEPS, FilterRun
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.geometry.surface import height
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.measurements.residuals import Residuals, group_residuals
from dajax.astro.measurements.screening import check_sightings, impossible_rows
from dajax.astro.time.arguments import as_switch
from dajax.astro.time.epoch import Epoch
from dajax.batch.analysis.outliers import RowMask
from dajax.filters import HNEKF, Filter, FilterResult, SmootherResult, run_filter
from dajax.filters.smoothing.smoother import filter_for_smoothing
from dajax.model import Observations


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrbitTrack(OrbitEstimate):
    """A filter's run that has passed its checks. Print it for a summary.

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
        notes: What a reader should know before trusting the orbit, starting with the problem's
            assumptions. Each is a string with a `code`.
        orbit: The problem that `result` belongs to: the one given, with any burns that were found
            and any start or process noise that recovered the filter, and with copies of your own
            forces and observables.
        manoeuvres: That problem's burns, on radial, transverse and normal axes. Those that were
            estimated have a `cov`.
        smoothed: The estimate at each row from all of them, if it was asked for. Its covariances
            and those of `result` are formal, whereas `cov` and `ephemeris` give realistic ones.
    """

    result: FilterResult
    rejected: Bool[np.ndarray, " T"]
    residuals: list[Residuals]
    last: int
    nis: float
    notes: tuple[Note, ...]
    orbit: OrbitProblem
    manoeuvres: tuple[Manoeuvre, ...]
    smoothed: SmootherResult | None
    _errors: FilterErrors | None = None

    @property
    def epoch(self) -> Epoch:
        """The instant at which `mean` and `cov` hold, which is that of the row `last`."""
        return self.orbit.epochs[self.last]

    @property
    def mean(self) -> Float[np.ndarray, " n"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The state at `epoch`, as `names` labels it."""
        return np.asarray(self.result.mean)[self.last]

    @property
    def formal_cov(self) -> Float[np.ndarray, "n n"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The covariance that the filter itself gives `mean`."""
        factor = np.asarray(self.result.chol)[self.last]
        return factor @ factor.T

    @property
    def lost(self) -> bool:
        """Whether the filter lost the object, so that nothing can be predicted after `epoch`."""
        return self.last < len(self.rejected) - 1

    @functools.cached_property
    def stages(self) -> dict[str, list[Residuals]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The residuals of each "prediction" and each "update", and any "smoothed" ones.

        The first six predictions are left out, as they show the error of the first guess, unless
        the run carries on from an earlier one.
        """
        orbit = self.orbit
        settled = orbit.epochs[min(SETTLING_STEPS, len(orbit.epochs)) - 1]
        if orbit.earlier is not None:
            settled = orbit.epoch - 1.0
        return {
            "prediction": [one[one.epochs - settled > 0] for one in orbit.innovations(self.result)],
            "update": self.residuals,
            "smoothed": orbit.residuals(self.smoothed.mean) if self.smoothed else [],
        }

    def ephemeris(self) -> Ephemeris:
        """Return the estimate at each record up to `epoch`, from the smoother if it was run.

        Returns:
            The GCRF states, with their covariances.
        """
        best = self.smoothed or self.result
        covs = self._errors.covs(self.smoothed) if self._errors else best.cov
        return self.orbit.ephemeris(best.mean, covs)[: self.last + 1]

    @property
    def _realistic(self) -> Realistic | None:
        return self._errors and self._errors.final

    @property
    def _history(self) -> History | None:
        return self._errors and self._errors.history

    def _at_end(self) -> tuple[Epoch, np.ndarray, np.ndarray, float]:
        return self.epoch, self.mean, np.asarray(self.result.cov[self.last]), self.nis

    def _facts(self) -> str:
        return f"{len(self.rejected)} steps, {self.rejected.sum()} rejected, nis={self.nis:.3g}"

    def _check_reach(self, epochs: Epoch) -> None:
        if self.lost and (epochs - self.epoch > 0).any():
            raise NumericalError(
                f"There is no state after {self.epoch.iso(digits=0)} UTC, where the filter lost "
                "the object. Look for a manoeuvre near then, or raise `process_noise`.",
                code="object_lost",
            )


def track_orbit(
    orbit: OrbitProblem,
    filter: Filter | None = None,
    *,
    gate: float | None = None,
    detect: bool = True,
    smooth: bool = False,
    realistic_covariance: bool = True,
) -> OrbitTrack:
    """Run a filter from the problem's `prior`, and validate the result.

    A filter that diverges is run again: from a batch fit if its start was too rough, and otherwise
    with more process noise. The notes then say so.

    Args:
        orbit: The problem.
        filter: Any filter. By default it is `HNEKF()`, which tolerates a rough first guess.
        gate: The probability that a good record is kept. By default all are kept but the
            impossible: zeros, and positions inside the Earth.
        detect: Whether to look for burns that the problem lacks. Each that is found joins the
            state, and the filter is run again.
        smooth: Whether to run the smoother too.
        realistic_covariance: Whether covariances allow for the errors of the forces and of the
            measurements that the records show. They are otherwise the filter's own.

    Returns:
        The filter's estimates, with their residuals and their notes.

    Raises:
        NumericalError: If the orbit is not observable, or the filter fails, accepts no record,
            diverges beyond recovery or ends underground. Its `code` is "filter_failed" if
            another filter might succeed.
        InputError: If the object is below the horizon of a station that measured it.
    """
    filter = HNEKF() if filter is None else filter
    gate = None if gate is None else float(as_scalar(gate, "gate"))
    realistic = as_switch(realistic_covariance, "realistic_covariance")
    orbit = snapshot(orbit)
    arc = orbit.arc
    check_sightings(arc)
    orbit, notes = checked_start(orbit)
    impossible = impossible_rows(arc)
    values = np.where(impossible[:, None], np.nan, arc.values)
    observations = Observations(orbit.observations.times, values, arc.std, arc.context)

    @step(f"Filtering {len(observations):,} rows")
    def run(orbit: OrbitProblem) -> FilterRun:
        t0, prior = orbit.filter_start
        given = filter, orbit.model, prior, observations, t0
        if smooth:
            result, smoother = filter_for_smoothing(*given, gate)
            return FilterRun(orbit, result, ~impossible, smoother)
        return FilterRun(orbit, run_filter(*given, gate=gate, throw=False), ~impossible)

    search = functools.partial(with_burns, run=run) if detect else run
    final, recovery = recovered(orbit, search, run)
    notes += recovery
    orbit = final.orbit
    result = final.result
    used = final.used
    last = final.last
    means = np.asarray(result.mean)
    gated = np.asarray(result.rejected)
    if height(means[last]) < 0:
        raise diagnostics.impact_error(arc, float(result.times[last]))
    notes += diagnostics.visibility_notes(arc, means, used)
    notes += diagnostics.impossible_record_notes(arc, impossible)
    notes += _record_notes(arc, gated, last if final.lost else None)
    notes += _innovation_notes(final)
    if (restarted := np.asarray(result.restarted)).any():
        notes.append(
            Note(
                "the records left the orbit but agreed with each other, so the filter widened its "
                f"covariance and followed them: {diagnostics.list_records(arc, restarted)}. Look "
                "for a manoeuvre just before",
                "filter_restarted",
            )
        )
    std = np.asarray(result.std)[last]
    notes += diagnostics.implausible_parameter_notes(orbit.parameters, means[last], std)
    notes += diagnostics.orbit_notes(means[last], orbit.forces)
    residuals = group_residuals(orbit.object, arc, orbit.differences(means), means, ~impossible)
    manoeuvres, found = final_burns(final, realistic)
    notes += insignificant_burn_notes(manoeuvres, orbit.manoeuvres)
    notes += found
    with step("Smoothing"):
        smoothed = final.smoother() if final.smoother else None
    if smoothed is not None and has_failed(smoothed.status):
        raise_on_failure(smoothed.status, "The smoother")
    return OrbitTrack(
        result,
        ~used,
        residuals,
        final.errors.last,
        final.nis,
        (*orbit.notes, *notes),
        orbit,
        manoeuvres,
        smoothed,
        final.errors if realistic else None,
    )


def _record_notes(arc: Arc, gated: RowMask, lost_after: int | None) -> Iterator[Note]:
    """Note the rejected records, and a lost object."""
    if gated.any():
        yield Note(
            f"the gate left out {gated.sum()} of {len(gated)} steps; the residuals include them: "
            f"{diagnostics.list_records(arc, gated)}",
            "outliers",
        )
    if lost_after is not None:
        before, since = arc.epochs[lost_after : lost_after + 2].iso(digits=0)
        yield Note(
            f"every record since {since} UTC was rejected, {gated[lost_after:].sum()} in all, so "
            f"the filter has lost the object and its orbit holds only until {before} UTC. Look for "
            "a manoeuvre near then, or raise `process_noise`",
            "object_lost",
        )
    for kind, station, rows, _ in arc.series if lost_after is None and len(arc.series) > 1 else ():
        tail = rows[len(rows) - np.argmin(np.r_[gated[rows][::-1], False]) :]
        if len(tail) >= LOST:
            yield Note(
                f"every record of {kind.name}{f' from {station}' if station else ''} since "
                f"{arc.epochs[tail[0]].iso(digits=0)} UTC was rejected, {len(tail)} in all. Look "
                "for a manoeuvre near then, or for a bias",
                "series_rejected",
            )


def _innovation_notes(run: FilterRun) -> Iterator[Note]:
    """Note innovations that are too large for the filter's own covariance."""
    ratio = max(np.sqrt(run.nis), run.error_ratio(realistic=False))
    if not (run.result.ok or run.lost):
        ratio = max(ratio, float(np.asarray(run.result.error_ratio)))
    if ratio > diagnostics.OUTSIDE_SIGMAS:
        yield Note(
            f"the prediction errors are {ratio:.3g} times what the filter expects, so its formal "
            "sigmas are too small; a higher `process_noise` or `sigma` may give a better orbit",
            "large_innovations",
        )
