"""Linear covariance analysis along the true path: the bound, the error budget and sensitivities."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from dajax._base.errors import InputError, Status, first_failure, raise_on_failure, status_if
from dajax._base.inputs.arrays import read_numbers
from dajax._base.inputs.calling import call_user
from dajax._base.inputs.checks import as_floats
from dajax._base.linalg import covariance, safe_sqrt, swamps, triangularize
from dajax._base.module import Module
from dajax._base.programs.compiling import compiled
from dajax._base.results.labels import NO_LABELS, Labels, labels_of
from dajax._base.types import Numbers
from dajax.dynamics.error_state import ErrorDynamics
from dajax.model import Observations
from dajax.model.checks import interval_starts
from dajax.model.measurement import of_coordinates
from dajax.model.model import measurement_of
from dajax.model.names import result_labels
from dajax.spaces import Chart
from dajax.spaces.space import is_flat
from dajax.studies.scenario import Scenario, as_table, measured_coordinates, require_scenario
from dajax.studies.simulation import TruePath, follow
from dajax.taylor.rules import push
from dajax.taylor.series import Series


class Budget(Module):
    """The covariance after each row, as the sum of what each source of error leaves in it.

    Attributes:
        times: The time of each row, `[T]`.
        prior: The share of the prior, `[T, n, n]`.
        process: The share of the process noise, `[T, n, n]`.
        sensors: The share of each sensor's noise, `[sensors, T, n, n]`.
    """

    times: Float[Array, " T"]
    prior: Float[Array, "T n n"]
    process: Float[Array, "T n n"]
    sensors: Float[Array, "sensors T n n"]
    _labels: Labels = eqx.field(default=NO_LABELS, repr=False, kw_only=True)

    @property
    def total(self) -> Float[Array, "T n n"]:
        """The sum of the shares, `[T, n, n]`, which is `cramer_rao`."""
        return self.prior + self.process + self.sensors.sum(axis=0)

    def __repr__(self) -> str:
        sensors, rows, size, _ = self.sensors.shape[-4:]
        return f"Budget(rows={rows}, states={size}, sensors={sensors})"


class Sensitivity(Module):
    """A measure of accuracy, and its derivatives.

    Attributes:
        value: The measure.
        noise: The derivative by the logarithm of each measurement's standard deviation: 1% more
            noise there adds `noise / 100` to `value`. A column's sum is that of a whole sensor.
        times: The derivative by the time of each row.
    """

    value: Float[Array, ""]
    noise: Float[Array, "T m"]
    times: Float[Array, " T"]

    def __repr__(self) -> str:
        return (
            f"Sensitivity(value={self.value}, noise {self.noise.shape}, times {self.times.shape})"
        )


class _LinearModel(NamedTuple):
    """The Jacobians of the dynamics and the sensor at each row, and the factors of their noises."""

    transition: Float[Array, "T n n"]
    process: Float[Array, "T n k"]
    sensor: Float[Array, "T m n"]
    noise: Float[Array, "T m m"]


def cramer_rao(scenario: Scenario, states: Numbers | None = None) -> Float[Array, "T n n"]:
    """The Cramér-Rao bound on a filter's covariance after each row, along the truth.

    It is the covariance of a Kalman filter that is linearised on the true path. The prior and the
    noises count as Gaussian. If they are not, a nonlinear update can beat it.

    Args:
        scenario: The bound is that of its true model.
        states: The true path, `[T, n]`, as from `simulate`. By default it is the path without
            noise from the mean of the true start.

    Returns:
        `[T, n, n]`.

    Example:
        ```python
        walk = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
        model = dj.Model(walk, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        scenario = dj.Scenario(model, dj.Gaussian(0.0, std=1.0), times=[1.0, 2.0])
        assert abs(dj.cramer_rao(scenario)[0, 0, 0] - 2 / 3) < 1e-12
        ```
    """
    if states is not None:
        states = as_floats(states, "states")
        shape = (len(require_scenario(scenario).times), len(scenario.prior.mean))
        if states.shape != shape:
            raise InputError(f"`states` must have shape {shape}, but has shape {states.shape}.")
    rows = _along_truth(scenario, states)
    return _checked_bound(scenario.prior.chol, rows)


def error_budget(scenario: Scenario, sensors: Numbers | None = None) -> Budget:
    """Split `cramer_rao(scenario)` among the prior, the process noise and the sensors.

    Args:
        scenario: What to analyse.
        sensors: Numbers from zero that say which sensor made each measurement: `[T, m]`, or
            anything that broadcasts to it. By default each measured quantity is a sensor.

    Returns:
        Each source's share of the covariance at each row.
    """
    shape = measured_coordinates(require_scenario(scenario)).shape
    labels = np.arange(shape[1]) if sensors is None else read_numbers(sensors, "sensors")
    if labels.dtype.kind not in "iu" or labels.size == 0 or labels.min() < 0:
        raise InputError("`sensors` must hold whole numbers from zero.")
    count = int(labels.max()) + 1
    labels = as_table(jnp.asarray(labels), shape, "sensors")
    rows = _along_truth(scenario)
    _checked_bound(scenario.prior.chol, rows)
    shares = _shares(scenario.prior.chol, rows, labels, count)
    named = result_labels(scenario.model, labels_of(scenario), len(scenario.prior.mean))
    if sensors is not None:  # the shares are no longer those of the named quantities
        named = dataclasses.replace(named, quantities=None)
    return Budget(
        scenario.times, prior=shares[0], process=shares[1], sensors=shares[2:], _labels=named
    )


def sensitivity(scenario: Scenario, measure: Callable[[Array], Any] | None = None) -> Sensitivity:
    """How the accuracy that `cramer_rao` allows depends on each measurement's noise and time.

    Args:
        scenario: What to analyse.
        measure: Gives one number from the covariances, `[T, n, n]`. By default it is the root of
            the last one's trace.

    Returns:
        The measure and its derivatives.
    """
    value, status, noise, times = _gradients(require_scenario(scenario), measure or _final_spread)
    raise_on_failure(status, "The linearisation")
    return Sensitivity(value, noise, times)


def _final_spread(covs: Float[Array, "T n n"]) -> Float[Array, ""]:
    return safe_sqrt(jnp.trace(covs[-1]))


@compiled("the bound")
def _gradients(scenario: Scenario, measure: Callable[[Array], Any]) -> tuple[Array, ...]:
    """The measure, a status, and the measure's gradients by the noise levels and by the times."""

    def accuracy(factors: Array, times: Array) -> tuple[Array, Array]:
        moved = eqx.tree_at(lambda scenario: scenario.times, scenario, times)
        rows, status = _linearise(moved, follow(moved, moved.true_mean))
        covs = _bound(scenario.prior.chol, rows._replace(noise=factors[..., None] * rows.noise))
        status = first_failure(status, status_if(jnp.isnan(covs).any(), Status.PRECISION_LOST))
        value = call_user(measure, "`measure`", covs)
        if value.shape:
            raise InputError(f"`measure` must return one number, not shape {value.shape}.")
        return value, status

    at = jnp.ones(measured_coordinates(scenario).shape), scenario.times
    # The derivative by a factor on the noise, at one, is that by the noise's logarithm.
    (value, status), gradients = jax.value_and_grad(accuracy, (0, 1), has_aux=True)(*at)
    return value, status, *gradients


