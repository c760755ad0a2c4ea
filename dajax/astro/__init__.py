"""Time scales, frames, forces and stations, and the models of orbits that they make."""

from dajax.astro.conjunction.avoidance import AvoidanceBurn, least_burn
from dajax.astro.conjunction.encounter import Conjunction
from dajax.astro.conjunction.probability import CollisionRisk, collision_probability
from dajax.astro.conjunction.sampling import SampledRisk, sample_collisions
from dajax.astro.equinoctial import Equinoctial
from dajax.astro.filtering import OrbitTrack, track_orbit
from dajax.astro.fitting import OrbitFit, fit_orbit
from dajax.astro.forces import Forces
from dajax.astro.frames import convert
from dajax.astro.geopotential import GravityField, GravityTerm
from dajax.astro.manoeuvres import Manoeuvre
from dajax.astro.problem import OrbitProblem
from dajax.astro.records import Ephemeris, Tracking
from dajax.astro.residuals import Residuals
from dajax.astro.selection import select
from dajax.astro.stations import Station
from dajax.astro.time import Epoch
from dajax.astro.twobody import Elements, elements

__all__ = [
    "AvoidanceBurn",
    "CollisionRisk",
    "Conjunction",
    "Elements",
    "Ephemeris",
    "Epoch",
    "Equinoctial",
    "Forces",
    "GravityField",
    "GravityTerm",
    "Manoeuvre",
    "OrbitFit",
    "OrbitProblem",
    "OrbitTrack",
    "Residuals",
    "SampledRisk",
    "Station",
    "Tracking",
    "collision_probability",
    "convert",
    "elements",
    "fit_orbit",
    "least_burn",
    "sample_collisions",
    "select",
    "track_orbit",
]
