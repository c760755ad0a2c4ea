"""`MixtureFilter`: a Gaussian sum filter that splits its components where the model curves."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.inputs.checks import as_count
from dajax._base.linalg import triangularize
from dajax._base.results.labels import with_fields
from dajax._base.types import Time
from dajax._jaxpr.cpu.lanes import in_lanes
from dajax.distributions import Distribution, Gaussian
from dajax.distributions.mixture import Mixture, whole_moments
from dajax.filters.base import Belief, Filter, Innovation, Link
from dajax.filters.kalman import GaussianBelief, separate
from dajax.filters.mixture.belief import Components, MixtureBelief, MixturePrediction
from dajax.filters.mixture.limits import Limits, interval_limits, limits_of
from dajax.filters.mixture.merging import reduced
from dajax.filters.mixture.prediction import time_update
from dajax.filters.mixture.update import measurement_moments, measurement_update
from dajax.filters.online import online
from dajax.model import Measurement, Model
from dajax.model.model import model_of
from dajax.spaces import Space
from dajax.spaces.space import is_flat, wrap
from dajax.taylor.basis import require_memory

Result = TypeVar("Result")

# A smaller capacity than this has as many places within a row.
_USUAL = 48
# At that capacity or more, the mergers of a row may lose this many nats. Fewer components have
# errors that cancel less, so their allowance falls as the square of their number. That law is
# fitted to the errors against exact filters.
_MOST_LOSS = 0.1


class MixtureFilter(Filter):
    """A Gaussian sum filter, for posteriors that are curved, cut off, or have several modes.

    Each component has the second-order prediction and update of `HNEKF`, and is weighted by how
    well it predicted the measurement. A component over which the flow or the sensor is not nearly
    linear is split, along the direction that the second-order terms point to. Components
    that have become alike are merged again. It draws no random numbers, and on a linear model with
    Gaussian noises it is the Kalman filter.

    A `Mixture` is taken exactly, as the prior or as either noise. `FilterResult.mixture` gives the
    components at a row.

    Args:
        capacity: The most components that are kept from one row to the next. Within a row there
            may be over 600. If either are too few for the posterior, the run fails with
            `Status.TOO_FEW_COMPONENTS`.

    Example:
        ```python
        still = dj.Transition(lambda t, x, args: x)
        model = dj.Model(still, dj.Sensor(lambda t, x, args: x**2, dj.Gaussian(0.0, std=0.1)))
        data = dj.Observations([1.0], [4.0])
        result = dj.run_filter(dj.MixtureFilter(), model, dj.Gaussian(0.0, std=2.0), data)
        assert abs(abs(result.mixture(0).means) - 2).max() < 0.1
        ```
    """

    takes_bounds: ClassVar[bool] = True
    takes_likelihood: ClassVar[bool] = True

    capacity: int = eqx.field(static=True)

    def __init__(self, capacity: int = 48) -> None:
        self.capacity = as_count(capacity, "capacity")

    def check(self, model: Model, prior: Distribution) -> None:
        if model.dynamics.parameters.held:
            raise InputError(
                "MixtureFilter weighs its components by the data, so it cannot keep from learning "
                "a consider parameter. Leave `consider` out of `augment`, or use `HNEKF`."
            )

    @online
    def init(self, model: Model, prior: Distribution, t0: Time) -> MixtureBelief:
        require_memory(len(prior.mean), 2, len(prior.mean))
        belief = self._as_mixture(prior)
        if model.has_bounds:
            return self._settled(model, t0, MixturePrediction.of(belief))
        return belief

    @online
    def predict(self, model: Model, belief: Belief, t0: Time, t1: Time) -> MixturePrediction:
        if isinstance(belief, MixturePrediction):
            belief = self._settled(model, t0, belief)
        mixture = self._as_mixture(belief)
        return _one_run_at_a_time(lambda: time_update(model, mixture, t0, t1, 3 * self._room))

    @online
    def update(self, belief: Belief, measurement: Measurement) -> tuple[MixtureBelief, Innovation]:
        return self._update(belief, measurement, linked=False)

    @online
    def update_and_link(
        self, belief: Belief, measurement: Measurement
    ) -> tuple[MixtureBelief, Innovation, Link]:
        return self._update(belief, measurement, linked=True)

    @online
    def predict_measurement(self, belief: Belief, measurement: Measurement) -> tuple[Array, Array]:
        prediction = self._as_prediction(belief)
        return _one_run_at_a_time(lambda: measurement_moments(prediction, measurement))

    def workspace(self, size: int) -> int:
        # Each run splits as it needs to, so a study gains nothing by taking its runs in step.
        return 2000 + self._room * (112 * size**2 + 4 * size**3)

    @property
    def _room(self) -> int:
        """The unit of the places within a row. The prediction adds three, and the update ten."""
        return max(self.capacity, _USUAL)

    def _as_mixture(self, given: Any) -> MixtureBelief:
        """Convert a prior or a belief. One that is no mixture is taken as Gaussian."""
        if isinstance(given, MixtureBelief):
            return given
        status = getattr(given, "status", jnp.int32(0))
        if isinstance(given, Mixture):
            belief = MixtureBelief.of(Components(given.weights, given.means, given.chols), status)
        else:
            size = len(given.mean)
            whole = Components(jnp.ones(1), jnp.zeros((1, size)), jnp.eye(size)[None])
            belief = MixtureBelief(given.mean, triangularize(given.chol), whole, status)
        missing = self.capacity - len(belief.whitened.weights)
        if missing < 0:
            return self._reduced(belief)
        padded = (jnp.pad(x, [(0, missing)] + [(0, 0)] * (x.ndim - 1)) for x in belief.whitened)
        return with_fields(belief, whitened=Components(*padded))

    def _as_prediction(self, belief: Any) -> MixturePrediction:
        if isinstance(belief, MixturePrediction):
            return belief
        return MixturePrediction.of(self._as_mixture(belief))

    def _reduced(self, belief: MixtureBelief) -> MixtureBelief:
        whitened, loss = reduced(belief.whitened, belief.chol, self.capacity)
        allowed = _MOST_LOSS * (self.capacity / self._room) ** 2
        status = status_if(loss > allowed, Status.TOO_FEW_COMPONENTS)
        return with_fields(belief, whitened=whitened, status=first_failure(belief.status, status))

    def _settled(self, model: Model, time: Time, prediction: MixturePrediction) -> MixtureBelief:
        """Make a prediction's components Gaussian and within bounds, by an update with no data."""
        zero = jnp.zeros(1)
        sensor = jax.tree_util.Partial(_nothing)
        empty = Measurement(time, zero, zero > 0, Gaussian(0.0, std=1.0), zero, sensor, ())
        limits, _ = interval_limits(model, time, time, len(prediction.mean))
        return self._within(limits, model.dynamics.error_space, prediction, empty, False)[0]

    def _update(self, belief: Any, measurement: Measurement, linked: bool) -> Any:
        prediction = self._as_prediction(belief)
        chart = measurement.chart
        limits = limits_of(model_of(measurement), measurement.time, chart, len(prediction.mean))
        return self._within(limits, chart and chart.space, prediction, measurement, linked)

    def _within(
        self,
        limits: Limits,
        space: Space | None,
        prediction: MixturePrediction,
        measurement: Measurement,
        linked: bool,
    ) -> Any:
        """The update: the belief and the innovation, and then the link if it is asked for."""
        size = len(prediction.mean)

        def update() -> Any:
            parts, innovation, status = measurement_update(
                prediction, measurement, limits, 10 * self._room, linked
            )
            weights, both, factors = parts
            means = both[:, :size]
            if space is not None and is_flat(space):
                # Components that are whole turns apart are at the same place.
                origin = means[jnp.argmax(weights)][None]
                means = origin + jax.vmap(functools.partial(wrap, angles=space.angles))(
                    means - origin
                )
            belief = MixtureBelief.of(Components(weights, means, factors[:, :size, :size]), status)
            if not linked:
                return self._reduced(belief), innovation
            mean, chol = whole_moments(weights, jnp.hstack([means, both[:, size:]]), factors)
            _, link = separate(GaussianBelief(mean, chol, status))
            return self._reduced(belief), innovation, link

        return _one_run_at_a_time(update)


def _one_run_at_a_time(step: Callable[[], Result]) -> Result:
    """Call a step so that, on a CPU, `vmap` loops over the runs, which each split as they need."""
    return in_lanes(step, 1)()


def _nothing(x: Array) -> Array:
    return jnp.zeros(1)
