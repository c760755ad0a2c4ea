"""The cost of a row whose noise is not Gaussian, and its local form as a sum of squares.

The cost rho is the row's negative log-likelihood, as a function of coordinates y of the predicted
measurement. About any y it is replaced by the `Quadratic` that has its slope, and a curvature that
stays positive in a heavy tail. Minimising these in turn is iteratively reweighted least squares
(IRLS): see Holland and Welsch, "Robust regression using iteratively reweighted least-squares".
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import partial_eval as pe
from jaxtyping import Array, Bool, Float

from dajax._base.errors import InputError
from dajax._base.linalg import log_determinant, regular, safe_sqrt, solve_lower, triangularize
from dajax.distributions import Gaussian, Mixture, StudentT
from dajax.distributions.base import HasDensity
from dajax.distributions.mixture import log_of_weights
from dajax.model.measurement import Measurement
from dajax.model.peaks import Peak, Vector, find_peak, term_derivatives
from dajax.model.sensor import Sensor

# A secant from the peak spans at least this share of its width.
_SHORTEST_SECANT = 1e-4
# A covariance takes at least this share of a quantity's IRLS weight as its information.
LEAST_SHARE = 0.25


class Quadratic(NamedTuple):
    """The cost of a change d of y, as half the squared length of `offset + root @ d`."""

    root: Float[Array, "m m"]
    offset: Vector


def has_density(sensor: Sensor) -> bool:
    """Whether a sensor has a likelihood, or adds a noise whose density is known and not normal."""
    return sensor.has_likelihood or (not sensor.takes_noise and _is_density(sensor.noise))


def density_of(row: Measurement, x: Array, peak: Peak | None = None) -> "RowDensity | None":
    """The row's density, or None if it has only moments. `x` is a state close to the estimate.

    The `peak` of an earlier density of the same row spares the search for it.
    """
    if row.likelihood is not None:
        return _of_likelihood(row, x, peak)
    if row.noisy is not None or not _is_density(row.noise):
        return None
    if isinstance(row.noise, Mixture):
        return MixtureDensity(row, row.noise)
    if isinstance(row.noise, StudentT):
        return _of_student(row, row.noise)
    return _of_joint_density(row, peak)


class RowDensity(abc.ABC):
    """The cost of one row.

    Attributes:
        row: The row.
        whitener: The derivative of y by the prediction.
        is_regular: Whether each quantity that was measured has some noise, as a density needs.
        peak: What `density_of` takes to make this density again.
    """

    row: Measurement
    whitener: Float[Array, "m m"]
    is_regular: Bool[Array, ""]
    peak: Any = None

    def coordinates(self, predicted: Vector) -> Vector:
        """The y of a prediction."""
        if self.row.likelihood is not None:
            return predicted
        return -self.whitener @ self.row.residual(predicted)

    @abc.abstractmethod
    def cost(self, y: Vector) -> Float[Array, ""]:
        """rho. It has all its constants, unless the user's density lacks them."""

    @abc.abstractmethod
    def deviances(self, y: Vector) -> Vector:
        """Each quantity's part of twice rho's rise above its least value."""

    @abc.abstractmethod
    def quadratic(self, y: Vector) -> Quadratic:
        """The quadratic of an IRLS step from y."""

    @abc.abstractmethod
    def information(self, y: Vector) -> Float[Array, "m m"]:
        """A root of rho's curvature at y, which is kept positive, for a covariance."""

    @abc.abstractmethod
    def peaks(self, y: Vector) -> Quadratic:
        """The quadratic about each peak of the density, in the change from y. They are stacked."""

    def whitened_row(self, predicted: Vector) -> Measurement:
        """A row of unit Gaussian noise, whose cost is the quadratic at this prediction."""
        root, offset = self.quadratic(self.coordinates(predicted))

        def h(x: Array) -> Array:
            return offset + root @ self.whitener @ self.row.wrap(self.row.predict(x) - predicted)

        return unit_row(self.row, h)


def unit_row(row: Measurement, h: Callable[[Array], Array]) -> Measurement:
    """The row in which `h` was measured as zero, with independent noises of unit variance."""
    zero = jnp.zeros_like(row.value)
    noise = Gaussian(zero, std=1.0)
    return Measurement(row.time, zero, zero == 0, noise, zero + 1, jax.tree_util.Partial(h), ())


