"""A PEtab problem in dajax's terms: a model, its experiments and its nominal parameters."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import sympy
from jax import Array, lax
from jax.scipy.special import log_ndtr

import dajax as dj
from validation.petab import sbml
from validation.petab.formulas import TIME, as_function, symbol, symbols_in, unsupported
from validation.petab.tables import LOG_BASES, Observable, Run, Tables, read_tables

Args = dict[str, Array]
Values = dict[sympy.Symbol, Any]

# An event at a fixed time is moved by this share of it, to the side of any measurement at that time
# on which its trigger puts it.
_NUDGE = 1e-12


class Problem(NamedTuple):
    """The `model` estimates the `tables.parameters`, each on its own scale."""

    model: dj.Model
    experiments: list[dj.Experiment]
    nominal: np.ndarray
    tables: Tables


def load(path: Path | str, **solver: Any) -> Problem:
    """Load a problem from its YAML file. Any keywords go to `dj.ODE`."""
    return build(read_tables(path), **solver)


def build(tables: Tables, **solver: Any) -> Problem:
    """Make the model and the experiments. Any keywords go to `dj.ODE`."""
    functions = _Functions(tables, solver)
    # Runs of one kind share their function, so that it is compiled once.
    starts = functools.cache(lambda *kind: functools.partial(functions.start, *kind))

    def experiment(run: Run) -> dj.Experiment:
        values = np.where(run.lines < 0, np.nan, tables.measured[run.lines])
        context = {"measured": run.lines >= 0, "numbers": run.numbers, "choices": run.choices}
        observations = dj.Observations(run.times, values, context=context)
        args = {"condition": run.condition, "before": run.before or run.condition}
        args = {key: tables.settings[name].to_numpy(float) for key, name in args.items()}
        return dj.Experiment(observations, starts(bool(run.before), run.at_rest), args, t0=0.0)

    nominal = on_own_scale(tables, "nominalValue")
    settings = tables.settings.iloc[:, 0].to_numpy(float)
    noise = dj.Gaussian(np.zeros(len(tables.observables)), std=1.0)
    args = {"parameters": nominal, "condition": settings, "before": settings}
    model = dj.Model(functions.ode, dj.Sensor(functions.measure, noise), args)
    bounds = on_own_scale(tables, "lowerBound"), on_own_scale(tables, "upperBound")
    model = dj.augment(model, "parameters", bounds={"parameters": bounds})
    return Problem(model, list(map(experiment, tables.runs)), nominal, tables)


def on_own_scale(tables: Tables, column: str) -> np.ndarray:
    """A column of the parameter table, with each estimated parameter on its own scale."""
    bases = tables.parameters["parameterScale"].map(LOG_BASES).to_numpy(float)
    values = tables.parameters[column].to_numpy(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(bases > 0, np.log(values) / bases, values)


class _Functions:
    """The model's JAX functions, each of which evaluates some of the tables' formulas."""

    def __init__(self, tables: Tables, solver: dict[str, Any]) -> None:
        self._tables = tables
        system = tables.system
        self._states = list(system.rates)
        self._rates = self._function([*system.rates.values()])
        self._first = self._function([*(system.initial[x] for x in self._states), *tables.is_reset])
        self._overrides = self._function(tables.overrides)
        # An observable may be NaN in a row that does not measure it, as a ratio is at a start from
        # zero. Such a one gets a function of its own, and the others share their common parts.
        gaps = np.concatenate([run.lines for run in tables.runs]).min(axis=0) < 0
        pairs = list(enumerate(x[:2] for x in tables.observables))
        apart = [j for j, pair in pairs if gaps[j] and not all(x.is_polynomial() for x in pair)]
        self._apart = {j: self._function(pairs[j][1]) for j in apart}
        self._together = self._function([x for j, pair in pairs if j not in apart for x in pair])
        events = [(self._event(x), x.at_start) for x in _merged(system.events)]
        self._early = [event for event, at_start in events if at_start]
        self.ode = dj.ODE(self._field, events=[event for event, _ in events], **solver)

    def _function(self, formulas: Any) -> Callable[..., list[Any]]:
        """Make a function of the formulas. It defines the constants that they need by itself."""
        initial = self._tables.system.initial
        inputs = symbols_in(formulas)
        constants = [x for x in inputs if x in initial and x not in self._states]
        define = as_function(initial[x] for x in constants)
        evaluate = as_function(formulas)

        def function(values: Values, wanted: Any = None) -> list[Any]:
            values = values | dict(zip(constants, map(jnp.float64, define(values)), strict=True))
            if wanted is not None:  # a result that is not wanted has no derivative
                values = {x: values[x] for x in inputs}
                values = {k: jnp.where(wanted, x, lax.stop_gradient(x)) for k, x in values.items()}
            return evaluate(values)

        return function

    def _values(self, args: Args, t: Any = 0.0, x: Any = ()) -> Values:
        """The values of the parameters, the settings, the time and any states."""
        table = self._tables.parameters
        bases = table["parameterScale"].map(LOG_BASES).to_numpy(float)
        linear = jnp.where(bases > 0, jnp.exp(bases * args["parameters"]), args["parameters"])
        names = [*map(symbol, table.index), *self._tables.settings.index, TIME, *self._states]
        return dict(zip(names, [*linear, *args["condition"], t, *x], strict=False))

    def _field(self, t: Array, x: Array, args: Args) -> Array:
        return jnp.array(self._rates(self._values(args, t, x)), float)

    def _event(self, event: sbml.Event) -> dj.Event:
        condition = self._function([_excess(event.trigger, self._states)])
        jump = self._function([event.assignments.get(x, x) for x in self._states])
        return dj.Event(
            lambda t, x, args: condition(self._values(args, t, x))[0],
            lambda t, x, args: jnp.array(jump(self._values(args, t, x)), float),
            direction=1,
        )

    def start(self, has_before: bool, at_rest: bool, args: Args) -> Array:
        """The state at the first row, after any steady state that comes before the condition."""
        x, is_reset = jnp.array(self._first(self._values(args)), float).reshape(2, -1)
        if has_before:
            before = args | {"condition": args["before"]}
            x = jnp.where(is_reset == 1, x, self.start(False, True, before))
        for event in self._early:
            x = jnp.where(event.condition(0.0, x, args) > 0, event.jump(0.0, x, args), x)
        return dj.steady_state(self.ode, x, args) if at_rest else x

    def measure(self, t: Array, x: Array, args: Args, row: Args, *, v: Array) -> Array:
        """Each observable with its noise, from a standard normal `v` for each."""
        values = self._values(args, t, x)
        named = jnp.array([0.0, *self._overrides(values)])[row["choices"]]
        values |= dict(zip(self._tables.placeholders, row["numbers"] + named, strict=True))
        parts = self._together(values)
        for j, function in self._apart.items():
            parts[2 * j : 2 * j] = function(values, row["measured"][j])
        return _noisy(self._tables.observables, *jnp.array(parts, float).reshape(-1, 2).T, v)


def _noisy(observables: list[Observable], value: Array, sigma: Array, v: Array) -> Array:
    """Add each observable's noise on its own scale."""
    is_laplace = np.array([x.distribution == "laplace" for x in observables])
    if is_laplace.any():  # take the same quantile of that distribution
        sign = jnp.where(v < 0, -1.0, 1.0)
        v = jnp.where(is_laplace, -sign * (math.log(2) + log_ndtr(-sign * v)), v)
    bases = np.array([LOG_BASES[x.scale] for x in observables])
    if bases.any():
        return jnp.where(bases > 0, value * jnp.exp(bases * sigma * v), value + sigma * v)
    return value + sigma * v


