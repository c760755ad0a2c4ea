"""The error about a mode, and the likelihood of a row, where the sensor's noise is not Gaussian.

The curvature at the mode understates the error under a heavy tail, and knows nothing of a second
mode. So the posterior of the linearised model is integrated instead. For a `Mixture` it is a sum of
Gaussians. For any other density, each quantity in turn keeps its real term, while the others keep
their quadratics, which leaves an integral in one variable. That is one pass of expectation
propagation: see Minka, "Expectation propagation for approximate Bayesian inference". It is exact
for a row of one quantity, and for quantities that measure independent states.

The state is whitened as u, whose prior is standard normal, and y is linear in it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax._base.linalg import log_determinant, regular, safe_sqrt, solve_lower, triangularize
from dajax._jaxpr.cpu.hints import computed_once
from dajax.model.density import LEAST_SHARE, MixtureDensity, Quadratic, RowDensity, TermDensity

# The Gauss-Legendre rule on each of the four pieces of an integral.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# An integral reaches this many standard deviations of a Gaussian, or widths of a density.
_REACH = 8.0
_DENSITY_REACH = 1e4


class LinearRow(NamedTuple):
    """The coordinates y of a prediction at the point u, and their derivatives by u."""

    y: Float[Array, " m"]
    slopes: Float[Array, "m u"]
    u: Float[Array, " u"]


class Posterior(NamedTuple):
    """The normal distribution of u that a `Quadratic` gives.

    Attributes:
        log_volume: The logarithm of the determinant of `factor`.
        log_mass: The logarithm of the prior's mean of `exp(-quadratic)`.
    """

    mean: Float[Array, " u"]
    factor: Float[Array, "u u"]
    log_volume: Float[Array, ""]
    log_mass: Float[Array, ""]


def posterior(linear: LinearRow, quadratic: Quadratic) -> Posterior:
    """The Kalman update of u, by Potter's square-root update for one residual after another.

    It calls no library at any size, so the search for a mode compiles as one kernel.
    """

    def update(before: Posterior, row: tuple[Array, Array]) -> tuple[Posterior, None]:
        slopes, offset = row
        seen = computed_once(slopes @ before.factor)
        crossed = computed_once(before.factor @ seen)
        variance = 1 + seen @ seen
        residual = offset + slopes @ (before.mean - linear.u)
        shrinkage = jnp.log(variance) / 2
        after = Posterior(
            mean=before.mean - crossed * residual / variance,
            factor=before.factor - jnp.outer(crossed / (variance + jnp.sqrt(variance)), seen),
            log_volume=before.log_volume - shrinkage,
            log_mass=before.log_mass - shrinkage - residual**2 / (2 * variance),
        )
        return after, None

    size = len(linear.u)
    prior = Posterior(jnp.zeros(size), jnp.eye(size), jnp.zeros(()), jnp.zeros(()))
    return lax.scan(update, prior, (quadratic.root @ linear.slopes, quadratic.offset))[0]


class _Cavity(NamedTuple):
    """What each coordinate's posterior would be without its own quadratic.

    Attributes:
        kept: The share of the posterior's precision that is left.
        pulls: The quadratic's whitened residual at the posterior's mean.
    """

    kept: Float[Array, " m"]
    pulls: Float[Array, " m"]

    @staticmethod
    def of(linear: LinearRow, quadratic: Quadratic) -> "_Cavity":
        """Find both from the inverse of the innovation's covariance, where nothing cancels."""
        slopes = quadratic.root @ linear.slopes
        identity = jnp.eye(len(slopes))
        inverse = solve_lower(triangularize(jnp.hstack([slopes, identity])), identity)
        whitened = inverse @ (quadratic.offset - slopes @ linear.u)
        return _Cavity(jnp.sum(inverse**2, axis=0), whitened @ inverse)


def error_and_likelihood(
    density: RowDensity, linear: LinearRow
) -> tuple[Float[Array, " u"], Float[Array, "u k"], Float[Array, ""]]:
    """The mean of u less the mode, a factor of its mean square, and the row's log-likelihood."""
    if isinstance(density, MixtureDensity):
        return _of_mixture(density, linear)
    assert isinstance(density, TermDensity)
    return _of_terms(density, linear)


