"""A kernel density estimate from particles: a normal kernel on each, with shrinkage.

Kernels are shrunk towards the mean, which leaves the mean and the covariance as they were (the
kernel shrinkage of Liu and West). That is done within clusters, found by splitting the particles
while the Bayesian information criterion improves, so that one hypothesis is never blurred by its
distance from another. Everything here is in whitened coordinates.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.linalg import solve_lower
from dajax.distributions.discrete import first_moments
from dajax.filters.particles.belief import effective_size, fewest_particles, stratified_normal

# The largest number of clusters, the number of cuts that a split tries, and the number of times
# that it then reassigns its particles.
_GROUPS = 8
_CUTS = 4
_REFINEMENTS = 4
# The probability that a normal sample fails the test of `is_normal`.
_SIGNIFICANCE = 1e-3


class Normals(NamedTuple):
    """A normal distribution for each group."""

    mean: Float[Array, "groups n"]
    chol: Float[Array, "groups n n"]
    inverse: Float[Array, "groups n n"]

    @property
    def log_volume(self) -> Float[Array, " groups"]:
        """The logarithm of the determinant of each factor."""
        return jnp.log(jnp.diagonal(self.chol, axis1=1, axis2=2)).sum(axis=1)

    def whiten(self, deviations: Array, group: Array) -> Float[Array, "count n"]:
        return _by_group(self.inverse, deviations, group)

    def log_density(self, deviations: Array, group: Array) -> Float[Array, " count"]:
        """The log-density, up to a constant, of each deviation from its group's mean."""
        return -jnp.sum(self.whiten(deviations, group) ** 2, axis=1) / 2 - self.log_volume[group]


class Kernels(NamedTuple):
    """Kernel i is centred on `centers[i]`, and has the covariance of `shapes` for `group[i]`."""

    centers: Float[Array, "count n"]
    group: Int[Array, " count"]
    shapes: Normals

    def log_density(self, x: Array, kernel: Int[Array, " count"]) -> Float[Array, " count"]:
        return self.shapes.log_density(x - self.centers[kernel], self.group[kernel])

    def score(self, x: Array, kernel: Int[Array, " count"]) -> Float[Array, "count n"]:
        """The gradient of `log_density` at each point."""
        group = self.group[kernel]
        whitened = self.shapes.whiten(x - self.centers[kernel], group)
        return -_by_group(self.shapes.inverse.mT, whitened, group)

    def sample(self, key: Array, kernel: Int[Array, " count"]) -> Float[Array, "count n"]:
        """Draw one point from each of these kernels."""
        draws = stratified_normal(key, *self.centers.shape)
        return self.centers[kernel] + _by_group(self.shapes.chol, draws, self.group[kernel])


def fit_kernels(x: Float[Array, "count n"], weights: Float[Array, " count"]) -> Kernels:
    """Cluster the particles, and give each a kernel with the shape of its cluster."""
    group = _partition(*lax.stop_gradient((x, weights)))
    members = _members(weights, group)
    normals = _fit_normals(x, members, group)
    deviations = x - normals.mean[group]
    width = _bandwidth(*lax.stop_gradient((normals.whiten(deviations, group), members)))
    # Kernels of relative width h add h**2 of the covariance, so the centres keep 1 - h**2 of it.
    centers = normals.mean[group] + jnp.sqrt(1 - width**2)[group, None] * deviations
    # A sample's covariance is too small by one over its size, and its mean errs by as much again.
    # Left out, these would add up over a long run, and leave the filter overconfident.
    sampling_error = 2 / jnp.maximum(effective_size(lax.stop_gradient(members)), 1.0)
    width = jnp.sqrt(width**2 + sampling_error)[:, None, None]
    return Kernels(
        centers, group, Normals(normals.mean, normals.chol * width, normals.inverse / width)
    )


def is_normal(x: Float[Array, "count n"], weights: Float[Array, " count"]) -> Bool[Array, ""]:
    """Whether the particles' skewness and kurtosis are those of a normal sample."""
    size = x.shape[1]
    mean, chol = first_moments(x, weights)
    z = solve_lower(chol, (x - mean[None, :]).T).T
    limit = scipy.special.chdtri(size * (size + 3) / 2, _SIGNIFICANCE)
    return _non_normality(z, weights[:, None])[0] < limit


def _by_group(matrices: Float[Array, "groups n n"], x: Array, group: Array) -> Array:
    """Multiply each point by the matrix of its group."""
    return jnp.sum(matrices[group] * x[:, None, :], axis=2)


def _members(weights: Array, group: Array) -> Float[Array, "count groups"]:
    """The weight of each particle in the column of its group, and zero in the others."""
    return jnp.where(group[:, None] == jnp.arange(_GROUPS)[None, :], weights[:, None], 0.0)


def _average(members: Array, x: Float[Array, "count k"]) -> Float[Array, "groups k"]:
    """The weighted mean of `x` over each group."""
    mass = members.sum(axis=0)
    return members.T @ x / jnp.where(mass > 1e-100, mass, 1.0)[:, None]


def _average_outer(members: Array, x: Array, y: Array) -> Float[Array, "groups n n"]:
    products = (x[:, :, None] * y[:, None, :]).reshape(len(x), -1)
    return _average(members, products).reshape(members.shape[1], x.shape[1], -1)