def _merged(events: list[sbml.Event]) -> list[sbml.Event]:
    """Join the events that share a trigger, since all of them read the state from before it."""
    joined: dict[Any, dict[Any, Any]] = {}
    for trigger, assignments, at_start in events:
        joined.setdefault((trigger, at_start), {}).update(assignments)
    return [sbml.Event(trigger, x, at_start) for (trigger, at_start), x in joined.items()]


def _excess(trigger: sympy.Basic, states: list[sympy.Symbol]) -> sympy.Expr:
    """A formula that is positive where a trigger is true."""
    if isinstance(trigger, sympy.And | sympy.Or):
        combine = sympy.Min if isinstance(trigger, sympy.And) else sympy.Max
        return combine(*(_excess(x, states) for x in trigger.args), evaluate=False)
    if isinstance(trigger, sympy.logic.boolalg.BooleanAtom):
        return sympy.S.One if trigger else -sympy.S.One
    if not hasattr(trigger, "gts"):
        raise unsupported(f"the trigger {trigger}, which is not made of inequalities")
    excess = trigger.gts - trigger.lts
    if excess.has(*states):
        return excess
    nudge = _NUDGE * sympy.Max(abs(excess.xreplace({TIME: sympy.S.Zero})), 1)
    return excess + (nudge if "=" in trigger.rel_op else -nudge)
