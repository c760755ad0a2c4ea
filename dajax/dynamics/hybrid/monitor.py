"""Checks on each step, for what a field does that the solver cannot locate as a surface.

- A root of a sum of squares is not smooth where the sum is zero. If the path passes through that
  point, the steps close in on it, and the run fails if it needs more derivatives than exist there.
- A loop that cannot be followed may hide a switch. If its fingerprint changes over a step,
  bisection finds the place, and the run fails if the field really jumps there, or a derivative of
  the field that is needed. The number of passes of a converged iteration can thus change freely.
- The steps close in on steep `edges`, and on `kinks` that have no guard.
- They close in on a steep sigmoid too, and the run fails at one that is too steep (`steepness`).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dajax._base.errors import first_failure, status_of_line
from dajax._base.trees import tree_where
from dajax._base.types import Time
from dajax._jaxpr.interpreter import Values
from dajax.dynamics.hybrid.edges import check_step, longest_step
from dajax.dynamics.hybrid.kinks import Search, distances, search_step
from dajax.dynamics.hybrid.schedule import Interval
from dajax.dynamics.solvers.stepping import Attempt, Fraction, Step, StepControl, Verdict
from dajax.dynamics.switches.finding import Switches
from dajax.dynamics.switches.nonsmooth import Key, line_of
from dajax.dynamics.switches.observation import observer
from dajax.dynamics.switches.steepness import NUDGE, Passage, Sigmoid, follow_step
from dajax.taylor.rules import push
from dajax.taylor.series import Series

# A sum of squares passes through zero if it dips to this share of its values at a step's ends.
_DIP = 1e-8
# A step is cut short of a dip to this share, unless it starts within `_MARGIN` of the dip.
_SHALLOW_DIP = 1e-4
# The ends of a step this short show where the path goes, even if the step is rejected.
_SHORT_STEP = 1e-4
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
        kinks: Whether the watched switches have no guards, so that they are checked here.
        state: A state, which supplies the constant entries that an integration leaves out.
    """

    switches: Switches = eqx.field(static=True)
    consts: Values
    kinks: bool = eqx.field(static=True)
    state: Float[Array, " n"]

    @staticmethod
    def of(switches: Switches, consts: Sequence[Any], state: Array) -> "Monitor | None":
        """None if there is nothing to check."""
        if not (_always_checked(switches) or switches.watched or switches.sigmoids):
            return None
        consts = [lax.stop_gradient(x) if eqx.is_inexact_array(x) else x for x in consts]
        return Monitor(switches, consts, bool(switches.watched), lax.stop_gradient(state))

    def beside_guards(self) -> "Monitor | None":
        """The monitor for a solver that stops at the watched switches."""
        if _always_checked(self.switches) or self.switches.sigmoids:
            return dataclasses.replace(self, kinks=False)
        return None

    def sigmoids(self, order: int) -> list[Sigmoid]:
        """Those at which derivatives of this order depend on the time of crossing."""
        return [x for x in self.switches.sigmoids if order > x.degree]

    def serves(self, order: int) -> bool:
        """Whether there is anything to check for derivatives of this order."""
        return bool(_always_checked(self.switches) or self.kinks or self.sigmoids(order))

    def point(self, y: Series, t: Time) -> Float[Array, " z"]:
        # Under a derivative the state has more columns, after its own.
        x = y.value.reshape(len(y.value), -1)[: len(self.state), 0]
        return lax.stop_gradient(jnp.concatenate([x, self.state[len(x) :], t[None]]))

    def field(self, z: Float[Array, " z"]) -> Float[Array, " n"]:
        return self.switches.run(self.consts, observer((), {}), z[-1], z[:-1])[0]

    def operands(self, keys: Sequence[Key], z: Float[Array, " z"]) -> list[Array]:
        return [x.value for x in self.switches.operands(self.consts, z[-1], z[:-1], keys)]


def _always_checked(switches: Switches) -> bool:
    return bool(switches.roots or switches.loops or switches.edges)


