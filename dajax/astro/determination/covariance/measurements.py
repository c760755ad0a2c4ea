"""The records of an orbit as linear measurements of its state."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from dajax.astro.determination.covariance.history import LinearMeasurements
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.propagation import OrbitPath
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.residuals import Residuals

# The steps of the central differences: in position, in velocity, and as a fraction of the typical
# size of a parameter. The measurements are so nearly linear over them that eight digits are right.
_STEPS = np.repeat([10.0, 0.1], 3)
_PARAMETER_STEP = 1e-3


def linearised(
    orbit: OrbitProblem, states: Float[np.ndarray, "T n"], used: Bool[np.ndarray, " T"]
) -> LinearMeasurements:
    """Linearise the `used` rows of a problem about a state at each row."""
    arc = orbit.arc
    kinds, stations = np.full((2, *arc.values.shape), "", object)
    for kind, station, rows, columns in arc.series:
        kinds[rows, columns] = kind.name
        stations[rows, columns] = station or ""
    rows, columns = np.nonzero(np.isfinite(arc.values) & used[:, None])
    std = arc.std[rows, columns]
    slopes = partials(orbit, arc, states)[rows, columns] / std[:, None]
    residuals = orbit.differences(states)[rows, columns] / std
    return LinearMeasurements(
        (arc.epochs - orbit.epoch)[rows],
        residuals + np.sum(slopes * states[rows], axis=1),
        slopes,
        kinds[rows, columns].astype(str),
        stations[rows, columns].astype(str),
        np.array(arc.columns)[columns],
    )


def with_std(
    errors: list[Residuals],
    orbit: OrbitProblem,
    arc: Arc,
    path: OrbitPath,
    noise: Callable[[str, str], float],
) -> list[Residuals]:
    """Give the errors of a prediction their standard deviations.

    Args:
        errors: The residuals of each series of `arc`.
        orbit: The problem.
        arc: The records that were predicted.
        path: The prediction at each of their rows.
        noise: The variance of an observable's own errors over the stated one, by name and station.
    """
    slopes = partials(orbit, arc, path.means)
    # The residuals of a pass of frequencies are taken about their own mean.
    for one in arc.passes:
        slopes[one.rows] -= _pass_mean(slopes[one.rows], path.transitions[one.rows])
    found = []
    for series, (kind, station, rows, columns) in zip(errors, arc.series, strict=True):
        own = np.nan_to_num(slopes[rows, columns])
        identity = np.eye(own.shape[1])
        variances = noise(kind.name, station or "") * np.nan_to_num(arc.std[rows, columns]) ** 2
        cov = own @ path.covs[rows] @ own.mT + variances[..., None] * identity
        # Residuals are shown on axes of their own, to which a linear map leads.
        units = (np.broadcast_to(unit, variances.shape) for unit in identity)
        given = arc.values[rows, columns], path.means[rows]
        turn = np.stack([kind.resolve(unit, *given) for unit in units], axis=-1)
        std = np.sqrt(np.einsum("rij,rjk,rik->ri", turn, cov, turn))
        found.append(dataclasses.replace(series, std=std))
    return found


def _pass_mean(slopes: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Differentiate the mean over some rows in the state at each of them."""
    return np.mean(slopes @ transitions, axis=0) @ np.linalg.inv(transitions)


def partials(
    orbit: OrbitProblem, arc: Arc, states: Float[np.ndarray, "T n"]
) -> Float[np.ndarray, "T columns n"]:
    """Differentiate what is computed for each row of an arc in the state at that row.

    Central differences use the program that gives the residuals, and so compile nothing.
    """
    typical = [np.ravel(one.prior_std) for one in orbit.parameters.estimated]
    steps = np.r_[_STEPS, _PARAMETER_STEP * np.concatenate([[], *typical])]
    changes = [
        orbit.differences(states - step, arc) - orbit.differences(states + step, arc)
        for step in np.diag(steps)
    ]
    return np.stack(changes, axis=-1) / (2 * steps)
