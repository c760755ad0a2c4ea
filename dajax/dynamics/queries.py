"""What dajax's estimators ask about the form of the dynamics, in place of testing their class.

A row is one time of the observations. A switch is an operation at which a field jumps or has a
kink, and a surface is where a switch or an event happens.
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from dajax._base.module import Module
from dajax._base.types import Time
from dajax.dynamics.event import Event
from dajax.spaces import Space


class DynamicsQueries(Module):
    """The base of `Dynamics`. Its answers suit any map from one row to the next."""

    @property
    def ode(self) -> Any:
        """The `ODE` whose field gives the rate of this very state, or None if there is none."""
        return None

    @property
    def is_integrated(self) -> bool:
        """Whether `advance` integrates an ODE, which costs far more than a polynomial's value."""
        return False

    @property
    def relative_error(self) -> Float[ArrayLike, ""]:
        """The relative error that `advance` may make, beyond rounding."""
        return 0.0

    @property
    def absolute_error(self) -> Float[ArrayLike, ""]:
        """The absolute error that `advance` may also make, in the state's units."""
        return 0.0

    @property
    def ignores_interval(self) -> bool:
        """Whether each row is one step, however long its interval is."""
        return False

    @property
    def declared_events(self) -> tuple[Event, ...]:
        """The events that the user declared."""
        return ()

    @property
    def error_space(self) -> Space | None:
        """The space, if these dynamics move its error coordinates, and otherwise None."""
        return None

    def is_smooth_ode(self, x: Float[Array, " n"], args: PyTree) -> bool:
        """Whether one smooth field holds in every interval, as dense output and adjoints need.

        Args:
            x: A state, `[n]`, for its shape.
            args: The model's constants.

        Returns:
            False for a field with a switch or an event, or that asks for `dt` or `w`.
        """
        return False

    def has_surfaces(self, x: Float[Array, " n"], args: PyTree) -> bool:
        """Whether paths may cross different surfaces, which the Taylor map of one cannot show.

        Args:
            x: A state, `[n]`, for its shape.
            args: The model's constants.

        Returns:
            True for an ODE with an event, or with a switch in the state.
        """
        return False

    def infinite_slopes(
        self, t: Time, x: Float[Array, " n"], args: PyTree, order: int = 1
    ) -> Bool[Array, " n"]:
        """Find the entries of the state in which a root of zero has an infinite derivative.

        Args:
            t: The time.
            x: The state, `[n]`.
            args: The model's constants.
            order: The highest order of derivative to look at.

        Returns:
            A flag for each entry, `[n]`.
        """
        return jnp.zeros(len(x), bool)

    def with_known_parameters(
        self, state: Float[Array, " n"], args: PyTree
    ) -> tuple[Self, Float[Array, " x"], PyTree]:
        """Prepare to move one state many times, with the parameters that it holds now.

        Args:
            state: The whole state, `[n]`.
            args: The model's constants.

        Returns:
            Dynamics, a state and constants that give the same path. That state may leave out the
            parameters that `augment` added, and the dynamics may serve only these constants.
        """
        return self, state, args

    def map_functions(self, change: Callable[[Any], Any]) -> Self:
        """Replace each of the user's functions.

        Args:
            change: Gives the replacement of a function.

        Returns:
            A copy of these dynamics.
        """
        return self

    def call_functions(self, t: Time, x: Float[Array, " n"], args: PyTree) -> list[Array]:
        """Call each of the user's functions once, so that one trace shows all that they read.

        Args:
            t: The time.
            x: The state, `[n]`.
            args: The model's constants.

        Returns:
            Their results.
        """
        return []
