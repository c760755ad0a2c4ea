"""An `OrbitProblem` at trial states: its residuals, and their partial derivatives."""

import numpy as np
from jaxtyping import Float

from dajax.astro.determination.linearisation import Linearisation, Rows
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.propagation import OrbitPath
from dajax.astro.geometry.twobody import natural_units
from dajax.astro.measurements.residuals import Residuals, sort_residuals
from dajax.model import Observations

State = Float[np.ndarray, " n"]

# The step of a central difference, as a fraction of the orbit's size.
_STEP = 1e-6


def observations_of(orbit: OrbitProblem, used: Rows) -> Observations:
    """The problem's observations, in which the other rows are empty."""
    arc = orbit.arc
    values = np.where(used[:, None], arc.values, np.nan)
    return Observations(orbit.observations.times, values, arc.std, arc.context)


def normalised_residuals(orbit: OrbitProblem, mean: State) -> Float[np.ndarray, "rows m"]:
    """Observed minus computed, over sigma; zero where nothing was measured."""
    return _normalised(orbit, _path(orbit, mean).means)


def linearise(orbit: OrbitProblem, mean: State) -> Linearisation:
    """The state transition matrix, which is exact, maps the partials back to the first record."""
    path = _path(orbit, mean)
    residuals, partials = sensor_at(orbit, path.means)
    measured = np.isfinite(orbit.arc.values)
    return Linearisation(mean, path, residuals, partials @ path.transitions, measured)


def sensor_at(
    orbit: OrbitProblem, states: Float[np.ndarray, "rows n"]
) -> tuple[Float[np.ndarray, "rows m"], Float[np.ndarray, "rows m n"]]:
    """The normalised residuals, and the partials of what is computed in each row's own state.

    Those are central differences, so that nothing more is compiled.
    """
    # A user's observable may be nonlinear in a parameter of any scale, which its prior gives.
    sizes = np.concatenate([[], *(one.prior_std.ravel() for one in orbit.parameters.estimated)])
    steps = np.r_[_STEP * natural_units(states[0]), 1e-3 * sizes]
    columns = [
        (_normalised(orbit, states - step) - _normalised(orbit, states + step)) / (2 * size)
        for step, size in zip(np.diag(steps), steps, strict=True)
    ]
    return _normalised(orbit, states), np.stack(columns, axis=-1)


def residuals_of(orbit: OrbitProblem, linear: Linearisation, rows: Rows) -> list[Residuals]:
    """Those of some rows, in their own units and by kind and station."""
    arc = orbit.arc
    differences = np.where(linear.measured, linear.residuals * arc.std, np.nan)
    return sort_residuals(orbit.object, arc, differences, linear.path.means, rows)


def impact_in_arc(orbit: OrbitProblem, linear: Linearisation) -> float | None:
    """The first time at which the orbit is underground, between the first record and the last."""
    return orbit.predictor.propagator(0.0, linear.path.times).impact(linear.mean, 0.0, linear.path)


def _path(orbit: OrbitProblem, mean: State) -> OrbitPath:
    return orbit.predictor.path(mean, 0.0, np.asarray(orbit.observations.times)).checked()


def _normalised(orbit: OrbitProblem, states: np.ndarray) -> Float[np.ndarray, "rows m"]:
    arc = orbit.arc
    return np.where(np.isfinite(arc.values), orbit.differences(states) / arc.std, 0.0)
