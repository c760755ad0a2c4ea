"""Distributions, and the moments of a polynomial of them."""

from dajax.distributions.base import Distribution
from dajax.distributions.discrete import Discrete
from dajax.distributions.gaussian import Gaussian
from dajax.distributions.mixture import Mixture
from dajax.distributions.moments import Moments
from dajax.distributions.propagation import propagate
from dajax.distributions.student import LogDensity, StudentT

__all__ = [
    "Discrete",
    "Distribution",
    "Gaussian",
    "LogDensity",
    "Mixture",
    "Moments",
    "StudentT",
    "propagate",
]
