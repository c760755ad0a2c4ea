"""The cost of a noise that is added to the prediction.

    cost = rho(e),    e = W (y - h(x))

W whitens the residual, and rho is the negative log-density of the noise: half the sum of squares if
it is Gaussian. Any other rho makes the fit an M-estimator, which is solved by iteratively
reweighted least squares (IRLS). See Huber and Ronchetti, "Robust Statistics" (2009), chapter 7.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.linalg import regular, solve_lower, triangularize
from dajax.batch.costs.base import DataRows, Features, Quantities, RowCost, small_product
from dajax.distributions import Gaussian, StudentT
from dajax.distributions.base import typical_size
from dajax.model import Model, Observations
from dajax.model.model import measurement_of
from dajax.spaces.space import wrap

# The IRLS weight is 0 / 0 at zero, so an error smaller than this is replaced by it.
_NEAR_ZERO = 1e-4
# The widths that are tried for a density, as multiples of the size that it was given.
_WIDTHS = 2.0 ** np.arange(0.0, 12.0, 0.25)


class AddedNoise(RowCost):
    """A noise that is added. The features are the residuals alone."""

    may_estimate_noise = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.noise: Any = model.sensor.noise
        self.gaussian = isinstance(self.noise, Gaussian)
        self.is_robust = not self.gaussian

    def prepare(self, row: Observations) -> DataRows:
        measured = measurement_of(self.model, row)
        if self.gaussian:
            factor = triangularize(measured.noise_factor)
        else:
            sizes = measured.gain * typical_size(self.noise)
            factor = jnp.diag(jnp.where(measured.mask, sizes, 0.0))
        whitener = solve_lower(factor, jnp.eye(len(factor)))
        value = measured.value
        return DataRows(row.times, value, measured.mask, row.context, whitener, measured.point)

    def width(self, quantities: int) -> int:
        return quantities

    def features(self, row: DataRows, x: Array, parameters: Array) -> Features:
        predicted = self.model.observe(row.times, jnp.concatenate([x, parameters]), row.context)
        if row.point is not None:
            predicted = row.point.coordinates(predicted)
        difference = jnp.where(row.mask, row.values - predicted - self.noise.mean, 0.0)
        return wrap(difference, self.model.sensor.angles)

    def errors(self, row: DataRows, features: Float[Array, "k *n"]) -> Float[Array, "m *n"]:
        """The whitened residuals, or their Jacobian from that of the features."""
        assert row.whitener is not None
        return small_product(row.whitener, features)

    def log_scale(self, row: DataRows, features: Features) -> Float[Array, ""]:
        """The log of the volume of readings that a unit volume of whitened residuals covers."""
        assert row.whitener is not None
        return -jnp.sum(jnp.log(jnp.where(row.mask, jnp.diagonal(row.whitener), 1.0)))

    def cost(self, row: DataRows, features: Features) -> Float[Array, ""]:
        return self.rho(self.errors(row, features))

    def log_likelihood(self, row: DataRows, features: Features) -> Float[Array, ""]:
        # The whitened components have one shape, so each has an equal share of the density's peak.
        if self.gaussian:
            peak = -math.log(2 * math.pi) / 2
        else:
            origin = jnp.zeros(len(row.mask))
            peak = (jnp.log(typical_size(self.noise)).sum() - self.rho(origin)) / len(origin)
        fall = self.deviance(row, features) / 2
        return row.mask.sum() * peak - fall - self.log_scale(row, features)

    def weighted(self, row: DataRows, features: Features, jacobian: Array) -> Array:
        errors = self.errors(row, features)
        slopes = self.errors(row, jacobian)
        if self.gaussian:
            return jnp.column_stack([slopes, errors])
        roots = self._weight(errors) ** 0.5
        influence = jnp.where(row.mask, jax.grad(self.rho)(errors), 0.0)
        return jnp.column_stack([roots[:, None] * slopes, influence / roots])

    def excess(self, row: DataRows, features: Features, strict: bool) -> Array | None:
        if self.gaussian:
            return None
        # The weights only approximate the second derivative of rho.
        errors = self.errors(row, features)
        roots = self._weight(errors) ** 0.5
        return jax.hessian(self.rho)(errors) / jnp.outer(roots, roots) - jnp.eye(len(errors))

    def whitened_values(self, row: DataRows, features: Features) -> Quantities:
        return self.errors(row, row.values)

    def sizes(self, row: DataRows, features: Features) -> Quantities:
        sizes = jnp.abs(self.errors(row, features))
        return sizes if self.gaussian else sizes / self._widths(len(sizes))

    def deviance(self, row: DataRows, features: Features) -> Float[Array, ""]:
        errors = self.errors(row, features)
        return 2 * (self.rho(errors) - self.rho(jnp.zeros_like(errors)))

    def spread(self, row: DataRows, features: Features) -> Float[Array, ""]:
        if self.gaussian or row.whitener is None:
            return jnp.zeros(())
        return jnp.sum(jnp.log1p(self.errors(row, features) ** 2))

    def is_valid(self, rows: DataRows) -> Bool[Array, ""]:
        """Whether every value has a variance, and no row lacks one that others depend on."""
        valid = ~self._has_coupled_gap(rows.mask)
        if rows.whitener is None:
            return valid
        # A value has no weight if its variance is zero, alone or given the others of its row.
        weighed = jax.vmap(regular)(rows.whitener) & ~jnp.isnan(rows.whitener).any(axis=2)
        return valid & (weighed | ~rows.mask).all()

    def rho(self, error: Quantities) -> Float[Array, ""]:
        """The negative log-density of a whitened residual, up to a constant."""
        if self.gaussian:
            return jnp.sum(error**2) / 2
        return -self.noise.log_density(self.noise.mean + typical_size(self.noise) * error)

    def _weight(self, error: Quantities) -> Quantities:
        """The IRLS weight psi(e) / e, where psi is the gradient of rho.

        For heavy tails it stays positive where the second derivative of rho does not.
        """
        error = jnp.where(jnp.abs(error) < _NEAR_ZERO, _NEAR_ZERO, error)
        psi = jax.grad(self.rho)
        secant = (psi(error) - psi(jnp.zeros_like(error))) / error
        # A weight must be positive. Where this one is not, that of a Cauchy density is used.
        return lax.stop_gradient(jnp.where(secant > 0, secant, 1 / (1 + error**2)))

    def _widths(self, size: int) -> Quantities:
        """The width of each component of the noise, from its density and not its stated size.

        A Gaussian's log-density falls by 2 at twice its standard deviation, which defines a width.
        """

        def width(axis: Array) -> Array:
            widths = np.concatenate([_WIDTHS, -_WIDTHS])
            falls = jax.vmap(lambda w: self.rho(2 * w * axis))(widths) - self.rho(0 * axis)
            return jnp.where(falls <= 2, np.abs(widths), 1.0).max()

        return lax.map(width, jnp.eye(size))

    def _has_coupled_gap(self, mask: Bool[Array, "T m"]) -> Bool[Array, ""]:
        """Whether the noise's density couples a measured quantity with one that its row lacks.

        The cost takes a missing error as zero. That is exact if the gradient in the measured errors
        does not depend on it.
        """
        size = mask.shape[1]
        if size == 1 or isinstance(self.noise, Gaussian | StudentT):
            return jnp.bool_(False)

        def coupling(error: Array) -> Array:
            """Entry [i, j] says whether setting error i to zero changes entry j of the gradient."""
            gradient = jax.grad(self.rho)
            moved = jax.vmap(gradient)(error[None] * (1 - np.eye(size)))
            return ~jnp.isclose(moved, gradient(error)[None], rtol=1e-8, atol=1e-10)

        coupled = jax.vmap(coupling)(probes(size)).any(axis=0)
        return jnp.any(~mask[:, :, None] & coupled[None] & mask[:, None, :])


def probes(size: int) -> Float[Array, "4 size"]:
    """Whitened draws at which to test a noise. They are irregular, to defeat any symmetry."""
    pattern = np.cos(np.arange(1, size + 1) ** 2)
    return jnp.asarray(np.outer([-3.0, -1.0, 0.3, 3.0], pattern + np.sign(pattern) / 2))
