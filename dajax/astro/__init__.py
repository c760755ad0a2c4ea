"""Time scales, frames, forces and stations, and the models of orbits that they make."""

from dajax.astro.geopotential import GravityField as GravityField
from dajax.astro.geopotential import GravityTerm as GravityTerm
from dajax.astro.records import Ephemeris as Ephemeris
from dajax.astro.records import Tracking as Tracking
from dajax.astro.stations import Station as Station
from dajax.astro.time import Epoch as Epoch
