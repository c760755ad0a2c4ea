"""The solver's loop, which tries steps across the unit interval until it is done or has failed.

It takes the place of `diffrax.diffeqsolve`, which is several times slower to trace and to compile.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.trees import tree_where
from dajax.dynamics.solvers.control import Tolerance
from dajax.dynamics.solvers.stepping import Field, Fraction, Solver, SolverStep, StepControl, Taken
from dajax.taylor.series import Series

# A step that ends beyond this is within a hundred rounding errors of the interval's end.
_NEARLY_ONE = 1 - 100 * 2.0**-53


class Progress(NamedTuple):
    """The state `y` at the fraction `start`, with the next step to `end`.

    Attributes:
        memory: What the solver hands from one step to the next.
        control: The state of the step control.
        peaks: The largest size so far of each state and of each order of its terms.
        hindered: Whether any step has been rejected for its error.
    """

    start: Fraction
    end: Fraction
    y: Series
    memory: PyTree
    control: PyTree
    attempts: Int[Array, ""]
    halted: Bool[Array, ""]
    peaks: list[Array]
    hindered: Bool[Array, ""]


class Loop(NamedTuple):
    """The start, the test and the body of the loop. With fixed steps there is no `tolerance`."""

    solver: Solver
    tolerance: Tolerance | None
    control: StepControl
    field: Field
    span: Float[Array, ""]
    most_attempts: int

    def begin(self, y: Series) -> Progress:
        """The state of the loop before its first step from `y`."""
        end, control = self.control.init()
        start = jnp.zeros(())
        end = jnp.minimum(jnp.asarray(end, float), 1.0)
        memory = self.solver.init(self.field, SolverStep(start, end, self.span), y)
        peaks = [] if self.tolerance is None else self.tolerance.first_peaks(y)
        no = jnp.bool_(False)
        return Progress(
            start,
            end,
            y,
            memory,
            control,
            attempts=jnp.int32(0),
            halted=no,
            peaks=peaks,
            hindered=no,
        )

    def unfinished(self, now: Progress) -> Bool[Array, ""]:
        """Whether another step is to be attempted."""
        return (now.start < 1) & ~now.halted & (now.attempts < self.most_attempts)

    def advance(self, now: Progress) -> tuple[Progress, Taken]:
        """Attempt one step. A finished state is left as it is, so a batch may run on together."""
        step = SolverStep(now.start, now.end, self.span)
        active = self.unfinished(now)
        floor = []
        peaks = now.peaks
        if self.tolerance is not None:
            floor, peaks = self.tolerance.floor(self.field, step, now.y, peaks, now.hindered)
        tried = self.solver.attempt(self.field, step, now.y, now.memory, floor)
        hindered = now.hindered if tried.error is None else now.hindered | (tried.error > 1)
        decision = self.control.decide(step, now.y, tried, self.solver.error_order, now.control)
        keep = decision.keep & active
        decision = lax.stop_gradient(decision)
        start, y, memory = tree_where(
            keep, (now.end, tried.y, tried.memory), (now.start, now.y, now.memory)
        )
        # A step that would end within rounding of the interval's end is stretched to it. If that
        # has just been rejected, it is halved, so that the same step is not tried again.
        end = jnp.where(
            decision.end > _NEARLY_ONE, jnp.where(keep, 1.0, (start + 1) / 2), decision.end
        )
        halted = decision.halt | (keep & tried.broke)
        end, control, halted = tree_where(
            active, (end, decision.state, halted), (now.end, now.control, now.halted)
        )
        after = Progress(
            start, end, y, memory, control, now.attempts + active, halted, peaks, hindered
        )
        return after, Taken(step._replace(end=start), now.y, tried.stages)
