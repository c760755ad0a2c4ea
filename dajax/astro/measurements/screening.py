"""Records that cannot be right: placeholders, and sightings from below the horizon."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from dajax._base.errors import InputError
from dajax.astro.geometry.twobody import dot, norm, unit

if TYPE_CHECKING:
    from dajax.astro.measurements.arc import Arc

_DEEPEST_RADIUS = 6.3e6
# Refraction, and the dip of the horizon from a mountain, let a station see this far down.
_LOWEST_ELEVATION = np.radians(-3.0)
_MOST_HIDDEN = 0.1


def impossible_rows(arc: "Arc") -> Bool[np.ndarray, " rows"]:
    """Positions inside the Earth, and the zeros that stand for a missing range or direction."""
    impossible = np.zeros(len(arc.epochs), bool)
    for kind, _, rows, columns in arc.series:
        values = arc.values[rows, columns]
        if kind == "position":
            impossible[rows] = norm(values) < _DEEPEST_RADIUS
        elif kind == "range":
            impossible[rows] = values[:, 0] <= 0
        elif kind in ("azel", "radec"):
            impossible[rows] = (values == 0).all(axis=1)
    return impossible


def check_sightings(arc: "Arc") -> None:
    """Raises if a station's measured directions point below its horizon."""
    if {"azel", "radec"} & set(arc.kinds):
        seen = arc.sightings()
        lines = np.where(norm(seen.origins)[:, None] > 0, seen.directions, np.nan)
        _check_horizon(arc, lines, ~impossible_rows(arc), 0.5)


def check_visibility(
    arc: "Arc", positions: Float[np.ndarray, "rows 3"], used: Bool[np.ndarray, " rows"]
) -> list[str]:
    """Notes on the records taken while the orbit was below their horizon. Raises if many were."""
    if arc.sites is None:
        return []
    return _check_horizon(arc, unit(positions - np.asarray(arc.sites.position)), used, _MOST_HIDDEN)


def _check_horizon(arc: "Arc", lines: np.ndarray, used: np.ndarray, most: float) -> list[str]:
    assert arc.sites is not None
    elevations = np.arcsin(np.clip(dot(np.asarray(arc.sites.axes)[:, 2], lines), -1, 1))
    notes = []
    for station in arc.stations():
        rows = np.unique(np.concatenate([s.rows for s in arc.series if s.station == station]))
        rows = rows[used[rows] & np.isfinite(elevations[rows])]
        if not (hidden := rows[elevations[rows] < _LOWEST_ELEVATION]).size:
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
