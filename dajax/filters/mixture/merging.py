"""Reducing a mixture, by merging the two components whose merger loses least, again and again.

Two components are replaced by one with their weight, mean and covariance, so those of the whole
mixture never change. With w the weights and P the covariances, the loss is at most

    ((w1 + w2) log det P - w1 log det P1 - w2 log det P2) / 2

in Kullback-Leibler divergence. See Runnalls, "Kullback-Leibler Approach to Gaussian Mixture
Reduction" (2007). That bound is far too high for components that overlap, whose sum is nearly
Gaussian: the true loss is then of its third order. So it is scaled down accordingly, and the places
go to components that differ.

Each component remembers its cheapest merger, and works that out again only when it seems the
cheapest of all. So a pass costs one row of the table of pairs, and not the whole. The table holds
twice the capacity, and any further components wait in a queue.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.linalg import log_determinant, triangularize
from dajax._base.trees import frozen
from dajax._jaxpr.autodiff.checkpoints import reversible_while_loop
from dajax._jaxpr.cpu.hints import computed_once, row, rows_of, with_row
from dajax.distributions.splitting import THINNEST
from dajax.filters.mixture.belief import Components

# A merger that loses less than this is made even if there is room.
_TOLERANCE = 1e-5
# That does not hold if the lighter component diverges from the other by this many nats. However
# light it is, it is then a mode of its own, which later rows may favour.
_DISTINCT = 10.0
# The bound is about right for two components that are this far apart, in half the square of their
# standard deviations.
_OVERLAP = 6.0
_LEAST_WEIGHT = 1e-20
_ROUNDING = 1e-14
# A variance in the whitened state counts as at least this, so that singular components compare.
_LEAST_VARIANCE = 1e-13


class _Table(NamedTuple):
    """The state of the search. The components are along the last axis.

    Attributes:
        weights, means, covs, volumes: The components, with the log-determinants of `covs`.
        sources: The place of each in the mixture.
        cheapest: The loss of each one's cheapest merger, when that was last worked out.
        pairs: The mergers so far. In each, the first component takes in the second.
        merged: How many there are.
    """

    weights: Float[Array, " width"]
    means: Float[Array, "n width"]
    covs: Float[Array, "n n width"]
    volumes: Float[Array, " width"]
    sources: Int[Array, " width"]
    cheapest: Float[Array, " width"]
    pairs: Int[Array, "count 2"]
    merged: Int[Array, ""]


def reduced(
    whitened: Components, chol: Float[Array, "n n"], capacity: int
) -> tuple[Components, Float[Array, ""]]:
    """Reduce a mixture that `chol` has whitened to `capacity` places. Give the loss in nats too."""
    weights = jnp.where(whitened.weights > _LEAST_WEIGHT, whitened.weights, 0.0)
    whitened = _in_front(whitened._replace(weights=weights / weights.sum()), len(weights))
    table = _search(lax.stop_gradient(whitened), capacity)

    def merge(state: tuple[Array, Components, Array]) -> tuple[Array, Components, Array]:
        step, parts, loss = state
        kept, taken = row(table.pairs, step)
        first, second = row(parts, kept), row(parts, taken)
        merger = _merger(first, second)
        parts = with_row(parts, kept, merger)
        parts = parts._replace(weights=with_row(parts.weights, taken, 0.0))
        return step + 1, parts, loss + _blurred_loss(*frozen((first, second, merger, chol)))

    start = (0, whitened, jnp.zeros(()))
    _, parts, loss = reversible_while_loop(lambda x: x[0] < table.merged, merge, start)
    return _in_front(parts, capacity), loss


def _loss(bound: Array, first: Array, second: Array) -> Array:
    """The loss of merging two components of these weights, from Runnalls's bound on it."""
    bound = jnp.maximum(bound, 0.0)
    return bound * (bound / (bound + _OVERLAP * first * second / (first + second) + 1e-300)) ** 2


def _blurred_loss(first: Components, second: Components, merger: Components, chol: Array) -> Array:
    """What a merger loses, apart from the detail that is too thin to call for a split."""
    blur = THINNEST * jnp.diag(jnp.linalg.norm(chol @ merger.factors, axis=1))
    a, b, both = (
        part.weights * log_determinant(triangularize(jnp.hstack([chol @ part.factors, blur])))
        for part in (first, second, merger)
    )
    return _loss(both - a - b, first.weights, second.weights)


def _in_front(parts: Components, places: int) -> Components:
    """Move the components that are in use to the front of this many places."""

    def enlist(state: tuple, place: tuple) -> tuple[tuple, None]:
        (used, order), (index, is_used) = state, place
        # The list's last entry takes the places that are not in use.
        return (used + is_used, with_row(order, jnp.where(is_used, used, places), index)), None

    given = (np.arange(len(parts.weights)), parts.weights > 0)
    (used, order), _ = lax.scan(enlist, (0, jnp.zeros(places + 1, int)), given)
    weights, means, factors = (rows_of(x, order[:-1]) for x in parts)
    return Components(jnp.where(np.arange(places) < used, weights, 0.0), means, factors)


