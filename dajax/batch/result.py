"""The result of a fit."""

from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import InputError
from dajax._base.linalg import covariance, safe_sqrt
from dajax._base.module import WithStatus
from dajax._base.results.labels import Labels
from dajax._base.results.tables import each_run
from dajax.batch.tables import estimate_table, fit_summary, residual_table
from dajax.filters.safeguards.consistency import Errors, error_ratio

if TYPE_CHECKING:
    import pandas


class Costate(eqx.Module):
    """The history of the costate, or adjoint variable, along the fitted path.

    At each time it is the gradient, in the state, of the negative log-likelihood of all later rows,
    so its units are one over the state's. It is zero after the last row and, without a prior, at
    `t0` too. A stretch where it is large is one where the data pull against the dynamics.

    Attributes:
        times: `[2T + 1]`: `t0`, then the time of each row twice.
        values: `[2T + 1, n]`: the costate at `t0`, then just before and just after each row.
    """

    times: Float[Array, " 2*T+1"]
    values: Float[Array, "2*T+1 n"]

    @property
    def jumps(self) -> Float[Array, "T n"]:
        """`[T, n]`: the jump at each row, which is the gradient of that row's log-likelihood."""
        return self.values[..., 2::2, :] - self.values[..., 1::2, :]


class FitResult(WithStatus):
    """The estimate of the state at `t0`. If the fit failed, every estimate is NaN.

    A fit whose status is `INCONSISTENT` has not failed, and keeps all its numbers.

    Attributes:
        mean: The estimate, `[n]`.
        chol: A factor of its covariance, `[n, n]`.
        residuals: Measured minus predicted at the estimate, `[T, m]`; NaN where nothing was
            measured.
        iterations: The number of steps tried.
        status: A `Status` code.
        status_detail: That code, with the event or the line of code at fault; see `Status`.
        unobservable: A direction of the state that is not observable, or zero if there is none.
        costate: The history of the costate from `Variational`, and None from `GaussNewton`.
        times: The time of each row, `[T]`.
        rejected: Whether the `gate` left each row out as an outlier, `[T]`. Such a row still has
            its residuals.
        drifting: Whether each row is in a run that fails the `gate`, but was kept because it drifts
            away as a fault of the model would, `[T]`.
    """

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]
    residuals: Float[Array, "T m"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    unobservable: Float[Array, " n"]
    costate: Costate | None
    times: Float[Array, " T"]
    rejected: Bool[Array, " T"]
    drifting: Bool[Array, " T"]
    _errors: Errors = eqx.field(repr=False)
    _labels: Labels = eqx.field(repr=False)

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance, `[n, n]`."""
        return covariance(self.chol)

    @property
    def std(self) -> Float[Array, " n"]:
        """The standard deviations, `[n]`."""
        return safe_sqrt(jnp.sum(self.chol**2, axis=-1))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is OK."""
        return self.status == 0

    @property
    def error_ratio(self) -> Float[ArrayLike, ""]:
        """How many times larger the residuals typically are than the noise claims; near 1.

        The ratio is that of the worst measured quantity and, if the status is `INCONSISTENT`, of
        the worst stretch of rows. Outliers hardly change it.
        """
        return error_ratio(self._errors)

    def to_dataframe(self, by: Literal["time", "state"] = "time") -> "pandas.DataFrame":
        """A pandas table of the residuals, or of the estimate.

        Args:
            by: `"time"`, for a row at each time as it was given: a date, a duration or a number. Or
                `"state"`, for a row for each entry of the state, by name.

        Returns:
            By time, `NAME_residual` for each measured quantity. By state, `mean` and `std`. A batch
            from `vmap` has `run` as the first level of its index.
        """
        if by not in ("time", "state"):
            raise InputError(f'`by` must be "time" or "state", not {by!r}.')
        return each_run(
            self, self.mean.shape[:-1], residual_table if by == "time" else estimate_table
        )

    def __repr__(self) -> str:
        summary = fit_summary(self)
        return summary.text() if summary else super().__repr__()

    def _repr_html_(self) -> str | None:
        summary = fit_summary(self)
        return summary.html() if summary else None
