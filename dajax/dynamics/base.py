"""`Dynamics`: what estimators ask of a model of motion."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from dajax._base.errors import InputError, Status, first_failure, status_if
from dajax._base.inputs.calling import keywords_of
from dajax._base.module import Module
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.distributions.anchored import space_of
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.solvers.integration import Outcome
from dajax.taylor.series import Series


class ProcessNoise(NamedTuple):
    """What an interval adds to the state: `mean + factor @ w`, with w of unit covariance."""

    mean: Float[Array, " n"]
    factor: Float[Array, "n k"]
    status: Int[Array, ""]


class Dynamics(Module):
    """How a state moves between two rows of observations: the base of `ODE` and `Transition`.

    Every filter, fit and study reaches the dynamics through these methods alone, so a subclass
    works with them all. It implements `advance` and `adds_noise`, and sets the two attributes. The
    methods are pure and unchecked, for use inside compiled code: they report a failure as a
    `Status` code.

    Attributes:
        noise: The distribution of the process noise that an interval adds, or None.
        parameters: Which entries of `args` `augment` put at the end of the state; `Parameters()`
            for none.
    """

    noise: eqx.AbstractVar[Distribution | None]
    parameters: eqx.AbstractVar[Parameters]

    @abc.abstractmethod
    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        """Carry a Taylor series of the state over an interval, without noise.

        Args:
            x: The state at `t0` and its Taylor terms. `dajax.taylor.rules.push(f, x)` sends them
                through any JAX function.
            t0: The start of the interval.
            t1: Its end.
            args: The model's constants.

        Returns:
            The series at `t1`, and a `Status` code.
        """

    @abc.abstractmethod
    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        """Whether this interval gets a draw of `noise`.

        Args:
            t0: The start of the interval.
            t1: Its end.

        Returns:
            A boolean scalar.
        """

    def diffusion_factor(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> ProcessNoise | None:
        """The Gaussian noise that diffusion adds along the path from `x`, if there is any.

        Args:
            x: The state at `t0`, `[n]`.
            t0: The start of the interval.
            t1: Its end.
            args: The model's constants.

        Returns:
            Its mean `[n]`, a factor of its covariance `[n, k]` and a `Status` code; or None.
        """
        return None

    def advance_with_noise(self, x: Series, size: int, t0: Time, t1: Time, args: PyTree) -> Outcome:
        """`advance`, for a given draw of `noise`. Dynamics that `takes_noise` override it.

        Args:
            x: The series of the state and then of the draw, if there is one.
            size: The length of the state.
            t0: The start of the interval.
            t1: Its end.
            args: The model's constants.

        Returns:
            The series of the state at `t1`, and a `Status` code.
        """
        return self.advance(x, t0, t1, args)

    @property
    def takes_noise(self) -> bool:
        """Whether the draw of `noise` goes into the dynamics as `w`, and is not added."""
        return False

    @property
    def relative_error(self) -> Float[ArrayLike, ""]:
        """The relative error that `advance` may make, beyond rounding."""
        return 0.0

    def noise_levels(self) -> list[ArrayLike]:
        """What tells whether there is any process noise.

        Returns:
            Arrays that are all zero if there is none. The list is empty if there can be none.
        """
        levels: list[ArrayLike] = [] if self.noise is None else [self.noise.mean, self.noise.chol]
        return levels + self._diffusion_levels()

    def _diffusion_levels(self) -> list[ArrayLike]:
        return [] if type(self).diffusion_factor is Dynamics.diffusion_factor else [1.0]

    def move(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> tuple[Float[Array, " n"], Int[Array, ""]]:
        """Carry one state over an interval, without noise.

        Args:
            x: The state at `t0`, `[n]`.
            t0: The start of the interval.
            t1: Its end.
            args: The model's constants.

        Returns:
            The state at `t1`, `[n]`, and a `Status` code.
        """
        moved, status = self.advance(Series(x), t0, t1, args)
        return moved.value, status

    def process_noise(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> ProcessNoise:
        """The first two moments of all the process noise on the path from `x`, to first order.

        Args:
            x: The state at `t0`, `[n]`.
            t0: The start of the interval.
            t1: Its end.
            args: The model's constants.

        Returns:
            Its mean `[n]`, a factor `[n, k]` of its covariance Q, and a `Status` code. Without
            noise, k is zero.
        """
        noise = self.with_added_noise(self.diffusion_factor(x, t0, t1, args), len(x), t0, t1)
        if self.noise is None or not self.takes_noise:
            return noise
        columns = jnp.pad(self.noise.chol, ((len(x), 0), (0, 0)))
        start = Series(jnp.append(x, self.noise.mean), (columns,))
        moved, status = self.advance_with_noise(start, len(x), t0, t1, args)
        factor = jnp.hstack([noise.factor, moved.terms[0]])
        return ProcessNoise(noise.mean, factor, first_failure(noise.status, status))

    def with_added_noise(
        self, diffused: ProcessNoise | None, size: int, t0: Time, t1: Time
    ) -> ProcessNoise:
        """A diffusion's noise, together with `noise` if that is added to the state.

        Args:
            diffused: What `diffusion_factor` gave.
            size: The length of the state.
            t0: The start of the interval.
            t1: Its end.

        Returns:
            As `process_noise` does.
        """
        nothing = ProcessNoise(jnp.zeros(size), jnp.zeros((size, 0)), jnp.int32(0))
        mean, factor, status = diffused or nothing
        if self.noise is not None and not self.takes_noise:
            drawn = self.place_noise(size, t0, t1)
            mean = drawn @ self.noise.mean
            factor = jnp.concatenate([factor, drawn @ self.noise.chol], axis=1)
            status = first_failure(status, irreversible(self.noise, t0, t1))
        return ProcessNoise(mean, factor, status)

    def place_noise(self, size: int, t0: Time, t1: Time) -> Float[Array, "n noise"]:
        """The matrix that adds a draw of `noise` to a state of `size` entries.

        Args:
            size: The length of the state, with any parameters.
            t0: The start of the interval.
            t1: Its end.

        Returns:
            `[size, k]`, for a noise of k components. It is zero if the interval gets no noise.
        """
        assert self.noise is not None
        width = self.noise.mean.shape[0]
        if width != size - self.parameters.size:
            raise InputError(
                f"The dynamics' `noise` has {width} components, but the state has "
                f"{size - self.parameters.size}. Give a zero variance to those that get no noise. "
                "On a space, count the error coordinates."
            )
        return jnp.where(self.adds_noise(t0, t1), jnp.eye(size, width), 0.0)


def irreversible(noise: Distribution, t0: Time, t1: Time) -> Int[Array, ""]:
    """A status: a draw that is added at an interval's end has no meaning backwards."""
    return status_if((t1 < t0) & (noise.chol.any() | noise.mean.any()), Status.INVALID_INPUT)


def keywords_for_dynamics(function: Any, name: str, noise: Distribution | None) -> tuple[str, ...]:
    keywords = keywords_of(function, name, "dt", "w")
    if "w" in keywords and noise is None:
        raise InputError(f"`{name}` asks for `w`, so give the distribution of that as `noise`.")
    return keywords


def keyword_values(
    keywords: tuple[str, ...], noise: Distribution | None, dt: Any, w: Array | None
) -> dict[str, Any]:
    """What a function asked for. Without a draw, `w` is the noise's mean."""
    values = {"dt": dt, "w": noise.mean if w is None and noise is not None else w}
    return {key: values[key] for key in keywords}


def as_noise(noise: Any, name: str = "noise") -> Distribution:
    if not isinstance(noise, Distribution):
        raise InputError(
            f"`{name}` must be a distribution, not {type(noise).__name__}. For a covariance C, "
            "write `Gaussian(mean, C)`."
        )
    if name == "noise" and space_of(noise) is not None:
        raise InputError(
            "A `noise` is a vector of errors, so it has no space. Pass that to the `Model` or the "
            "`Sensor`, as `space=`."
        )
    return noise
