"""`ODE`: dynamics in continuous time, as an ordinary differential equation.

`Dynamics` documents the methods that are overridden here. An interval is the time between two
observations, and a draw is one random sample of `noise`. A switch is an operation at which the
field jumps or has a kink, and a surface is where a switch or an event happens.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from dajax._base.errors import InputError
from dajax._base.inputs.calling import call_user
from dajax._base.inputs.checks import (
    as_count,
    as_floats,
    as_function,
    as_scalar,
    known,
    require_positive,
)
from dajax._base.lazy import Deferred
from dajax._base.results.labels import with_fields
from dajax._base.types import Numbers, ScalarLike, StateFunction, Time
from dajax._jaxpr.tracing import hoisted, trace
from dajax.distributions import Distribution
from dajax.dynamics.base import (
    Charts,
    Dynamics,
    ProcessNoise,
    as_noise,
    call_dynamics,
    keywords_for_dynamics,
)
from dajax.dynamics.event import Event, as_events
from dajax.dynamics.hybrid.systems import form_of, has_surfaces, integrate, is_smooth
from dajax.dynamics.noise.diffusion import along_path, averaged, is_multiplicative, sample_path
from dajax.dynamics.parameters import Parameters
from dajax.dynamics.solvers.control import GOLDEN_STEP, UNIT_ATOL, Tolerance
from dajax.dynamics.solvers.integration import Integrator, Outcome
from dajax.dynamics.solvers.roots import infinite_slopes
from dajax.dynamics.solvers.stepping import Field
from dajax.dynamics.solvers.structure import Structure
from dajax.spaces import Chart, Space
from dajax.spaces.space import dimension
from dajax.taylor.rules import push, push_jaxpr
from dajax.taylor.series import Series

if TYPE_CHECKING:
    import diffrax
else:
    # It is slow to import, and the default solver does not need it.
    diffrax = Deferred("diffrax")

# The solver could never meet a tolerance of less than a few rounding errors.
_SMALLEST_RTOL = 1e-15


@runtime_checkable
class SlowlyVarying(Protocol):
    """A field that can declare that it has no periodic forcing which a step could skip."""

    varies_slowly: ClassVar[bool]


class ODE(Dynamics):
    """Dynamics `dx = field(t, x, args) dt + diffusion dW`, and how to integrate them.

    Args:
        field: Any JAX function `(t, x, args)` that gives dx/dt, `[n]`. With a keyword-only `dt` it
            is given the interval's length, and with `w` the interval's draw of `noise`, which is
            then not added.
        rtol: The relative error allowed in a step, in every order of a map.
        atol: The absolute error allowed in a step, in the state's units. With the default of zero,
            each state is held to `rtol` of its own size, down to the rounding error of its rate.
        solver: A diffrax solver, such as `diffrax.Tsit5()`. The default is Gragg-Bulirsch-Stoer
            extrapolation, and the Radau IIA method wherever it finds the field stiff.
        steps: Take this many equal steps over each interval, with no error control. The default
            solver is then of order ten.
        max_steps: Give up on an interval after this many steps.
        noise: A distribution, drawn from and added once for each interval of nonzero length.
        diffusion: The matrix G, `[n, k]`, of white noise G dW, in Itô's sense, or a function `(t,
            x, args)` that gives it, in the state's units over the square root of time. Filters and
            simulations add the covariance Q of `Q' = F Q + Q F.T + G G.T`, with F the field's
            Jacobian on the path.
        jump_times: The times at which the field jumps, for the solver to stop at.
        events: Surfaces on which the state is reset or the field changes form.
        max_events: Give up on an interval after this many of those.

    Example:
        ```python
        def pendulum(t, x, args):
            return jnp.array([x[1], -jnp.sin(x[0])])

        ode = dj.ODE(pendulum, diffusion=[[0.0], [0.01]])
        ```
    """

    field: StateFunction
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    solver: "diffrax.AbstractSolver | None"
    steps: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    noise: Distribution | None
    diffusion: Float[Array, "n k"] | StateFunction | None
    parameters: Parameters
    jump_times: Float[Array, " K"] | None
    events: tuple[Event, ...]
    max_events: int = eqx.field(static=True)
    _keywords: tuple[str, ...] = eqx.field(static=True)
    _own_scale: bool = eqx.field(static=True)

    def __init__(
        self,
        field: StateFunction,
        rtol: ScalarLike = 1e-10,
        atol: ScalarLike = 0.0,
        *,
        solver: "diffrax.AbstractSolver | None" = None,
        steps: int | None = None,
        max_steps: int = 100_000,
        noise: Distribution | None = None,
        diffusion: Numbers | StateFunction | None = None,
        jump_times: Numbers | None = None,
        events: Sequence[Event] = (),
        max_events: int = 10_000,
    ) -> None:
        self.field = as_function(field, "field")
        self.rtol = as_scalar(rtol, "rtol")
        self.atol = as_scalar(atol, "atol")
        require_positive(self.rtol, "rtol", or_zero=True)
        require_positive(self.atol, "atol", or_zero=True)
        # Without an `atol`, each state is measured against its own size. An `atol` that JAX is
        # tracing has no known value, and counts as given.
        self._own_scale = bool(known(self.atol) == 0)
        self.steps = None if steps is None else as_count(steps, "steps")
        self.solver = _as_solver(solver, adaptive=steps is None)
        self.max_steps = as_count(max_steps, "max_steps")
        self.noise = None if noise is None else as_noise(noise)
        self.diffusion = None if diffusion is None else _as_diffusion(diffusion)
        self.parameters = Parameters()
        self.events = as_events(events)
        self.jump_times = None if jump_times is None else _as_jump_times(jump_times)
        self.max_events = as_count(max_events, "max_events")
        self._keywords = keywords_for_dynamics(field, "field", self.noise)

    @property
    def keywords(self) -> tuple[str, ...]:
        """Which of `dt` and `w` the field asks for."""
        return self._keywords

    @property
    def takes_noise(self) -> bool:
        return "w" in self._keywords

    @property
    def relative_error(self) -> Float[Array, ""]:
        return self.rtol

    @property
    def absolute_error(self) -> Float[Array, ""]:
        return self.atol

    @property
    def tolerance(self) -> Tolerance:
        """`rtol` and `atol`, as the step control uses them."""
        rtol = jnp.maximum(self.rtol, _SMALLEST_RTOL)
        atol = jnp.asarray(UNIT_ATOL) if self._own_scale else self.atol
        return Tolerance(rtol, atol, self._own_scale)

    @property
    def ode(self) -> Self:
        return self

    @property
    def is_integrated(self) -> bool:
        return True

    @property
    def declared_events(self) -> tuple[Event, ...]:
        return self.events

    def is_smooth_ode(self, x: Float[Array, " n"], args: PyTree) -> bool:
        # A field that asks for `dt` or `w` is a different function in each interval.
        jaxpr = trace(lambda t, x: self.rate(t, x, args), jnp.zeros(()), x)[0]
        return not self._keywords and is_smooth(self, jaxpr)

    def has_surfaces(self, x: Float[Array, " n"], args: PyTree) -> bool:
        return has_surfaces(self, x, args)

    def infinite_slopes(
        self, t: Time, x: Float[Array, " n"], args: PyTree, order: int = 1
    ) -> Bool[Array, " n"]:
        return infinite_slopes(lambda x: self.rate(t, x, args), x, order)

    def with_known_parameters(
        self, state: Float[Array, " n"], args: PyTree
    ) -> tuple[Self, Float[Array, " x"], PyTree]:
        if type(self) is not ODE or self._keywords:
            return self, state, args
        # The work of a stiff step grows as the cube of the state's length.
        x, args = self.parameters.split(state, args)
        plain = with_fields(self, parameters=Parameters())
        rate = hoisted(lambda t, x: plain.rate(t, x, args), jnp.zeros(()), x)
        return with_fields(plain, field=lambda t, x, _: rate(t, x)), x, args

    def map_functions(self, change: Callable[[Any], Any]) -> Self:
        diffusion = change(self.diffusion) if callable(self.diffusion) else self.diffusion
        events = tuple(event.map_functions(change) for event in self.events)
        return with_fields(self, field=change(self.field), diffusion=diffusion, events=events)

    def call_functions(self, t: Time, x: Float[Array, " n"], args: PyTree) -> list[Array]:
        # The caller only traces these calls, to learn what they read, so any `dt` will do.
        functions = [("`diffusion`", self.diffusion)]
        for event in self.events:
            functions.append(("An event's `condition`", event.condition))
            functions.append(("An event's `jump`", event.jump))
        given = (t, *self.parameters.split(x, args))
        others = [call_user(f, what, *given) for what, f in functions if callable(f)]
        return [self.rate(t, x, args, jnp.ones(())), *others]

    def _diffusion_levels(self) -> list[ArrayLike]:
        if self.diffusion is None:
            return []
        # The size of a function is not known, so it counts as not zero.
        return [1.0 if callable(self.diffusion) else self.diffusion]

    def rate(
        self,
        t: Time,
        state: Float[Array, " n"],
        args: PyTree,
        dt: ScalarLike = 1.0,
        w: Float[Array, " k"] | None = None,
    ) -> Float[Array, " n"]:
        """Evaluate dx/dt and check its shape. It is zero for any parameters that `augment` added.

        Args:
            t: The time.
            state: The whole state, `[n]`.
            args: The model's constants.
            dt: The interval's length, if the field asks for it.
            w: The draw of `noise`, if the field asks for it. Its mean when left out.

        Returns:
            `[n]`.
        """
        description = ("`field`", "a rate for each state")  # for the message if the shape is wrong
        rate = call_dynamics(self, self.field, description, self._keywords, (t, state, args), dt, w)
        return jnp.concatenate([rate, jnp.zeros(len(state) - len(rate))])

    def advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Outcome:
        return self.advance_with_noise(x, len(x.value), t0, t1, args)

    def advance_with_noise(self, x: Series, size: int, t0: Time, t1: Time, args: PyTree) -> Outcome:
        # The first `size` entries of `x` are the state. Any others are the draw w of the noise.
        def rate(t: Time, y: Array) -> Array:
            if len(y) == size:
                return self.rate(t, y, args, t1 - t0)
            # The draw of the noise follows the state, and is constant over the interval.
            return jnp.pad(self.rate(t, y[:size], args, t1 - t0, y[size:]), (0, len(y) - size))

        end, status = integrate(self, rate, x, size, t0, t1, args)
        return jax.tree.map(lambda part: part[:size], end), status

    def rough_advance(self, x: Series, t0: Time, t1: Time, args: PyTree) -> Series:
        return push(lambda x: x + (t1 - t0) * self.rate(t0, x, args), x)  # one Euler step

    def on_series(self, x: Float[Array, " n"], args: PyTree) -> tuple[Field, Structure]:
        """Convert the field to a function of the time and a series, and analyse its structure.

        Args:
            x: A state, `[n]`, for its shape.
            args: The model's constants.

        Returns:
            The function, and the field's structure, such as whether it is autonomous.
        """
        jaxpr, consts, _ = trace(lambda t, x: self.rate(t, x, args), jnp.zeros(()), x)
        form = form_of(jaxpr, consts, x)
        # With `held`, a root of zero has zero terms, not NaN, along directions that leave it at
        # zero.
        return lambda t, y: push_jaxpr(jaxpr, consts, [t, y], held=True)[0], form

    def adds_noise(self, t0: Time, t1: Time) -> Bool[Array, ""]:
        return jnp.asarray(t1 != t0)

    def diffusion_factor(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree
    ) -> ProcessNoise | None:
        if self.diffusion is None:
            return None
        return along_path(self, Series(x), t0, t1, args, None).noise(self, None)

    def diffusion_in_chart(
        self, x: Float[Array, " n"], t0: Time, t1: Time, args: PyTree, chart: Chart
    ) -> ProcessNoise | None:
        if self.diffusion is None:
            return None
        return along_path(self, Series(x), t0, t1, args, chart.space).noise(self, chart)

    def advance_and_diffuse(
        self, x: Series, size: int, t0: Time, t1: Time, args: PyTree, charts: Charts | None = None
    ) -> tuple[Outcome, ProcessNoise | None]:
        # A subclass may have its own way to do either.
        if self.diffusion is None or self.takes_noise or x.order != 1 or type(self) is not ODE:
            return super().advance_and_diffuse(x, size, t0, t1, args, charts)
        diffused = along_path(self, x.dense(), t0, t1, args, charts and charts.space)
        end = diffused.end
        outcome = (end, diffused.status) if end.terms else self.advance(x, t0, t1, args)
        return outcome, diffused.noise(self, charts and charts.at(outcome[0].value))

    def averaged_diffusion(
        self,
        start: tuple[Array, Array],
        order: int,
        t0: Time,
        t1: Time,
        args: PyTree,
        charts: tuple[Chart, Chart] | None = None,
    ) -> ProcessNoise | None:
        x, space = (start[0], None) if charts is None else (charts[0].anchor, charts[0].space)
        if not is_multiplicative(self, x, args, space):
            return None
        return averaged(self, *start, order, t0, t1, args, charts)

    def needs_own_path(
        self, x: Float[Array, " n"], args: PyTree, space: Space | None = None
    ) -> bool:
        # A reset acts on the noisy path, so noise that is added afterwards could not trigger it.
        resets = self.diffusion is not None and any(e.jump is not None for e in self.events)
        return self.takes_noise or resets or is_multiplicative(self, x, args, space)

    def _sample_path(
        self,
        key: PRNGKeyArray,
        x: Array,
        w: Array | None,
        t0: Time,
        t1: Time,
        args: PyTree,
        space: Space | None,
    ) -> tuple[Array, Array]:
        if self.diffusion is None:
            return super()._sample_path(key, x, w, t0, t1, args, space)
        return sample_path(self, key, x, w, t0, t1, args, space)

    def diffusion_at(
        self, t: Time, state: Float[Array, " n"], args: PyTree, space: Space | None = None
    ) -> Float[Array, "x k"]:
        """The matrix G, checked for its shape.

        Args:
            t: The time.
            state: The whole state, `[n]`.
            args: The model's constants.
            space: The model's space, if it has one.

        Returns:
            A row for each state, or each error coordinate, except the parameters of `augment`.
        """
        rows = dimension(space, len(state)) - self.parameters.size
        x, args = self.parameters.split(state, args)
        matrix: Any = self.diffusion
        if callable(matrix):
            matrix = call_user(matrix, "`diffusion`", t, x, args)
        if matrix.ndim != 2 or matrix.shape[0] != rows:
            each = "state" if rows == len(x) else "error coordinate"
            raise InputError(
                f"`diffusion` must have shape [{rows}, k], a row for each {each}, but has shape "
                f"{matrix.shape}."
            )
        return matrix

    def integrator(
        self, structure: Structure, irregular: Bool[ArrayLike, ""] = False
    ) -> Integrator:
        """Build the integrator for a field of this form, with these settings.

        Even substeps over a whole number of a forcing's periods would all miss it alike, so the
        interval is first cut unevenly. That is needless if its length is `irregular`, or if the
        field has no such forcing, which a `SlowlyVarying` one may declare.

        Args:
            structure: The field's form.
            irregular: Whether the interval's length bears no relation to any forcing.

        Returns:
            A function of a field, a series and two times.
        """
        first_step: Any = 1.0  # as a share of the interval
        slow = isinstance(self.field, SlowlyVarying) and self.field.varies_slowly
        forced = not (structure.autonomous or slow)
        if forced:
            first_step = jnp.where(irregular, 1.0, GOLDEN_STEP)
        settings = (self.solver, self.steps, self.max_steps)
        return Integrator(
            self.tolerance,
            *settings,
            structure.positions,
            first_step,
            forced,
            monitor=structure.monitor,
            damped=structure.damped,
            phased=structure.phased,
        )


def _as_solver(solver: Any, adaptive: bool) -> "diffrax.AbstractSolver | None":
    """Validate the `solver` argument. With `adaptive` steps it must estimate its error."""
    if solver is None:
        return None
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"`solver` must be a diffrax solver, as in Tsit5(), not {solver!r}.")
    name = type(solver).__name__
    if not (
        isinstance(solver.term_structure, type)
        and issubclass(diffrax.ODETerm, solver.term_structure)
    ):
        raise InputError(f"`solver` must take a single ODE term, which {name} does not.")
    if adaptive and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{name} estimates no error, so it needs a fixed number of `steps`.")
    return solver


def _as_diffusion(diffusion: Any) -> Float[Array, "n k"] | Callable[..., Any]:
    """Validate the `diffusion` argument, which is a function, a matrix or one number."""
    if callable(diffusion):
        return as_function(diffusion, "diffusion")
    matrix = as_floats(diffusion, "diffusion")
    if matrix.size == 1:
        return matrix.reshape(1, 1)
    if matrix.ndim != 2:
        raise InputError(
            f"`diffusion` must be a matrix, [n, k], but has shape {matrix.shape}. Write "
            "`jnp.diag(g)` for independent noises, or `g[:, None]` for a single one."
        )
    return matrix


def _as_jump_times(times: Any) -> Float[Array, " K"] | None:
    """Validate and sort the `jump_times`. An empty list becomes None."""
    times = as_floats(times, "jump_times")
    if times.ndim > 1:
        raise InputError(f"`jump_times` must be a vector, but has shape {times.shape}.")
    return jnp.sort(times.ravel()) if times.size else None
