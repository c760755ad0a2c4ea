"""A hybrid system as data: its traced equations, its switches and its events."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from dajax._jaxpr.interpreter import Values
from dajax.dynamics.hybrid.lyapunov import Curved
from dajax.dynamics.hybrid.monitor import Monitor
from dajax.dynamics.solvers.integration import Integrator
from dajax.dynamics.switches.finding import Switches


class Equations(NamedTuple):
    """What one function of `(t, x)` gives, so that one trace finds all the switches.

    Attributes:
        rate: dx/dt.
        conditions: The condition of each declared event.
        source: The diffusion's matrix, which has no columns if no covariance is wanted.
        breaks: A count that changes at the `jump_times`.
    """

    rate: Float[Array, " n"]
    conditions: Float[Array, " events"]
    source: Float[Array, "s k"]
    breaks: Int[Array, ""]


class Hybrid(eqx.Module):
    """A system whose `Equations` have been traced.

    Attributes:
        consts: The values that they close over.
        directions: The direction of each declared event.
        jumps: For each declared event, a function of `(t, x)` or None.
        integrator: The settings for each piece.
        monitor: What to check on each step, if anything.
        unit: If the state ends with a covariance, that is held in units of this squared.
        second_order: Whether the covariance gets the second-order term of Itô's formula.
        terminal: Whether the last event ends the integration.
        curved: What the covariance needs if the state is on a curved space.
    """

    switches: Switches = eqx.field(static=True)
    consts: Values
    directions: tuple[int, ...] = eqx.field(static=True)
    jumps: tuple[Callable[[Array, Array], Array] | None, ...]
    integrator: Integrator
    monitor: Monitor | None
    max_events: int = eqx.field(static=True)
    unit: Float[Array, ""] | None = None
    second_order: bool = eqx.field(static=True, default=False)
    terminal: bool = eqx.field(static=True, default=False)
    curved: Curved | None = None

    def needs_guards(self, order: float) -> bool:
        """Whether the solver must stop at surfaces, or only at the breaks in time."""
        return bool(self.directions) or self.switches.needs_guards(order)
