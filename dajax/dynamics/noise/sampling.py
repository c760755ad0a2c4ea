"""Process noise for estimators that go beyond first order: where it depends on the state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from dajax._base.errors import first_failure
from dajax._base.types import Time
from dajax.dynamics.base import Dynamics, ProcessNoise, irreversible
from dajax.dynamics.error_state import ErrorDynamics, underlying
from dajax.dynamics.noise.diffusion import averaged, is_multiplicative, sample_path
from dajax.dynamics.ode import ODE
from dajax.spaces import Space
from dajax.spaces.space import dimension, plus
from dajax.taylor.series import Series


def joined_with_noise(dynamics: Dynamics, mean: Array, factor: Array) -> tuple[Array, Array]:
    """The mean and the factor of the state followed by w, if the dynamics take it."""
    if not dynamics.takes_noise or dynamics.noise is None:
        return mean, factor
    noise = dynamics.noise
    return jnp.append(mean, noise.mean), jax.scipy.linalg.block_diag(factor, noise.chol)


def added_noise(
    dynamics: Dynamics,
    mean: Float[Array, " n"],
    chol: Float[Array, "n n"],
    order: int,
    t0: Time,
    t1: Time,
    args: PyTree,
) -> ProcessNoise:
    """As `Dynamics.process_noise`, without w, and to `order` in the spread of the state."""
    ode, x, space = underlying(dynamics, mean)
    if order > 1 and isinstance(ode, ODE) and is_multiplicative(ode, x, args, space):
        charts = (dynamics.before, dynamics.after) if isinstance(dynamics, ErrorDynamics) else None
        diffused = averaged(ode, mean, chol, order, t0, t1, args, charts)
    elif not dynamics.takes_noise:
        return dynamics.process_noise(mean, t0, t1, args)
    else:
        diffused = dynamics.diffusion_factor(mean, t0, t1, args)
    return dynamics.with_added_noise(diffused, len(mean), t0, t1)


def needs_own_path(
    dynamics: Dynamics, x: Float[Array, " n"], args: PyTree, space: Space | None = None
) -> bool:
    """Whether a draw of the process noise is more than an error to add to the state."""
    if isinstance(dynamics, ErrorDynamics):
        inner, x, space = underlying(dynamics, x)
        return needs_own_path(inner, x, args, space)
    return dynamics.takes_noise or _diffuses_on_path(dynamics, x, args, space)


def _diffuses_on_path(
    dynamics: Dynamics, x: Float[Array, " n"], args: PyTree, space: Space | None
) -> bool:
    if not isinstance(dynamics, ODE) or dynamics.diffusion is None:
        return False
    resets = any(event.jump is not None for event in dynamics.events)
    return resets or dynamics.takes_noise or is_multiplicative(dynamics, x, args, space)


def sample_step(
    dynamics: Dynamics,
    key: PRNGKeyArray,
    x: Float[Array, " n"],
    t0: Time,
    t1: Time,
    args: PyTree,
    space: Space | None = None,
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """One draw of the state at `t1`, for dynamics that `needs_own_path`."""
    if isinstance(dynamics, ErrorDynamics):
        start = dynamics.before.point(x)
        space = dynamics.before.space
        moved, status = sample_step(dynamics.dynamics, key, start, t0, t1, args, space)
        return dynamics.after.coordinates(moved), status
    noise_key, path_key = jax.random.split(key)
    noise = dynamics.noise
    draw = None if noise is None else noise.sample(noise_key)
    if _diffuses_on_path(dynamics, x, args, space):
        assert isinstance(dynamics, ODE)
        w = draw if dynamics.takes_noise else None
        moved, status = sample_path(dynamics, path_key, x, w, t0, t1, args, space)
    else:
        assert draw is not None
        end, status = dynamics.advance_with_noise(Series(jnp.append(x, draw)), len(x), t0, t1, args)
        moved = end.value
    if noise is None or draw is None or dynamics.takes_noise:
        return moved, status
    moved = plus(space, moved, dynamics.place_noise(dimension(space, len(x)), t0, t1) @ draw)
    return moved, first_failure(status, irreversible(noise, t0, t1))


def with_errors(dynamics: Dynamics, x: Float[Array, "count d"], errors: Array) -> Array:
    """States at the end of an interval, each with a draw of the noise that is added there."""
    if not isinstance(dynamics, ErrorDynamics):
        return x + errors
    chart = dynamics.after
    return jax.vmap(lambda e, w: chart.coordinates(plus(chart.space, chart.point(e), w)))(x, errors)