@eqx.filter_jit
def _shares(chol: Array, rows: _LinearModel, labels: Int[Array, "T m"], count: int) -> Array:
    """The covariance due to the prior, to the process noise and to each of `count` sensors."""

    # The covariance is homogeneous in its sources' variances, so by Euler's theorem its
    # derivatives by their logarithms add up to it. The gain is optimal, so its change drops out.
    def of_variances(variances: Array) -> Array:
        factors = jnp.sqrt(variances)
        noise = factors[2:][labels][..., None] * rows.noise
        return _bound(
            factors[0] * chol, rows._replace(process=factors[1] * rows.process, noise=noise)
        )

    return jnp.moveaxis(jax.jacfwd(of_variances)(jnp.ones(2 + count)), -1, 0)


def _along_truth(scenario: Scenario, states: Array | None = None) -> _LinearModel:
    """Linearise the true model along `states`, or along its path without noise."""
    start = require_scenario(scenario).true_mean
    path = follow(scenario, start) if states is None else TruePath(states, jnp.int32(Status.OK))
    rows, status = _linearise(scenario, path)
    raise_on_failure(status, "The linearisation")
    return rows


@compiled("the bound")
def _linearise(scenario: Scenario, path: TruePath) -> tuple[_LinearModel, Int[Array, ""]]:
    """Linearise the true model along `path`, and return the result with a status."""
    model = scenario.true_model
    start = scenario.true_mean
    if len(start) != len(scenario.prior.mean):
        raise InputError("The bound needs a prior on every entry of the true state.")
    if model.has_bounds:
        raise InputError(
            "The Cramér-Rao bound and the error budget are those of a Kalman filter, which knows "
            "nothing of the model's `bounds`, and an estimator that keeps to them may do better. "
            "Leave them out of the true model, or run `monte_carlo`."
        )

    def linearise_row(
        before: Array, t0: Array, after: Array, row: Observations
    ) -> tuple[_LinearModel, Array]:
        interval = (t0, row.times, model.args)
        dynamics = model.dynamics
        measurement = measurement_of(model, row)
        space = model.space
        if space is not None:  # differentiate in error coordinates at both ends of the interval
            first = Chart.at(space, before)
            second = Chart.at(space, after)
            dynamics = ErrorDynamics(dynamics, first, second)
            before = first.offset
            after = second.offset
            measurement = of_coordinates(measurement, second)
        # First-order series give the Jacobians, for every model that a filter takes.
        axes = jnp.eye(len(before))
        moved, status = dynamics.advance(Series(before, (axes,)), *interval)
        (transition,) = moved.dense().terms
        process = dynamics.process_noise(before, *interval)
        measurement = measurement.linearized(after)
        (sensor,) = push(measurement.predict, Series(after, (axes,))).terms
        finite = jnp.isfinite(sensor).all() & jnp.isfinite(transition).all()
        status = first_failure(status, process.status, status_if(~finite, Status.NOT_FINITE))
        return _LinearModel(transition, process.factor, sensor, measurement.noise_factor), status

    before = jnp.concatenate([start[None], path.states[:-1]])
    starts, _ = interval_starts(scenario.times, scenario.t0)
    values = jnp.zeros(scenario.measured.shape)
    if not is_flat(model.sensor.space):  # the placeholder values must be points of the space
        values = jax.vmap(model.observe)(scenario.times, path.states, scenario.context)
    blank = scenario.observations(values)
    rows, statuses = jax.vmap(linearise_row)(before, starts, path.states, blank)
    return rows, first_failure(path.status, statuses.max())


