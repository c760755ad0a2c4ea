"""`Chart`: error coordinates about one point of a space."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dajax.spaces.space import CarriedSpace, Space, is_flat, magnitudes, minus, plus

_MEAN_PASSES = 4


class Chart(eqx.Module):
    """Local coordinates on a space: `e` stands for `plus(anchor, matrix @ (e - offset))`.

    Attributes:
        held: The space.
        anchor: The point at which the chart is centred.
        offset: The anchor's coordinates. They have the magnitude of the anchor, and are not zero,
            so that an estimator can tell from them how large rounding errors are.
        matrix: Maps a change of the coordinates to an error at the anchor. None is the identity.
    """

    held: CarriedSpace
    anchor: Float[Array, " n"]
    offset: Float[Array, " d"]
    matrix: Float[Array, "d d"] | None

    def __init__(
        self, space: Space | None, anchor: Array, offset: Array, matrix: Array | None = None
    ) -> None:
        self.held = CarriedSpace(space)
        self.anchor = anchor
        self.offset = offset
        self.matrix = matrix

    @property
    def space(self) -> Space | None:
        return self.held.space

    @staticmethod
    def at(space: Space | None, anchor: Float[Array, " n"]) -> "Chart":
        """The chart centred at `anchor`, with an offset of the anchor's own magnitude."""
        return Chart(space, anchor, magnitudes(space, anchor))

    def point(self, e: Float[Array, " d"]) -> Float[Array, " n"]:
        """The point of the space that has the coordinates `e`."""
        return plus(self.space, self.anchor, self.to_errors(e - self.offset))

    def coordinates(self, x: Float[Array, " n"]) -> Float[Array, " d"]:
        """The inverse of `point`, for a chart without a matrix."""
        assert self.matrix is None
        return self.offset + minus(self.space, x, self.anchor)

    def to_errors(self, change: Float[Array, "d *k"]) -> Float[Array, "d *k"]:
        """Express a change of the coordinates, or a covariance factor, as errors at the anchor."""
        return change if self.matrix is None else self.matrix @ change

    def reset(self, e: Float[Array, " d"]) -> "Chart":
        """The chart that is anchored at `point(e)`, and agrees with this one there to first order.

        Its matrix carries a covariance to the new mean: the reset of an error-state Kalman filter.
        """
        anchor = self.point(e)
        if is_flat(self.space):
            return Chart(self.space, anchor, e)
        matrix = jax.jacfwd(lambda e: minus(self.space, self.point(e), anchor))(e)
        return Chart(self.space, anchor, e, matrix)

    def dense(self) -> "Chart":
        """This chart with an explicit matrix, so that `reset` keeps the structure of a carry."""
        if self.matrix is not None or is_flat(self.space):
            return self
        return Chart(self.space, self.anchor, self.offset, jnp.eye(len(self.offset)))


def errors_from(
    space: Space | None, x: Float[Array, " n"], points: Float[Array, "count n"]
) -> Float[Array, "count d"]:
    """The error that leads from `x` to each of `points`."""
    return jax.vmap(lambda point: minus(space, point, x))(points)


def intrinsic_mean(
    space: Space | None, points: Float[Array, "count n"], weights: Float[Array, " count"]
) -> Float[Array, " n"]:
    """The point from which the weighted errors sum to zero (Karcher's mean)."""

    def improve(mean: Array, _: None) -> tuple[Array, None]:
        return plus(space, mean, weights @ errors_from(space, mean, points)), None

    # A fixed-point iteration, which starts from the point of the largest weight.
    return lax.scan(improve, points[jnp.argmax(weights)], length=_MEAN_PASSES)[0]


def points_from(
    space: Space | None, x: Float[Array, " n"], errors: Float[Array, "*count d"]
) -> Float[Array, "*count n"]:
    """The point that each of `errors` leads to from `x`. It is the inverse of `errors_from`."""
    return jnp.vectorize(lambda dx: plus(space, x, dx), signature="(d)->(n)")(errors)
