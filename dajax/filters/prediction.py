"""A predicted state as a polynomial of standard normal variables."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dajax.distributions.hermite import to_hermite
from dajax.filters.base import Belief, Innovation, Link
from dajax.filters.kalman import (
    GaussianBelief,
    LoadedBelief,
    condition,
    condition_and_link,
    without_rounding,
)
from dajax.model import Measurement
from dajax.taylor.basis import Basis, basis_of
from dajax.taylor.rules import push
from dajax.taylor.series import Series


class PolynomialBelief(LoadedBelief):
    """The state as `series(z) + noise @ w`, where the state before was `mean + chol @ z`.

    Attributes:
        series: Along the directions of the basis in z.
        noise: The loadings on w, of which there may be none.
    """

    series: Series
    noise: Float[Array, "n k"]
    status: Int[Array, ""]

    @staticmethod
    def of(belief: Belief, order: int) -> "PolynomialBelief":
        """Any belief as one of these, taking it as Gaussian unless it is one already."""
        if isinstance(belief, PolynomialBelief):
            return belief
        size = len(belief.mean)
        series = basis_of(size, order).seed(belief.mean, belief.chol).dense()
        return PolynomialBelief(series, jnp.zeros((size, 0)), belief.status)

    @property
    def basis(self) -> Basis:
        return basis_of(len(self.noise), self.series.order)

    @property
    def loadings(self) -> Float[Array, "n columns"]:
        hermite = to_hermite(self.basis, self.basis.interpolate(self.series))
        return jnp.concatenate([hermite, self.noise], axis=1)

    def joint(self) -> tuple[Basis, Series]:
        """The state along the directions of the basis in z and w together."""
        size, extra = self.noise.shape
        if not extra:
            return self.basis, self.series
        basis = basis_of(size + extra, self.series.order)
        value, (first, *rest) = basis.lift(self.basis.interpolate(self.series), size)
        return basis, Series(value, (first + self.noise @ basis.directions[size:], *rest))

    def observe(self, measurement: Measurement) -> tuple[Array, Array]:
        """The loadings of the state and of the sensor, which is expanded on the polynomial."""
        basis, state = self.joint()
        expected = push(measurement.predict, state)
        state, expected = (to_hermite(basis, basis.interpolate(x)) for x in (state, expected))
        return state, without_rounding(state, expected, measurement)

    def update(self, measurement: Measurement) -> tuple[GaussianBelief, Innovation]:
        """The best linear update."""
        return condition(*self.observe(measurement), measurement, self.status)

    def update_and_link(self, measurement: Measurement) -> tuple[GaussianBelief, Innovation, Link]:
        return condition_and_link(*self.observe(measurement), measurement, self.status)
