"""Data editing: telling gross outliers from the residuals of a force model that falls short.

The worst records are peeled off one after another, as in Rosner's test, so that no outlier masks
another. Then each is let back in unless it stands out from all of these:

- its own sigma;
- the robust scatter of its kind and of its station;
- the records on either side of it.

A run of records that drifts away from the orbit, as after a manoeuvre, is let back in whole.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from dajax.astro.determination.linearisation import Linearisation, Prior, Rows
from dajax.astro.measurements.arc import Arc

_LARGEST_SHARE = 0.25
_LEAST_REDUNDANCY = 3
_FEWEST_FOR_A_SCATTER = 5
_NEIGHBOURS = 6
_SHORTEST_RUN = 3
# A run is likelier than a lone record to be the model's fault, so must be this much further out.
_RUN_MARGIN = 5.0


class Editing(NamedTuple):
    """The rows that are outliers, and those that disagree with the rest but were kept as a run."""

    rejected: Rows
    drifting: Rows


def edit(
    linear: Linearisation, prior: Prior, arc: Arc, usable: Rows, suspects: Rows, gate: float
) -> Editing:
    """Judges the `usable` rows. A good row passes with probability `gate`."""
    counts = linear.measured.sum(axis=1)
    usable, drifting = usable & (counts > 0), np.zeros_like(usable)
    if gate == 1:
        return Editing(drifting, drifting)
    dof = np.maximum(counts, 1)
    limits = chdtri(dof, 1 - gate)
    medians = chdtri(dof, 0.5)
    rejected = _peel(linear, prior, usable, suspects, limits)
    times = linear.path.times
    while rejected.any():
        # In these units a good row's size has a median of 1.
        sizes = np.sqrt(linear.deleted_residuals(usable & ~rejected, prior) / medians)
        allowed = np.sqrt(limits / medians) * _scatter(sizes, arc, usable, rejected, counts)
        cleared = rejected & (sizes <= allowed)
        if not cleared.any():
            for kind, _, rows, _ in arc.series:
                rows = rows[usable[rows]]
                for run in runs(rejected[rows], _SHORTEST_RUN):
                    gross = np.median((sizes / allowed)[rows[run]]) > _RUN_MARGIN
                    around = times[usable & ~rejected]
                    drifts = _drifts(run, times[rows], sizes[rows], around, kind.is_doppler)
                    cleared[rows[run]] = drifts or not gross
                    drifting[rows[run]] = drifts and gross
        if not cleared.any():
            break
        rejected &= ~cleared
    return Editing(rejected, drifting)


def _peel(
    linear: Linearisation, prior: Prior, usable: Rows, suspects: Rows, limits: np.ndarray
) -> Rows:
    """Takes out the worst rows until the rest pass, or as many are out as may be."""
    counts = linear.measured.sum(axis=1)[usable]
    spare = (counts.sum() - 6 - _LEAST_REDUNDANCY) // counts.max()
    most = min(int(_LARGEST_SHARE * len(counts)), spare)
    peeled = suspects & usable
    if peeled.sum() > most:
        peeled = np.zeros_like(peeled)
    while (room := most - peeled.sum()) > 0:
        used = usable & ~peeled
        excess = np.where(used, linear.deleted_residuals(used, prior) / limits, 0)
        worst = np.argsort(-excess)[: min(1 + peeled.sum() // 4, room)]
        if excess[worst[0]] <= 1:
            break
        peeled[worst[excess[worst] > 1]] = True
    return peeled


def _scatter(
    sizes: Float[np.ndarray, " rows"], arc: Arc, usable: Rows, rejected: Rows, counts: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """The typical size of the residuals like and around each rejected row, and at least 1."""

    def typical(rows: np.ndarray) -> float:
        # Once it shows the sigmas to be wrong, a median of few values is taken at its upper bound.
        median = float(np.median(sizes[rows]))
        margin = 1 + 3 / np.sqrt(counts[rows].sum())
        return median * margin if median > margin else median

    scatter = np.ones(len(sizes))
    for kind, _, rows, _ in arc.series:
        rows = rows[usable[rows]]
        if not rejected[rows].any():
            continue
        alike = np.concatenate([series.rows for series in arc.series if series.kind == kind])
        level = typical(alike[usable[alike]])
        if len(rows) >= _FEWEST_FOR_A_SCATTER:
            level = max(level, typical(rows))
        out = rows[rejected[rows]]
        kept = rows[~rejected[rows]]
        if len(kept) >= _NEIGHBOURS:
            first = np.clip(
                np.searchsorted(kept, out) - _NEIGHBOURS // 2, 0, len(kept) - _NEIGHBOURS
            )
            around = sizes[kept[first[:, None] + np.arange(_NEIGHBOURS)]]
            level = np.maximum(level, np.sqrt(np.mean(around**2, axis=1)) / 2)
        scatter[out] = np.maximum(scatter[out], level)
    return scatter


def runs(flags: Rows, shortest: int = 1) -> list[np.ndarray]:
    """The indices of each stretch of consecutive flags."""
    flagged = np.flatnonzero(flags)
    stretches = np.split(flagged, np.flatnonzero(np.diff(flagged) > 1) + 1)
    return [run for run in stretches if len(run) >= shortest]


def _drifts(
    run: np.ndarray, times: np.ndarray, sizes: np.ndarray, accepted: np.ndarray, may_jump: bool
) -> bool:
    """Whether a force could explain a run: an orbit's error grows from nothing, and never jumps.

    A range rate does jump at an impulse. Where gaps hide how a run began, it is an outlier only if
    there are `accepted` times both before and after it.
    """
    seen = False
    for edge, outside in ((run[:3], run[0] - 1), (run[:-4:-1], run[-1] + 1)):
        if may_jump or not 0 <= outside < len(times):
            continue
        gap = abs(times[edge[0]] - times[outside])
        span = abs(times[edge[2]] - times[edge[0]])
        if gap > 3 * span:
            continue
        seen = True
        (first, second, third) = sizes[edge]
        if not (first < second < third and first * span < 3 * gap * (third - first)):
            return False
    return seen or not (accepted.min() < times[run[0]] and times[run[-1]] < accepted.max())
