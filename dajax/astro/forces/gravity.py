"""Gravitational forces: the Earth's field and its tides, other bodies, and general relativity."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dajax._base.types import Args, Time
from dajax.astro import accelerations
from dajax.astro.constants import MOON_GM, SUN_GM
from dajax.astro.forces.base import CompiledForce, Vector
from dajax.astro.forces.geopotential import GravityField, egm2008, on_mean_pole
from dajax.astro.forces.harmonics import ChangingHarmonics, Harmonics
from dajax.astro.forces.tables import Table, tabulate
from dajax.astro.geometry import bodies
from dajax.astro.geometry.frames import earth_axes, turn
from dajax.astro.tides import gravity as tidal_gravity
from dajax.astro.tides.waves import secular_pole
from dajax.astro.time.epoch import Epoch
from dajax.astro.time.iers import ARCSECOND

_GM = {"sun": SUN_GM, "moon": MOON_GM}
# The mean of the solid tide in C20, which a zero-tide field already holds.
_PERMANENT_TIDE = -4.17e-9
# Seven terms over four hours follow a tide to 3e-6 of its amplitude.
_TERMS_OF_A_TIDE = 7


class Geopotential(CompiledForce):
    """The Earth's gravity field. It is evaluated for a date by `tabulated`, before it can act.

    Attributes:
        field: The coefficients, or None for EGM2008.
        degree: The highest degree that is summed.
        order: The highest order, or None for `degree`.
        tides: Whether a solid tide acts too, or "iers" to add all the tides of the Conventions.
        kernel: The JPL kernel that places the Sun and the Moon for those tides.
    """

    field: GravityField | None
    degree: int
    order: int | None
    tides: bool | str
    kernel: bodies.Kernel | None

    def tabulated(self, epoch: Epoch, start: float, stop: float) -> "TabulatedGeopotential":
        field = (self.field or egm2008()).at(epoch)
        if self.tides == "iers" and self.field is None:  # as in eq. 6.5 of the Conventions
            field = on_mean_pole(field, *(ARCSECOND * secular_pole(epoch)))
        if self.tides and field.tide_system == "zero_tide" and field.degree >= 2:
            # The tide models include the permanent tide, which must not be counted twice.
            field.c[2, 0] -= _PERMANENT_TIDE
        static = Harmonics(field, self.degree, self.order)
        if self.tides != "iers":
            return TabulatedGeopotential(static)

        changing = ChangingHarmonics(tidal_gravity.DEGREE)

        def weights(epochs: Epoch) -> np.ndarray:
            sun_and_moon = turn(earth_axes(epochs), bodies.sun_and_moon(epochs, self.kernel))
            return changing.weights(tidal_gravity.changes(epochs, sun_and_moon))

        table = tabulate(weights, epoch, start, stop, _TERMS_OF_A_TIDE)
        return TabulatedGeopotential(static, changing, table)


class TabulatedGeopotential(CompiledForce):
    """The gravity field of one date, and perhaps its tidal changes as a table over time."""

    static: Harmonics
    tides: ChangingHarmonics | None = None
    tide_weights: Table | None = None

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        # Rotations are written as sums of products, which XLA fuses, unlike a small matrix product.
        to_itrf = args["sky"].to_itrf
        fixed_position = jnp.sum(to_itrf * position[None], axis=1)
        total = self.static(fixed_position)
        if self.tides is not None and self.tide_weights is not None:
            total += self.tides(self.tide_weights(t), fixed_position)
        return jnp.sum(to_itrf * total[:, None], axis=0)


class ThirdBody(CompiledForce):
    """The attraction of the "sun" or the "moon", as a point mass."""

    body: str = eqx.field(static=True)

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        return accelerations.third_body(position, getattr(args["sky"], self.body), _GM[self.body])


class SolidTide(CompiledForce):
    """The attraction of the degree-2 solid Earth tides that the Sun and the Moon raise."""

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        sky = args["sky"]
        solar = accelerations.solid_tide(position, sky.sun, SUN_GM)
        return solar + accelerations.solid_tide(position, sky.moon, MOON_GM)


class Planets(CompiledForce):
    """The attraction of Venus, Mars, Jupiter and Saturn, as point masses."""

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        each = jax.vmap(accelerations.third_body, (None, 0, 0))
        return each(position, args["sky"].planets, jnp.array([*bodies.PLANETS.values()])).sum(0)


class Relativity(CompiledForce):
    """The Schwarzschild correction to the Earth's point-mass gravity."""

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        return accelerations.relativistic(position, velocity)
