"""The least value of each term of a negative log-likelihood, from which its deviance is measured.

Entry i of `terms(y, around)` is the cost as a function of `y[i]`, with the other coordinates at
`around`. The search is Fisher's method of scoring: see McCullagh and Nelder, "Generalized Linear
Models" (1989), chapter 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.trees import frozen, tree_where
from dajax._jaxpr.tracing import opened

Vector = Float[Array, " m"]

# The search for a peak stops at this squared step, in the peak's widths, or after so many steps.
_PEAK_TOLERANCE = 1e-10
_PEAK_STEPS = 40


class Peak(NamedTuple):
    """Where each term of a cost is least, its curvature there, and its value."""

    center: Vector
    weight: Vector
    cost: Vector


class _PeakSearch(NamedTuple):
    """The search for a `Peak`.

    Attributes:
        step: The scoring step from the best point, of which `share` is tried next.
        fall: Twice the fall of each term that the whole step promises.
        steepest: The greatest squared slope of each term so far.
    """

    passes: Int[Array, ""]
    best: Peak
    step: Vector
    fall: Vector
    share: Vector
    steepest: Vector


def scoring_weight(
    slope: Float[Array, " m"], curvature: Float[Array, " m"], residual: Float[Array, " m"]
) -> Float[Array, " m"]:
    """The weight that makes a term of a negative log-likelihood one of least squares.

    `slope` and `curvature` are the term's derivatives in the prediction. The curvature may be
    negative, or vanish in a tail. So the weight is at least the secant from the measured value,
    which is the weight of iteratively reweighted least squares for a noise that is added, and the
    Fisher information for counts. Where the prediction is not in the value's units the secant has
    no meaning, so it is limited to the squared slope, whose mean is that information too.

    The weight is zero only where the term is flat.
    """
    secant = -slope / jnp.where(residual == 0, 1.0, residual)
    least = jnp.minimum(slope**2, jnp.where(secant > 0, secant, jnp.inf))
    return jnp.maximum(curvature, least)


def term_derivatives(terms: Callable[[Vector, Vector], Vector], y: Vector) -> tuple[Vector, ...]:
    """Each term, and its first two derivatives in its own coordinate."""
    ones = jnp.ones_like(y)

    def with_slope(point: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda moved: terms(moved, y), (point,), (ones,))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (y,), (ones,))
    return value, slope, curvature


def find_peak(
    terms: Callable[[Vector, Vector], Vector], starts: tuple[Vector, Vector], is_joint: bool
) -> Peak:
    """Find the least value of each term, by damped scoring steps from the better of two starts.

    A term that falls for ever, as that of a censored value does, is followed until it is flat.
    """
    first, second = lax.stop_gradient(starts)
    fixed = frozen(opened(terms, first, first))

    def improve(state: _PeakSearch) -> _PeakSearch:
        best = state.best
        y = jnp.where(state.passes > 1, best.center + state.share * state.step, first)
        y = jnp.where(state.passes == 1, second, y)
        value, slope, curvature = term_derivatives(fixed, y)
        # The first start may lie on the edge of the domain, as a count of zero does, and have no
        # slope. No step is taken from there, since the term may go on falling beyond the edge.
        has_slope = jnp.isfinite(slope + curvature)
        is_lower = jnp.isfinite(value) & (has_slope | (state.passes == 0)) & (value < best.cost)
        slope = jnp.where(has_slope, slope, 0.0)
        # A peak without curvature, at a kink or at the domain's edge, has the width of its slope.
        steepest = jnp.maximum(slope**2, state.steepest)
        found = Peak(y, jnp.where(has_slope, curvature, jnp.nan), value)
        weight = scoring_weight(slope, curvature, first - y)
        step = -slope / jnp.where(weight > 0, weight, jnp.inf)
        # The coordinates of a joint density move together, since each term is the whole cost.
        is_lower = is_lower.all() if is_joint else is_lower
        best, step, fall = tree_where(
            is_lower, (found, step, -step * slope), (best, state.step, state.fall)
        )
        share = jnp.where(
            is_lower | (state.passes < 2), jnp.minimum(2 * state.share, 1.0), state.share / 4
        )
        return _PeakSearch(state.passes + 1, best, step, fall, share, steepest)

    def unfinished(state: _PeakSearch) -> Array:
        is_moving = jnp.any(state.share * state.fall > _PEAK_TOLERANCE)
        return (state.passes < 2) | (is_moving & (state.passes < _PEAK_STEPS))

    zero = jnp.zeros_like(first)
    start = _PeakSearch(
        jnp.int32(0), Peak(second, zero, zero + jnp.inf), zero, zero, zero + 1, zero
    )
    end = lax.while_loop(unfinished, improve, start)
    center, curvature, _ = end.best
    cost = terms(center, center)
    # These changes are zero, and give the peak its derivatives.
    has_slope = jnp.isfinite(curvature)
    moves = term_derivatives(terms, jnp.where(has_slope, center, second))
    moves = [jnp.where(has_slope, x - lax.stop_gradient(x), 0.0) for x in moves]
    is_curved = has_slope & (curvature > 0)
    center -= moves[1] / jnp.where(is_curved, curvature, jnp.inf)
    return Peak(center, jnp.where(is_curved, curvature + moves[2], end.steepest), cost)