class Checks(NamedTuple):
    """The state of `Monitored`.

    Attributes:
        inner: That of the step control which it wraps.
        status: The failure that it has found, if any.
        suspect: The failure that a rejected step would have had, if no step has got past its end.
        suspect_until: That end.
        postponed: The length of the step that an edge cut short.
        search: That for a kink, if kinks are checked.
        passages: The path's way through each sigmoid that is checked.
    """

    inner: Any
    status: Int[Array, ""]
    suspect: Int[Array, ""]
    suspect_until: Fraction
    postponed: Fraction
    search: Search | None = None
    passages: tuple[Passage, ...] = ()

    def failure(self, gave_up: Bool[Array, ""]) -> Int[Array, ""]:
        return first_failure(self.status, jnp.where(gave_up, self.suspect, 0))


def total_order(y: Series) -> int:
    """The order of a series, plus one for each derivative that JAX is taking of it."""
    return y.order + y.value.ndim - 1


class Monitored(NamedTuple):
    """A step control with a monitor's checks.

    Attributes:
        total_order: That of the derivatives which are being integrated.
        adaptive: Whether steps may be shortened.
        resumes: Whether a step that an edge cut short may be tried again after it.
        rtol: The relative error that a step may make.
    """

    inner: StepControl
    monitor: Monitor
    interval: Interval
    total_order: int
    adaptive: bool
    resumes: bool
    rtol: Float[Array, ""]

    @property
    def _sigmoids(self) -> list[Sigmoid]:
        return self.monitor.sigmoids(self.total_order) if self.adaptive else []

    def init(self) -> tuple[Fraction, Checks]:
        end, inner = self.inner.init()
        state = Checks(inner, jnp.int32(0), jnp.int32(0), jnp.zeros(()), jnp.zeros(()))
        if self.monitor.kinks:
            points = jnp.zeros((3, len(self.monitor.state) + 1))
            count = jax.eval_shape(self._kinks, points)[0].shape[1]
            state = state._replace(search=Search.begin(count))
        if self._sigmoids:
            shapes = jax.eval_shape(self._arguments, jnp.zeros(len(self.monitor.state) + 1))
            state = state._replace(passages=tuple(Passage.begin(x.size) for x in shapes))
        return end, state

    def judge(self, step: Step, y: Series, tried: Attempt, order: float, state: Checks) -> Verdict:
        verdict = self.inner.judge(step, y, tried, order, state.inner)
        ends = jnp.stack([self._point(y, step.start), self._point(tried.y, step.end)])
        if self.adaptive and self.monitor.switches.edges:
            verdict, state = self._pace(step, ends, verdict, state)
        failures = []
        if self.monitor.switches.roots:
            verdict, failures = self._check_roots(step, ends, verdict, state)
        if self.monitor.kinks:
            verdict, state, more = self._check_kinks(step, ends, verdict, state)
            failures += more
        if self._sigmoids:
            verdict, state = self._check_sigmoids(step, ends, verdict, state)
        if self.monitor.switches.loops:
            failures += self._check_loops(step, ends, verdict.keep)
        found = first_failure(*failures)
        trusted = verdict.keep | (step.end - step.start < _SHORT_STEP)
        passed = verdict.keep & (step.end >= state.suspect_until)
        state = state._replace(
            inner=verdict.state,
            status=first_failure(state.status, jnp.where(trusted, found, 0)),
            suspect=first_failure(found, jnp.where(passed, 0, state.suspect)),
            suspect_until=jnp.where(found != 0, step.end, state.suspect_until),
        )
        return verdict._replace(state=state, halt=verdict.halt | (state.status != 0))

    def _point(self, y: Series, fraction: Fraction) -> Float[Array, " z"]:
        t0, t1 = self.interval
        # At the very ends, a switch in time could show the form that it has outside the interval.
        margin = jnp.minimum(1e-13 + self.interval.resolution / self.interval.length, 0.5)
        fraction = jnp.clip(fraction, margin, 1 - margin)
        return self.monitor.point(y, t0 + fraction * (t1 - t0))

    def _motion(self, z: Float[Array, " z"]) -> Float[Array, " z"]:
        """The rate of z by the fraction of the interval."""
        return (self.interval.t1 - self.interval.t0) * jnp.append(self.monitor.field(z), 1.0)

    def _edges(self, z: Float[Array, " z"]) -> tuple[Array, Array]:
        """The arguments of the steep edges, and their rates by the fraction of the interval."""

        def arguments(z: Array) -> Array:
            return jnp.concatenate(self.monitor.operands(self.monitor.switches.edges, z))

        return jax.jvp(arguments, (z,), (self._motion(z),))

    def _pace(
        self, step: Step, ends: Float[Array, "2 z"], verdict: Verdict, state: Checks
    ) -> tuple[Verdict, Checks]:
        """Reject a step that is too long for an edge, and limit the next one."""
        size = step.end - step.start
        values, rates = jax.vmap(self._edges)(ends)
        too_long, curvatures = check_step(values, size * rates)
        # The end of an inaccurate step says nothing about the curvature.
        curvatures = jnp.where(verdict.keep, curvatures / size**2, 0.0)
        verdict = _overruled(verdict, state, too_long, step.start + 0.7 * size)
        start = jnp.where(verdict.keep, step.end, step.start)
        wanted = verdict.end - start
        if self.resumes:
            wanted = jnp.where(verdict.keep, jnp.maximum(wanted, state.postponed), wanted)
        at_start = (jnp.where(verdict.keep, x[1], x[0]) for x in (values, rates, curvatures))
        limit = longest_step(*at_start)
        verdict = verdict._replace(end=start + jnp.minimum(wanted, limit))
        return verdict, state._replace(postponed=jnp.where(limit < wanted, wanted, 0.0))

    def _check_roots(
        self, step: Step, ends: Float[Array, "2 z"], verdict: Verdict, state: Checks
    ) -> tuple[Verdict, list[Array]]:
        """Find where the parabola through each sum of squares dips to zero within the step."""
        roots = self.monitor.switches.roots
        points = jnp.stack([ends[0], ends.mean(axis=0), ends[1]])
        sums = jax.vmap(lambda z: self.monitor.operands(list(roots), z))(points)
        nearest = jnp.array(jnp.inf)
        failures = []
        for (key, root), (first, middle, last) in zip(roots.items(), sums, strict=True):
            quadratic = 2 * (first - 2 * middle + last)
            place = (first - last + quadratic) / (2 * quadratic)
            inside = (quadratic > 0) & (first > 0) & (place > 0) & (place <= 1)
            depth = jnp.abs(first - quadratic * place**2) / jnp.maximum(first, last)
            if root.of_squares:
                places = jnp.where(inside & (depth <= _SHALLOW_DIP), place, jnp.inf)
                nearest = jnp.minimum(
                    nearest, places.min(initial=jnp.inf) * (step.end - step.start)
                )
            if self.total_order > root.highest_order:
                failures.append(status_of_line((inside & (depth <= _DIP)).any(), line_of(key)))
        if self.adaptive:
            early = jnp.isfinite(nearest) & (nearest > _MARGIN)
            verdict = _overruled(verdict, state, early, step.start + 0.98 * nearest)
        return verdict, failures

    def _kinks(self, points: Float[Array, "3 z"]) -> tuple[Float[Array, "3 kinks"], list[Array]]:
        """The numbers that change sign at the kinks, and the operands that they come from."""
        switches = self.monitor.switches
        kinds = []

        def values(z: Array) -> list[Array]:
            found = switches.operands(self.monitor.consts, z[-1], z[:-1], list(switches.watched))
            kinds[:] = [x.kind for x in found]
            return [x.value for x in found]

        operands = jax.vmap(values)(points)
        return distances(kinds, operands), operands

    def _check_kinks(
        self, step: Step, ends: Float[Array, "2 z"], verdict: Verdict, state: Checks
    ) -> tuple[Verdict, Checks, list[Array]]:
        """Make a step end on each kink, and fail at one that the derivatives cannot cross."""
        assert state.search is not None
        # The middle is that of the parabola which leaves the start along the field.
        tangent = (step.end - step.start) * self._motion(ends[0])
        middle = (3 * ends[0] + ends[1] + tangent) / 4
        values, operands = self._kinks(jnp.stack([ends[0], middle, ends[1]]))
        search, crossed, rejected, limit = search_step(state.search, step, values, verdict.keep)
        failures = []
        start = 0
        for (key, surface), operand in zip(
            self.monitor.switches.watched.items(), operands, strict=True
        ):
            own = crossed[start : start + operand[0].size]
            start += len(own)
            if self.total_order > surface.highest_order(guarded=False):
                failures.append(status_of_line(own.any(), line_of(key)))
        if self.adaptive:
            verdict = _overruled(verdict, state, rejected, step.end)
            now = jnp.where(verdict.keep, step.end, step.start)
            # The short steps of a search say nothing about how long the next can be.
            resumed = verdict.keep & (state.search.rejections > 0)
            wanted = jnp.maximum(verdict.end - now, jnp.where(resumed, search.length, 0.0))
            verdict = verdict._replace(end=now + jnp.minimum(wanted, limit))
        return verdict, state._replace(search=search), failures

    def _arguments(self, z: Float[Array, " z"]) -> list[Array]:
        """The argument of each sigmoid."""
        keys = [key for x in self._sigmoids for key in x.inputs]
        found = dict(zip(keys, self.monitor.operands(keys, z), strict=True))
        return [x.argument(*(found[key] for key in x.inputs)) for x in self._sigmoids]

    def _check_sigmoids(
        self, step: Step, ends: Float[Array, "2 z"], verdict: Verdict, state: Checks
    ) -> tuple[Verdict, Checks]:
        """Reject a step that leaps over a sigmoid, and fail at one that is too steep."""
        # Uneven weights keep the changes of several entries from cancelling. The time is left.
        weights = np.append(np.linspace(1.0, 2.0, len(self.monitor.state)), 0.0)
        arguments = jax.vmap(self._arguments)(jnp.vstack([ends, ends[0] * (1 + NUDGE * weights)]))
        # A pole of an argument may leave the field smooth, as in a branch that is not taken. A
        # short step across it will then do.
        harmless = None
        if any(x.abrupt for x in self._sigmoids):
            size = step.end - step.start
            harmless = lax.cond(
                size < _MARGIN,
                lambda: ~self._differs(ends, (ends[1] - ends[0]) / size),
                lambda: jnp.bool_(False),
            )
        passages = []
        failures = []
        limit = jnp.array(jnp.inf)
        for sigmoid, before, values in zip(self._sigmoids, state.passages, arguments, strict=True):
            order = self.total_order - sigmoid.degree
            excused = harmless if sigmoid.abrupt else None
            after, length, failed = follow_step(before, step, values, order, self.rtol, excused)
            passages.append(after)
            limit = jnp.minimum(limit, length)
            failures.append(status_of_line(failed & verdict.keep, sigmoid.line))
        verdict = _overruled(verdict, state, jnp.isfinite(limit), step.start + limit)
        # A failure must hold even if its step is rejected here.
        status = first_failure(state.status, *failures)
        passages = tree_where(verdict.keep, tuple(passages), state.passages)
        return verdict, state._replace(passages=passages, status=status)

    def _check_loops(self, step: Step, ends: Array, keep: Bool[Array, ""]) -> list[Array]:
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
            lambda state: changed & (state[0] < _BISECTIONS), bisect, (jnp.int32(0), shares, last)
        )
        jumps = changed & self._differs(ends[:1] + shares[:, None] * chord[None], chord / size)
        return [
            status_of_line(jumps & (first[i] != last[i]), line_of(x)) for i, x in enumerate(loops)
        ]

    def _differs(self, sides: Float[Array, "2 z"], motion: Float[Array, " z"]) -> Bool[Array, ""]:
        """Whether the field, or a derivative that the flow needs, differs between two points."""
        order = max(self.total_order - 1, 0)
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


def _overruled(verdict: Verdict, state: Checks, rejected: Array, end: Fraction) -> Verdict:
    """If an accepted step is `rejected` after all, a verdict to try again as far as `end`."""
    again = Verdict(jnp.bool_(False), end, state.inner, jnp.bool_(False))
    return tree_where(rejected & verdict.keep, again, verdict)
