"""Keeping an update from carrying the estimate through the surface of an event with a jump.

Only the dynamics make an event happen. If an update moved the estimate past the surface, the jump
would be lost for good, and a ball would fall through its floor. So the estimate is put back just
before the surface, at its most probable point there:

    x - P @ grad(g) * g(x) / (grad(g) @ P @ grad(g)),

where g is the event's condition and P the covariance, which is left as it is. See Simon, "Kalman
filtering with state constraints: a survey of linear and nonlinear algorithms".

That is always right for a barrier, whose jump turns a path back. Other jumps let a path go on
through the surface, so the truth may well be beyond it. The estimate is then put back only if that
is a small step. If it is a large one and the event is overdue, the estimate takes the jump itself.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from dajax._base.errors import InputError
from dajax._base.linalg import solve_lower, triangularize
from dajax._base.programs.compiling import compiled
from dajax.dynamics import Event
from dajax.filters.beliefs import replaced
from dajax.filters.mixture.belief import MixtureBelief
from dajax.filters.particles.belief import ParticleBelief
from dajax.model import Model
from dajax.spaces import Chart
from dajax.spaces.space import minus

# A step is small if it is within this many standard deviations.
_NEAR = 3.0
# A consistent filter's update moves its estimate by fewer standard deviations than this.
_REACH = 6.0
# The estimate is left this share of its step short of the surface, so that the event still happens.
_MARGIN = 1e-6
_NEWTON_STEPS = 5
# Where surfaces meet, the step back from one may cross another, so they are taken in turn.
_SWEEPS = 4
# Particles are kept on one side of a barrier if the weight there exceeds the rest by this much.
_MAJORITY = 0.5


class Estimate(NamedTuple):
    """A mean and a factor of its covariance."""

    mean: Float[Array, " n"]
    chol: Float[Array, "n n"]


class JumpSurface(eqx.Module):
    """An event at one time, as a function of a filter's coordinates, which may be a chart's."""

    model: Model
    event: Event
    time: Float[Array, ""]
    chart: Chart | None

    def condition(self, e: Float[Array, " d"]) -> Float[Array, ""]:
        """The event's condition at the coordinates e. It is zero on the surface."""
        return self._condition(self._point(e))

    def jumped(self, e: Float[Array, " d"]) -> Float[Array, " d"]:
        """The coordinates of the state after a jump from e."""
        x = self._point(e)
        return e + minus(self.model.space, self._jump(x), x)

    def fires(self, side: Array) -> Bool[Array, ""]:
        """Whether the event happens to a path that leaves this side, which is 1 or -1."""
        return self.event.direction * side <= 0

    def passage(self, e: Float[Array, " d"]) -> tuple[Array, Array, Array]:
        """The condition's rate at e, its rate after a jump from e, and its change in the jump."""
        before = self._point(e)
        after = self._jump(before)
        change = self._condition(after) - self._condition(before)
        return self._rate(before), self._rate(after), change

    def onto_surface(self, e: Float[Array, " d"]) -> Float[Array, " d"]:
        """The point of the surface that the motion at e leads to or comes from, to first order."""
        x = self._point(e)
        motion = self.model.dynamics.ode.rate(self.time, x, self.model.args)
        tangent = jax.jvp(lambda y: minus(self.model.space, y, x), (x,), (motion,))[1]
        rate = self._rate(x)
        return e - tangent * self._condition(x) / jnp.where(rate == 0, 1.0, rate)

    def _point(self, e: Array) -> Array:
        return e if self.chart is None else self.chart.point(e)

    def _condition(self, x: Array, t: Array | None = None) -> Array:
        own, args = self.model.dynamics.parameters.split(x, self.model.args)
        value = self.event.condition(self.time if t is None else t, own, args)
        return jnp.asarray(value, float).reshape(())

    def _jump(self, x: Array) -> Array:
        assert self.event.jump is not None
        own, args = self.model.dynamics.parameters.split(x, self.model.args)
        after = jnp.ravel(jnp.asarray(self.event.jump(self.time, own, args), float))
        return jnp.concatenate([after, x[len(own) :]])

    def _rate(self, x: Array) -> Array:
        """The time derivative of the condition along the motion."""
        motion = self.model.dynamics.ode.rate(self.time, x, self.model.args)
        return jax.jvp(self._condition, (x, self.time), (motion, jnp.ones_like(self.time)))[1]


