"""The tables that describe a model, which studies, propagations and tunings share."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pydantic
from pydantic import AfterValidator, Field

import dajax
from dajax._base.errors import InputError
from dajax._base.inputs.calling import call_for_vector, call_user, keywords_of
from dajax._base.results.labels import Names, as_names
from dajax.cli.config import functions
from dajax.cli.config.inputs import InputTable
from dajax.dynamics import Dynamics
from dajax.dynamics.base import keyword_values, keywords_for_dynamics
from dajax.io.schema import NonNegative, OneOrMore, Positive, Section, choose

MAX_ROWS = 1_000_000

Vector = Annotated[list[float], OneOrMore, Field(min_length=1)]
Matrix = Annotated[list[Vector], OneOrMore, Field(min_length=1)]
Indices = Annotated[list[Annotated[int, Field(ge=0)]], OneOrMore]
StateNames = Annotated[list[str], OneOrMore] | None
Count = Annotated[int, Field(gt=0, lt=2**31)]

_SOLVERS = ("Tsit5", "Dopri5", "Dopri8", "Kvaerno3", "Kvaerno5")


@contextlib.contextmanager
def inside(key: str) -> Iterator[None]:
    """Prefix any `InputError` with the key of the config's table that caused it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in '{key}': {error.cause}") from None


