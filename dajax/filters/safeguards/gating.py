"""The gate on the innovations, and its recovery after it has locked the data out.

A gate trusts the filter's covariance. Once the error is larger than that allows, as after a
manoeuvre or a bad first reading, every good row is rejected and nothing corrects the estimate.

So after rejections a backup filter is started, from the same estimate but with a far wider
covariance, and with the same gate. If the rejected rows are outliers, they disagree with each
other, and the backup soon rejects one too. If it predicts row after row that the main filter
rejects, it has found the truth and takes over. This is a sequential likelihood ratio test (Wald,
"Sequential Analysis"), against errors that are independent and as large as those seen.

The search only makes a `RecoveryPlan`, which says where the successful backups started. The filter
is then run again by that plan. It thus uses the rows that those backups used, and no derivative
passes through a backup that failed.

A filter that follows one mode of a heavy-tailed posterior can lock the data out without any gate,
as when its first reading is an outlier. The same search is made for it, on the rows that it takes
for outliers. Its model allows for a run of those, so a backup takes over only by a majority: it
must have predicted more such rows than the main filter has accepted.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.linalg import triangularize
from dajax._base.trees import tree_where
from dajax._base.types import Time
from dajax.distributions.gaussian import from_factor
from dajax.filters.base import AnyBelief, Filter, HasReference, Link
from dajax.filters.beliefs import replaced
from dajax.filters.error_state import ErrorBelief
from dajax.filters.particles.belief import ParticleBelief
from dajax.filters.safeguards.blame import fails_gate
from dajax.model import Model

Gate = Float[Array, ""] | None

# A backup takes over once it has predicted this many rejected rows, and the log-likelihood ratio in
# its favour has reached the value that follows.
_AGREEING_ROWS = 6
_LEAST_LOG_RATIO = 10.0
# A backup is abandoned once the main filter has accepted this many rows in succession.
_ON_TRACK_ROWS = 10
# Each backup that fails is followed by one 4 times as wide. After this many the widths start over.
_ATTEMPTS = 6


class RecoveryPlan(NamedTuple):
    """The changes that the recovery makes to a gated run.

    Attributes:
        widening: The factor on the standard deviations, before the prediction to each row.
        dropped: The first rows, if they are to be rejected although they pass the gate.
    """

    widening: Float[Array, " T"]
    dropped: Bool[Array, " T"]

    @staticmethod
    def unchanged(rows: int) -> "RecoveryPlan":
        return RecoveryPlan(np.ones(rows), np.zeros(rows, bool))  # pyright: ignore[reportArgumentType]


class RowCheck(NamedTuple):
    """The comparison of one row with a filter's prediction.

    Attributes:
        rejected: Whether it failed the gate or, if there is none, was taken for an outlier.
        failed: Whether the belief has failed.
        sizes: The size of each normalised innovation, or NaN where nothing was measured.
        variances: The predicted variance of each quantity.
    """

    rejected: Bool[Array, ""]
    failed: Bool[Array, ""]
    sizes: Float[Array, " m"]
    variances: Float[Array, " m"]


class RecoverySearch(NamedTuple):
    """The state of the search for a backup filter that explains the rejected rows.

    Attributes:
        running: Whether a backup is processing rows.
        first_row: The first row that the backup processed.
        widening: The factor that the backup started with, or 1 if it started from the prior.
        agreeing: The number of rows that the backup accepted and the main filter rejected.
        evidence: The log-likelihood ratio of those rows, in the backup's favour.
        attempts: The number of widened backups since the main filter was last on track.
        rejections: The number of rows that the main filter has rejected since then.
        accepted_streak: The number of rows that the main filter has accepted in succession.
        accepted: The number of rows that it has accepted in all.
        holds_prior: Whether the backup is still the prior, propagated without any update.
    """

    running: Bool[Array, ""]
    first_row: Int[Array, ""]
    widening: Float[Array, ""]
    agreeing: Int[Array, ""]
    evidence: Float[Array, ""]
    attempts: Int[Array, ""]
    rejections: Int[Array, ""]
    accepted_streak: Int[Array, ""]
    accepted: Int[Array, ""]
    holds_prior: Bool[Array, ""]

    @staticmethod
    def first(holds_prior: bool) -> "RecoverySearch":
        zero = jnp.zeros((), int)
        return RecoverySearch(
            running=jnp.bool_(False),
            first_row=zero,
            widening=jnp.ones(()),
            agreeing=zero,
            evidence=jnp.zeros(()),
            attempts=zero,
            rejections=zero,
            accepted_streak=zero,
            accepted=zero,
            holds_prior=jnp.bool_(holds_prior),
        )


def needs_widening(sizes: Float[Array, "T m"], restarted: Array, gate: Array) -> Bool[Array, ""]:
    """Whether innovations found without the widening fail the gate in the rows that led to it."""
    restarts = jnp.cumsum(restarted)
    recent = restarts > jnp.pad(restarts, (_AGREEING_ROWS + 1, 0))[: len(restarts)]
    return jnp.any(recent & fails_gate(jnp.nansum(sizes**2, axis=1), ~jnp.isnan(sizes), gate))


def may_be_outvoted(doubted: Bool[Array, " T"], nis: Float[Array, " T"]) -> bool:
    """Whether a run without a gate has at some time doubted most of its rows, and enough."""
    counts = np.cumsum(np.asarray(doubted)[~np.isnan(nis)])
    return bool(np.any((counts >= _AGREEING_ROWS) & (2 * counts > np.arange(1, len(counts) + 1))))


def may_be_locked_out(rejected: Bool[Array, " T"], nis: Float[Array, " T"]) -> bool:
    """Whether a run has rejected enough rows, close together, for a backup to take over."""
    rows = np.flatnonzero(np.asarray(rejected)[~np.isnan(nis)])
    clusters = np.cumsum(np.diff(rows, prepend=rows[:1]) > _ON_TRACK_ROWS)
    return bool((np.bincount(clusters) > _AGREEING_ROWS).any())


def advance_search(
    search: RecoverySearch,
    main: RowCheck,
    backup: RowCheck,
    row: Int[Array, ""],
    size: int,
    by_majority: bool,
) -> tuple[RecoverySearch, Bool[Array, ""], Bool[Array, ""]]:
    """Update the search with one row, for a state of `size` entries.

    Returns:
        The new search, whether the backup takes over, and whether to start a widened backup.
    """
    measured = ~jnp.isnan(main.sizes)
    accepted = search.accepted + (measured.any() & ~main.rejected)
    accepted_streak = jnp.where(main.rejected, 0, search.accepted_streak + measured.any())
    running = (
        search.running & ~backup.rejected & ~backup.failed & (accepted_streak < _ON_TRACK_ROWS)
    )

    # Each term is a log-likelihood ratio. It compares the backup's density of the row with a normal
    # density whose variance is the square of the main filter's error, or its own if that is larger.
    scatter = jnp.maximum(main.sizes**2, 1.0) * main.variances / backup.variances
    terms = (jnp.log(scatter) + jnp.minimum(main.sizes**2, 1.0) - backup.sizes**2) / 2
    supported = running & main.rejected
    agreeing = search.agreeing + supported
    evidence = jnp.where(supported & jnp.isfinite(terms), terms, 0.0).sum()
    # A backup that is still very wide predicts anything, which is no evidence against it.
    evidence = jnp.maximum(search.evidence + evidence, 0.0)
    takes_over = supported & (agreeing >= _AGREEING_ROWS) & (evidence >= _LEAST_LOG_RATIO)
    if by_majority:
        takes_over &= agreeing > accepted
        accepted = jnp.where(takes_over, agreeing, accepted)

    is_settled = takes_over | (accepted_streak >= _ON_TRACK_ROWS)
    rejections = jnp.where(is_settled, 0, search.rejections + main.rejected)
    attempts = jnp.where(is_settled, 0, search.attempts)
    # An estimate that rests on no more rows than it has entries was never confirmed, so those rows
    # may be the outliers. The first backup is then the prior.
    holds_prior = search.holds_prior & (accepted <= min(size, _AGREEING_ROWS))
    from_prior = holds_prior & main.rejected & (accepted > 0)
    widens = main.rejected & ~running & ~from_prior & (rejections > 1)
    starts = from_prior | widens

    # The widening is at least twice the normalised error. It is rounded to a power of two, which
    # does not change when a parameter changes a little, so that derivatives are exact.
    power = jnp.ceil(jnp.log2(jnp.sqrt(jnp.nansum(main.sizes**2)))) + 1
    # Under a heavy tail that error says little of the true one, so the widths grow faster.
    power += (4 if by_majority else 2) * (attempts % _ATTEMPTS)
    widening = jnp.where(widens, 2.0 ** jnp.clip(power, 1, 40), 1.0)
    after = RecoverySearch(
        running=(running & ~takes_over) | starts,
        first_row=jnp.where(starts, row + 1, search.first_row),
        widening=jnp.where(starts, widening, search.widening),
        agreeing=jnp.where(starts, 0, agreeing),
        evidence=jnp.where(starts, 0.0, evidence),
        attempts=attempts + widens,
        rejections=rejections,
        accepted_streak=accepted_streak,
        accepted=accepted,
        holds_prior=holds_prior & ~starts,
    )
    return after, takes_over, widens


def plan_of(
    takes_over: Bool[Array, " T"], first_row: Int[Array, " T"], widening: Float[Array, " T"]
) -> RecoveryPlan:
    """Make the plan that follows each backup that took over, from the search after each row."""
    # The other rows get an index that is out of bounds, so they set nothing.
    starts = jnp.where(takes_over, first_row, len(takes_over))
    factors = jnp.ones(len(takes_over)).at[starts].set(widening, mode="drop")
    # A backup that started from the prior never used the rows before its first.
    first_kept = jnp.where(takes_over & (widening == 1), first_row, 0).max()
    return lax.stop_gradient(RecoveryPlan(factors, jnp.arange(len(takes_over)) < first_kept))


def widened(filter: Filter, model: Model, belief: AnyBelief, t: Time, factor: Array) -> AnyBelief:
    """Multiply the standard deviations of a belief at time t by `factor`."""
    wider = _scaled(belief, factor)
    if wider is not None:
        return wider
    # A belief that does not store its factor is started afresh, as a Gaussian.
    prior = from_factor(belief.mean, factor * triangularize(belief.chol), model.space)
    return tree_where(factor == 1, belief, filter.init(model, prior, t))


def _scaled(belief: AnyBelief, factor: Array) -> AnyBelief | None:
    """Scale a belief's spread in place, or return None if it does not store its spread."""
    if isinstance(belief, ErrorBelief):
        errors = _scaled(belief.errors, factor)
        return None if errors is None else eqx.tree_at(lambda x: x.errors, belief, errors)
    if isinstance(belief, ParticleBelief):
        deviations = belief.particles - belief.mean[None]
        return belief.with_particles(belief.particles + (factor - 1) * deviations)
    return replaced(belief, lambda x: x.chol, factor * belief.chol)


def link_through_widening(link: Link, factor: Array) -> Link:
    """Extend a link back to the belief before its widening, which counts as process noise."""
    noise = jnp.sqrt(1 - factor**-2) * jnp.eye(len(link.offset))
    chol = triangularize(jnp.hstack([link.chol / factor, noise]))
    return Link(link.offset / factor, link.gain / factor, chol)


def select_belief(condition: Array, belief: AnyBelief, otherwise: AnyBelief) -> AnyBelief:
    """Select one of two beliefs of the same time, as `jnp.where` does.

    Both have the same reference trajectory. It is not selected, so runs under `vmap` still share
    it.
    """
    picked = tree_where(condition, belief, otherwise)
    if not isinstance(picked, HasReference):
        return picked
    shared = replaced(picked, lambda x: x.reference, otherwise.reference)
    return picked if shared is None else shared
