"""A hybrid system as data: its traced equations, its switches and its events.

A hybrid system is smooth except at its switches, where the field jumps or has a kink, and at its
declared events. A guard is a function whose zero makes the solver stop at one of those. A break is
a time at which the field is known in advance to change.
"""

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
        switches: The traced equations, and the switches that were found in them.
        consts: The values that the equations close over.
        directions: The direction of each declared event.
        jumps: For each declared event, a function of `(t, x)` or None.
        integrator: The settings for each piece.
        monitor: What to check on each step, if anything.
        unit: The covariance that follows the state is divided by its square. None if there is none.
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
        """Whether derivatives of this order need stops at surfaces, and not only at breaks."""
        return bool(self.directions) or self.switches.needs_guards(order)
