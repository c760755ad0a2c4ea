"""Sequential estimators, and the driver that runs them."""

from dajax.filters.base import Filter, Innovation
from dajax.filters.driver import run_filter
from dajax.filters.hnekf import EKF, HNEKF
from dajax.filters.result import FilterResult

__all__ = ["EKF", "HNEKF", "Filter", "FilterResult", "Innovation", "run_filter"]
