"""The test of a result against its own data, which every filter, smoother and fit goes through.

Each innovation of a filter, or residual of a fit, is divided by the standard deviation that the
estimator claims for it. The error ratio of a window of these normalised errors z is

    min(median(|z|) / 0.6745, sqrt(mean(z ** 2))).

Both terms are 1 if the claim is right. The first ignores outliers and heavy tails, and the second
does not overstate a constant bias. A result is inconsistent if the ratio is above 3.6 in some
window of some measured quantity, and a sign test shows that this is no accident. The test allows
that a quarter of the errors are large, as they are if the noise is understated twofold or is
Cauchy's. It only counts, so a run costs no sorting until its ratio is asked for.

A result is also inconsistent if it has a short streak of very large errors, as `streaks` describes.

For tests of innovations see Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to
Tracking and Navigation".
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import NumericalError, Status, status_if
from dajax._base.inputs.checks import array_library, known, traced
from dajax._base.inputs.samplers import in_numpyro_model
from dajax._base.results.labels import labels_of
from dajax.filters.safeguards.streaks import (
    SHORTEST_STREAK,
    Streaks,
    Where,
    extended,
    persists,
    worst_streak,
)
from dajax.model.padding import scan_rows
from dajax.spaces.names import innovation_names

_MOST_RATIO = 3.6
_NORMAL_MEDIAN = 0.6745  # the median of |z| for a standard normal z
_LARGE = _MOST_RATIO * _NORMAL_MEDIAN
# The sign test: the share of large errors that is allowed, and the level in standard deviations.
_ALLOWED_SHARE = 0.25
_SIGNIFICANCE = 4.5
# An error of this many times the mean size in its window is an outlier.
_OUTLIER = 7.0
# A filter is on track after this many errors in a row that are not large, or fewer in a short
# record.
_ON_TRACK_ERRORS = 10
# The number of errors in the longest window that counts back from the last.
LONGEST_WINDOW = 256
# The sum in `suspicion_after` that a streak reaches. The sign test needs a higher one.
SUSPECT = SHORTEST_STREAK


class Window(NamedTuple):
    """A range of one quantity's measurements.

    Attributes:
        start: The start of the range, as a share of the measurements.
        end: The end of the range, likewise.
        last: The range is cut to at most this many of the last measurements.
        tolerance: The factor by which an error must exceed the usual threshold to count as large.
    """

    start: float = 0.0
    end: float = 1.0
    last: float = np.inf
    tolerance: float = 1.0


WHOLE = (Window(),)
# A false minimum may fit most of a record, as it does once a signal has died away.
QUARTERS = (*WHOLE, *(Window(k / 4, (k + 1) / 4) for k in range(4)))
# A filter may be lost for a long while, or only at the end. One outlier disturbs it for some rows
# too, so the shortest windows are lenient.
_FILTER_WINDOWS = (
    *WHOLE,
    *(Window(k / 4, (k + 2) / 4) for k in range(3)),
    Window(last=LONGEST_WINDOW),
    Window(last=64),
    Window(last=32, tolerance=1.5),
    Window(last=16, tolerance=3.0),
)


class Errors(eqx.Module):
    """The normalised errors of a result, and the tests to apply to them.

    Attributes:
        sizes: The size of each normalised error, or NaN where it does not count.
        rejected: The rows that a gate left out.
        windows: The windows to test. The first is the whole record.
        pooled: Whether to test all the quantities together too, as a fit to few rows needs.
        streaks: Where a streak of very large errors counts.
    """

    sizes: Float[Array, "T m"]
    rejected: Bool[Array, " T"]
    windows: tuple[Window, ...] = eqx.field(static=True)
    pooled: bool = eqx.field(static=True)
    streaks: Where = eqx.field(static=True)


def innovation_sizes(
    residual: Float[Array, " m"], variances: Float[Array, " m"], nis: Float[Array, ""] | None
) -> Float[Array, " m"]:
    """The sizes of one row's normalised innovations. `residual` is NaN where nothing was measured.

    They are scaled so that their squares sum to `nis`, if that is given. An error that shows only
    in a combination of strongly correlated quantities then counts too.
    """
    residual, variances, nis = lax.stop_gradient((residual, variances, nis))
    measured = ~jnp.isnan(residual)
    squares = jnp.where(measured & (variances > 0), residual**2 / variances, 0.0)
    if nis is not None:
        total = squares.sum()
        usable = (total > 0) & jnp.isfinite(total)
        squares = nis * jnp.where(usable, squares / total, 1 / measured.sum())
    return jnp.where(measured, jnp.sqrt(squares), jnp.nan)


def filter_errors(sizes: Float[Array, "T m"], rejected: Bool[Array, " T"]) -> Errors:
    """Select the normalised innovations by which a filter is tested.

    The innovations before it first got on track are left out, and so are the rejected rows before
    it was last on track. Rows that were rejected since then count, because a lost filter rejects
    good data.
    """
    sizes = lax.stop_gradient(sizes)
    enough = jnp.clip(_count(sizes) // 4, 3, _ON_TRACK_ERRORS)

    def step(carry: tuple[Array, ...], row: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        total, peak, peak_row, start, streak, on_track = carry
        index, size = row
        measured = ~jnp.isnan(size)
        # This cumulative sum rises while the errors are large, and falls by about `_LARGE**2 - 1` a
        # row on track. The transient ends at the peak from which it first falls by `enough` such
        # rows.
        total += jnp.where(measured, jnp.minimum(size, 2 * _LARGE) ** 2 - _LARGE**2, 0.0)
        peak_row = jnp.where(total > peak, index, peak_row)
        peak = jnp.maximum(peak, total)
        settles = (start < 0) & (peak - total >= enough * (_LARGE**2 - 1))
        start = jnp.where(settles, peak_row, start)
        streak = jnp.where(size > _LARGE, 0, streak + measured)
        on_track = jnp.where(streak >= enough, index, on_track)
        return (total, peak, peak_row, start, streak, on_track), None

    zero = jnp.zeros(sizes.shape[1])
    rows = jnp.arange(len(sizes), dtype=float)
    first = (zero, zero, zero, zero - 1, zero, zero - 1)
    (*_, start, _, on_track), _ = scan_rows(step, first, (rows, sizes), None)
    settling = rows[:, None] < start[None]
    outlier = rejected[:, None] & (rows[:, None] <= on_track[None])
    sizes = jnp.where(settling | outlier, jnp.nan, sizes)
    return Errors(sizes, rejected, _FILTER_WINDOWS, pooled=False, streaks="at the end")


def consistency_status(errors: Errors) -> Int[Array, ""]:
    """`Status.INCONSISTENT` if the errors contradict the result, and otherwise OK."""
    found = jnp.bool_(False)
    for sizes, windows in _groups(errors, errors.sizes):
        found |= _contradicts(*_running_sums(sizes, windows), jnp).any()
    if errors.streaks != "nowhere":
        found |= persists(*_running_streaks(errors), errors.streaks, jnp).any()
    return status_if(found, Status.INCONSISTENT)


def suspicion_after(
    before: Float[Array, " m"], sizes: Float[Array, " m"], rejected: Bool[Array, ""]
) -> Float[Array, " m"]:
    """A cumulative sum that shows cheaply whether the latest errors can be inconsistent.

    It gains 1 for a large error, and loses 1/3 for any other that is sure to count. So it is at
    least `SUSPECT` if a window or a streak that ends here contradicts the result.
    """
    change = jnp.where(sizes > _LARGE, 1.0, jnp.where(rejected | jnp.isnan(sizes), 0.0, -1 / 3))
    return jnp.clip(before + change, 0.0, LONGEST_WINDOW / 3)


def error_ratio(errors: Errors | None) -> Float[ArrayLike, "*runs"]:
    """The ratio of the worst window that contradicts a result, or else of the worst quantity."""
    if errors is None:
        return np.nan
    # On the host NumPy does this at once, where JAX would compile it for each number of rows.
    xp = array_library(errors)

    def of_run(sizes: Any, rejected: Any) -> Any:
        return _worst_window(errors, sizes, rejected, xp).ratio

    of_runs = xp.vectorize(of_run, signature="(t,m),(t)->()")
    return of_runs(xp.asarray(errors.sizes), xp.asarray(errors.rejected))[()]


def raise_if_inconsistent(result: Any, what: str, errors: str, advice: str) -> None:
    """Raise an error that holds `result`, unless that is consistent, traced or a sampler's draw.

    Args:
        result: The result of a filter, a smoother or a fit.
        what: The estimator, as the subject of a sentence.
        errors: The name of its errors, such as "innovations".
        advice: A sentence on what the user can try.
    """
    if traced(result) or known(result.status) != Status.INCONSISTENT or in_numpyro_model():
        return
    sizes = np.asarray(result._errors.sizes)
    worst = _worst_window(result._errors, sizes, np.asarray(result._errors.rejected), np)
    rows, columns = np.nonzero(worst.inside.reshape(sizes.shape))
    labels = labels_of(result)
    name = innovation_names(labels, sizes.shape[1])[columns[0]]
    subject = f"the {errors} of {name}" if (columns == columns[0]).all() else f"the {errors}"
    span = " to ".join(f"{row} ({labels.time(result.times, row)})" for row in rows[[0, -1]])
    raise NumericalError(
        f"{what} is inconsistent with its data: over rows {span}, {subject} are typically "
        f"{worst.ratio:.3g} times as large as it claims. {advice}",
        Status.INCONSISTENT,
        result,
        advice="The result is this error's `result`; pass throw=False to get it with a status.",
    )


class _SignTest(NamedTuple):
    """The sign test of each of W windows of each column of `sizes`."""

    sizes: Float[Array, "T m"]
    inside: Bool[Array, "W T m"]
    contradicts: Bool[Array, "W m"]


class _WorstWindow(NamedTuple):
    """A window's error ratio, and a flat mask of the errors that are in it."""

    ratio: Float[Array, ""]
    inside: Bool[Array, " T*m"]


