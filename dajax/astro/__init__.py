"""Time scales, frames, forces and stations, and the models of orbits that they make."""

from dajax.astro.forces import Forces
from dajax.astro.frames import convert
from dajax.astro.geopotential import GravityField, GravityTerm
from dajax.astro.problem import OrbitProblem
from dajax.astro.records import Ephemeris, Tracking
from dajax.astro.residuals import Residuals
from dajax.astro.selection import select
from dajax.astro.stations import Station
from dajax.astro.time import Epoch

__all__ = [
    "Ephemeris",
    "Epoch",
    "Forces",
    "GravityField",
    "GravityTerm",
    "OrbitProblem",
    "Residuals",
    "Station",
    "Tracking",
    "convert",
    "select",
]
