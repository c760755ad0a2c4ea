"""The gate, and its recovery after it has locked the data out.

A gate trusts the filter's covariance. Once the estimate is further off than that allows, as after a
manoeuvre or a bad first reading, every good row is rejected and nothing corrects it.

So after rejections a rival filter is started, from the same estimate with a far wider covariance.
It has the same gate. If the rejected rows are outliers, they disagree with each other, and the
rival soon rejects one too. If it predicts row after row that the filter rejects, it has found the
truth. That is a sequential likelihood ratio test (Wald, "Sequential Analysis"), against errors that
are independent and as large as those seen.

The search only makes a `Plan` of where the winning rivals started. The filter then runs by that
plan, so it takes their rows back, and no derivative passes through a rival that failed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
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
from dajax.filters.cloud import Cloud
from dajax.filters.error_state import ErrorBelief
from dajax.model import Measurement, Model

Gate = Float[Array, ""] | None

# A rival wins by predicting this many rejected rows, with this log-likelihood ratio in its favour.
_AGREEING_ROWS = 6
_DECISIVE = 10.0
# A rival is given up once the filter has accepted this many rows in succession.
_PATIENCE = 10
# Each rival that fails is followed by one that is 4 times as wide, up to this many, and then anew.
_ATTEMPTS = 6


class Plan(NamedTuple):
    """How a gated filter departs from its plain course.

    Attributes:
        widening: The factor on the standard deviations, before the prediction to each row.
        dropped: The first rows, if they are to be rejected although they pass the gate.
    """

    widening: Float[Array, " T"]
    dropped: Bool[Array, " T"]

    @staticmethod
    def plain(rows: int) -> "Plan":
        return Plan(np.ones(rows), np.zeros(rows, bool))  # pyright: ignore[reportArgumentType]


class Verdict(NamedTuple):
    """How a row compared with a belief.

    Attributes:
        rejected: Whether it failed the gate.
        failed: Whether the belief has failed.
        sizes: The size of each normalised innovation, or NaN where nothing was measured.
        variances: The predicted variance of each quantity.
    """

    rejected: Bool[Array, ""]
    failed: Bool[Array, ""]
    sizes: Float[Array, " m"]
    variances: Float[Array, " m"]


class Contest(NamedTuple):
    """The state of the search.

    Attributes:
        running: Whether a rival is taking rows.
        since: The first row that it took.
        widening: The factor that it started with, or 1 if it started from the prior.
        agreeing: How many rows it has predicted that the filter rejected.
        evidence: The log-likelihood ratio of those rows.
        attempts: How many rivals have been widened since the filter was last on track.
        misses: How many rows the filter has rejected since it was last on track.
        calm: How many rows the filter has accepted in succession.
        accepted: How many it has accepted in all.
        pristine: Whether the rival is still the prior, carried forward without any row.
    """

    running: Bool[Array, ""]
    since: Int[Array, ""]
    widening: Float[Array, ""]
    agreeing: Int[Array, ""]
    evidence: Float[Array, ""]
    attempts: Int[Array, ""]
    misses: Int[Array, ""]
    calm: Int[Array, ""]
    accepted: Int[Array, ""]
    pristine: Bool[Array, ""]

    @staticmethod
    def first() -> "Contest":
        zero = jnp.zeros((), int)
        return Contest(
            running=jnp.bool_(False),
            since=zero,
            widening=jnp.ones(()),
            agreeing=zero,
            evidence=jnp.zeros(()),
            attempts=zero,
            misses=zero,
            calm=zero,
            accepted=zero,
            pristine=jnp.bool_(True),
        )


def gated(
    update: Callable[[Measurement], Any], measurement: Measurement, gate: Gate, dropped: Any
) -> tuple[Any, Bool[Array, ""]]:
    """What `update` gives, on an empty row in place of one that fails the gate or is `dropped`."""
    if gate is None:
        return update(measurement), jnp.bool_(False)
    freedom = jnp.maximum(measurement.mask.sum(), 1)

    # A trial and then the update itself. As a loop, the two share one copy of the program.
    def attempt(rejected: Array, _: None) -> tuple[Array, Any]:
        outcome = update(measurement.without(rejected))
        tail = jax.scipy.special.gammaincc(freedom / 2, lax.stop_gradient(outcome[1].nis) / 2)
        return rejected | (tail < 1 - gate) | (dropped & measurement.mask.any()), outcome

    rejected, both = lax.scan(attempt, jnp.bool_(False), length=2)
    belief, innovation, *links = jax.tree.map(lambda x: x[1], both)
    innovation = innovation._replace(residual=both[1].residual[0], nis=both[1].nis[0])
    return (belief, innovation, *links), rejected


def may_be_locked_out(rejected: Bool[Array, " T"], nis: Float[Array, " T"]) -> bool:
    """Whether a plain run has rejected enough rows, close together, for a rival to win."""
    rows = np.flatnonzero(np.asarray(rejected)[~np.isnan(nis)])
    clusters = np.cumsum(np.diff(rows, prepend=rows[:1]) > _PATIENCE)
    return bool((np.bincount(clusters) > _AGREEING_ROWS).any())


def judge(
    contest: Contest, own: Verdict, rival: Verdict, row: Int[Array, ""], size: int
) -> tuple[Contest, Bool[Array, ""], Bool[Array, ""]]:
    """Score one row, for a state of `size` entries.

    Returns:
        The contest after it, whether the rival has won, and whether a new one is to be widened.
    """
    measured = ~jnp.isnan(own.sizes)
    accepted = contest.accepted + (measured.any() & ~own.rejected)
    calm = jnp.where(own.rejected, 0, contest.calm + measured.any())
    running = contest.running & ~rival.rejected & ~rival.failed & (calm < _PATIENCE)

    # The rival's density of the row, over that of an error as large as the filter has just seen.
    scatter = jnp.maximum(own.sizes**2, 1.0) * own.variances / rival.variances
    terms = (jnp.log(scatter) + jnp.minimum(own.sizes**2, 1.0) - rival.sizes**2) / 2
    supported = running & own.rejected
    agreeing = contest.agreeing + supported
    evidence = jnp.where(supported & jnp.isfinite(terms), terms, 0.0).sum()
    # A rival that is still very wide predicts anything, which is no evidence against it.
    evidence = jnp.maximum(contest.evidence + evidence, 0.0)
    won = supported & (agreeing >= _AGREEING_ROWS) & (evidence >= _DECISIVE)

    over = won | (calm >= _PATIENCE)
    misses = jnp.where(over, 0, contest.misses + own.rejected)
    attempts = jnp.where(over, 0, contest.attempts)
    # An estimate that rests on no more rows than it has entries was never confirmed, so those rows
    # may be the outliers. The first rival is then the prior.
    pristine = contest.pristine & (accepted <= min(size, _AGREEING_ROWS))
    from_prior = pristine & own.rejected & (accepted > 0)
    widens = own.rejected & ~running & ~from_prior & (misses > 1)
    starts = from_prior | widens

    # A power of two stays the same when a parameter changes a little, so derivatives are exact.
    power = jnp.ceil(jnp.log2(jnp.sqrt(jnp.nansum(own.sizes**2)))) + 1 + 2 * (attempts % _ATTEMPTS)
    widening = jnp.where(widens, 2.0 ** jnp.clip(power, 1, 40), 1.0)
    after = Contest(
        running=(running & ~won) | starts,
        since=jnp.where(starts, row + 1, contest.since),
        widening=jnp.where(starts, widening, contest.widening),
        agreeing=jnp.where(starts, 0, agreeing),
        evidence=jnp.where(starts, 0.0, evidence),
        attempts=attempts + widens,
        misses=misses,
        calm=calm,
        accepted=accepted,
        pristine=pristine & ~starts,
    )
    return after, won, widens


def plan_of(won: Bool[Array, " T"], since: Int[Array, " T"], widening: Float[Array, " T"]) -> Plan:
    """The plan that follows each rival that won, given the contest after each row."""
    starts = jnp.where(won, since, len(won))
    factors = jnp.ones(len(won)).at[starts].set(widening, mode="drop")
    first_kept = jnp.where(won & (widening == 1), since, 0).max()
    return lax.stop_gradient(Plan(factors, jnp.arange(len(won)) < first_kept))


def widened(filter: Filter, model: Model, belief: AnyBelief, t: Time, factor: Array) -> AnyBelief:
    """The belief at time t, with its standard deviations multiplied by `factor`."""
    if (wider := _scaled(belief, factor)) is not None:
        return wider
    # A belief that does not store its factor is started afresh, as a Gaussian.
    prior = from_factor(belief.mean, factor * triangularize(belief.chol), model.space)
    return tree_where(factor == 1, belief, filter.init(model, prior, t))


def _scaled(belief: AnyBelief, factor: Array) -> AnyBelief | None:
    if isinstance(belief, ErrorBelief):
        errors = _scaled(belief.errors, factor)
        return None if errors is None else eqx.tree_at(lambda x: x.errors, belief, errors)
    if isinstance(belief, Cloud):
        deviations = belief.particles - belief.mean[None]
        return belief.with_particles(belief.particles + (factor - 1) * deviations)
    return replaced(belief, lambda x: x.chol, factor * belief.chol)


def link_through_widening(link: Link, factor: Array) -> Link:
    """The link to the belief before it was widened, which is as if process noise had been added."""
    noise = jnp.sqrt(1 - factor**-2) * jnp.eye(len(link.offset))
    chol = triangularize(jnp.hstack([link.chol / factor, noise]))
    return Link(link.offset / factor, link.gain / factor, chol)


def chosen(condition: Array, belief: AnyBelief, otherwise: AnyBelief) -> AnyBelief:
    """One of two beliefs of the same time. They have one reference, which runs can still share."""
    picked = tree_where(condition, belief, otherwise)
    if not isinstance(picked, HasReference):
        return picked
    shared = replaced(picked, lambda x: x.reference, otherwise.reference)
    return picked if shared is None else shared
