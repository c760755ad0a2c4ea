"""`Estimation`: how a fit or a track was made, with the records of the runs before it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dajax.astro.constants import DAY
from dajax.astro.determination.covariance.history import MOST_VALUES, History, LinearMeasurements
from dajax.astro.determination.covariance.measurements import linearised
from dajax.astro.determination.problem import OrbitProblem
from dajax.distributions import Gaussian

# Of a long series of records, the last that give the levels cover this many seconds, or this many
# instants if that is more.
_RECENT = 3 * DAY
_RECENT_INSTANTS = 100


class Estimation(NamedTuple):
    """How an estimate was made.

    Attributes:
        orbit: The problem.
        mean: The estimate.
        t0: Its time.
        used: The rows of the problem that it took.
        prior: A factor of the covariance of its prior.
        start: The time of that prior, at or before the first record.
        since: The time of the first record from which the levels are to be found.
        history: The records that an earlier run handed on.
    """

    orbit: OrbitProblem
    mean: Float[np.ndarray, " n"]
    t0: float
    used: Bool[np.ndarray, " T"]
    prior: Float[np.ndarray, "n n"]
    start: float = 0.0
    since: float = 0.0
    history: History | None = None

    def with_history(self) -> "Estimation":
        """Put the history of an earlier run first, if there is one that suits this state."""
        orbit = self.orbit
        end, prior = orbit.filter_start
        history = orbit.earlier.history if orbit.earlier is not None and end < 0 else None
        history = history and history.shifted(end).for_state(orbit.names, np.asarray(prior.cov))
        if not history:
            return self
        factor = np.asarray(Gaussian(self.mean, history.prior).chol)
        joined = self._replace(prior=factor, start=history.start, history=history)
        return joined._replace(since=min(joined.recent, 0.0))

    def measurements(self, states: Float[np.ndarray, "T n"]) -> LinearMeasurements:
        """Linearise the records about a state at each row, and put those of any history first."""
        measured = linearised(self.orbit, states, self.used)
        return self.history.measured.then(measured) if self.history else measured

    @property
    def recent(self) -> float:
        """The time from which the records are recent enough to show the present levels."""
        times = self.orbit.epochs - self.orbit.epoch
        earlier = self.history.measured.times if self.history else []
        instants = np.unique(np.r_[earlier, times[self.used]])
        return max(min(instants[-1] - _RECENT, instants[-_RECENT_INSTANTS:][0]), instants[0])

    def earliest_handed_on(self, times: Float[np.ndarray, " N"]) -> float:
        """Find the time before which measurements are too old, or precede the end of a burn.

        A later run lacks those burns, and so could not linearise about an orbit through them.
        """
        orbit = self.orbit
        burns = [(float(x.epoch - orbit.epoch), x.duration) for x in orbit.manoeuvres]
        ends = [start + duration for start, duration in burns if start <= times[-1]]
        return max(self.since, self.recent, times[-MOST_VALUES:][0], *ends)
