"""Series arithmetic on JAX functions, monomial bases and `TaylorMap`."""

from dajax.taylor.expansion import expand
from dajax.taylor.map import TaylorMap

__all__ = ["TaylorMap", "expand"]
