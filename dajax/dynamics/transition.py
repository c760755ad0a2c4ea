"""`Transition`: dynamics in discrete time."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from dajax._base.calling import call_for_vector
from dajax._base.checks import as_function
from dajax._base.errors import Status, first_failure, status_if
from dajax._base.types import StateFunction, Time
from dajax.distributions import Distribution
from dajax.dynamics.base import Dynamics, as_noise, keyword_values, keywords_for_dynamics
from dajax.dynamics.integration import Outcome
from dajax.dynamics.parameters import Parameters
from dajax.taylor.rules import push
from dajax.taylor.series import Series


class Transition(Dynamics):
    """Dynamics `x -> step(t, x, args) + noise`, applied once for each row of observations.

    Args:
        step: Any JAX function `(t, x, args)` that gives the next state, `[n]`. `t` is the time of
            `x`. With a keyword-only `dt` it is given the time to the next row, and with `w` the
            draw of `noise`, which is then not added.
        noise: A distribution, drawn from at each step.

    Example:
        ```python
        def step(t, x, args, *, dt, w):
            return x * (1 + dt * w)

        growth = dj.Transition(step, dj.Gaussian(0.02, std=0.1))
        ```
    """

    step: StateFunction
    noise: Distribution | None
    parameters: Parameters
    _keywords: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, step: StateFunction, noise: Distribution | None = None) -> None:
        self.step = as_function(step, "step")
        self.noise = None if noise is None else as_noise(noise)
        self.parameters, self._keywords = (
            Parameters(),
            keywords_for_dynamics(step, "step", self.noise),
        )

    @property
    def takes_noise(self) -> bool:
        return "w" in self._keywords

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        return self.advance_with_noise(x, len(x.value), t0, t1, args)

    def advance_with_noise(self, x: Series, size: int, t0: Time, t1: Time, args: PyTree) -> Outcome:
        def step(both: Array) -> Array:
            state, w = (both, None) if len(both) == size else jnp.split(both, [size])
            x, own_args = self.parameters.split(state, args)
            keywords, why = keyword_values(self._keywords, self.noise, t1 - t0, w), "the next state"
            after = call_for_vector(self.step, "`step`", len(x), why, t0, x, own_args, **keywords)
            return jnp.concatenate([after, state[len(x) :]])

        after = push(step, x)
        return after, first_failure(
            status_if(t1 < t0, Status.INVALID_INPUT),
            status_if(~jnp.isfinite(after.value).all(), Status.NOT_FINITE),
        )

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        return jnp.bool_(True)
