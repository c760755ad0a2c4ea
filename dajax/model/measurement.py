"""`Measurement`: one row of data, with the masks and the angles that every estimator shares."""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dajax.distributions import Distribution


class Measurement(eqx.Module):
    """One row, as an estimator sees it. Made by `Model.measurement`.

    A quantity that was not measured is zero everywhere: in `value`, in `predict`, in the noise and
    in `residual`. Its variance is then zero, and the factor kernels pass over it.

    Attributes:
        time: When it was measured.
        value: What was measured.
        mask: Which quantities were measured.
        noise: The sensor's noise, before `gain`.
        gain: This row's noise is `noise.mean + gain * (draw - noise.mean)`, masked.
    """

    time: Float[Array, ""]
    value: Float[Array, " m"]
    mask: Bool[Array, " m"]
    noise: Distribution
    gain: Float[Array, " m"]
    h: Callable[[Array], Array]
    angles: tuple[int, ...] = eqx.field(static=True)

    def predict(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """The measurement expected of a state: the sensor's function plus the noise's mean."""
        return jnp.where(self.mask, self.h(x) + self.noise.mean, 0.0)

    def residual(self, predicted: Float[Array, " m"]) -> Float[Array, " m"]:
        """Measured minus predicted."""
        return self.wrap(self.value - predicted)

    def wrap(self, difference: Float[Array, " m"]) -> Float[Array, " m"]:
        """A difference of two measurements, with its angles brought within half a turn."""
        return wrap(difference, self.angles)

    @property
    def noise_factor(self) -> Float[Array, "m m"]:
        """A factor of the noise's covariance; triangular, but not free of masked columns."""
        return self.gain[:, None] * self.noise.chol

    def without(self, dropped: Bool[Array, "*#m"]) -> "Measurement":
        """The same row with more of its quantities, or all of them, not measured."""
        fields = (self.value, self.mask, self.gain)
        zeroed = tuple(jnp.where(dropped, jnp.zeros_like(x), x) for x in fields)
        return eqx.tree_at(lambda row: (row.value, row.mask, row.gain), self, zeroed)


def wrap(difference: Float[Array, " m"], angles: tuple[int, ...]) -> Float[Array, " m"]:
    if not angles:
        return difference
    turn = 2 * math.pi
    whole_turns = turn * np.isin(np.arange(len(difference)), angles)
    return difference - whole_turns * jnp.round(difference / turn)