class TermDensity(RowDensity):
    """A cost that is taken one coordinate at a time, which is exact if they are independent.

    Attributes:
        terms: Entry i of `terms(y, around)` is the cost as a function of `y[i]`, with the other
            coordinates at `around`, and up to a function of those.
        is_joint: Whether each term is the whole cost, and not one of a sum.
    """

    def __init__(
        self,
        row: Measurement,
        whitener: Array,
        terms: Callable[[Vector, Vector], Vector],
        peak: Peak,
        is_joint: bool = False,
    ) -> None:
        self.row = row
        self.whitener = whitener
        self.is_regular = jnp.all(regular(whitener) | ~row.mask)
        self.terms = terms
        self.peak = peak
        self.is_joint = is_joint

    def cost(self, y: Vector) -> Float[Array, ""]:
        terms = self.terms(y, y)
        return terms[0] if self.is_joint else terms.sum()

    def deviances(self, y: Vector) -> Vector:
        if not self.is_joint:
            return 2 * jnp.maximum(self.terms(y, y) - self.peak.cost, 0.0)
        # The whole rise is shared out by the squared distances from the peak.
        squares = self.peak.weight * (y - self.peak.center) ** 2
        rise = jnp.maximum(self.cost(y) - self.peak.cost[0], 0.0)
        return 2 * rise * squares / jnp.where(squares.any(), squares.sum(), 1.0)

    def quadratic(self, y: Vector) -> Quadratic:
        slope, curvature, secant = self._slopes(y)
        root = safe_sqrt(jnp.maximum(curvature, secant))
        return Quadratic(jnp.diag(root), slope / jnp.where(root == 0, 1.0, root))

    def information(self, y: Vector) -> Float[Array, "m m"]:
        _, curvature, secant = self._slopes(y)
        least = LEAST_SHARE * jnp.minimum(secant, self.peak.weight)
        return jnp.diag(safe_sqrt(jnp.maximum(curvature, least)))

    def peaks(self, y: Vector) -> Quadratic:
        root = safe_sqrt(self.peak.weight)
        return Quadratic(jnp.diag(root)[None], (root * (y - self.peak.center))[None])

    def _slopes(self, y: Vector) -> tuple[Vector, Vector, Vector]:
        """Each term's slope and curvature, and the secant of its slope from the peak."""
        _, slope, curvature = term_derivatives(self.terms, y)
        weight = self.peak.weight
        shortest = _SHORTEST_SECANT * lax.rsqrt(jnp.where(weight > 0, weight, 1.0))
        secant = jnp.abs(slope) / jnp.maximum(jnp.abs(y - self.peak.center), shortest)
        return slope, curvature, secant


class MixtureDensity(RowDensity):
    """The cost of a `Mixture`. Its IRLS step is that of expectation-maximisation.

    Attributes:
        roots: For each component, the matrix that whitens the quantities that were measured.
        centers: The y at which each component is greatest.
        heights: The logarithm of each component's weighted density there.
    """

    def __init__(self, row: Measurement, noise: Mixture) -> None:
        size = len(row.value)
        factors = jax.vmap(triangularize)(row.gain[None, :, None] * noise.chols)
        constant = row.mask.sum() * math.log(2 * math.pi) / 2
        self.row = row
        self.whitener = jnp.eye(size)
        self.is_regular = jnp.all(jax.vmap(regular)(factors) | ~row.mask[None])
        self.roots = jax.vmap(lambda factor: solve_lower(factor, jnp.eye(size)))(factors)
        self.centers = row.gain[None] * (noise.mean[None] - noise.means)
        self.heights = log_of_weights(noise.weights) - jax.vmap(log_determinant)(factors) - constant

    def cost(self, y: Vector) -> Float[Array, ""]:
        return -jax.nn.logsumexp(self._log_densities(y))

    def deviances(self, y: Vector) -> Vector:
        # The highest of the components' centres stands for the peak, which is close to it.
        rise = jnp.maximum(self.cost(y) - jax.vmap(self.cost)(self.centers).min(), 0.0)
        return 2 * rise * self.row.mask / jnp.maximum(self.row.mask.sum(), 1)

    def quadratic(self, y: Vector) -> Quadratic:
        roots, offsets = self.peaks(y)
        shares = jnp.exp(jax.nn.log_softmax(self._log_densities(y)) / 2)
        rows = shares[:, None, None] * jnp.concatenate([roots, offsets[:, :, None]], axis=2)
        factor = triangularize(rows.reshape(-1, len(y) + 1).T)
        return Quadratic(factor[:-1, :-1].T, factor[-1, :-1])

    def information(self, y: Vector) -> Float[Array, "m m"]:
        # The curvature is the IRLS weight, less the scatter C of the components' slopes. With both
        # whitened, the inverse of I + C agrees with I - C to first order, and stays positive.
        root, offset = self.quadratic(y)
        slopes = solve_lower(root.T, jnp.einsum("kij,ki->jk", *self.peaks(y)))
        shares = jnp.exp(jax.nn.log_softmax(self._log_densities(y)) / 2)
        scatter = shares[None] * (slopes - offset[:, None])
        return solve_lower(triangularize(jnp.hstack([jnp.eye(len(y)), scatter])), root)

    def peaks(self, y: Vector) -> Quadratic:
        return Quadratic(self.roots, jnp.einsum("kij,kj->ki", self.roots, y[None] - self.centers))

    def _log_densities(self, y: Vector) -> Float[Array, " components"]:
        return self.heights - jnp.sum(self.peaks(y).offset ** 2, axis=1) / 2


