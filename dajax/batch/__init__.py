"""Batch estimation: `fit` and its methods."""

from dajax.batch.base import Method
from dajax.batch.driver import fit
from dajax.batch.gauss_newton import GaussNewton
from dajax.batch.result import Costate, FitResult
from dajax.batch.variational import Variational

__all__ = ["Costate", "FitResult", "GaussNewton", "Method", "Variational", "fit"]