def _of_mixture(density: MixtureDensity, linear: LinearRow) -> tuple[Array, Array, Array]:
    """Update by each component, and sum the errors of all about the mode."""
    mode = posterior(linear, density.quadratic(linear.y)).mean
    parts = jax.vmap(lambda quadratic: posterior(linear, quadratic))(density.peaks(linear.y))
    masses = density.heights + parts.log_mass
    columns = jnp.concatenate([parts.factor, (parts.mean - mode[None])[:, :, None]], axis=2)
    columns *= jnp.exp(jax.nn.log_softmax(masses) / 2)[:, None, None]
    factor = jnp.moveaxis(columns, 0, 1).reshape(len(mode), -1)
    return jax.nn.softmax(masses) @ parts.mean - mode, factor, jax.nn.logsumexp(masses)


def _of_terms(density: TermDensity, linear: LinearRow) -> tuple[Array, Array, Array]:
    """Correct the posterior of the quadratics by an integral over each quantity."""
    quadratic = density.quadratic(linear.y)
    root = jnp.diagonal(quadratic.root)
    base = posterior(linear, quadratic)
    cavity = _Cavity.of(linear, quadratic)
    std = safe_sqrt(jnp.sum((linear.slopes @ base.factor) ** 2, axis=1))
    # Bounds may hold y away from the mean, which may even lie outside the likelihood's domain.
    shift = linear.slopes @ (base.mean - linear.u)
    is_defined = jnp.isfinite(density.terms(linear.y + shift, linear.y))
    origin = jnp.where(is_defined, shift, 0.0)
    gains, means, squares = _integrals(density, linear.y, origin, shift, std, quadratic, cavity)
    log_likelihood = base.log_mass + quadratic.offset @ quadratic.offset / 2 + gains.sum()
    log_likelihood -= density.cost(linear.y) + _log_normaliser(density)

    # Each quantity gets the weight that would give it its mean square error. A weight keeps some of
    # its size, lest two quantities each leave the state to the other. The error that remains is
    # then added along the direction in which that quantity moves u.
    is_seen = std > 0
    variances = jnp.where(is_seen, std**2, 1.0)
    least = LEAST_SHARE * jnp.minimum(root**2, density.peak.weight) * variances
    weights = jnp.maximum(1 / squares - cavity.kept, least)
    remainder = jnp.maximum(squares - 1 / (cavity.kept + weights), 0.0)
    roots = jnp.diag(jnp.where(is_seen, safe_sqrt(weights / variances), 0.0))
    factor = posterior(linear, Quadratic(roots, quadratic.offset)).factor
    directions = base.factor @ (linear.slopes @ base.factor).T
    # Rounding leaves a tiny remainder, whose root would have a huge derivative.
    lengths = safe_sqrt(jnp.where(remainder > 1e-12, remainder, 0.0) / variances)
    # Each quantity also gets the slope that, with that weight, would give it its mean.
    pulls = jnp.where(is_seen, means * (cavity.kept + weights) * lax.rsqrt(variances), 0.0)
    to_mean = factor @ (pulls @ linear.slopes @ factor)
    return to_mean, jnp.hstack([factor, directions * lengths[None]]), log_likelihood


def _integrals(
    density: TermDensity,
    y: Array,
    origin: Array,
    shift: Array,
    std: Array,
    quadratic: Quadratic,
    cavity: _Cavity,
) -> tuple[Array, Array, Array]:
    """Integrate over each quantity, with its real term in place of its quadratic.

    The variable is t, where the coordinate is `y + shift + std * t`, so that t is standard normal
    under the quadratic. Returns the change of the log-likelihood, and the mean and the mean square
    of t about the point at which the coordinate is `y + origin`.
    """
    root = jnp.diagonal(quadratic.root)
    unit = jnp.where(std > 0, std, 1.0)
    start = (origin - shift) / unit
    # Without its quadratic, t has the precision `kept`, and this slope of its log-density at zero.
    tilt = root * std * cavity.pulls
    peak = (density.peak.center - y - shift) / unit
    peak_width = lax.rsqrt(density.peak.weight) / unit
    nodes, weights = _rule(*lax.stop_gradient((start, tilt, cavity.kept, peak, peak_width)))
    rises = _rises(density, y, (y + shift)[None] + std[None] * nodes)
    replaced = (cavity.pulls**2 - quadratic.offset**2) / 2
    logs = (tilt[None] - cavity.kept[None] * nodes / 2) * nodes + replaced[None] - rises
    # The results are taken relative to the same rule's for the normal density, so that its errors
    # cancel where a measurement is weak.
    errors = nodes - start[None]
    squares = errors**2
    normal = weights * jnp.exp(-squares / 2)
    top = lax.stop_gradient(logs.max(axis=0))
    masses = weights * jnp.exp(logs - top[None])
    ratio = masses.sum(axis=0) / normal.sum(axis=0)
    mean_square = (masses * squares).sum(axis=0) / (normal * squares).sum(axis=0) / ratio
    mean = jnp.sum((masses / ratio[None] - normal) * errors, axis=0) / normal.sum(axis=0)
    return top + jnp.log(ratio), mean, mean_square


