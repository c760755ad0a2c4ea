"""Records that cannot be right: placeholders, and sightings from below the horizon."""

import numpy as np
from jaxtyping import Bool, Float

from dajax._base.errors import InputError
from dajax.astro.geometry.twobody import dot, norm, unit
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.observables import AnglePair
from dajax.astro.measurements.sightings import sightings

# Refraction, and the dip of the horizon from a mountain, let a station see this far down.
_LOWEST_ELEVATION = np.radians(-3.0)
# It is an error if the orbit is below the horizon at a larger share of a station's records.
_MOST_HIDDEN = 0.1


def impossible_rows(arc: Arc) -> Bool[np.ndarray, " rows"]:
    """Flag positions inside the Earth, and zeros that stand for a missing range or direction."""
    impossible = np.zeros(len(arc.epochs), bool)
    for kind, _, rows, columns in arc.series:
        impossible[rows] |= kind.impossible(arc.values[rows, columns])
    return impossible


def check_sightings(arc: Arc) -> None:
    """Raise an error if a station's measured directions point below its horizon."""
    if any(isinstance(kind, AnglePair) for kind in arc.kinds):
        seen = sightings(arc)
        # A position is seen from the Earth's centre, which has no horizon.
        lines = np.where(norm(seen.origins)[:, None] > 0, seen.directions, np.nan)
        _check_horizon(arc, lines, ~impossible_rows(arc), most=0.5)


def check_visibility(
    arc: Arc, positions: Float[np.ndarray, "rows 3"], used: Bool[np.ndarray, " rows"]
) -> list[str]:
    """Note the records taken while the orbit was below the horizon, or raise if many were."""
    if arc.sites is None:
        return []
    return _check_horizon(arc, unit(positions - np.asarray(arc.sites.position)), used, _MOST_HIDDEN)


def _check_horizon(arc: Arc, lines: np.ndarray, used: np.ndarray, most: float) -> list[str]:
    """Note each station's `lines` that point below its horizon. Raise above the share `most`."""
    assert arc.sites is not None
    elevations = np.arcsin(np.clip(dot(np.asarray(arc.sites.axes)[:, 2], lines), -1, 1))
    notes = []
    for station in arc.stations():
        own = [x.rows for x in arc.series if x.kind.uses_station and x.station == station]
        rows = np.unique(np.concatenate(own))
        rows = rows[used[rows] & np.isfinite(elevations[rows])]
        hidden = rows[elevations[rows] < _LOWEST_ELEVATION]
        if not hidden.size:
            continue
        notes.append(
            f"the object is below the horizon of station {station!r} at {len(hidden)} of its "
            f"{len(rows)} records, from {arc.epochs[hidden[0]].iso(digits=0)} UTC and by up to "
            f"{-np.degrees(elevations[hidden].min()):.0f} degrees; check the station's latitude "
            "and east longitude, and the time scale of the records"
        )
        if len(hidden) > most * len(rows):
            raise InputError(notes[-1])
    return notes
