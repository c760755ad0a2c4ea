"""A problem's equations of motion, with its manoeuvres, over any span of time."""

import dataclasses
from collections.abc import Sequence

import diffrax
import equinox as eqx
import numpy as np

from dajax._base.types import Args
from dajax.astro.determination.propagation import Propagator
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.forces.model import Forces
from dajax.astro.forces.thrust import Propelled, burns_of
from dajax.astro.geometry import bodies
from dajax.astro.time.epoch import Epoch
from dajax.dynamics import ODE

_TYPICAL_SPEED = 1e3


@dataclasses.dataclass(frozen=True)
class Motion:
    """`cislunar` is whether the orbit could meet the Moon."""

    forces: Forces
    manoeuvres: Sequence[Manoeuvre]
    epoch: Epoch
    rtol: float
    process_noise: float
    cislunar: bool

    def ode(self, start: float, stop: float) -> ODE:
        """With the tables that cover these times."""
        noise = np.sqrt(self.process_noise) * np.eye(6, 3, -3) if self.process_noise else None
        field = self.forces.field(self.epoch, start, stop)
        events = ()
        thrusting = any(manoeuvre.duration for manoeuvre in self.manoeuvres)
        # The default solver wins while the forces ignore the velocity, and loses threefold if not.
        solver = diffrax.Dopri8() if field.reads_velocity or thrusting else None
        if self.manoeuvres:
            field = Propelled(field, burns_of(self.manoeuvres, self.epoch))
            events = field.events()
        atol = self.rtol * _TYPICAL_SPEED
        return ODE(field, self.rtol, atol, solver=solver, diffusion=noise, events=events)

    def propagator(self, ode: ODE, args: Args) -> Propagator:
        """For the result of `ode`, once parameters have joined its state."""
        mirrored = None
        if ode.events:
            assert isinstance(ode.field, Propelled)
            field = dataclasses.replace(ode.field, sense=-1)
            mirrored = ODE(field, ode.rtol, ode.atol, solver=ode.solver, events=field.events())
            mirrored = eqx.tree_at(lambda ode: ode.parameters, mirrored, ode.parameters)
        ends = tuple(float(x.epoch - self.epoch) + x.duration for x in self.manoeuvres)
        return Propagator(ode, args, mirrored, self.moon if self.cislunar else None, ends)

    def moon(self, times: np.ndarray) -> np.ndarray:
        return bodies.states(["MOON"], self.epoch + times, self.forces.kernel)[0, ..., :3]
