"""`simulate`: one run of a scenario."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dajax._base.errors import Status, first_failure, raise_on_failure, status_if
from dajax.distributions.base import as_key
from dajax.model import Observations
from dajax.model.model import interval_starts
from dajax.studies.scenario import Scenario, draw_starts, require_scenario


class Path(NamedTuple):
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
    """
    states, observations, status = _simulate(require_scenario(scenario), as_key(key))
    raise_on_failure(status, "The simulation", throw)
    return states, observations


@eqx.filter_jit
def _simulate(scenario: Scenario, key: PRNGKeyArray) -> tuple[Array, Observations, Array]:
    run = draw(scenario, key)
    return run.states, scenario.observations(run.values), run.status


def draw(scenario: Scenario, key: PRNGKeyArray, path: Path | None = None) -> Draw:
    """The run of `key`. `path` is what `shared_path` gave."""
    truth, start = draw_starts(scenario, key)
    states, status = path or follow(scenario, truth, jax.random.fold_in(key, 1))
    model = scenario.true_model
    noise = model.sensor.noise

    def read(row: Observations, state: Array, error: Array) -> Array:
        measurement = model.measurement(row.times, row.values, row.std, row.context)
        return measurement.predict(state) + measurement.gain * (error - noise.mean)

    errors = noise.sample(jax.random.fold_in(key, 2), len(states))
    values = jax.vmap(read)(scenario.observations(jnp.zeros(errors.shape)), states, errors)
    # A NaN would otherwise pass for a quantity that was not measured.
    unreadable = status_if(~jnp.isfinite(values).all(), Status.NOT_FINITE)
    return Draw(states, values, start, first_failure(status, unreadable))


def shared_path(scenario: Scenario) -> Path | None:
    """The true path, if it is the same in every run."""
    dynamics = scenario.true_model.dynamics
    noisy = dynamics.noise is not None or getattr(dynamics, "diffusion", None) is not None
    if noisy or not isinstance(scenario.truth, jax.Array):
        return None
    return follow(scenario, scenario.truth)


@eqx.filter_jit
def follow(scenario: Scenario, start: Float[Array, " n"], key: PRNGKeyArray | None = None) -> Path:
    """The path of the true model from `start`. Without a key, every noise takes its mean."""
    dynamics, args = scenario.true_model.dynamics, scenario.true_model.args
    count, size, noise = len(scenario.times), len(start), dynamics.noise
    kicks = None if noise is None else jnp.tile(noise.mean, (count, 1))
    white = None
    if key is not None:
        kick_key, white_key = jax.random.split(key)
        kicks = None if noise is None else noise.sample(kick_key, count)
        white = jax.random.normal(white_key, (count, size))

    def step(carry: Any, row: Any) -> tuple[Any, Array]:
        (x, status), (t0, disorder, t1, kick, white) = carry, row
        moved, outcome = dynamics.move(x, t0, t1, args)
        status = first_failure(status, disorder, outcome)
        if kick is not None:
            moved += dynamics.place_noise(size, t0, t1) @ kick
        if white is not None and (spread := dynamics.diffusion_factor(x, t0, t1, args)):
            moved += spread.factor @ white[: spread.factor.shape[1]]
            status = first_failure(status, spread.status)
        moved = jnp.where(status == 0, moved, jnp.nan)
        return (moved, status), moved

    rows = (*interval_starts(scenario.times, scenario.t0), scenario.times, kicks, white)
    (_, status), states = lax.scan(step, (start, jnp.int32(Status.OK)), rows)
    return Path(states, status)
