"""Reading the manoeuvres, with their covariances, out of an estimate of a problem's state."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from dajax._base.errors import Note
from dajax.astro.constants import EARTH_GM
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.forces.thrust import EARLY, burns_of
from dajax.astro.geometry.local import orbit_axes
from dajax.astro.parameters import DELAY, DELTA_V, OVERRUN

# The chi-square of three values that is as rare as three sigmas of one.
_THREE_SIGMAS = 14.2


def manoeuvres_at(
    orbit: OrbitProblem, mean: Float[np.ndarray, " n"], cov: Float[np.ndarray, "n n"], t0: float
) -> tuple[Manoeuvre, ...]:
    """Return each manoeuvre as the state at `t0` estimates it, on RTN axes where possible."""
    none = np.zeros(0, int)
    places = orbit.parameters.places.get(DELTA_V, none).reshape(-1, 3)
    times = orbit.parameters.places.get(DELAY, none)
    found = []
    for given, burn in zip(orbit.manoeuvres, burns_of(orbit.manoeuvres, orbit.epoch), strict=True):
        turn = np.eye(3)
        frame = given.frame
        changes = {}
        x = mean
        before = np.array([float(burn.middle) - EARLY])
        # The state just before the burn gives its RTN axes, unless the orbit cannot get there.
        if frame != "RTN" or burn.time_slot is not None:
            there = orbit.predictor.path(mean, t0, before).means[0]
            if np.isfinite(there).all():
                x = there
                frame = "RTN"
                turn = np.asarray(orbit_axes(np.asarray(burn.relative(x))) @ burn.axes(x).T)
        if burn.slot is None:
            changes["delta_v"] = turn @ np.asarray(burn.known)
        else:
            own = turn @ cov[np.ix_(places[burn.slot], places[burn.slot])] @ turn.T
            changes |= {"delta_v": turn @ mean[places[burn.slot]], "cov": (own + own.T) / 2}
        if burn.time_slot is not None:
            place = times[burn.time_slot]
            changes |= {"epoch": given.epoch + mean[place], "time_std": cov[place, place] ** 0.5}
            if "cov" in changes:
                # The time's error acts to second order too, in the angle that the orbit turns by.
                square = EARTH_GM / np.linalg.norm(x[:3]) ** 3 * cov[place, place]
                changes["cov"] += 3 * square**2 * np.sum(changes["delta_v"] ** 2) * np.eye(3)
        if burn.duration_slot is not None:
            place = orbit.parameters.places[OVERRUN][burn.duration_slot]
            # The linear estimate of a large error could be below zero.
            changes["duration"] = max(given.duration + mean[place], given.duration / 2)
            changes["duration_std"] = cov[place, place] ** 0.5
        found.append(dataclasses.replace(given, frame=frame, std=None, **changes))
    return tuple(found)


def size_of(manoeuvre: Manoeuvre) -> tuple[float, float]:
    """Compute the length of an estimated change of velocity, and its standard deviation."""
    delta_v = np.asarray(manoeuvre.delta_v)
    size = float(np.linalg.norm(delta_v))
    if manoeuvre.cov is None:
        return size, 0.0
    cov = np.asarray(manoeuvre.cov)
    return size, float(np.sqrt(delta_v @ cov @ delta_v / size**2 if size else np.trace(cov)))


def is_significant(manoeuvre: Manoeuvre) -> bool:
    """Check whether an estimated change of velocity is more than three sigmas from zero."""
    delta_v = np.asarray(manoeuvre.delta_v)
    return bool(delta_v @ np.linalg.lstsq(np.asarray(manoeuvre.cov), delta_v)[0] >= _THREE_SIGMAS)


def insignificant_burn_notes(
    manoeuvres: tuple[Manoeuvre, ...], given: tuple[Manoeuvre, ...]
) -> Iterator[Note]:
    """Note each unknown burn whose estimate is not significant."""
    for found, asked in zip(manoeuvres, given, strict=True):
        if asked.delta_v is None and found.cov is not None and not is_significant(found):
            yield Note(
                f"the records show no burn at {asked.epoch.iso(digits=0)} UTC beyond their noise",
                "insignificant_burn",
            )
