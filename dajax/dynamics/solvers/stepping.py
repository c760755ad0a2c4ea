"""The solver's loop, which tries steps across the unit interval until it is done or has failed.

It takes the place of `diffrax.diffeqsolve`, which is several times slower to trace and to compile.
Whichever way the true time runs, the steps see a fraction that goes from 0 to 1.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.trees import tree_where
from dajax.taylor.series import Series

if TYPE_CHECKING:
    from dajax.dynamics.solvers.control import Tolerance

Field = Callable[[Array, Series], Series]
Fraction = Float[Array, ""]
# The absolute error that a step may make in each state, and then in each order of its terms.
Floor = list[Array]
# A field as a function of the constants that change too, and the cotangents of those and of y.
Changing = Callable[[PyTree, Array, Series], Series]
Cotangents = tuple[PyTree, Series]

_NEARLY_ONE = 1 - 100 * 2.0**-53


class Step(NamedTuple):
    """From the fraction `start` to `end`, of an interval whose true length is `span`."""

    start: Fraction
    end: Fraction
    span: Float[Array, ""]

    @property
    def length(self) -> Float[Array, ""]:
        return self.span * (self.end - self.start)

    def at(self, share: Array | float) -> Fraction:
        return self.start + share * (self.end - self.start)


class Attempt(NamedTuple):
    """Attributes:
    y: The state at the step's end.
    error: As a multiple of the tolerance.
    forecast: The error by which to choose the next step.
    memory: What the solver hands to its next step.
    stages: What its adjoint needs to know of this one.
    broke: Whether the solver says that it cannot go on from here.
    """

    y: Series
    error: Float[Array, ""] | None
    forecast: Float[Array, ""] | None
    memory: PyTree
    stages: PyTree
    broke: Bool[Array, ""] | bool = False


class Verdict(NamedTuple):
    """Attributes:
    keep: Whether the step is accepted.
    end: Where the next one is to end.
    state: The controller's own.
    halt: Whether to take no more.
    """

    keep: Bool[Array, ""]
    end: Fraction
    state: PyTree
    halt: Bool[Array, ""]


class Solver(Protocol):
    """A one-step method. Its `field` is a function of the fraction and the state."""

    @property
    def tolerance(self) -> "Tolerance | None":
        """What errors are measured by, if the steps are adaptive."""
        ...

    @property
    def error_order(self) -> float: ...

    def init(self, field: Field, step: Step, y: Series) -> PyTree: ...

    def attempt(
        self, field: Field, step: Step, y: Series, memory: PyTree, floor: Floor
    ) -> Attempt: ...

    def blank_stages(self, y: Series) -> PyTree:
        """Those of a step that was never taken."""
        ...

    def pull_back(
        self, field: Changing, consts: PyTree, taken: "Taken", after: Cotangents
    ) -> Cotangents:
        """The cotangents at a step's start. That of the constants is a running total."""
        ...


class StepControl(Protocol):
    def init(self) -> tuple[Fraction, PyTree]:
        """The end of the first step, and the controller's state."""
        ...

    def judge(self, step: Step, y: Series, tried: Attempt, order: float, state: Any) -> Verdict: ...


class Progress(NamedTuple):
    """The state `y` at the fraction `start`, with the next step to `end`.

    Attributes:
        peaks: As in `Tolerance.floor`.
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


class Taken(NamedTuple):
    """A step from `y`, for the adjoint. One that was rejected has no length."""

    step: Step
    y: Series
    stages: PyTree


class Loop(NamedTuple):
    solver: Solver
    control: StepControl
    field: Field
    span: Float[Array, ""]
    most_attempts: int

    def begin(self, y: Series) -> Progress:
        end, control = self.control.init()
        start = jnp.zeros(())
        end = jnp.minimum(jnp.asarray(end, float), 1.0)
        memory = self.solver.init(self.field, Step(start, end, self.span), y)
        peaks = [] if self.solver.tolerance is None else self.solver.tolerance.first_peaks(y)
        no = jnp.bool_(False)
        return Progress(start, end, y, memory, control, jnp.int32(0), no, peaks, no)

    def unfinished(self, now: Progress) -> Bool[Array, ""]:
        return (now.start < 1) & ~now.halted & (now.attempts < self.most_attempts)

    def advance(self, now: Progress) -> tuple[Progress, Taken]:
        """One attempt at a step. It leaves a finished state as it is."""
        step = Step(now.start, now.end, self.span)
        active = self.unfinished(now)
        floor = []
        peaks = now.peaks
        if (tolerance := self.solver.tolerance) is not None:
            floor, peaks = tolerance.floor(self.field, step, now.y, peaks, now.hindered)
        tried = self.solver.attempt(self.field, step, now.y, now.memory, floor)
        hindered = now.hindered if tried.error is None else now.hindered | (tried.error > 1)
        verdict = self.control.judge(step, now.y, tried, self.solver.error_order, now.control)
        keep = verdict.keep & active
        verdict = lax.stop_gradient(verdict)
        start, y, memory = tree_where(
            keep, (now.end, tried.y, tried.memory), (now.start, now.y, now.memory)
        )
        # No last step is left that is as short as rounding, and no rejected one is tried again.
        end = jnp.where(
            verdict.end > _NEARLY_ONE, jnp.where(keep, 1.0, (start + 1) / 2), verdict.end
        )
        halted = verdict.halt | (keep & tried.broke)
        end, control, halted = tree_where(
            active, (end, verdict.state, halted), (now.end, now.control, now.halted)
        )
        after = Progress(
            start, end, y, memory, control, now.attempts + active, halted, peaks, hindered
        )
        return after, Taken(step._replace(end=start), now.y, tried.stages)