def _fit_normals(x: Array, members: Array, group: Array) -> Normals:
    """The normal distribution with each group's mean and covariance."""
    mean = _average(members, x)
    cov = _average_outer(members, x - mean[group], x - mean[group])
    eye = jnp.eye(x.shape[1])[None]
    # A group may be empty, or a single point. All the particles together have unit variance.
    ridge = 1e-16 + 1e-13 * jnp.trace(cov, axis1=1, axis2=2)
    chol = jnp.linalg.cholesky(cov + ridge[:, None, None] * eye)
    inverse = jax.scipy.linalg.solve_triangular(chol, jnp.broadcast_to(eye, cov.shape), lower=True)
    return Normals(mean, chol, inverse)


def _skewness_and_kurtosis(z: Array, members: Array) -> tuple[Float[Array, "groups n"], Array]:
    """A vector of skewness and a matrix of excess kurtosis, both zero for a normal group."""
    size = z.shape[1]
    weighted = z * jnp.sum(z**2, axis=1, keepdims=True)
    kurtosis = _average_outer(members, weighted, z) - (size + 2) * jnp.eye(size)[None]
    return _average(members, weighted), kurtosis


def _non_normality(z: Array, members: Array) -> Float[Array, " groups"]:
    """A statistic of the skewness and the kurtosis of each group of n whitened variables.

    In a normal group it is chi-square, with about `n * (n + 3) / 2` degrees of freedom.
    """
    size = z.shape[1]
    skewness, kurtosis = _skewness_and_kurtosis(z, members)
    return jnp.maximum(effective_size(members), 1.0) * (
        jnp.sum(skewness**2, axis=1) / (2 * size + 4)
        + jnp.sum(kurtosis**2, axis=(1, 2)) / (4 * size + 20)
    )


def _bandwidth(z: Array, members: Array) -> Float[Array, " groups"]:
    """The width of each group's kernels, relative to the group's spread.

    Smoothing changes the skewness and the kurtosis. The width keeps that change within their
    sampling error, so it is larger in a group that is close to normal.
    """
    size = z.shape[1]
    least = jnp.maximum(effective_size(members), 1.0) ** (-1 / (size + 3))
    width = jnp.sqrt(size * (size + 3) / _non_normality(z, members))
    return jnp.clip(width, least, jnp.minimum(7 * least, 1.0))


def _partition(x: Array, weights: Array) -> Int[Array, " count"]:
    """Assign the particles to groups, by splitting each that two normals fit better than one."""

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        group, groups, _ = state
        split = _split(x, weights, group, groups)
        return group + groups * split, 2 * groups, split.any()

    start = (jnp.zeros(len(x), int), jnp.ones((), int), jnp.bool_(True))
    return lax.while_loop(lambda state: state[2] & (state[1] < _GROUPS), halve, start)[0]


def _split(x: Array, weights: Array, group: Array, groups: Array) -> Bool[Array, " count"]:
    """Flag the particles that leave their group, number g, for a new one, number `g + groups`."""

    def describe(group: Array) -> tuple[Array, Normals, Array]:
        members = _members(weights, group)
        normals = _fit_normals(x, members, group)
        return members, normals, jnp.log(jnp.maximum(members.sum(axis=0), 1e-300))

    size = x.shape[1]
    other = (jnp.arange(_GROUPS) + groups) % _GROUPS

    def refine(side: Array, _: None = None) -> tuple[Array, tuple[Array, Array]]:
        """Fit a normal to each side of the split, and move each particle to the likelier side.

        Also returns the split that was given, and the mean log-likelihood of each group under it.
        """
        members, normals, log_mass = describe(group + groups * side)
        stay, leave = (
            log_mass[g] + normals.log_density(x - normals.mean[g], g)
            for g in (group, group + groups)
        )
        fit = members.sum(axis=0) * (log_mass - normals.log_volume)
        fit = jnp.where(effective_size(members) > fewest_particles(size), fit, -jnp.inf)
        return leave > stay, (side, fit + fit[other])

    members, normals, log_mass = describe(group)
    cuts = _first_cuts(normals.whiten(x - normals.mean[group], group), members, group)
    sides, (_, fits) = lax.map(refine, cuts)
    side = sides[jnp.argmax(fits, axis=0)[group], jnp.arange(len(x))]
    side, fit = (part[-1] for part in lax.scan(refine, side, length=_REFINEMENTS)[1])
    improvement = fit - members.sum(axis=0) * (log_mass - normals.log_volume)
    # The Bayesian information criterion: a new group adds a weight, a mean and a covariance.
    penalty = math.comb(size + 2, 2) * math.log(len(x)) / 2
    return side & (improvement * effective_size(weights) > penalty)[group]


def _first_cuts(z: Array, members: Array, group: Array) -> Bool[Array, "cuts count"]:
    """Trial splits of each group, across the directions in which it is least normal.

    The kurtosis less the squared skewness is least across two separate peaks, whatever their
    weights (Pearson's inequality), and greatest along a heavy tail. Each cut is at half the
    skewness, which is where the midpoint of two narrow peaks would lie.
    """
    size = z.shape[1]
    skewness, kurtosis = _skewness_and_kurtosis(z, members)
    directions = jnp.linalg.eigh(kurtosis - skewness[:, :, None] * skewness[:, None, :])[1]
    tried = jnp.array([*range(min(size, _CUTS) - 1), size - 1])
    along = _by_group(directions.mT[:, tried], z, group)
    return (along > _average(members, along**3)[group] / 2).T
