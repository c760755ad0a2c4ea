"""Empirical accelerations, which absorb the forces that a model leaves out."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from dajax._base.types import Args, Time
from dajax.astro import accelerations
from dajax.astro.constants import DAY
from dajax.astro.forces.base import CompiledForce, Vector
from dajax.astro.geometry.local import AXIS_NAMES
from dajax.astro.parameters import Parameter

_STD = 1e-6
# The rows of coefficients that each term has: their label, unit and prior standard deviation.
_ROWS = {
    "constant": [("constant", "m/s2", _STD)],
    "linear": [("linear", "m/s3", _STD / DAY)],
    "once_per_rev": [("cos", "m/s2", _STD), ("sin", "m/s2", _STD)],
}


class _EmpiricalCoefficients(Parameter):
    """Coefficients whose prior in a batch fit is wide enough for a leak or a thruster."""

    fit_widening: ClassVar[float] = 100.0


class Empirical(CompiledForce):
    """The accelerations of `accelerations.empirical`, with the parameter "empirical"."""

    terms: tuple[accelerations.EmpiricalTerm, ...] = eqx.field(static=True)
    frame: accelerations.EmpiricalFrame = eqx.field(static=True)

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # pyright: ignore
        rows = [row for term in self.terms for row in _ROWS[term]]
        axes = AXIS_NAMES["RTN"] if self.frame == "rtn" else "xyz"
        coefficients = _EmpiricalCoefficients(
            "empirical",
            np.zeros((len(rows), 3)),
            [[std] for _, _, std in rows],
            unit=[unit for _, unit, _ in rows for _ in axes],
            components=[f"{label} {axis}" for label, _, _ in rows for axis in axes],
        )
        return (coefficients,)

    def acceleration(self, t: Time, position: Vector, velocity: Vector, args: Args) -> Vector:
        coefficients = args["empirical"]
        return accelerations.empirical(t, position, velocity, coefficients, self.terms, self.frame)
