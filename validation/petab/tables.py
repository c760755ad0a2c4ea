"""A PEtab problem's tables, as formulas and arrays that no simulator is yet tied to.

Every condition shares one set of formulas, and differs only in the numbers of its `settings`. So
does every measurement of an observable, and differs only in what stands for its placeholders.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import petab.v1 as petab
import sympy
from petab.v1.math import sympify_petab
from petab.versions import get_major_version

import dajax as dj
from validation.petab.formulas import TIME, Definitions, resolved, symbol, symbols_in, unsupported
from validation.petab.sbml import System, read_system

# The logarithm of each scale's base, or zero for a linear scale.
LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_PLACEHOLDERS = ("observableParameter", "noiseParameter")


class Observable(NamedTuple):
    """The formulas of a measured quantity and of its noise, which is added on the `scale`."""

    value: sympy.Expr
    sigma: sympy.Expr
    scale: str
    distribution: str


class Run(NamedTuple):
    """The measurements under one condition, which may follow a steady state under another.

    Attributes:
        before: The condition of that steady state, or "".
        condition: The condition of the run.
        at_rest: Whether the measurements are of the run's own steady state. Their times are zero.
        times: The time of each row, `[T]`. Replicates have rows of their own.
        lines: The line of the measurement table for each row and observable, or -1, `[T, m]`.
        numbers: The number in each row's placeholders, or zero, `[T, placeholders]`.
        choices: Or else one more than the index of a symbol in `Tables.overrides`.
    """

    before: str
    condition: str
    at_rest: bool
    times: np.ndarray
    lines: np.ndarray
    numbers: np.ndarray
    choices: np.ndarray


class Tables(NamedTuple):
    """A whole problem.

    Attributes:
        system: The model, whose `initial` values are formulas in the parameters and the settings.
        parameters: The rows of the parameter table that are estimated.
        settings: For each condition, a column, the value of each setting's symbol.
        is_reset: For each state, a formula that is one if the condition sets it, or else zero.
        observables: Those that are measured.
        placeholders: The symbols in the observables that each measurement gives a value.
        overrides: The symbols that may stand for one of those.
        measured: The measured values, by line.
    """

    system: System
    parameters: pd.DataFrame
    settings: pd.DataFrame
    is_reset: list[sympy.Expr]
    observables: list[Observable]
    placeholders: list[sympy.Symbol]
    overrides: list[sympy.Symbol]
    measured: np.ndarray
    runs: list[Run]


def read_tables(path: Path | str) -> Tables:
    """Read a problem from its YAML file."""
    problem = _read_files(Path(path))
    system = read_system(problem.model.sbml_document)
    table = problem.parameter_df
    for name in set(map(symbol, table.index)) & {*system.rules, *system.rates}:
        raise unsupported(f"a value for {name} in the parameter table, since it is not constant")
    estimated = table["estimate"] == 1
    fixed = table.loc[~estimated, "nominalValue"].items()
    # An estimated parameter has no definition, so it stays a symbol.
    initial = system.initial | {symbol(name): sympy.Float(value) for name, value in fixed}
    for name in table.index[estimated]:
        initial.pop(symbol(name), None)
    conditions, settings, is_set = _conditions(problem.condition_df, system, initial)
    at_start = {name: x.xreplace({TIME: sympy.S.Zero}) for name, x in system.rules.items()}
    initial = resolved(at_start | initial | conditions)
    initial = {k: x.xreplace({TIME: sympy.S.Zero}) for k, x in initial.items() if k not in at_start}

    data = problem.measurement_df.reset_index(drop=True)
    names = list(data["observableId"].unique())
    given = _placeholder_values(data)
    # A placeholder that always holds the same is replaced by that.
    plain = {name: _entry(x.dropna().iloc[0]) for name, x in given.items() if x.nunique() == 1}
    given = given.drop(columns=list(plain))
    known = {symbol("time"): TIME, symbol("t"): TIME}
    known = {name: x for name, x in known.items() if name not in initial} | system.rules
    known |= {symbol(name): x.xreplace(system.rules) for name, x in plain.items()}
    observables = [_observable(problem.observable_df.loc[name], known) for name in names]
    overrides = sorted({x for x in given.to_numpy().ravel() if isinstance(x, str)})
    tables = Tables(
        system._replace(initial=initial),
        table[estimated],
        settings,
        [is_set.get(name, sympy.S.Zero) for name in system.rates],
        observables,
        list(map(symbol, given.columns)),
        list(map(symbol, overrides)),
        data["measurement"].to_numpy(float),
        _runs(data, names, given, overrides),
    )
    _require_values(tables)
    return tables


def _read_files(path: Path) -> petab.Problem:
    config = petab.load_yaml(path)
    if get_major_version(config) != 1:
        raise unsupported(f"PEtab's format {config['format_version']}")
    if len(config["problems"]) != 1 or len(config["problems"][0]["sbml_files"]) != 1:
        raise unsupported("several models in one problem")
    if config.get("extensions"):
        raise unsupported(f"the PEtab extensions {', '.join(config['extensions'])}")
    return petab.Problem.from_yaml(path)


def _entry(cell: float | str) -> sympy.Expr:
    """A cell of a table, which is a number or a name."""
    return symbol(cell) if isinstance(cell, str) else sympy.Float(cell)


def _conditions(
    table: pd.DataFrame, system: System, defaults: Definitions
) -> tuple[Definitions, pd.DataFrame, Definitions]:
    """Write each column of the condition table as a sum of its choices, times weights.

    Returns:
        Those sums, the weights under each condition, and the weight of any choice but the default.
    """
    formulas, weights, is_set = {}, {}, {}
    for name, column in table.drop(columns="conditionName", errors="ignore").items():
        target = symbol(name)
        if target in system.rules:
            raise unsupported(f"a condition on {name}, which an assignment rule sets")
        cells = column.map(petab.to_float_if_float).astype(object)
        is_name = cells.map(lambda x: isinstance(x, str))
        choices = {symbol(x): cells == x for x in cells[is_name].unique()}
        choices[sympy.S.One] = cells.where(~is_name & cells.notna(), 0.0)
        choices[None] = cells.isna()
        formulas[target] = sympy.S.Zero
        is_set[target] = sympy.S.One
        for choice, weight in choices.items():
            if not weight.astype(bool).any():
                continue
            setting = sympy.Dummy(f"{name} {choice}", real=True)
            weights[setting] = weight.astype(float)
            if choice is None:
                is_set[target] -= setting
            is_default = choice in (None, target)
            formulas[target] += setting * (
                defaults.get(target, sympy.nan) if is_default else choice
            )
    return formulas, pd.DataFrame(weights, index=table.index).T, is_set


def _placeholder_values(data: pd.DataFrame) -> pd.DataFrame:
    """A column for each placeholder, which holds a number or a name on its observable's lines."""
    lines = [
        {
            f"{kind}{i + 1}_{line['observableId']}": value
            for kind in _PLACEHOLDERS
            for i, value in enumerate(petab.split_parameter_replacement_list(line.get(f"{kind}s")))
        }
        for line in data.to_dict("records")
    ]
    return pd.DataFrame(lines, dtype=object)


