"""One row of a filter's run: the prediction, the gated update, and the size of the innovation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import (
    Status,
    first_failure,
    status_if,
)
from dajax._base.results.labels import with_fields
from dajax._base.types import Time
from dajax.distributions.base import HasScale
from dajax.filters.base import AnyBelief, Filter, Innovation, Link
from dajax.filters.safeguards.consistency import (
    innovation_sizes,
)
from dajax.filters.safeguards.gating import (
    Gate,
    gated,
)
from dajax.filters.safeguards.wraps import state_wrapped
from dajax.model import Model, Observations
from dajax.model.model import (
    complete_row,
    measurement_of,
)
from dajax.spaces import Chart


class RowOutcome(NamedTuple):
    """The outcome of one row. `sizes` are the magnitudes of its normalised innovations."""

    belief: AnyBelief
    innovation: Innovation
    links: list[Link]
    rejected: Bool[Array, ""]
    status: Int[Array, ""]
    predicted: Float[Array, " m"]
    predicted_cov: Float[Array, "m m"]
    sizes: Float[Array, " m"]


def filter_row(
    filter: Filter,
    model: Model,
    belief: AnyBelief,
    start: Time,
    row: Observations,
    gate: Gate,
    dropped: Any,
    linked: bool,
) -> RowOutcome:
    """Predict from `start` to the row, and update unless the row is rejected or `dropped`."""
    update = filter.update_and_link if linked else filter.update
    measurement = measurement_of(model, row)
    prediction = filter.predict(model, belief, start, row.times)
    earlier = belief
    updated, rejected = gated(lambda given: update(prediction, given), measurement, gate, dropped)
    belief, innovation, *links = updated
    finite = jnp.isfinite(jnp.sum(belief.mean) + jnp.sum(belief.chol) + innovation.nis)
    status = first_failure(belief.status, status_if(~finite, Status.NOT_FINITE))
    wrapped = state_wrapped(model, earlier.mean, measurement, innovation)
    if wrapped is not None:
        status = first_failure(status, status_if(wrapped & ~rejected, Status.UNDECLARED_ANGLE))
    used = measurement.mask.any()
    if model.dynamics.declared_events:
        # An update gives no residual for a row from the other side of a jump.
        used &= ~jnp.isnan(innovation.residual[0])
    innovation = innovation._replace(
        residual=jnp.where(measurement.mask, innovation.residual, jnp.nan),
        nis=jnp.where(used, innovation.nis, jnp.nan),
    )
    predicted, cov = predicted_measurement(filter, model, prediction, row)
    sizes = _error_sizes(filter, model, prediction, row, innovation, cov)
    return RowOutcome(belief, innovation, links, rejected, status, predicted, cov, sizes)


def predicted_measurement(
    filter: Filter, model: Model, belief: AnyBelief, row: Observations
) -> tuple[Float[Array, " m"], Float[Array, "p p"]]:
    """The mean and the covariance of all that the sensor could measure at a row."""
    space = model.sensor.space
    measurement = complete_row(model, row, belief.mean if space else None)
    mean, cov = filter.predict_measurement(belief, measurement)
    point = measurement.point
    if point is None:
        return mean, cov
    # The moments are in a chart at the measured point, and are moved to one at their own mean.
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
    # A noise of infinite variance, such as Cauchy's, makes every NIS zero. Its scale parameter is
    # then used in place of its standard deviation.
    infinite = jnp.isinf(noise.chol).any()
    sensor = with_fields(model.sensor, noise=with_fields(noise, chol=jnp.diag(noise.scale)))
    _, cov = predicted_measurement(filter, with_fields(model, sensor=sensor), prediction, row)
    return jnp.where(
        infinite, innovation_sizes(innovation.residual, jnp.diagonal(cov), None), sizes
    )
