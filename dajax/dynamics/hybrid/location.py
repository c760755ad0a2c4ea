"""Event location within the step-size control: steps close in on a surface from one side.

Newton's method on each guard limits the next step to a little short of its zero. So no accepted
step has evaluated the field beyond the surface, where it may have another form. A step is also
rejected if some guard is too far from straight over it to rule out a pair of crossings.

A guard is a function that is positive until an event or a switch happens, and a reading holds the
values and the rates of all the guards at one point. Steps are fractions of the span to integrate.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dajax._base.trees import tree_where
from dajax.dynamics.hybrid.guards import GuardValues
from dajax.dynamics.solvers.control import Controller, total_order
from dajax.dynamics.solvers.stepping import Attempt, Fraction, Report, SolverStep, StepDecision
from dajax.taylor.series import Series

_SHORTEST_STEP = 1e-15
# A guard that jumps cannot be closed in on: steps too short to reach the jump may be too short to
# move the state. So a step is taken after this many rejections of steps shorter than this.
_MOST_STALLS = 6
_STALLED_STEP = 1e-9
# Before any curvature is known, a step stops this share short of Newton's estimate of a zero.
_FIRST_MARGIN = 0.1
# A guard that starts on its surface has no distance to compare with, so it may be this much
# rougher.
_LEAVING_ALLOWANCE = 5.0


class Watch(eqx.Module):
    """The guards that an integration is to stop at.

    Attributes:
        read: The guards, from the fraction of the span that is done and the state. Their rates are
            by that fraction.
        start: The guards at the start.
        straight: The fraction over which they are nearly linear from there.
        size: The length of the state that `read` takes.
    """

    read: Callable[[Array, Array], GuardValues]
    start: GuardValues
    straight: Float[Array, ""]
    size: int = eqx.field(static=True)

    def control(self, adaptive: Controller, steps: int | Float[Array, ""] | None) -> "Locator":
        """Wrap the error control in one that also stops at these guards."""
        return Locator(adaptive, self, steps)


class Stop(NamedTuple):
    """Where an integration has got to.

    Attributes:
        fraction: The share of its span that is done.
        reading: The guards there.
        curvature: Their second derivatives over the last step.
        reached: Which guards' surfaces it has stopped on.
        stalls: How many very short steps the guards have rejected since the last longer one.
        finite: Whether the last error was finite.
        order: The order of the derivatives which are being integrated.
    """

    fraction: Float[Array, ""]
    reading: GuardValues
    curvature: Float[Array, " guards"]
    reached: Bool[Array, " guards"]
    stalls: Int[Array, ""]
    finite: Bool[Array, ""]
    order: Int[Array, ""]


def approaching(reading: GuardValues) -> Bool[Array, " guards"]:
    """Whether each guard falls by more than its rounding over a unit of its clock."""
    return reading.rate < -reading.rounding / 1024


def on_surface(reading: GuardValues, left: Array) -> Bool[Array, " guards"]:
    """Which guards are at their zeros, with `left` of the span to go.

    A zero within rounding of the end waits for it, and counts only if the guard has changed sign
    by then. Otherwise the next interval would meet it again.
    """
    near = (reading.value <= reading.rounding) & (-reading.rate * left > 3 * reading.rounding)
    beyond = reading.value < -reading.tolerance
    return ((near | (reading.value <= 0)) & approaching(reading)) | beyond


class Locator(NamedTuple):
    """A control that stops at guards. A fixed number of `steps` replaces error control."""

    inner: Controller
    watch: Watch
    steps: int | Float[Array, ""] | None

    def init(self) -> tuple[Fraction, Stop]:
        """Choose a first step over which the guards are straight and stay positive."""
        start = self.watch.start
        never = jnp.zeros(len(start.value), bool)
        step = self.inner.first_step if self.steps is None else 1 / self.steps
        step = jnp.minimum(step, self.watch.straight)
        step = jnp.minimum(step, _newton_step(start, _FIRST_MARGIN, left=jnp.ones(())))
        zero = jnp.int32(0)
        return step, Stop(
            fraction=jnp.zeros(()),
            reading=start,
            curvature=0.0 * never,
            reached=never,
            stalls=zero,
            finite=jnp.bool_(True),
            order=zero,
        )

    def decide(
        self, step: SolverStep, y: Series, tried: Attempt, order: float, state: Stop
    ) -> StepDecision:
        """Accept an accurate step that crossed no guard, and halt if it ends on a surface."""
        t0 = step.start
        t1 = step.end
        size = t1 - t0
        old = state.reading
        # Under a derivative the state has more columns, after its own.
        x = tried.y.value.reshape(len(y.value), -1)[: self.watch.size, 0]
        new = self.watch.read(t1, x)
        finite = jnp.isfinite(tried.y.value).all()
        if self.steps is None:
            accurate, end, finite, _ = self.inner.decide(step, y, tried, order, None)
            longest = end - jnp.where(accurate, t1, t0)
        else:
            accurate = jnp.bool_(True)
            longest = size

        # A guard that deviates from a line by more than its distance from zero may have crossed
        # twice. Its roughness is the ratio of the two.
        both = jnp.isfinite(old.value + new.value)
        rise = jnp.where(both, new.value - old.value, 0.0)
        deviation = jnp.maximum(jnp.abs(rise - size * old.rate), jnp.abs(rise - size * new.rate))
        leaving = jnp.where(old.value <= old.tolerance, _LEAVING_ALLOWANCE, 1.0)
        allowed = leaving * jnp.maximum(old.value, jnp.abs(new.value)) + new.tolerance
        roughness = jnp.where(both & (deviation > 0), deviation / allowed, 0.0).max()
        crossed = both & (new.value < 0) & (approaching(new) | (new.value < -new.rounding))
        # A step that cannot be made any shorter is accepted, whatever the guards say.
        sliver = (size <= _SHORTEST_STEP) | _at_the_end(old, 1 - t0).any()
        # From rest on a surface, a crossing within the tolerance is as near as any can be.
        resting = (old.rate == 0) & (old.value <= old.tolerance) & (new.value >= -4 * new.tolerance)
        doubted = (roughness > 1) | (crossed & ~resting).any()
        short = size < _STALLED_STEP
        stalled = short & (state.stalls >= _MOST_STALLS)
        keep = sliver | (accurate & ~doubted) | (stalled & (accurate | crossed.any()))
        stalls = jnp.where(keep & (doubted | ~short), 0, state.stalls + (short & doubted))

        # The next step is limited by the error, the roughness, Newton's method and the secant.
        start = jnp.where(keep, t1, t0)
        reading = tree_where(keep, new, old)
        curvature = jnp.where(keep & both, (new.rate - old.rate) / size, state.curvature)
        if self.steps is not None:
            # Aim for the next point of the fixed grid. The extra 0.01 skips one that is all but
            # reached.
            longest = jnp.floor(start * self.steps + 1.01) / self.steps - start
        # The margin is twice what the guard's curvature may hide, and so shrinks quadratically.
        margin = 2 * jnp.abs(curvature) * reading.value / reading.rate**2
        secant = jnp.where(crossed & (rise < 0), old.value / -rise, 1.0).min()
        limits = [
            longest,
            # Roughness grows as the square of the step, and 0.8 is a safety factor.
            0.8 * size / jnp.sqrt(jnp.clip(roughness, 1e-12, 25.0)),
            _newton_step(reading, jnp.clip(jnp.nan_to_num(margin), 1e-5, 0.5), 1 - start),
            jnp.where(crossed.any() & ~keep, size * jnp.clip(secant, 0.1, 0.9), jnp.inf),
        ]
        size = jnp.maximum(jnp.stack(limits).min(), _SHORTEST_STEP / 2)
        size = jnp.where(_at_the_end(reading, 1 - start).any(), 1.0, size)
        reached = keep & (on_surface(new, 1 - t1) | crossed)
        stuck = (sliver & ~accurate & (t1 < 1)) | (keep & ~finite)
        stop = Stop(start, reading, curvature, reached, stalls, finite, jnp.int32(total_order(y)))
        return StepDecision(keep, start + size, stop, reached.any() | stuck)

    def report(self, state: Stop, unfinished: Bool[Array, ""]) -> Report:
        """Report how the integration ended. A stop on a surface is no failure."""
        stopped = state.reached.any()
        return Report(self.inner.report(state.finite, unfinished & ~stopped).status, stopped, state)


def _at_the_end(reading: GuardValues, left: Array) -> Bool[Array, " guards"]:
    """Which guards are at their zeros within rounding of the end."""
    soon = -reading.rate * left <= 3 * reading.rounding
    return approaching(reading) & (reading.value <= reading.rounding) & soon & (left < 1e-4)


def _newton_step(reading: GuardValues, margin: Array | float, left: Array) -> Float[Array, ""]:
    """The longest step that leaves every falling guard short of its zero."""
    steps = (reading.value - reading.rounding / 2) / -reading.rate * (1 - margin)
    limiting = approaching(reading) & (reading.value > reading.rounding)
    return jnp.where(_at_the_end(reading, left).any(), 1.0, jnp.where(limiting, steps, 1.0).min())
