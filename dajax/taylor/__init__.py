"""Series arithmetic on JAX functions, monomial bases and `TaylorMap`."""

from dajax.taylor.expansion import expand
from dajax.taylor.map import TaylorMap
from dajax.taylor.piecewise import PiecewiseMap

__all__ = ["PiecewiseMap", "TaylorMap", "expand"]
