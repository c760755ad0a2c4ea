"""A test of whether an update loses a small variance in the rounding of a very large one.

A measurement without noise can take away all of a wide prior, and leave only what the process
noise added. In a covariance factor that remainder is a difference of two rows, so it is lost once
it falls below their rounding error, and the state would then pass for exactly known.

No conditional variance can grow when a column of the factor shrinks. So the update is repeated with
the large columns shrunk to the size of the small ones, where rounding does no harm, and that gives
a lower bound on each conditional variance. Precision is lost where such a bound is positive, and
yet the update's own value is within rounding.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import Status, status_if
from dajax._base.linalg import WIDEST_RATIO, triangularize
from dajax._base.trees import frozen
from dajax.filters.kalman import without_rounding
from dajax.filters.safeguards.screening import confirmed
from dajax.model import Measurement

# A conditional standard deviation below this share of the marginal one may be numerical error.
_RESOLVED = 1e-4
# A standard deviation below this share of the mean is near the rounding of the mean itself.
_NEGLIGIBLE = 1e-12


def precision_status(
    state: Float[Array, "n 1+k"], expected: Float[Array, "m 1+k"], measurement: Measurement
) -> Int[Array, ""]:
    """`PRECISION_LOST` if the update cannot hold the variance that it should leave.

    `state` and `expected` hold the mean, the n first-order terms in the state before, and then
    those in the process noise.
    """
    state, expected, measurement = frozen((state, expected, measurement))
    size = len(state)
    count = len(expected)
    means, columns = jnp.split(jnp.concatenate([expected, state]), [1], axis=1)
    noise = jnp.pad(measurement.noise_factor, ((0, size), (0, 0)))
    largest = jnp.abs(jnp.hstack([columns, noise])).max(axis=1)
    floors = largest / WIDEST_RATIO

    # The small columns that matter are the process noise's. One of the state before may be a mode
    # that has died away, and can matter only to a measurement without noise.
    exact = jnp.any(measurement.mask & ~measurement.noise_factor.any(axis=1))
    is_noise = np.arange(columns.shape[1]) >= size
    shares = (jnp.abs(columns) / jnp.where(largest > 0, largest, 1.0)[:, None]).max(axis=0)
    if not is_noise.any():
        # Without process noise such a column is all that could be left, so it is lost for certain.
        matters = (jnp.abs(columns) > _NEGLIGIBLE * jnp.abs(means)).any(axis=0)
        lost = exact & jnp.any(matters & (shares < 1 / WIDEST_RATIO))
        return status_if(lost, Status.PRECISION_LOST)
    is_small = (shares < 1 / (_RESOLVED * WIDEST_RATIO)) & (is_noise | exact)
    target = jnp.where(is_small, shares, 0.0).max()
    factors = jnp.where(is_noise | (shares < target), 1.0, target / jnp.maximum(shares, 1e-300))
    # Shrinking all the way gives a second bound, which the state's own rounding cannot spoil.
    shrunk = columns[None] * jnp.stack([factors, is_noise])[:, None, :]

    # These are the least conditional standard deviations that count as positive.
    marginals = jnp.abs(shrunk).max(axis=2)
    least = jnp.maximum(_RESOLVED * marginals, _NEGLIGIBLE * jnp.abs(means.T))

    def conditional_stds(columns: Array) -> Array:
        """The standard deviation of each measurement and state, given those before it."""
        expected, state = jnp.split(jnp.hstack([means, columns]), [count])
        rows = jnp.concatenate([without_rounding(state, expected, measurement), state])
        return jnp.diagonal(triangularize(jnp.hstack([rows[:, 1:], noise])))

    def test(columns: Array) -> Array:
        spreads = lax.map(conditional_stds, jnp.concatenate([columns[None], shrunk]))
        return jnp.any((spreads[1:] > least).any(axis=0) & (spreads[0] < floors))

    suspected = jnp.any((marginals > 0) & (least < floors[None, :]))
    return status_if(confirmed(suspected, test, columns), Status.PRECISION_LOST)
