"""The tables that describe a model, which studies, propagations and tunings share."""

import contextlib
from collections.abc import Iterator
from typing import Annotated, Any

import diffrax
import jax
import numpy as np
import pydantic
from pydantic import AfterValidator, Field

import dajax
from dajax._base.errors import InputError
from dajax._base.tracing import call_for_vector
from dajax.cli import functions
from dajax.cli.config import NonNegative, OneOrMore, Positive, Section, choose
from dajax.dynamics import Dynamics

MAX_ROWS = 1_000_000

Vector = Annotated[list[float], OneOrMore, Field(min_length=1)]
Matrix = Annotated[list[Vector], OneOrMore, Field(min_length=1)]
Indices = Annotated[list[Annotated[int, Field(ge=0)]], OneOrMore]
Count = Annotated[int, Field(gt=0, lt=2**31)]

_SOLVERS = ("Tsit5", "Dopri5", "Dopri8", "Kvaerno3", "Kvaerno5")


@contextlib.contextmanager
def inside(key: str) -> Iterator[None]:
    """Say in which table of the config a fault lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in '{key}': {error}") from None


def _as_arrays(args: dict[str, Any]) -> dict[str, Any]:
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


Args = Annotated[dict[str, Any], AfterValidator(lambda args: _as_arrays(args) and args)]


def build_args(args: dict[str, Any]) -> dict[str, Any]:
    return jax.device_put(_as_arrays(args))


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


class DynamicsTable(Section):
    """An ODE by its `field`, or discrete time by its `step`."""

    field: functions.FieldName | None = None
    step: functions.StepName | None = None
    noise: Spread | None = None
    diffusion: Matrix | None = None
    rtol: NonNegative = 1e-10
    atol: Positive = 1e-12
    solver: Annotated[str, AfterValidator(lambda s: choose(s, _SOLVERS, "solver"))] | None = None
    steps: Count | None = None

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "DynamicsTable":
        if (self.field is None) == (self.step is None):
            raise InputError("give either `field`, for an ODE, or `step`, for discrete time")
        if self.step and (extra := self.model_fields_set - {"step", "noise"}):
            raise InputError(f"only a `field` takes {', '.join(sorted(extra))}")
        return self

    def build(self, state: Any, args: Any) -> Dynamics:
        with inside("dynamics"):
            with inside("noise"):
                noise = self.noise and self.noise.build()
            if self.step:
                step = _tried(self.step, functions.STEPS, state, args, len(state), "the next state")
                return dajax.Transition(step, noise)
            why = "a rate for each entry of the prior"
            return dajax.ODE(
                _tried(str(self.field), functions.FIELDS, state, args, len(state), why),
                self.rtol,
                self.atol,
                solver=getattr(diffrax, self.solver)() if self.solver else None,
                steps=self.steps,
                noise=noise,
                diffusion=self.diffusion,
            )


class SensorTable(Section):
    """`use` picks the quantities that are measured, of those that `function` gives."""

    function: functions.SensorName
    noise: Spread
    angles: Indices = Field(default_factory=list)
    use: Annotated[Indices, Field(min_length=1)] | None = None
    names: list[str] | None = None

    def build(self, state: Any, args: Any) -> dajax.Sensor:
        with inside("sensor"):
            noise = self.noise.build()
            size, why = len(noise.mean), "a value for each entry of `noise`"
            h = _tried(self.function, functions.SENSORS, state, args, size, why)
            if max(self.use or [0]) >= size or len(self.labels(size)) != size:
                raise InputError(f"`use` and `names` must be of the sensor's {size} quantities")
            return dajax.Sensor(h, noise, self.angles)

    def labels(self, size: int) -> list[str]:
        return self.names or [f"sensor {index}" for index in range(size)]

    def measured(self, size: int) -> np.ndarray:
        return np.isin(np.arange(size), self.use or np.arange(size))


def _tried(name: str, built_in: Any, state: Any, args: Any, size: int, why: str) -> Any:
    """The function of this name, traced once so that its faults show at once and plainly."""
    function, what = functions.find(name, built_in), f"'{name.rpartition('/')[2]}'"

    def call(t: Any, x: Any, args: Any) -> Any:
        return call_for_vector(function, what, size, why, t, x, args)

    with functions.blaming(what):
        jax.eval_shape(call, 0.0, state, args)
    return function


class Times(Section):
    """`count` rows that are `step` apart, the first one step after the start; or a list, `at`."""

    start: float = 0.0
    step: Positive | None = None
    count: Annotated[Count, Field(le=MAX_ROWS)] | None = None
    at: Vector | None = None

    @pydantic.model_validator(mode="after")
    def _one_form(self) -> "Times":
        if [self.step, self.count].count(None) != (2 if self.at else 0):
            raise InputError("give `step` and `count`, or else a list of times as `at`")
        return self

    def build(self) -> np.ndarray:
        if self.step and self.count:
            return self.start + self.step * np.arange(1, self.count + 1)
        return np.array(self.at)


class Quantity(Section):
    """Entries of the state that are reported as one length, times `scale` to be in `unit`."""

    states: Annotated[Indices, Field(min_length=1)]
    scale: Positive = 1.0
    unit: str = ""


def quantities(report: dict[str, Quantity], size: int) -> dict[str, Quantity]:
    """What `report` asks for or, without it, the whole state."""
    for name, quantity in report.items():
        if max(quantity.states) >= size:
            raise InputError(f"in 'report.{name}': the state has entries 0 to {size - 1} only")
    return report or {"state": Quantity(states=list(range(size)))}