def _checked_bound(chol: Float[Array, "n n"], rows: _LinearModel) -> Float[Array, "T n n"]:
    covs = _bound(chol, rows)
    raise_on_failure(status_if(jnp.isnan(covs).any(), Status.PRECISION_LOST), "The bound")
    return covs


@jax.jit
def _bound(chol: Float[Array, "n n"], rows: _LinearModel) -> Float[Array, "T n n"]:
    """The covariances of a square-root Kalman filter, or NaN from where precision is lost."""

    def step(chol: Array, row: _LinearModel) -> tuple[Array, Array]:
        # Triangularize a factor of the joint covariance of the measurement and the predicted state.
        # Its lower right block is then the posterior's factor.
        state = jnp.concatenate([row.transition @ chol, row.process], axis=1)
        size = len(row.noise)
        joint = jnp.block([[row.sensor @ state, row.noise], [state, jnp.zeros((len(chol), size))]])
        joint = triangularize(joint)
        # An exact measurement may leave only the process noise, which must then be resolved.
        exact = (row.sensor.any(axis=1) & ~row.noise.any(axis=1)).any()
        lost = swamps(joint[:size], row.noise) | (exact & swamps(state, row.process))
        chol = joint[size:, size:] * jnp.where(lost, jnp.nan, 1.0)
        return chol, covariance(chol)

    return lax.scan(step, chol, rows)[1]
