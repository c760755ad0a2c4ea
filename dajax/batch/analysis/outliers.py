"""Data editing: telling gross outliers from the residuals of a model that falls short.

The worst rows are taken out one after another, so that no outlier masks another: see Rosner,
"Percentage Points for a Generalized ESD Many-Outlier Procedure" (1983). Then each is let back in
unless it stands out from all of these:

- its own noise;
- the robust scatter of the same quantity, both in all rows and in its own group;
- the rows on either side of it.

A run of rows that drifts away from the fit, as after a change in the dynamics, is let back in
whole.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.special import chdtri

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_scalar
from dajax._base.types import ScalarLike
from dajax.batch.analysis.linearization import Linearization
from dajax.batch.inputs import require_gaussian_noise
from dajax.batch.program import require_untraced

RowMask = Bool[np.ndarray, " T"]

# At most this share of the rows is rejected, and this many more values than unknowns are kept.
_LARGEST_SHARE = 0.25
_LEAST_REDUNDANCY = 3
_FEWEST_FOR_A_SCATTER = 5
_NEIGHBOURS = 6
_SHORTEST_RUN = 3
# A run is likelier than a lone row to be the model's fault, so it must be this much further out.
_RUN_MARGIN = 5.0


class OutlierGate:
    """The `gate` of a fit, for data that come from several sources.

    Args:
        probability: The probability that a good row is kept, such as 0.9999.
        groups: A label for each row, such as the name of its instrument, `[T]`. A row is compared
            with its neighbours in its own group. By default all rows are in one group.
        may_jump: The indices of the measured quantities in which a fault of the model can show as
            a jump, as an impulse does in a velocity. In the others it must grow from nothing.
    """

    def __init__(
        self,
        probability: ScalarLike,
        groups: ArrayLike | Sequence[str] | None = None,
        may_jump: Sequence[int] = (),
    ) -> None:
        require_untraced(probability)
        self.probability = float(as_scalar(probability, "gate"))
        if not 0 < self.probability <= 1:
            raise InputError(f"`gate` must be a probability, such as 0.9999, not {probability}.")
        self.groups = None if groups is None else np.asarray(groups)
        self.may_jump = np.atleast_1d(may_jump)


class Outliers(NamedTuple):
    """The rows that disagree with the rest.

    Attributes:
        rejected: The gross outliers, `[T]`.
        drifting: The rows that were kept because they drift away together, `[T]`.
    """

    rejected: RowMask
    drifting: RowMask


class _QuantitySeries(NamedTuple):
    """The rows of one group that measure one quantity, and those of all groups that do."""

    rows: Int[np.ndarray, " k"]
    alike: Int[np.ndarray, " j"]
    may_jump: bool


def find_outliers(
    linear: Linearization, gate: ScalarLike | OutlierGate, suspects: RowMask | None = None
) -> Outliers:
    """Find the gross outliers of a linearised problem. A fit with a `gate` does this at each round.

    Args:
        linear: The result of `linearize`.
        gate: The probability that a good row is kept, or an `OutlierGate`.
        suspects: The rows to take out first, such as the outliers of the last round, `[T]`.

    Returns:
        The masks `rejected` and `drifting`.
    """
    gate = gate if isinstance(gate, OutlierGate) else OutlierGate(gate)
    require_gaussian_noise(linear.model, "`gate`")
    every_series = list(_series(linear.measured, gate))
    counts = linear.measured.sum(axis=1)
    usable = counts > 0
    drifting = np.zeros_like(usable)
    if gate.probability == 1 or not usable.any():
        return Outliers(drifting, drifting)
    limits = chdtri(np.maximum(counts, 1), 1 - gate.probability)
    medians = chdtri(np.maximum(counts, 1), 0.5)
    rejected = _peel(linear, usable & (False if suspects is None else suspects), limits)
    while rejected.any():
        # In these units a good row's size has a median of 1.
        sizes = np.sqrt(linear.deleted_residuals(~rejected) / medians)
        allowed = np.sqrt(limits / medians) * _scatter(sizes, every_series, rejected, counts)
        cleared = rejected & (sizes <= allowed)
        if not cleared.any():
            # Only rows that stand out are left. Of those, a run may still be the model's fault.
            accepted = linear.times[usable & ~rejected]
            for rows, _, may_jump in every_series:
                for run in runs(rejected[rows], _SHORTEST_RUN):
                    gross = np.median((sizes / allowed)[rows[run]]) > _RUN_MARGIN
                    drifts = _drifts(run, linear.times[rows], sizes[rows], accepted, may_jump)
                    cleared[rows[run]] |= drifts or not gross
                    drifting[rows[run]] |= drifts and gross
        if not cleared.any():
            break
        rejected &= ~cleared
    return Outliers(rejected, drifting)


def runs(flags: RowMask, shortest: int = 1) -> list[np.ndarray]:
    """The indices of each stretch of at least `shortest` consecutive flags."""
    flagged = np.flatnonzero(flags)
    stretches = np.split(flagged, np.flatnonzero(np.diff(flagged) > 1) + 1)
    return [run for run in stretches if len(run) >= shortest]


def _series(measured: Bool[np.ndarray, "T m"], gate: OutlierGate) -> Iterator[_QuantitySeries]:
    """Sort the rows by quantity and by group."""
    count, size = measured.shape
    groups = np.zeros(count) if gate.groups is None else gate.groups
    if groups.shape != (count,):
        raise InputError(f"`groups` must label each of {count} rows, but has shape {groups.shape}.")
    if not np.isin(gate.may_jump, np.arange(size)).all():
        raise InputError(f"`may_jump` must hold indices from 0 to {size - 1}, not {gate.may_jump}.")
    _, numbers = np.unique(groups.astype(str), return_inverse=True)
    for column in range(size):
        alike = np.flatnonzero(measured[:, column])
        for number in np.unique(numbers[alike]):
            yield _QuantitySeries(alike[numbers[alike] == number], alike, column in gate.may_jump)


def _peel(linear: Linearization, suspects: RowMask, limits: Float[np.ndarray, " T"]) -> RowMask:
    """Take out the worst rows, until the rest pass their limits or no more may be taken out."""
    counts = linear.measured.sum(axis=1)
    # The trace of the hat matrix is the number of unknowns that the data have to determine.
    unknowns = round(np.sum((linear.jacobian @ linear.solve().factor) ** 2))
    spare = (counts.sum() - unknowns - _LEAST_REDUNDANCY) // counts.max()
    most = min(int(_LARGEST_SHARE * np.count_nonzero(counts)), spare)
    peeled = suspects if suspects.sum() <= most else np.zeros_like(suspects)
    while peeled.sum() < most:
        excess = np.where(peeled, 0.0, linear.deleted_residuals(~peeled) / limits)
        # The batches grow, so that many outliers need few factorisations.
        batch = min(1 + peeled.sum() // 4, most - peeled.sum())
        worst = np.argsort(-excess)[:batch]
        if excess[worst[0]] <= 1:
            break
        peeled[worst[excess[worst] > 1]] = True
    return peeled


def _scatter(
    sizes: Float[np.ndarray, " T"],
    every_series: list[_QuantitySeries],
    rejected: RowMask,
    counts: Int[np.ndarray, " T"],
) -> Float[np.ndarray, " T"]:
    """The typical size of the residuals like and around each rejected row, and at least 1."""

    def typical(rows: np.ndarray) -> float:
        # A median of few values is uncertain. If it shows that the noise is understated, it is
        # taken at its upper bound.
        median = float(np.median(sizes[rows]))
        margin = 1 + 3 / np.sqrt(counts[rows].sum())
        return median * margin if median > margin else median

    scatter = np.ones(len(sizes))
    for rows, alike, _ in every_series:
        out = rows[rejected[rows]]
        kept = rows[~rejected[rows]]
        if not len(out):
            continue
        level = typical(alike)
        if len(rows) >= _FEWEST_FOR_A_SCATTER:
            level = max(level, typical(rows))
        if len(kept) >= _NEIGHBOURS:
            # The neighbours are the nearest kept rows, half on each side where there are enough.
            first = np.searchsorted(kept, out) - _NEIGHBOURS // 2
            first = np.clip(first, 0, len(kept) - _NEIGHBOURS)
            around = sizes[kept[first[:, None] + np.arange(_NEIGHBOURS)]]
            level = np.maximum(level, np.sqrt(np.mean(around**2, axis=1)) / 2)
        scatter[out] = np.maximum(scatter[out], level)
    return scatter


def _drifts(
    run: np.ndarray, times: np.ndarray, sizes: np.ndarray, accepted: np.ndarray, may_jump: bool
) -> bool:
    """Whether a fault of the dynamics could explain a run, whose errors then grow from nothing.

    `run` indexes the `times` and `sizes` of one series. Where gaps or `may_jump` hide how the run
    began, it counts as outliers only if there are `accepted` times both before and after it.
    """
    seen = False
    # Each edge is the three rows at one end of the run, from the outside inwards.
    for edge, outside in ((run[:3], run[0] - 1), (run[:-4:-1], run[-1] + 1)):
        if may_jump or not 0 <= outside < len(times):
            continue
        gap = abs(times[edge[0]] - times[outside])
        span = abs(times[edge[2]] - times[edge[0]])
        if gap > 3 * span:
            continue
        seen = True
        # The errors must grow inwards, at a rate that could have built up the first over the gap.
        first, second, third = sizes[edge]
        if not (first < second < third and first * span < 3 * gap * (third - first)):
            return False
    return seen or not (accepted.min() < times[run[0]] and times[run[-1]] < accepted.max())
