"""What a filter gives back."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dajax._base.checks import as_count, known
from dajax._base.display import brief
from dajax._base.errors import InputError, Status
from dajax._base.linalg import covariance, safe_sqrt


class FilterResult(eqx.Module):
    """The estimate after each row. From the row at which a run fails, everything is NaN.

    Attributes:
        times: The time of each row.
        mean: The estimates.
        chol: Factors of their covariances.
        innovation: Measured minus predicted; NaN where nothing was measured.
        nis: The normalised innovation squared; NaN for an empty row.
        rejected: The rows that the `gate` left out. They keep their `innovation` and `nis`.
        log_likelihood: The log-density of all the measurements that were used.
        status: A `Status` code.
        extras: What else the filter reports for each row, by name.
    """

    times: Float[Array, " T"]
    mean: Float[Array, "T n"]
    chol: Float[Array, "T n n"]
    innovation: Float[Array, "T m"]
    nis: Float[Array, " T"]
    rejected: Bool[Array, " T"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    extras: dict[str, Any]

    @property
    def cov(self) -> Float[Array, "T n n"]:
        return covariance(self.chol)

    @property
    def std(self) -> Float[Array, "T n"]:
        return safe_sqrt(jnp.sum(self.chol**2, axis=-1))

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    def central(self, k: int) -> Float[Array, "T ..."]:
        """The `k`-th central moments, `[T, n, ..., n]`, where the filter carries them."""
        if as_count(k, "k", 0) <= 2:
            return (1 + 0 * self.mean[..., 0], 0 * self.mean, self.cov)[k]
        if "moments" not in self.extras:
            raise InputError(
                f"`k` is {k}, but this result holds only a mean and a covariance. Run a filter "
                f"that carries more, such as `HODAKF(moments={k + k % 2})`."
            )
        each = functools.reduce(
            lambda f, _: jax.vmap(f), self.mean.shape[:-1], lambda moments: moments.central(k)
        )
        return each(self.extras["moments"])

    def __repr__(self) -> str:
        if not hasattr(self.mean, "shape") or self.mean.ndim < 2:  # mapped to something else
            return super().__repr__()
        *runs, rows, size = self.mean.shape
        text = f"rows={rows}, states={size}" + (f", runs={tuple(runs)}" if runs else "")
        status = known(self.status)
        if status is not None and runs:
            text += f", failed={np.count_nonzero(status)}"
        elif status is not None and known(self.mean) is not None:
            text += f", status={Status(int(status)).name}"
            text += f", rejected={self.rejected.sum()}" if self.rejected.any() else ""
            text += f", log_likelihood={self.log_likelihood:.6g}"
            text += f",\n  mean[-1]={brief(self.mean[-1])}"
            text += f",\n  std[-1]={brief(self.std[-1], 3)}"
        return f"FilterResult({text})"
