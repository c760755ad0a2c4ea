"""The results of filters and smoothers."""

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dajax._base.errors import InputError, has_failed, nan_if_failed
from dajax._base.inputs.checks import as_count, known, traced
from dajax._base.linalg import covariance, safe_sqrt, triangularize
from dajax._base.module import WithStatus
from dajax._base.results.labels import NO_LABELS, Labels
from dajax._base.results.tables import each_run
from dajax.distributions.base import as_key
from dajax.distributions.mixture import Mixture, from_components
from dajax.filters.safeguards.consistency import Errors, error_ratio
from dajax.filters.smoothing.backward import Chain, cross_covariances, sample_paths
from dajax.filters.tables import filter_summary, filter_table
from dajax.spaces.space import CarriedSpace

if TYPE_CHECKING:
    import pandas


class FilterResult(WithStatus):
    """The estimate after each row. From the row at which a run fails, everything is NaN.

    A run whose status is `INCONSISTENT` has not failed, and keeps all its numbers.

    On a `Space`, covariances and innovations are those of the error coordinates.

    Attributes:
        times: The time of each row, `[T]`.
        mean: The estimates, `[T, n]`.
        chol: Factors of their covariances, `[T, n, n]`.
        innovation: Measured minus predicted, `[T, m]`; NaN where nothing was measured.
        nis: The normalised innovation squared, `[T]`; NaN for an empty row.
        rejected: The rows that failed the `gate`, which keep their `innovation` and `nis`, and
            those that came from the other side of an event's jump.
        rejected_values: The quantities of those rows that were left out, `[T, m]`.
        restarted: The rows before which the filter widened its covariance, because the `gate` or
            a heavy-tailed noise had locked out rows that agree with each other.
        log_likelihood: The log-density of all the measurements that were used.
        status: A `Status` code.
        status_detail: That code, with the event or the line of code at fault; see `Status`.
        extras: What else the filter reports for each row, by name.
        predicted: The measurement as predicted from the earlier rows, `[T, m]`, whether or not it
            was made. Add empty rows to forecast.
        predicted_cov: Its covariance, with the sensor's noise, `[T, m, m]`.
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
    predicted: Float[Array, "T m"] = eqx.field(kw_only=True)
    predicted_cov: Float[Array, "T m m"] = eqx.field(kw_only=True)
    rejected_values: Bool[Array, "T m"] = eqx.field(kw_only=True)
    restarted: Bool[Array, " T"] = eqx.field(kw_only=True)
    _errors: Errors | None = eqx.field(default=None, repr=False, kw_only=True)
    _labels: Labels = eqx.field(default=NO_LABELS, repr=False, kw_only=True)

    @property
    def cov(self) -> Float[Array, "T n n"]:
        """The covariances, `[T, n, n]`."""
        return covariance(self.chol)

    @property
    def std(self) -> Float[Array, "T n"]:
        """The standard deviations, `[T, n]`."""
        return safe_sqrt(jnp.sum(self.chol**2, axis=-1))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is OK."""
        return self.status == 0

    @property
    def error_ratio(self) -> Float[ArrayLike, ""]:
        """How many times larger the innovations typically are than the filter claims; near 1.

        It is that of the worst measured quantity and, if the status is `INCONSISTENT`, of the worst
        window of rows. Outliers hardly change it.
        """
        return error_ratio(self._errors)

    def central(self, k: int) -> Float[Array, "T ..."]:
        """The `k`-th central moments, where the filter carries them.

        Args:
            k: The order.

        Returns:
            `[T, n, ..., n]`, with k axes of n.
        """
        if as_count(k, "k", 0) <= 2:
            return (1 + 0 * self.mean[..., 0], 0 * self.chol[..., 0], self.cov)[k]
        if "moments" not in self.extras:
            raise InputError(
                f"`k` is {k}, but this result holds only a mean and a covariance. Run a filter "
                f"that carries more, such as `HODAKF(moments={k + k % 2})`."
            )
        # The moments of one row are mapped over the rows, and over any axes of runs.
        each = functools.reduce(
            lambda f, _: jax.vmap(f), self.mean.shape[:-1], lambda moments: moments.central(k)
        )
        return each(self.extras["moments"])

    def mixture(self, row: int) -> Mixture:
        """The posterior at one row as a `Mixture`, whose `mean` and `cov` are that row's.

        It has the components of a `MixtureFilter`, the heaviest first. A smoother, or any other
        filter, gives one component. On a curved space they are those of the error from `mean`.

        Args:
            row: The index of the row. A negative one counts from the end.

        Returns:
            The mixture. Under a trace it has all the filter's places, and those that are not in
            use have no weight.
        """
        if self.mean.ndim != 2:
            raise InputError(
                "This result is a batch of runs. Map `mixture` over it with `jax.vmap`."
            )
        rows = len(self.mean)
        if not traced(row) and not (isinstance(row, int | np.integer) and -rows <= row < rows):
            raise InputError(f"`row` must be an index from {-rows} to {rows - 1}, not {row!r}.")
        if "mixture" in self.extras:
            return _as_mixture(*(x[row] for x in self.extras["mixture"]))
        chol = self.chol[row]
        mean = self.mean[row] if self.mean.shape[1] == len(chol) else jnp.zeros(len(chol))
        return _as_mixture(jnp.ones(1), mean[None], chol[None])

    def to_dataframe(self) -> "pandas.DataFrame":
        """A pandas table, indexed by the times as they were given: dates, durations or numbers.

        Returns:
            For each state, `NAME` and `NAME_std`; for each measured quantity, `NAME_innovation`,
            `NAME_predicted` and `NAME_predicted_std`; then `nis` and `rejected`. A batch from
            `vmap` has `run` as the first level of its index.
        """
        return each_run(self, self.mean.shape[:-2], filter_table)

    def __repr__(self) -> str:
        summary = filter_summary(self)
        return summary.text() if summary else super().__repr__()

    def _repr_html_(self) -> str | None:
        summary = filter_summary(self)
        return summary.html() if summary else None


