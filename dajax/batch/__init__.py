"""Batch estimation: `fit` and its methods."""

from dajax.batch.base import Method
from dajax.batch.driver import fit
from dajax.batch.gauss_newton import GaussNewton
from dajax.batch.result import Costate, FitResult

__all__ = ["Costate", "FitResult", "GaussNewton", "Method", "fit"]
