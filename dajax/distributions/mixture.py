"""`Mixture`: a weighted sum of Gaussians."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dajax._base.errors import InputError
from dajax._base.inputs.checks import as_count, as_floats, as_spread, known, require_positive
from dajax._base.linalg import (
    cholesky,
    covariance,
    log_determinant,
    regular,
    safe_sqrt,
    solve_lower,
    triangularize,
)
from dajax._base.types import Numbers
from dajax.distributions.base import Distribution, as_shape, describe
from dajax.distributions.gaussian import checked_covariance


class Mixture(Distribution):
    """A Gaussian mixture: a draw comes from component i with the probability `weights[i]`.

    It serves as a prior or as a noise. `MixtureFilter` takes it exactly, component by component.

    Args:
        weights: The probabilities of the components, `[count]`, up to a common factor.
        means: Their means, `[count, n]`, or `[count]` for a scalar.
        covs: Their covariances, `[count, n, n]`, or the variances `[count]` of a scalar. They may
            be singular.

    Attributes:
        chols: The lower-triangular factors of `covs`.
        mean: The mean of the whole mixture.
        chol: The factor of the whole mixture's covariance.

    Example:
        ```python
        multipath = dj.Mixture([0.8, 0.2], means=[0.0, 30.0], covs=[5.0**2, 40.0**2])
        assert abs(multipath.mean[0] - 6) < 1e-12
        ```
    """

    weights: Float[Array, " count"]
    means: Float[Array, "count n"]
    chols: Float[Array, "count n n"]
    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]

    def __init__(self, weights: Numbers, means: Numbers, covs: Numbers) -> None:
        weights = as_spread(as_floats(weights, "weights"), "weights", or_zero=True)
        means = as_floats(means, "means")
        covs = as_floats(covs, "covs")
        if weights.ndim != 1 or weights.size == 0:
            raise InputError(f"`weights` must be a vector, but has shape {weights.shape}.")
        count = len(weights)
        if means.ndim not in (1, 2) or len(means) != count or means.size == 0:
            raise InputError(
                f"`means` must have shape ({count}, n), with a row for each of the {count} "
                f"weights, but has shape {means.shape}."
            )
        size = means.size // count
        shape = (count, size, size)
        if covs.shape != shape and (size > 1 or covs.shape not in (shape[:1], shape[:2])):
            raise InputError(
                f"`covs` must have shape {shape}, with a covariance for each component, but has "
                f"shape {covs.shape}."
            )
        numbers = known(weights)
        if numbers is not None:
            require_positive(numbers.sum(), "sum(weights)")
        numbers = known(covs)
        if numbers is not None:
            covs = as_floats(checked_covariance(numbers.reshape(shape)), "covs")
        parts = _from_covs(weights, means, covs, lenient=numbers is not None)
        self.weights, self.means, self.chols, self.mean, self.chol = parts

    @property
    def covs(self) -> Float[Array, "count n n"]:
        """The covariances of the components, `[count, n, n]`."""
        return covariance(self.chols)

    def central(self, k: int) -> Float[Array, "..."]:
        order = as_count(k, "k", 0)

        def about_mean(offset: Array, cov: Array) -> Array:
            """A component's moments about the mixture's mean, from which its own is `offset`."""
            moments = [jnp.ones(()), offset]
            # By Stein's lemma, the first index takes the offset or pairs with one of the others.
            for j in range(2, order + 1):
                paired = jnp.tensordot(cov, moments[j - 2], axes=0)
                pairs = sum(jnp.moveaxis(paired, 1, axis) for axis in range(1, j))
                moments.append(jnp.tensordot(offset, moments[j - 1], axes=0) + pairs)
            return moments[order]

        each = jax.vmap(about_mean)(self.means - self.mean[None], self.covs)
        return jnp.tensordot(self.weights, each, axes=1)

    def sample(self, key: PRNGKeyArray, shape: int | Sequence[int] = ()) -> Float[Array, "... n"]:
        shape = as_shape(shape)
        choice_key, normal_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, len(self.weights), shape, p=self.weights)
        normal = jax.random.normal(normal_key, (*shape, 1, len(self.mean)))
        return self.means[chosen] + jnp.sum(self.chols[chosen] * normal, axis=-1)

    def log_density(
        self, x: Float[Array, " n"], mask: Bool[Array, " n"] | None = None
    ) -> Float[Array, ""]:
        """The log-density at `x`.

        Args:
            x: A point, `[n]`.
            mask: The entries to keep, `[n]`, for the marginal density of those alone.

        Returns:
            A scalar.
        """
        if jnp.size(x) != len(self.mean):
            raise InputError(
                f"`x` must be one point, of shape {self.mean.shape}, but has shape {jnp.shape(x)}. "
                "For several, map `log_density` with `jax.vmap`."
            )

        def of_component(mean: Array, chol: Array) -> Array:
            error = x - mean
            if mask is not None:
                chol = triangularize(jnp.where(mask[:, None], chol, 0.0))
                error = jnp.where(mask, error, 0.0)
            whitened = solve_lower(chol, error)
            constant = jnp.sum(regular(chol)) * math.log(2 * math.pi)
            return -(whitened @ whitened + constant) / 2 - log_determinant(chol)

        terms = jax.vmap(of_component)(self.means, self.chols)
        return jax.nn.logsumexp(terms + log_of_weights(self.weights))

    def __repr__(self) -> str:
        return describe(self, "Mixture", f"components={self.weights.shape[-1]}")


def from_components(weights: Array, means: Array, chols: Array) -> Mixture:
    """Build a mixture from normalised weights and triangular factors, without validating them."""
    mixture = object.__new__(Mixture)
    mean, chol = whole_moments(weights, means, chols)
    vars(mixture).update(weights=weights, means=means, chols=chols, mean=mean, chol=chol)
    return mixture


def log_of_weights(weights: Float[Array, " count"]) -> Float[Array, " count"]:
    """The logarithms, with a derivative of zero at a weight of zero."""
    return jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1.0, weights)))


@jax.jit
def whole_moments(
    weights: Float[Array, " count"], means: Float[Array, "count n"], factors: Array
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean of a mixture and the Cholesky factor of its covariance. The weights sum to one."""
    # Work relative to one component, so that a constant entry has exactly zero variance.
    origin = means[jnp.argmax(weights)]
    offsets = means - origin[None]
    shift = weights @ offsets
    columns = jnp.concatenate([(offsets - shift[None])[:, :, None], factors], axis=2)
    columns = columns * safe_sqrt(weights)[:, None, None]
    return origin + shift, triangularize(jnp.moveaxis(columns, 0, 2).reshape(len(origin), -1))


@functools.partial(jax.jit, static_argnames="lenient")
def _from_covs(weights: Array, means: Array, covs: Array, lenient: bool) -> tuple[Array, ...]:
    """The fields of a `Mixture`, in their order."""
    weights = weights / weights.sum()
    means = means.reshape(len(weights), -1)
    covs = covs.reshape(*means.shape, -1)
    chols = jax.vmap(lambda cov: cholesky(cov, lenient=lenient))(covs)
    return weights, means, chols, *whole_moments(weights, means, chols)
