"""Batch estimation: `fit`, its methods, and the analysis of its result."""

from typing import TYPE_CHECKING

from dajax._base.lazy import export_lazily

if TYPE_CHECKING:
    from dajax.batch.analysis.curvature import WidenedCovariance, widen_covariance
    from dajax.batch.analysis.intervals import Intervals, confidence_intervals
    from dajax.batch.analysis.linearization import Linearization, linearize
    from dajax.batch.analysis.outliers import OutlierGate, find_outliers
    from dajax.batch.analysis.profile import ProfileLikelihood, profile_likelihood
    from dajax.batch.base import Costate, Method
    from dajax.batch.driver import fit
    from dajax.batch.experiments.experiment import Experiment
    from dajax.batch.gauss_newton import GaussNewton
    from dajax.batch.likelihood import log_likelihood
    from dajax.batch.result import FitResult, Runs
    from dajax.batch.starts import Minima
    from dajax.batch.variational import Variational

__all__ = [
    "Costate",
    "Experiment",
    "FitResult",
    "GaussNewton",
    "Intervals",
    "Linearization",
    "Method",
    "Minima",
    "OutlierGate",
    "ProfileLikelihood",
    "Runs",
    "Variational",
    "WidenedCovariance",
    "confidence_intervals",
    "find_outliers",
    "fit",
    "linearize",
    "log_likelihood",
    "profile_likelihood",
    "widen_covariance",
]

export_lazily(__name__)
