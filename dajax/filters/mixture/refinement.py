"""The loop that splits components until the model is nearly linear over each.

A component is a standard normal in its own variables u, and a piece is a part of it. The loop takes
the piece whose weight times its error is largest, and splits it. Pieces that turn out to
have no weight give their places to new ones. It visits only the places in use, so spare capacity
costs little.

Each piece has a frame, `u = center + factor @ v`, and the model is expanded over standard normal v.
At first the frame is the piece itself. A sharp measurement moves it to the piece's posterior, as in
García-Fernández, Svensson, Morelande and Särkkä, "Posterior Linearization Filter" (2015).

A split is made in the frame, so its parts lie where the posterior does, however far out in
the prior that is. To that end it is written as a measurement `s = d @ v + e` that was never made.
The piece is the average over s of the piece given s. The quadrature rule for that average takes
its nodes from the frame, and its weights are corrected by the ratio of the two densities of s.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.linalg import solve_lower, triangularize
from dajax._base.trees import tree_where
from dajax._jaxpr.autodiff.checkpoints import reversible_while_loop
from dajax._jaxpr.cpu.hints import computed_once, row, with_row
from dajax.distributions.mixture import log_of_weights
from dajax.distributions.splitting import rule_of, stretched

# A piece is split if its weight times its error is above the first of these. The ripples of nested
# splits add up, so a split makes enough parts to bring each below the second.
_TOLERANCE = 1e-3
_AIM = 1e-4
# Before an update, any piece may be the one that the measurement picks. So the square root of its
# weight counts there, times this.
_FORESIGHT = 0.3
# The places are too few if the weighted mean of the pieces' doubts ends above this.
_MOST_DOUBT = 0.1
# A piece of less weight than the first gives up its place when that is needed. One of less than the
# second is dropped if it ends in doubt.
_NEGLIGIBLE = 1e-6
_SLIGHT = 1e-5
# A piece of less weight than this is not expanded again.
_FAINT = 1e-12
# The pieces on which the model fails are left out, as long as they have no more weight than this.
_MOST_LOST = 1e-3
# The numbers of parts that a split may make. It takes at most this multiple of the room that is due
# to its piece, since other pieces need theirs.
_COUNTS = (3, 5, 7, 9, 13, 17)
_GREED = 3.0
_MOST_MOVES = 12
# Places are used again, so this is what bounds the work.
_PARTS_FOR_EACH_PLACE = 4
# A frame is at least this share of the piece's own width, even after an exact measurement.
_NARROWEST = 1e-6


class Piece(NamedTuple):
    """A part of a component, for one term of a noise that is a mixture.

    Attributes:
        source: The index of the component.
        term: The index of the noise's term.
        log_weight: The logarithm of its weight before the step.
        share: The best guess of its weight after the step, from before it was assessed.
        center, factor: The frame.
        mean, spread: Its mean and a factor of its covariance, in the frame's variables v.
        passes: Zero for a whole component, and then one more than the moves since the last split.
    """

    source: Int[Array, ""]
    term: Int[Array, ""]
    log_weight: Float[Array, ""]
    share: Float[Array, ""]
    center: Float[Array, " k"]
    factor: Float[Array, "k k"]
    mean: Float[Array, " k"]
    spread: Float[Array, "k k"]
    passes: Int[Array, ""]


class Verdict(NamedTuple):
    """What decides whether a piece is split. No derivative passes through it.

    Attributes:
        error: The variance of its nonlinear terms, as a multiple of that which they compete with.
        doubt: The share of its whole spread that they make up, which puts the result in doubt.
        hope: The most by which they may have lowered the logarithm of its weight.
        direction: The unit vector in v along which to split.
        mean, variances: Those of the state after the step.
    """

    error: Float[Array, ""]
    doubt: Float[Array, ""]
    hope: Float[Array, ""]
    direction: Float[Array, " k"]
    mean: Float[Array, " n"]
    variances: Float[Array, " n"]


class Assessment(NamedTuple):
    """What a step makes of one piece. `log_weight` is up to a term that all the pieces share."""

    log_weight: Float[Array, ""]
    status: Int[Array, ""]
    verdict: Verdict
    result: PyTree


class Move(NamedTuple):
    """Whether a piece should be assessed again, in the frame of this mean and factor in v."""

    wanted: Bool[Array, ""]
    mean: Float[Array, " k"]
    chol: Float[Array, "k k"]


class Refined(NamedTuple):
    """The pieces at the end. Places that are not in use have no weight.

    Attributes:
        weights: Their weights, which sum to one.
        log_total: The logarithm of what the weights summed to.
        results: The result for each piece.
        average: The average of what was reported for the whole components, by their old weights.
        status: A `Status` code.
    """

    weights: Float[Array, " places"]
    log_total: Float[Array, ""]
    results: PyTree
    average: Array
    status: Int[Array, ""]


class _Pool(NamedTuple):
    """The state of the loop. The last place is never in use, and takes the unwanted writes."""

    pieces: Piece
    found: Assessment
    pending: Bool[Array, " places"]
    average: Array
    lost: Float[Array, ""]
    failure: Int[Array, ""]
    parts: Int[Array, ""]


Assess = Callable[[Piece], tuple[Assessment, Move | None, Array]]


def refine(
    assess: Assess,
    weights: Float[Array, " count"],
    terms: Float[Array, " terms"],
    variables: int,
    spare: int,
    is_prediction: bool,
) -> Refined:
    """Assess each pair of a component and a noise's term, and split those that need it.

    Args:
        assess: Gives a piece's `Assessment`, any `Move`, and an array to average.
        weights: The weights of the components. Those of no weight are skipped.
        terms: The weights of the noise's terms.
        variables: The length of u.
        spare: The number of places beyond those of the pairs.
        is_prediction: Whether the weights are still to be changed by a measurement.
    """
    assess = jax.jit(assess)  # so that it is traced once
    pieces = _whole_components(weights, terms, variables, spare + 1)
    places = len(pieces.share)
    shapes, _, average = jax.eval_shape(assess, row(pieces, 0))
    found = jax.tree.map(lambda x: jnp.zeros((places, *x.shape), x.dtype), shapes)
    found = found._replace(log_weight=jnp.full(places, -jnp.inf))
    zero = jnp.int32(0)
    sums = (jnp.zeros(average.shape), jnp.zeros(()))
    start = _Pool(pieces, found, pieces.share > 0, *sums, zero, zero)

    def has_work(pool: _Pool) -> Array:
        return pool.pending.any()

    def one_round(pool: _Pool) -> _Pool:
        pool = reversible_while_loop(has_work, lambda x: _assess_next(assess, x), pool)
        return _split_worst(pool, is_prediction)

    pool = reversible_while_loop(has_work, one_round, start)
    weights, log_total = _normalised(pool.found.log_weight)
    verdicts = pool.found.verdict
    # A slight piece that is far from linear may be anywhere, and would only inflate the covariance.
    weights = jnp.where((weights < _SLIGHT) & (verdicts.doubt > _MOST_DOUBT), 0.0, weights)
    weights = weights / weights.sum()
    status = first_failure(
        jnp.where((pool.lost > _MOST_LOST) | ~jnp.isfinite(log_total), pool.failure, 0),
        status_if(~jnp.isfinite(log_total), Status.NOT_FINITE),
        status_if(weights @ verdicts.doubt > _MOST_DOUBT, Status.TOO_FEW_COMPONENTS),
    )
    results = jax.tree.map(lambda x: x[:-1], pool.found.result)
    return Refined(weights[:-1], log_total, results, pool.average, status)


def _whole_components(weights: Array, terms: Array, variables: int, spare: int) -> Piece:
    """A piece for each pair of a component and a term, followed by `spare` empty ones."""
    shares = jnp.pad(jnp.outer(weights, terms).ravel(), (0, spare))
    places = len(shares)
    source, term = np.divmod(np.arange(places, dtype=np.int32), len(terms))
    origin = jnp.zeros((places, variables))
    identity = jnp.broadcast_to(jnp.eye(variables), (places, variables, variables))
    frames = (origin, identity, origin, identity)
    indices = (jnp.asarray(np.minimum(source, len(weights) - 1)), jnp.asarray(term))
    return Piece(*indices, log_of_weights(shares), shares, *frames, jnp.zeros(places, jnp.int32))


def _normalised(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one, and the logarithm of their sum before."""
    largest = lax.stop_gradient(log_weights.max())
    weights = jnp.exp(log_weights - largest)
    return weights / weights.sum(), largest + jnp.log(weights.sum())


