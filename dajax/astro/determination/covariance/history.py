"""The linearised records that one run hands to the next, so that both find the same errors.

An estimator's own covariance sums up its past, but the levels of the errors and their effect on the
estimate do not follow from any matrix of that size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

# A history holds at most this many values, which are three days of positions, one a minute.
MOST_VALUES = 13_000


class LinearMeasurements(NamedTuple):
    """Scalar measurements in order of time, each `partials @ state` plus a noise of sigma 1.

    Attributes:
        times: Their times, in seconds after the problem's epoch.
        values: What was measured, with the constant of the linearisation taken out.
        partials: Their derivatives in the state at their own times.
        kinds: The name of each one's observable.
        stations: The name of each one's station, which is empty for an ephemeris.
        components: The name of each one's component.
    """

    times: Float[np.ndarray, " N"]
    values: Float[np.ndarray, " N"]
    partials: Float[np.ndarray, "N n"]
    kinds: Shaped[np.ndarray, " N"]
    stations: Shaped[np.ndarray, " N"]
    components: Shaped[np.ndarray, " N"]

    def take(self, rows: np.ndarray) -> "LinearMeasurements":
        """Select measurements."""
        return LinearMeasurements(*(column[rows] for column in self))

    def then(self, later: "LinearMeasurements") -> "LinearMeasurements":
        """Append later measurements."""
        return LinearMeasurements(*map(np.concatenate, zip(self, later, strict=True)))

    @property
    def channels(self) -> np.ndarray:
        """A number for each measurement, which those of one component from one station share."""
        labels = np.c_[self.stations, self.components]
        return np.unique(labels, axis=0, return_inverse=True)[1].ravel()


class History(NamedTuple):
    """The measurements of earlier runs, and a prior from which a filter took them.

    Attributes:
        names: The name of each entry of the state.
        start: The time of the prior, on the clock of the measurements.
        prior: Its covariance.
        measured: The measurements. Any before `start` are in the prior already, and serve only to
            show the levels. All those of a fit are.
        process_noise: The density of the white acceleration that the filter assumed.
    """

    names: Sequence[str]
    start: float
    prior: Float[np.ndarray, "n n"]
    measured: LinearMeasurements
    process_noise: float = 0.0

    def shifted(self, seconds: float) -> "History":
        """Add some seconds to every time."""
        measured = self.measured._replace(times=self.measured.times + seconds)
        return self._replace(start=self.start + seconds, measured=measured)

    def for_state(self, names: Sequence[str], prior: Float[np.ndarray, "m m"]) -> "History | None":
        """Convert to a state of other entries. Those that are new take their part of `prior`.

        Returns None if a measurement depends on an entry that is gone.
        """
        folded = [name.casefold() for name in self.names]
        selection = np.array([[old == new.casefold() for new in names] for old in folded], float)
        if self.measured.partials[:, ~selection.any(axis=1)].any():
            return None
        is_new = ~selection.any(axis=0)
        prior = selection.T @ self.prior @ selection + prior * np.outer(is_new, is_new)
        measured = self.measured._replace(partials=self.measured.partials @ selection)
        return self._replace(names=names, prior=prior, measured=measured)
