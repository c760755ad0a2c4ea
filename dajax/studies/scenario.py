"""`Scenario`: what is simulated, and what the estimator is told of it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.arrays import ClockOrigin
from dajax._base.inputs.checks import as_array, as_vector, epoch_of, known
from dajax._base.module import Module
from dajax._base.results.labels import NO_LABELS, Labels, labels_of
from dajax._base.types import Numbers, TimeLike
from dajax.distributions import Discrete, Distribution
from dajax.distributions.anchored import on_space
from dajax.distributions.base import as_key
from dajax.distributions.propagation import Propagated
from dajax.dynamics.base import as_noise
from dajax.model import Model, Observations
from dajax.model.checks import check_data
from dajax.model.measured_point import measured_mask
from dajax.model.model import model_on_clock, observe_first, require_model
from dajax.model.observations import as_times, epoch, with_epoch
from dajax.spaces.space import check_points, is_flat, minus, plus
from dajax.taylor import PiecewiseMap

# The number of draws from which a true start within the bounds is taken.
_CANDIDATES = 256


class Scenario(Module):
    """A model, a prior and a schedule of observations, from which runs are drawn.

    If the true model has `bounds`, the true start is drawn within them, and a run whose true path
    leaves them fails with `Status.OUT_OF_BOUNDS`.

    Args:
        model: The estimator's model.
        prior: What the estimator knows at `t0`.
        times: The time of each row, `[T]`: numbers, durations or dates.
        t0: When the runs start. It is zero when left out, and must be given if the rows start far
            from zero.
        truth: The true state at `t0`. Left out, each run draws it from `prior`. Given as a state,
            every run starts there and the estimator starts off it, by an error with the spread
            and the shape of `prior`. Given as a distribution, each run draws it from that.
        truth_model: The model that makes the data, if it is not `model`. Its state may have more
            entries, after the estimator's; then `truth` must give them.
        std: As in `Observations`.
        context: As in `Observations`.
        measured: `[T, m]`, or anything that broadcasts to it: False where nothing is measured.
    """

    model: Model
    prior: Distribution
    times: Float[Array, " T"]
    t0: Float[Array, ""]
    truth: Float[Array, " n"] | Distribution | None
    truth_model: Model | None
    std: Float[Array, "T m"] | None
    context: PyTree
    measured: Bool[Array, "T m"]
    _epoch: ClockOrigin | None = eqx.field(static=True)
    _labels: Labels = eqx.field(default=NO_LABELS, repr=False)

    def __init__(
        self,
        model: Model,
        prior: Distribution,
        times: Numbers,
        t0: TimeLike | None = None,
        truth: Numbers | Distribution | None = None,
        truth_model: Model | None = None,
        *,
        std: Numbers | None = None,
        context: PyTree = None,
        measured: Numbers = True,
    ) -> None:
        prior = on_space(as_noise(prior, "prior"), require_model(model).space)
        self.prior = prior
        # The schedule is validated as observations that have no values.
        count = len(as_times(times, epoch_of(times, "times")))
        rows = Observations(times, np.zeros(count), context=context)
        shape = (count, _count_quantities(model, prior, rows))
        blank = Observations(times, np.full(shape, np.nan), std, context)
        self.model, checked, self.t0 = check_data(model, blank, t0, prior.mean)
        self.times = blank.times
        self.std = checked.std
        self.context = blank.context
        self.measured = _as_pattern(measured, shape)
        self._epoch = epoch(blank)
        self._labels = labels_of(blank)
        self.truth = truth if isinstance(truth, Distribution | None) else as_vector(truth, "truth")
        self.truth_model = truth_model
        space = (model if truth_model is None else require_model(truth_model, "truth_model")).space
        if isinstance(self.truth, Distribution):
            self.truth = on_space(self.truth, space, "truth")
        elif self.truth is not None:
            check_points(space, self.truth, "truth")
        if self.true_model.sensor.has_likelihood:
            raise InputError(
                "A scenario must draw the sensor's readings, which its `log_likelihood` does not "
                "allow. Give a `truth_model` whose sensor has a `noise`, or takes `v`."
            )
        if truth_model is not None:
            size = truth_model.sensor.size
            if size != shape[1] and _noise_gives_size(truth_model):
                raise InputError(
                    f"`truth_model` measures {size} quantities, but `model` measures {shape[1]}."
                )
            self.truth_model = check_data(truth_model, blank, t0, self.true_mean)[0]
        size = len(self.true_mean)
        own = len(prior.mean)
        if size < own or (size > own and truth_model is None):
            raise InputError(f"`truth` has {size} components, but `prior` has {own}.")

    @property
    def true_model(self) -> Model:
        """The model that makes the data."""
        return self.model if self.truth_model is None else self.truth_model

    @property
    def true_mean(self) -> Float[Array, " n"]:
        """The mean of the true state at `t0`."""
        truth = self.prior if self.truth is None else self.truth
        return truth.mean if isinstance(truth, Distribution) else truth

    def draw_prior(self, key: PRNGKeyArray) -> Distribution:
        """The prior that the estimator gets in the run that `simulate` draws from `key`.

        Args:
            key: The run's key.

        Returns:
            `prior`, moved off the truth if that is a fixed state.
        """
        return placed(self.prior, draw_starts(self, as_key(key))[1])

    def observations(self, values: Float[Array, "T m"]) -> Observations:
        """Make observations from `values`, with this scenario's times, `std` and context.

        Args:
            values: `[T, m]`.

        Returns:
            The rows, with NaN where nothing is measured.
        """
        values = jnp.where(self.measured, values, jnp.nan)
        rows = Observations(self.times, values, self.std, self.context)
        return with_epoch(rows, self._epoch, self._labels)


def _noise_gives_size(model: Model) -> bool:
    """Whether the sensor measures one quantity for each component of its noise."""
    sensor = model.sensor
    return not (sensor.takes_noise or sensor.has_likelihood) and is_flat(sensor.space)


def _count_quantities(model: Model, prior: Distribution, rows: Observations) -> int:
    """The number of quantities that the sensor measures."""
    if _noise_gives_size(model):
        return model.sensor.size
    model = model_on_clock(model, epoch(rows))
    reading = jax.eval_shape(lambda: observe_first(model, rows.context, jnp.zeros(()), prior.mean))
    return reading.size


def measured_coordinates(scenario: Scenario) -> Bool[Array, "T p"]:
    """Which of the sensor's error coordinates are measured at each row."""
    space = scenario.model.sensor.space
    if is_flat(space):
        return scenario.measured
    reading = observe_first(scenario.model, scenario.context, jnp.zeros(()), scenario.prior.mean)
    return measured_mask(space, jnp.where(scenario.measured, reading[None], jnp.nan))


