"""`simulate`: one run of a scenario."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dajax._base.errors import Status, first_failure, raise_on_failure, status_if
from dajax._base.programs.compiling import compiled
from dajax.distributions.base import as_key
from dajax.dynamics.error_state import diffusion_between
from dajax.dynamics.event import event_at_fault
from dajax.model import Model, Observations
from dajax.model.checks import check_clocks, interval_starts
from dajax.model.model import sensor_output
from dajax.spaces.space import dimension, plus
from dajax.studies.scenario import Scenario, draw_starts, require_scenario


class TruePath(NamedTuple):
    """The true state at each row."""

    states: Float[Array, "T n"]
    status: Int[Array, ""]


class Draw(NamedTuple):
    """Everything random in a run. `start` is the mean of the estimator's prior."""

    states: Float[Array, "T n"]
    values: Float[Array, "T m"]
    start: Float[Array, " n"]
    status: Int[Array, ""]


def simulate(
    scenario: Scenario, key: PRNGKeyArray, *, throw: bool = True
) -> tuple[Float[Array, "T n"], Observations]:
    """Draw one run: the true state at each row, and the observations of it.

    Args:
        scenario: What to simulate.
        key: Run `i` of a study with the key `k` is the one drawn from `jax.random.fold_in(k, i)`.
        throw: Whether to raise if the simulation fails, or to return NaN from there on.

    Returns:
        The true states, `[T, n]`, and the observations.

    Example:
        ```python
        walk = dj.Transition(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0))
        model = dj.Model(walk, dj.Sensor(lambda t, x, args: x, dj.Gaussian(0.0, std=1.0)))
        scenario = dj.Scenario(model, dj.Gaussian(0.0, std=1.0), times=[1.0, 2.0])
        states, data = dj.simulate(scenario, jax.random.key(0))
        ```
    """
    states, observations, status = _simulate(require_scenario(scenario), as_key(key))
    cause = event_at_fault(scenario.true_model.dynamics.declared_events, status)
    raise_on_failure(status, "The simulation", throw, cause)
    return states, observations


@compiled("the simulation")
def _simulate(scenario: Scenario, key: PRNGKeyArray) -> tuple[Array, Observations, Array]:
    run = draw(scenario, key)
    return run.states, scenario.observations(run.values), run.status


def draw(scenario: Scenario, key: PRNGKeyArray, path: TruePath | None = None) -> Draw:
    """Simulate the run of `key`. If all runs have one true path, `shared_path` gives `path`."""
    model = scenario.true_model
    clocks = check_clocks(model, scenario.true_mean, scenario.t0, scenario.times, scenario.context)
    truth, start = draw_starts(scenario, key)
    states, status = path or follow(scenario, truth, jax.random.fold_in(key, 1))
    noise = model.sensor.noise

    def read(row: Observations, state: Array, error: Array) -> Array:
        return sensor_output(model, row, state, error - noise.mean)

    errors = noise.sample(jax.random.fold_in(key, 2), len(states))
    blank = scenario.observations(jnp.zeros(scenario.measured.shape))
    values = jax.vmap(read)(blank, states, errors)
    # A NaN would otherwise pass for a quantity that was not measured.
    unreadable = status_if(~jnp.isfinite(values).all(), Status.NOT_FINITE)
    outside = _bounds_status(model, jnp.concatenate([truth[None], states]))
    return Draw(states, values, start, first_failure(clocks, status, outside, unreadable))


def _bounds_status(model: Model, states: Float[Array, "rows n"]) -> Int[Array, ""]:
    """A failure if a true state is beyond a bound by more than the integration's error."""
    bounds = model.bounds_of(states.shape[1])
    if bounds is None:
        return jnp.int32(Status.OK)
    slack = 10 * jnp.maximum(model.dynamics.relative_error, 1e-14) * jnp.abs(states).max(axis=0)
    excess = jnp.maximum(bounds.lower - states.min(axis=0), states.max(axis=0) - bounds.upper)
    return status_if((excess > slack).any(), Status.OUT_OF_BOUNDS)


def shared_path(scenario: Scenario) -> TruePath | None:
    """The true path, if it is the same in every run."""
    if scenario.true_model.dynamics.noise_levels() or not isinstance(scenario.truth, jax.Array):
        return None
    return follow(scenario, scenario.truth)


@compiled("the simulation")
def follow(
    scenario: Scenario, start: Float[Array, " n"], key: PRNGKeyArray | None = None
) -> TruePath:
    """The path of the true model from `start`. Without a key, every noise takes its mean."""
    dynamics = scenario.true_model.dynamics
    args = scenario.true_model.args
    space = scenario.true_model.space
    count = len(scenario.times)
    size = dimension(space, len(start))
    if key is not None and dynamics.needs_own_path(start, args, space):
        return _follow_sampled_steps(scenario, start, key)
    # Otherwise the noise is added at the end of each interval, and can all be drawn in advance.
    noise = None if dynamics.takes_noise else dynamics.noise
    noise_draws = None if noise is None else jnp.tile(noise.mean, (count, 1))
    white = None
    if key is not None:
        noise_key, white_key = jax.random.split(key)
        noise_draws = None if noise is None else noise.sample(noise_key, count)
        white = jax.random.normal(white_key, (count, size))

    def step(carry: Any, row: Any) -> tuple[Any, Array]:
        x, status = carry
        t0, time_status, t1, noise_draw, white = row
        moved, outcome = dynamics.move(x, t0, t1, args)
        status = first_failure(status, time_status, outcome)
        error = jnp.zeros(size)
        if noise_draw is not None:
            error += dynamics.place_noise(size, t0, t1) @ noise_draw
        if white is not None:
            diffusion = diffusion_between(dynamics, space, x, moved, t0, t1, args)
            if diffusion:
                error += diffusion.mean + diffusion.factor @ white[: diffusion.factor.shape[1]]
                status = first_failure(status, diffusion.status)
        moved = jnp.where(status == 0, plus(space, moved, error), jnp.nan)
        return (moved, status), moved

    rows = (*interval_starts(scenario.times, scenario.t0), scenario.times, noise_draws, white)
    (_, status), states = lax.scan(step, (start, jnp.int32(Status.OK)), rows)
    return TruePath(states, status)


def _follow_sampled_steps(
    scenario: Scenario, start: Float[Array, " n"], key: PRNGKeyArray
) -> TruePath:
    """The true path where the noise acts within each step, so that the dynamics must draw it."""
    model = scenario.true_model

    def step(carry: Any, row: Any) -> tuple[Any, Array]:
        x, status = carry
        t0, time_status, t1, key = row
        moved, outcome = model.dynamics.sample_step(key, x, t0, t1, model.args, model.space)
        status = first_failure(status, time_status, outcome)
        moved = jnp.where(status == 0, moved, jnp.nan)
        return (moved, status), moved

    keys = jax.random.split(key, len(scenario.times))
    rows = (*interval_starts(scenario.times, scenario.t0), scenario.times, keys)
    (_, status), states = lax.scan(step, (start, jnp.int32(Status.OK)), rows)
    return TruePath(states, status)