class SmootherResult(FilterResult):
    """The estimate at each row from all the rows. If the run fails anywhere, all are NaN.

    `mean`, `chol`, `predicted` and `predicted_cov` are given all the rows. The innovations and the
    likelihood are the filter's.

    Attributes:
        iterations: How many steps the search for the most probable path took.
        cost: The negative log-density of that path and of the data, less its constants: half the
            sum of the squares of the whitened errors of the prior, the process and the sensor. For
            a noise that is not Gaussian, the sensor's part is the fall of its log-density from
            the peak. It is NaN without `iterations`.
    """

    iterations: Int[Array, ""] = eqx.field(kw_only=True)
    cost: Float[Array, ""] = eqx.field(kw_only=True)
    _chain: Chain = eqx.field(kw_only=True, repr=False)
    _space: CarriedSpace = eqx.field(kw_only=True, repr=False)

    __repr__ = FilterResult.__repr__

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the search that `iterations` asked for converged. It equals `ok`."""
        return self.ok

    @property
    def cross_cov(self) -> Float[Array, "T-1 n n"]:
        """The covariance of state i at row k with state j at row k + 1, as entry `[k, i, j]`."""
        crossed = cross_covariances(self._space.space, self._chain)
        return crossed * nan_if_failed(has_failed(self.status))[..., None, None, None]

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "count T n"]:
        """Whole paths from the smoother's joint Gaussian, by sampling backwards from the last row.

        That Gaussian has tails beyond any `bounds` of the model.

        Args:
            key: A random key.
            count: How many paths.

        Returns:
            `[count, T, n]`.
        """
        if self.mean.ndim != 2:
            raise InputError(
                "This result is a batch of runs. Map `sample` over it with `jax.vmap`."
            )
        return sample_paths(
            self._space.space, self.mean, self._chain, as_key(key), as_count(count, "count")
        )


def _as_mixture(weights: Array, means: Array, factors: Array) -> Mixture:
    """Sort a row's components by their weight and, unless they are traced, drop the empty ones."""
    numbers = known(weights)
    if numbers is None:
        order = jnp.argsort(-weights)
    else:
        order = np.argsort(-numbers, kind="stable")[: np.count_nonzero(numbers)]
    return _ordered(order, weights, means, factors)


@jax.jit
def _ordered(order: Array, weights: Array, means: Array, factors: Array) -> Mixture:
    return from_components(weights[order], means[order], jax.vmap(triangularize)(factors[order]))
