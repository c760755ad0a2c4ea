"""Reducing a mixture, by merging the two components whose merger loses least, again and again.

Two components are replaced by one with their weight, mean and covariance, so those of the whole
mixture never change. With w the weights and P the covariances, the loss is at most

    ((w1 + w2) log det P - w1 log det P1 - w2 log det P2) / 2

in Kullback-Leibler divergence. See Runnalls, "Kullback-Leibler Approach to Gaussian Mixture
Reduction" (2007). That bound is far too high for components that overlap, whose sum is nearly
Gaussian: the true loss is then of its third order. So it is scaled down accordingly, and the places
go to components that differ.

Each component remembers its cheapest merger, and works that out again only when it seems the
cheapest of all. So a pass costs one row of the table of pairs, and not the whole.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, status_if
from dajax._base.linalg import triangularize
from dajax._jaxpr.autodiff.checkpoints import reversible_while_loop
from dajax._jaxpr.cpu.hints import computed_once, row, rows_of, with_row
from dajax.filters.mixture.belief import Components

# A merger that loses less than this is made even if there is room.
_TOLERANCE = 1e-4
# The capacity is too small if one reduction loses more than this. Detail does not count there if
# it is finer than this share of the whole mixture's variance.
_MOST_LOSS = 0.4
_FINE_DETAIL = 0.02
# The bound is about right for two components that are this far apart, in half the square of their
# standard deviations.
_OVERLAP = 6.0
_LEAST_WEIGHT = 1e-12
# A variance in the whitened state counts as at least this, so that singular components compare.
_LEAST_VARIANCE = 1e-13


class _Table(NamedTuple):
    """The state of the search. The components are along the last axis.

    Attributes:
        weights, means, covs, volumes: The components, with the log-determinants of `covs`.
        cheapest: The loss of each one's cheapest merger, when that was last worked out.
        pairs: The mergers so far. In each, the first component takes in the second.
        merged: How many there are.
        loss: What they have lost, without the fine detail.
    """

    weights: Float[Array, " count"]
    means: Float[Array, "n count"]
    covs: Float[Array, "n n count"]
    volumes: Float[Array, " count"]
    cheapest: Float[Array, " count"]
    pairs: Int[Array, "count 2"]
    merged: Int[Array, ""]
    loss: Float[Array, ""]


def reduced(whitened: Components, capacity: int) -> tuple[Components, Int[Array, ""]]:
    """Reduce a mixture of unit covariance to `capacity` places, and give a `Status` code too."""
    weights = jnp.where(whitened.weights > _LEAST_WEIGHT, whitened.weights, 0.0)
    whitened = whitened._replace(weights=weights / weights.sum())

    def search(count: int) -> tuple[Array, Array, Array]:
        table = _search(lax.stop_gradient(Components(*(x[:count] for x in whitened))), capacity)
        return jnp.pad(table.pairs, ((0, len(weights) - count), (0, 0))), table.merged, table.loss

    # The places fill from the front, and most rows need few of them.
    few = min(2 * capacity, len(weights))
    pairs, merged, loss = lax.cond(
        weights[few:].any(), lambda: search(len(weights)), lambda: search(few)
    )

    def merge(state: tuple[Array, Components]) -> tuple[Array, Components]:
        step, parts = state
        kept, taken = row(pairs, step)
        parts = with_row(parts, kept, _merger(row(parts, kept), row(parts, taken)))
        return step + 1, parts._replace(weights=with_row(parts.weights, taken, 0.0))

    _, parts = reversible_while_loop(lambda x: x[0] < merged, merge, (0, whitened))
    # The components that are left move to the front.
    rank = np.tri(len(weights)) @ jnp.where(parts.weights > 0, 1.0, 0.0)
    places = np.arange(capacity)
    earlier = jnp.where(rank[None] <= places[:, None], 1.0, 0.0) @ np.ones(len(rank))
    order = jnp.minimum(earlier.astype(int), len(rank) - 1)
    weights, means, factors = (rows_of(x, order) for x in parts)
    status = status_if(loss > _MOST_LOSS, Status.TOO_FEW_COMPONENTS)
    return Components(jnp.where(places < rank[-1], weights, 0.0), means, factors), status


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
        bounds = jnp.maximum(bounds, 0.0)
        losses = bounds * (bounds / (bounds + _OVERLAP * weight * shares + 1e-300)) ** 2
        losses = jnp.where((table.weights > 0) & (jnp.arange(count) != index), losses, jnp.inf)
        other = jnp.argmin(losses)
        loss = row(losses, other)
        cheapest = with_row(table.cheapest, index, loss)
        merges = loss <= jnp.maximum(2 * cheapest.min(), _TOLERANCE / 2)
        merges &= (table.merged < excess) | (loss < _TOLERANCE)

        def updated(old: Array, new: Array) -> Array:
            column = jnp.where(merges, new[..., other], old[..., index])
            return lax.dynamic_update_index_in_dim(old, column, index, old.ndim - 1)

        means = mean[:, None] + shares[None] * apart
        parts = list(map(updated, table[:4], (totals, means, covs, volumes)))
        is_taken = merges & (jnp.arange(count) == other)
        smeared = row(totals * shares * (1 - shares) * jnp.sum(apart**2, axis=0), other)
        return _Table(
            jnp.where(is_taken, 0.0, parts[0]),
            *parts[1:],
            cheapest=jnp.where(is_taken, jnp.inf, cheapest),
            pairs=with_row(table.pairs, table.merged, jnp.stack([index, other])),
            merged=table.merged + merges,
            loss=table.loss + jnp.where(merges, jnp.minimum(loss, smeared / (2 * _FINE_DETAIL)), 0),
        )

    cheapest = jnp.where((weights > 0) & (excess + capacity > 1), -jnp.inf, jnp.inf)
    parts = (weights, whitened.means.T, covs, _log_determinants(covs))
    start = _Table(*parts, cheapest, jnp.zeros((count, 2), int), jnp.zeros((), int), jnp.zeros(()))
    # The bound on the passes is never reached, unless a number is not finite.
    limit = count**2 + count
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