class _WindowSums(NamedTuple):
    """Sums over each window, `[W, m]`: three counts of errors, their sizes, and their squares.

    `very_large` counts by the higher threshold that applies to a window with an outlier.
    """

    measured: Any
    large: Any
    very_large: Any
    sizes: Any
    squares: Any


def _groups(errors: Errors, sizes: Any) -> Iterator[tuple[Any, tuple[Window, ...]]]:
    """The columns of errors to test in one run, with their windows."""
    yield sizes, errors.windows
    if errors.pooled and sizes.shape[1] > 1:
        yield sizes.reshape(-1, 1), WHOLE


def _window_terms(
    sizes: Any, place: Any, total: Any, windows: tuple[Window, ...], xp: Any
) -> _WindowSums:
    """The contribution of each error to each window's sums.

    An error is number `place` of the `total` in its column. The arrays have a first axis of length
    one, for the windows, and `xp` is NumPy or `jax.numpy`.
    """
    start, end, last, tolerance = np.array(windows).T.reshape(4, -1, *[1] * (sizes.ndim - 1))
    inside = (place > xp.maximum(start * total, total - last)) & (place <= end * total)
    inside &= ~xp.isnan(sizes)
    sizes = xp.where(inside, sizes, 0.0)
    large = sizes > tolerance * _LARGE
    very_large = sizes > np.maximum(tolerance, 2.0) * _LARGE
    return _WindowSums(1.0 * inside, 1.0 * large, 1.0 * very_large, sizes, sizes**2)


