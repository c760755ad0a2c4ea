"""A PEtab problem's likelihood through CasADi and CVODES, from the same formulas as dajax's.

Each run is one integration with an output at each row, and has sensitivities only for the
parameters that its states depend on. A steady state is an integration to `FOR_EVER`.
"""

import functools
import operator

import casadi
import numpy as np

from validation.petab.formulas import TIME, as_function, symbol, symbols_in
from validation.petab.tables import LOG_BASES

FOR_EVER = 1e6
LIBRARY = vars(casadi) | {"nan": np.nan, "abs": casadi.fabs, "where": casadi.if_else}
LIBRARY |= {"less": operator.lt, "less_equal": operator.le, "logical_and": casadi.logic_and}
LIBRARY |= {"greater": operator.gt, "greater_equal": operator.ge, "logical_or": casadi.logic_or}
QUIET = {"max_num_steps": 20_000, "disable_internal_warnings": True, "show_eval_warnings": False}


def column(entries):
    return casadi.vertcat(casadi.SX(0, 1), *entries)


class Peer:
    def __init__(self, tables):
        self.tables = tables
        system = tables.system
        self.states = list(system.rates)
        self.p = casadi.SX.sym("p", len(tables.parameters))
        bases = tables.parameters["parameterScale"].map(LOG_BASES)
        self.linear = {
            symbol(name): casadi.exp(base * self.p[i]) if base else self.p[i]
            for i, (name, base) in enumerate(bases.items())
        }
        self.initial = as_function(system.initial.values(), LIBRARY)
        self.constants = [
            x for x in symbols_in(system.rates.values()) if x not in (TIME, *self.states)
        ]
        t, x = casadi.SX.sym("t"), casadi.SX.sym("x", len(self.states))
        k = casadi.SX.sym("k", len(self.constants))
        values = zip(
            [TIME, *self.states, *self.constants], casadi.vertsplit(column([t, x, k])), strict=True
        )
        rates = as_function(system.rates.values(), LIBRARY)(dict(values))
        self.system = {"t": t, "x": x, "p": k, "ode": column(rates)}
        self.observables = [as_function(x[:2], LIBRARY) for x in tables.observables]
        self.errors = [self._errors(run) for run in tables.runs]

    @functools.cache  # noqa: B019
    def _values(self, condition):
        values = self.linear | self.tables.settings[condition].to_dict()
        return values | dict(zip(self.tables.system.initial, self.initial(values), strict=True))

    def _errors(self, run):
        """A function of the parameters and the states, for the normalised errors and log sigmas."""
        tables = self.tables
        times, at = np.unique(run.times, return_inverse=True)
        states = casadi.SX.sym("states", len(self.states), len(times))
        values = self._values(run.condition)
        named = [0.0, *(values[x] for x in tables.overrides)]
        errors, logs = [], []
        for i, j in np.argwhere(run.lines >= 0):
            given = [x + named[k] for x, k in zip(run.numbers[i], run.choices[i], strict=True)]
            now = values | dict(zip(tables.placeholders, given, strict=True))
            now |= dict(zip(self.states, casadi.vertsplit(states[:, int(at[i])]), strict=True))
            y, sigma = self.observables[j](now | {TIME: run.times[i]})
            value = float(tables.measured[run.lines[i, j]])
            base = LOG_BASES[tables.observables[j].scale]
            errors.append((casadi.log(y / value) / base if base else y - value) / sigma)
            logs.append(casadi.log(sigma * (base * value if base else 1.0) * np.sqrt(2 * np.pi)))
        return casadi.Function("errors", [self.p, states], [column(errors), column(logs)])

    def _states(self, run, p, options, adjoint):
        """The states at a run's distinct times."""
        assert not (run.at_rest or self.tables.system.events)
        values = self._values(run.condition)
        phases = [self._values(x) for x in (run.before, run.condition) if x]
        inputs = [column(x[name] for name in self.constants) for x in phases]
        inputs += [column(x[name] for name in self.states) for x in (phases[0], values)]
        used = np.flatnonzero(casadi.which_depends(column(inputs), self.p, 1, False)).tolist()
        own = casadi.MX.sym("own", len(used))
        *constants, x, reset = casadi.Function("inputs", [self.p[used]], inputs)(own)

        def integrated(x, constants, times):
            flow = casadi.integrator("flow", "cvodes", self.system, 0, times, options)
            return flow(x0=x, p=constants)["xf"]

        if run.before:
            is_reset = casadi.DM(as_function(self.tables.is_reset, LIBRARY)(values))
            x = is_reset * reset + (1 - is_reset) * integrated(x, constants[0], [FOR_EVER])
        times = np.unique(run.times)
        states = [x] * bool(times[0] == 0)
        if times[-1] > 0:
            states.append(integrated(x, constants[-1], times[times > 0]))
        mode = {"ad_weight": 1.0} if adjoint else {"ad_weight": 0.0, "enable_reverse": False}
        mode["never_inline"] = True
        return casadi.Function("states", [own], [casadi.horzcat(*states)], mode)(p[used])

    def errors_and_logs(self, rtol, atol, adjoint=False):
        """The parameters, and in their terms each measurement's error and its log sigma."""
        p = casadi.MX.sym("p", self.p.numel())
        options = {"reltol": rtol, "abstol": atol, **QUIET}
        runs = zip(self.tables.runs, self.errors, strict=True)
        parts = [errors(p, self._states(run, p, options, adjoint)) for run, errors in runs]
        return p, *(casadi.vertcat(*x) for x in zip(*parts, strict=True))

    def gradient(self, rtol, atol, adjoint):
        """A function of the parameters that gives the log-likelihood and its gradient."""
        p, errors, logs = self.errors_and_logs(rtol, atol, adjoint)
        value = -casadi.sumsqr(errors) / 2 - casadi.sum1(logs)
        both = casadi.Function("both", [p], [value, casadi.gradient(value, p)])
        return lambda p: tuple(x.full().squeeze() for x in both(p))
