"""`ErrorDynamics`: any dynamics on a space, as those of its error coordinates over one interval."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from dajax._base.errors import first_failure
from dajax._base.types import Time
from dajax.distributions import Distribution
from dajax.dynamics.base import Dynamics, ProcessNoise, irreversible
from dajax.dynamics.noise.diffusion import along_path
from dajax.dynamics.ode import ODE
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.solvers.integration import Outcome
from dajax.spaces import Chart, Space
from dajax.spaces.space import is_flat, plus
from dajax.taylor.rules import push
from dajax.taylor.series import Series


class ErrorDynamics(Dynamics):
    """`e -> after.coordinates(plus(f(before.point(e)), w))`, for the dynamics f and their noise w.

    These are dynamics of a plain vector, so every estimator takes them. Where errors do not add as
    vectors do, neither does w, and the dynamics then take it.
    """

    dynamics: Dynamics
    before: Chart
    after: Chart

    def __init__(self, dynamics: Dynamics, before: Chart, after: Chart) -> None:
        self.dynamics = dynamics
        self.before = before
        self.after = after

    @staticmethod
    def through(
        dynamics: Dynamics, before: Chart, e: Float[Array, " d"], t0: Time, t1: Time, args: PyTree
    ) -> "ErrorDynamics":
        """Into a chart at the point that `e` moves to, if every noise takes its mean."""
        end, _ = dynamics.move(before.point(e), t0, t1, args)
        if dynamics.noise is not None and not dynamics.takes_noise:
            shift = dynamics.place_noise(len(e), t0, t1) @ dynamics.noise.mean
            end = plus(before.space, end, shift)
        return ErrorDynamics(dynamics, before, Chart.at(before.space, end))

    @property
    def noise(self) -> Distribution | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.dynamics.noise

    @property
    def parameters(self) -> Parameters:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.dynamics.parameters

    @property
    def takes_noise(self) -> bool:
        curved = self.noise is not None and not is_flat(self.before.space)
        return curved or self.dynamics.takes_noise

    @property
    def relative_error(self) -> Float[ArrayLike, ""]:
        return self.dynamics.relative_error

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        return self.dynamics.adds_noise(t0, t1)

    def noise_levels(self) -> list[ArrayLike]:
        return self.dynamics.noise_levels()

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        return self.advance_with_noise(x, len(x.value), t0, t1, args)

    def advance_with_noise(self, x: Series, size: int, t0: Time, t1: Time, args: PyTree) -> Outcome:
        states = len(self.before.anchor)
        inside = self.dynamics.takes_noise
        start = push(lambda e: jnp.append(self.before.point(e[:size]), e[size:]), x)
        given = start if inside else jax.tree.map(lambda part: part[:states], start)
        end, status = self.dynamics.advance_with_noise(given, states, t0, t1, args)
        if inside or (noise := self.noise) is None or not self.takes_noise:
            return push(self.after.coordinates, end), status

        def with_draw(both: Array) -> Array:
            w = both[states:] if len(both) > states else noise.mean
            moved = plus(self.after.space, both[:states], self.place_noise(size, t0, t1) @ w)
            return self.after.coordinates(moved)

        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b[states:]]), end, start)
        return push(with_draw, both), first_failure(status, irreversible(noise, t0, t1))

    def diffusion_factor(
        self, x: Float[Array, " d"], t0: Time, t1: Time, args: PyTree
    ) -> ProcessNoise | None:
        point = self.before.point(x)
        ode = self.dynamics
        if isinstance(ode, ODE) and ode.diffusion is not None:
            return along_path(ode, point, t0, t1, args, self.after)
        spread = ode.diffusion_factor(point, t0, t1, args)
        return spread and spread._replace(mean=jnp.zeros_like(x))


def underlying(
    dynamics: Dynamics, x: Float[Array, " d"]
) -> tuple[Dynamics, Float[Array, " n"], Space | None]:
    """The user's dynamics, a state of theirs to show its shape, and its space."""
    if isinstance(dynamics, ErrorDynamics):
        return dynamics.dynamics, dynamics.before.anchor, dynamics.before.space
    return dynamics, x, None


def diffusion_between(
    dynamics: Dynamics,
    space: Space | None,
    start: Float[Array, " n"],
    end: Float[Array, " n"],
    t0: Time,
    t1: Time,
    args: PyTree,
) -> ProcessNoise | None:
    """`diffusion_factor` on the path from `start`, as an error at `end`."""
    if space is None:
        return dynamics.diffusion_factor(start, t0, t1, args)
    before = Chart.at(space, start)
    after = Chart.at(space, end)
    return ErrorDynamics(dynamics, before, after).diffusion_factor(before.offset, t0, t1, args)
