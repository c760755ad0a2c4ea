"""What estimators ask of dynamics."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.errors import InputError
from dajax.distributions import Distribution
from dajax.dynamics.integration import Outcome, Time
from dajax.dynamics.parameters import Parameters
from dajax.taylor.series import Series

StateFunction = Callable[[Any, Any, Any], Any]


class ProcessNoise(NamedTuple):
    """What an interval adds to the state: `mean + factor @ w`, with w of unit covariance."""

    mean: Float[Array, " n"]
    factor: Float[Array, "n k"]
    status: Int[Array, ""]


class Dynamics(eqx.Module):
    """How a state moves between two rows of observations.

    The methods are pure and unchecked, for use inside filters and fits.
    """

    noise: eqx.AbstractVar[Distribution | None]
    parameters: eqx.AbstractVar[Parameters]

    @abc.abstractmethod
    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        """Carry a series over an interval, without noise. Gives the series and a status."""

    @abc.abstractmethod
    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        """Whether this interval gets a draw of `noise`."""

    def diffusion_factor(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> ProcessNoise | None:
        """The Gaussian noise that diffusion adds along the path from `x`, if there is any."""
        return None

    def move(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> tuple[Float[Array, " n"], Int[Array, ""]]:
        """Carry one state over an interval, without noise."""
        moved, status = self.advance(Series(x), t0, t1, args)
        return moved.value, status

    def process_noise(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> ProcessNoise:
        """The first two moments of all the noise on the path from `x`. `k` is zero for none."""
        size = x.shape[0]
        nothing = ProcessNoise(jnp.zeros(size), jnp.zeros((size, 0)), jnp.int32(0))
        mean, factor, status = self.diffusion_factor(x, t0, t1, args) or nothing
        if self.noise is not None:
            drawn = self.place_noise(size, t0, t1)
            mean = drawn @ self.noise.mean
            factor = jnp.concatenate([factor, drawn @ self.noise.chol], axis=1)
        return ProcessNoise(mean, factor, status)

    def place_noise(self, size: int, t0: Time, t1: Time) -> Float[Array, "n noise"]:
        """The matrix that adds a draw of `noise` to a state of `size` entries."""
        assert self.noise is not None
        width = self.noise.mean.shape[0]
        if width != size - self.parameters.size:
            raise InputError(
                f"The dynamics' `noise` has {width} components, but the state has "
                f"{size - self.parameters.size}. Give a zero variance to those that get no noise."
            )
        return jnp.where(self.adds_noise(t0, t1), jnp.eye(size, width), 0.0)


def as_noise(noise: Any, name: str = "noise") -> Distribution:
    if not isinstance(noise, Distribution):
        raise InputError(
            f"`{name}` must be a distribution, not {type(noise).__name__}. For a covariance C, "
            "write `Gaussian(mean, C)`."
        )
    return noise
