"""`Transition`: dynamics in discrete time.

A row is one time of the observations. `Dynamics` documents the methods that are overridden here.
Its `Series` is a state with its Taylor terms, and its `Outcome` is a series and a `Status` code.
"""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from dajax._base.errors import Status, first_failure, status_if
from dajax._base.inputs.checks import as_function
from dajax._base.results.labels import with_fields
from dajax._base.types import StateFunction, Time
from dajax.distributions import Distribution
from dajax.dynamics.base import (
    Dynamics,
    as_noise,
    call_dynamics,
    keywords_for_dynamics,
)
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.solvers.integration import Outcome
from dajax.taylor.rules import push
from dajax.taylor.series import Series


class Transition(Dynamics):
    """Dynamics `x -> step(t, x, args) + noise`, applied once for each row of observations.

    Args:
        step: Any JAX function `(t, x, args)` that gives the next state, `[n]`. `t` is the time of
            `x`. With a keyword-only `dt` it is given the time to the next row, and rows at one
            time then have no step and no noise between them. With `w` it is given a random
            sample of `noise`, which is then not added.
        noise: The distribution of the process noise, which is sampled once at each step.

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
        self.parameters = Parameters()
        self._keywords = keywords_for_dynamics(step, "step", self.noise)

    @property
    def keywords(self) -> tuple[str, ...]:
        """Which of `dt` and `w` the step asks for."""
        return self._keywords

    @property
    def takes_noise(self) -> bool:
        return "w" in self._keywords

    @property
    def ignores_interval(self) -> bool:
        return "dt" not in self._keywords

    def next_state(
        self,
        t: Time,
        state: Float[Array, " n"],
        args: PyTree,
        dt: Time,
        w: Float[Array, " k"] | None = None,
    ) -> Float[Array, " n"]:
        """Call `step` and check its result. Parameters that `augment` added stay as they are.

        Args:
            t: The time of the state.
            state: The whole state, `[n]`.
            args: The model's constants.
            dt: The time to the next row, if the step asks for it.
            w: The sample of `noise`, if the step asks for it. Its mean when left out.

        Returns:
            `[n]`.
        """
        description = ("`step`", "the next state")  # for the message if the shape is wrong
        after = call_dynamics(self, self.step, description, self._keywords, (t, state, args), dt, w)
        return jnp.concatenate([after, state[len(after) :]])

    def map_functions(self, change: Callable[[Any], Any]) -> Self:
        # `step` is the only function that the user gave.
        return with_fields(self, step=change(self.step))

    def call_functions(self, t: Time, x: Float[Array, " n"], args: PyTree) -> list[Array]:
        # The caller only traces this call, to learn what `step` reads, so any `dt` will do.
        return [self.next_state(t, x, args, jnp.ones(()))]

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        # The series holds the state alone, so a step that asks for `w` gets the noise's mean.
        return self.advance_with_noise(x, len(x.value), t0, t1, args)

    def advance_with_noise(self, x: Series, size: int, t0: Time, t1: Time, args: PyTree) -> Outcome:
        # The first `size` entries of `x` are the state. Any others are the sample w of the noise.
        dt = t1 - t0
        takes_step = self.adds_noise(t0, t1)  # an interval gets noise exactly when it gets a step

        def step(joined: Array) -> Array:
            state, w = (joined, None) if len(joined) == size else jnp.split(joined, [size])
            if self.ignores_interval:
                return self.next_state(t0, state, args, dt, w)
            # A step of no length is not taken. It may divide by its length, so it is given one.
            after = self.next_state(t0, state, args, jnp.where(takes_step, dt, 1.0), w)
            return jnp.where(takes_step, after, state)

        # `push` sends the Taylor terms through the function along with the value.
        after = push(step, x)
        return after, first_failure(
            status_if(t1 < t0, Status.INVALID_INPUT),  # a step cannot be run backwards
            status_if(~jnp.isfinite(after.value).all(), Status.NOT_FINITE),
        )

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        # Rows at one time have no step between them, unless the step ignores the interval's length.
        return jnp.bool_(True) if self.ignores_interval else jnp.asarray(t1 != t0)
