"""Sequential estimators, and the driver that runs them."""

from typing import TYPE_CHECKING

from dajax._base.lazy import export_lazily

if TYPE_CHECKING:
    from dajax.filters.base import Belief, Filter, Innovation, Link
    from dajax.filters.damap import DAMAP
    from dajax.filters.driver import run_filter
    from dajax.filters.haekf import HAEKF
    from dajax.filters.hnekf import EKF, HNEKF
    from dajax.filters.hodakf import HODAKF
    from dajax.filters.iekf import IEKF
    from dajax.filters.mixture.filter import MixtureFilter
    from dajax.filters.particles.filter import ParticleFilter
    from dajax.filters.realtime.estimate import Estimate
    from dajax.filters.realtime.tracker import Tracker
    from dajax.filters.result import FilterResult, SmootherResult
    from dajax.filters.smoothing.smoother import smooth
    from dajax.filters.ukf import UKF

__all__ = [
    "DAMAP",
    "EKF",
    "HAEKF",
    "HNEKF",
    "HODAKF",
    "IEKF",
    "UKF",
    "Belief",
    "Estimate",
    "Filter",
    "FilterResult",
    "Innovation",
    "Link",
    "MixtureFilter",
    "ParticleFilter",
    "SmootherResult",
    "Tracker",
    "run_filter",
    "smooth",
]

export_lazily(__name__)
