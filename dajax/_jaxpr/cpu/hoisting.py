"""Taking a look-up in a long table out of a function whose arguments do not affect it."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from dajax._jaxpr.autodiff.linear import MOST_COLUMNS
from dajax._jaxpr.cpu.passes import is_enabled
from dajax._jaxpr.interpreter import Values, bind, evaluate


def without_look_ups(jaxpr: Any, consts: Values) -> tuple[Callable[..., Values], Values]:
    """`jaxpr` as a function of constants and its arguments, and those constants.

    Where it reads a few fixed entries of a long constant, as of a signal between two knots, it is
    given those entries. Its derivative is then by them, and not by the whole table.
    """
    known = set(jaxpr.constvars)
    fixed = []
    found = []
    for eqn in jaxpr.eqns:
        if not eqn.effects and all(isinstance(x, Literal) or x in known for x in eqn.invars):
            known.update(eqn.outvars)
            fixed.append(eqn)
            found += eqn.outvars if is_enabled("hoisting") and _is_look_up(eqn) else []
    given = dict(zip(jaxpr.constvars, consts, strict=True))
    given.update(zip(found, evaluate(fixed, given, found, _bind), strict=True))
    needed = {x for x in jaxpr.outvars if not isinstance(x, Literal)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or any(x in needed and x not in given for x in eqn.outvars):
            needed.update(x for x in eqn.invars if not isinstance(x, Literal))
    names = [x for x in given if x in needed]

    def run(consts: Sequence[Any], args: Sequence[Any]) -> Values:
        values = dict(zip([*names, *jaxpr.invars], [*consts, *args], strict=True))
        return evaluate(jaxpr.eqns, values, jaxpr.outvars, _bind)

    return run, [given[x] for x in names]


def _bind(eqn: JaxprEqn, operands: Values) -> Values:
    return bind(eqn, *operands)


def _is_look_up(eqn: JaxprEqn) -> bool:
    """Whether it makes a few numbers out of a long array."""
    read, made = ([getattr(x.aval, "size", 0) for x in each] for each in (eqn.invars, eqn.outvars))
    return max(read, default=0) > max(4 * sum(made), MOST_COLUMNS // 2)