def scenario_with(scenario: Scenario, model: Model, prior: Distribution) -> Scenario:
    """Replace the estimator's model and prior in a scenario."""
    parts = (
        model_on_clock(model, scenario._epoch),
        on_space(prior, model.space),
    )
    return eqx.tree_at(lambda scenario: (scenario.model, scenario.prior), scenario, parts)


def draw_starts(
    scenario: Scenario, key: PRNGKeyArray
) -> tuple[Float[Array, " true"], Float[Array, " n"]]:
    """A run's true state at `t0`, and the mean of its estimator's prior."""
    prior = scenario.prior
    truth = scenario.truth
    key = jax.random.fold_in(key, 0)
    if truth is None or isinstance(truth, Distribution):
        return _draw_within(scenario.true_model, prior if truth is None else truth, key), prior.mean
    # The sign makes the truth a draw from the estimator's prior, also where that is skewed.
    space = scenario.model.space
    error = minus(space, prior.sample(key), prior.mean)
    return truth, plus(space, truth[: len(prior.mean)], -error)


def _draw_within(model: Model, distribution: Distribution, key: PRNGKeyArray) -> Array:
    """A draw that is within the model's bounds, unless all the candidates are outside them."""
    bounds = model.bounds_of(len(distribution.mean))
    if bounds is None:
        return distribution.sample(key)
    draws = distribution.sample(key, _CANDIDATES)
    inside = (draws >= bounds.lower[None]) & (draws <= bounds.upper[None])
    return draws[jnp.argmax(inside.all(axis=1))]


def placed(distribution: Distribution, mean: Float[Array, " n"]) -> Distribution:
    """Shift a distribution so that it has this mean."""
    shift = mean - distribution.mean
    if isinstance(distribution, Discrete):
        points = distribution.points + shift[None, :]
        distribution = eqx.tree_at(lambda d: d.points, distribution, points)
    elif isinstance(distribution, Propagated):
        distribution = eqx.tree_at(_maps, distribution, _maps(distribution) + shift)
    return eqx.tree_at(lambda d: d.mean, distribution, mean)


def _maps(distribution: Propagated) -> Any:
    """The Taylor map, or the maps of all the pieces, that a propagated distribution draws from."""
    m = distribution.map
    return m.maps if isinstance(m, PiecewiseMap) else m


def require_scenario(scenario: Any) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"`scenario` must be `Scenario(model, prior, times)`, not {type(scenario).__name__}."
        )
    return scenario


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _as_pattern(measured: Any, shape: tuple[int, int]) -> Bool[Array, "T m"]:
    """Validate the argument `measured`, and broadcast it to `shape`."""
    measured = as_array(measured, "measured")
    numbers = known(measured)
    if numbers is not None and not np.isin(numbers, (0, 1)).all():
        raise InputError("`measured` must hold only True and False.")
    return as_table(jnp.asarray(measured, dtype=bool), shape, "measured")


def as_table(array: Array, shape: tuple[int, ...], name: str) -> Array:
    """Broadcast `array` to `[T, m]`. A vector goes by quantity if it fits, and otherwise by row."""
    by_row = array.shape == shape[:1] and array.shape != shape[1:]
    try:
        return jnp.broadcast_to(array[:, None] if by_row else array, shape)
    except ValueError:
        raise InputError(f"`{name}` must have shape {shape}, not {array.shape}.") from None