def _count(sizes: Float[Array, "T m"]) -> Float[Array, " m"]:
    """The number of errors in each column."""
    zero = jnp.zeros(sizes.shape[1])
    return scan_rows(lambda count, row: (count + ~jnp.isnan(row), None), zero, sizes, None)[0]


def _running_sums(
    sizes: Float[Array, "T m"], windows: tuple[Window, ...]
) -> tuple[_WindowSums, Array]:
    """The sums and the largest error of each window.

    In a study, a loop over the rows costs a tenth of what reductions over whole arrays do.
    """
    total = _count(sizes)[None]

    def step(carry: Any, row: Array) -> tuple[Any, None]:
        place, sums, largest = carry
        place += ~jnp.isnan(row[None])
        terms = _window_terms(row[None], place, total, windows, jnp)
        return (place, jax.tree.map(jnp.add, sums, terms), jnp.maximum(largest, terms.sizes)), None

    zero = jnp.zeros((len(windows), sizes.shape[1]))
    return scan_rows(step, (zero[:1], _WindowSums(*[zero] * 5), zero), sizes, None)[0][1:]


def _running_streaks(errors: Errors) -> tuple[Streaks, Float[Array, " m"]]:
    """The streaks of each quantity, and its number of errors."""

    def step(streaks: Streaks, row: tuple[Array, Array]) -> tuple[Streaks, None]:
        return extended(streaks, *row), None

    first = Streaks(*[jnp.zeros(errors.sizes.shape[1])] * 5)
    return scan_rows(step, first, (errors.sizes, errors.rejected), None)[0], _count(errors.sizes)


