"""Ground stations: Earth-fixed positions, their linear drift, and their topocentric axes.

Geodetic coordinates refer to the ellipsoid of the World Geodetic System 1984 (WGS84).
"""

import dataclasses

import erfa
import numpy as np
from jaxtyping import Float

from dajax._base.errors import InputError
from dajax.astro.geometry.local import topocentric_axes
from dajax.astro.time.epoch import Epoch, as_epoch, as_instant

_WGS84 = 1


@dataclasses.dataclass(frozen=True, eq=False)
class Station:
    """A ground station, fixed in the International Terrestrial Reference Frame (ITRF) or drifting.

    Attributes:
        name: The name that the tracking records use, in any letter case.
        position: Its Earth-fixed position, `[3]` in metres.
        velocity: Its drift with its tectonic plate, `[3]` in m/s.
        epoch: The instant at which it stood at `position`; needed with `velocity`.
    """

    name: str
    position: Float[np.ndarray, "3"]
    velocity: Float[np.ndarray, "3"] | None = None
    epoch: Epoch | None = None

    def __post_init__(self) -> None:
        position = np.asarray(self.position, float)
        if position.shape != (3,) or not 6.3e6 < np.linalg.norm(position) < 6.5e6:
            raise InputError(
                f"station {self.name!r} at {position} is not on the Earth; give x, y and z in "
                "metres, or use Station.geodetic"
            )
        if (self.velocity is None) != (self.epoch is None):
            raise InputError(f"station {self.name!r} needs both `velocity` and `epoch`, or neither")
        object.__setattr__(self, "position", position)
        if self.epoch is not None:
            object.__setattr__(self, "epoch", as_instant(self.epoch, "epoch"))

    @classmethod
    def geodetic(cls, name: str, latitude: float, longitude: float, height: float) -> "Station":
        """Make a station from geodetic coordinates on the WGS84 ellipsoid.

        Args:
            name: The name that the tracking records use.
            latitude: Degrees north.
            longitude: Degrees east.
            height: Metres above the ellipsoid.

        Returns:
            A station that does not drift.
        """
        if not abs(latitude) <= 90:
            raise InputError(
                f"station {name!r} has latitude {latitude}; give the latitude first, in degrees"
            )
        return cls(name, erfa.gd2gc(_WGS84, np.radians(longitude), np.radians(latitude), height))

    @property
    def coordinates(self) -> tuple[float, float, float]:
        """WGS84 geodetic latitude and longitude in radians, and height in metres."""
        longitude, latitude, height = erfa.gc2gd(_WGS84, self.position)
        return float(latitude), float(longitude), float(height)

    @property
    def axes(self) -> Float[np.ndarray, "3 3"]:
        """The topocentric axes in the ITRF, `[3, 3]`: the rows are east, north and up."""
        latitude, longitude, _ = self.coordinates
        return topocentric_axes(latitude, longitude)

    def position_at(self, epochs: Epoch) -> Float[np.ndarray, "... 3"]:
        """The Earth-fixed position, with its drift.

        Args:
            epochs: Instants, of any shape.

        Returns:
            `[..., 3]`, in metres.
        """
        epochs = as_epoch(epochs, "epochs")
        if self.velocity is None or self.epoch is None:
            return np.broadcast_to(self.position, (*epochs.shape, 3))
        return self.position + np.multiply.outer(epochs - self.epoch, self.velocity)
