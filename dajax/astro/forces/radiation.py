"""Solar radiation pressure: on a sphere, or by the empirical model of navigation satellites."""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from dajax._base.types import Args, Time
from dajax.astro import accelerations
from dajax.astro.constants import SOLAR_PRESSURE
from dajax.astro.forces.base import CompiledForce, SurfaceCoefficient, Vector
from dajax.astro.parameters import Parameter

_CR = SurfaceCoefficient("cr", 1.3, prior_std=2.0)
_ECOM = Parameter("ecom", np.zeros(5), 1e-7, unit="m/s2", components=("D0", "Y0", "B0", "Bc", "Bs"))


class RadiationPressure(CompiledForce):
    """Sunlight on a sphere whose reflectivity coefficient is the parameter "cr"."""

    area_to_mass: Float[Array | np.ndarray, ""]

    parameters: ClassVar = (_CR,)

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        strength = args["cr"] * self.area_to_mass
        return accelerations.radiation_pressure(position, args["sky"].sun, strength)


class Ecom(CompiledForce):
    """Sunlight by the Empirical CODE Orbit Model, whose coefficients are the parameter "ecom"."""

    area_to_mass: Float[Array | np.ndarray, ""]

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # pyright: ignore
        # D0 points to the Sun, and starts at the pressure on a typical sphere.
        direct = -_CR.value * SOLAR_PRESSURE * float(self.area_to_mass)
        return (dataclasses.replace(_ECOM, value=[direct, 0, 0, 0, 0]),)

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        return accelerations.ecom(position, velocity, args["sky"].sun, args["ecom"])
