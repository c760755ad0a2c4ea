"""Nonlinear estimation in JAX: Taylor maps of flows, high-order filters and variational fits."""

from dajax._base.errors import DajaxError, InputError, NumericalError, PrecisionError, Status
from dajax.distributions import Discrete, Distribution, Gaussian
from dajax.dynamics import ODE, Transition, flow
from dajax.filters import EKF, HNEKF, Filter, FilterResult, Innovation, run_filter
from dajax.model import Measurement, Model, Observations, Sensor, augment
from dajax.studies import Scenario, Study, monte_carlo, simulate
from dajax.taylor import TaylorMap, expand

__all__ = [
    "EKF",
    "HNEKF",
    "ODE",
    "DajaxError",
    "Discrete",
    "Distribution",
    "Filter",
    "FilterResult",
    "Gaussian",
    "Innovation",
    "InputError",
    "Measurement",
    "Model",
    "NumericalError",
    "Observations",
    "PrecisionError",
    "Scenario",
    "Sensor",
    "Status",
    "Study",
    "TaylorMap",
    "Transition",
    "augment",
    "expand",
    "flow",
    "monte_carlo",
    "run_filter",
    "simulate",
]
