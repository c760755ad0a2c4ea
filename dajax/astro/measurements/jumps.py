"""Finding where an ephemeris jumps, as it does where two solutions of an orbit were joined.

Around each gap between rows, a polynomial is fitted with a step and a kink at the gap. A jump is a
step that stands far out of what that fit leaves, and that no burn within the gap could make.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from dajax._base.errors import Note
from dajax.astro.geometry.twobody import dot, norm, unit
from dajax.astro.time.epoch import Epoch

# The number of rows on each side of a gap that are fitted, and the degree of the polynomial.
_SIDE = 7
_DEGREE = 7
# A jump must exceed the first in metres, and the second in standard errors.
_SMALLEST = 1.0
_SIGNIFICANT = 100.0
_MOST_LISTED = 5
_BATCH = 20_000


def find_jumps(
    times: Float[np.ndarray, " rows"], positions: Float[np.ndarray, "rows 3"]
) -> list[tuple[int, float]]:
    """List the row before each jump and its length in metres. `times` must not decrease."""
    kept = np.flatnonzero(np.isfinite(positions).all(axis=1))
    times = times[kept]
    positions = positions[kept]
    gaps = np.arange(_SIDE - 1, len(times) - _SIDE)
    found = []
    for start in range(0, len(gaps), _BATCH):
        rows = gaps[start : start + _BATCH]
        window = rows[:, None] + np.arange(1 - _SIDE, _SIDE + 1)
        with np.errstate(all="ignore"):
            sizes = _steps(times[window], positions[window] - positions[rows, None])
        found += [(int(kept[rows[i]]), float(sizes[i])) for i in np.flatnonzero(sizes)]
    return found


def _steps(
    times: Float[np.ndarray, "gaps rows"], positions: Float[np.ndarray, "gaps rows 3"]
) -> Float[np.ndarray, " gaps"]:
    """Measure the jump in the middle of each window, or return zero if it is not significant."""
    # The time `s` is zero in the middle of the gap, and is scaled to lie between -1 and 1.
    s = times - times[:, _SIDE - 1 : _SIDE + 1].mean(axis=1, keepdims=True)
    s /= np.maximum(np.abs(s).max(axis=1, keepdims=True), 1e-9)
    after = np.broadcast_to(np.arange(2 * _SIDE) >= _SIDE, s.shape)
    design = np.dstack([np.polynomial.chebyshev.chebvander(s, _DEGREE), s * after, after])
    q, r = np.linalg.qr(design)
    projected = q.mT @ positions
    left = positions - q @ projected
    scatter = np.sqrt(np.sum(left**2, axis=(1, 2)) / (2 * _SIDE - design.shape[-1]))
    # The step and the kink are the last two coefficients, found by back substitution.
    step = projected[:, -1] / r[:, -1, -1:]
    kink = (projected[:, -2] - r[:, -2, -1:] * step) / r[:, -2, -2:-1]
    # A burn at either end of the gap looks like a step along its own direction.
    reach = 1.05 * norm(kink) * s[:, _SIDE]
    along = np.nan_to_num(unit(kink))
    unexplained = norm(step - along * np.clip(dot(step, along), -reach, reach)[:, None])
    # This is the standard error of the step, with a scatter of at least a millimetre.
    error = np.maximum(scatter, 1e-3) / np.abs(r[:, -1, -1])
    return np.where(unexplained > np.maximum(_SIGNIFICANT * error, _SMALLEST), norm(step), 0.0)


def on_jumps(what: str, epochs: Epoch, positions: Float[np.ndarray, "rows 3"]) -> Iterator[Note]:
    """Note the jumps in the positions that `what` names, the largest first."""
    jumps = sorted(find_jumps(epochs - epochs[0], positions), key=lambda jump: -jump[1])
    listed = [
        (f"{size / 1e3:.3g} km" if size >= 1e3 else f"{size:.3g} m")
        + f" just after {epochs[row].iso(digits=0)} UTC"
        for row, size in jumps[:_MOST_LISTED]
    ]
    if more := jumps[_MOST_LISTED:]:
        listed.append(f"{len(more)} smaller ones")
    if listed:
        yield Note(
            f"{what} jump, as where two solutions are joined: {'; '.join(listed)}. No orbit passes "
            "through a jump, so choose an arc on one side with `start` and `hours`",
            "position_jump",
        )
