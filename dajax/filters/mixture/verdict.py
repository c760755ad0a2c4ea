"""Whether a piece needs more work after its update: a split, or another expansion.

The nonlinear terms act as a noise in the update. The piece's error is their variance beside the
sensor's own noise, and beside the covariance that is left to the state.

Most of that error goes when the sensor is expanded again over the posterior, which costs no place.
That is safe only if the posterior has no other mode within the piece. So the sensor must be smooth
over the piece, and either the measurement must determine the direction in which it curves, or the
point at which the quadratic folds back must be far away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import solve_lower, triangularize
from dajax.distributions.splitting import THINNEST, leading_direction
from dajax.filters.mixture.expansion import Expansion, curvature_rows
from dajax.filters.mixture.refinement import Verdict
from dajax.taylor.basis import basis_of

# The three conditions for another expansion: the remainder's share of the innovation's variance,
# the share of the variance that is left in the direction that curves, and the logarithm of the odds
# against a mode beyond the fold.
_MOST_ROUGH = 2e-3
_MOST_LEFT = 0.03
_LEAST_ODDS = 12.0
# An exact measurement counts as this share of its prediction's spread.
_SHARPEST = 1e-7
# The probes reach this many standard deviations. A posterior beyond them is expanded again.
_REACH = 3.0


class Posterior(NamedTuple):
    """A piece after its update. See `Truncated` for `cuts`, and `Conditioned` for `misfits`."""

    mean: Float[Array, " n+k"]
    chol: Float[Array, "n+k n+k"]
    cuts: Array
    misfits: Float[Array, " m"]
    nis: Float[Array, ""]


def judge(
    both: Expansion,
    bent: Float[Array, "m m"],
    noise: Float[Array, "m j"],
    spread: Float[Array, "k k"],
    axes: Float[Array, "k k"],
    posterior: Posterior,
    angles: tuple[int, ...],
) -> tuple[Verdict, Bool[Array, ""]]:
    """Judge a piece, and say whether its frame should move to the posterior.

    Args:
        both: The measurement and then the state, over the frame's variables v.
        bent: A factor of the covariance of the measurement's nonlinear terms.
        noise: A factor of the covariance of the sensor's noise.
        spread: A factor of the covariance of v before the update.
        axes: The frame's axes, as `curvature_rows` takes them.
        posterior: That of the state and of v.
        angles: The indices of the measured quantities that wrap.
    """
    count = len(bent)
    size = len(both.mean) - count
    linear = both.slopes[:count] @ spread
    variances = jnp.sum(linear**2, axis=1)
    sharpest = _SHARPEST * jnp.diag(jnp.sqrt(variances + jnp.sum(bent**2, axis=1)))
    left = posterior.chol[:size, :size]
    stds = jnp.linalg.norm(left, axis=1)
    sensor, state = jnp.split(both.nonlinear, [count])
    shares = jnp.vstack(
        [
            solve_lower(triangularize(jnp.hstack([noise, sharpest])), sensor),
            solve_lower(triangularize(jnp.hstack([left, THINNEST * jnp.diag(stds)])), state),
        ]
    )

    # An angle's likelihood has a mode in each turn, and this is about the weight of the others.
    is_angle = np.isin(np.arange(count), angles)
    aliased = jnp.where(is_angle, jnp.exp(-(np.pi**2) / 2 / variances), 0.0)
    # Those modes, a likelihood that is not Gaussian, and a bound each call for a split across the
    # level surfaces of their quantity.
    across = jnp.concatenate([jnp.sqrt(aliased + posterior.misfits), posterior.cuts])
    normals = both.slopes[: len(across)]
    lengths = jnp.linalg.norm(normals, axis=1)
    normals = normals * (across / jnp.where(lengths > 0, lengths, 1.0))[:, None]
    direction = leading_direction(jnp.vstack([*curvature_rows(shares, axes), normals]))

    total = triangularize(jnp.hstack([linear, noise, bent, sharpest]))
    marginals = jnp.maximum(jnp.sum(total**2, axis=1), 1e-300)
    rough = jnp.sum(both.remainder[:count] ** 2, axis=1) / marginals
    doubt = jnp.sum(bent**2, axis=1) / marginals
    nonlinear = jnp.sum(solve_lower(total, bent) ** 2)
    v = posterior.mean[size:]
    remaining = jnp.sum((direction @ posterior.chol[size:]) ** 2)
    odds = _odds_against_mirror(both.coefficients[:count], total, nonlinear, v)
    is_safe = (odds > _LEAST_ODDS) | (remaining < _MOST_LEFT)
    is_safe &= jnp.max(rough + aliased) < _MOST_ROUGH

    distance = jnp.linalg.norm(v)
    differs = (distance > 1) | (remaining < 0.5) | (remaining > 2)
    error = jnp.sum(shares**2) + across @ across + (is_safe & (distance > _REACH))
    # A quadratic's tail is far heavier than that of the Gaussian with its variance.
    hope = (posterior.nis - posterior.nis / (1 + jnp.sqrt(nonlinear * posterior.nis))) / 2
    moments = (posterior.mean[:size], stds**2)
    return Verdict(error, jnp.max(doubt + aliased), hope, direction, *moments), is_safe & differs


def _odds_against_mirror(
    sensor: Float[Array, "m size"], chol: Float[Array, "m m"], nonlinear: Array, v: Array
) -> Float[Array, ""]:
    """The log-odds of the point v against its mirror image beyond the fold of a quadratic sensor.

    `chol` is the factor of the innovation's covariance, of which `nonlinear` is the share that the
    nonlinear terms have.
    """
    fold = jnp.sqrt(jnp.maximum(1 - nonlinear, 0) / (2 * nonlinear + 1e-100))
    terms = sensor * basis_of(len(v), 2).monomials(v)[None]
    first, second = (solve_lower(chol, x.sum(axis=1)) for x in jnp.split(terms[:, 1:], [len(v)], 1))
    # The second-order terms add to the first-order ones on the side that is away from the fold.
    return 2 * fold * (fold + jnp.sign(first @ second) * jnp.linalg.norm(v))
