"""Noticing stiffness, and choosing for each step between the explicit and the implicit method.

A problem is stiff where stability, and not accuracy, limits the steps of an explicit method. A
method of high order that is limited by accuracy sees the rates change much from step to step. So
the sign of stiffness is a run of short steps over which they hardly change. The implicit method is
then tried on one step, and it takes over if it is accurate there. A trial that fails leaves no
trace in the solution, and makes the next one wait longer. The explicit method returns when the
implicit steps are too short to repay their cost. Compare Petzold, "Automatic Selection of Methods
for Solving Stiff and Nonstiff Systems of Ordinary Differential Equations".

Each interval starts afresh, so a stiff run of many rows would pay for that evidence at every row.
So the first short step also evaluates the Jacobian, and if that is stiff the implicit method is
tried at once. After a row that leaves no fast transient, it crosses the interval in a few steps.

The implicit method takes longer to compile than all the rest, so it is a rare path. A program that
is compiled without it stops where it would make the first trial, and is then compiled again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from dajax._base.trees import tree_where
from dajax._jaxpr.rare_paths import alarm
from dajax.dynamics.solvers.bulirsch_stoer import GraggBulirschStoer
from dajax.dynamics.solvers.cancellation import Peaks
from dajax.dynamics.solvers.control import Tolerance
from dajax.dynamics.solvers.radau import ImplicitStep, Radau
from dajax.dynamics.solvers.stepping import (
    Attempt,
    Changing,
    Cotangents,
    Field,
    Floor,
    SolverStep,
    Taken,
    if_any,
)
from dajax.taylor.series import Series

# A step is steady if no rate differs from that over the step before by more than this share.
_STEADY_CHANGE = 0.2
# Stability lets a state wander by this many times its tolerance, and by this share of its size.
_WANDER = 100.0
_WANDER_SHARE = 1e-6
# The first trial waits for this many steady steps, and for this many more to be in prospect.
_FIRST_WAIT = 16.0
_FEWEST_LEFT = 100.0
# A step is short if its share of the interval, times the cost of an implicit step, is under this.
_SHORT = 0.6
# The wait for a trial, if the Jacobian has shown that stability will demand very many steps.
_SHORT_WAIT = 2.0
# A step whose error is under this share of the tolerance is limited by something else.
_SLACK_ERROR = 1e-7
# Stability may limit an explicit step whose length times the spectral radius is above this.
_LEAST_STIFFNESS = 1.5
# That product is about this large for the longest explicit step that is stable.
_STABILITY_LIMIT = 4.0
# Implicit steps are still growing if the next could be this many times as long.
_FAST_GROWTH = 1.3
# A step has been retried if it is under this share of the last that was accepted.
_RETRIED = 0.5


class Evidence(NamedTuple):
    """What the steps so far say about stiffness.

    Attributes:
        rate: The mean rate of the state over the last step, by the fraction of the interval.
        steady: The number of steady steps, less twice that of any others among them.
        suspect: Whether the implicit method is to be tried.
    """

    rate: Float[Array, " n"]
    steady: Float[Array, ""]
    suspect: Bool[Array, ""]

    @staticmethod
    def none(y: Series) -> "Evidence":
        """The evidence before the first step from `y`."""
        return Evidence(jnp.zeros(len(y.value)), jnp.zeros(()), jnp.bool_(False))

    def after(
        self,
        step: SolverStep,
        y: Series,
        tried: Attempt,
        floor: Floor,
        tolerance: Tolerance,
        wait: Array | float,
    ) -> "Evidence":
        """Add an explicit step to the evidence. A trial needs `wait` steady steps."""
        assert tried.error is not None
        x = _own(y.value)
        change = _own(tried.y.value) - x
        length = step.end - step.start
        share = jnp.clip(_WANDER * tolerance.rtol, _WANDER_SHARE, _STEADY_CHANGE / 4)
        noise = _WANDER * _own(floor[0]) + share * jnp.abs(x)
        alike = jnp.abs(change - length * self.rate) <= _STEADY_CHANGE * jnp.abs(change) + noise
        gain = jnp.where(alike.all(), jnp.where(tried.error > _SLACK_ERROR, 1.0, 0.0), -2.0)
        steady = jnp.maximum(self.steady + gain, 0.0)
        suspect = (steady >= wait) & (1 - step.end > _FEWEST_LEFT * length)
        return Evidence(change / length, steady, suspect)


class Watchful(NamedTuple):
    """The explicit method alone, which stops where `Switching` would make its first trial."""

    explicit: GraggBulirschStoer
    tolerance: Tolerance

    @property
    def error_order(self) -> int:
        return self.explicit.error_order

    def init(self, field: Field, step: SolverStep, y: Series) -> "_Stop":
        return _Stop(Evidence.none(y))

    def attempt(
        self, field: Field, step: SolverStep, y: Series, memory: "_Stop", floor: Floor
    ) -> Attempt:
        tried = self.explicit.attempt(field, step, y, None, floor)
        evidence = memory.evidence.after(step, y, tried, floor, self.tolerance, _FIRST_WAIT)
        evidence = evidence._replace(suspect=evidence.suspect | memory.evidence.suspect)
        return tried._replace(memory=_Stop(evidence), broke=evidence.suspect)

    def repeat(self, field: Field, taken: Taken) -> Series:
        return self.explicit.repeat(field, taken)

    def blank_stages(self, y: Series) -> Array:
        return self.explicit.blank_stages(y)

    def pull_back(
        self, field: Changing, consts: PyTree, taken: Taken, after: Cotangents
    ) -> Cotangents:
        return self.explicit.pull_back(field, consts, taken, after)


class _Stop(NamedTuple):
    """The memory of `Watchful`, by which `stopped_for_stiffness` knows it."""

    evidence: Evidence


def stopped_for_stiffness(memory: PyTree) -> list[Bool[Array, ""]]:
    """Raise the alarm if a solver's last memory shows that it needs the implicit method."""
    parts = jax.tree.leaves(memory, is_leaf=lambda x: isinstance(x, _Stop))
    return [alarm(x.evidence.suspect) for x in parts if isinstance(x, _Stop)]


