"""Finding a burn that nobody announced, from a filter's run: a generalised likelihood ratio test.

Where the innovations rise, the records around are compared with the orbit that coasts on from just
before. With e their residuals and S their covariance under no burn, a burn at the time t adds
`G(t) delta_v` to them. Its likeliest time and size minimise

    (e - G(t) delta_v)' inv(S) (e - G(t) delta_v)

It counts only if that is far below `e' inv(S) e`, and leaves no more than noise. See Willsky and
Jones, "A generalized likelihood ratio approach to the detection and estimation of jumps in linear
systems" (1976).

Forces that the model lacks raise the innovations too, and over a few records a burn can mimic them.
So the burn must also be likelier than a white acceleration over the whole window, of any strength.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtri

from dajax._base.programs.compiling import compiled
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.propagation import OrbitPath
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.geometry.local import orbit_axes
from dajax.batch.analysis.outliers import RowMask
from dajax.filters import FilterResult
from dajax.model import Model

_FALSE_ALARM = 1e-6
_POOLED = 6
_MOST_ALARMS = 8
# Rows: for the filter to settle, to look back from an alarm, and to look ahead, longest first.
_SETTLING = 4
_BEFORE = 10
_AFTER = (30, 12, 6, 3)
# A small burn among dense records shows late, so windows are also made of every so many rows.
_STRIDES = (1, 8, 64)
_MOST_OUTLIERS = 2
_FEWEST_ROWS = 3
_FEWEST_VALUES = 7
# In chi-square, what a burn must explain. A large one may leave this share, for its nonlinearity.
_DECISIVE = 60.0
_NONLINEAR = 1e-4
# Twice the logarithm of the Bayes factor by which it must beat a white acceleration, and more for
# each tenfold that the filter is overconfident: its missing forces are then far from white.
_EVIDENCE = 6.0
_MORE_EVIDENCE = 10.0
_TIMES = 96
_WIDER = 5.0


class BurnProfile(NamedTuple):
    """The likeliest change of velocity at each of some times, and the chance of each."""

    times: Float[np.ndarray, " times"]
    delta_v: Float[np.ndarray, "times 3"]
    weights: Float[np.ndarray, " times"]


class CandidateBurn(NamedTuple):
    """A burn that would explain the `rows` after it.

    Attributes:
        manoeuvre: The burn, with sigmas so wide that a filter can estimate it again.
        level: The filter's usual normalised innovation squared, for each value.
        profile: The other burns that explain them about as well.
        evidence: Twice the logarithm of its Bayes factor over a white acceleration.
    """

    manoeuvre: Manoeuvre
    rows: Int[np.ndarray, " rows"]
    level: float
    profile: BurnProfile
    evidence: float


def candidate_burns(
    orbit: OrbitProblem, result: FilterResult, usable: RowMask, first: int
) -> Iterator[CandidateBurn]:
    """Find burns that would explain a rise of the innovations, from the row `first` on."""
    counts = np.isfinite(orbit.arc.values).sum(axis=1)
    nis = np.asarray(result.nis)
    rows = np.flatnonzero(usable & (counts > 0))
    counts = counts[rows]
    nis = nis[rows]
    # An alarm is a row whose innovation, alone or summed with the last few, is too large.
    pooled = [np.convolve(x, np.ones(_POOLED))[: len(rows)] for x in (nis, counts)]
    excess = np.fmax(
        nis / chdtri(counts, _FALSE_ALARM), pooled[0] / chdtri(pooled[1], _FALSE_ALARM)
    )
    earliest = int(np.searchsorted(rows, first))
    resume = max(earliest + 1, _SETTLING)
    tries = 0
    for alarm in np.flatnonzero(excess > 1):
        if alarm < resume or tries == _MOST_ALARMS:
            continue
        # The usual level comes from the lower quartile, which the rows since a burn hardly move.
        level = max(float(np.nanquantile(nis[:alarm] / chdtri(counts[:alarm], 0.75), 0.25)), 1.0)
        if excess[alarm] <= level:
            continue
        resume = alarm + _POOLED * 2**tries
        tries = tries + 1
        found = [
            _SearchWindow(orbit, result, rows[np.r_[before, after]]).search(len(before) - 1, level)
            for before, after in _windows(int(alarm), max(earliest, 1), len(rows))
        ]
        if any(found):
            yield max(filter(None, found), key=lambda burn: burn.evidence)


def _windows(alarm: int, first: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows before an alarm and those from it on, at each stride that is possible."""
    for stride in _STRIDES:
        start = max(alarm - stride * _BEFORE, first)
        end = min(alarm + stride * _AFTER[0], stop)
        before = np.linspace(start, alarm - 1, _BEFORE).astype(int)
        yield np.unique(before), np.unique(np.linspace(alarm, end - 1, _AFTER[0]).astype(int))
        if (start, end) == (first, stop):
            return


