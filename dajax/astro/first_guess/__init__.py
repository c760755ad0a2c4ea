"""Initial orbit determination: the orbits that fit an arc, found from its records alone."""

from dajax.astro.first_guess.measurements import Sightings
from dajax.astro.first_guess.search import FirstGuess, first_guess

__all__ = ["FirstGuess", "Sightings", "first_guess"]