def _assess_next(assess: Assess, pool: _Pool) -> _Pool:
    """Assess the first piece that is pending. It stays pending if its frame is to move."""
    index = jnp.argmax(pool.pending)
    piece = row(pool.pieces, index)
    # Without this, XLA would copy the whole table before it writes the moved frame.
    piece = piece._replace(factor=computed_once(piece.factor), spread=computed_once(piece.spread))
    found, move, averaged = assess(piece)
    finite = jnp.isfinite(sum(map(jnp.sum, jax.tree.leaves((found.result, found.verdict)))))
    status = first_failure(found.status, status_if(~finite, Status.NOT_FINITE))
    # A piece that has no weight cannot fail.
    failed = (status != 0) & (found.log_weight != -jnp.inf)
    empty = jax.tree.map(jnp.zeros_like, found)._replace(log_weight=-jnp.inf)
    found = tree_where(status == 0, found, empty)
    # The logarithm of one plus the error is about twice what a split would gain, in nats.
    verdict = found.verdict._replace(error=jnp.log1p(found.verdict.error))
    found = found._replace(verdict=verdict)
    counts = (piece.passes == 0) & (status == 0)
    pool = pool._replace(
        found=with_row(pool.found, index, found),
        average=pool.average + jnp.where(counts, piece.share * averaged, 0.0),
        lost=pool.lost + jnp.where(failed, piece.share, 0.0),
        failure=first_failure(pool.failure, status),
    )
    if move is None:
        return pool._replace(pending=with_row(pool.pending, index, False))
    weight = jnp.exp(found.log_weight + verdict.hope - pool.found.log_weight.max())
    # Even a slight piece can outweigh the variance of the others, if only they are made sharp.
    matters = (weight * verdict.error > _TOLERANCE) | ((verdict.error > 1) & (weight > _FAINT))
    again = move.wanted & matters & (piece.passes < _MOST_MOVES)
    place = jnp.where(again, index, len(pool.pending) - 1)
    return pool._replace(
        pieces=with_row(pool.pieces, place, _moved(piece, move)),
        pending=with_row(pool.pending, index, again),
    )