def surfaces_at(model: Model, time: Array, chart: Chart | None) -> list[JumpSurface]:
    """The surfaces of the model's events that have a jump. The others may be crossed freely."""
    events = [event for event in model.dynamics.declared_events if event.jump is not None]
    return [JumpSurface(model, event, jnp.asarray(time, float), chart) for event in events]


def within_reach(model: Model, time: Array, estimate: Estimate) -> Bool[Array, ""]:
    """Whether an update could move this estimate onto one of the model's surfaces."""
    levels = [_condition_and_std(surface, estimate) for surface in surfaces_at(model, time, None)]
    return jnp.array([abs(level) < _REACH * std for level, std in levels], bool).any()


def confined(
    surfaces: list[JumpSurface], before: PyTree, outcome: tuple[Any, ...]
) -> tuple[Any, ...]:
    """Correct the results of an update of `before`, so that the estimate crosses no surface."""
    belief, innovation, *links = outcome
    if isinstance(belief, MixtureBelief):  # its components have each been corrected already
        return outcome
    if isinstance(belief, ParticleBelief):
        return _confined_particles(surfaces, before, belief), innovation, *links
    after = Estimate(belief.mean, belief.chol)
    mean = confined_mean(surfaces, Estimate(before.mean, before.chol), after, False)
    moved = replaced(belief, lambda x: x.mean, mean)
    if moved is None:
        raise InputError(
            "To keep an update from crossing the surface of an event, its belief must store "
            f"`mean` as an array, which {type(belief).__name__} does not."
        )
    # A link is in the whitened state, whose origin has moved with the mean.
    factor = triangularize(after.chol)
    shift = solve_lower(factor, mean - after.mean) @ solve_lower(factor, after.chol)
    links = [link._replace(offset=link.offset + link.gain @ shift) for link in links]
    return moved, innovation, *links


@compiled("the filter")
def confined_mean(
    surfaces: list[JumpSurface], before: Estimate, after: Estimate, barriers_only: bool
) -> Float[Array, " d"]:
    """Return the mean of `after`, corrected for each surface crossed since `before`."""

    def sweep(index: Array, mean: Array) -> Array:
        for surface in surfaces:
            mean = _confine_to_surface(
                surface, before, Estimate(mean, after.chol), barriers_only, index == 0
            )
        return mean

    return lax.fori_loop(0, _SWEEPS if len(surfaces) > 1 else 1, sweep, after.mean)


def _confine_to_surface(
    surface: JumpSurface, before: Estimate, after: Estimate, barriers_only: bool, may_jump: Array
) -> Float[Array, " d"]:
    """Return the mean of `after`: unchanged, put back before the surface, or after its jump."""
    start, start_std = _condition_and_std(surface, before)
    end, end_std = _condition_and_std(surface, after)
    crossed = (start * end <= 0) & (start != end)
    # The prediction of a filter that averages over the spread can itself slip past a barrier.
    direction = surface.event.direction
    slipped = (direction * start > 0) & (direction * end > 0) & (abs(start) < _NEAR * start_std)
    # This is the sign of the condition on the side that the estimate came from.
    side = jnp.where(end == 0, jnp.sign(start), -jnp.sign(end))

    def repaired() -> Array:
        point, found = _project(surface, after, before.mean, side)
        rate, barrier, reflects = _classify(surface, point, side, end)
        # The motion is leaving that side if it heads for the surface.
        leaving = side * rate < 0
        blocked = barrier & (crossed | reflects | leaving)
        # A short step back over the surface would make a path that has just jumped do so again.
        would_misfire = surface.fires(side) | (surface.fires(-side) & ~leaving & ~reflects)
        passes = crossed & ~barrier & (not barriers_only)
        near = abs(end) < _NEAR * end_std
        is_put_back = blocked | (passes & near & would_misfire)
        # The estimate is far beyond the surface, in the direction of motion, so the jump was
        # missed.
        overdue = passes & ~near & surface.fires(side) & leaving & may_jump
        point = jnp.where(found, point, before.mean)
        return jnp.where(
            is_put_back, point, jnp.where(overdue, surface.jumped(after.mean), after.mean)
        )

    return lax.cond(crossed | slipped, repaired, lambda: after.mean)


