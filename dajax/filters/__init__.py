"""Sequential estimators, and the driver that runs them."""

from dajax.filters.base import Filter, Innovation, Link
from dajax.filters.driver import run_filter
from dajax.filters.hnekf import EKF, HNEKF
from dajax.filters.hodakf import HODAKF
from dajax.filters.result import FilterResult
from dajax.filters.smoother import smooth

__all__ = [
    "EKF",
    "HNEKF",
    "HODAKF",
    "Filter",
    "FilterResult",
    "Innovation",
    "Link",
    "run_filter",
    "smooth",
]