def _moved(piece: Piece, move: Move) -> Piece:
    """The same piece in a new frame."""
    chol = triangularize(jnp.hstack([move.chol, _NARROWEST * piece.spread]))
    inside = solve_lower(chol, jnp.column_stack([piece.mean - move.mean, piece.spread]))
    return piece._replace(
        center=piece.center + piece.factor @ move.mean,
        factor=piece.factor @ chol,
        mean=inside[:, 0],
        spread=inside[:, 1:],
        passes=piece.passes + 1,
    )


def _split_worst(pool: _Pool, is_prediction: bool) -> _Pool:
    """Split the piece that needs it most, if any does and there is room."""
    log_weight = lax.stop_gradient(pool.found.log_weight)
    verdicts = pool.found.verdict
    places = len(log_weight)
    weights, log_total = _normalised(log_weight)
    hopes = jnp.exp(jnp.minimum(log_weight + verdicts.hope - log_total, 100.0))
    stakes = hopes * _leverage(weights, verdicts)
    if is_prediction:
        stakes = _FORESIGHT * jnp.sqrt(stakes)
    needs = jnp.where(hopes < _NEGLIGIBLE, 0.0, stakes * verdicts.error)
    worst = jnp.argmax(needs)
    held = jnp.where(np.arange(places) < places - 1, hopes, jnp.inf)
    room = jnp.sum(jnp.where(held < _NEGLIGIBLE, 1.0, 0.0))

    # A part's weight goes as its width, and its error as the fourth power of that. A piece gets no
    # more than its share of the room.
    counts, stds, means, shares = _rules()
    enough = row(stakes, worst) * jnp.expm1(row(verdicts.error, worst)) * stds**5 < _AIM
    allowed = counts - 1 <= jnp.maximum(_GREED * room * row(needs, worst) / needs.sum(), 2)
    allowed &= counts - 1 <= room
    choice = jnp.sum(allowed[1:] & ~enough[:-1])
    count, std, means, shares = row(tuple(map(jnp.asarray, (counts, stds, means, shares))), choice)
    wanted = (row(needs, worst) > _TOLERANCE) & (room >= 2)
    wanted &= pool.parts < _PARTS_FOR_EACH_PLACE * places
    whole = row(pool.pieces, worst)._replace(share=row(weights, worst))
    direction = row(verdicts.direction, worst)

    def add_part(state: tuple[Array, Array, Piece, Array]) -> tuple[Array, Array, Piece, Array]:
        index, held, pieces, pending = state
        # The parts take the piece's own place, and then those of the least promise.
        place = jnp.where(index == 0, worst, jnp.argmin(held))
        part = _part(whole, direction, std, *row((means, shares), index))
        return index + 1, *with_row((held, pieces, pending), place, (jnp.inf, part, True))

    start = (0, held, pool.pieces, pool.pending)
    *_, pieces, pending = reversible_while_loop(lambda x: wanted & (x[0] < count), add_part, start)
    return pool._replace(pieces=pieces, pending=pending, parts=pool.parts + count.astype(jnp.int32))