def _contradicts(sums: _WindowSums, largest: Any, xp: Any) -> Bool[Array, "W m"]:
    """Whether each window contradicts the result, given its sums and its largest error."""
    count = sums.measured
    # An outlier also disturbs the errors around it, so its window has a higher threshold.
    large = xp.where(largest * count > _OUTLIER * sums.sizes, sums.very_large, sums.large)
    # The number of large errors is binomial, and must be both a majority and significant.
    spread = xp.sqrt(count * _ALLOWED_SHARE * (1 - _ALLOWED_SHARE))
    significant = large > xp.maximum(count / 2, _ALLOWED_SHARE * count + _SIGNIFICANCE * spread)
    return significant & (sums.squares > count * _MOST_RATIO**2)


def _sign_test(sizes: Any, windows: tuple[Window, ...], xp: Any) -> _SignTest:
    """Apply the test to all the rows at once, and keep which errors are in each window."""
    place = xp.cumsum(~xp.isnan(sizes[None]), axis=1)
    terms = _window_terms(sizes[None], place, place[:, -1:], windows, xp)
    sums = _WindowSums(*(term.sum(axis=1) for term in terms))
    return _SignTest(sizes, terms.measured > 0, _contradicts(sums, terms.sizes.max(axis=1), xp))


def _worst_window(errors: Errors, sizes: Any, rejected: Any, xp: Any) -> _WorstWindow:
    """Find the window with the largest error ratio, among those that `error_ratio` describes."""
    tests = [_sign_test(*group, xp) for group in _groups(errors, sizes)]
    if errors.streaks != "nowhere":
        # Each quantity's streak is one more of its windows.
        inside, found = worst_streak(sizes, rejected, errors.streaks, xp)
        inside = xp.concatenate([tests[0].inside, inside[None]])
        tests[0] = _SignTest(sizes, inside, xp.concatenate([tests[0].contradicts, found[None]]))
    consistent = ~xp.stack([test.contradicts.any() for test in tests]).any()
    ratios = []
    masks = []
    for test in tests:
        # If nothing contradicts the result, the candidates are the whole records of the quantities.
        whole = (np.arange(len(test.inside)) == 0)[:, None] & test.inside.any(axis=1)
        ratio = xp.where(test.contradicts | (consistent & whole), _ratios(test, xp), -1.0)
        window, column = xp.unravel_index(xp.argmax(ratio), ratio.shape)
        ratios.append(ratio[window, column])
        masks.append((test.inside[window] & (xp.arange(ratio.shape[1]) == column)[None]).ravel())
    worst = xp.argmax(xp.stack(ratios))
    ratio = xp.stack(ratios)[worst]
    return _WorstWindow(xp.where(ratio < 0, np.nan, ratio), xp.stack(masks)[worst])


def _ratios(test: _SignTest, xp: Any) -> Float[Array, "W m"]:
    """The error ratio of each window, by the formula at the top of this module."""
    count = xp.maximum(test.inside.sum(axis=1, keepdims=True), 1)
    ordered = xp.sort(xp.where(test.inside, test.sizes[None], np.inf), axis=1)
    middle = xp.concatenate([(count - 1) // 2, count // 2], axis=1)
    median = xp.take_along_axis(ordered, middle, axis=1).mean(axis=1)
    squares = (xp.where(test.inside, test.sizes[None], 0.0) ** 2).sum(axis=1)
    return xp.minimum(median / _NORMAL_MEDIAN, xp.sqrt(squares / count[:, 0]))
