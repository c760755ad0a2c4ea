"""A fit's residuals in units of its noise, for the test of consistency."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax.batch.problem import FitProblem, whiten
from dajax.filters.safeguards.consistency import QUARTERS, WHOLE, Errors

ADVICE = (
    "It may be at a false minimum, so try another guess. If the model leaves something out, widen "
    "the sensor's noise, or add process noise and use `smooth`. For gross outliers, set a "
    "`gate`, or give the sensor a `StudentT` noise."
)

# The widths that are tried for a density, as multiples of the size that it was given.
_WIDTHS = 2.0 ** np.arange(0.0, 12.0, 0.25)


def residual_errors(problem: FitProblem, residuals: Float[Array, "T m"]) -> Errors:
    """The normalised residuals, and the stretches of rows in which to test them."""
    sizes = jnp.abs(jax.vmap(whiten)(problem.rows, residuals))
    if not problem.gaussian:
        sizes = sizes / _widths(problem, sizes.shape[1])[None]
    # With every entry held fixed, nothing is estimated, and the fit only evaluates the residuals.
    tested = problem.rows.mask & jnp.any(problem.basis != 0)
    sizes = lax.stop_gradient(jnp.where(tested, sizes, jnp.nan))
    rejected = jnp.zeros(len(sizes), bool)
    if problem.gaussian:
        return Errors(sizes, rejected, QUARTERS, pooled=True, streaks="anywhere")
    # A robust fit is meant to pass over a burst of outliers, so only its whole record counts.
    return Errors(sizes, rejected, WHOLE, pooled=True, streaks="nowhere")


def _widths(problem: FitProblem, size: int) -> Float[Array, " m"]:
    """The width of each component of the noise, found from its density and not its stated size.

    A Gaussian's log-density falls by 2 at twice its standard deviation, and so defines the width.
    """

    def width(axis: Array) -> Array:
        widths = np.concatenate([_WIDTHS, -_WIDTHS])
        falls = jax.vmap(lambda w: problem.cost(2 * w * axis))(widths) - problem.cost(0 * axis)
        return jnp.where(falls <= 2, np.abs(widths), 1.0).max()

    return lax.map(width, jnp.eye(size))
