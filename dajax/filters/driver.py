"""`run_filter`: the one loop that every filter runs in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dajax._base.checks import as_scalar, known, traced
from dajax._base.compiling import compiled, transformations
from dajax._base.errors import (
    InputError,
    Status,
    first_failure,
    has_failed,
    raise_on_failure,
    status_if,
)
from dajax._base.labels import labels_of, with_fields
from dajax._base.linalg import triangularize
from dajax._base.types import ScalarLike, Time, TimeLike
from dajax.distributions import Distribution
from dajax.distributions.anchored import on_space
from dajax.distributions.base import HasScale
from dajax.dynamics.base import as_noise
from dajax.dynamics.event import event_at_fault
from dajax.filters.base import AnyBelief, Filter, HasExtras, Innovation, Link
from dajax.filters.consistency import (
    consistency_status,
    filter_errors,
    innovation_sizes,
    raise_if_inconsistent,
)
from dajax.filters.error_state import ErrorBelief, for_model
from dajax.filters.result import FilterResult
from dajax.model import Measurement, Model, Observations
from dajax.model.model import (
    check_clocks,
    check_data,
    complete_row,
    events_of,
    interval_starts,
    measurement_of,
)
from dajax.model.names import labelled
from dajax.model.padding import (
    Count,
    Differentiable,
    first_rows,
    scan_rows,
    with_spare_rows,
)
from dajax.spaces import Chart
from dajax.spaces.space import is_flat

Gate = Float[Array, ""] | None
Run = tuple[Filter, Model, Distribution, Observations, Time, Gate]

ADVICE = (
    "If the filter has diverged, start it closer, or try `IEKF`, `HNEKF` or `ParticleFilter`. If "
    "the model leaves something out, add process noise or widen the sensor's noise; `tune` finds "
    "their levels. For gross outliers, set a `gate`."
)


def run_filter(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: TimeLike | None = None,
    *,
    gate: ScalarLike | None = None,
    throw: bool = True,
) -> FilterResult:
    """Estimate the state at each row from the rows up to it.

    Args:
        filter: Such as `EKF()` or `HNEKF(order=2)`.
        model: The dynamics and the sensor.
        prior: The distribution of the state at `t0`.
        observations: The data.
        t0: The time of the prior, at or before the first row. It is zero when left out, and
            must be given if the rows start far from zero.
        gate: A probability, such as 0.999. A row whose normalised innovation squared (NIS) is
            beyond that quantile of the chi-square distribution is left out, and marked in the
            result's `rejected`.
        throw: Whether to raise if the run fails, or to return NaN from there on and a status. A
            run whose innovations are persistently about four times what it claims, or more, is
            `Status.INCONSISTENT`. That raises too, but keeps its estimates.

    Returns:
        The estimate, its covariance and the innovation at each row.

    Example:
        ```python
        walk = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
        model = dj.Model(walk, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        data = dj.Observations([1.0, 2.0], [3.0, 2.0])
        result = dj.run_filter(dj.EKF(), model, dj.Gaussian(0.0, std=1.0), data)
        assert abs(result.mean[0, 0] - 2) < 1e-12
        ```
    """
    run = check_run(filter, model, prior, observations, t0, gate)
    padded, count = with_room(run, under_grad=True)
    result, _ = forward(
        *padded, Differentiable(count) if count and transformations() else count, False
    )
    if count is not None:
        result = first_rows(result, len(observations))
    result = labelled(result, model, observations, len(prior.mean))
    raise_at_row(result, run, throw)
    if throw:
        raise_if_inconsistent(result, "The filter", "innovations", ADVICE)
    return result


def require_filter(filter: Any) -> Filter:
    if not isinstance(filter, Filter):
        raise InputError(f"`filter` must be a filter, as in `EKF()`, not {filter!r}.")
    return filter


def check_run(filter: Any, model: Any, prior: Any, observations: Any, t0: Any, gate: Any) -> Run:
    model, observations, t0 = check_data(model, observations, t0, as_noise(prior, "prior").mean)
    if gate is not None:
        gate = as_scalar(gate, "gate")
        if (number := known(gate)) is not None and not 0 < number <= 1:
            raise InputError(
                f"`gate` must be a probability, such as 0.999, not {number}. It is the share of "
                "sound rows to let through."
            )
    require_filter(filter).check(model, prior)
    return for_model(filter, model), model, on_space(prior, model.space), observations, t0, gate


def with_room(run: Run, under_grad: bool = False) -> tuple[Run, Count]:
    filter, model, prior, observations, t0, gate = run
    rows, count = with_spare_rows(observations, (filter, model, prior, t0, gate), under_grad)
    return (filter, model, prior, rows, t0, gate), count


def raise_at_row(result: FilterResult, run: Run, throw: bool) -> None:
    # Under `grad` without `jit` the status is known, though the estimates are traced.
    if throw and not traced((result.status, result.mean)) and has_failed(int(result.status)):
        model = run[1]
        row = int(np.argmax(np.isnan(result.mean[:, 0])))
        what = f"The filter, at row {row} ({labels_of(result).time(result.times, row)}),"
        cause = event_at_fault(events_of(model), result.status)
        raise_on_failure(result.status, what, cause=cause)


@compiled("the filter")
def forward(
    filter: Filter,
    model: Model,
    prior: Distribution,
    observations: Observations,
    t0: Time,
    gate: Gate,
    count: Count | Differentiable,
    linked: bool,
) -> tuple[FilterResult, list[Link]]:
    """The result and, if `linked`, the links of all the rows as the one entry of a list.

    The factors of a linked result go with its links, and it has no predicted measurements.
    """
    clocks = check_clocks(model, prior.mean, t0, observations.times, observations.context)
    update = filter.update_and_link if linked else filter.update

    # The belief is carried untouched, so what runs share stays unbatched under `vmap`.
    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        (belief, status), (start, disorder, data) = carry, row
        measurement = measurement_of(model, data)
        prediction = filter.predict(model, belief, start, data.times)
        outcome, rejected = _gated(lambda row: update(prediction, row), measurement, gate)
        belief, innovation, *links = outcome
        mean, chol = belief.mean, belief.chol
        finite = jnp.isfinite(jnp.sum(mean) + jnp.sum(chol) + innovation.nis)
        status = first_failure(
            status, disorder, belief.status, status_if(~finite, Status.NOT_FINITE)
        )
        innovation = innovation._replace(
            residual=jnp.where(measurement.mask, innovation.residual, jnp.nan),
            nis=jnp.where(measurement.mask.any(), innovation.nis, jnp.nan),
        )
        expected = expectation(filter, model, prediction, data)
        sizes = _error_sizes(filter, model, prediction, data, innovation, expected[1])
        expected = (None, None) if linked else expected
        record = (mean, chol, innovation, sizes, rejected, _extras(belief), links, *expected)
        return (belief, status), jax.tree.map(lambda x: _unless_failed(x, status), record)

    start = (filter.init(model, prior, t0), clocks)
    rows = (*interval_starts(observations.times, t0), observations)
    (_, status), records = scan_rows(step, start, rows, count)
    mean, chol, innovation, sizes, rejected, extras, links, predicted, predicted_cov = records
    # The records of spare rows are zero, which would pass for perfect predictions.
    measured = ~jnp.isnan(observations.values).all(axis=1, keepdims=True)
    errors = filter_errors(jnp.where(measured, sizes, jnp.nan), rejected)
    if not (linked or is_flat(model.space)):
        chol = jax.vmap(triangularize)(chol)
    result = FilterResult(
        times=observations.times,
        mean=mean,
        chol=chol,
        innovation=innovation.residual,
        nis=innovation.nis,
        rejected=rejected,
        log_likelihood=jnp.sum(innovation.log_likelihood),
        status=first_failure(status, consistency_status(errors)),
        extras=extras,
        predicted=predicted,
        predicted_cov=predicted_cov,
        _errors=errors,
    )
    return result, links


def expectation(
    filter: Filter, model: Model, belief: AnyBelief, row: Observations
) -> tuple[Float[Array, " m"], Float[Array, "p p"]]:
    """The mean and the covariance of all that the sensor could measure at a row."""
    inner = belief.errors if isinstance(belief, ErrorBelief) else belief
    if not {"mean", "chol"} <= set(dir(inner)):  # a prediction in some filter's own form
        belief = filter.update(belief, measurement_of(model, row).without(jnp.bool_(True)))[0]
    space = model.sensor.space
    measurement = complete_row(model, row, belief.mean if space else None)
    mean, cov = filter.predict_measurement(belief, measurement)
    if (point := measurement.point) is None:
        return mean, cov
    chart = Chart(space, point.measured, point.offset).reset(mean)
    return chart.anchor, chart.to_errors(chart.to_errors(cov).T)


def _error_sizes(
    filter: Filter,
    model: Model,
    prediction: AnyBelief,
    row: Observations,
    innovation: Innovation,
    predicted_cov: Float[Array, "m m"],
) -> Float[Array, " m"]:
    """The size of each quantity's innovation, in the standard deviations that the filter claims."""
    sizes = innovation_sizes(innovation.residual, jnp.diagonal(predicted_cov), innovation.nis)
    noise = model.sensor.noise
    if not isinstance(noise, HasScale):
        return sizes
    # A noise of infinite variance, such as Cauchy's, makes every NIS zero. Its scale stands in.
    infinite = jnp.isinf(noise.chol).any()
    sensor = with_fields(model.sensor, noise=with_fields(noise, chol=jnp.diag(noise.scale)))
    _, cov = expectation(filter, with_fields(model, sensor=sensor), prediction, row)
    return jnp.where(
        infinite, innovation_sizes(innovation.residual, jnp.diagonal(cov), None), sizes
    )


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


def _extras(belief: Any) -> dict[str, Any]:
    return belief.extras if isinstance(belief, HasExtras) else {}


def _unless_failed(x: Array, status: Array) -> Array:
    return jnp.where(status == 0, x, jnp.nan) if jnp.issubdtype(x.dtype, jnp.inexact) else x
