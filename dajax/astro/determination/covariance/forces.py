"""The random accelerations that stand for what a force model lacks.

An orbit answers most to a steady push along its track, and to one that turns once a revolution.
Those make errors that grow with time, while the faster ones fill the residuals. Each kind needs a
level of its own, or the large and harmless would pass for the small and lasting. See Colombo, "The
Dynamics of Global Positioning System Orbits and the Determination of Precise Ephemerides" (1989).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dajax.astro.constants import DAY, EARTH_GM, EARTH_RADIUS
from dajax.astro.determination.problem import OrbitProblem
from dajax.astro.determination.propagation import OrbitPath
from dajax.astro.forces.model import Forces
from dajax.astro.geometry.local import orbit_axes
from dajax.astro.geometry.twobody import circular_rate, perigee_radius
from dajax.batch.errors.record import Sources

# A typical error of the forces is this many m/s2, plus this fraction of the gravity at perigee.
_TYPICAL = 1e-8, 2e-8
# This share of a force that the model leaves out typically acts as a lasting error.
_LASTING = 0.1
# Kaula's rule: a normalised coefficient of gravity is about this over the square of its degree.
_KAULA = 1e-5
# The tidal acceleration of the Sun and the Moon, for each metre from the Earth's centre.
_TIDAL = 2e-13
# The density of the air typically varies by this fraction about its model.
_TYPICAL_DENSITY = 0.3
# The nodes divide a turn, at the angular rate of perigee, into at least this many steps.
_STEPS_A_TURN = 16
# A step is this many seconds times a power of two, so that nodes fall on the usual records.
_ROUND_STEP = 300.0


class ForceError(NamedTuple):
    """One kind of random acceleration, whose components share a level.

    Attributes:
        name: Its name in reports.
        axes: The axes on which it acts: 0 is radial, 1 transverse and 2 normal. With none, it is a
            relative change of the drag.
        harmonic: How many times it turns in a revolution.
        memory: Its correlation time in seconds: 0 if it is white, and infinite if it is steady.
    """

    name: str
    axes: tuple[int, ...]
    harmonic: int
    memory: float

    @property
    def unit(self) -> str:
        """The unit of its standard deviation, or of the root of a white one's density."""
        return "" if not self.axes else "m/s2" if self.memory else "m/s^1.5"

    @property
    def size(self) -> int:
        """The number of its independent components."""
        return max(len(self.axes), 1) * (2 if self.harmonic else 1)


class ForceErrors:
    """The random accelerations of one orbit. `state` is its estimate.

    Attributes:
        kinds: The kinds of acceleration. The first three are white, one on each axis.
        typical: The variance that is typical of each kind.
        period: The period of a circular orbit at the height of perigee.
        step: The time between the nodes at which the accelerations are evaluated.
    """

    def __init__(self, orbit: OrbitProblem, state: Float[np.ndarray, " n"]) -> None:
        perigee = max(float(perigee_radius(state[:6])), EARTH_RADIUS)
        rate = float(circular_rate(np.array([perigee, 0, 0])))
        self.period = 2 * np.pi / rate
        self.step = _ROUND_STEP * 2 ** np.floor(np.log2(self.period / _STEPS_A_TURN / _ROUND_STEP))
        self.kinds = [
            ForceError("white radial", (0,), 0, 0.0),
            ForceError("white transverse", (1,), 0, 0.0),
            ForceError("white normal", (2,), 0, 0.0),
            ForceError("steady transverse", (1,), 0, np.inf),
            ForceError("steady radial and normal", (0, 2), 0, np.inf),
            ForceError("once a revolution, in the plane", (0, 1), 1, np.inf),
            ForceError("once a revolution, normal", (2,), 1, np.inf),
            ForceError("once a revolution, varying", (0, 1, 2), 1, self.period),
            ForceError("twice a revolution", (0, 1, 2), 2, DAY),
        ]
        variance = _typical_acceleration(orbit.forces, perigee) ** 2
        self.typical = [variance if kind.memory else variance / rate for kind in self.kinds]
        self._drag = orbit.parameters.places.get("cd")
        if self._drag is not None:
            self.kinds.append(ForceError("density of the air", (), 0, DAY))
            self.typical.append(_TYPICAL_DENSITY**2)
        # Angles in the plane count from where the estimate is. Any other origin is equivalent.
        self._origin = state[:3]

    @property
    def owners(self) -> Int[np.ndarray, " k"]:
        """The index of the kind to which each component belongs."""
        return np.repeat(np.arange(len(self.kinds)), [kind.size for kind in self.kinds])

    def grid(self, start: float, stop: float) -> Float[np.ndarray, " nodes"]:
        """List the nodes from `start` towards `stop`, without passing it."""
        steps = np.arange(abs(stop - start) // self.step + 1)
        return start + np.sign(stop - start) * self.step * steps

    def along(self, path: OrbitPath) -> Sources:
        """Describe the sources, at levels of 1, with the path's rows as their nodes."""
        rows = np.arange(len(path.times))
        memory = np.array([kind.memory for kind in self.kinds])[self.owners]
        return Sources(path.times, self.responses(path, rows[:-1], rows[1:]), memory)

    def responses(
        self, path: OrbitPath, starts: Int[np.ndarray, " steps"], ends: Int[np.ndarray, " steps"]
    ) -> Float[np.ndarray, "steps n k"]:
        """Compute what each source does between pairs of rows, mapped back to the path's start."""
        inverses = np.linalg.inv(path.transitions)
        axes = orbit_axes(path.means)
        turn = np.exp(1j * np.arctan2(-axes[:, 1] @ self._origin, axes[:, 0] @ self._origin))
        impulses = inverses[..., 3:6] @ axes.mT
        lengths = (path.times[ends] - path.times[starts])[:, None, None]
        columns = []
        for kind in self.kinds:
            if not kind.axes:
                # The transition matrix has the effect of a change of `cd` that lasts for the step.
                change = (inverses[starts] - inverses[ends])[..., self._drag]
                columns.append(change * path.means[0, self._drag])
                continue
            rates = impulses[..., kind.axes]
            if kind.harmonic:
                rates = rates * turn[:, None, None] ** kind.harmonic
                rates = np.concatenate([rates.real, rates.imag], axis=-1)
            # The trapezoidal rule. A white noise's integral grows as the root of the time.
            weights = lengths if kind.memory else np.sqrt(np.abs(lengths))
            columns.append(weights * (rates[starts] + rates[ends]) / 2)
        return np.concatenate(columns, axis=-1)


def _typical_acceleration(forces: Forces, radius: float) -> float:
    """Estimate the lasting error of a force model, in m/s2, from the terms that it leaves out."""
    gravity = EARTH_GM / radius**2
    # This is the lowest degree of which some harmonics are missing.
    degree = max(min(forces.degree, forces.degree if forces.order is None else forces.order) + 1, 2)
    missing = gravity * (EARTH_RADIUS / radius) ** degree * _KAULA * (degree + 1) / degree**2
    if not (forces.sun and forces.moon):
        missing += _TIDAL * radius
    return _TYPICAL[0] + _TYPICAL[1] * gravity + _LASTING * missing
