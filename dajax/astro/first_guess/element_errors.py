"""The errors of an element set, as a prior on position and velocity.

A set states no covariance, so generous errors are assumed. They are a few kilometres at its epoch.
Along the track they grow to 20 km after a day and 45 km after two where drag is strong, and by
1.5 km a day for higher orbits.
"""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float

from dajax._base.errors import Note
from dajax.astro.constants import DAY, EARTH_GM
from dajax.astro.first_guess.element_sets import ElementSet
from dajax.astro.geometry.frames import convert
from dajax.astro.geometry.local import orbit_axes
from dajax.astro.geometry.twobody import elements
from dajax.astro.measurements.records import Ephemeris
from dajax.astro.time.epoch import Epoch

# Standard deviations in metres, as polynomials in the age of the set in days.
_ACROSS = np.polynomial.Polynomial([2e3, 200.0])
_ALONG_WITH_DRAG = np.polynomial.Polynomial([4e3, 11.5e3, 4.5e3])
_ALONG = np.polynomial.Polynomial([4e3, 1.5e3])
_SEMI_MAJOR_AXIS = 1e3
_STRONG_DRAG_BELOW = 600e3
# Over this many metres, the track's curvature is small beside the errors on the other axes.
_STRAIGHT = 10e3


@dataclasses.dataclass(frozen=True, eq=False)
class ElementPrior:
    """The state that an element set gives at `epoch`, with its errors.

    A satellite that is 300 km late is 6 km below the tangent to its track, so the errors are far
    from Gaussian in position and velocity. The prior is therefore slid along the track to where the
    records put the satellite, and remembers how far.

    Attributes:
        elements: The element set.
        epoch: The instant at which the prior holds.
        lead: The seconds by which the prior has been slid ahead of the set.
        widening: The factor by which the usual errors are multiplied.
    """

    elements: ElementSet
    epoch: Epoch
    lead: float = 0.0
    widening: float = 1.0

    @property
    def state(self) -> Ephemeris:
        """The mean of the prior, in the GCRF."""
        state = self.elements.propagate(self.epoch + self.lead)
        return dataclasses.replace(convert(state), epochs=Epoch.concatenate([self.epoch]))

    @property
    def age(self) -> float:
        """The days between the set's own epoch and `epoch`."""
        return float(abs(self.epoch - self.elements.epoch)) / DAY

    def gaussian(self) -> tuple[Float[np.ndarray, "6"], Float[np.ndarray, "6 6"]]:
        """Return the mean, and a factor of the covariance whose first column is along the track.

        Each column is one way in which a neighbouring orbit can differ, and only the second changes
        the period. Independent errors of position and velocity would all change it.
        """
        mean = self.state.states[0]
        position, velocity = np.split(mean, 2)
        radius = np.linalg.norm(position)
        speed = np.linalg.norm(velocity)
        radial, _, normal = orbit_axes(mean)
        gravity = EARTH_GM / radius**2
        orbit = elements(mean)
        along = _ALONG_WITH_DRAG if orbit.perigee_height < _STRONG_DRAG_BELOW else _ALONG
        across = _ACROSS(self.age)
        # An error in the semi-major axis drifts along the track at 3/2 of the mean motion.
        axis = orbit.semi_major_axis
        drifting = along.deriv()(self.age) / DAY / (1.5 * np.sqrt(EARTH_GM / axis**3))
        zero = np.zeros(3)
        columns = [
            along(self.age) / speed * np.r_[velocity, -gravity * radial],
            np.hypot(_SEMI_MAJOR_AXIS, drifting) / axis * np.r_[position, -velocity / 2],
            # These two change the eccentricity, and the last two tilt the plane.
            across * np.r_[radial, -gravity / speed**2 * velocity],
            across * np.r_[zero, np.cross(normal, velocity) / radius],
            across * np.r_[normal, zero],
            across * np.r_[zero, speed / radius * normal],
        ]
        return mean, self.widening * np.column_stack(columns)

    def slid_to(self, state: Float[np.ndarray, " n"]) -> Self:
        """Slide the prior along the track to beside `state`. If it is there, return it as it is."""
        prior = self
        # Each step is along the tangent, so a few are needed to go round a large part of the orbit.
        for _ in range(10):
            position, velocity = np.split(prior.state.states[0], 2)
            seconds = float((state[:3] - position) @ velocity / (velocity @ velocity))
            if abs(seconds) * np.linalg.norm(velocity) < _STRAIGHT:
                break
            prior = dataclasses.replace(prior, lead=prior.lead + seconds)
        return prior

    def contradiction(self, state: Float[np.ndarray, " n"]) -> Note | None:
        """Note a fitted state that is over four usual sigmas from the set, on any axis."""
        slid = dataclasses.replace(self.slid_to(state), widening=1.0)
        mean, factor = slid.gaussian()
        error = orbit_axes(mean) @ (state[:3] - mean[:3])
        error[1] += slid.lead * np.linalg.norm(mean[3:])
        std = np.linalg.norm(orbit_axes(mean) @ factor[:3], axis=1)
        if self.widening == 1 and (np.abs(error) < 4 * std).all():
            return None
        found, expected = (", ".join(f"{x / 1e3:.1f}" for x in part) for part in (error, std))
        return Note(
            f"the records contradict the element set: the orbit is ({found}) km from it on the "
            f"radial, transverse and normal axes, where ({expected}) km is usual at its age. The "
            "set is rough, or older than a manoeuvre, or of another object",
            "element_set_contradicted",
        )
