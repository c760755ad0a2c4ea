"""What the mixture filter knows after an update, and after a prediction."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.linalg import covariance, solve_lower
from dajax._base.module import Module
from dajax.distributions.mixture import whole_moments


class Components(NamedTuple):
    """The places of a mixture. Those that are not in use have no weight."""

    weights: Float[Array, "*rows count"]
    means: Float[Array, "*rows count n"]
    factors: Float[Array, "*rows count n k"]


class MixtureBelief(Module):
    """A Gaussian mixture. The state is `mean + chol @ z`, and the components are those of z.

    So whatever moves `mean` or scales `chol`, as the gate's recovery does, takes them all along.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    whitened: Components
    status: Int[Array, ""]

    @staticmethod
    def of(parts: Components, status: Int[Array, ""]) -> "MixtureBelief":
        """The belief that has these components of the state itself."""
        mean, chol = whole_moments(*parts)
        columns = jnp.concatenate([(parts.means - mean[None])[:, :, None], parts.factors], axis=2)
        stacked = jnp.moveaxis(columns, 1, 0)
        white = solve_lower(chol, stacked.reshape(len(mean), -1)).reshape(stacked.shape)
        white = jnp.moveaxis(white, 0, 1)
        whitened = Components(parts.weights, white[:, :, 0], white[:, :, 1:])
        return MixtureBelief(mean, chol, whitened, status)

    @property
    def components(self) -> Components:
        """The components of the state itself."""
        weights, means, factors = self.whitened
        factors = jnp.moveaxis(jnp.tensordot(self.chol, factors, (1, 1)), 0, 1)
        return Components(weights, self.mean[None] + means @ self.chol.T, factors)

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    @property
    def extras(self) -> dict[str, Any]:
        return {"mixture": self.components}

    def keeps_shape(self, noisy: Bool[ArrayLike, ""]) -> bool:
        return True


class Quadratic(NamedTuple):
    """A predicted component: the state is a quadratic in n standard normal variables u.

    Attributes:
        polynomial: The coefficients of the monomials of u.
        earlier: The whitened state before the prediction. It has a constant, slopes in u, and then
            a factor of its covariance given u.
    """

    polynomial: Float[Array, "*count n size"]
    earlier: Float[Array, "*count n 1+n+k"]


class MixturePrediction(Module):
    """A mixture whose components are still polynomials, so that an update can split them further.

    Attributes:
        weights: The weights of the components, before any bounds are applied to them.
        log_mass: The logarithm of the probability that lies within the bounds.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    weights: Float[Array, " count"]
    quadratics: Quadratic
    log_mass: Float[Array, ""]
    status: Int[Array, ""]

    @staticmethod
    def of(belief: "MixtureBelief | MixturePrediction") -> "MixturePrediction":
        """Convert a belief to a prediction over an interval in which nothing happens."""
        if isinstance(belief, MixturePrediction):
            return belief
        weights, means, factors = belief.components
        count, size = means.shape
        flat = jnp.zeros((count, size, size * (size + 1) // 2))
        polynomial = jnp.concatenate([means[:, :, None], factors, flat], axis=2)
        _, centers, spreads = belief.whitened
        earlier = jnp.concatenate([centers[:, :, None], spreads], axis=2)
        quadratics = Quadratic(polynomial, earlier)
        moments = (belief.mean, belief.chol)
        return MixturePrediction(*moments, weights, quadratics, jnp.zeros(()), belief.status)

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    def keeps_shape(self, noisy: Bool[ArrayLike, ""]) -> bool:
        return True
