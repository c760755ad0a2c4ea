"""The true errors of a filter's run, with those of the runs that it carries on from."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from dajax.astro.determination.covariance.analysis import ArcAnalysis, Realistic
from dajax.astro.determination.covariance.estimation import Estimation
from dajax.astro.determination.covariance.history import History
from dajax.astro.determination.problem import OrbitProblem
from dajax.filters import FilterResult

# A history that has lost its start gets these prior sigmas of position and velocity.
_VAGUE = np.repeat([1e4, 10.0], 3)


@dataclasses.dataclass(frozen=True, eq=False)
class FilterErrors:
    """The analysis of a filter's run. Each part is computed at its first use.

    Attributes:
        orbit: The problem.
        result: The filter's result.
        used: The rows that updated the estimate.
        last: The row of the estimate that is handed on.
    """

    orbit: OrbitProblem
    result: FilterResult
    used: Bool[np.ndarray, " T"]
    last: int

    @property
    def final(self) -> Realistic | None:
        """The errors of the last estimate, or None if the filter's own model holds."""
        return self._filtered[0] if self._analysis.found else None

    def covs(self, smoothed: FilterResult | None) -> Float[np.ndarray, "T n n"]:
        """Compute the covariance at each row, of the smoother's estimate if there is one."""
        if not self._analysis.found:
            return np.asarray((smoothed or self.result).cov)
        if smoothed:
            return self._analysis.of_filter(np.asarray(smoothed.cov), smooths=True)[1]
        return self._filtered[1]

    def innovation_covs(self) -> Float[np.ndarray, "T m m"] | None:
        """Compute the innovations' covariances over their sigmas, unless the filter's own hold."""
        return self._analysis.of_innovations() if self._analysis.found else None

    @property
    def history(self) -> History | None:
        """What a later run needs, with its times counted from the last estimate."""
        orbit, _, end, _, factor, start, *_ = estimation = self._analysis.estimation
        measured = self._analysis.measured
        times = measured.times
        cut = estimation.earliest_handed_on(times)
        prior = factor @ factor.T
        has_burn = any(x.epoch <= orbit.epochs[-1] for x in orbit.manoeuvres)
        if cut <= start or (cut <= times[0] and not has_burn):
            measured = measured.take(times >= cut)
        else:
            # The first instant from the cut on gives the new prior, and the later ones are kept.
            start = times[times >= cut].min(initial=times[-1])
            if start == times[-1]:
                return None
            prior = self._cov_at(start)
            measured = measured.take(times > start)
        noise = orbit.predictor.motion.process_noise
        return History(orbit.names, start, prior, measured, noise).shifted(-end)

    def _cov_at(self, time: float) -> Float[np.ndarray, "n n"]:
        """Return the filter's own covariance at a record, or a vague one before this run."""
        orbit = self.orbit
        if time < 0:
            typical = (np.ravel(one.prior_std) for one in orbit.parameters.estimated)
            return np.diag(np.concatenate([_VAGUE, *typical]) ** 2)
        row = np.searchsorted(orbit.epochs - orbit.epoch, time, "right") - 1
        return np.asarray(self.result.cov)[row]

    @functools.cached_property
    def _analysis(self) -> ArcAnalysis:
        orbit = self.orbit
        times = orbit.epochs - orbit.epoch
        mean = np.asarray(self.result.mean)[self.last]
        start, prior = orbit.filter_start
        given = orbit, mean, times[self.last], self.used, np.asarray(prior.chol), start
        estimation = Estimation(*given).with_history()
        # A filter forgets, and what made it restart says nothing of its errors afterwards.
        since = times[np.asarray(self.result.restarted)].max(initial=estimation.recent)
        return ArcAnalysis(estimation._replace(since=since))

    @functools.cached_property
    def _filtered(self) -> tuple[Realistic, Float[np.ndarray, "T n n"]]:
        return self._analysis.of_filter(np.asarray(self.result.cov))