def _condition_and_std(surface: JumpSurface, estimate: Estimate) -> tuple[Array, Array]:
    """The condition at the mean, and its standard deviation."""
    mean, chol = lax.stop_gradient(estimate)
    value, normal = _linearized(surface, mean)
    return lax.stop_gradient((value, jnp.linalg.norm(normal @ chol)))


def _linearized(surface: JumpSurface, e: Array) -> tuple[Array, Array]:
    return surface.condition(e), jax.jacfwd(surface.condition)(e)


def _classify(
    surface: JumpSurface, point: Array, side: Array, level: Array
) -> tuple[Array, Array, Array]:
    """Return the condition's rate, whether the surface is a barrier, and whether it reflects.

    A barrier's jump reverses the condition's rate, or moves the state well back to `side`.
    """
    rate, rate_after, change = lax.stop_gradient(surface.passage(lax.stop_gradient(point)))
    stays_on_surface = abs(change) <= 1e-3 * abs(level)
    reflects = stays_on_surface & (rate * rate_after <= 0) & (rate != rate_after)
    return (
        rate,
        surface.fires(side) & (reflects | (~stays_on_surface & (side * change > 0))),
        reflects,
    )


def _project(
    surface: JumpSurface, estimate: Estimate, inside: Array, side: Array
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """The most probable point just on `side` of the surface, and whether it was found."""
    mean, chol = estimate
    value, normal = _linearized(surface, mean)
    rounding = 1e-13 * (jnp.abs(normal) @ jnp.abs(mean))
    target = side * (_MARGIN * jnp.abs(value) + rounding)
    # Where an exact measurement leaves the condition no variance, the step is towards `inside`.
    factor = jnp.column_stack([chol, 1e-9 * (inside - mean)])

    def newton(_: Array, x: Array) -> Array:
        value, normal = _linearized(surface, x)
        slope = normal @ factor
        variance = slope @ slope
        return x + factor @ slope * (target - value) / jnp.where(variance > 0, variance, 1.0)

    point = lax.fori_loop(0, _NEWTON_STEPS, newton, mean)
    return point, side * surface.condition(point) >= 0


@compiled("the filter")
def _confined_particles(
    surfaces: list[JumpSurface], before: ParticleBelief, belief: ParticleBelief
) -> ParticleBelief:
    """Put back the particles that an update has drawn beyond a barrier.

    The prediction needs no such step, since each particle meets the events itself.
    """

    def confine(surface: JumpSurface, balance: Array, x: Array) -> Array:
        side = jnp.sign(balance)
        level = lax.stop_gradient(surface.condition(x))
        point, found = _project(surface, Estimate(x, belief.chol), before.mean, side)
        _, barrier, _ = _classify(surface, point, side, level)
        return jnp.where(
            (abs(balance) > _MAJORITY) & (side * level < 0) & barrier & found, point, x
        )

    particles = belief.particles
    for surface in surfaces:
        # The balance is the weight on the positive side less that on the negative side.
        balance = before.weights @ jnp.sign(jax.vmap(surface.condition)(before.particles))
        confine_one = functools.partial(confine, surface, lax.stop_gradient(balance))
        particles = jax.vmap(confine_one)(particles)
    return belief.with_particles(particles)
