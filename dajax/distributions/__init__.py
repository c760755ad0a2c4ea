"""Distributions, and the moments of a polynomial of them."""

from dajax.distributions.base import Distribution
from dajax.distributions.discrete import Discrete
from dajax.distributions.gaussian import Gaussian

__all__ = ["Discrete", "Distribution", "Gaussian"]
