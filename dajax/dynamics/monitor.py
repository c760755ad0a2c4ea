"""Checks on each step, for what a field does that the solver cannot locate as a surface.

- A root of a sum of squares is not smooth where the sum is zero. The run fails if it passes through
  that point and wants more derivatives than the field has there.
- A loop that cannot be followed may hide a switch. If its fingerprint changes over a step,
  bisection finds the place, and the run fails if the field really jumps there, or a derivative of
  the field that is needed. The number of passes of a converged iteration can thus change freely.
- The steps close in on each steep edge, as `edges` describes.

Each check looks along the chord between the two ends of a step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import first_failure
from dajax._base.trees import tree_where
from dajax._base.types import Time
from dajax._jaxpr.interpreter import Values
from dajax.dynamics.edges import check_step, longest_step
from dajax.dynamics.event import status_of_line
from dajax.dynamics.nonsmooth import Key, line_of
from dajax.dynamics.observation import observer
from dajax.dynamics.schedule import Interval
from dajax.dynamics.stepping import Attempt, Fraction, Step, StepControl, Verdict
from dajax.dynamics.switches import Switches
from dajax.taylor.rules import push
from dajax.taylor.series import Series

# A sum of squares passes through zero if it dips to this share of its values at a step's ends.
_DIP = 1e-8
_BISECTIONS = 48
# The relative jumps, in the field and in its derivatives, that an iteration's tolerance may leave.
_JUMP = 1e-5
_JUMP_OF_DERIVATIVE = 1e-2
# What happens within this share of an interval from its ends belongs to the stop that is there.
_MARGIN = 1e-9


class Monitor(eqx.Module):
    """A field's jaxpr, for the checks. Its points z are the state followed by the time.

    Attributes:
        consts: The values that the jaxpr closes over.
        state: A state, which supplies the constant entries that an integration leaves out.
    """

    switches: Switches = eqx.field(static=True)
    consts: Values
    state: Float[Array, " n"]

    @staticmethod
    def of(switches: Switches, consts: Sequence[Any], state: Array) -> "Monitor | None":
        """None if there is nothing to check."""
        if not (switches.roots or switches.loops or switches.edges):
            return None
        consts = [lax.stop_gradient(x) if eqx.is_inexact_array(x) else x for x in consts]
        return Monitor(switches, consts, lax.stop_gradient(state))

    def point(self, y: Series, t: Time) -> Float[Array, " z"]:
        # Under a derivative the state has more columns, after its own.
        x = y.value.reshape(len(y.value), -1)[: len(self.state), 0]
        return lax.stop_gradient(jnp.concatenate([x, self.state[len(x) :], t[None]]))

    def field(self, z: Float[Array, " z"]) -> Float[Array, " n"]:
        return self.switches.run(self.consts, observer((), {}), z[-1], z[:-1])[0]

    def operands(self, keys: Sequence[Key], z: Float[Array, " z"]) -> list[Array]:
        return [x.value for x in self.switches.operands(self.consts, z[-1], z[:-1], keys)]


class Checks(NamedTuple):
    """The state of `Monitored`.

    Attributes:
        inner: That of the step control which it wraps.
        status: The failure that it has found, if any.
        postponed: The length of the step that an edge cut short.
    """

    inner: Any
    status: Int[Array, ""]
    postponed: Fraction


def total_order(y: Series) -> int:
    """The order of a series, plus one for each derivative that JAX is taking of it."""
    return y.order + y.value.ndim - 1


class Monitored(NamedTuple):
    """A step control with a monitor's checks.

    Attributes:
        start: The series at the start of the interval.
        adaptive: Whether steps may be shortened.
        resumes: Whether a step that an edge cut short may be tried again after it.
    """

    inner: StepControl
    monitor: Monitor
    interval: Interval
    start: Series
    adaptive: bool
    resumes: bool

    @property
    def roots(self) -> list[Key]:
        return [x for x, y in self.monitor.switches.roots.items() if total_order(self.start) > y]

    @property
    def paced(self) -> bool:
        return self.adaptive and bool(self.monitor.switches.edges)

    def init(self) -> tuple[Fraction, Checks]:
        end, inner = self.inner.init()
        state = Checks(inner, jnp.int32(0), jnp.asarray(end, float))
        if self.paced:
            value, rate = self._edges(self._point(self.start, jnp.zeros(())))
            end = jnp.minimum(end, longest_step(value, rate, jnp.zeros_like(rate)))
        return end, state

    def judge(self, step: Step, y: Series, tried: Attempt, order: float, state: Checks) -> Verdict:
        verdict = self.inner.judge(step, y, tried, order, state.inner)
        ends = jnp.stack([self._point(y, step.start), self._point(tried.y, step.end)])
        postponed = state.postponed
        if self.paced:
            verdict, postponed = self._pace(step, ends, verdict, state)
        failures = []
        if self.roots:
            failures += self._passes_through_zero(ends)
        if self.monitor.switches.loops:
            failures += self._jumps_in_loops(step, ends, verdict.keep)
        status = jnp.where(verdict.keep, first_failure(*failures), 0)
        checks = Checks(verdict.state, first_failure(state.status, status), postponed)
        return verdict._replace(state=checks, halt=verdict.halt | (status != 0))

    def _point(self, y: Series, fraction: Fraction) -> Float[Array, " z"]:
        t0, t1 = self.interval
        return self.monitor.point(y, t0 + fraction * (t1 - t0))

    def _edges(self, z: Float[Array, " z"]) -> tuple[Array, Array]:
        """The arguments of the steep edges, and their rates by the fraction of the interval."""

        def arguments(z: Array) -> Array:
            return jnp.concatenate(self.monitor.operands(self.monitor.switches.edges, z))

        motion = (self.interval.t1 - self.interval.t0) * jnp.append(self.monitor.field(z), 1.0)
        return jax.jvp(arguments, (z,), (motion,))

    def _pace(
        self, step: Step, ends: Array, verdict: Verdict, state: Checks
    ) -> tuple[Verdict, Array]:
        """Reject a step that is too long for an edge, and limit the next one."""
        size = step.end - step.start
        values, rates = jax.vmap(self._edges)(ends)
        too_long, curvatures = check_step(values, size * rates)
        wanted = verdict.end - jnp.where(verdict.keep, step.end, step.start)
        if self.resumes:
            wanted = jnp.where(verdict.keep, jnp.maximum(wanted, state.postponed), wanted)
        overruled = too_long & verdict.keep
        keep = verdict.keep & ~too_long
        value, rate, curvature = (jnp.where(keep, x[1], x[0]) for x in (values, rates, curvatures))
        # The end of an inaccurate step says nothing about the curvature.
        limit = longest_step(value, rate, jnp.where(verdict.keep, curvature / size**2, 0.0))
        limit = jnp.where(overruled, jnp.minimum(limit, 0.7 * size), limit)
        end = jnp.where(keep, step.end, step.start) + jnp.minimum(wanted, limit)
        inner = tree_where(overruled, state.inner, verdict.state)
        return Verdict(keep, end, inner, verdict.halt & ~overruled), wanted * (limit < wanted)

    def _passes_through_zero(self, ends: Float[Array, "2 z"]) -> list[Array]:
        """For each root, a status: whether the parabola through its sum of squares dips to zero."""
        points = jnp.stack([ends[0], ends.mean(axis=0), ends[1]])
        sums = jax.vmap(lambda z: self.monitor.operands(self.roots, z))(points)
        failures = []
        for key, (first, middle, last) in zip(self.roots, sums, strict=True):
            quadratic = 2 * (first - 2 * middle + last)
            place = (first - last + quadratic) / (2 * quadratic)
            least = first - quadratic * place**2
            inside = (quadratic > 0) & (place > _MARGIN) & (place <= 1)
            dips = inside & (jnp.abs(least) <= _DIP * jnp.maximum(first, last))
            failures.append(status_of_line(dips.any(), line_of(key)))
        return failures

    def _jumps_in_loops(self, step: Step, ends: Array, keep: Bool[Array, ""]) -> list[Array]:
        """For each loop, a status: whether the field jumps where its fingerprint changes."""
        loops = self.monitor.switches.loops
        size = step.end - step.start
        chord = ends[1] - ends[0]

        def fingerprints(share: Array) -> Array:
            return jnp.concatenate(self.monitor.operands(loops, ends[0] + share * chord))

        margin = _MARGIN + self.interval.resolution / self.interval.length
        shares = jnp.clip((jnp.stack([margin, 1 - margin]) - step.start) / size, 0.0, 1.0)
        first, last = jax.vmap(fingerprints)(shares)
        changed = keep & (first != last).any()

        def bisect(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, shares, last = state
            middle = fingerprints(shares.mean())
            same = (middle == first).all()
            shares = jnp.where(jnp.stack([same, ~same]), shares.mean(), shares)
            return count + 1, shares, jnp.where(same, last, middle)

        _, shares, last = lax.while_loop(
            lambda state: changed & (state[0] < _BISECTIONS), bisect, (0, shares, last)
        )
        jumps = changed & self._differs(ends[:1] + shares[:, None] * chord[None], chord / size)
        return [
            status_of_line(jumps & (first[i] != last[i]), line_of(x)) for i, x in enumerate(loops)
        ]

    def _differs(self, sides: Float[Array, "2 z"], motion: Float[Array, " z"]) -> Bool[Array, ""]:
        """Whether the field, or a derivative that the flow needs, differs between two points."""
        order = max(total_order(self.start) - 1, 0)
        terms = (motion[:, None], *[jnp.zeros((len(motion), 1))] * order)[:order]
        series = jax.vmap(lambda z: push(self.monitor.field, Series(z, terms)))(sides)
        # A jump that moves the state by next to nothing over the interval is not counted.
        negligible = _MARGIN * jnp.abs(sides[0, :-1]) / self.interval.length
        differs = jnp.bool_(False)
        for k, (before, after) in enumerate([series.value, *(x[..., 0] for x in series.terms)]):
            size = jnp.abs(before) + jnp.abs(after)
            allowed = negligible + (_JUMP_OF_DERIVATIVE if k else _JUMP) * size
            differs |= (jnp.abs(after - before) > allowed).any()
            negligible += _JUMP * size
        return differs
