"""The encounter plane, normal to the relative velocity, and the usual 2-D probability on it.

That method takes the motion as straight, the velocities as exact and the positions as Gaussian. The
probability is then the mass of the projected miss vector within the hard-body disc.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from dajax.astro.conjunction.ball import Scalar, mass_inside
from dajax.astro.conjunction.pair import RelativeState


class Miss(NamedTuple):
    """The miss vector on the plane, with a factor of its covariance."""

    mean: Float[Array, "2"]
    factor: Float[Array, "2 12"]

    def in_disc(self, radius: Scalar) -> Scalar:
        """The probability that the miss vector lies in the hard-body disc."""
        return mass_inside(self.mean, self.factor, radius)

    def in_square(self, radius: Scalar) -> Scalar:
        """The probability of the square around that disc. The axes must be the principal ones."""
        middle = -jnp.abs(self.mean)
        std = jnp.linalg.norm(self.factor, axis=1)
        return jnp.prod(ndtr((middle + radius) / std) - ndtr((middle - radius) / std))


def principal_axes(linear: RelativeState) -> Float[Array, "2 3"]:
    """The covariance's principal axes on the plane, as rows, widest first, with no derivative."""
    mean, factor = lax.stop_gradient(linear)
    across = jnp.linalg.svd(mean[None, 3:])[2][1:]  # any two axes normal to the velocity
    return jnp.linalg.svd(across @ factor[:3], full_matrices=False)[0].T @ across


def projected(
    linear: RelativeState, velocity: Float[Array, "3"], axes: Float[Array, "2 3"]
) -> Miss:
    """Project the relative position along `velocity`, onto the normal axes nearest to `axes`."""
    along = velocity / jnp.linalg.norm(velocity)
    first = axes[0] - (axes[0] @ along) * along
    first = first / jnp.linalg.norm(first)
    second = jnp.cross(along, first)
    plane = jnp.stack([first, jnp.where(second @ axes[1] < 0, -second, second)])
    return Miss(plane @ linear.mean[:3], plane @ linear.factor[:3])
