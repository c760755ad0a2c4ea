"""`ErrorState`: any filter on a space, by running it on the coordinates of the state's error.

Each prediction takes the filter from one chart to a new one at the predicted state, so it expands
through `plus` and `minus` to its own order. After an update, the chart is reset at the new mean,
which carries the covariance there. At first order this is the multiplicative EKF: see Markley and
Crassidis, "Fundamentals of Spacecraft Attitude Determination and Control" (2014), chapter 6.

A linear reset would spoil a belief's higher moments. Such a belief stays in its chart, and the next
prediction moves it exactly. Particles are put into a chart at their intrinsic mean.
"""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from dajax._base.linalg import covariance, triangularize
from dajax._base.module import Module
from dajax._base.results.labels import with_fields
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.distributions.anchored import in_chart, on_space
from dajax.distributions.discrete import first_moments
from dajax.dynamics.error_state import ErrorDynamics
from dajax.filters.base import (
    AnyBelief,
    Filter,
    HasExtras,
    HasReference,
    HasShape,
    Innovation,
    Link,
)
from dajax.filters.beliefs import checked_for_finiteness
from dajax.filters.mixture.belief import Components
from dajax.filters.particles.belief import ParticleBelief
from dajax.filters.prediction import Expanding, predicted
from dajax.model import Measurement, Model
from dajax.model.measurement import of_coordinates
from dajax.spaces import Chart
from dajax.spaces.chart import intrinsic_mean
from dajax.spaces.space import is_flat


class ErrorBelief(Module):
    """A belief in the coordinates of a chart.

    Attributes:
        is_reset: Whether the chart is known to be anchored at the mean.
        predicted: Whether it comes from a prediction, whose chart an update must keep.
    """

    errors: AnyBelief
    chart: Chart
    is_reset: bool = eqx.field(static=True)
    predicted: bool = eqx.field(static=True, default=False)

    @property
    def at_mean(self) -> Chart:
        """The chart that is anchored at the mean."""
        return self.chart if self.is_reset else self.chart.reset(self.errors.mean)

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.chart.anchor if self.is_reset else self.chart.point(self.errors.mean)

    @property
    def chol(self) -> Float[Array, "d d"]:
        """A factor of the covariance of the error from `mean`. It need not be triangular."""
        return self.at_mean.to_errors(self.errors.chol)

    @property
    def cov(self) -> Float[Array, "d d"]:
        return covariance(self.chol)

    @property
    def status(self) -> Int[Array, ""]:
        return self.errors.status

    @property
    def extras(self) -> dict[str, Any]:
        extras = dict(self.errors.extras) if isinstance(self.errors, HasExtras) else {}
        if "moments" in extras:
            mean = self.mean if is_flat(self.chart.space) else jnp.zeros_like(self.chart.offset)
            extras["moments"] = with_fields(extras["moments"], mean=mean, chol=self.chol)
        if "mixture" in extras:
            extras["mixture"] = self._about_mean(extras["mixture"])
        return extras

    def _about_mean(self, parts: Components) -> Components:
        """Move components to the mean's turn or, on a curved space, to the errors at the mean."""
        weights, means, factors = parts
        if is_flat(self.chart.space):
            return Components(weights, means + (self.mean - self.errors.mean)[None], factors)
        to_errors = jax.vmap(self.at_mean.to_errors)
        return Components(weights, to_errors(means - self.errors.mean[None]), to_errors(factors))

    def next_chart(self, noisy: Bool[ArrayLike, ""]) -> Chart:
        """The chart that the next step starts from, given whether that step adds noise."""
        if isinstance(self.errors, HasReference) or is_flat(self.chart.space):
            return self.chart
        kept = isinstance(self.errors, HasShape) and self.errors.keeps_shape(noisy)
        if isinstance(kept, bool):
            return self.chart if kept else self.at_mean
        return jax.tree.map(functools.partial(_pick, kept), self.chart.dense(), self.at_mean)


