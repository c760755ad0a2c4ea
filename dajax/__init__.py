"""Nonlinear estimation in JAX: Taylor maps of flows, high-order filters and variational fits."""

from dajax._base.errors import DajaxError, InputError, NumericalError, PrecisionError, Status
from dajax.distributions import Discrete, Distribution, Gaussian
from dajax.dynamics import ODE, Transition, flow
from dajax.filters import EKF, HNEKF, Filter, FilterResult, Innovation, Link, run_filter, smooth
from dajax.model import Measurement, Model, Observations, Sensor, augment
from dajax.studies import (
    Budget,
    Comparison,
    Positive,
    PositiveDefinite,
    Scenario,
    Sensitivity,
    Study,
    Tuned,
    compare,
    cramer_rao,
    error_budget,
    monte_carlo,
    sensitivity,
    simulate,
    tune,
)
from dajax.taylor import TaylorMap, expand

__all__ = [
    "EKF",
    "HNEKF",
    "ODE",
    "Budget",
    "Comparison",
    "DajaxError",
    "Discrete",
    "Distribution",
    "Filter",
    "FilterResult",
    "Gaussian",
    "Innovation",
    "InputError",
    "Link",
    "Measurement",
    "Model",
    "NumericalError",
    "Observations",
    "Positive",
    "PositiveDefinite",
    "PrecisionError",
    "Scenario",
    "Sensitivity",
    "Sensor",
    "Status",
    "Study",
    "TaylorMap",
    "Transition",
    "Tuned",
    "augment",
    "compare",
    "cramer_rao",
    "error_budget",
    "expand",
    "flow",
    "monte_carlo",
    "run_filter",
    "sensitivity",
    "simulate",
    "smooth",
    "tune",
]
