"""Flight towards the Moon: telling it from an Earth orbit, and what that changes in a problem."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from dajax.astro.forces.model import Forces
from dajax.astro.geometry import bodies
from dajax.astro.geometry.twobody import elements, norm
from dajax.astro.measurements.arc import Arc

# Beyond this distance, the kilometres by which a series misplaces the Moon begin to show.
FAR = 1e8


def is_far(arc: Arc) -> bool:
    """Whether several of its positions or ranges, and so not just an outlier, lie that far out."""
    ranged = [series for series in arc.series if series.kind in ("position", "range")]
    far = [norm(arc.values[series.rows, series.columns]) > FAR for series in ranged]
    return any(rows.sum() > min(len(rows) / 2, 10) for rows in far)


def goes_far(state: Float[np.ndarray, "6"]) -> bool:
    orbit = elements(state)
    return bool(orbit.eccentricity >= 1 or orbit.apogee_height > FAR)


def with_kernel(forces: Forces) -> Forces:
    needed = forces.moon and forces.kernel is None
    return dataclasses.replace(forces, kernel=bodies.SHIPPED) if needed else forces


def on_forces(forces: Forces) -> Iterator[str]:
    reach = f"the orbit reaches beyond {FAR / 1e3:,.0f} km"
    if not forces.moon:
        yield f"{reach}, where the Moon's pull is strong, but these forces leave it out"
    else:
        yield (
            f"{reach}, so the kernel {forces.kernel} places the Moon. It attracts as a point mass, "
            "which is too rough for a low lunar orbit"
        )
