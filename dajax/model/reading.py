"""`Reading`: a measurement on a space, such as an attitude, as a vector of errors."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax.spaces import Space
from dajax.spaces.space import Held, magnitudes, minus, plus


class Reading(eqx.Module):
    """Gives each point y the coordinates `offset - minus(measured, y)`.

    The residual is then the noise itself, as a likelihood needs. A filter that takes moments over a
    wide prior needs coordinates that do not bend with the data, and takes those `about` its
    prediction.

    Attributes:
        measured: NaN where nothing was.
        offset: As in `Chart`.
        center: The point that the coordinates are about, if any.
        origin: The error from there to what was measured.
        matrix: Takes errors at `center` to those at what was measured, where the noise is.
    """

    held: Held
    measured: Float[Array, " m"]
    mask: Bool[Array, " p"]
    offset: Float[Array, " p"]
    center: Float[Array, " m"] | None = None
    origin: Float[Array, " p"] | None = None
    matrix: Float[Array, "p p"] | None = None

    @staticmethod
    def of(space: Space, measured: Float[Array, " m"]) -> "Reading":
        mask = measured_errors(space, measured)
        offset = jnp.where(mask, jnp.nan_to_num(magnitudes(space, measured)), 0.0)
        return Reading(Held(space), measured, mask, offset)

    @property
    def space(self) -> Space | None:
        return self.held.space

    def coordinates(self, y: Float[Array, " m"]) -> Float[Array, " p"]:
        if self.center is None or self.origin is None or self.matrix is None:
            return self.offset - minus(self.space, self._filled(y), y)
        errors = jnp.where(self.mask, minus(self.space, y, self.center) - self.origin, 0.0)
        return self.offset + self.matrix @ errors

    def about(self, center: Float[Array, " m"]) -> "Reading":
        measured = self._filled(center)
        origin = jnp.where(self.mask, minus(self.space, measured, center), 0.0)
        matrix = jax.jacfwd(lambda e: minus(self.space, plus(self.space, center, e), measured))
        matrix = jnp.where(jnp.outer(self.mask, self.mask), matrix(origin), 0.0)
        return dataclasses.replace(self, center=center, origin=origin, matrix=matrix)

    def _filled(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """What was measured, with its gaps filled, or they would spoil the derivatives."""
        return jnp.where(jnp.isnan(self.measured), lax.stop_gradient(y), self.measured)


def measured_errors(space: Space | None, values: Any) -> Bool[Array, "*rows p"]:
    """Which error coordinates were measured. A quaternion with a gap counts as absent."""
    if space is None:
        return values == values  # as `isnan` would compile for each shape of a NumPy array
    own = jnp.vectorize(lambda y: minus(space, y, y), signature="(m)->(p)")
    return ~jnp.isnan(own(lax.stop_gradient(values)))
