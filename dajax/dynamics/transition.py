"""`Transition`: dynamics in discrete time."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from dajax._base.checks import as_function
from dajax._base.errors import Status, status_if
from dajax._base.tracing import call_for_vector
from dajax.distributions import Distribution
from dajax.dynamics.base import Dynamics, StateFunction, as_noise
from dajax.dynamics.integration import Outcome, Time
from dajax.dynamics.parameters import Parameters
from dajax.taylor.rules import push
from dajax.taylor.series import Series


class Transition(Dynamics):
    """Dynamics `x -> step(t, x, args) + noise`, applied once for each row of observations.

    Args:
        step: Any JAX function giving the next state. `t` is the time of the state it is given.
        noise: A distribution, drawn from and added at each step.
    """

    step: StateFunction
    noise: Distribution | None
    parameters: Parameters

    def __init__(self, step: StateFunction, noise: Distribution | None = None) -> None:
        self.step = as_function(step, "step")
        self.noise = None if noise is None else as_noise(noise)
        self.parameters = Parameters()

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        def step(state: Array) -> Array:
            x, own_args = self.parameters.split(state, args)
            after = call_for_vector(self.step, "`step`", len(x), "the next state", t0, x, own_args)
            return jnp.concatenate([after, state[len(x) :]])

        after = push(step, x)
        return after, status_if(~jnp.isfinite(after.value).all(), Status.NOT_FINITE)

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        return jnp.bool_(True)
