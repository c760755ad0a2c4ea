"""Measurement residuals, observed minus computed, sorted by kind and station."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from dajax.astro.determination.parameters import RTN
from dajax.astro.geometry.frames import turn
from dajax.astro.geometry.twobody import unit
from dajax.astro.measurements.arc import Arc
from dajax.astro.measurements.records import COMPONENTS, UNITS, Rows


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Residuals(Rows):
    """Observed minus computed, for one kind of measurement from one station.

    Positions and velocities have no station, and are resolved along the radial, transverse and
    normal directions. Right ascension is multiplied by the cosine of the declination.

    Attributes:
        object: The satellite's name.
        epochs: The instant of each row.
        kind: "position", "velocity", "range", "range_rate", "azel" or "radec".
        station: The station's name, or None.
        values: `[rows, components]`, in `unit`; NaN where nothing was measured.
    """

    kind: str
    station: str | None
    values: Float[np.ndarray, "rows components"]

    def __repr__(self) -> str:
        source = f" from {self.station}" if self.station else ""
        return f"Residuals({len(self)} of {self.kind}{source}, rms {self.rms:.3g} {self.unit})"

    @property
    def components(self) -> tuple[str, ...]:
        """The names of the columns of `values`."""
        return RTN if self.station is None else COMPONENTS[self.kind]

    @property
    def unit(self) -> str:
        """The unit of `values`: "m", "m/s" or "rad"."""
        return UNITS[self.kind]

    @property
    def rms(self) -> float:
        """The root mean square of the rows' lengths: 3-D for positions, and NaN for no rows."""
        present = np.isfinite(self.values)
        counts = present.sum(axis=0)
        squares = np.sum(self.values**2, axis=0, where=present)
        used = counts > 0
        return float(np.sqrt(np.sum(squares[used] / counts[used]))) if used.any() else np.nan


def sort_residuals(
    object: str,
    arc: Arc,
    differences: Float[np.ndarray, "rows columns"],
    states: Float[np.ndarray, "rows n"],
    chosen: Bool[np.ndarray, " rows"] | None = None,
) -> list[Residuals]:
    """Splits the `chosen` rows of differences laid out like an arc's values.

    `states` set the orbit's axes.
    """
    sorted_ = []
    for kind, station, rows, columns in arc.series:
        if chosen is not None and not (rows := rows[chosen[rows]]).size:
            continue
        values = differences[rows, columns]
        if station is None:
            radial = unit(states[rows, :3])
            normal = unit(np.cross(radial, states[rows, 3:6]))
            values = turn(np.stack([radial, np.cross(normal, radial), normal], axis=1), values)
        elif kind == "radec":
            values[:, 0] *= np.cos(np.nan_to_num(arc.values[rows, columns][:, 1]))
        sorted_.append(Residuals(object, arc.epochs[rows], kind, station, values))
    return sorted_