def _observable(row: pd.Series, known: Definitions) -> Observable:
    def option(column: str, default: str) -> Any:
        return default if petab.is_empty(row.get(column)) else row[column]

    scale = option("observableTransformation", "lin")
    distribution = option("noiseDistribution", "normal")
    if scale not in LOG_BASES or distribution not in ("normal", "laplace"):
        raise unsupported(f"{distribution} noise on the scale {scale}, which {row.name} has")
    value = sympify_petab(row["observableFormula"]).xreplace(known)
    # The formula of a noise may refer to its observable.
    sigma = sympify_petab(row["noiseFormula"]).xreplace(known | {symbol(row.name): value})
    return Observable(value, sigma, scale, distribution)


def _runs(
    data: pd.DataFrame, names: list[str], given: pd.DataFrame, overrides: list[str]
) -> list[Run]:
    """Group the measurements into runs, and those of a run into rows."""
    if (data["time"] < 0).any():
        raise unsupported("measurements before the time zero")
    places = {name: i + 1 for i, name in enumerate(overrides)}
    choices = given.map(lambda x: places.get(x, 0)).to_numpy(int)
    numbers = given.map(lambda x: 0.0 if isinstance(x, str) else x).to_numpy(float)
    data = data.assign(
        before=data.get("preequilibrationConditionId", pd.Series("", data.index)),
        at_rest=np.isinf(data["time"]),
        column=data["observableId"].map(names.index),
    )
    data["before"] = data["before"].map(lambda x: "" if petab.is_empty(x) else x)
    runs = []
    for key, run in data.groupby(["before", "simulationConditionId", "at_rest"], sort=False):
        run = run.assign(replicate=run.groupby(["time", "column"]).cumcount())
        rows = run.groupby(["time", "replicate"]).ngroup().to_numpy()
        count = rows.max() + 1
        times = np.zeros(count)
        times[rows] = run["time"].where(~run["at_rest"], 0.0)
        lines = np.full((count, len(names)), -1)
        lines[rows, run["column"]] = run.index
        # The placeholders of what a row does not measure are one, which suits any formula.
        own_numbers = np.ones((count, given.shape[1]))
        own_choices = np.zeros((count, given.shape[1]), int)
        i, j = np.nonzero(~np.isnan(numbers[run.index]))
        own_numbers[rows[i], j] = numbers[run.index[i], j]
        own_choices[rows[i], j] = choices[run.index[i], j]
        runs.append(Run(*key, times, lines, own_numbers, own_choices))
    return runs


def _require_values(tables: Tables) -> None:
    """Raise if something that the likelihood needs has no value, or a steady state no meaning."""
    system = tables.system
    formulas = [*system.rates, *system.rates.values(), *tables.overrides]
    formulas += [x for observable in tables.observables for x in observable[:2]]
    formulas += [x for event in system.events for x in (event.trigger, *event.assignments.values())]
    given = {TIME, *map(symbol, tables.parameters.index), *tables.settings.index}
    given |= set(tables.placeholders)
    for name in symbols_in(formulas):
        value = system.initial.get(name, name)
        if value.has(sympy.nan) or value.free_symbols - given:
            missing = symbols_in([value])
            raise dj.InputError(
                f"{next((x for x in missing if x not in given), name)} has no value."
            )
    used = {x for run in tables.runs for x in (run.before or run.condition, run.condition)}
    for name in used - set(tables.settings.columns):
        raise dj.InputError(f"The condition table has no row {name}.")

    at_rest = {run.before for run in tables.runs if run.before}
    at_rest |= {run.condition for run in tables.runs if run.at_rest}
    timed = [x for x in system.rates.values() if x.has(TIME)]
    for name in sorted(at_rest):
        settings = {k: sympy.Rational(x) for k, x in tables.settings[name].items()}
        constants = {k: x.xreplace(settings) for k, x in system.initial.items()}
        constants = {k: x for k, x in constants.items() if k not in system.rates}
        if any(x.xreplace(constants).has(TIME) for x in timed):
            raise unsupported(f"a steady state under {name}, where the rates depend on the time")
    if system.events and any(run.at_rest for run in tables.runs):
        raise unsupported("measurements at the steady state of a model with events")
