"""Sequential estimators, and the driver that runs them."""

from dajax.filters.base import Filter, Innovation, Link
from dajax.filters.damap import DAMAP
from dajax.filters.driver import run_filter
from dajax.filters.haekf import HAEKF
from dajax.filters.hnekf import EKF, HNEKF
from dajax.filters.hodakf import HODAKF
from dajax.filters.iekf import IEKF
from dajax.filters.particles import ParticleFilter
from dajax.filters.result import FilterResult
from dajax.filters.smoother import smooth
from dajax.filters.ukf import UKF

__all__ = [
    "DAMAP",
    "EKF",
    "HAEKF",
    "HNEKF",
    "HODAKF",
    "IEKF",
    "UKF",
    "Filter",
    "FilterResult",
    "Innovation",
    "Link",
    "ParticleFilter",
    "run_filter",
    "smooth",
]
