"""`FilterRun`: one run of a filter on a problem, and the sizes of its innovations."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from dajax.astro.determination.covariance.filters import FilterErrors
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.tracking.window import CandidateBurn
from dajax.batch.analysis.outliers import RowMask
from dajax.filters import FilterResult, SmootherResult

# This many rejections in a row at the end are not chance.
LOST = 3
# The first innovations show the error of the first guess, and not that of the filter.
SETTLING_STEPS = 6
# A quantity's innovations are tested over these counts of its last values, if it has enough.
_WINDOWS = (8, 64, np.inf)
_FEWEST_VALUES = 4
# The median of the absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745


@dataclasses.dataclass(frozen=True)
class FilterRun:
    """A filter's result on one problem, before it is checked.

    Attributes:
        orbit: The problem.
        result: The filter's result, which may have failed.
        usable: The rows that the filter was given.
        smoother: A function that smooths the result, if that was asked for.
        burns: Those of the problem's burns that were found, and not announced.
    """

    orbit: OrbitProblem
    result: FilterResult
    usable: RowMask
    smoother: Callable[[], SmootherResult] | None = None
    burns: tuple[CandidateBurn, ...] = ()

    @property
    def used(self) -> RowMask:
        """The rows that updated the estimate."""
        return self.usable & ~np.asarray(self.result.rejected)

    @property
    def last(self) -> int:
        """The last of those rows."""
        return int(np.flatnonzero(self.used)[-1])

    @property
    def lost(self) -> bool:
        """Whether the gate rejected so many rows after that one that the object is lost."""
        return bool(np.asarray(self.result.rejected)[self.last :].sum() >= LOST)

    @functools.cached_property
    def errors(self) -> FilterErrors:
        """The true errors, up to the final row unless the object is lost."""
        end = self.last if self.lost else len(self.usable) - 1
        return FilterErrors(self.orbit, self.result, self.used, end)

    @property
    def counts(self) -> np.ndarray:
        """The number of values that each row measures."""
        return np.isfinite(self.orbit.arc.values).sum(axis=1)

    @property
    def levels(self) -> Float[np.ndarray, " T"]:
        """Each row's normalised innovation squared, for each of its values."""
        return np.asarray(self.result.nis) / np.maximum(self.counts, 1)

    @property
    def nis(self) -> float:
        """The mean of `levels` over all the values that were used."""
        used = self.used
        return float(np.nansum(np.asarray(self.result.nis)[used]) / self.counts[used].sum())

    def error_ratio(self, realistic: bool) -> float:
        """Find the typical innovation over its sigma, for the worst quantity and window."""
        # What came before a restart is not in the estimate.
        restart = np.flatnonzero(self.result.restarted).max(initial=0)
        settling = min(SETTLING_STEPS, len(self.usable) // 2) if self.orbit.earlier is None else 0
        ratios = [0.0]
        for column in self._sizes(realistic)[max(restart, settling) :].T:
            sizes = column[np.isfinite(column)]
            for count in _WINDOWS if len(sizes) >= _FEWEST_VALUES else ():
                last = sizes[-int(min(count, len(sizes))) :]
                # The median ignores outliers, and the RMS does not overstate a steady error.
                ratios.append(min(np.median(last) / _NORMAL_MEDIAN, np.sqrt(np.mean(last**2))))
        return float(max(ratios))

    def _sizes(self, realistic: bool) -> Float[np.ndarray, "T m"]:
        """Divide each innovation by its own or its realistic sigma. It is NaN if it was not used.

        A row's squares are scaled to sum to its normalised innovation squared, so that an error
        across a thin direction of the covariance counts too.
        """
        std = self.orbit.arc.std
        values = np.where(self.used[:, None], np.asarray(self.result.innovation) / std, np.nan)
        variances = np.einsum("tii->ti", np.asarray(self.result.predicted_cov)) / std**2
        nis = np.asarray(self.result.nis)
        if realistic and (covs := self.errors.innovation_covs()) is not None:
            # The filter's own covariance is the wider where it allows for curvature.
            filled = np.nan_to_num(values)[..., None]
            nis = np.minimum(nis, (filled.mT @ np.linalg.solve(covs, filled)).ravel())
            variances = np.fmax(variances, np.einsum("tii->ti", covs))
        squares = values**2 / variances
        totals = np.maximum(np.nansum(squares, axis=1), np.finfo(float).tiny)
        return np.sqrt(squares / totals[:, None] * nis[:, None])


Runner = Callable[[OrbitProblem], FilterRun]