def _as_arrays(args: dict[str, Any]) -> dict[str, Any]:
    """Convert the values of a nested table to arrays of finite floats."""

    def convert(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return _as_arrays(value)
        try:
            array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if not np.isfinite(array).all():
            raise InputError(f"'{key}' must be a number, or rows of numbers of one length")
        return array

    return {key: convert(key, value) for key, value in args.items()}


def _check_args(args: dict[str, Any]) -> dict[str, Any]:
    """Validate `[args]`, but leave it as lists, which the summary can write as JSON."""
    _as_arrays(args)
    return args


Args = Annotated[dict[str, Any], AfterValidator(_check_args)]


def build_args(args: dict[str, Any], inputs: dict[str, InputTable]) -> dict[str, Any]:
    """Build the model's `args`: the constants, and a `Signal` for each input."""
    built = jax.device_put(_as_arrays(args))
    for name, table in inputs.items():
        with inside(f"inputs.{name}"):
            if name in args:
                raise InputError("[args] has an entry of this name too; rename one")
            built[name] = table.build(name)
    return built


class Spread(Section):
    """A Gaussian by `std` or `cov`, or a discrete distribution by `points` and `weights`."""

    mean: Vector | None = None
    std: Vector | None = None
    cov: Matrix | None = None
    points: Matrix | None = None
    weights: Vector | None = None

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "Spread":
        if [self.std, self.cov, self.points].count(None) != 2:
            raise InputError("give exactly one of std, cov and points")
        if (self.mean if self.points else self.weights) is not None:
            raise InputError("`mean` goes with std or cov, and `weights` with points")
        return self

    def build(self) -> dajax.Distribution:
        if self.points:
            return dajax.Discrete(self.points, self.weights)
        std = self.std[0] if self.std and len(self.std) == 1 else self.std
        return dajax.Gaussian(self.mean or 0.0, self.cov, std=std)


class EventTable(Section):
    """An event: where `condition` crosses zero, `jump` gives the next state."""

    condition: functions.OwnName
    jump: functions.OwnName | None = None
    direction: Annotated[int, Field(ge=-1, le=1)] = 0

    def build(self, state: Any, args: Any) -> dajax.Event:
        why = "one number, which crosses zero"
        condition = _checked_function(self.condition, {}, state, args, 1, why)
        jump = None
        if self.jump:
            jump = _checked_function(self.jump, {}, state, args, len(state), "the state just after")
        return dajax.Event(condition, jump, self.direction)


class DynamicsTable(Section):
    """An ODE by its `field`, or discrete time by its `step`."""

    field: functions.FieldName | None = None
    step: functions.StepName | None = None
    noise: Spread | None = None
    diffusion: Matrix | None = None
    rtol: NonNegative = 1e-10
    atol: NonNegative = 0.0
    solver: Annotated[str, AfterValidator(lambda s: choose(s, _SOLVERS, "solver"))] | None = None
    steps: Count | None = None
    jump_times: Annotated[list[float], OneOrMore] | None = None
    events: Annotated[list[EventTable], OneOrMore] = Field(default_factory=list)
    max_events: Count = 10_000

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "DynamicsTable":
        if (self.field is None) == (self.step is None):
            raise InputError("give either `field`, for an ODE, or `step`, for discrete time")
        extra = self.model_fields_set - {"step", "noise"}
        if self.step and extra:
            raise InputError(f"only a `field` takes {', '.join(sorted(extra))}")
        return self

    def build(self, state: Any, args: Any) -> Dynamics:
        with inside("dynamics"):
            with inside("noise"):
                noise = self.noise and self.noise.build()

            def keywords(function: Any) -> dict[str, Any]:
                asked = keywords_for_dynamics(function, "step" if self.step else "field", noise)
                return keyword_values(asked, noise, jnp.ones(()), None)

            size = len(state)
            if self.step:
                why = "the next state"
                step = _checked_function(
                    self.step, functions.STEPS, state, args, size, why, keywords
                )
                return dajax.Transition(step, noise)
            why = "a rate for each entry of the prior"
            field = _checked_function(
                str(self.field), functions.FIELDS, state, args, size, why, keywords
            )
            events = []
            for index, event in enumerate(self.events):
                with inside(f"events[{index}]"):
                    events.append(event.build(state, args))
            return dajax.ODE(
                field,
                self.rtol,
                self.atol,
                solver=getattr(diffrax, self.solver)() if self.solver else None,
                steps=self.steps,
                noise=noise,
                diffusion=self.diffusion,
                jump_times=self.jump_times,
                events=events,
                max_events=self.max_events,
            )


class SensorTable(Section):
    """A sensor. Of the quantities that `function` gives, only those in `use` are measured."""

    function: functions.SensorName
    noise: Spread
    angles: Indices = Field(default_factory=list)
    use: Annotated[Indices, Field(min_length=1)] | None = None
    names: list[str] | None = None

    def build(self, state: Any, args: Any) -> dajax.Sensor:
        with inside("sensor"):
            noise = self.noise.build()
            h = functions.find(self.function, functions.SENSORS)
            size = len(noise.mean)
            if keywords_of(h, "function", "v"):  # its output, and not its noise, gives the size
                what = _short_name(self.function)
                with functions.reporting_user_errors(what):
                    call = functools.partial(call_user, h, what, v=noise.mean)
                    size = jax.eval_shape(call, 0.0, state, args).size
            else:
                why = "a value for each entry of `noise`"
                _checked_function(self.function, functions.SENSORS, state, args, size, why)
            if max(self.use or [0]) >= size or len(self.labels(size)) != size:
                raise InputError(f"`use` and `names` must be of the sensor's {size} quantities")
            return dajax.Sensor(h, noise, self.angles)

    def labels(self, size: int) -> list[str]:
        """The names of the sensor's `size` quantities."""
        return self.names or [f"sensor {index}" for index in range(size)]

    def measured(self, size: int) -> np.ndarray:
        """Which of the sensor's `size` quantities are measured."""
        return np.isin(np.arange(size), self.use or np.arange(size))


def _short_name(name: str) -> str:
    """A function's name for an error message: quoted, and without its folder."""
    return f"'{name.rpartition('/')[2]}'"


def _checked_function(
    name: str,
    built_in: Any,
    state: Any,
    args: Any,
    size: int,
    why: str,
    keywords: Callable[[Any], dict[str, Any]] | None = None,
) -> Any:
    """Find a function by name, and trace it once so that a mistake in it gets a plain error.

    `keywords` gives a value for each of `dt` and `w` that the function asks for.
    """
    function = functions.find(name, built_in)
    what = _short_name(name)
    given = keywords(function) if keywords else {}

    def call(t: Any, x: Any, args: Any) -> Any:
        return call_for_vector(function, what, size, why, t, x, args, **given)

    with functions.reporting_user_errors(what):
        jax.eval_shape(call, 0.0, state, args)
    return function


class TimesTable(Section):
    """The rows' times: `count` of them `step` apart, from one step after `start`; or those `at`."""

    start: float = 0.0
    step: Positive | None = None
    count: Annotated[Count, Field(le=MAX_ROWS)] | None = None
    at: Vector | None = None

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "TimesTable":
        if [self.step, self.count].count(None) != (2 if self.at else 0):
            raise InputError("give `step` and `count`, or else a list of times as `at`")
        return self

    def build(self) -> np.ndarray:
        if self.step and self.count:
            return self.start + self.step * np.arange(1, self.count + 1)
        return np.array(self.at)


class Quantity(Section):
    """Entries of the state that are reported as one norm. `scale` converts that to `unit`."""

    states: Annotated[Indices, Field(min_length=1)]
    scale: Positive = 1.0
    unit: str = ""


def check_names(names: list[str] | None, size: int) -> Names | None:
    """Validate a config's `names` against the size of its state."""
    if names is not None and len(names) != size:
        raise InputError(f"'names' has {len(names)} entries, but the state has {size}")
    return as_names(names)


def quantities(report: dict[str, Quantity], size: int) -> dict[str, Quantity]:
    """Validate the quantities of `[report]`. Without any, the whole state is reported."""
    for name, quantity in report.items():
        if max(quantity.states) >= size:
            raise InputError(f"in 'report.{name}': the state has entries 0 to {size - 1} only")
    return report or {"state": Quantity(states=list(range(size)))}
