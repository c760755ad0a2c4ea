"""One row of a filter's run: the prediction, the gated update, and the size of the innovation."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import (
    Status,
    first_failure,
    status_if,
)
from dajax._base.results.labels import with_fields
from dajax._base.trees import frozen
from dajax._base.types import Time
from dajax.distributions.base import HasScale
from dajax.filters.base import AnyBelief, Filter, HasExtras, Innovation, Link
from dajax.filters.error_state import own_filter
from dajax.filters.particles.filter import ParticleFilter
from dajax.filters.safeguards.blame import at_fault, gated
from dajax.filters.safeguards.branches import with_other_branches
from dajax.filters.safeguards.consistency import (
    innovation_sizes,
)
from dajax.filters.safeguards.gating import Gate, RowCheck
from dajax.filters.safeguards.wraps import state_wrapped
from dajax.model import Model, Observations
from dajax.model.density import as_reading
from dajax.model.measured_point import measured_mask
from dajax.model.model import (
    complete_row,
    measurement_of,
)
from dajax.spaces import Chart

# Without a gate, a quantity whose normalised innovation is above this may have been locked out.
_DOUBTFUL = 2.5


class RowOutcome(NamedTuple):
    """The outcome of one row.

    `rejected` marks the quantities that were left out, `sizes` are the magnitudes of the normalised
    innovations, and `check` is what the recovery from a lock-out needs.
    """

    belief: AnyBelief
    innovation: Innovation
    links: list[Link]
    rejected: Bool[Array, " m"]
    status: Int[Array, ""]
    predicted: Float[Array, " m"]
    predicted_cov: Float[Array, "m m"]
    sizes: Float[Array, " m"]
    check: RowCheck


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
    """Predict from `start` to the row, and update with all that is not rejected or `dropped`."""
    update = filter.update_and_link if linked else filter.update
    measurement = measurement_of(model, row)
    prediction = filter.predict(model, belief, start, row.times)
    earlier = belief
    predicted, predicted_cov = predicted_measurement(filter, model, prediction, row)
    residual, cov = _comparison(filter, model, prediction, row, predicted_cov)

    def blame(innovation: Innovation, fails: Array) -> Array:
        if gate is None or len(cov) == 1 or model.sensor.is_indivisible:
            return fails
        errors = innovation.residual if residual is None else residual
        return at_fault(errors, cov, measurement.mask, gate, fails)

    updated, left_out = gated(
        lambda given: update(prediction, given), measurement, gate, dropped, blame
    )
    rejected = left_out.any()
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
    errors = innovation.residual
    if residual is not None:
        errors = jnp.where(jnp.isnan(errors), jnp.nan, residual)
    variances = jnp.diagonal(cov)
    sizes = innovation_sizes(errors, variances, innovation.nis)
    # The more quantities a row has, the larger is the largest of its innovations by chance.
    is_doubtful = jnp.any(sizes**2 > _DOUBTFUL**2 + 2 * math.log(len(sizes)))
    doubted = is_doubtful if gate is None else rejected
    check = RowCheck(doubted, status != 0, sizes, variances)
    if isinstance(noise := model.sensor.noise, HasScale):
        # Under a noise of infinite variance the NIS is zero, or grows too slowly to test anything.
        plain = innovation_sizes(errors, variances, None)
        sizes = jnp.where(jnp.isinf(noise.chol).any(), plain, sizes)
    expected = (predicted, predicted_cov)
    return RowOutcome(belief, innovation, links, left_out, status, *expected, sizes, check)


def reported(
    filter: Filter, model: Model, outcome: RowOutcome, row: Observations, linked: bool = False
) -> tuple[Float[Array, "d d"], Bool[Array, " m"]]:
    """The factor and the rejected quantities to report for a row, allowing for a jump nearby."""
    belief = outcome.belief
    if not model.dynamics.declared_events:
        return belief.chol, outcome.rejected
    has_values = ~jnp.isnan(row.values).all()
    other_branch = has_values & jnp.isnan(outcome.innovation.nis) & (outcome.status == 0)
    rejected = outcome.rejected | (other_branch & measured_mask(model.sensor.space, row.values))
    # The links refer to the belief's own factor, and particles already lie on both branches of a
    # jump, so neither case gets the other branch's error.
    if linked or has_particles(filter):
        return belief.chol, rejected
    wider = with_other_branches(model, row.times, belief.mean, belief.chol, other_branch)
    # A mixture's components lie on both branches too, unless a row showed that they do not.
    is_mixture = "mixture" in extras_of(belief)
    return jnp.where(other_branch, wider, belief.chol) if is_mixture else wider, rejected


def has_particles(filter: Filter) -> bool:
    return isinstance(own_filter(filter), ParticleFilter)


def extras_of(belief: AnyBelief) -> dict[str, Any]:
    return belief.extras if isinstance(belief, HasExtras) else {}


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


def _comparison(
    filter: Filter,
    model: Model,
    prediction: AnyBelief,
    row: Observations,
    predicted_cov: Float[Array, "m m"],
) -> tuple[Float[Array, " m"] | None, Float[Array, "m m"]]:
    """A residual and a finite covariance to compare it with. None stands for the innovation."""
    noise = model.sensor.noise
    if model.sensor.has_likelihood:
        measurement, x = frozen((measurement_of(model, row), prediction.mean))
        reading = as_reading(measurement, x)
        return reading.residual(reading.predict(x)), predicted_cov + reading.noise.cov
    if not isinstance(noise, HasScale):
        return None, predicted_cov
    # The scale parameter of a noise such as Cauchy's takes the place of its standard deviation.
    sensor = with_fields(model.sensor, noise=with_fields(noise, chol=jnp.diag(noise.scale)))
    _, cov = predicted_measurement(filter, with_fields(model, sensor=sensor), prediction, row)
    return None, jnp.where(jnp.isinf(noise.chol).any(), cov, predicted_cov)
