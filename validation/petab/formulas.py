"""SymPy's formulas: putting definitions into them, and turning them into functions."""

import functools
import graphlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import sympy
from sympy.printing.codeprinter import PrintMethodNotImplementedError
from sympy.printing.numpy import NumPyPrinter

import dajax as dj

Definitions = dict[sympy.Symbol, sympy.Expr]

TIME = sympy.Dummy("time", nonnegative=True)


def symbol(name: str) -> sympy.Symbol:
    """The symbol of an identifier, as the parsers of both PEtab and SBML make it."""
    return sympy.Symbol(name, real=True)


def unsupported(what: str) -> dj.InputError:
    """The error for a feature that the loader does not cover."""
    return dj.InputError(f"The loader does not cover {what}.")


def resolved(definitions: Definitions) -> Definitions:
    """Put definitions into each other, until none refers to another."""
    needs = {name: x.free_symbols & definitions.keys() for name, x in definitions.items()}
    done: Definitions = {}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            done[name] = definitions[name].xreplace(done)
    except graphlib.CycleError as error:
        raise dj.InputError(f"These are defined by each other: {error.args[1]}.") from None
    return done


def symbols_in(formulas: Iterable[sympy.Basic]) -> list[sympy.Symbol]:
    """The free symbols of the formulas, in an order that is the same in every process."""
    return sorted(set().union(*(x.free_symbols for x in formulas)), key=str)


def as_function(
    formulas: Iterable[sympy.Basic], library: Mapping[str, Any] = vars(jnp)
) -> Callable[[Mapping[sympy.Symbol, Any]], list[Any]]:
    """Make a function that evaluates the formulas, from a value for each of their symbols.

    The `library` holds functions under NumPy's names.
    """
    formulas = list(formulas)
    inputs = symbols_in(formulas)
    # An identifier may be a keyword of Python, or the name of a function.
    safe = {x: sympy.Symbol(f"_{i}", **x.assumptions0) for i, x in enumerate(inputs)}
    try:
        function = sympy.lambdify(
            list(safe.values()),
            [x.xreplace(safe) for x in formulas],
            modules=[{**library, "reduce": functools.reduce}],
            printer=_Printer({"fully_qualified_modules": False, "strict": True}),
            cse=True,
            docstring_limit=0,
        )
    except PrintMethodNotImplementedError as error:
        raise unsupported(f"a function in a formula ({str(error).splitlines()[0]})") from None
    return lambda values: function(*(values[x] for x in inputs))


class _Printer(NumPyPrinter):
    """Writes choices and logic as operations on scalars, and numbers with all their digits."""

    def _print_Piecewise(self, formula: sympy.Piecewise) -> str:
        code = "nan"
        for value, condition in reversed(formula.args):
            value = self._print(value)
            code = value if condition == sympy.true else self._choice(condition, value, code)
        return code

    def _print_ITE(self, formula: sympy.ITE) -> str:
        return self._choice(formula.args[0], *map(self._print, formula.args[1:]))

    def _choice(self, condition: sympy.Basic, chosen: str, otherwise: str) -> str:
        return f"where({self._print(condition)}, {chosen}, {otherwise})"

    def _print_And(self, formula: sympy.And) -> str:
        return f"reduce(logical_and, {self._print(formula.args)})"

    def _print_Or(self, formula: sympy.Or) -> str:
        return f"reduce(logical_or, {self._print(formula.args)})"

    def _print_Float(self, number: sympy.Number) -> str:
        return repr(float(number))

    def _print_Integer(self, number: sympy.Integer) -> str:
        return str(number) if abs(number) < 2**31 else self._print_Float(number)
