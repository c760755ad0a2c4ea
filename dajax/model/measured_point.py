"""`MeasuredPoint`: a measurement on a space, such as an attitude, in vector coordinates."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax.spaces import Space
from dajax.spaces.space import CarriedSpace, is_flat, magnitudes, minus, plus


class MeasuredPoint(eqx.Module):
    """A measured point, which gives each point y the coordinates `offset - minus(measured, y)`.

    In these coordinates the residual is the noise itself, as a likelihood needs. A filter that
    takes moments over a wide prior needs coordinates whose curvature does not depend on the data,
    and gets those from `about`.

    Attributes:
        held: The space.
        measured: The point, with NaN for the entries that were not measured.
        mask: Which error coordinates were measured.
        offset: The coordinates of the measured point, as in `Chart`.
        center: The prediction that `about` has centred the coordinates on, if any.
        origin: The error that leads from `center` to the measured point.
        matrix: Maps errors at `center` to errors at the measured point, where the noise is defined.
    """

    held: CarriedSpace
    measured: Float[Array, " m"]
    mask: Bool[Array, " p"]
    offset: Float[Array, " p"]
    center: Float[Array, " m"] | None = None
    origin: Float[Array, " p"] | None = None
    matrix: Float[Array, "p p"] | None = None

    @staticmethod
    def of(space: Space, measured: Float[Array, " m"]) -> "MeasuredPoint":
        """Describe one row's `measured` point on `space`, whose gaps are NaN."""
        mask = measured_mask(space, measured)
        offset = jnp.where(mask, jnp.nan_to_num(magnitudes(space, measured)), 0.0)
        return MeasuredPoint(CarriedSpace(space), measured, mask, offset)

    @property
    def space(self) -> Space | None:
        """The space that the point is on."""
        return self.held.space

    def coordinates(self, y: Float[Array, " m"]) -> Float[Array, " p"]:
        """The coordinates of a predicted point."""
        if self.center is None or self.origin is None or self.matrix is None:
            return self.offset - minus(self.space, self._filled(y), y)
        errors = jnp.where(self.mask, minus(self.space, y, self.center) - self.origin, 0.0)
        return self.offset + self.matrix @ errors

    def about(self, center: Float[Array, " m"]) -> "MeasuredPoint":
        """The same measurement, in coordinates that are linear in the error from `center`."""
        measured = self._filled(center)
        origin = jnp.where(self.mask, minus(self.space, measured, center), 0.0)
        jacobian = jax.jacfwd(lambda e: minus(self.space, plus(self.space, center, e), measured))
        matrix = jnp.where(jnp.outer(self.mask, self.mask), jacobian(origin), 0.0)
        return dataclasses.replace(self, center=center, origin=origin, matrix=matrix)

    def _filled(self, y: Float[Array, " m"]) -> Float[Array, " m"]:
        """The measured point with its gaps filled from y, as a NaN would spoil the derivatives."""
        return jnp.where(jnp.isnan(self.measured), lax.stop_gradient(y), self.measured)


def measured_mask(space: Space | None, values: Any) -> Bool[Array, "*rows p"]:
    """Which error coordinates were measured. A quaternion with a gap counts as absent."""
    if is_flat(space):
        return values == values  # `jnp.isnan` would compile for each shape of a NumPy array
    # A NaN entry spreads to exactly those error coordinates that depend on it.
    error_from_itself = jnp.vectorize(lambda y: minus(space, y, y), signature="(m)->(p)")
    return ~jnp.isnan(error_from_itself(lax.stop_gradient(values)))