class Regime(NamedTuple):
    """The memory of `Switching`.

    Attributes:
        stiff: Whether the implicit method has taken over.
        wait: The number of steady steps that the next trial needs.
        length: The share of the interval that the last step took.
        peaks: Those of the derivatives, if there are any.
        unexamined: Whether no short step has yet been accepted.
    """

    evidence: Evidence
    stiff: Bool[Array, ""]
    wait: Float[Array, ""]
    length: Float[Array, ""]
    peaks: Peaks | None
    unexamined: Bool[Array, ""]


class Stages(NamedTuple):
    """The explicit columns' weights, and the implicit iterations. One of the two is zero."""

    weights: Float[Array, " columns"]
    iterations: Int[Array, ""]


class Switching(NamedTuple):
    """The default solver for a field that may be stiff."""

    explicit: GraggBulirschStoer
    implicit: Radau

    @property
    def error_order(self) -> int:
        return self.explicit.error_order

    def init(self, field: Field, step: SolverStep, y: Series) -> Regime:
        wait = jnp.full((), _FIRST_WAIT)
        no = jnp.bool_(False)
        return Regime(Evidence.none(y), no, wait, jnp.zeros(()), Peaks.begin(y), unexamined=~no)

    def attempt(
        self, field: Field, step: SolverStep, y: Series, memory: Regime, floor: Floor
    ) -> Attempt:
        """Take an implicit step if one is due, and an explicit one unless that has served."""
        length = step.end - step.start
        # A member of a batch that has finished goes on with steps of no length.
        due = (memory.stiff | memory.evidence.suspect) & (length > 0)
        cost = self.implicit.cost(y)
        early = memory.unexamined & (length > 0) & (length * cost < _SHORT)
        least = jnp.where(early, _STABILITY_LIMIT * cost, jnp.inf)
        least = jnp.where(due, _LEAST_STIFFNESS, least)
        # A retried step forgives a fast mode, which must not be one that is still oscillating.
        retried = due & (length < _RETRIED * memory.length)
        trial = if_any(
            due | early,
            lambda _: self.implicit.attempt(field, step, y, floor, least, retried),
            ImplicitStep(y, *[jnp.zeros(())] * 3, iterations=jnp.int32(0)),
        )
        served = (trial.iterations > 0) & (memory.stiff | (trial.error <= 1))
        tried = self.explicit.attempt(field, step, y, None, floor, wanted=~served)
        # The control expects an error of the explicit method's order.
        forecast = trial.growth**-self.error_order
        y1, error, forecast = tree_where(
            served, (trial.y, trial.error, forecast), (tried.y, tried.error, tried.forecast)
        )
        stages = Stages(
            jnp.where(served, 0.0, tried.stages), jnp.where(served, trial.iterations, 0)
        )

        repaid = served & (trial.stiffness > _STABILITY_LIMIT * cost)
        # The first implicit step is also held back by the error that the explicit ones have left.
        stiff = repaid | (served & ((trial.growth > _FAST_GROWTH) | ~memory.stiff))
        # Each trial that comes to nothing makes the next wait longer, so they take little time.
        wait = jnp.where(due & ~stiff, 1.5 * memory.wait + cost, memory.wait)
        very_stiff = trial.stiffness > _STABILITY_LIMIT * _FEWEST_LEFT * length
        wait = jnp.where(early & very_stiff, _SHORT_WAIT, wait)
        wait = jnp.where(repaid, cost, wait)
        evidence = memory.evidence.after(step, y, tried, floor, self.implicit.tolerance, wait)
        evidence = tree_where(due, Evidence.none(y), evidence)
        peaks = memory.peaks and memory.peaks.after(step, y1, served)
        regime = Regime(evidence, stiff, wait, length, peaks, memory.unexamined & ~early)
        return Attempt(y1, error, forecast, regime, stages)

    def repeat(self, field: Field, taken: Taken) -> Series:
        """Repeat an accepted step on other directions of the series."""
        step, y, (weights, iterations) = taken
        end = self.explicit.repeat(field, Taken(step, y, weights))
        stiff = (iterations > 0) & (step.length != 0)

        def implicitly(end: Series) -> Series:
            return tree_where(stiff, self.implicit.repeat(field, Taken(step, y, iterations)), end)

        return if_any(stiff, implicitly, end)

    def blank_stages(self, y: Series) -> Stages:
        return Stages(self.explicit.blank_stages(y), jnp.int32(0))

    def pull_back(
        self, field: Changing, consts: PyTree, taken: Taken, after: Cotangents
    ) -> Cotangents:
        """Reverse a step by the method that took it."""
        step, y, (weights, iterations) = taken
        stiff = (iterations > 0) & (step.length != 0)
        # To the explicit method, a stiff step is one of no length.
        skipped = step._replace(end=jnp.where(stiff, step.start, step.end))
        before = self.explicit.pull_back(field, consts, Taken(skipped, y, weights), after)

        def implicitly(after: Cotangents) -> Cotangents:
            pulled = self.implicit.pull_back(field, consts, Taken(step, y, iterations), after)
            return tree_where(stiff, pulled, after)

        return if_any(stiff, implicitly, before)


def _own(value: Array) -> Array:
    """The state's own entries, without the columns that follow them under a derivative."""
    return value.reshape(len(value), -1)[:, 0] if value.ndim > 1 else value