def as_reading(row: Measurement, x: Array) -> Measurement:
    """A row that has a likelihood, as a Gaussian reading of its peak with the same deviance at x.

    Any other row is returned as it is.
    """
    if row.likelihood is None:
        return row
    density = _of_likelihood(row, x, None, may_vary=True)
    center, weight, _ = density.peak
    predicted = row.predict(x)
    deviances = density.deviances(predicted)
    # Close to the peak the deviance is lost in rounding, and its curvature gives the variance.
    near = 1 / jnp.where(weight > 0, weight, 1.0)
    variances = jnp.where(deviances > 1e-6, (center - predicted) ** 2 / deviances, near)
    # A flat term, as of a uniform noise, has no width, and agrees with the prediction.
    center = jnp.where((weight == 0) & (deviances <= 1e-6), predicted, center)
    noise = Gaussian(jnp.zeros_like(center), factor=jnp.diag(jnp.sqrt(variances)))
    return dataclasses.replace(row, value=center, noise=noise, likelihood=None)


def _is_density(noise: Any) -> bool:
    return isinstance(noise, HasDensity) and not isinstance(noise, Gaussian)


def _of_student(row: Measurement, noise: StudentT) -> TermDensity:
    """Student's t, with each residual divided by its scale."""
    widths = row.gain * noise.scale
    safe = jnp.where(widths > 0, widths, 1.0)
    dof = noise.dof
    least = jnp.where(
        row.mask, jnp.log(safe) - StudentT(0.0, 1.0, dof).log_density(safe[:1] * 0), 0.0
    )

    def terms(y: Vector, _: Vector) -> Vector:
        return least + row.mask * (dof + 1) / 2 * jnp.log1p(y**2 / dof)

    peak = Peak(jnp.zeros_like(widths), row.mask * (dof + 1) / dof, least)
    return TermDensity(row, jnp.diag((widths > 0) / safe), terms, peak)


def _of_joint_density(row: Measurement, peak: Peak | None) -> TermDensity:
    """Any density of the whole error, with the residuals whitened by the noise's covariance.

    The errors that were not measured are set to their regression on the others.
    """
    noise: Any = row.noise
    size = len(row.value)
    factor = triangularize(row.noise_factor)
    to_errors = -noise.chol @ solve_lower(factor, row.noise_factor).T

    def terms(y: Vector, around: Vector) -> Vector:
        points = jnp.where(jnp.eye(size, dtype=bool), y[None], around[None])
        return -jax.vmap(lambda point: noise.log_density(noise.mean + to_errors @ point))(points)

    peak = peak or find_peak(terms, (jnp.zeros(size), jnp.ones(size)), is_joint=True)
    return TermDensity(row, solve_lower(factor, jnp.eye(size)), terms, peak, is_joint=True)


def _of_likelihood(
    row: Measurement, x: Array, peak: Peak | None, may_vary: bool = False
) -> TermDensity:
    """A sensor's own likelihood. Unless it `may_vary`, its `args` must not be in the state."""
    likelihood = row.likelihood
    assert likelihood is not None

    # What was not measured is predicted as zero, where its term may have no derivative.
    spare = lax.stop_gradient(jnp.nan_to_num(row.h(x), nan=1.0))

    def at_state(x: Array, y: Vector) -> Vector:
        return -likelihood(x, row.value, jnp.where(row.mask, y, spare), row.mask)

    def terms(y: Vector, _: Vector) -> Vector:
        return at_state(x, y)

    jaxpr = jax.make_jaxpr(at_state)(x, row.value).jaxpr
    if not may_vary and pe.dce_jaxpr(jaxpr, [True])[1][-2]:
        raise InputError(
            "The sensor's `log_likelihood` reads an entry of `args` that `augment` put in the "
            "state, which an iterated update cannot estimate. Leave it out of `augment` and find "
            "it with `tune`, or use `fit` or `ParticleFilter`."
        )
    peak = peak or find_peak(terms, (row.value, row.predict(x)), is_joint=False)
    return TermDensity(row, jnp.eye(len(row.value)), terms, peak)
