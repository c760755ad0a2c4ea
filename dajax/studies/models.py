"""Small textbook models that a config can name. Each reads its constants from `args`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def linear(t: Any, x: Float[Array, " n"], args: Any) -> Float[Array, " n"]:
    """The linear dynamics `A x`, as a rate or as the next state."""
    return jnp.atleast_2d(args["A"]) @ x


def pendulum(t: Any, x: Float[Array, " 2"], args: Any) -> Float[Array, " 2"]:
    """A damped pendulum of natural frequency one. The state is its angle and its rate."""
    return jnp.stack([x[1], -jnp.sin(x[0]) - args["damping"] * x[1]])


def lorenz63(t: Any, x: Float[Array, " 3"], args: Any) -> Float[Array, " 3"]:
    """Lorenz's 1963 model of convection."""
    sigma = args["sigma"]
    rho = args["rho"]
    beta = args["beta"]
    return jnp.stack([sigma * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - beta * x[2]])


def linear_sensor(t: Any, x: Float[Array, " n"], args: Any) -> Float[Array, " m"]:
    """The linear measurement `H x`."""
    return jnp.atleast_2d(args["H"]) @ x
