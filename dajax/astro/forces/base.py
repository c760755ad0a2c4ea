"""`Force`: one term of a satellite's acceleration, with the parameters that it reads."""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dajax._base.errors import InputError
from dajax._base.inputs.calling import call_for_vector
from dajax._base.inputs.checks import as_function
from dajax._base.types import Args, Time
from dajax.astro.parameters import Parameter, explaining
from dajax.astro.time.epoch import Date, Epoch, as_instant

Vector = Float[Array, "3"]

_SKY = 'It can also read `args["sky"].sun`, `args["sky"].moon` and `args["sky"].to_itrf`.'


class Force:
    """The base class of forces. Subclass it, and pass an instance in `Forces(extra=[...])`.

    A subclass is a plain class, and may have its own `__init__` and attributes. `acceleration` uses
    them as they are at each fit, filter run or propagation. A result keeps a copy of the instance.

    Attributes:
        parameters: What `acceleration` reads from `args`. A problem reads this once, when it is
            made, and estimates them unless its `estimate` leaves them out.
        epoch: The date from which its `t` counts. Set it if the force depends on `t`. Otherwise
            `t` counts from a problem's first record, or from the `time_origin` of a state.

    Example:
        ```python
        class Leak(astro.Force):
            parameters = (astro.Parameter("leak", 0.0, prior_std=1e-4, unit="m/s2"),)

            def acceleration(self, t, position, velocity, args):
                return args["leak"] * velocity / jnp.linalg.norm(velocity)
        ```
    """

    parameters: Sequence[Parameter] = ()
    epoch: Epoch | Date | None = None

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        """Compute the acceleration with `jax.numpy`.

        Args:
            t: Seconds after the force's `epoch`.
            position: The satellite's position in the GCRF, `[3]` in m.
            velocity: Its velocity, `[3]` in m/s.
            args: The value of each parameter, by name. In addition, `args["sky"].sun` and `.moon`
                are GCRF positions in m, and `.to_itrf` is the rotation matrix to the ITRF.

        Returns:
            The acceleration in the GCRF, `[3]` in m/s2.
        """
        raise InputError(
            f"{type(self).__name__} must define `acceleration(self, t, position, velocity, args)`"
        )


class CompiledForce(Force, eqx.Module):
    """A force that is a pytree, so that new numbers and dates reuse a compiled program.

    All the built-in forces are of this kind.
    """

    parameters: ClassVar[Sequence[Parameter]] = ()  # pyright: ignore[reportIncompatibleVariableOverride]
    # Whether the force changes so little with time, at a fixed state, that no step can skip it.
    varies_slowly: ClassVar[bool] = True

    def tabulated(self, epoch: Epoch, start: float, stop: float) -> "CompiledForce":
        """Return the force with its tables, from `start` to `stop` seconds after `epoch`."""
        return self


class UserForce(CompiledForce):
    """A user's force, held as a function so that `compiled` traces it again at each call."""

    function: Callable[..., Vector]

    varies_slowly: ClassVar[bool] = False

    def __init__(self, force: Force, epoch: Epoch) -> None:
        """Wrap `force` for equations of motion whose time counts from `epoch`."""
        name = f"`{type(force).__name__}.acceleration`"
        why = "an acceleration in the GCRF"

        def function(t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
            if force.epoch is not None:
                # The offset is an array, since a new number would need a new compiled program.
                offset = np.array([epoch - as_instant(force.epoch, "epoch")])
                t = jnp.squeeze(t + offset)
            with explaining(name, args, _SKY):
                given = t, position, velocity, args
                return call_for_vector(force.acceleration, name, 3, why, *given)

        self.function = as_function(function, name)

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        return self.function(t, position, velocity, args)


class SurfaceCoefficient(Parameter):
    """The dimensionless coefficient of a surface force, which multiplies `area_to_mass`."""

    def check_estimate(self, value: np.ndarray, std: np.ndarray) -> Iterator[str]:
        if not -3 * std[0] <= value[0] <= 10 + 3 * std[0]:
            yield (
                f"{self.name} = {value[0]:.3g} is not physical: `area_to_mass` is wrong, or "
                f"{self.name} stands in for another force"
            )
