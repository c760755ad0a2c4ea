"""`Observable`: a kind of measurement, with its units, its defaults, its bias and its model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from dajax._base.errors import InputError
from dajax._base.types import Args, Time
from dajax.astro.parameters import DisplayUnit, Parameter, StationParameter

Vector = Float[Array, "3"]
Values = Float[np.ndarray, "rows components"]


class _OwnName:
    """The default `components`. Unlike a property, it lets an instance assign its own."""

    def __get__(self, instance: Any, owner: Any) -> tuple[str]:
        return ((owner if instance is None else instance).name,)


class Observable:
    """A kind of measurement. Subclass it, and pass an instance as the `kind` of a `Tracking`.

    A subclass is a plain class, and may have its own `__init__` and attributes. `predict` uses them
    as they are at each fit or filter run, and a result keeps a copy of the instance. A problem
    reads the attributes below when it is made.

    Attributes:
        name: Its key in `sigma`, and the `kind` of its records and residuals.
        unit: The SI unit of its values, such as "m", "m/s" or "rad".
        components: A name for each of its values. By default it has one value, named `name`.
        sigma: The standard deviation of a value, if neither the problem nor the record gives one.
        angles: The indices of the components that wrap around at a full turn.
        bias_std: The prior standard deviation of an additive bias. If it is set, each source of
            records has a bias, which `estimate` and `args` know as `name` + "_bias".
        parameters: Other parameters that `predict` reads from `args`.
        uses_station: Whether its records come from a ground station among the problem's `stations`.

    Example:
        ```python
        class Altimeter(astro.Observable):
            name = "altitude"
            unit = "m"

            def predict(self, t, position, velocity, args, context):
                return jnp.linalg.norm(position) - 6378137.0
        ```
    """

    name: str = ""
    unit: str = ""
    components: Sequence[str] = _OwnName()  # pyright: ignore[reportAssignmentType]
    sigma: float | None = None
    angles: Sequence[int] = ()
    bias_std: float | None = None
    parameters: Sequence[Parameter] = ()
    uses_station: bool = False

    # The standard deviation that replaces `sigma` if the signal is light.
    optical_sigma: float | None = None
    # Whether it is measured against the stars, and so is free of refraction but not of aberration.
    is_astrometric: bool = False
    # Whether it is timed along the signal's path, and so is delayed by the ionosphere.
    is_ranging: bool = False
    # Whether it may be integrated over a count, and jumps at an impulse.
    is_doppler: bool = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def predict(
        self, t: Time, position: Vector, velocity: Vector, args: Args, context: PyTree, /
    ) -> Float[Array, "..."]:
        """Compute the value that would be measured without noise or bias, with `jax.numpy`.

        Args:
            t: Seconds after the problem's `epoch`.
            position: The satellite's position in the GCRF, `[3]` in m.
            velocity: Its velocity, `[3]` in m/s.
            args: The value of each parameter, by name.
            context: This row of the record's `context`, or None. With `uses_station` it is the
                signal's path, which has the `range` in m, the unit `line` of sight in the GCRF,
                that line on `topocentric` axes, and the station's GCRF `site.position`.

        Returns:
            A number for each of `components`.
        """
        raise InputError(
            f"{type(self).__name__} must define `predict(self, t, position, velocity, args, "
            "context)`"
        )

    @property
    def description(self) -> str:
        """Its name in a sentence."""
        return self.name.replace("_", " ")

    @property
    def display_unit(self) -> DisplayUnit:
        """The unit of reports and figures, as its symbol and its size in SI."""
        return DisplayUnit(self.unit)

    @property
    def bias_name(self) -> str:
        """The name of its bias parameter."""
        return f"{self.name}_bias"

    @property
    def residual_components(self) -> Sequence[str]:
        """The names of the columns that `resolve` returns."""
        return self.components

    def resolve(self, differences: Values, values: Values, states: np.ndarray) -> Values:
        """Express residuals on the axes in which they are reported. By default they are unchanged.

        Args:
            differences: Observed minus computed.
            values: The observed values.
            states: The satellite's state at each row.

        Returns:
            The residuals, `[rows, components]`.
        """
        return differences

    def std_factors(self, values: Values) -> Values:
        """Compute how many times `sigma` the error of each value is. By default that is 1.

        Args:
            values: The observed values.

        Returns:
            The factors, `[rows, components]`.
        """
        return np.ones(values.shape)

    def impossible(self, values: Values) -> Bool[np.ndarray, " rows"]:
        """Find the rows that cannot be real measurements. By default there are none.

        Args:
            values: The observed values.

        Returns:
            A flag for each row, `[rows]`.
        """
        return np.zeros(len(values), bool)


def bias_of(kind: Observable, sources: Sequence[str]) -> list[StationParameter]:
    """Make the bias parameter of an observable for these sources, if it has one."""
    if kind.bias_std is None:
        return []
    outline = (kind.bias_std, kind.unit, kind.components, kind.display_unit)
    return [StationParameter.zeros(kind.bias_name, sources, *outline)]
