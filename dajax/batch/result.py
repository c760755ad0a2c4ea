"""What a fit gives back."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dajax._base.checks import known
from dajax._base.display import brief
from dajax._base.errors import Status
from dajax._base.linalg import covariance, safe_sqrt


class Costate(eqx.Module):
    """The costate's history. At each row it jumps by the gradient of that row's log-likelihood.

    Attributes:
        times: `t0`, then the time of each row twice.
        values: The costate at `t0`, then just before and just after each row.
    """

    times: Float[Array, " 2*T+1"]
    values: Float[Array, "2*T+1 n"]

    @property
    def jumps(self) -> Float[Array, "T n"]:
        return self.values[..., 2::2, :] - self.values[..., 1::2, :]


class FitResult(eqx.Module):
    """The estimate of the state at `t0`. If the fit failed, every estimate is NaN.

    Attributes:
        mean: The estimate.
        chol: A factor of its covariance.
        residuals: Measured minus predicted at the estimate; NaN where nothing was measured.
        iterations: The number of steps tried.
        status: A `Status` code.
        unobservable: A direction of the state that the data do not fix, or zero if there is none.
        costate: From `Variational` only.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    residuals: Float[Array, "T m"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    unobservable: Float[Array, " n"]
    costate: Costate | None

    @property
    def cov(self) -> Float[Array, "n n"]:
        return covariance(self.chol)

    @property
    def std(self) -> Float[Array, " n"]:
        return safe_sqrt(jnp.sum(self.chol**2, axis=-1))

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    def __repr__(self) -> str:
        if not hasattr(self.mean, "shape") or known(self.mean) is None:
            return super().__repr__()
        if runs := self.mean.shape[:-1]:
            return f"FitResult(runs={runs}, failed={np.count_nonzero(self.status)})"
        mean, std = brief(self.mean), brief(self.std, 3)
        status = Status(int(self.status)).name
        return f"FitResult({status=!s}, iterations={self.iterations},\n  {mean=!s},\n  {std=!s})"
