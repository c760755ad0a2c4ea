"""Nonlinear estimation in JAX: Taylor maps of flows, high-order filters and variational fits."""

import sys as _sys
from typing import TYPE_CHECKING

from dajax._base.lazy import export_lazily
from dajax._base.version import __version__ as __version__

if TYPE_CHECKING:
    from dajax._base.errors import (
        DajaxError,
        InputError,
        Note,
        NumericalError,
        PrecisionError,
        Status,
    )
    from dajax._base.settings import setup
    from dajax.batch import (
        Experiment,
        FitResult,
        GaussNewton,
        Linearization,
        OutlierGate,
        ProfileLikelihood,
        Variational,
        WidenedCovariance,
        fit,
        linearize,
        log_likelihood,
        profile_likelihood,
        widen_covariance,
    )
    from dajax.distributions import (
        Discrete,
        Distribution,
        Gaussian,
        LogDensity,
        Mixture,
        Moments,
        StudentT,
        propagate,
    )
    from dajax.dynamics import (
        ODE,
        Event,
        Signal,
        Transition,
        flow,
        flow_to,
        split_flow,
        steady_state,
    )
    from dajax.filters import (
        DAMAP,
        EKF,
        HAEKF,
        HNEKF,
        HODAKF,
        IEKF,
        UKF,
        Filter,
        FilterResult,
        Innovation,
        Link,
        ParticleFilter,
        SmootherResult,
        run_filter,
        smooth,
    )
    from dajax.model import Measurement, Model, Observations, Sensor, augment
    from dajax.spaces import Space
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
    from dajax.taylor import PiecewiseMap, TaylorMap, expand

__all__ = [
    "DAMAP",
    "EKF",
    "HAEKF",
    "HNEKF",
    "HODAKF",
    "IEKF",
    "ODE",
    "UKF",
    "Budget",
    "Comparison",
    "DajaxError",
    "Discrete",
    "Distribution",
    "Event",
    "Experiment",
    "Filter",
    "FilterResult",
    "FitResult",
    "GaussNewton",
    "Gaussian",
    "Innovation",
    "InputError",
    "Linearization",
    "Link",
    "LogDensity",
    "Measurement",
    "Mixture",
    "Model",
    "Moments",
    "Note",
    "NumericalError",
    "Observations",
    "OutlierGate",
    "ParticleFilter",
    "PiecewiseMap",
    "Positive",
    "PositiveDefinite",
    "PrecisionError",
    "ProfileLikelihood",
    "Scenario",
    "Sensitivity",
    "Sensor",
    "Signal",
    "SmootherResult",
    "Space",
    "Status",
    "StudentT",
    "Study",
    "TaylorMap",
    "Transition",
    "Tuned",
    "Variational",
    "WidenedCovariance",
    "augment",
    "compare",
    "cramer_rao",
    "error_budget",
    "expand",
    "fit",
    "flow",
    "flow_to",
    "linearize",
    "log_likelihood",
    "monte_carlo",
    "profile_likelihood",
    "propagate",
    "run_filter",
    "sensitivity",
    "setup",
    "simulate",
    "smooth",
    "split_flow",
    "steady_state",
    "tune",
    "widen_covariance",
]

export_lazily(__name__)

# A name may first be used inside the user's `jit`, which is too late for this import.
if "jax" in _sys.modules:
    from dajax._jaxpr import contexts as _contexts  # noqa: F401