def _merger(first: Components, second: Components) -> Components:
    """The component that has the weight, the mean and the covariance of two."""
    weight = first.weights + second.weights
    a = jnp.sqrt(first.weights / weight)
    b = jnp.sqrt(second.weights / weight)
    apart = second.means - first.means
    columns = jnp.column_stack([a * first.factors, b * second.factors, a * b * apart])
    return Components(weight, first.means + b**2 * apart, triangularize(columns))


def _search(whitened: Components, capacity: int) -> _Table:
    """Choose the mergers. This works on covariances, which need be no more than roughly right."""
    weights = whitened.weights
    count, size = whitened.means.shape
    columns = jnp.transpose(whitened.factors, (2, 1, 0))
    covs = functools.reduce(jnp.add, (column[:, None] * column[None, :] for column in columns))
    variances = jnp.stack([covs[i, i] for i in range(size)])
    covs = covs + _LEAST_VARIANCE * np.eye(size)[:, :, None] * (1 + variances[None])
    excess = jnp.sum(weights > 0) - capacity
    width = min(2 * capacity, count)
    # A place of no weight ends the queue.
    queue = (weights, whitened.means.T, covs, _log_determinants(covs))
    queue = [jnp.concatenate([x, jnp.zeros_like(x[..., :1])], axis=-1) for x in queue]

    def unfinished(table: _Table) -> Array:
        return (table.merged < excess) | (table.cheapest.min() < _TOLERANCE)

    def advance(table: _Table) -> _Table:
        index = jnp.argmin(table.cheapest)
        weight, mean, cov, volume = (x[..., index] for x in table[:4])
        # This is the merger of that component with each of the others.
        totals = weight + table.weights
        shares = table.weights / totals
        apart = table.means - mean[:, None]
        spread = apart[:, None] * apart[None, :] * (shares * (1 - shares))[None, None]
        covs = cov[:, :, None] + shares[None, None] * (table.covs - cov[:, :, None]) + spread
        volumes = _log_determinants(covs)
        bounds = (totals * volumes - weight * volume - table.weights * table.volumes) / 2
        losses = _loss(bounds, weight, table.weights)
        is_distinct = bounds > _DISTINCT * jnp.minimum(weight, table.weights) + _ROUNDING * totals
        losses += jnp.where(is_distinct, _TOLERANCE, 0.0)
        losses = jnp.where((table.weights > 0) & (np.arange(width) != index), losses, jnp.inf)
        other = jnp.argmin(losses)
        loss = row(losses, other)
        cheapest = with_row(table.cheapest, index, loss)
        merges = loss <= jnp.maximum(2 * cheapest.min(), _TOLERANCE / 2)
        merges &= (table.merged < excess) | (loss < _TOLERANCE)

        # The next component that is waiting takes the place that a merger frees.
        waiting = jnp.minimum(width + table.merged, count)
        means = mean[:, None] + shares[None] * apart
        joined = (totals, means, covs, volumes)

        def updated(old: Array, joined: Array, queue: Array) -> Array:
            columns = (joined[..., other], queue[..., waiting])
            places = np.arange(width).reshape(*[1] * (old.ndim - 1), -1)
            for place, column in zip((index, other), columns, strict=True):
                old = jnp.where(merges & (places == place), column[..., None], old)
            return old

        fresh = jnp.where(row(queue[0], waiting) > 0, -jnp.inf, jnp.inf)
        is_taken = merges & (np.arange(width) == other)
        pair = jnp.stack([row(table.sources, x) for x in (index, other)])
        return _Table(
            *map(updated, table[:4], joined, queue),
            sources=jnp.where(is_taken, waiting, table.sources),
            cheapest=jnp.where(is_taken, fresh, cheapest),
            pairs=with_row(table.pairs, table.merged, pair),
            merged=table.merged + merges,
        )

    cheapest = jnp.where((weights[:width] > 0) & (excess + capacity > 1), -jnp.inf, jnp.inf)
    record = (jnp.arange(width), cheapest, jnp.zeros((count, 2), int), jnp.zeros((), int))
    start = _Table._make([*(x[..., :width] for x in queue), *record])
    # The bound on the passes is never reached, unless a number is not finite.
    limit = (width + 1) * count
    return lax.while_loop(
        lambda x: unfinished(x[1]) & (x[0] < limit), lambda x: (x[0] + 1, advance(x[1])), (0, start)
    )[1]


def _log_determinants(covs: Float[Array, "n n count"]) -> Float[Array, " count"]:
    """The log-determinant of each covariance, by Gaussian elimination on all of them at once."""
    pivots = []
    while len(covs):
        pivot = jnp.maximum(covs[0, 0], _LEAST_VARIANCE)
        pivots.append(pivot)
        covs = covs[1:, 1:] - computed_once(covs[1:, :1] / pivot[None, None]) * covs[:1, 1:]
    # A logarithm costs more than all the rest, and a product of sixteen pivots cannot underflow.
    products = (math.prod(pivots[k : k + 16]) for k in range(0, len(pivots), 16))
    return functools.reduce(jnp.add, map(jnp.log, products))