@compiled("the sensor's partial derivatives")
def _sensor_partials(
    model: Model, times: Float[np.ndarray, " T"], states: Float[np.ndarray, "T n"], context: PyTree
) -> Float[Array, "T m n"]:
    """Differentiate each row's predicted measurement with respect to that row's state."""
    return jax.vmap(jax.jacfwd(model.observe, argnums=1))(times, states, context)


class _ImpulseFits(NamedTuple):
    """The best burn at each of some times, in units of the residuals' own covariance.

    `worst` is the row that fits the best of them least, and has `worst_share` of what is left.
    """

    left: Float[np.ndarray, " times"]
    delta_v: Float[np.ndarray, "times 3"]
    total: float
    worst: int
    worst_share: float


class _SearchWindow:
    """The records of `rows[1:]`, linearised about the unpowered orbit from `rows[0]`."""

    def __init__(self, orbit: OrbitProblem, result: FilterResult, rows: np.ndarray) -> None:
        anchor = int(rows[0])
        rows = rows[1:]
        times = np.asarray(result.times)
        states = np.array(result.mean)
        self.orbit = orbit
        self.rows = rows
        self.times = times[rows]
        self.state = states[anchor].copy()
        self.t0 = float(times[anchor])
        self.path = self._coast(self.times, np.asarray(result.cov[anchor]))
        states[:] = states[anchor]
        states[rows] = self.path.means
        # Every row is evaluated, so that windows of any length share the compiled programs.
        std = orbit.arc.std[rows]
        residuals = orbit.differences(states)[rows] / std
        partials = _sensor_partials(orbit.model, times, states, orbit.observations.context)
        partials = np.asarray(partials)[rows] / std[..., None]
        self.measured = np.isfinite(orbit.arc.values[rows])
        # From here on the measured values form one vector, and `owner` gives the row of each.
        self.owner = np.nonzero(self.measured)[0]
        self.residuals = residuals[self.measured]
        self.partials = (partials @ self.path.transitions)[self.measured]
        # Mapped back to the anchor, two rows share the covariance of the earlier one.
        reached = np.isfinite(self.path.transitions)
        back = np.linalg.inv(np.where(reached, self.path.transitions, np.eye(states.shape[1])))
        covs = (back @ self.path.covs @ back.mT)[self.owner]
        spread = np.einsum("vij,vj->vi", covs, self.partials)
        lower = np.tril(self.partials @ spread.T)
        self.cov = lower + np.tril(lower, -1).T + np.eye(len(lower))

    def search(self, alarm: int, level: float) -> CandidateBurn | None:
        """Search for a burn before the row `alarm`, in the longest window that one explains."""
        times = np.linspace(self.t0, self.times[alarm], _TIMES + 1)[1:]
        if not np.isfinite(self.cov).all() or times[0] == times[-1]:
            return None
        coarse = self._coast(times)
        nonlinear = None
        # Try ever shorter windows, and in each leave out up to `_MOST_OUTLIERS` of the worst rows.
        for end in sorted({min(alarm + ahead, len(self.rows)) for ahead in _AFTER}, reverse=True):
            kept = np.arange(len(self.rows)) < end
            for _ in range(_MOST_OUTLIERS + 1):
                try:
                    fine, trial = self._refined(coarse, kept)
                except np.linalg.LinAlgError:
                    return None
                best = int(trial.left.argmin())
                left = trial.left[best]
                after = kept & (self.times > fine.times[best])
                if trial.total - left < _DECISIVE * level:
                    break
                if after.sum() < _FEWEST_ROWS or self.measured[after].sum() < _FEWEST_VALUES:
                    break
                if left < level * chdtri(self.measured[kept].sum() - 4, 1e-4):
                    return self._candidate(coarse, fine, trial, kept, level, level)
                if left < _NONLINEAR * trial.total and (not nonlinear or left < nonlinear[-1]):
                    nonlinear = coarse, fine, trial, kept, level, left
                if trial.worst_share < 1 / (_MOST_OUTLIERS + 1):
                    break
                kept = kept & (np.arange(len(kept)) != trial.worst)
        return nonlinear and self._candidate(*nonlinear)

    def _coast(self, times: np.ndarray, cov: np.ndarray | None = None) -> OrbitPath:
        """Propagate the first estimate, with no new burn."""
        return self.orbit.predictor.path(self.state, self.t0, times, cov)

    def _effects(self, at: OrbitPath) -> Float[np.ndarray, "times values 6"]:
        """Compute each value's partials in an RTN change of the state at each time of `at`."""
        axes = orbit_axes(at.means).mT
        back = np.linalg.inv(at.transitions)
        later = self.times[self.owner][None, :, None] >= at.times[:, None, None]
        return later * (self.partials @ np.dstack([back[..., :3] @ axes, back[..., 3:6] @ axes]))

    def _whitener(self, kept: RowMask) -> Float[np.ndarray, "kept values"]:
        """Compute the matrix that selects the `kept` rows' values and decorrelates them."""
        chosen = kept[self.owner]
        factor = cholesky(self.cov[np.ix_(chosen, chosen)], lower=True)
        return solve_triangular(factor, np.eye(len(chosen))[chosen], lower=True)

    def _try(self, at: OrbitPath, kept: RowMask) -> _ImpulseFits:
        """Fit an impulse at each time of `at` by linear least squares."""
        whitener = self._whitener(kept)
        errors = whitener @ self.residuals
        effects = whitener @ self._effects(at)[..., 3:]
        delta_v = np.linalg.pinv(effects) @ errors
        rest = errors - np.einsum("tvi,ti->tv", effects, delta_v)
        left = np.sum(rest**2, axis=1)
        # What leaving out each value would gain.
        gains = (rest[left.argmin()] @ whitener) ** 2 / np.maximum(np.sum(whitener**2, 0), 1e-300)
        gains = np.bincount(self.owner, gains)
        share = float(gains.max() / max(left.min(), 1e-300))
        return _ImpulseFits(left, delta_v, float(errors @ errors), int(gains.argmax()), share)

    def _as_white_noise(self, kept: RowMask, level: float) -> float:
        """Compute minus twice the log-likelihood under the likeliest white acceleration."""
        whitener = self._whitener(kept)
        times = np.linspace(self.t0, self.times[kept][-1], _TIMES, endpoint=False)
        kicks = np.hstack([*whitener @ self._effects(self._coast(times))[..., 3:]])
        modes, sizes, _ = np.linalg.svd(kicks)
        squares = (modes.T @ whitener @ self.residuals) ** 2 / level
        variances = np.pad(sizes / sizes[0], (0, len(squares) - len(sizes))) ** 2
        spreads = 1 + np.geomspace(1e-2, 1e24, 105)[:, None] * variances
        return float(np.sum(squares / spreads + np.log(spreads), axis=1).min())

    def _refined(self, at: OrbitPath, kept: RowMask) -> tuple[OrbitPath, _ImpulseFits]:
        """Narrow the grid of times twice around the best burn."""
        trial = self._try(at, kept)
        for _ in range(2):
            best = at.times[trial.left.argmin()]
            step = at.times[1] - at.times[0]
            at = self._coast(np.linspace(max(best - step, self.t0 + step / 32), best + step, 32))
            trial = self._try(at, kept)
        return at, trial

    def _candidate(
        self,
        coarse: OrbitPath,
        fine: OrbitPath,
        trial: _ImpulseFits,
        kept: RowMask,
        level: float,
        scale: float,
    ) -> CandidateBurn | None:
        """Accept the best burn if it beats white noise. `scale` is one sigma's chi-square."""
        best = int(trial.left.argmin())
        time = float(fine.times[best])
        delta_v = trial.delta_v[best]
        effects = self._whitener(kept) @ self._effects(fine)[best]
        partials = np.column_stack([effects[:, 3:], -effects[:, :3] @ delta_v])
        # The Occam factor, for a burn of about this size at any time in the window.
        ranges = np.r_[np.full(3, np.linalg.norm(delta_v)), np.ptp(coarse.times) / 4]
        sizes = np.linalg.svd(partials * ranges, compute_uv=False)
        as_burn = trial.left[best] / scale + np.log1p(sizes**2 / scale).sum() + 1
        evidence = self._as_white_noise(kept, scale) - as_burn
        if not evidence > _EVIDENCE + _MORE_EVIDENCE * np.log10(level):
            return None
        std = _WIDER * np.sqrt(scale) * np.linalg.norm(np.linalg.pinv(partials), axis=1)
        profile = self._profile(coarse, time, trial.left[best], kept, scale)
        burn = Manoeuvre(self.orbit.epoch + time, delta_v, std=std[:3], time_std=float(std[3]))
        return CandidateBurn(
            burn, self.rows[kept & (self.times > time)], level, profile, float(evidence)
        )

    def _profile(
        self, coarse: OrbitPath, time: float, least: float, kept: RowMask, scale: float
    ) -> BurnProfile:
        """Compute the profile likelihood of the burn's time, over the times that fit well."""
        step = coarse.times[1] - coarse.times[0]
        allowed = np.r_[time, coarse.times[self._try(coarse, kept).left < least + 16 * scale]]
        first = max(allowed.min() - step, self.t0 + step / 32)
        at = self._coast(np.linspace(first, allowed.max() + step, _TIMES))
        left, delta_v, *_ = self._try(at, kept)
        weights = np.exp((left.min() - left) / (2 * scale))
        return BurnProfile(at.times, delta_v, weights / weights.sum())