class ErrorState(Filter):
    """Runs `filter` on the error coordinates of a model that has a `space`."""

    filter: Filter

    # The inner filter is the one that is tested for these.
    takes_bounds: ClassVar[bool] = True
    takes_likelihood: ClassVar[bool] = True

    def init(self, model: Model, prior: Distribution, t0: Time) -> ErrorBelief:
        filter = self.filter
        reference = filter.reference if isinstance(filter, HasReference) else None
        if reference is not None and reference.shape != prior.mean.shape:
            # The filter's own `init` raises the error about the wrong length.
            return filter.init(with_fields(model, space=None), prior, t0)
        chart, errors = in_chart(on_space(prior, model.space), reference)
        if reference is not None:
            filter = with_fields(filter, reference=chart.offset)
        local = _with_dynamics(model, ErrorDynamics(model.dynamics, chart, chart))
        return _after_update(filter.init(local, errors, t0), chart)[0]

    def predict(self, model: Model, belief: ErrorBelief, t0: Time, t1: Time) -> ErrorBelief:
        dynamics = model.dynamics
        errors = belief.errors
        noisy = jnp.bool_(False)
        for level in dynamics.noise_levels():
            noisy |= jnp.any(level != 0) & dynamics.adds_noise(t0, t1)
        before = belief.next_chart(noisy)
        if isinstance(self.filter, Expanding) and self.filter.predicts_polynomial:
            # The value of its series is the point to centre the chart on, which saves a path.
            local = _with_dynamics(model, ErrorDynamics(dynamics, before, before))
            moved, centred = predicted(local, errors, self.filter.order, t0, t1, recentre=True)
            assert isinstance(centred, ErrorDynamics)
            moved = checked_for_finiteness(moved)
            return ErrorBelief(moved, centred.after, is_reset=False, predicted=True)
        center = errors.reference if isinstance(errors, HasReference) else errors.mean
        local = ErrorDynamics.through(dynamics, before, center, t0, t1, model.args)
        moved = self.filter.predict(_with_dynamics(model, local), errors, t0, t1)
        return ErrorBelief(moved, local.after, is_reset=False, predicted=True)

    def update(
        self, belief: ErrorBelief, measurement: Measurement
    ) -> tuple[ErrorBelief, Innovation]:
        chart = _chart_for_update(belief)
        errors, innovation = self.filter.update(belief.errors, of_coordinates(measurement, chart))
        return _after_update(errors, chart)[0], innovation

    def update_and_link(
        self, belief: ErrorBelief, measurement: Measurement
    ) -> tuple[ErrorBelief, Innovation, Link]:
        row = of_coordinates(measurement, belief.chart)
        errors, innovation, link = self.filter.update_and_link(belief.errors, row)
        after, change = _after_update(errors, belief.chart)
        if change is not None:
            # The new chart has changed z, so the two links are composed.
            chol = triangularize(jnp.hstack([link.gain @ change.chol, link.chol]))
            link = Link(link.offset + link.gain @ change.offset, link.gain @ change.gain, chol)
        return after, innovation, link

    def predict_measurement(
        self, belief: ErrorBelief, measurement: Measurement
    ) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        row = of_coordinates(measurement, _chart_for_update(belief))
        return self.filter.predict_measurement(belief.errors, row)

    def workspace(self, size: int) -> int:
        return self.filter.workspace(size)


def for_model(filter: Filter, model: Model) -> Filter:
    """The filter itself, or its error-state form if the model has a `space`."""
    return filter if model.space is None else ErrorState(filter)


def own_filter(filter: Filter) -> Filter:
    """The filter that the user chose. This undoes `for_model`."""
    return filter.filter if isinstance(filter, ErrorState) else filter


def _chart_for_update(belief: ErrorBelief) -> Chart:
    return belief.chart if belief.predicted else belief.next_chart(False)


def _with_dynamics(model: Model, dynamics: ErrorDynamics) -> Model:
    return with_fields(model, dynamics=dynamics, space=None, names=None)


def _pick(condition: ArrayLike, chosen: Any, otherwise: Any) -> Any:
    """Select as `jnp.where` does, but leave a leaf that both trees share as it is."""
    return chosen if chosen is otherwise else jnp.where(condition, chosen, otherwise)


def _after_update(errors: AnyBelief, chart: Chart) -> tuple[ErrorBelief, Link | None]:
    """The belief to carry on and, if its z has changed, the link from the old z to the new."""
    if isinstance(errors, ParticleBelief):
        return _recentred_particles(errors, chart)
    if isinstance(errors, HasShape | HasReference):
        return ErrorBelief(errors, chart.dense(), is_reset=False), None
    return ErrorBelief(errors, chart.reset(errors.mean), is_reset=True), None


def _recentred_particles(belief: ParticleBelief, chart: Chart) -> tuple[ErrorBelief, Link]:
    """Move particles to a chart at their mean, and return the link between the two charts.

    This joins a peak that straddled the edge of the old chart, half a turn from its anchor.
    """
    points = jax.vmap(chart.point)(belief.particles)
    chart = Chart.at(chart.space, intrinsic_mean(chart.space, points, belief.weights))
    moved = belief.with_particles(jax.vmap(chart.coordinates)(points))
    both = jnp.hstack([moved.whiten(moved.particles), belief.whiten(belief.particles)])
    mean, joint = first_moments(both, belief.weights)
    size = len(belief.mean)
    link = Link(mean[size:], joint[size:, :size], joint[size:, size:])
    return ErrorBelief(moved, chart.dense(), is_reset=False), link
