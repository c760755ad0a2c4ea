"""What a filter gives back."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dajax._base.linalg import covariance, safe_sqrt


class FilterResult(eqx.Module):
    """The estimate after each row. From the row at which a run fails, everything is NaN.

    Attributes:
        times: The time of each row.
        mean: The estimates.
        chol: Factors of their covariances.
        innovation: Measured minus predicted; NaN where nothing was measured.
        nis: The normalised innovation squared; NaN for an empty row.
        log_likelihood: The log-density of all the measurements.
        status: A `Status` code.
        extras: What else the filter reports for each row, by name.
    """

    times: Float[Array, " T"]
    mean: Float[Array, "T n"]
    chol: Float[Array, "T n n"]
    innovation: Float[Array, "T m"]
    nis: Float[Array, " T"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    extras: dict[str, Array]

    @property
    def cov(self) -> Float[Array, "T n n"]:
        return covariance(self.chol)

    @property
    def std(self) -> Float[Array, "T n"]:
        return safe_sqrt(jnp.sum(self.chol**2, axis=-1))

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0
