"""`run_filter`: the one loop that every filter runs in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from dajax._base.checks import known
from dajax._base.errors import InputError, Status, first_failure, raise_on_failure, status_if
from dajax.distributions import Distribution
from dajax.dynamics.base import as_noise
from dajax.dynamics.integration import Time
from dajax.filters.base import Filter
from dajax.filters.result import FilterResult
from dajax.model import Model, Observations
from dajax.model.model import check_data, interval_starts


def run_filter(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: Any = 0.0,
    *,
    throw: bool = True,
) -> FilterResult:
    """Estimate the state at each row from the rows up to it.

    Args:
        filter: Such as `EKF()` or `HNEKF(order=2)`.
        model: The dynamics and the sensor.
        prior: The distribution of the state at `t0`.
        observations: The data.
        t0: The time of the prior, at or before the first row.
        throw: Whether to raise if the run fails, or to return NaN from there on and a status.
    """
    t0 = check_data(model, observations, t0)
    result = _run(require_filter(filter), model, as_noise(prior, "prior"), observations, t0)
    if throw and (status := known(result.status)) is not None and status:
        row = int(np.argmax(np.isnan(result.mean[:, 0])))
        raise_on_failure(result.status, f"The filter, at row {row} (t = {result.times[row]:g}),")
    return result


def require_filter(filter: Any) -> Filter:
    if not isinstance(filter, Filter):
        raise InputError(f"`filter` must be a filter, as in `EKF()`, not {filter!r}.")
    return filter


@eqx.filter_jit
def _run(
    filter: Filter, model: Model, prior: Distribution, observations: Observations, t0: Time
) -> FilterResult:
    # The belief is carried untouched, so what runs share stays unbatched under `vmap`.
    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (belief, status), (start, disorder, data) = carry, row
        measurement = model.measurement(data.times, data.values, data.std, data.context)
        prediction = filter.predict(model, belief, start, data.times)
        belief, innovation = filter.update(prediction, measurement)
        finite = jnp.isfinite(belief.mean + jnp.sum(belief.chol, axis=1) + innovation.nis).all()
        status = first_failure(
            status, disorder, belief.status, status_if(~finite, Status.NOT_FINITE)
        )
        innovation = innovation._replace(
            residual=jnp.where(measurement.mask, innovation.residual, jnp.nan),
            nis=jnp.where(measurement.mask.any(), innovation.nis, jnp.nan),
        )
        record = (belief.mean, belief.chol, innovation, getattr(belief, "extras", {}))
        return (belief, status), jax.tree.map(lambda x: _unless_failed(x, status), record)

    start = (filter.init(model, prior, t0), jnp.int32(Status.OK))
    rows = (*interval_starts(observations.times, t0), observations)
    (_, status), (mean, chol, innovation, extras) = lax.scan(step, start, rows)
    return FilterResult(
        times=observations.times,
        mean=mean,
        chol=chol,
        innovation=innovation.residual,
        nis=innovation.nis,
        log_likelihood=jnp.sum(innovation.log_likelihood),
        status=status,
        extras=extras,
    )


def _unless_failed(x: Array, status: Array) -> Array:
    return jnp.where(status == 0, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.inexact) else x
