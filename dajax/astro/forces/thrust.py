"""Manoeuvres in the equations of motion: an impulse as an event, and a longer burn as a signal.

A burn that is d seconds late leaves the satellite short by `delta_v d`, to first order. So an error
in its time is a reset of the position, and the event itself never moves past a row.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dajax._base.types import Args, Time
from dajax.astro.forces.manoeuvres import Manoeuvre
from dajax.astro.geometry import bodies
from dajax.astro.geometry.frames import to_gcrf
from dajax.astro.time.epoch import Epoch
from dajax.dynamics import Event, Signal

State = Float[Array, "6"]
Field = Callable[[Time, State, Args], State]

# So that an impulse comes before a row at its own time, in either direction.
EARLY = 1e-6
_MOST_PASSES = 200


def local_axes(x: State, frame: str) -> Float[Array, "3 3"]:
    """The unit vectors of "RTN" or "TNW", as rows."""
    first = x[:3] if frame == "RTN" else x[3:6]
    normal = jnp.cross(x[:3], x[3:6])
    first, normal = (v * jax.lax.rsqrt(jnp.sum(v**2)) for v in (first, normal))
    return jnp.stack([first, jnp.cross(normal, first), normal])


class Burn(eqx.Module):
    """One manoeuvre on a problem's clock.

    Attributes:
        slot: Its row in `args["manoeuvre"]`, or None if it is `known`.
        time_slot: Likewise in `args["manoeuvre_time"]`.
        inertial: The rows are its axes in the GCRF, unless they are those of `frame`.
        center: The geocentric state of the body whose orbit gives the axes, as a quadratic in the
            time from the burn's middle, highest power first; None for the Earth.
        throttle: 1 while it fires and 0 otherwise; None for an impulse.
    """

    start: Float[Array, ""]
    duration: Float[Array, ""]
    mass_spent: Float[Array, ""]
    known: Float[Array, "3"]
    inertial: Float[Array, "3 3"] | None
    center: Float[Array, "3 6"] | None
    throttle: Signal | None
    frame: str = eqx.field(static=True)
    slot: int | None = eqx.field(static=True)
    time_slot: int | None = eqx.field(static=True)

    @property
    def impulsive(self) -> bool:
        return self.throttle is None

    @property
    def middle(self) -> Float[Array, ""]:
        return self.start + self.duration / 2

    def relative(self, x: State, t: Time | None = None) -> State:
        """The state about the burn's centre, at the time `t` or at the burn's middle."""
        if self.center is None:
            return x
        elapsed = 0.0 if t is None else t - self.middle
        return x[:6] - ((self.center[0] * elapsed + self.center[1]) * elapsed + self.center[2])

    def axes(self, x: State, t: Time | None = None) -> Float[Array, "3 3"]:
        if self.inertial is not None:
            return self.inertial
        return local_axes(self.relative(x, t), self.frame)

    def delta_v(self, x: State, args: Args, t: Time | None = None) -> Float[Array, "3"]:
        """In the GCRF."""
        own = self.known if self.slot is None else args["manoeuvre"][self.slot]
        return jnp.sum(own[:, None] * self.axes(x, t), axis=0)

    def acceleration(self, t: Time, x: State, args: Args) -> Float[Array, "3"]:
        """Under a constant thrust, by the rocket equation."""
        assert self.throttle is not None
        firing = self.throttle(t)
        spent = jnp.maximum(self.mass_spent, 1e-12)
        mass = 1 - firing * spent * (t - self.start) / self.duration
        rate = firing * spent / (-jnp.log1p(-spent) * self.duration * mass)
        return rate * self.delta_v(x, args, t)

    def change(self, x: State, args: Args) -> State:
        late = 0.0 if self.time_slot is None else args["manoeuvre_time"][self.time_slot]
        delta_v = self.delta_v(x, args)
        return jnp.concatenate([-late * delta_v, self.impulsive * delta_v])


def burns_of(manoeuvres: Sequence[Manoeuvre], epoch: Epoch) -> tuple[Burn, ...]:
    burns = []
    for i, one in enumerate(manoeuvres):
        local = one.frame in ("RTN", "TNW")
        known = np.zeros(3) if one.delta_v is None else np.asarray(one.delta_v)
        numbers = np.array([one.epoch - epoch - EARLY, one.duration, one.mass_spent], float)
        axes = None if local else to_gcrf(one.frame, one.epoch).T
        start, duration, spent, known, axes = jax.device_put([*numbers, known, axes])
        slot = sum(other.estimated for other in manoeuvres[:i]) if one.estimated else None
        time_slot = sum(other.time_std > 0 for other in manoeuvres[:i]) if one.time_std else None
        frame = one.frame if local else "GCRF"
        knots = numbers[0] + np.array([-1.0, 0.0, one.duration])
        throttle = Signal(knots, [0.0, 1.0, 0.0]) if one.duration else None
        center = None if one.center == "EARTH" else _path_of_center(one)
        burns.append(
            Burn(start, duration, spent, known, axes, center, throttle, frame, slot, time_slot)
        )
    return tuple(burns)


def _path_of_center(manoeuvre: Manoeuvre) -> Float[Array, "3 6"]:
    half = manoeuvre.duration / 2
    times = max(half, 60.0) * np.array([-1.0, 0.0, 1.0])
    (states,) = bodies.states([manoeuvre.center], manoeuvre.epoch + half + times)
    return jax.device_put(np.polyfit(times, states, 2))


class Propelled(eqx.Module):
    """A field with the thrust of the longer burns, forwards in time or mirrored."""

    field: Field
    burns: tuple[Burn, ...]
    sense: int = eqx.field(static=True, default=1)

    varies_slowly: ClassVar[bool] = True

    def __call__(self, t: Time, x: State, args: Args) -> State:
        t = t if self.sense > 0 else -t
        rate = self.field(t, x, args)
        if thrusts := [burn.acceleration(t, x, args) for burn in self.burns if not burn.impulsive]:
            rate = jnp.concatenate([rate[:3], sum(thrusts, rate[3:])])
        return rate if self.sense > 0 else -rate

    def events(self) -> list[Event]:
        resetting = [burn for burn in self.burns if burn.impulsive or burn.time_slot is not None]
        jump = _Kick if self.sense > 0 else _Undo
        return [Event(_Ignition(self.sense * x.middle), jump(x), 1) for x in resetting]


class _Ignition(eqx.Module):
    time: Float[Array, ""]

    def __call__(self, t: Time, x: State, args: Args) -> Float[Array, ""]:
        return t - self.time


class _Kick(eqx.Module):
    burn: Burn

    def __call__(self, t: Time, x: State, args: Args) -> State:
        return x + self.burn.change(x, args)


class _Undo(eqx.Module):
    """The axes are those of the state that is sought, so it is found as a fixed point."""

    burn: Burn

    def __call__(self, t: Time, x: State, args: Args) -> State:
        def improved(_: Array, before: State) -> State:
            return x - self.burn.change(before, args)

        before = jax.lax.fori_loop(0, _MOST_PASSES, improved, x)
        unsettled = jnp.abs(improved(t, before) - before).max() > 1e-6
        return before + jnp.where(unsettled, jnp.nan, 0.0)
