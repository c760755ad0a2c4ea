"""A Gaussian relative state against the hard-body sphere: its mass inside, and its flux inwards.

Each integral is a Gauss-Legendre rule on the principal axes of the position's covariance, limited
to the box in which the density matters. It is therefore accurate whether the covariance is much
larger or much smaller than the sphere. The integrand is differentiated, but the nodes are not.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

Scalar = Float[Array, ""]

# The box's half-width, in standard deviations.
_REACH = 5.5
_SPHERE_NODES = 16
_BALL_NODES = 48


class Nearest(NamedTuple):
    """The most probable point of the ball, on the covariance's principal axes.

    Attributes:
        axes: The principal axes as columns, thinnest first.
        mean: The Gaussian's mean on those axes.
        std: Its standard deviations along them.
        point: The most probable point.
        multiplier: The Lagrange multiplier m: the point is `(I + m A)^-1 mean`, for a covariance A.
        distance: The point's squared Mahalanobis distance from the mean.
    """

    axes: Float[Array, "n n"]
    mean: Float[Array, " n"]
    std: Float[Array, " n"]
    point: Float[Array, " n"]
    multiplier: Scalar
    distance: Scalar

    def box(self) -> tuple[Array, Array]:
        """The corners of the box outside which the probability in the ball is negligible."""
        near = _REACH * self.std
        far = jnp.sqrt(self.distance + _REACH**2) * self.std
        low = jnp.maximum(self.point - near, self.mean - far)
        return low, jnp.minimum(self.point + near, self.mean + far)


def nearest(mean: Float[Array, " n"], factor: Float[Array, "n k"], radius: Scalar) -> Nearest:
    """Find the most probable point of the ball about the origin. The result has no derivative.

    As in a trust-region step, Newton's method solves the secular equation 1 / |point| = 1 / radius
    for the multiplier.
    """
    mean, factor, radius = lax.stop_gradient((mean, factor, radius))
    axes = jnp.linalg.eigh(factor @ factor.T)[1]
    mean = axes.T @ mean
    variances = jnp.sum((axes.T @ factor) ** 2, axis=1)

    def improve(_: int, multiplier: Array) -> Array:
        shrink = 1 / (1 + multiplier * variances)
        squares = (mean * shrink) ** 2
        size = squares.sum()
        slope = jnp.sum(squares * variances * shrink)
        step = (jnp.sqrt(size) / radius - 1) * size / slope
        return jnp.where(size > radius**2, multiplier + step, multiplier)

    # Each axis alone gives a lower bound, and from below the iteration converges monotonically.
    lower_bound = jnp.maximum(jnp.max((jnp.abs(mean) / radius - 1) / variances), 0.0)
    multiplier = lax.fori_loop(0, 6, improve, lower_bound)
    point = mean / (1 + multiplier * variances)
    distance = jnp.sum((point - mean) ** 2 / variances)
    return Nearest(axes, mean, jnp.sqrt(variances), point, multiplier, distance)


def mass_inside(mean: Float[Array, " n"], factor: Float[Array, "n k"], radius: Scalar) -> Scalar:
    """The Gaussian's mass in a disc or a ball about the origin.

    The widest axis is integrated in closed form, and the others by quadrature.
    """
    near = nearest(mean, factor, radius)
    low, high = near.box()
    mean = near.axes.T @ mean
    factor = near.axes.T @ factor
    chol = jnp.linalg.cholesky(factor @ factor.T)
    # Each axis adds a dimension to the grid; `means` are conditional on the axes before it.
    means = list(mean)
    weight = jnp.ones(())
    chord = radius
    for k in range(len(mean) - 1):
        # Substituting x = chord sin(angle) removes the square root's singularity at the rim.
        ends = (jnp.arcsin(jnp.clip(x[k] / lax.stop_gradient(chord), -1, 1)) for x in (low, high))
        angle, width = _gauss_legendre(*ends, _BALL_NODES)
        whitened = (chord[..., None] * jnp.sin(angle) - means[k][..., None]) / chol[k, k]
        chord = chord[..., None] * jnp.cos(angle)
        weight = weight[..., None] * width * chord * _normal_pdf(whitened) / chol[k, k]
        means = [x[..., None] + chol[i, k] * whitened for i, x in enumerate(means)]
    # By symmetry both ends can lie in the lower tail, where their difference loses no digits.
    middle = -jnp.abs(means[-1])
    std = chol[-1, -1]
    return jnp.sum(weight * (ndtr((middle + chord) / std) - ndtr((middle - chord) / std)))


def inward_flux(mean: Float[Array, "6"], factor: Float[Array, "6 k"], radius: Scalar) -> Scalar:
    """The expected entries per second: the density times the mean inward speed, over the sphere.

    The speed at each point is that of the Gaussian velocity, given that position.
    """
    near = nearest(mean[:3], factor[:3], radius)
    normal, area = _sphere_rule(*(x / lax.stop_gradient(radius) for x in near.box()))
    position = near.axes.T @ factor[:3]
    velocity = near.axes.T @ factor[3:]
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(position @ position.T))
    # Regress the velocity on the whitened position. `rest` is a factor of what that leaves.
    basis = whiten @ position
    gain = velocity @ basis.T
    rest = velocity - gain @ basis
    offset = near.axes.T @ mean[:3]
    drift = near.axes.T @ mean[3:]

    whitened = _times(whiten, [radius * u - x for u, x in zip(normal, offset, strict=True)])
    inward = -_dot(normal, [x + v for x, v in zip(_times(gain, whitened), drift, strict=True)])
    std = jnp.sqrt(jnp.maximum(_dot(normal, _times(rest @ rest.T, normal)), 1e-30))
    # The mean of max(v, 0), for a normal inward speed v.
    speed = std * _normal_pdf(inward / std) + inward * ndtr(inward / std)
    density = jnp.exp(-_dot(whitened, whitened) / 2) * jnp.prod(jnp.diag(whiten))
    return radius**2 * jnp.sum(area * density * speed) / (2 * math.pi) ** 1.5


def _sphere_rule(low: Array, high: Array) -> tuple[list[Array], Array]:
    """Quadrature nodes and areas on the part of the unit sphere inside a box, octant by octant.

    In an octant each coordinate is monotonic in latitude and longitude, so the box bounds both.
    A node is (sin lat, cos lat sin lon, cos lat cos lon), with each choice of signs.
    """
    # The bounds on each coordinate's magnitude, `[axis, side]`, on its negative and positive sides.
    least = jnp.clip(jnp.stack([-high, low], axis=1), 0, 1)
    most = jnp.clip(jnp.stack([-low, high], axis=1), 0, 1)
    # The first axis bounds the latitude directly. The others bound the radius of its ring.
    gap = jnp.maximum(jnp.maximum(low, -high), 0)
    inner, outer = (jnp.minimum(jnp.hypot(x[1], x[2]), 1) for x in (gap, most.max(axis=1)))
    start = jnp.maximum(jnp.arcsin(least[0]), jnp.arccos(outer))
    stop = jnp.minimum(jnp.arcsin(most[0]), jnp.arccos(inner))
    latitude, height = _gauss_legendre(start, stop, _SPHERE_NODES)
    sides = jnp.array([-1.0, 1.0])
    first = (sides[:, None] * jnp.sin(latitude)).reshape(-1, 1, 1, 1)
    ring = jnp.cos(latitude).reshape(-1, 1, 1)

    def on_ring(bound: Array, axis: int) -> Array:
        """A bound on the second or third coordinate, as a fraction of each ring's radius."""
        return jnp.minimum(jnp.expand_dims(bound[axis], (0, 3 - axis)) / ring, 1)

    start = jnp.maximum(jnp.arcsin(on_ring(least, 1)), jnp.arccos(on_ring(most, 2)))
    stop = jnp.minimum(jnp.arcsin(on_ring(most, 1)), jnp.arccos(on_ring(least, 2)))
    longitude, width = _gauss_legendre(start, stop, _SPHERE_NODES)
    second = sides.reshape(1, 2, 1, 1) * ring[..., None] * jnp.sin(longitude)
    third = sides.reshape(1, 1, 2, 1) * ring[..., None] * jnp.cos(longitude)
    return [first, second, third], height.reshape(-1, 1, 1, 1) * ring[..., None] * width


def _gauss_legendre(start: Array, stop: Array, count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on a new last axis. A reversed interval has no weight."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = jnp.maximum(stop - start, 0)[..., None] / 2
    shape = (*[1] * start.ndim, count)
    return start[..., None] + half * (nodes + 1).reshape(shape), half * weights.reshape(shape)


def _normal_pdf(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def _dot(a: list[Array], b: list[Array]) -> Array:
    """The dot product of vectors held as lists of components, in which form XLA fuses the sums."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _times(matrix: Float[Array, "3 3"], vector: list[Array]) -> list[Array]:
    """A matrix times a vector that is held as a list of components."""
    return [_dot(list(row), vector) for row in matrix]
