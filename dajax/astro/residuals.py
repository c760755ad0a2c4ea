"""Observed minus computed, sorted by kind and station."""

import dataclasses

import numpy as np
from jaxtyping import Float

from dajax.astro.arc import Arc
from dajax.astro.frames import turn
from dajax.astro.parameters import RTN
from dajax.astro.records import COMPONENTS, UNITS, Rows


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Residuals(Rows):
    """Observed minus computed, for one kind of measurement from one station.

    Positions and velocities have no station, and are resolved along the radial, transverse and
    normal directions. Right ascension is multiplied by the cosine of the declination.
    """

    kind: str
    station: str | None
    values: Float[np.ndarray, "rows components"]

    def __repr__(self) -> str:
        source = f" from {self.station}" if self.station else ""
        return f"Residuals({len(self)} of {self.kind}{source}, rms {self.rms:.3g} {self.unit})"

    @property
    def components(self) -> tuple[str, ...]:
        return RTN if self.station is None else COMPONENTS[self.kind]

    @property
    def unit(self) -> str:
        return UNITS[self.kind]

    @property
    def rms(self) -> float:
        """Of the rows' lengths, so in three dimensions for positions. NaN if there is no row."""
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
) -> list[Residuals]:
    """Splits differences laid out like an arc's values. `states` set the orbit's axes."""
    sorted_ = []
    for kind, station, rows, columns in arc.series:
        values = differences[rows, columns]
        if station is None:
            radial = _unit(states[rows, :3])
            normal = _unit(np.cross(radial, states[rows, 3:6]))
            values = turn(np.stack([radial, np.cross(normal, radial), normal], axis=1), values)
        elif UNITS[kind] == "rad":
            values[:, 0] -= 2 * np.pi * np.round(values[:, 0] / (2 * np.pi))
            if kind == "radec":
                values[:, 0] *= np.cos(np.nan_to_num(arc.values[rows, columns][:, 1]))
        sorted_.append(Residuals(object, arc.epochs[rows], kind, station, values))
    return sorted_


def _unit(vectors: Float[np.ndarray, "rows 3"]) -> Float[np.ndarray, "rows 3"]:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