def _rises(density: TermDensity, y: Array, points: Float[Array, "nodes m"]) -> Array:
    """The rise of each term from y to the points, which is infinite outside its domain."""
    terms = jax.vmap(density.terms, (0, None))
    # The terms are evaluated twice, so that no derivative is taken where they are not defined.
    is_defined = jnp.isfinite(terms(lax.stop_gradient(points), y))
    rises = terms(jnp.where(is_defined, points, y[None]), y) - density.terms(y, y)[None]
    return jnp.where(is_defined, rises, jnp.inf)


def _log_normaliser(density: TermDensity) -> Float[Array, ""]:
    """The logarithm of the integral of a joint density, which may lack its constant."""
    if not density.is_joint:
        return jnp.zeros(())
    center, weight, cost = density.peak
    width = lax.stop_gradient(lax.rsqrt(jnp.where(weight > 0, weight, 1.0)))
    ends = np.array([-_DENSITY_REACH, -_REACH, _REACH, _DENSITY_REACH])[:, None]
    nodes, weights = _pieces(np.array([[-_REACH], [0.0], [0.0], [_REACH]]), jnp.ones((4, 1)), ends)
    rises = _rises(density, center, center[None] + nodes * width[None])
    integrals = width * jnp.sum(weights * jnp.exp(-rises), axis=0)
    measured = regular(density.whitener)
    return (
        jnp.where(measured, jnp.log(integrals), 0.0).sum()
        - cost[0]
        - log_determinant(density.whitener)
    )


def _rule(
    start: Array, tilt: Array, kept: Array, peak: Array, peak_width: Array
) -> tuple[Float[Array, "nodes m"], Float[Array, "nodes m"]]:
    """Nodes and weights that are dense at the mode, and at the other place that may hold mass.

    That is the prediction or the peak of the term, whichever the mode's own nodes resolve less.
    """
    width = lax.rsqrt(kept)
    center = tilt / kept
    low = jnp.minimum(center - _REACH * width, start - _REACH)
    high = jnp.maximum(center + _REACH * width, start + _REACH)
    is_peak = (1 + abs(peak - start)) / peak_width > (1 + abs(center - start)) / width
    is_peak &= (low < peak) & (peak < high)
    other = jnp.where(is_peak, peak, center)
    other_width = jnp.where(is_peak, peak_width, width)
    # The nodes about a wide place must also resolve the tail of a narrow one beside it.
    gap = abs(other - start)
    widths = jnp.stack([jnp.minimum(1.0, other_width + gap), jnp.minimum(other_width, 1 + gap)])
    middle = (start + other) / 2
    outer = jnp.where(other > start, jnp.stack([low, high]), jnp.stack([high, low]))
    ends = jnp.concatenate([outer, jnp.stack([middle, middle])])
    return _pieces(jnp.stack([start, other] * 2), jnp.concatenate([widths] * 2), ends)


def _pieces(starts: Any, widths: Array, ends: Any) -> tuple[Array, Array]:
    """The rule from each start to its end, with nodes that are `start + 2 * width * sinh(s)`."""
    spans = jnp.arcsinh((ends - starts) / (2 * widths))[:, None]
    growth = jnp.exp(spans * (_NODES[None, :, None] + 1) / 2)
    nodes = starts[:, None] + widths[:, None] * (growth - 1 / growth)
    weights = widths[:, None] * (growth + 1 / growth) * abs(spans) * _WEIGHTS[None, :, None] / 2
    return nodes.reshape(-1, nodes.shape[2]), weights.reshape(-1, nodes.shape[2])
