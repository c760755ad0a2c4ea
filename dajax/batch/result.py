"""The result of a fit."""

from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.errors import InputError
from dajax._base.inputs.checks import traced
from dajax._base.linalg import covariance, safe_sqrt
from dajax._base.module import WithStatus
from dajax._base.results.labels import Labels
from dajax._base.results.tables import each_run
from dajax.batch.base import Costate
from dajax.batch.minimizer.search import Ends
from dajax.batch.starts import Minima, distinct_minima
from dajax.batch.tables import estimate_table, fit_summary, minima_table, residual_table
from dajax.filters.safeguards.consistency import Errors, error_ratio

if TYPE_CHECKING:
    import pandas


class Runs(eqx.Module):
    """What a fit of several experiments found for each. These numbers have no derivatives.

    Attributes:
        mean: The state from which each experiment started, `[E, s]`.
        cov: Its covariance, with the share of the parameters, `[E, s, s]`.
        of_row: The index of the experiment that each of the result's rows belongs to, `[T]`.
    """

    mean: Float[Array, "E s"]
    cov: Float[Array, "E s s"]
    of_row: Int[ArrayLike, " T"]

    @property
    def std(self) -> Float[Array, "E s"]:
        """The standard deviations of the starts, `[E, s]`."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


class FitResult(WithStatus):
    """The estimate of the state at `t0`. If the fit failed, every estimate is NaN.

    A row is one time of the observations. There are T rows of m measured quantities, and the state
    has n entries. The status `INCONSISTENT` means that the residuals are far larger than the
    sensor's noise explains. Such a fit has not failed, and keeps all its numbers. One that is
    `UNOBSERVABLE` keeps them too, with an infinite `std` for each entry that is not determined.

    In a fit of several experiments the state is their shared parameters, and the rows are those of
    all the experiments in turn.

    Attributes:
        mean: The estimate, `[n]`.
        chol: The lower Cholesky factor of its covariance, `[n, n]`.
        residuals: Measured minus predicted at the estimate, `[T, m]`; NaN where nothing was
            measured.
        iterations: The number of steps tried, from the guess that led to this estimate.
        status: A `Status` code.
        status_detail: The same code, which also identifies what caused a failure: an `Event` of the
            dynamics, or a line of the user's code. See `Status`.
        unobservable: A direction of the state that is not observable, or zero if there is none.
        costate: The history of the costate from `Variational`, and None from `GaussNewton` and
            for experiments.
        times: The time of each row, `[T]`.
        rejected: True for each row that was left out as an outlier, `[T]`. Such a row still has its
            residuals. The test for outliers is applied only if `fit` is given a `gate`.
        drifting: True for each row that failed the test for outliers but was used anyway, `[T]`.
            These are consecutive rows whose residuals drift away together, which points to an
            error in the model and not in the data.
        log_likelihood: The log-likelihood of the data at the estimate, with its constants and
            without any prior.
        chi_square: The sum of the squared whitened residuals, with any prior's term. For a noise
            that is not Gaussian it is the deviance.
        dof: Its degrees of freedom: the number of values, less that of the entries that they alone
            determine.
        at_bound: True for each entry that is on one of the model's bounds, `[n]`. Its `std` ignores
            that bound.
        runs: The start of each experiment, or None for a single record.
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
    log_likelihood: Float[Array, ""] = eqx.field(default=None, kw_only=True)
    chi_square: Float[Array, ""] = eqx.field(default=None, kw_only=True)
    dof: Int[Array, ""] = eqx.field(default=None, kw_only=True)
    at_bound: Bool[Array, " n"] = eqx.field(default=None, kw_only=True)
    runs: Runs | None = eqx.field(default=None, kw_only=True)
    _gaussian: bool = eqx.field(
        default=True, kw_only=True, static=True, repr=False
    )  # of the sensor's noise
    _ends: Ends | None = eqx.field(default=None, kw_only=True, repr=False)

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

    @property
    def p_value(self) -> Float[Array, ""]:
        """The chance of so large a `chi_square` if the model and its Gaussian noise are right.

        It is NaN for any other noise, and says nothing if the noise's size was estimated.
        """
        chance = jax.scipy.special.gammaincc(self.dof / 2, self.chi_square / 2)
        return jnp.where(self._gaussian & (self.dof > 0), chance, jnp.nan)

    @property
    def minima(self) -> Minima:
        """The distinct minima that the fit found, from its guess, its search and any `starts`."""
        if self._ends is None or traced(self) or self.mean.ndim > 1:
            raise InputError(
                "`minima` needs the numbers of one fit that has no `gate`. Return the result from "
                "`jit`, and pick one run of a `vmap` with `jax.tree.map`."
            )
        return distinct_minima(self._ends)

    def to_dataframe(self, by: Literal["time", "state", "minimum"] = "time") -> "pandas.DataFrame":
        """A pandas table of the residuals, of the estimate, or of the minima.

        Args:
            by: `"time"`, for a row at each time as it was given: a date, a duration or a number. Or
                `"state"`, for a row for each entry of the state, by name. Or `"minimum"`.

        Returns:
            By time, `NAME_residual` for each measured quantity, and any `experiment`. By state,
            `mean` and `std`. By minimum, `log_likelihood`, `count` and each entry. A batch from
            `vmap` has `run` as the first level of its index.
        """
        tables = {"time": residual_table, "state": estimate_table, "minimum": minima_table}
        if by not in tables:
            raise InputError(f'`by` must be "time", "state" or "minimum", not {by!r}.')
        table = tables[by]
        return each_run(self, shape=self.mean.shape[:-1], table=table)

    def __repr__(self) -> str:
        summary = fit_summary(self)
        return summary.text() if summary else super().__repr__()

    def _repr_html_(self) -> str | None:
        """The summary as HTML, which a notebook shows in place of the text."""
        summary = fit_summary(self)
        return summary.html() if summary else None