def _leverage(weights: Array, verdicts: Verdict) -> Array:
    """How much each piece adds to the whole and its variances, for its weight. The mean is one."""
    squares = (verdicts.mean - (weights @ verdicts.mean)[None]) ** 2 + verdicts.variances
    totals = weights @ squares
    return (1 + squares @ jnp.where(totals > 0, 1 / totals, 0.0) / len(totals)) / 2


@functools.cache
def _rules() -> tuple[np.ndarray, ...]:
    """The counts, standard deviations, means and weights of the rules, padded to one length."""
    weights, means, stds = zip(*map(rule_of, _COUNTS), strict=True)
    padded = (np.stack([np.resize(x, _COUNTS[-1]) for x in rows]) for rows in (means, weights))
    return np.array(_COUNTS), np.array(stds), *padded


def _part(piece: Piece, direction: Array, std: Array, offset: Array, weight: Array) -> Piece:
    """One part of a split along a direction of the frame, as this module's header explains."""
    # The variance of e is such that, given s, the frame has narrowed to `std`.
    noise = std**2 / (1 - std**2)
    reading = offset * (1 + noise)
    # This is Potter's update of a covariance factor by a scalar measurement.
    slope = direction @ piece.spread
    variance = slope @ slope + noise
    gain = piece.spread @ slope / variance
    residual = reading - direction @ piece.mean
    spread = piece.spread - jnp.outer(gain, slope) / (1 + jnp.sqrt(noise / variance))
    mean = piece.mean + gain * residual - offset * direction
    # The new frame has the direction as an axis, so that the others keep their full length.
    turn = _reflection(direction)
    inside = stretched(jnp.vstack([mean, spread.T]), direction, 1 / std) @ turn
    squares = reading**2 / (1 + noise) - residual**2 / variance
    log_ratio = (squares + jnp.log((1 + noise) / variance)) / 2
    return piece._replace(
        log_weight=piece.log_weight + jnp.log(weight) + log_ratio,
        share=piece.share * weight,
        center=piece.center + offset * piece.factor @ direction,
        factor=stretched(piece.factor, direction, std) @ turn,
        mean=inside[0],
        spread=inside[1:].T,
        passes=jnp.int32(1),
    )


def _reflection(direction: Float[Array, " k"]) -> Float[Array, "k k"]:
    """The Householder reflection that swaps a unit vector with the axis nearest to it."""
    nearest = jnp.arange(len(direction)) == jnp.argmax(jnp.abs(direction))
    normal = direction + jnp.where(nearest, jnp.sign(direction), 0.0)
    return jnp.eye(len(normal)) - 2 * jnp.outer(normal, normal) / (normal @ normal)
