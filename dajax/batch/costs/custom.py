"""The cost of a sensor that has its own `log_likelihood`.

A term of the cost depends on a prediction p and perhaps on the parameters c. Let a and g be its
derivatives in those, w its `scoring_weight`, r = a / sqrt(w), and k the derivative of a in c over
sqrt(w). The term gives two rows of least squares,

    [sqrt(w) dp + (r g + k) dc / (1 + r**2) | r]    and    [(g - r k) dc / (1 + r**2) | 1].

Together they have the term's gradient. For a parameter that shifts the prediction the second row
vanishes, and for the scale of a Gaussian they are the rows of Fisher's scoring. The covariance does
not rest on them, since the rest of the Hessian in p and c is added exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dajax._base.trees import frozen
from dajax.batch.costs.base import DataRows, Features, Quantities, RowCost
from dajax.model import Model
from dajax.model.peaks import find_peak, scoring_weight

_EPS = float(np.finfo(float).eps)
# The nudge of a prediction of zero. Its third power must not underflow.
_TINY = 1e-100


class _Rows(NamedTuple):
    """The coefficients of the two rows of each term, as at the top of this module."""

    root: Quantities
    inverse: Quantities
    scores: Quantities
    first: Float[Array, "m p"]
    second: Float[Array, "m p"]


class CustomLikelihood(RowCost):
    """The user's likelihood. The features are the residuals, the predictions and the parameters."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.own_parameters = model.dynamics.parameters.size

    def width(self, quantities: int) -> int:
        return 2 * quantities + self.own_parameters

    def features(self, row: DataRows, x: Array, parameters: Array) -> Features:
        predicted = self.measurement(row).h(jnp.concatenate([x, parameters]))
        # A prediction that is not used keeps its value, so that the likelihood stays in its domain.
        predicted = jnp.where(row.mask, predicted, lax.stop_gradient(jnp.nan_to_num(predicted)))
        residual = jnp.where(row.mask, row.values - predicted, 0.0)
        predicted += lax.stop_gradient(self._nudge(*frozen((row, predicted, parameters))))
        return jnp.concatenate([residual, predicted, parameters])

    def cost(self, row: DataRows, features: Features) -> Float[Array, ""]:
        return self._terms(row, *_parts(row, features)).sum()

    def log_likelihood(self, row: DataRows, features: Features) -> Float[Array, ""]:
        return -self.cost(row, features)

    def weighted(self, row: DataRows, features: Features, jacobian: Array) -> Array:
        rows = self._rows(row, *_parts(row, features))
        of_predictions, of_parameters = _parts(row, jacobian)
        first = rows.root[:, None] * of_predictions + rows.first @ of_parameters
        second = jnp.column_stack([rows.second @ of_parameters, 1.0 * row.mask])
        return jnp.concatenate([jnp.column_stack([first, rows.scores]), second])

    def excess(self, row: DataRows, features: Features, strict: bool) -> Array:
        predicted, parameters = _parts(row, features)
        rows = self._rows(row, predicted, parameters)
        size = len(predicted)

        def beyond_squares(change: Array) -> Array:
            """The cost less the squares, after a change of the rows and of the parameters."""
            first, second, shift = jnp.split(change, [size, 2 * size])
            moved = predicted + rows.inverse * (first - rows.first @ shift)
            squares = first @ first + second @ second
            return self._terms(row, moved, parameters + shift).sum() - squares / 2

        return jax.jacfwd(jax.jacfwd(beyond_squares))(jnp.zeros(len(features)))

    def whitened_values(self, row: DataRows, features: Features) -> Quantities:
        predicted, parameters = _parts(row, features)
        return self._rows(row, predicted, parameters).root * predicted

    def sizes(self, row: DataRows, features: Features) -> Quantities:
        return jnp.sqrt(self._deviances(row, lax.stop_gradient(features)))

    def deviance(self, row: DataRows, features: Features) -> Float[Array, ""]:
        return self._deviances(row, features).sum()

    def _terms(self, row: DataRows, predicted: Array, parameters: Array) -> Quantities:
        """The negative log-likelihood of each quantity."""
        likelihood: Any = self.measurement(row).likelihood
        # The likelihood reads only the parameters from the state.
        state = jnp.concatenate([jnp.zeros(1), parameters])
        return -likelihood(state, row.values, predicted, row.mask)

    def _nudge(self, row: DataRows, predicted: Array, parameters: Array) -> Quantities:
        """A rounding error that moves a prediction off the edge of its likelihood's domain.

        A count of zero at a rate of zero has a finite term, but JAX finds its slope as 0 / 0.
        """
        step = jnp.maximum(2 * _EPS * jnp.abs(predicted), _TINY)

        def at(sign: Array) -> tuple[Array, Array]:
            moved = predicted + sign * step
            return jax.jvp(
                lambda p: self._terms(row, p, parameters), (moved,), (jnp.ones_like(step),)
            )

        terms, slopes = jax.vmap(at)(jnp.arange(2.0))
        is_edge = jnp.isfinite(terms[0]) & ~jnp.isfinite(slopes[0])
        return is_edge * jnp.where(jnp.isfinite(terms[1] + slopes[1]), step, -step)

    def _rows(self, row: DataRows, predicted: Array, parameters: Array) -> _Rows:
        """Find the coefficients of the rows at a prediction."""

        def slopes_at(predicted: Array, parameters: Array) -> Array:
            return jax.jacfwd(lambda p: self._terms(row, p, parameters).sum())(predicted)

        slopes = slopes_at(predicted, parameters)
        curvature, mixed = jax.jacfwd(slopes_at, (0, 1))(predicted, parameters)
        direct = jax.jacfwd(self._terms, 2)(row, predicted, parameters)
        root = scoring_weight(slopes, jnp.diagonal(curvature), row.values - predicted) ** 0.5
        inverse = jnp.where(root == 0, 0.0, 1 / root)
        r = (slopes * inverse)[:, None]
        k = mixed * inverse[:, None]
        first = (r * direct + k) / (1 + r**2)
        second = (direct - r * k) / (1 + r**2)
        return _Rows(root, inverse, r[:, 0], first, second)

    def _deviances(self, row: DataRows, features: Features) -> Quantities:
        """Twice what each term would lose at its best prediction, which is usually the value."""
        predicted, parameters = _parts(row, features)

        def terms(y: Array, _: Array) -> Quantities:
            return self._terms(row, y, parameters)

        peak = find_peak(terms, (row.values, predicted), is_joint=False)
        return 2 * jnp.maximum(terms(predicted, predicted) - peak.cost, 0.0)


def _parts(row: DataRows, features: Float[Array, "k *n"]) -> tuple[Array, Array]:
    """The predictions and the parameters among the features, or their Jacobians."""
    size = len(row.mask)
    return features[size : 2 * size], features[2 * size :]
