"""`run_filter`: the one loop that every filter runs in."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.checks import as_scalar, known
from dajax._base.errors import InputError, Status, first_failure, raise_on_failure, status_if
from dajax.distributions import Distribution
from dajax.dynamics.base import as_noise
from dajax.dynamics.integration import Time
from dajax.filters.base import Filter, Link
from dajax.filters.result import FilterResult
from dajax.model import Measurement, Model, Observations
from dajax.model.model import check_data, interval_starts

Gate = Float[Array, ""] | None


def run_filter(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: Any = 0.0,
    *,
    gate: Any = None,
    throw: bool = True,
) -> FilterResult:
    """Estimate the state at each row from the rows up to it.

    Args:
        filter: Such as `EKF()` or `HNEKF(order=2)`.
        model: The dynamics and the sensor.
        prior: The distribution of the state at `t0`.
        observations: The data.
        t0: The time of the prior, at or before the first row.
        gate: A probability, such as 0.999. A row whose NIS is beyond that quantile of the
            chi-square distribution is left out, and marked in the result's `rejected`.
        throw: Whether to raise if the run fails, or to return NaN from there on and a status.
    """
    result, _ = forward(*check_run(filter, model, prior, observations, t0, gate), linked=False)
    raise_at_row(result, throw)
    return result


def require_filter(filter: Any) -> Filter:
    if not isinstance(filter, Filter):
        raise InputError(f"`filter` must be a filter, as in `EKF()`, not {filter!r}.")
    return filter


def check_run(
    filter: Any, model: Any, prior: Any, observations: Any, t0: Any, gate: Any
) -> tuple[Filter, Model, Distribution, Observations, Time, Gate]:
    t0 = check_data(model, observations, t0)
    if gate is not None:
        gate = as_scalar(gate, "gate")
        if (number := known(gate)) is not None and not 0 < number <= 1:
            raise InputError(
                f"`gate` must be a probability, such as 0.999, not {number}. It is the share of "
                "sound rows to let through."
            )
    require_filter(filter).check(model, as_noise(prior, "prior"))
    return filter, model, prior, observations, t0, gate


def raise_at_row(result: FilterResult, throw: bool) -> None:
    if throw and (status := known(result.status)) is not None and status:
        row = int(np.argmax(np.isnan(result.mean[:, 0])))
        raise_on_failure(result.status, f"The filter, at row {row} (t = {result.times[row]:g}),")


@eqx.filter_jit
def forward(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: Time,
    gate: Gate,
    linked: bool,
) -> tuple[FilterResult, list[Link]]:
    """The result and, if `linked`, the links of all the rows as the one entry of a list."""
    update = filter.update_and_link if linked else filter.update

    # The belief is carried untouched, so what runs share stays unbatched under `vmap`.
    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (belief, status), (start, disorder, data) = carry, row
        measurement = model.measurement(data.times, data.values, data.std, data.context)
        prediction = filter.predict(model, belief, start, data.times)
        outcome, rejected = _gated(lambda row: update(prediction, row), measurement, gate)
        belief, innovation, *links = outcome
        finite = jnp.isfinite(belief.mean + jnp.sum(belief.chol, axis=1) + innovation.nis).all()
        status = first_failure(
            status, disorder, belief.status, status_if(~finite, Status.NOT_FINITE)
        )
        innovation = innovation._replace(
            residual=jnp.where(measurement.mask, innovation.residual, jnp.nan),
            nis=jnp.where(measurement.mask.any(), innovation.nis, jnp.nan),
        )
        extras = getattr(belief, "extras", {})
        record = (belief.mean, belief.chol, innovation, rejected, extras, links)
        return (belief, status), jax.tree.map(lambda x: _unless_failed(x, status), record)

    start = (filter.init(model, prior, t0), jnp.int32(Status.OK))
    rows = (*interval_starts(observations.times, t0), observations)
    (_, status), (mean, chol, innovation, rejected, extras, links) = lax.scan(step, start, rows)
    result = FilterResult(
        times=observations.times,
        mean=mean,
        chol=chol,
        innovation=innovation.residual,
        nis=innovation.nis,
        rejected=rejected,
        log_likelihood=jnp.sum(innovation.log_likelihood),
        status=status,
        extras=extras,
    )
    return result, links


def _gated(
    update: Callable[[Measurement], Any], measurement: Measurement, gate: Gate
) -> tuple[Any, Bool[Array, ""]]:
    """What `update` gives, on an empty row in place of one that fails the gate."""
    if gate is None:
        return update(measurement), jnp.bool_(False)
    freedom = jnp.maximum(measurement.mask.sum(), 1)

    # A trial and then the update itself. As a loop, the two share one copy of the program.
    def attempt(rejected: Array, _: None) -> tuple[Array, Any]:
        outcome = update(measurement.without(rejected))
        tail = jax.scipy.special.gammaincc(freedom / 2, lax.stop_gradient(outcome[1].nis) / 2)
        return rejected | (tail < 1 - gate), outcome

    rejected, both = lax.scan(attempt, jnp.bool_(False), length=2)
    belief, innovation, *links = jax.tree.map(lambda x: x[1], both)
    innovation = innovation._replace(residual=both[1].residual[0], nis=both[1].nis[0])
    return (belief, innovation, *links), rejected


def _unless_failed(x: Array, status: Array) -> Array:
    return jnp.where(status == 0, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.inexact) else x
