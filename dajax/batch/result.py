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

    A row is one time of the observations. There are T rows of m measured quantities, and the state
    has n entries. The status `INCONSISTENT` means that the residuals are far larger than the
    sensor's noise explains. Such a fit has not failed, and keeps all its numbers.

    Attributes:
        mean: The estimate, `[n]`.
        chol: The lower Cholesky factor of its covariance, `[n, n]`.
        residuals: Measured minus predicted at the estimate, `[T, m]`; NaN where nothing was
            measured.
        iterations: The number of steps tried.
        status: A `Status` code.
        status_detail: The same code, which also identifies what caused a failure: an `Event` of the
            dynamics, or a line of the user's code. See `Status`.
        unobservable: A direction of the state that is not observable, or zero if there is none.
        costate: The history of the costate from `Variational`, and None from `GaussNewton`.
        times: The time of each row, `[T]`.
        rejected: True for each row that was left out as an outlier, `[T]`. Such a row still has its
            residuals. The test for outliers is applied only if `fit` is given a `gate`.
        drifting: True for each row that failed the test for outliers but was used anyway, `[T]`.
            These are consecutive rows whose residuals drift away together, which points to an
            error in the model and not in the data.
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
    _errors: Errors = eqx.field(repr=False)  # the residuals' sizes, in units of the noise
    _labels: Labels = eqx.field(repr=False)  # the names and the dates that tables show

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
        """The typical size of the residuals over that of the noise; near 1 for a good model.

        Normally a ratio is found for each measured quantity from all the rows, and the largest is
        returned. If the status is `INCONSISTENT`, the result is instead the largest ratio among the
        stretches of rows that failed the test of consistency. The typical size is based on the
        median, so outliers hardly change it.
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
        table = residual_table if by == "time" else estimate_table
        return each_run(self, shape=self.mean.shape[:-1], table=table)

    def __repr__(self) -> str:
        summary = fit_summary(self)
        return summary.text() if summary else super().__repr__()

    def _repr_html_(self) -> str | None:
        """The summary as HTML, which a notebook shows in place of the text."""
        summary = fit_summary(self)
        return summary.html() if summary else None
